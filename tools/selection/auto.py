"""The default rule, `auto`: gCEI with pooled variances and a prior regressed on the predictors.

gCEI is the gradient of complete expected improvement (Avci, Nelson and Wächter, 2021). Each
replication goes where it most lowers the rivals' summed expected improvement over the leader.

The prior is the model of Fay and Herriot (1979). The sample means are regressed on each predictor
and on its ranks, with a residual variance for what the predictors miss. So a predictor's scale,
offset and sign do not matter. With no predictors, the prior is the spread of the means themselves.

Alternatives share seeds. Where `common_seeds.py` finds that their results are then correlated, its
paired estimates take the place of the sample means and their variances.

Departures:
- Tails are those of the t distribution, since the variances are estimated.
- The slopes count only as far as BIC supports them. The residual variance is set above its
  estimate, so that a single good alternative among equals is not shrunk away.
- A predictor may be right about most alternatives and wrong about the best. So each alternative has
  a small prior probability of being an outlier, whose mean is unrelated to its predictions.
- A leader that has yet to meet a rare, costly event has a small variance, and so would get few
  replications. Once any alternative's results are skewed, it gets as many as any rival.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.allocation import AllocationRule, apportion
from simwright.tools.selection.common_seeds import (
    PAIRING_GROWTH,
    PairedEstimates,
    paired_estimates,
    seed_correlation,
)
from simwright.tools.selection.estimates import (
    MeanEstimates,
    PooledVariance,
    SampleStatistics,
    pool_variances,
    ranks,
    standardised,
    weighted_average,
)

# The prior odds of an outlier, and its variance as a multiple of that among all the means.
OUTLIER_ODDS, OUTLIER_VARIANCE = 0.03, 4.0
# The weight of the gradient that ignores the prior, which hedges against a misleading predictor.
HEDGE_WEIGHT = 0.03
# To save time, the pool and the prior are refitted only when the results have grown by this factor.
REFIT_GROWTH = 1.3
# Later results change less, so a step is this share of the replications so far, up to a maximum.
STEP_SHARE, MAX_STEP = 0.03, 64
# Fisher scoring steps for the residual variance. A fixed number fits all runs of a batch together.
SCORING_ITERATIONS = 4
# Ranks let the regression bend, which takes this many alternatives per predictor to learn.
MIN_ALTERNATIVES_FOR_RANKS = 15
# A residual variance is raised by this many standard errors: always, and again with no predictors.
VARIANCE_MARGIN, NO_PREDICTOR_MARGIN = 0.3, 2.5


@dataclass(frozen=True)
class RegressionPrior:
    """The fitted `means`, their errors' variances, and the variance of true means around them.

    `marginal_variance` [runs, 1] is the variance among the true means, ignoring the predictors.
    """

    means: Floats
    fit_variances: Floats
    residual_variances: Floats
    marginal_variance: Floats

    def posterior(self, observed: MeanEstimates) -> MeanEstimates:
        """Return the moments of each posterior, a mixture over being an outlier or not."""
        residuals, errors = self.means - observed.means, observed.error_variances
        usual = self.residual_variances + errors
        outlier = np.maximum(errors + OUTLIER_VARIANCE * self.marginal_variance, usual)
        odds = np.exp(np.minimum(np.square(residuals) * (0.5 / usual - 0.5 / outlier), 50))
        odds *= OUTLIER_ODDS * np.sqrt(usual / outlier)
        probability = odds / (1 + odds)
        weight_gap = errors / usual - errors / outlier
        prior_weight = errors / usual - probability * weight_gap
        variances = (1 - prior_weight) * errors + prior_weight * prior_weight * self.fit_variances
        variances += probability * (1 - probability) * np.square(weight_gap * residuals)
        means = observed.means + prior_weight * residuals
        return replace(observed, means=means, error_variances=variances)


@dataclass(frozen=True)
class _Fit:
    """What is refitted only now and then. `is_paired` marks the runs in which seeds matter."""

    pool: PooledVariance
    correlation: Floats
    paired: PairedEstimates
    is_paired: Flags
    prior: RegressionPrior


class GceiRule(AllocationRule):
    """The method `auto`. `predictions` are [runs, predictors, alternatives], on any scale."""

    def __init__(
        self,
        predictions: Floats | None = None,
        *,
        step: int | None = None,
        common_seeds: bool = True,
    ) -> None:
        self._features = None if predictions is None else _features(predictions)
        self._step, self._common_seeds = step, common_seeds
        self._refit_at = self._pair_at = 0.0
        self._fitted: _Fit | None = None

    def step(self, samples: SampleStatistics) -> int:
        """Take longer steps as the results accumulate."""
        grown = min(int(STEP_SHARE * (samples.total - samples.size)), MAX_STEP)
        return self._step or max(1, grown, samples.size // 100)

    def sharing(self, samples: SampleStatistics) -> Flags | None:
        """Share seeds, except where the last fit found that this does harm."""
        if not self._common_seeds:
            return None
        return self._fitted.paired.sharing if self._fitted else np.ones(samples.means.shape, bool)

    def estimates(self, samples: SampleStatistics) -> MeanEstimates:
        """Return the estimates that the next allocation starts from."""
        return self._current(samples)[0]

    def means(self, samples: SampleStatistics) -> Floats:
        """Return the posterior means."""
        return self.posterior(samples).means

    def posterior(self, samples: SampleStatistics) -> MeanEstimates:
        """Return the posterior from a fresh fit."""
        fit = self._fit(samples)
        observed = fit.paired.relative
        posterior = fit.prior.posterior(observed)
        # The t tails come from the results alone, so they fade as the prior takes over.
        data_weight = np.clip(posterior.error_variances / observed.error_variances, 0.01, 1)
        return replace(posterior, dof=observed.dof / np.square(data_weight))

    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Apportion the replications by how much each would lower the expected improvement."""
        observed, prior, paired = self._current(samples)
        posterior = prior.posterior(observed)
        leader = samples.leader(posterior.means)
        gradients = _gradients(samples, posterior, posterior, leader)
        hedges = HEDGE_WEIGHT * _gradients(samples, observed, posterior, leader)
        gradients[samples.all_runs, leader] = (gradients + hedges).sum(axis=1)
        # One more replication lowers a variance v by v^2 / noise.
        gains = gradients * np.square(posterior.error_variances / observed.error_variances) + hedges
        noise = observed.noise_variances
        weights = np.sqrt(gains * (noise / samples.take(noise, leader)) + 1e-300)
        # A rival's result on a shared seed is of little use until the leader has run on that too.
        keeps_up = paired | (samples.skewed_extremes() > 0).any(axis=1)
        weights[keeps_up, leader[keeps_up]] = weights[keeps_up].max(axis=1)
        return apportion(samples, weights, count)

    def _current(self, samples: SampleStatistics) -> tuple[MeanEstimates, RegressionPrior, Flags]:
        """Return the estimates, their prior, and the runs in which they are paired by seed."""
        if self._fitted is None or samples.total >= self._refit_at:
            self._fitted, self._pair_at = self._fit(samples), PAIRING_GROWTH * samples.total
            # Only repeats inform the variances, so while they are few, refit when they double.
            self._refit_at = min(REFIT_GROWTH * samples.total, 2 * samples.total - samples.size + 1)
        fit = self._fitted
        independent = fit.pool.estimates(samples)
        if not fit.is_paired.any():
            return independent, fit.prior, fit.is_paired
        if samples.total >= self._pair_at:
            relative = paired_estimates(samples, independent, fit.correlation).relative
            self._fitted = fit = replace(fit, paired=replace(fit.paired, relative=relative))
            self._pair_at = PAIRING_GROWTH * samples.total
        is_paired = fit.is_paired[:, None]
        parts = zip(vars(fit.paired.relative).values(), vars(independent).values(), strict=True)
        observed = MeanEstimates(*(np.where(is_paired, *pair) for pair in parts))
        # A new seed moves all paired means together, and the prior has to move with them.
        weights = (samples.counts > 0) / (fit.prior.residual_variances + observed.error_variances)
        shift = weighted_average(observed.means - fit.prior.means, weights)
        prior = replace(fit.prior, means=fit.prior.means + is_paired * shift)
        return observed, prior, fit.is_paired

    def _fit(self, samples: SampleStatistics) -> _Fit:
        pool = pool_variances(samples)
        independent = pool.estimates(samples)
        correlation = seed_correlation(samples, independent)
        paired = paired_estimates(samples, independent, correlation)
        prior = _fit_prior(samples, paired.relative, self._features)
        return _Fit(pool, correlation, paired, np.asarray(paired.paired.any(axis=1)), prior)


