"""The runs in the dashboard's folder, each read again only when its journal has changed.

There are three depths of reading. A `Summary` is a few queries, and serves the list. `Details` need
every replication, of which only the new ones are parsed. A `Snapshot` is a copy of the journal, on
which figures can take their time without holding up the run's own process.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from simwright.core.errors import InputError
from simwright.dashboard.status import (
    Details,
    RunFollower,
    Summary,
    describe_error,
    summarise_journal,
)
from simwright.dashboard.table import ReplicationTable
from simwright.graphs.toolbox.workspace import Workspace
from simwright.report.analysis import Analysis
from simwright.report.presenter import Presenter, presenter_of
from simwright.runtime.execution.failed_folders import FAILED
from simwright.runtime.folder import JOURNAL, PAUSE_FLAG, in_use, peek_at_journal, read_journal
from simwright.runtime.journal import Journal
from simwright.runtime.run import Run

Value = TypeVar("Value")
_WRITE_AHEAD_LOG = f"{JOURNAL}-wal"
# A file's time can be coarser than its writes, and SQLite writes a result just before it commits.
# So a journal is read once more when it has been still for this long.
_SETTLING_SECONDS = 0.5
# The replications of only so many runs stay in memory, which is also how many can be compared.
MAX_OPEN_RUNS = 6


class Snapshot:
    """A run as it was at one moment, with the models that have been fitted to it."""

    def __init__(self, journal: Journal, follower: RunFollower) -> None:
        self.journal, self._follower = journal, follower

    @cached_property
    def run(self) -> Run:
        """The run. Raises `InputError` if the journal is an experiment's."""
        return self._follower.run(self.journal)

    @cached_property
    def presenter(self) -> Presenter:
        """The presenter of the run's kind."""
        return presenter_of(self.run)

    @cached_property
    def analysis(self) -> Analysis:
        """What the run's results say of its variables."""
        return Analysis(self.run)

    @cached_property
    def table(self) -> ReplicationTable:
        """The run's replications, to be filtered and sorted."""
        return ReplicationTable(self.run)


class WatchedRun:
    """One run or experiment. Its `name` is its path within the dashboard's folder."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder = name, folder
        self._lock = threading.RLock()
        # Two threads that tested the run's lock together would take each other for its holder.
        self._testing_lock = threading.Lock()
        self._follower = RunFollower()
        self._readings: dict[str, tuple[str, Any]] = {}

    @property
    def title(self) -> str:
        """The name, or the folder's own name if the dashboard shows only this run."""
        return self.folder.name if self.name == "." else self.name

    @property
    def changed(self) -> float:
        """When the journal was last written, in seconds since the epoch."""
        return max((stat.st_mtime for stat in self._file_states()), default=0.0)

    @property
    def version(self) -> str:
        """A text that differs whenever the journal does."""
        states = self._file_states()
        is_settled = all(time.time() > stat.st_mtime + _SETTLING_SECONDS for stat in states)
        parts = [f"{stat.st_ino:x}.{stat.st_mtime_ns:x}.{stat.st_size:x}" for stat in states]
        return "-".join([*parts, str(int(is_settled))])

    @property
    def is_running(self) -> bool:
        """Whether a process is driving the run."""
        # Only a journal that is being written, or whose writer was killed, has a write-ahead log.
        if not os.path.lexists(self.folder / _WRITE_AHEAD_LOG) or self._links():
            return False
        with self._testing_lock:
            return in_use(self.folder, at_once=True)

    @property
    def is_asked_to_pause(self) -> bool:
        """Whether a request to pause is waiting for the run to see it."""
        return (self.folder / PAUSE_FLAG).exists()

    def summary(self) -> Summary:
        """Return how far the run has come, or why it cannot be read."""
        try:
            if links := self._links():
                raise InputError(
                    f"Its {links[0]} is a link, which the dashboard does not follow. Put the file "
                    "itself there, or start the dashboard where the link leads."
                )
            return self._reading("summary", lambda: self._peek(self._summarise))
        except Exception as error:  # noqa: BLE001 - one damaged run must not hide the others
            return Summary.of_error(describe_error(error))

    def details(self) -> Details:
        """Return what the live page shows beyond the summary."""
        if "details" in self._readings:
            return self._reading("details", lambda: self._peek(self._follower.details))
        # The first reading parses every row, which is too long to keep the run's own journal open.
        return self._reading("details", lambda: self._follower.details(self.snapshot().journal))

    def snapshot(self, *, latest: bool = True) -> Snapshot:
        """Return a copy of the run. Unless it must be the `latest`, an earlier one will do."""
        with self._lock:
            if not latest and "snapshot" in self._readings:
                snapshot: Snapshot = self._readings["snapshot"][1]
                return snapshot
        return self._reading(
            "snapshot", lambda: Snapshot(read_journal(self.folder), self._follower)
        )

    def release(self) -> None:
        """Free the memory of everything but the summary."""
        with self._lock:
            self._follower = RunFollower()
            self._readings = {key: each for key, each in self._readings.items() if key == "summary"}

    def _reading(self, key: str, read: Callable[[], Value]) -> Value:
        with self._lock:
            version = self.version
            if key not in self._readings or self._readings[key][0] != version:
                self._readings[key] = version, read()
            value: Value = self._readings[key][1]
            return value

    def _peek(self, read: Callable[[Journal], Value]) -> Value:
        with peek_at_journal(self.folder) as journal:
            return read(journal)

    def _summarise(self, journal: Journal) -> Summary:
        return summarise_journal(journal, self.folder, self._follower)

    def _file_states(self) -> list[os.stat_result]:
        states = []
        for name in (JOURNAL, _WRITE_AHEAD_LOG):
            with contextlib.suppress(OSError):
                states.append((self.folder / name).lstat())
        return states

    def _links(self) -> list[str]:
        """Return those of the run's own files that are links, and so could lead anywhere."""
        try:
            with os.scandir(self.folder) as entries:
                names = [entry.name for entry in entries if entry.is_symlink()]
        except OSError:
            return []
        return [name for name in names if name.startswith((JOURNAL, ".")) or name == FAILED]


class WatchedRuns:
    """All the runs in a workspace, by name."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._lock = workspace, threading.Lock()
        self._runs: dict[str, WatchedRun] = {}
        self._opened: list[WatchedRun] = []

    def all(self) -> list[WatchedRun]:
        """Look through the folder again, and return its runs."""
        root = self._workspace.folder
        folders = [root] if os.path.lexists(root / JOURNAL) else self._workspace.run_folders()
        # A name goes into addresses, so bytes that are not text are spelled out.
        names = (self._workspace.id_of(folder) for folder in folders)
        spelled = (name.encode(errors="backslashreplace").decode() for name in names)
        with self._lock:
            self._runs = {
                name: self._runs.get(name) or WatchedRun(name, folder)
                for name, folder in zip(spelled, folders, strict=True)
            }
            return list(self._runs.values())

    def open(self, name: str) -> WatchedRun | None:
        """Return the run of this name, if there is one. A name is never used as a path."""
        known = self._runs.get(name)
        if known is None or known.folder.resolve() != known.folder or not known.folder.is_dir():
            self.all()
        with self._lock:
            if (run := self._runs.get(name)) is None:
                return None
            self._opened = [run, *(other for other in self._opened if other is not run)]
            unused, self._opened = self._opened[MAX_OPEN_RUNS:], self._opened[:MAX_OPEN_RUNS]
        for other in unused:
            other.release()
        return run
