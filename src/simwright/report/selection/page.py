"""A selection's sections of the report."""

from typing import Any

from simwright.core.answer import Answer
from simwright.runtime.record import RunRecord


def sections(record: RunRecord, answer: Answer) -> tuple[list[Any], dict[str, Any]]:
    """The sections, the answer's first, and the values of their templates."""
    return [("answer", "", True)], {}
