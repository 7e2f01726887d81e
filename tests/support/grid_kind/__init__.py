"""A toy kind of study, which shows that a new kind needs no edit to shared code.

The study key `grid = N` tries N evenly spaced values of the one variable in turn, and confirms the
best. This module holds all three parts of a kind: the `Kind`, its graph and its `Presenter`.
"""

import statistics
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from simwright.core.budget import Budget
from simwright.core.contract import Request
from simwright.core.errors import InputError
from simwright.core.registry import no_such_method
from simwright.graphs import confirm
from simwright.graphs.plan_sentences import describe_search_budget
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.report.presenter import Page, Presenter, Section
from simwright.runtime.kind import Kind, KindEntry, stored_data
from simwright.runtime.problem_spec import build_problem

ENTRY = KindEntry(f"{__name__}:GridKind", ("grid",))
CONFIRM = 8


@dataclass(frozen=True)
class GridKind(Kind):
    name = "grid"
    graph = __name__
    presenter = f"{__name__}:GridPresenter"

    points: int

    @classmethod
    def read(cls, study):
        return cls(study.keys["grid"]).setup(study, study.spec(without=["grid"]))

    def stored(self):
        return {"points": self.points}

    @classmethod
    def restore(cls, journal, spec):
        return cls(**stored_data(journal))

    def problem(self, spec):
        return build_problem(spec)

    def budget(self, setup, total):
        if total < self.points + 2 * CONFIRM:
            raise InputError(f"budget is {total}, which is too small for the grid.")
        return Budget(total - 2 * CONFIRM, 0, CONFIRM, CONFIRM)

    def check_methods(self, setup):
        if setup.spec.method != "auto":
            raise InputError(f"method: {no_such_method(setup.spec.method, ['auto', 'sweep'])}")


class GridPresenter(Presenter):
    def page(self, answer):
        return Page([Section("grid/points", "The grid", self.run.kind.points)])


class GridState(TypedDict, total=False):
    design: dict


def describe(setup):
    return [*describe_search_budget(setup), f"Method: a grid of {setup.kind.points} points."]


def sweep(run, state):
    ((name, variable),) = run.problem.space.variables.items()
    grid = np.linspace(variable.low, variable.high, run.setup.kind.points).tolist()
    requests = [Request({name: grid[i % len(grid)]}) for i in range(run.budget.search)]
    run.driver.evaluate("sweep", requests, run.segment.start, phase="search", label="sweep")
    losses = defaultdict(list)
    for result in filter(lambda result: result.ok, run.driver.results()):
        loss = run.problem.sign * result.values[run.problem.objective]
        losses[result.request.design[name]].append(loss)
    return {"design": {name: min(losses, key=lambda value: statistics.fmean(losses[value]))}}


def estimate(run, state):
    design, baseline = state["design"], run.spec.baseline
    _, *results = confirm.replicate_with_baseline(run, run.search_end, CONFIRM, design, baseline)
    run.keep("answer", "", confirm.paired_answer(run, design, *results, run.driver.results()))


WORKFLOW = Workflow(GridState, sweep, {sweep: estimate, estimate: None})


@contextmanager
def open_graph(run):
    yield GraphStart(run, {})
