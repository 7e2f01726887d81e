"""The registry's entries for L-GSO and its baselines, and the check that a problem suits them."""

from functools import partial
from typing import Any

from simwright.core.contract import Optimizer
from simwright.core.errors import InputError
from simwright.core.method import Method
from simwright.core.problem import Problem
from simwright.core.variables import Choice, Integer, special_feature
from simwright.tools.descent import settings

_MAX_NAMES_SHOWN = 3


def _build(function: str, problem: Problem, method_settings: Any, seed: int) -> Optimizer:
    """Call this function of `optimizer`, which is imported only when it is used."""
    from simwright.tools.descent import optimizer

    built: Optimizer = getattr(optimizer, function)(problem, method_settings, seed)
    return built


def obstacle(problem: Problem) -> str | None:
    """Return why the problem cannot be descended, or None if it can."""
    discrete = [
        f"{name} is {'a choice' if isinstance(variable, Choice) else 'an integer'}"
        for name, variable in problem.space.variables.items()
        if isinstance(variable, Choice | Integer)
    ]
    if discrete:
        hidden = len(discrete) - _MAX_NAMES_SHOWN
        more = f", and {hidden} more are too" if hidden > 0 else ""
        shown = ", ".join(discrete[:_MAX_NAMES_SHOWN])
        return f"{shown}{more}, and a gradient needs real variables"
    for name, variable in problem.space.variables.items():
        if feature := special_feature(variable):
            return f"{name} has {feature}, and a gradient needs plain real variables"
    if problem.space.nonlinear:
        return f"{problem.space.nonlinear[0].text!r} is not linear, which a descent cannot enforce"
    if problem.limits:
        return f"{problem.limits[0].text!r} limits an output, which a descent cannot enforce"
    return None


def check_problem(problem: Problem) -> None:
    """Raise `InputError` unless the problem can be descended."""
    if reason := obstacle(problem):
        advice = "Add a penalty to the loss" if "cannot enforce" in reason else "Make them real"
        raise InputError(f'method: {reason}. {advice}, or use method = "auto".')


METHODS = {
    "lgso": Method(
        partial(_build, "build_lgso"),
        "follows a local neural surrogate's gradient, simulating before each step; real variables",
        settings.LgsoSettings,
        check_problem,
    ),
    "lgso-e": Method(
        partial(_build, "build_lgso"),
        "lgso with the mean gradient of an ensemble",
        settings.EnsembleSettings,
        check_problem,
    ),
    "lgso-auto": Method(
        partial(_build, "build_adaptive"),
        "descends a local model of all nearby calls, and simulates at its minimum or its edge",
        settings.SurrogateSettings,
        check_problem,
    ),
    "lgso-policy": Method(
        partial(_build, "build_with_policy"),
        "a descent in which a trained policy decides when to simulate",
        settings.PolicySettings,
        check_problem,
    ),
    "differences": Method(
        partial(_build, "build_differences"),
        "follows the gradient of central differences; a baseline for lgso",
        settings.DescentSettings,
        check_problem,
    ),
    "bock": Method(
        partial(_build, "build_bock"),
        "Bayesian optimisation with a cylindrical kernel around the start; a baseline for lgso",
        settings.DescentSettings,
        check_problem,
    ),
}
