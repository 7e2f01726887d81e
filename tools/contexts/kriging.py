"""Stochastic kriging: a Gaussian process over the contexts for each design, in NumPy alone.

Each process has a Matérn 5/2 kernel, an unknown constant mean and an output scale. They share their
lengthscales, since one design's few noisy means say little about those. The search's Gaussian
process is not used, because a decision must not wait for torch to load.

The variance of a replication is a log-linear trend, corrected by nearby contexts. The trend alone
would overstate a noise that levels off, and the results there would count for nothing. Noise from
rare events has too few of them for a trend, and is only pooled over nearby contexts.
"""

from typing import Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat
from scipy.linalg import cho_solve, solve_triangular

from simwright.core.arrays import Flags, Floats
from simwright.tools.contexts.domain import ContextDomain, PolicyPart
from simwright.tools.contexts.observations import PENALTY_JUMP, PairStatistics
from simwright.tools.contexts.prediction import LossPrediction
from simwright.tools.surrogate.kernels import matern_at

# In units of a process's variance: the prior variance of its constant mean, and the jitter that
# keeps its covariance matrix well conditioned.
_MEAN_VARIANCE, _JITTER = 4.0, 1e-8
# A trend is followed this far past a range. Further out, a process would revert to its mean.
_MAX_EXTRAPOLATION = 0.25
# To bound the time of a fit, the lengthscales are learned from only this many designs.
_MAX_TUNED_DESIGNS = 12
# The ridge on the slopes of the noise's trend, and the damped Newton steps that fit them.
_NOISE_RIDGE, _NOISE_ITERATIONS = 0.5, 12


class KrigingParameters(PolicyPart):
    """A fitted `StochasticKriging`, as a policy file stores it.

    Attributes:
        means: The sample mean losses [contexts, designs].
        errors: The variances of those means.
        noise: The variances of one replication.
        lengths: The lengthscale of each coordinate.
        levels: The prior mean of each design.
        sizes: The output scale of each design.
    """

    type: Literal["gp"] = "gp"
    means: list[list[float]]
    errors: list[list[NonNegativeFloat]]
    noise: list[list[PositiveFloat]]
    lengths: list[PositiveFloat]
    levels: list[float]
    sizes: list[PositiveFloat]


class StochasticKriging:
    """The posterior of the processes. `counts` and `excluded` are [contexts, designs]."""

    def __init__(
        self,
        parameters: KrigingParameters,
        domain: ContextDomain,
        train_x: Floats,
        counts: Floats,
        excluded: Flags,
    ) -> None:
        self.domain, self.train_x, self._parameters = domain, train_x, parameters
        self.excluded, self.usable = excluded, (counts > 0) & ~excluded
        self.lengthscales, self.scales = np.array(parameters.lengths), np.array(parameters.sizes)
        self._prior_means, self._log_noise = parameters.levels, np.log(parameters.noise)
        means, errors = np.array(parameters.means), np.array(parameters.errors)
        if not (
            means.shape == errors.shape == self._log_noise.shape == counts.shape
            and len(self._prior_means) == len(self.scales) == counts.shape[1]
            and len(self.lengthscales) == train_x.shape[1]
        ):
            raise ValueError("its tables differ in size.")
        self.covariance = _kernel(domain.squared_distances(train_x, train_x, self.lengthscales))
        # For each design, the Cholesky factor and the whitened residuals.
        self._solved = []
        for design, rows in enumerate(self.usable.T):
            nugget = errors[rows, design] / self.scales[design] ** 2 + _JITTER
            factor = np.linalg.cholesky(self.covariance[np.ix_(rows, rows)] + np.diag(nugget))
            residuals = means[rows, design] - self._prior_means[design]
            self._solved.append((factor, solve_triangular(factor, residuals, lower=True)))

    def with_results(self, points: Floats, stats: PairStatistics) -> "StochasticKriging":
        """Return the posterior given further results at `points`, with the same hyperparameters."""
        parameters, noise = self._parameters, self.predict(points).noise_variances
        known = np.array(parameters.means)[self.usable]
        # A smooth model cannot fit a huge penalty, so the design is avoided there instead.
        penalty = known.max() + PENALTY_JUMP * (np.ptp(known) + np.sqrt(noise))
        penalised = (stats.counts > 0) & (stats.lowest > penalty)
        excluded = stats.given_up | penalised
        added = {"means": stats.means, "errors": _mean_errors(stats, noise), "noise": noise}
        joined = {name: getattr(parameters, name) + rows.tolist() for name, rows in added.items()}
        return StochasticKriging(
            parameters.model_copy(update=joined),
            self.domain,
            np.vstack([self.train_x, points]),
            np.vstack([self.usable, stats.counts]),
            np.vstack([self.excluded, excluded]),
        )

    def whiten(self, design: int, covariances: Floats) -> Floats:
        """Return A = L^-1 K for the prior `covariances` K [contexts, n] of n points.

        The posterior covariance of those points is their prior covariance minus A'A.
        """
        factor, rows = self._solved[design][0], covariances[self.usable[:, design]]
        return np.asarray(solve_triangular(factor, rows, lower=True, check_finite=False))

    def predict(self, points: Floats) -> LossPrediction:
        """Predict at points [n, d]."""
        domain, train_x = self.domain, self.train_x
        clipped = points.clip(-_MAX_EXTRAPOLATION, 1 + _MAX_EXTRAPOLATION)
        points = np.where(domain.nominal, points, clipped)
        covariances = _kernel(domain.squared_distances(train_x, points, self.lengthscales))
        means, errors = np.empty((2, len(points), len(self.scales)))
        usable = np.tile(self.usable.any(0), (len(points), 1))
        distances = domain.squared_distances(points, train_x) if self.excluded.any() else None
        for design, (_, residuals) in enumerate(self._solved):
            whitened = self.whiten(design, covariances)
            means[:, design] = self._prior_means[design] + residuals @ whitened
            errors[:, design] = np.maximum(1 + _MEAN_VARIANCE - (whitened**2).sum(0), _JITTER)
            if distances is not None and self.excluded[:, design].any():
                # A design is usable if it is so in the nearest context where it was tried.
                tried = self.usable[:, design] | self.excluded[:, design]
                usable[:, design] = self.usable[tried, design][distances[:, tried].argmin(1)]
        weights = _local_weights(domain, points, train_x) ** 4
        noise = np.exp(weights @ self._log_noise / weights.sum(1, keepdims=True))
        return LossPrediction(means, errors * self.scales**2, noise, np.zeros(len(points)), usable)


