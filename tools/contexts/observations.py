"""Running statistics of the losses of each design in each context, and the noise that they show."""

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.core.problem import MAX_OUTPUT

# A design is given up in a context once it has failed there this often, and more than it worked.
FAILURES_TO_GIVE_UP = 3
# A pooled or modelled variance is worth this many degrees of freedom beside a pair's sample.
PRIOR_VARIANCE_DOF = 4.0
# A jump in the losses is a penalty if it is this many times the range of all the losses below it.
PENALTY_JUMP = 20
# One replication is a rare event if it accounts for this share of the squares of at least this many
# replications, and gives its pair this many times the median variance. Normal noise hardly ever
# does all three.
_EVENT_SHARE, _EVENT_MIN_REPLICATIONS, _EVENT_VARIANCE_RATIO = 0.99, 4, 100


class PairStatistics:
    """Welford's running statistics for each pair of a context and a design.

    Arrays are [contexts, designs], or [designs] for one context. `squares` are sums of squares
    about the mean. A learner marks as `avoided` the pairs that have worked but must not be chosen.
    """

    def __init__(self, *shape: int) -> None:
        self.counts, self.failures = np.zeros(shape), np.zeros(shape)
        self.means, self.squares = np.zeros(shape), np.zeros(shape)
        self.lowest, self.highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.avoided: Flags = np.zeros(shape, dtype=bool)

    def add(self, at: int | tuple[int, int], loss: float | None) -> None:
        """Add one replication. Its loss is None if it failed."""
        if loss is None:
            self.failures[at] += 1
            return
        loss = min(max(loss, -MAX_OUTPUT), MAX_OUTPUT)
        self.counts[at] += 1
        self.lowest[at], self.highest[at] = min(self.lowest[at], loss), max(self.highest[at], loss)
        step = loss - self.means[at]
        self.means[at] += step / self.counts[at]
        self.squares[at] += step * (loss - self.means[at])

    def subset(self, contexts: Flags | int) -> "PairStatistics":
        """Return the statistics of the marked contexts, or of one context."""
        subset = PairStatistics()
        vars(subset).update({name: table[contexts] for name, table in vars(self).items()})
        return subset

    @property
    def tries(self) -> Floats:
        """The replications of each pair, failed ones included."""
        return self.counts + self.failures

    @property
    def given_up(self) -> Flags:
        """The pairs that mostly fail."""
        return (self.failures >= FAILURES_TO_GIVE_UP) & (self.failures > self.counts)

    @property
    def excluded(self) -> Flags:
        """The pairs that are given up or avoided."""
        return self.given_up | self.avoided

    @property
    def usable(self) -> Flags:
        """The pairs that have a result and are not excluded."""
        return (self.counts > 0) & ~self.excluded

    @property
    def dof(self) -> Floats:
        """The degrees of freedom of each pair's sample variance."""
        return np.maximum(self.counts - 1, 0)

    def variance_floor(self) -> float:
        """Return a variance that is negligible beside the means, but safe to divide by."""
        sizes = np.abs(self.means[self.counts > 0])
        return max((1e-9 * float(np.median(sizes))) ** 2 if sizes.size else 0.0, 1e-60)

    def rare_event(self) -> tuple[float, float] | None:
        """If the noise comes from rare events, return one's square and the replications per event.

        A pair that has met no event shows no variance, which says little about its risk. So callers
        add these two numbers to each pair's squares and degrees of freedom.
        """
        repeated = (self.dof > 0) & ~self.avoided
        if not repeated.any():
            return None
        counts, squares, means = self.counts[repeated], self.squares[repeated], self.means[repeated]
        lowest, highest = self.lowest[repeated], self.highest[repeated]
        if not (events := lowest < highest).any():
            # A binary output that has not varied yet may still do so.
            binary = np.isin(np.abs(means), (0, 1)).all()
            return (1.0, float(counts.sum())) if binary else None
        if events.mean() >= 0.5:
            variances = squares / (counts - 1)
            farthest = np.maximum(highest - means, means - lowest) ** 2 * counts / (counts - 1)
            events = (
                (counts >= _EVENT_MIN_REPLICATIONS)
                & (farthest >= _EVENT_SHARE * squares)
                & (variances > _EVENT_VARIANCE_RATIO * np.median(variances))
            )
            # Events that are a small part of all the noise are no model for it.
            if 2 * squares[events].sum() <= squares[counts >= _EVENT_MIN_REPLICATIONS].sum():
                return None
        square = float(np.median((highest - lowest)[events] ** 2))
        return square, square * float((counts - 1).sum() / max(squares.sum(), 1e-300))

    def shrunk_variances(self, prior: Floats) -> Floats:
        """Return each pair's variance, shrunk towards the `prior` one."""
        variances = (self.squares + PRIOR_VARIANCE_DOF * prior) / (self.dof + PRIOR_VARIANCE_DOF)
        return np.maximum(variances, self.variance_floor())

    def pooled_variances(self) -> Floats:
        """Return each pair's variance, shrunk towards a context's factor times a design's.

        Two or three replications often understate a variance so far that an unlucky design would
        never be tried again.
        """
        dof, floor = self.dof, self.variance_floor()
        if event := self.rare_event():
            return np.maximum((self.squares + event[0]) / (dof + event[1]), floor)
        variances = (self.squares / np.maximum(dof, 1))[dof > 0]
        # A design that gets a huge penalty now and then must not set the noise of the others.
        cap = 1e3 * np.median(variances[variances > 0]) if variances.any() else 0.0
        squares = np.minimum(self.squares, cap * dof)
        overall = max(squares.sum() / max(dof.sum(), 1), floor)
        by_context, by_design = np.ones((len(dof), 1)), np.ones(dof.shape[1])
        for _ in range(3):
            by_design = ((squares / (overall * by_context)).sum(0) + 1) / (dof.sum(0) + 1)
            by_context = ((squares / (overall * by_design)).sum(1) + 1) / (dof.sum(1) + 1)
            by_context = by_context[:, None]
        return self.shrunk_variances(overall * by_context * by_design)
