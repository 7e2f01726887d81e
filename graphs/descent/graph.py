"""The graph of a run whose schedule includes a descent: L-GSO or one of its baselines.

    begin -> open -> simulate -> close -> race -> confirm
              ^ |      ^ |         |
              | |      +-+         |
              | +---> search ------+
              +--------------------+

`open` and `close` begin and end each stage of the schedule. `simulate` makes one call, and takes
the gradient steps that follow it. `search` runs a stage of an ordinary method, as in
"sobol:40,lgso". A descent that ends early leaves its budget to the next stage, or unspent. A node
can safely run again, since it finds its results in the journal.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, TypedDict

from simwright.core.contract import Request
from simwright.core.descent import CALL_RECORD, DESCENT_METHODS, END_RECORD, DescentCall, DescentEnd
from simwright.core.registry import find_method
from simwright.core.schedule import Stage, parse_schedule
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.finalists import (
    confirm_winner,
    entry,
    initial_state,
    race_finalists,
    untried_baseline,
)
from simwright.graphs.plan_sentences import describe_search_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.descent.kind import build_optimizer, resolved_method
from simwright.runtime.kind import Setup
from simwright.tools.descent.optimizer import DescentOptimizer

# A descent should save replications, so the race gets a quarter of what it spent, or this minimum.
_RACE_DIVISOR, _MIN_RACE = 4, 8
# The plan warns if the budget allows fewer calls than this.
_FEW_CALLS = 5
_START_RECORD = "descent start"
_END_NOTES = {
    "target": "reached its target",
    "settled": "stopped improving",
    "failures": "gave up, as every replication near its design failed,",
}


class DescentState(TypedDict, total=False):
    """The descent of the current `stage` has made `calls`, and the next takes `call_size`."""

    position: int
    stage: int
    start: Design
    calls: int
    call_size: int
    stop: str
    winner: Design


def begin(run: ActiveRun, state: DescentState) -> DescentState:
    """Simulate the baseline if it has not been tried, so that it can be a finalist."""
    position = run.segment.start
    if baseline := untried_baseline(run):
        run.progress.phase("Trying the baseline")
        position = run.driver.evaluate(
            "baseline", [Request(baseline)], position, phase="opening", label="baseline"
        )
    return {"position": position, "stage": 0}


def open_(run: ActiveRun, state: DescentState) -> DescentState:
    """Choose the stage's start design, if the stage is a descent."""
    method = _method(run, state)
    if method not in DESCENT_METHODS:
        return {}
    start = run.once(_START_RECORD, str(state["stage"]), Design, lambda: _start_design(run, state))
    size = build_optimizer(run.setup, method).call_size
    return {"start": start, "calls": 0, "call_size": size, "stop": ""}


def search(run: ActiveRun, state: DescentState) -> DescentState:
    """Run an ordinary method to the end of its stage."""
    key, method, end = f"turn {state['stage']}", _method(run, state), _stage_end(run, state)
    run.progress.phase(f"Searching with {method}")
    position = run.search(key, "search", method, state["position"], end)
    if state["stage"] + 1 < len(_stages(run)):
        # A descent that follows starts from the best of these results.
        run.driver.wait_for_results(key)
    return {"position": position}


def simulate(run: ActiveRun, state: DescentState) -> DescentState:
    """Simulate a call's points, and step until the next call is due."""
    stage, calls, method = state["stage"], state["calls"], _method(run, state)
    if not calls:
        run.progress.phase(f"Descending with {method}")

    def finished_call() -> DescentCall:
        optimizer = run.driver.optimizer
        assert isinstance(optimizer, DescentOptimizer), "its call has just ended"
        return optimizer.calls[-1]

    problem = replace(run.problem, descent=replace(run.problem.descent, start=state["start"]))
    size, seed = state["call_size"], run.context("search", stage).seed
    call = run.method_call(method, find_method(method), problem, size, seed)
    end = run.driver.advance(f"turn {stage}", call, state["position"] + size, batch=size)
    record = run.once(CALL_RECORD, f"{stage}/{calls}", DescentCall, finished_call)
    return {"position": end, "calls": calls + 1, "call_size": record.due, "stop": record.stop}


def close(run: ActiveRun, state: DescentState) -> DescentState:
    """Record why a descent ended, and move to the next stage."""
    stage, method = state["stage"], _method(run, state)
    if method in DESCENT_METHODS:
        end = DescentEnd(
            method=method,
            stop=state["stop"] or "budget",
            calls=state["calls"],
            target=build_optimizer(run.setup, method).target,
        )
        run.keep(END_RECORD, str(stage), end.model_dump())
        if end.stop == "flat":
            run.note(
                f"end {stage}",
                f"Warning: {run.problem.objective} has no gradient at the start: every result "
                "of the first call was the same, so the descent took no step. Start elsewhere, "
                f"raise settings.{method}.radius, or give a loss that varies there.",
            )
        elif ending := _END_NOTES.get(end.stop):
            left = _stage_end(run, state) - state["position"]
            spare = f", with {counted(left, 'replication')} to spare" if left else ""
            calls = counted(end.calls, "call")
            run.note(f"end {stage}", f"The descent {ending} after {calls}{spare}.")
    return {"stage": stage + 1}


