"""The results of a batch of runs as arrays, and the conventions that all models of them share.

A *point* [d] is a design encoded in the unit cube. A row's *scores* are its loss and then each
outcome constraint's excess over its bound, so lower is better and a constraint is met up to zero.
"""

from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem

# Repeats of a design are counted among this many of the latest rows, which bounds the cost.
RECENT_ROWS = 200
# Below this probability of being feasible, designs are ranked by their expected violation. A
# higher probability would then only mean that less is known about the design.
NEGLIGIBLE_CHANCE = 0.02
# Bounds on the default size of the initial design: enough to fit a model, and cheap with many
# variables.
MIN_INITIAL, MAX_INITIAL = 5, 20


class ModelFailed(Exception):
    """The results cannot be modelled. Callers fall back on the observed means."""


class Observations:
    """The points and scores of several runs of equal length, one row per replication.

    A failed row has a NaN loss. A row that is not `allowed` lies outside the space: it informs
    the model, and is never recommended.
    """

    def __init__(self, problem: Problem, runs: int = 1) -> None:
        self.problem, self.runs, self.size = problem, runs, 0
        width = 1 + len(problem.limits)
        self._points = np.zeros((runs, 0, problem.space.dimension))
        # A design's sums and counts are held at its first row.
        self._scores, self._sums, self._counts = np.zeros((3, runs, 0, width))
        self._allowed = np.zeros((runs, 0), dtype=bool)
        self._group = np.zeros((runs, 0), dtype=np.intp)
        self._first_rows: list[dict[bytes, int]] = [{} for _ in range(runs)]
        self._run = np.arange(runs)[:, None]

    @property
    def points(self) -> Floats:
        """The points [runs, rows, d]."""
        return self._points[:, : self.size]

    @property
    def scores(self) -> Floats:
        """The scores [runs, rows, 1 + constraints]."""
        return self._scores[:, : self.size]

    @property
    def allowed(self) -> Flags:
        """Which rows [runs, rows] may be recommended."""
        return self._allowed[:, : self.size]

    @property
    def group(self) -> Indices:
        """For each row [runs, rows], the first row of the same design."""
        return self._group[:, : self.size]

    def add(self, points: Floats, scores: Floats, allowed: Flags | bool = True) -> None:
        """Append points [runs, q, d] with their scores [runs, q, 1 + constraints]."""
        new = slice(self.size, self.size + points.shape[1])
        if new.stop > self._points.shape[1]:
            for name in ("_points", "_scores", "_sums", "_counts", "_allowed", "_group"):
                array = getattr(self, name)
                spare = np.zeros((self.runs, new.stop, *array.shape[2:]), dtype=array.dtype)
                setattr(self, name, np.concatenate([array, spare], axis=1))
        self._points[:, new], self._scores[:, new], self._allowed[:, new] = points, scores, allowed
        self._group[:, new] = [
            [first.setdefault(point_key(point), row) for row, point in enumerate(batch, new.start)]
            for first, batch in zip(self._first_rows, points, strict=True)
        ]
        known = ~np.isnan(scores)
        np.add.at(self._sums, (self._run, self._group[:, new]), np.where(known, scores, 0.0))
        np.add.at(self._counts, (self._run, self._group[:, new]), known)
        self.size = new.stop

    def add_results(self, results: Sequence[Result]) -> None:
        """Append the simulator's results. The batch must be a single run."""
        if not results:
            return
        problem, designs = self.problem, [result.request.design for result in results]
        points = problem.space.encode(designs)
        targets = [
            [result.values.get(name, np.nan) if result.ok else np.nan for name in problem.targets]
            for result in results
        ]
        scores = problem.scores(points, np.array(targets))
        self.add(points[None], scores[None], problem.space.allows(designs)[None])

    def rows(self, start: int = 0) -> Indices:
        """Return the row indices [runs, k] from `start` on."""
        return np.tile(np.arange(start, self.size), (self.runs, 1))

    def points_at(self, rows: Indices) -> Floats:
        """Return the points [runs, k, d] at `rows` [runs, k]."""
        return np.asarray(self._points[self._run, rows])

    def means(self, rows: Indices) -> Floats:
        """Return the scores at `rows` [runs, k], each averaged over its design's replications."""
        at = (self._run, self._group[self._run, rows])
        counts = self._counts[at]
        return np.where(counts > 0, self._sums[at] / np.maximum(counts, 1), np.nan)

    def is_known(self, run: int, point: Floats) -> bool:
        """Return whether a run has tried the design, and knows all its scores or that it fails."""
        row = self._first_rows[run].get(point_key(point))
        if row is None:
            return False
        return bool(self._counts[run, row].all() or not self._counts[run, row, 0])

    def recent_repeats(self, points: Floats) -> Floats:
        """Count how often each of the points [runs, k, d] is among its run's latest rows."""
        recent = point_hashes(self.points[:, -RECENT_ROWS:])
        gaps = point_hashes(points)[..., None] - recent[:, None]
        return np.asarray((np.abs(gaps) < 1.5e-11).sum(axis=-1), dtype=float)

    def repeats(self, rows: Indices) -> Flags:
        """Return which of `rows` [runs, k] repeat a design that comes earlier among them."""
        groups = self._group[self._run, rows]
        order = groups.argsort(axis=1, kind="stable")
        repeated = np.zeros(rows.shape, dtype=bool)
        repeated[self._run, order[:, 1:]] = np.diff(groups[self._run, order], axis=1) == 0
        return repeated

    def ranked(self, rows: Indices) -> Indices:
        """Sort `rows` [runs, k] from best to worst by their observed means.

        Feasible designs come first, by loss, and infeasible ones follow by their violation (Deb's
        rule, which needs no penalty weight). Then come designs with an unknown constraint, designs
        that are not allowed, failures, and last the repeats.
        """
        means = self.means(rows)
        excess = np.nan_to_num(means[..., 1:])
        scale = np.abs(excess).mean(axis=1, keepdims=True) + 1e-300
        violation = (np.maximum(excess, 0) / scale).sum(axis=-1)
        tiers = [np.isnan(means).any(-1), ~self._allowed[self._run, rows], np.isnan(means[..., 0])]
        order = np.lexsort((means[..., 0], violation, *tiers, self.repeats(rows)), axis=-1)
        return np.take_along_axis(rows, order, axis=1)


