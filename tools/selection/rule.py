"""What a fixed-budget rule promises, and the sharing out of a round of whole replications."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.samples import Samples

# A look at the results costs time in proportion to the alternatives. With many, it plans one
# replication for every so many of them, which keeps the cost of each bounded.
ALTERNATIVES_PER_REPLICATION = 500
_MOST_DEPTH, _MOST_CELLS = 64, 2**19


class Rule(ABC):
    """Chooses the replications that follow the opening ones, and then the winner."""

    @abstractmethod
    def allocate(self, samples: Samples, count: int) -> Indices:
        """The next `count` alternatives [runs, count], most urgent first, beyond those pending."""

    def step(self, samples: Samples) -> int:
        """How many replications to plan now, when no workers are waiting for more."""
        return max(1, samples.size // ALTERNATIVES_PER_REPLICATION)

    def means(self, samples: Samples) -> Floats:
        """The expected losses by which it ranks. This changes nothing that it will do later."""
        return samples.means

    def pick(self, samples: Samples) -> Indices:
        """The winner [runs]."""
        return samples.leader(self.means(samples))


class Equal(Rule):
    """The same number of replications for each."""

    def allocate(self, samples: Samples, count: int) -> Indices:
        """Those with the fewest."""
        had = samples.counts + samples.pending
        if samples.barred is None and np.ptp(had, axis=1).max() <= 1:
            return had.argsort(axis=1, kind="stable")[:, np.arange(count) % samples.size]
        return most_starving(samples, np.zeros_like(samples.means), count)

    def step(self, samples: Samples) -> int:
        """Results change nothing, so a whole pass is planned at once."""
        return samples.size


def most_starving(samples: Samples, targets: Floats, count: int) -> Indices:
    """One at a time, the alternative that is furthest below its target."""
    had = samples.counts + samples.pending
    return _in_turn(samples, targets, had, count, np.subtract)


def apportion(samples: Samples, claims: Floats, count: int) -> Indices:
    """Fill up towards counts in proportion to `claims`, by Webster's method.

    Those with more than their share keep it and get no more.
    """
    had = samples.counts + samples.pending + 0.5
    return _in_turn(samples, claims, had, count, np.divide)


def _in_turn(
    samples: Samples,
    wants: Floats,
    had: Floats,
    count: int,
    urgency: Callable[[Floats, Floats], Floats],
) -> Indices:
    """Urgency falls with each replication, so taking turns is sorting a table of them."""
    wants = samples.masked(wants, -np.inf)
    first = urgency(wants, had)
    if count == 1:
        return np.asarray(first.argmax(axis=1)[:, None])
    each = samples.each[:, None]
    if count < samples.size:
        short = np.sort(np.argpartition(-first, count - 1, axis=1)[:, :count], axis=1)
    else:
        short = np.broadcast_to(np.arange(samples.size), first.shape)
    depth = min(count, _MOST_DEPTH, max(4, _MOST_CELLS // short.size))
    table = urgency(wants[each, short, None], had[each, short, None] + np.arange(depth))
    order = np.argsort(-table.reshape(samples.runs, -1), axis=1, kind="stable")[:, :count]
    # Past the place where one alternative has used up its row, the table may be wrong.
    spent = (order % depth == depth - 1).any(axis=0)
    sound = int(spent.argmax()) + 1 if spent.any() else count
    chosen: Indices = short[each, order[:, :sound] // depth]
    if sound == count:
        return chosen
    parts, had = [chosen], had.copy()
    while (left := count - sum(part.shape[1] for part in parts)) > 0:
        np.add.at(had, (each, parts[-1]), 1)
        parts.append(_in_turn(samples, wants, had, min(left, _MOST_DEPTH), urgency))
    return np.hstack(parts)
