"""Detects rows that summarise other rows, such as totals and means.

A label such as Total or Max is not enough, because suppliers, plans and people have such names. The
row's numbers must match the statistic, or the row must be unusable as data anyway.
"""

import math
import re
import statistics
from collections.abc import Callable, Mapping, Sequence

from simwright.core.variables import Choice, Integer, Real, Variable
from simwright.runtime.tables.cells import decimal_places, is_missing, normalize_name
from simwright.runtime.tables.table import Table

Statistic = Callable[[Sequence[float]], float]

_TOTAL = r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|gesamt|somme|suma)\b.*|.* total"
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    # A spreadsheet's row of totals may hold a sum in one column and a mean in the next.
    rf"{_TOTAL}|overall|summary": (math.fsum, statistics.fmean),
    r"mean|average|avg\.?|mittelwert|durchschnitt|moyenne": (statistics.fmean,),
    "median": (statistics.median,),
    "min(?:imum)?": (min,),
    "max(?:imum)?": (max,),
    "count": (len,),
    r"std(?:\.? ?dev)?|stdev|sd": (statistics.stdev, statistics.pstdev),
}
_LABELS = {
    re.compile(rf"(?:{words})(?: ?:| \(.*\))?", re.IGNORECASE): functions
    for words, functions in _STATISTICS.items()
}
# A summary that shows many digits may still have been rounded by this relative amount.
_TOLERANCE = 1e-4
# The square of a larger number overflows in a standard deviation.
_MAX_MAGNITUDE = 1e150


def label_statistics(label: str) -> tuple[Statistic, ...]:
    """Return the statistics that a label such as Total or Mean can stand for, if there are any."""
    return next((functions for words, functions in _LABELS.items() if words.fullmatch(label)), ())


def first_filled(table: Table, index: int) -> tuple[str, str]:
    """Return the column and the text of a row's first non-empty cell."""
    return next(((c, text) for c in table.columns if (text := table.text(index, c))), ("", ""))


class SummaryCandidates:
    """The rows with a label such as Total, and a test of their numbers against the other rows.

    `labelled` maps each such row's index to its label's column and text. `data_rows` lists the
    other rows. A label that is a value of one of the choice `variables` does not count.
    """

    def __init__(self, table: Table, variables: Mapping[str, Variable] | None = None) -> None:
        self._table = table
        options = {
            name: {normalize_name(str(value)) for value in variable.values}
            for name, variable in (variables or {}).items()
            if isinstance(variable, Choice)
        }
        first_cells = ((index, *first_filled(table, index)) for index in range(len(table)))
        self.labelled = {
            index: (column, label)
            for index, column, label in first_cells
            if label[:1].isalpha()
            and label_statistics(label)
            and normalize_name(label) not in options.get(column, ())
        }
        self.data_rows = [index for index in range(len(table)) if index not in self.labelled]
        self._data: dict[str, tuple[list[float], int, int]] = {}

    def reclassify_data_rows(self, columns: Sequence[str]) -> None:
        """Count a row named Min, Max or the like as data if it fills `columns` and matches none.

        A total further down is then expected to include it.
        """
        ordinary = [
            index
            for index, (_, label) in self.labelled.items()
            if math.fsum not in (functions := label_statistics(label))
            and all(self._table.numbers(column)[index] is not None for column in columns)
            and not any(self.matches(index, column, functions) for column in columns)
        ]
        for index in ordinary:
            del self.labelled[index]
        self.data_rows, self._data = sorted([*self.data_rows, *ordinary]), {}

    def matches(self, index: int, column: str, functions: Sequence[Statistic]) -> bool:
        """Return whether a cell is such a statistic of all data rows, or of the group above it."""
        numbers = self._table.numbers(column)
        if (value := numbers[index]) is None:
            return False
        start = index
        while start and start - 1 not in self.labelled:
            start -= 1
        # The cell may be rounded, but a whole number that is off by a half is another number.
        rounding = 0.501 * 10.0**-places if (places := decimal_places(value)) else 0.499
        values, first, last = self._column_data(column)
        # In the middle of a table, Average is more likely the scenario between Low and High.
        groups = [values] if index > last or (index < first and math.fsum in functions) else []
        groups.append([number for number in numbers[start:index] if number is not None])
        return any(
            math.isclose(value, statistic(group), rel_tol=_TOLERANCE, abs_tol=rounding)
            for group in groups
            if len(group) > 1 and max(map(abs, group)) < _MAX_MAGNITUDE
            for statistic in functions
        )

    def _column_data(self, column: str) -> tuple[list[float], int, int]:
        """Return a column's numbers in the data rows, and the first and last index with one."""
        if column not in self._data:
            numbers = self._table.numbers(column)
            data = {i: number for i in self.data_rows if (number := numbers[i]) is not None}
            self._data[column] = list(data.values()), min(data, default=0), max(data, default=0)
        return self._data[column]


def summary_rows(
    table: Table, outputs: Sequence[str], variables: Mapping[str, Variable]
) -> set[int]:
    """Return the indices of the summary rows in a table of variables and their outputs."""
    candidates = SummaryCandidates(table, variables)
    ranges = {name: v for name, v in variables.items() if isinstance(v, Real | Integer)}
    candidates.reclassify_data_rows([*outputs, *ranges])
    inputs = [name for name, v in variables.items() if name in table.columns and not v.when]
    indices = set()
    for index, (column, label) in candidates.labelled.items():
        functions = label_statistics(label)
        filled = [name for name in outputs if table.numbers(name)[index] is not None]
        if (
            column in (*outputs, *variables)
            or not filled
            or any(is_missing(table.columns[name][index]) for name in inputs)
            or all(candidates.matches(index, name, functions) for name in filled)
            or (math.fsum in functions and _is_largest(table, index, filled[0], candidates))
        ):
            indices.add(index)
    for name in outputs:
        values = table.numbers(name)
        last = next((i for i in reversed(candidates.data_rows) if values[i] is not None), 0)
        if last > 1 and _is_unlabelled_total(table, last, name, ranges):
            indices.add(last)
    return indices


def _is_largest(table: Table, index: int, column: str, candidates: SummaryCandidates) -> bool:
    """Return whether a number exceeds all the data, as a total does even with hidden rows."""
    values = table.numbers(column)
    return all(abs(values[index] or 0) > abs(values[other] or 0) for other in candidates.data_rows)


def _is_unlabelled_total(
    table: Table, index: int, output: str, ranges: Mapping[str, Real | Integer]
) -> bool:
    """Return whether a row is out of bounds and holds the sums of the rows above it."""
    sums = {name: table.numbers(name)[index] or 0.0 for name in (output, *ranges)}
    return any(not v.low <= sums[name] <= v.high for name, v in ranges.items()) and all(
        math.isclose(total, sum(filter(None, table.numbers(name)[:index])), rel_tol=_TOLERANCE)
        for name, total in sums.items()
    )
