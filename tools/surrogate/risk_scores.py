"""Scores for single replications whose mean at a design estimates a risk measure there.

The search's models and the race compare means. These scores let them compare risk instead, from a
few replications of each design, which is far too few to reach into its tail:

    estimate = weighted mean of the design's worst results + k * their mean absolute difference

The factor k is set from the residuals of many designs near the incumbent, pooled, so that the
estimate is unbiased if those designs share the shape of their noise. Their levels and spreads may
differ. With more replications, the weights reach the measure's own and k goes to zero, so the
assumption fades. The estimate is linear in the order statistics, and each replication's score is
the estimate plus its influence on it (Hampel, 1974), like a jackknife pseudo-value.

A limit on a probability is a limit on a quantile: P(wait > 30) <= 0.05 just if the 95th percentile
of wait is at most 30. The quantile shows how far a design is from the limit even if no event
happened, so it is used unless the output has many ties. Then the events themselves are the scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import betainc, ndtri

from simwright.core.arrays import Floats, Indices
from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.measures import Measure
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.tools.surrogate.observations import point_key

# A design's estimate rests on about this many of its worst results at least. With one, it would be
# noisier, and with more it would depend more on the pooled shape.
TAIL_RESULTS = 1.5
# The pool takes the nearest designs, until it has this share of all results, and enough that this
# many lie in the tail. It is then cut to this many order statistics.
POOLED_SHARE, POOLED_TAIL_RESULTS, POOL_SIZE = 0.4, 8, 400
# A normal shape counts as much as a pool with this many distinct seeds in its tail.
NORMAL_PRIOR_SEEDS = 1.0
# An output has many ties if this share of a design's results repeat an earlier one.
TIED_SHARE = 0.25
# Even then, a quantile is scored while this share of all results have the event to be avoided.
MAX_BAD_SHARE = 0.8
# A design that has one result borrows the distance from mean to measure from this many neighbours.
NEIGHBOURS = 3
# A probability that is the objective is searched as the quantile at its current value, within
# these bounds.
CHANCE_BOUNDS = 0.005, 0.995


def risky_outputs(problem: Problem) -> dict[int, Measure]:
    """Return the measure of each column of the scores that has one."""
    measures = [problem.measure, *(limit.measure for limit in problem.limits)]
    return {column: measure for column, measure in enumerate(measures) if measure}


def tail_share(problem: Problem) -> float:
    """Return the least share of replications that any of the problem's measures depends on."""
    shares = [0.5]
    for column, measure in risky_outputs(problem).items():
        level = measure.level
        if measure.kind == "probability":
            level = abs(problem.limits[column - 1].bound) if column else 0.1
        shares += [level, 1 - level]
    for objective in problem.other_objectives:
        shares.append(tail_share(problem.with_objective(objective)))
    return min(shares)


class RiskScores:
    """Learns the noise's shape from the `results` near the point `centre` [d], and gives scores.

    With `for_ranking`, a probability that is the objective is scored through a quantile too. That
    ranks designs better, but its scores are probabilities only near the centre.
    """

    def __init__(
        self,
        problem: Problem,
        results: Sequence[Result],
        centre: Floats,
        *,
        for_ranking: bool = False,
        points: Floats | None = None,
    ) -> None:
        self._problem, designs = problem, _Designs.of(problem, results, points)
        nearest = np.square(designs.points - centre).sum(axis=1).argsort(kind="stable")
        self._scorers: dict[int, _Tail | _Events] = {}
        for column, measure in risky_outputs(problem).items():
            values = output_values(results, measure.output)
            groups = [rows[~np.isnan(values[rows])] for rows in designs.rows]
            repeated = [groups[index] for index in nearest if len(groups[index]) > 1]
            pool = _Pool.of(results, values, repeated, tail_share(problem))
            if column:
                self._scorers[column] = _limit_scorer(problem.limits[column - 1], pool)
            else:
                self._scorers[0] = _objective_scorer(measure, problem.sign, pool, for_ranking)

    def of(self, results: Sequence[Result], points: Floats | None = None) -> Floats:
        """Return scores [n, 1 + limits] as `Problem.scores` does, with NaN for what is missing.

        A replication's score depends on the design's others among these `results`.
        """
        problem = self._problem
        if points is None:
            points = problem.space.encode([result.request.design for result in results])
        targets = np.column_stack([output_values(results, name) for name in problem.targets])
        scores = problem.scores(points, targets)
        for column, risk in self.by_column(results, points).items():
            scores[:, column] = risk
        return scores

    def by_column(self, results: Sequence[Result], points: Floats) -> dict[int, Floats]:
        """Return only the columns that have a risk measure. `points` tell the designs apart."""
        designs = _Designs.of(self._problem, results, points)
        return {
            column: self._scorers[column](output_values(results, measure.output), designs)
            for column, measure in risky_outputs(self._problem).items()
        }


