"""Models of how the mean of one output depends on the design, fitted to a run's results.

An output gets the default search's structured Gaussian process, centred on the pick, so results on
common seeds are compared with one another. One that is only ever 0 or 1 gets the logistic model of
rare events. `benchmarks/analysis.py` measures the intervals' coverage.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import expit

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Result
from simwright.core.measures import Measure
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.core.space import Space
from simwright.core.variables import Choice, Design, Permutation, Subset
from simwright.tools.confirmation.intervals import is_yes_or_no
from simwright.tools.structured.composite import CompositeObjective
from simwright.tools.structured.posterior import GroupedObservations, StructuredSurrogate
from simwright.tools.structured.process import StructuredProcess
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import ModelFailed, Observations, clip_to_model_range
from simwright.tools.surrogate.rare_events import SEED_CORRELATION, RareEventModel, RareEvents
from simwright.tools.surrogate.risk_scores import RiskScores
from simwright.tools.threads import one_blas_thread

# A longer run is thinned to this many results, which is more than a model's rows can hold.
MAX_RESULTS = 4000
# A 95% interval reaches this many of a model's standard errors. It is more than 1.96 since a model
# takes its hyperparameters as known, and the search favoured the designs that were lucky.
STANDARD_ERRORS = 2.3
# A process is surer than it should be of a very skewed output, and of a quantile or a CVaR. Their
# intervals reach this many more standard errors, and this many of the difference from the pick.
SKEWED_ERRORS, SKEWED_GAP_ERRORS = 0.7, 2.0
# A design is far if every tried design differs from it by more than this share of some range.
FAR = 0.25
# Points are predicted this many at a time, which bounds the memory.
_CHUNK = 2048


class OutputModel(Protocol):
    """The posterior of an output's mean at points [m, d], in the output's units."""

    def mean(self, points: Floats) -> Floats:
        """Return the mean [m]."""

    def band(self, points: Floats) -> Floats:
        """Return the low end of the 95% interval, the mean and the high end: [3, m]."""

    def gap_errors(self, points: Floats) -> Floats:
        """Return the standard error [m] of each mean's difference from the first."""


@dataclass(frozen=True)
class _Constant:
    """An output that was the same in every result."""

    value: float

    def mean(self, points: Floats) -> Floats:
        return np.full(len(points), self.value)

    def band(self, points: Floats) -> Floats:
        return np.full((3, len(points)), self.value)

    def gap_errors(self, points: Floats) -> Floats:
        return np.zeros(len(points))


@dataclass(frozen=True)
class _Rate:
    """The probability that an output is 1."""

    log_odds: RareEventModel

    def mean(self, points: Floats) -> Floats:
        return np.asarray(expit(self.log_odds.mean(points)))

    def band(self, points: Floats) -> Floats:
        mean, variance = self.log_odds.moments(points)
        return np.asarray(expit(mean + np.outer([-1, 0, 1], STANDARD_ERRORS * np.sqrt(variance))))

    def gap_errors(self, points: Floats) -> Floats:
        low, _, high = self.band(points)
        return np.asarray((high - low) / (2 * STANDARD_ERRORS) * (points != points[0]).any(axis=1))


