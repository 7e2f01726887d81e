"""The engine that runs a search method, for one real run or for a batch of rehearsals.

A `Strategy` proposes points for every run of a batch at once. A `Search` holds the batch's results
and makes the proposals valid. `SearchOptimizer` wraps a batch of one run as an `Optimizer`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.method import MethodSettings
from simwright.core.problem import Problem
from simwright.core.seeds import generator
from simwright.tools.moves import mutate
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import point_key
from simwright.tools.surrogate.results import ModelledResults

# To replace a repeated design, this many ever larger mutations are tried, and then this many
# random points. If all are repeats, the space counts as exhausted.
MUTATION_TRIES, RANDOM_TRIES = 200, 2000


class Search(ModelledResults):
    """The state that a schedule's stages share: results, their model and the `pending` points.

    A `light` search, for rehearsal, refits less often and scores fewer candidates.
    """

    def __init__(self, problem: Problem, seed: int, runs: int = 1, *, light: bool = False) -> None:
        super().__init__(problem, runs, light=light)
        self.space, self.seed = problem.space, seed
        self.pending = np.zeros((runs, 0, self.space.dimension))

    @property
    def position(self) -> int:
        """The number of points in each run that have a result or are pending."""
        return self.observations.size + int(self.pending.shape[1])

    def propose(self, strategy: "Strategy", count: int) -> tuple[Floats, Floats]:
        """Return the strategy's next proposals [runs, count, d], and the valid points to simulate.

        A deterministic simulator is never given a design twice, so fewer come back once a finite
        space runs out.
        """
        rng = generator(self.seed, "propose", self.position)
        proposals = strategy.propose(count, rng)
        points = self.space.snap(proposals, quick=self.light)
        if self.problem.deterministic:
            count = min(self._replace_repeats(run, batch, rng) for run, batch in enumerate(points))
        return proposals[:, :count], points[:, :count]

    def _replace_repeats(self, run: int, points: Floats, rng: np.random.Generator) -> int:
        """Replace repeats in place with nearby new designs. Return how many points are then new."""
        taken = {point_key(point) for point in self.pending[run]}

        def is_new(point: Floats) -> bool:
            return point_key(point) not in taken and not self.observations.is_known(run, point)

        for index, point in enumerate(points):
            if not is_new(point):
                substitute = next(filter(is_new, self._substitutes(point, rng)), None)
                if substitute is None:
                    return index
                points[index] = substitute
            taken.add(point_key(points[index]))
        return len(points)

    def _substitutes(self, point: Floats, rng: np.random.Generator) -> Floats:
        """Return valid points [m, d], roughly in order of their distance from `point`."""
        if (grid := self.space.grid) is not None:
            return np.asarray(grid[np.square(grid - point).sum(axis=1).argsort(kind="stable")])
        steps = np.geomspace(0.01, 1, MUTATION_TRIES)[:, None]
        moved = mutate(self.space, np.tile(point, (len(steps), 1)), rng, steps, steps)
        anywhere = self.space.spread(rng.random((RANDOM_TRIES, len(point))), rng)
        repaired, valid = self.space.repair(np.vstack([moved, anywhere]))
        return np.asarray(repaired[valid])


class Strategy(ABC):
    """A search method for a batch of runs. It starts from the observations that are there."""

    def __init__(self, search: Search, settings: MethodSettings) -> None:
        self.search, self.settings = search, settings
        self.space, self.observations = search.space, search.observations

    @abstractmethod
    def propose(self, count: int, rng: np.random.Generator) -> Floats:
        """Return points [runs, count, d] to try. The engine makes them valid."""

    def observe(self, number: int, proposal: Floats, row: int) -> None:  # noqa: B027
        """Learn that the proposal [runs, d] with this serial `number` has its result in `row`."""

    def recommend(self, rng: np.random.Generator) -> Floats:
        """Return the point [runs, d] that each run would recommend now."""
        return self.observations.points_at(self.search.best_rows(1))[:, 0]


class _PendingProposal(NamedTuple):
    # The number is None if an earlier stage proposed the point.
    number: int | None
    proposal: Floats
    point: Floats


class SearchOptimizer:
    """A strategy as the `Optimizer` of one real run. Results may arrive late and in any order."""

    asynchronous = True
    # The settings of the model that `recommend` uses for results on common random numbers.
    _settings: StructuredSettings | None = None

    def __init__(self, problem: Problem, strategy: Callable[[Search], Strategy], seed: int) -> None:
        self._search = Search(problem, seed)
        self._strategy = strategy(self._search)
        self._results: list[Result] = []
        self._proposed = 0
        self._pending: dict[bytes, list[_PendingProposal]] = {}
        self.fallbacks = self._search.fallbacks

    def expect(self, requests: Sequence[Request]) -> None:
        """Count the replications that an earlier stage has left in flight as pending."""
        for request in requests:
            point = self._search.space.encode([request.design])[0]
            entry = _PendingProposal(None, point[None], point)
            self._pending.setdefault(point_key(point), []).append(entry)

    def ask(self, limit: int) -> Sequence[Request]:
        """Return up to `limit` designs, for one replication each."""
        search, space = self._search, self._search.space
        if limit <= 0:
            return []
        pending = [entry.point for entries in self._pending.values() for entry in entries]
        search.pending = np.reshape(pending, (1, len(pending), space.dimension))
        proposals, points = search.propose(self._strategy, limit)
        designs = [space.decode(point) for point in points[0]]
        for index, point in enumerate(space.encode(designs)):
            entry = _PendingProposal(self._proposed + index, proposals[:, index], point)
            self._pending.setdefault(point_key(point), []).append(entry)
        self._proposed += len(designs)
        return [Request(design) for design in designs]

    def tell(self, results: Sequence[Result]) -> None:
        """Add results to the observations, and report to the strategy those that it proposed."""
        observations, first = self._search.observations, len(self._results)
        self._results += results
        observations.add_results(results)
        for row in range(first, observations.size):
            key = point_key(observations.points[0, row])
            if key in self._pending:
                entry = self._pending[key].pop(0)
                if entry.number is not None:
                    self._strategy.observe(entry.number, entry.proposal, row)
                if not self._pending[key]:
                    del self._pending[key]

    def recommend(self) -> Recommendation:
        """Return the best design tried, according to a model of all the results."""
        # This imports SciPy, which listing the methods must not.
        from simwright.tools.confirmation.finalists import finalists

        problem = self._search.problem
        best = finalists(problem, self._results, 1, settings=self._settings)
        if not best:
            raise SimulatorError("no allowed design has given a result yet")
        return Recommendation(best[0].design, problem.sign * best[0].means[0])
