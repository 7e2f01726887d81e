"""What a replica should predict far from the rows that it learned from.

This is not in the SOCRATES paper. A network is as bold far from its data as near it, and an
optimiser seeks out exactly the places where that boldness is wrong. So the lack of fit is treated
as in kriging. Its variance is zero at a known design and grows with distance, to the held-out
figure at the usual distance. Near a known design, a prediction moves towards what was seen there.
Far away it reverts towards the mean, and under a warp its expected value moves towards the long
tail. A replica that fits well is left nearly unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from simwright.core.arrays import Floats
from simwright.tools.replicas.packing import Packed
from simwright.tools.replicas.scales import Scale

# Rows this dense leave little to doubt between them, and each one slows every prediction.
MOST_POINTS = 300
# How fast a row's leftover fades, per usual distance.
FADING = 4.0


@dataclass(frozen=True)
class Doubt:
    """Known `points` [n, d], usually `gap` apart, and the lack of fit in warped units.

    `misfit` [targets] is its held-out variance, and `leftovers` [n, targets] its value at each.
    """

    points: Packed
    gap: float
    misfit: Packed
    leftovers: Packed

    @classmethod
    def of(cls, points: Floats, fitted: Floats, held_out: Floats) -> "Doubt":
        """From shuffled rows' warped residuals [n, targets], as fitted and as held out, or NaN."""
        scored = np.maximum(np.isfinite(held_out).sum(axis=0), 1)
        # The product of the two residuals estimates the noise, which is no cause for doubt.
        noise = np.maximum(np.nansum(held_out * fitted, axis=0) / scored, 0)
        misfit = np.clip(np.nansum(held_out**2, axis=0) / scored - noise, 0, 1)
        points, first, designs, counts = np.unique(points, True, True, True, axis=0)
        leftovers = np.zeros((len(points), fitted.shape[1]))
        np.add.at(leftovers, designs.ravel(), np.nan_to_num(fitted))
        leftovers *= misfit / (counts[:, None] * misfit + noise + 1e-12)
        kept = np.argsort(first)[:MOST_POINTS]
        gaps = cdist(points[kept], points[kept])
        np.fill_diagonal(gaps, np.inf)
        gap = float(gaps.min(axis=1).mean()) if len(kept) > 1 else 1.0
        return cls(points[kept], max(gap, 1e-9), misfit, leftovers[kept])

    def temper(self, points: Floats, predicted: Floats, scales: Sequence[Scale]) -> Floats:
        """Predictions [..., n, targets] at `points` [n, d], with the doubt allowed for."""
        distances = cdist(points, self.points) / self.gap
        near = np.exp(-FADING * distances)
        nudges = near @ self.leftovers / np.maximum(near.sum(axis=1, keepdims=True), 1)
        variances = distances.min(axis=1, keepdims=True) * self.misfit
        shares, columns = variances / (1 + variances), []
        for index, scale in enumerate(scales):
            warped, share = scale.encode(predicted[..., index]) + nudges[:, index], shares[:, index]
            tempered = scale.decode((1 - share) * warped + share * scale.warped_spread / 2)
            columns.append(scale.keep_sign(tempered, predicted[..., index]))
        return np.stack(columns, axis=-1)
