"""A metamodel's prediction for every design in some contexts, and how sure the choice then is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from simwright.core.arrays import Flags, Floats, Indices

# A variance that stands for zero, and is safe to divide by.
MIN_VARIANCE = 1e-60
_QUANTILES = ndtri((np.arange(64) + 0.5) / 64)
# A model's standard errors rest on estimated variances and on a smoothness that may not hold. So
# they are taken to be too small by each of these factors, with this probability.
# `benchmarks/contexts_probabilities.py` measures the calibration that results.
_ERROR_FACTORS = ((1.0, 0.75), (2.0, 0.18), (4.0, 0.07))
# In judging whether two designs differ at all, the present context has this weight beside the
# training contexts. However alike they look, this share of a squared gap is taken as real.
_PRESENT_CONTEXT_WEIGHT, _MIN_RELIABILITY = 0.25, 0.1
# The most numbers that are held at once while a probability is integrated.
_MAX_CELLS = 500_000


@dataclass(frozen=True)
class LossPrediction:
    """Expected losses [contexts, designs], with their uncertainty.

    Attributes:
        means: The expected losses.
        error_variances: The variances of their errors.
        noise_variances: The variances of one replication.
        shared_variances: The variance [contexts] of a further error that is common to all designs,
            and so has no bearing on the choice.
        usable: False where a design failed.
        at_training: The same model's prediction for some of its training contexts.
    """

    means: Floats
    error_variances: Floats
    noise_variances: Floats
    shared_variances: Floats
    usable: Flags
    at_training: "LossPrediction | None" = None

    @property
    def losses(self) -> Floats:
        """The means, with infinity for a design that fails where another does not."""
        return np.where(self.usable | ~self.usable.any(1, keepdims=True), self.means, np.inf)

    @property
    def best(self) -> Indices:
        """The design to use in each context."""
        return np.asarray(self.losses.argmin(1))

    @property
    def standard_errors(self) -> Floats:
        """The standard errors of the means, with the shared error included."""
        return np.sqrt(self.error_variances + self.shared_variances[:, None])

    def pcs(self, chosen: Indices | None = None) -> Floats:
        """Return the probability that each context's `chosen` design, or else its best, is right.

        The best of several noisy means has usually been lucky, so its leads are shrunk. Errors are
        taken as independent, and as a heavy-tailed mixture of normals.
        """
        rows, losses = np.arange(len(self.means)), self.losses
        best = self.best if chosen is None else chosen
        leads = (losses - losses[rows, best, None]) * np.sqrt(self._reliability(best))
        leads[rows, best] = np.inf
        deviations = np.sqrt(np.maximum(self.error_variances, MIN_VARIANCE))
        total = np.zeros(len(rows))
        chunks = min(1 + leads.size * len(_QUANTILES) // _MAX_CELLS, len(_QUANTILES))
        for quantiles in np.array_split(_QUANTILES, chunks):
            best_errors = quantiles[:, None, None] * deviations[rows, best, None]
            for factor, weight in _ERROR_FACTORS:
                total += weight * ndtr((leads / factor - best_errors) / deviations).prod(-1).sum(0)
        return (total / len(_QUANTILES)).clip(max=1)

    def _reliability(self, best: Indices) -> Floats:
        """Return the share of each squared gap to the chosen design that is not noise.

        This is the James-Stein factor 1 - 1 / r, where the squared gap averages r error variances,
        here and at the training contexts.
        """
        reliability = np.ones(self.means.shape)
        if (training := self.at_training) is None:
            return reliability
        for design in np.unique(best):
            known = training.usable & training.usable[:, [design]]
            usual = (training._squared_scores(design) * known).sum(0) / np.maximum(known.sum(0), 1)
            here = self._squared_scores(design)[best == design]
            mixed = _PRESENT_CONTEXT_WEIGHT * here + (1 - _PRESENT_CONTEXT_WEIGHT) * usual
            reliability[best == design] = 1 - 1 / np.where(known.any(0), mixed, here).clip(1)
        return reliability.clip(_MIN_RELIABILITY)

    def _squared_scores(self, design: int) -> Floats:
        """Return the squared z score of the gap between `design` and each other design."""
        errors = np.maximum(self.error_variances + self.error_variances[:, [design]], MIN_VARIANCE)
        return np.asarray(np.square(self.means - self.means[:, [design]]) / errors)

    def extrapolated(self, distance: float) -> "LossPrediction":
        """Widen the errors for a context that is `distance` lengths of the range outside it.

        Standard errors double. One length away, they also match the spread among the designs.
        """
        spread = distance**2 * self.means.var(1)
        return replace(
            self,
            error_variances=4 * self.error_variances + spread[:, None],
            shared_variances=4 * self.shared_variances + spread,
        )


def knowledge_gradient(gap: Floats, deviation: Floats) -> Floats:
    """Return the expected amount by which a normal change of this `deviation` overturns a `gap`.

    That is s (phi(z) - z Phi(-z)), with s the deviation and z = |gap| / s.
    """
    z = np.minimum(np.abs(gap) / np.maximum(deviation, MIN_VARIANCE), 35.0)
    return np.asarray(deviation * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)))
