"""Intervals for the totals of episodes."""

import math
from collections.abc import Sequence

from simwright.core.estimate import Estimate
from simwright.tools.confirmation.intervals import (
    CONFIDENCE,
    allow_for_unseen,
    estimate_mean,
    estimate_rate,
    estimate_rate_gain,
)

_Z = 1.959964


def are_verdicts(totals: Sequence[float]) -> bool:
    """Whether each is a win, a draw or a loss: 1, 0 or -1."""
    return {*totals} <= {1.0, 0.0, -1.0}


def estimate_verdicts(totals: Sequence[float]) -> Estimate:
    """Wilson's interval, which stays within -1 to 1 and has width after a clean sweep.

    A draw counts as half of a win, which can only make the interval wider than it need be.
    """
    n, mean = len(totals), sum(totals) / len(totals)
    reach, scale = _Z * math.sqrt((1 - mean * mean) / n + (_Z / n) ** 2), 1 + _Z * _Z / n
    low, high = max((mean - reach) / scale, -1.0), min((mean + reach) / scale, 1.0)
    return Estimate(
        mean=mean, low=min(low, mean), high=max(high, mean), confidence=CONFIDENCE, replications=n
    )


def estimate_totals(totals: Sequence[float], playouts: Sequence[float]) -> Estimate:
    """The mean. Equal totals still get an interval, if the `playouts` show others."""
    if {*totals, *playouts} == {0, 1}:
        return estimate_rate(totals)
    return allow_for_unseen(estimate_mean(totals), [[*totals, *playouts]])


def estimate_gain(gains: Sequence[float], totals: Sequence[float]) -> Estimate:
    """The mean of paired differences. Equal ones still get an interval, if the `totals` vary."""
    if {*totals} == {0, 1}:
        return estimate_rate_gain(gains)
    own, reach = estimate_mean(gains), (max(totals) - min(totals)) / 2
    return allow_for_unseen(own, [[own.mean - reach, own.mean + reach]])
