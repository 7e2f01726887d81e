"""Simwright finds the best settings of a noisy, expensive simulator, and says how sure it is.

The names below are the public interface. Each is imported when it is first used, so that the
command line and worker processes start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from simwright.api.calibration import calibrate
    from simwright.api.contexts import Policy, learn_policy
    from simwright.api.experiments import experiment
    from simwright.api.selection import select
    from simwright.api.studies import Study, Trial, optimize, replay, resume, run, summarize
    from simwright.api.tools import study_tools
    from simwright.api.training import train
    from simwright.api.tree import Game, TreeSearch
    from simwright.core.answer import Answer, Estimate, Verdict
    from simwright.core.contract import Optimizer, Recommendation, Request, Result
    from simwright.core.errors import InputError, RunPaused, SimulatorError, SimwrightError
    from simwright.core.method import Method, MethodSettings
    from simwright.core.problem import Builtin, Problem
    from simwright.core.registry import register
    from simwright.core.sampled import Sampled
    from simwright.core.scene import Scene, View
    from simwright.core.variables import Choice, Integer, Real, Shares
    from simwright.core.world import AgentRole, Text, World
    from simwright.runtime.contexts.deciding import Decision

__all__ = [
    "AgentRole",
    "Answer",
    "Builtin",
    "Choice",
    "Decision",
    "Estimate",
    "Game",
    "InputError",
    "Integer",
    "Method",
    "MethodSettings",
    "Optimizer",
    "Policy",
    "Problem",
    "Real",
    "Recommendation",
    "Request",
    "Result",
    "RunPaused",
    "Sampled",
    "Scene",
    "Shares",
    "SimulatorError",
    "SimwrightError",
    "Study",
    "Text",
    "TreeSearch",
    "Trial",
    "Verdict",
    "View",
    "World",
    "calibrate",
    "experiment",
    "learn_policy",
    "optimize",
    "register",
    "replay",
    "resume",
    "run",
    "select",
    "study_tools",
    "summarize",
    "train",
]

_CORE = "variables errors contract answer problem method registry sampled scene world"
_APART = {
    "select": "api.selection",
    "learn_policy": "api.contexts",
    "Policy": "api.contexts",
    "Decision": "runtime.contexts.deciding",
    "calibrate": "api.calibration",
    "Game": "api.tree",
    "TreeSearch": "api.tree",
    "study_tools": "api.tools",
    "experiment": "api.experiments",
    "train": "api.training",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("simwright")
        if name in _APART:
            return getattr(import_module(f"simwright.{_APART[name]}"), name)
        if name in __all__:
            for home in (*(f"core.{home}" for home in _CORE.split()), "api.studies"):
                if hasattr(module := import_module(f"simwright.{home}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module 'simwright' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