@dataclass(frozen=True)
class _Process:
    """A process of `sign * output / unit`. No prediction is below `floor`.

    `centre` is the pick's point. A process of a risk measure's scores `is_tail`.
    """

    loss: CompositeObjective
    sign: float
    unit: float
    floor: float
    centre: Floats
    is_tail: bool

    def mean(self, points: Floats) -> Floats:
        chunks = np.split(points, range(_CHUNK, len(points), _CHUNK))
        means = [sum(part.warp.backward(part.mean(c)) for part in self.loss.parts) for c in chunks]
        return self._in_units(self.loss.constant + np.hstack(means))

    def band(self, points: Floats) -> Floats:
        means, below, above = np.zeros((3, len(points)))
        for part in self.loss.parts:
            mean, variance = part.moments(points)
            gap_variance = part.moments(np.vstack([self.centre, points]), relative=True)[1][1:]
            skew = 1.0 if self.is_tail else _skew(part)
            margin = np.hypot(
                (STANDARD_ERRORS + skew * SKEWED_ERRORS) * np.sqrt(variance),
                skew * SKEWED_GAP_ERRORS * np.sqrt(gap_variance),
            )
            low, middle, high = (part.warp.backward(mean + side * margin) for side in (-1, 0, 1))
            means += middle
            below, above = np.hypot(below, middle - low), np.hypot(above, high - middle)
        ends = self.loss.constant + np.stack([means - below, means, means + above])
        return np.sort(self._in_units(ends), axis=0)

    def gap_errors(self, points: Floats) -> Floats:
        errors = np.zeros(len(points))
        for part in self.loss.parts:
            mean, variance = part.moments(points, relative=True)
            errors = np.hypot(errors, part.warp.slope(mean) * np.sqrt(variance))
        return self.unit * errors

    def _in_units(self, losses: Floats) -> Floats:
        return np.asarray(np.maximum(self.sign * self.unit * losses, self.floor))


def _skew(process: StructuredProcess) -> float:
    """Return how much the warp compresses the higher results: 0 if not at all, and at most 1."""
    ends = np.quantile(process.rows.values[:, 0], [0, 0.9]).astype(float)
    at_lowest, at_high = process.warp.slope(process.warp.forward(ends))
    return float(1 - at_lowest / at_high)


