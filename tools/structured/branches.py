"""Features for the branches of a conditional space, beside each variable's main effect.

A branch is the set of designs at which a `when` holds. An absent variable has fixed coordinates, so
its own main effect already counts only in its branch. But a branch also has a level of its own, and
the best value of a shared variable often differs between branches. So each branch adds a constant,
and a slope in each number that it shares with other branches. Both kinds have a fitted variance.
Where those are small, what one branch shows of a shared variable carries over to all.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space

# The kinds of feature.
LEVEL, SLOPE, BRANCH_KINDS = range(3)
# Beyond this many slopes, no budget could tell them apart, and they would only cost time.
MAX_SLOPES = 400


@dataclass(frozen=True)
class Branches:
    """The branches that an output depends on, and their slopes.

    Attributes:
        markers: For each branch, a coordinate of the space that is absent outside it.
        sloped: The branch of each slope.
        along: The coordinate of each slope, as an index into the output's columns.
    """

    space: Space
    markers: Indices
    sloped: Indices
    along: Indices

    @classmethod
    def of(cls, space: Space, columns: Indices) -> "Branches | None":
        """Return the branches of the variables at these coordinates, or None if there are none."""
        members: dict[object, list[int]] = {}
        for name, when in space.presence.items():
            if space.slices[name].start in columns:
                members.setdefault(when.tree, []).extend(np.r_[space.slices[name]])
        if not members:
            return None
        is_number = ~space.is_combinatorial[columns]
        shared = np.array([is_number & ~np.isin(columns, own) for own in members.values()])
        sloped, along = np.nonzero(shared & (shared.sum() <= MAX_SLOPES))
        return cls(space, np.array([own[0] for own in members.values()]), sloped, along)

    @property
    def loadings(self) -> Floats:
        """The matrix [f, kinds] that gives each feature the log variance of its kind."""
        kinds = np.repeat([LEVEL, SLOPE], [len(self.markers), len(self.sloped)])
        return np.asarray(np.eye(BRANCH_KINDS)[kinds])

    def features(self, points: Floats, offsets: Floats, centre: Floats) -> Floats:
        """Return the features [m, f] of points [m, d]. All are zero at the incumbent, `centre`.

        `offsets` [m, c] are from the incumbent, as the main effects take them.
        """
        inside = ~self.space.absent(np.vstack([centre, points]))[:, self.markers] * 1.0
        changed = inside[1:] - inside[0]
        slopes = changed[:, self.sloped] * offsets[:, self.along]
        return np.asarray(np.hstack([changed, slopes]) / np.sqrt(len(self.markers)))
