"""The finalists' race: rounds on common seeds, given to those who could still win.

Each replication is a design's mean, plus an effect of the seed that all designs share, plus the
rest. Comparing within seeds removes the shared part. The search's model gives each mean a prior,
so that a short race corrects the search without forgetting it.

A few quiet rounds say next to nothing of a rare event, and one event says as much of a finalist's
neighbours as of itself. So a limit on such events is judged by a model of all results.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtr, stdtr

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.findings import Finalist
from simwright.core.problem import Problem
from simwright.tools.surrogate.evidence import HOPELESS, Evidence
from simwright.tools.surrogate.rates import Rate, rate_of
from simwright.tools.threads import one_blas_thread

# The chance of meeting every limit that a winner needs, if any finalist has it.
SAFE = 0.95
# The finalists were picked for looking good to the model, so its doubts are taken as too small.
DISTRUST = 1.5
FULL_ROUNDS = 2
# The chance of meeting a limit on rare events levels off where few designs were tried, however dear
# they get. If no finalist is safe, odds within this factor of the safest one's count as equal.
AS_SAFE = 1.5


def finalist_count(budget: int) -> int:
    """How many designs a race of `budget` replications can tell apart."""
    return int(np.clip(round(budget**0.55), 2, 16)) if budget else 1


class Race:
    """An optimiser over a few designs. Round i runs them on stream `first_stream + i`."""

    def __init__(self, problem: Problem, finalists: Sequence[Finalist], first_stream: int) -> None:
        self._problem, self._finalists, self._first_stream = problem, finalists, first_stream
        self._points = problem.space.encode([finalist.design for finalist in finalists])
        means, doubts, noises = np.array(
            [[f.means, f.doubts, f.noises] for f in finalists]
        ).transpose(1, 0, 2)
        doubts[:, 0] = [f.gap_doubt or f.doubts[0] for f in finalists]
        self._unit = np.maximum((doubts + noises).mean(axis=0), 1e-12 * np.abs(means).max(axis=0))
        self._unit[self._unit == 0] = 1.0
        self._means, self._noises = means / self._unit, np.maximum(noises / self._unit, 1e-4)
        self._doubts = np.maximum(DISTRUST * doubts / self._unit, 1e-4)
        self._scores = np.zeros((0, *means.shape))
        self._tries = np.zeros(len(finalists))
        self._queue: deque[Request] = deque()
        self._out = 0
        self._evidence, self._streams = Evidence(problem), list[int]()

    def ask(self, limit: int) -> Sequence[Request]:
        """The rest of this round. The next is planned once every result is in."""
        if not self._queue and not self._out and len(self._finalists) > 1:
            runners = self._contenders()
            # A long race looks at the results less and less often, to keep its cost linear.
            rounds = max(1, limit // len(runners), len(self._scores) // 8)
            first = self._first_stream + len(self._scores)
            self._queue.extend(
                Request(self._finalists[runner].design, stream=stream)
                for stream in range(first, first + rounds)
                for runner in runners
            )
            self._scores = np.vstack([self._scores, np.full((rounds, *self._means.shape), np.nan)])
        asked = [self._queue.popleft() for _ in range(min(limit, len(self._queue)))]
        self._out += len(asked)
        return asked

    def tell(self, results: Sequence[Result]) -> None:
        """Take in this race's results. Earlier ones count only for limits on rare events."""
        if self._problem.limits:
            self._evidence.add_results(results)
            streams = (result.request.stream for result in results)
            self._streams += [-1 if stream is None else stream for stream in streams]
            vars(self).pop("_rates", None)
        designs = [finalist.design for finalist in self._finalists]
        for result in results:
            if result.request.stream is None or result.request.stream < self._first_stream:
                continue
            index, row = designs.index(result.request.design), result.request.stream
            self._out, self._tries[index] = self._out - 1, self._tries[index] + 1
            if result.ok:
                targets = np.array([result.values[name] for name in self._problem.targets])
                scores = self._problem.scores(self._points[index], targets)
                self._scores[row - self._first_stream, index] = scores / self._unit

    def recommend(self) -> Recommendation:
        """The best of the safe finalists or, if none is safe, the safest."""
        means, _ = self._losses()
        leader = self._leader(means, self._chances())
        value = self._problem.sign * means[leader] * self._unit[0]
        return Recommendation(self._finalists[leader].design, float(value))

    def _leader(self, means: Floats, chances: Floats) -> int:
        needed, safest = SAFE, chances.max()
        if self._rates and HOPELESS < safest < SAFE:
            needed = safest / (safest + AS_SAFE * (1 - safest))
        return int(np.lexsort((means, np.maximum(needed - chances, 0)))[0])

    def _contenders(self) -> Indices:
        """Everyone at first; then the leader, and those with a real chance to replace it."""
        if len(self._scores) < FULL_ROUNDS:
            return np.arange(len(self._finalists))
        (means, covariance), chances = self._losses(), self._chances()
        leader = self._leader(means, chances)
        variance = covariance.diagonal() + covariance[leader, leader] - 2 * covariance[leader]
        ahead = ndtr((means[leader] - means) / np.sqrt(np.maximum(variance, 1e-18)))
        threat = chances * (1 - chances[leader] * (1 - ahead))
        threat[leader] = np.inf
        order: Indices = (-threat).argsort(kind="stable")
        return order[: max(2, int((threat > 0.3 * threat[order[1]]).sum()))]

    def _losses(self) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of the finalists' losses."""
        seen = ~np.isnan(self._scores[..., 0])
        # Taking each round's own mean away leaves only paired differences.
        losses = np.where(seen, self._scores[..., 0] - self._means[:, 0].mean(), 0.0)
        size = np.maximum(seen.sum(axis=1, keepdims=True), 1)
        centred = (losses - losses.sum(axis=1, keepdims=True) / size) * seen
        information = np.diag(seen.sum(axis=0)) - (seen / size).T @ seen
        totals = centred.sum(axis=0)
        fitted, _, rank, _ = np.linalg.lstsq(information, totals, rcond=1e-9)
        squares = max(np.square(centred).sum() - fitted @ totals, 0.0)
        freedom = seen.sum() - seen.any(axis=1).sum() - rank
        # Common seeds may remove nearly all of the noise, so the search's figure counts for little.
        variance = (squares + 0.1 * np.square(self._noises[:, 0]).mean()) / (freedom + 0.1)
        level = self._means[:, 0].mean()
        # A miss that the model's own noise cannot explain shows how wrong it may be there.
        surprise = totals - information @ self._means[:, 0]
        misses = np.linalg.lstsq(information, surprise, rcond=1e-9)[0]
        luck = np.square(2 * self._noises[:, 0]) / np.maximum(seen.sum(axis=0), 1)
        prior = 1 / (np.square(self._doubts[:, 0]) + np.maximum(np.square(misses) - luck, 0))
        covariance = np.linalg.inv(np.diag(prior) + information / variance)
        shift = covariance @ (prior * (self._means[:, 0] - level) + totals / variance)
        return level + shift, covariance

    @cached_property
    @one_blas_thread()
    def _rates(self) -> dict[int, Rate]:
        """The models of those limits that are on rare events, until more results come in."""
        points, streams = self._evidence.points[0], np.array(self._streams, dtype=np.intp)
        found = (rate_of(points, own, streams) for own in self._evidence.scores[0, :, 1:].T)
        return {limit: rate for limit, rate in enumerate(found) if rate}

    def _chances(self) -> Floats:
        """Each finalist's chance of meeting every limit. One that mostly fails has next to none."""
        excess = self._scores[..., 1:]
        count = (~np.isnan(excess)).sum(axis=0)
        mean = np.nansum(excess, axis=0) / np.maximum(count, 1)
        squares = np.nansum(np.square(excess - mean), axis=0)
        variance = (squares + 2 * np.square(self._noises[:, 1:])) / (np.maximum(count - 1, 0) + 2)
        prior = 1 / np.square(self._doubts[:, 1:])
        precision = prior + count / variance
        expected = (prior * self._means[:, 1:] + count * mean / variance) / precision
        # An output that only ever sits on its bound meets it, which no normal model would say.
        inclusive = np.array([limit.sense == "<=" for limit in self._problem.limits], dtype=bool)
        on_bound = (count > 1) & (mean == 0) & (squares == 0) & inclusive
        each = np.where(on_bound, 1, stdtr(count + 4, -expected * np.sqrt(precision)))
        for limit, rate in self._rates.items():
            each[:, limit] = np.exp(rate.log_within(self._points))
            expected[:, limit] = rate.estimate(self._points)[0] / self._unit[1 + limit]
        chances = each.prod(axis=1)
        # Among the hopeless a higher chance only means that less is known, so the least miss leads.
        by_miss = HOPELESS / (1 + np.maximum(expected, 0).sum(axis=1))
        worked = (~np.isnan(self._scores[..., 0])).sum(axis=0)
        return np.where(
            2 * worked < self._tries, 0.0, np.where(chances < HOPELESS, by_miss, chances)
        )
