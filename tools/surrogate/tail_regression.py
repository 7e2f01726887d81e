"""A regression of a CVaR on the design, from single replications of many designs.

After Rockafellar and Uryasev (2000), a CVaR is a quantile plus a multiple of the expected excess
over that quantile. The two are fitted separately:

    CVaR(x) = threshold(x) + k * exp(log excess(x))

The threshold is a quantile regression (Koenker and Bassett, 1978), which a rare, large loss does
not disturb. The excess is a generalised linear model with a log link (McCullagh and Nelder, 1989).
Its noise follows from its mean, so designs that have merely missed the tail do not look both safe
and well known. Both are polynomials with normal priors on their coefficients.

Departure: the threshold lies below the measure's own quantile, so that more results exceed it. The
factor k is then set so that the model gives the CVaR of the pooled residuals.
"""

import numpy as np

from simwright.core.arrays import Floats, Indices

# This many times the measure's share of the results exceed the threshold, and at most half do.
THRESHOLD_SHARE = 2
# Offsets from the designs' mean are scaled to this root mean square, for which the priors are set.
OFFSET_SIZE = 0.65
# Prior standard deviations of the constant, the first four powers and the products of two offsets.
# The threshold's are relative to the results' own. A tail has too few results to show much more
# than the slopes of the log excess, and its exponential supplies the curvature.
THRESHOLD_PRIOR = (100.0, 1.0, 1.0, 0.3, 0.3, 0.3)
EXCESS_PRIOR = (5.0, 1.5, 0.1, 0.02, 0.02, 0.05)
# With more coordinates than this, there are too many products to estimate.
MAX_INTERACTING = 10
# The excess's variance is this power of its mean. It would be 1 if designs differed only in how
# often they pass the threshold, and 2 if only in how far.
VARIANCE_POWER = 1.3
# The quantile's loss is rounded off within this share of the median absolute residual.
SMOOTHING = 0.2
# Both fits are iteratively reweighted least squares. The excess's steps are damped and limited.
STEPS, DAMPING, MAX_STEP_LENGTH = 25, 0.7, 2.0


class TailRegression:
    """The mean of the highest `share` of losses, fitted to `losses` [n] at `points` [n, d].

    Neither the points nor the losses may all be the same. `excess_ratio` is the greatest expected
    excess at the points, over the least.
    """

    def __init__(self, points: Floats, losses: Floats, share: float) -> None:
        self._centre = points.mean(axis=0)
        self._stretch = OFFSET_SIZE / np.sqrt(np.square(points - self._centre).mean())
        self._origin, self._unit = np.median(losses), np.ptp(losses)
        values = (losses - self._origin) / self._unit
        features, kinds = self._features(points)
        level = 1 - min(THRESHOLD_SHARE * share, 0.5)
        deviations = values.std() * np.take(THRESHOLD_PRIOR, kinds)
        self._threshold = _fit_quantile(features, values, level, deviations)
        residuals = values - features @ self._threshold
        excesses = np.maximum(residuals, 1e-12)
        self._log_excess, self._covariance = _fit_log_mean(
            features, excesses / excesses.mean(), np.take(EXCESS_PRIOR, kinds)
        )
        worst = np.sort(excesses)[-max(1, round(share * len(losses))) :]
        fitted = np.exp(features @ self._log_excess)
        self._factor = worst.mean() / fitted.mean()
        self.excess_ratio = float(fitted.max() / fitted.min())

    def mean(self, points: Floats) -> Floats:
        """Return the posterior mean [m] of the CVaR at points [m, d]."""
        features, _ = self._features(points)
        variance = np.vecdot(features @ self._covariance, features)
        excess = np.exp(np.minimum(features @ self._log_excess + variance / 2, 50))
        values = features @ self._threshold + self._factor * excess
        return np.asarray(self._origin + self._unit * values)

    def _features(self, points: Floats) -> tuple[Floats, Indices]:
        """Return the polynomial's terms [m, f], and each one's place in the priors [f]."""
        offsets = (points - self._centre) * self._stretch
        size = offsets.shape[1]
        first, second = np.triu_indices(size if size <= MAX_INTERACTING else 0, 1)
        powers = [offsets**power for power in range(1, 5)]
        terms = [np.ones((len(points), 1)), *powers, offsets[:, first] * offsets[:, second]]
        return np.hstack(terms), np.arange(len(terms)).repeat([term.shape[1] for term in terms])


def _fit_quantile(features: Floats, values: Floats, level: float, deviations: Floats) -> Floats:
    """Return the coefficients of a quantile, by the method of Hunter and Lange (2000)."""
    prior = np.diag(deviations**-2.0)
    weights = np.linalg.solve(features.T @ features + values.var() * prior, features.T @ values)
    for _ in range(STEPS):
        residuals = values - features @ weights
        sizes = np.maximum(np.abs(residuals), SMOOTHING * np.median(np.abs(residuals)) + 1e-6)
        scale = np.mean(residuals * (level - (residuals < 0))) + 1e-6
        weighted = features.T / (2 * sizes * scale)
        targets = values + (2 * level - 1) * sizes
        weights = np.linalg.solve(weighted @ features + prior, weighted @ targets)
    return np.asarray(weights)


def _fit_log_mean(features: Floats, values: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients of the log mean of values that average 1, and their covariance."""
    prior, weights = np.diag(deviations**-2.0), np.zeros(len(deviations))
    for _ in range(STEPS):
        means = np.exp(features @ weights)
        dispersion = np.square(values - means).sum() / np.sum(means**VARIANCE_POWER) + 1e-6
        weighted = features.T * means ** (2 - VARIANCE_POWER) / dispersion
        covariance = np.linalg.inv(weighted @ features + prior)
        step = covariance @ (weighted @ (values / means - 1) - prior @ weights)
        weights = weights + DAMPING * step / max(1, np.abs(features @ step).max() / MAX_STEP_LENGTH)
    return weights, covariance
