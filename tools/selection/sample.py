"""SAMPLE (Goodwin, Xu, Celik and Chen, 2024): OCBA on posteriors from a mixture over predictions.

Once the opening replications are in, EM fits a Gaussian mixture to pairs of a true mean f and its
predictions g, where f is seen through a sample mean of variance s^2 / n. The ordinal
transformation, the ranking by prediction, is cut into equal parts to start the clusters, and BIC
chooses their number. In an alternative's likeliest component, f given g is its prior.

Each component is held as the law of g and a regression of f on g, which is the same family as a
joint Gaussian. The regression's variance takes scoring steps, as EM's own crawl when it is small.
"""

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.ocba import Ocba
from simwright.tools.selection.samples import Prior, Samples
from simwright.tools.selection.trust import ranks, standardised

ITERATIONS = 12


class Sample(Ocba):
    """`predictions` are [runs, predictors, alternatives], as losses."""

    def __init__(self, predictions: Floats, *, components: int = 4, step: int | None = None):
        super().__init__(step=step)
        self._predictions, self._components = predictions, components
        self.prior: Prior | None = None

    def allocate(self, samples: Samples, count: int) -> Indices:
        """The next `count`. The first call fits the mixture."""
        self.prior = self.prior or mixture_prior(samples, self._predictions, self._components)
        return super().allocate(samples, count)

    def means(self, samples: Samples) -> Floats:
        """The posterior means."""
        prior = self.prior or mixture_prior(samples, self._predictions, self._components)
        return prior.updated(samples, samples.noises())[0]


def mixture_prior(samples: Samples, predictions: Floats, most: int) -> Prior:
    """The prior from the mixture of up to `most` components that has the least BIC."""
    seen, width = (samples.counts > 0).astype(float), predictions.shape[1]
    errors = samples.noises() / np.maximum(samples.counts, 1)
    centre = samples.of(samples.means, seen.argmax(axis=1))
    unit = np.sqrt((seen * (np.square(samples.means - centre) + errors)).mean(axis=1))[:, None]
    values, errors = seen * (samples.means - centre) / unit, errors / unit**2
    features, places = standardised(predictions), ranks(ranks(predictions).mean(axis=1))
    # A component has a weight, and the means and covariances of f and g.
    parameters = (width + 2) * (width + 3) // 2
    best = np.full((samples.runs, 1), np.inf)
    means, variances = values, np.ones_like(values)
    for count in range(1, max(1, min(most, samples.size // (2 * parameters))) + 1):
        start = np.minimum(places * count // samples.size, count - 1)
        member = (start[:, None] == np.arange(count)[:, None]) * 1.0
        likelihood, own, spread = _fit(member, features, values, errors, seen)
        bic = (count * parameters - 1) * np.log(samples.size) - 2 * likelihood[:, None]
        means, variances = np.where(bic < best, own, means), np.where(bic < best, spread, variances)
        best = np.minimum(bic, best)
    return Prior(centre + unit * means, unit**2 * variances)


def _fit(
    member: Floats, features: Floats, values: Floats, errors: Floats, seen: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log likelihood [runs] and each prior's mean and variance, from `member` [runs, c, k]."""
    values, errors, seen = values[:, None], errors[:, None], seen[:, None]
    eye, spread = np.eye(features.shape[1]), np.ones_like(member[..., :1])
    basis = np.concatenate([np.ones_like(values), features], axis=1)[:, None]
    for _ in range(ITERATIONS):
        sizes = member.sum(axis=2, keepdims=True) + 1e-9
        share = (member / sizes)[:, :, None]
        offsets = features[:, None] - (share * features[:, None]).sum(axis=3, keepdims=True)
        covariance = (share * offsets) @ offsets.swapaxes(2, 3) + 1e-4 * eye
        weights = seen * member / (spread + errors)
        weighted = basis * (weights / (weights.sum(axis=2, keepdims=True) + 1e-300))[:, :, None]
        normal = weighted @ basis.swapaxes(2, 3) + 1e-9 * np.eye(len(eye) + 1)
        slopes = np.linalg.solve(normal, weighted @ values[..., None])
        fitted = (slopes.swapaxes(2, 3) @ basis)[:, :, 0]
        misses, weights = np.square(values - fitted), weights / (spread + errors)
        scored = (weights * (misses - errors)).sum(axis=2) / (weights.sum(axis=2) + 1e-300)
        # No step takes more than half, so the variance stays above zero, as it does in EM.
        spread = np.maximum(
            scored[..., None], np.minimum(spread, _mean(misses + errors, weights)) / 2
        )
        logs = np.log(sizes / member.shape[2]) - 0.5 * (
            np.linalg.slogdet(covariance)[1][..., None]
            + (offsets * (np.linalg.inv(covariance) @ offsets)).sum(axis=2)
            + seen * (np.log(spread + errors) + misses / (spread + errors))
        )
        top = logs.max(axis=1, keepdims=True)
        member = np.exp(logs - top)
        total = member.sum(axis=1, keepdims=True)
        member /= total
    own = member.argmax(axis=1)[:, None]
    means, variances = (
        np.take_along_axis(np.broadcast_to(part, member.shape), own, axis=1)[:, 0]
        for part in (fitted, spread)
    )
    return (top + np.log(total)).sum(axis=(1, 2)), means, variances


def _mean(values: Floats, weights: Floats) -> Floats:
    total = weights.sum(axis=2, keepdims=True) + 1e-300
    return np.asarray((weights * values).sum(axis=2, keepdims=True) / total + 1e-12)
