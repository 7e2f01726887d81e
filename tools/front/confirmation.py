"""The confirmation of a short list, from fresh replications of all its designs on common seeds.

The points' intervals are simultaneous: with 95% confidence, all of them hold (Bonferroni). So they
stay valid for whichever point is chosen after seeing them, the balanced point included. The steps
between points, and the gains over a baseline, each form such a family too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from simwright.core.answer import Estimate, FrontPoint, FrontStep, Verdict
from simwright.core.contract import Result
from simwright.core.front_budget import confidence_of_each
from simwright.core.measures import Measure
from simwright.core.problem import Problem
from simwright.tools.confirmation.estimates import (
    estimate_objective,
    feasibility,
    judge_constraint,
    paired_gain,
    verdict_from_interval,
)
from simwright.tools.confirmation.intervals import CONFIDENCE, is_yes_or_no
from simwright.tools.front.candidates import losses_of
from simwright.tools.front.pareto import FrontScale, balanced, dominates, representatives

# A deterministic simulator confirms its whole front. The steps then join this many of its points.
MAX_STEP_POINTS = 8

Sample = Sequence[Result]


@dataclass(frozen=True)
class ConfirmedFront:
    """The front's `points` in order, and the index of the `balanced` one.

    `samples` has the results of each confirmed point, by its index. The designs that were confirmed
    and then left out are counted as `beaten` by another, or as having `broken` a limit.
    """

    points: list[FrontPoint]
    balanced: int
    samples: dict[int, Sample]
    beaten: int
    broken: int


class FrontEstimator:
    """Makes simultaneous estimates. `run_results` reveal outliers that a small sample missed."""

    def __init__(self, problem: Problem, run_results: Sequence[Result]) -> None:
        self._problem = problem
        self._run_results = () if problem.deterministic else run_results
        self._alone = [problem.with_objective(objective) for objective in problem.objectives]

    def front(self, samples: Sequence[Sample], unconfirmed: Sequence[FrontPoint]) -> ConfirmedFront:
        """Return the confirmed points that stand, with the `unconfirmed` ones that fit among them.

        By their estimates, no point of the result beats another, unless it is less surely feasible.
        """
        problem, points = self._problem, [self._point(s, len(samples)) for s in samples]
        kept = [index for index, point in enumerate(points) if point.feasible is not False]
        broken = len(points) - len(kept)
        if not kept:
            closest = min(range(len(points)), key=lambda index: _violation(points[index]))
            return ConfirmedFront([points[closest]], 0, {0: samples[closest]}, 0, broken - 1)
        ranks = np.column_stack([losses_of(problem, points), [not p.feasible for p in points]])
        beaten = np.asarray(dominates(ranks[kept], ranks).any(axis=0))
        kept = [index for index in kept if not beaten[index]]
        listed = [point.design for point in points]
        others = [point for point in unconfirmed if point.design not in listed]
        sure, guessed = ranks[kept, :-1], losses_of(problem, others)
        clashes = np.asarray((dominates(sure, guessed).T | dominates(guessed, sure)).any(axis=1))
        entries = [(points[index], samples[index]) for index in kept]
        entries += [(point, ()) for point, clash in zip(others, clashes, strict=True) if not clash]
        entries.sort(key=lambda entry: losses_of(problem, entry[:1]).tolist())
        front = [point for point, _ in entries]
        by_index = {index: sample for index, (_, sample) in enumerate(entries) if sample}
        choices = [index for index in by_index if front[index].feasible] or list(by_index)
        losses = losses_of(problem, front)
        middle = choices[balanced(losses[choices], FrontScale.of(losses))]
        return ConfirmedFront(front, middle, by_index, len(points) - broken - len(kept), broken)

    def steps(self, front: ConfirmedFront) -> list[FrontStep]:
        """Return the steps between neighbours for two objectives, or else from the middle."""
        indices = list(front.samples)
        if len(indices) > MAX_STEP_POINTS:
            losses = losses_of(self._problem, [front.points[index] for index in indices])
            chosen = [indices[row] for row in representatives(losses, MAX_STEP_POINTS)]
            indices = sorted([*dict.fromkeys([front.balanced, *chosen])][:MAX_STEP_POINTS])
        pairs = list(pairwise(indices))
        if len(self._alone) > 2:
            pairs = [(front.balanced, index) for index in indices if index != front.balanced]
        steps = (
            FrontStep(
                start=a, end=b, gains=self.gains(front.samples[b], front.samples[a], len(pairs))
            )
            for a, b in pairs
        )
        return [step for step in steps if step.gains]

    def estimates(self, sample: Sample, designs: int = 1) -> dict[str, Estimate]:
        """Return a design's objectives, as one of so many `designs` whose intervals must hold."""
        estimates = {}
        for alone in self._alone:
            family = _Family.of(designs * len(self._alone), alone.measure, [alone.output], sample)
            estimate = estimate_objective(alone, sample, self._run_results, family.level)
            estimates[alone.objective] = family.joint(estimate)
        return estimates

    def gains(self, sample: Sample, rival: Sample, comparisons: int = 1) -> dict[str, Estimate]:
        """Return the paired gain in each objective, or nothing if too few pairs worked."""
        count, gains = comparisons * len(self._alone), {}
        for alone in self._alone:
            family = _Family.of(count, alone.measure, [alone.output], [*sample, *rival])
            gain = paired_gain(alone, sample, rival, self._run_results, family.level)
            if gain is None:
                return {}
            gains[alone.objective] = family.joint(gain)
        return gains

    def verdicts(self, sample: Sample, designs: int = 1) -> list[Verdict]:
        """Return a design's verdict on each outcome constraint, as one of so many `designs`."""
        problem, verdicts = self._problem, []
        for limit in problem.limits:
            family = _Family.of(designs, limit.measure, [*limit.terms], sample)
            verdict = judge_constraint(problem, limit, sample, self._run_results, family.level)
            estimate = family.joint(verdict.estimate)
            if family.is_exact:
                verdicts.append(verdict.model_copy(update={"estimate": estimate}))
            else:
                verdicts.append(verdict_from_interval(limit, estimate))
        return verdicts

    def _point(self, sample: Sample, designs: int) -> FrontPoint:
        verdicts = self.verdicts(sample, designs)
        return FrontPoint(
            design=sample[0].request.design,
            estimates=self.estimates(sample, designs),
            feasible=feasibility(verdicts),
            constraints=verdicts,
        )


