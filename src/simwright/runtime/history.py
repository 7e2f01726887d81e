"""Reads results from tables: a study's history, and the filled-in sheets of ask and tell."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from simwright.core.contract import Request, Result
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.space import table_columns
from simwright.core.variables import Design
from simwright.runtime.stated_settings import check_sheet_row
from simwright.runtime.tables.cells import is_missing
from simwright.runtime.tables.designs import DesignReader, restore_equalities, text_choices
from simwright.runtime.tables.exports import (
    bookkeeping_columns,
    keep_last_steps,
    match_exported_headers,
)
from simwright.runtime.tables.header import TableSchema
from simwright.runtime.tables.reader import DataFrame, load_table, read_table
from simwright.runtime.tables.results import StatusColumns, known_outputs, read_outputs
from simwright.runtime.tables.summaries import SummaryCandidates, summary_rows
from simwright.runtime.tables.table import Table, UnusableRow


@dataclass(frozen=True)
class History:
    """Past results, with a note on each row or column that was skipped or adjusted."""

    results: list[Result]
    notes: list[str]


def read_history(
    source: Path | str | Iterable[Mapping[str, Any]] | DataFrame, problem: Problem
) -> History:
    """Read the results in a file, a list of mappings or a data frame.

    Their designs may be out of bounds or break a constraint. `Space.allows` tells which do.
    """
    space, objective = problem.space, problem.output
    is_file = isinstance(source, str | os.PathLike)
    match = partial(match_exported_headers, str(source) if is_file else "history", objective)
    # A conditional variable needs no column if it applies in none of the rows.
    optional = table_columns({name: space.variables[name] for name in space.presence})
    required = [*(column for column in space.columns if column not in optional), objective]
    optional += known_outputs(problem)
    schema = TableSchema(required, optional, text_choices(space.variables), match)
    table = load_table(source, "history", schema)
    variables = {
        name: variable
        for name, variable in space.variables.items()
        if all(column in table.columns for column in table_columns({name: variable}))
    }
    table = keep_last_steps(table, table_columns(variables), problem.targets)
    reader, status = DesignReader(table, variables), StatusColumns(table)
    summaries = summary_rows(table, [objective], variables)

    def read_value(index: int, name: str) -> Any:
        if name not in variables:
            raise UnusableRow(f"{name} applies, but has no column")
        return reader.value(index, name)

    def read_design(index: int) -> Design:
        if index in summaries:
            raise UnusableRow("it summarises other rows")
        if table.numbers(objective)[index] is None and not table.has_number(index):
            raise UnusableRow("it holds no number")
        status.check_completed(index, [objective])
        if table.number(index, objective) is None:
            raise UnusableRow(f"{objective} has no value")
        return space.applicable(partial(read_value, index))

    if not len(table):
        if not is_file:
            return History([], [])
        fix = "Add results, or remove history from the study."
        raise InputError(f"{table.source} has a header but no rows. {fix}")
    if not (designs := table.map_rows(read_design)):
        raise table.no_usable_row(f"Each row needs every variable and a number for {objective}.")
    for name in problem.targets[1:]:
        if name not in table.columns:
            use = "limit" if any(name in limit.terms for limit in problem.limits) else "model"
            table.note(f"there is no column for {name}, so these rows do not inform its {use}.")
    outputs = read_outputs(table, problem, list(designs))
    designs = restore_equalities(table, designs, space)
    allowed = space.allows(list(designs.values()))
    table.note(
        "out of bounds or breaks a constraint. The search learns from it, but never picks it.",
        [index for index, is_allowed in zip(designs, allowed, strict=True) if not is_allowed],
    )
    pairs = zip(designs.values(), outputs, strict=True)
    return History([Result(Request(d), values=values) for d, values in pairs], table.notes)


def read_results_sheet(
    path: Path, problem: Problem, asked: Mapping[int, Design] | None = None
) -> tuple[dict[int, dict[str, float] | str], list[str]]:
    """Return each finished replication's outputs or cause of failure, by its number, and notes.

    `asked` holds the requested designs by number. Any setting in the sheet must agree with them.
    """
    optional = [*problem.space.columns, *known_outputs(problem)]
    key = "run.replication" if "replication" in optional else "replication"
    choices = text_choices(problem.space.variables)
    table = read_table(path, [key, *problem.targets], optional, text_columns=choices)
    status, summaries = StatusColumns(table, sheet=True), SummaryCandidates(table).labelled

    def read_failure(index: int) -> str | None:
        if table.numbers(key)[index] is None and (
            index in summaries or not table.has_number(index)
        ):
            raise UnusableRow("it is a total or a remark")
        if status.is_in_progress(index):
            raise UnusableRow("it is not done yet, according to its status")
        cause = _failure_cause(table, index, problem, status)
        if not cause and (empty := [n for n in problem.targets if not table.text(index, n)]):
            raise UnusableRow(f"it has no value for {', '.join(empty)} yet")
        return cause

    failures = table.map_rows(read_failure)
    outcomes: dict[int, dict[str, float] | str] = {i: c for i, c in failures.items() if c}
    done = [index for index in failures if index not in outcomes]
    outputs = read_outputs(table, problem, done, ignore=bookkeeping_columns(table).values())
    outcomes |= zip(done, outputs, strict=True)
    first_index: dict[int, int] = {}
    for index in sorted(outcomes):
        number = table.numbers(key)[index]
        if number is None or not number.is_integer():
            raise table.error(index, key, "Give the whole number that `simwright ask` wrote there.")
        earlier = first_index.setdefault(int(number), index)
        if asked and int(number) in asked:
            check_sheet_row(table, index, problem.space, asked[int(number)])
        if outcomes[earlier] != outcomes[index]:
            row = table.row_numbers[earlier]
            fix = f"Row {row} has the same number but a different result. Remove one of the rows."
            raise table.error(index, key, fix)
    repeats = sorted({*outcomes} - {*first_index.values()})
    table.note("skipped because it repeats an earlier row.", repeats)
    return {number: outcomes[index] for number, index in first_index.items()}, table.notes


def _failure_cause(table: Table, index: int, problem: Problem, status: StatusColumns) -> str | None:
    """Return why a row's replication failed, from its status or from an output such as NaN."""
    has_result = all(table.text(index, name) for name in problem.targets)
    if column := status.failed_column(index, has_result=has_result):
        text, is_error = (
            table.text(index, column),
            column == bookkeeping_columns(table).get("error"),
        )
        return text if is_error else f"its {column} is {text!r}"
    for name in problem.targets:
        if table.text(index, name) and is_missing(table.columns[name][index]):
            return f"{name} is {table.text(index, name)!r}"
    return None
