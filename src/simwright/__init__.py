"""Simwright finds the best settings of a noisy, expensive simulator, and says how sure it is.

The names below are the public interface. Each is imported when it is first used, so that the
command line and worker processes start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from simwright.api import Study, Trial, optimize, replay, resume, run
    from simwright.core.answer import Answer, Estimate, Verdict
    from simwright.core.contract import Optimizer, Recommendation, Request, Result
    from simwright.core.errors import InputError, RunPaused, SimulatorError, SimwrightError
    from simwright.core.method import Method, MethodSettings
    from simwright.core.problem import Builtin, Problem
    from simwright.core.registry import register
    from simwright.core.scene import Scene, View
    from simwright.core.variables import Choice, Integer, Real, Shares
    from simwright.core.world import AgentRole, Text, World

__all__ = [
    "AgentRole",
    "Answer",
    "Builtin",
    "Choice",
    "Estimate",
    "InputError",
    "Integer",
    "Method",
    "MethodSettings",
    "Optimizer",
    "Problem",
    "Real",
    "Recommendation",
    "Request",
    "Result",
    "RunPaused",
    "Scene",
    "Shares",
    "SimulatorError",
    "SimwrightError",
    "Study",
    "Text",
    "Trial",
    "Verdict",
    "View",
    "World",
    "optimize",
    "register",
    "replay",
    "resume",
    "run",
]

_HOMES = "variables errors contract answer problem method registry scene world"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("simwright")
        if name in __all__:
            for home in (*(f"simwright.core.{home}" for home in _HOMES.split()), "simwright.api"):
                if hasattr(module := import_module(home), name):
                    return getattr(module, name)
        if name == "select":
            raise AttributeError(
                "simwright.select is not available yet. To pick among alternatives, give them to "
                "simwright.optimize as one simwright.Choice variable."
            )
        raise AttributeError(f"module 'simwright' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
