"""The problems on which `auto` is compared with its peers, and the true value of a design.

    task = load("queue")
    answer = sw.optimize(task.simulate, **task.keywords, seed=1)
    task.score(answer.design)

Every search draws its seeds below 2**31, and the truth is a mean over common seeds from there up.
"""

import json
import os
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

from simwright.problems import queue_network, warehouse
from simwright.problems.simopt import simopt_problem
from simwright.runtime.setup import load_study, prepare

FIRST_FRESH_SEED = 2**31

PROBLEMS = {
    "warehouse": "Warehouse",
    "capacity": "Warehouse with capacity",
    "queue": "Queue network",
    "clinic": "Clinic",
    "sscont": "SSCONT-1",
    "san": "SAN-1",
    "ambulance": "AMBULANCE-1",
    "paramesti": "PARAMESTI-1",
}
# These tell `auto` what no peer can use. Each has the truth of the problem before its hyphen.
VARIANTS = {
    "warehouse-skeleton": "Warehouse, per-product costs and the skeleton",
    "warehouse-wrong": "Warehouse, per-product costs and a wrong skeleton",
    "queue-outputs": "Queue network, with its internal outputs",
}


@dataclass(frozen=True)
class Task:
    """A simulator, the keywords of `sw.optimize` for it, and how a pick is judged.

    `means` gives a design's true mean outputs. `best` is the optimum or the best value known.
    `fallback` is the design that one is left with if a pick turns out to break a limit.
    `start` is where SimOpt's own solvers begin on one of its problems.
    """

    simulate: Callable
    keywords: Mapping
    means: Callable
    best: float | None = None
    fallback: Mapping | None = None
    start: Mapping | None = None
    _known: dict = field(default_factory=dict, repr=False)

    @cached_property
    def setup(self):
        """The checked study: its `problem`, and its `history` as results."""
        return prepare(dict(self.keywords), self.simulate)

    @property
    def problem(self):
        return self.setup.problem

    @property
    def budget(self):
        return self.keywords["budget"]

    def outputs(self, design):
        """The true means of the objective and of the limited outputs."""
        key = json.dumps(design, sort_keys=True)
        if key not in self._known:
            self._known[key] = self.means(design)
        return self._known[key]

    def truth(self, design):
        """The true mean of the objective, in its own units and direction."""
        return self.outputs(design)[self.problem.objective]

    def excesses(self, outputs):
        """How far the outputs go over each limit. Zero or less meets it."""
        return [
            sum(weight * outputs[name] for name, weight in limit.terms.items()) - limit.bound
            for limit in self.problem.limits
        ]

    def feasible(self, design):
        return all(excess <= 0 for excess in self.excesses(self.outputs(design)))

    def score(self, design):
        """The truth, or for a pick that breaks a limit, the worse of it and the fallback's."""
        if self.feasible(design):
            return self.truth(design)
        values = self.truth(design), self.truth(self.fallback)
        return max(values, key=lambda value: self.problem.sign * value)


@cache
def load(name):
    """The task of a name in `PROBLEMS` or `VARIANTS`."""
    return {
        "warehouse": partial(_warehouse, None, best=21.8186),
        "capacity": partial(_warehouse, 130, best=34.9930),
        "queue": _queue,
        "clinic": _clinic,
        "sscont": partial(_simopt, "SSCONT-1", 0, 2000, replications=400),
        "san": partial(_simopt, "SAN-1", 0.01, 10, replications=1000, best=18.1),
        "ambulance": partial(_simopt, "AMBULANCE-1", None, None, replications=100),
        "paramesti": partial(_simopt, "PARAMESTI-1", None, None, replications=1000),
        "warehouse-skeleton": partial(_warehouse_by_product, shift=0),
        "warehouse-wrong": partial(_warehouse_by_product, shift=3),
        "queue-outputs": _queue_with_outputs,
    }[name]()


def _keywords(builtin, budget):
    return {
        "variables": builtin.variables,
        "maximize" if builtin.maximize else "minimize": builtin.objective,
        "constraints": list(builtin.constraints),
        "budget": budget,
    }


def _total_only(simulate, design, seed):
    return {"cost": simulate(design, seed)["cost"]}


def _fresh(simulate, design, start, stop):
    return [simulate(design, FIRST_FRESH_SEED + index) for index in range(start, stop)]


def _sampled(simulate, objective, replications, design):
    runs = _fresh(simulate, design, 0, replications)
    return {objective: statistics.fmean(run[objective] for run in runs)}


def _warehouse(capacity, best):
    builtin = warehouse.warehouse(capacity)
    return Task(
        partial(_total_only, builtin.simulate),
        _keywords(builtin, 100),
        lambda design: {"cost": warehouse.expected_cost(design)},
        best,
    )


def _warehouse_by_product(shift):
    """With a `shift`, the skeleton gives each product's cost to another product's target."""
    plain, costs = load("warehouse"), [f"cost_{product}" for product in warehouse.PRODUCTS]
    targets = warehouse.TARGETS[shift:] + warehouse.TARGETS[:shift]
    causes = {cost: [target] for cost, target in zip(costs, targets, strict=True)}
    keywords = plain.keywords | {"outputs": costs, "causes": causes | {"cost": costs}}
    return replace(plain, simulate=warehouse.simulate, keywords=keywords)


def _queue():
    builtin = queue_network.queue_network()
    means = partial(_sampled, builtin.simulate, "cost", 100)
    return Task(partial(_total_only, builtin.simulate), _keywords(builtin, 100), means, 88.9)


def _queue_with_outputs():
    return replace(load("queue"), simulate=queue_network.simulate)


def _clinic():
    """The example without its baseline, whose measurement only `auto` would have to pay for."""
    from comparison.quick_clinic import EXAMPLE, simulate

    study = load_study(EXAMPLE / "study.toml", {})
    (limit,) = study.problem.limits

    def means(design):
        runs = _fresh(simulate, design, 0, 200)
        cost, waits = statistics.fmean(r["cost"] for r in runs), [r["wait"] for r in runs]
        # Only a wait within three standard errors of the limit needs more replications.
        while len(waits) < 6400 and abs(statistics.fmean(waits) - limit.bound) < 3 * (
            statistics.stdev(waits) / len(waits) ** 0.5
        ):
            waits += [r["wait"] for r in _fresh(simulate, design, len(waits), 2 * len(waits))]
        return {"cost": cost, "wait": statistics.fmean(waits)}

    keywords = {
        "variables": study.problem.space.variables,
        "minimize": "cost",
        "constraints": study.spec.constraints,
        "history": EXAMPLE / "history.csv",
        "budget": 200,
    }
    return Task(simulate, keywords, means, 4629.92, study.spec.baseline)


def _simopt(name, low, high, replications, best=None):
    # The compiled generator gives the same numbers, and halves a replication's time or better.
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    builtin = simopt_problem(name, low, high)
    means = partial(_sampled, builtin.simulate, builtin.objective, replications)
    start = builtin.simulate.problem().factors["initial_solution"]
    start = dict(zip(builtin.variables, start, strict=True))
    return Task(builtin.simulate, _keywords(builtin, 200), means, best, start=start)
