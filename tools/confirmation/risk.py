"""Confidence intervals for a quantile, a CVaR and a probability, and for the gap between two.

- A quantile lies between two order statistics, whatever the distribution. Without ties, those are
  interpolated (Hutson, 1999), which keeps the interval from being wider than it need be.
- A CVaR is the least over t of `t + E max(y - t, 0) / share` (Rockafellar and Uryasev, 2000). That
  expectation is a sum of few positive terms, so it gets a gamma interval. As in Fay and Feuer
  (1997), the upper end allows for one more term as large as the largest. No interval for a CVaR can
  hold for every distribution, since a loss that no replication met could be of any size.
- A probability gets the Clopper-Pearson interval.
- A gap joins the two intervals by the correlation that common seeds give the two estimates.

`benchmarks/risk.py` measures the coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, betainc, gammaincinv, ndtri

from simwright.core.answer import Estimate
from simwright.core.arrays import Floats
from simwright.core.measures import Measure
from simwright.tools.confirmation.intervals import CONFIDENCE, estimate_rate, estimate_rate_gain

# A CVaR's upper end allows for one more result that exceeds the tail's start by this many times as
# much as the worst one seen. A small sample's worst result understates a long tail.
UNSEEN_EXCESS = 1.5
# Order statistics are tried as far as this many standard deviations of the rank from a quantile's
# own, and at most this many of them.
RANK_WINDOW, MAX_RANKS = 4.0, 60
# Unless one design's results are a linear function of the other's, which takes this correlation,
# this many more seeds are taken to lie beyond the quantile for one of them only.
EXACTLY_RELATED, UNSEEN_DISAGREEMENTS = 1 - 1e-9, 1.0
# A distribution has a jump, as a rare breakdown gives it, if this share of a quantile's interval
# lies between two neighbouring results.
JUMP_SHARE = 2 / 3
# The draws that give the distribution of a gap between two estimates.
GAP_DRAWS = 10_000


def estimate_measure(
    measure: Measure, sample: Sequence[float], confidence: float = CONFIDENCE, unseen: float = 0.0
) -> Estimate:
    """Return the measure of independent replications, as the `mean` of an estimate.

    A sample that is too small for this `confidence` gets the highest that it allows. `unseen` is
    how much worse than the median the rest of the run shows that a result can be.
    """
    values, count = np.asarray(sample, dtype=float), len(sample)
    if measure.kind == "probability":
        return estimate_rate(measure.happened(values).tolist(), confidence)
    value, unit = measure.of(values), float(np.abs(values).max()) or 1.0
    if count < measure.replications_needed(confidence):
        confidence = _confidence_allowed(measure, count, confidence)
    if measure.kind == "quantile":
        low, high = _quantile_interval(np.sort(values), measure.level, confidence)
    else:
        # In units of the largest value, so that no square overflows.
        unit *= -1 if measure.low_is_worst else 1
        ends = _cvar_interval(np.sort(values / unit), measure.level, confidence, unseen / abs(unit))
        low, high = sorted(unit * end for end in ends)
    return Estimate(
        mean=value,
        low=min(low, value),
        high=max(high, value),
        confidence=confidence,
        replications=count,
    )


def _confidence_allowed(measure: Measure, count: int, wanted: float) -> float:
    """Return the confidence that too small a sample still supports.

    It is in whole percents. For one of several intervals that must hold at once the steps are
    finer, so that their joint confidence falls in whole percents.
    """
    share = min(measure.level, 1 - measure.level)
    # The chance that the sample's range holds the quantile. A CVaR needs results beyond it too.
    beyond = 0 if measure.kind == "quantile" else min(count - 1, 4)
    reached = float(1 - bdtr(beyond, count, share) - share**count)
    step = 0.01 * min((1 - wanted) / (1 - CONFIDENCE), 1)
    steps = math.ceil(round((1 - min(reached, wanted - step)) / step, 9))
    return max(round(1 - steps * step, 12), 0.01)


def _quantile_interval(ordered: Floats, level: float, confidence: float) -> tuple[float, float]:
    count = len(ordered)
    # A small sample may miss the tail more often than half of the error that is allowed. The end
    # in the tail is then the most extreme result, and the other end gets the rest of the error.
    outer = max((1 - confidence) / 2, max(level, 1 - level) ** count)
    if (inner := 1 - confidence - outer) <= 0:
        return float(ordered[0]), float(ordered[-1])
    below, above = (inner, outer) if level >= 0.5 else (outer, inner)

    def rank_with(chance: float) -> float:
        """Return the rank, from 1, whose order statistic is below the quantile with this chance."""

        def surplus(rank: float) -> float:
            return float(betainc(rank, count + 1 - rank, level) - chance)

        if surplus(1) <= 0 or surplus(count) >= 0:
            return 1 if surplus(1) <= 0 else count
        return float(brentq(surplus, 1, count))

    lower, upper = rank_with(1 - below), rank_with(above)
    nearby = ordered[math.floor(lower) - 1 : math.ceil(upper)]
    if np.diff(nearby).all():
        ends = np.interp([lower, upper], np.arange(1, count + 1), ordered)
        return float(ends[0]), float(ends[1])
    # An output with ties has no values between its order statistics, so only whole ranks will do.
    pairs = [
        (first, last)
        for first in (math.ceil(lower), math.floor(lower))
        for last in (math.floor(upper), math.ceil(upper))
        if bdtr(last - 1, count, level) - bdtr(first - 1, count, level) >= confidence - 1e-9
    ]
    first, last = min(pairs, key=lambda pair: pair[1] - pair[0])
    return float(ordered[first - 1]), float(ordered[last - 1])


def _ranks_around(count: int, level: float, deviations: float) -> list[int]:
    """Return indices of the order statistics near the quantile's."""
    reach = deviations * math.sqrt(count * level * (1 - level))
    ranks = np.linspace(count * level - 1 - reach, count * level - 1 + reach, MAX_RANKS)
    return sorted({*ranks.round().clip(0, count - 1).astype(int).tolist()})


