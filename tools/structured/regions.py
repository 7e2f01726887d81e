"""Where the search looks: in a trust region, and at exploration points far from the incumbent.

The trust region is a box around the incumbent. Its size follows the spread of the good designs,
not a count of successes, which noise would confuse.

The posterior is fitted around the incumbent, and is overconfident elsewhere. Exploration points
therefore come from a coarse global surrogate, which counts each neighbourhood once and has a fixed
kernel that assumes little between them. The `scouts` setting switches them on and off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space
from simwright.tools.moves import by_variable, max_mutation_rate, mutate, trade
from simwright.tools.structured.posterior import Posterior
from simwright.tools.structured.process import TrainingRows
from simwright.tools.surrogate.kernels import matern_between
from simwright.tools.surrogate.observations import point_hashes

# Bounds on the radius, as shares of a variable's range. Noise would hide the effect of a smaller
# step, and the model is poor over a larger one.
RADIUS_BOUNDS = 0.07, 0.25
# An integer may always move this many of its steps, which is enough to round to the next value.
MIN_INTEGER_STEPS = 1.2
# Simulators often degenerate on a bound. A step covers at most this share of the way to one,
# unless it starts this close to it.
SHARE_TO_BOUND, AT_BOUND = 0.5, 0.005
# The direct search scores this many points for each variable in a cycle, within these bounds.
POINTS_PER_VARIABLE, POINTS_PER_CYCLE = 3, (48, 300)
# Each move of a permutation or a subset is one of many, and several seldom combine. So these get
# more points for each item, and more cycles.
POINTS_PER_ITEM, CYCLES_FOR_ITEMS = 8, 2
# Small moves may never leave one island of a nonlinear constraint, so it also tries valid points
# near this many random ones.
FAR_POINTS = 4
# Its steps shrink by this factor in each cycle.
STEP_DECAY = 0.85


@dataclass(frozen=True)
class TrustRegion:
    """The points within `radius` [d] of `centre`, or the `whole` space."""

    space: Space
    centre: Floats
    radius: Floats
    whole: bool = False

    @classmethod
    def around(cls, space: Space, ranked: Floats, stretch: float = 1.0) -> "TrustRegion":
        """Return the region around the first of the `ranked` points [n, d].

        Its radius is twice the spread of the best fifth, pooled halfway over the coordinates.
        """
        good = ranked[: max(4 + space.dimension, len(ranked) // 5)]
        squares = np.square(good - ranked[0]).mean(axis=0)
        radius = 2 * np.sqrt((squares + squares.mean()) / 2)
        radius = stretch * radius.clip(*RADIUS_BOUNDS)
        radius = np.maximum(radius, _min_step(space))
        radius[space.is_combinatorial | space.absent(ranked[0])] = 1.0
        return cls(space, ranked[0].clip(0, 1), radius)

    @classmethod
    def everywhere(cls, space: Space, centre: Floats) -> "TrustRegion":
        """Return the whole space as a region."""
        return cls(space, centre, np.ones(space.dimension), whole=True)

    def project(self, points: Floats) -> Floats:
        """Clip points [m, d] to the region and repair them, dropping any that stay invalid."""
        repaired, valid = self.space.repair(points.clip(*self._bounds))
        return np.asarray(repaired[valid])

    def neighbours(
        self, parents: Floats, count: int, rng: np.random.Generator, scale: float
    ) -> Floats:
        """Return up to `count` mutations of the parents, with steps up to `scale` radii."""
        picked = parents[np.arange(count) % len(parents)]
        # Two thirds change one variable only, so that a gain can be attributed to it.
        rate = rng.uniform(-2, 1, (count, 1)).clip(min=0) ** 2 * max_mutation_rate(self.space)
        step = scale * self.radius * 10.0 ** -rng.random((count, 1))
        children = mutate(self.space, picked, rng, rate, step)
        if self.space.constraints:
            # Every third child moves along a linear constraint, and half of those also mutate.
            children[::6] = picked[::6]
            children[::3] = trade(self.space, children[::3], rng, step[::3])
        return self.project(children)

    def maximise(
        self,
        function: Callable[[Floats], Floats],
        starts: Floats,
        rng: np.random.Generator,
        cycles: int,
    ) -> tuple[Floats, Floats]:
        """Maximise a cheap function by direct search. Return points [m, d] and values, best first.

        Each cycle mutates the best points, and then recombines the changes that helped, so that
        separate gains add up however many variables there are. Integers, shares and linear
        constraints are treated exactly.
        """
        space = self.space
        count = int(np.clip(POINTS_PER_VARIABLE * len(space.variables), *POINTS_PER_CYCLE))
        if items := space.size - len(space.variables):
            count = min(count + POINTS_PER_ITEM * items, POINTS_PER_CYCLE[1])
            cycles += CYCLES_FOR_ITEMS
        if space.grid is not None and len(space.grid) <= 2 * count * cycles:
            return _best_first(space.grid, function(space.grid))
        low, high = self._bounds
        uniform = low + (high - low) * rng.random((count // 2, space.dimension))
        points = np.vstack(
            [self.project(starts), self.project(uniform), space.snap(starts[:1], quick=True)]
        )
        if space.nonlinear:
            points = np.vstack([points, space.snap(uniform[:FAR_POINTS])])
        values = function(points)
        for cycle in range(cycles):
            first, second = _best_two(points, values)
            best = points[first]
            parents = np.array(
                [best, best, best, points[second], *([] if cycle else [self.centre])]
            )
            children = np.concatenate(
                [[best], self.neighbours(parents, count, rng, STEP_DECAY**cycle)]
            )
            child_values = function(children)
            mixed = self._recombine(best, children, child_values - values[first], count // 2, rng)
            points = np.concatenate([points, children[1:], mixed[1:]])
            values = np.concatenate([values, child_values[1:], function(mixed)[1:]])
        return _best_first(points, values)

    def _recombine(
        self, parent: Floats, children: Floats, gains: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return the parent, and up to `count` mixtures of each coordinate's best change."""
        moved = np.abs(children - parent) > 1e-9
        # A child that changed many coordinates says little about each.
        credit = gains / np.maximum(moved.sum(axis=1), 1) ** 2
        credits = np.where(moved, credit[:, None], -np.inf)
        target = children[credits.argmax(axis=0), np.arange(self.space.dimension)]
        target = np.where(credits.max(axis=0) > 0, target, parent)
        # Each point takes a random share of the changes, in full or in part.
        taken = rng.random((count, len(self.space.variables))) < rng.uniform(0.2, 1.2, (count, 1))
        strength = rng.uniform(0.4, 1.4, (count, 1)).clip(max=1)
        mixed = parent + by_variable(self.space, taken * strength) * (target - parent)
        return np.concatenate([[parent], self.project(mixed)])

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        if self.whole:
            return np.zeros_like(self.centre), np.ones_like(self.centre)
        room = np.stack([self.centre, 1 - self.centre])
        min_step = _min_step(self.space) + self.space.absent(self.centre)
        steps = np.where(room < AT_BOUND, room, np.maximum(SHARE_TO_BOUND * room, min_step))
        down, up = np.minimum(steps, self.radius)
        return (self.centre - down).clip(min=0), (self.centre + up).clip(max=1)


