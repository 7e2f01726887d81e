"""The objective as a weighted sum of outputs, each with a separate Gaussian process.

This is composite Bayesian optimisation (Astudillo and Frazier, 2019), for a linear outer function.
A part often depends on few variables, and is then far easier to learn than the sum.

Departure: the outer function is not given. The second half of this module proposes sums, and each
part's variables, from the causal skeleton and from the results. `StructuredSurrogate` keeps the
proposal that predicts the results best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from simwright.core.arrays import Floats, Indices
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Integer, Real
from simwright.tools.structured.process import StructuredProcess

# A model is contradicted if one of its best few rows lies this many deviations above its mean.
CHECKED_ROWS, CONTRADICTION_DEVIATIONS = 8, 6.0
# Each part and each interaction group adds to the cost of a fit, so their numbers are capped.
MAX_PARTS, MAX_GROUPS = 16, 8
# Screening looks for an output that depends on at most this many variables.
MAX_SCREENED = 6
# Screening gives no credit for a relative residual below this, which a spare variable could reach.
MIN_SCREENED_RESIDUAL = 0.05
# A sum is exact if its relative residual is below this, which allows for rounded outputs.
EXACT_RESIDUAL = 1e-4
# A sum that has fewer rows to spare than this could be exact by accident.
SPARE_ROWS = 3
# An inexact sum needs this many rows for each weight.
ROWS_PER_WEIGHT = 3
# A part is heavy-tailed if its worst value is this many times as far from its median as its best.
HEAVY_TAIL_RATIO = 10
# Similar variables share a pooled main effect if there are at least this many.
MIN_SIMILAR = 3


@dataclass(frozen=True)
class CompositeObjective:
    """A score as `constant` plus one or more parts, whose errors are taken as independent.

    Points are [m, d]. Results are in the score's units.
    """

    parts: Sequence[StructuredProcess]
    constant: float = 0.0

    def relative_mean(self, points: Floats) -> Floats:
        """Return the posterior mean [m] less a constant, which keeps small differences exact."""
        means = [part.warp.above_origin(part.mean(points)) for part in self.parts]
        return np.asarray(np.sum(means, axis=0))

    def estimate(self, points: Floats) -> Floats:
        """Return the mean, its standard error and the noise's standard deviation: [3, m]."""
        means, errors, noises = np.zeros((3, len(points)))
        for part in self.parts:
            mean, variance = part.moments(points)
            means += part.warp.backward(mean)
            errors = np.hypot(errors, part.warp.slope(mean) * np.sqrt(variance))
            noises = np.hypot(noises, part.warp.slope(mean) * np.sqrt(part.noise(points)))
        return np.stack([self.constant + means, errors, noises])

    def band(self, points: Floats, errors: float = 2) -> Floats:
        """Return the low end, mean and high end [3, m], at so many warped standard errors."""
        means, below, above = np.zeros((3, len(points)))
        for part in self.parts:
            mean, variance = part.moments(points)
            margin = errors * np.sqrt(variance)
            low, mid, high = (part.warp.backward(mean + side * margin) for side in (-1, 0, 1))
            means += mid
            below, above = np.hypot(below, mid - low), np.hypot(above, high - mid)
        return np.asarray(self.constant + np.stack([means - below, means, means + above]))

    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        """Return how far each point's mean lies above the first's, and that gap's standard error.

        Their ratio is the one on the warped scales. Their size is measured with the warps' slopes
        at the first point, so that a very bad design's wide error does not make it look promising.
        """
        gaps, errors, local_errors = np.zeros((3, len(points)))
        for part in self.parts:
            mean, variance = part.moments(points, relative=True)
            heights, slope = part.warp.above_origin(mean), part.warp.slope(mean[:1])
            rise, run = heights - heights[0], mean - mean[0]
            secant = np.divide(rise, run, out=np.full_like(run, slope[0]), where=np.abs(run) > 1e-6)
            secant = np.maximum(secant, 1e-6 * slope)
            gaps += rise
            errors = np.hypot(errors, secant * np.sqrt(variance))
            local_errors = np.hypot(local_errors, np.minimum(secant, slope) * np.sqrt(variance))
        return gaps * (local_errors / errors), local_errors

    def slopes(self, point: Floats) -> Floats:
        """Return the derivative [parts] of the score by each part's warped value, at a point."""
        return np.array([part.warp.slope(part.mean(point[None]))[0] for part in self.parts])

    def leave_one_out(self) -> Floats:
        """Return each training row's value [n] as the other rows predict it."""
        parts = [part.leave_one_out() for part in self.parts]
        return np.asarray(self.constant + np.sum(parts, axis=0))

    def contradicted(self, points: Floats, values: Floats) -> bool:
        """Return whether one of the rows that it rates best was far worse than its noise allows.

        The process of a part that is usually zero and sometimes huge can mistake that for noise.
        """
        best = self.relative_mean(points).argsort(kind="stable")[:CHECKED_ROWS]
        means, errors, noises = self.estimate(points[best])
        tolerance = CONTRADICTION_DEVIATIONS * np.hypot(errors, noises)
        return bool((values[best] - means > tolerance).any())


