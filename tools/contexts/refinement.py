"""Selection by simulation in one context, with the offline prediction as the prior.

The tutorial's SAMPLE conditions a normal prior on the replications. A normal prior that is wrong
and confident takes very many of them to move, so here each design's prior is a mixture over a
ladder of widths. The designs mostly stand on one rung, which says how far the predictions can be
trusted today, and any one of them may stand higher. Replications go by the knowledge gradient.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from simwright.core.arrays import Flags, Floats
from simwright.tools.contexts.prediction import QUANTILES, TINY, Prediction, upper_gain
from simwright.tools.contexts.tally import POOLED, Tally

_RUNGS = np.arange(9)
_WIDTHS = 9.0**_RUNGS
# Odds fall faster than widths grow, or the widest rung alone would decide what is simulated.
_TRUST = 0.15**_RUNGS / (0.15**_RUNGS).sum()
_STRAY = np.triu(0.1 ** np.abs(_RUNGS - _RUNGS[:, None]))
_STRAY /= _STRAY.sum(1, keepdims=True)
_BLOCKS = np.array([1.0, 3.0, 10.0, 30.0])[:, None, None]
# After this many replications for each design, none may stay untried, whatever the prior says.
_PATIENCE = 6


@dataclass(frozen=True)
class Belief:
    """Each design's expected loss as a mixture of normals: all are [designs, rungs]."""

    weights: Floats
    means: Floats
    errors: Floats


@dataclass(frozen=True)
class Verdict:
    """The design's place, its expected loss, that value's error, and its chance of being best."""

    design: int
    loss: float
    doubt: float
    probability: float


def at_once(prior: Prediction) -> Verdict:
    """The decision from the first context of a prediction alone."""
    best = int(prior.best[0])
    doubt = math.sqrt(prior.errors[0, best] + prior.shared[0])
    return Verdict(best, float(prior.means[0, best]), doubt, float(prior.probability()[0]))


class Refinement:
    """Chooses what to simulate next, and the best design so far. `prior` has one context."""

    def __init__(self, prior: Prediction, *, deterministic: bool = False) -> None:
        self.prior, self.deterministic = prior, deterministic
        self.tally, self.pending = Tally(prior.means.shape[1]), np.zeros(prior.means.shape[1])
        self._allowed = np.isfinite(prior.losses[0])
        means, errors = prior.means[0], prior.errors[0]
        # The top rung must reach across the designs, however sure the prediction was.
        self._errors = np.maximum(
            errors, max(1e-7 * float(np.median((means - means.min()) ** 2)), TINY)
        )

    @property
    def running(self) -> Flags:
        """The designs that have not been given up, offline or here."""
        return np.asarray(self._allowed & ~self.tally.broken)

    def next(self) -> int | None:
        """The design to simulate, or None if there is nothing more to learn."""
        tally, free = self.tally, self.running
        counts = tally.counts + self.pending
        free = free & (counts == 0) if self.deterministic else free
        if not free.any() or (self.running.sum() == 1 and counts[self.running].all()):
            return None
        least = math.isqrt(int(counts.sum() / (_PATIENCE * self.running.sum())))
        if (starved := free & (counts < least)).any():
            design = int(np.where(starved, self.prior.means[0], np.inf).argmin())
        else:
            design = int(np.where(free, self._worth(), -1).argmax())
        self.pending[design] += 1
        return design

    def tell(self, design: int, loss: float | None) -> None:
        """The result of a replication that `next` chose. The loss is None if it failed."""
        self.pending[design] -= 1
        self.tally.add(design, loss)

    def verdict(self) -> Verdict:
        """The design with the least expected loss. One that has only ever failed is avoided."""
        tally, running = self.tally, self.running
        if not (tally.counts * running).any():
            return at_once(self.prior)
        running &= (tally.counts > 0) | (tally.failures < 2)
        belief, _, shared = self._believe()
        means = (belief.weights * belief.means).sum(1)
        best = int(np.where(running, means, np.inf).argmin())
        offsets, deviations = belief.means - means[best], np.sqrt(belief.errors)
        draws = offsets[best, :, None] + deviations[best, :, None] * QUANTILES
        beats = np.ones(draws.shape)
        running[best] = False
        for rivals in np.array_split(np.flatnonzero(running), 1 + len(running) // 200):
            above = (offsets[rivals] - draws[..., None, None]) / deviations[rivals]
            beats *= (belief.weights[rivals] * ndtr(above)).sum(-1).prod(-1)
        own = belief.weights[best]
        variance = own @ (belief.errors[best] + offsets[best] ** 2) + shared[best]
        probability = min(float(own @ beats.mean(1)), 1.0)
        return Verdict(best, float(means[best]), math.sqrt(variance), probability)

    def _believe(self) -> tuple[Belief, Floats, Floats]:
        """The belief, each design's noise, and what the common error adds to each variance."""
        tally, predicted = self.tally, self.prior.means[0]
        seen, expected = tally.counts > 0, np.maximum(self.prior.noise[0], TINY)
        surprise = ((tally.squares / expected).sum() + POOLED) / (tally.freedom.sum() + POOLED)
        noise = (tally.squares + POOLED * surprise * expected) / (tally.freedom + POOLED)
        sampling = noise / np.maximum(tally.counts, 1)
        precision = seen / (self._errors + sampling)
        common = 1 / (1 / max(float(self.prior.shared[0]), TINY) + precision.sum())
        centres = predicted + common * (precision @ (tally.means - predicted))
        misses = (seen * (tally.means - centres))[:, None]
        widths = self._errors[:, None] * _WIDTHS
        total = widths + sampling[:, None]
        logs = -0.5 * seen[:, None] * (misses**2 / total + np.log(total))
        fits = np.exp(logs - logs.max(1, keepdims=True)) + 1e-200
        by_trust = fits @ _STRAY.T
        odds = np.log(_TRUST) + np.log(by_trust).sum(0)
        weights = fits * ((np.exp(odds - odds.max()) / by_trust) @ _STRAY)
        weights /= weights.sum(1, keepdims=True)
        kept = np.where(seen[:, None], sampling[:, None] / total, 1)
        belief = Belief(weights, centres[:, None] + (1 - kept) * misses, widths * kept)
        return belief, noise, common * (weights * kept).sum(1) ** 2

    def _worth(self) -> Floats:
        """The most that a replication of each design is worth, alone or as one of a block."""
        belief, noise, _ = self._believe()
        means = np.where(self.running, (belief.weights * belief.means).sum(1), 1e150)
        if len(means) < 2:
            return np.zeros(1)
        first, second = np.partition(means, 1)[:2]
        leads = belief.means - np.where(means == first, second, first)[:, None]
        errors = 1 / (1 / belief.errors + (self.pending / noise)[:, None])
        moves = errors / np.sqrt(errors + noise[:, None] / _BLOCKS)
        return np.asarray(
            ((belief.weights * upper_gain(leads, moves)).sum(2) / _BLOCKS[..., 0]).max(0)
        )
