"""What a user's replacement for each role of a search is given, and what it must return.

The request types are part of the public interface, and `docs/reference/graphs.md` describes them.
"""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, TypedDict

from pydantic_core import to_jsonable_python

from simwright.agents.roles import discovery, planning
from simwright.agents.roles.discovery import CauseView, InternalVariable, SystemView
from simwright.agents.roles.formulas import FormulaView
from simwright.agents.roles.planning import Baselines, PlanningView, Preference, Proposal
from simwright.agents.roles.replaced import RoleContract
from simwright.core.contract import Json
from simwright.core.errors import suggest
from simwright.core.formulas import proposal as formulas
from simwright.core.schedule import format_schedule, parse_schedule
from simwright.core.search_records import RehearsedSchedule

Pair = tuple[PlanningView, RehearsedSchedule, RehearsedSchedule]


class SystemRequest(TypedDict):
    """The study's variables and outputs, each with its description."""

    description: str
    objective: str
    variables: dict[str, str]
    outputs: dict[str, str]


class CauseRequest(SystemRequest):
    """The `cause` in question, the `candidates` that it may affect, and what the data shows."""

    cause: str
    candidates: dict[str, str]
    hints: list[Json]


class FormulaRequest(SystemRequest):
    """The study and some of its `results`. `misfit` is None, or says how the last reply fared."""

    direction: str
    ranges: dict[str, Json]
    constraints: list[str]
    results: list[Json]
    misfit: Json | None


class TaskRequest(TypedDict):
    """The search that is to be planned, and the `methods` that a schedule may use.

    `variables` has each one's type and range. `results` has some of the results so far, best first.
    """

    description: str
    objective: str
    direction: str
    variables: dict[str, Json]
    results: list[Json]
    budget: int
    methods: dict[str, str]


class ScheduleRequest(TaskRequest):
    """The rehearsals so far. `current` is the schedule to revise, or None for the first one."""

    baselines: list[Json]
    history: list[Json]
    current: Json | None


class JudgeRequest(TaskRequest):
    """The two rehearsals to compare."""

    a: Json
    b: Json


def _system_request(view: SystemView) -> SystemRequest:
    return {
        "description": view.description,
        "objective": view.targets[0],
        "variables": dict(view.inputs),
        "outputs": dict(view.outputs),
    }


def _read_internals(view: SystemView, reply: Json, author: str) -> list[InternalVariable]:
    named = reply.get("internals")
    if isinstance(named, list):
        reply = {"internals": [{"name": n} if isinstance(n, str) else n for n in named]}
    return discovery.new_internals(view, discovery.InternalVariables.model_validate(reply))


def _cause_request(view: CauseView) -> CauseRequest:
    return {
        **_system_request(view.system),
        "cause": view.cause,
        "candidates": {name: text for name, text in view.nodes.items() if name != view.cause},
        "hints": [asdict(hint) for hint in view.hints],
    }


def _read_effects(view: CauseView, reply: Json, author: str) -> list[str]:
    effects = discovery.Effects.model_validate(reply).effects
    _check_names(effects, "candidate", view.nodes)
    return effects


def _formula_request(view: FormulaView) -> FormulaRequest:
    columns = {column: variable for variable in view.variables for column in variable.columns}
    return {
        "description": view.description,
        "objective": view.objective,
        "variables": {name: variable.description for name, variable in columns.items()},
        "outputs": dict(view.outputs),
        "direction": "maximize" if view.goal == "maximise" else "minimize",
        "ranges": {
            name: {"values": v.options}
            if v.options
            else {"low": v.low or 0, "high": 1 if v.high is None else v.high, "unit": v.unit}
            for name, v in columns.items()
        },
        "constraints": [*view.constraints, *view.limits],
        "results": [dict(zip(view.columns, row, strict=True)) for row in view.rows],
        "misfit": to_jsonable_python(view.misfit),
    }


def _read_formulas(view: FormulaView, reply: Json, author: str) -> formulas.Proposal:
    return formulas.Proposal.model_validate({k: v for k, v in reply.items() if v is not None})


def _task_request(view: PlanningView) -> TaskRequest:
    problem, study = view.problem, planning.results_view(view)
    return {
        "description": problem.description,
        "objective": problem.objective,
        "direction": "maximize" if problem.maximize else "minimize",
        "variables": dict(zip(problem.space.variables, map(asdict, study.variables), strict=True)),
        "results": [dict(zip(study.columns, row, strict=True)) for row in study.rows],
        "budget": view.budget,
        "methods": dict(view.methods),
    }


def _read_baselines(view: PlanningView, reply: Json, author: str) -> Baselines:
    baselines = Baselines.model_validate(reply)
    _check_names(baselines.methods, "method", view.methods)
    return baselines


def _schedule_request(view: PlanningView) -> ScheduleRequest:
    return {
        **_task_request(view),
        "baselines": [_rehearsal(trial) for trial in view.baselines],
        "history": [_rehearsal(trial) for trial in view.history],
        "current": _rehearsal(view.current) if view.current else None,
    }


def _read_proposal(view: PlanningView, reply: Json, author: str) -> Proposal:
    stages: Any = reply.get("schedule") or reply.get("stages")
    if not stages:
        raise ValueError('it has no schedule. Return one such as {"schedule": "bo-ei:20,ga:20"}.')
    if isinstance(stages, str):
        stages = parse_schedule(stages, view.budget)
    reason = str(reply.get("reason") or "")[: planning.MAX_REASON_CHARS]
    proposal = Proposal(stages=stages, reason=reason)
    view.check(proposal.arguments)
    proposal._author = author
    return proposal


def _judge_request(pair: Pair) -> JudgeRequest:
    view, a, b = pair
    return {**_task_request(view), "a": _rehearsal(a), "b": _rehearsal(b)}


def _read_preference(pair: Pair, reply: Json, author: str) -> Preference:
    return Preference.model_validate({"better": str(reply.get("better")).upper()})


def _rehearsal(trial: RehearsedSchedule) -> Json:
    scores = trial.model_dump(include={"score", "metrics", "progress"})
    return {"schedule": format_schedule(trial.stages), **scores}


def _check_names(names: Iterable[str], noun: str, known: Iterable[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"there is no {noun} {name!r:.60}. {suggest(name, known)}")


VARIABLE_EXTRACTOR = RoleContract(
    "variable_extractor", _system_request, _read_internals, ("internals",)
)
CAUSE_FINDER = RoleContract("cause_finder", _cause_request, _read_effects, ("effects",))
FORMULA_WRITER = RoleContract(
    "formula_writer",
    _formula_request,
    _read_formulas,
    ("formulas", "parameters", "indices", "shapes", "starts"),
)
BASELINE_PICKER = RoleContract("baseline_picker", _task_request, _read_baselines, ("methods",))
PLANNER = RoleContract(
    "planner", _schedule_request, _read_proposal, ("schedule", "stages", "reason")
)
JUDGE = RoleContract("judge", _judge_request, _read_preference, ("better",))

DISCOVERY_ROLES = (VARIABLE_EXTRACTOR.name, CAUSE_FINDER.name)
PLANNING_ROLES = (BASELINE_PICKER.name, PLANNER.name, JUDGE.name)
SEARCH_ROLES = (*DISCOVERY_ROLES, FORMULA_WRITER.name, *PLANNING_ROLES)
