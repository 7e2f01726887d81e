"""The simulator's noise, as a deviation that may grow with the mean.

The SOCRATES paper's replicas have no noise at run time, which would favour greedy methods in
rehearsal. Residuals overstate the noise by the replica's lack of fit, so:

- A row's squared noise is taken as its residual when held out times its residual when fitted.
  For a linear smoother that product is unbiased where either square is not.
- Those are fitted robustly, since a lack of fit tends to come as a few large misses.
- An output that never came near zero is given no more noise than would allow that.
- Where designs were replicated, their scatter sets the level, since it holds no lack of fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.tools.replicas.scales import Scale

GROWTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# The log likelihood that growth must gain over a constant deviation.
GROWTH_GAIN = 2.0
# Residuals are cut off at this many times their median, which is 2.7 normal deviations.
CUT_OFF = 4.0
# The replications and replicated designs that make the residuals needless.
ENOUGH_REPEATS, ENOUGH_DESIGNS = 20, 8


@dataclass(frozen=True)
class Noise:
    """A deviation of `level` at `quiet`, which grows linearly on one side of it."""

    level: float = 0.0
    growth: float = 0.0
    quiet: float = 0.0

    def deviation(self, means: Floats) -> Floats:
        """The standard deviation of one replication at each mean."""
        return np.asarray(self.level * (1 + np.maximum(self.growth * (means - self.quiet), 0)))

    @classmethod
    def of(
        cls, observed: Floats, fitted: Floats, held_out: Floats, designs: Indices, scale: Scale
    ) -> "Noise":
        """From each row's value and its two predictions. A value or `held_out` may be NaN."""
        inside, outside = (scale.encode(observed) - scale.encode(p) for p in (fitted, held_out))
        sizes = np.sqrt(np.abs(inside * outside)) / scale.slope(fitted)
        tested = ~np.isnan(sizes)
        noise = _plausible(_fit(fitted[tested], sizes[tested], robust=True), scale)
        centres, scatter, repeats = _replications(observed, designs)
        # Identical copies are more likely a table pasted twice than a simulator without noise.
        if not (scatter > 1e-12 * np.abs(centres)).any():
            return noise
        if not noise.level or (repeats >= ENOUGH_REPEATS and len(set(centres)) >= ENOUGH_DESIGNS):
            return _fit(centres, scatter, robust=False)
        ratio = np.sqrt(np.mean((scatter / noise.deviation(centres)) ** 2))
        return replace(noise, level=float(noise.level * ratio ** (repeats / (repeats + 1))))


def _replications(observed: Floats, designs: Indices) -> tuple[Floats, Floats, int]:
    """For each replicated row, its design's mean and its unbiased distance from it; and the dof."""
    seen = ~np.isnan(observed)
    _, groups, sizes = np.unique(designs[seen], return_inverse=True, return_counts=True)
    again = sizes[groups] > 1
    counts = sizes[groups][again]
    centres = np.bincount(groups, observed[seen])[groups][again] / counts
    scatter = np.abs(observed[seen][again] - centres) * np.sqrt(counts / (counts - 1))
    return centres, scatter, len(groups) - len(sizes)


def _plausible(noise: Noise, scale: Scale) -> Noise:
    """The noise, made proportional to the mean if it would often have crossed zero, and did not."""
    if scale.low <= 0 <= scale.high or not scale.bent:
        return noise
    nearest = scale.low if scale.low > 0 else scale.high
    at_nearest, at_median = noise.deviation(np.array([nearest, scale.median]))
    if at_nearest <= abs(nearest) / 2:
        return noise
    return Noise(float(at_median * nearest / scale.median), 1 / nearest, nearest)


def _fit(means: Floats, sizes: Floats, robust: bool) -> Noise:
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
        ratios = sizes / deviations
        most = CUT_OFF * np.median(ratios[ratios > 0]) if robust else np.inf
        level = float(np.sqrt(np.mean(np.minimum(ratios, most) ** 2)))
        # A ratio beyond the cut-off counts by its logarithm, so it is softened but not free.
        beyond = np.log(np.maximum(ratios / most, 1)).sum()
        cost = np.log(level * deviations).sum() + 3 * beyond + GROWTH_GAIN * (shape.growth != 0)
        fits.append((cost, replace(shape, level=level)))
    return min(fits, key=lambda fit: fit[0])[1]
