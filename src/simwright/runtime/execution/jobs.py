"""The `Runner` protocol, with the jobs that a runner takes and the outcomes that it returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from simwright.core.contract import Json
from simwright.core.variables import Design


@dataclass(frozen=True)
class Job:
    """One replication to run. `position` is its place in the run.

    A `Sampled` simulator returns its arrays only if `arrays` is set. `samples` overrides how many
    samples it draws.
    """

    position: int
    design: Design
    seed: int
    arrays: bool = False
    samples: int | None = None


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


class Runner(Protocol):
    """Runs replications of one simulator."""

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Yield exactly one outcome for each job, as each completes."""
