"""Contextual OCBA and equal allocation, over a table of sites and designs.

Contextual OCBA (Gao, Du and Chen, 2019) seeks the highest probability of correct selection,
averaged over contexts by their probabilities. Its limiting ratios no longer depend on those, so
the objective is climbed directly here: each replication goes to the pair where it most lowers the
weighted Bonferroni bound. Within one context that comes near to OCBA's ratios.
"""

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.tools.contexts.learner import Layout, Learner, Task
from simwright.tools.contexts.neighbours import NeighbourModel, fit_neighbours
from simwright.tools.contexts.population import Sites
from simwright.tools.contexts.tally import Tally

_STEPS = 12
# Leads are estimates, so their errors are given the tails of a t distribution.
_TAILS = 8.0


def worth(losses: Floats, variances: Floats, counts: Floats, weights: Floats) -> Floats:
    """The log of what a replication takes off the weighted chance of a wrong pick, by pair.

    A loss is infinite where the design is out of the running.
    """
    rows, best, running = np.arange(len(losses)), losses.argmin(1), np.isfinite(losses)
    finite, errors = np.where(running, losses, 0), variances / counts
    both = errors + errors[rows, best, None]
    z2 = (finite - finite[rows, best, None]) ** 2 / both
    # An observed tie is no true one, so a lead counts as at least its own error.
    slope = np.sqrt(z2 + 1) * (1 + z2 / _TAILS) ** (-(_TAILS + 1) / 2) * running / both
    slope[rows, best] = 0
    slope[rows, best] = slope.sum(1)
    gain = weights[:, None] * slope * errors / (counts + 1)
    return np.where(running, np.log(gain + 1e-300), -np.inf)


class Tabular(Learner):
    """A method that keeps each pair's own mean, and uses neighbours between the sites."""

    def __init__(
        self, name: str, task: Task, layout: Layout, seed: int, neighbours: int | None
    ) -> None:
        super().__init__(task, layout, seed)
        self.name, self.neighbours = name, neighbours

    def allocate(self, size: int) -> Floats:
        """In a few steps, each against the counts that those before it will give."""
        tally, extra = self.tally, np.zeros(self.opening.shape)
        running = (tally.counts > 0) & ~tally.broken
        if self.task.deterministic:
            return extra
        losses, variances = np.where(running, tally.means, np.inf), tally.pooled()
        while (left := size - int(extra.sum())) > 0:
            counts = np.maximum(tally.counts + extra, 1)
            if self.name == "equal":
                scores = np.where(running, self._rng.random(counts.shape) - counts, -np.inf)
            else:
                scores = worth(losses, variances, counts, self.sites.weights)
            step = min(left, -(-size // _STEPS), int(running.sum()))
            if self.name != "equal":
                # The runners-up of a step must be worth nearly as much as its first.
                step = min(step, int((scores > scores.max() - 0.5).sum()))
            extra.flat[np.argsort(-scores, axis=None, kind="stable")[:step]] += 1
        return extra

    def fit(self, kept: Flags, tally: Tally) -> NeighbourModel:
        """The table, with the error of going between its rows."""
        usable = (tally.counts > 0) & ~tally.broken
        return fit_neighbours(self.domain, self.points[kept], tally, usable, self.neighbours)

    def _choose_sites(self, layout: Layout, seed: int) -> Sites:
        listed = self.task.population.listed
        if listed and layout.sites >= len(listed.contexts):
            return listed
        return super()._choose_sites(layout, seed)

    def _kept(self) -> Flags:
        """A site whose opening the budget cut short would pass its untried designs off as bad."""
        tried = self.tally.counts + self.tally.failures > 0
        return np.asarray(tried.all(1) if tried.all(1).any() else tried.any(1))
