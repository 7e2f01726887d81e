"""The protocols and records that optimisers, roles and the journal share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar

from simwright.core.variables import Design

Simulator = Callable[[Design, int], Any]
Json = dict[str, Any]
In = TypeVar("In", contravariant=True)
Out = TypeVar("Out", covariant=True)


@dataclass(frozen=True)
class Request:
    """`n` replications of a design.

    Requests with equal `stream` share random numbers: replication i uses stream `stream + i`.
    With no stream, each replication has its own. `start`, `steps` and `context` are for
    simulators that keep state or take a context.
    """

    design: Design
    n: int = 1
    stream: int | None = None
    start: Any = None
    steps: int | None = None
    context: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Result:
    """One replication of a request. `values` holds finite numbers only; `cost` is in seconds."""

    request: Request
    status: Literal["ok", "failed"] = "ok"
    values: Mapping[str, float] = field(default_factory=dict)
    arrays: Mapping[str, Any] = field(default_factory=dict)
    end: Any = None
    cost: float = 0.0
    error: str | None = None

    @property
    def ok(self) -> bool:
        """Whether the replication gave a usable value."""
        return self.status == "ok"

    @property
    def priced(self) -> bool:
        """Whether the replication failed, and its values are the study's `failure_value`."""
        return self.ok and self.error is not None


@dataclass(frozen=True)
class Recommendation:
    """The design that an optimiser would use now, and its estimate of the objective there."""

    design: Design
    value: float | None = None


class Optimizer(Protocol):
    """A method that asks for replications and learns from them. It never holds the simulator.

    It is told all that it asked for before it is asked again, unless it sets `asynchronous = True`
    or the user tells the results. If it has `expect(requests)`, it may also start while an earlier
    stage's replications are in flight, and is given those first.
    """

    def ask(self, limit: int) -> Sequence[Request]:
        """Return requests for at most `limit` replications in all, or none when finished."""

    def tell(self, results: Sequence[Result]) -> None:
        """Learn from results, which may include some that it did not ask for."""

    def recommend(self) -> Recommendation:
        """Return the design to use, given all results so far."""


@dataclass(frozen=True)
class CallContext:
    """Where in the run a role is called. `key` is unique to that place and stable on resume."""

    key: str
    seed: int


class Role(Protocol[In, Out]):
    """One decision, made by a language model or by a rule."""

    def __call__(self, view: In, context: CallContext) -> Out:
        """Decide from what `view` shows."""


class Records(Protocol):
    """The part of the journal that stores paid effects, each under a kind and a key."""

    def get(self, kind: str, key: str) -> Json | None:
        """Return the record, or None if there is none."""

    def put(self, kind: str, key: str, value: Json) -> None:
        """Store a record, replacing any with the same kind and key."""

    def all(self, kind: str) -> dict[str, Json]:
        """Return every record of a kind by its key, oldest first."""

    def each(self, kind: str) -> Iterator[tuple[str, Json]]:
        """Yield the same as `all`, without holding every record in memory."""