def point_key(point: Floats) -> bytes:
    """Return a dictionary key that two points share if they are the same design."""
    return (point.round(13) + 0.0).tobytes()


def point_hashes(points: Floats) -> Floats:
    """Return a number [...] that identifies each point [..., d], for comparing many at once.

    It is a weighted sum. No small integer combination of the weights cancels.
    """
    weights = np.sin(np.arange(1, points.shape[-1] + 1))
    return np.asarray(np.einsum("...d,d->...", points, weights).round(11))


def distinct(points: Floats) -> Floats:
    """Return the points [m, d] without repeats, in their order."""
    return np.asarray(points[np.sort(np.unique(point_hashes(points), return_index=True)[1])])


def clip_to_model_range(points: Floats) -> Floats:
    """Clip points to ten ranges beyond the unit cube. A history may hold any values."""
    return points.clip(-10, 11)


def default_initial(problem: Problem) -> int:
    """Return how many results a model-based search waits for, unless its settings say."""
    return min(MAX_INITIAL, max(MIN_INITIAL, problem.space.size + 2))


def continuity_correction(problem: Problem, scores: Floats) -> Floats:
    """Return the amounts [runs, 1, scores] to subtract from scores [runs, n, scores].

    An output that lands exactly on an inclusive bound is a count. A smooth model would give a
    design there even odds of being feasible, so the bound moves halfway to the next value.
    """
    step = np.where(scores > 0, scores, np.inf).min(axis=1, keepdims=True)
    inclusive = np.array([False, *(limit.sense == "<=" for limit in problem.limits)])
    on_bound = (scores == 0).any(axis=1, keepdims=True) & inclusive
    return np.where(on_bound, np.where(np.isfinite(step), step / 2, 1.0), 0.0)


def failure_penalty(log_success: Floats) -> Floats:
    """Return the term to add to a log acquisition, given the log probability of succeeding.

    The loss stays unknown where designs fail, which would attract the search for ever. So that
    probability counts four more times, and a design that probably fails comes last.
    """
    return np.asarray(4 * log_success - 100 * (log_success < np.log(0.5)))
