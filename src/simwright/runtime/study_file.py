"""Reads a study file into plain keys and values.

TOML puts a key that is typed at the end of a file into the last table. If such a key can only be a
top-level key, it is moved there, with a note.
"""

import contextlib
import inspect
from collections.abc import Collection
from pathlib import Path
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.labels import LABEL_KEYS
from simwright.core.model_settings import ModelSettings
from simwright.core.registry import builtin_methods, find_method, find_problem
from simwright.runtime.kind import marked_kind
from simwright.runtime.spec import StudySpec, has_text
from simwright.runtime.text_files import read_toml, stated_encoding

# The keys that are written as tables with a heading.
TOML_TABLES = (
    *("simulator", "variables", "causes", "mechanisms"),
    *("settings", "model", "parameters", "tree", "labels"),
)
_INLINE_TABLES = ("baseline", "outputs", "metric_weights", "start", "agents", "contexts")
# The tables whose entries each define a variable.
_VARIABLE_TABLES = ("variables", "parameters", "contexts")
# The top-level keys that cannot be mistaken for an entry of `[tree]`, `[outputs]` or `[agents]`.
_NOT_TREE_OPTIONS = ("budget", "seed", "method", "confirm", "description", "workers")
_NOT_OUTPUTS = ("minimize", "maximize", "history", "method", "prompts")
_NOT_ROLES = ("personas", "prompts", "method", "start")


def read_study_file(path: Path) -> tuple[Json, list[str]]:
    """Return the file's keys, and notes on its encoding and on any keys that were moved."""
    keys, notes = _read(path, None)
    # The encoding that a study states applies to the study file too.
    return _read(path, keys["encoding"]) if notes and "encoding" in keys else (keys, notes)


def _read(path: Path, encoding: object) -> tuple[Json, list[str]]:
    with stated_encoding(encoding) as notes:
        keys = read_toml(path, "study", "`simwright init` writes one.")
    for name, table in list(keys.items()):
        if isinstance(table, dict):
            notes += _move_stray_keys(path, keys, [name], table)
    return keys, notes


def _move_stray_keys(path: Path, keys: Json, at: list[str], table: Json) -> list[str]:
    """Move top-level keys from the table at the path `at` into `keys`. Return a note for each."""
    notes = []
    for key, value in list(table.items()):
        if _is_top_level(keys, at, key, value):
            if key in keys:
                raise InputError(
                    f"{path}: {key} is set at the top, and again below [{'.'.join(at)}]. "
                    "Keep only the one at the top."
                )
            keys[key] = table.pop(key)
            notes.append(f"{key} is below [{'.'.join(at)}], and was read as a top-level key.")
        elif isinstance(value, dict) and len(at) == 1 and at[0] in (*_VARIABLE_TABLES, "settings"):
            notes += _move_stray_keys(path, keys, [*at, key], value)
    return notes


def _is_top_level(keys: Json, at: list[str], key: str, value: Any) -> bool:
    """Return whether a key in the table at the path `at` was meant as a top-level key."""
    if key not in StudySpec.model_fields or key in TOML_TABLES:
        return False
    if key == "encoding" and not _is_encoding(value):
        # Simulators and methods have options of this name, such as encoding = "one-hot".
        return False
    if key == "population" and value not in ("once", "each round"):
        # A world's option, a variable or a method's setting may be called population too.
        return False
    if at == ["tree"]:
        return key in _NOT_TREE_OPTIONS
    if len(at) == 1 and at[0] in _VARIABLE_TABLES:
        return not isinstance(value, dict) or (key in _INLINE_TABLES and "type" not in value)
    if at == ["causes"]:
        return not isinstance(value, list) or key in ("constraints", "outputs")
    if at == ["agents"]:
        return key in _NOT_ROLES or not isinstance(value, str | dict)
    if at == ["baseline"] and "alternatives" in keys:
        # The alternatives' columns are not known here, and may well be `workers` or `batch`.
        return False
    if at in (["baseline"], ["start"]):
        return not (isinstance(keys.get("variables"), dict) and key in keys["variables"])
    if at == ["outputs"]:
        return not _describes_output(value) or key in _NOT_OUTPUTS
    if at == ["labels"]:
        return not _describes_output(value) or key in (*_NOT_OUTPUTS, "description")
    if at == ["model"]:
        return key not in ModelSettings.model_fields
    if at[0] == "settings" and at[1:]:
        # An unknown method may be registered later by the simulator's file, and have this setting.
        with contextlib.suppress(InputError):
            return key not in _setting_names(at[1], keys)
        return False
    if at == ["simulator"] and key == "encoding" and "world" in keys["simulator"]:
        # It may be an option of a world that the user wrote.
        return False
    if at == ["simulator"] and key == "agents":
        # A number must be an option of a world that the user wrote.
        return isinstance(value, str | dict)
    if at == ["simulator"] and isinstance(name := keys["simulator"].get("builtin"), str):
        with contextlib.suppress(InputError):
            return key not in inspect.signature(find_problem(name)).parameters
    if at[0] == "variables" and key == "start":
        return not has_text({key: keys["variables"][at[1]]})
    return not (at[0] in _VARIABLE_TABLES and key == "description")


def _describes_output(value: object) -> bool:
    keys = {*LABEL_KEYS, "description"}
    return isinstance(value, str) or (isinstance(value, dict) and keys.issuperset(value))


def _is_encoding(value: object) -> bool:
    try:
        with stated_encoding(value):
            return True
    except InputError:
        return False


def _setting_names(method: str, keys: Json) -> Collection[str]:
    if (kind := marked_kind(keys)) and method in builtin_methods(kind):
        return find_method(method, kind).settings.model_fields
    in_world = isinstance(table := keys.get("simulator"), dict) and "world" in table
    return find_method(method, "world" if in_world else "search").settings.model_fields
