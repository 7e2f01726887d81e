"""Features for the pairs of items in a permutation or a subset, beside each item's main effect.

An item's own coordinate says where it stands, or whether it is chosen. That suits due dates and
fixed costs. But a queue depends on which job comes before which, a changeover or a route on which
comes next, and a depot's worth on which others are open. Each of those is a linear kernel over
pairs, with a variance of its own, so the likelihood chooses among them. The first is Kendall's
kernel (Jiao and Vert, 2015), and the last is the quadratic model of Baptista and Poloczek (2018).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space
from simwright.core.variables import Permutation, Subset
from simwright.tools.structured.effects import MainEffects

# The kinds of feature: one item precedes another, is directly followed by it, is next to it on
# either side, and is chosen together with it.
PRECEDES, FOLLOWED_BY, NEXT_TO, TOGETHER, PAIR_KINDS = range(5)
# Beyond this many pairs in all, no budget could tell them apart, and they would only cost time.
MAX_PAIRS = 800


class ItemSet(NamedTuple):
    """The coordinates of a permutation or, if not `is_order`, of a subset."""

    columns: Indices
    is_order: bool


def item_sets(space: Space, columns: Indices) -> list[ItemSet]:
    """Return the permutations and subsets whose pairs are modelled, as indices into `columns`."""
    found, pairs = [], 0
    for name, variable in space.variables.items():
        if isinstance(variable, Permutation | Subset):
            own = np.flatnonzero(np.isin(columns, np.r_[space.slices[name]]))
            if len(own) > 2 and pairs + (count := len(own) * (len(own) - 1) // 2) <= MAX_PAIRS:
                found.append(ItemSet(own, isinstance(variable, Permutation)))
                pairs += count
    return found


class EffectsWithPairs(MainEffects):
    """The main effects' features, then those of the pairs. All are zero at the incumbent.

    The parameters of the main effects are followed by a log variance for each kind of pair.
    """

    def __init__(
        self, offsets: Floats, centre: Floats, similar: Sequence[Indices], sets: Sequence[ItemSet]
    ) -> None:
        super().__init__(offsets, centre, similar)
        self._centre, self._sets = centre, sets
        self._pairs = [np.triu_indices(len(each.columns), 1) for each in sets]
        self._at_centre = [block for _, block in self._blocks(np.zeros((1, len(centre))))]
        kinds, self._scales = list[int](), []
        for (kind, block), at_centre in zip(self._blocks(offsets), self._at_centre, strict=True):
            kinds += [kind] * block.shape[1]
            # Each block varies as much over the rows as the linear main effects do together.
            self._scales.append(np.square(block - at_centre).sum(axis=1).mean() ** 0.5 or 1.0)
        rows, columns = self.loadings.shape
        self.loadings = np.pad(self.loadings, ((0, len(kinds)), (0, PAIR_KINDS)))
        self.loadings[rows + np.arange(len(kinds)), columns + np.array(kinds)] = 1

    def __call__(self, offsets: Floats) -> Floats:
        """Return the features [m, f] of points [m, c]."""
        blocks = zip(self._blocks(offsets), self._at_centre, self._scales, strict=True)
        pairs = [(block - at_centre) / scale for (_, block), at_centre, scale in blocks]
        return np.concatenate([super().__call__(offsets), *pairs], axis=1)

    def _blocks(self, offsets: Floats) -> Iterator[tuple[int, Floats]]:
        for (columns, is_order), (first, second) in zip(self._sets, self._pairs, strict=True):
            own = offsets[:, columns]
            if not is_order:
                yield TOGETHER, own[:, first] * own[:, second]
                continue
            positions = (own + self._centre[columns]).argsort(axis=1).argsort(axis=1)
            gaps = positions[:, second] - positions[:, first]
            yield PRECEDES, (gaps > 0) * 1.0
            yield FOLLOWED_BY, np.concatenate([gaps == 1, gaps == -1], axis=1) * 1.0
            yield NEXT_TO, (np.abs(gaps) == 1) * 1.0
