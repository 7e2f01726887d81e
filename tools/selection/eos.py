"""Epsilon optimal sampling (Goodwin, Xu, Chen and Celik), alone or with predictors.

An alternative's stability is the chance that one more replication of it leaves the leader in place
(equation 3), plus beta times each predictor's chance that the leader is the better (6). With the
chance epsilon, the share of alternatives that are at least as stable as OCBA's choice (5), that
choice is sampled, and otherwise the least stable.

Departures:
- The t distribution has L_i - 1 degrees of freedom. The printed l_i - 1 would be zero.
- Stabilities round to one, so tails are compared, each as its normal deviate by
  Wallace's formula. That is within a few percent, and far quicker than the t distribution.
- The leader is compared with the runner-up in a predictor's term too, as it is in equation 3.
- Equation 7 divides a gap by a variance, so it depends on the output's units. That is the form
  "paper"; "standard-error" divides by the root of that variance.
- A batch is allocated one at a time against the pending counts.
"""

import numpy as np
from scipy.special import ndtr

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.ocba import ocba_shares
from simwright.tools.selection.rule import Rule
from simwright.tools.selection.samples import Samples


def deviates(squared: Floats, freedom: Floats) -> Floats:
    """The normal deviate with the tail of a t statistic, from its square (Wallace's formula)."""
    return np.asarray((1 - 2 / (8 * freedom + 3)) * np.sqrt(freedom * np.log1p(squared / freedom)))


class Eos(Rule):
    """`predictions` are [runs, predictors, alternatives], as losses."""

    def __init__(
        self, rng: np.random.Generator, predictions: Floats | None = None, *, form: str = "paper"
    ) -> None:
        self._rng, self._predictions, self._form = rng, predictions, form

    def allocate(self, samples: Samples, count: int) -> Indices:
        """The next `count`."""
        each, noises, leader = samples.each, samples.noises(), samples.leader(samples.means)
        shares = ocba_shares(samples, samples.means, noises, leader)
        gaps = samples.masked(samples.means - samples.of(samples.means, leader), np.inf)
        gaps[each, leader] = np.inf
        second = gaps.argmin(axis=1)
        gaps[each, leader] = lead = gaps[each, second]
        extra = self._challenges(samples, noises, leader, second, lead)
        had = samples.counts + samples.pending
        spent = samples.masked(had, 0).sum(axis=1, keepdims=True)
        hunger = samples.masked(shares * (spent + count) - had, -np.inf)
        ratios, freedom = gaps * gaps / noises, np.maximum(samples.counts - 1, 1)
        unrest = samples.masked(_instability(ratios, had, freedom, extra), -np.inf)
        size = samples.size - (0 if samples.barred is None else samples.barred.sum(axis=1))
        chosen = np.empty((samples.runs, count), dtype=np.intp)
        for turn in range(count):
            ocba = hunger.argmax(axis=1)
            calmer = (unrest <= samples.of(unrest, ocba)).sum(axis=1) - (samples.size - size)
            greedy = self._rng.random(samples.runs) * size >= calmer  # Equation 5.
            chosen[:, turn] = np.where(greedy, unrest.argmax(axis=1), ocba)
            if turn + 1 < count:
                at = each, chosen[:, turn]
                had[at] += 1
                hunger[at] -= 1
                own = None if extra is None else extra[at]
                unrest[at] = _instability(ratios[at], had[at], freedom[at], own)
        return chosen

    def _challenges(
        self, samples: Samples, noises: Floats, leader: Indices, second: Indices, lead: Floats
    ) -> Floats | None:
        """Beta times the predictors' chances that each alternative beats the leader."""
        if (predictions := self._predictions) is None:
            return None
        each, errors = samples.each, noises / np.maximum(samples.counts, 1)
        doubt = errors[each, leader]
        beta = np.exp(-lead / (doubt if self._form == "paper" else np.sqrt(doubt)))  # Equation 7.
        drawn = samples.means + np.sqrt(errors) * self._rng.standard_normal(errors.shape)
        misses = np.square(predictions - drawn[:, None])
        if not (seen := samples.counts > 0).all():
            misses *= (seen / seen.mean(axis=1, keepdims=True))[:, None]
        ahead = predictions[each, :, leader][..., None] - predictions
        ahead[each, :, leader] = ahead[each, :, second]
        # A difference of two predictions has twice the mean squared error.
        ahead /= np.sqrt(misses.sum(axis=2, keepdims=True) * (2 / samples.size) + 1e-300)
        return np.asarray(beta[:, None] * ndtr(ahead).sum(axis=1))


def _instability(ratios: Floats, had: Floats, freedom: Floats, extra: Floats | None) -> Floats:
    """A number that rises as the adjusted stability falls, even where that rounds to its most."""
    tails = -deviates(ratios * np.square(had + 1), freedom)
    if extra is None:
        return tails
    chances = ndtr(tails) + extra
    return np.where(chances > 0, chances, tails)
