"""Reads a program's outputs: from its last line, from CSV or JSON files, or by patterns."""

import contextlib
import importlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from simwright.core.errors import InputError
from simwright.runtime.execution.failures import MAX_DETAIL, ReplicationError
from simwright.runtime.execution.outputs import MAX_OUTPUTS
from simwright.runtime.tables.cells import Cell, decimal_marks, is_missing, is_number, parse_number
from simwright.runtime.text_files import decode, detect_encoding

if TYPE_CHECKING:
    from simwright.runtime.tables.table import Table

# Bounds on a program's last line and on the text that is searched or parsed, to bound memory.
MAX_LINE, MAX_SEARCHED, MAX_OUTPUT_FILE = 2**20, 2**24, 2**26

# Fortran writes 1.5D+03, and drops the letter from an exponent of three digits, as in 1.5-103.
_FORTRAN_NUMBER = re.compile(r"([-+]?\d*\.\d+|[-+]?\d+\.)(?:[dD]([-+]?\d+)|([-+]\d{3}))")


class OutputPattern(NamedTuple):
    """A regular expression whose group is the output `name`, and the file to search, if any."""

    name: str
    expression: re.Pattern[str]
    file: str | None


@dataclass(frozen=True)
class OutputSources:
    """Where a program leaves its outputs. With no files and no patterns, that is its last line."""

    files: tuple[str, ...] = ()
    patterns: tuple[OutputPattern, ...] = ()
    takes_last_row: bool = False

    @property
    def printed_bytes(self) -> int:
        """How much of the end of the program's standard output is needed."""
        return MAX_SEARCHED if any(not p.file for p in self.patterns) else 2 * MAX_LINE

    def import_readers(self) -> None:
        """Import what reading needs, so that the first replication's time-out does not count it."""
        if self.files or self.patterns:
            importlib.import_module("chardet")
        if any(Path(name).suffix.lower() != ".json" for name in self.files):
            importlib.import_module("simwright.runtime.tables.reader")

    def read(self, scratch: Path, printed: bytes, errors: str, targets: Sequence[str]) -> Any:
        """Return the outputs of a program that has ended well. `targets` must be among them."""
        if not self.files and not self.patterns:
            return _read_last_line(printed, errors)
        try:
            outputs = self._read_patterns(scratch, printed, targets)
            wanted = [name for name in targets if name not in outputs]
            for name in self.files:
                found = self._read_file(scratch, name, wanted)
                _check_no_conflict(name, found, outputs, wanted)
                outputs = found | outputs
        except InputError as error:
            cause, _, advice = str(error).replace(f"{scratch}/", "").partition(". ")
            shown = errors or printed[-MAX_DETAIL:].decode("utf-8", "replace")
            raise ReplicationError(cause, f"{shown.strip()}\n{advice}".lstrip()) from None
        return outputs

    def _read_patterns(
        self, scratch: Path, printed: bytes, targets: Sequence[str]
    ) -> dict[str, Any]:
        texts: dict[str | None, str] = {}
        outputs = {}
        for name, expression, file in self.patterns:
            if file and name not in targets and not (scratch / file).exists():
                continue
            if file not in texts:
                data = _existing(scratch, file).read_bytes() if file else printed
                texts[file] = _searchable_text(data)
            last = None
            for match in expression.finditer(texts[file]):
                last = match[1] or ""
            if last is not None:
                outputs[name] = _as_number(last)
            elif name in targets:
                raise InputError(
                    f"the pattern for {name} matches nothing in {file or 'what was printed'}. "
                    f"The pattern is: {expression.pattern}"
                )
        return outputs

    def _read_file(self, scratch: Path, name: str, wanted: Sequence[str]) -> dict[str, Any]:
        path = _existing(scratch, name)
        with path.open("rb") as file:
            is_object = file.read(100).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        if is_object or path.suffix.lower() == ".json":
            return self._read_json(name, path.read_bytes())
        return self._read_table(path, wanted)

    def _read_json(self, name: str, data: bytes) -> dict[str, Any]:
        text = decode(name, name, data)
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid JSON. {error}") from None
        if isinstance(content, list) and content:
            self._check_rows(name, len(content))
            content = content[-1]
        if not isinstance(content, dict):
            raise InputError(f'{name} is not a JSON object. Write one such as {{"cost": 12.5}}.')
        return dict(_flattened(content))

    def _read_table(self, path: Path, wanted: Sequence[str]) -> dict[str, Any]:
        from simwright.runtime.tables.reader import read_table

        # With several files, each may hold only some of the outputs.
        required = wanted if len(self.files) == 1 else ()
        table = _listed_outputs(path, wanted) or read_table(path, required, wanted)
        if not len(table):
            raise InputError(f"{path} has a header, but no row of outputs")
        rows = [index for index in range(len(table)) if _holds_values(table, index)] or [0]
        self._check_rows(str(path), len(rows))
        outputs = {}
        for column in table.columns:
            with contextlib.suppress(*(() if column in wanted else (InputError,))):
                outputs[column] = _table_number(table, rows[-1], column)
        return outputs

    def _check_rows(self, name: str, count: int) -> None:
        if count > 1 and not self.takes_last_row:
            raise InputError(
                f"{name} has {count:,} rows, but a replication gives one value for each output. "
                'If the last row holds the outputs, add output_row = "last" to [simulator], and '
                "start a new run."
            )


