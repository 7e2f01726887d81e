"""How long a segment has run, and how long more replications would take, for `time_limit`."""

import math
import statistics
import time
from collections import deque
from typing import NamedTuple

from simwright.runtime.driver import Driver
from simwright.runtime.kind import Setup
from simwright.runtime.run import CLOCK

# The time is journalled at most this often, in seconds, so that a quick simulator is not slowed.
_SAVE_SECONDS = 0.5
# The pace is measured on the latest replications, which are the most like the finalists'. This many
# for each worker average out uneven times.
_RECENT, _RECENT_PER_WORKER = 40, 8


class Pace(NamedTuple):
    """The seconds per replication with all workers busy, and until the last of them is free.

    `width` replications run at once. Unless they `overlap`, a part of a batch takes a whole one.
    """

    each: float
    drain: float
    width: int
    overlap: bool

    def seconds(self, count: int) -> float:
        """Return how long `count` replications take, from the first's start to the last's end."""
        if self.overlap:
            return max(count - self.width, 0) * self.each + self.drain if count else 0.0
        return math.ceil(count / self.width) * self.width * self.each


class _Ask(NamedTuple):
    """An ask's first position and time, and the driver's totals by then."""

    position: int
    time: float
    seconds_waited: float
    spent: int


class Clock:
    """The running time of a segment, over all of the processes that have worked on it.

    A pause does not count. In ask and tell no process works while the trials run, so there the time
    is the calendar's, from the segment's first ask.
    """

    def __init__(self, setup: Setup, driver: Driver) -> None:
        self._driver, self._started = driver, setup.started
        self._is_external = driver.evaluator.is_external
        self._width = 1 if self._is_external else setup.spec.batch or setup.spec.workers
        self._workers = min(self._width, setup.spec.workers)
        self._window = max(_RECENT, _RECENT_PER_WORKER * self._width)
        self._key = f"{driver.run.segment.index}/"
        self._stored = driver.run.journal.get(CLOCK, self._key) or {}
        self._saved = -math.inf
        self._asks: deque[_Ask] = deque(maxlen=self._window)
        # The positions of each worker's first replication in this process. Those often pay for
        # loading or compiling the simulator, so they set the pace only until a later one has ended.
        self._warm_up = range(0)

    def elapsed(self) -> float:
        """Return the seconds that count against the limit."""
        if self._is_external:
            return time.time() - float(self._stored.get("began", time.time()))
        return float(self._stored.get("seconds", 0.0)) + time.monotonic() - self._started

    def note_ask(self) -> None:
        """Take note that the driver is about to ask for new replications."""
        driver, now = self._driver, time.monotonic()
        self._warm_up = self._warm_up or range(driver.position, driver.position + self._workers)
        self._asks.append(_Ask(driver.position, now, driver.seconds_waited, driver.spent))
        if self._is_external and not self._stored:
            self._stored = {"began": time.time()}
            driver.run.journal.put(CLOCK, self._key, self._stored)
        elif not self._is_external and now >= self._saved + _SAVE_SECONDS:
            self._saved = now
            driver.run.journal.put(CLOCK, self._key, {"seconds": self.elapsed()})

    def pace(self) -> Pace | None:
        """Return the pace of the latest replications, or None until one has finished."""
        driver = self._driver
        positions = range(max(driver.position - self._window, 0), driver.position)
        rows = (driver.rows.get(position) for position in positions)
        ended = [row for row in rows if row and row.status != "pending"]
        later = [row for row in ended if row.position not in self._warm_up]
        seconds = [row.seconds for row in later or ended]
        if self._is_external:
            told = driver.position - driver.run.segment.start - len(self._running())
            return Pace(self.elapsed() / told, 0.0, 1, overlap=False) if told else None
        if not seconds:
            return None
        # Those still running are the slow ones, so leaving them out would flatter the pace.
        ages = [self._age(position) for position in self._running()]
        mean = statistics.fmean(seconds) + sum(ages) / len(seconds)
        # The expected longest of n times is about the mean of the slowest n-th of them.
        times = sorted([*seconds, *ages])
        drain = max(mean, statistics.fmean(times[-math.ceil(len(times) / self._workers) :]))
        # The time spent waiting also shows a cluster's delays, and a batch's idle workers.
        first = next((ask for ask in self._asks if ask.position >= self._warm_up.stop), None)
        waited = None
        if first and (count := driver.spent - first.spent):
            waited = (driver.seconds_waited - first.seconds_waited) / count
        each = max(mean / self._workers, waited or 0.0)
        if waited is None and self._workers > 1 and not driver.overlaps:
            each = drain / self._workers
        return Pace(each, drain, self._width, driver.overlaps)

    def running(self) -> int:
        """Return how many replications have been asked for and have no result yet."""
        return len(self._running())

    def _running(self) -> list[int]:
        rows = self._driver.rows
        return [p for p in self._driver.in_flight if p not in rows or rows[p].status == "pending"]

    def _age(self, position: int) -> float:
        """Return how long ago a replication was asked for, or else the earliest recent one."""
        earlier = (ask.time for ask in reversed(self._asks) if ask.position <= position)
        return time.monotonic() - next(earlier, self._asks[0].time if self._asks else self._started)
