"""SAMPLE (Goodwin, Xu, Celik and Chen, 2024): OCBA on posteriors from a mixture over predictions.

After the initial replications, EM fits a Gaussian mixture to pairs of a true mean f and its
predictions g, where f is seen through a sample mean of variance s^2 / n. The ordinal
transformation, the ranking by prediction, is cut into equal parts to start the clusters, and BIC
chooses their number. An alternative's prior is f given g in its likeliest component.

The tutorial's equation 6 does not say which variance it takes. The form "sample" takes that of one
replication, as OCBA does. The form "posterior" takes that of equation 5, which shrinks as an
alternative is sampled, and so spreads the replications more widely.

Each component is held as the law of g and a regression of f on g, which is the same family as a
joint Gaussian. The residual variance takes Fisher scoring steps, as EM's are slow when it is small.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.selection.allocation import OcbaRule
from simwright.tools.selection.estimates import SampleStatistics, ranks, standardised

# A fixed number, so that all runs of a batch are fitted together.
EM_ITERATIONS = 12


@dataclass(frozen=True)
class NormalPrior:
    """A normal prior for each alternative's mean loss."""

    means: Floats
    variances: Floats

    def posterior(self, samples: SampleStatistics, noise: Floats) -> tuple[Floats, Floats]:
        """Return the posterior means and variances, if one replication has the variance `noise`."""
        prior_weight = noise / (noise + samples.counts * self.variances)
        means: Floats = samples.means + prior_weight * (self.means - samples.means)
        return means, np.asarray(prior_weight * self.variances)


class SampleRule(OcbaRule):
    """The SAMPLE algorithm. `predictions` are losses [runs, predictors, alternatives]."""

    def __init__(
        self,
        predictions: Floats,
        *,
        components: int = 4,
        step: int | None = None,
        variance: str = "sample",
    ) -> None:
        super().__init__(step=step)
        self._predictions, self._components, self._variance = predictions, components, variance
        self.prior: NormalPrior | None = None

    def _moments(self, samples: SampleStatistics) -> tuple[Floats, Floats]:
        """Return the posterior means, and the chosen variances. The first call fits the mixture."""
        self.prior = self.prior or mixture_prior(samples, self._predictions, self._components)
        noise = samples.positive_variances()
        means, variances = self.prior.posterior(samples, noise)  # Equations 4 and 5.
        return means, variances if self._variance == "posterior" else noise

    def means(self, samples: SampleStatistics) -> Floats:
        """Return the posterior means."""
        prior = self.prior or mixture_prior(samples, self._predictions, self._components)
        return prior.posterior(samples, samples.positive_variances())[0]


def mixture_prior(samples: SampleStatistics, predictions: Floats, components: int) -> NormalPrior:
    """Fit mixtures of up to `components` components, and return the prior of the best by BIC."""
    seen, predictors = (samples.counts > 0).astype(float), predictions.shape[1]
    errors = samples.positive_variances() / np.maximum(samples.counts, 1)
    centre = samples.take(samples.means, seen.argmax(axis=1))
    unit = np.sqrt((seen * (np.square(samples.means - centre) + errors)).mean(axis=1))[:, None]
    values, errors = seen * (samples.means - centre) / unit, errors / unit**2
    features, ordinals = standardised(predictions), ranks(ranks(predictions).mean(axis=1))
    # A component has a weight, and the means and covariances of f and g.
    parameters = (predictors + 2) * (predictors + 3) // 2
    best_bic = np.full((samples.runs, 1), np.inf)
    means, variances = values, np.ones_like(values)
    for count in range(1, max(1, min(components, samples.size // (2 * parameters))) + 1):
        clusters = np.minimum(ordinals * count // samples.size, count - 1)
        membership = (clusters[:, None] == np.arange(count)[:, None]) * 1.0
        likelihood, new_means, new_variances = _fit_em(membership, features, values, errors, seen)
        bic = (count * parameters - 1) * np.log(samples.size) - 2 * likelihood[:, None]
        means = np.where(bic < best_bic, new_means, means)
        variances = np.where(bic < best_bic, new_variances, variances)
        best_bic = np.minimum(bic, best_bic)
    return NormalPrior(centre + unit * means, unit**2 * variances)


def _fit_em(
    membership: Floats, features: Floats, values: Floats, errors: Floats, seen: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the log likelihood [runs], and each alternative's prior mean and variance.

    `values` are the standardised sample means, with the variances `errors`. `seen` is 0 for an
    alternative with no result. EM starts from `membership` [runs, components, alternatives].
    """
    values, errors, seen = values[:, None], errors[:, None], seen[:, None]
    eye, variance = np.eye(features.shape[1]), np.ones_like(membership[..., :1])
    basis = np.concatenate([np.ones_like(values), features], axis=1)[:, None]
    for _ in range(EM_ITERATIONS):
        # The M step: each component's law of g, and its regression of f on g.
        sizes = membership.sum(axis=2, keepdims=True) + 1e-9
        share = (membership / sizes)[:, :, None]
        offsets = features[:, None] - (share * features[:, None]).sum(axis=3, keepdims=True)
        covariance = (share * offsets) @ offsets.swapaxes(2, 3) + 1e-4 * eye
        weights = seen * membership / (variance + errors)
        weighted = basis * (weights / (weights.sum(axis=2, keepdims=True) + 1e-300))[:, :, None]
        gram = weighted @ basis.swapaxes(2, 3) + 1e-9 * np.eye(len(eye) + 1)
        slopes = np.linalg.solve(gram, weighted @ values[..., None])
        fitted = (slopes.swapaxes(2, 3) @ basis)[:, :, 0]
        squares, weights = np.square(values - fitted), weights / (variance + errors)
        total_weight = weights.sum(axis=2, keepdims=True) + 1e-300
        scored = (weights * (squares - errors)).sum(axis=2, keepdims=True) / total_weight
        ceiling = (weights * (squares + errors)).sum(axis=2, keepdims=True) / total_weight + 1e-12
        # A step at most halves the variance, so that it stays positive, as it does in EM.
        variance = np.maximum(scored, np.minimum(variance, ceiling) / 2)
        # The E step.
        logs = np.log(sizes / membership.shape[2]) - 0.5 * (
            np.linalg.slogdet(covariance)[1][..., None]
            + (offsets * (np.linalg.inv(covariance) @ offsets)).sum(axis=2)
            + seen * (np.log(variance + errors) + squares / (variance + errors))
        )
        top = logs.max(axis=1, keepdims=True)
        membership = np.exp(logs - top)
        total = membership.sum(axis=1, keepdims=True)
        membership /= total
    likeliest = membership.argmax(axis=1)[:, None]
    means, variances = (
        np.take_along_axis(np.broadcast_to(part, membership.shape), likeliest, axis=1)[:, 0]
        for part in (fitted, variance)
    )
    return (top + np.log(total)).sum(axis=(1, 2)), means, variances
