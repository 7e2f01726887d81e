"""What the models say about any design: its loss, whether it meets the limits, whether it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.structured.composite import Composite
from simwright.tools.structured.process import Process
from simwright.tools.structured.rows import Rows
from simwright.tools.surrogate.evidence import HOPELESS
from simwright.tools.surrogate.rates import Rate

# With this chance of being met at the best design, a limit does not bind.
SETTLED = 0.99


@dataclass
class Outlook:
    """The models of `rows`, which all worked. `failure` exists once a replication has failed."""

    rows: Rows
    allowed: Flags
    loss: Composite
    limits: Sequence[Process | Rate]
    failure: Process | None

    def log_feasible(self, points: Floats) -> Floats:
        """The log of the chance [m] that each point [m, d] meets the limits and runs."""
        chances = [log_within(limit, points) for limit in self.limits]
        return np.asarray(sum(chances, self.log_works(points)))

    def log_works(self, points: Floats) -> Floats:
        """The log of the chance that each point runs more often than it fails."""
        return log_within(self.failure, points) if self.failure else np.zeros(len(points))

    def doubts(self, points: Floats, likely: float) -> Floats:
        """How far each point falls short of being feasible with the chance `likely`."""
        log_chance = self.log_feasible(points)
        doubt = np.maximum(np.log(likely) - log_chance, 0)
        if self.limits and (hopeless := log_chance < np.log(HOPELESS)).any():
            # Among these a higher chance only means that less is known, so the least miss leads.
            misses = sum(np.maximum(own.mean(points) - _zero(own), 0) for own in self.limits)
            doubt = np.where(hopeless, -np.log(HOPELESS) + misses, doubt)
        return np.asarray(doubt)

    @cached_property
    def awaits_events(self) -> bool:
        """Whether a limit on rare events is in doubt at the best design."""
        rates = (own for own in self.limits if isinstance(own, Rate))
        return any(own.log_within(self.anchor[None])[0] < np.log(SETTLED) for own in rates)

    def order(self, likely: float = 0.5) -> Indices:
        """The rows, best first: the allowed and likely feasible by modelled loss, then the rest."""
        points = self.rows.points
        return np.asarray(
            np.lexsort((self.loss.height(points), self.doubts(points, likely), ~self.allowed))
        )

    @cached_property
    def ranked(self) -> Floats:
        """The rows' points, best first."""
        return np.asarray(self.rows.points[self.order()])

    @property
    def anchor(self) -> Floats:
        """The best design tried, with which others are compared."""
        return np.asarray(self.ranked[0])

    def gaps(self, points: Floats) -> tuple[Floats, Floats]:
        """How far each point's loss lies above the anchor's, and that gap's deviation."""
        gaps, deviations = self.loss.gaps(np.vstack([self.anchor, points]))
        return gaps[1:], deviations[1:]


def log_within(process: Process | Rate, points: Floats) -> Floats:
    """The log of the chance that a score's mean is at most zero."""
    mean, variance = process.moments(points)
    return np.asarray(log_ndtr((_zero(process) - mean) / np.sqrt(variance)))


def _zero(process: Process | Rate) -> float:
    return 0.0 if isinstance(process, Rate) else float(process.warp.forward(np.zeros(1))[0])
