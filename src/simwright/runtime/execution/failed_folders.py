"""Keeps the scratch folders of failed replications, in the run's folder.

The worker packs the files into the replication's outcome, and the coordinator writes them. They
therefore also arrive from a cluster whose disks the coordinator cannot see.
"""

import base64
import contextlib
import json
import shutil
from collections.abc import Callable
from pathlib import Path

from simwright.core.contract import Json
from simwright.core.redaction import redact

SCRATCH_PREFIX = "scratch-"
FAILED = "failed"
# A few failures show what is wrong, and thousands must not fill the disk.
MAX_FOLDERS, MAX_FOLDER_BYTES, MAX_FILES = 20, 16 * 2**20, 1000
_SUMMARY, _PRINTED, _ERRORS = (
    "simwright-failure.txt",
    "simwright-stdout.txt",
    "simwright-stderr.txt",
)
_MAX_PRINTED_BYTES = 2**20


def pack_scratch(scratch: Path, printed: bytes = b"", errors: bytes = b"") -> Json:
    """Return the folder's files as JSON, smallest first, as many as fit. Links are not followed."""
    contents = {_PRINTED: printed[-_MAX_PRINTED_BYTES:], _ERRORS: errors}
    contents = {name: content for name, content in contents.items() if content}
    sizes, omitted = {}, []
    for path in scratch.rglob("*"):
        with contextlib.suppress(OSError):
            if path.is_file() and not path.is_symlink():
                sizes[path] = path.stat().st_size
    room = MAX_FOLDER_BYTES - sum(map(len, contents.values()))
    for path in sorted(sizes, key=lambda path: (sizes[path], path)):
        name = path.relative_to(scratch).as_posix()
        if sizes[path] > room or len(contents) >= MAX_FILES:
            omitted.append(name)
            continue
        room -= sizes[path]
        with contextlib.suppress(OSError), path.open("rb") as file:
            contents[name] = file.read(sizes[path])
    files = {
        name: base64.b64encode(_without_keys(data)).decode() for name, data in contents.items()
    }
    return {"files": files, "omitted": omitted[-MAX_FILES:]}


def pack_abandoned_scratch(workspace: Path) -> Json | None:
    """Pack the scratch folder that a killed worker left in its own folder, if it has any files."""
    scratch = next(workspace.glob(f"{SCRATCH_PREFIX}*"), None)
    return pack_scratch(scratch) if scratch and any(scratch.glob("*")) else None


def _without_keys(data: bytes) -> bytes:
    """Redact API keys, which a program may copy from its environment into a log."""
    if b"\0" in data:
        return data
    return redact(data.decode("utf-8", "surrogateescape")).encode("utf-8", "surrogateescape")


def keep_scratch(
    run_folder: Path, position: int, packed: Json, facts: Json, has_worked: Callable[[int], bool]
) -> None:
    """Write a failed replication's files to `failed/<its number>`, unless there are enough.

    `facts` are its design, seed and error. A failure that was an outage's is run again, so any
    folder whose position `has_worked` since is removed. A full disk here does not stop the run.
    """
    with contextlib.suppress(OSError):
        for earlier, folder in kept_folders(run_folder).items():
            if earlier == position or has_worked(earlier):
                shutil.rmtree(folder)
        if len(kept_folders(run_folder)) >= MAX_FOLDERS:
            return
        folder = (run_folder / FAILED / str(position + 1)).resolve()
        folder.mkdir(parents=True)
        for name, content in packed["files"].items():
            if (path := (folder / name).resolve()).is_relative_to(folder):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(base64.b64decode(content))
        design = json.dumps(facts["design"], ensure_ascii=False, default=str)
        lines = [f"Design: {design}", f"Seed: {facts['seed']}", f"Error: {facts['error']}"]
        if packed["omitted"]:
            limit = f"{MAX_FOLDER_BYTES // 2**20} MiB or {MAX_FILES:,} files"
            lines.append(f"Left out, as beyond {limit}: {', '.join(packed['omitted'])}")
        (folder / _SUMMARY).write_text("\n".join(lines) + "\n", "utf-8", "replace")


def kept_folders(run_folder: Path) -> dict[int, Path]:
    """Return the folders that have been kept, by the positions of their replications."""
    folders = (path for path in (run_folder / FAILED).glob("*") if path.name.isdecimal())
    return dict(sorted((int(path.name) - 1, path) for path in folders))
