"""Random changes to points that respect each variable's type, and a direct search built on them.

A changed point may break a constraint, and needs `Space.repair`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.space import Space

# An integer's step has a deviation of at least this many units, or it would seldom change.
MIN_INTEGER_DEVIATION = 0.7
# A neighbour changes at most about this many variables. Larger changes seldom all help.
MAX_CHANGED_VARIABLES = 20
# The direct search perturbs this many of its best points in each round.
PARENTS = 4
# Its largest step, as a share of the range: around the starts, and then shrinking by the round.
FIRST_STEP, LATER_STEP, STEP_DECAY = 0.5, 0.3, 0.8
# A permutation or a subset takes one move, and each of this many more at the rate of mutation.
FURTHER_MOVES = 2
# A permutation's moves, with their chances: one item goes elsewhere, two items swap, a short run
# of items goes elsewhere, and a run is reversed.
ORDER_MOVES, MAX_RUN = (0.4, 0.25, 0.15, 0.2), 4


def by_variable(space: Space, draws: Floats) -> Floats:
    """Repeat one value per variable [..., variables] over its coordinates: [..., d]."""
    return draws if len(space.variables) == space.dimension else draws.repeat(space.widths, axis=-1)


def max_mutation_rate(space: Space) -> float:
    """Return the highest probability with which a neighbour changes each variable."""
    return min(1.0, MAX_CHANGED_VARIABLES / len(space.variables))


def mutate(
    space: Space,
    points: Floats,
    rng: np.random.Generator,
    rate: Floats | float,
    step: Floats | float,
) -> Floats:
    """Change each variable of points [..., d] with probability `rate`, and always at least one.

    A number takes a normal step with standard deviation `step`. A choice is drawn again, and a
    permutation or a subset takes a few of its own moves. A variable that is absent is drawn at
    random, in case the change makes it apply.
    """
    draws = rng.random((*points.shape[:-1], len(space.variables)))
    if space.size > len(space.variables):
        # A variable with many items is as likely to change as any of that many plain ones.
        draws = 1 - (1 - draws) ** (1 / space.sizes)
    if space.presence:
        absent = space.absent(points)
        draws[absent[..., space.widths.cumsum() - 1]] = np.inf
    draws[draws == draws.min(axis=-1, keepdims=True)] = -1.0
    min_step = space.is_integer * MIN_INTEGER_DEVIATION / space.region.levels
    moved = points + rng.standard_normal(points.shape) * np.maximum(step, min_step)
    for columns in space.one_hots:
        moved[..., columns] = rng.random(moved[..., columns].shape)
    for columns in space.region.orders:
        moved[..., columns] = _repeated(_reorder, points[..., columns], rng, rate)
    for columns, sizes in space.region.subsets:
        moved[..., columns] = _repeated(partial(_reselect, sizes), points[..., columns], rng, rate)
    moved = np.where(by_variable(space, draws) < rate, moved, points).clip(0, 1)
    return np.where(absent, rng.random(points.shape), moved) if space.presence else moved


def _repeated(
    move: Callable[[Floats, np.random.Generator], Floats],
    block: Floats,
    rng: np.random.Generator,
    rate: Floats | float,
) -> Floats:
    block = move(block, rng)
    for _ in range(FURTHER_MOVES):
        block = np.where(rng.random((*block.shape[:-1], 1)) < rate, move(block, rng), block)
    return block


def _reorder(block: Floats, rng: np.random.Generator) -> Floats:
    """Make one of the `ORDER_MOVES` in each permutation [..., items]. Short moves are likelier."""
    size, shape = block.shape[-1], (*block.shape[:-1], 1)
    positions = block.argsort(axis=-1).argsort(axis=-1)
    distance = (size ** rng.random(shape) ** 0.5).astype(int).clip(1, size - 1)
    first = rng.integers(size - distance)
    last, move = first + distance, rng.choice(len(ORDER_MOVES), shape, p=ORDER_MOVES)
    # Rotating the stretch from first to last takes a run from one of its ends to the other.
    run = np.where(move == 2, np.minimum(rng.integers(2, MAX_RUN + 1, shape), distance), 1)
    rotated = first + (positions - first + run * rng.choice([-1, 1], shape)) % (distance + 1)
    is_end = (positions == first) | (positions == last)
    changes = (positions >= first) & (positions <= last) & (is_end | (move != 1))
    moved = np.where(move % 2 == 0, rotated, first + last - positions)
    return np.asarray(np.where(changes, moved, positions) / (size - 1))


def _reselect(sizes: range, block: Floats, rng: np.random.Generator) -> Floats:
    """Exchange one item of each subset [..., items] or, where `sizes` allow, add or drop one."""
    chosen, keys = block > 0.5, rng.random(block.shape)
    count, items = chosen.sum(axis=-1, keepdims=True), np.arange(block.shape[-1])
    change = rng.choice([-1, 0, 0, 1], count.shape)
    change = np.where(count == 0, 1, np.where(count == len(items), -1, change))
    change = (count + change).clip(sizes[0], sizes[-1]) - count
    added = (items == (keys - chosen).argmax(axis=-1, keepdims=True)) & (change >= 0)
    dropped = (items == (keys + chosen).argmax(axis=-1, keepdims=True)) & (change <= 0)
    return np.asarray((chosen & ~dropped) | (added & ~chosen), dtype=float)


def trade(space: Space, points: Floats, rng: np.random.Generator, step: Floats) -> Floats:
    """Move an amount between two terms of a linear constraint, keeping its sum unchanged.

    Where a constraint binds, changing one variable either loses or is undone by repair. The first
    term of each point [m, d] takes a normal `step` [m, d], of at least one unit for an integer.
    """
    region, each = space.region, np.arange(len(points))
    rows = region.rows[(region.rows != 0).sum(axis=1) > 1]
    if not len(rows):
        return points
    rows = rows[rng.integers(len(rows), size=len(points))]
    giver, taker = (rng.random(rows.shape) - (rows != 0)).argsort(axis=1)[:, :2].T
    size = np.abs(rng.standard_normal(len(points))) * step[each, giver] * region.span[giver]
    unit = region.step[giver]
    size = np.where(region.whole[giver], np.maximum((size / unit).round(), 1) * unit, size)
    values, change = space.to_values(points), size * rng.choice([-1, 1], len(points))
    values[each, giver] -= change
    values[each, taker] += change * rows[each, giver] / rows[each, taker]
    return space.to_points(values.clip(region.low, region.high))


def maximise(
    function: Callable[[Floats], Floats],
    space: Space,
    starts: Floats,
    rng: np.random.Generator,
    *,
    candidates: int,
    rounds: int,
) -> tuple[Floats, Floats]:
    """Maximise a cheap function for every run at once. Return points and values, best first.

    `function` maps points [runs, k, d] to values [runs, k]. The search begins around `starts`
    [runs, s, d]. Unlike gradient ascent, it treats integers, choices and linear constraints
    exactly. A point that could not be made valid has the value minus infinity.
    """
    runs = len(starts)
    if space.grid is not None and len(space.grid) <= candidates * rounds:
        points = np.tile(space.grid, (runs, 1, 1))
        return _best_first(points, function(points))
    far = space.spread(rng.random((runs, candidates // 4, space.dimension)), rng)
    near = _neighbours(space, starts, candidates - candidates // 4, rng, FIRST_STEP)
    new = np.concatenate([starts, near, far], axis=1)
    points, values = new[:, :0], np.zeros((runs, 0))
    for done in range(rounds):
        if done:
            step = LATER_STEP * STEP_DECAY**done
            new = _neighbours(space, points[:, :PARENTS], candidates, rng, step)
        new, valid = space.repair(new)
        points, values = _best_first(
            np.concatenate([points[:, :candidates], new], axis=1),
            np.concatenate([values[:, :candidates], np.where(valid, function(new), -np.inf)], 1),
        )
    return points, values


def _neighbours(
    space: Space, centres: Floats, count: int, rng: np.random.Generator, max_step: float
) -> Floats:
    """Draw `count` points near each run's centres [runs, k, d], with log-uniform step sizes."""
    picked = centres[:, np.arange(count) % centres.shape[1]]
    shape = (*picked.shape[:2], 1)
    rate = rng.random(shape) ** 2 * max_mutation_rate(space)
    return mutate(space, picked, rng, rate, max_step * 20.0 ** -rng.random(shape))


def _best_first(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    order = np.arange(len(points))[:, None], (-values).argsort(axis=1, kind="stable")
    return points[order], values[order]
