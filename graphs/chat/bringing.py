"""Copies a study from elsewhere into the workspace, since the tools work only there."""

import filecmp
import itertools
import os
import shutil
from pathlib import Path

from simwright.core.errors import InputError
from simwright.graphs.toolbox.confinement import DATA_KEYS, data_named
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.folder import write_whole
from simwright.runtime.study_file import read_study_file
from simwright.runtime.study_writer import study_text
from simwright.runtime.toml_file import read_text


def bring_in(workspace: Workspace, study: Path) -> str:
    """The id of the study's copy, which is made once. Its data comes too, but not its code."""
    copies = workspace.state.get("copies", {})
    if (name := copies.get(str(study))) not in workspace.studies():
        keys = read_study_file(study)[0]
        simulator = keys.get("simulator", {})
        if "command" in simulator or "tree" in keys:
            raise InputError(
                f"{study} is outside the workspace, and may rely on its own folder. Name a "
                "--workspace that holds it."
            )
        for key in ("python", "world"):
            if ".py" in simulator.get(key, ""):
                simulator[key] = (study.parent / simulator[key]).as_posix()
        for key, own in data_named(keys):
            # An option is a path only if there is such a file.
            if own and (key in DATA_KEYS or os.path.isfile(study.parent / own)):  # noqa: PTH113
                _copy(workspace, study.parent, own)
        names = (f"{study.stem}{f'-{n}' * (n > 1)}.toml" for n in itertools.count(1))
        name = next(own for own in names if not workspace.path(own, "The study").exists())
        write_whole(workspace.folder / name, study_text(keys, read_text(study, "study", "")))
    workspace.remember(study=name, copies=copies | {str(study): name})
    return str(name)


def _copy(workspace: Workspace, folder: Path, name: str) -> None:
    try:
        source = folder / name
        files = sorted(source.rglob("[!.]*")) if source.is_dir() else [source] * source.exists()
    except (OSError, ValueError):
        return  # Text that is no path, such as a row written in the study itself.
    for file in filter(Path.is_file, files):
        workspace.path(name, "A file of the study")
        target = workspace.path(file.relative_to(folder).as_posix(), "A file of the study")
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
        elif not filecmp.cmp(file, target, shallow=False):
            raise InputError(f"The study needs {file}, but {target} differs. Move one of them.")
