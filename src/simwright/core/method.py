"""How a method is described, and how a graph asks the driver to run one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ConfigDict

from simwright.core.contract import Optimizer, Recommendation, Request, Result


class MethodSettings(BaseModel):
    """The base class of a method's settings, from which its typed tool's arguments derive."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Method:
    """A method of any kind of study.

    Its task is a `Problem` for a search method. The other kinds each define their task beside
    their methods.

    Attributes:
        build: `build(task, settings, seed)` returns the optimiser.
        summary: One line for the list of methods.
        settings: The model that validates the study's `settings.<name>` table.
        check: `check(task)` may raise `InputError` to refuse a task before anything is spent.
        model_calls: `model_calls(task, settings)` counts the language-model calls that the method
            itself will make, for the estimate of a run's cost.
    """

    build: Callable[[Any, Any, int], Optimizer]
    summary: str = ""
    settings: type[MethodSettings] = MethodSettings
    check: Callable[[Any], None] | None = None
    model_calls: Callable[[Any, Any], int] | None = None


@dataclass(frozen=True)
class MethodCall:
    """A method with all that the driver needs to build its optimiser and spend `evaluations`.

    `name` is journalled with each replication that the method asks for.
    """

    name: str
    method: Method
    task: Any
    evaluations: int
    settings: MethodSettings = field(default_factory=MethodSettings)
    seed: int = 0


class FixedRequests:
    """An optimiser that asks for a given list of requests in order, and learns nothing."""

    asynchronous = True

    def __init__(self, requests: Sequence[Request]) -> None:
        self._requests, self._asked = requests, 0

    def expect(self, requests: Sequence[Request]) -> None:
        """Ignore the replications that an earlier stage has left in flight."""

    def ask(self, limit: int) -> Sequence[Request]:
        """Return the next `limit` requests."""
        requests = self._requests[self._asked : self._asked + limit]
        self._asked += len(requests)
        return requests

    def tell(self, results: Sequence[Result]) -> None:
        """Ignore the results, which the caller reads from the driver."""

    def recommend(self) -> Recommendation:
        """Return the first design on the list."""
        return Recommendation(self._requests[0].design)
