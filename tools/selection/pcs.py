"""An estimate of the probability of correct selection (PCS), from independent posteriors.

The pick's mean is integrated out by quadrature. Multiplying the pairwise probabilities would give
only a lower bound, and a loose one when there are many rivals.

The posteriors know only the results so far, and a rare event that has not yet occurred could
reverse the order. So an alternative with skewed results gets the added variance of one more such
event, and the estimate is capped while the pick or its most sampled rival has few replications.
Shared seeds give an event fewer chances to occur, so their number caps the estimate too.
"""

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.estimates import MeanEstimates, SampleStatistics

# Evenly spaced normal deviates, since a rival whose mean is well known makes the integrand a step.
_NODES = np.linspace(-4.5, 4.5, 37)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
# Only this many of the closest rivals enter the integral, which bounds its memory.
MAX_RIVALS = 2000
# Where results are skewed, an event with this probability may have been missed.
RARE_EVENT = 0.05


def estimate_pcs(
    samples: SampleStatistics,
    posterior: MeanEstimates,
    pick: Indices,
    feasibility: Floats | None = None,
) -> Floats:
    """Return the probability [runs] that the pick is the best feasible alternative.

    `feasibility` is each alternative's probability of meeting the outcome constraints.
    """
    runs = samples.all_runs
    feasibility = np.ones_like(posterior.means) if feasibility is None else feasibility
    competes = samples.masked(feasibility, 0).copy()
    pick_feasible = competes[runs, pick]
    competes[runs, pick] = 0
    gaps = posterior.means - samples.take(posterior.means, pick)
    extremes = samples.skewed_extremes()
    event_variances = np.square(extremes / np.maximum(samples.counts, 1))
    errors = np.sqrt(posterior.error_variances + event_variances)
    pick_error = samples.take(errors, pick)
    closest = np.argsort(np.where(competes > 0, gaps / (errors + pick_error), np.inf), axis=1)
    at = runs[:, None], closest[:, :MAX_RIVALS]
    pick_means = pick_error * stdtrit(samples.take(posterior.dof, pick), ndtr(_NODES))
    scores = (pick_means[..., None] - gaps[at][:, None]) / errors[at][:, None]
    beaten = competes[at][:, None] * stdtr(posterior.dof[at][:, None], scores)
    probability = pick_feasible * ((1 - beaten).prod(axis=2) @ _WEIGHTS)
    unseen = _unseen_event_probability(samples, pick, np.asarray(extremes.any(axis=1)))
    return np.asarray(np.minimum(probability, 1 - unseen))


def _unseen_event_probability(samples: SampleStatistics, pick: Indices, skewed: Flags) -> Floats:
    """Return the probability [runs] that the pick leads only because an event has not yet occurred.

    By Laplace's rule, a result is unlike all n before it with probability 1 / (n + 2). Where
    results are `skewed`, a missed rare event is taken to change the order half of the time. So is
    one that no seed has brought about for any alternative.
    """
    rival_counts = samples.masked(samples.counts, 0).copy()
    rival_counts[samples.all_runs, pick] = 0
    fewest = np.minimum(samples.take(samples.counts, pick)[:, 0], rival_counts.max(axis=1))
    missed = 0.5 * (1 - RARE_EVENT) ** np.where(skewed, fewest, samples.distinct_seeds())
    return np.asarray(np.maximum(1 / (fewest + 2), missed))
