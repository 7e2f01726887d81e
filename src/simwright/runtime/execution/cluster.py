"""Runs replications on a Dask cluster.

Every call to Dask goes through the client's event loop and is polled from here, so that a cluster
that vanishes or freezes pauses the run instead of hanging it.

A Dask task never calls the simulator itself. It hands the job to a `WorkerPool` on the Dask worker,
so time-outs and crashes are handled exactly as on one machine.
"""

import asyncio
import contextlib
import functools
import pickle
import queue
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_timedelta
from distributed import (
    Client,
    KilledWorker,
    Scheduler,
    SchedulerPlugin,
    Worker,
    WorkerPlugin,
    get_worker,
)
from distributed.comm.addressing import get_address_host

from simwright.core.cancellation import raise_if_cancelled
from simwright.core.contract import Simulator
from simwright.core.errors import InputError, RunPaused, SimwrightError
from simwright.core.redaction import named_variables, protect
from simwright.runtime.execution.in_process import ATTEMPTS
from simwright.runtime.execution.jobs import Job, Outcome, PickledJob, Runner
from simwright.runtime.execution.local import PoolClosed, WorkerPool
from simwright.runtime.execution.payload import Payload
from simwright.runtime.execution.payload_builder import pack, pickle_job

_POLL_SECONDS = 0.25


class ClusterRunner(Runner):
    """Submits each job as a Dask task. Dask runs it again elsewhere if its worker is lost."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = client.scheduler.address
        self._name = f"simwright-{uuid.uuid4().hex}"
        self._pending: set[Future[Any]] = set()
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def install(self, plugin: "PoolPlugin") -> None:
        """Send the simulator to the cluster, and check that a worker can load it."""

        async def register() -> Any:
            cleanup = CleanupPlugin(self._name, self._client.id)
            await self._client.register_plugin(cleanup, name=self._name)
            await self._client.register_plugin(plugin, name=self._name)
            return await self._await(self._submit([None])[0], None)

        try:
            self._start_all([register])
            self._result(self._take())
        except RunPaused as error:
            raise InputError(str(error)) from None

    def submit(self, jobs: Sequence[Job]) -> None:
        """Send the jobs to the scheduler."""
        tasks: list[Any] = []

        async def await_job(index: int) -> Any:
            if not tasks:
                # All in one message, which costs the scheduler far less than one for each.
                tasks.extend(self._submit(jobs))
            return await self._await(tasks[index], jobs[index])

        self._start_all([functools.partial(await_job, index) for index in range(len(jobs))])

    def collect(self, *, wait: bool) -> Outcome | None:
        """Return the outcome that finished first."""
        if not wait and self._done.empty():
            return None
        outcome: Outcome = self._result(self._take())
        _check_missing_files(outcome)
        return outcome

    def uninstall(self) -> None:
        """Cancel what is left and end the run's processes, if the cluster is still there."""

        async def unregister() -> None:
            with contextlib.suppress(Exception):
                await self._client.unregister_worker_plugin(self._name)
            await self._client.unregister_scheduler_plugin(self._name)

        for future in list(self._pending):
            future.cancel()
        if self._client.status == "running":
            with contextlib.suppress(Exception):
                self._start(unregister).result(10)

    def _submit(self, jobs: Sequence[Job | None]) -> list[Any]:
        # As bytes, so that Dask does not search a design for its own keys and tasks.
        packed = (job and PickledJob(job.position, pickle_job(job, remote=True)) for job in jobs)
        messages = [pickle.dumps(job) for job in packed]
        keys = [f"replication-{uuid.uuid4().hex}" for _ in jobs]
        return list(self._client.map(run_task, [self._name] * len(jobs), messages, key=keys))

    async def _await(self, task: Any, job: Job | None) -> Any:
        for attempt in range(ATTEMPTS):
            if attempt:
                [task] = self._submit([job])
            try:
                result = await task
            finally:
                task.release()
            if not isinstance(result, PoolClosed):
                return result
        raise RunPaused(f"The workers of the Dask cluster at {self._address} keep shutting down.")

    def _start(self, coroutine: Callable[[], Awaitable[Any]]) -> Future[Any]:
        # The client's methods return awaitables only when they are called on its own loop.
        async def call() -> Any:
            return await coroutine()

        return asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)

    def _start_all(self, calls: Sequence[Callable[[], Awaitable[Any]]]) -> None:
        self._check_connected()
        for coroutine in calls:
            self._pending.add(future := self._start(coroutine))
            future.add_done_callback(self._done.put)

    def _take(self) -> Future[Any]:
        """Return the next finished future. Raise `RunPaused` if the cluster stays empty."""
        longest_wait = _seconds("simwright.worker-wait", 60)
        thread_count: Future[Any] | None = None
        # Counted in waits, not by the clock, which also runs while this process is suspended.
        without_workers = 0.0
        while True:
            with contextlib.suppress(queue.Empty):
                self._pending.remove(future := self._done.get(timeout=_POLL_SECONDS))
                return future
            raise_if_cancelled()
            self._check_connected()
            without_workers += _POLL_SECONDS
            if thread_count is None or thread_count.done():
                if thread_count and thread_count.exception() is None and thread_count.result():
                    without_workers = 0.0
                thread_count = self._start(self._client.nthreads)
            if without_workers > longest_wait:
                raise RunPaused(
                    f"The Dask cluster at {self._address} has shown no workers for "
                    f"{longest_wait:g} s. Start some, or wait longer for them with, for "
                    "example, DASK_SIMWRIGHT__WORKER_WAIT=2h in the environment."
                )

    def _result(self, future: Future[Any]) -> Any:
        try:
            result = future.result()
        except RunPaused:
            raise
        except KilledWorker:
            raise RunPaused(
                f"The Dask cluster at {self._address} lost one worker after another during the "
                "same replication. Check their memory and time limits."
            ) from None
        except Exception as error:
            self._check_connected()
            raise RunPaused(
                f"The Dask cluster at {self._address} could not run a replication "
                f"({type(error).__name__}: {error}). Check that it is up, and that its scheduler "
                "and workers have the same versions of Python and Simwright as this machine."
            ) from error
        if isinstance(result, BaseException):
            raise result
        return result

    def _check_connected(self) -> None:
        if self._client.status != "running":
            raise RunPaused(f"The connection to the Dask scheduler at {self._address} was lost.")


