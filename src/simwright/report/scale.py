"""Axes: where a value falls between 0 and 1, and which round values to label.

Values are halved before they are subtracted, so that the widest finite range does not overflow.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from simwright.core.arrays import Floats
from simwright.report.summary import number

# Positive values that mostly span more than this ratio are drawn on a logarithmic scale.
LOG_RATIO = 12
Tick = tuple[float, str]


@dataclass(frozen=True)
class Scale:
    """An axis on which `low` falls at `start` and `high` at `end`."""

    low: float
    high: float
    log: bool = False
    start: float = 0.04
    end: float = 0.96

    @classmethod
    def over(cls, values: ArrayLike, *, log: bool = False) -> "Scale":
        """Return the scale that spans every finite value."""
        array = np.asarray(values, dtype=float)
        finite = array[np.isfinite(array)]
        return cls(float(finite.min()), float(finite.max()), log) if finite.size else cls(0, 0)

    @classmethod
    def log_if_wide(cls, values: ArrayLike, ratio: float = 30) -> "Scale":
        """Return the scale over the values, which is logarithmic if they span more than `ratio`."""
        linear = cls.over(values)
        return cls(linear.low, linear.high, 0 < ratio * linear.low < linear.high)

    @classmethod
    def over_most(cls, values: Floats, required: Sequence[float]) -> "Scale":
        """Return the scale that spans the `required` values, and all `values` but far outliers."""
        whole = cls.over([*values, *required])
        low = float(np.quantile(values, 0.1, method="higher"))
        high = float(np.quantile(values, 0.9, method="lower"))
        if len(values) < 8 or low >= high:
            return whole
        log = whole.low > 0 and high / LOG_RATIO > low
        places = cls(low, high, log, 0, 1).place(values)
        return cls.over([*values[(places > -1.5) & (places < 2.5)], *required], log=log)

    def place(self, values: ArrayLike) -> Floats:
        """Map values onto the axis. Those off the scale fall outside `start` to `end`."""
        with np.errstate(all="ignore"):
            warp = np.log if self.log else lambda value: np.divide(value, 2)
            low, high, at = warp(self.low), warp(self.high), warp(np.asarray(values, dtype=float))
            share = (at - low) / (high - low) if high > low else 0.5 + np.sign(at - low)
            return np.asarray(self.start + (self.end - self.start) * share)

    @property
    def is_invertible(self) -> bool:
        """Whether `value` can tell places apart, and stays far from overflowing."""
        size = max(abs(self.low), abs(self.high))
        return (
            1e-100 < size < 1e100
            and self.high - self.low > 1e-9 * size
            and not (self.log and self.low < 1e-100)
        )

    def value(self, places: ArrayLike) -> Floats:
        """Return the values at places on the axis. This is the inverse of `place`."""
        share = (np.asarray(places, dtype=float) - self.start) / (self.end - self.start)
        if self.log:
            return np.asarray(self.low * (self.high / self.low) ** share)
        return np.asarray(self.low + (self.high - self.low) * share)

    def percent(self, value: float) -> float:
        """Return one value's place on the axis as a percentage, for the page's styles."""
        return round(100 * float(np.clip(np.nan_to_num(self.place(value)), 0, 1)), 2)

    def ticks(self, most: int = 6, *, whole: bool = False) -> list[Tick]:
        """Return round values on the scale, each as its percentage and its label."""
        values = self._decades(most) if self.log else []
        if len(values) < 2:
            values = self._steps(most, whole)
        return [(self.percent(value), _label(value, values)) for value in values]

    def _decades(self, most: int) -> list[float]:
        powers = range(math.floor(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
        for leads in ((1, 2, 5), (1, 3), (1,)):
            rounds = (float(f"{lead}e{power}") for power in powers for lead in leads)
            values = [value for value in rounds if self.low <= value <= self.high]
            if len(values) <= most:
                break
        return values[:: 1 + (len(values) - 1) // most] if values else []

    def _steps(self, most: int, whole: bool) -> list[float]:
        size = max(abs(self.low), abs(self.high))
        if size < 1e-300 or self.high - self.low <= 1e-12 * size:
            return [self.low]
        unit = 1.0 if whole else 10.0 ** math.floor(math.log10(size))
        locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole)
        ticks = (float(t) * unit for t in locator.tick_values(self.low / unit, self.high / unit))
        slack = 1e-9 * (self.high / 2 - self.low / 2)
        inside = (value for value in ticks if self.low - slack <= value <= self.high + slack)
        return [value if abs(value) > slack else 0.0 for value in inside]


def _label(value: float, among: Sequence[float]) -> str:
    """Return the shortest exact label for a value, in a notation that suits the whole axis."""
    size = max(map(abs, among))
    if len(among) == 1:
        return number(value) if size < 1e8 else f"{value:.4g}"
    if value and not 1e-4 <= size < 1e8:
        return np.format_float_scientific(value, precision=12, trim="-", exp_digits=1)
    return f"{value:,.13g}"
