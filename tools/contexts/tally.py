"""Running totals of the losses of each design at each site, and the noise that they show."""

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.core.problem import LARGEST

# A design is given up in a context once it has failed there so often, and more than it worked.
GIVE_UP = 3
# A pooled or modelled variance counts for this many replications beside a pair's own.
POOLED = 4.0


class Tally:
    """Arrays of one shape, such as [sites, designs]. `squares` are those about the mean."""

    def __init__(self, *shape: int) -> None:
        self.counts, self.failures = np.zeros(shape), np.zeros(shape)
        self.means, self.squares = np.zeros(shape), np.zeros(shape)

    def add(self, at: int | tuple[int, int], loss: float | None) -> None:
        """One replication, whose loss is None if it failed."""
        if loss is None:
            self.failures[at] += 1
            return
        loss = min(max(loss, -LARGEST), LARGEST)
        self.counts[at] += 1
        step = loss - self.means[at]
        self.means[at] += step / self.counts[at]
        self.squares[at] += step * (loss - self.means[at])

    @property
    def broken(self) -> Flags:
        """The pairs that have been given up."""
        return (self.failures >= GIVE_UP) & (self.failures > self.counts)

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom of each pair's variance."""
        return np.maximum(self.counts - 1, 0)

    def least_variance(self) -> float:
        """A variance that is as good as none, and can still be divided by."""
        seen = np.abs(self.means[self.counts > 0])
        return max((1e-9 * float(np.median(seen))) ** 2 if seen.size else 0.0, 1e-60)

    def shrunk(self, expected: Floats) -> Floats:
        """Each pair's variance, drawn towards the `expected` one."""
        variances = (self.squares + POOLED * expected) / (self.freedom + POOLED)
        return np.maximum(variances, self.least_variance())

    def pooled(self) -> Floats:
        """Each pair's variance [sites, designs], drawn towards its site's times its design's.

        Two or three replications often understate a variance so far that an unlucky design would
        never be tried again.
        """
        freedom, least = self.freedom, self.least_variance()
        own = (self.squares / np.maximum(freedom, 1))[freedom > 0]
        # A design that is marked hopeless by a huge loss must not set the noise of the others.
        cap = 1e3 * np.median(own[own > 0]) if own.any() else 0.0
        squares = np.minimum(self.squares, cap * freedom)
        overall = max(squares.sum() / max(freedom.sum(), 1), least)
        site, design = np.ones((len(freedom), 1)), np.ones(freedom.shape[1])
        for _ in range(3):
            design = ((squares / (overall * site)).sum(0) + 1) / (freedom.sum(0) + 1)
            site = ((squares / (overall * design)).sum(1) + 1) / (freedom.sum(1) + 1)
            site = site[:, None]
        return self.shrunk(overall * site * design)