def _check_missing_files(outcome: Outcome) -> None:
    """Raise `RunPaused` if a replication failed for lack of a file that only this machine has."""
    cause = (outcome.error or "").partition("\n")[0]
    if "FileNotFoundError" in cause or "No such file" in cause:
        for path in map(Path, outcome.files.get("read", ())):
            if path.name in cause and path.is_file():
                raise RunPaused(
                    f"The simulator needs {path}, which did not reach the Dask worker. Put the "
                    "study and that file on a disk that the workers share, then run "
                    "`simwright resume DIR`."
                )


@contextlib.contextmanager
def open_cluster(
    simulator: Simulator, targets: Sequence[str], timeout: float | None, scheduler: object
) -> Iterator[ClusterRunner]:
    """Open a runner on the cluster. A client that the caller made is left open and unchanged."""
    plugin = PoolPlugin(pack(simulator, remote=True), targets, timeout)
    with _client(scheduler) as client:
        runner = ClusterRunner(client)
        try:
            runner.install(plugin)
            yield runner
        finally:
            runner.uninstall()


@contextlib.contextmanager
def _client(scheduler: object) -> Iterator[Any]:
    if isinstance(scheduler, Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Pass an open, plain one.")
        yield scheduler
        return
    # Given no host, Dask would start a cluster of its own or look for a public address.
    if not isinstance(scheduler, str) or not _has_host(scheduler):
        raise InputError(
            f"scheduler is {scheduler!r}. Give an address with a host and a port, such as "
            "tcp://127.0.0.1:8786, or a Dask Client."
        )
    wait = _seconds("simwright.connect-wait", 10)
    try:
        client: Any = Client(scheduler, timeout=wait, set_as_default=False)  # type: ignore[no-untyped-call]
    except Exception as error:  # noqa: BLE001
        raise InputError(
            f"No Dask scheduler answered at {scheduler} ({error}). Check the address that "
            "`dask scheduler` printed, and that this machine can reach it."
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=5)


def _has_host(address: str) -> bool:
    try:
        return not address.startswith("inproc") and bool(get_address_host(address).strip())
    except (ValueError, RuntimeError):
        return False


def _seconds(key: str, default: float) -> float:
    setting = dask.config.get(key, default)
    try:
        return float(parse_timedelta(setting))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"Dask's {key} is {setting!r}. Give a time, such as 90s or 2h.") from None


class PoolPlugin(WorkerPlugin):
    """Gives every Dask worker a pool for the simulator, including workers that join later."""

    def __init__(self, payload: Payload, targets: Sequence[str], timeout: float | None) -> None:
        self._arguments = (payload, tuple(targets), timeout)
        self._key_variables = named_variables()

    def setup(self, worker: Worker) -> None:
        """Create the pool. Its processes start when jobs arrive."""
        for variable in self._key_variables:
            protect(variable)
        self.pool = WorkerPool(*self._arguments)

    async def teardown(self, worker: Worker) -> None:
        """End the pool's processes, without holding up the worker's heartbeat."""
        await asyncio.to_thread(self.pool.close)


class CleanupPlugin(SchedulerPlugin):
    """Removes a run's plugins when its client disconnects, even if the client was killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name = name
        self._client = client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """Remove the plugins if the client that left is the run's."""
        if client == self._client:
            scheduler.loop.add_callback(self._remove_plugins, scheduler)

    async def _remove_plugins(self, scheduler: Scheduler) -> None:
        if self.name in scheduler.plugins:
            scheduler.remove_plugin(self.name)
        if self.name in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.name)


def run_task(name: str, message: bytes) -> Outcome | BaseException | None:
    """Run a pickled job in the pool called `name`. Given None, check that the simulator loads.

    An exception for the coordinator is returned, not raised, since Dask would log it as a crash or,
    for an interruption, shut the worker down.
    """
    job: PickledJob | None = pickle.loads(message)
    plugin = get_worker().plugins.get(name)
    try:
        if not isinstance(plugin, PoolPlugin):
            raise PoolClosed
        if job is not None:
            return plugin.pool.replicate(job)
        plugin.pool.prepare(1)
    except PoolClosed as closed:
        # This worker is leaving. Give the scheduler time to learn that before the job returns.
        time.sleep(0.5)
        return closed
    except (SimwrightError, KeyboardInterrupt) as error:
        return error
    return None
