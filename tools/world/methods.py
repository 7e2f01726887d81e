"""The registry's entries for the methods of worlds. Their numerics are imported on first use."""

import dataclasses
import math
from functools import partial
from pkgutil import resolve_name
from typing import Any, cast

from pydantic import create_model

from simwright.core.contract import Optimizer
from simwright.core.errors import InputError
from simwright.core.method import Method
from simwright.core.registry import find_method
from simwright.core.rounds import WorldTask
from simwright.core.variables import Choice
from simwright.core.wording import counted
from simwright.tools.world.fresh_runs import FreshRunOptimizer, FreshRuns
from simwright.tools.world.settings import (
    RUN_LENGTH,
    DesignerSettings,
    FreshRunSettings,
    GuidedMtlSettings,
    GuidedOtlSettings,
    MtlSettings,
    OtlSettings,
    SolverSettings,
    WorldAutoSettings,
)

# If a variable is a choice, `auto` aims for this many values, each from the second half of a run.
_VALUES_WITH_CHOICE = 80


def adapt(method: Method) -> Method:
    """Adapt an ordinary search method to worlds, by making each replication a fresh run."""
    base = method.settings

    def build(task: WorldTask, settings: Any, seed: int) -> Optimizer:
        fields = {name: getattr(settings, name) for name in base.model_fields}
        inner = method.build(task.problem, base.model_construct(**fields), seed)
        return FreshRunOptimizer(task, inner, FreshRuns.from_settings(task, settings))

    def check(task: WorldTask) -> None:
        if method.check:
            method.check(task.problem)

    added: dict[str, Any] = {n: (f.annotation, f) for n, f in FreshRunSettings.model_fields.items()}
    combined = create_model(f"{base.__name__}OnFreshRuns", __base__=base, **added)
    summary = f"{method.summary or 'a search method'}, on fresh runs"
    return Method(build, summary, cast(Any, combined), check)


def _build(path: str, task: WorldTask, settings: Any, seed: int, **options: bool) -> Optimizer:
    """Import the class at `path`, as "module:name" in this package, and instantiate it."""
    built: Optimizer = resolve_name(f"{__package__}.{path}")(task, settings, seed, **options)
    return built


def _choices(task: WorldTask) -> list[str]:
    return [name for name, v in task.problem.space.variables.items() if isinstance(v, Choice)]


def _build_auto(task: WorldTask, settings: WorldAutoSettings, seed: int) -> Optimizer:
    if task.stand_ins:
        return _build("stand_in_search:StandInSearch", task, settings, seed)
    if not (choices := _choices(task)):
        return _build("auto:BranchingTrustRegion", task, settings, seed)
    cost = max(task.rounds // _VALUES_WITH_CHOICE, min(RUN_LENGTH, task.rounds // 12), 1)
    length = max(cost, settings.branch)
    runs = FreshRuns(1, cost) if task.one_shot else FreshRuns(length, 1, math.ceil(length / 2))
    note = (
        f"{choices[0]} is a choice, which has no gradient, so the search used bo-ei, with "
        f"{counted(runs.cost, 'fresh round')} for each design."
    )
    method = find_method("bo-ei")
    inner = method.build(task.problem, method.settings(), seed)
    return FreshRunOptimizer(task, inner, runs, {"method": note})


def _refuse_outcome_constraints(name: str, task: WorldTask) -> None:
    if task.problem.limits:
        raise InputError(
            f"method {name!r} cannot enforce a limit on outputs, and the study has "
            f"{task.problem.limits[0].text!r}. Use auto or bo."
        )


def _check_zeroth_order(name: str, task: WorldTask) -> None:
    if choices := _choices(task):
        raise InputError(
            f"method {name!r} follows gradients, and {choices[0]!r} is a choice, which has none. "
            "Use auto or bo."
        )
    if "-gp" in name and not task.score_uses_design:
        raise InputError(
            f"method {name!r} is guided by the design's direct effect on the score, and in this "
            f"world it has none. Use {name.replace('-gp', '')} or auto."
        )
    _refuse_outcome_constraints(name, task)


def _check_has_model(name: str, task: WorldTask) -> None:
    if task.ask_model is None:
        raise InputError(
            f"method {name!r} asks a language model for designs, and the study has none. "
            "Add a [model] table, or use auto."
        )
    _refuse_outcome_constraints(name, task)


def _zeroth_order_method(name: str) -> Method:
    family, *variants = name.split("-")
    guided = "gp" in variants
    settings: Any
    if family == "otl":
        optimizer, settings = "OnTrajectoryLearning", GuidedOtlSettings if guided else OtlSettings
        summary = "on-trajectory learning: steps on short branches from one trajectory"
    else:
        optimizer = "MultiTrajectoryLearning"
        settings = GuidedMtlSettings if guided else MtlSettings
        summary = "multi-trajectory learning: steps on fresh runs"
    if extras := [{"gp": "guided perturbation", "rf": "residual feedback"}[v] for v in variants]:
        summary += f", with {' and '.join(extras)}"
    build = partial(_build, f"zeroth_order:{optimizer}", residual="rf" in variants)
    return Method(build, summary, settings, partial(_check_zeroth_order, name))


def _solver_method(name: str, summary: str, *, reasoning: bool) -> Method:
    def build(task: WorldTask, settings: SolverSettings, seed: int) -> Optimizer:
        from simwright.tools.world.model_baselines import ModelSolver

        solver = ModelSolver(task, settings.memory, seed, reasoning=reasoning)
        return FreshRunOptimizer(task, solver, FreshRuns.from_settings(task, settings))

    def model_calls(task: WorldTask, settings: SolverSettings) -> int:
        return max(0, task.rounds // FreshRuns.from_settings(task, settings).cost - 1)

    return Method(build, summary, SolverSettings, partial(_check_has_model, name), model_calls)


METHODS = {
    "auto": Method(
        _build_auto,
        "steps on a local model of branches, which it lengthens if agents adapt slowly",
        WorldAutoSettings,
    ),
    **{
        family + variant: _zeroth_order_method(family + variant)
        for family in ("otl", "mtl")
        for variant in ("", "-gp", "-rf", "-gp-rf")
    },
    "bo": dataclasses.replace(
        adapt(find_method("bo-ei")), summary="Bayesian optimisation on fresh runs"
    ),
    "solver": _solver_method(
        "solver", "a model proposes designs from values alone", reasoning=False
    ),
    "solver-cot": _solver_method(
        "solver-cot", "a model reasons, then proposes designs from values alone", reasoning=True
    ),
    "designer": Method(
        partial(_build, "model_baselines:ModelDesigner"),
        "a model plays the policymaker, and sees what the agents do",
        DesignerSettings,
        partial(_check_has_model, "designer"),
        lambda task, _: max(0, task.rounds - 1),
    ),
}
