"""A run's replications as a table that is filtered, sorted and cut into pages on the server."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.report.summary import setting
from simwright.runtime.export import study_columns, table_header, table_line
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run

PAGE_ROWS = 50
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "is at most": operator.le,
    "is at least": operator.ge,
    "is below": operator.lt,
    "is above": operator.gt,
}
TESTS = ("is", "is not", *_COMPARISONS, "contains")


class Filter(NamedTuple):
    """A condition on one column, with one of the `TESTS` and the value as it was typed."""

    column: str
    test: str
    value: str

    def predicate(self) -> Callable[[Any], bool]:
        """Return the test of a cell. Raises `InputError` if the value does not suit it."""
        text, number = self.value.strip().casefold(), _number(self.value)
        if self.test in _COMPARISONS:
            if number is None:
                raise InputError(
                    f"{self.column} {self.test} {self.value!r:.40}: that needs a number, such as "
                    "12.5 or 1200."
                )
            compare, bound = _COMPARISONS[self.test], number
            return lambda cell: isinstance(cell, int | float) and compare(cell, bound)
        if self.test == "contains":
            return lambda cell: text in cell_text(cell).casefold()
        if self.test not in TESTS:
            raise InputError(f"There is no test {self.test!r:.40}. Use one of: {', '.join(TESTS)}.")
        wanted = self.test == "is"
        # A real matches as it is shown too, since nobody would type all of its digits.
        return lambda cell: (
            ((number is not None and cell == number) or cell_text(cell).casefold() == text)
            == wanted
        )


@dataclass(frozen=True)
class TablePage:
    """One page of the rows that match, of which there are `matching`. Pages count from 1."""

    columns: list[str]
    lines: list[Json]
    failed: list[bool]
    matching: int
    number: int
    pages: int

    @property
    def first(self) -> int:
        """The place of the page's first row among those that match, from 1."""
        return (self.number - 1) * PAGE_ROWS + 1


class ReplicationTable:
    """The replications, with the columns of `simwright export`."""

    def __init__(self, run: Run) -> None:
        self._run, self._rows = run, list(run.evaluations.values())
        self._study_columns = study_columns(run.problem, self._rows)
        header = table_header(self._study_columns, run.unit, "phase")
        own = [name for name in header if name not in self._study_columns]
        number, phase, method, seed, status, seconds, error = own
        # What a reader looks for comes first, where a narrow screen shows it without scrolling.
        study = dict.fromkeys(run.problem.targets) | self._study_columns
        self.columns = [number, phase, *study, status, method, seed, seconds, error]
        self._cells: dict[str, list[Any]] = {}

    def page(
        self, filters: Sequence[Filter], sort: str, *, descending: bool, number: int
    ) -> TablePage:
        """Return a page of the rows that pass every filter. Empty cells always sort last."""
        indices: Sequence[int] = range(len(self._rows))
        for condition in filters:
            passes, cells = condition.predicate(), self._column(condition.column)
            indices = [index for index in indices if passes(cells[index])]
        if sort == self.columns[0]:
            indices = indices[::-1] if descending else indices
        else:
            cells = self._column(sort)
            filled = [index for index in indices if cells[index] is not None]
            filled.sort(key=lambda i: (isinstance(cells[i], str), cells[i]), reverse=descending)
            indices = [*filled, *(index for index in indices if cells[index] is None)]
        pages = max(math.ceil(len(indices) / PAGE_ROWS), 1)
        number = min(max(number, 1), pages)
        rows = [self._rows[i] for i in indices[(number - 1) * PAGE_ROWS : number * PAGE_ROWS]]
        failed = [row.status == "failed" for row in rows]
        return TablePage(
            self.columns, [*map(self._line, rows)], failed, len(indices), number, pages
        )

    def _line(self, row: Evaluation) -> Json:
        place = {self._run.unit: row.position + 1}
        return table_line(self._run.problem, row, self._study_columns, **place)

    def _column(self, name: str) -> list[Any]:
        if name not in self.columns:
            raise InputError(f"The run has no column {name!r:.60}.")
        if not self._cells:
            lines = [*map(self._line, self._rows)]
            self._cells = {each: [line.get(each) for line in lines] for each in self.columns}
        return self._cells[name]


def cell_text(cell: Any) -> str:
    """Return a cell as the table shows it."""
    return "" if cell is None else setting(cell)


def _number(text: str) -> float | None:
    """Read a number as it is typed. A seed has more digits than a float keeps."""
    for read in (int, float):
        try:
            value = read(text.strip().replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            continue
        return value if value == value else None
    return None
