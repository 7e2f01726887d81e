"""Saves a study once it has been checked, and keeps whatever text it replaces."""

import itertools
import re
from pathlib import Path

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox.today import set_aside
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime import limits
from simwright.runtime.folder import write_whole
from simwright.runtime.study_writer import inline, study_text
from simwright.runtime.toml_file import read_text

_TODAY = "# Today's design, which the study rules out: "


def save_keys(workspace: Workspace, path: Path, keys: Json) -> None:
    """Check the keys as a study, and save them."""
    workspace.checked(path, keys)
    save_checked(workspace, path, keys, set_aside(workspace, path))


def save_checked(workspace: Workspace, path: Path, keys: Json, today: Json | None) -> str | None:
    """Save checked keys, with any design that is set aside. Returns the earlier text's id."""
    exists = path.exists()
    before, old = (path.read_bytes(), read_text(path, "study", "")) if exists else (b"", "")
    text = study_text(keys, re.sub(rf"\n*^{re.escape(_TODAY)}.*$", "", old, flags=re.MULTILINE))
    if today:
        text = f"{text.rstrip()}\n\n{_TODAY}{inline(today).as_string()}\n"
    if text == old:
        return None
    data = (text.replace("\n", "\r\n") if b"\r\n" in before else text).encode()
    if len(data) > limits.STUDY_BYTES:
        raise InputError(
            f"The study is over {limits.STUDY_BYTES:,} bytes. Put its rows in a table."
        )
    kept = _keep(workspace, path, before) if exists else None
    write_whole(path, data)
    return kept


def _keep(workspace: Workspace, path: Path, content: bytes) -> str:
    places = (workspace.own(f"earlier/{path.stem}-{n}.toml") for n in itertools.count(1))
    place = next(own for own in places if not own.exists() or own.read_bytes() == content)
    place.parent.mkdir(parents=True, exist_ok=True)
    place.write_bytes(content)
    return workspace.id_of(place)
