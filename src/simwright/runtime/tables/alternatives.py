"""Reads a list of alternatives or contexts, for whose columns the study declares no types.

Values from Python keep their types, provided that the journal can store them. In a file, each
column's cells decide its type: whole numbers, decimals, booleans or text. A row is left out only if
it cannot belong to the list, and a cell that could mean two things is refused.
"""

import math
import numbers
import os
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from simwright.core.errors import InputError, suggest
from simwright.core.stored_choices import form_key, plain_form, stored_form
from simwright.core.variables import Design
from simwright.runtime.tables.cells import (
    BOOLEAN_WORDS,
    Cell,
    MergedText,
    decimal_marks,
    is_filled,
    is_footnote,
    is_missing,
    is_number,
    is_percentage,
    parse_number,
)
from simwright.runtime.tables.header import TableSchema
from simwright.runtime.tables.listed_space import design_key
from simwright.runtime.tables.reader import frame_records, table_from_file
from simwright.runtime.tables.summaries import SummaryCandidates, first_filled, label_statistics
from simwright.runtime.tables.table import Table, check_size, note_on_rows

_INTEGER = re.compile(r"[-+]?[0-9]+")
_LEADING_ZERO = re.compile(r"0[0-9]")
# 2.0 and 2e3 are written as decimals. In 2.000, the point may separate thousands.
_WRITTEN_AS_DECIMAL = re.compile(r"[.,](?:0{1,2}|0{4,})(?![0-9])|[0-9][eE][-+]?[0-9]")
_COMMA_LIST = re.compile(r"(?:0|[1-9][0-9]*)(?:,(?:0|[1-9][0-9]*))+")
_SPACED_TRIPLES = re.compile(r"[1-9][0-9]{2}(?: [1-9][0-9]{2})+")
_COMMA_TRIPLES = re.compile(r"[1-9][0-9]{2}(?:,[1-9][0-9]{2})+")
_TRAILING_ZERO = re.compile(r"[1-9][0-9]*[.,][1-9]0")
_IN_PARENTHESES = re.compile(r"\([0-9][0-9,]*\)")
_TUPLE = re.compile(r"\(-?[0-9.]+,[-0-9., ]*\)")
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A|NV)|Err:\d{3}")
_IDENTIFIER_HEADER = re.compile(
    r"(?i:(?:^|[\s_.-])(?:id|code|sku|version|release|zip|postcode|phone|date|month|name|label)$)"
    r"|[a-z]I[dD]$"
)
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_UNITS_LABEL = re.compile(r"(?i)units?:?")
# A row too often equals the sum of fewer rows than this by chance, as in 1, 2, 3.
_MIN_SUMMED_ROWS = 3
# A line of this many words, set apart at the end of the table, is a sentence and not a name.
_SENTENCE_WORDS = 4
# A line that is merged across the table is already unlike a name, so fewer words are enough.
_MERGED_SENTENCE_WORDS = 3
# This also stops the recursion into a list that contains itself.
_MAX_NESTING = 20


@dataclass(frozen=True)
class ListedRows:
    """The rows of a list of alternatives or contexts, with notes on how they were read.

    `numbers` are the rows' positions in the original list, from 1. `lines` are their row numbers in
    the file, for messages. The designs hold lists in place of tuples: see `ListedSpace`.
    """

    source: str
    designs: list[Design]
    numbers: list[int]
    lines: list[int]
    notes: list[str] = field(default_factory=list)
    tuples: list[list[Any]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.designs)

    @property
    def columns(self) -> list[str]:
        """Every name that occurs in some row."""
        return list(dict.fromkeys(name for design in self.designs for name in design))

    def split_column(self, column: str) -> tuple["ListedRows", list[Any]]:
        """Return the rows without a column, and its values. A row that lacks it gives None."""
        if column not in self.columns:
            hint = suggest(column, self.columns)
            raise InputError(f"{self.source} has no column {column!r}. {hint}")
        rest = [{k: v for k, v in design.items() if k != column} for design in self.designs]
        return replace(self, designs=rest), [design.get(column) for design in self.designs]

    def without(self, indices: Sequence[int], reason: str) -> "ListedRows":
        """Return the other rows, with a note that these were "left out because `reason`"."""
        remaining = sorted(set(range(len(self))).difference(indices))
        lines = [self.lines[index] for index in indices]
        return replace(
            self,
            designs=[self.designs[index] for index in remaining],
            numbers=[self.numbers[index] for index in remaining],
            lines=[self.lines[index] for index in remaining],
            notes=self.notes + note_on_rows(self.source, lines, f"left out because {reason}."),
        )

    def distinct(self) -> "ListedRows":
        """Drop repeated rows. Raise `InputError` for rows that differ only as True and 1 do."""
        first_index: dict[Any, int] = {}
        repeats = []
        for index, design in enumerate(self.designs):
            if (earlier := first_index.setdefault(design_key(design), index)) == index:
                continue
            repeats.append(index)
            for name, value in design.items():
                other = self.designs[earlier][name]
                if isinstance(value, bool) != isinstance(other, bool):
                    raise InputError(
                        f"{self.source}, row {self.lines[index]}: {name} is {value!r}, and row "
                        f"{self.lines[earlier]} differs only in having {other!r}. Python treats "
                        "these as equal. Remove one row, or give one of the values as text."
                    )
        return self.without(repeats, "it is the same as an earlier row")


