"""The scale on which a model sees an output: straight near the best values, logarithmic far off.

The likelihood chooses where it bends (Snelson and others, 2004), so a sum of costs stays a sum
and an unstable design cannot flatten the good ones.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats

# A few ruinous results can make the noise look far larger than it is.
MOST_GROWTH = 2.0


@dataclass(frozen=True)
class Warp:
    """`(asinh((value - origin) / width) - shift) / spread`."""

    origin: float
    width: float
    shift: float
    spread: float

    @classmethod
    def of(cls, values: Floats, origin: float, width: float) -> "Warp":
        """The warp that leaves `values` with a mean of zero and a deviation of one."""
        angles = np.arcsinh((values - origin) / width)
        return cls(origin, width, float(angles.mean()), float(angles.std()) or 1.0)

    def forward(self, values: Floats) -> Floats:
        """Values on the model's scale."""
        return np.asarray(
            (np.arcsinh((values - self.origin) / self.width) - self.shift) / self.spread
        )

    def backward(self, warped: Floats) -> Floats:
        """The inverse of `forward`."""
        return self.origin + self.height(warped)

    def height(self, warped: Floats) -> Floats:
        """How far above the origin, which keeps small differences between huge values."""
        return np.asarray(self.width * np.sinh(self._angles(warped)))

    def mean(self, warped: Floats, noise: Floats) -> Floats:
        """Where the mean in the output's units lies, given the median and the noise's variance.

        For a normal angle, E sinh(a) = sinh(E a) exp(var a / 2). Without this, a design that is
        mostly good and sometimes ruinous would be judged by its good days.
        """
        growth = np.exp(np.minimum(noise * self.spread**2 / 2, MOST_GROWTH))
        return np.asarray(
            (np.arcsinh(np.sinh(self._angles(warped)) * growth) - self.shift) / self.spread
        )

    def slope(self, warped: Floats) -> Floats:
        """The derivative of `backward`, which turns a deviation into the output's own units."""
        return np.asarray(self.width * self.spread * np.cosh(self._angles(warped)))

    def _angles(self, warped: Floats) -> Floats:
        return np.clip(warped * self.spread + self.shift, -100, 100)
