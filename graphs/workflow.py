"""Builds a LangGraph `StateGraph` from a table of edges, and runs it."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, get_args

from simwright.agents.models.tracing import tracing_scope
from simwright.core.contract import Json

# A function of the graph's runtime context and its state. A node returns its changes to the state.
# A route returns the name of the next node, and lists the possible names in a `Literal` annotation.
Step = Callable[[Any, Any], Any]


class GraphStart(NamedTuple):
    """The context and the first state of a workflow. One with a loop needs `max_steps`."""

    context: object
    state: Mapping[str, Any]
    max_steps: int = 0


class NextStep(NamedTuple):
    """The node that is to run next, or None at the end, and the workflow's state before it."""

    name: str | None
    state: Json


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
    def names(self) -> dict[Step, str]:
        """The name of each node."""
        return {node: node.__name__.removesuffix("_") for node in self.edges}

    @cached_property
    def following(self) -> dict[str | None, list[str | None]]:
        """The nodes that may follow each node. None stands for the start, and for the end."""
        return {
            name: [self.names.get(step) if step else None]
            if step is None or step in self.names
            else list(get_args(step.__annotations__["return"]))
            for name, step in self._steps_after.items()
        }

    @property
    def outline(self) -> dict[str, list[str]]:
        """The same as `following`, without the start and the end."""
        return {name: [*filter(None, after)] for name, after in self.following.items() if name}

    @cached_property
    def _steps_after(self) -> dict[str | None, Step | None]:
        return {None: self.start, **{self.names[node]: step for node, step in self.edges.items()}}

    @cached_property
    def graph(self) -> Any:
        """The compiled graph. It has no checkpointer, since the journal holds every paid result."""
        from langgraph.graph import END, START, StateGraph

        graph: Any = StateGraph(self.state)
        for node, name in self.names.items():
            graph.add_node(name, _with_context(node))
        for source, step in self._steps_after.items():
            if step is None or step in self.names:
                graph.add_edge(source or START, self.following[source][0] or END)
            else:
                targets = self.following[source]
                graph.add_conditional_edges(source or START, _with_context(step), targets)
        return graph.compile(checkpointer=False)

    def steps(
        self, start: GraphStart, on_node: Callable[[str], None] = lambda name: None
    ) -> Generator[NextStep, None, Json]:
        """Stop before each node, and return the last state. See `graphs/stepwise.py`.

        `on_node` is given the name of each node as it begins.
        """
        context, state, max_steps = start.context, dict(start.state), start.max_steps
        nodes = {name: node for node, name in self.names.items()}
        step, taken = self._steps_after[None], 0
        while step is not None:
            name = self.names.get(step) or step(context, state)
            taken += 1
            assert not max_steps or taken <= max_steps, f"the workflow is stuck in {name}"
            yield NextStep(name, state)
            on_node(name)
            state = state | (nodes[name](context, state) or {})
            step = self._steps_after[name]
        return state

    def invoke(self, context: object, state: Mapping[str, Any], max_steps: int = 0) -> Json:
        """Run the graph, and return its last state. A graph with a loop needs `max_steps`."""
        config = {"recursion_limit": max_steps} if max_steps else {}
        with tracing_scope():
            return dict(self.graph.invoke(state, config, context=context))


def _with_context(step: Step) -> Callable[..., Any]:
    """Adapt a step to LangGraph, which passes its runtime to a parameter of that name."""
    return lambda state, runtime: step(runtime.context, state)