def _cvar_interval(
    ordered: Floats, level: float, confidence: float, unseen: float
) -> tuple[float, float]:
    """Return the interval for the mean of the highest `1 - level` of results."""
    count, tail = len(ordered), (1 - confidence) / 2

    def end(start: float, chance: float, extra: float = 0.0) -> float:
        excess = np.maximum(ordered - start, 0)
        total, variance = excess.sum() + extra, count * excess.var() + extra**2
        if variance > 1e-24 * total**2:
            total = gammaincinv(total**2 / variance, chance) * variance / total
        return float(start + total / (count * (1 - level)))

    start = ordered[max(math.ceil(round(count * level, 9)) - 1, 0)]
    # If the whole tail has one value, a worse result could be one more step away.
    step = np.diff(np.unique(ordered))[-1:].sum()
    largest = max(UNSEEN_EXCESS * (ordered[-1] - start), step, np.median(ordered) + unseen - start)
    starts = np.unique(ordered[_ranks_around(count, level, RANK_WINDOW)])
    return min(end(t, tail) for t in starts), end(start, 1 - tail, largest)


def estimate_measure_gap(
    measure: Measure,
    first: Sequence[float],
    second: Sequence[float],
    estimates: tuple[Estimate, Estimate],
) -> Estimate:
    """Return the first sample's measure less the second's. The samples are paired by seed.

    `estimates` are those of the two samples, whose confidence the gap's interval takes.
    """
    one, other = estimates
    if measure.kind == "probability":
        gaps = measure.happened(first) - measure.happened(second)
        return estimate_rate_gain(gaps.tolist(), one.confidence)
    gap = one.mean - other.mean + 0.0
    below = math.hypot(one.mean - one.low, other.high - other.mean)
    above = math.hypot(one.high - one.mean, other.mean - other.low)
    samples = np.array([first, second], dtype=float)
    spans_jump = measure.kind == "quantile" and any(map(_spans_jump, samples, estimates))
    if spans_jump and np.ptp(samples[0] - samples[1]) > 1e-12 * np.abs(samples).max():
        # Either quantile may lie on either side of the jump, however alike the designs are.
        below, above = gap - (one.low - other.high), one.high - other.low - gap
    elif correlation := _correlation(measure, samples):
        tails = np.array([1 - one.confidence, 1 + one.confidence]) / 2
        shared, own = np.random.default_rng(0).standard_normal((2, GAP_DRAWS)) / ndtri(tails[1])
        related = correlation * shared + math.sqrt(1 - correlation**2) * own
        low, high = np.quantile(_errors(one, shared) - _errors(other, related), tails)
        below, above = max(-float(low), 0.0), max(float(high), 0.0)
    return one.model_copy(update={"mean": gap, "low": gap - below, "high": gap + above})


def _spans_jump(sample: Floats, estimate: Estimate) -> bool:
    """Return whether most of an interval lies between two clusters of results without ties."""
    ordered = np.sort(sample)[1:-1]
    steps = np.diff(ordered.clip(estimate.low, estimate.high))
    inside = ordered[(ordered >= estimate.low) & (ordered <= estimate.high)]
    width = estimate.high - estimate.low
    return bool(np.diff(inside).all() and steps.max(initial=0) > JUMP_SHARE * width)


def _errors(estimate: Estimate, draws: Floats) -> Floats:
    """Scale each side of normal draws, so that -1 and 1 land on the ends of the interval."""
    below, above = estimate.mean - estimate.low, estimate.high - estimate.mean
    return np.asarray(draws * np.where(draws < 0, below, above))


def _correlation(measure: Measure, samples: Floats) -> float:
    """Return the correlation of the estimates from paired samples [2, n]. Zero is always safe."""
    count, samples = samples.shape[1], samples / (np.abs(samples).max() or 1.0)
    if measure.kind == "cvar":
        samples = -samples if measure.low_is_worst else samples
        quantile = replace(measure, kind="quantile")
        excess = np.array([np.maximum(row - quantile.of(row), 0) for row in samples])
        if not excess.std(axis=1).all():
            return 0.0
        return float(np.corrcoef(excess)[0, 1].clip(0, 1))
    # Few results lie beyond one rank, so the agreement is averaged over those nearby.
    ranks = [rank for rank in _ranks_around(count, measure.level, 2.0) if rank < count - 1]
    cuts = np.sort(samples, axis=1)[:, ranks]
    if len(ranks) < 2 or not np.diff(cuts).all():
        return 0.0
    beyond = samples[:, None, :] > cuts[:, :, None]
    shares = beyond.mean(axis=2)
    disagreement = (beyond[0] != beyond[1]).mean(axis=1).sum()
    if np.corrcoef(samples)[0, 1] < EXACTLY_RELATED:
        # The designs may order their worst seeds differently where the sample has none.
        disagreement += UNSEEN_DISAGREEMENTS * len(ranks) / count
    return float(np.clip(1 - disagreement / (shares * (1 - shares)).sum(), 0, 1))
