"""The statistics of prompt experiments: which trials to run, and which contender is clearly better.

An adaptive experiment screens by successive halving (Karnin, Koren and Somekh), and tests its two
finalists on pairs that the screening never saw. Those must be fresh cases, and not only fresh
replications: a contender that was picked for suiting some cases would suit them again.

Contenders are compared by paired differences. Replications of one case are correlated, so they are
averaged and the case is the unit. Only with a single case are its replications the units. Each
interval is Student's, with Bonferroni's correction, so that all hold at once.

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
from simwright.core.seeds import generator

FINALISTS = 2
# Two cases to screen on, and enough others for a useful interval.
MIN_CASES = 6
MAX_REPLICATIONS = 10_000
CONFIDENCE = 0.95


@dataclass(frozen=True)
class HalvingRound:
    """A successive-halving round: the best `size` contenders on these cases and replications."""

    size: int
    cases: list[int]
    replications: range

    @property
    def trials(self) -> int:
        """The number of its trials, including those that earlier rounds have run."""
        return self.size * len(self.cases) * len(self.replications)


def halving_rounds(
    contenders: int, cases: int, replications: int, seed: int, adaptive: bool
) -> list[HalvingRound]:
    """Return the screening rounds, if any, and then the round on which contenders are compared."""
    if not adaptive or contenders <= FINALISTS:
        return [HalvingRound(contenders, list(range(cases)), range(replications))]
    # With a single case, screening takes the replications after those of the final round.
    screened, fresh, first = [0], [0], replications
    if cases > 1:
        order = generator(seed, "cases").permutation(cases).tolist()
        screened, fresh, first = sorted(order[: cases // 3]), sorted(order[cases // 3 :]), 0
    screening, size, count = [], contenders, max(1, replications // 2)
    while size > FINALISTS:
        screening.append(HalvingRound(size, screened, range(first, first + count)))
        size, count = max(FINALISTS, (size + 1) // 2), 2 * count
    return [*screening, HalvingRound(FINALISTS, fresh, range(replications))]


@dataclass(frozen=True)
class CaseSplit:
    """The cases that a search for a better prompt may see, and those that confirm its pick."""

    searching: list[int]
    confirming: list[int]

    def search_trial(self, number: int) -> tuple[int, int]:
        """Return the case and the replication of a search's `number`th pair, counted from 0."""
        replication, index = divmod(number, len(self.searching))
        shared = self.searching == self.confirming
        return self.searching[index], replication + (MAX_REPLICATIONS if shared else 0)


def split_cases(cases: int, seed: int) -> CaseSplit:
    """Split the cases in half at random. A single case serves both, on different replications."""
    order = generator(seed, "cases").permutation(cases).tolist()
    return CaseSplit(order[: cases // 2] or order, sorted(order[cases // 2 :]))


def count_trials(planned: list[HalvingRound]) -> int:
    """Return the number of trials in all rounds. Screening reuses those of the round before."""
    total, reused = planned[-1].trials, 0
    for screening in planned[:-1]:
        total += screening.trials - screening.size * len(screening.cases) * reused
        reused = len(screening.replications)
    return total


@dataclass(frozen=True)
class PairedGap:
    """How far the score of the contender `ahead` lies above that of the one `behind`."""

    ahead: int
    behind: int
    mean: float
    low: float
    high: float

    @property
    def clear(self) -> bool:
        """Whether the interval excludes zero."""
        return self.low > 0


def independent_units(scores: Floats) -> Floats:
    """Reduce `scores` [contender, case, replication] to independent units [contender, unit]."""
    return scores[:, 0] if scores.shape[1] == 1 else scores.mean(axis=2)


def compare(units: Floats, tried: int = 0) -> list[PairedGap]:
    """Compare every pair of contenders, the leader's pairs first. Higher scores are better.

    There must be at least two units. If these contenders were chosen from a larger number that were
    `tried` on the same units, the intervals allow for every pair among those.
    """
    order = np.argsort(-units.mean(axis=1), kind="stable").tolist()
    pairs = list(combinations(order, 2))
    alpha = (1 - CONFIDENCE) / max(len(pairs), math.comb(tried, 2), 1)
    return [PairedGap(a, b, *_interval(units[a], units[b], alpha)) for a, b in pairs]


def unbeaten(gaps: Sequence[PairedGap]) -> list[int]:
    """Return the leader, and every contender that it does not clearly beat."""
    leader = gaps[0].ahead
    return [leader, *(gap.behind for gap in gaps if gap.ahead == leader and not gap.clear)]


def _interval(ahead: Floats, behind: Floats, alpha: float) -> tuple[float, float, float]:
    from scipy.special import stdtrit

    # Scaled, so that squares cannot overflow, and rounded, so that 0.1 + 0.2 ties with 0.3.
    scale = float(np.abs([ahead, behind]).max()) or 1.0
    differences = (ahead / scale - behind / scale).round(13)
    mean = float(differences.mean())
    if len(np.unique(np.abs(differences))) <= (len(differences) + 1) // 2:
        step = np.abs(differences).max() or np.ptp(ahead / scale)
        differences = np.append(differences, [step, -step])
    count, centre = len(differences), float(differences.mean())
    half = float(stdtrit(count - 1, 1 - alpha / 2) * differences.std(ddof=1) / math.sqrt(count))
    return scale * mean, scale * min(centre - half, mean), scale * max(centre + half, mean)
