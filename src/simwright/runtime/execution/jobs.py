"""The `Runner` base class, with the jobs that a runner takes and the outcomes that it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from simwright.core.contract import Json
from simwright.core.variables import Design


@dataclass(frozen=True)
class Job:
    """One replication to run. `position` is its place in the run.

    A `Sampled` simulator returns its arrays only if `arrays` is set. `samples` overrides how many
    samples it draws. With `texts`, the outcome also has the outputs that are text.
    """

    position: int
    design: Design
    seed: int
    arrays: bool = False
    samples: int | None = None
    texts: bool = False


@dataclass(frozen=True)
class PickledJob:
    """A job sent through a cluster. Only the process that calls the simulator unpickles it."""

    position: int
    pickled: bytes


@dataclass(frozen=True)
class Outcome:
    """The result of a job: finite `values`, or an `error` and no values.

    The error's first line is a short cause, suitable for grouping. Further lines hold the user's
    traceback or the end of the error output. `arrays` are packed as JSON. `outage` is the kind of
    outage that the error indicates, if any, and `files` is a `FileUse` as JSON. `scratch` holds the
    packed files of a program that failed.
    """

    position: int
    values: dict[str, float]
    error: str | None
    seconds: float
    arrays: Json | None = None
    outage: str | None = None
    files: Json = field(default_factory=dict, compare=False)
    scratch: Json | None = field(default=None, compare=False, repr=False)
    texts: dict[str, str] = field(default_factory=dict)


class Runner(ABC):
    """Runs replications of one simulator. More may be submitted while others are running."""

    @abstractmethod
    def submit(self, jobs: Sequence[Job]) -> None:
        """Take jobs, and start them in order as workers become free."""

    @abstractmethod
    def collect(self, *, wait: bool) -> Outcome | None:
        """Return the outcome of a job that has finished. Each job has exactly one.

        If none has finished, return None, or `wait` for one. Only wait if a job is outstanding.
        """

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Yield one outcome for each job, as each completes. No other job may be outstanding."""
        self.submit(jobs)
        for _ in jobs:
            outcome = self.collect(wait=True)
            assert outcome, "the runner was told to wait"
            yield outcome
