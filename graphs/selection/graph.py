"""The graph of a selection: compare the alternatives, pick one, and confirm it on fresh seeds.

    (allocate | screen) -> pick -> confirm

`allocate` spends a fixed budget, and `screen` runs until a guarantee is met.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TypedDict

from simwright.core.budget import MIN_CONFIRM
from simwright.core.contract import Json, Request, Result
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.confirm import (
    paired_answer,
    replicate,
    replicate_with_baseline,
    require_results,
)
from simwright.graphs.plan_sentences import describe_budget, describe_goal, describe_limits
from simwright.graphs.run import ActiveRun
from simwright.graphs.selection.answer import pick_winner
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.selection.kind import SelectionKind
from simwright.runtime.kind import Setup
from simwright.tools.selection.methods import METHODS, SelectionTask
from simwright.tools.selection.screening import IndifferenceZone


class SelectionState(TypedDict, total=False):
    """The position in the journal, the winner's index, and the answer's `selection` part."""

    position: int
    winner: int
    selection: Json


def allocate(run: ActiveRun, state: SelectionState) -> SelectionState:
    """Spend the search budget by an allocation rule."""
    return {"position": _compare(run)}


def screen(run: ActiveRun, state: SelectionState) -> SelectionState:
    """Screen sequentially, until the guarantee is met or the budget ends."""
    return {"position": _compare(run, SelectionKind.of(run.setup.kind).indifference_zone(run.spec))}


def pick(run: ActiveRun, state: SelectionState) -> SelectionState:
    """Journal the winner and how sure it is. A segment that only confirms keeps the last pick."""
    if run.segment.design is None:
        picked = run.once("selection", "", Json, lambda: pick_winner(run, state["position"]))
    else:
        picked = run.record.records("selection")[""]["value"]
    return {"winner": picked["winner"], "selection": picked["selection"]}


def confirm(run: ActiveRun, state: SelectionState) -> SelectionState:
    """Estimate the winner and any baseline on fresh seeds, and journal the answer."""
    end, answer = _confirm_alternative(run, state["position"], state["winner"])
    run.note_time_limit()
    run.keep("answer", "", answer | {"selection": state["selection"]})
    return {"position": end}


def entry(run: ActiveRun, state: SelectionState) -> Literal["allocate", "screen", "pick"]:
    """Screen for a guarantee, and skip the comparison in a segment that only confirms."""
    if run.segment.design is not None:
        return "pick"
    kind = SelectionKind.of(run.setup.kind)
    return "screen" if kind.method(run.spec) == "kn" and len(kind.designs) > 1 else "allocate"


WORKFLOW = Workflow(
    SelectionState, entry, {allocate: pick, screen: pick, pick: confirm, confirm: None}
)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, {"position": run.segment.start})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    kind, spec, problem = SelectionKind.of(setup.kind), setup.spec, setup.problem
    budget, size = setup.budget(spec.budget), len(kind.designs)
    goal = describe_goal(problem, counted(size, "alternative"))
    if problem.deterministic:
        return [goal, describe_budget(spec.budget, {"to run each alternative once": size})]
    shares = {
        "at most to choose" if spec.confidence else "to choose": budget.search,
        "to estimate the winner": budget.confirm,
        "for the baseline": budget.baseline,
    }
    initial = counted(kind.initial_replications(spec, budget.search), "replication")
    lines = [
        goal,
        *describe_limits(spec, shares),
        f"Method: {kind.method(spec)}. It starts with {initial} of each alternative.",
    ]
    if spec.confidence:
        lines.append(
            f"It stops once its pick is within {spec.tolerance:g} of the best, at "
            f"{100 * spec.confidence:g}% confidence."
        )
    if spec.confidence and size > 1:
        least = kind.indifference_zone(spec).min_total(size)
        lines.append(f"To allow for rare events, that takes at least {least:,} replications.")
    if kind.predictions:
        lines.append(f"Predictions: {', '.join(kind.predictions)}.")
    return lines


def _compare(run: ActiveRun, guarantee: IndifferenceZone | None = None) -> int:
    """Run the study's method, and return the position that it reached."""
    run.progress.phase("Comparing the alternatives")
    kind = SelectionKind.of(run.setup.kind)
    # The first segment fixes the initial replications, so that a later one repeats its rounds.
    if (initial := run.journal.get("opening", "")) is None:
        several = len(kind.designs) > 1
        count = kind.initial_replications(run.spec, run.budget.search) if several else 1
        run.journal.put("opening", "", initial := {"replications": count})
    alternatives, name = kind.alternatives(run.problem), kind.method(run.spec)
    task = SelectionTask(alternatives, initial["replications"], run.segment.index, guarantee)
    call = run.method_call(name, METHODS[name], task, run.budget.search, run.spec.seed)
    run.stopping.least_search = len(kind.designs) * min(initial["replications"], 2)
    position = run.driver.advance("select", call, run.search_end)
    run.end_search()
    return position


def _confirm_alternative(run: ActiveRun, start: int, index: int) -> tuple[int, Json]:
    """Confirm an alternative, and return the end position and the answer's shared fields."""
    kind = SelectionKind.of(run.setup.kind)
    winner = kind.designs[index]
    if run.problem.deterministic:
        end, results, baseline_results = _deterministic_results(run, start, winner, kind.baseline)
    elif count := run.budget.confirm:
        run.progress.phase("Estimating the winner")
        if run.spec.confidence and run.spec.confirm is None and 1 < start < run.search_end:
            # Under a guarantee the budget is only a cap, so confirm on a tenth of what is spent.
            count = min(count, max(MIN_CONFIRM, start // 9))
        end, results, baseline_results = replicate_with_baseline(
            run, start, count, winner, kind.baseline
        )
    else:
        unconfirmed = {"feasible": None if run.problem.limits else True, "estimate": None}
        return start, {"status": "finished", "design": winner, **unconfirmed}
    require_results(run, results, "The winner", least=min(len(results), 2))
    run_results = list(run.driver.results_by_position().values())
    return end, paired_answer(run, winner, results, baseline_results, run_results)


def _deterministic_results(
    run: ActiveRun, start: int, winner: Design, baseline: Design | None
) -> tuple[int, list[Result], list[Result]]:
    """Reuse one result of each design, and run the baseline only if it has none."""

    def first_result(design: Design | None, end: int) -> list[Result]:
        results = run.results_before(end)
        return [result for result in results if result.ok and result.request.design == design][:1]

    end = start
    if baseline and run.budget.baseline and not first_result(baseline, start):
        end, _ = replicate(run, start, [[Request(baseline)]])
    return end, first_result(winner, end), first_result(baseline, end)
