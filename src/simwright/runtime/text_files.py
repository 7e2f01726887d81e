"""Reads users' text files: detects their encoding, parses TOML, and explains what is wrong.

Tables, studies, personas and prompts are all decoded here. chardet detects the encoding, unless the
study states one, which then applies to each of its files that is not Unicode.
"""

import contextlib
import io
import itertools
import re
import tomllib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, TextIO

from simwright.core.contract import Json
from simwright.core.errors import InputError

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Given every encoding to choose from, chardet often misreads short Western European files.
_CODE_PAGES = {
    "cp1252": "Windows-1252 (Western European)",
    "cp1250": "Windows-1250 (Central European)",
    "cp1251": "Windows-1251 (Cyrillic)",
    "cp932": "Windows-932 (Japanese)",
}
# chardet's statistics look at about 16,000 bytes, which this many phrases fill.
_SAMPLE_PHRASES = 2_000
_SAMPLE_BYTES = 4_096
# A file without line ends is read in pieces of this size, and so is never loaded whole.
_MAX_LINE_CHARS = 10_000_000
_PHRASE = re.compile(r'[^,;\t"\r\n]+')

# The encoding stated by the study that is being read, and the list that collects notes on files.
_stated_encoding: ContextVar[str | None] = ContextVar("stated encoding", default=None)
_encoding_notes: ContextVar[list[str] | None] = ContextVar("notes on encodings", default=None)


@dataclass(frozen=True)
class Encoding:
    """A file's codec, and what to tell the user about it if it is not Unicode."""

    codec: str
    note: str = ""


@contextlib.contextmanager
def stated_encoding(name: object) -> Iterator[list[str]]:
    """Within the block, read files that are not Unicode in this encoding, unless it is None.

    Yield a list that gains a note for each such file that `decode` reads.
    """
    if name is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=name)  # type: ignore[arg-type]
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f'encoding is {name!r:.60}. Name a text encoding, such as "windows-1252".'
            ) from None
    notes: list[str] = []
    encoding_token, notes_token = (
        _stated_encoding.set(None if name is None else str(name)),
        _encoding_notes.set(notes),
    )
    try:
        yield notes
    finally:
        _stated_encoding.reset(encoding_token)
        _encoding_notes.reset(notes_token)


def detect_encoding(source: str, stream: BinaryIO) -> Encoding:
    """Return the encoding of an open file. Raise `InputError` if the file is not text."""
    import chardet

    sample, stated = _sample(stream), _stated_encoding.get()
    codec = chardet.detect(
        sample,
        max_bytes=len(sample) + 1,
        include_encodings=(*_UNICODE, *_CODE_PAGES),
        compat_names=False,
    )["encoding"]
    if codec in _UNICODE:
        return Encoding(codec)
    if codec is None:
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text, or a table as xlsx.")
    if stated:
        return Encoding(stated, f"read as {stated}, which the study states.")
    example = sample.decode(codec, "replace").partition("\n")[0].strip()
    return Encoding(
        codec,
        f"read as {_CODE_PAGES[codec]}, which gives {example[:60]!r}. If that is wrong, save the "
        'file as UTF-8, or state its encoding in the study, as in encoding = "windows-1252".',
    )


@contextlib.contextmanager
def as_text(source: str, stream: BinaryIO, codec: str) -> Iterator[TextIO]:
    """Yield an open file as text, from its start, with its line ends unchanged."""
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding=codec, newline="")
    try:
        yield text
    except UnicodeError:
        raise InputError(
            f"{source} is not valid {codec} throughout. It may be cut short, or be in another "
            "encoding. Save it again as UTF-8, or state its encoding in the study."
        ) from None
    finally:
        # Otherwise the wrapper would close the file.
        if not stream.closed:
            text.detach()


def decode(source: str, name: str, data: bytes) -> str:
    """Return a small file's text. Errors call the file `source`, and notes call it `name`."""
    stream = io.BytesIO(data)
    encoding, notes = detect_encoding(source, stream), _encoding_notes.get()
    if encoding.note and notes is not None and (note := f"{name}: {encoding.note}") not in notes:
        notes.append(note)
    with as_text(source, stream, encoding.codec) as text:
        return text.read()


def _sample(stream: BinaryIO) -> bytes:
    """Return the part of a file that shows its encoding: the phrases that are not ASCII.

    A table is mostly digits, which would outweigh the few letters that tell code pages apart. A
    file with zero bytes has wide characters or is not text, so it cannot be split into phrases.
    """
    stream.seek(0)
    if b"\0" in (start := stream.read(_SAMPLE_BYTES)):
        return start
    # Latin-1 gives one character for each byte, so this only splits the lines.
    with as_text("", stream, "latin-1") as text:
        lines = iter(partial(text.readline, _MAX_LINE_CHARS), "")
        phrases = (
            phrase[0] + "\n"
            for line in lines
            if not line.isascii()
            for phrase in _PHRASE.finditer(line)
            if not phrase[0].isascii()
        )
        return "".join(itertools.islice(phrases, _SAMPLE_PHRASES)).encode("latin-1")


# Study, persona and prompt files

# Both limits are well above real use.
MAX_TEXT_BYTES = 2_000_000
MAX_NESTING = 20
_CURLY_QUOTES = "\u201c\u201d\u2018\u2019"
# The parser takes quadratic time over a key such as a.a.a..., so that is refused beforehand.
_DEEP_KEY = re.compile(r"""(?m)(?:^|[{,\[])[ \t]*+(?:[\w"'-]++[ \t]*+\.[ \t]*+){200}""")


def read_toml(path: Path, noun: str, missing_advice: str) -> Json:
    """Return a TOML file's keys. The arguments are those of `read_text`."""
    return parse_toml(path, read_text(path, noun, missing_advice))


def parse_toml(path: Path, text: str) -> Json:
    """Return the keys of TOML text. Errors name the file that it came from."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{path} is nested more than {MAX_NESTING} deep.")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {_explain_syntax_error(text, error)}"
        ) from None
    _check_nesting(path, keys, MAX_NESTING)
    return keys


def read_text(path: Path, noun: str, missing_advice: str, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a small file's text. Errors call it a `noun` file, such as a "study" file."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"There is no {noun} file {path}. {missing_advice}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name the {noun} file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is over {max_bytes:,} bytes, the limit for a {noun}.")
    return decode(str(path), path.name, data).replace("\r\n", "\n").replace("\r", "\n")


def _explain_syntax_error(text: str, error: Exception) -> str:
    """Return the parser's error and a likely cause. The line could hold a secret, so omit it."""
    if isinstance(error, RecursionError):
        return f"it is nested more than {MAX_NESTING} deep."
    number = str(error).rpartition("(at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1] if number.isdecimal() else ""
    if "overwrite" in str(error) or "twice" in str(error):
        return f"{error}. A key or a table is given twice: keep one."
    if line.startswith("```"):
        return f"{error}. That line is Markdown's fence around code: delete it."
    if any(quote in line for quote in _CURLY_QUOTES):
        return f'{error}. That line has curly quotes: type " in their place.'
    if "\u00a0" in line:
        return f"{error}. That line has a no-break space: type a plain space in its place."
    if "\\" in line:
        return f"{error}. Write paths with /, or put them in single quotes."
    return f"{error}. Text needs quotes, decimals a point, and true and false lower case."


def _check_nesting(path: Path, value: object, levels_left: int) -> None:
    if isinstance(value, dict | list):
        if not levels_left:
            raise InputError(f"{path} is nested more than {MAX_NESTING} deep.")
        for inner in value.values() if isinstance(value, dict) else value:
            _check_nesting(path, inner, levels_left - 1)