@dataclass(frozen=True)
class Decomposition:
    """The loss as `constant` plus weighted outputs, plus a remainder unless the sum is `exact`.

    It is `heavy_tailed` if it separates several terms that can each be huge.
    """

    weights: dict[str, float]
    constant: float
    exact: bool
    heavy_tailed: bool = False


def decompositions(
    problem: Problem, loss: Floats, outputs: Mapping[str, Floats]
) -> list[Decomposition]:
    """Return the sums to try: with the heavy-tailed parts left in the remainder, and with all.

    Queues that are each usually empty and sometimes huge are hard to model separately. Their sum
    is easier, above all once the well-behaved costs are taken out of it.
    """
    if (full := decompose(problem, loss, outputs)) is None:
        return []
    light_tailed = {
        name: weight
        for name, weight in full.weights.items()
        if not _is_heavy_tailed(weight * outputs[name])
    }
    # A remainder may be heavy-tailed too.
    if len(full.weights) - len(light_tailed) < (2 if full.exact else 1):
        return [full]
    lumped = [Decomposition(light_tailed, full.constant, exact=False)] if light_tailed else []
    return [*lumped, replace(full, heavy_tailed=True)]


def decompose(
    problem: Problem, loss: Floats, outputs: Mapping[str, Floats]
) -> Decomposition | None:
    """Express the loss [n] as a sum of outputs, or return None.

    An exact sum of the skeleton's outputs is preferred, then an exact sum of any outputs, then the
    skeleton's outputs with a remainder. That is valid with any weights, as the remainder is
    modelled too.
    """
    usable = {
        name: values
        for name, values in outputs.items()
        if np.isfinite(values).all() and np.ptp(values) > 0 and not _is_exact(loss, [values])
    }
    from_skeleton = _summands(problem.causes or {}, problem.output, usable)
    for names in (from_skeleton, list(usable)):
        if _is_proven_sum(loss, [usable[name] for name in names]):
            chosen = _needed_summands(loss, {name: usable[name] for name in names})
            break
    else:
        chosen = from_skeleton if ROWS_PER_WEIGHT * len(from_skeleton) <= len(loss) else []
    if not 0 < len(chosen) <= MAX_PARTS:
        return None
    (constant, *weights), residual = _regress(loss, [usable[name] for name in chosen])
    exact = residual < EXACT_RESIDUAL
    return Decomposition(dict(zip(chosen, weights, strict=True)), constant, exact)


def upstream_columns(problem: Problem, node: str) -> Indices:
    """Return the coordinates of the variables that are a node's ancestors in the skeleton."""
    causes, seen, todo = problem.causes or {}, set(), [node]
    while todo:
        if (name := todo.pop()) not in seen:
            seen.add(name)
            todo += causes.get(name, ())
    return _columns(problem.space, [name for name in problem.space.slices if name in seen])


def interaction_groups(problem: Problem) -> list[Indices]:
    """Return the sets of coordinates that reach the objective through one of its direct causes."""
    causes = (problem.causes or {}).get(problem.output, ())
    groups = (upstream_columns(problem, node) for node in causes)
    proper = {tuple(group): group for group in groups if 1 < len(group) < problem.space.dimension}
    return list(proper.values())[:MAX_GROUPS]


