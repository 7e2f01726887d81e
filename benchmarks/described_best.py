"""Finds the best true value of each described system, which `described.systems.BEST` records.

python benchmarks/described_best.py [SYSTEM ...]
"""

import sys

import numpy as np
from described.systems import SYSTEMS, load
from scipy.optimize import minimize

# The share of each range by which the first simplex reaches, for each restart.
REACHES = (0.2, 0.08, 0.03)


def best_design(task):
    """Nelder-Mead on the true value, from the best of some random designs."""
    space, sign = task.problem.space, task.problem.sign

    def loss(point):
        return sign * task.score(space.decode(space.snap(point[None])[0]))

    point = min(space.sample(np.random.default_rng(0), 150), key=loss)
    for reach in REACHES:
        steps = np.where(point < 0.5, reach, -reach) * np.eye(len(point) + 1, len(point), k=-1)
        options = {"initial_simplex": point + steps, "maxfev": 45 * len(point), "adaptive": True}
        point = minimize(loss, point, method="Nelder-Mead", options=options).x
    return space.decode(space.snap(point[None])[0])


if __name__ == "__main__":
    for name in sys.argv[1:] or SYSTEMS:
        task = load(name)
        design = best_design(task)
        print(f"{name}: {task.truth(design):.5g} at {design}", flush=True)