def read_rows(
    source: Any, folder: Path, key: str = "alternatives", *, numeric: Sequence[str] = ()
) -> ListedRows:
    """Read a path (relative to `folder`), a list of dicts, a dict of columns or a data frame.

    The `numeric` columns, such as predictions, are for the caller to split off and check. A file
    must have them, and an empty cell in them gives None. Repeated rows are kept: see `distinct`.
    """
    if isinstance(source, str | os.PathLike):
        rows = _from_file(folder / source, numeric)
    else:
        records = _records(source, key)
        check_size(key, len(records))
        designs = [_design(f"{key}, row {n}", row, numeric) for n, row in enumerate(records, 1)]
        positions = list(range(1, len(designs) + 1))
        rows = ListedRows(key, designs, positions, positions, tuples=_replace_tuples(designs))
    if not rows.designs:
        raise InputError(f"{rows.source} has no rows. Give at least one.")
    return rows


def is_list(value: Any) -> bool:
    """Return whether a value is an ordered collection, such as a list, an array or a series."""
    is_excluded = isinstance(value, str | bytes | Mapping | set) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_excluded


def _records(source: Any, key: str) -> list[Any]:
    if (records := frame_records(source, key)) is not None:
        return records
    if isinstance(source, Mapping) and all(map(is_list, source.values())):
        columns = [list(column) for column in source.values()]
        if len(lengths := sorted(set(map(len, columns)))) > 1:
            raise InputError(
                f"{key} has columns of different lengths, from {lengths[0]} to {lengths[-1]}. "
                "Give every column one value per row."
            )
        return [dict(zip(source, row, strict=True)) for row in zip(*columns, strict=True)]
    if is_list(source):
        return list(source)
    raise InputError(
        f"{key} is {source!r:.60}. Give the path of a table, a data frame, or a list of dicts "
        'such as [{"plan": 0}, {"plan": 1}].'
    )


def _design(where: str, record: Any, numeric: Sequence[str]) -> Design:
    if not isinstance(record, Mapping) or not record:
        raise InputError(
            f"{where}: found {record!r:.60}. "
            'Give each row as a dict from name to value, such as {"plan": 0}.'
        )
    design: Design = {}
    for name, value in record.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"{where}: {name!r} cannot be a column name. Use printable text.")
        try:
            design[name] = _to_builtin(value, 0)
        except ValueError:
            if name not in numeric:
                raise InputError(
                    f"{where}: {name} is {value!r:.60}. Give text, a finite number, true or false, "
                    "or lists and dicts of these. For any other object, give a name that the "
                    "simulator looks up."
                ) from None
            design[name] = None
    return design