def _min_step(space: Space) -> Floats:
    """Return how far [d] each coordinate may always move, so that a discrete one can change."""
    integer_steps = space.is_integer * MIN_INTEGER_STEPS / space.region.levels
    return np.asarray(integer_steps + space.is_combinatorial)


def _best_two(points: Floats, values: Floats) -> tuple[int, int]:
    """Return the index of the best point, and of the best that differs from it, if one does."""
    first = int(values.argmax())
    differs = (points != points[first]).any(axis=1)
    return first, int(np.where(differs, values, -np.inf).argmax())


def _best_first(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Sort points by falling value, and drop repeats."""
    _, first = np.unique(point_hashes(points), return_index=True)
    order = first[(-values[first]).argsort(kind="stable")]
    return points[order], values[order]


# A cluster holds the rows within this share of each range of its best row. With more clusters
# than the maximum, the space is covered and exploration stops.
CLUSTER_RADIUS, MAX_CLUSTERS = 0.1, 200
# The share of designs that explore falls as the rank correlation of distance and loss rises over
# this interval. A high correlation suggests a single basin.
BASIN_CORRELATIONS, EXPLORATION_SHARES = (0.4, 0.7), (0.5, 0.08)
# That correlation is measured on clusters beyond this distance. It is shrunk towards zero as if by
# this many more clusters.
MIN_DISTANCE, SHRINKAGE_CLUSTERS = 0.25, 3
# If the share of clusters tied with the incumbent's lies in this interval, the search has found a
# basin but not its minimum, and does not explore. A higher share indicates a plateau.
UNCONVERGED_TIES = 0.5, 0.9
# The fixed kernel: a Matérn term, whose lengthscale is given for three coordinates, and additive
# terms with this lengthscale and total weight. Both are short, to assume little.
MATERN_LENGTHSCALE, ADDITIVE_LENGTHSCALE, ADDITIVE_WEIGHT = 0.25, 0.15, 0.3
# The noise variance of a large cluster. That of a single row is four times as much.
CLUSTER_NOISE = 0.015
# Each lower confidence bound takes a random number of standard errors, up to this.
MAX_OPTIMISM = 10
# The candidates of each of three kinds, and their margin from the bounds.
EXPLORATION_CANDIDATES, BOUND_MARGIN = 128, 0.02


@dataclass(frozen=True)
class GlobalSurrogate:
    """A coarse Gaussian process over clusters of rows, the incumbent's cluster first.

    A cluster has a mean point [k, d], a standardised loss [k] and a number of rows [k].
    `tied_share` is the share of the others that are within noise of the incumbent's.
    """

    points: Floats
    losses: Floats
    sizes: Floats
    tied_share: float

    @classmethod
    def fit(cls, rows: TrainingRows, posterior: Posterior) -> "GlobalSurrogate | None":
        """Cluster all the rows. Return None if they cover the space or show no differences."""
        modelled = posterior.loss.relative_mean(rows.points)
        if not (clusters := _clusters(rows.points, modelled, posterior.incumbent)):
            return None
        losses = modelled + _without_seed_offsets(rows.values[:, 0] - modelled, rows.streams)
        successes = [losses[cluster][~np.isnan(losses[cluster])] for cluster in clusters]
        worst = np.nanmax(losses)
        means = np.array([values.mean() if len(values) else worst for values in successes])
        if not (gaps := means - means[0]).any():
            return None
        # The warp keeps very bad results from flattening the good ones.
        unit = max(np.median(np.abs(gaps[gaps != 0])), 1e-30 * np.abs(gaps).max())
        warped = np.arcsinh(gaps / unit)
        noise = posterior.loss.estimate(posterior.incumbent[None])[2, 0]
        return cls(
            np.array([rows.points[cluster].mean(axis=0) for cluster in clusters]),
            (warped - warped.mean()) / warped.std(),
            np.array([len(cluster) for cluster in clusters], dtype=float),
            float(np.mean(gaps[1:] < 2 * noise)),
        )

    @property
    def exploration_share(self) -> float:
        """The probability that the next design should be an exploration point."""
        if UNCONVERGED_TIES[0] < self.tied_share < UNCONVERGED_TIES[1]:
            return 0.0
        distances = np.linalg.norm(self.points - self.points[0], axis=1)
        far = distances > MIN_DISTANCE
        ranks = [each[far].argsort(kind="stable").argsort() for each in (distances, self.losses)]
        correlation = np.corrcoef(*ranks)[0, 1] if far.sum() > 2 else 0.0
        shrunk = correlation * far.sum() / (far.sum() + SHRINKAGE_CLUSTERS)
        return float(np.interp(shrunk, BASIN_CORRELATIONS, EXPLORATION_SHARES))

    def exploration_points(
        self,
        posterior: Posterior,
        space: Space,
        count: int,
        rng: np.random.Generator,
        pending: Floats,
    ) -> Floats:
        """Choose up to `count` points [m, d] far from the incumbent, by lower confidence bounds."""
        pool, known = self._candidates(posterior, space, rng), np.vstack([self.points, pending])
        noises = CLUSTER_NOISE * (1 + 3 / np.append(self.sizes, np.ones(len(pending))))
        among, cross = _global_kernel(known, known) + np.diag(noises), _global_kernel(pool, known)
        # Pending points reduce the variance, and have no value to move the mean.
        observed = slice(len(self.points))
        means = cross[:, observed] @ np.linalg.solve(among[observed, observed], self.losses)
        # The posterior covariance is the prior's less `explained @ explained.T`.
        explained = solve_triangular(np.linalg.cholesky(among), cross.T, lower=True).T
        prior_variance = _global_kernel(pool[:1], pool[:1]).diagonal()
        chosen, available = list[int](), np.ones(len(pool), dtype=bool)
        while len(chosen) < count and available.any():
            errors = np.sqrt((prior_variance - np.vecdot(explained, explained)).clip(min=0))
            bounds = means - MAX_OPTIMISM * rng.random() * errors
            chosen.append(index := int(np.where(available, bounds, np.inf).argmin()))
            available &= np.abs(pool - pool[index]).max(axis=1) > CLUSTER_RADIUS
            row = _global_kernel(pool[index, None], pool)[0] - explained @ explained[index]
            explained = np.column_stack([explained, row / np.sqrt(row[index] + 4 * CLUSTER_NOISE)])
        return np.asarray(pool[chosen])

    def _candidates(self, posterior: Posterior, space: Space, rng: np.random.Generator) -> Floats:
        """Draw changes of one of the incumbent's variables, points near good clusters, and any."""
        count, incumbent = EXPLORATION_CANDIDATES, posterior.incumbent
        redrawn, uniform = rng.random((2, count, space.dimension))
        draws = rng.random((count, len(space.variables)))
        one_variable = by_variable(space, draws == draws.min(axis=1, keepdims=True))
        good = self.points[self.losses.argsort(kind="stable")[: max(4, len(self.points) // 3)]]
        steps = rng.standard_normal(uniform.shape) * rng.uniform(0.03, 0.2, (count, 1))
        near_good = good[rng.integers(len(good), size=count)] + steps
        drawn = np.vstack([np.where(one_variable, redrawn, incumbent), near_good, uniform])
        drawn = drawn.clip(BOUND_MARGIN, 1 - BOUND_MARGIN)
        pool = np.vstack([incumbent, TrustRegion.everywhere(space, incumbent).project(drawn)])
        distant = np.abs(pool - incumbent).max(axis=1) > 1.5 * CLUSTER_RADIUS
        return np.asarray(pool[distant & (posterior.log_success(pool) > np.log(0.5))])


def _clusters(points: Floats, losses: Floats, incumbent: Floats) -> list[Indices]:
    """Group the rows around the incumbent, then around the best row left, and so on.

    Return no clusters if there would be too many.
    """
    remaining, clusters = losses.argsort(kind="stable"), list[Indices]()
    while len(remaining) and len(clusters) < MAX_CLUSTERS:
        centre = points[remaining[0]] if clusters else incumbent
        within = np.abs(points[remaining] - centre).max(axis=1) < CLUSTER_RADIUS
        clusters.append(remaining[within])
        remaining = remaining[~within]
    return [] if len(remaining) else clusters


def _without_seed_offsets(residuals: Floats, streams: Indices) -> Floats:
    """Subtract each seed's median residual, or the overall median if the seed has few rows."""
    overall, centred = np.nanmedian(residuals), residuals.copy()
    for stream in np.unique(streams):
        rows = (streams == stream) & ~np.isnan(residuals)
        centred[rows] -= np.median(residuals[rows]) if stream >= 0 and rows.sum() > 2 else overall
    return centred


def _global_kernel(left: Floats, right: Floats) -> Floats:
    size = left.shape[1]
    stretch = np.sqrt(15 / size) / MATERN_LENGTHSCALE
    matern = matern_between(left * stretch, right * stretch)[0]
    pairs = zip(left.T, right.T, strict=True)
    gaps = (np.subtract.outer(a, b) for a, b in pairs)
    additive = sum(np.exp(np.square(gap) * (-0.5 / ADDITIVE_LENGTHSCALE**2)) for gap in gaps)
    return np.asarray(1 + (1 - ADDITIVE_WEIGHT) * matern + ADDITIVE_WEIGHT / size * additive)
