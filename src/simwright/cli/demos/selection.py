"""The simulator of the demo `selection`: one draw of the experiment with 250 spaced means."""

import numpy as np

from simwright.core.variables import Design
from simwright.problems.spaced_means import SpacedMeans

PLANS = SpacedMeans.draw(np.random.default_rng(0), 1)


def simulate(design: Design, seed: int) -> float:
    """One replication of a plan, numbered from 1."""
    return float(PLANS.outputs(np.array([design["plan"] - 1]), np.random.default_rng(seed))[0])
