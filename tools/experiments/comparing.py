"""Paired differences between contenders, with intervals that hold all at once.

Replications of one case share its quirks, so they are averaged and the case is the unit. Only
where there is a single case are its replications the units. Each interval is Student's, at a level
shared among the comparisons by Bonferroni's rule.

Student's interval is too narrow for coarse scores: three cases that all differ by 1 would give it
no width. Such differences get two more, one each way, as Bonett and Price add to paired
proportions. Departure: here they are as large as the largest difference, so any scale will do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from simwright.core.arrays import Floats

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Gap:
    """How far the score of the contender `ahead` lies above that of the one `behind`."""

    ahead: int
    behind: int
    mean: float
    low: float
    high: float

    @property
    def clear(self) -> bool:
        """Whether the interval leaves out zero."""
        return self.low > 0


def units_of(scores: Floats) -> Floats:
    """The independent units [contenders, units] in `scores` [contenders, cases, replications]."""
    return scores[:, 0] if scores.shape[1] == 1 else scores.mean(axis=2)


def compare(units: Floats) -> list[Gap]:
    """Every pair of contenders, the leader's first. Higher is better. Needs two units."""
    order = np.argsort(-units.mean(axis=1), kind="stable").tolist()
    pairs = list(combinations(order, 2))
    risk = (1 - CONFIDENCE) / max(len(pairs), 1)
    return [Gap(a, b, *_interval(units[a], units[b], risk)) for a, b in pairs]


def unbeaten(gaps: Sequence[Gap]) -> list[int]:
    """The leader, and every contender that it does not clearly beat."""
    leader = gaps[0].ahead
    return [leader, *(gap.behind for gap in gaps if gap.ahead == leader and not gap.clear)]


def _interval(ahead: Floats, behind: Floats, risk: float) -> tuple[float, float, float]:
    from scipy.special import stdtrit

    # Scaled, so that squares cannot overflow, and rounded, so that 0.1 + 0.2 ties with 0.3.
    scale = float(np.abs([ahead, behind]).max()) or 1.0
    differences = (ahead / scale - behind / scale).round(13)
    mean = float(differences.mean())
    if len(np.unique(np.abs(differences))) <= (len(differences) + 1) // 2:
        step = np.abs(differences).max() or np.ptp(ahead / scale)
        differences = np.append(differences, [step, -step])
    count, centre = len(differences), float(differences.mean())
    half = float(stdtrit(count - 1, 1 - risk / 2) * differences.std(ddof=1) / math.sqrt(count))
    return scale * mean, scale * min(centre - half, mean), scale * max(centre + half, mean)
