"""The graph of a run in a world: search for a design, then confirm it on long runs.

    begin -> search -> watch -> confirm
               ^        | |
               +--------+ +-> hand_over -> search

The search is one sequence of requests, whatever the budget. An extended run replays it from the
journal and continues, with the steps and the trajectory that it had. A *span* is the range of
positions in which one segment searches. `hand_over` moves on to a schedule's next method, or to the
next span. A segment that only confirms an earlier pick enters at `confirm`.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypedDict

from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.forecast import forecast_round
from simwright.agents.worlds.replaced import replaceable_names
from simwright.core.budget import MIN_SEARCH_ROUNDS
from simwright.core.contract import CallContext, Json
from simwright.core.errors import InputError, SimulatorError
from simwright.core.registry import find_method
from simwright.core.rounds import PATH, STAND_IN, WorldTask, rounds_in
from simwright.core.schedule import Stage, parse_schedule
from simwright.core.seeds import derive_seed
from simwright.core.stand_ins import SHARES, USE
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.plan_sentences import describe_budget, describe_goal, describe_spending
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.graphs.world.confirmation import confirm_design
from simwright.kinds.world.evaluator import WorldEvaluator
from simwright.kinds.world.kind import world_setup
from simwright.kinds.world.stand_in_use import rounds_needed, wants_stand_ins, why_no_stand_ins
from simwright.runtime.kind import Setup
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.spec import validated
from simwright.runtime.worlds import describe_fault

# How many times a span's search returns to the graph, so that the method's notes reach the user.
CHECKS_PER_SPAN = 10
# About how many of the method's recommendations are journalled, for the report's chart of its path.
PATH_POINTS = 300
# The usual size of a solver's or a designer's prompt with its twenty records, and of its reply.
PROMPT_TOKENS, REPLY_TOKENS = 1200, 200


class WorldState(TypedDict, total=False):
    """`spent` counts the search's rounds. It has `stalled` if its next step does not fit."""

    position: int
    spent: int
    stage: int
    span: int
    stalled: bool


class InitialSearch(NamedTuple):
    """A search's first design, its first budget, and whether it uses stand-ins."""

    start: Design
    rounds: int
    has_stand_ins: bool


@dataclass
class WorldContext:
    """The nodes' context: the run, and how its search divides into spans and stages."""

    run: ActiveRun
    # The stage whose optimiser the driver holds.
    last_stage: int = -1

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """The start and end of each span of this search.

        This leaves out segments that only confirmed or were replaced, and those that took other
        steps, under another release or before an amendment.
        """
        run = self.run
        run.keep("span", "", {"end": run.search_end})
        records, search = run.journal.all("span"), (run.segment.graph_version, run.segment.revision)
        by_start = {
            segment.start: records.get(f"{segment.index}/")
            for segment in run.record.segments
            if (segment.graph_version, segment.revision) == search
        }
        return [(start, record["end"]) for start, record in by_start.items() if record]

    @cached_property
    def initial_search(self) -> InitialSearch:
        """How the search began, which neither an extension nor a new release changes."""
        run, space = self.run, self.run.problem.space
        version, revision = run.segment.graph_version, run.segment.revision
        key = f"{version}/{revision}" if revision else str(version)
        if (record := run.journal.get("search", key)) is None:
            path = [point["design"] for _, point in run.journal.each(PATH)]
            start = path[-1] if path else run.spec.start or {}
            if not (space.can_place(start) and space.allows([start])[0]):
                start = space.nearest(start)
            record = {"start": start, "rounds": run.budget.search}
            if wants_stand_ins(run.setup):
                refusal = why_no_stand_ins(run.setup, run.budget.search)
                # A search that is too short for them anyway has lost nothing, and gets no note.
                if refusal and run.budget.search >= rounds_needed(run.setup):
                    run.keep("note", "stand-ins", {"text": refusal})
                record["stand_ins"] = not refusal
            run.journal.put("search", key, record)
        return InitialSearch(record["start"], record["rounds"], record.get("stand_ins", False))

    @cached_property
    def stages(self) -> list[Stage]:
        """The schedule, as the first budget divides it."""
        return parse_schedule(self.run.spec.method, self.initial_search.rounds)

    def rounds_left(self, state: WorldState) -> tuple[int, int]:
        """Return the rounds left in the span and in the stage. The last stage has no end."""
        in_span = self.spans[state["span"]][1] - state["position"]
        if state["stage"] + 1 == len(self.stages):
            return in_span, in_span + 1
        quota = sum(stage.evaluations for stage in self.stages[: state["stage"] + 1])
        return in_span, quota - state["spent"]