class Evidence:
    """The results that a run's models are fitted to. A failure that has a value counts as that."""

    def __init__(self, problem: Problem, results: Sequence[Result], centre: Design) -> None:
        space = problem.space
        self.problem, self.centre = problem, space.encode([centre])[0]
        self.results = _thinned([r for r in results if space.can_place(r.request.design)], centre)
        self.points = clip_to_model_range(space.encode([r.request.design for r in self.results]))

    def values(self, value_of: Callable[[Result], float | None]) -> Floats:
        """Return a number [n] for each result, or NaN if it has none."""
        values = np.array([value_of(result) for result in self.results], dtype=float)
        return values.clip(-MAX_OUTPUT, MAX_OUTPUT)

    def scores(self, measure: Measure) -> Floats:
        """Return a number [n] for each result, whose mean at a design estimates a risk measure."""
        if measure.kind == "probability":
            values = self.values(lambda result: result.values.get(measure.output))
            return np.where(np.isnan(values), np.nan, measure.happened(values))
        space, outputs = self.problem.space, self.problem.outputs
        alone = Problem(space, measure.text, maximize=measure.low_is_worst, outputs=outputs)
        scorer = RiskScores(alone, self.results, self.centre, points=self.points)
        return alone.sign * scorer.of(self.results, self.points)[:, 0]

    @one_blas_thread()
    def fit(self, values: Floats, name: str = "", measure: Measure | None = None) -> OutputModel:
        """Return the model of an output's `values` [n], or of a risk measure's `scores`.

        Raise `ModelFailed` if they cannot be modelled.
        """
        known = np.flatnonzero(~np.isnan(values))
        seen = values[known]
        if not len(known) or not np.ptp(self.points[known], axis=0).any():
            raise ModelFailed("fewer than two designs have results")
        # An event that never happened may still have some chance.
        if not np.ptp(seen) and not (measure and measure.kind == "probability"):
            return _Constant(float(seen[0]))
        with np.errstate(all="ignore"):
            if is_yes_or_no(seen):
                return self._fit_rate(known, seen)
            return self._fit_process(known, seen, name, measure)

    @cached_property
    def failure(self) -> OutputModel:
        """The probability that a replication fails."""
        return self.fit(self.values(lambda result: not result.ok))

    def distances(self, points: Floats) -> Floats:
        """Return, for the nearest design that worked, each variable's distance: [m, variables].

        A distance is a share of the variable's range. The nearest has the least greatest distance.
        """
        tried = np.unique(self.points[[result.ok for result in self.results]], axis=0)
        each = (_variable_distances(self.problem.space, np.abs(tried - point)) for point in points)
        return np.array([gaps[gaps.max(axis=1).argmin()] for gaps in each])

    def seeds(self, rows: Indices) -> Indices:
        """Return a number for each of some results, which is the same for those on one seed."""
        streams = (self.results[row].request.stream for row in rows)
        return np.array([-1 - at if seed is None else seed for at, seed in enumerate(streams)])

    def _fit_rate(self, known: Indices, values: Floats) -> _Rate:
        _, seed, sharers = np.unique(self.seeds(known), return_inverse=True, return_counts=True)
        sizes = 1 / (1 + SEED_CORRELATION * (sharers[seed] - 1))
        events = RareEvents(usual=-0.5, size=1.0, binary=True)
        return _Rate(RareEventModel(events, self.points[known], values - 0.5, sizes))

    def _fit_process(
        self, known: Indices, values: Floats, name: str, measure: Measure | None
    ) -> _Process:
        problem, signs = self.problem, {each.name: each.sign for each in self.problem.objectives}
        # The warp keeps its detail at the low end, so the long tail must point upwards.
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
        sign = signs.get(name, 1.0 if high - median >= median - low else -1.0)
        # A power of two changes no digit, and keeps the squares of tiny values from vanishing.
        unit = 2.0 ** np.floor(np.log2(np.abs(values).max()))
        alone = Problem(
            problem.space,
            name,
            # As a known output, a name is never read as a risk measure and scored a second time.
            outputs={name: ""},
            causes=problem.causes if name == problem.objective and not measure else None,
            deterministic=problem.deterministic,
        )
        # Other outputs may sum to the objective, and are then modelled one by one.
        has_parts = name in signs and not measure
        results = [
            replace(result, values=_scaled(result.values, unit) if has_parts else {})
            for result in (self.results[row] for row in known)
        ]
        observations, grouped = Observations(alone), GroupedObservations()
        observations.add(self.points[known][None], sign * values[None, :, None] / unit)
        grouped.catch_up(observations, 0, results)
        surrogate = StructuredSurrogate(alone, StructuredSettings(), centre=self.centre)
        if measure:
            # Risk scores are highly skewed, and only their plain mean estimates the measure.
            surrogate.risk_deviations = {0: np.inf}
        surrogate.fit(grouped)
        surrogate.centre = self.centre
        loss = surrogate.fit(grouped, final=True).loss
        floor = 0.0 if values.min() == 0 else -np.inf
        return _Process(loss, sign, unit, floor, self.centre, is_tail=measure is not None)


def _scaled(outputs: Mapping[str, float], unit: float) -> dict[str, float]:
    return {name: value / float(unit) for name, value in outputs.items()}


def _thinned(results: list[Result], centre: Design) -> list[Result]:
    """Return about `MAX_RESULTS` in order: the latest, the centre's, and an even sample."""
    if len(results) <= MAX_RESULTS:
        return results
    third = MAX_RESULTS // 3
    of_centre = [row for row, result in enumerate(results) if result.request.design == centre]
    even = np.linspace(0, len(results) - 1, third).astype(int).tolist()
    rows = {*even, *of_centre[-third:], *range(len(results) - third, len(results))}
    return [results[row] for row in sorted(rows)]


def _variable_distances(space: Space, gaps: Floats) -> Floats:
    """Turn distances along coordinates [n, d] into distances along variables [n, variables]."""
    columns = []
    for name, variable in space.variables.items():
        block = gaps[:, space.slices[name]]
        if isinstance(variable, Permutation | Subset):
            columns.append(block.mean(axis=1))
        elif isinstance(variable, Choice) and not variable.ordered:
            columns.append(block.max(axis=1) > 0.1)
        else:
            columns.append(block.max(axis=1))
    return np.column_stack(columns).astype(float)
