"""Reads the cases that are rows: of a table, of a JSON Lines file, or of a list from Python.

A table's cells are read as text. JSON and Python keep their types, and may be nested.
"""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic_core import PydanticSerializationError, to_jsonable_python

from simwright.core.contract import Json
from simwright.core.errors import InputError, error_prefix
from simwright.runtime.experiments.plan import ExperimentCase
from simwright.runtime.tables.reader import frame_records, read_table
from simwright.runtime.tables.table import Table
from simwright.runtime.text_files import MAX_NESTING, read_text

CasesAndNotes = tuple[list[ExperimentCase], list[str]]
# A file, or the rows that were passed from Python.
RowSource = Path | Sequence[Any]
# The cases are stored in the plan, which is read whole.
MAX_JSON_BYTES = 100_000_000
_JSON_ENDINGS = (".jsonl", ".ndjson", ".json")
_REQUEST_FIELDS = ("request", "tool", "arguments", "situation")
# White space, commas, comment lines and Markdown's fences, as people paste them between values.
_BETWEEN_VALUES = re.compile(r"(?:[\s,\ufeff]+|(?://|#|```).*)*+")


def given_rows(cases: object) -> list[Any] | None:
    """Return the rows of a data frame or of a list from Python, or None if `cases` names files."""
    if cases is None or isinstance(cases, str | os.PathLike):
        return None
    if (rows := frame_records(cases, "cases")) is None:
        if isinstance(cases, Mapping) or not isinstance(cases, Iterable):
            raise InputError(
                f"cases is of type {type(cases).__name__}. Give a list with a dict for each case, "
                "a data frame, or the path of a file."
            )
        rows = list(cases)
    return None if rows and all(isinstance(row, str | os.PathLike) for row in rows) else rows


def read_rows(source: RowSource, columns: Sequence[str]) -> CasesAndNotes:
    """Return a custom task's cases, and notes. A table must have the `columns`."""
    rows, notes = _named_rows(source, columns, ())
    return [ExperimentCase(name=name, text=_as_lines(row), data=row) for name, row in rows], notes


def read_requests(source: RowSource) -> CasesAndNotes:
    """Return the chat task's cases, and notes."""
    rows, notes = _named_rows(source, _REQUEST_FIELDS[:2], _REQUEST_FIELDS[2:])
    cases = []
    for name, found in rows:
        row = {field: found.get(field) or "" for field in _REQUEST_FIELDS}
        for field in ("request", "tool", "situation"):
            if not isinstance(row[field], str) or not (row[field] or field == "situation"):
                raise InputError(f"{name}: {field} is {row[field]!r:.60}. Fill it in with text.")
        written = as_text(row["arguments"])
        try:
            arguments = json.loads(written or "{}")
        except (ValueError, RecursionError):
            arguments = None
        if not isinstance(arguments, dict):
            raise InputError(
                f"{name}: arguments is {written!r:.60}. "
                'Give a JSON object, such as {"budget": 200}.'
            )
        expected, data = f"{row['tool']} {written}".strip(), row | {"arguments": arguments}
        cases.append(ExperimentCase(name=name, text=row["request"], expected=expected, data=data))
    return cases, notes


def as_text(value: object) -> str:
    """Return text as it is, and any other value as JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _as_lines(row: Json) -> str:
    return "\n".join(f"{name}: {as_text(value)}" for name, value in row.items())


def _named_rows(
    source: RowSource, required: Sequence[str], optional: Sequence[str]
) -> tuple[list[tuple[str, Json]], list[str]]:
    if not isinstance(source, Path):
        found = [(f"case {number}", row) for number, row in enumerate(source, 1)]
    elif source.suffix.lower() in _JSON_ENDINGS:
        found = list(_json_values(source))
    else:
        return _table_rows(source, required, optional)
    if not found:
        raise InputError(f"{source if isinstance(source, Path) else 'cases'} holds no case.")
    rows = []
    for name, row in found:
        with error_prefix(f"{name}: "):
            if not isinstance(row, Mapping) or not row:
                raise InputError(
                    f'found {row!r:.60}. Give each case its fields, as in {{"question": "Why?"}}.'
                )
            rows.append((name, _as_json(row, MAX_NESTING)))
    return rows, []


def _table_rows(
    path: Path, required: Sequence[str], optional: Sequence[str]
) -> tuple[list[tuple[str, Json]], list[str]]:
    table = read_table(path, required, optional, text_columns=[*required, *optional])
    if not len(table):
        raise InputError(f"{table.source} has no rows below its header. Add a row for each case.")
    rows = [
        (f"{path.name}, row {number}", {name: _cell(table, index, name) for name in table.columns})
        for index, number in enumerate(table.row_numbers)
    ]
    return rows, table.notes


def _cell(table: Table, index: int, column: str) -> str:
    """Return a cell as text. A workbook holds 12 as 12.0, where a CSV file says 12."""
    text = table.text(index, column).replace("\r\n", "\n")
    return text.removesuffix(".0") if isinstance(table.columns[column][index], float) else text


def _json_values(path: Path) -> Iterator[tuple[str, Any]]:
    """Yield each value with its place. A value may span lines, and a list stands for its items."""
    text = read_text(path, "JSONL", "Check the name and the folder.", MAX_JSON_BYTES)
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    line, counted_to, end, items = 1, 0, 0, 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and (start := gap.end()) < len(text):
        line, counted_to = line + text.count("\n", counted_to, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise InputError(
                f"{path}, line {line} is not valid JSON: {error.msg} ({where}). Write one object "
                'on each line, as in {"question": "Why?"}.'
            ) from None
        except RecursionError:
            raise InputError(f"{path}, line {line} is nested over {MAX_NESTING} deep.") from None
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        if isinstance(value, list):
            yield from ((f"{path.name}, item {n}", row) for n, row in enumerate(value, items + 1))
            items += len(value)
        else:
            yield f"{path.name}, line {line}", value


def _without_repeats(pairs: list[tuple[str, Any]]) -> Json:
    found: Json = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r:.60} is given twice. Keep one.")
        found[key] = value
    return found


def _as_json(value: Any, levels_left: int) -> Any:
    """Return a value as the journal stores it. NaN, which marks an empty cell, becomes None."""
    if levels_left < 0:
        raise InputError(f"it is nested more than {MAX_NESTING} deep.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(inner, levels_left - 1) for key, inner in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [_as_json(inner, levels_left - 1) for inner in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=repr)
    if isinstance(value, float):
        if math.isinf(value):
            raise InputError(f"{value} cannot be stored. Give it as text.")
        return None if math.isnan(value) else value
    # The missing values of pandas, which is not imported here.
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    try:
        return to_jsonable_python(value)
    except (PydanticSerializationError, UnicodeError):
        raise InputError(
            f"{value!r:.60} cannot be stored. Use text, numbers, dates, lists and dicts."
        ) from None
