"""Choosing where a run's replications execute."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from simwright.core.contract import Simulator
from simwright.runtime.runners.in_process import InProcessRunner
from simwright.runtime.runners.jobs import Runner
from simwright.runtime.runners.python_file import check_callable


@contextmanager
def open_runner(
    simulator: Simulator,
    targets: Sequence[str],
    *,
    workers: int = 1,
    timeout: float | None = None,
    scheduler: str | Any | None = None,
) -> Iterator[Runner]:
    """A runner for the simulator. `targets` are the outputs it must give, the objective first."""
    check_callable(simulator, "The simulator")
    yield InProcessRunner(simulator, targets)
