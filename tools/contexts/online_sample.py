"""The online stage of SAMPLE, as section 3.2 of the tutorial by Chen, Xu and Yücesan gives it.

The policy's predictions for the context at hand are the lightweight estimates g. Every alternative
gets its initial replications (steps 0 and 1), and `SampleRule` then fits the mixture, allocates and
picks (steps 2 to 4).

Departures: failures are handled as in the default method. The stated value and probability also
come from that method's posterior, whose calibration is measured. A mixture that is fitted to a
handful of alternatives is too sure of itself.
"""

from collections import deque

import numpy as np

from simwright.core.arrays import Flags
from simwright.core.problem import MAX_OUTPUT
from simwright.tools.contexts.online import OnlineSelection
from simwright.tools.contexts.prediction import LossPrediction
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.methods import SampleSettings, build_rule


class OnlineSample(OnlineSelection):
    """Chooses by SAMPLE, after `initial_replications` of each design. `prior` has one context."""

    def __init__(
        self, prior: LossPrediction, settings: SampleSettings, initial_replications: int
    ) -> None:
        super().__init__(prior)
        self._initial_replications, self._queue = initial_replications, deque[int]()
        self._rule = build_rule("sample", settings, prior.means[None], np.random.default_rng(0))
        self._samples = SampleStatistics(1, len(self.pending))

    @property
    def has_begun(self) -> bool:
        """Whether the initial replications are in. Until then, the default method picks."""
        return bool((self.stats.counts[self.eligible] >= self._initial_replications).all())

    def tell(self, design: int, loss: float | None) -> None:
        """Record the result of a replication that `ask` chose. The loss is None if it failed."""
        super().tell(design, loss)
        if loss is not None:
            self._samples.add(design, float(np.clip(loss, -MAX_OUTPUT, MAX_OUTPUT)))

    def _next_design(self, candidates: Flags) -> int | None:
        counts = self.stats.counts + self.pending
        needed = np.maximum(self._initial_replications, self._tries_to_match())
        if len(lacking := np.flatnonzero(candidates & (counts < needed))):
            # In passes, with the best predictions first, in case the deadline comes early.
            return int(lacking[np.lexsort((self.prior.means[0, lacking], counts[lacking]))[0]])
        if not self.has_begun:
            return None
        if not self._queue or not candidates[self._queue[0]]:
            samples = self._samples
            samples.pending[0], samples.excluded = self.pending, ~candidates[None]
            self._queue = deque(self._rule.allocate(samples, self._rule.step(samples))[0].tolist())
        return self._queue.popleft()

    def _best_design(self, posterior: LossPrediction) -> int:
        if not self.has_begun:
            return super()._best_design(posterior)
        self._samples.excluded = ~posterior.usable
        return int(self._rule.pick(self._samples)[0])