def _kernel(squared_distances: Floats) -> Floats:
    """Return the prior covariance, including that of the unknown constant mean."""
    return matern_at(np.sqrt(5 * squared_distances)) + _MEAN_VARIANCE


def fit_kriging(
    domain: ContextDomain,
    train_x: Floats,
    stats: PairStatistics,
    previous: KrigingParameters | None,
    *,
    tune: bool,
) -> KrigingParameters:
    """Fit the processes. Without `tune`, keep the `previous` hyperparameters and noise."""
    usable, reused = stats.usable, None if tune else previous
    noise = np.array(reused.noise) if reused else _fit_noise(domain, train_x, stats)
    errors = _mean_errors(stats, noise)
    worst = stats.means[usable].max()
    prior_means = np.array(
        [stats.means[rows, i].mean() if rows.any() else worst for i, rows in enumerate(usable.T)]
    )
    if reused:
        lengthscales, scales = np.array(reused.lengths), np.array(reused.sizes)
    else:
        residuals = (stats.means - prior_means) * usable
        lengthscales, scales = _tune(domain, train_x, residuals, errors, usable, previous)
    return KrigingParameters(
        means=(stats.means * usable).tolist(),
        errors=errors.tolist(),
        lengths=lengthscales.tolist(),
        levels=prior_means.tolist(),
        sizes=scales.tolist(),
        noise=noise.tolist(),
    )


def _mean_errors(stats: PairStatistics, noise: Floats) -> Floats:
    """Return the variances of the sample means, given the modelled `noise` of one replication."""
    # To trust a context less for having met a rare event would understate the event's rate.
    variances = noise if stats.rare_event() else stats.shrunk_variances(noise)
    return np.asarray(variances / np.maximum(stats.counts, 1) * stats.usable)


