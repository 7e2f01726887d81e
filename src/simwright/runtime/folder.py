"""Creates, finds and locks a run's folder, so that only one coordinator writes to it at a time."""

import itertools
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from simwright.core.errors import InputError, RunPaused
from simwright.runtime.journal import Journal

JOURNAL, RESULT, REPORT = "journal.sqlite", "result.json", "report.html"
# While this file is in a run's folder, the process that drives the run pauses it.
PAUSE_FLAG = ".pause"
_LOCK, _DRAFT = ".lock", ".draft"
# In seconds. A lock is also held briefly by a process that only tests it, and by a killed process
# until its last thread ends. Only a holder that keeps it this long is taken to be working.
MIN_LOCK_WAIT = 0.5


@contextmanager
def chosen_folder(out: Path | None, stem: str) -> Iterator[Path]:
    """Yield `out`, or else the first free one of `runs/<stem>-1`, `runs/<stem>-2`, ...

    A numbered folder is created at once, so that runs which start together get different ones. It
    is removed if it is left empty.
    """
    if out:
        yield out
        return
    with _folder_errors(Path("runs")):
        folder = numbered_folder(Path("runs"), f"{stem}-")
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()
            folder.parent.rmdir()


def numbered_folder(parent: Path, prefix: str = "") -> Path:
    """Create and return the first free one of `<prefix>1`, `<prefix>2`, ... in `parent`."""
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (folder := parent / f"{prefix}{number}").mkdir()
            break
    return folder


def stored_paths(file: Path, folder: Path) -> list[str]:
    """Return a file's path from a run's folder, in case both move, and then its path as given."""
    try:
        relative = Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        relative = str(file)
    return [relative, str(file)]


def resolve_stored_paths(paths: Sequence[str], folder: Path) -> Path:
    """Return the first of a file's `stored_paths` that exists, or else the last."""
    candidates = [folder / path for path in paths]
    return next((path for path in candidates if path.exists()), candidates[-1])


def check_unused(folder: Path) -> None:
    """Raise `InputError` unless the folder is empty or does not exist."""
    with _folder_errors(folder):
        if (folder / JOURNAL).exists():
            raise InputError(
                f"{folder} already holds a run, which is never overwritten. Continue it with "
                f"`simwright resume {shell_quoted(folder)}`, or name another folder."
            )
        # Ignore the files left by a run that was killed before its journal was complete.
        if folder.exists() and (
            not folder.is_dir()
            or any(not path.name.startswith((_LOCK, _DRAFT)) for path in folder.iterdir())
        ):
            raise InputError(f"{folder} exists and is not an empty folder. Name another.")


def shell_quoted(path: Path) -> str:
    """Return the path as it would be typed in a shell."""
    return shlex.quote(path.as_posix())


@contextmanager
def new_journal(folder: Path | None, begin: Callable[[Journal], None]) -> Iterator[Journal]:
    """Yield a new journal, in memory if there is no folder. It appears once `begin` fills it."""
    if folder is None:
        with Journal() as journal:
            begin(journal)
            yield journal
        return
    check_unused(folder)
    with _folder_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        check_unused(folder)
        for stale in folder.glob(f"{_DRAFT}*"):
            stale.unlink()
        try:
            with Journal(folder / _DRAFT, create=True) as draft, draft.transaction():
                begin(draft)
        except RunPaused:
            raise InputError(f"{folder} has no room for a run. Free some disk space.") from None
        (folder / _DRAFT).rename(folder / JOURNAL)
        with Journal(folder / JOURNAL) as journal:
            yield journal


@contextmanager
def locked_journal(folder: Path, wait: float = 0) -> Iterator[Journal]:
    """Yield an existing run's journal for writing. Wait up to `wait` seconds for its lock."""
    path = _journal_path(folder)
    with _locked(folder, wait), Journal(path) as journal:
        yield journal


def in_use(folder: Path, *, at_once: bool = False) -> bool:
    """Return whether a coordinator holds the run's lock.

    An answer that is given `at_once` may take a process that only tests the lock for a coordinator.
    """
    try:
        with _acquire(folder / _LOCK, 0 if at_once else MIN_LOCK_WAIT):
            return False
    except TimeoutError:
        return True
    except OSError:
        return False


def read_journal(folder: Path) -> Journal:
    """Return a snapshot of the journal. This works while the run is in progress."""
    return Journal(_journal_path(folder), write=False)


def peek_at_journal(folder: Path) -> Journal:
    """Return the same view as `read_journal` without copying it. Close it within a moment."""
    return Journal(_journal_path(folder), write=False, copy=False)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that no reader sees half of it. Keep its permissions."""
    with tempfile.TemporaryDirectory(prefix=".writing", dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        if isinstance(content, str):
            draft.write_text(content, encoding="utf-8", errors="replace")
        else:
            draft.write_bytes(content)
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)


def _journal_path(folder: Path) -> Path:
    with _folder_errors(folder):
        exists = (folder / JOURNAL).is_file()
    if not exists:
        raise InputError(
            f"{folder} holds no run: it has no {JOURNAL}. Name the folder that `simwright run` "
            "printed, or that you gave as --out."
        )
    return folder / JOURNAL


@contextmanager
def _folder_errors(folder: Path) -> Iterator[None]:
    """Turn an `OSError` within the block into an `InputError` about the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror}.") from None


@contextmanager
def _locked(folder: Path, wait: float = 0) -> Iterator[None]:
    try:
        lock = acquire_lock(folder / _LOCK, wait)
    except TimeoutError:
        raise InputError(
            f"{folder} is in use by another Simwright process. Wait for it, or stop it first. "
            "`simwright report` and `simwright export` work meanwhile."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    flag = folder.absolute() / PAUSE_FLAG
    with lock:
        # A request to pause is meant for one holder of the lock, even if that one is killed.
        _remove(flag)
        try:
            yield
        finally:
            _remove(flag)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def acquire_lock(path: Path, wait: float = 0) -> AbstractContextManager[object]:
    """Acquire a file lock, and return a context manager that releases it.

    Raise `TimeoutError` if it is not free within `wait` seconds, or `MIN_LOCK_WAIT` if longer.
    """
    return _acquire(path, max(wait, MIN_LOCK_WAIT))


def _acquire(path: Path, wait: float) -> AbstractContextManager[object]:
    return FileLock(os.fspath(path.absolute())).acquire(timeout=wait, poll_interval=0.01)
