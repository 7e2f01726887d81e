"""What a run's coordinator is doing now, for other processes to see, and their request to pause.

None of this bears on the run's results, and it differs between equal runs. So it is kept in a small
file beside the journal, and a run goes on if that file cannot be written.
"""

import contextlib
import time
from collections import deque
from pathlib import Path
from threading import Lock
from typing import Literal

from pydantic import BaseModel, ValidationError
from typing_extensions import override

from simwright.core.errors import RunPaused
from simwright.runtime.folder import PAUSE_FLAG, write_atomically
from simwright.runtime.progress import Progress

ACTIVITY = ".activity"
PAUSED_ON_REQUEST = "It was asked to pause. To go on, run `simwright resume DIR`."
# How often a run looks for the flag that asks it to pause.
_PAUSE_POLL_SECONDS = 0.1
# The pace is measured over this many samples, which are at least so many seconds apart.
_PACE_SAMPLES, _SAMPLE_SECONDS = 60, 1.0


class Activity(BaseModel):
    """The state of the process that drives a run, or that last drove it.

    `graph` has the nodes that may follow each node. `node` is the active one, and `visited` holds
    every node that the process has entered.
    `pace` is the recent number of seconds for each result, the method's own time included.
    """

    format: Literal[1] = 1
    graph: dict[str, list[str]] = {}
    node: str | None = None
    visited: list[str] = []
    phase: str = ""
    pace: float | None = None


def read_activity(folder: Path) -> Activity:
    """Return the run's latest activity, which is empty if it left none that can be read."""
    try:
        return Activity.model_validate_json((folder / ACTIVITY).read_bytes())
    except (OSError, ValidationError):
        return Activity()


class ActivityRecorder(Progress):
    """Keeps a folder's activity up to date, and raises `RunPaused` when asked to pause.

    It pauses before the next ask or node, where the driver can let the running replications end.
    One ask may take the rest of the budget, so it also pauses once each of the `workers` has given
    another result. Any thread may report to it. With no folder, it does nothing.
    """

    def __init__(
        self, folder: Path | None, graph: dict[str, list[str]] | None = None, workers: int = 1
    ) -> None:
        # A simulator may change the working directory.
        self._folder, self._lock = folder.absolute() if folder else None, Lock()
        self._activity = Activity(graph=graph or {})
        self._samples: deque[tuple[float, int]] = deque(maxlen=_PACE_SAMPLES)
        self._first_count: int | None = None
        self._next_poll, self._is_asked, self._has_paused = 0.0, False, False
        self._results_to_pause = workers

    def enter(self, node: str) -> None:
        """Report that a node of the graph is about to run."""
        if node != self._activity.node:
            self._update(node=node, visited=[*dict.fromkeys([*self._activity.visited, node])])
        self.asking()

    @override
    def asking(self) -> None:
        if self._is_asked_to_pause():
            self._pause()

    @override
    def phase(self, label: str) -> None:
        if label != self._activity.phase:
            self._update(phase=label)

    @override
    def spent(self, done: int, budget: int) -> None:
        if self._folder is None:
            return
        if self._first_count is None:
            self._first_count = done
        # The clock starts at the first new result, since a resume repeats its steps before that.
        if done > self._first_count:
            self._sample(done)
        if done < budget and not self._has_paused and self._is_asked_to_pause():
            self._results_to_pause -= 1
            if self._results_to_pause <= 0:
                self._pause()

    def _sample(self, done: int) -> None:
        now, samples = time.monotonic(), self._samples
        if samples and now < samples[-1][0] + _SAMPLE_SECONDS:
            return
        samples.append((now, done))
        since, done_then = samples[0]
        if done > done_then:
            self._update(pace=(now - since) / (done - done_then))

    def _is_asked_to_pause(self) -> bool:
        if self._folder and not self._is_asked and (now := time.monotonic()) > self._next_poll:
            self._next_poll = now + _PAUSE_POLL_SECONDS
            self._is_asked = (self._folder / PAUSE_FLAG).exists()
        return self._is_asked

    def _pause(self) -> None:
        self._has_paused = True
        raise RunPaused(PAUSED_ON_REQUEST)

    def _update(self, **fields: object) -> None:
        if self._folder is None:
            return
        with self._lock, contextlib.suppress(OSError):
            self._activity = self._activity.model_copy(update=fields)
            write_atomically(self._folder / ACTIVITY, self._activity.model_dump_json())
