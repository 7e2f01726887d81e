"""A search's results together with their posterior, which is fitted on demand.

Torch is imported only then, so a search that needs no model starts quickly.
"""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from simwright.core.arrays import Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.tools.surrogate.observations import ModelFailed, Observations

if TYPE_CHECKING:
    from simwright.tools.surrogate.posterior import BatchPosterior, BatchSurrogate


class ModelledResults:
    """The observations of a batch of runs, and a cache of their posterior.

    `light` and `focused` are passed to `BatchSurrogate`. `fallbacks` counts failed fits by cause.
    """

    def __init__(
        self, problem: Problem, runs: int = 1, *, light: bool = False, focused: bool = True
    ) -> None:
        self.problem, self.runs, self.light, self._focused = problem, runs, light, focused
        self.observations = Observations(problem, runs)
        self.surrogate: BatchSurrogate | None = None
        self.fallbacks: Counter[str] = Counter()
        self._cached: tuple[int, BatchPosterior | None] = (0, None)

    def posterior(self) -> "BatchPosterior | None":
        """Return the posterior given all observations, or None if they cannot be modelled."""
        from simwright.tools.surrogate.posterior import BatchSurrogate

        self.surrogate = self.surrogate or BatchSurrogate(self.light, self._focused)
        if self._cached[0] != (size := self.observations.size):
            try:
                self._cached = size, self.surrogate.fit(self.observations)
            except ModelFailed as error:
                self.fallbacks[str(error)] += 1
                self._cached = size, None
        return self._cached[1]

    def best_rows(self, count: int) -> Indices:
        """Return the rows [runs, count] that each run would recommend now, best first."""
        if not self.problem.deterministic and (posterior := self.posterior()):
            return posterior.best_rows(count)
        return self.observations.ranked(self.observations.rows())[:, :count]


def modelled_results(problem: Problem, results: Sequence[Result]) -> ModelledResults:
    """Return one run's results, whose posterior covers poor designs as well as good ones."""
    modelled = ModelledResults(problem, focused=False)
    modelled.observations.add_results(results)
    return modelled
