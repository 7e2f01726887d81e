"""What every method is held to: one counted budget, the same history, and allowed designs only.

Peers search a box of named numbers. `Entry` turns their parameters into designs as a user would:
shares come from weights, and the terms of a sum that is too large are scaled down together.
"""

import math
import statistics
from dataclasses import dataclass

from simwright.core.seeds import replication_seed
from simwright.core.variables import Integer, Real, Shares

LEAST_WEIGHT = 0.001
# Optuna's GP and Ax try each value of an integer in turn, which on wide ranges takes ten times as
# long. They get a range wider than this as a real number, which is then rounded.
WIDEST_STEPPED = 20
COMMON_STREAMS = range(5)


@dataclass(frozen=True)
class Pick:
    """A method's recommendation, and the objective that it claims for it, if it makes a claim."""

    design: dict
    claimed: float | None


class OverBudgetError(Exception):
    """A method asked for a replication beyond its budget."""


class Entry:
    """One method's run on one task. It holds the only way to the simulator."""

    def __init__(self, task, seed):
        self.task, self.seed, self.spent, self.overflows = task, seed, 0, 0
        self.problem = task.problem

    @property
    def left(self):
        return self.task.budget - self.spent

    def simulate(self, design, seed):
        if not self.left:
            raise OverBudgetError(f"all {self.task.budget} replications are spent")
        design = self.problem.space.checked(design)
        self.spent += 1
        try:
            return self.task.simulate(design, seed)
        except OverflowError:
            self.overflows += 1
            raise

    def evaluate(self, parameters, streams=(None,)):
        """The mean outputs over common random `streams`, or by default on one seed of its own."""
        design = self.design(parameters)
        runs = [self._forgiven(design, replication_seed(self.seed, self.spent, s)) for s in streams]
        return {name: statistics.fmean(run[name] for run in runs) for name in self.problem.targets}

    def _forgiven(self, design, seed):
        """PARAMESTI-1 overflows on a few seeds. A peer gets the next seed instead, for free."""
        try:
            return self.simulate(design, seed)
        except OverflowError:
            self.spent -= 1
            return self._forgiven(design, seed + 1)

    def box(self, widest=math.inf):
        """Each parameter's range. Two shares need one number, and more need a weight each."""
        box = {}
        for name, variable in self.problem.space.variables.items():
            if isinstance(variable, Integer) and variable.high - variable.low > widest:
                box[name] = Real(variable.low, variable.high)
            elif not isinstance(variable, Shares):
                box[name] = variable
            elif len(variable.parts) == 2:
                box[name] = Real(0, 1)
            else:
                box |= {f"{name}_{part}": Real(LEAST_WEIGHT, 1) for part in variable.parts}
        return box

    def design(self, parameters):
        """The allowed design that these parameters stand for."""
        variables, design = self.problem.space.variables, {}
        for name, variable in variables.items():
            if not isinstance(variable, Shares):
                value = min(max(float(parameters[name]), variable.low), variable.high)
                design[name] = value if isinstance(variable, Real) else round(value)
                continue
            if len(variable.parts) == 2:
                first = min(max(float(parameters[name]), 0.0), 1.0)
                weights = [first, 1 - first]
            else:
                weights = [max(float(parameters[f"{name}_{p}"]), 0.0) for p in variable.parts]
            shares = (weight / sum(weights) for weight in weights)
            design[name] = dict(zip(variable.parts, shares, strict=True))
        for constraint in self.problem.space.constraints:
            design |= self._scaled(design, constraint)
        return design

    def _scaled(self, design, constraint):
        """Whole terms in the same proportions above their lows, with a sum within the bound.

        Cutting the largest term instead levels the terms, and leaves peers with far worse designs.
        """
        lows = {name: self.problem.space.variables[name].low for name in constraint.terms}
        wanted = sum(design[name] - low for name, low in lows.items())
        room = int(constraint.bound) - sum(lows.values())
        if wanted <= room:
            return {}
        parts = {name: divmod((design[name] - low) * room, wanted) for name, low in lows.items()}
        spare = room - sum(whole for whole, _ in parts.values())
        raised = sorted(parts, key=lambda name: -parts[name][1])[:spare]
        return {name: lows[name] + whole + (name in raised) for name, (whole, _) in parts.items()}

    def history(self):
        """The past results as (parameters, outputs). No task has both shares and a history."""
        return [(row.request.design, row.values) for row in self.task.setup.history]

    def best_past(self):
        """The history's best parameters, if any, for a method that takes only a starting point."""
        return min(self.history(), key=lambda row: self.penalised(row[1]), default=[None])[0]

    def loss(self, outputs):
        return self.problem.sign * outputs[self.problem.objective]

    def penalised(self, outputs):
        """For a method that knows no limits: 1% over a limit costs 1% of the objective."""
        pairs = zip(self.task.excesses(outputs), self.problem.limits, strict=True)
        over = sum(max(excess, 0) / abs(limit.bound) for excess, limit in pairs)
        return self.loss(outputs) + abs(self.loss(outputs)) * over

    def pick(self, parameters, loss):
        return Pick(self.design(parameters), None if loss is None else self.problem.sign * loss)
