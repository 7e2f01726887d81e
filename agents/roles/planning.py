"""The planning roles of SOCRATES, each as a model and as a rule.

The baseline picker chooses methods to rehearse alone, the schedule planner proposes and revises
schedules, and the metric judge compares two rehearsals. The rules read the same progress curves
that a model is shown.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from pydantic import BaseModel, Field, PrivateAttr

from simwright.agents.models.client import ModelClient
from simwright.agents.roles.formulas import FormulaView, formula_view
from simwright.core.contract import CallContext, Json, Result
from simwright.core.errors import suggest
from simwright.core.problem import Problem
from simwright.core.schedule import Stage, format_schedule, rescaled
from simwright.core.search_records import RehearsedSchedule
from simwright.core.variables import Real
from simwright.prompts.formatting import shortened

# A reason is stored, and repeated in later prompts and in the report.
MAX_REASON_CHARS = 400
# A stage has stalled once it has made this fraction of its total progress.
STALL_FRACTION = 0.9
# More stages than this would leave each too short to learn anything.
MAX_RULE_STAGES = 4
# Final scores that differ by less than this count as a tie.
TIE_TOLERANCE = 0.02
# In a first schedule, each of the two stages gets at least this fraction of the budget.
EARLIEST_SWITCH, LATEST_SWITCH = 0.3, 0.7


@dataclass(frozen=True)
class PlanningView:
    """The task, and the rehearsals so far on the training ensembles.

    `results` are those of the replications already run. `history` holds this epoch's proposals,
    including rejected ones. `check` raises `ValueError` for arguments that the rehearsal tool would
    refuse.
    """

    problem: Problem
    budget: int
    results: Sequence[Result]
    methods: Mapping[str, str]
    check: Callable[[Json], object]
    baselines: Sequence[RehearsedSchedule] = ()
    history: Sequence[RehearsedSchedule] = ()
    current: RehearsedSchedule | None = None


class Baselines(BaseModel):
    """The baseline picker's reply: the methods to rehearse alone."""

    methods: list[str] = Field(description="names of methods from the list")


class Proposal(BaseModel):
    """The schedule planner's reply: a schedule to rehearse."""

    reason: str = Field(description="one sentence on what in the results suggests this schedule")
    stages: list[Stage] = Field(description="the methods in the order that they run")
    _author: str = PrivateAttr(default="rules")

    @property
    def author(self) -> str:
        """The name of the model that proposed the schedule, or "rules"."""
        return self._author

    @property
    def arguments(self) -> Json:
        """The arguments for the rehearsal tool."""
        return self.model_dump(include={"stages"})


class Preference(BaseModel):
    """The metric judge's reply: the better of two schedules."""

    better: Literal["A", "B"]


def pick_baselines_by_model(
    client: ModelClient, view: PlanningView, context: CallContext
) -> Baselines:
    """Return the listed methods that the model thinks suit the problem: at least one."""

    def check(reply: Baselines) -> None:
        if not reply.methods:
            raise ValueError("it names no method.")
        for name in reply.methods:
            if name not in view.methods:
                raise ValueError(f"there is no method {name!r}. {suggest(name, view.methods)}")

    prompt = client.prompts.render("pick_baselines", **_task_fields(view, client))
    return client.ask(prompt, Baselines, context, role="baseline picker", check=check)


def plan_schedule_by_model(
    client: ModelClient, view: PlanningView, context: CallContext
) -> Proposal:
    """Return the model's first schedule or revision, which the rehearsal tool must accept."""

    def check(reply: Proposal) -> None:
        view.check(reply.arguments)

    prompt = client.prompts.render(
        "plan_schedule",
        **_task_fields(view, client),
        baselines=view.baselines,
        history=view.history,
        current=view.current,
    )
    reply = client.ask(prompt, Proposal, context, role="schedule planner", check=check)
    reply.reason, reply._author = reply.reason[:MAX_REASON_CHARS], client.name
    return reply


def judge_by_model(
    client: ModelClient,
    view: tuple[PlanningView, RehearsedSchedule, RehearsedSchedule],
    context: CallContext,
) -> Preference:
    """Ask the model which of two rehearsals a user would prefer, given their metrics."""
    prompt = client.prompts.render(
        "compare_schedules", **_task_fields(view[0], client), a=view[1], b=view[2]
    )
    return client.ask(prompt, Preference, context, role="metric judge")


