"""Which columns of a table of results are outputs, and which only keep the books."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from simwright.core.problem import Problem
from simwright.runtime.tables.headers import fold
from simwright.runtime.tables.numerals import is_no_value
from simwright.runtime.tables.table import Table

BOOKKEEPING = ("replication", "phase", "method", "seed", "status", "seconds", "error")

_FAILED = re.compile(r"fail(?:ed|ure)?|error|crash(?:ed)?|timed?out|aborted")
_COUNTER = re.compile(
    r"(?:id|index|idx|row|run|rep|replicate|trial|iteration|experiment|sample|case|#|)"
    r"(?:id|no|nr|number|#|)|unnamed:\d+"
)
_ID_OR_DATE = re.compile(
    r"(?i:(?:^|[\s_.-])(?:id|date|timestamp|datetime)$|^(?:year|month|week|day)$)|[a-z]I[dD]$"
)


def known_outputs(problem: Problem) -> list[str]:
    """The outputs that the study names, the objective first."""
    causes = problem.causes or {}
    named = [*problem.targets, *problem.outputs, *causes, *(c for v in causes.values() for c in v)]
    inputs = {*problem.space.columns, *problem.space.variables}
    return [name for name in dict.fromkeys(named) if name not in inputs]


def bookkeeping(table: Table) -> dict[str, str]:
    """The spare column for each bookkeeping name. With `run.seed` there, `seed` is the study's."""
    spare = {fold(column): column for column in table.spare} | {c: c for c in table.spare}
    found = {name: spare.get(f"run.{name}") or spare.get(name) for name in BOOKKEEPING}
    return {name: column for name, column in found.items() if column}


def says_failed(status: str) -> bool:
    """Whether a status cell marks a failure."""
    return bool(_FAILED.fullmatch(fold(status)))


def read_outputs(
    table: Table, problem: Problem, indices: Sequence[int], ignore: Collection[str] = ()
) -> list[dict[str, float]]:
    """The outputs in the given rows. Notes the cells and the columns that are left out."""
    known = [name for name in known_outputs(problem) if name in table.columns]
    books = bookkeeping(table)
    # Every other column of an export is an output, however much it looks like a counter.
    exported = len(books) == len(BOOKKEEPING)
    ignored = defaultdict(list)
    for column in table.spare:
        if column in books.values() or column in ignore:
            if not exported and column not in ignore and column != books.get("status"):
                ignored["bookkeeping"].append(column)
        elif column in problem.space.variables:
            ignored["the name of a variable"].append(column)
        elif not table.is_numeric(column):
            ignored["no numbers"].append(column)
        elif not exported and _identifies_rows(table, column, indices):
            ignored["an id, a counter or a date"].append(column)
        else:
            known.append(column)
    for cause, columns in ignored.items():
        listed = ", ".join(repr(column[:40]) for column in columns)
        table.note(f"ignored the column{'s' * (len(columns) > 1)} {listed} ({cause}).")
    outputs: list[dict[str, float]] = [{} for _ in indices]
    for column in known:
        values, cells = table.numbers(column), table.columns[column]
        for index, own in zip(indices, outputs, strict=True):
            if (value := values[index]) is not None:
                own[column] = value
        gaps = [index for index in indices if values[index] is None]
        if column in problem.targets:
            for index in gaps:
                table.number(index, column)
            table.note(f"{column} has no value. The other outputs still count.", gaps)
        else:
            texts = [index for index in gaps if not is_no_value(cells[index])]
            table.note(f"{column} is not a number. The other outputs still count.", texts)
        if any(isinstance(cell, str) and "%" in cell for cell in cells):
            table.note(f"read the percentages in {column} as fractions: 25% is 0.25.")
    return outputs


def _identifies_rows(table: Table, column: str, indices: Sequence[int]) -> bool:
    if _COUNTER.fullmatch(fold(column)) or _ID_OR_DATE.search(column):
        return True
    values = table.numbers(column)
    return len(indices) >= 5 and all(
        (first := values[a]) is not None and first.is_integer() and values[b] == first + b - a
        for a, b in pairwise(indices)
    )
