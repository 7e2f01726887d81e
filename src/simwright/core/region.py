"""The points that meet a space's linear constraints, and how to move others among them.

All arrays are in the variables' own units, with one column per coordinate of the space.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simwright.core.arrays import Flags, Floats

_PROJECTIONS = 30
_INTEGER_MOVES = 30
# The solver stops after so many branches: a limit in seconds would make runs unrepeatable.
_BRANCHES = 30
# Relative to the size of a row's terms: the rounding error forgiven, and the room left inside an
# inequality so that a user who adds the same numbers in another order still finds it met.
_TOLERANCE = 1e-13
_MARGIN = 1e-11


@dataclass(frozen=True)
class Region:
    """`low <= x <= high` and `rows @ x <= bounds`, with equality where `equal` is set.

    `simplices` are the columns of shares, and `one_hots` those of choices. Each sums to one.
    """

    low: Floats
    high: Floats
    whole: Flags
    log: Flags
    simplices: Sequence[slice]
    one_hots: Sequence[slice]
    rows: Floats
    bounds: Floats
    equal: Flags

    @cached_property
    def span(self) -> Floats:
        """The width of each coordinate, or one where it is fixed."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def exact(self) -> Flags:
        """Which rows are whole multiples of whole numbers, and so have no rounding error."""
        return np.asarray(((self.rows == 0) | (self.whole & (self.rows % 1 == 0))).all(axis=1))

    def _size(self, values: Floats) -> Floats:
        """The size of each row's terms [n, rows]. A linear scale also rounds by its whole range."""
        reach = np.maximum(np.abs(self.low), np.abs(self.high)) * ~(self.log | self.whole)
        return np.asarray((np.abs(values) + reach / 100) @ np.abs(self.rows).T)

    def _allowance(self, values: Floats) -> Floats:
        tolerance = np.where(self.equal, 100 * _TOLERANCE, _TOLERANCE)
        return np.asarray(self._size(values) * tolerance * ~self.exact)

    @cached_property
    def _movable(self) -> Flags:
        movable = self.high > self.low
        for columns in self.one_hots:
            movable[columns] = False
        return movable

    @cached_property
    def system(self) -> tuple[Floats, Floats, Flags]:
        """The constraints, followed by each group's sum."""
        groups = [*self.simplices, *self.one_hots]
        sums = np.zeros((len(groups), len(self.low)))
        for row, columns in zip(sums, groups, strict=True):
            row[columns] = 1.0
        return (
            np.vstack([self.rows, sums]),
            np.append(self.bounds, np.ones(len(groups))),
            np.append(self.equal, np.ones(len(groups), dtype=bool)),
        )

    def violations(self, values: Floats) -> Floats:
        """By how much each point [n, d] breaks each constraint: [n, rows], zero where met."""
        return self._beyond(values @ self.rows.T - self.bounds, self._allowance(values))

    def _beyond(self, excess: Floats, allowed: Floats) -> Floats:
        excess = np.where(self.equal, np.abs(excess), excess)
        return np.where(excess > allowed, excess, 0.0)

    def contains(self, values: Floats) -> Flags:
        """Which of the points [n, d] meet every constraint."""
        return np.asarray(~self.violations(values).any(axis=-1))

    def repair(self, values: Floats) -> tuple[Floats, Flags]:
        """Move points [n, d] to nearby valid ones, in bulk. Also says for which that worked."""
        relaxed = self._normalise(np.clip(values, self.low, self.high))
        values = np.where(self.whole, np.round(relaxed), relaxed)
        met = self.contains(values)
        if met.all():
            return values, met
        relaxed = self._project(relaxed[~met], self._movable)
        moved = np.where(self.whole, np.round(relaxed), relaxed)
        if self.whole.any():
            moved = self._project(moved, self._movable & ~self.whole)
            moved = self._project(self._step_integers(moved, relaxed), self._movable & ~self.whole)
        values[~met] = self._normalise(moved)
        return values, self.contains(values)

    def nearest(self, value: Floats, *, surely: bool = False) -> Floats | None:
        """A valid point close to `value` [d], by an integer program, or None if it finds none.

        With `surely` it settles for any point, and gives up only if there is none.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        rows, bounds, equal = self.system
        # Reals are solved for on a unit scale, where the solver's absolute tolerances make sense.
        unit = np.where(self.whole, 1.0, self.span)
        scale = np.maximum(np.abs(rows * unit).max(axis=1, initial=0.0), 1e-300)
        upper = (bounds - rows @ self.low) / scale
        target, eye = (value - self.low) / unit, np.eye(len(value))
        found = milp(
            np.append(np.zeros(len(value)), unit / self.span),
            integrality=np.append(self.whole, np.zeros(len(value))).astype(int),
            bounds=Bounds(0, np.append((self.high - self.low) / unit, np.full(len(value), np.inf))),
            constraints=[
                LinearConstraint(
                    np.hstack([rows * unit / scale[:, None], np.zeros_like(rows)]),
                    np.where(equal, upper, -np.inf),
                    upper,
                ),
                LinearConstraint(np.hstack([eye, -eye]), -np.inf, target),
                LinearConstraint(np.hstack([eye, eye]), target, np.inf),
            ],
            options={"mip_rel_gap": 1} if surely else {"mip_rel_gap": 0.3, "node_limit": _BRANCHES},
        )
        if found.x is None:
            return None
        solved = np.clip(self.low + found.x[: len(value)] * unit, self.low, self.high)
        # The solver's tolerances are far looser than ours, and may hide a whole step.
        rounded = np.where(self.whole, np.round(solved), solved)
        polished = self._project(rounded[None], self._movable & ~self.whole)[0]
        upward = np.where(self.whole, np.ceil(solved - 1e-12), solved)
        repaired, met = self.repair(np.stack([polished, rounded, upward]))
        return np.asarray(repaired[met][0]) if met.any() else None

    def _normalise(self, values: Floats) -> Floats:
        values = values.copy()
        for columns in self.simplices:
            block = values[:, columns]
            block[block.sum(axis=1) <= 0] = 1.0
            block /= block.sum(axis=1, keepdims=True)
        for columns in self.one_hots:
            block = values[:, columns]
            block[:] = np.arange(block.shape[1]) == block.argmax(axis=1)[:, None]
        return values

    def _project(self, values: Floats, movable: Flags) -> Floats:
        """Least-squares steps onto the broken rows. A coordinate that hits a bound stays there."""
        rows, bounds, equal = self.system
        scaled = rows * self.span * movable
        norms = np.linalg.norm(scaled, axis=1)
        used = norms > 0
        if not used[: len(self.rows)].any():
            return values
        groups = np.ones((len(values), len(rows) - len(self.rows)))
        rows, scaled = rows[used] / norms[used, None], scaled[used] / norms[used, None]
        bounds, equal = bounds[used] / norms[used], equal[used]
        values, todo = values.copy(), np.arange(len(values))
        free = np.ones(values.shape, dtype=bool)
        active = np.tile(equal, (len(values), 1))
        for _ in range(_PROJECTIONS):
            excess = values[todo] @ rows.T - bounds
            size = np.hstack([self._size(values[todo]), groups[todo]])[:, used] / norms[used]
            broken = np.where(equal, np.abs(excess), excess) > _TOLERANCE * size
            active[todo] |= broken
            todo, excess, size = (own[broken.any(axis=1)] for own in (todo, excess, size))
            if not len(todo):
                break
            basis = scaled * active[todo, :, None] * free[todo, None, :]
            gram = basis @ basis.transpose(0, 2, 1) + 1e-12 * np.eye(len(rows))
            wanted = (excess + _MARGIN * size * ~equal) * active[todo]
            step = (np.linalg.solve(gram, wanted[..., None]) * basis).sum(axis=1) * self.span
            moved = values[todo] - step
            values[todo] = np.clip(moved, self.low, self.high)
            free[todo] &= moved == values[todo]
        return values

    def _step_integers(self, values: Floats, relaxed: Floats) -> Floats:
        """Mend what rounding broke, one unit at a time, staying close to the relaxed point."""
        columns = np.flatnonzero(self.whole & self._movable & self.rows.any(axis=0))
        if not len(columns):
            return values
        columns, signs = np.tile(columns, 2), np.repeat([1.0, -1.0], len(columns))
        effects = self.rows[:, columns].T * signs[:, None]
        weights = 1 / np.maximum(np.abs(self.rows).max(axis=1), 1e-300)
        values, todo = values.copy(), np.flatnonzero(~self.contains(values))
        for _ in range(_INTEGER_MOVES):
            if not len(todo):
                break
            excess = values[todo] @ self.rows.T - self.bounds
            allowed = self._allowance(values[todo])
            after = self._beyond(excess[:, None] + effects, allowed[:, None]) @ weights
            stepped = values[todo][:, columns] + signs
            after[(stepped < self.low[columns]) | (stepped > self.high[columns])] = np.inf
            best = (after + 1e-6 * np.abs(stepped - relaxed[todo][:, columns])).argmin(axis=1)
            left = after[np.arange(len(todo)), best]
            helps = left < self._beyond(excess, allowed) @ weights
            values[todo[helps], columns[best[helps]]] += signs[best[helps]]
            todo = todo[helps & (left > 0)]
        return values
