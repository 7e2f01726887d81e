"""Builds a LangGraph `StateGraph` from a table of edges, and runs it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from simwright.agents.models.tracing import tracing_scope
from simwright.core.contract import Json

# A function of the graph's runtime context and its state. A node returns its changes to the state.
# A route returns the name of the next node, and lists the possible names in a `Literal` annotation.
Step = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Workflow:
    """A graph that begins at `start`, which is a node or a route.

    `edges` maps each node to what follows it: another node, a route, or None for the end. A node
    has its function's name, without any trailing underscore.
    """

    state: type
    start: Step
    edges: Mapping[Step, Step | None]

    @cached_property
    def graph(self) -> Any:
        """The compiled graph. It has no checkpointer, since the journal holds every paid result."""
        from langgraph.graph import END, START, StateGraph

        graph: Any = StateGraph(self.state)
        names = {node: node.__name__.removesuffix("_") for node in self.edges}
        for node, name in names.items():
            graph.add_node(name, _with_context(node))
        following = {START: self.start} | {names[node]: step for node, step in self.edges.items()}
        for name, step in following.items():
            if step is None:
                graph.add_edge(name, END)
            elif step in names:
                graph.add_edge(name, names[step])
            else:
                targets = list(get_args(step.__annotations__["return"]))
                graph.add_conditional_edges(name, _with_context(step), targets)
        return graph.compile(checkpointer=False)

    def invoke(self, context: object, state: Mapping[str, Any], max_steps: int = 0) -> Json:
        """Run the graph, and return its last state. A graph with a loop needs `max_steps`."""
        config = {"recursion_limit": max_steps} if max_steps else {}
        with tracing_scope():
            return dict(self.graph.invoke(state, config, context=context))


def _with_context(step: Step) -> Callable[..., Any]:
    """Adapt a step to LangGraph, which passes its runtime to a parameter of that name."""
    return lambda state, runtime: step(runtime.context, state)
