"""Variances shrunk towards their pool, as far as they prove to be alike.

Each variance is taken as a draw from a scaled inverse chi-square law, whose degrees of freedom come
from the scatter of the log variances beyond what sampling explains (Smyth, 2004).

Departure: the pool is a capped average and not a geometric one, so that it survives the zero
variances of a yes-or-no output, and a few wild alternatives do not set it.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.selection.samples import Beliefs, Samples

CAP = 30.0
MOST_FREEDOM = 30.0
# Until the alternatives show otherwise, log variances scatter by this much. The belief has the
# weight of about three well-known variances.
USUAL_SCATTER, USUAL_WEIGHT = 1.0, 1.5


@dataclass(frozen=True)
class Pool:
    """The common `variance` [runs, 1], and how many degrees of `freedom` it is worth."""

    variance: Floats
    freedom: Floats

    def beliefs(self, samples: Samples) -> Beliefs:
        """The sample means, with their doubts under the shrunk variances."""
        counts = np.maximum(samples.counts, 1)
        freedom = counts + (self.freedom - 1)
        noises = (samples.squares + self.freedom * self.variance) / freedom
        # Equal results do not show that an output is constant: its event may just be rare.
        noises = np.where(samples.squares > 0, noises, self.variance)
        return Beliefs(samples.means, noises / counts, noises, freedom)


def fit_pool(samples: Samples) -> Pool:
    """The pool of all alternatives that have two results or more."""
    variances, own = samples.variances, np.maximum(samples.counts - 1, 0)
    varied = (variances > 0).sum(axis=1)
    middle = np.minimum(samples.size - varied + np.maximum(varied - 1, 0) // 2, samples.size - 1)
    cap = CAP * samples.of(np.sort(variances, axis=1), middle)
    weights = own / (own + 4)
    pool = np.maximum(_average(np.minimum(variances, cap), weights), samples.hair())
    # The mean and variance of the log of a chi-square over its freedom, to within 2%.
    half = np.maximum(own, 1) / 2
    bias, sampling = -(0.5 + 0.07 / half) / half, (1 + (0.5 + 0.117 / half) / half) / half
    logs = np.log(np.clip(variances / pool, 0.1 ** (2 / half + 0.5), 1e6)) - bias
    weights = (variances > 0) / np.square(sampling + 0.5)
    excess = np.square(logs - _average(logs, weights)) - sampling
    scatter = ((weights * excess).sum(axis=1, keepdims=True) + USUAL_WEIGHT * USUAL_SCATTER) / (
        weights.sum(axis=1, keepdims=True) + USUAL_WEIGHT
    )
    freedom = 1 + 2 / np.maximum(scatter, 2 / (MOST_FREEDOM - 1))
    return Pool(pool, np.minimum(freedom, np.maximum(own.sum(axis=1, keepdims=True) / 2, 1)))


def _average(values: Floats, weights: Floats) -> Floats:
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray((weights * values).sum(axis=1, keepdims=True) / total)
