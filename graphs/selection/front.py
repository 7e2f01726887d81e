"""The graph of a selection with several objectives.

    allocate -> choose -> confirm

A segment that only confirms enters at `confirm`, with the short list of the last comparison.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal, TypedDict

from simwright.core.method import MethodCall
from simwright.core.wording import counted
from simwright.graphs.front_steps import choose_short_list, confirm_front, describe_front_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.selection.kind import SelectionKind
from simwright.runtime.kind import Setup


class FrontSelectionState(TypedDict):
    """The position in the journal."""

    position: int


def allocate(run: ActiveRun, state: FrontSelectionState) -> FrontSelectionState:
    """Spend the search's budget on the alternatives whose place on the front is in doubt."""
    from simwright.tools.front.allocation import ALLOCATION, AllocationTask

    run.restore_budget()
    run.progress.phase("Comparing the alternatives")
    kind = SelectionKind.of(run.setup.kind)
    name, initial = kind.method(run.spec), kind.initial_replications(run.spec, run.budget.search)
    # One replication of each is enough to start from, and time may allow few more.
    initial = min(initial, 2) if run.spec.time_limit else initial
    task = AllocationTask(run.problem, kind.designs, initial, equal=name == "equal")
    call = MethodCall(name, ALLOCATION, task, run.budget.search, seed=run.spec.seed)
    run.stopping.least_search = len(kind.designs)
    return {"position": run.driver.advance("select", call, run.search_end)}


def choose(run: ActiveRun, state: FrontSelectionState) -> FrontSelectionState:
    """Find the front, and choose the alternatives to confirm."""
    from simwright.tools.front.candidates import observed_front

    designs = SelectionKind.of(run.setup.kind).designs
    choose_short_list(run, state["position"], partial(observed_front, run.problem, designs=designs))
    return state


def confirm(run: ActiveRun, state: FrontSelectionState) -> FrontSelectionState:
    """Estimate the short list on fresh seeds, and journal the answer."""
    return {"position": confirm_front(run, state["position"])}


def entry(run: ActiveRun, state: FrontSelectionState) -> Literal["allocate", "confirm"]:
    """Skip the comparison in a segment that only confirms."""
    return "allocate" if run.segment.design is None else "confirm"


WORKFLOW = Workflow(FrontSelectionState, entry, {allocate: choose, choose: confirm, confirm: None})


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, {"position": run.segment.start})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    kind = SelectionKind.of(setup.kind)
    lines = describe_front_budget(setup, counted(len(kind.designs), "alternative"))
    return [*lines, f"Method: {kind.method(setup.spec)}."]
