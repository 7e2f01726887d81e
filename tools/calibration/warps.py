"""The scale on which an output is emulated: its own, or a logarithmic one.

A queue's waits span orders of magnitude, and their noise grows with them. In logarithms both are
tame. The emulator picks among these scales by likelihood (Box and Cox, 1964).
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats

# A density means nothing for an output with few values, such as a yes or no.
LEAST_DISTINCT = 10


@dataclass(frozen=True)
class Warp:
    """`log(value - origin)`, or the value itself if there is no origin."""

    origin: float | None = None

    def forward(self, values: Floats) -> Floats:
        """Values on this scale."""
        return values if self.origin is None else np.log(self._above(values))

    def slope(self, values: Floats) -> Floats:
        """The derivative of `forward`."""
        return np.ones_like(values) if self.origin is None else 1 / self._above(values)

    def expected(self, mean: Floats, variance: Floats | float = 0.0) -> Floats:
        """The expected value of an output that is normal on this scale."""
        if self.origin is None:
            return mean
        return np.asarray(self.origin + np.exp(np.minimum(mean + variance / 2, 170)))

    def _above(self, values: Floats) -> Floats:
        return np.maximum(values - (self.origin or 0.0), 1e-150)


def warps_for(simulated: Floats, measured: Floats) -> list[Warp]:
    """The scales worth trying, each of which holds all these values."""
    least = float(min(simulated.min(), measured.min(initial=np.inf)))
    reach = float(np.median(simulated)) - least
    if len(np.unique(simulated)) < LEAST_DISTINCT or reach <= 1e-9 * abs(least):
        return [Warp()]
    return [Warp(), Warp(least - reach), Warp(0.0 if least > 0 else least - reach / 5)]