def _to_builtin(value: Any, depth: int) -> Any:
    """Convert to Python's built-in types. Raise `ValueError` if the journal could not store it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return value.encode().decode()  # Drops a subclass, and fails on a lone surrogate.
    if isinstance(value, int | numbers.Integral):
        return int(value)
    if isinstance(value, float | numbers.Real | Decimal) and math.isfinite(value):
        return float(value)
    if depth < _MAX_NESTING and isinstance(value, list | tuple):
        items = [_to_builtin(item, depth + 1) for item in value]
        # `_make` rebuilds a named tuple.
        return items if isinstance(value, list) else getattr(value, "_make", tuple)(items)
    if depth < _MAX_NESTING and isinstance(value, Mapping) and {*map(type, value)} <= {str}:
        return {key: _to_builtin(item, depth + 1) for key, item in value.items()}
    raise ValueError


def _replace_tuples(designs: Sequence[Design]) -> list[list[Any]]:
    """Replace tuples with lists, in place. Return [column, stored form] for each changed value."""
    forms = {}
    for design in designs:
        for name, value in design.items():
            if isinstance(value, list | tuple | dict):
                form = stored_form(value)
                design[name] = plain_form(form)
                if design[name] != value:
                    forms[name, form_key(form)] = [name, form]
    return list(forms.values())


def _from_file(path: Path, numeric: Sequence[str]) -> ListedRows:
    """Read a file, drop its remarks and totals, and convert each column to its inferred type."""
    table = table_from_file(path, TableSchema(numeric, uses_every_column=True))
    remarks = _remark_rows(table)
    table.note("skipped because it is a remark.", remarks)
    table = table.without(remarks)
    table.text_columns = [c for c in table.columns if c not in numeric and _holds_text(table, c)]
    number_columns = [name for name in table.columns if name not in table.text_columns]
    if totals := _total_rows(table, number_columns):
        table.note("skipped because it summarises other rows.", totals)
        table = table.without(totals)
    _check_second_header(table, number_columns)
    columns: dict[str, list[Any]] = {}
    for name in table.columns:
        _check_broken_cells(table, name)
        if name in numeric:
            columns[name] = [table.number(index, name) for index in range(len(table))]
        elif name in table.text_columns:
            columns[name] = _read_text_column(table, name)
        else:
            columns[name] = _read_number_column(table, name)
    designs = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    positions = list(range(1, len(table) + 1))
    return ListedRows(table.source, designs, positions, list(table.row_numbers), table.notes)


def _rows_after_gaps(table: Table) -> list[int]:
    return [i for i in range(1, len(table)) if table.row_numbers[i] > table.row_numbers[i - 1] + 1]


def _remark_rows(table: Table) -> list[int]:
    """Return the rows that hold only a footnote, or a sentence set apart at the table's end."""
    single_cells = {
        index: str(filled[0])
        for index, row in enumerate(zip(*table.columns.values(), strict=True))
        if len(filled := [cell for cell in row if is_filled(cell)]) == 1
    }
    gaps = _rows_after_gaps(table)
    if len(gaps) == len(table) - 1 > 1:
        # With an empty row after every row, none is set apart.
        gaps = []
    last_full = max((i for i in range(len(table)) if i not in single_cells), default=0)
    footer = next((gap for gap in gaps if gap > last_full), len(table))
    if len(table.columns) == 1:
        # Every row is a single cell, so a remark must be both set apart and marked as a footnote.
        return [
            i for i, t in single_cells.items() if t == "```" or (i >= footer and is_footnote(t))
        ]
    first_column, first_cells = next(iter(table.columns.items()), ("", ()))
    merged = {index for index in single_cells if isinstance(first_cells[index], MergedText)}
    remarks = [
        index
        for index, text in single_cells.items()
        if is_footnote(text)
        or (index >= footer and len(text.split()) >= _SENTENCE_WORDS)
        or (index in merged and index > last_full and len(text.split()) >= _MERGED_SENTENCE_WORDS)
    ]
    if headings := merged.difference(remarks):
        raise table.error(
            min(headings),
            first_column,
            "It is merged across the table, so it could be a heading or data. If it is a heading, "
            "delete it or move it to a new column. If it is data, unmerge the cells and fill them.",
        )
    return remarks


