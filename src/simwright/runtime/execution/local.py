"""Runs replications in worker processes on this machine.

A `Worker` is the handle of one process, whose own side is in `worker.py`. A `WorkerPool` lends
workers to threads, which may be a Dask worker's. A `LocalRunner` supplies threads of its own.
"""

import contextlib
import json
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, TypeVar, cast

from simwright.core.cancellation import raise_if_cancelled
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, RunPaused
from simwright.runtime.execution.failures import (
    ReplicationLost,
    came_from_outside,
    describe_exit,
    failure_text,
    user_frames,
)
from simwright.runtime.execution.in_process import ATTEMPTS, with_retries
from simwright.runtime.execution.jobs import Job, Outcome, PickledJob, Runner
from simwright.runtime.execution.payload import Payload
from simwright.runtime.execution.payload_builder import pack, pickle_job
from simwright.runtime.execution.processes import descendants, kill_all, session_members
from simwright.runtime.output_streams import redacted_stderr

# Started by name, not through `multiprocessing`, which would run the user's script again.
_SCRIPT = (
    "import sys; sys.path.append(sys.argv[1]); "
    "from simwright.runtime.execution.worker import main; main(int(sys.argv[2]), sys.argv[3])"
)


class WorkerUnready(Exception):
    """The worker could not load the simulator, or died before it began a job."""


class Worker:
    """A process that runs one job at a time. Other threads may call only `dismiss` and `stop`."""

    def __init__(self, payload: Payload, targets: Sequence[str]) -> None:
        self.stopped = False
        self.loaded = False
        self._setup = (sys.path, sys.argv, payload, tuple(targets))
        self._replies: queue.SimpleQueue[Json] = queue.SimpleQueue()
        self._stopping = threading.Lock()
        self._exit_reported = False
        self._folder = tempfile.mkdtemp(prefix="simwright-")
        packages = str(Path(__file__).parents[3])
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT, packages, str(os.getpid()), self._folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=redacted_stderr(),
                # Every worker must iterate over a set of strings in the same order.
                env=os.environ | {"PYTHONHASHSEED": payload.hash_seed},
                # Shield it from the terminal's Ctrl-C, on POSIX and on Windows.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise
        self._stdin = cast(IO[bytes], self._process.stdin)
        self._reader = threading.Thread(target=self._read_replies, daemon=True)
        self._reader.start()

    def load(self) -> None:
        """Wait until the worker has loaded the simulator, however long its imports take."""
        if not self.loaded:
            self._send(self._setup, "ready")
            self.loaded = True

    def run(self, job: Job | PickledJob, timeout: float | None) -> Outcome:
        """Return the job's outcome. Raise `ReplicationLost` if it was killed from outside."""
        self.load()
        pickled = job.pickled if isinstance(job, PickledJob) else pickle_job(job, remote=False)
        self._send(pickled, "began")
        started = time.monotonic()
        reply = self._next_reply(timeout)
        seconds = time.monotonic() - started
        timed_out = reply is None
        if reply is None:
            self.stop(timed_out=True)
            reply = self._replies.get()
        if "values" in reply:
            # The worker's clock decides: this process may have been suspended, or busy.
            timed_out = timeout is not None and reply["seconds"] > timeout
            if not timed_out:
                return Outcome(**reply)

        crash_log = user_frames(reply.get("crash_log", ""))
        if timed_out:
            cause = f"timed out after {timeout:g} s"
        elif "interrupted" in reply:
            raise KeyboardInterrupt
        elif "paused" in reply:
            raise RunPaused(reply["paused"])
        elif "lost" in reply:
            cause, _, detail = reply["lost"].partition("\n")
            raise ReplicationLost(cause, detail)
        else:
            self.stop()
            cause = describe_exit(reply["ended"])
            if came_from_outside(reply["ended"]):
                raise ReplicationLost(cause, crash_log)
        files, scratch = reply.get("files", {}), reply.get("scratch")
        failure = failure_text(cause, crash_log)
        return Outcome(job.position, {}, failure, seconds, files=files, scratch=scratch)

    def dismiss(self, *, idle: bool) -> None:
        """Start to end the worker. An idle one exits normally, and so closes the user's files."""
        if idle:
            with contextlib.suppress(OSError):
                self._stdin.close()
        else:
            self._terminate(timed_out=False)

    def stop(self, *, timed_out: bool = False, grace: float = 0.0) -> None:
        """End the worker and all that it started, and wait until they are gone."""
        with self._stopping:
            if self.stopped:
                return
            self._reader.join(grace)
            self._terminate(timed_out)
            try:
                self._process.wait(10)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
            self._reader.join(0.2 if self._process.returncode else 10)
            if not self._exit_reported and sys.platform != "win32":
                # The supervisor itself was killed, so end the worker's processes from here.
                kill_all(session_members(self._process.pid))
                self._reader.join(1)
            self._replies.put({"ended": self._process.returncode})
            self.dismiss(idle=True)
            shutil.rmtree(self._folder, ignore_errors=True)
            self.stopped = True

    def _terminate(self, timed_out: bool) -> None:
        if sys.platform != "win32":
            self._process.send_signal(signal.SIGUSR2 if timed_out else signal.SIGTERM)
        elif self._process.poll() is None:
            kill_all(descendants(self._process.pid))
            self._process.kill()

    def _send(self, content: object, expected: str) -> None:
        """Send a message, and raise `WorkerUnready` unless the reply has the `expected` key."""
        message = pickle.dumps(content)
        # If the worker is dead, its reply says how.
        with contextlib.suppress(OSError, ValueError):
            self._stdin.write(message)
            self._stdin.flush()
        reply = self._next_reply(None) or {}
        if expected not in reply:
            self.stop()
            if "refused" in reply:
                raise WorkerUnready(reply["refused"])
            crash_log = user_frames(reply.get("crash_log", ""))
            raise WorkerUnready(failure_text(describe_exit(reply["ended"]), crash_log))

    def _next_reply(self, timeout: float | None) -> Json | None:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (left := deadline - time.monotonic()) > 0:
            try:
                return self._replies.get(timeout=min(left, 0.25))
            except queue.Empty:
                if self._process.poll() is not None:
                    self.stop()
        return None

    def _read_replies(self) -> None:
        with cast(IO[bytes], self._process.stdout) as lines:
            for line in lines:
                try:
                    reply = json.loads(line)
                except ValueError:
                    continue  # A reply cut short by death, or a print by Python's start-up.
                if isinstance(reply, dict):
                    self._exit_reported = "ended" in reply
                    self._replies.put(reply)
                    if self._exit_reported:
                        return


