"""Metric weights learned from pairwise choices, by the Bradley-Terry model."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from simwright.core.arrays import Floats
from simwright.core.findings import METRICS, MetricWeights

# A gap of 0.1 in score makes the better schedule the choice about seven times in eight.
SHARPNESS = 20.0
# A dozen choices cannot fix four weights, so the defaults count for a little too.
PRIOR_STRENGTH = 0.5


def learn_weights(chosen: Floats, rejected: Floats) -> MetricWeights:
    """The weights under which the choices between metric tables [pairs, 4] are most probable."""
    gaps, default = SHARPNESS * (chosen - rejected), np.array(MetricWeights().shares) * SHARPNESS

    def cost(strengths: Floats) -> tuple[float, Floats]:
        margins = gaps @ strengths / SHARPNESS
        pull = PRIOR_STRENGTH * (strengths - default) / SHARPNESS**1.5
        value = -log_expit(margins).sum() + pull @ (strengths - default) / 2
        return float(value), -expit(-margins) @ gaps / SHARPNESS + pull

    found = minimize(cost, default, jac=True, bounds=[(1e-6, None)] * len(METRICS)).x
    return MetricWeights(**dict(zip(METRICS, (found / found.sum()).tolist(), strict=True)))
