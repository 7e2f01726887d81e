"""An estimate of the probability that the pick is the best, from independent posteriors.

The pick's mean is integrated out by quadrature. Multiplying the pairwise chances instead would give
only a lower bound, and a loose one when there are many rivals.
"""

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.samples import Beliefs, Samples

# Even steps in the normal deviate, since a well-known rival makes the integrand a step.
_NODES = np.linspace(-4.5, 4.5, 37)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
MOST_RIVALS = 2000


def chance_correct(
    samples: Samples, beliefs: Beliefs, pick: Indices, feasible: Floats | None = None
) -> Floats:
    """The chance [runs] that the pick is best. `feasible` is each one's chance to count."""
    counting = samples.masked(
        np.ones_like(beliefs.means) if feasible is None else feasible, 0
    ).copy()
    own = counting[samples.each, pick]
    counting[samples.each, pick] = 0
    gaps, errors = beliefs.means - samples.of(beliefs.means, pick), np.sqrt(beliefs.doubts)
    error = samples.of(errors, pick)
    near = np.argsort(np.where(counting > 0, gaps / (errors + error), np.inf), axis=1)
    at = samples.each[:, None], near[:, :MOST_RIVALS]
    draws = error * stdtrit(samples.of(beliefs.freedom, pick), ndtr(_NODES))
    ahead = stdtr(
        beliefs.freedom[at][:, None], (draws[..., None] - gaps[at][:, None]) / errors[at][:, None]
    )
    return np.asarray(own * ((1 - counting[at][:, None] * ahead).prod(axis=2) @ _WEIGHTS))
