"""Choosing where a run's replications execute."""

import importlib.util
import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from simwright.core.contract import Simulator
from simwright.core.errors import InputError
from simwright.runtime.runners.in_process import InProcessRunner
from simwright.runtime.runners.jobs import Runner
from simwright.runtime.runners.program import Program
from simwright.runtime.runners.python_file import PythonFunction, check_callable

MAX_WORKERS = 512


@contextmanager
def open_runner(
    simulator: Simulator,
    targets: Sequence[str],
    *,
    workers: int = 1,
    timeout: float | None = None,
    scheduler: str | Any | None = None,
) -> Iterator[Runner]:
    """A runner for the simulator. Leaving the context ends every process that it started.

    `targets` are the outputs that each replication must give, the objective first. `scheduler`
    is a Dask address or client; the cluster's threads then take the place of `workers`.
    """
    check_callable(simulator, "The simulator")
    if timeout is not None:
        if not isinstance(timeout, numbers.Real) or not 0 < float(timeout) <= math.inf:
            raise InputError(f"timeout is {timeout!r}. Give a number of seconds above 0.")
        timeout = float(timeout)

    opened: AbstractContextManager[Runner]
    if scheduler is not None:
        if importlib.util.find_spec("distributed") is None:
            raise InputError(
                'A scheduler needs Dask. In the Simwright clone, run: pip install ".[dask]"'
            )
        from simwright.runtime.runners.cluster import open_cluster

        opened = open_cluster(simulator, targets, timeout, scheduler)
    elif not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MAX_WORKERS:
        raise InputError(
            f"workers is {workers!r}. Give a whole number from 1 to {MAX_WORKERS}, or use a Dask "
            "scheduler for more."
        )
    elif workers > 1 or timeout is not None or isinstance(simulator, Program):
        # A program always has a worker, whose keeper ends it if this process is killed.
        from simwright.runtime.runners.local import open_local

        opened = open_local(simulator, targets, int(workers), timeout)
    else:
        if isinstance(simulator, PythonFunction):
            simulator.check()
        opened = InProcessRunner(simulator, targets)
    with opened as runner:
        yield runner
