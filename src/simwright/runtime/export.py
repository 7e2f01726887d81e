"""A run's replications as a table, which also serves as a later study's history."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from simwright.core.contract import Json
from simwright.core.problem import Problem
from simwright.runtime.journal import Evaluation
from simwright.runtime.tables.delimited import write_csv

if TYPE_CHECKING:
    import pandas as pd


class ExportTable(NamedTuple):
    """A table for a file or a frame. A row may lack a column, and the rows are read once."""

    columns: list[str]
    rows: Iterable[Mapping[str, Any]]

    def write(self, stream: TextIO) -> None:
        """Write the table as CSV."""
        write_csv(stream, self.columns, self.rows)

    def frame(self) -> "pd.DataFrame":
        """Return the table as a pandas frame."""
        import pandas as pd

        cells = [[row.get(name) for name in self.columns] for row in self.rows]
        return pd.DataFrame(cells, columns=self.columns)


def evaluations_table(problem: Problem, rows: Collection[Evaluation]) -> ExportTable:
    """Return one line for each replication, numbered from 1. A pending one has empty outputs."""
    columns = study_columns(problem, rows)
    lines = (table_line(problem, row, columns, replication=row.position + 1) for row in rows)
    return ExportTable(table_header(columns, "replication", "phase"), lines)


def study_columns(problem: Problem, rows: Iterable[Evaluation]) -> dict[str, None]:
    """Return the names of the study's variables and outputs, as an ordered set."""
    outputs = dict.fromkeys(name for row in rows for name in row.outputs)
    return dict.fromkeys([*problem.space.columns, *problem.targets]) | outputs


def without_clashes(columns: Collection[str], cells: dict[str, Any]) -> dict[str, Any]:
    """Prefix Simwright's own cells with `run.` where the study has a column of that name."""
    return {f"run.{name}" if name in columns else name: cell for name, cell in cells.items()}


def table_header(columns: Collection[str], *first: str) -> list[str]:
    """Return the study's columns, with Simwright's own before and after them."""
    before = without_clashes(columns, dict.fromkeys([*first, "method", "seed", "status"]))
    return [*before, *columns, *without_clashes(columns, dict.fromkeys(["seconds", "error"]))]


def table_line(problem: Problem, row: Evaluation, columns: Collection[str], **first: Any) -> Json:
    """Return one replication's cells by column."""
    cells = {
        "phase": row.phase,
        "method": row.method,
        "seed": row.seed,
        "status": None if row.status == "pending" else row.status,
        "seconds": round(row.seconds, 6) or None,
        "error": row.error and row.error.partition("\n")[0],
    }
    return row.outputs | problem.space.flatten(row.design) | without_clashes(columns, first | cells)
