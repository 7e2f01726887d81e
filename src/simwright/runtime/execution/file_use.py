"""Observes the files that a simulator's Python code opens, and the programs that it starts.

The first part tells the user's files from those of Python, its packages and the system. The
observation rests on Python's audit events (PEP 578). They do not show what compiled code or another
process opens, so `named_files.py` looks for the names of those files in the source.
"""

import atexit
import contextlib
import functools
import importlib.util
import json
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

from simwright.core.cancellation import STOP_SIGNAL
from simwright.core.contract import Json

SCRIPT_SUFFIXES = (
    *(".awk", ".bash", ".bat", ".cjs", ".class", ".jar", ".jl", ".js", ".lua", ".m", ".mjs"),
    *(".nlogo", ".php", ".pl", ".pm", ".ps1", ".py", ".r", ".rb", ".sh", ".ts"),
)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages", "node_modules"}
_SYSTEM_FOLDERS = (
    *("/bin", "/etc", "/lib", "/lib64", "/nix", "/opt/homebrew", "/proc", "/sbin", "/sys"),
    *("/usr/bin", "/usr/lib", "/usr/lib64", "/usr/libexec", "/usr/local/lib", "/usr/local/share"),
    *("/usr/sbin", "/usr/share", "/Library", "/System"),
)


