"""CSV that loses no digit, and in which a spreadsheet finds no formula to run."""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

# Text that already has apostrophes before its sign gets one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20])")
# Semicolons and tabs too, as a spreadsheet may be set to split on them.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')


def write_csv(stream: TextIO, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a header and the rows. A value that is None or absent leaves its cell empty."""
    stream.write(",".join(map(_cell, columns)) + "\n")
    for row in rows:
        stream.write(",".join([_cell(row.get(column)) for column in columns]) + "\n")


def unguarded(text: str) -> str:
    """Text without the apostrophe that `write_csv` puts before a would-be formula."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, numbers.Real):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    text = str(value)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
