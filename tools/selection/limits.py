"""Selection under limits on outputs: any rule, among the alternatives that seem to meet them.

A pick can also be wrong because the leader breaks a limit, or because a better alternative only
seems to. A replication goes to the gravest such doubt when that, over the replications that it has
had, outweighs the gravest doubt about the ranking. This follows the idea of OCBA for constrained
optimisation (Lee and others, 2012), and not its formula.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.eos import deviates
from simwright.tools.selection.pooling import fit_pool
from simwright.tools.selection.rule import Equal, Rule, apportion
from simwright.tools.selection.samples import Samples


class Limited(Rule):
    """`excesses` has the samples of each limit's excess over its bound. `strict` ones are `<`."""

    def __init__(self, rule: Rule, excesses: Sequence[Samples], strict: Sequence[bool]) -> None:
        self.rule, self._limits = rule, list(zip(excesses, strict, strict=True))

    def step(self, samples: Samples) -> int:
        """The rule's own."""
        return self.rule.step(samples)

    def judge(self, samples: Samples) -> tuple[Flags, Floats]:
        """Which seem to meet every limit, and the chance of that. If none does, the closest."""
        chances, misses = np.ones_like(samples.means), np.zeros_like(samples.means)
        for excess, strict in self._limits:
            pool = fit_pool(excess)
            own = pool.beliefs(excess)
            scores = -np.sign(own.means) * deviates(own.means**2 / own.doubts, own.freedom)
            # An output that only ever sits on its bound meets it, which no t law would say.
            on_bound = (own.means == 0) & (excess.squares == 0)
            chances *= np.where(on_bound, not strict, ndtr(scores))
            unit = np.sqrt(pool.variance + own.means.var(axis=1, keepdims=True))
            misses += np.maximum(own.means, 0) / unit + 1e-300 * (strict & (own.means == 0))
        misses = samples.masked(misses, np.inf)
        return misses <= misses.min(axis=1, keepdims=True), samples.masked(chances, 0)

    def means(self, samples: Samples) -> Floats:
        """The rule's own, and infinite for those that seem to break a limit."""
        return np.where(self.judge(samples)[0], self.rule.means(samples), np.inf)

    def allocate(self, samples: Samples, count: int) -> Indices:
        """The next `count`."""
        if isinstance(self.rule, Equal):
            return self.rule.allocate(samples, count)
        (fit, chances), own = self.judge(samples), fit_pool(samples).beliefs(samples)
        leader = np.where(fit, own.means, np.inf).argmin(axis=1)
        gaps = own.means - samples.of(own.means, leader)
        spread = own.doubts + samples.of(own.doubts, leader)
        ahead = ndtr(-np.sign(gaps) * deviates(gaps**2 / spread, own.freedom))
        safe = samples.of(chances, leader)
        # If the leader breaks a limit, a rival need not beat it.
        risks = chances * np.where(safe < 0.5, 1, ahead)
        ranking, checking = np.where(fit, risks, 0), np.where(fit, 0, risks)
        ranking[samples.each, leader], checking[samples.each, leader] = 0, 1 - safe[:, 0]
        had = samples.counts + samples.pending + 0.5
        checks = apportion(samples, checking, count)
        barred, samples.barred = samples.barred, ~fit
        try:
            ranked = self.rule.allocate(samples, count)
        finally:
            samples.barred = barred
        check, rank = (checking / had).max(axis=1), (ranking / had).max(axis=1)
        share = np.where(fit.sum(axis=1) > 1, check / (check + rank + 1e-300), 1)[:, None]
        # Steps of the golden ratio spread that share evenly over the turns, with no random draw.
        turns = (samples.total + samples.pending.sum(axis=1)[:, None] + np.arange(count)) * 0.618034
        checked = turns % 1 < share
        each = samples.each[:, None]
        return np.where(
            checked,
            checks[each, checked.cumsum(axis=1) - 1],
            ranked[each, (~checked).cumsum(axis=1) - 1],
        )
