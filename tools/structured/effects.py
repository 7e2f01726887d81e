"""Spline features for each variable's main effect, as the structured Gaussian process uses them.

Arrays here have the points along their last axis, where NumPy's loops are then longest.
"""

from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats, Indices

# A spline has fewer knots if there are many variables, which bounds the number of features.
KNOTS, FEW_KNOTS, POOLED_KNOTS, MANY_VARIABLES = 9, 5, 12, 24
# Knots move this share of the way towards an even grid, which separates those that coincide.
KNOT_SMOOTHING = 0.15
# A hinge is rounded over this share of the gap between knots.
HINGE_ROUNDING = 0.6

# The positions within the main effects' hyperparameters: a log variance for each kind of feature,
# and the power of the knot spacing in a hinge's variance. One for each variable follows.
LINEAR, HINGES, CURVATURE, JOINT_CURVATURE, POOLED, SPACING_POWER, EFFECT_PARAMETERS = range(7)


class MainEffects:
    """Spline features for each variable's main effect. All are zero at the incumbent, `centre`.

    Points are given as `offsets` [n, c] from it, and it is in the same units. The knots are
    quantiles of the designs tried, so a spline is finest where the search has converged. Beyond
    them it is linear, as most costs are. Each knot adds a rounded hinge, less its tangent at the
    centre. Sums of hinges are features too: over one variable's knots, which gives its curvature,
    over all variables, and over `similar` variables, which may well have the same effect.

    The features' log prior variances [f] are `loadings @ parameters`.
    """

    def __init__(self, offsets: Floats, centre: Floats, similar: Sequence[Indices]) -> None:
        size = len(centre)
        count = KNOTS if size <= MANY_VARIABLES else FEW_KNOTS
        knots, spacing = _place_knots(offsets, count)
        self._hinges = _Hinges(knots, spacing)
        self._slopes = self._hinges.slopes_at_zero
        # Hinges are weighted by their spacing, or curvature would be greatest where knots crowd.
        relative_spacing = spacing * count / 4
        self._curvature_weights = relative_spacing / 3
        self._pooled = []
        for columns in similar:
            middle = centre[columns].mean()
            values = offsets[:, columns] + (centre[columns] - middle)
            knots, spacing = _place_knots(values.reshape(-1, 1), POOLED_KNOTS)
            hinges = _Hinges(knots + (middle - centre[columns]), spacing)
            self._pooled.append((columns, hinges, _Hinges(knots, spacing).slopes_at_zero[:, 0]))

        sizes = [size, count * size, size, 1, len(similar) * (1 + POOLED_KNOTS)]
        kinds = np.repeat([LINEAR, HINGES, CURVATURE, JOINT_CURVATURE, POOLED], sizes)
        rows, of_one_variable = np.arange(len(kinds)), np.arange((count + 2) * size)
        self.loadings = np.zeros((len(kinds), EFFECT_PARAMETERS + size))
        self.loadings[rows, kinds] = 1
        self.loadings[kinds == HINGES, SPACING_POWER] = np.log(relative_spacing).ravel()
        self.loadings[of_one_variable, EFFECT_PARAMETERS + of_one_variable % size] = 1

    def __call__(self, offsets: Floats) -> Floats:
        """Return the features [m, f] of points [m, c]."""
        linear = np.ascontiguousarray(offsets.T)
        hinges = self._hinges(linear)
        hinges -= self._slopes * linear
        curvature = np.einsum("kcm,kc->cm", hinges, self._curvature_weights)
        blocks = [linear, hinges.reshape(-1, len(offsets)), curvature, curvature.sum(axis=0)[None]]
        for columns, pooled, slopes in self._pooled:
            total = linear[columns].sum(axis=0)
            blocks += [total[None], pooled(linear[columns]).sum(axis=1) - slopes * total]
        features: Floats = np.concatenate(blocks)
        features *= len(linear) ** -0.5
        return features.T


class _Hinges:
    """The functions sqrt((x - knot)² + rounding²) / 2, shifted to be zero at zero.

    The `knots` and their `spacing` are [k, c], for c coordinates.
    """

    def __init__(self, knots: Floats, spacing: Floats) -> None:
        self._half_knots = knots[..., None] / 2
        self._rounding = np.square(HINGE_ROUNDING / 2 * spacing[..., None])
        self._heights = np.sqrt(np.square(self._half_knots) + self._rounding)
        self.slopes_at_zero = -self._half_knots / self._heights / 2

    def __call__(self, coordinates: Floats) -> Floats:
        """Return the hinges [k, c, m] at coordinates [c, m]."""
        hinges = coordinates / 2 - self._half_knots
        hinges *= hinges
        hinges += self._rounding
        np.sqrt(hinges, out=hinges)
        hinges -= self._heights
        return hinges


def _place_knots(points: Floats, count: int) -> tuple[Floats, Floats]:
    """Return `count` knots [k, c] for each coordinate of points [n, c], and their spacing."""
    levels = np.arange(count) / (count - 1)
    quantiles = np.sort(points, axis=0)[(levels * (len(points) - 1)).round().astype(int)]
    even = quantiles[0] + levels[:, None] * (quantiles[-1] - quantiles[0])
    knots = quantiles + KNOT_SMOOTHING * (even - quantiles)
    gaps = knots[1:] - knots[:-1]
    spacing = np.concatenate([gaps[:1], (gaps[:-1] + gaps[1:]) / 2, gaps[-1:]])
    return knots, spacing + 1e-3