def output_values(results: Sequence[Result], name: str) -> Floats:
    """Return an output [n] of each result, or NaN if it has none."""
    values = [result.values.get(name, np.nan) if result.ok else np.nan for result in results]
    return np.array(values, dtype=float).clip(-MAX_OUTPUT, MAX_OUTPUT)


@dataclass(frozen=True)
class _Designs:
    """The distinct `points` [k, d] of some results, each result's `index`, and each's `rows`."""

    points: Floats
    index: Indices
    rows: list[Indices]

    @classmethod
    def of(cls, problem: Problem, results: Sequence[Result], points: Floats | None) -> "_Designs":
        if points is None:
            points = problem.space.encode([result.request.design for result in results])
        numbers: dict[bytes, int] = {}
        index = np.array([numbers.setdefault(point_key(p), len(numbers)) for p in points], np.intp)
        rows = np.split(index.argsort(kind="stable"), np.bincount(index).cumsum())[:-1]
        return cls(points[[each[0] for each in rows]], index, rows)


@dataclass(frozen=True)
class _Pool:
    """The sorted `residuals` of the designs near the centre, from this many distinct `seeds`.

    `nearest` has the results of the nearest few, and `results` those of all designs. `tied` says
    whether the output has many ties.
    """

    residuals: Floats
    seeds: int
    nearest: Floats
    results: Floats
    tied: bool

    def calls_for_events(self, events: "_Events") -> bool:
        """Return whether to score the events. If nearly all results are bad, they show no slope."""
        bad = events.measure.happened(self.results) == (events.sign > 0)
        return self.tied and bad.mean() < MAX_BAD_SHARE

    @classmethod
    def of(
        cls, results: Sequence[Result], values: Floats, groups: list[Indices], share: float
    ) -> "_Pool":
        """Pool the first of the `groups`, which each list the rows of one design."""
        if not groups:
            return cls(np.zeros(1), 0, np.zeros(1), np.zeros(1), tied=False)
        sizes = np.cumsum([len(rows) for rows in groups])
        repeats = sum(len(rows) - len({*values[rows].tolist()}) for rows in groups)
        wanted = max(POOLED_SHARE * sizes[-1], POOLED_TAIL_RESULTS / share)
        groups = groups[: 1 + int(np.searchsorted(sizes, wanted))]
        # Residuals from a design's own mean are too small, most of all if it has few results.
        samples = [values[rows] for rows in groups]
        residuals = np.sort(
            np.concatenate([(y - y.mean()) * np.sqrt(len(y) / (len(y) - 1)) for y in samples])
        )
        if len(residuals) > POOL_SIZE:
            edges = np.linspace(0, len(residuals), POOL_SIZE + 1).round().astype(int)
            residuals = np.add.reduceat(residuals, edges[:-1]) / np.diff(edges)
        streams = ((results[row].request.stream, row) for rows in groups for row in rows)
        seeds = len({-1 - row if stream is None else stream for stream, row in streams})
        tied = repeats > TIED_SHARE * (sizes[-1] - len(sizes))
        nearest = np.concatenate(samples[: 2 * NEIGHBOURS])
        return cls(residuals, seeds, nearest, values[~np.isnan(values)], bool(tied))


@dataclass(frozen=True)
class _Events:
    """Scores each replication by whether the `measure`'s event happened in it."""

    measure: Measure
    sign: float
    bound: float = 0.0

    def __call__(self, values: Floats, designs: _Designs) -> Floats:
        scores = self.sign * self.measure.happened(values) - self.bound
        return np.where(np.isnan(values), np.nan, scores)


