"""A model of each objective, and the front that those models predict.

Each objective gets the default search's Gaussian process, with its seed effects, its warp and its
sums of outputs. That process normally serves one incumbent. Here it is built around the middle of
the front, and does not discount distant results, since the whole front matters. The first
objective's model also holds the outcome constraints and the failures.

The predicted front is found by an evolutionary search on the models, which goes on from the last
fit's population.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.tools.front.pareto import FrontScale, thinned
from simwright.tools.moves import by_variable
from simwright.tools.structured.posterior import GroupedObservations, Posterior, StructuredSurrogate
from simwright.tools.structured.regions import TrustRegion
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import ModelFailed, Observations, distinct

# The children of one generation, and the random points that join them.
CHILDREN, IMMIGRANTS = 120, 24
# A mutation's largest step, as a share of the range, in the first and in the last generation.
STEPS = 0.5, 0.15
# A small grid is predicted whole, in place of any search.
MAX_GRID = 600
# If no design is likely enough to be feasible, a population is this many of the likeliest.
MOST_FEASIBLE = 8
# Objectives that hardly conflict have a front no wider than the model's errors. Its scale is then
# this many of those errors.
MIN_SPAN_ERRORS = 4.0


@dataclass(frozen=True)
class Attitude:
    """How a front treats the model's uncertainty.

    Losses count as their means plus `caution` standard errors, and a design must have at least the
    `chance` of being feasible.
    """

    caution: float
    chance: float


@dataclass(frozen=True)
class Predictions:
    """Points [m, d], with their mean losses and standard errors [m, k].

    `log_feasible` [m] is the log probability of meeting the outcome constraints and succeeding.
    """

    points: Floats
    means: Floats
    errors: Floats
    log_feasible: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Indices | Flags | slice) -> "Predictions":
        return Predictions(*(array[rows] for array in vars(self).values()))

    def __add__(self, other: "Predictions") -> "Predictions":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Predictions(*map(np.concatenate, pairs))

    def scale(self) -> FrontScale:
        """Return the scale of these points' front."""
        return FrontScale.of(self.means, MIN_SPAN_ERRORS * np.median(self.errors, axis=0))

    def front(self, attitude: Attitude, size: int) -> "Predictions":
        """Return up to `size` points that no other beats, or else those nearest to feasible."""
        feasible = self[self.log_feasible >= np.log(attitude.chance)]
        if not len(feasible):
            return self[(-self.log_feasible).argsort(kind="stable")[:MOST_FEASIBLE]]
        losses = feasible.means + attitude.caution * feasible.errors
        return feasible[thinned(losses, size, FrontScale.of(losses))]


@dataclass(frozen=True)
class FrontPosterior:
    """The posterior of each objective. One that never varied has its constant loss instead."""

    space: Space
    objectives: Sequence[Posterior | float]
    # The posterior that holds the outcome constraints and the failures, if any does.
    limits: Posterior | None
    # No mean loss is predicted to be below its floor [k].
    floors: Floats | float = -np.inf

    @cached_property
    def modelled(self) -> dict[int, Posterior]:
        """The posteriors of the objectives that varied, by their column."""
        return {i: each for i, each in enumerate(self.objectives) if isinstance(each, Posterior)}

    @cached_property
    def noisiest(self) -> Posterior:
        """The posterior of the objective with the most noise, relative to its range."""

        def noise(posterior: Posterior) -> float:
            means, _, noises = posterior.loss.estimate(posterior.rows.points)
            return float(np.median(noises) / (means.std() + 1e-300))

        return max(self.modelled.values(), key=noise)

    @property
    def tried(self) -> Floats:
        """The allowed points [n, d] that the models were fitted to."""
        posterior = next(iter(self.modelled.values()))
        return distinct(posterior.rows.points[posterior.allowed])

    def predict(self, points: Floats) -> Predictions:
        """Return what the models say of points [m, d]."""
        means, errors = np.zeros((2, len(points), len(self.objectives)))
        for column, model in enumerate(self.objectives):
            if isinstance(model, Posterior):
                means[:, column], errors[:, column], _ = model.loss.estimate(points)
            else:
                means[:, column] = model
        log_feasible = self.limits.log_feasible(points) if self.limits else np.zeros(len(points))
        return Predictions(points, np.maximum(means, self.floors), errors, log_feasible)

    def fronts(
        self,
        attitudes: Sequence[Attitude],
        starts: Floats,
        size: int,
        generations: int,
        rng: np.random.Generator,
    ) -> list[Predictions]:
        """Return the front of up to `size` points under each attitude, searched from `starts`."""
        space = self.space
        if space.grid is not None and len(space.grid) <= MAX_GRID:
            return [self.predict(space.grid).front(attitude, size) for attitude in attitudes]
        first = self.predict(distinct(np.vstack([starts, self.tried, space.sample(rng, 2)])))
        fronts = [first.front(attitude, size) for attitude in attitudes]
        for step in np.geomspace(*STEPS, generations):
            parents = np.vstack([front.points for front in fronts])
            if len(points := _offspring(space, parents, step, rng)):
                children = self.predict(points)
                pairs = zip(fronts, attitudes, strict=True)
                fronts = [(front + children).front(attitude, size) for front, attitude in pairs]
        return fronts


