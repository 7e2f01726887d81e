"""The SQLite journal: every paid effect of a run, under a key made from its place in the run.

It is the run's only state. A resume walks the same graph again and finds here what was already
paid for. Each write is one committed statement, so a kill at any moment leaves it whole.
"""

import contextlib
import json
import sqlite3
import threading
import time
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError, RunPaused
from simwright.core.redaction import redact
from simwright.core.variables import Design

JOURNAL_FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"Simw")
# The rows read at a time, so that a long run is never held in memory whole.
_PAGE = 500
# About how much text of records is read at a time. One round of a large world may fill it.
_PAGE_CHARS = 500_000
# How long a coordinator that has finished waits for readers to leave, and how often it looks.
_READERS_WAIT_SECONDS, _READERS_POLL_SECONDS = 2, 0.01

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {JOURNAL_FORMAT};
CREATE TABLE evaluations (
    position INTEGER PRIMARY KEY, phase TEXT NOT NULL, method TEXT NOT NULL, design TEXT NOT NULL,
    seed INTEGER NOT NULL, stream INTEGER, status TEXT NOT NULL, outputs TEXT NOT NULL, error TEXT,
    seconds REAL NOT NULL
);
CREATE TABLE records (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL,
    UNIQUE (kind, key)
);
"""


@dataclass(frozen=True, slots=True)
class Evaluation:
    """One replication. It is `pending` until it is run, and only ask and tell journals it so."""

    position: int
    phase: str
    method: str
    design: Design
    seed: int
    stream: int | None
    status: Literal["ok", "failed", "pending"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    seconds: float = 0.0

    def __post_init__(self) -> None:
        # Every failure comes this way, whichever process, machine or person reported it.
        if self.error:
            object.__setattr__(self, "error", redact(self.error))

    @property
    def result(self) -> Result:
        """The replication in the form that an optimiser is told."""
        return Result(
            Request(self.design, stream=self.stream),
            "ok" if self.status == "ok" else "failed",
            self.outputs,
            cost=self.seconds,
            error=self.error,
        )


@dataclass(frozen=True)
class Tally:
    """Counts of replications by phase and of those that `failed`, and the next free position."""

    phases: Counter[str]
    failed: int
    end: int

    @property
    def spent(self) -> int:
        """The number of replications in all phases."""
        return self.phases.total()


class Journal:
    """A journal in a file or, with no path, a temporary one. Only the coordinator's threads write.

    SQLite holds a temporary journal in memory while it is small, and then in a file with no name.
    A reader sees the journal as it was when it was opened. One that takes no `copy` opens sooner,
    but a coordinator that starts or ends meanwhile has to wait for it.
    """

    def __init__(
        self,
        path: Path | None = None,
        *,
        create: bool = False,
        write: bool = True,
        copy: bool = True,
    ):
        self._path, self._writing, self._lock = path, write, threading.RLock()
        mode = "rwc" if create else "rw" if write else "ro"
        address = f"{path.absolute().as_uri()}?mode={mode}" if path else ""
        try:
            with contextlib.ExitStack() as closing:
                self._db = closing.enter_context(contextlib.closing(_connect(address)))
                if create or not path:
                    self._db.executescript(_SCHEMA)
                if not (write or copy):
                    self._db.execute("BEGIN")
                self._check_format()
                if copy and not write:
                    # A copy, so that a slow reader never keeps a coordinator waiting. With no
                    # name, SQLite holds a small one in memory and spills a large one to a file.
                    source, self._db = self._db, _connect("")
                    source.backup(self._db)
                    return
                if write and not create:
                    # Write-ahead logging lets `report` and `export` read while the run goes on.
                    self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
                closing.pop_all()
        except sqlite3.Error as error:
            raise InputError(f"{path} cannot be opened as a journal: {error}.") from None

    @property
    def folder(self) -> Path | None:
        """The run's folder, or None if the journal is temporary."""
        return self._path.parent if self._path else None

    def detached(self) -> "Journal":
        """Return a private copy, which stays open for as long as it is referred to."""
        detached = _private_journal(self._path)
        try:
            with self._lock:
                self._db.backup(detached._db)
        except sqlite3.Error as error:
            raise InputError(f"The journal cannot be copied: {error}.") from None
        return detached

    def as_bytes(self) -> bytes:
        """Return the whole journal, for `from_bytes`."""
        with self._lock:
            image = bytearray(self._db.serialize())
        # These two bytes would ask for write-ahead logging, which needs a file.
        image[18:20] = 1, 1
        return bytes(image)

    @staticmethod
    def from_bytes(image: bytes) -> "Journal":
        """Return a private copy of the journal that `as_bytes` gave."""
        journal = _private_journal(None)
        journal._db.deserialize(image)
        return journal

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._writing:
                self._return_to_one_file()
            self._db.close()

    def _return_to_one_file(self) -> None:
        """End write-ahead logging, so that the file copies whole and opens on a read-only disk."""
        deadline = time.monotonic() + _READERS_WAIT_SECONDS
        while True:
            try:
                self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE;")
                return
            except sqlite3.Error as error:
                # SQLite itself does not wait for readers here.
                is_busy = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
                if not is_busy or time.monotonic() > deadline:
                    return
            time.sleep(_READERS_POLL_SECONDS)

    def get(self, kind: str, key: str) -> Json | None:
        """Return a record, or None if there is none."""
        rows = self._read("SELECT value FROM records WHERE kind = ? AND key = ?", kind, key)
        return next((json.loads(value) for (value,) in rows), None)

    def put(self, kind: str, key: str, value: Json) -> None:
        """Write a record, replacing any with the same kind and key."""
        self._write(
            "INSERT INTO records (kind, key, value) VALUES (?, ?, ?) "
            "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value",
            (kind, key, json.dumps(value)),
        )

    def all(self, kind: str) -> dict[str, Json]:
        """Return every record of a kind by its key, oldest first."""
        return dict(self.each(kind))

    def each(self, kind: str, after: int = 0) -> Iterator[tuple[str, Json]]:
        """Yield the same as `all`, but read a page at a time, for kinds that grow with the run.

        With the `last_record_id` of an earlier time as `after`, it yields only what is newer.
        """
        ids = "SELECT MIN(id), MAX(id) FROM records WHERE kind = ? AND id > ?"
        first, last = self._read(ids, kind, after)[0]
        # The plus keeps SQLite on the rows' own order, where it would sort the kind for each page.
        query = "SELECT id, key, value FROM records WHERE +kind = ? AND id BETWEEN ? AND ?"
        size = 1
        while first is not None and (
            rows := self._read(f"{query} ORDER BY id LIMIT ?", kind, first, last, size)
        ):
            yield from ((key, json.loads(value)) for _, key, value in rows)
            first = rows[-1][0] + 1
            size = min(_PAGE, 1 + _PAGE_CHARS // max(len(value) for *_, value in rows))

    def count(self, kind: str) -> int:
        """Return the number of records of a kind."""
        return int(self._read("SELECT COUNT(*) FROM records WHERE kind = ?", kind)[0][0])

    def evaluations(self, start: int = 0) -> dict[int, Evaluation]:
        """Return every replication from position `start` on, by its position, in order."""
        return {row.position: row for row in self.each_evaluation(start)}

    def each_evaluation(self, start: int = 0) -> Iterator[Evaluation]:
        """Yield the same as `evaluations`, but read a page at a time."""
        query = f"SELECT * FROM evaluations WHERE position >= ? ORDER BY position LIMIT {_PAGE}"
        while rows := self._read(query, start):
            yield from _evaluations(rows)
            start = rows[-1][0] + 1

    def evaluation(self, position: int) -> Evaluation | None:
        """Return the replication at a position, or None if there is none."""
        rows = self._read("SELECT * FROM evaluations WHERE position = ?", position)
        return next(_evaluations(rows), None)

    def page_summaries(self) -> dict[range, tuple[float, ...]]:
        """Return some totals for each page of positions, which change whenever its rows do."""
        query = (
            "SELECT COUNT(*), TOTAL(position), TOTAL(status = 'ok'), TOTAL(status = 'failed'), "
            "TOTAL(seconds), TOTAL(seed % 1000003) FROM evaluations WHERE position BETWEEN ? AND ?"
        )
        end = self._read("SELECT COALESCE(MAX(position), -1) + 1 FROM evaluations")[0][0]
        pages = (range(start, start + _PAGE) for start in range(0, end, _PAGE))
        return {page: self._read(query, page[0], page[-1])[0] for page in pages}

    def evaluations_at(self, positions: range) -> dict[int, Evaluation]:
        """Return the replications within a range of positions, in order."""
        query = "SELECT * FROM evaluations WHERE position >= ? AND position < ? ORDER BY position"
        rows = self._read(query, positions.start, positions.stop)
        return {row.position: row for row in _evaluations(rows)}

    def tally(self, start: int = 0) -> Tally:
        """Count the replications from position `start` on, without reading them in."""
        query = "SELECT phase, status, COUNT(*), MAX(position) FROM evaluations WHERE position >= ?"
        rows = self._read(f"{query} GROUP BY phase, status", start)
        phases: Counter[str] = Counter()
        for phase, _, count, _ in rows:
            phases[phase] += count
        failed = sum(count for _, status, count, _ in rows if status == "failed")
        return Tally(phases, failed, max((last + 1 for *_, last in rows), default=start))

    def count_ended(self) -> tuple[int, int]:
        """Return how many replications have a result, and how many of those failed."""
        query = "SELECT TOTAL(status != 'pending'), TOTAL(status = 'failed') FROM evaluations"
        ended, failed = self._read(query)[0]
        return int(ended), int(failed)

    def put_evaluation(self, row: Evaluation) -> None:
        """Write a replication, replacing any at its position."""
        design, outputs = json.dumps(row.design), json.dumps(row.outputs)
        asked = (row.position, row.phase, row.method, design, row.seed, row.stream)
        self._write(
            "INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*asked, row.status, outputs, row.error, row.seconds),
        )

    def last_record_id(self) -> int:
        """Return the id of the newest record, for `remove_failures`."""
        return int(self._read("SELECT COALESCE(MAX(id), 0) FROM records")[0][0])

    def remove_failures(
        self, positions: Iterable[int], record_id: int, kept_kinds: Sequence[str]
    ) -> None:
        """Remove the failed replications at these positions, and the records after `record_id`."""
        marks = ", ".join("?" for _ in kept_kinds)
        with self.transaction():
            for position in positions:
                self._write(
                    "DELETE FROM evaluations WHERE position = ? AND status = 'failed'", (position,)
                )
            self._write(
                f"DELETE FROM records WHERE id > ? AND kind NOT IN ({marks})",
                (record_id, *kept_kinds),
            )

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit either all of the writes within this context, or none. It may be nested."""
        with self._lock:
            if self._db.in_transaction:
                yield
                return
            self._write("BEGIN IMMEDIATE", ())
            try:
                yield
                self._write("COMMIT", ())
            finally:
                if self._db.in_transaction:
                    self._db.rollback()

    def _check_format(self) -> None:
        if self._db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self._path} is not a Simwright journal.")
        if (version := self._db.execute("PRAGMA user_version").fetchone()[0]) > JOURNAL_FORMAT:
            raise InputError(
                f"{self._path} has format {version}, and this Simwright reads up to "
                f"{JOURNAL_FORMAT}. Upgrade Simwright."
            )

    def _read(self, query: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise InputError(f"{self._path} is damaged: {error}.") from None

    def _write(self, statement: str, values: Sequence[object]) -> None:
        try:
            with self._lock:
                self._db.execute(statement, values)
        except sqlite3.OperationalError as error:
            raise RunPaused(
                f"The journal cannot be written: {error}. Free some disk space, then run "
                "`simwright resume DIR`."
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self._path} is damaged: {error}.") from None


def _evaluations(rows: Sequence[Sequence[Any]]) -> Iterator[Evaluation]:
    # One call of the parser for all of the rows is quicker, and lets them share their keys.
    parsed = json.loads(f"[{','.join([f'[{row[3]},{row[7]}]' for row in rows])}]")
    for row, (design, outputs) in zip(rows, parsed, strict=True):
        position, phase, method, _, seed, stream, status, _, error, seconds = row
        yield Evaluation(
            position, phase, method, design, seed, stream, status, outputs, error, seconds
        )


def _connect(address: str) -> sqlite3.Connection:
    return sqlite3.connect(
        address, uri=True, timeout=30, isolation_level=None, check_same_thread=False
    )


def _private_journal(path: Path | None) -> Journal:
    """Return an empty journal that SQLite holds in memory, or in a temporary file if it grows."""
    journal = Journal.__new__(Journal)
    journal._path, journal._writing, journal._lock = path, False, threading.RLock()
    journal._db = _connect("")
    weakref.finalize(journal, journal._db.close)
    return journal