def begin(context: WorldContext, state: WorldState) -> WorldState:
    """Start at the beginning of the first span."""
    return {"position": context.spans[0][0], "spent": 0, "stage": 0, "span": 0}


def search(context: WorldContext, state: WorldState) -> WorldState:
    """Run the stage's method until the next check, and journal points of its path."""
    run, start, room = context.run, state["position"], min(context.rounds_left(state))
    if room < 1:
        return {"stalled": True}
    index, stage = state["stage"], context.stages[state["stage"]]
    run.progress.phase(f"Searching with {stage.method}")
    key = f"method/{context.spans[0][0]}/{index}"
    task = _task(context, stage.evaluations, key)
    if context.last_stage not in (-1, index):
        task = replace(task, start=_recommended_design(run))
    context.last_stage, seed = index, derive_seed(run.spec.seed, "search", index)
    call = run.method_call(stage.method, find_method(stage.method, "world"), task, room, seed)

    span_start, span_end = context.spans[state["span"]]
    until = start + min(room, -(-(span_end - span_start) // CHECKS_PER_SPAN))
    position, stride = start, max(1, context.initial_search.rounds // PATH_POINTS)
    while position < until:
        before, position = position, run.driver.step(key, call, position, start + room)
        if position == before:
            break
        if position // stride > before // stride:
            _record_path(run, stage.method, position)
    spent = state["spent"] + position - start
    return {"position": position, "spent": spent, "stalled": position < until}


def watch(context: WorldContext, state: WorldState) -> WorldState:
    """Pass on the method's notes about the world, and journal its fallbacks."""
    optimizer = context.run.driver.optimizer
    for key, text in getattr(optimizer, "notes", {}).items():
        context.run.note(f"{context.last_stage}/{key}", text)
    for index, (why, count) in enumerate(getattr(optimizer, "fallbacks", {}).items()):
        fallback = {"part": "design search", "reason": f"{why}, in {counted(count, 'step')}"}
        context.run.journal.put("fallback", f"search/{context.last_stage}/{index}", fallback)
    return {}


def hand_over(context: WorldContext, state: WorldState) -> WorldState:
    """Go to the next method if this one has had its rounds, and otherwise to the next span."""
    in_span, in_stage = context.rounds_left(state)
    if in_stage <= in_span:
        return {"stage": state["stage"] + 1}
    return {"span": state["span"] + 1, "position": context.spans[state["span"] + 1][0]}


def confirm(context: WorldContext, state: WorldState) -> WorldState:
    """Estimate the design that the search ended on, or that an earlier segment picked."""
    run = context.run
    if run.segment.design is None:
        settling = getattr(run.driver.optimizer, "settling", None)
        takes_spare = True
        if describe_use := getattr(run.driver.optimizer, "stand_in_use", None):
            use = describe_use(max(run.search_end - state["position"], 0))
            run.keep(USE, "", use.model_dump())
            takes_spare = bool(use.dropped)
        confirm_design(run, _recommended_design(run), settling, takes_spare=takes_spare)
    else:
        confirm_design(run, run.segment.design)
    return {}


def entry(context: WorldContext, state: WorldState) -> Literal["begin", "confirm"]:
    """Skip the search if the segment is given its design."""
    return "begin" if context.run.segment.design is None else "confirm"


def after_watch(
    context: WorldContext, state: WorldState
) -> Literal["search", "hand_over", "confirm"]:
    """Keep searching while a step fits, or while there is another stage or span."""
    if not state["stalled"]:
        return "search"
    in_span, in_stage = context.rounds_left(state)
    has_more = in_stage <= in_span or state["span"] + 1 < len(context.spans)
    return "hand_over" if has_more else "confirm"


WORKFLOW = Workflow(
    WorldState,
    entry,
    {begin: search, search: watch, watch: after_watch, hand_over: search, confirm: None},
)


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    spans_and_stages = run.segment.index + 1 + run.spec.method.count(",") + 1
    max_steps = 3 * (CHECKS_PER_SPAN + 3) * spans_and_stages
    yield GraphStart(WorldContext(run), {"position": 0}, max_steps)


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan. Raise `InputError` if a method's first step does not fit."""
    spec, budget = setup.spec, setup.budget(setup.spec.budget)
    shares = {
        "to search": budget.search,
        "to estimate the winner": budget.confirm,
        "for the baseline": budget.baseline,
        "for the lab's designs": budget.lab,
    }
    lines = [
        describe_goal(setup.problem),
        describe_budget(spec.budget, shares, "round"),
        f"Method: {spec.method}. {describe_agents(setup)}",
    ]
    stages = parse_schedule(spec.method, budget.search)
    method_calls = sum(_method_calls(setup, stage) for stage in stages)
    rounds_saved = 0
    if wants_stand_ins(setup):
        if not (refusal := why_no_stand_ins(setup, budget.search)):
            rounds_saved = budget.search - round(sum(SHARES) * budget.search)
        lines.append(
            refusal
            or f"Stand-ins that learn from the agents should save about {rounds_saved:,} of the "
            "search's rounds. Set stand_ins = false to have the real agents play them all."
        )
    return [*lines, *describe_players(setup, method_calls, rounds_saved)]


def describe_agents(setup: Setup) -> str:
    """Return the sentence that lists the world's roles."""
    roles = world_setup(setup).world.roles.items()
    names = (f"{role.count} x {name}" if role.count > 1 else name for name, role in roles)
    return f"Agents: {', '.join(names)}."


def describe_players(setup: Setup, method_calls: int = 0, rounds_saved: int = 0) -> list[str]:
    """Return the lines on who plays the agents, and on what any model's calls will cost."""
    spec, loaded, lines = setup.spec, world_setup(setup), []
    if played := [name for name in setup.roles.labels if name in replaceable_names(loaded.world)]:
        lines.append(f"Your own code plays {', '.join(played)}.")
    elif not loaded.has_models:
        why = "" if spec.model else " (no model is configured)"
        lines.append(f"All agents are rule-based{why}.")
    if spec.model and (method_calls or loaded.has_models):
        lines += _describe_model_use(setup, method_calls, rounds_saved)
    # Neither can be estimated without being run.
    unknown = ["the calls that your own code makes"] * bool(setup.roles)
    unknown += ["the calls that tools add"] * any(r.tools for r in loaded.world.roles.values())
    if unknown and (caps := spec.model or loaded.caps_for(setup.roles)):
        lines.append(
            f"No estimate covers {' or '.join(unknown)}. They count towards the cap of "
            f"{counted(caps.max_calls, 'call')}."
        )
    return lines


def _task(context: WorldContext, rounds: int, key: str) -> WorldTask:
    """Return a method's task. The method's own model calls are journalled under `key`."""
    run, evaluator = context.run, context.run.driver.evaluator
    assert isinstance(evaluator, WorldEvaluator), "the kind names this evaluator"

    def ask_model(template: str, values: Json, schema: Any, place: str) -> Any:
        from simwright.agents.models.client import UnusableReply

        assert evaluator.models, "a task has this function only if the study has a model"
        call = CallContext(f"{key}/{place}", derive_seed(run.spec.seed, key, place))
        try:
            prompt = run.setup.prompts.render(template, **values)
            return evaluator.models.client().ask(prompt, schema, call, role="design search")
        except UnusableReply:
            return None

    task = world_setup(run.setup).task(run.spec, run.problem, rounds, ask_model)
    if context.initial_search.has_stand_ins:
        from simwright.kinds.world.stand_ins import LearnedStandIns

        place, seed = f"{run.segment.revision}/{key}", derive_seed(run.spec.seed, STAND_IN)
        stand_ins = LearnedStandIns(evaluator.engine, run.problem, run.journal, place, seed)
        task = replace(task, stand_ins=stand_ins)
    return replace(task, start=context.initial_search.start)


def _record_path(run: ActiveRun, method: str, position: int) -> None:
    assert run.driver.optimizer, "the method has just run"
    try:
        best = run.driver.optimizer.recommend()
    except SimulatorError:
        return  # No round has succeeded yet.
    point = {"design": best.design, "value": best.value, "method": method}
    run.journal.put(PATH, str(position), point)


def _recommended_design(run: ActiveRun) -> Design:
    assert run.driver.optimizer, "every search has room to build its optimiser"
    try:
        return run.problem.space.checked(run.driver.optimizer.recommend().design)
    except InputError as error:
        raise SimulatorError(f"The method recommended a design, but {error}") from None


def _method_calls(setup: Setup, stage: Stage) -> int:
    """Check that a stage can take a step, and return the model calls of its method itself."""
    spec, method = setup.spec, find_method(stage.method, "world")
    task = world_setup(setup).task(spec, setup.problem, stage.evaluations, lambda *_: None)
    settings = validated(method.settings, spec.settings.get(stage.method, {}))
    if not method.build(task, settings, spec.seed).ask(stage.evaluations):
        needed = rounds_in(method.build(task, settings, spec.seed).ask(10**9))
        advice = "Raise the budget"
        if stage.evaluations >= MIN_SEARCH_ROUNDS:
            advice += f", or use auto, which needs {MIN_SEARCH_ROUNDS}"
        raise InputError(
            f"{stage.method} needs {needed} rounds for its first step, and the budget leaves it "
            f"{stage.evaluations}. {advice}."
        )
    return method.model_calls(task, settings) if method.model_calls else 0


def _describe_model_use(setup: Setup, method_calls: int, rounds_saved: int) -> list[str]:
    """Estimate the run's model calls, tokens and cost from the prompts of one trial round."""
    spec, loaded = setup.spec, world_setup(setup)
    assert spec.model, "only a study with a model calls one"
    try:
        with loaded.source.within(), PrintsToStderr():
            cast = Cast(loaded.world, loaded.cast, spec.seed, prompts=setup.prompts)
            per_round = forecast_round(cast, spec.start or {}, spec.model)
    except ArithmeticError as error:
        cause = describe_fault(error).partition("\n")[0]
        return [f"The calls could not be estimated, since a trial round failed: {cause}"]
    # Each use is a model's settings, its calls, and the tokens that it reads and writes.
    rounds, count = spec.budget - rounds_saved, method_calls
    uses = [(model, rounds * n, rounds * read, rounds * out) for model, n, read, out in per_round]
    if count:
        uses.append((spec.model, count, count * PROMPT_TOKENS, count * REPLY_TOKENS))
    calls = Counter[str]()
    for model, n, _, _ in uses:
        calls[model.name] += round(n)
    tokens = round(sum(read + written for _, _, read, written in uses))
    costs = [model.cost(round(read), round(written)) for model, _, read, written in uses]
    lines = describe_spending(spec.model, calls.total(), tokens, costs)
    if loaded.world.conversations:
        lines.insert(1, "That is if every conversation goes on until its last turn.")
    if rounds_saved:
        factor = spec.budget / rounds
        most = round(spec.budget * sum(n for _, n, _, _ in per_round))
        lines.insert(
            1,
            f"If the stand-ins fail their tests, the run takes up to {most:,} calls, and "
            f"{factor:.1f} times the tokens and cost.",
        )
    if len(calls) > 1:
        lines.insert(1, f"By model: {', '.join(f'{n:,} to {name}' for name, n in calls.items())}.")
    return lines