def absolute(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path, with `..` removed and symbolic links left as they are."""
    return Path(os.path.normpath(Path(path).absolute()))


@functools.lru_cache(maxsize=4096)
def is_simwright_file(path: str) -> bool:
    """Return whether the file is part of Simwright."""
    return path.startswith(_simwright_folders())


@functools.lru_cache(maxsize=4096)
def is_library_file(path: str) -> bool:
    """Return whether the file belongs to Python, Simwright or a package from a registry."""
    if path.startswith("<frozen ") or is_simwright_file(path):
        return True
    if _PACKAGE_FOLDERS.intersection(Path(path).parts):
        return path not in _installed_from_source()
    return Path(path).is_relative_to(sysconfig.get_path("stdlib"))


def is_user_file(path: Path, study_folder: Path) -> bool:
    """Return whether the file may be part of the simulator of the study in that folder."""
    if is_library_file(str(path)) or (path.name.startswith("python") and path.parent.name == "bin"):
        return False
    if path.is_relative_to(study_folder):
        return True
    # Libraries keep their settings and caches in hidden folders at home, such as ~/.cache.
    home = Path.home()
    if path.is_relative_to(home) and (top := path.relative_to(home).parts[:1]):
        return not top[0].startswith(".") or study_folder.is_relative_to(home / top[0])
    return not any(path.is_relative_to(folder) for folder in _SYSTEM_FOLDERS)


def is_code(path: Path) -> bool:
    """Return whether the file is a script, a module or a program."""
    suffix = path.suffix.lower()
    return suffix in SCRIPT_SUFFIXES or (suffix in ("", ".exe") and os.access(path, os.X_OK))


@functools.cache
def _simwright_folders() -> tuple[str, ...]:
    package = Path(__file__).parents[2]
    # In a clone, some of the package's folders are links to the top of the repository.
    linked = [part.resolve() for part in package.iterdir() if part.is_symlink()]
    return tuple(f"{folder}{os.sep}" for folder in (package, *linked))


@functools.cache
def _installed_from_source() -> frozenset[str]:
    """Return the files of packages that pip installed from a folder or a repository (PEP 610)."""
    files: set[str] = set()
    for folder in map(Path, (*site.getsitepackages(), site.getusersitepackages())):
        for origin in folder.glob("*.dist-info/direct_url.json"):
            try:
                from_source = json.loads(origin.read_bytes()).keys() & {"dir_info", "vcs_info"}
                # conda's packages name the folder in which they were built.
                if from_source and "conda" not in origin.with_name("INSTALLER").read_text():
                    records = origin.with_name("RECORD").read_text("utf-8").splitlines()
                    files |= {str(folder / record.partition(",")[0]) for record in records}
            except (OSError, ValueError):
                continue
    return frozenset(files)


# The commands of one replication mostly differ in their numbers, so the first few name every file.
MAX_COMMANDS = 100

_WRITE_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
# For each event that changes files, the places of their paths among its arguments.
_CHANGES = {
    "os.rename": (0, 1),
    "os.remove": (0,),
    "os.truncate": (0,),
    "os.link": (1,),
    "os.symlink": (1,),
}
_SPAWNS = ("subprocess.Popen", "os.posix_spawn", "os.exec", "os.spawn", "os.system", "os.fork")
_LISTINGS = ("glob.glob", "pathlib.Path.glob", "pathlib.Path.rglob", "os.listdir", "os.scandir")
_EVENTS = {"open", "import", "sqlite3.connect", "ctypes.dlopen", *_CHANGES, *_SPAWNS, *_LISTINGS}
# These start processes without any audit event. Each is imported only when it is needed.
_POOL_STARTERS = (
    "multiprocessing.popen_spawn_posix",
    "multiprocessing.popen_spawn_win32",
    "multiprocessing.popen_forkserver",
    "joblib.externals.loky.backend.popen_loky_posix",
)
_THIS_PACKAGE = str(Path(__file__).parent)


@dataclass
class FileUse:
    """What a simulator did with files, by their absolute paths.

    `opened` are files that it could read or write unseen, such as an SQLite database. `searched`
    are the patterns by which it listed folders. Each of the `commands` is a working directory
    followed by a program and its arguments.
    """

    read: set[str] = field(default_factory=set)
    opened: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    searched: set[str] = field(default_factory=set)
    commands: list[list[str]] = field(default_factory=list)
    starts_processes: bool = False

    def add(self, other: "FileUse") -> None:
        """Merge another record into this one."""
        self.read |= other.read
        self.opened |= other.opened
        self.written |= other.written
        self.searched |= other.searched
        self.commands += other.commands[: MAX_COMMANDS - len(self.commands)]
        self.starts_processes |= other.starts_processes

    def clear(self) -> None:
        """Forget everything."""
        vars(self).update(vars(FileUse()))

    def to_json(self) -> Json:
        """Return the record as JSON, without its empty parts."""
        return {
            name: [*value] if isinstance(value, set | list) else value
            for name, value in vars(self).items()
            if value
        }

    @classmethod
    def from_json(cls, stored: Json) -> "FileUse":
        """Rebuild a record from the result of `to_json`."""
        use = cls()
        for name, value in stored.items():
            setattr(use, name, type(getattr(use, name))(value))
        return use


_listeners: list[Callable[[FileUse], None]] = []
_inside_hook = threading.local()


@functools.cache
def use_by(file: Path) -> FileUse:
    """Return all that the code in a user's file has done in this process, including its import.

    The record outlasts a run, as do the modules that the file imports and the data that they read.
    """
    return FileUse()


@contextlib.contextmanager
def observing(listener: Callable[[FileUse], None]) -> Iterator[None]:
    """Call `listener` just before each use of a file by the user's code within this context."""
    _install_hook()
    if signal := STOP_SIGNAL.get():
        listener = functools.partial(_if_same_work, signal, listener)
    _listeners.append(listener)
    try:
        yield
        if any(name in sys.modules for name in _POOL_STARTERS):
            listener(FileUse(starts_processes=True))
    finally:
        # A forked child has no listeners.
        with contextlib.suppress(ValueError):
            _listeners.remove(listener)


def _if_same_work(signal: object, listener: Callable[[FileUse], None], use: FileUse) -> None:
    """Pass on a use of files, unless it comes from something else that the process is doing."""
    if STOP_SIGNAL.get() is signal:
        listener(use)


def observe_exit(listener: Callable[[FileUse], None]) -> None:
    """Call `listener` for each use of a file by the exit handlers that are registered by now."""
    _install_hook()
    # Exit handlers run in reverse order, so this one comes before them.
    atexit.register(_listeners.append, listener)


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_audit_hook)
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_listeners.clear)


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _listeners or getattr(_inside_hook, "now", False):
        return
    _inside_hook.now = True
    try:
        try:
            use = _event_use(event, arguments)
        except (OSError, TypeError, ValueError):
            return  # The call has bad arguments, and will say so itself.
        if use and _is_for_simulator(event, sys._getframe().f_back):
            for listener in list(_listeners):
                listener(use)
    finally:
        _inside_hook.now = False


