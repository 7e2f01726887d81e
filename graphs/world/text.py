"""The graph of a search over a world's texts. See `graphs/text_steps.py`."""

from contextlib import AbstractContextManager

from simwright.graphs.run import ActiveRun
from simwright.graphs.text_steps import (
    TextContext,
    TextState,
    describe_search,
    open_search,
    text_workflow,
)
from simwright.graphs.workflow import GraphStart
from simwright.graphs.world.confirmation import confirm_design
from simwright.graphs.world.graph import describe_agents, describe_players
from simwright.kinds.world.evaluator import WorldEvaluator
from simwright.kinds.world.kind import world_setup
from simwright.runtime.kind import Setup


def confirm(context: TextContext, state: TextState) -> TextState:
    """Play the winner and its rival on fresh runs, and journal the answer."""
    confirm_design(context.run, state["design"])
    return {}


WORKFLOW = text_workflow(confirm)


def open_graph(run: ActiveRun) -> AbstractContextManager[GraphStart]:
    """Open the search. The proposer shares the agents' connections, and so their caps."""
    evaluator, loaded = run.driver.evaluator, world_setup(run.setup)
    assert isinstance(evaluator, WorldEvaluator), "the kind names this evaluator"
    if not (evaluator.models and run.spec.model):
        return open_search(run, None, 1)
    # Enough runs at once to keep the allowed calls busy.
    agents = max(map(len, evaluator.engine.turns), default=1) or 1
    width = evaluator.models.settings.concurrency // agents if loaded.has_models else 1
    return open_search(run, evaluator.models.client(), width)


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    lines, calls = describe_search(setup)
    return [*lines, describe_agents(setup), *describe_players(setup, calls)]
