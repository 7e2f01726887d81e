"""Chooses where a run's replications execute, and opens the runner for that place."""

import ast
import importlib.util
import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from simwright.core.cancellation import runs_beside_caller
from simwright.core.contract import Simulator
from simwright.core.errors import InputError
from simwright.runtime.execution.callables import CallableParts
from simwright.runtime.execution.file_use import absolute
from simwright.runtime.execution.in_process import InProcessRunner
from simwright.runtime.execution.jobs import Runner
from simwright.runtime.execution.named_files import NamedFiles, syntax_nodes
from simwright.runtime.execution.processes import hashes_are_random
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.python_file import PythonFunction, check_callable

MAX_WORKERS = 512

# Besides `set` itself: a dict's keys combine into sets, and networkx returns them.
_SOURCES_OF_SETS = {"set", "frozenset", "hash", "keys", "networkx"}
_SET_ORDER = (
    "The simulator holds a set of strings, whose order differs each time that Python starts. If "
    "it iterates over that set, use sorted(), start Python with PYTHONHASHSEED=0, or give a "
    "timeout, which runs the simulator in a worker with that setting."
)


@contextmanager
def open_runner(
    simulator: Simulator,
    targets: Sequence[str],
    *,
    workers: int = 1,
    timeout: float | None = None,
    scheduler: Any = None,
) -> Iterator[Runner]:
    """Open a runner for the simulator. Leaving the context ends every process that it started.

    `targets` are the outputs that each replication must give, the objective first. `scheduler` is a
    Dask address or client. With one, the cluster's threads take the place of `workers`.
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
        from simwright.runtime.execution.cluster import open_cluster

        opened = open_cluster(simulator, targets, timeout, scheduler)
    elif not isinstance(workers, numbers.Integral) or not 1 <= int(workers) <= MAX_WORKERS:
        raise InputError(
            f"workers is {workers!r}. Give a whole number from 1 to {MAX_WORKERS}, or use a Dask "
            "scheduler for more."
        )
    elif workers > 1 or timeout is not None or _needs_a_worker(simulator):
        from simwright.runtime.execution.local import open_local

        opened = open_local(simulator, targets, int(workers), timeout)
    else:
        if isinstance(simulator, PythonFunction):
            simulator.check()
        elif hashes_are_random() and CallableParts(simulator).has_set_of_strings:
            # A worker would lose whatever else the function does in the caller's process.
            warnings.warn(_SET_ORDER, stacklevel=1)
        opened = InProcessRunner(simulator, targets)
    with opened as runner:
        yield runner


def _needs_a_worker(simulator: Simulator) -> bool:
    """Return whether the simulator needs a worker process even when it runs serially.

    A program does, so that it is ended if this process is killed. So does a file that uses sets, so
    that it gets a fixed hash seed. A file runs in its own folder, and the whole process has one
    working directory, so any file does if the caller's program runs at the same time.
    """
    if isinstance(simulator, PythonFunction) and runs_beside_caller():
        return True
    if not isinstance(simulator, PythonFunction) or not hashes_are_random():
        return isinstance(simulator, Program)
    named = NamedFiles(simulator.folder)
    named.add_module(absolute(simulator.path))
    return any(_makes_set(node) for module in named.modules for node in syntax_nodes(module))


def _makes_set(node: ast.AST) -> bool:
    names = {getattr(node, field, None) for field in ("id", "attr", "name", "module")}
    return isinstance(node, ast.Set | ast.SetComp) or bool(names & _SOURCES_OF_SETS)