# How long an idle worker may take to run the simulator's exit handlers.
EXIT_GRACE_SECONDS = 2.0


class PoolClosed(Exception):
    """The pool was closed before the job had an outcome."""


class WorkerPool:
    """Lends each calling thread a worker, and replaces the workers that end."""

    def __init__(self, payload: Payload, targets: Sequence[str], timeout: float | None) -> None:
        self._payload = payload
        self._targets = targets
        self._timeout = timeout
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._busy: set[Worker] = set()
        self._closed = False

    def prepare(self, count: int) -> None:
        """Start workers in parallel. Raise `InputError` if they cannot load the simulator."""
        try:
            with contextlib.ExitStack() as stack:
                workers = [stack.enter_context(self._borrowed()) for _ in range(count)]
                # One shows that the simulator loads. The rest load with their first jobs.
                workers[0].load()
        except WorkerUnready as error:
            raise InputError(f"A worker could not load the simulator: {error}") from None
        except OSError as error:
            raise InputError(
                f"{count} worker processes could not be started: {error}. Try fewer."
            ) from None

    def replicate(self, job: Job | PickledJob) -> Outcome:
        """Run a job, and retry it on another worker if one is lost."""
        return with_retries(job, self._attempt)

    def close(self) -> None:
        """End every worker. Jobs in flight raise `PoolClosed`."""
        with self._lock:
            self._closed = True
            idle, busy = list(self._idle), list(self._busy)
        for worker in busy + idle:
            worker.dismiss(idle=worker in idle)
        deadline = time.monotonic() + EXIT_GRACE_SECONDS
        for worker in busy + idle:
            worker.stop(grace=max(0.0, deadline - time.monotonic()))

    def _attempt(self, job: Job | PickledJob) -> Outcome:
        failed_starts = 0
        while True:
            try:
                with self._borrowed() as worker:
                    was_loaded = worker.loaded
                    return worker.run(job, self._timeout)
            except WorkerUnready as error:
                # Any number of workers may have been killed while idle, which is no failed start.
                failed_starts += not was_loaded
                reason = str(error)
            except OSError as error:
                failed_starts += 1
                reason = str(error)
            if failed_starts == ATTEMPTS:
                raise RunPaused(f"Workers can no longer be started: {reason}")

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[Worker]:
        with self._lock:
            if self._closed:
                raise PoolClosed
            worker = self._idle.pop() if self._idle else Worker(self._payload, self._targets)
            self._busy.add(worker)
        try:
            yield worker
        finally:
            with self._lock:
                self._busy.remove(worker)
                if not worker.stopped:
                    self._idle.append(worker)
                if self._closed:
                    # The job's outcome may be an effect of the closing, so discard it.
                    raise PoolClosed


T = TypeVar("T")


class LocalRunner(Runner):
    """Keeps `workers` replications running, with a thread waiting on each.

    A worker counts as free only once the caller has taken its outcome and come back. So a kill
    wastes no more than one replication for each worker.
    """

    def __init__(self, pool: WorkerPool, threads: ThreadPoolExecutor, workers: int) -> None:
        self._pool = pool
        self._threads = threads
        self._free = workers
        self._waiting: deque[Job] = deque()
        self._done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()

    def submit(self, jobs: Sequence[Job]) -> None:
        """Start as many jobs as there are free workers, and queue the rest."""
        self._waiting += jobs
        self._start_waiting()

    def collect(self, *, wait: bool) -> Outcome | None:
        """Return the outcome that finished first."""
        self._start_waiting()
        if not wait and self._done.empty():
            return None
        future = _take(self._done)
        self._free += 1
        return future.result()

    def _start_waiting(self) -> None:
        while self._free and self._waiting:
            self._free -= 1
            future = self._threads.submit(self._pool.replicate, self._waiting.popleft())
            future.add_done_callback(self._done.put)


def _take(done: queue.SimpleQueue[T]) -> T:
    # In short waits, because a signal that reaches another thread does not wake this one.
    while True:
        try:
            return done.get(timeout=0.2)
        except queue.Empty:
            raise_if_cancelled()


@contextlib.contextmanager
def open_local(
    simulator: Simulator, targets: Sequence[str], workers: int, timeout: float | None
) -> Iterator[LocalRunner]:
    """Start the workers, and end them all when the context exits."""
    pool = WorkerPool(pack(simulator, remote=False), targets, timeout)
    with ThreadPoolExecutor(workers, thread_name_prefix="simwright") as threads:
        try:
            # On a thread, so that Ctrl-C cannot come between starting a process and noting it.
            prepared: queue.SimpleQueue[Future[None]] = queue.SimpleQueue()
            threads.submit(pool.prepare, workers).add_done_callback(prepared.put)
            _take(prepared).result()
            yield LocalRunner(pool, threads, workers)
        finally:
            pool.close()
