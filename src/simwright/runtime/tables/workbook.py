"""The sheets of an xlsx workbook, with each formula's value as it was last saved."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from simwright.core.errors import InputError
from simwright.runtime.tables import limits
from simwright.runtime.tables.numerals import Cell
from simwright.runtime.tables.writer import unguarded


class Workbook:
    """A workbook. `sheets` names the visible ones."""

    def __init__(self, source: str, data: bytes) -> None:
        import openpyxl

        self.source = source
        with self._reading():
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > limits.MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source} unpacks to {unpacked / 1e6:,.0f} MB, and the limit is "
                    f"{limits.MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save the one sheet as CSV."
                )
            self._book: Any = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
        self.sheets = [s.title for s in self._book.worksheets if s.sheet_state == "visible"]

    def rows(self, sheet: str, count: int = limits.MAX_ROWS + 1) -> list[list[Cell]]:
        """A sheet's first `count` rows, each without the empty cells at its end."""
        rows: list[list[Cell]] = []
        width = 0
        with self._reading():
            # Some programs record a wrong extent, which would cut the table short.
            self._book[sheet].reset_dimensions()
            for values in itertools.islice(self._book[sheet].iter_rows(values_only=True), count):
                row = list(values)
                while row and row[-1] is None:
                    row.pop()
                rows.append([_cell(value) for value in row])
                if row:
                    width = max(width, len(row))
                    limits.check_size(self.source, len(rows), width)
        return rows

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                # openpyxl warns of styles and extensions that it would lose on saving.
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except InputError:
            raise
        except Exception as error:
            # A damaged workbook raises whatever the zip, XML or number parser first meets.
            raise InputError(
                f"{self.source} is damaged, or is not an xlsx workbook ({error}). "
                "Save it again as xlsx or CSV."
            ) from error


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else unguarded(str(value))
