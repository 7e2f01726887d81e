"""A table that a study gives as a path, as a list of mappings or as a data frame."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, runtime_checkable

from simwright.core.errors import InputError
from simwright.runtime.tables.reader import read_table, table_of
from simwright.runtime.tables.table import Table


@runtime_checkable
class Frame(Protocol):
    """A data frame, such as those of pandas."""

    def to_dict(self, orient: Literal["records"], /) -> Any:
        """Its rows, each as a mapping."""


def table_in(
    source: object,
    key: str,
    required: Sequence[str],
    optional: Sequence[str],
    *,
    labels: Collection[str],
) -> Table:
    """As `read_table`, for whatever the study's `key` holds."""
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source), required, optional, labels=labels)
    records = source.to_dict("records") if isinstance(source, Frame) else source
    if isinstance(records, Mapping) or not isinstance(records, Iterable):
        raise InputError(
            f"{key} is of type {type(source).__name__}. "
            "Give a file's path, a data frame, or a list with a mapping for each row."
        )
    return table_of(key, records, required, optional, labels=labels)
