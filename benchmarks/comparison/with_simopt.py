"""SimOpt's ASTRO-DF at its default settings: common random numbers, but here no gradients.

It starts where SimOpt starts it on SimOpt's problems, else at the history's best row, else in the
middle. It is made for continuous boxes, so integers are rounded and a limit is a penalty. The pick
is its last incumbent.
"""

from types import SimpleNamespace

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.problem import Objective, RepResult
from simopt.solvers.astrodf import ASTRODF


class BoxProblem:
    """An entry as the part of SimOpt's `Problem` that the solver uses."""

    minmax, gradient_available = (-1,), False
    model = SimpleNamespace(n_rngs=0)

    def __init__(self, entry):
        self.entry, self.box = entry, entry.box()
        self.dim = len(self.box)
        self.lower_bounds = tuple(variable.low for variable in self.box.values())
        self.upper_bounds = tuple(variable.high for variable in self.box.values())
        middle = {name: (v.low + v.high) / 2 for name, v in self.box.items()}
        start = entry.task.start or entry.best_past() or middle
        self.factors = {"budget": entry.left, "initial_solution": [start[n] for n in self.box]}

    def vector_to_factor_dict(self, vector):
        return dict(zip(self.box, vector, strict=True))

    def get_random_solution(self, rng):
        return tuple(rng.uniform(v.low, v.high) for v in self.box.values())

    def simulate(self, solution, num_macroreps=1):
        for _ in range(num_macroreps):
            outputs = self.entry.evaluate(solution.decision_factors, [solution.n_reps])
            solution.add_replicate_result(RepResult([Objective(self.entry.penalised(outputs))]))


def astro_df(entry):
    solver = ASTRODF()
    solver.attach_rngs([MRG32k3a(s_ss_sss_index=[entry.seed + 3, i, 0]) for i in range(3)])
    solver.run(BoxProblem(entry))
    best = solver.incumbent_solution
    return entry.pick(best.decision_factors, float(best.objectives_mean[0]))
