"""A run's folder: made once, never overwritten, and written by one coordinator at a time."""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from simwright.core.errors import InputError
from simwright.runtime.journal import Journal

JOURNAL, RESULT, REPORT = "journal.sqlite", "result.json", "report.html"
_LOCK, _DRAFT = ".lock", ".draft"


def free_folder(stem: str) -> Path:
    """The first of `runs/<stem>-1`, `runs/<stem>-2`, ... that does not exist."""
    folders = (Path("runs", f"{stem}-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def check_unused(folder: Path) -> None:
    """Raise `InputError` if starting a run there would touch anything."""
    if (folder / JOURNAL).exists():
        raise InputError(
            f"{folder} already holds a run, which is never overwritten. Continue it with "
            f"`simwright resume {folder}`, or name another folder."
        )
    # What a start leaves behind when it is killed before its journal is whole is not a run.
    if folder.exists() and (
        not folder.is_dir() or any(not p.name.startswith((_LOCK, _DRAFT)) for p in folder.iterdir())
    ):
        raise InputError(f"{folder} exists and is not an empty folder. Name a new or empty one.")


@contextmanager
def new_journal(folder: Path | None, begin: Callable[[Journal], None]) -> Iterator[Journal]:
    """A new journal, in memory if there is no folder. It appears once `begin` has filled it."""
    if folder is None:
        with Journal() as journal:
            begin(journal)
            yield journal
        return
    check_unused(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    with _locked(folder):
        check_unused(folder)
        for stale in folder.glob(f"{_DRAFT}*"):
            stale.unlink()
        with Journal(folder / _DRAFT, create=True) as draft, draft.together():
            begin(draft)
        (folder / _DRAFT).rename(folder / JOURNAL)
        with Journal(folder / JOURNAL) as journal:
            yield journal


@contextmanager
def own_journal(folder: Path) -> Iterator[Journal]:
    """An existing run's journal, for its one coordinator."""
    path = _journal_in(folder)
    with _locked(folder), Journal(path) as journal:
        yield journal


def read_journal(folder: Path) -> Journal:
    """A snapshot of the journal, which may be taken while the run goes on."""
    return Journal(_journal_in(folder), write=False)


def write_whole(path: Path, text: str) -> None:
    """Replace a file at once, so that nobody reads half of it."""
    with tempfile.TemporaryDirectory(prefix=".writing", dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(path)


def _journal_in(folder: Path) -> Path:
    if not (folder / JOURNAL).is_file():
        raise InputError(
            f"{folder} holds no run: it has no {JOURNAL}. Name the folder that `simwright run` "
            "printed, or that you gave as --out."
        )
    return folder / JOURNAL


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(os.fspath(folder.absolute() / _LOCK), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by another Simwright process. Wait for it, or stop it first. "
            "`simwright report` and `simwright export` work meanwhile."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()