def results_view(view: PlanningView) -> FormulaView:
    """Return the variables, and a bounded table of the results so far with their targets."""
    points, outputs = view.problem.table(view.results)
    return formula_view(view.problem, points, {n: outputs[n] for n in view.problem.targets})


def _task_fields(view: PlanningView, client: ModelClient) -> Json:
    """Return the template variables that describe the problem and its results so far."""
    problem = view.problem
    study = results_view(view)
    kinds = [type(variable).__name__.lower() for variable in problem.space.variables.values()]
    return {
        "description": shortened(problem.description, client.settings.context_chars // 3),
        "goal": "maximise" if problem.maximize else "minimise",
        "objective": problem.objective,
        "kinds": {kind: kinds.count(kind) for kind in dict.fromkeys(kinds)},
        "limits": [limit.text for limit in problem.limits],
        "noisy": not problem.deterministic,
        "budget": view.budget,
        "known": len(view.results),
        "variables": study.variables,
        "constraints": study.constraints,
        "columns": study.columns,
        "rows": study.rows,
        "methods": view.methods,
    }


def pick_baselines_by_rule(view: PlanningView, context: CallContext) -> Baselines:
    """Return the paper's five methods, and CMA-ES if it is offered and a variable is real."""
    methods = ["bo-ei", "bo-ucb", "bo-pi", "ga", "pso"]
    if any(isinstance(variable, Real) for variable in view.problem.space.variables.values()):
        methods.append("cma-es")
    return Baselines(methods=[name for name in methods if name in view.methods])


def judge_by_rule(
    view: tuple[PlanningView, RehearsedSchedule, RehearsedSchedule], context: CallContext
) -> Preference:
    """Prefer the better final design or, if the two are close, the faster progress."""
    _, a, b = view
    close = abs(a.metrics["final"] - b.metrics["final"]) < TIE_TOLERANCE
    metric = "anytime" if close else "final"
    return Preference(better="A" if a.metrics[metric] >= b.metrics[metric] else "B")


def plan_schedule_by_rule(view: PlanningView, context: CallContext) -> Proposal:
    """Return the first schedule, or the next untried edit of the current one."""
    if view.current is None:
        return _first_schedule(view)
    tried = {format_schedule(r.stages) for r in (*view.baselines, *view.history, view.current)}
    edits = [_move_switch, _swap_method, _split_stage, _merge_stages]
    # Each revision starts with a different kind of edit, so that one kind cannot use up the epoch.
    first = len(view.history) % len(edits)
    for edit in edits[first:] + edits[:first]:
        for stages, reason in edit(view, view.current):
            fitted = rescaled([Stage(method=m, evaluations=n) for m, n in stages if n], view.budget)
            if format_schedule(fitted) not in tried and len(fitted) <= MAX_RULE_STAGES:
                return Proposal(stages=fitted, reason=reason)
    return Proposal(stages=view.current.stages, reason="No edit is left to try.")


# A schedule as (method, replications) pairs, and the reason to try it.
_Edit = tuple[list[tuple[str, int]], str]


def _first_schedule(view: PlanningView) -> Proposal:
    """Run the fastest baseline until it stalls, then the one that did best from there on."""
    fastest = max(view.baselines, key=lambda rehearsal: rehearsal.metrics["anytime"])
    first = fastest.stages[0].method
    stall = _stall_time(fastest, 0, 1)
    switch = round(view.budget * min(max(stall, EARLIEST_SWITCH), LATEST_SWITCH))
    successors = [m for m in _rank_methods(view, switch / view.budget, 1) if m != first]
    if not successors or not 0 < switch < view.budget:
        return Proposal(stages=fastest.stages, reason=f"{first} improved soonest.")
    second = successors[0]
    return Proposal(
        stages=[
            Stage(method=first, evaluations=switch),
            Stage(method=second, evaluations=view.budget - switch),
        ],
        reason=f"{first} improved soonest, and {second} did best after replication {switch}.",
    )


def _move_switch(view: PlanningView, current: RehearsedSchedule) -> Iterator[_Edit]:
    """Move the boundary between two neighbouring stages."""
    stages = _stage_lengths(current)
    for index, (start, end) in enumerate(_stage_spans(current)[:-1]):
        (method, count), (following, later) = stages[index : index + 2]
        stall = round((_stall_time(current, start, end) - start) * view.budget)
        moves = []
        if 0 < stall < count:
            moves.append((stall, f"{method} stalled after {stall} of its {count} replications."))
        moves.append((count + later // 2, f"Let {method} run longer before {following}."))
        moves.append((count // 2, f"Hand over from {method} to {following} sooner."))
        for length, reason in moves:
            pair = [(method, length), (following, count + later - length)]
            yield [*stages[:index], *pair, *stages[index + 2 :]], reason


def _swap_method(view: PlanningView, current: RehearsedSchedule) -> Iterator[_Edit]:
    """Replace the method of a stage, weakest stage first."""
    stages, spans = _stage_lengths(current), _stage_spans(current)
    for index in _weakest_first(current):
        method, count = stages[index]
        for other in _rank_methods(view, *spans[index]):
            reason = f"{method} gained little in its turn, so try {other} there."
            yield [*stages[:index], (other, count), *stages[index + 1 :]], reason


def _split_stage(view: PlanningView, current: RehearsedSchedule) -> Iterator[_Edit]:
    """Give the second half of a stage to another method, longest stage first."""
    stages, spans = _stage_lengths(current), _stage_spans(current)
    for index in sorted(range(len(stages)), key=lambda i: -stages[i][1]):
        (method, count), (start, end) = stages[index], spans[index]
        for other in _rank_methods(view, (start + end) / 2, end):
            halves = [(method, count // 2), (other, count - count // 2)]
            reason = f"Give the second half of {method}'s long turn to {other}."
            yield [*stages[:index], *halves, *stages[index + 1 :]], reason


def _merge_stages(view: PlanningView, current: RehearsedSchedule) -> Iterator[_Edit]:
    """Give a stage's replications to its neighbour, weakest stage first."""
    stages = _stage_lengths(current)
    for index in _weakest_first(current) if len(stages) > 1 else ():
        (method, count), neighbour = stages[index], stages[index - 1 if index else 1][0]
        reason = f"{method} gained little in its turn, so give that to {neighbour}."
        yield [*stages[:index], (neighbour, count), *stages[index + 1 :]], reason


def _stage_lengths(rehearsal: RehearsedSchedule) -> list[tuple[str, int]]:
    return [(stage.method, stage.evaluations) for stage in rehearsal.stages]


def _stage_spans(rehearsal: RehearsedSchedule) -> list[tuple[float, float]]:
    """Return each stage's start and end, as fractions of the budget."""
    counts = [stage.evaluations for stage in rehearsal.stages]
    ends = [sum(counts[:index]) / sum(counts) for index in range(len(counts) + 1)]
    return list(pairwise(ends))


def _progress_at(rehearsal: RehearsedSchedule, share: float) -> float:
    """Return the progress, from 0 to 1, after a fraction of the budget."""
    curve = [0.0, *rehearsal.progress]
    return curve[round(share * (len(curve) - 1))]


def _gap_closed(rehearsal: RehearsedSchedule, start: float, end: float) -> float:
    """Return the fraction of the gap to the optimum at `start` that is closed by `end`."""
    before, after = _progress_at(rehearsal, start), _progress_at(rehearsal, end)
    return (after - before) / max(1 - before, 0.01)


def _stall_time(rehearsal: RehearsedSchedule, start: float, end: float) -> float:
    """Return the fraction of the budget, from `start` to `end`, at which progress stalled."""
    before, after = _progress_at(rehearsal, start), _progress_at(rehearsal, end)
    threshold = before + STALL_FRACTION * (after - before)
    times = (start + (end - start) * step / 10 for step in range(1, 10))
    return next((time for time in times if _progress_at(rehearsal, time) >= threshold), end)


def _weakest_first(rehearsal: RehearsedSchedule) -> Sequence[int]:
    """Return the stages' indices, in rising order of progress per replication."""
    spans = _stage_spans(rehearsal)
    rates = [_gap_closed(rehearsal, start, end) / (end - start) for start, end in spans]
    return sorted(range(len(spans)), key=rates.__getitem__)


def _rank_methods(view: PlanningView, start: float, end: float) -> list[str]:
    """Return the baselines' methods, best first by the gap closed from `start` to `end`."""
    ranked = sorted(view.baselines, key=lambda rehearsal: -_gap_closed(rehearsal, start, end))
    return [rehearsal.stages[0].method for rehearsal in ranked]
