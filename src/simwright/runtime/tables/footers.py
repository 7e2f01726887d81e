"""Rows that summarise or annotate a table of results, and are no results themselves."""

import math
import re

from simwright.core.problem import Problem
from simwright.core.variables import Choice, Integer, Real
from simwright.runtime.tables.headers import fold
from simwright.runtime.tables.numerals import is_number
from simwright.runtime.tables.table import Table

_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|somme|suma)(?: ?:| \(.*\))?",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"(?:total .*|mean|average|avg\.?|median|min(?:imum)?|max(?:imum)?|count|std(?:\.? ?dev)?|sd"
    r"|overall|summary|mittelwert|durchschnitt|moyenne):?",
    re.IGNORECASE,
)


def summary_rows(table: Table, problem: Problem) -> set[int]:
    """The rows that start with a word such as Total or Mean, and an unlabelled sum at the end."""
    found = labelled_summaries(table, problem)
    objective = table.numbers(problem.objective)
    results = (i for i in reversed(range(len(table))) if objective[i] is not None)
    last = next((index for index in results if index not in found), 0)
    return found | {last} if last > 1 and _adds_up(table, problem, last) else found


def labelled_summaries(table: Table, problem: Problem) -> set[int]:
    """The rows that start with a word such as Total or Mean."""
    options = {
        name: {fold(str(value)) for value in variable.values}
        for name, variable in problem.space.variables.items()
        if isinstance(variable, Choice)
    }
    found, at_end = set(), True
    for index in reversed(range(len(table))):
        filled = ((name, text) for name in table.columns if (text := table.text(index, name)))
        column, label = next(filled, ("", ""))
        total, statistic = _TOTAL.fullmatch(label), _STATISTIC.fullmatch(label)
        if statistic and column in table.spare:
            # There, "average" may just as well describe an ordinary row.
            statistic = statistic if at_end and _is_alone(table, index, column) else None
        if (total or statistic) and fold(label) not in options.get(column, ()):
            found.add(index)
        elif at_end:
            at_end = not is_number(table.columns[problem.objective][index])
    return found


def is_summary_label(text: str) -> bool:
    """Whether the text is a word such as Total or Mean."""
    return bool(_TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text))


def _is_alone(table: Table, index: int, column: str) -> bool:
    cells = table.columns[column]
    return cells.index(cells[index]) == index


def _adds_up(table: Table, problem: Problem, last: int) -> bool:
    """Whether a row is out of bounds because it holds the sums of the rows above."""
    ranges = {n: v for n, v in problem.space.variables.items() if isinstance(v, Real | Integer)}
    sums = {name: table.numbers(name)[last] or 0.0 for name in [problem.objective, *ranges]}
    return any(not v.low <= sums[name] <= v.high for name, v in ranges.items()) and all(
        math.isclose(total, sum(filter(None, table.numbers(name)[:last])), rel_tol=1e-4)
        for name, total in sums.items()
    )
