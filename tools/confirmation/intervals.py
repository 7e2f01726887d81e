"""Confidence intervals for a mean under skewed noise, and for rates.

With skewed noise, a t interval misses mostly on the side of the long tail. The Cornish-Fisher
expansion moves the t quantile by `skew * (2 t^2 + 1) / (6 sqrt(n))` (Johnson, 1978). Here that only
ever lengthens a side. A small sample understates its skew, above all when it has missed the tail,
so each side takes twice the measured skew plus a margin for its standard error.
`benchmarks/intervals.py` measures the coverage.

An output that is only ever 0 or 1 is far from any t distribution, and gets binomial intervals.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from simwright.core.answer import Estimate

CONFIDENCE = 0.95
# The skew correction keeps an interval below one and a half times the width of the t interval.
MAX_WIDENING = 1.48
# Outputs are clipped to this size. Some simulators mark a useless design with the largest float,
# around which any interval would overflow.
CEILING = 1e290


def estimate_mean(sample: Sequence[float], confidence: float = CONFIDENCE) -> Estimate:
    """Return the mean of independent replications. If all are equal, its interval has no width."""
    values, n = np.clip(np.asarray(sample, dtype=float), -CEILING, CEILING), len(sample)
    if values.min() == values.max():
        mean, below, above = float(values[0]), 0.0, 0.0
    else:
        # In units of the largest value, so that no cube overflows.
        unit = float(np.abs(values).max())
        mean, deviation = float((values / unit).mean()), float((values / unit).std(ddof=1))
        t = float(stdtrit(n - 1, (1 + confidence) / 2))
        extra = np.zeros(2)
        if n > 2:
            skew = n / ((n - 1) * (n - 2)) * (((values / unit - mean) / deviation) ** 3).sum()
            error = math.sqrt(6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3)))
            plausible = np.maximum(2 * skew * np.array([-1, 1]) + 1.25 * error, 0)
            extra = plausible * (2 * t * t + 1) / (6 * math.sqrt(n) * t)
            extra *= min(1, 2 * (MAX_WIDENING - 1) / extra.sum())
        below, above = (1 + extra) * t * deviation * unit / math.sqrt(n)
        mean *= unit
    return Estimate(
        mean=mean, low=mean - below, high=mean + above, confidence=confidence, replications=n
    )


def is_yes_or_no(values: Iterable[float]) -> bool:
    """Return whether every value is 0 or 1, so that their mean is a rate."""
    return all(value in (0, 1) for value in values)


def estimate_rate(sample: Sequence[float], confidence: float = CONFIDENCE) -> Estimate:
    """Return the share of ones, with the Clopper-Pearson interval."""
    n, ones, tail = len(sample), round(sum(sample)), (1 - confidence) / 2
    low = float(betaincinv(ones, n - ones + 1, tail)) if ones else 0.0
    high = float(betaincinv(ones + 1, n - ones, 1 - tail)) if ones < n else 1.0
    return Estimate(mean=ones / n, low=low, high=high, confidence=confidence, replications=n)


def estimate_rate_gain(gains: Sequence[float], confidence: float = CONFIDENCE) -> Estimate:
    """Return the mean of paired differences that are each -1, 0 or 1.

    The interval is Wald's, after one pair won and one lost are added (Bonett and Price, 2012).
    """
    n, mean = len(gains), sum(gains) / len(gains)
    won, lost = ((1 + gains.count(side)) / (n + 2) for side in (1, -1))
    variance = (won + lost - (won - lost) ** 2) / (n + 2)
    half_width = float(ndtri((1 + confidence) / 2)) * math.sqrt(variance)
    low, high = max(won - lost - half_width, -1.0), min(won - lost + half_width, 1.0)
    return Estimate(mean=mean, low=low, high=high, confidence=confidence, replications=n)


def unseen_chance(count: int, confidence: float = CONFIDENCE) -> float:
    """Return the upper bound on the rate of an event that `count` replications all missed."""
    return float(1 - ((1 - confidence) / 2) ** (1 / count))


def allow_for_unseen(estimate: Estimate, repeats: Iterable[Sequence[float]]) -> Estimate:
    """Widen a constant sample's interval, if the `repeats` of some designs show the output to vary.

    An event that n replications all missed may still have a chance of 1 - 0.025^(1/n) (Clopper and
    Pearson). It is taken to move the output as far as it typically moved within those designs.
    """
    if estimate.low < estimate.high or not (varied := [r for r in repeats if min(r) < max(r)]):
        return estimate
    chance = unseen_chance(estimate.replications, estimate.confidence)
    margin = chance * float(np.median([max(values) - min(values) for values in varied]))
    below = margin if min(map(min, varied)) < estimate.mean else 0.0
    above = margin if max(map(max, varied)) > estimate.mean else 0.0
    return estimate.model_copy(update={"low": estimate.mean - below, "high": estimate.mean + above})
