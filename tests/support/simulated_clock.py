"""Workers on a simulated clock, so that the order of results does not depend on the machine."""

import contextlib
import heapq
import math
import random
import time
from collections import deque
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from simwright.runtime.execution.in_process import replicate
from simwright.runtime.execution.jobs import Runner


def lognormal(job, outcome):
    """Seconds with a median of 1 and sigma 1, drawn anew for each design and seed."""
    return math.exp(random.Random(f"{job.design} {job.seed}").gauss(0, 1))


class SimulatedWorkers(Runner):
    """Calls the simulator at once, and holds each outcome for `duration(job, outcome)` seconds.

    `overhead()` reads the coordinator's own clock, whose time also passes for the workers. After
    `stop_after` outcomes the run is interrupted, and loses what is running as it would in a kill.
    """

    def __init__(self, duration=lognormal, overhead=lambda: 0.0, stop_after=math.inf):
        self.duration, self.overhead, self.stop_after = duration, overhead, stop_after
        self.now = self.worked = 0.0
        self.started, self.finished = [], []
        self.workers, self._simulator, self._targets = 1, None, ()
        self._waiting, self._running, self._read = deque(), [], None

    @contextlib.contextmanager
    def installed(self):
        """Stand in for the workers of the studies that run in this context."""

        def open_runner(simulator, targets, *, workers, **_):
            self._simulator, self._targets, self.workers = simulator, targets, workers
            return contextlib.nullcontext(self)

        with mock.patch("simwright.graphs.studies.open_runner", open_runner):
            yield self

    @contextlib.contextmanager
    def keeping_time(self):
        """Let a time limit go by these workers' clock, which starts now."""
        origin = time.monotonic()
        clock = SimpleNamespace(monotonic=lambda: origin + self.now)
        with contextlib.ExitStack() as stack:
            for module in ("clock", "driver", "stopping"):
                stack.enter_context(mock.patch(f"simwright.runtime.{module}.time", clock))
            yield

    @property
    def busy(self):
        """The share of the time from the first start to the last result that workers ran."""
        return self.worked / (self.workers * self.now)

    def submit(self, jobs):
        self._waiting += jobs
        self._catch_up()

    def collect(self, *, wait):
        if len(self.finished) >= self.stop_after:
            raise KeyboardInterrupt
        self._catch_up()
        if not wait and not (self._running and self._running[0][0] <= self.now):
            return None
        end, position, outcome = heapq.heappop(self._running)
        self.now = max(self.now, end)
        self.finished.append(position)
        return outcome

    def _catch_up(self):
        if self._read is not None and (self._running or self._waiting):
            self.now += self.overhead() - self._read
        while self._waiting and len(self._running) < self.workers:
            job = self._waiting.popleft()
            outcome = replicate(self._simulator, self._targets, job)
            seconds = self.duration(job, outcome)
            self.worked += seconds
            self.started.append(job)
            entry = self.now + seconds, job.position, replace(outcome, seconds=seconds)
            heapq.heappush(self._running, entry)
        if self._running:
            self._read = self.overhead()
