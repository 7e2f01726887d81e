"""Simwright finds the best settings of a noisy, expensive simulator, and says how sure it is.

The names in `__all__` are the public interface. Every module below this one is internal, and may
change in any release. Each name is imported when it is first used, so that the command line and
worker processes start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from simwright.api.ask_tell import Study, Trial
    from simwright.api.chat import chat_graph
    from simwright.api.contexts import Policy, learn_policy
    from simwright.api.experiments import experiment
    from simwright.api.graphs import discovery_graph, planning_graph, round_graph, study_graph
    from simwright.api.optimizers import optimizer_agent, optimizer_tools
    from simwright.api.play import play
    from simwright.api.results import Comparison, Run, compare, load
    from simwright.api.studies import (
        calibrate,
        optimize,
        replay,
        resume,
        run,
        select,
        summarize,
    )
    from simwright.api.tools import study_tools
    from simwright.api.training import train
    from simwright.core.answer import Answer, Estimate, Verdict
    from simwright.core.contract import Optimizer, Recommendation, Request, Result
    from simwright.core.conversation import Conversation
    from simwright.core.errors import InputError, RunPaused, SimulatorError, SimwrightError
    from simwright.core.game import Game
    from simwright.core.method import Method, MethodSettings
    from simwright.core.problem import Builtin, Problem
    from simwright.core.registry import register
    from simwright.core.sampled import Sampled
    from simwright.core.scene import ConversationState, Scene, Turn, View
    from simwright.core.variables import Choice, Integer, Permutation, Real, Shares, Subset, Text
    from simwright.core.world import AgentRole, World
    from simwright.kinds.contexts.decision import Decision
    from simwright.tools.tree.search import TreeSearch

__all__ = [
    "AgentRole",
    "Answer",
    "Builtin",
    "Choice",
    "Comparison",
    "Conversation",
    "ConversationState",
    "Decision",
    "Estimate",
    "Game",
    "InputError",
    "Integer",
    "Method",
    "MethodSettings",
    "Optimizer",
    "Permutation",
    "Policy",
    "Problem",
    "Real",
    "Recommendation",
    "Request",
    "Result",
    "Run",
    "RunPaused",
    "Sampled",
    "Scene",
    "Shares",
    "SimulatorError",
    "SimwrightError",
    "Study",
    "Subset",
    "Text",
    "TreeSearch",
    "Trial",
    "Turn",
    "Verdict",
    "View",
    "World",
    "calibrate",
    "chat_graph",
    "compare",
    "discovery_graph",
    "experiment",
    "learn_policy",
    "load",
    "optimize",
    "optimizer_agent",
    "optimizer_tools",
    "planning_graph",
    "play",
    "register",
    "replay",
    "resume",
    "round_graph",
    "run",
    "select",
    "study_graph",
    "study_tools",
    "summarize",
    "train",
]

# The public names that each module defines.
_MODULES = {
    "api.ask_tell": "Study Trial",
    "api.chat": "chat_graph",
    "api.contexts": "Policy learn_policy",
    "api.experiments": "experiment",
    "api.graphs": "discovery_graph planning_graph round_graph study_graph",
    "api.optimizers": "optimizer_agent optimizer_tools",
    "api.play": "play",
    "api.results": "Comparison Run compare load",
    "api.studies": "calibrate optimize replay resume run select summarize",
    "api.tools": "study_tools",
    "api.training": "train",
    "core.answer": "Answer Estimate Verdict",
    "core.contract": "Optimizer Recommendation Request Result",
    "core.errors": "InputError RunPaused SimulatorError SimwrightError",
    "core.game": "Game",
    "core.method": "Method MethodSettings",
    "core.problem": "Builtin Problem",
    "core.registry": "register",
    "core.sampled": "Sampled",
    "core.scene": "ConversationState Scene Turn View",
    "core.conversation": "Conversation",
    "core.variables": "Choice Integer Permutation Real Shares Subset Text",
    "core.world": "AgentRole World",
    "kinds.contexts.decision": "Decision",
    "tools.tree.search": "TreeSearch",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("simwright")
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(import_module(f"simwright.{module}"), name)
        raise AttributeError(f"module 'simwright' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