@dataclass(frozen=True)
class _Family:
    """Makes an interval one of `size` that all hold at once.

    A rate's or a risk measure's interval `is_exact` at any level, and is asked for at Bonferroni's.
    A mean's allows for skew and outliers by rules that are made for 95%, and would be absurdly wide
    far beyond it. So it is stretched about the mean, by the ratio of the two levels' t quantiles.
    """

    size: int
    is_exact: bool

    @classmethod
    def of(
        cls, size: int, measure: Measure | None, outputs: list[str], sample: Sample
    ) -> "_Family":
        values = (r.values[name] for r in sample for name in outputs if name in r.values)
        return cls(size, measure is not None or is_yes_or_no(values))

    @property
    def level(self) -> float:
        """The confidence to ask the estimator for."""
        return confidence_of_each(self.size) if self.is_exact else CONFIDENCE

    def joint(self, estimate: Estimate) -> Estimate:
        """Return the interval, labelled with the confidence at which all of the family's hold."""
        if self.is_exact:
            confidence = round(max(1 - self.size * (1 - estimate.confidence), 0.0), 6)
            return estimate.model_copy(update={"confidence": confidence})
        levels = (1 + np.array([confidence_of_each(self.size), CONFIDENCE])) / 2
        stretch = float(np.divide(*stdtrit(max(estimate.replications - 1, 1), levels)))
        ends = {"low": estimate.low, "high": estimate.high}
        stretched = {end: at + (stretch - 1) * (at - estimate.mean) for end, at in ends.items()}
        return estimate.model_copy(update=stretched)


def _violation(point: FrontPoint) -> float:
    """Return by how much a point breaks its limits, each relative to the size of its bound."""
    broken = (verdict for verdict in point.constraints if verdict.verdict == "broken")
    return sum(abs(v.estimate.mean - v.bound) / (abs(v.bound) or 1.0) for v in broken)
