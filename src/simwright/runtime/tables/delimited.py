"""The rows of a text file, whatever its encoding, line ends and delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from simwright.core.errors import InputError
from simwright.runtime.tables import limits
from simwright.runtime.tables.writer import unguarded

DELIMITERS = (",", ";", "\t", "|")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARATION = re.compile(r'"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_HEAD_CHARACTERS = 2_000_000


class Delimited:
    """A text table. `delimiters` are those worth trying: all, unless a `sep=` line names one."""

    def __init__(self, source: str, data: bytes) -> None:
        self.source = source
        text = _decode(source, data).lstrip("\ufeff").rstrip("\x1a\x00")
        if len(_CONTROL.findall(text[:1000])) > len(text[:1000]) / 20:
            raise InputError(f"{source} is neither text nor a workbook. Save it as CSV or xlsx.")
        if not text.strip():
            raise InputError(f"{source} is empty. It needs a header and a row for each result.")
        # Two conversions to Windows line ends leave this, which would double the row numbers.
        text = text.replace("\r\r\n", "\r\n")
        limits.check_size(source, max(text.count("\n"), text.count("\r")))
        declared = _DECLARATION.match(text)
        self.delimiters = (declared[1],) if declared else DELIMITERS
        self._text = text[declared.end() :] if declared else text

    def head(self, delimiter: str) -> list[list[str]]:
        """The rows among which the header may be. The delimiter may be the wrong one."""
        lines = io.StringIO(self._text[:_HEAD_CHARACTERS], newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
        rows: list[list[str]] = []
        try:
            for row in itertools.islice(reader, limits.MAX_TITLE_ROWS + 1):
                rows.append([unguarded(cell) for cell in row])
        except csv.Error:
            pass
        return rows

    def rows(self, delimiter: str) -> Iterator[list[str]]:
        """Every row. A stray quotation mark is refused where it would swallow other rows."""
        read: list[str] = []

        def lines() -> Iterator[str]:
            for line in io.StringIO(self._text, newline=""):
                read.append(line)
                yield line

        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=delimiter != " ")
        number = 1
        try:
            for row in reader:
                if len(read) > 1:
                    list(csv.reader(read, reader.dialect, strict=True))
                yield [unguarded(cell) for cell in row] if "'" in "".join(read) else row
                read.clear()
                number += 1
        except csv.Error as error:
            if "field limit" in str(error) and len(read) == 1:
                raise InputError(
                    f"{self.source}, row {number}: a cell has more than "
                    f"{limits.MAX_CELL_CHARACTERS:,} characters, which is the limit. Shorten it."
                ) from None
            raise InputError(
                f'{self.source}, row {number}: a quotation mark (") opens a cell and is not closed '
                "at the cell's end. Close it or remove it."
            ) from None


def _decode(source: str, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:1000].rstrip(b"\0")
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{source} is cut short, or is not text. Save it again as CSV or xlsx."
            ) from None
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
