"""What decisions have simulated, in the form in which a policy keeps it."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, NonNegativeInt

from simwright.tools.contexts.domain import PolicyPart
from simwright.tools.contexts.observations import PairStatistics


class DesignResults(PolicyPart):
    """One design's losses in one decision. `squares` is their sum of squares about the mean."""

    design: NonNegativeInt
    count: NonNegativeInt
    failures: NonNegativeInt
    mean: float = 0
    squares: NonNegativeFloat = 0
    lowest: float = 0
    highest: float = 0


class DecisionResults(PolicyPart):
    """All that one decision simulated.

    Attributes:
        problem: The policy's `problem`, so that no other policy takes these results for its own.
        seed: The seed from which the replications' seeds were derived. Two decisions with the same
            context and `seed` repeat each other's random numbers, so only one of them may count.
    """

    problem: str
    context: dict[str, Any]
    seed: int
    designs: list[DesignResults]

    @classmethod
    def of(cls, problem: str, context: dict[str, Any], seed: int, stats: PairStatistics) -> Self:
        """Return the record of a decision's statistics [designs]."""
        columns = {"mean": stats.means, "squares": stats.squares}
        columns |= {"lowest": stats.lowest, "highest": stats.highest}
        designs = [
            DesignResults(
                design=design,
                count=int(stats.counts[design]),
                failures=int(stats.failures[design]),
                **{
                    name: float(own[design])
                    for name, own in columns.items()
                    if stats.counts[design]
                },
            )
            for design in np.flatnonzero(stats.tries).tolist()
        ]
        return cls(problem=problem, context=context, seed=seed, designs=designs)

    @property
    def replications(self) -> int:
        """The replications, including those that failed."""
        return sum(results.count + results.failures for results in self.designs)


def pooled(groups: list[list[DecisionResults]], designs: int) -> PairStatistics:
    """Return the statistics [groups, designs] of each group of decisions taken together."""
    stats = PairStatistics(len(groups), designs)
    for row, group in enumerate(groups):
        for results in (results for decision in group for results in decision.designs):
            at = row, results.design
            stats.failures[at] += results.failures
            if results.count:
                gap, count = results.mean - stats.means[at], stats.counts[at] + results.count
                share = results.count / count
                stats.squares[at] += results.squares + gap * gap * stats.counts[at] * share
                stats.counts[at], stats.means[at] = count, stats.means[at] + gap * share
                stats.lowest[at] = min(stats.lowest[at], results.lowest)
                stats.highest[at] = max(stats.highest[at], results.highest)
    return stats


def without_repeats(decisions: Iterable[DecisionResults]) -> list[DecisionResults]:
    """Of the decisions that share a context and a seed, keep the one that simulated most."""
    kept: dict[tuple[int, str], DecisionResults] = {}
    for decision in decisions:
        key = decision.seed, repr(decision.context)
        if key not in kept or decision.replications > kept[key].replications:
            kept[key] = decision
    return [*kept.values()]