def _event_use(event: str, arguments: tuple[Any, ...]) -> FileUse | None:
    if event in _SPAWNS:
        return FileUse(commands=_event_commands(event, arguments), starts_processes=True)
    if event in _LISTINGS:
        if event.startswith("pathlib"):
            pattern = Path(arguments[0], "**" if event.endswith("rglob") else "", arguments[1])
        else:
            argument = Path(os.fsdecode(arguments[0] or "."))
            pattern = argument if event == "glob.glob" else argument / "*"
        use = FileUse(searched=_user_paths(pattern))
    elif event in _CHANGES:
        if event == "os.remove" and arguments[1] != -1:
            return None  # Its path is relative to an open folder, as in `shutil.rmtree`.
        use = FileUse(written=_user_paths(*(arguments[place] for place in _CHANGES[event])))
    elif event == "sqlite3.connect":
        database = os.fsdecode(arguments[0]).removeprefix("file:").partition("?")[0]
        use = FileUse(opened=_user_paths(database))
    elif event == "import":
        use = FileUse(read=_user_paths(arguments[1]))
    elif event == "ctypes.dlopen":
        use = FileUse(read=_user_paths(arguments[0]))
    # What remains is "open", whose arguments are the path, the mode and the flags.
    elif arguments[2] & _WRITE_FLAGS:
        use = FileUse(written=_user_paths(arguments[0]))
    elif arguments[2] & os.O_RDWR:
        use = FileUse(opened=_user_paths(arguments[0]))
    else:
        path = os.fsdecode(arguments[0])
        is_cached_module = "__pycache__" in path and path.endswith(".pyc")
        source = importlib.util.source_from_cache(path) if is_cached_module else path
        use = FileUse(read=_user_paths(source))
    return use if use.read or use.opened or use.written or use.searched else None


def _user_paths(*paths: Any) -> set[str]:
    full = (str(absolute(os.fsdecode(path))) for path in paths)
    return {path for path in full if "__pycache__" not in path and not is_library_file(path)}


def _event_commands(event: str, arguments: tuple[Any, ...]) -> list[list[str]]:
    if event == "os.fork":
        return []
    argument = arguments[{"os.system": 0, "os.spawn": 2}.get(event, 1)]
    words = [argument] if isinstance(argument, str | bytes | os.PathLike) else argument
    folder = arguments[2] if event == "subprocess.Popen" and arguments[2] else "."
    return [[str(absolute(os.fsdecode(folder))), *map(os.fsdecode, words)]]


def _is_for_simulator(event: str, frame: FrameType | None) -> bool:
    """Return whether the nearest caller outside the libraries is the simulator, not Simwright."""
    while frame is not None:
        module, file = frame.f_globals.get("__name__"), frame.f_code.co_filename
        if module == "linecache":
            return False  # It reads source files to print a warning or a traceback.
        if event in ("os.listdir", "os.scandir") and (
            module in ("glob", "shutil") or "glob" in frame.f_code.co_name or "importlib" in file
        ):
            return False  # These list a folder to find something more particular.
        if is_simwright_file(file):
            return file.startswith(_THIS_PACKAGE) or module == "simwright.core.awaiting"
        if not is_library_file(file):
            return True
        frame = frame.f_back
    return True
