"""Paths as callers give them. It imports nothing heavy, since loading a policy needs it too."""

from os import PathLike
from pathlib import Path
from typing import Any

from simwright.core.errors import InputError

Location = str | PathLike[str]


def path_of(given: Any, name: str) -> Path:
    """The argument `name` as a path."""
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} is of type {type(given).__name__}. Give a path.")
    return Path(given)


def out_folder(out: Location | None) -> Path | None:
    """The folder for a run. It is absolute, since a simulator may change the working directory."""
    return None if out is None else path_of(out, "out").absolute()
