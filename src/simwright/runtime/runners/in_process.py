"""Running replications in this process. Workers run theirs with the same function."""

import copy
import time
from collections.abc import Iterator, Sequence

from simwright.core.contract import Simulator
from simwright.runtime.runners.failures import ReplicationLost, describe_exception
from simwright.runtime.runners.jobs import Job, Outcome
from simwright.runtime.runners.outputs import read_outputs
from simwright.runtime.runners.printing import PrintsToStderr


def replicate(simulator: Simulator, targets: Sequence[str], job: Job) -> Outcome:
    """Call the simulator once. Whatever it raises is a failure, except an interruption."""
    design = copy.deepcopy(job.design)
    values: dict[str, float] = {}
    failure = None
    started = time.perf_counter()
    try:
        values = read_outputs(simulator(design, job.seed), targets)
    except ReplicationLost:
        raise
    except BaseException as error:  # noqa: BLE001
        if interruption := _interruption(error):
            raise interruption from None
        failure = describe_exception(error)
    return Outcome(job.position, values, failure, time.perf_counter() - started)


def _interruption(error: BaseException | None) -> KeyboardInterrupt | None:
    """The Ctrl-C behind an error: simulators often answer one with `sys.exit` or a wrapper."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, KeyboardInterrupt):
            return error
        if isinstance(error, BaseExceptionGroup):
            for member in error.exceptions:
                if isinstance(member, KeyboardInterrupt):
                    return member
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return None


class InProcessRunner:
    """Calls the simulator directly, one job after another."""

    def __init__(self, simulator: Simulator, targets: Sequence[str]) -> None:
        self._simulator = simulator
        self._targets = tuple(targets)

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        """One outcome for each job, in order."""
        for job in jobs:
            with PrintsToStderr():
                outcome = replicate(self._simulator, self._targets, job)
            yield outcome
