"""Optimal computing budget allocation (Chen, Lin, Yücesan and Chick, 2000).

With b the leader, d_i its lead over i and s_i the standard deviation, i's share is in proportion to
(s_i / d_i)^2, and b's is s_b sqrt(sum of n_i^2 / s_i^2). It assumes independent streams.

Departures: a tie counts as a lead of one standard error, and a variance of zero as a small one
(`Samples.noises`). The formula would give the first the whole budget, and the second none.
"""

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.rule import Rule, apportion, most_starving
from simwright.tools.selection.samples import Samples


def ocba_shares(samples: Samples, means: Floats, noises: Floats, leader: Indices) -> Floats:
    """Each alternative's share of the replications, [runs, alternatives], summing to one."""
    leads = np.square(means - samples.of(means, leader))
    leads[samples.each, leader] = np.inf
    leads, own = samples.masked(leads, np.inf), samples.of(noises, leader)
    if (tied := leads <= 1e-20 * noises).any():
        errors = noises / np.maximum(samples.counts, 1)
        leads = np.where(tied, errors + samples.of(errors, leader), leads)
    shares: Floats = noises / leads
    shares[samples.each, leader] = np.sqrt((shares * (own / leads)).sum(axis=1)) + 1e-300
    shares /= shares.sum(axis=1, keepdims=True)
    return shares


def starving(samples: Samples, shares: Floats, count: int) -> Indices:
    """Those furthest below their share of all that will have been spent."""
    had = samples.masked(samples.counts + samples.pending, 0).sum(axis=1, keepdims=True)
    return most_starving(samples, shares * (had + count), count)


class Ocba(Rule):
    """Most-starving, or `batched`: `step` at a time, topping up those below their share."""

    def __init__(self, *, batched: bool = False, step: int | None = None) -> None:
        self._batched, self._step = batched, step

    def step(self, samples: Samples) -> int:
        """A batch is a tenth of the alternatives, and at least ten."""
        return self._step or (
            max(10, samples.size // 10) if self._batched else super().step(samples)
        )

    def allocate(self, samples: Samples, count: int) -> Indices:
        """The next `count`."""
        means = self.means(samples)
        shares = ocba_shares(samples, means, samples.noises(), samples.leader(means))
        return (apportion if self._batched else starving)(samples, shares, count)