def _total_rows(table: Table, number_columns: Sequence[str]) -> list[int]:
    """Return the rows that are clearly summaries. Raise `InputError` for one that may be data."""
    candidates, last = SummaryCandidates(table), len(table) - 1
    candidates.reclassify_data_rows(number_columns)
    suspects = {index: label_statistics(label) for index, (_, label) in candidates.labelled.items()}
    always_filled = {
        name
        for name, cells in table.columns.items()
        if all(is_filled(cells[index]) for index in candidates.data_rows if index != last)
    }
    if last > 1 and any(not table.text(last, name) for name in always_filled):
        suspects.setdefault(last, (math.fsum,))
    totals = []
    for index, functions in sorted(suspects.items()):
        filled = [name for name in number_columns if is_number(table.columns[name][index])]
        matching = [name for name in filled if candidates.matches(index, name, functions)]
        is_labelled, may_be_sum = index in candidates.labelled, math.fsum in functions
        if not matching or (matching != filled and not (is_labelled and may_be_sum)):
            continue
        column, label = first_filled(table, index)
        has_gap = any(not table.text(index, name) for name in always_filled)
        if not is_labelled:
            # The row itself is one of the data rows here.
            is_clear = len(candidates.data_rows) > _MIN_SUMMED_ROWS
        elif has_gap or (column in number_columns and not is_number(label)):
            # The row would be invalid as data, so a matching sum or mean is enough.
            is_clear = may_be_sum or statistics.fmean in functions
        else:
            is_sum = may_be_sum and any(candidates.matches(index, c, [math.fsum]) for c in filled)
            is_clear = is_sum and len(candidates.data_rows) >= _MIN_SUMMED_ROWS
        if matching != filled or not is_clear:
            raise table.error(
                index,
                column,
                f"Its {matching[0]} equals a summary of the other rows, so the row could be a "
                "summary or data. If it is a summary, delete it. If not, give it another name.",
            )
        totals.append(index)
    return totals


def _check_second_header(table: Table, number_columns: Sequence[str]) -> None:
    """Raise `InputError` for a row of units below the header, or for a second table's header."""
    for index in (0, *_rows_after_gaps(table)):
        if index >= len(table) - 1 or len(table.columns) < 2 or table.has_number(index):
            continue
        words = [name for name in number_columns if not is_missing(table.columns[name][index])]
        has_units = any(_UNIT.fullmatch(table.text(index, name)) for name in words)
        label = table.text(index, next(iter(table.columns)))
        if words and (index > 0 or has_units or not label or _UNITS_LABEL.fullmatch(label)):
            raise table.error(
                index,
                words[0],
                "The row has no numbers, so it may be a second header or a row of units. Keep one "
                "table in the file, with one row of column names and no empty rows.",
            )


def _check_broken_cells(table: Table, name: str) -> None:
    for index, text in enumerate(table.texts(name)):
        if _SPREADSHEET_ERROR.fullmatch(text):
            raise table.error(index, name, "That is a spreadsheet error. Correct the formula.")
        if text and not any(map(str.isprintable, text)):
            raise table.error(index, name, "That is an invisible character. Delete it.")


def _holds_text(table: Table, name: str) -> bool:
    """Return whether a column holds text, even though some of its cells may look like numbers."""
    if not table.is_numeric(name):
        return True
    is_identifier = bool(_IDENTIFIER_HEADER.search(name))
    return any(
        _LEADING_ZERO.match(text)
        or (_COMMA_LIST.fullmatch(text) and not is_number(text))
        or _is_tuple(text, table.delimiter)
        or (is_identifier and _loses_spelling(text))
        for text in (cell.strip() for cell in table.columns[name] if isinstance(cell, str))
    )


def _is_tuple(text: str, delimiter: str | None) -> bool:
    """Return whether text such as (64,32) is a tuple, and cannot be a negative number."""
    with_point, with_comma = parse_number(text)
    may_be_decimal = delimiter == ";" and with_comma is not None and not text.endswith(",)")
    return bool(_TUPLE.fullmatch(text)) and with_point is None and not may_be_decimal


def _loses_spelling(text: str) -> bool:
    """Return whether text such as version 3.10 or part 12E3 would change if read as a number."""
    return is_number(text) and not text.isdigit() and text != str(parse_number(text)[0])


def _is_gap(cell: Cell) -> bool:
    """Return whether a value is missing. In a list, `none` is a setting like `auto`."""
    return is_missing(cell) and str(cell).strip().casefold() != "none"


def _read_text_column(table: Table, name: str) -> list[Any]:
    """Return a column as text or, if it is mostly true and false, as booleans."""
    texts = table.texts(name)
    others = [index for index, text in enumerate(texts) if text.casefold() not in BOOLEAN_WORDS]
    words = [index for index in others if not _is_gap(texts[index])]
    if len(others) == len(texts) or len(words) > len(texts) - len(others):
        return texts
    for index in others:
        if index not in words or is_number(texts[index]) or texts[index].casefold() in ("no", "n"):
            raise table.error(index, name, "Give true or false, as in the rest of the column.")
    table.note(f"{name} is read as text here, though its other values are true or false.", words)
    return [BOOLEAN_WORDS.get(text.casefold(), text) for text in texts]


