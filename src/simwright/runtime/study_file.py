"""Reads a study file as people save it, into plain keys and values."""

import codecs
import contextlib
import inspect
import re
import tomllib
from pathlib import Path
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.core.registry import find_method, find_problem
from simwright.runtime import limits
from simwright.runtime.spec import StudySpec

_TABLES = ("simulator", "variables", "causes", "settings", "model")
_INLINE = ("baseline", "outputs", "metric_weights")
_CURLY_QUOTES = "\u201c\u201d\u2018\u2019"
# The parser takes quadratic time over a key such as a.a.a..., so that is refused beforehand.
_ENDLESS_KEY = re.compile(r"""(?m)(?:^|[{,\[])[ \t]*+(?:[\w"'-]++[ \t]*+\.[ \t]*+){200}""")


def read_study_file(path: Path) -> tuple[Json, list[str]]:
    """The file's keys, and a note for each one that had to be moved out of a table."""
    text = _read_text(path)
    if _ENDLESS_KEY.search(text):
        raise InputError(f"{path} is nested more than {limits.STUDY_NESTING} deep.")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {_syntax_fault(text, error)}") from None
    _check_nesting(path, keys, limits.STUDY_NESTING)
    notes: list[str] = []
    for name, table in list(keys.items()):
        if isinstance(table, dict):
            notes += _lift(path, keys, [name], table)
    return keys, notes


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limits.STUDY_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no study file {path}. `simwright init` writes one.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name the study file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limits.STUDY_BYTES:
        raise InputError(f"{path} is over {limits.STUDY_BYTES:,} bytes, the limit for a study.")
    encodings = ["utf-8-sig", "cp1252"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not a text file. Save it as UTF-8.")


def _syntax_fault(text: str, error: Exception) -> str:
    """The parser's complaint and a likely cause. The line is not quoted, as it may hold a key."""
    if isinstance(error, RecursionError):
        return f"it is nested more than {limits.STUDY_NESTING} deep."
    number = str(error).rpartition("(at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1] if number.isdecimal() else ""
    if "overwrite" in str(error) or "twice" in str(error):
        return f"{error}. A key or a table is given twice: keep one."
    if any(quote in line for quote in _CURLY_QUOTES):
        return f'{error}. That line has curly quotes: type " in their place.'
    if "\u00a0" in line:
        return f"{error}. That line has a no-break space: type a plain space in its place."
    if "\\" in line:
        return f"{error}. Write paths with /, or put them in single quotes."
    return f"{error}. Text needs quotes, decimals a point, and true and false lower case."


def _check_nesting(path: Path, value: object, room: int) -> None:
    if isinstance(value, dict | list):
        if not room:
            raise InputError(f"{path} is nested more than {limits.STUDY_NESTING} deep.")
        for inner in value.values() if isinstance(value, dict) else value:
            _check_nesting(path, inner, room - 1)


def _lift(path: Path, keys: Json, at: list[str], table: Json) -> list[str]:
    """TOML puts a key typed at the end of the file into the last table. Move such keys up."""
    notes = []
    for key, value in list(table.items()):
        if _belongs_on_top(keys, at, key, value):
            if key in keys:
                raise InputError(
                    f"{path}: {key} is set at the top, and again below [{'.'.join(at)}]. "
                    "Keep only the one at the top."
                )
            keys[key] = table.pop(key)
            notes.append(f"{key} stands below [{'.'.join(at)}], and was read as a top-level key.")
        elif isinstance(value, dict) and at in (["variables"], ["settings"]):
            notes += _lift(path, keys, [*at, key], value)
    return notes


def _belongs_on_top(keys: Json, at: list[str], key: str, value: Any) -> bool:
    if key not in StudySpec.model_fields or key in _TABLES:
        return False
    if at == ["variables"]:
        return not isinstance(value, dict) or (key in _INLINE and "type" not in value)
    if at == ["causes"]:
        return not isinstance(value, list) or key in ("constraints", "outputs")
    if at == ["baseline"]:
        return not (isinstance(keys.get("variables"), dict) and key in keys["variables"])
    if at == ["outputs"]:
        return not isinstance(value, str) or key in ("minimize", "maximize", "history", "method")
    if at == ["model"]:
        return key not in ModelSettings.model_fields
    if at[0] == "settings" and at[1:]:
        # A method that is not known yet may come from the simulator's file, and own the key.
        with contextlib.suppress(InputError):
            return key not in find_method(at[1]).settings.model_fields
        return False
    if at == ["simulator"] and isinstance(name := keys["simulator"].get("builtin"), str):
        with contextlib.suppress(InputError):
            return key not in inspect.signature(find_problem(name)).parameters
    return not (at[0] == "variables" and key == "description")
