"""One output's Gaussian process, with main effects, interactions and the effect of each seed.

    warp(y(x, seed)) = constant + main effects(x) + Σ_groups matern(x) + seed effect(x) + noise

- Main effects are additive splines, centred on the incumbent.
- A permutation or a subset also has effects of pairs of its items, and each branch of a
  conditional space has its own level and slopes.
- The first Matérn group holds every variable and one learned ridge direction, across which the
  output may change fast, as it does across a valley. Further groups come from the skeleton.
- A seed's effect is an offset, a slope, and a weaker copy of each part of the signal (Pearce,
  Poloczek and Branke, 2022). Results on common random numbers are thus compared with one another.
- Seed effects and noise are heteroscedastic: their log variance has a slope in each variable.
- A second noise term grows with the fourth power of the distance from the incumbent. Distant rows
  then guide the model without setting its detail.
- With a `Trend`, a replica gives the prior mean and one more term, and the rest model its misfit.
- The likelihood chooses where the warp bends (Snelson and others, 2004), so a sum of costs can
  stay a sum.

The likelihood's gradient is written out (Rasmussen and Williams, 2006, equation 5.9), because a
proposal spends most of its time there.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, block_diag, lapack

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.structured.branches import BRANCH_KINDS, Branches
from simwright.tools.structured.effects import (
    EFFECT_PARAMETERS,
    JOINT_CURVATURE,
    SPACING_POWER,
    MainEffects,
)
from simwright.tools.structured.pairs import PAIR_KINDS, EffectsWithPairs, ItemSet
from simwright.tools.surrogate.kernels import matern_between
from simwright.tools.surrogate.warp import Warp

# The stream of a row whose seeds no other row shares, such as a row of a history.
NO_STREAM = -1
# The constant mean is a term of the kernel. This variance leaves it practically free.
CONSTANT_VARIANCE = 25.0
# The step in the log of the warp's width, whose derivative is a finite difference.
WIDTH_STEP = 1e-5
# The least log of the warp's width, in its unit.
MIN_WARP_WIDTH = -1.5

# A trend is expected to cut the variance of the other terms by this much, on the log scale.
TREND_EXPLAINS = 3.0
# A seed changes a trend's parameters, as a busy day raises the demand. This is the prior of the log
# variance of that change, relative to the parameters' own: mean, deviation and bounds.
SEED_TREND_PRIOR = (-4.0, 2.5, -14.0, 2.0)
# The degrees of freedom of the left-out errors, when processes are compared.
ERROR_FREEDOM = 4.0

# The positions of the hyperparameters that every process has. All are logarithms.
WARP_WIDTH, NOISE, DISTANT_NOISE, SEED_OFFSET, SEED_SLOPE = range(5)
SEED_MAIN_EFFECTS, SEED_INTERACTIONS, SEED_TREND, LENGTHSCALE, COMMON_PARAMETERS = range(5, 10)
# The prior of a term that is switched off.
_OFF = (-30.0, 1.0, -30.0, -30.0)

# Rprop's first stride, in prior deviations, from the prior's mean and from an earlier fit.
COLD_STRIDE, WARM_STRIDE = 0.4, 0.15
# A stride grows while its gradient keeps its sign, and shrinks when the sign flips.
STRIDE_GROWTH, STRIDE_SHRINKAGE = 0.3, 0.5


@dataclass(frozen=True)
class TrainingRows:
    """Points [n, d], and `values` [n, k] that each average `counts` [n] replications.

    A row ran on `counts` consecutive streams, starting at its entry in `streams` [n].
    """

    points: Floats
    values: Floats
    streams: Indices
    counts: Indices

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Indices | Flags) -> "TrainingRows":
        return TrainingRows(*(array[rows] for array in vars(self).values()))

    def with_values(self, values: Floats) -> "TrainingRows":
        """Return the rows with `values` [n] as their only column, leaving out those with NaN."""
        rows, missing = replace(self, values=values[:, None]), np.isnan(values)
        return rows[~missing] if missing.any() else rows

    def seed_overlap(self, streams: Indices, counts: Indices) -> Floats:
        """Return, for m other rows, the shared streams over the product of the counts: [m, n].

        This factor turns the covariance of one seed's effect into that of the rows' means.
        """
        # A row without a stream gets an empty range of them.
        ends = streams + counts * (streams >= 0)
        shared = np.minimum(ends[:, None], self.streams + self.counts * (self.streams >= 0))
        shared -= np.maximum(streams[:, None], self.streams)
        return np.asarray(np.maximum(shared, 0) / (counts[:, None] * self.counts))

    def mutual_overlap(self) -> Floats:
        """Return the `seed_overlap` [n, n] of the rows with one another."""
        overlap = self.seed_overlap(self.streams, self.counts)
        np.fill_diagonal(overlap, 1 / self.counts)
        return overlap


@dataclass(frozen=True)
class KernelSpec:
    """The coordinates that an output depends on, and the terms that its process has."""

    columns: Indices
    # Both index into `columns`: sets that may interact, and sets of one type and range.
    groups: Sequence[Indices] = ()
    similar: Sequence[Indices] = ()
    # The permutations and subsets among them.
    item_sets: Sequence[ItemSet] = ()
    branches: Branches | None = None
    main_effects: bool = True
    # Whether the warp may bend, and the noise may be heteroscedastic.
    warped: bool = True
    # Whether rows far from the incumbent may have extra noise.
    local: bool = True
    # Whether the warp is linear around zero, a constraint's bound, or around the lowest value.
    about_zero: bool = False
    # The warp is about linear at least this far from that origin.
    linear_range: float = 0.0
    deterministic: bool = False
    # If false, a seed shifts all of its results by the same amount.
    seed_interactions: bool = True


# A replica that is linearised in its parameters. For points [m, d] it returns, in the output's
# units, the fitted values [m], their shift [m] to the prior mean, and features [m, p] whose weights
# are standard normal.
Trend = Callable[[Floats], tuple[Floats, Floats, Floats]]


class _KernelInputs(NamedTuple):
    """Points as the kernel takes them."""

    # From the incumbent, in units of the training rows' spread: [m, c].
    offsets: Floats
    # Of the main effects, times their prior standard deviations: [m, f].
    features: Floats
    # For each Matérn group, its scaled coordinates. The first has the ridge direction last.
    scaled: list[Floats]
    # The factor on the standard deviation of seed effects and noise: [m].
    noise_scale: Floats
    # With a trend: the prior mean [m], and the trend's features [m, p] on the warped scale.
    prior_mean: Floats | float = 0.0
    trend: Floats | None = None


class StructuredProcess:
    """The process of `rows` around the incumbent `centre`. Call `fit` or `condition` first.

    Points are [m, d]. Means and variances are on the warped scale, and average over all seeds.
    """

    _cholesky: Floats

    def __init__(
        self, rows: TrainingRows, centre: Floats, spec: KernelSpec, trend: Trend | None = None
    ) -> None:
        self.trend, self._trend_at_rows = trend, trend(rows.points) if trend else None
        self.rows, self.spec, self._centre = rows, spec, centre[spec.columns]
        self._values, size = rows.values[:, 0], len(spec.columns)
        offsets = rows.points[:, spec.columns] - self._centre
        self._spread = math.sqrt(np.square(offsets).mean()) + 1e-9
        self._offsets = offsets / self._spread
        self._saturated = _saturate(self._offsets)
        layout = self._offsets, self._centre / self._spread, spec.similar
        self._effects = (
            EffectsWithPairs(*layout, spec.item_sets) if spec.item_sets else MainEffects(*layout)
        )
        self._incumbent, self._loadings = centre, self._effects.loadings
        if spec.branches:
            self._loadings = block_diag(self._loadings, spec.branches.loadings)
        self._features = self._features_at(rows.points, self._offsets)
        # Most pairs of rows share no seed, so seed effects are computed only for those that do.
        # `_pairs` indexes a flattened [n, n] matrix.
        overlap, linear = rows.mutual_overlap(), self._offsets @ self._offsets.T / size
        self._pairs = np.flatnonzero(overlap > 0)
        self._pair_rows, self._pair_columns = np.divmod(self._pairs, len(rows))
        self._overlap, self._linear = overlap.take(self._pairs), linear.take(self._pairs)
        self._remoteness = np.square(linear.diagonal())
        # The warp's width is measured in the lower quartile of the distances from its origin.
        self._origin = 0.0 if spec.about_zero else float(self._values.min())
        gaps = np.sort(np.abs(self._values - self._origin))
        gaps = gaps[gaps > 0] if gaps.any() else np.array([1e-9 * abs(self._origin) or 1.0])
        self._width_unit = float(np.interp((len(gaps) - 1) / 4, np.arange(len(gaps)), gaps))
        least_unit = min(spec.linear_range, gaps[-1]) * math.exp(-MIN_WARP_WIDTH)
        self._width_unit = max(self._width_unit, least_unit)
        straight_width = float(np.log(10 * gaps[-1] / self._width_unit))
        steepest = (self._values.argsort().argsort() - (len(rows) - 1) / 2) @ self._offsets
        steepest *= np.sqrt(size) / (np.linalg.norm(steepest) + 1e-300)
        self._layout = HyperparameterLayout(spec, straight_width, steepest, trend is not None)
        self.log_probability = -np.inf

    def fit(self, start: Floats | None, steps: int) -> None:
        """Fit the hyperparameters in `steps` from `start`, or from the prior, and `condition`."""
        best, self.log_probability = _rprop(
            self.log_likelihood, self.gradient, self._layout.prior, start, steps
        )
        if best is not self.parameters:
            self._factorise(best)
        self._invert()

    def condition(self, parameters: Floats) -> None:
        """Condition on the rows. Raise `LinAlgError` if their covariance is singular."""
        self._factorise(parameters)
        self._invert()

    def mean(self, points: Floats) -> Floats:
        """Return the posterior mean [m]."""
        if points is self.rows.points:
            return self._mean(self._training, self._training_signal)
        inputs = self._inputs(points)
        return self._mean(inputs, self._signal(inputs, self._training))

    def moments(self, points: Floats, *, relative: bool = False) -> tuple[Floats, Floats]:
        """Return the mean [m] and its variance or, if `relative`, that of its gap to the first."""
        inputs = self._inputs(points)
        cross = self._signal(inputs, self._training)
        mean = self._mean(inputs, cross)
        features, variance = inputs.features, self._smooth_variance + CONSTANT_VARIANCE
        if relative:
            features, cross = features - features[0], cross - cross[0]
            with_first = self._smooth_kernel(inputs.scaled, [x[:1] for x in inputs.scaled])
            variance = 2 * (self._smooth_variance - with_first[:, 0])
        if inputs.trend is not None:
            trend = inputs.trend - inputs.trend[0] if relative else inputs.trend
            variance = variance + np.vecdot(trend, trend)
        whitened = cross @ self._whiten
        variance = variance + np.vecdot(features, features) - np.vecdot(whitened, whitened)
        return mean, np.maximum(variance, 1e-14)

    def lookahead(self, points: Floats, stream: int, count: int) -> tuple[Floats, Floats]:
        """Return the posterior cov(means, new results) and cov(new results), both [m, m].

        Each new result averages `count` replications, on the streams from `stream` on.
        """
        inputs, training = self._inputs(points), self._training
        additive, smooth, linear = self._kernel_terms(inputs, training)
        overlap = self.rows.seed_overlap(np.array([stream]), np.array([count]))[0]
        same = np.flatnonzero(overlap)
        seeds = self._seed_kernel(additive[:, same], smooth[:, same], linear[:, same])
        if inputs.trend is not None and training.trend is not None:
            seeds += self._scales[SEED_TREND] * inputs.trend @ training.trend[same].T
        seeds *= inputs.noise_scale[:, None] * (overlap * training.noise_scale)[same]
        means = _total_signal(additive, smooth, inputs, training) @ self._whiten
        results = means + seeds @ self._whiten[same]

        additive, smooth, linear = self._kernel_terms(inputs, inputs)
        signal, scale = _total_signal(additive.copy(), smooth, inputs, inputs), inputs.noise_scale
        independent = np.square(scale) / count
        shared = scale[:, None] * (scale / count) if stream >= 0 else np.diag(independent)
        seeds = self._seed_kernel(additive, smooth, linear) + self._seed_trend(inputs)
        among = signal + seeds * shared - results @ results.T
        distant = self._scales[DISTANT_NOISE] * np.square(linear.diagonal())
        among.flat[:: len(among) + 1] += self._scales[NOISE] * independent + distant
        return signal - means @ results.T, among

    def leave_one_out(self) -> Floats:
        """Return each row's value [n] as the other rows predict it, in the output's units."""
        precision = np.vecdot(self._whiten, self._whiten)
        return self.warp.backward(self._warped - self._alpha / precision)

    def leave_one_out_density(self) -> float:
        """Return the log density of each row given the others, summed, up to a constant.

        It is in the output's units, so processes with different warps can be compared. The errors
        are given Student's t distribution, so that one outlier cannot decide a comparison.
        """
        precision = np.vecdot(self._whiten, self._whiten)
        misfit = (ERROR_FREEDOM + 1) * np.log1p(np.square(self._alpha) / precision / ERROR_FREEDOM)
        return float(
            ((np.log(precision) - misfit) / 2 - np.log(self.warp.slope(self._warped))).sum()
        )

    def noise(self, points: Floats) -> Floats:
        """Return the variance [m] of one replication."""
        return self._noise(self._noise_scale(_saturate(self._offsets_of(points))))

    def noise_within_seed(self, points: Floats) -> tuple[float, float]:
        """Split the variance among these points' results on one seed: (seed effect, noise)."""
        inputs = self._inputs(points)
        scale = inputs.noise_scale
        seeds = self._seed_kernel(*self._kernel_terms(inputs, inputs)) + self._seed_trend(inputs)
        seeds *= np.outer(scale, scale)
        independent = self._scales[NOISE] * np.square(scale).mean()
        return float(seeds.diagonal().mean() - seeds.mean()), float(independent)

    def log_likelihood(self, parameters: Floats) -> float:
        """Return the log marginal likelihood in the output's units, and keep the `parameters`."""
        self._factorise(parameters)
        self._log_jacobian = np.log(self.warp.slope(self._warped)).sum()
        log_determinant = np.log(self._cholesky.diagonal()).sum()
        return float(-self._residuals @ self._alpha / 2 - log_determinant - self._log_jacobian)

    def gradient(self) -> Floats:
        """Return the gradient of the latest `log_likelihood`."""
        layout, scales, alpha, training = self._layout, self._scales, self._alpha, self._training
        gradient = np.zeros_like(self.parameters)

        # The derivative by the covariance K is (alpha alpha' - inverse of K) / 2. Everything below
        # uses minus twice that. LAPACK computes one triangle of it.
        triangle = lapack.dpotri(self._cholesky, lower=True)[0]
        triangle = blas.dsyr(-1.0, alpha, lower=True, a=triangle, overwrite_a=True)
        by_kernel, by_diagonal = np.add(triangle, triangle.T, order="C"), triangle.diagonal()
        np.fill_diagonal(by_kernel, by_diagonal)
        by_pair = by_kernel.take(self._pairs)
        by_seed_kernel = by_pair * self._shared

        gradient[NOISE] = by_diagonal @ self._independent
        gradient[DISTANT_NOISE] = by_diagonal @ self._remoteness * scales[DISTANT_NOISE]
        gradient[SEED_OFFSET] = by_seed_kernel.sum() * scales[SEED_OFFSET]
        copied = SEED_MAIN_EFFECTS, SEED_INTERACTIONS, SEED_SLOPE
        for index, term in zip(copied, self._pair_terms, strict=True):
            gradient[index] = by_seed_kernel @ term * scales[index]
        by_row = np.bincount(self._pair_rows, by_pair * self._seeds)
        gradient[layout.noise_slopes] = (by_row + by_diagonal * self._independent) @ self._saturated

        # A term of the signal counts once as itself, and once more in each seed's copy of it.
        flattened = by_kernel.reshape(-1)
        flattened[self._pairs] = by_pair + scales[SEED_MAIN_EFFECTS] * by_seed_kernel
        features = training.features.T
        gradient[layout.effects] = np.vecdot(features @ by_kernel, features) @ self._loadings

        flattened[self._pairs] = by_pair + scales[SEED_INTERACTIONS] * by_seed_kernel
        for index, (matern, falloff) in enumerate(self._materns):
            x, variance = training.scaled[index], self._group_variances[index]
            gradient[layout.group_variances][index] = np.vdot(by_kernel, matern) * variance
            weights = by_kernel * falloff
            pulls = (weights.sum(axis=1, keepdims=True) * x - weights @ x) * (variance * 2 / 3)
            by_lengthscale = np.vecdot(x.T, pulls.T)
            if index:
                gradient[layout.lengthscales][self.spec.groups[index - 1]] += by_lengthscale
            else:
                gradient[layout.lengthscales] = by_lengthscale[:-1]
                gradient[layout.ridge] = -pulls[:, -1] @ self._offsets
        gradient[LENGTHSCALE] = gradient[layout.lengthscales].sum()
        if training.trend is not None:
            gradient[SEED_TREND] = by_seed_kernel @ self._pair_trend
            flattened[self._pairs] = by_pair + scales[SEED_TREND] * by_seed_kernel
            by_trend = by_kernel @ training.trend
        gradient /= -2

        wider = Warp.standardising(self._values, self._origin, self.warp.width * np.exp(WIDTH_STEP))
        moved = wider.forward(self._values)
        jacobian_change = self._log_jacobian - np.log(wider.slope(moved)).sum()
        change = alpha @ (self._warped - moved) + jacobian_change
        if self._trend_at_rows and training.trend is not None:
            prior_mean, trend = _warped_trend(wider, *self._trend_at_rows)
            change += alpha @ (prior_mean - training.prior_mean)
            change -= np.vdot(by_trend, trend - training.trend)
        gradient[WARP_WIDTH] = change / WIDTH_STEP
        return gradient

    def _factorise(self, parameters: Floats) -> None:
        """Build the rows' covariance and its Cholesky factor, keeping what the gradient needs."""
        self.parameters, layout = parameters, self._layout
        scales = self._scales = np.exp(parameters)
        width = self._width_unit * scales[WARP_WIDTH]
        self.warp = Warp.standardising(self._values, self._origin, width)
        self._warped = self.warp.forward(self._values)
        self._feature_deviations = np.exp(self._loadings @ parameters[layout.effects] / 2)
        self._stretch = math.sqrt(5) / (scales[LENGTHSCALE] * scales[layout.lengthscales])
        self._group_variances = scales[layout.group_variances]
        self._smooth_variance = self._group_variances.sum()
        training = self._training = self._inputs_from(
            self._offsets, self._features, self._saturated, self._trend_at_rows
        )
        self._residuals = self._warped - training.prior_mean

        additive = training.features @ training.features.T
        self._materns = [matern_between(x, x) for x in training.scaled]
        smooth = self._weighted_sum(matern for matern, _ in self._materns)
        self._pair_terms = additive.take(self._pairs), smooth.take(self._pairs), self._linear
        noise_scale = training.noise_scale
        pair_scale = noise_scale.take(self._pair_rows) * noise_scale.take(self._pair_columns)
        self._shared = self._overlap * pair_scale
        self._seeds = self._seed_kernel(*self._pair_terms) * self._shared
        if training.trend is not None:
            self._pair_trend = np.take(self._seed_trend(training), self._pairs)
            self._seeds += self._pair_trend * self._shared
        self._independent = scales[NOISE] * np.square(noise_scale) / self.rows.counts

        self._training_signal = _total_signal(additive, smooth, training, training)
        covariance = self._training_signal.copy()
        flattened = covariance.reshape(-1)
        flattened[self._pairs] += self._seeds
        distant = scales[DISTANT_NOISE] * self._remoteness
        flattened[:: len(covariance) + 1] += self._independent + distant
        # The transpose is the same matrix, in the memory order that LAPACK can overwrite.
        self._cholesky, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance matrix is singular")
        self._alpha = lapack.dpotrs(self._cholesky, self._residuals, lower=True)[0]

    def _invert(self) -> None:
        self._whiten = lapack.dtrtri(self._cholesky, lower=True)[0].T

    def _offsets_of(self, points: Floats) -> Floats:
        return (points.take(self.spec.columns, axis=1) - self._centre) / self._spread

    def _inputs(self, points: Floats) -> _KernelInputs:
        offsets = self._offsets_of(points)
        trend = self.trend(points) if self.trend else None
        features = self._features_at(points, offsets)
        return self._inputs_from(offsets, features, _saturate(offsets), trend)

    def _features_at(self, points: Floats, offsets: Floats) -> Floats:
        features = self._effects(offsets)
        if branches := self.spec.branches:
            return np.hstack([features, branches.features(points, offsets, self._incumbent)])
        return features

    def _inputs_from(
        self,
        offsets: Floats,
        features: Floats,
        saturated: Floats,
        trend: tuple[Floats, Floats, Floats] | None,
    ) -> _KernelInputs:
        stretched, ridge = offsets * self._stretch, offsets @ self.parameters[self._layout.ridge]
        scaled = [np.concatenate([stretched, ridge[:, None]], axis=1)]
        scaled += [stretched[:, group] for group in self.spec.groups]
        features = features * self._feature_deviations
        warped_trend = _warped_trend(self.warp, *trend) if trend else ()
        return _KernelInputs(offsets, features, scaled, self._noise_scale(saturated), *warped_trend)

    def _noise_scale(self, saturated: Floats) -> Floats:
        return np.exp(saturated @ self.parameters[self._layout.noise_slopes] / 2)

    def _kernel_terms(
        self, left: _KernelInputs, right: _KernelInputs
    ) -> tuple[Floats, Floats, Floats]:
        """Return the covariances of the main effects, of the interactions, and of a unit slope."""
        linear = left.offsets / left.offsets.shape[1] @ right.offsets.T
        smooth = self._smooth_kernel(left.scaled, right.scaled)
        return left.features @ right.features.T, smooth, linear

    def _signal(self, left: _KernelInputs, right: _KernelInputs) -> Floats:
        """Return the prior covariance of the mean over all seeds."""
        smooth = self._smooth_kernel(left.scaled, right.scaled)
        return _total_signal(left.features @ right.features.T, smooth, left, right)

    def _smooth_kernel(self, left: list[Floats], right: list[Floats]) -> Floats:
        """Return the covariance of the interactions, from each group's scaled coordinates."""
        return self._weighted_sum(
            matern_between(*pair)[0] for pair in zip(left, right, strict=True)
        )

    def _weighted_sum(self, materns: Iterable[Floats]) -> Floats:
        return reduce(iadd, map(np.multiply, self._group_variances, materns))

    def _seed_kernel(self, additive: Floats, smooth: Floats, linear: Floats) -> Floats:
        """Return the covariance of one seed's effect, from the `_kernel_terms`."""
        scales = self._scales
        copies = scales[SEED_MAIN_EFFECTS] * additive + scales[SEED_INTERACTIONS] * smooth
        return np.asarray(copies + scales[SEED_SLOPE] * linear + scales[SEED_OFFSET])

    def _seed_trend(self, inputs: _KernelInputs) -> Floats | float:
        """Return the covariance [m, m] that a seed adds by changing the trend's parameters."""
        if inputs.trend is None:
            return 0.0
        return np.asarray(self._scales[SEED_TREND] * (inputs.trend @ inputs.trend.T))

    def _noise(self, noise_scale: Floats) -> Floats:
        scales = self._scales
        interactions = scales[SEED_INTERACTIONS] * self._smooth_variance
        at_centre = scales[SEED_OFFSET] + interactions + scales[NOISE]
        if (trend := self._training.trend) is not None:
            at_centre += scales[SEED_TREND] * np.square(trend[self._remoteness.argmin()]).sum()
        return np.asarray(at_centre * np.square(noise_scale))

    def _mean(self, inputs: _KernelInputs, cross: Floats) -> Floats:
        return self.warp.mean(
            inputs.prior_mean + cross @ self._alpha, self._noise(inputs.noise_scale)
        )