def _gradients(
    samples: SampleStatistics, rivals: MeanEstimates, posterior: MeanEstimates, leader: Indices
) -> Floats:
    """Return how fast each rival's expected improvement falls with the variance of its gap."""
    leader_mean = samples.take(posterior.means, leader)
    leader_variance = samples.take(posterior.error_variances, leader)
    gap_variances = rivals.error_variances + leader_variance
    scores = np.square(np.maximum(rivals.means - leader_mean, 0)) / (gap_variances * rivals.dof)
    densities = np.exp(-0.5 * rivals.dof * np.log1p(scores))
    gradients = densities * np.sqrt(leader_variance / gap_variances)
    gradients[samples.all_runs, leader] = 0
    return samples.masked(gradients, 0)


def _features(predictions: Floats) -> Floats:
    """Return the regressors [runs, features, alternatives]."""
    if predictions.shape[2] >= MIN_ALTERNATIVES_FOR_RANKS * predictions.shape[1]:
        predictions = np.concatenate([predictions, ranks(predictions)], axis=1)
    return standardised(predictions)


def _fit_prior(
    samples: SampleStatistics, observed: MeanEstimates, features: Floats | None
) -> RegressionPrior:
    """Average the regressions with and without the predictors, weighted by BIC."""
    seen, errors = samples.counts > 0, observed.error_variances
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    centre = samples.take(observed.means, seen.argmax(axis=1))
    values = seen * (observed.means - centre)
    level = values.sum(axis=1, keepdims=True) / count
    centre, values = centre + level, seen * (values - level)
    unit = (seen * (np.square(values) + errors)).sum(axis=1, keepdims=True) / count + 1e-300
    values, errors = values / np.sqrt(unit), np.where(seen, errors / unit + 1e-30, np.inf)
    flat = _regress(values, errors, count, None)
    marginal = np.ones_like(flat.residual_variance)
    for _ in range(SCORING_ITERATIONS):
        # An upper bound on a variance takes its standard error at that bound.
        information = np.square(1 / (marginal + errors)).sum(axis=1, keepdims=True)
        marginal = flat.residual_variance + NO_PREDICTOR_MARGIN * np.sqrt(2 / (information + 1e-12))
    fit = flat._replace(residual_variance=marginal)
    if features is not None:
        sloped, width = _regress(values, errors, count, features), features.shape[1]
        gain = _deviance(values, errors, flat) - _deviance(values, errors, sloped)
        odds = np.exp(np.clip((gain - width * np.log(count)) / 2, -50, 50))
        weight = (count > width + 2) * odds / (1 + odds)
        parts = zip(fit, sloped, strict=True)
        fit = _MeansRegression(*((1 - weight) * a + weight * b for a, b in parts))
    return RegressionPrior(
        means=centre + np.sqrt(unit) * fit.means,
        fit_variances=unit * fit.fit_variances,
        residual_variances=unit * fit.residual_variance,
        marginal_variance=unit * marginal,
    )


