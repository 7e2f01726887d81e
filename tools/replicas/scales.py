"""The scales on which a recorded output is modelled and its errors are measured.

The SOCRATES paper measures squared error in raw units. A queue's costs then let a few unstable
designs decide the whole fit, so a skewed output is *warped*: a shifted logarithm, chosen by its
Box-Cox likelihood, shrinks the long tail.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats

STRAIGHT = 1e6
KNEES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
# The log likelihood that a warp must gain over none.
WARP_GAIN = 2.0


@dataclass(frozen=True)
class Scale:
    """An output's range, and maps from its own units to ones of mean 0 and deviation 1.

    The warp is linear up to `edge`, the short-tailed end of the data, and turns logarithmic about
    `knee` beyond it. `knee` is negative if the long tail points down. Both are in standard units.
    """

    centre: float
    spread: float
    low: float
    median: float
    high: float
    edge: float = 0.0
    knee: float = STRAIGHT
    warped_centre: float = 0.0
    warped_spread: float = 1 / STRAIGHT

    @classmethod
    def of(cls, values: Floats) -> "Scale":
        """The scale of finite `values` [n]."""
        low, median, high = np.quantile(values, [0, 0.5, 1]).tolist()
        if high - low <= 1e-12 * abs(median):
            return cls(median, abs(median) or 1.0, median, median, median)
        centre, spread = float(values.mean()), float((values / (high - low)).std() * (high - low))
        standard = (values - centre) / spread
        side = 1.0 if (standard**3).mean() > 0 else -1.0
        edge = side * float((side * standard).min())
        gaps = side * (standard - edge)
        # A knee inside the crowd at the edge would magnify what is mostly noise.
        least = float(np.quantile(gaps, 0.03))
        best, most = cls(centre, spread, low, median, high), WARP_GAIN
        for knee in (max(share * float(gaps.mean()), least) for share in KNEES):
            logs = np.log1p(gaps / knee)
            gain = -len(gaps) * np.log(knee * logs.std()) - logs.sum()
            if gain > most:
                warp = (edge, side * knee, float(logs.mean()), float(side * logs.std()))
                best, most = cls(centre, spread, low, median, high, *warp), gain
        return best

    @property
    def bent(self) -> bool:
        """Whether the warp differs from plain standardising."""
        return self.knee != STRAIGHT

    def encode(self, values: Floats, warped: bool = True) -> Floats:
        """Values in warped or in standard units. Both rise with the values."""
        standard = (values - self.centre) / self.spread
        if not (warped and self.bent):
            return standard
        gaps = (standard - self.edge) / self.knee
        logs = np.log1p(np.maximum(gaps, 0)) + np.minimum(gaps, 0)
        return np.asarray((logs - self.warped_centre) / self.warped_spread)

    def decode(self, units: Floats, warped: bool = True) -> Floats:
        """The inverse of `encode`."""
        if warped and self.bent:
            logs = np.minimum(units * self.warped_spread + self.warped_centre, 30)
            units = self.edge + self.knee * (np.expm1(np.maximum(logs, 0)) + np.minimum(logs, 0))
        return self.centre + self.spread * units

    def slope(self, values: Floats, warped: bool = True) -> Floats:
        """The derivative of `encode`."""
        if not (warped and self.bent):
            return np.full_like(values, 1 / self.spread)
        gaps = ((values - self.centre) / self.spread - self.edge) / self.knee
        steepest = 1 / (self.spread * self.knee * self.warped_spread)
        return np.asarray(steepest / (1 + np.maximum(gaps, 0)))

    def limits(self, reach: float) -> tuple[float, float]:
        """The observed range, each half stretched by `reach` times its length but not past zero."""
        low = self.low - reach * (self.median - self.low)
        high = self.high + reach * (self.high - self.median)
        return max(low, 0.0) if self.low >= 0 else low, min(high, 0.0) if self.high <= 0 else high

    def keep_sign(self, adjusted: Floats, values: Floats) -> Floats:
        """`adjusted`, stopped short of zero where `values` have the one sign ever observed."""
        if self.low < 0 < self.high:
            return adjusted
        side = 1 if self.low >= 0 else -1
        return np.where(
            (side * values >= 0) & (side * adjusted < side * values / 2), values / 2, adjusted
        )

    def confine(self, values: Floats, reach: float) -> Floats:
        """Values squeezed into `limits`. Their order is kept, so no plateau hides an optimum."""
        low, high = self.limits(reach)
        for side, limit, room in ((1, low, self.low - low), (-1, high, high - self.high)):
            bend = room / 4
            short = bend - side * (values - limit)
            if (short > 0).any():
                squeezed = bend * (bend / (bend + np.abs(short))) if bend else 0.0
                values = np.where(short > 0, limit + side * squeezed, values)
        return values
