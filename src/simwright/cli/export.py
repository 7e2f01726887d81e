"""`simwright export`."""

import sys
from collections.abc import Collection
from typing import TYPE_CHECKING

from simwright.cli import options

if TYPE_CHECKING:
    from simwright.core.problem import Problem
    from simwright.runtime.journal import Evaluation


def export(folder: options.RunFolder) -> None:
    """Print every replication of a run as CSV."""
    from simwright.runtime.folder import read_journal
    from simwright.runtime.record import RunRecord

    with read_journal(folder) as journal:
        record = RunRecord(journal)
        rows = record.evaluations.values()
    print_table(record.problem, rows)


def print_table(problem: "Problem", rows: Collection["Evaluation"]) -> None:
    """Replications on standard output, in UTF-8 whatever the terminal's own encoding."""
    from simwright.runtime.export import write_evaluations

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    write_evaluations(sys.stdout, problem, rows)
    sys.stdout.flush()
