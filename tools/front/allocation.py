"""Several objectives over a list of alternatives: which to replicate next, and which are best.

An alternative is replicated in proportion to the doubt about whether it is on the front, as in
multi-objective optimal computing budget allocation (Lee and others, 2010). Departure: that doubt
comes from draws of the posterior, and not from an asymptotic formula, so outcome constraints need
no rule of their own. Every alternative's i-th replication has the same seed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.method import Method
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.core.seeds import RESERVED_STREAMS, generator
from simwright.core.variables import Design, design_text
from simwright.tools.front.pareto import FrontScale, balanced, nondominated, thinned
from simwright.tools.surrogate.risk_scores import RiskScores

# An alternative's own variance is pooled with the typical one, as if that were this many results.
PRIOR_RESULTS = 2
# Draws from the posterior in each round, with its standard errors multiplied by this. Otherwise an
# alternative that began with bad luck would never be tried again.
DRAWS, ERROR_INFLATION = 100, 1.5
# The weight of an alternative that is surely on the front, where the greatest doubt has 1.
SURE_WEIGHT = 0.2
# Each round plans this share of the replications so far.
ROUND_SHARE = 0.05


class Tallies:
    """The sample statistics of each design's losses, and of its excesses over the limits.

    Attributes:
        counts: The replications [n] that worked.
        failures: The replications [n] that failed.
    """

    def __init__(self, problem: Problem, designs: Sequence[Design]) -> None:
        self._problem, self._objectives, self.designs = problem, len(problem.objectives), designs
        self._alone = [problem.with_objective(objective) for objective in problem.objectives]
        self._rows = {design_text(design): row for row, design in enumerate(designs)}
        self.counts, self.failures = np.zeros((2, len(designs)), dtype=np.intp)
        # Each result that worked, with its design's row and its scores.
        self._results, self._result_rows, self._scores = list[Result](), list[int](), list[Floats]()

    @classmethod
    def of(
        cls, problem: Problem, results: Sequence[Result], designs: Sequence[Design] | None = None
    ) -> "Tallies":
        """Return the tallies of the `designs`, or else of every allowed design in the results."""
        if designs is None:
            tried = [*{design_text(r.request.design): r.request.design for r in results}.values()]
            designs = list(compress(tried, problem.space.allows(tried))) if tried else []
        tallies = cls(problem, designs)
        tallies.add(results)
        return tallies

    def row_of(self, design: Design) -> int | None:
        """Return a design's row, or None if it is not among the designs."""
        return self._rows.get(design_text(design))

    def add(self, results: Sequence[Result]) -> None:
        """Take in results. One that lacks an output, as a history's row may, is left out."""
        vars(self).pop("_moments", None)
        for result in results:
            if (row := self.row_of(result.request.design)) is None:
                continue
            if not result.ok:
                self.failures[row] += 1
            elif result.values.keys() >= {*self._problem.targets}:
                self.counts[row] += 1
                self._results.append(result)
                self._result_rows.append(row)
                self._scores.append(self._score(result))

    @property
    def means(self) -> Floats:
        """The mean scores [n, k + limits]."""
        return self._moments[0]

    @property
    def usable(self) -> Flags:
        """The designs that have a result and, unless all do, do not fail more often than not."""
        reliable = (self.counts > 0) & (self.failures <= self.counts)
        return np.asarray(reliable if reliable.any() else self.counts > 0)

    @property
    def errors(self) -> Floats:
        """The standard errors of the means."""
        if self._problem.deterministic or not self.counts.any():
            return np.zeros_like(self.means)
        freedom = np.maximum(self.counts - 1, 0)[:, None]
        if (repeated := self.counts > 1).any():
            typical = (self._moments[1][repeated] / freedom[repeated]).mean(axis=0)
        else:
            typical = self.means[self.counts > 0].var(axis=0)
        variances = (self._moments[1] + PRIOR_RESULTS * typical) / (freedom + PRIOR_RESULTS)
        return np.asarray(np.sqrt(variances / np.maximum(self.counts, 1)[:, None]))

    def bands(self, confidence: float) -> Floats:
        """Return the losses' low ends, means and high ends [3, n, k], which all hold at once."""
        means, errors = self.means[:, : self._objectives], self.errors[:, : self._objectives]
        freedom = np.maximum(self.counts - 1, 0) + PRIOR_RESULTS
        widths = errors * stdtrit(freedom, 1 - (1 - confidence) / max(2 * means.size, 1))[:, None]
        return np.stack([means - widths, means, means + widths])

    def front(self, size: int) -> Indices:
        """Return up to `size` rows that no other beats, or the one that is closest to feasible."""
        if not len(rows := np.flatnonzero(self.usable)):
            return rows
        losses, excesses = np.hsplit(self.means[rows], [self._objectives])
        pairs = zip(self._problem.limits, excesses.T, strict=True)
        met = [[limit.admits(limit.bound + excess) for excess in column] for limit, column in pairs]
        if not (feasible := np.reshape(met, (-1, len(rows))).all(axis=0)).any():
            violations = excesses.clip(min=0) / (np.abs(excesses).mean(axis=0) + 1e-300)
            return np.asarray(rows[violations.sum(axis=1).argmin(), None])
        losses = losses[feasible]
        return np.asarray(rows[feasible][thinned(losses, size, FrontScale.of(losses))])

    def chances(self, rng: np.random.Generator) -> Floats:
        """Return each design's probability [n] of being feasible and on the front."""
        rows, wins = np.flatnonzero(self.usable), np.zeros(len(self.counts))
        means, errors = self.means[rows], ERROR_INFLATION * self.errors[rows]
        for _ in range(DRAWS):
            losses, excesses = np.hsplit(rng.normal(means, errors), [self._objectives])
            feasible = (excesses <= 0).all(axis=1)
            wins[rows[feasible][nondominated(losses[feasible])]] += 1
        return wins / DRAWS

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The means of the scores, and their sums of squared deviations."""
        width, rows = self._objectives + len(self._problem.limits), np.array(self._result_rows, int)
        scores, (means, squares) = (
            np.reshape(self._scores, (-1, width)),
            np.zeros((2, len(self.counts), width)),
        )
        if self._problem.has_risk and len(rows):
            # The designs with the most results have been near the front, and set the noise's shape.
            places = (-self.counts).argsort(kind="stable").argsort()[rows, None].astype(float)
            for column, alone in enumerate(self._alone):
                scorer = RiskScores(alone, self._results, np.zeros(1), points=places)
                for index, values in scorer.by_column(self._results, places).items():
                    scores[:, self._objectives + index - 1 if index else column] = values
        np.add.at(means, rows, scores)
        means /= np.maximum(self.counts, 1)[:, None]
        np.add.at(squares, rows, np.square(scores - means[rows]))
        return means, squares

    def _score(self, result: Result) -> Floats:
        known = {**result.values, **self._problem.space.flatten(result.request.design)}
        losses = [alone.sign * result.values[alone.output] for alone in self._alone]
        excesses = [
            sum(weight * known[name] for name, weight in limit.terms.items()) - limit.bound
            for limit in self._problem.limits
        ]
        return np.asarray(np.nan_to_num([*losses, *excesses]).clip(-MAX_OUTPUT, MAX_OUTPUT))


@dataclass(frozen=True)
class AllocationTask:
    """The alternatives, and the replications that each gets first. `equal` then goes on evenly."""

    problem: Problem
    designs: Sequence[Design]
    initial: int
    equal: bool = False


class FrontAllocator:
    """Asks for replications of the alternatives. Results may arrive late and in any order."""

    asynchronous = True

    def __init__(self, task: AllocationTask, seed: int) -> None:
        self._task, self._seed = task, seed
        self._tallies = Tallies(task.problem, task.designs)
        # How many of the common seeds each alternative has been given.
        self._asked = np.zeros(len(task.designs), dtype=np.intp)
        self._queue: list[int] = []

    def ask(self, limit: int) -> Sequence[Request]:
        """Return up to `limit` replications."""
        requests: list[Request] = []
        while len(requests) < limit and (self._queue or self._plan(limit - len(requests))):
            row = self._queue.pop()
            requests.append(Request(self._task.designs[row], stream=int(self._asked[row])))
            self._asked[row] += 1
        return requests

    def tell(self, results: Sequence[Result]) -> None:
        """Learn from results, which may come from an earlier part of the run."""
        self._tallies.add(results)
        for request in (result.request for result in results):
            row, stream = self._tallies.row_of(request.design), request.stream
            if row is not None and stream is not None and stream < RESERVED_STREAMS:
                self._asked[row] = max(self._asked[row], stream + 1)

    def recommend(self) -> Recommendation:
        """Return the balanced point of the front so far."""
        tallies, problem = self._tallies, self._task.problem
        if not len(rows := tallies.front(len(self._asked))):
            raise SimulatorError("no alternative has given a result yet")
        losses = tallies.means[rows, : len(problem.objectives)]
        best = balanced(losses, FrontScale.of(losses))
        return Recommendation(self._task.designs[rows[best]], problem.sign * losses[best, 0])

    def _plan(self, wanted: int) -> bool:
        """Queue the next round, last first. Return whether there is one."""
        asked, tallies = self._asked, self._tallies
        is_initial = asked.min() < self._task.initial
        if not is_initial and self._task.problem.deterministic:
            return False
        rng, weights = generator(self._seed, "allocate", int(asked.sum())), np.zeros(len(asked))
        if not (is_initial or self._task.equal):
            chances = tallies.chances(rng)
            weights = 4 * chances * (1 - chances) + SURE_WEIGHT * chances
        if not weights.any():
            self._queue = np.flatnonzero(asked == asked.min())[::-1].tolist()
            return True
        # The next replication reduces the variance of a mean of n by a share of 1 / (n + 1).
        weights /= asked + 1
        count = max(wanted, int(ROUND_SHARE * asked.sum()))
        self._queue = rng.choice(len(asked), count, p=weights / weights.sum()).tolist()
        return True


ALLOCATION = Method(lambda task, settings, seed: FrontAllocator(task, seed))
