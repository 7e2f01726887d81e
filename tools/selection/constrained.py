"""Selection under outcome constraints: any rule, among the alternatives that seem feasible.

A pick can also be wrong because the leader is infeasible, or because a better alternative only
seems to be. So replications are split between checking feasibility and ranking, in proportion to
the largest risk of each kind per replication spent on it. This follows the idea of OCBA for
constrained optimisation (Lee and others, 2012), and not its formula.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.allocation import AllocationRule, EqualRule, apportion
from simwright.tools.selection.common_seeds import PAIRING_GROWTH, paired_estimates
from simwright.tools.selection.estimates import (
    MeanEstimates,
    SampleStatistics,
    normal_deviates,
    pool_variances,
)

# Multiples of this, modulo one, are evenly spread. They split the replications with no random draw.
_GOLDEN_RATIO = 0.618034


class ConstrainedRule(AllocationRule):
    """Applies `rule` to the alternatives that seem feasible, and checks the doubtful ones.

    `excesses` holds the samples of each constraint's excess over its bound. `strict` marks a `<`.
    """

    def __init__(
        self, rule: AllocationRule, excesses: Sequence[SampleStatistics], strict: Sequence[bool]
    ) -> None:
        self.rule, self._constraints = rule, list(zip(excesses, strict, strict=True))
        self._excess_estimates, self._pair_at = list[MeanEstimates](), 0.0

    def step(self, samples: SampleStatistics) -> int:
        """Return the inner rule's step."""
        return self.rule.step(samples)

    def sharing(self, samples: SampleStatistics) -> Flags | None:
        """Share seeds as the inner rule does."""
        return self.rule.sharing(samples)

    def feasibility(self, samples: SampleStatistics) -> tuple[Flags, Floats]:
        """Return which alternatives seem feasible, and each one's probability of being so.

        If none seems feasible, those with the smallest violation are marked.
        """
        return self._feasibility(samples, self._estimate_excesses())

    def _estimate_excesses(self) -> list[MeanEstimates]:
        return [paired_estimates(excess).absolute for excess, _ in self._constraints]

    def _feasibility(
        self, samples: SampleStatistics, excess_estimates: Sequence[MeanEstimates]
    ) -> tuple[Flags, Floats]:
        probabilities, violations = np.ones_like(samples.means), np.zeros_like(samples.means)
        for (excess, strict), estimates in zip(self._constraints, excess_estimates, strict=True):
            means = estimates.means
            deviates = normal_deviates(means**2 / estimates.error_variances, estimates.dof)
            # An output that always equals its bound meets it, though a t test would give one half.
            on_bound = (means == 0) & (excess.squares == 0)
            probabilities *= np.where(on_bound, not strict, ndtr(-np.sign(means) * deviates))
            unit = np.sqrt(pool_variances(excess).variance + means.var(axis=1, keepdims=True))
            violations += np.maximum(means, 0) / unit + 1e-300 * (strict & (means == 0))
        violations = samples.masked(violations, np.inf)
        return violations <= violations.min(axis=1, keepdims=True), samples.masked(probabilities, 0)

    def means(self, samples: SampleStatistics) -> Floats:
        """Return the inner rule's means, with infinity for those that seem infeasible."""
        return np.where(self.feasibility(samples)[0], self.rule.means(samples), np.inf)

    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Interleave checks of feasibility with the inner rule's choices."""
        if isinstance(self.rule, EqualRule):
            return self.rule.allocate(samples, count)
        if not samples.shared or samples.total >= self._pair_at:
            self._excess_estimates = self._estimate_excesses()
            self._pair_at = PAIRING_GROWTH * samples.total
        feasible, probabilities = self._feasibility(samples, self._excess_estimates)
        estimates = self.rule.estimates(samples)
        leader = np.where(feasible, estimates.means, np.inf).argmin(axis=1)
        gaps = estimates.means - samples.take(estimates.means, leader)
        gap_variances = estimates.error_variances + samples.take(estimates.error_variances, leader)
        better = ndtr(-np.sign(gaps) * normal_deviates(gaps**2 / gap_variances, estimates.dof))
        leader_feasible = samples.take(probabilities, leader)
        # If the leader is infeasible, a rival need not beat it.
        risks = probabilities * np.where(leader_feasible < 0.5, 1, better)
        rank_risks, check_risks = np.where(feasible, risks, 0), np.where(feasible, 0, risks)
        rank_risks[samples.all_runs, leader] = 0
        check_risks[samples.all_runs, leader] = 1 - leader_feasible[:, 0]
        checks = apportion(samples, check_risks, count)
        excluded, samples.excluded = samples.excluded, ~feasible
        try:
            ranked = self.rule.allocate(samples, count)
        finally:
            samples.excluded = excluded
        allocated = samples.allocated + 0.5
        check, rank = (check_risks / allocated).max(axis=1), (rank_risks / allocated).max(axis=1)
        share = np.where(feasible.sum(axis=1) > 1, check / (check + rank + 1e-300), 1)[:, None]
        turns = samples.total + samples.pending.sum(axis=1)[:, None] + np.arange(count)
        is_check = turns * _GOLDEN_RATIO % 1 < share
        runs = samples.all_runs[:, None]
        return np.where(
            is_check,
            checks[runs, is_check.cumsum(axis=1) - 1],
            ranked[runs, (~is_check).cumsum(axis=1) - 1],
        )
