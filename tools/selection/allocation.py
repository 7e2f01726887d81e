"""Allocation rules for a fixed budget: their interface, equal allocation and OCBA.

OCBA is optimal computing budget allocation (Chen, Lin, Yücesan and Chick, 2000). With b the leader,
d_i its lead over i and s_i the standard deviation, n_i is proportional to (s_i / d_i)^2, and
n_b = s_b sqrt(sum of n_i^2 / s_i^2). It assumes independent random streams.

Departures: a tie counts as a lead of one standard error, and a variance of zero as a small one. The
formula would give the first the whole budget, and the second none of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.estimates import MeanEstimates, SampleStatistics, pool_variances

# An allocation takes time in proportion to the number of alternatives. Planning one replication for
# every so many of them keeps the time per replication bounded.
ALTERNATIVES_PER_REPLICATION = 500
# A squared gap of at most this share of the variance is a tie.
TIE = 1e-20
# These bound the memory of the table of priorities in `_allocate_greedily`.
_MAX_TABLE_DEPTH, _MAX_TABLE_CELLS = 64, 2**19


class AllocationRule(ABC):
    """Chooses the replications that follow the initial ones, and then the best alternative."""

    @abstractmethod
    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Return the next alternatives to sample [runs, count], most urgent first.

        They come on top of the replications that are pending.
        """

    def step(self, samples: SampleStatistics) -> int:
        """Return how many replications to allocate now, unless idle workers call for more."""
        return max(1, samples.size // ALTERNATIVES_PER_REPLICATION)

    def sharing(self, samples: SampleStatistics) -> Flags | None:
        """Return which alternatives should now run on shared seeds, or None if none ever does."""
        return None

    def estimates(self, samples: SampleStatistics) -> MeanEstimates:
        """Return estimates from the results alone, whose error variances add up to a gap's."""
        return pool_variances(samples).estimates(samples)

    def means(self, samples: SampleStatistics) -> Floats:
        """Return the expected losses by which the rule ranks, without changing its state."""
        return samples.means

    def pick(self, samples: SampleStatistics) -> Indices:
        """Return the selected alternative [runs]."""
        return samples.leader(self.means(samples))


class EqualRule(AllocationRule):
    """Equal allocation: the same number of replications for every alternative."""

    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Return the alternatives with the fewest replications."""
        allocated = samples.allocated
        if samples.excluded is None and np.ptp(allocated, axis=1).max() <= 1:
            return allocated.argsort(axis=1, kind="stable")[:, np.arange(count) % samples.size]
        return most_starving(samples, np.zeros_like(samples.means), count)

    def step(self, samples: SampleStatistics) -> int:
        """Allocate a whole pass at once, since results do not affect this rule."""
        return samples.size


class OcbaRule(AllocationRule):
    """OCBA: one replication at a time to the most starving alternative, or else `batched`."""

    def __init__(self, *, batched: bool = False, step: int | None = None) -> None:
        self._batched, self._step = batched, step

    def step(self, samples: SampleStatistics) -> int:
        """By default a batch has a tenth as many replications as alternatives, and at least ten."""
        default = max(10, samples.size // 10) if self._batched else super().step(samples)
        return self._step or default

    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Return the alternatives that are furthest below their OCBA shares."""
        means, variances = self._moments(samples)
        shares = ocba_shares(samples, means, variances, samples.leader(means))
        if self._batched:
            return apportion(samples, shares, count)
        spent = samples.masked(samples.allocated, 0).sum(axis=1, keepdims=True)
        return most_starving(samples, shares * (spent + count), count)

    def _moments(self, samples: SampleStatistics) -> tuple[Floats, Floats]:
        """Return the means and the variances that enter the formula."""
        return samples.means, samples.positive_variances()


def ocba_shares(
    samples: SampleStatistics, means: Floats, variances: Floats, leader: Indices
) -> Floats:
    """Return each alternative's share of the replications [runs, alternatives], summing to one."""
    squared_gaps = np.square(means - samples.take(means, leader))
    squared_gaps[samples.all_runs, leader] = np.inf
    squared_gaps = samples.masked(squared_gaps, np.inf)
    if (tied := squared_gaps <= TIE * variances).any():
        errors = variances / np.maximum(samples.counts, 1)
        squared_gaps = np.where(tied, errors + samples.take(errors, leader), squared_gaps)
    shares: Floats = variances / squared_gaps
    summands = shares * (samples.take(variances, leader) / squared_gaps)
    shares[samples.all_runs, leader] = np.sqrt(summands.sum(axis=1)) + 1e-300
    shares /= shares.sum(axis=1, keepdims=True)
    return shares


def most_starving(samples: SampleStatistics, targets: Floats, count: int) -> Indices:
    """Give each of `count` replications to the alternative that is furthest below its target."""
    return _allocate_greedily(samples, targets, samples.allocated, count, np.subtract)


def apportion(samples: SampleStatistics, weights: Floats, count: int) -> Indices:
    """Move the counts towards the proportions of `weights`, by Webster's method.

    An alternative that already has more than its share gets no more.
    """
    return _allocate_greedily(samples, weights, samples.allocated + 0.5, count, np.divide)


def _allocate_greedily(
    samples: SampleStatistics,
    targets: Floats,
    allocated: Floats,
    count: int,
    priority: Callable[[Floats, Floats], Floats],
) -> Indices:
    """Give each replication in turn to the highest `priority(targets, allocated)`.

    An alternative's priority falls with each replication that it gets. So sorting a table of its
    next few priorities gives the same order as a loop would, and is far quicker.
    """
    targets = samples.masked(targets, -np.inf)
    first = priority(targets, allocated)
    if count == 1:
        return np.asarray(first.argmax(axis=1)[:, None])
    runs = samples.all_runs[:, None]
    if count < samples.size:
        top = np.sort(np.argpartition(-first, count - 1, axis=1)[:, :count], axis=1)
    else:
        top = np.broadcast_to(np.arange(samples.size), first.shape)
    depth = min(count, _MAX_TABLE_DEPTH, max(4, _MAX_TABLE_CELLS // top.size))
    table = priority(targets[runs, top, None], allocated[runs, top, None] + np.arange(depth))
    order = np.argsort(-table.reshape(samples.runs, -1), axis=1, kind="stable")[:, :count]
    # The order is valid only until one alternative has used up its row of the table.
    exhausted = (order % depth == depth - 1).any(axis=0)
    valid = int(exhausted.argmax()) + 1 if exhausted.any() else count
    chosen: Indices = top[runs, order[:, :valid] // depth]
    if valid == count:
        return chosen
    parts, allocated = [chosen], allocated.copy()
    while (left := count - sum(part.shape[1] for part in parts)) > 0:
        np.add.at(allocated, (runs, parts[-1]), 1)
        batch = min(left, _MAX_TABLE_DEPTH)
        parts.append(_allocate_greedily(samples, targets, allocated, batch, priority))
    return np.hstack(parts)