def _read_number_column(table: Table, name: str) -> list[Any]:
    """Return a column as whole numbers or as decimals. A word such as `auto` stays text."""
    cells, texts = table.columns[name], table.texts(name)
    _check_decimal_or_list(table, name, texts)
    values = table.numbers(name)
    words = [index for index, value in enumerate(values) if value is None]
    for index in words:
        if is_number(cells[index]) or _is_gap(cells[index]):
            raise table.error(index, name, "Give a finite number, as in the rest of the column.")
    _check_number_or_label(table, name, texts)
    _check_thousands_or_list(table, name, texts)
    table.check_percentages(name)
    table.note(f"{name} is read as text here, though its other values are numbers.", words)
    are_whole = not any(map(is_percentage, cells)) and all(
        value.is_integer() and not (isinstance(cell, str) and _WRITTEN_AS_DECIMAL.search(cell))
        for value, cell in zip(values, cells, strict=True)
        if value is not None
    )

    def convert(text: str, value: float | None) -> str | int | float:
        if value is None:
            return text
        # Integers come from the text, because a long identifier has more digits than a double.
        return int(text if _INTEGER.fullmatch(text) else value) if are_whole else value

    return list(map(convert, texts, values))


def _check_decimal_or_list(table: Table, name: str, texts: Sequence[str]) -> None:
    """Raise `InputError` for 1,2, unless the file shows that the comma is its decimal mark."""
    unclear = [t for t in texts if _COMMA_LIST.fullmatch(t) and parse_number(t)[0] is None]
    if not unclear:
        return
    # Numbers such as 1,05 or 2,50 EUR cannot be lists, and 0.5 shows that the mark is a point.
    marks = decimal_marks(
        cell
        for column, cells in table.columns.items()
        for cell in cells
        if column not in table.text_columns and not _COMMA_LIST.fullmatch(str(cell).strip())
    )
    decimals = [text.partition(",")[2] for text in unclear]
    # No number format writes 2,10 beside 1,2.
    is_uneven = len(set(map(len, decimals))) > 1 and any(d[1:].endswith("0") for d in decimals)
    if marks == {","} or (table.delimiter == ";" and not marks and not is_uneven):
        return
    text = unclear[0]
    raise table.error(
        texts.index(text),
        name,
        "That could be a decimal number or a list. Write a number with a point, as in "
        f"{text.replace(',', '.')}, or a list with a space, as in {text.replace(',', ', ')}.",
    )


def _check_thousands_or_list(table: Table, name: str, texts: Sequence[str]) -> None:
    """Raise `InputError` for 101,102, unless the column has a number such as 1,200 or 150,000."""
    with_commas = [text for text in texts if "," in text]
    if with_commas and all(map(_COMMA_TRIPLES.fullmatch, with_commas)):
        index = texts.index(text := with_commas[0])
        if table.numbers(name)[index] == parse_number(text)[0]:
            raise table.error(
                index,
                name,
                f"That could be one number or a list. Write a number as {text.replace(',', '')}, "
                f"or a list with spaces, as in {text.replace(',', ', ')}.",
            )


def _check_number_or_label(table: Table, name: str, texts: Sequence[str]) -> None:
    """Raise `InputError` for cells that may not be numbers: (1), 101 204, or 1.10 beside 1.1."""
    if all(map(_IN_PARENTHESES.fullmatch, texts)):
        fix = "That could be a label or a negative number. Add a letter, or write a minus sign."
        raise table.error(0, name, fix)
    distinct = set(texts)
    for index, text in enumerate(texts):
        if table.delimiter == "," and _SPACED_TRIPLES.fullmatch(text):
            fix = f"Write {text.replace(' ', '')} or {text.replace(' ', ', ')}."
            raise table.error(index, name, f"That could be one number or a list. {fix}")
        if _TRAILING_ZERO.fullmatch(text) and text[:-1] in distinct:
            raise table.error(
                index,
                name,
                f"As a number, that equals {text[:-1]} in another row. If they are numbers, write "
                f"both in the same way. If they are labels, add a letter, as in v{text}.",
            )
