"""The graph of a search with several objectives.

    begin -> search -> choose -> confirm

A segment that only confirms enters at `confirm`, with the short list of the last search.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Literal, TypedDict

from simwright.core.contract import Request
from simwright.core.method import Method
from simwright.core.registry import find_method
from simwright.core.schedule import parse_schedule
from simwright.core.wording import counted
from simwright.graphs.finalists import untried_baseline
from simwright.graphs.front_steps import (
    FindFront,
    choose_short_list,
    confirm_front,
    describe_front_budget,
)
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.runtime.kind import Setup
from simwright.runtime.spec import StudySpec
from simwright.runtime.variable_search import DEFAULT_METHOD


class FrontState(TypedDict):
    """The position in the journal."""

    position: int


def begin(run: ActiveRun, state: FrontState) -> FrontState:
    """Try the baseline, so that the models know it."""
    run.restore_budget()
    position = state["position"]
    if baseline := untried_baseline(run):
        run.progress.phase("Trying the baseline")
        position = run.driver.evaluate(
            "baseline", [Request(baseline)], position, phase="opening", label="baseline", wait=False
        )
    return {"position": position}


def search(run: ActiveRun, state: FrontState) -> FrontState:
    """Run each stage of the schedule."""
    position = until = state["position"]
    for index, stage in enumerate(parse_schedule(_schedule(run.spec), run.search_end - position)):
        run.progress.phase(f"Searching for the front with {stage.method}")
        until += stage.evaluations
        method = _method(stage.method)
        position = run.search(f"turn {index}", "search", stage.method, position, until, method)
        if run.stopping.search_stop:
            break
    return {"position": position}


def choose(run: ActiveRun, state: FrontState) -> FrontState:
    """Find the front, and choose the designs to confirm."""
    choose_short_list(run, state["position"], _front_finder(run))
    return state


def confirm(run: ActiveRun, state: FrontState) -> FrontState:
    """Estimate the short list on fresh seeds, and journal the answer."""
    return {"position": confirm_front(run, state["position"], _front_finder(run))}


def entry(run: ActiveRun, state: FrontState) -> Literal["begin", "confirm"]:
    """Skip the search in a segment that only confirms."""
    return "begin" if run.segment.design is None else "confirm"


WORKFLOW = Workflow(
    FrontState, entry, {begin: search, search: choose, choose: confirm, confirm: None}
)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, {"position": run.segment.start})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    history = [f"History: {counted(len(setup.history), 'row')}."] if setup.history else []
    method = f"Method: {_schedule(setup.spec)}, with a model of each objective."
    return [*describe_front_budget(setup), *history, method]


def _schedule(spec: StudySpec) -> str:
    return DEFAULT_METHOD if spec.method == "auto" else spec.method


def _method(name: str) -> Method:
    """Return the method, which for the default search is its form for several objectives."""
    if name != DEFAULT_METHOD:
        return find_method(name)
    optimizer = resolve_name("simwright.tools.front.search:FrontOptimizer")
    return replace(find_method(name), build=optimizer)


def _front_finder(run: ActiveRun) -> FindFront:
    from simwright.tools.front.candidates import best_front

    return partial(best_front, run.problem, settings=run.structured)