def _offspring(space: Space, parents: Floats, step: float, rng: np.random.Generator) -> Floats:
    """Return valid points: mutations of the parents, mixtures of two, and a few from anywhere."""
    region, count = TrustRegion.everywhere(space, parents[0]), CHILDREN // 4
    mutated = region.neighbours(rng.permutation(parents), 2 * count, rng, step)
    first, second = parents[rng.integers(len(parents), size=(2, 2 * count))]
    # Half take whole variables from the other parent, and half move along the line through both.
    swaps = by_variable(space, rng.random((count, len(space.variables)))) < 0.4
    shares = np.vstack([swaps, np.broadcast_to(rng.uniform(-0.3, 0.6, (count, 1)), swaps.shape)])
    anywhere = space.spread(rng.random((IMMIGRANTS, space.dimension)), rng)
    others = region.project(np.vstack([first + shares * (second - first), anywhere]))
    return np.vstack([mutated, others])


class FrontSurrogate:
    """Keeps a run's results by objective, and fits their models.

    `focus` holds the points [m, d] of the latest front. Models are built around them.
    """

    def __init__(self, problem: Problem, settings: StructuredSettings) -> None:
        self._problem, self.size = problem, 0
        self.focus = np.zeros((0, problem.space.dimension))
        settings = settings.model_copy(update={"trust_region": False})
        first, *others = map(problem.with_objective, problem.objectives)
        problems = [first, *(replace(each, limits=(), failure_value=None) for each in others)]
        self._observations = [Observations(each) for each in problems]
        self._grouped = [GroupedObservations() for _ in problems]
        self._surrogates = [StructuredSurrogate(each, settings) for each in problems]

    def add(self, results: Sequence[Result]) -> None:
        """Take in results. A history's row may lack the objectives after the first."""
        self.size += len(results)
        for column, observations in enumerate(self._observations):
            output = observations.problem.output
            usable = [r for r in results if not column or (r.ok and output in r.values)]
            observations.add_results(usable)
            self._grouped[column].catch_up(observations, 0, usable)

    def fit(self, *, final: bool = False) -> FrontPosterior:
        """Return the posterior. Raise `ModelFailed` if the results cannot be modelled."""
        models = [self._fit_objective(column, final) for column in range(len(self._surrogates))]
        if not any(isinstance(model, Posterior) for model in models):
            raise ModelFailed("every result is the same")
        limits = models[0] if isinstance(models[0], Posterior) else None
        if limits and len(limits.constraints) < len(self._problem.limits):
            raise ModelFailed("no result has every output that a constraint limits")
        return FrontPosterior(self._problem.space, models, limits)

    def _fit_objective(self, column: int, final: bool) -> Posterior | float:
        surrogate, grouped = self._surrogates[column], self._grouped[column]
        if not len(grouped):
            raise ModelFailed("no replication has succeeded yet")
        rows = grouped.rows()
        if rows.values.shape[1] == 1 and np.ptp(rows.values) == 0:
            return float(rows.values[0, 0])
        surrogate.focus = self.focus if len(self.focus) else rows.points.clip(0, 1)
        surrogate.centre = surrogate.focus.mean(axis=0)
        if final:
            surrogate.structured_at = 0
        return surrogate.fit(grouped, final=final)
