"""The scale on which a Gaussian process sees a score.

An unstable design may cost a hundred times a good one, and would leave the good ones looking
alike. So scores pass through asinh, which is linear near the values that matter and logarithmic
far from them. Replications of one design are averaged first, since the mean is what is optimised.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats

# The share of the designs that fall in the linear part.
LINEAR_SHARE = 0.25


@dataclass(frozen=True)
class Scaling:
    """`(asinh((score - origin) / width) - shift) / spread`, with each field [runs, 1]."""

    origin: Floats
    width: Floats
    shift: Floats
    spread: Floats

    def forward(self, scores: Floats) -> Floats:
        """Scores [runs, k] on the model's scale."""
        return np.asarray(
            (np.arcsinh((scores - self.origin) / self.width) - self.shift) / self.spread
        )

    def backward(self, values: Floats) -> Floats:
        """Values [runs, k] in the score's own units."""
        return np.asarray(self.origin + self.width * np.sinh(self._angle(values)))

    def slope(self, values: Floats) -> Floats:
        """The derivative of `backward`, which turns a deviation into the score's own units."""
        return np.asarray(self.width * self.spread * np.cosh(self._angle(values)))

    def _angle(self, values: Floats) -> Floats:
        return np.clip(values * self.spread + self.shift, -300, 300)


def scale(scores: Floats, means: Floats, *, about_zero: bool) -> tuple[Scaling, Floats]:
    """A scaling for scores [runs, n], and the scores on it. Missing ones become zero.

    `means` are the scores averaged by design. The linear part lies around the lowest mean or, for
    a limit's excess, around zero.
    """
    known = ~np.isnan(scores)
    filled = np.where(known, means, np.where(known.any(axis=1, keepdims=True), np.nan, 0.0))
    origin = np.nanmin(filled, axis=1, keepdims=True) * (not about_zero)
    gaps = np.sort(np.abs(filled - origin), axis=1)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    residuals = np.where(known, scores - means, 0.0)
    # A quantile of the gaps above zero, and never so small that noise is bent as well.
    ties = (gaps == 0).sum(axis=1, keepdims=True)
    place = ties + ((count - ties) * LINEAR_SHARE).astype(int)
    width = np.take_along_axis(gaps, np.minimum(place, count - 1), axis=1)
    width = np.maximum(width, np.median(np.abs(residuals), axis=1, keepdims=True))
    width = np.where(width > 0, width, 1.0)
    angles = np.arcsinh(np.nan_to_num(filled - origin) / width)
    values = (angles + residuals / width / np.cosh(angles)) * known
    shift = values.sum(axis=1, keepdims=True) / count
    values = (values - shift) * known
    spread = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / count)
    spread = np.where(spread > 1e-9, spread, 1.0)
    return Scaling(origin, width, shift, spread), values / spread
