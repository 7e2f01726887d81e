"""The `Evaluator` protocol, and what passes between an evaluator and the driver."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from simwright.core.contract import Json, Request, Result
from simwright.core.variables import Design
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run

# The phase of replications that try out a few designs, outside any run.
TRIAL_PHASE = "trial"


class ResultsPending(Exception):
    """The run cannot go on until the user has told more results, or asks for more trials."""


@dataclass(slots=True)
class Replication:
    """Replication number `index` of a request, with the position and the seed that it was given.

    `row` is pending, unless the journal already has its result. An evaluator that keeps state sets
    `result`, since the journal holds only the single steps.
    """

    request: Request
    index: int
    row: Evaluation
    result: Result | None = None


@dataclass(slots=True)
class Batch:
    """The replications of one ask.

    `needs_samples` is set if the optimiser reads a sampled simulator's arrays, and `is_last` if the
    optimiser will not be asked again.
    """

    replications: Sequence[Replication]
    needs_samples: bool = False
    is_last: bool = False


@dataclass(slots=True)
class JournalEntry:
    """A finished row, and any records to store with it under its position, by their kind."""

    row: Evaluation
    records: Mapping[str, Json] = field(default_factory=dict)


class Evaluator(Protocol):
    """Evaluates replications for the driver, which journals what it yields."""

    # Whether a replication takes `Request.steps` steps from `Request.start`, each with a position
    # of its own. A request then cannot be cut short, and a run may be too long to hold in memory.
    keeps_state: bool
    # Whether the optimiser may be asked while replications are in flight. Their results arrive in
    # any order, so the driver also journals what the optimiser knew at each ask.
    asynchronous: bool
    # Whether the replications run outside this process's control, as in ask and tell. They are
    # then journalled as pending, and never submitted again.
    is_external: bool

    def capacity(self) -> int:
        """Return how many replications to ask the optimiser for now."""

    def submit(self, batch: Batch) -> None:
        """Take on a batch. Only what the journal does not have yet will be evaluated."""

    def collect(self, *, wait: bool) -> Iterator[JournalEntry]:
        """Yield each entry as it finishes. The driver journals it before it takes the next.

        An asynchronous evaluator yields what is ready, and with `wait` at least one entry. Any
        other finishes its batch. Raise `RunPaused` for an outage, `SimulatorError` if the failures
        show that the simulator is broken, and `ResultsPending` if there is no way to wait.
        """


def excluded_baseline(run: Run) -> Design | None:
    """Return the baseline if the study's space excludes it. It is measured, but never searched."""
    baseline = run.spec.baseline if run.kind.searches_variables else None
    return None if baseline is None or run.problem.space.allows([baseline])[0] else baseline