def _warped_trend(
    warp: Warp, values: Floats, shifts: Floats, features: Floats
) -> tuple[Floats, Floats]:
    """Return a trend's prior mean [m] and features [m, p], linearised on the warped scale."""
    slopes = 1 / (warp.spread * np.hypot(warp.width, values - warp.origin))
    return warp.forward(values) + slopes * shifts, slopes[:, None] * features


def _total_signal(
    additive: Floats, smooth: Floats, left: _KernelInputs, right: _KernelInputs
) -> Floats:
    """Return the covariance of the signal, in the memory of its `additive` term."""
    additive += smooth
    additive += CONSTANT_VARIANCE
    if left.trend is not None and right.trend is not None:
        additive += left.trend @ right.trend.T
    return additive


def _saturate(offsets: Floats) -> Floats:
    """Squash offsets into (-2, 2), so that the noise cannot grow without bound."""
    return np.asarray(2 * np.tanh(offsets / 2))


class HyperparameterLayout:
    """Where each block of hyperparameters lies in the vector, and their normal priors.

    At `straight_width`, the warp is linear over all the values. `steepest` [c] is the direction
    towards which the ridge's prior leans.
    """

    def __init__(
        self, spec: KernelSpec, straight_width: float, steepest: Floats, has_trend: bool = False
    ) -> None:
        self._has_trend = has_trend
        self._spec, self._straight_width, self._steepest = spec, straight_width, steepest
        size = len(spec.columns)
        self._further_kinds = PAIR_KINDS * bool(spec.item_sets) + BRANCH_KINDS * bool(spec.branches)
        effects = EFFECT_PARAMETERS + size + self._further_kinds
        self.effects = slice(COMMON_PARAMETERS, COMMON_PARAMETERS + effects)
        self.lengthscales = slice(self.effects.stop, self.effects.stop + size)
        self.noise_slopes = slice(self.lengthscales.stop, self.lengthscales.stop + size)
        self.ridge = slice(self.noise_slopes.stop, self.noise_slopes.stop + size)
        self.group_variances = slice(self.ridge.stop, None)

    @cached_property
    def prior(self) -> Floats:
        """The mean, standard deviation, lower bound and upper bound: [4, parameters].

        Variances are relative to that of the warped values, which is 1.
        """
        spec, straight_width, steepest = self._spec, self._straight_width, self._steepest
        size = len(spec.columns)
        straight = (straight_width, 1.0, straight_width, straight_width)
        warp_width = (1.0, 2.0, MIN_WARP_WIDTH, straight_width) if spec.warped else straight
        noise = (-9.0, 2.5, -15.0, 1.0) if spec.deterministic else (-4.0, 2.5, -13.0, 1.0)
        distant_noise = (-5.0, 2.5, -14.0, 1.0) if spec.local else _OFF
        seed_effects = [
            (-3.0, 2.5, -13.0, 2.0),  # offset
            (-5.0, 2.5, -14.0, 1.0),  # slope
            (-4.0, 2.0, -12.0, 3.0),  # main effects
            (-3.0, 2.0, -12.0, 3.0),  # interactions
            SEED_TREND_PRIOR if self._has_trend else _OFF,
        ]
        if not spec.seed_interactions:
            seed_effects[1:] = [_OFF] * 4
        # Distances grow with the root of the dimension, and so does the expected lengthscale.
        lengthscale = (np.log(2 * np.sqrt(size)) + 0.3, 1.0, -2.0, 5.0)
        # Joint curvature holds a variable in place on the others' evidence, so it starts lower.
        feature_kinds = [
            (-3.0 if kind == JOINT_CURVATURE else -2.0, 2.0, -14.0, 5.0)
            for kind in range(SPACING_POWER)
        ]
        # These two shrink with the dimension, since their effects add up over the variables.
        slope_sd, ridge_sd = 0.6 / np.sqrt(size), 1.2 / size
        noise_slope = (0.0, slope_sd, -3 * slope_sd, 3 * slope_sd) if spec.warped else (0, 1, 0, 0)
        ridge = [(ridge_sd * lean / 2, ridge_sd, -8 * ridge_sd, 8 * ridge_sd) for lean in steepest]
        prior = np.array(
            [
                warp_width,
                noise,
                distant_noise,
                *([_OFF] * 5 if spec.deterministic else seed_effects),
                lengthscale,
                *(feature_kinds if spec.main_effects else [_OFF] * SPACING_POWER),
                (0.5, 0.7, -1.0, 2.0),  # the power of the knot spacing
                *[(0.0, 1.0, -10.0, 6.0)] * size,  # each variable's main effect
                *[(-2.0, 2.0, -14.0, 5.0) if spec.main_effects else _OFF] * self._further_kinds,
                *[(0.0, 1.0, -4.0, 4.0)] * size,  # each variable's relative lengthscale
                *[noise_slope] * size,
                *ridge,
                *[(-1.0, 2.0, -12.0, 4.0)] * (1 + len(spec.groups)),  # each Matérn group's variance
            ]
        ).T
        if self._has_trend:
            kinds = slice(COMMON_PARAMETERS, COMMON_PARAMETERS + SPACING_POWER)
            for signal in (kinds, self.group_variances):
                prior[0, signal] -= TREND_EXPLAINS
            if spec.seed_interactions and not spec.deterministic:
                # A seed's copies of those terms are as large as before: their mean and upper bound.
                prior[::3, SEED_MAIN_EFFECTS : SEED_INTERACTIONS + 1] += TREND_EXPLAINS
        return prior


def _rprop(
    log_likelihood: Callable[[Floats], float],
    latest_gradient: Callable[[], Floats],
    prior: Floats,
    start: Floats | None,
    steps: int,
) -> tuple[Floats, float]:
    """Return the most probable parameters found in `steps` of Rprop, and their log probability."""
    mean, deviation, low, high = prior
    best = current = (mean if start is None else start).clip(low, high)
    strides = np.minimum(deviation, 1) * (COLD_STRIDE if start is None else WARM_STRIDE)
    previous, highest = np.zeros_like(best), -np.inf
    for step in range(steps):
        scores = (current - mean) / deviation
        if (value := log_likelihood(current) - scores @ scores / 2) > highest:
            best, highest = current, value
        if step == steps - 1:
            break
        gradient = latest_gradient() - scores / deviation
        agreement = np.sign(gradient * previous)
        factor = 1 + STRIDE_GROWTH * (agreement > 0) - STRIDE_SHRINKAGE * (agreement < 0)
        strides = np.minimum(strides * factor, 1)
        previous = gradient * (agreement >= 0)
        current = (current + strides * np.sign(gradient)).clip(low, high)
    return best, highest
