"""Each variable's own effect, as a spline that is anchored at the best design.

The knots stand at quantiles of the designs tried, so the spline is finest where the search has
closed in, and it goes on in a straight line beyond them, as most costs do. Each knot adds a
rounded bend. Bends are also offered summed: over a variable's knots, which is a bowl, over all
variables, and over variables that are defined alike, which may well act alike.
"""

from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats, Indices

# A variable has fewer knots if there are many variables.
KNOTS, FEW_KNOTS, POOLED_KNOTS, MANY = 9, 5, 12, 24
# The variances that all variables share, and then one for each variable.
SLOPES, BENDS, BOWLS, ONE_BOWL, ALIKE, EVENNESS, SHARED = range(7)


class Effects:
    """Features of points near `centre`. Their log variances are `loadings @ parameters`."""

    def __init__(self, points: Floats, centre: Floats, alike: Sequence[Indices]) -> None:
        size = points.shape[1]
        self._centre, self._alike = centre, alike
        self.reach = float(np.sqrt(np.square(points - centre).mean())) + 1e-9
        knots = KNOTS if size <= MANY else FEW_KNOTS
        self._own = _Bends(points, centre, knots, self.reach)
        self._pooled = [
            _Bends(
                points[:, own].reshape(-1, 1),
                centre[own].mean(keepdims=True),
                POOLED_KNOTS,
                self.reach,
            )
            for own in alike
        ]
        each = np.eye(size)

        def block(kind: int, own: Floats, evenness: Floats | float = 0.0) -> Floats:
            shared = np.zeros((len(own), SHARED))
            shared[:, kind], shared[:, EVENNESS] = 1, evenness
            return np.hstack([shared, own])

        self.loadings = np.vstack(
            [
                block(SLOPES, each),
                block(BENDS, each.repeat(knots, axis=0), self._own.log_gaps.ravel()),
                block(BOWLS, each),
                block(ONE_BOWL, np.zeros((1, size))),
                *(block(ALIKE, np.zeros((1 + POOLED_KNOTS, size))) for _ in alike),
            ]
        )

    def __call__(self, points: Floats) -> Floats:
        """The features [m, f] of points [m, d]. They are all zero at the centre."""
        slopes, bends = (points - self._centre) / self.reach, self._own(points)
        # Each bend counts by its stretch, or a bowl would be deepest wherever the search has been.
        bowls = (bends * np.exp(self._own.log_gaps)).sum(axis=-1) / 3
        blocks = [slopes, bends.reshape(len(points), -1), bowls, bowls.sum(axis=1, keepdims=True)]
        for own, pooled in zip(self._alike, self._pooled, strict=True):
            blocks.append(slopes[:, own].sum(axis=1, keepdims=True))
            blocks.append(
                pooled(points[:, own]).sum(axis=1) - pooled(self._centre[None, own]).sum(1)
            )
        return np.asarray(np.hstack(blocks) / np.sqrt(points.shape[1]))


class _Bends:
    """For each coordinate and knot, a hyperbola with no height or slope at the centre."""

    def __init__(self, points: Floats, centre: Floats, count: int, reach: float) -> None:
        places = np.linspace(0, len(points) - 1, count).round().astype(int)
        knots = np.sort(points, axis=0)[places].T
        # Knots that coincide are moved apart a little, so that no stretch goes without one.
        even = np.linspace(knots[:, 0], knots[:, -1], count).T
        self._knots = knots + 0.15 * (even - knots)
        gaps = np.gradient(self._knots, axis=1) + 1e-3 * reach
        self.log_gaps = np.log(gaps / reach * count / 4)
        self._round = np.square(0.6 * gaps)
        self._centre, self._reach = centre, reach
        offset = centre[:, None] - self._knots
        self._height = np.sqrt(np.square(offset) + self._round)
        self._slope = offset / self._height

    def __call__(self, points: Floats) -> Floats:
        bends = np.square(points[..., None] - self._knots)
        bends += self._round
        np.sqrt(bends, out=bends)
        bends -= self._height + self._slope * (points - self._centre)[..., None]
        return np.asarray(bends / (2 * self._reach))