def _read_last_line(output: bytes, errors: str) -> Any:
    lines = output.rstrip().splitlines()
    if not lines:
        raise ReplicationError("the program printed nothing", errors)
    if len(lines[-1]) > MAX_LINE:
        raise ReplicationError(f"the program's last line is over {MAX_LINE // 2**20} MiB", errors)
    line = lines[-1].decode("utf-8-sig", "replace").strip()
    try:
        return json.loads(line) if line.startswith("{") else float(line)
    except (ValueError, RecursionError):
        raise ReplicationError(
            "the program's last line is not a number or a JSON object",
            f"{errors}\nIts last line was: {line[:300]}".lstrip(),
        ) from None


def _existing(scratch: Path, name: str) -> Path:
    path = scratch / name
    if not path.is_file():
        raise InputError(
            f"the program did not write {name} in its scratch folder. If it writes to its working "
            'directory, add workdir = "scratch" to [simulator]. If it takes a path, give it '
            f"{{scratch}}/{name}."
        )
    if path.stat().st_size > MAX_OUTPUT_FILE:
        raise InputError(
            f"{name} is over {MAX_OUTPUT_FILE // 2**20} MiB. Have the program write a summary."
        )
    return path


def _searchable_text(data: bytes) -> str:
    """Decode a log, which may hold stray bytes, with the line ends that `^` and `$` expect."""
    codec = "utf-8"
    with contextlib.suppress(InputError):
        codec = detect_encoding("", BytesIO(data)).codec
    return re.sub(r"\r+\n?", "\n", data.decode(codec, "replace"))


def _as_number(text: str) -> float | str:
    """Return the number that a program wrote, or the text if it is no number or is ambiguous."""
    text = text.strip()
    if fortran := _FORTRAN_NUMBER.fullmatch(text):
        return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
    with contextlib.suppress(ValueError):
        return float(text)
    readings = {value for value in parse_number(text) if value is not None}
    return readings.pop() if len(readings) == 1 else text


def _table_number(table: "Table", index: int, column: str) -> Cell:
    """Return a cell as a number if it is one. A point is decimal, unless the table has commas."""
    cell = table.columns[column][index]
    if not isinstance(cell, str):
        return cell
    if is_missing(cell):
        return number if isinstance(number := _as_number(cell), float) else math.nan
    row = (cells[index] for cells in table.columns.values())
    if "," in cell or "," in decimal_marks([*row, *table.columns[column]]):
        value = table.numbers(column)[index]
        return cell if value is None else value
    return _as_number(cell)


def _listed_outputs(path: Path, wanted: Sequence[str]) -> "Table | None":
    """Return a file with a name and a value on each line as one row, or None for any other file.

    The value may come first only if the file names an output that is `wanted`.
    """
    from simwright.runtime.tables.delimited import DelimitedFile
    from simwright.runtime.tables.header import TableSchema, match_headers
    from simwright.runtime.tables.reader import table_from_records

    # What is wrong with the file is reported when it is read as an ordinary table.
    with path.open("rb") as stream, contextlib.suppress(InputError):
        file = DelimitedFile(str(path), stream)
        for name, delimiter in product((0, 1) if wanted else (0,), file.delimiters):
            head = ([cell.strip() for cell in row] for row in file.head(delimiter, 2 * MAX_OUTPUTS))
            rows = [row for row in head if any(row[1:])]
            # Further cells may hold a unit or a remark, but no other number.
            named = (row for row in rows if not any(map(is_number, [row[name], *row[2:]])))
            pairs = {row[name]: row[1 - name] for row in named}
            values = [*pairs.values()]
            matches = match_headers([*pairs], wanted).values()
            # In a table with a column for each output, a name has another name beside it.
            beside = [values[at] for found in matches for at in found] if wanted else values[-1:]
            if len(pairs) == len(rows) and beside and all(map(_is_value, beside)):
                return table_from_records(str(path), [pairs], TableSchema((), wanted))
    return None


def _holds_values(table: "Table", index: int) -> bool:
    """Return whether a row has values, even if all are NaN, and is not units or a footnote."""
    texts = [text for column in table.columns if (text := table.text(index, column))]
    values = [text for text in texts if _is_value(text)]
    return len(values) == len(texts) or any(re.search(r"(?i)\d|nan|inf", text) for text in values)


def _is_value(text: str) -> bool:
    """Return whether the text is a number, or a mark for a missing one such as NaN."""
    return bool(text) and (is_missing(text) or is_number(text) or _as_number(text) != text)


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a JSON object's values, with nested ones under names such as `queue.wait`."""
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            # R's jsonlite writes each number as a list of one.
            yield prefix + key, value[0] if isinstance(value, list) and len(value) == 1 else value


def _check_no_conflict(
    file: str, found: Mapping[str, Any], earlier: Mapping[str, Any], wanted: Sequence[str]
) -> None:
    for name in wanted:
        if name in found and name in earlier and found[name] != earlier[name]:
            raise InputError(f"{file} and another file give different values of {name}")
