"""The graph of a search: SOCRATES (sections 2.1 and 2.2), or a schedule that the user fixed.

    begin -> propose -> explore -> discover -> revise -> weigh_rehearsal
    weigh_rehearsal -> search -> race -> confirm
    weigh_rehearsal -> learn_replicas -> plan -> open -> search -> watch -> adapt -> plan

A fixed method goes straight from `begin` to `search`. `auto` rehearses only where that may repay
its time, and `socrates` always does. A node may safely run twice, since it finds its results in
the journal.

Departures: replicas are learned again, not only reweighted, when the rows have grown by half.
Useful replicas are learned once more at the end, so that their optimum can join the race.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal, TypedDict

from simwright.core.contract import Json, Request
from simwright.core.registry import SOCRATES
from simwright.core.schedule import Schedule, Stage, parse_schedule, remaining_stages, rescaled
from simwright.core.variables import Design
from simwright.graphs.finalists import (
    confirm_winner,
    entry,
    initial_state,
    race_finalists,
    untried_baseline,
)
from simwright.graphs.plan_sentences import describe_search_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.search import (
    account,
    formula_steps,
    rehearsal_steps,
    replica_steps,
    reviews,
    steering,
)
from simwright.graphs.search.effort import (
    can_plan,
    exploration,
    planning_effort,
    spare_while_waiting,
    will_plan,
)
from simwright.graphs.search.plan_lines import describe_method
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.search.kind import is_planned
from simwright.runtime.kind import Setup
from simwright.runtime.stopping import MIN_RESULTS_TO_JUDGE_TAIL
from simwright.runtime.variable_search import DEFAULT_METHOD, default_method

# With fewer replications left than this, a new plan could not pay for itself.
MIN_TO_ADAPT = 12
# The default search soon narrows to one region, which leaves replicas little to learn. So a run
# that is sure to rehearse first spreads this many rows over the space. So does one with
# outcome constraints, since the feasible designs may lie far from the middle.
SPACE_FILLING_ROWS = 16


class SearchState(TypedDict, total=False):
    """Where the search stands. Positions count replications from the start of the run."""

    position: int
    # What is left of the schedule, and the number of the stage that is running.
    schedule: list[Json]
    stage: int
    # The number of adaptations so far, and the positions of the last fit and the last forecast.
    round: int
    fitted_at: int
    forecast_at: int
    # The positions at which to compare the search with its forecast, and the last outcome.
    checks: list[int]
    off_forecast: bool
    # Whether rehearsal is expected to repay its time.
    rehearse: bool
    # Set once the results have been checked for a heavy tail.
    extra_confirmation: int
    # Set once a person has had the chance to edit the skeleton and the schedule.
    reviewed: bool
    winner: Design


def begin(run: ActiveRun, state: SearchState) -> SearchState:
    """Try the baseline, so that the search must beat it, and set the default schedule."""
    run.restore_budget()
    position = run.segment.start
    if baseline := untried_baseline(run):
        position = _try_designs(run, "baseline", [baseline], position, wait=False)
    method = default_method(run.spec) if run.spec.method in ("auto", SOCRATES) else run.spec.method
    schedule = _as_json(parse_schedule(method, run.search_end - position))
    return {"position": position, "schedule": schedule, "stage": 0, "round": 0, "checks": []}


def propose(run: ActiveRun, state: SearchState) -> SearchState:
    """Gather the formulas that may steer the search, and try the designs that come with them."""
    start = position = state["position"]
    if not steering.is_steered(run):
        return {}
    if run.driver.in_flight and formula_steps.needs_a_result(run, start):
        run.driver.wait_for_results("baseline")
    if formula_steps.needs_a_result(run, start):
        position = _try_designs(run, "middle", [run.problem.space.middle()], start, first_stream=0)
    if designs := steering.begin_steering(run, position):
        position = _try_designs(run, account.STARTING_DESIGN, designs, position, first_stream=0)
        steering.centre_on_best(run, start, position)
    return _advanced(run, state, position) if position > start else {}


def explore(run: ActiveRun, state: SearchState) -> SearchState:
    """Search by the default method until there are enough rows to learn replicas from."""
    position = state["position"]
    if count := exploration(run.setup, _usable_rows(run, position), run.search_end - position):
        run.progress.phase("Exploring")
        until = position + count
        if run.spec.method == SOCRATES:
            position = until = _gather(run, "spread", "explore", "sobol", position, until)
        elif rehearsal_steps.asked_to_rehearse(run) or run.problem.limits:
            spread = min(count, max(0, SPACE_FILLING_ROWS - _usable_rows(run, position)))
            if spread:
                # If the spread is all of the exploration, its results are needed next.
                run_spread = _gather if spread == count else ActiveRun.search
                position = run_spread(
                    run, "spread", "explore", "sobol", position, position + spread
                )
        if position < until:
            # The search goes on with the same optimiser, unless planning changes its problem.
            key = f"turn {state['stage']}"
            position = _gather(run, key, "explore", DEFAULT_METHOD, position, until)
            steering.record_replicas(run, position)
    return _advanced(run, state, position)


def discover(run: ActiveRun, state: SearchState) -> SearchState:
    """Find the causal skeleton, which both the replicas and the default search then use."""
    skeletons = replica_steps.skeletons_at(run, state["position"])
    if run.problem.causes is None:
        run.informed = replace(run.informed, causes=skeletons[0].causes)
    # The search starts a new model under an edited skeleton.
    edited = reviews.review_skeleton(run, state["position"], lambda: skeletons)
    return {"fitted_at": state["position"], "stage": state["stage"] + edited}


def revise(run: ActiveRun, state: SearchState) -> SearchState:
    """Let the formulas be revised. The search starts a new model if it has anything new to try."""
    position = state["position"]
    revised = steering.revise_formulas(run, position)
    informed = run.problem.causes is None and steering.skeleton_informs(run, position)
    return {"stage": state["stage"] + (revised or informed)}


def weigh_rehearsal(run: ActiveRun, state: SearchState) -> SearchState:
    """Decide whether rehearsal may repay its time, and tell the user if it is skipped."""
    position, moved = state["position"], SearchState()
    if count := rehearsal_steps.replications_to_time(run, position):
        # These are the first steps of the search, whose optimiser goes on under the same key.
        until = min(position + count, run.search_end)
        run.progress.phase(f"Searching with {DEFAULT_METHOD}")
        position = _gather(run, f"turn {state['stage']}", "search", DEFAULT_METHOD, position, until)
        moved = _advanced(run, state, position)
    if run.stopping.search_stop:
        return moved | {"rehearse": False}
    if run.spec.time_limit:
        # Plan for the replications that there is time for. `search` goes on if more will fit.
        run.search_end = run.once("affordable end", "", int, run.stopping.affordable_end)
        moved = _advanced(run, state, position)
        left = run.search_end - position
        if run.search_end < _last_position(run) and left < MIN_TO_ADAPT:
            run.note("no time", "The time limit leaves too little of the search to rehearse it.")
            return moved | {"rehearse": False}
    if reason := rehearsal_steps.reason_to_skip(run, position):
        run.note(
            "rehearsal skipped",
            f"Rehearsal of other search methods was skipped, because {reason}. "
            'To rehearse anyway, set planning = "thorough".',
        )
    return moved | {"rehearse": not reason}


def learn_replicas(run: ActiveRun, state: SearchState) -> SearchState:
    """Learn the replicas. If they predict too badly to rehearse on, try again with more rows."""
    position = state["position"]
    if _can_rehearse(run, state):
        return {}
    retry = position + math.ceil((rehearsal_steps.REFIT_GROWTH - 1) * _usable_rows(run, position))
    if retry <= run.search_end - MIN_TO_ADAPT:
        return {"checks": [retry]}
    run.note(
        "useless replicas",
        "The replicas do not clearly beat the plain mean of the results as a prediction, "
        f"so rehearsal is skipped and the search uses {default_method(run.spec)}.",
    )
    return {}


def plan(run: ActiveRun, state: SearchState) -> SearchState:
    """Rehearse schedules for the rest of the search."""
    chosen = rehearsal_steps.plan(
        run, state["round"], state["fitted_at"], state["position"], _stages(state)
    )
    return {"schedule": _as_json(chosen.stages)}


def open_(run: ActiveRun, state: SearchState) -> SearchState:
    """Try the replicas' optima, forecast the search, and set the positions of the checks."""
    start = state["position"]
    designs = rehearsal_steps.opening(run, state["fitted_at"], start)
    position = _try_designs(run, "replica optimum", designs, start)
    left = run.search_end - position
    checks = planning_effort(run.spec.planning).checks - state["round"]
    positions = [position + left * (index + 1) // (checks + 1) for index in range(checks)]
    positions = [p for p in positions if position < p <= run.search_end - MIN_TO_ADAPT]
    moved = _advanced(run, state, position)
    if positions:
        rehearsal_steps.forecast(run, state["fitted_at"], position, _stages(moved), positions[-1])
    return moved | {"forecast_at": position, "stage": state["stage"] + 1, "checks": positions}


def search(run: ActiveRun, state: SearchState) -> SearchState:
    """Run the current stage to its end, or to the next check of its progress or its noise."""
    start, schedule = state["position"], _stages(state)
    if run.stopping.search_stop:
        return {"schedule": []}
    if not state.get("reviewed") and (changes := _review_before_search(run, state)):
        return changes
    if not schedule:
        return {}
    until = min([start + schedule[0].evaluations, *state["checks"]])
    tail_check = _tail_check_position(run)
    if start < tail_check:
        until = min(until, tail_check)
    elif "extra_confirmation" not in state:
        added = _extra_confirmation(run, start)
        return {"extra_confirmation": added, "schedule": [] if added else state["schedule"]}
    run.progress.phase(f"Searching with {schedule[0].method}")
    position = run.search(f"turn {state['stage']}", "search", schedule[0].method, start, until)
    steering.record_replicas(run, position)
    stage_ended = position < until or position == start + schedule[0].evaluations
    left = schedule[1:] if stage_ended else remaining_stages(schedule, position - start)
    if run.stopping.search_stop:
        left = []
    elif not left and position == until and run.search_end < _last_position(run):
        run.search_end, stage_ended = _last_position(run), False
        left = [Stage(method=schedule[0].method, evaluations=run.search_end - position)]
    stage = state["stage"] + stage_ended
    return {"position": position, "schedule": _as_json(left), "stage": stage, "reviewed": True}


def watch(run: ActiveRun, state: SearchState) -> SearchState:
    """Compare the real best-so-far with the band that rehearsal predicted, if it has run yet."""
    if "forecast_at" not in state:
        return {"checks": [], "fitted_at": state["position"]}
    check = rehearsal_steps.check(run, state["forecast_at"], state["position"])
    later = [position for position in state["checks"] if position > state["position"]]
    return {"checks": later, "off_forecast": check.outside}


def adapt(run: ActiveRun, state: SearchState) -> SearchState:
    """Bring the replicas up to date with the real results."""
    position, fitted = state["position"], state["fitted_at"]
    if _usable_rows(run, position) >= rehearsal_steps.REFIT_GROWTH * _usable_rows(run, fitted):
        fitted = position
    rehearsal_steps.replicas_at(run, fitted, position)
    adaptation = {"position": position, "refitted": fitted == position}
    run.keep("adaptation", str(state["round"] + 1), adaptation)
    return {"round": state["round"] + 1, "fitted_at": fitted, "checks": []}


def race(run: ActiveRun, state: SearchState) -> SearchState:
    """Choose the winner among the finalists."""
    start = state["position"]
    run.end_search()
    steering.record_fits(run, start)
    nominate = (
        partial(rehearsal_steps.final_optimum, run, start) if "forecast_at" in state else None
    )
    position, winner = race_finalists(run, start, nominate)
    if is_planned(run.spec):
        account.record_changes(run, winner)
    return {"position": position, "winner": winner}


def confirm(run: ActiveRun, state: SearchState) -> SearchState:
    """Estimate the winner on fresh seeds, and journal the answer."""
    added = state.get("extra_confirmation", 0)
    return {"position": confirm_winner(run, state["position"], state["winner"], added)}


def after_begin(run: ActiveRun, state: SearchState) -> Literal["propose", "search"]:
    """Plan only for `auto` and `socrates`."""
    return "propose" if is_planned(run.spec) else "search"


def after_propose(run: ActiveRun, state: SearchState) -> Literal["explore", "search"]:
    """Look for a skeleton and a schedule only if the budget allows."""
    position = state["position"]
    if will_plan(run.setup, _usable_rows(run, position), run.search_end - position):
        return "explore"
    method = default_method(run.spec)
    run.note("small", f"The study is too small to rehearse, so the search uses {method}.")
    return "search"


def after_explore(run: ActiveRun, state: SearchState) -> Literal["discover", "search"]:
    """Go on to plan, unless failures have left too few rows to learn from."""
    position = state["position"]
    if run.stopping.search_stop:
        return "search"
    if can_plan(run.setup, _usable_rows(run, position), run.search_end - position):
        return "discover"
    method = default_method(run.spec)
    run.note("few", f"Too few replications worked to rehearse, so the search uses {method}.")
    return "search"


def after_weighing(run: ActiveRun, state: SearchState) -> Literal["learn_replicas", "search"]:
    """Learn replicas only to rehearse on them."""
    return "learn_replicas" if state["rehearse"] and state["schedule"] else "search"


def after_replicas(run: ActiveRun, state: SearchState) -> Literal["plan", "search"]:
    """Rehearse only on replicas that predict better than the mean of the results."""
    return "plan" if _can_rehearse(run, state) else "search"


def after_search(run: ActiveRun, state: SearchState) -> Literal["search", "watch", "race"]:
    """Continue until the schedule is done."""
    if not state["schedule"]:
        return "race"
    return "watch" if state["position"] in state["checks"] else "search"


def after_watch(run: ActiveRun, state: SearchState) -> Literal["learn_replicas", "adapt", "search"]:
    """Adapt only if the search has left its forecast band. With no forecast, try replicas again."""
    if "forecast_at" not in state:
        return "learn_replicas"
    return "adapt" if state["off_forecast"] else "search"


def _can_rehearse(run: ActiveRun, state: SearchState) -> bool:
    """Return whether the replicas predict well enough. A user who takes part is always asked."""
    position = state["position"]
    return (
        rehearsal_steps.replicas_at(run, state["fitted_at"], position).fit.useful
        or rehearsal_steps.formulas_are_useful(run, position)
        or rehearsal_steps.user_takes_part(run)
    )


def _review_before_search(run: ActiveRun, state: SearchState) -> SearchState:
    """Offer the reviews, even if nothing was planned. Return the changes for an edited schedule."""
    position = state["position"]
    if "fitted_at" not in state:
        reviews.review_skeleton(run, position, partial(replica_steps.skeletons_at, run, position))
    if not (edited := reviews.review_schedule(run, position, _stages(state))):
        return {}
    # With no checks, no later plan replaces the person's.
    stage = state["stage"] + 1
    return {"schedule": _as_json(edited), "stage": stage, "checks": [], "reviewed": True}


def _usable_rows(run: ActiveRun, position: int) -> int:
    return run.setup.complete_rows + sum(result.ok for result in run.results_before(position))


def _gather(run: ActiveRun, key: str, phase: str, method: str, start: int, until: int) -> int:
    """Search until there are as many results as positions before `until`. Return the position.

    Free workers go on searching meanwhile, as far as that leaves enough of the budget to plan for.
    """
    position = run.search(key, phase, method, start, until)
    last = until + spare_while_waiting(run.setup, run.search_end - until)
    while run.driver.in_flight and position < (end := min(until + len(run.driver.in_flight), last)):
        if run.stopping.search_stop:
            break
        position = run.search(key, phase, method, position, end)
    run.driver.wait_for_results(f"{phase} {until}", leave=max(0, position - until))
    return position


def _try_designs(
    run: ActiveRun,
    label: str,
    designs: list[Design],
    start: int,
    first_stream: int | None = None,
    *,
    wait: bool = True,
) -> int:
    if designs:
        run.progress.phase(f"Trying the {label}")
    # On the search's latest seed, they can be compared with its latest designs.
    results = run.driver.results_by_position(run.segment.start, start).values()
    streams = (result.request.stream for result in results)
    stream = max((used for used in streams if used is not None), default=first_stream)
    requests = [Request(design, stream=stream) for design in designs]
    key = f"{label} {start}"
    return run.driver.evaluate(key, requests, start, phase="opening", label=label, wait=wait)


def _advanced(run: ActiveRun, state: SearchState, position: int) -> SearchState:
    """Return the state after replications outside the schedule have used some of its budget."""
    schedule = rescaled(_stages(state), run.search_end - position)
    return {"position": position, "schedule": _as_json(schedule)}


def _last_position(run: ActiveRun) -> int:
    """Return where the budget ends the search. Under a time limit, plans may end sooner."""
    return run.segment.start + run.budget.search


def _tail_check_position(run: ActiveRun) -> int:
    """Return where the search may end early to lengthen the confirmation, or else its end."""
    adjustable = run.spec.confirm is None and not (run.problem.deterministic or run.problem.measure)
    position = _last_position(run) - run.budget.spare_for_heavy_tail
    enough = position + len(run.setup.history) >= MIN_RESULTS_TO_JUDGE_TAIL
    return position if adjustable and enough else _last_position(run)


def _extra_confirmation(run: ActiveRun, position: int) -> int:
    """Return how many replications move to the confirmation because the noise has a heavy tail.

    That is the rest of the search, or half of it if a baseline must run on the same seeds.
    """
    from simwright.tools.confirmation.estimates import has_heavy_tail

    results = run.known_results(position)
    added = (_last_position(run) - position) // (2 if run.budget.baseline else 1)
    if not added or not run.once("tail", "", bool, lambda: has_heavy_tail(run.problem, results)):
        return 0
    run.note(
        "heavy tail",
        f"In a few replications {run.problem.objective} was far from its usual level. So the "
        f"search ended early, and {run.budget.confirm + added} replications estimate the winner "
        f"in place of {run.budget.confirm}.",
    )
    return added


def _stages(state: SearchState) -> list[Stage]:
    return [Stage.model_validate(stage) for stage in state["schedule"]]


def _as_json(schedule: Schedule) -> list[Json]:
    return [stage.model_dump() for stage in schedule]


WORKFLOW = Workflow(
    SearchState,
    entry,
    {
        begin: after_begin,
        propose: after_propose,
        explore: after_explore,
        discover: revise,
        revise: weigh_rehearsal,
        weigh_rehearsal: after_weighing,
        learn_replicas: after_replicas,
        plan: open_,
        open_: search,
        search: after_search,
        watch: after_watch,
        adapt: after_replicas,
        race: confirm,
        confirm: None,
    },
)

# The nodes that may stop for a person, by the value that is reviewed.
REVIEWS = {"skeleton": (discover, search), "schedule": (search,), "finalists": (race,)}


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    with closing(run):
        yield GraphStart(run, initial_state(run), max_steps=200 + run.spec.method.count(","))


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan: the budget, the method and any model calls."""
    return [*describe_search_budget(setup), *describe_method(setup)]
