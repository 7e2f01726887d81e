"""Finds the best true value of each described system, which `described.systems.BEST` records.

python benchmarks/described_best.py [SYSTEM ...]
"""

import sys

import numpy as np
from described.systems import SYSTEMS, load
from scipy.optimize import differential_evolution, minimize

# The share of each range by which the first simplex reaches, for each restart.
REACHES = (0.2, 0.08, 0.03)
# The price of a unit over a limit. It is several times what that unit saves.
PENALTY = 3000


def best_design(task):
    """Nelder-Mead on the true value, from the best random design for each value of any choice."""
    space = task.problem.space

    def design_at(point):
        return space.decode(space.snap(point[None])[0])

    def loss(point):
        return task.problem.sign * task.score(design_at(point))

    def penalised(point):
        excesses = task.excesses(task.outputs(design_at(point)))
        return task.problem.sign * task.truth(design_at(point)) + PENALTY * max(0, *excesses)

    if task.problem.limits:
        # A simplex gets stuck against a limit, where the score jumps.
        bounds = [(0, 1)] * space.dimension
        found = differential_evolution(
            penalised, bounds, popsize=6, maxiter=50, tol=0, rng=1, polish=False
        )
        return design_at(found.x)
    starts = {}
    for point in sorted(space.sample(np.random.default_rng(0), 100), key=loss):
        starts.setdefault(tuple(v for v in design_at(point).values() if isinstance(v, str)), point)
    return design_at(min((descend(loss, point) for point in starts.values()), key=loss))


def descend(loss, point):
    for reach in REACHES:
        steps = np.where(point < 0.5, reach, -reach) * np.eye(len(point) + 1, len(point), k=-1)
        options = {"initial_simplex": point + steps, "maxfev": 45 * len(point), "adaptive": True}
        point = minimize(loss, point, method="Nelder-Mead", options=options).x
    return point


if __name__ == "__main__":
    for name in sys.argv[1:] or SYSTEMS:
        task = load(name)
        design = best_design(task)
        print(f"{name}: {task.truth(design):.5g} at {design}", flush=True)
