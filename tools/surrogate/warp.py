"""The output warp of a Gaussian process: asinh, linear near the best values and logarithmic beyond.

An unstable design may cost a hundred times as much as a good one. Without the warp, it would set
the model's scale and the good designs would all look alike.
"""

import math
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats

# Caps the log of the correction from median to mean. A few extreme results can make the noise look
# far larger than it is.
MAX_LOG_MEAN_CORRECTION = 2.0
# The share of the designs that `warp_batch` leaves in the linear part.
LINEAR_SHARE = 0.25


@dataclass(frozen=True)
class Warp:
    """The map `(asinh((value - origin) / width) - shift) / spread`.

    The fields are numbers, or arrays [runs, 1] for a batch. `max_sinh_argument` prevents
    overflow in the inverse.
    """

    origin: Floats | float
    width: Floats | float
    shift: Floats | float
    spread: Floats | float
    max_sinh_argument: float = 100

    @classmethod
    def standardising(cls, values: Floats, origin: float, width: Floats | float) -> "Warp":
        """Return the warp that gives `values` [n] mean 0 and standard deviation 1."""
        compressed = np.arcsinh((values - origin) / width)
        shift = float(compressed.sum()) / len(values)
        compressed -= shift
        return cls(origin, width, shift, math.sqrt(compressed @ compressed / len(values)) or 1.0)

    def forward(self, values: Floats) -> Floats:
        """Map values to the warped scale."""
        compressed = np.arcsinh((values - self.origin) / self.width)
        return np.asarray((compressed - self.shift) / self.spread)

    def backward(self, warped: Floats) -> Floats:
        """Map warped values back to the output's units."""
        return self.origin + self.above_origin(warped)

    def above_origin(self, warped: Floats) -> Floats:
        """Return `backward(warped) - origin`, without losing small differences to a huge origin."""
        return np.asarray(self.width * np.sinh(self._unstandardised(warped)))

    def slope(self, warped: Floats) -> Floats:
        """Return the derivative of `backward`, which converts a standard deviation."""
        return np.asarray(self.width * self.spread * np.cosh(self._unstandardised(warped)))

    def mean(self, warped: Floats, noise: Floats) -> Floats:
        """Return the warped value of the output's mean, given its warped median and noise variance.

        For a normal variable a, E sinh(a) = sinh(E a) exp(var(a) / 2). Without this correction, a
        design that is usually good and sometimes very bad would be judged by its usual results.
        """
        growth = np.exp(np.minimum(noise * self.spread**2 / 2, MAX_LOG_MEAN_CORRECTION))
        compressed = np.arcsinh(np.sinh(self._unstandardised(warped)) * growth)
        return np.asarray((compressed - self.shift) / self.spread)

    def _unstandardised(self, warped: Floats) -> Floats:
        limit = self.max_sinh_argument
        return np.asarray(np.minimum(np.maximum(warped * self.spread + self.shift, -limit), limit))


def warp_batch(scores: Floats, means: Floats, *, about_zero: bool) -> tuple[Warp, Floats]:
    """Return a warp for each run's scores [runs, n], and the warped scores, with NaN as zero.

    `means` are the scores averaged by design. They are warped, since the mean is what is optimised,
    and each replication's residual is added at the warp's local slope. The linear part lies around
    the lowest mean or, if `about_zero`, around a constraint's bound.
    """
    known = ~np.isnan(scores)
    filled = np.where(known, means, np.where(known.any(axis=1, keepdims=True), np.nan, 0.0))
    origin = np.nanmin(filled, axis=1, keepdims=True) * (0.0 if about_zero else 1.0)
    gaps = np.sort(np.abs(filled - origin), axis=1)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    residuals = np.where(known, scores - means, 0.0)
    # The width is a quantile of the positive gaps, and at least the typical noise.
    ties = (gaps == 0).sum(axis=1, keepdims=True)
    rank = ties + ((count - ties) * LINEAR_SHARE).astype(int)
    width = np.take_along_axis(gaps, np.minimum(rank, count - 1), axis=1)
    width = np.maximum(width, np.median(np.abs(residuals), axis=1, keepdims=True))
    width = np.where(width > 0, width, 1.0)
    compressed = np.arcsinh(np.nan_to_num(filled - origin) / width)
    values = (compressed + residuals / width / np.cosh(compressed)) * known
    shift = values.sum(axis=1, keepdims=True) / count
    values = (values - shift) * known
    spread = np.sqrt(np.square(values).sum(axis=1, keepdims=True) / count)
    spread = np.where(spread > 1e-9, spread, 1.0)
    return Warp(origin, width, shift, spread, max_sinh_argument=300), values / spread