def _tune(
    domain: ContextDomain,
    train_x: Floats,
    residuals: Floats,
    errors: Floats,
    usable: Flags,
    previous: KrigingParameters | None,
) -> tuple[Floats, Floats]:
    """Return the MAP lengthscales [d] and output scales [designs], under log-normal priors."""
    from scipy.optimize import minimize

    width = train_x.shape[1]
    units = np.sqrt((residuals**2 + errors).sum(0) / np.maximum(usable.sum(0), 1))
    units = np.maximum(units, max(1e-3 * float(np.median(units)), 1e-30))
    prior_log_length = np.log(0.6 * np.sqrt(width))
    most_sampled = np.argsort(-usable.sum(0), kind="stable")[:_MAX_TUNED_DESIGNS]
    tuned = [design for design in most_sampled if usable[:, design].any()]
    used = usable[:, tuned].any(1)
    gaps = np.array([domain.squared_gaps(train_x[used], train_x[used], i) for i in range(width)])

    def negative_log_posterior(logs: Floats) -> tuple[float, Floats]:
        scaled = gaps * np.exp(-2 * logs[:width, None, None])
        distances = scaled.sum(0)
        root, covariance = np.sqrt(5 * distances), _kernel(distances)
        covariance_slopes = np.zeros(distances.shape)
        gradient = np.concatenate([logs[:width] - prior_log_length, logs[width:]])
        value = float(gradient @ gradient) / 2
        for index, design in enumerate(tuned, width):
            rows, variance = usable[:, design], np.exp(2 * logs[index])
            block = np.ix_(rows[used], rows[used])
            signal = variance * (covariance[block] + _JITTER * np.eye(rows.sum()))
            factor = np.linalg.cholesky(signal + np.diag(errors[rows, design] / units[design] ** 2))
            inverse = cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
            targets = residuals[rows, design] / units[design]
            solved = inverse @ targets
            value += targets @ solved / 2 + np.log(factor.diagonal()).sum()
            signal_slopes = inverse - np.outer(solved, solved)
            gradient[index] += (signal_slopes * signal).sum()
            covariance_slopes[block] += variance * signal_slopes
        distance_slopes = covariance_slopes * (1 + root) * np.exp(-root)
        gradient[:width] += 5 / 6 * (scaled * distance_slopes).sum((1, 2))
        return value, gradient

    start = np.concatenate([np.full(width, prior_log_length), np.zeros(len(tuned))])
    if previous:
        start = np.log([*previous.lengths, *(np.array(previous.sizes) / units)[tuned]])
    bounds = [(-3.5, 4.0)] * width + [(-3.0, 4.0)] * len(tuned)
    options = {"maxiter": 12 if previous else 30, "ftol": 1e-4}
    logs = minimize(  # type: ignore[call-overload]
        negative_log_posterior, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    ).x
    log_scales = np.full(usable.shape[1], np.median(logs[width:]))
    log_scales[tuned] = logs[width:]
    scales = units * np.exp(log_scales)
    # A design that looks flat may only not have been tried where the others vary.
    return np.exp(logs[:width]), np.maximum(scales, np.median(scales))


def _local_weights(domain: ContextDomain, points: Floats, train_x: Floats) -> Floats:
    """Return weights [n, contexts] that are 1 at the nearest, and fade over a fifth of a range."""
    gaps = domain.squared_distances(points, train_x)
    return np.asarray(np.exp((gaps.min(1, keepdims=True) - gaps) / (0.04 * train_x.shape[1])))


def _fit_noise(domain: ContextDomain, train_x: Floats, stats: PairStatistics) -> Floats:
    """Return a replication's variance [contexts, designs], also for pairs never simulated."""
    dof, floor = stats.dof, stats.variance_floor()
    if not dof.any():
        return np.full(dof.shape, floor)
    near = _local_weights(domain, train_x, train_x)
    if event := stats.rare_event():
        return np.maximum((near @ stats.squares + event[0]) / (near @ dof + event[1]), floor)
    # A little of the pooled variance keeps the log finite for a constant output.
    variances = (stats.squares + 0.01 * stats.pooled_variances()) / (dof + 0.01)
    # The trend is only roughly right, so the weight of any one context is capped.
    weights = dof / (1 + dof / 10)
    basis = np.column_stack([np.ones(len(train_x)), np.where(domain.nominal, 0, train_x - 0.5)])
    trend = np.exp(basis @ _gamma_regressions(basis, variances, weights / 2).T)
    ratios = (near @ (weights * variances / trend) + 0.5) / (near @ weights + 0.5)
    return np.asarray(np.maximum(trend * ratios, floor))


def _gamma_regressions(basis: Floats, variances: Floats, weights: Floats) -> Floats:
    """Return each design's coefficients [designs, basis], with slopes shrunk towards their mean."""
    ridge = np.array([0, *[_NOISE_RIDGE] * (basis.shape[1] - 1)])
    hessians = np.einsum("sk,sa,sb->kab", weights, basis, basis) + np.diag(ridge + 0.02)
    inverses, totals = np.linalg.inv(hessians), weights.sum(0)
    overall = (weights * variances).sum() / totals.sum()
    typical = np.where(totals > 0, (weights * variances).sum(0) / (totals + 1e-300), overall)
    fitted = np.zeros((len(totals), basis.shape[1]))
    fitted[:, 0] = np.log(typical)
    for _ in range(_NOISE_ITERATIONS):
        residuals = weights * (np.minimum(variances / np.exp(basis @ fitted.T), 50) - 1)
        gradients = residuals.T @ basis - ridge * (fitted - 0.8 * fitted.mean(0))
        fitted += 0.7 * np.einsum("kab,kb->ka", inverses, gradients).clip(-1, 1)
    return fitted
