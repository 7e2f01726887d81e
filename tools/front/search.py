"""The search for a front: the default search, with an acquisition for several objectives.

The initial design, the common seeds and the handling of pending results are those of
`tools/search/structured.py`. Acquisition again has two steps:

1. Draws from the joint posterior show, for each direction of the hypervolume, which *challenger*
   might beat the design that the model now prefers, and by how much.
2. The design to simulate is the one whose result, on the seeds that it will get, most reduces the
   variance of those comparisons, weighted by what is at stake in each.

A deterministic simulator's front holds only designs that were simulated. So there the next design
is simply the one with the greatest expected gain in hypervolume.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.tools.front.model import Attitude, FrontPosterior, FrontSurrogate, Predictions
from simwright.tools.front.pareto import directions, reach
from simwright.tools.search.structured import StructuredOptimizer
from simwright.tools.structured.acquisition import (
    MAX_PENDING,
    AcquisitionOptimizer,
    ProposalContext,
    VarianceReduction,
)
from simwright.tools.structured.posterior import Posterior, log_satisfied
from simwright.tools.structured.process import NO_STREAM
from simwright.tools.structured.regions import TrustRegion
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import (
    ModelFailed,
    distinct,
    failure_penalty,
    point_hashes,
)
from simwright.tools.threads import one_blas_thread

# The front that the model prefers, and the one that would be best if it were lucky.
PREFERRED, HOPED_FOR = Attitude(0.5, 0.7), Attitude(-2.0, 0.1)
# Each has this many points for every objective, and takes this many generations after each fit.
POINTS_PER_OBJECTIVE, GENERATIONS = 14, 2
# This many neighbours of the two fronts may be simulated too, with steps up to this share of the
# range. A longer step shows a slope more clearly.
NEIGHBOURS, NEIGHBOUR_STEP = 40, 0.5
# The draws from the posterior, and the directions for each objective.
DRAWS, DIRECTIONS_PER_OBJECTIVE = 24, 16
# Only the comparisons with the most at stake are weighed.
MAX_COMPARISONS = 200


class FrontOptimizer(StructuredOptimizer):
    """The default search, for a problem with several objectives."""

    def __init__(self, problem: Problem, settings: StructuredSettings, seed: int) -> None:
        super().__init__(problem, settings, seed)
        self._front = FrontAcquisition(problem, settings, self.fallbacks)
        self._acquisition = self._strategy.acquisitions[0] = self._front

    def tell(self, results: Sequence[Result]) -> None:
        """Learn from every objective of the results."""
        super().tell(results)
        self._front.models.add(results)


class FrontAcquisition(AcquisitionOptimizer):
    """Proposes the points that say most about the front."""

    def __init__(
        self, problem: Problem, settings: StructuredSettings, fallbacks: Counter[str]
    ) -> None:
        super().__init__(problem, settings, fallbacks)
        self.models, self._problem = FrontSurrogate(problem, settings), problem
        self._fitted: tuple[int, FrontPosterior | None] = (0, None)
        self._population = self.models.focus

    def posterior(self) -> Posterior | None:
        """Return the posterior that decides how seeds are shared: the limits' or the noisiest."""
        if (fitted := self._fit()) is None:
            return None
        return fitted.limits if self._problem.limits else fitted.noisiest

    @one_blas_thread()
    def propose(
        self, count: int, rng: np.random.Generator, context: ProposalContext, pending: Floats
    ) -> Floats:
        """Return up to `count` points [m, d] to follow the `pending` ones: none without a model."""
        if (fitted := self._fit()) is None:
            return pending[:0]
        space, size = self._space, POINTS_PER_OBJECTIVE * len(fitted.objectives)
        fronts = fitted.fronts([PREFERRED, HOPED_FOR], self._population, size, GENERATIONS, rng)
        self.models.focus = fronts[0].points
        self._population = distinct(np.vstack([front.points for front in fronts]))
        neighbours = TrustRegion.everywhere(space, self._population[0]).neighbours(
            rng.permutation(self._population), max(NEIGHBOURS, 2 * count), rng, NEIGHBOUR_STEP
        )
        excluded = np.vstack([np.reshape(context.excluded, (-1, space.dimension)), pending])
        pending = pending[-MAX_PENDING:]
        points = distinct(np.vstack([self._population, neighbours, pending]))
        pool = _Pool(fitted, fitted.predict(points), fronts[0], excluded, rng)
        waiting = np.flatnonzero(np.isin(point_hashes(points), point_hashes(pending)))
        if not pool.is_feasible.any():
            chosen = pool.most_feasible(count)
        elif self._problem.deterministic:
            chosen = pool.most_improving(count, waiting)
        else:
            chosen = pool.most_informative(count, waiting, context)
        return np.asarray(points[chosen])

    def _fit(self) -> FrontPosterior | None:
        size = self.models.size
        known = len(self.observations) if self._has_risk else size
        if self._fitted[0] != size and known >= self.initial:
            try:
                self._fitted = size, self.models.fit()
            except ModelFailed as error:
                self._fallbacks[str(error)] += 1
                self._fitted = size, None
        return self._fitted[1]


@dataclass(frozen=True)
class _Comparisons:
    """Pairs of a challenger and a preferred point [c], and the hypervolume at stake in each [c]."""

    challengers: Indices
    preferred: Indices
    stakes: Floats


