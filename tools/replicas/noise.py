"""The simulator's noise, as a deviation that may grow with the mean.

The SOCRATES paper's replicas have no noise at run time, which would favour greedy methods in
rehearsal. Residuals overstate the noise by the replica's lack of fit, so two things are done:

- A row's squared noise is taken as its residual when held out times its residual when fitted.
  For a linear smoother that product is unbiased where either square is not.
- Where designs were replicated, their scatter sets the level, since it holds no lack of fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from simwright.core.arrays import Floats, Indices

GROWTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# The log likelihood that growth must gain over a constant deviation.
GROWTH_GAIN = 2.0
# How many replications the residuals' level is worth, and how many make residuals needless.
RESIDUAL_WORTH, ENOUGH_REPEATS = 1, 20


@dataclass(frozen=True)
class Noise:
    """A deviation of `level` at `quiet`, which grows linearly on one side of it."""

    level: float = 0.0
    growth: float = 0.0
    quiet: float = 0.0

    def deviation(self, means: Floats) -> Floats:
        """The standard deviation of one replication at each mean."""
        return self.level * (1 + np.maximum(self.growth * (means - self.quiet), 0))

    @classmethod
    def of(cls, observed: Floats, fitted: Floats, held_out: Floats, designs: Indices) -> "Noise":
        """From each row's value and its two predictions. A value or `held_out` may be NaN."""
        seen = ~np.isnan(observed)
        observed, fitted, held_out = observed[seen], fitted[seen], held_out[seen]
        designs = np.unique(designs[seen], return_inverse=True)[1]
        counts = np.bincount(designs)[designs]
        centres = np.bincount(designs, observed)[designs] / counts
        again, repeats = counts > 1, len(designs) - len(set(designs))
        scatter = (observed - centres)[again] * np.sqrt(counts[again] / (counts[again] - 1))
        tested = ~np.isnan(held_out)
        sizes = np.sqrt(np.abs(observed - fitted)) * np.sqrt(np.abs(observed - held_out))
        noise = _fit(fitted[tested], sizes[tested])
        # Identical copies are more likely a table pasted twice than a simulator without noise.
        if not (np.abs(scatter) > 1e-12 * np.abs(centres[again])).any():
            return noise
        if not noise.level or (repeats >= ENOUGH_REPEATS and len(set(centres[again])) >= 8):
            return _fit(centres[again], np.abs(scatter))
        ratio = np.sqrt(np.mean((scatter / noise.deviation(centres[again])) ** 2))
        return replace(
            noise, level=float(noise.level * ratio ** (repeats / (repeats + RESIDUAL_WORTH)))
        )


def _fit(means: Floats, sizes: Floats) -> Noise:
    """The most likely noise, if `sizes` were the absolute values of normal errors."""
    if not sizes.any():
        return Noise()
    low, high = float(means.min()), float(means.max())
    shapes = [Noise(1.0)]
    if high > low:
        shapes += [Noise(1.0, growth / (high - low), low) for growth in GROWTHS]
        shapes += [Noise(1.0, -growth / (high - low), high) for growth in GROWTHS]
    fits = []
    for shape in shapes:
        deviations = shape.deviation(means)
        level = float(np.sqrt(np.mean((sizes / deviations) ** 2)))
        cost = np.log(level * deviations).sum() + GROWTH_GAIN * (shape.growth != 0)
        fits.append((cost, replace(shape, level=level)))
    return min(fits, key=lambda fit: fit[0])[1]
