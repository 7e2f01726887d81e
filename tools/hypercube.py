"""Random points that leave no stretch of any coordinate out."""

import numpy as np

from simwright.core.arrays import Floats


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Points [count, dimension] in the unit cube, one in each slice of each coordinate."""
    cells = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return np.asarray((cells + rng.random((count, dimension))) / count)
