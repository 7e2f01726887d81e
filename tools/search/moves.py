"""Random changes to points that respect each variable's kind. Results still need repair."""

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.space import Space
from simwright.core.variables import Choice, Integer


def by_variable(space: Space, draws: Floats) -> Floats:
    """One draw per variable [..., variables], repeated over its coordinates [..., d]."""
    return np.repeat(draws, [own.stop - own.start for own in space.slices.values()], axis=-1)


def mutate(
    space: Space,
    points: Floats,
    rng: np.random.Generator,
    rate: Floats | float,
    step: Floats | float,
) -> Floats:
    """Change each variable of points [..., d] with chance `rate`, and always at least one.

    Numbers take a normal step of deviation `step`, widened for an integer with few values so that
    it can move at all. A choice is drawn again.
    """
    draws = rng.random((*points.shape[:-1], len(space.variables)))
    draws[draws == draws.min(axis=-1, keepdims=True)] = -1.0
    least = np.zeros(space.dimension)
    for columns in space.slices_of(Integer):
        least[columns] = 0.7 / (space.region.span[columns] + 1)
    moved = points + rng.standard_normal(points.shape) * np.maximum(step, least)
    for columns in space.slices_of(Choice):
        moved[..., columns] = rng.random(moved[..., columns].shape)
    return np.where(by_variable(space, draws) < rate, moved, points).clip(0, 1)


def neighbours(
    space: Space, centres: Floats, count: int, rng: np.random.Generator, reach: float
) -> Floats:
    """`count` points near each run's centres [runs, k, d], at scales of up to `reach`."""
    picked = centres[:, np.arange(count) % centres.shape[1]]
    shape = (*picked.shape[:2], 1)
    rate = rng.random(shape) ** 2 * min(1.0, 20 / len(space.variables))
    return mutate(space, picked, rng, rate, reach * 20.0 ** -rng.random(shape))
