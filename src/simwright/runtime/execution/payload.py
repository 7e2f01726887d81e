"""A simulator in the form in which it is sent to a worker, and how the worker unpacks it."""

import io
import json
import os
import pickle
import sys
import sysconfig
from dataclasses import dataclass, field
from importlib.machinery import SourceFileLoader
from pathlib import Path, PurePosixPath
from types import CodeType
from typing import Any, NamedTuple

from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError
from simwright.runtime.execution.file_use import FileUse, absolute, observing
from simwright.runtime.execution.processes import hash_seed
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.python_file import PythonFunction

# The scheduler keeps these files in memory, and so does each worker process.
MAX_ATTACHED_BYTES = 64 * 2**20
_COPY = "study"


class PackedFile(NamedTuple):
    """A file's content, permission and time of modification."""

    content: bytes
    executable: bool
    modified: int


@dataclass(frozen=True)
class Attachments:
    """Files for a worker on another machine, by their paths below the folder `root`.

    `folder` is the study's folder, and `inode` is its inode. `too_large` gives the size of each
    file that was left out. `import_folders` are the user's entries of `sys.path`.
    """

    root: str
    folder: str
    inode: int
    files: dict[str, PackedFile]
    too_large: dict[str, int]
    import_folders: list[str]

    def is_on_this_disk(self) -> bool:
        """Return whether this machine has the study's folder, not an older copy at that path."""
        root = Path(self.root)
        try:
            return (root / self.folder).stat().st_ino == self.inode and all(
                int((root / name).stat().st_mtime) >= file.modified
                for name, file in self.files.items()
                if (root / name).is_relative_to(root / self.folder)
            )
        except OSError:
            return False

    def write(self, root: Path) -> None:
        """Write the files below `root`. Raise `InputError` if an omitted large one is missing."""
        for name, size in self.too_large.items():
            original, path = Path(self.root, name), root / PurePosixPath(name)
            if not original.is_file() or original.stat().st_size != size:
                raise InputError(
                    f"it uses {original} ({size / 2**20:,.0f} MiB), and at most "
                    f"{MAX_ATTACHED_BYTES // 2**20} MiB of files are sent to workers. Put the "
                    "study on a disk that they share, or copy that file to the same path on each "
                    "of them."
                )
            path.parent.mkdir(parents=True, exist_ok=True)
            path.symlink_to(original)
        for name, file in self.files.items():
            path = root / PurePosixPath(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(file.content)
            path.chmod(0o700 if file.executable else 0o600)
        (root / self.folder).mkdir(parents=True, exist_ok=True)


@dataclass(frozen=True)
class Payload:
    """A pickled simulator, with its files if the worker may not see the user's disk.

    `modules` are the user's modules by path, with their source as it was when the run began.
    """

    pickled: bytes
    is_program: bool
    attachments: Attachments | None = None
    python: str | None = None  # The version whose bytecode is in the pickle, if any is.
    modules: dict[str, bytes] = field(default_factory=dict)
    hash_seed: str = field(default_factory=hash_seed)

    def unpack(self, workspace: Path, use: FileUse | None = None) -> Simulator:
        """Return the simulator, imported and ready to call. `workspace` is the worker's folder.

        `use` collects what the simulator does with files while it is imported.
        """
        version = sysconfig.get_python_version()
        if self.python not in (None, version):
            raise InputError(
                f"it was sent from Python {self.python}, and the worker has {version}. "
                "Use the same version on both."
            )
        _import_as_packed(self.modules)
        root = self._enter_study_folder(workspace)
        with observing((use or FileUse()).add):
            if self.python is not None:
                return load_callable(self.pickled, workspace)
            simulator: PythonFunction | Program = pickle.loads(self.pickled)
            if self.attachments and root:
                simulator = _relocate(simulator, Path(self.attachments.root), root)
            if isinstance(simulator, PythonFunction):
                simulator.check()
            else:
                simulator.check_executable()
                simulator.sources.import_readers()
                simulator.workspace = workspace
        return simulator

    def with_original_paths(self, files: Json, workspace: Path) -> Json:
        """Return a `FileUse` as JSON, with the user's paths in place of the worker's copies."""
        if self.attachments is None or not files:
            return files
        # Resolve it, since the paths were made from the resolved working directory.
        copy, original = (workspace / _COPY).resolve(), self.attachments.root.rstrip("/")
        text = json.dumps(files).replace(json.dumps(str(copy))[:-1], json.dumps(original)[:-1])
        return dict(json.loads(text))

    def _enter_study_folder(self, workspace: Path) -> Path | None:
        """Change to the study's folder. Return the root of its copy, if one had to be made."""
        if self.attachments is None:
            return None
        copy = None if self.attachments.is_on_this_disk() else (workspace / _COPY).resolve()
        if copy:
            self.attachments.write(copy)
        root = copy or Path(self.attachments.root)
        os.chdir(root / self.attachments.folder)
        sys.path += [str(root / folder) for folder in self.attachments.import_folders]
        return copy


def _import_as_packed(modules: dict[str, bytes]) -> None:
    """Make this process import these modules from the given source, whatever the disk holds."""
    from_disk = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, fullname: str) -> CodeType | None:
        source = modules.get(str(absolute(loader.path)))
        if source is None:
            return from_disk(loader, fullname)
        return compile(source, loader.path, "exec", dont_inherit=True)

    SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]


def _relocate(
    simulator: PythonFunction | Program, original: Path, copy: Path
) -> PythonFunction | Program:
    folder = copy / os.path.relpath(simulator.folder, original)
    if isinstance(simulator, Program):
        simulator.folder = folder
        return simulator
    return simulator.at(copy / os.path.relpath(simulator.path, original), folder)


_MAIN_SCRIPT = """\
from pathlib import Path as _Path
from simwright.runtime.execution.payload import restore as _restore

_restore(_Path(__file__).with_suffix(".pickle").read_bytes(), globals())
"""


def load_callable(pickled: bytes, workspace: Path) -> Simulator:
    """Unpickle a callable so that its own process pools can find its functions.

    Functions and classes from the user's script reach a worker by value, and belong to no module
    there, but `multiprocessing` pickles them by name. So they become members of the worker's
    `__main__`. A spawned child runs the file of `__main__` again, so that file loads them too.
    """
    main, script = sys.modules["__main__"], workspace / "main.py"
    script.write_text(_MAIN_SCRIPT)
    script.with_suffix(".pickle").write_bytes(pickled)
    main.__file__ = str(script)
    return restore(pickled, vars(main))


def restore(pickled: bytes, namespace: dict[str, Any]) -> Simulator:
    """Unpickle the simulator, and put the functions and classes that follow it in `namespace`."""
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    simulator: Simulator = unpickler.load()
    definitions = unpickler.load()
    names = [definition.__qualname__ for definition in definitions]
    for index, (name, definition) in enumerate(zip(names, definitions, strict=True)):
        definition.__module__ = "__main__"
        definition.__qualname__ = f"{name}_{index}" if name in names[:index] else name
        namespace[definition.__qualname__] = definition
    return simulator
