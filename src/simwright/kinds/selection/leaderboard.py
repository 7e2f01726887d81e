"""Every alternative's mean and confidence interval, for the answer, the report and the export."""

import copy
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from simwright.core.answer import Standing
from simwright.core.contract import Recommendation, Result
from simwright.core.problem import Problem
from simwright.kinds.selection.kind import SelectionKind
from simwright.runtime.export import ExportTable
from simwright.runtime.run import Run
from simwright.tools.confirmation.intervals import unseen_chance
from simwright.tools.selection.allocation import AllocationRule, EqualRule
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.common_seeds import paired_estimates
from simwright.tools.selection.estimates import ranks, standardised
from simwright.tools.selection.risk import selector_type
from simwright.tools.selection.selectors import FixedBudgetSelector


class Leaderboard:
    """A selector's results, as arrays [alternatives] in the objective's units.

    `half_widths` are those of 95% t intervals. A priced failure is in both `counts` and `failures`.
    If the objective is a risk measure, `means` are its estimates, and there are no intervals.
    Rows that ran on different numbers of shared seeds would not be comparable, so those that are
    `paired` have their means corrected for the seeds that they lack, with intervals to match.
    """

    def __init__(self, kind: SelectionKind, selector: FixedBudgetSelector) -> None:
        self.kind, self.selector, self.problem = kind, selector, selector.alternatives.problem
        selector.refresh()
        samples = selector.samples
        self.counts, self.variances = samples.counts[0].astype(int), samples.variances[0]
        self.failures = (selector.failures + selector.priced_failures).astype(int)
        self.spent = (self.counts + selector.failures).astype(int)
        by_seed = paired_estimates(samples)
        estimates, self.paired = by_seed.absolute, by_seed.paired[0]
        self.means = np.where(self.counts > 0, self.problem.sign * estimates.means[0] + 0.0, np.nan)
        self.half_widths = by_seed.half_widths(samples)[0]
        if self.problem.measure:
            # Most alternatives have far too few results for a risk measure's interval.
            self.half_widths = np.full_like(self.means, np.nan)
        elif self.problem.deterministic:
            self.half_widths = 0 * self.means
        elif (varied := self.variances > 0).any():
            # Equal results may only have missed the event that moved the other alternatives.
            event = np.median((samples.highest - samples.lowest)[0, varied])
            sizes, inverse = np.unique(self.counts, return_inverse=True)
            unseen = np.array([unseen_chance(max(size, 1)) for size in sizes])[inverse]
            self.half_widths = np.where(self.half_widths == 0, unseen * event, self.half_widths)
        self.feasible = self.counts > 0
        for constraint, excess in zip(self.problem.limits, selector.excesses, strict=True):
            means = paired_estimates(excess).absolute.means[0]
            self.feasible &= means < 0 if constraint.sense == "<" else means <= 0

    @classmethod
    def from_results(cls, kind: SelectionKind, problem: Problem, results: Iterable[Result]) -> Self:
        """Return the leaderboard of these results."""
        return cls(kind, _selector_with(kind, problem, EqualRule(), results))

    @classmethod
    def from_run(cls, run: Run) -> Self:
        """Return the leaderboard of a run, without the results that confirm its present winner."""
        start = run.searching_segment.start
        results = (
            row.result
            for position, row in sorted(run.evaluations.items())
            if row.status != "pending" and (row.phase != "confirm" or position < start)
        )
        return cls.from_results(SelectionKind.of(run.kind), run.problem, results)

    def order(self, first: Iterable[int] = ()) -> list[int]:
        """Return all indices: `first`, then by mean, with infeasible and failing ones last."""
        losses = np.nan_to_num(self.problem.sign * self.means, nan=np.inf)
        set_aside = self.selector.mostly_failing | self.selector.less_reliable
        ranked = np.lexsort((losses, ~self.feasible, set_aside))
        return list(dict.fromkeys([*first, *ranked.tolist()]))

    def standing(self, index: int) -> Standing:
        """Return one alternative's entry."""
        mean, width = float(self.means[index]), float(self.half_widths[index])
        judged = self.problem.limits and self.counts[index]
        return Standing(
            row=self.kind.numbers[index],
            design=self.kind.designs[index],
            mean=None if math.isnan(mean) else mean,
            low=None if math.isnan(width) else mean - width,
            high=None if math.isnan(width) else mean + width,
            replications=int(self.counts[index]),
            failures=int(self.failures[index]),
            feasible=bool(self.feasible[index]) if judged else None,
        )

    def correlations(self) -> dict[str, float | None]:
        """Return each predictor's rank correlation with the means. It is None for a constant."""
        seen = self.counts > 0
        correlations: dict[str, float | None] = dict.fromkeys(self.kind.predictions)
        for name, values in self.kind.predictions.items() if seen.any() else ():
            pair = standardised(ranks(np.array([np.array(values)[seen], self.means[seen]])))
            if pair.any(axis=1).all():
                correlations[name] = round(float(pair.prod(axis=0).mean()), 6)
        return correlations


def leader_so_far(run: Run) -> Recommendation | None:
    """Return a finished run's pick, or else the one that `auto` would make now."""
    kind, answer, problem = SelectionKind.of(run.kind), run.answer(), run.problem
    if answer.selection and answer.design:
        mean = answer.estimate.mean if answer.estimate else answer.selection.leaders[0].mean
        return Recommendation(answer.design, mean)
    predictions = kind.alternatives(problem).predicted_losses
    rule = EqualRule() if problem.deterministic else GceiRule(predictions)
    results = (row.result for row in run.evaluations.values() if row.status != "pending")
    selector = _selector_with(kind, problem, rule, results)
    return None if selector.pick() is None else copy.deepcopy(selector.recommend())


def leaderboard_table(run: Run) -> ExportTable:
    """Return a line for each alternative, in the order of their rows."""
    board, selection = Leaderboard.from_run(run), run.answer().selection
    kind = board.kind
    user_columns = dict.fromkeys([*kind.space.columns, *kind.predictions])
    fields = ["row", "picked", "mean", "low", "high", "replications", "failures"]
    if run.problem.limits:
        fields.append("feasible")
    columns = {name: f"run.{name}" if name in user_columns else name for name in fields}

    def line(index: int) -> dict[str, object]:
        standing = board.standing(index)
        picked = selection is not None and selection.row == standing.row
        entry = vars(standing) | {"picked": picked}
        predicted = {name: values[index] for name, values in kind.predictions.items()}
        cells = {column: entry[name] for name, column in columns.items()}
        return predicted | kind.space.flatten(kind.designs[index]) | cells

    first, *rest = columns.values()
    return ExportTable([first, *user_columns, *rest], map(line, range(len(kind.designs))))


def _selector_with(
    kind: SelectionKind, problem: Problem, rule: AllocationRule, results: Iterable[Result]
) -> FixedBudgetSelector:
    """Return a selector that has been told the results, and is used only to sum them up."""
    alternatives = kind.alternatives(problem)
    selector = selector_type(alternatives)(alternatives, rule, 1, np.random.default_rng(0))
    selector.tell([problem.with_failure_value(result) for result in results])
    return selector
