"""The graph of one round of a world, with a node for each agent, and the evaluator that uses it.

    begin round -> each agent of turn 1 -> settle turn 1 -> each agent of turn 2 -> ...

The turns come from the world's message graph. A turn's agents run at the same time, and all read
the round as the last `settle` left it, so none can see another's move.

A conversation is a loop. Its node sends each group on to the node of that group's next speaker, so
all groups talk at the same time, and it goes on to `settle` once they have all ended.
"""

import contextlib
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Annotated, Any, NamedTuple, TypedDict

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.tracing import tracing_scope, user_tracing
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine, move_key
from simwright.agents.worlds.replaced import with_user_agents
from simwright.core.contract import CallContext
from simwright.core.conversation import MAX_TURNS
from simwright.core.scene import Move, Round, State, Values
from simwright.core.world import World
from simwright.kinds.world.evaluator import RoundPlayer, WorldEvaluator
from simwright.kinds.world.kind import world_setup
from simwright.runtime.kind import Setup
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run

# An agent's name has no space, so these cannot clash with one.
BEGIN, SETTLE, SPEAK = "begin round", "settle turn {}", "{} in {}"
# Each replication under way, and each agent that is deciding, holds a thread.
MAX_THREADS = 256


class RoundState(TypedDict, total=False):
    """A round in progress. It needs no checkpoint, since the journal has every paid reply."""

    design: Values
    start: State
    context: CallContext
    played: Round
    moves: Annotated[dict[str, Move], operator.or_]


class RoundNodes(NamedTuple):
    """The nodes of a round's graph.

    `agent` gives the node of an agent's name, and `settle` and `converse` give those of a turn.
    `speakers` reads from the graph's state who is to speak next.
    """

    begin: Any
    agent: Callable[[str], Any]
    settle: Callable[[int], Any]
    converse: Callable[[int], Any]
    speakers: Callable[[Any], Collection[str]]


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
            played = state["played"]
            return {"moves": {move_key(played, name): engine.act(played, name, state["context"])}}

        return act

    def converse(turn: int) -> Any:
        @user_tracing()
        def move_on(state: RoundState) -> RoundState:
            played = engine.converse(state["played"], turn, state["moves"], state["context"])
            return {"played": played}

        return move_on

    def settle(turn: int) -> Any:
        @user_tracing()
        def settle_turn(state: RoundState) -> RoundState:
            played = engine.settle(state["played"], turn, state["moves"], state["context"])
            return {"played": played}

        return settle_turn

    graph = StateGraph(RoundState)
    nodes = RoundNodes(begin, agent, settle, converse, lambda state: state["played"].waiting)
    wire_round(graph, engine.world, nodes)
    return graph.compile(checkpointer=False)


def wire_round(graph: Any, world: World, nodes: RoundNodes) -> None:
    """Add the nodes and edges of a round in this world."""
    from langgraph.graph import END, START

    graph.add_node(last := BEGIN, nodes.begin)
    graph.add_edge(START, BEGIN)
    for turn, roles in enumerate(world.turns):
        settled = SETTLE.format(turn + 1)
        if names := [seat for role in roles for seat in world.seats[role]]:
            for name in names:
                graph.add_node(name, nodes.agent(name))
                graph.add_edge(last, name)
            graph.add_node(settled, nodes.settle(turn))
            graph.add_edge(names, settled)
        else:
            graph.add_edge(last, _wire_conversation(graph, world, turn, nodes))
        last = settled
    graph.add_edge(last, END)


def _wire_conversation(graph: Any, world: World, turn: int, nodes: RoundNodes) -> str:
    """Add the loop of a conversation and the node that settles it. Return the loop's first node."""
    name, settled = world.conversation_turns[turn], SETTLE.format(turn + 1)
    speaking = {seat: SPEAK.format(seat, name) for seat in world.speakers(name)}

    def next_speakers(state: Any) -> list[str]:
        return [speaking[seat] for seat in nodes.speakers(state)] or [settled]

    graph.add_node(name, nodes.converse(turn))
    for seat, node in speaking.items():
        graph.add_node(node, nodes.agent(seat))
        graph.add_edge(node, name)
    graph.add_node(settled, nodes.settle(turn))
    graph.add_conditional_edges(name, next_speakers, [*speaking.values(), settled])
    return name


def round_player(
    engine: RoundEngine, at_once: int
) -> Callable[[Values, State, CallContext], Round]:
    """Return a function that plays a round through the graph, `at_once` agents at a time."""
    graph = build_graph(engine)
    steps = 2 * (len(engine.turns) + MAX_TURNS * len(engine.world.conversations)) + 5
    config = {"recursion_limit": steps, "max_concurrency": at_once}

    def play(design: Values, start: State, context: CallContext) -> Round:
        first_state = {"design": design, "start": start, "context": context}
        with tracing_scope():
            played: Round = graph.invoke(first_state, config)["played"]
        return played

    return play


def _most_at_once(engine: RoundEngine) -> int:
    """Return how many agents may be deciding at the same time in one round."""
    world = engine.world
    groups = (
        1 if conversation.groups == "all" else len(world.speakers(name)) // 2
        for name, conversation in world.conversations.items()
    )
    return max(1, *map(len, engine.turns), *groups)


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
        caps, on_call = loaded.caps_for(setup.roles), progress.model_called
        meter = (
            models.meter
            if models
            else CallMeter(run.journal, caps, offline=offline, on_call=on_call)
        )
        cast = Cast(loaded.world, loaded.cast, setup.spec.seed, models, setup.prompts, meter)
        players = with_user_agents(loaded.world, cast, setup.roles)
        engine = RoundEngine(loaded.world, players)
        # Rule-based agents gain nothing from threads, and are much faster without the graph.
        player = RoundPlayer(engine.play)
        if models and cast.has_models:
            agents = min(_most_at_once(engine), MAX_THREADS)
            # Enough replications at once to keep every allowed call busy, and one to spare.
            threads = -(-min(models.settings.concurrency, MAX_THREADS) // agents) + 1
            models.warm()
            player = RoundPlayer(round_player(engine, agents), threads)
        elif not models and caps and (concurrency := min(caps.concurrency, MAX_THREADS)) > 1:
            # Nothing else limits how many of the user's own agents decide at once.
            agents = min(_most_at_once(engine), concurrency)
            player = RoundPlayer(round_player(engine, agents), concurrency // agents)
        yield WorldEvaluator(run, engine, player, models)