@dataclass(frozen=True)
class _Tail:
    """Scores `offset + scale * (a quantile or the upper CVaR of side * output)`."""

    is_cvar: bool
    level: float
    side: float
    pool: _Pool
    offset: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Floats, designs: _Designs) -> Floats:
        scores, known = self.side * values, ~np.isnan(values)
        counts = np.bincount(designs.index[known], minlength=len(designs.points))
        premiums = np.zeros(len(counts))
        for count in np.unique(counts[counts > 1]).tolist():
            members = np.flatnonzero(counts == count)
            rows = np.array([designs.rows[m][known[designs.rows[m]]] for m in members])
            rows = np.take_along_axis(rows, scores[rows].argsort(axis=1, kind="stable"), axis=1)
            ordered = scores[rows]
            scores[rows] = _pseudo_values(ordered, self._weights(count))
            premiums[members] = (scores[rows] - ordered).mean(axis=1)
        lenders = np.flatnonzero(counts > 1)
        for single in np.flatnonzero(counts == 1) if len(lenders) else ():
            distances = np.square(designs.points[lenders] - designs.points[single]).sum(axis=1)
            nearest = lenders[distances.argsort(kind="stable")[:NEIGHBOURS]]
            scores[designs.rows[single]] += np.average(premiums[nearest], weights=counts[nearest])
        return np.asarray(self.offset + self.scale * scores)

    def _weights(self, count: int) -> Floats:
        """Return the weights of a design's sorted results that estimate the measure."""
        reach = min(0.5, TAIL_RESULTS / (count + 1))
        tail = _measure_weights(self.is_cvar, float(np.clip(self.level, reach, 1 - reach)), count)
        spread = (2 * np.arange(count) + 1 - count) / (count * (count - 1))

        def factor(shape: Floats) -> float:
            # In units of the shape's largest value, so that nothing overflows or underflows.
            shape = shape / np.abs(shape).max()
            expected = _order_weights(count, len(shape)) @ shape
            wanted = _measure_weights(self.is_cvar, self.level, len(shape)) @ shape
            return float((wanted - tail @ expected) / (spread @ expected))

        k = factor(ndtri((np.arange(POOL_SIZE) + 0.5) / POOL_SIZE))
        if np.ptp(self.pool.residuals):
            in_tail = self.pool.seeds * min(self.level, 1 - self.level)
            trust = in_tail / (in_tail + NORMAL_PRIOR_SEEDS)
            k += trust * (factor(np.sort(self.side * self.pool.residuals)) - k)
        # A design with as many results as the pool has seeds knows its own shape as well.
        return np.asarray(tail + k * spread / (1 + (count / max(self.pool.seeds, 50)) ** 2))


@lru_cache(maxsize=256)
def _measure_weights(is_cvar: bool, level: float, count: int) -> Floats:
    """Return the weights of sorted values: a CVaR's, or a quantile's by Harrell and Davis."""
    edges = np.arange(count + 1) / count
    if is_cvar:
        return np.diff(np.maximum(edges - level, 0)) / (1 - level)
    return np.diff(betainc(level * (count + 1), (1 - level) * (count + 1), edges))


@lru_cache(maxsize=64)
def _order_weights(count: int, size: int) -> Floats:
    """Return the chance [count, size] that each order statistic of a sample is each pool value."""
    ranks, edges = np.arange(1, count + 1)[:, None], np.arange(size + 1) / size
    return np.diff(betainc(ranks, count + 1 - ranks, edges), axis=1)


def _pseudo_values(ordered: Floats, weights: Floats) -> Floats:
    """Return `ordered @ weights` plus each value's influence on it, for sorted samples [k, n]."""
    steps = np.diff(ordered, axis=1) * (len(weights) * (weights[1:] + weights[:-1]) / 2)
    rises = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    estimates = ordered[:, 0] + (ordered - ordered[:, :1]) @ weights
    return np.asarray(estimates[:, None] + rises - rises.mean(axis=1, keepdims=True))


def _objective_scorer(
    measure: Measure, sign: float, pool: _Pool, for_ranking: bool
) -> _Tail | _Events:
    if measure.kind != "probability":
        return _signed_tail(measure, sign, pool)
    deviation = float(pool.residuals.std())
    events = _Events(measure, sign)
    if not (for_ranking and measure.threshold and deviation) or pool.calls_for_events(events):
        return events
    # The loss is a constant plus the chance that `side * output` exceeds `start`. Where that chance
    # is least, the quantile at that chance is `start`, and no design has a lower one.
    side, number = measure.threshold
    side, start = sign * side, sign * side * number
    beyond = side * (pool.residuals + np.median(pool.nearest) - np.median(pool.residuals)) > start
    chance = float(np.clip(beyond.mean(), *CHANCE_BOUNDS))
    density = float(np.exp(-(ndtri(chance) ** 2) / 2) / np.sqrt(2 * np.pi)) / deviation
    return _Tail(False, 1 - chance, side, pool, chance - (sign < 0) - density * start, density)


def _limit_scorer(limit: Constraint, pool: _Pool) -> _Tail | _Events:
    measure, (sign,) = limit.measure, limit.terms.values()
    assert measure, "the limit is on a risk measure"
    if measure.kind == "probability":
        events = _Events(measure, sign, limit.bound)
        if not measure.threshold or pool.calls_for_events(events):
            return events
        side, number = measure.threshold
        allowed = limit.bound + (sign < 0)
        return _Tail(False, 1 - allowed, sign * side, pool, -sign * side * number)
    tail = replace(_signed_tail(measure, sign, pool), offset=-limit.bound)
    comparison = (">" if sign > 0 else "<") + "=" * (limit.sense == "<")
    events = _Events(measure.with_event(comparison, sign * limit.bound), 1.0, 1 - tail.level)
    return events if measure.kind == "quantile" and pool.calls_for_events(events) else tail


def _signed_tail(measure: Measure, sign: float, pool: _Pool) -> _Tail:
    """Return the scorer of `sign * measure`. A CVaR's worst results are then the highest."""
    is_cvar = measure.kind == "cvar"
    return _Tail(is_cvar, measure.level if is_cvar or sign > 0 else 1 - measure.level, sign, pool)
