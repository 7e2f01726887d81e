"""Dominance and hypervolume, for losses [n, k] of which lower is better in every column.

A set's hypervolume is proportional to the mean, over directions from the reference point, of the
k-th power of how far the set reaches in that direction (Golovin and Zhang, 2020). So a front can be
thinned, and a design judged, one direction at a time.
"""

from dataclasses import dataclass
from functools import cache

import moocore
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from simwright.core.arrays import Flags, Floats, Indices

# The reference point of the hypervolume, where the front spans 0 to 1 in each objective.
REFERENCE = 1.1
# A point is not worthwhile if it gains less than this share of what it costs.
MIN_EXCHANGE_RATE = 0.005
# The short list is chosen against a more distant reference, which spreads it towards the ends.
SHORT_LIST_REFERENCE = 1.5
# A design that adds less than this share to the list's hypervolume is too like one that it has.
MIN_ADDED_VOLUME = 0.002


def nondominated(losses: Floats) -> Flags:
    """Mark the rows that no other row beats. Of equal rows, only the first is marked."""
    return np.asarray(moocore.is_nondominated(losses)) if len(losses) else np.zeros(0, dtype=bool)


def dominates(losses: Floats, others: Floats) -> Flags:
    """Return [n, m]: whether each row is nowhere worse than each other, and somewhere better."""
    return np.asarray((losses[:, None] <= others).all(-1) & (losses[:, None] < others).any(-1))


@dataclass(frozen=True)
class FrontScale:
    """The units in which a front spans 0 to 1 in each objective, from its best values `ideal`."""

    ideal: Floats
    span: Floats

    @classmethod
    def of(cls, losses: Floats, least_span: Floats | float = 0.0) -> "FrontScale":
        """Return the scale of the rows' front. `least_span` serves objectives that hardly conflict.

        Noise can put a design on the front that is a hair better in one objective and far worse in
        the others. Such designs would stretch the scale, so they are left out of it.
        """
        front = losses[nondominated(losses)]
        return cls._spanning(front[cls._spanning(front, least_span).worthwhile(front)], least_span)

    @classmethod
    def _spanning(cls, losses: Floats, least_span: Floats | float) -> "FrontScale":
        span = np.maximum(np.ptp(losses, axis=0), least_span)
        return cls(losses.min(axis=0), np.where(span > 0, span, 1.0))

    def worthwhile(self, losses: Floats) -> Flags:
        """Mark the rows of the front, less any that gains next to nothing for what it costs."""
        scaled = self(losses)
        return nondominated(scaled + MIN_EXCHANGE_RATE * scaled.sum(axis=1, keepdims=True))

    def __call__(self, losses: Floats) -> Floats:
        """Return losses [..., k] on this scale."""
        return np.asarray((losses - self.ideal) / self.span)


@cache
def directions(objectives: int, count: int) -> Floats:
    """Return unit vectors [count, k] with positive entries, which are spread evenly."""
    if objectives == 2:
        angles = (np.arange(count) + 0.5) * np.pi / (2 * count)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    uniform = qmc.Halton(objectives, scramble=False).random(count + 1)[1:]
    normal = ndtri((1 + uniform) / 2)
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))


def reach(scaled: Floats, towards: Floats) -> Floats:
    """Return how far [..., n, directions] scaled losses [..., n, k] reach from the reference."""
    room = REFERENCE - scaled
    distances = room[..., 0, None] / towards[:, 0]
    for column in range(1, scaled.shape[-1]):
        np.minimum(distances, room[..., column, None] / towards[:, column], out=distances)
    return np.asarray(distances)


def thinned(losses: Floats, count: int, scale: FrontScale) -> Indices:
    """Return the rows of the front or, if it has more than `count`, the best in each direction."""
    rows = np.flatnonzero(nondominated(losses))
    if len(rows) <= count:
        return rows
    reaches = reach(scale(losses[rows]), directions(losses.shape[1], count))
    return np.asarray(rows[np.unique(reaches.argmax(axis=0))])


def balanced(losses: Floats, scale: FrontScale) -> int:
    """Return the row that is nearest to the best value of every objective at once."""
    return int(np.square(scale(losses).clip(min=0)).sum(axis=1).argmin())


def representatives(losses: Floats, count: int) -> list[int]:
    """Return up to `count` rows of a front: the balanced one, then by the hypervolume they add."""
    scale = FrontScale.of(losses)
    scaled, chosen = scale(losses), [balanced(losses, scale)]

    def volume_with(row: int) -> float:
        return float(moocore.hypervolume(scaled[[*chosen, row]], ref=SHORT_LIST_REFERENCE))

    while len(chosen) < min(count, len(losses)):
        best = max(range(len(losses)), key=volume_with)
        if volume_with(best) < (1 + MIN_ADDED_VOLUME) * volume_with(chosen[0]):
            break
        chosen.append(best)
    return chosen
