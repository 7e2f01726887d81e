"""What a metamodel expects of every design in some contexts, and how sure the choice then is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from simwright.core.arrays import Flags, Floats, Indices

QUANTILES = ndtri((np.arange(64) + 0.5) / 64)
TINY = 1e-60


@dataclass(frozen=True)
class Prediction:
    """Expected losses [contexts, designs], the variances of their errors, and of a replication.

    `shared` [contexts] is the variance of a further error that all designs have in common, and
    which therefore has no bearing on the choice. `usable` is false where a design failed.
    """

    means: Floats
    errors: Floats
    noise: Floats
    shared: Floats
    usable: Flags

    @property
    def losses(self) -> Floats:
        """The means, with infinity for a design that fails where another does not."""
        return np.where(self.usable | ~self.usable.any(1, keepdims=True), self.means, np.inf)

    @property
    def best(self) -> Indices:
        """The design to use in each context."""
        return np.asarray(self.losses.argmin(1))

    def probability(self) -> Floats:
        """That each context's chosen design is the best, if errors are normal and independent."""
        rows, best, losses = np.arange(len(self.means)), self.best, self.losses
        deviations = np.sqrt(np.maximum(self.errors, TINY))
        leads = losses - losses[rows, best, None]
        leads[rows, best] = np.inf
        total = np.zeros(len(rows))
        for quantile in QUANTILES:
            total += ndtr((leads - quantile * deviations[rows, best, None]) / deviations).prod(1)
        return total / len(QUANTILES)

    def widened(self, beyond: float) -> "Prediction":
        """For a context that lies `beyond` the learned range by so many of its lengths.

        Errors double. One whole length away, they also match the differences between designs.
        """
        scatter = beyond**2 * self.means.var(1)
        return replace(
            self, errors=4 * self.errors + scatter[:, None], shared=4 * self.shared + scatter
        )


def upper_gain(lead: Floats, spread: Floats) -> Floats:
    """The expected amount by which a normal error of this `spread` overturns a `lead`."""
    z = np.minimum(np.abs(lead) / np.maximum(spread, TINY), 35.0)
    return np.asarray(spread * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)))