def similar_variables(space: Space, columns: Indices) -> list[Indices]:
    """Return the sets of numeric variables with one type and range, as indices into `columns`."""
    sets: dict[tuple[object, ...], list[int]] = {}
    for name, variable in space.variables.items():
        if isinstance(variable, Real | Integer):
            definition = type(variable), variable.low, variable.high, variable.log, variable.when
            indices = np.flatnonzero(columns == space.slices[name].start).tolist()
            sets.setdefault(definition, []).extend(indices)
    return [np.array(indices) for indices in sets.values() if len(indices) >= MIN_SIMILAR]


def screened_columns(space: Space, points: Floats, values: Floats) -> Indices:
    """Return the coordinates of the few variables whose cubics best explain the values' ranks.

    This is forward selection by the Bayesian information criterion.
    """
    count, ranks, chosen = len(values), rankdata(values), list[str]()
    cubics = {
        name: [(x - x.mean()) ** power for x in points[:, columns].T for power in (1, 2, 3)]
        for name, columns in space.slices.items()
    }

    def criterion(names: list[str]) -> float:
        terms = [term for name in names for term in cubics[name]]
        if 2 * len(terms) > count:
            return np.inf
        residual = max(_regress(ranks, terms)[1], MIN_SCREENED_RESIDUAL)
        return float(2 * count * np.log(residual) + len(terms) * np.log(count * len(cubics) ** 0.5))

    while len(chosen) < min(MAX_SCREENED, len(cubics)):
        others = (name for name in cubics if name not in chosen)
        best = min(others, key=lambda name: criterion([*chosen, name]))
        if chosen and criterion([*chosen, best]) >= criterion(chosen):
            break
        chosen.append(best)
    return _columns(space, chosen)


def _columns(space: Space, names: Sequence[str]) -> Indices:
    every = np.arange(space.dimension)
    return np.sort(np.concatenate([every[:0], *(every[space.slices[name]] for name in names)]))


def _summands(
    causes: Mapping[str, Sequence[str]], node: str, usable: Mapping[str, Floats]
) -> list[str]:
    """Return a node's observed causes, replacing any that is an exact sum by its summands."""
    summands = []
    for name in (cause for cause in causes.get(node, ()) if cause in usable):
        others = {other: values for other, values in usable.items() if other != name}
        inner = _summands(causes, name, others)
        is_sum = _is_proven_sum(usable[name], [usable[other] for other in inner])
        summands += inner if is_sum else [name]
    return list(dict.fromkeys(summands))


def _needed_summands(loss: Floats, outputs: dict[str, Floats]) -> list[str]:
    """Drop the outputs that an exact sum does not need, trying those most like the loss first."""
    needed = dict(outputs)
    for name in sorted(outputs, key=lambda name: _regress(loss, [outputs[name]])[1]):
        if _is_exact(loss, [values for other, values in needed.items() if other != name]):
            del needed[name]
    return list(needed)


def _is_heavy_tailed(values: Floats) -> bool:
    best, median, worst = np.quantile(values, [0, 0.5, 1])
    return bool(worst - median > HEAVY_TAIL_RATIO * (median - best))


def _is_proven_sum(target: Floats, columns: Sequence[Floats]) -> bool:
    return 0 < len(columns) <= len(target) - SPARE_ROWS and _is_exact(target, columns)


def _is_exact(target: Floats, columns: Sequence[Floats]) -> bool:
    return _regress(target, columns)[1] < EXACT_RESIDUAL


def _regress(target: Floats, columns: Sequence[Floats]) -> tuple[list[float], float]:
    """Return the least-squares intercept and weights, and the residual relative to the spread.

    Each row is scaled by its size, so that one huge result cannot hide the misfit of the others.
    """
    gaps = np.abs(target - np.median(target))
    scale = 1 / np.maximum(gaps, np.median(gaps) or gaps.max() or 1.0)
    matrix = np.column_stack([np.ones(len(target)), *columns]) * scale[:, None]
    norms = np.linalg.norm(matrix, axis=0) + 1e-300
    weights = np.linalg.lstsq(matrix / norms, target * scale, rcond=1e-10)[0] / norms
    residual = np.linalg.norm(target * scale - matrix @ weights)
    return weights.tolist(), float(residual / (np.linalg.norm(gaps * scale) or 1.0))