class _MeansRegression(NamedTuple):
    """One regression, in standardised units. Its fields are as in `RegressionPrior`."""

    means: Floats
    fit_variances: Floats
    residual_variance: Floats


def _regress(
    values: Floats, errors: Floats, count: Floats, features: Floats | None
) -> _MeansRegression:
    """Alternate weighted least squares with a Fisher scoring step for the residual variance."""
    width = 0 if features is None else features.shape[1]
    # Fitting shrinks the squared residuals by this factor, on average.
    shrinkage = count / np.maximum(count - width - 1, 1)
    variance = np.ones_like(values[:, :1])
    for _ in range(SCORING_ITERATIONS):
        weights = 1 / (variance + errors)
        total = weights.sum(axis=1, keepdims=True) + 1e-300
        fitted, fit_variances = (weights * values).sum(axis=1, keepdims=True) / total, 1 / total
        if features is not None:
            centred = features - features @ (weights / total)[..., None]
            weighted = centred * weights[:, None]
            # A small ridge, since a predictor and its ranks may be collinear.
            ridge = (0.25 + 1e-9 * total[..., None]) * np.eye(width)
            solved = np.linalg.inv(weighted @ centred.swapaxes(1, 2) + ridge) @ centred
            fitted = fitted + ((weighted @ values[..., None]) * solved).sum(axis=1)
            fit_variances = fit_variances + (solved * centred).sum(axis=1)
        information = np.square(weights).sum(axis=1, keepdims=True) + 1e-300
        squares = np.square(weights * (values - fitted)).sum(axis=1, keepdims=True)
        score = shrinkage * squares - total
        standard_error = np.minimum(np.sqrt(2 * shrinkage / information), 1e6)
        variance = np.maximum(variance + score / information, 0) + VARIANCE_MARGIN * standard_error
    return _MeansRegression(fitted, fit_variances, variance)


def _deviance(values: Floats, errors: Floats, fit: _MeansRegression) -> Floats:
    """Return minus twice the log likelihood [runs, 1], up to a constant."""
    total = fit.residual_variance + errors
    parts = np.where(errors < np.inf, np.log(total) + np.square(values - fit.means) / total, 0)
    return np.asarray(parts.sum(axis=1, keepdims=True))
