"""The graph of one round of a world, with a node for each agent, and the evaluator that uses it.

    begin round -> each agent of turn 1 -> settle turn 1 -> each agent of turn 2 -> ...

The turns come from the world's message graph. A turn's agents run at the same time, and all read
the round as the last `settle` left it, so none can see another's move.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, TypedDict

from simwright.agents.models.tracing import tracing_scope, user_tracing
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.replaced import with_user_agents
from simwright.core.contract import CallContext
from simwright.core.scene import Move, Round, State, Values
from simwright.kinds.world.evaluator import RoundPlayer, WorldEvaluator
from simwright.kinds.world.kind import world_setup
from simwright.runtime.kind import Setup
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run

# An agent's name has no space, so these cannot clash with one.
BEGIN, SETTLE = "begin round", "settle turn {}"
# Each replication under way, and each agent that is deciding, holds a thread.
MAX_THREADS = 256


class RoundState(TypedDict, total=False):
    """A round in progress. It needs no checkpoint, since the journal has every paid reply."""

    design: Values
    start: State
    context: CallContext
    played: Round
    moves: Annotated[dict[str, Move], operator.or_]


def build_graph(engine: RoundEngine) -> Any:
    """Compile the graph of a round."""
    # Imported here, so that a replay or a trial with rule-based agents does not wait for it.
    from langgraph.graph import StateGraph

    # Each node runs the world's own code, which keeps the user's setting for tracing.
    @user_tracing()
    def begin(state: RoundState) -> RoundState:
        return {"played": engine.begin(state["design"], state["start"], state["context"])}

    def agent(name: str) -> Any:
        @user_tracing()
        def act(state: RoundState) -> RoundState:
            return {"moves": {name: engine.act(state["played"], name, state["context"])}}

        return act

    def settle(turn: int) -> Any:
        @user_tracing()
        def settle_turn(state: RoundState) -> RoundState:
            played = engine.settle(state["played"], turn, state["moves"], state["context"])
            return {"played": played}

        return settle_turn

    graph = StateGraph(RoundState)
    wire_round(graph, engine.turns, begin, agent, settle)
    return graph.compile(checkpointer=False)


def wire_round(
    graph: Any,
    turns: Sequence[Sequence[str]],
    begin: Any,
    agent: Callable[[str], Any],
    settle: Callable[[int], Any],
) -> None:
    """Add a round's nodes and edges. `agent` and `settle` give the node of a name and of a turn."""
    from langgraph.graph import END, START

    graph.add_node(last := BEGIN, begin)
    graph.add_edge(START, BEGIN)
    for turn, names in enumerate(turns):
        for name in names:
            graph.add_node(name, agent(name))
            graph.add_edge(last, name)
        graph.add_node(last := SETTLE.format(turn + 1), settle(turn))
        graph.add_edge(names, last)
    graph.add_edge(last, END)


def round_player(
    engine: RoundEngine, at_once: int
) -> Callable[[Values, State, CallContext], Round]:
    """Return a function that plays a round through the graph, `at_once` agents at a time."""
    graph = build_graph(engine)
    config = {"recursion_limit": 2 * len(engine.turns) + 5, "max_concurrency": at_once}

    def play(design: Values, start: State, context: CallContext) -> Round:
        first_state = {"design": design, "start": start, "context": context}
        with tracing_scope():
            played: Round = graph.invoke(first_state, config)["played"]
        return played

    return play


@contextlib.contextmanager
def open_world(
    setup: Setup, run: Run, runner: None, progress: Progress, *, offline: bool = False
) -> Iterator[WorldEvaluator]:
    """Open a world's evaluator with its model connections. An `offline` one calls no endpoint."""
    loaded = world_setup(setup)
    with contextlib.ExitStack() as stack:
        models = None
        if setup.spec.model:
            from simwright.agents.models.client import ModelPool

            pool = ModelPool(
                setup.spec.model,
                run.journal,
                offline=offline,
                prompts=setup.prompts,
                on_call=progress.model_called,
            )
            models = stack.enter_context(pool)
        stack.enter_context(loaded.source.within())
        stack.enter_context(PrintsToStderr())
        cast = Cast(loaded.world, loaded.cast, setup.spec.seed, models)
        players = with_user_agents(loaded.world, cast, setup.roles, run.journal)
        engine = RoundEngine(loaded.world, players)
        # Rule-based agents gain nothing from threads, and are much faster without the graph.
        player = RoundPlayer(engine.play)
        if models and cast.has_models:
            agents = min(max(map(len, engine.turns)), MAX_THREADS)
            # Enough replications at once to keep every allowed call busy, and one to spare.
            threads = -(-min(models.settings.concurrency, MAX_THREADS) // agents) + 1
            models.warm()
            player = RoundPlayer(round_player(engine, agents), threads)
        yield WorldEvaluator(run, engine, player, models)
