"""Keeps every path that a tool is given, or finds in a study, within the workspace."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from simwright.core.descent import TRAINED
from simwright.core.errors import InputError

DATA_KEYS = (
    "history",
    "personas",
    "prompts",
    "alternatives",
    "predictions",
    "contexts",
    "field_data",
)
MOST_ENTRIES = 20_000


def within(root: Path, name: str, what: str, start: Path | None = None) -> Path:
    """The real path of a relative `name`. Hidden files, which often hold keys, are refused too."""
    if "\0" not in name and len(name) < 1000 and not name.startswith(("~", "\\")):
        path = Path(os.path.realpath((start or root) / name))
        relative = not Path(name).is_absolute() and path.is_relative_to(root)
        if relative and not any(part.startswith(".") for part in path.relative_to(root).parts):
            return path
    raise InputError(
        f"{what} is {name!r:.200}, which is absolute, hidden or outside the workspace. Give a "
        "relative path within the workspace's folder, and copy the file there if need be."
    )


def check_links(root: Path, folder: Path) -> None:
    """Raise `InputError` if anything in the folder is a link that leads out of the workspace."""
    for count, path in enumerate(folder.rglob("*")):
        if count > MOST_ENTRIES:
            raise InputError(f"{folder.relative_to(root)} holds too many files to be checked.")
        if path.is_symlink():
            within(root, path.relative_to(root).as_posix(), "A link")


def check_study_paths(root: Path, keys: Mapping[str, Any], folder: Path) -> None:
    """Raise `InputError` unless all the data that a study names is within the workspace."""
    for key, name in data_named(keys):
        if os.path.isdir(path := within(root, name, key, folder)) and key in DATA_KEYS:  # noqa: PTH112
            check_links(root, path)


def data_named(keys: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each text of a study that may be the path of some data, after the key that holds it."""
    # A folder of prompts beside the study is used without being named.
    given = {"prompts": "prompts"} | {key: keys[key] for key in DATA_KEYS if key in keys}
    named = [
        (key, name)
        for key, value in given.items()
        for name in (value if isinstance(value, list) else [value])
        if isinstance(name, str)
    ]
    table = keys.get("simulator")
    options = dict(table) if isinstance(table, Mapping) else {}
    # Code is a matter of consent, wherever it lies. Any option may be the name of a file.
    for source in ("python", "command", "world"):
        options.pop(source, None)
    options["tree"] = keys["tree"].get("options") if isinstance(keys.get("tree"), Mapping) else None
    named += [("An option of the simulator", text) for text in _texts_in(options)]
    methods = keys["settings"] if isinstance(keys.get("settings"), Mapping) else {}
    named += [("policy", text) for text in _texts_in(methods.get(TRAINED))]
    return named


def _texts_in(value: Any) -> Iterator[str]:
    """Every text among the values, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(inner)
