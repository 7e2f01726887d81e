"""The feasible region of a space's linear constraints, and the repair of points outside it.

All arrays are in the variables' units, with one column for each coordinate of the space.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices

# Caps on the iterations of the fast repair. The solver handles the points that it cannot repair.
_MAX_PROJECTIONS = 30
_MAX_INTEGER_MOVES = 30
# The solver's cap is in branch-and-bound nodes, since a time limit would make runs unrepeatable.
_MAX_SOLVER_NODES = 30
# Both are relative to the size of a row's terms. The tolerance allows for rounding. The margin is
# left inside an inequality, so that it still holds if a user adds the terms in another order.
_TOLERANCE = 1e-13
_MARGIN = 1e-11


@dataclass(frozen=True)
class Region:
    """The set `low <= x <= high` and `rows @ x <= bounds`, with equality where `equal` is set.

    `whole` flags the coordinates that lie a whole number of `step`s above `low`, and `log` the
    log-scaled ones. `simplices` are the columns of shares, and `one_hots` those of unordered
    choices. Each such group sums to one. `orders` are the columns of permutations, and `subsets`
    those of subsets, each with the sizes that it may have. No row has a term in these last two.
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
    step: Floats
    orders: Sequence[slice] = ()
    subsets: Sequence[tuple[slice, range]] = ()

    @cached_property
    def span(self) -> Floats:
        """The width of each coordinate, or one where it is fixed."""
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def levels(self) -> Floats:
        """How many values each `whole` coordinate has."""
        return self.span / self.step + 1

    @cached_property
    def _integral(self) -> Flags:
        return np.asarray(self.whole & (self.step % 1 == 0) & (self.low % 1 == 0))

    @cached_property
    def _step_origin(self) -> Floats | None:
        """The value from which steps are counted, or None if they all are plain integers."""
        is_plain = (self._integral & (self.step == 1)) | ~self.whole
        return None if is_plain.all() else np.where(is_plain, 0.0, self.low)

    def rounded(self, values: Floats) -> Floats:
        """Return points [..., d] with each `whole` coordinate at its nearest value."""
        if (origin := self._step_origin) is None:
            return np.where(self.whole, np.rint(values), values)
        stepped = origin + self.step * np.rint((values - origin) / self.step)
        return np.where(self.whole, np.minimum(stepped, self.high), values)

    @cached_property
    def exact(self) -> Flags:
        """Flags for the rows that have only integer terms, and so no rounding error."""
        return np.asarray(((self.rows == 0) | (self._integral & (self.rows % 1 == 0))).all(axis=1))

    def _row_scale(self, values: Floats) -> Floats:
        """Return the size of each row's terms [n, rows], which sets its rounding error."""
        return np.asarray((np.abs(values) + self._rounding_floor) @ np.abs(self.rows).T)

    @cached_property
    def _rounding_floor(self) -> Floats:
        # A value on a linear scale also carries the rounding error of its whole range.
        reach = np.maximum(np.abs(self.low), np.abs(self.high)) * ~(self.log | self._integral)
        return np.asarray(reach / 100)

    def _tolerances(self, values: Floats) -> Floats:
        tolerance = np.where(self.equal, 100 * _TOLERANCE, _TOLERANCE)
        return np.asarray(self._row_scale(values) * tolerance * ~self.exact)

    @cached_property
    def _movable(self) -> Flags:
        movable = self.high > self.low
        for columns in self.one_hots:
            movable[columns] = False
        return movable

    @cached_property
    def system(self) -> tuple[Floats, Floats, Flags]:
        """The rows, bounds and equality flags of the constraints, then of each group's sum."""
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
        """Return how far the points [n, d] break each constraint: [n, rows], zero where met."""
        return self._violation(values @ self.rows.T - self.bounds, self._tolerances(values))

    def _violation(self, excess: Floats, allowed: Floats) -> Floats:
        excess = np.where(self.equal, np.abs(excess), excess)
        return np.where(excess > allowed, excess, 0.0)

    def contains(self, values: Floats) -> Flags:
        """Return which of the points [n, d] meet every constraint."""
        if not len(self.rows):
            return np.ones(values.shape[:-1], dtype=bool)
        return np.asarray(~self.violations(values).any(axis=-1))

    def repair(self, values: Floats) -> tuple[Floats, Flags]:
        """Move points [n, d] to nearby feasible ones. Return them, and flags for success."""
        relaxed = self._normalise(values.clip(self.low, self.high))
        values = self.rounded(relaxed)
        met = self.contains(values)
        if met.all():
            return values, met
        relaxed = self._project(relaxed[~met], self._movable)
        moved = self.rounded(relaxed)
        if self.whole.any():
            moved = self._project(moved, self._movable & ~self.whole)
            moved = self._project(self._step_integers(moved, relaxed), self._movable & ~self.whole)
        values[~met] = self._normalise(moved)
        return values, self.contains(values)

    def nearest(self, value: Floats, *, exhaustive: bool = False) -> Floats | None:
        """Return a feasible point near `value` [d], by integer programming, or None.

        With `exhaustive`, accept any feasible point, and return None only if there is none.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        rows, bounds, equal = self.system
        # Reals are solved for on a unit scale, where the solver's absolute tolerances make sense.
        unit = np.where(self.whole, self.step, self.span)
        scale = np.maximum(np.abs(rows * unit).max(axis=1, initial=0.0), 1e-300)
        upper = (bounds - rows @ self.low) / scale
        target, eye = (value - self.low) / unit, np.eye(len(value))
        solution = milp(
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
            options={"mip_rel_gap": 1}
            if exhaustive
            else {"mip_rel_gap": 0.3, "node_limit": _MAX_SOLVER_NODES},
        )
        if solution.x is None:
            return None
        solved = np.clip(self.low + solution.x[: len(value)] * unit, self.low, self.high)
        # The solver's tolerances are far looser than ours, and may hide a whole step.
        rounded = self.rounded(solved)
        polished = self._project(rounded[None], self._movable & ~self.whole)[0]
        upward = np.where(rounded < solved - 1e-12 * self.step, rounded + self.step, rounded)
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
        for columns in self.orders:
            values[:, columns] = _ranks(values[:, columns]) + 1
        for columns, sizes in self.subsets:
            block = values[:, columns]
            size = (block > 0.5).sum(axis=1, keepdims=True).clip(sizes[0], sizes[-1])
            block[:] = _ranks(-block) < size
        return values

    def _project(self, values: Floats, movable: Flags) -> Floats:
        """Project onto the violated rows by least squares. Freeze coordinates that hit a bound."""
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
        for _ in range(_MAX_PROJECTIONS):
            excess = values[todo] @ rows.T - bounds
            size = np.hstack([self._row_scale(values[todo]), groups[todo]])[:, used] / norms[used]
            broken = np.where(equal, np.abs(excess), excess) > _TOLERANCE * size
            active[todo] |= broken
            todo, excess, size = (array[broken.any(axis=1)] for array in (todo, excess, size))
            if not len(todo):
                break
            basis = scaled * active[todo, :, None] * free[todo, None, :]
            gram = basis @ basis.transpose(0, 2, 1) + 1e-12 * np.eye(len(rows))
            correction = (excess + _MARGIN * size * ~equal) * active[todo]
            step = (np.linalg.solve(gram, correction[..., None]) * basis).sum(axis=1) * self.span
            moved = values[todo] - step
            values[todo] = np.clip(moved, self.low, self.high)
            free[todo] &= moved == values[todo]
        return values

    def _step_integers(self, values: Floats, relaxed: Floats) -> Floats:
        """Remove violations due to rounding, in unit steps that stay near the relaxed point."""
        columns = np.flatnonzero(self.whole & self._movable & self.rows.any(axis=0))
        if not len(columns):
            return values
        columns, signs = np.tile(columns, 2), np.repeat([1.0, -1.0], len(columns))
        signs *= self.step[columns]
        effects = self.rows[:, columns].T * signs[:, None]
        weights = 1 / np.maximum(np.abs(self.rows).max(axis=1), 1e-300)
        values, todo = values.copy(), np.flatnonzero(~self.contains(values))
        for _ in range(_MAX_INTEGER_MOVES):
            if not len(todo):
                break
            excess = values[todo] @ self.rows.T - self.bounds
            allowed = self._tolerances(values[todo])
            after = self._violation(excess[:, None] + effects, allowed[:, None]) @ weights
            stepped = values[todo][:, columns] + signs
            slack = self.step[columns] / 2
            after[
                (stepped < self.low[columns] - slack) | (stepped > self.high[columns] + slack)
            ] = np.inf
            best = (after + 1e-6 * np.abs((stepped - relaxed[todo][:, columns]) / signs)).argmin(
                axis=1
            )
            left = after[np.arange(len(todo)), best]
            helps = left < self._violation(excess, allowed) @ weights
            values[todo[helps], columns[best[helps]]] += signs[best[helps]]
            todo = todo[helps & (left > 0)]
        return values


def _ranks(block: Floats) -> Indices:
    """Return each entry's rank in its row, from 0. Ties go to the earlier entry."""
    return block.argsort(axis=1, kind="stable").argsort(axis=1)
