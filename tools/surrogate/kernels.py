"""The Matérn-5/2 kernel in NumPy.

k(r) = (1 + r + r² / 3) exp(-r), where r = √5 distance / lengthscale.
"""

import numpy as np

from simwright.core.arrays import Floats


def matern_at(distance: Floats) -> Floats:
    """Return k(r) at scaled distances r."""
    return np.asarray((1 + distance + np.square(distance) / 3) * np.exp(-distance))


def matern_between(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Return k(r) [n, m] between scaled points [n, d] and [m, d], and the factor (1 + r) exp(-r).

    That factor is -3 k'(r) / r, which the gradient of a likelihood needs. A search spends much of
    its time here, so the arrays are updated in place.
    """
    squares = squared_distances(left, right)
    falloff = np.sqrt(squares)
    decay = np.negative(falloff)
    np.exp(decay, out=decay)
    falloff += 1
    falloff *= decay
    squares *= decay
    squares *= 1 / 3
    squares += falloff
    return squares, falloff


def squared_distances(left: Floats, right: Floats) -> Floats:
    """Return the squared distances [n, m] between points [n, d] and [m, d] near the origin."""
    squares: Floats = (-2 * left) @ right.T
    squares += np.vecdot(left, left)[:, None]
    squares += np.vecdot(right, right)
    # Rounding may leave a tiny negative number in place of zero.
    return np.abs(squares, out=squares)