class _Pool:
    """The p points to choose from, with draws from their joint posterior on the front's scale."""

    def __init__(
        self,
        fitted: FrontPosterior,
        predicted: Predictions,
        front: Predictions,
        excluded: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._fitted, self._predicted, self._scale = fitted, predicted, front.scale()
        points, objectives = predicted.points, len(fitted.objectives)
        self.is_feasible = predicted.log_feasible >= np.log(PREFERRED.chance)
        self._available: Flags = ~np.isin(point_hashes(points), point_hashes(excluded))
        log_success = fitted.limits.log_success(points) if fitted.limits else np.zeros(len(points))
        self._penalty = failure_penalty(log_success)
        self._directions = directions(objectives, DIRECTIONS_PER_OBJECTIVE * objectives)
        # For each process: its model, the slopes that put it on the front's scale, its covariance.
        self._processes = []
        draws = np.tile(self._scale(predicted.means), (DRAWS, 1, 1))
        for column, posterior in fitted.modelled.items():
            for part in posterior.loss.parts:
                mean, covariance = part.mean(points), part.lookahead(points, NO_STREAM, 1)[0]
                variances, axes = np.linalg.eigh(covariance)
                errors = rng.standard_normal(draws.shape[:2]) * np.sqrt(variances.clip(min=0))
                changes = part.warp.above_origin(mean + errors @ axes.T)
                span = self._scale.span[column]
                draws[..., column] += (changes - part.warp.above_origin(mean)) / span
                self._processes.append((part, part.warp.slope(mean) / span, covariance))
        is_met = np.log(rng.random((DRAWS, 1))) <= predicted.log_feasible
        self._volumes = self._volume(draws) * is_met[..., None]

    def most_feasible(self, count: int) -> list[int]:
        """Choose the points that are likeliest to be feasible."""
        order = (-self._predicted.log_feasible - self._penalty).argsort(kind="stable")
        return [int(index) for index in order[self._available[order]][:count]]

    def most_improving(self, count: int, pending: Indices) -> list[int]:
        """Choose the points that add most to the hypervolume of the designs that were simulated."""
        tried = self._fitted.predict(self._fitted.tried)
        volumes = self._volume(self._scale(tried.means[tried.log_feasible >= np.log(0.5)]))
        reached = self._volumes[:, pending].max(axis=1, initial=0)
        reached, chosen = np.maximum(reached, volumes.max(axis=0, initial=0)), list[int]()
        while len(chosen) < count and self._available.any():
            gains = (self._volumes - reached[:, None]).clip(min=0).sum(axis=(0, 2))
            chosen.append(self._take_best(gains))
            reached = np.maximum(reached, self._volumes[:, chosen[-1]])
        return chosen

    def most_informative(self, count: int, pending: Indices, context: ProposalContext) -> list[int]:
        """Choose the points whose results most reduce the variance of the comparisons."""
        reductions, chosen = self._reductions(self._comparisons(), context), list[int]()
        known = pending.tolist()
        while len(chosen) < count and self._available.any():
            for reduction in reductions:
                for index in known:
                    reduction.condition_on(index)
            chosen.append(self._take_best(np.sum([each.values() for each in reductions], axis=0)))
            known = chosen[-1:]
        return chosen

    def _take_best(self, gains: Floats) -> int:
        merits = np.where(self._available, np.log(gains + 1e-300) + self._penalty, -np.inf)
        self._available[index := int(merits.argmax())] = False
        return index

    def _volume(self, scaled: Floats) -> Floats:
        """Return the hypervolume [..., n, directions] that scaled losses cover in a direction."""
        # A wild draw must not outweigh all the others, so none may beat the ideal by a whole span.
        distances = reach(scaled.clip(min=-1), self._directions).clip(min=0)
        return np.asarray(distances ** scaled.shape[-1])

    def _comparisons(self) -> _Comparisons:
        predicted, size = self._predicted, len(self._predicted)
        cautious = self._scale(predicted.means + PREFERRED.caution * predicted.errors)
        reaches = reach(cautious, self._directions)
        preferred = np.where(self.is_feasible[:, None], reaches, -np.inf).argmax(axis=0)
        regrets = self._volumes.max(axis=1) - self._volumes[:, preferred, np.arange(len(preferred))]
        pairs = self._volumes.argmax(axis=1) * size + preferred
        stakes = np.bincount(pairs.ravel(), regrets.ravel())
        largest = (-stakes).argsort(kind="stable")[:MAX_COMPARISONS]
        return _Comparisons(*np.divmod(largest, size), stakes[largest])

    def _reductions(self, pairs: _Comparisons, context: ProposalContext) -> list[VarianceReduction]:
        """Return a reduction for each process of an objective, and for each constraint."""
        points, a, b = self._predicted.points, pairs.challengers, pairs.preferred
        variances = sum(
            s[a] ** 2 * c[a, a] + s[b] ** 2 * c[b, b] - 2 * s[a] * s[b] * c[a, b]
            for _, s, c in self._processes
        )
        weights, reductions = pairs.stakes / np.maximum(variances, 1e-12), []
        for part, slopes, _ in self._processes:
            cross, among = part.lookahead(points, context.stream, context.replications)
            cross = cross * slopes[:, None]
            reductions.append(VarianceReduction(weights, cross[a] - cross[b], among))
        stakes = np.bincount(np.append(a, b), np.tile(pairs.stakes, 2), len(points))
        for model in self._fitted.limits.constraints if self._fitted.limits else ():
            chances = np.exp(log_satisfied(model, points))
            doubt = 4 * chances * (1 - chances) * stakes / model.moments(points)[1]
            lookahead = model.lookahead(points, context.stream, context.replications)
            reductions.append(VarianceReduction(doubt, *lookahead))
        return reductions
