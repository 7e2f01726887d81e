"""Runs the selection rules on arrays, with no driver, for the benchmarks and the tests."""

import math

import numpy as np

from simwright.tools.selection.allocation import OcbaRule, apportion, most_starving, ocba_shares
from simwright.tools.selection.estimates import SampleStatistics


class OcbaVariant(OcbaRule):
    """OCBA, optionally with its variances shrunk as `auto` shrinks them, or on common seeds."""

    def __init__(self, *, batched, shrunk=False, common=False):
        super().__init__(batched=batched)
        self.shrunk, self.common = shrunk, common

    def sharing(self, samples):
        return np.ones(samples.means.shape, dtype=bool) if self.common else None

    def allocate(self, samples, count):
        if not self.shrunk:
            return super().allocate(samples, count)
        variances = self.estimates(samples).noise_variances
        shares = ocba_shares(samples, samples.means, variances, samples.leader(samples.means))
        if self._batched:
            return apportion(samples, shares, count)
        return most_starving(samples, shares * (samples.total + count), count)


def macro_replicate(rule, samples, draw, initial_replications, budgets, *, seeded=False):
    """Run a batch of macro-replications in the same steps as a real study, to measure a rule.

    `draw` returns a loss for the chosen alternative of each run. This fills `samples`, and yields
    on reaching each of the increasing `budgets`. If `seeded`, the rule may share seeds, and `draw`
    also gets the stream of each replication, which is -1 for a seed of its own.
    """
    next_streams = np.zeros(samples.counts.shape, dtype=int)

    def replicate(chosen):
        if not seeded or (sharing := rule.sharing(samples)) is None:
            return samples.add(chosen, draw(chosen))
        at = samples.all_runs, chosen
        streams = np.where(sharing[at], next_streams[at], -1)
        next_streams[at] += streams >= 0
        return samples.add(chosen, draw(chosen, streams), streams)

    for index in np.tile(np.arange(samples.size), initial_replications):
        replicate(np.full(samples.runs, index))
    planned = []
    for budget in budgets:
        while samples.total < budget:
            planned = planned or list(rule.allocate(samples, rule.step(samples)).T[::-1])
            replicate(planned.pop())
        yield budget


def budget_needed(rule, draws, opening, target, most, look=None):
    """The budget at which the rule is right with the `target` probability, and a 95% interval.

    The interval's ends are the budgets at which the share of right picks passes the target less and
    plus 1.96 standard errors. Each is None if `most` replications were too few. `draws` is a
    `BankDraws`, and `look` is called with the samples and the right picks at each budget tried.
    """
    samples, best = SampleStatistics(*draws.means.shape), draws.means.argmin(axis=1)
    half = 1.96 * math.sqrt(target * (1 - target) / samples.runs)
    budgets = np.unique((opening * samples.size * 1.06 ** np.arange(200)).astype(int))
    spent, shares = [], []
    for budget in macro_replicate(rule, samples, draws, opening, budgets, seeded=True):
        correct = rule.pick(samples) == best
        if look:
            look(samples, correct)
        spent.append(budget)
        shares.append(correct.mean())
        if shares[-1] >= min(target + half, 1) or budget > most:
            break
    # Sorting smooths a curve that noise has made dip.
    levels = {"low": target - half, "budget": target, "high": min(target + half, 1)}
    return {
        name: round(np.interp(level, sorted(shares), spent)) if level <= max(shares) else None
        for name, level in levels.items()
    }


def budget_text(row):
    """Such as `620 (580 to 670)`."""
    low, budget, high = (f"{row[k]:,}" if row[k] else "more" for k in ("low", "budget", "high"))
    return f"{budget} ({low} to {high})" if row["budget"] else "not reached"


def screen(screening, table):
    """Run a screening on losses [alternatives, seeds] until it ends or runs out, and return it."""
    eligible = np.ones(len(table), dtype=bool)
    while not screening.finished and screening.targets.max() <= table.shape[1]:
        losses = [row[:n] for row, n in zip(table, screening.targets, strict=True)]
        screening.update(losses, eligible)
    return screening
