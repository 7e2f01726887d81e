"""Calls a simulator in this process. Workers call theirs with the same `replicate` function."""

import copy
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Self, TypeVar

from simwright.core.awaiting import awaited
from simwright.core.cancellation import Cancelled
from simwright.core.contract import Simulator
from simwright.core.errors import RunPaused
from simwright.runtime.execution.failures import (
    ReplicationError,
    ReplicationLost,
    causes_of,
    describe_exception,
    failure_text,
    outage_in,
)
from simwright.runtime.execution.file_use import FileUse, observing
from simwright.runtime.execution.jobs import Job, Outcome, PickledJob, Runner
from simwright.runtime.execution.outputs import pack_samples, read_outputs, read_texts
from simwright.runtime.execution.processes import let_children_terminate
from simwright.runtime.output_streams import PrintsToStderr

# A job that is killed this many times is probably the cause itself, as by using too much memory.
ATTEMPTS = 3

AnyJob = TypeVar("AnyJob", bound=Job | PickledJob)


def replicate(
    simulator: Simulator, targets: Sequence[str], job: Job, use: FileUse | None = None
) -> Outcome:
    """Call the simulator once. Any exception becomes a failed outcome, unless it stops the run.

    `use` accumulates what the simulator does with files, until an outcome has reported it.
    """
    design = copy.deepcopy(job.design)
    values: dict[str, float] = {}
    texts: dict[str, str] = {}
    failure = arrays = outage = scratch = None
    use = FileUse() if use is None else use
    started = time.perf_counter()
    try:
        with observing(use.add):
            returned = awaited(simulator(design, job.seed, *([job.samples] if job.samples else [])))
        values = read_outputs(returned, targets)
        texts = read_texts(returned) if job.texts else {}
        if job.arrays and isinstance(returned, float) and hasattr(returned, "samples"):
            arrays = pack_samples(returned.samples)
    except (ReplicationLost, RunPaused, Cancelled):
        raise
    except BaseException as error:  # noqa: BLE001
        if interruption := _interruption(error):
            raise interruption from None
        failure, outage = describe_exception(error), outage_in(error)
        scratch = error.scratch if isinstance(error, ReplicationError) else None
    seconds, files = time.perf_counter() - started, use.to_json()
    # The check on a few samples precedes the journal, so the next job reports its use of files too.
    if not job.samples:
        use.clear()
    return Outcome(job.position, values, failure, seconds, arrays, outage, files, scratch, texts)


def with_retries(job: AnyJob, attempt: Callable[[AnyJob], Outcome]) -> Outcome:
    """Run a job, and retry it if it is killed from outside. Repeated loss is a failure."""
    for _attempt in range(ATTEMPTS):
        started = time.perf_counter()
        try:
            return attempt(job)
        except ReplicationLost as loss:
            cause, _, detail = str(loss).partition("\n")
    note = f"It was killed in each of {ATTEMPTS} attempts. It may be running out of memory."
    failure = failure_text(cause, f"{detail}\n{note}".lstrip())
    return Outcome(job.position, {}, failure, time.perf_counter() - started)


def _interruption(error: BaseException) -> KeyboardInterrupt | None:
    """Return the Ctrl-C behind an error, which simulators often wrap or turn into `sys.exit`."""
    return next((cause for cause in causes_of(error) if isinstance(cause, KeyboardInterrupt)), None)


class InProcessRunner(Runner):
    """Calls the simulator directly, one job after another.

    As a context manager it notices Ctrl-C even if the simulator swallows it with a bare `except`,
    since whatever the simulator then returns is not a real result.
    """

    def __init__(self, simulator: Simulator, targets: Sequence[str]) -> None:
        self._simulator = simulator
        self._targets = tuple(targets)
        self._use = FileUse()
        self._waiting: deque[Job] = deque()
        self._handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
        self._interrupted: KeyboardInterrupt | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._handle_signal)
            let_children_terminate()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._handle_signal:
                signal.signal(number, handler)

    def submit(self, jobs: Sequence[Job]) -> None:
        """Queue the jobs. Each runs when its outcome is waited for."""
        self._waiting += jobs

    def collect(self, *, wait: bool) -> Outcome | None:
        """Run the next job, if the caller will wait for it."""
        if not wait:
            return None
        self._interrupted = None
        with PrintsToStderr():
            outcome = with_retries(self._waiting.popleft(), self._attempt)
        if self._interrupted is not None:
            raise self._interrupted
        return outcome

    def _attempt(self, job: Job) -> Outcome:
        return replicate(self._simulator, self._targets, job, self._use)

    def _handle_signal(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handlers[number](number, frame)
        except KeyboardInterrupt as interruption:
            self._interrupted = interruption
            raise