def race(run: ActiveRun, state: DescentState) -> DescentState:
    """Race the descent's recommendation against the best simulated designs."""
    spent = state["position"] - run.segment.start
    allowed = max(_MIN_RACE, spent // _RACE_DIVISOR)
    run.budget = replace(run.budget, race=min(run.budget.race, allowed))
    position, winner = race_finalists(run, state["position"])
    return {"position": position, "winner": winner}


def confirm(run: ActiveRun, state: DescentState) -> DescentState:
    """Estimate the winner on fresh seeds, and journal the answer."""
    return {"position": confirm_winner(run, state["position"], state["winner"])}


def after_open(run: ActiveRun, state: DescentState) -> Literal["simulate", "search", "close"]:
    """Run the stage's method, if its budget allows."""
    if _method(run, state) in DESCENT_METHODS:
        return after_call(run, state)
    return "search" if state["position"] < _stage_end(run, state) else "close"


def after_call(run: ActiveRun, state: DescentState) -> Literal["simulate", "close"]:
    """Continue while the descent wants a call, and the budget has room for all of it."""
    left = _stage_end(run, state) - state["position"]
    return "simulate" if 0 < state["call_size"] <= left else "close"


def after_close(run: ActiveRun, state: DescentState) -> Literal["open", "race"]:
    """Continue until the schedule is done."""
    return "open" if state["stage"] < len(_stages(run)) else "race"


def _stages(run: ActiveRun) -> list[Stage]:
    return parse_schedule(resolved_method(run.spec), run.budget.search)


def _method(run: ActiveRun, state: DescentState) -> str:
    return _stages(run)[state["stage"]].method


def _stage_end(run: ActiveRun, state: DescentState) -> int:
    stages = _stages(run)[: state["stage"] + 1]
    return run.segment.start + sum(stage.evaluations for stage in stages)


def _start_design(run: ActiveRun, state: DescentState) -> Design:
    """Return the study's start if it is yet to be used, or else the best known design."""
    default = run.problem.descent.start
    assert default, "a study that descends has a start"
    if state["stage"] == 0:
        used = [record["value"] for record in run.journal.all(_START_RECORD).values()]
        if run.spec.start and default not in used:
            return default
        answers = run.record.records_of_revision("answer")
        if finished := [answer for answer in answers if answer.get("status") == "finished"]:
            return dict(finished[-1]["design"])
    results = run.driver.results_by_position(end=state["position"])
    searched = any(r.ok and run.driver.rows[p].phase != "opening" for p, r in results.items())
    if not searched and (run.spec.start or not run.setup.history):
        return default
    from simwright.tools.confirmation.finalists import finalists

    best = finalists(run.problem, [*run.setup.history, *results.values()], 1)
    return best[0].design if best else default


WORKFLOW = Workflow(
    DescentState,
    entry,
    {
        begin: open_,
        open_: after_open,
        simulate: after_call,
        search: close,
        close: after_close,
        race: confirm,
        confirm: None,
    },
)

# The nodes that may stop for a person, by the value that is reviewed.
REVIEWS = {"finalists": (race,)}


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, initial_state(run), max_steps=20 + 4 * run.budget.search)


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan: the budget, the method, and each descent's calls and target."""
    spec, method = setup.spec, resolved_method(setup.spec)
    resolved = f", which for a sampled simulator is {method}" if method != spec.method else ""
    no_model = " It needs no model." if spec.model else ""
    lines = [*describe_search_budget(setup), f"Method: {spec.method}{resolved}.{no_model}"]
    for stage in parse_schedule(method, setup.budget(spec.budget).search):
        if stage.method in DESCENT_METHODS:
            lines += _describe_stage(setup, stage)
    return lines


def _describe_stage(setup: Setup, stage: Stage) -> list[str]:
    problem, optimizer, lines = setup.problem, build_optimizer(setup, stage.method), []
    # BOCK's first call is much larger than its others, so their number would mislead.
    if stage.method != "bock":
        calls, samples = stage.evaluations // optimizer.call_size, problem.descent.samples
        each = f" of {samples:,} samples each" if samples else ""
        few = " That is few: most descents need ten or more." if calls < _FEW_CALLS else ""
        lines.append(
            f"A call is {optimizer.call_size} replications{each}, so the descent has up to "
            f"{counted(calls, 'call')}.{few}"
        )
    if optimizer.target is not None:
        policy = setup.spec.settings.get(stage.method, {}).get("policy")
        decider = f"The policy {policy} decides when to call. " if policy else ""
        goal = f"{problem.objective} is {optimizer.target:g} or better"
        lines.append(f"{decider}The descent stops once {goal}.")
    return lines
