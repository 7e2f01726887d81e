"""Saves a study once it has been checked, and keeps whatever text it replaces."""

import itertools
import shutil
import tempfile
from pathlib import Path

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime import limits
from simwright.runtime.study_file import read_study_file
from simwright.runtime.study_writer import study_text
from simwright.runtime.toml_file import read_text


def save_keys(workspace: Workspace, path: Path, keys: Json) -> None:
    """Check the keys as a study, and save them."""
    workspace.checked(path, keys)
    save_checked(workspace, path, keys)


def save_checked(workspace: Workspace, path: Path, keys: Json, remark: str = "") -> str | None:
    """Save keys that were checked, with a `remark` as a comment. Returns the earlier text's id."""
    exists = path.exists()
    if exists and read_study_file(path)[0] == keys:
        return None
    before = path.read_bytes() if exists else b""
    text = study_text(keys, read_text(path, "study", "") if exists else "")
    if remark and (comment := f"# {remark}") not in text:
        text = f"{text.rstrip()}\n\n{comment}\n"
    data = (text.replace("\n", "\r\n") if b"\r\n" in before else text).encode()
    if len(data) > limits.STUDY_BYTES:
        raise InputError(
            f"The study is over {limits.STUDY_BYTES:,} bytes. Put its rows in a table."
        )
    kept = _keep(workspace, path, before) if exists else None
    with tempfile.TemporaryDirectory(prefix=".writing", dir=path.parent) as scratch:
        (draft := Path(scratch, path.name)).write_bytes(data)
        if exists:
            shutil.copymode(path, draft)
        draft.replace(path)
    return kept


def _keep(workspace: Workspace, path: Path, content: bytes) -> str:
    places = (workspace.own(f"earlier/{path.stem}-{n}.toml") for n in itertools.count(1))
    place = next(own for own in places if not own.exists() or own.read_bytes() == content)
    place.parent.mkdir(parents=True, exist_ok=True)
    place.write_bytes(content)
    return workspace.id_of(place)
