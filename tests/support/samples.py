"""Problems and past results to test with."""

import numpy as np

from simwright.core.constraints import parse_constraint
from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.space import Space


def space_of(variables, *constraints):
    return Space(variables, [c for text in constraints for c in parse_constraint(text)])


def left_side(constraint, values):
    return sum(weight * values[name] for name, weight in constraint.terms.items())


def problem_of(builtin):
    space = space_of(builtin.variables, *builtin.constraints)
    return Problem(
        space, builtin.objective, description=builtin.description, outputs=builtin.outputs
    )


def random_results(problem, simulate, rows, seed=0):
    rng = np.random.default_rng(seed)
    designs = [problem.space.decode(point) for point in problem.space.sample(rng, rows)]
    return [Result(Request(d), values=simulate(d, int(rng.integers(2**31)))) for d in designs]
