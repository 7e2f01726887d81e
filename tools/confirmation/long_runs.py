"""Shares a world's confirming rounds into runs, and makes one observation of each.

The rounds of a run depend on one another, and its first ones on where it started. So those are
left out, the rest are averaged, and the interval is over the runs, which are independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from simwright.core.contract import Result

# Taken for the rounds that a world needs to adapt, where the search did not measure that.
USUAL_SETTLING = 6
MOST_RUNS, MOST_ONE_SHOT_RUNS = 20, 100


@dataclass(frozen=True)
class LongRuns:
    """`runs` of so many `rounds` each, of which the first `skipped` are a warm-up."""

    runs: int
    rounds: int
    skipped: int


def plan_runs(total: int, settling: int | None, *, one_shot: bool) -> LongRuns:
    """As many runs as can each be several times longer than the world takes to settle."""
    if one_shot:
        rounds = math.ceil(total / MOST_ONE_SHOT_RUNS)
        return LongRuns(total // rounds, rounds, 0)
    settling = max(settling or 0, USUAL_SETTLING)
    least = min(total, 5 if total >= 20 * settling else 3)
    runs = min(max(total // (6 * settling), least), MOST_RUNS)
    rounds = total // runs
    return LongRuns(runs, rounds, min(rounds // 2, max(2 * settling, rounds // 5)))


def averaged(result: Result, skipped: int) -> Result:
    """The run with each output's mean after the warm-up, in place of its last value."""
    kept = {name: own[skipped:] for name, own in result.arrays.items()}
    means = {name: float(own.mean()) for name, own in kept.items() if np.isfinite(own).all()}
    return Result(result.request, result.status, means, error=result.error)


def drift(series: Sequence[Sequence[float]], skipped: int) -> float:
    """How far the runs moved from the first half of their kept rounds to the second.

    Zero unless that is beyond chance at 1%, and large enough to matter beside the interval.
    """
    kept = np.asarray(series, dtype=float)[:, skipped:]
    runs, half = len(kept), kept.shape[1] // 2
    if runs < 2 or not half:
        return 0.0
    changes = kept[:, -half:].mean(axis=1) - kept[:, :half].mean(axis=1)
    chance = float(stdtrit(runs - 1, 0.995)) * changes.std(ddof=1)
    doubt = 2 * kept.mean(axis=1).std(ddof=1)
    rounding = 1e-9 * np.abs(kept).max()
    moved = abs(changes.mean()) > max(max(chance, doubt) / math.sqrt(runs), rounding)
    return float(changes.mean()) if moved else 0.0
