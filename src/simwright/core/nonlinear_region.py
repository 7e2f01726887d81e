"""The points that meet a space's nonlinear constraints, and the repair of those that do not.

Nothing is assumed of such a constraint, which may be any Python function. So valid points are found
by search, and kept as *known points*. An invalid point is repaired by Newton's method on the real
variables that the constraints name. Where that fails, it moves towards a known point until it is
valid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.conditions import Verdicts

# Newton's method converges in a few steps or not at all. Its slopes are finite differences.
_NEWTON_STEPS, _DIFFERENCE = 8, 1e-7
# An invalid point tries this many places on its way to the known points.
_WAYPOINTS = 24
# The search for valid points is evolutionary, and ends once it has this many. Without any slope to
# follow, as with a Python function, it is a random search.
POPULATION, _ENOUGH_POINTS, _MAX_GENERATIONS = 256, 32, 300
# It also ends after this many generations in which its best point has not come this much nearer to
# being valid. It is less patient once that point is valid.
_PATIENCE, _PATIENCE_WHEN_VALID, _MIN_PROGRESS = 60, 8, 1e-3
# Newton's method costs as much as many generations, so only one in so many is repaired by it.
_GENERATIONS_PER_REPAIR = 20


@dataclass(frozen=True)
class NonlinearRegion:
    """The points that k constraints allow.

    Attributes:
        judge: Gives the verdicts [n, k] on points [n, d].
        settle: Moves points [n, d] to ones that are valid in every other way, and flags success.
        continuous: The coordinates along which a residual may have a slope.
        free: Flags [d] for the coordinates on which no constraint of any sort depends.
    """

    judge: Callable[[Floats], Verdicts]
    settle: Callable[[Floats], tuple[Floats, Flags]]
    continuous: Indices
    free: Flags

    def repair(self, points: Floats) -> tuple[Floats, Flags]:
        """Move points [n, d] to nearby valid ones. Also return flags for success."""
        points, settled, verdicts = self._repair(points, _NEWTON_STEPS)
        return points, settled & verdicts.met.all(axis=1)

    def towards(self, known: Floats, points: Floats) -> Floats:
        """Return a valid point near each of `points` [n, d], on the way to the `known` ones."""
        rng, found = np.random.default_rng(0), np.empty_like(points)
        progress = np.linspace(0, 1, _WAYPOINTS)[:, None]
        for index, point in enumerate(points):
            nearest = known[np.square(known - point)[:, ~self.free].sum(axis=1).argmin()]
            ends = known[rng.integers(len(known), size=_WAYPOINTS)]
            ends[1::2] = nearest
            ends[:, self.free] = point[self.free]
            # Coordinates move at different speeds, so that discrete ones change one at a time.
            shares = (2 * progress - rng.random(ends.shape)).clip(0, 1)
            waypoints, valid = self.repair(point + shares * (ends - point))
            options = np.vstack([waypoints[valid], nearest])
            found[index] = options[np.square(options - point).sum(axis=1).argmin()]
        return found

    def search(self, starts: Floats) -> tuple[Floats, Flags]:
        """Look for valid points. Return those found, and the verdicts [m, k] on all it tried."""
        rng, history = np.random.default_rng(0), []
        points, misses, weights = starts[:0], np.zeros(0), rng.random(starts.shape[1])
        children, least, improved_at = starts, np.inf, 0
        for generation in range(_MAX_GENERATIONS):
            steps = 0 if generation % _GENERATIONS_PER_REPAIR else _NEWTON_STEPS
            children, settled, (met, residuals) = self._repair(children, steps)
            history.append(met[settled])
            missed = np.where(met, 0.0, 1 + np.log1p(np.abs(residuals))).sum(axis=1)
            # Children come first, so that they replace their equals and the search keeps moving.
            points = np.vstack([children[settled], points])
            misses = np.concatenate([missed[settled], misses])
            distinct = np.sort(np.unique((points @ weights).round(9), return_index=True)[1])
            best = distinct[misses[distinct].argsort(kind="stable")[:POPULATION]]
            points, misses = points[best], misses[best]
            if (misses == 0).sum() >= _ENOUGH_POINTS or not len(points):
                break
            if misses[0] < least - _MIN_PROGRESS:
                least, improved_at = misses[0], generation
            if generation - improved_at >= (_PATIENCE if least else _PATIENCE_WHEN_VALID):
                break
            children = _offspring(points, rng)
        return points[misses == 0], np.vstack(history)

    def _repair(self, points: Floats, max_steps: int) -> tuple[Floats, Flags, Verdicts]:
        points, settled = self.settle(points)
        met, residuals = self.judge(points)
        todo, active = np.flatnonzero(~met.all(axis=1)), ~met
        for _ in range(max_steps):
            if not len(todo) or not len(self.continuous):
                break
            steps = self._newton_steps(points[todo], residuals[todo], active[todo])
            todo, steps = todo[steps.any(axis=1)], steps[steps.any(axis=1)]
            if not len(todo):
                break
            moved = points[todo]
            moved[:, self.continuous] -= steps
            points[todo], settled[todo] = self.settle(moved)
            met[todo], residuals[todo] = self.judge(points[todo])
            active |= ~met
            todo = todo[~met[todo].all(axis=1)]
        return points, settled, Verdicts(met, residuals)

    def _newton_steps(self, points: Floats, residuals: Floats, active: Flags) -> Floats:
        """Return the shortest steps [n, c] whose opposites would zero the `active` residuals."""
        columns, position = self.continuous, points[:, self.continuous]
        differences = np.where(position < 0.5, _DIFFERENCE, -_DIFFERENCE)
        shifted = np.repeat(points[:, None], len(columns), axis=1)
        shifted[:, np.arange(len(columns)), columns] += differences
        after = self.judge(shifted.reshape(-1, points.shape[1])).residuals
        with np.errstate(all="ignore"):
            changes = after.reshape(*differences.shape, -1) - residuals[:, None]
            slopes = (changes / differences[..., None]).swapaxes(1, 2) * active[..., None]
            norms = np.linalg.norm(slopes, axis=2, keepdims=True)
            usable = np.isfinite(norms) & (norms > 0)
            slopes = np.where(usable, slopes / norms, 0.0)
            distances = np.where(usable, residuals[..., None] / norms, 0.0).clip(-1e6, 1e6)
        steps = (np.linalg.pinv(slopes, rcond=1e-6) @ distances)[..., 0]
        blocked = np.where(steps > 0, position <= 1e-12, position >= 1 - 1e-12)
        if blocked.any():
            steps = (np.linalg.pinv(slopes * ~blocked[:, None], rcond=1e-6) @ distances)[..., 0]
        return np.asarray(steps)


def _offspring(ranked: Floats, rng: np.random.Generator) -> Floats:
    """Return mutations of the points, which come best first. Some are wholly new."""
    parents = ranked[(len(ranked) * rng.random(POPULATION) ** 3).astype(int)]
    rates = np.maximum(rng.random((POPULATION, 1)) ** 4, 1.5 / parents.shape[1])
    steps = rng.standard_normal(parents.shape) * 100.0 ** -rng.random((POPULATION, 1))
    # Draws reach beyond the cube, so that bounds are tried and any value of a choice can win.
    redrawn = rng.uniform(-0.1, 1.1, parents.shape)
    moved = np.where(rng.random((POPULATION, 1)) < 0.5, parents + steps, redrawn)
    return np.where(rng.random(parents.shape) < rates, moved, parents)


def extreme_draws(dimension: int, rng: np.random.Generator) -> Floats:
    """Return points of the kinds that uniform draws in many dimensions hardly ever give.

    Their coordinates are all near one level, or rise, or fall. A function that caps a total, or
    wants its variables in order, has no slope that would lead the search to such points.
    """
    levels, widths = rng.random((POPULATION, 1)), 30.0 ** -rng.random((POPULATION, 1))
    points = levels + widths * (rng.random((POPULATION, dimension)) - levels)
    points[::4].sort(axis=1)
    points[1::4, ::-1].sort(axis=1)
    return points


def conflicting(met: Flags) -> Sequence[int]:
    """Return a minimal set of the constraints that no row of the verdicts [m, k] meets together."""
    needed, broken = [], (~met).sum(axis=1)
    for index, column in enumerate(met.T):
        if (rest := broken - ~column).all():
            broken = rest
        else:
            needed.append(index)
    return needed
