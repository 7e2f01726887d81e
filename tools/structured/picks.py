"""The designs to recommend: the model's own best, which may be untried, and the best tried."""

from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.space import Space
from simwright.tools.structured.outlook import Outlook
from simwright.tools.structured.region import Box, signatures


def best_guess(
    outlook: Outlook,
    space: Space,
    rng: np.random.Generator,
    *,
    caution: float = 0.5,
    likely: float = 0.5,
    cycles: int = 10,
) -> Floats:
    """The point [d] with the lowest loss plus `caution` deviations, among the `likely` feasible."""
    starts = outlook.rows.points[outlook.order(likely)[:4]]
    unit = np.abs(outlook.gaps(outlook.ranked)[0]).max() + 1e-300

    def worth(points: Floats) -> Floats:
        gaps, deviations = outlook.gaps(points)
        doubts = outlook.doubts(points, likely)
        loss = np.arctan((gaps + caution * deviations) / unit)
        return -np.where(doubts > 0, 2 + doubts, loss)

    return np.asarray(Box.around(space, outlook.ranked).maximise(worth, starts, rng, cycles)[0][0])


def shortlist(outlook: Outlook, space: Space, count: int, cautions: Sequence[float]) -> Floats:
    """Up to `count` allowed points, the favourite first. Under limits they span the `cautions`.

    A lone pick is a design that was tried, since no race will stand between it and the answer.
    """
    rng, levels = np.random.default_rng(0), cautions if outlook.limits else cautions[:1]
    orders = np.column_stack([outlook.order(likely) for likely in levels]).ravel()
    points = outlook.rows.points[orders[outlook.allowed[orders]]]
    if count > 1:
        guesses = [best_guess(outlook, space, rng, likely=likely) for likely in levels[: count - 1]]
        others = [
            best_guess(outlook, space, rng, caution=own, likely=levels[0]) for own in (1.5, 0.0)
        ]
        points = np.vstack([*guesses, points[:1], others[0], points[1:2], others[1], points[2:]])
    _, first = np.unique(signatures(points), return_index=True)
    return np.asarray(points[np.sort(first)[:count]])
