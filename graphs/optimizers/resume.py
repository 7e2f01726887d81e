"""What `simwright resume` does with a run of the optimiser tools: the agent's rule finishes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict

from simwright.graphs.plan_sentences import describe_search_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.runtime.kind import Setup


class ResumeState(TypedDict, total=False):
    """The position that the run has reached. The agent's graph keeps the rest."""

    position: int


def finish_by_rule(run: ActiveRun, state: ResumeState) -> ResumeState:
    """Finish any call of the built-in agent that was under way, spend what is left, and confirm."""
    from simwright.graphs.optimizers.agent import Agent, build_graph
    from simwright.graphs.optimizers.langchain_tools import build_tools
    from simwright.graphs.optimizers.session import ResumedSession

    session = ResumedSession(run)
    build_graph(Agent(session, {tool.name: tool for tool in build_tools(session)})).invoke({})
    return {"position": run.journal.tally().end}


WORKFLOW = Workflow(ResumeState, finish_by_rule, {finish_by_rule: None})


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    yield GraphStart(run, {"position": run.journal.tally().end})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    return [*describe_search_budget(setup), "Method: chosen by calls of the optimiser tools."]
