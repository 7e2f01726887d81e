"""How many rounds a world takes to adapt, from how the gap between two branches changes.

Two branches from one state differ by the design's whole effect only once the agents have adapted.
So the gap in an early window of rounds is compared with the gap at the end, for windows ever later.
A window has not settled if the change is both too large for noise and large enough to matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from simwright.core.arrays import Floats
from simwright.tools.design.branches import Fork

# The chance that noise passes one test. Many are made.
LEVEL = 0.001
# A change this many times the variance of a round's jitter needs no pattern across branches.
PLAIN = 20.0
# A change matters above this share of the gap, and if it moves the optimum by this share of a range.
SHARE, SHIFT = 0.05, 0.005


@dataclass(frozen=True)
class Pair:
    """Opposite branches, `offset` [d] apart, with the `gaps` [rounds, scores] between them.

    `bend` [scores] is their second difference with the main branch, in the later rounds.
    """

    offset: Floats
    gaps: Floats
    bend: Floats


def pairs_of(fork: Fork) -> Iterator[Pair]:
    """The pairs of a fork whose branches are the main one, then plus and minus in turn."""
    for index in range(1, len(fork.points), 2):
        three = fork.scores[[0, index, index + 1]]
        whole = np.isfinite(three).all(axis=(0, 2))
        offset = fork.points[index] - fork.points[index + 1]
        if whole.sum() >= max(2, fork.length / 2) and offset.any():
            main, plus, minus = three[:, whole]
            yield Pair(offset, plus - minus, (plus + minus - 2 * main)[len(main) // 2 :].mean(0))


def settling(pairs: Sequence[Pair]) -> int:
    """The last round at which the gaps were seen still changing, or zero."""
    longest = max((len(pair.gaps) for pair in pairs), default=0)
    ends = sorted({round(1.4**power) for power in range(40)}, reverse=True)
    for end in (end for end in ends if 1.5 * end <= longest):
        long_enough = [pair for pair in pairs if len(pair.gaps) >= 1.5 * end]
        if _changing(long_enough, end):
            return end
    return 0


def _changing(pairs: Sequence[Pair], end: int) -> bool:
    """Whether the gaps in the window that closes at round `end` differ from the last ones."""
    first, rows = int(end * 0.6), []
    for pair in pairs:
        gaps, apart = pair.gaps, float(np.linalg.norm(pair.offset))
        early, late = gaps[first:end], gaps[max(end, len(gaps) // 2) :]
        weight = (1 / len(early) + 1 / len(late)) ** -0.5
        change = early.mean(axis=0) - late.mean(axis=0)
        # Second differences pass over a smooth drift, and leave the noise.
        bends = np.diff(gaps[first:], 2, axis=0)
        jitter = np.square(bends).sum(axis=0) / 6
        size = np.maximum(abs(gaps[: 1 + end // 4].mean(axis=0)), abs(late.mean(axis=0)))
        matters = np.maximum(SHARE * size, 4 * SHIFT * abs(pair.bend) / apart)
        rows.append((weight * pair.offset, weight * change, weight * matters, jitter, len(bends)))
    offsets, changes, matters, jitters, counts = (np.array(c) for c in zip(*rows, strict=True))
    total, least = np.square(changes).sum(axis=0), np.square(matters).sum(axis=0)
    if counts.sum() >= 4:
        noise = len(pairs) * jitters.sum(axis=0) / counts.sum()
        if ((total > PLAIN * noise) & (total > least)).any():
            return True
    # Adaptation changes each gap in proportion to its offset, and noise does not.
    beta, _, rank, _ = np.linalg.lstsq(offsets, changes, rcond=1e-6)
    if (spare := len(pairs) - rank) < 2:
        return False
    explained = np.square(offsets @ beta).sum(axis=0)
    # The changes' own variances vary, so the noise is also judged where it bears on the fit.
    leverage = (offsets * np.linalg.pinv(offsets, rcond=1e-6).T).sum(axis=1)
    misses = np.square(changes - offsets @ beta)
    noise = np.maximum(misses.sum(axis=0), leverage @ misses * len(pairs) / rank) / spare
    chance = fdtrc(rank, spare, explained / rank / np.maximum(noise, 1e-300))
    return bool(((chance < LEVEL) & (explained > least)).any())
