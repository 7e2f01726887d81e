"""What the models that are written in NumPy have in common."""

import numpy as np

from simwright.core.arrays import Floats


def matern_at(distance: Floats) -> Floats:
    """Matérn 5/2, at distances that are divided by lengthscale / sqrt(5)."""
    return np.asarray((1 + distance + np.square(distance) / 3) * np.exp(-distance))
