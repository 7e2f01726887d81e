"""Selection by a risk measure: the usual allocation rules, on scores that estimate the measure.

`RiskScores` turns each result into a score whose mean over an alternative's results estimates its
measure, with the noise's shape pooled over the leading alternatives. An alternative that has merely
missed its tail so far looks good, so it gets more replications, which then show the tail.
Replication i of every alternative runs on the same seed, so that they meet the same bad cases.
"""

from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.tools.selection.allocation import AllocationRule
from simwright.tools.selection.alternatives import Alternatives
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.selectors import FixedBudgetSelector
from simwright.tools.surrogate.risk_scores import RiskScores

# All results are scored again once they have grown by this factor, which keeps the cost in bounds.
RESCORE_GROWTH = 1.02


class RiskSelector(FixedBudgetSelector):
    """A selector whose `samples` and `excesses` are of risk scores, where there is a measure."""

    # The scores keep changing, so they are not paired by seed.
    _keeps_streams = False

    def __init__(
        self,
        alternatives: Alternatives,
        rule: AllocationRule,
        initial_replications: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(alternatives, rule, initial_replications, rng)
        self._worked, self._indices, self._scored = list[Result](), list[int](), 0

    def tell(self, results: Sequence[Result]) -> None:
        """Record the results of listed alternatives, and ignore any others."""
        super().tell(results)
        for result in results:
            index = self.alternatives.index(result.request.design)
            if index is not None and result.ok:
                self._worked.append(result)
                self._indices.append(index)
        if len(self._worked) >= RESCORE_GROWTH * self._scored:
            self.refresh()

    def refresh(self) -> None:
        """Score all results again, by the shape of the noise among the present leaders."""
        if len(self._worked) == self._scored:
            return
        indices, self._scored = np.array(self._indices), len(self._worked)
        places = self.samples.means[0].argsort(kind="stable").argsort()
        points = places[indices, None].astype(float)
        scorer = RiskScores(self.alternatives.problem, self._worked, np.zeros(1), points=points)
        for column, scores in scorer.by_column(self._worked, points).items():
            _replace_results([self.samples, *self.excesses][column], indices, scores)

    def _sharing(self) -> Flags | None:
        return np.ones(self.samples.means.shape, dtype=bool)


def _replace_results(samples: SampleStatistics, indices: Indices, scores: Floats) -> None:
    """Give the statistics these scores, in place of as many results of the same alternatives."""
    counts = samples.counts[0]
    samples.means[0] = np.bincount(indices, scores, samples.size) / np.maximum(counts, 1)
    squares = np.square(scores - samples.means[0, indices])
    samples.squares[0] = np.bincount(indices, squares, samples.size)
    samples.variances[0] = samples.squares[0] / np.maximum(counts - 1, 1)
    samples.lowest[0], samples.highest[0] = np.inf, -np.inf
    np.minimum.at(samples.lowest[0], indices, scores)
    np.maximum.at(samples.highest[0], indices, scores)


def selector_type(alternatives: Alternatives) -> type[FixedBudgetSelector]:
    """Return the class of selector for a fixed budget that suits the alternatives' problem."""
    return RiskSelector if alternatives.problem.has_risk else FixedBudgetSelector
