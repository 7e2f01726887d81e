"""Writes a study's keys as TOML, keeping the comments and the layout of an earlier text."""

import tempfile
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.runtime.study_file import TOML_TABLES, read_study_file


def study_text(keys: Json, earlier: str = "") -> str:
    """Text that reads back as `keys`. It is `earlier` edited, unless that would read otherwise."""
    for text in dict.fromkeys([earlier, ""]):
        try:
            document = tomlkit.parse(text)
            _update(document, keys, _read(text))
            if _read(written := tomlkit.dumps(document)) == keys:
                return written
        except (TOMLKitError, InputError, KeyError, TypeError, UnicodeError):
            continue
    raise InputError("The study cannot be written as TOML. Use text, numbers, lists and tables.")


def inline(value: Any) -> Any:
    """The value as TOML that stands on one line."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: inline(inner) for key, inner in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(inline, value))
        return array
    return tomlkit.item(value)


def _update(document: MutableMapping[str, Any], keys: Json, before: Json) -> None:
    changed = [key for key in {**before, **keys} if keys.get(key) != before.get(key)]
    for key in sorted(changed, key=lambda key: key in TOML_TABLES):
        # A key that was typed at the end of the file stands in its last table.
        if key in before and key not in document:
            _drop_stray(document, key)
        if key not in keys:
            document.pop(key, None)
        elif key in TOML_TABLES and isinstance(keys[key], dict):
            if key not in document:
                document[key] = tomlkit.table()
            _merge(document[key], keys[key], before.get(key, {}))
        elif isinstance(keys[key], list) and isinstance(before.get(key), list) and key in document:
            _edit_list(document[key], keys[key])
        else:
            document[key] = inline(keys[key])


def _merge(table: MutableMapping[str, Any], keys: Json, before: Json) -> None:
    for key in before.keys() - keys.keys():
        del table[key]
    for key, value in keys.items():
        if isinstance(value, dict) and isinstance(before.get(key), dict):
            _merge(table[key], value, before[key])
        elif key not in before or before[key] != value:
            table[key] = inline(value)


def _edit_list(array: list[Any], items: list[Any]) -> None:
    for index in reversed(range(len(array))):
        if array[index] not in items:
            del array[index]
    if list(array) != items[: len(array)]:
        array.clear()
    array.extend(map(inline, items[len(array) :]))


def _drop_stray(table: MutableMapping[str, Any], key: str) -> bool:
    inner = (own for own in reversed(list(table.values())) if isinstance(own, MutableMapping))
    return table.pop(key, None) is not None or any(_drop_stray(own, key) for own in inner)


def _read(text: str) -> Json:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "study.toml")).write_text(text, encoding="utf-8")
        return read_study_file(path)[0]
