"""One round of a world as a graph that a user holds, with a node for each agent.

It has the shape of the graph in `round.py`, but its state is plain data that a checkpointer can
store: the design, the world's state before the round, and the moves so far. A node rebuilds the
round from those, which asks no agent. A move that has been checkpointed is never asked for again.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Annotated, Any

from langgraph.config import get_stream_writer
from typing_extensions import TypedDict

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.client import ModelPool
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine, move_key
from simwright.agents.worlds.memory_data import as_plain, state_as_data, state_from_data
from simwright.agents.worlds.replaced import with_user_agents
from simwright.core.contract import CallContext, Json
from simwright.core.conversation import conversations_as_json
from simwright.core.errors import InputError, error_prefix
from simwright.core.rounds import restored_move, summary_record
from simwright.core.scene import Move, Round, State
from simwright.core.seeds import derive_seed
from simwright.graphs.public import Invocation, PublicBuilder, advising_graph_caller
from simwright.graphs.world.round import RoundNodes, wire_round
from simwright.kinds.world.kind import world_setup
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Setup
from simwright.runtime.round_outputs import score_round


class RoundInput(TypedDict, total=False):
    """Any variables to set, the seed, and the `world_state` that an earlier round gave."""

    design: dict[str, Any]
    seed: int
    world_state: dict[str, Any] | None


class RoundOutput(TypedDict, total=False):
    """Each agent's move, the `conversations`, the `outputs`, and the next round's `world_state`."""

    moves: dict[str, dict[str, Any]]
    conversations: dict[str, list[dict[str, Any]]]
    outputs: dict[str, float]
    world_state: dict[str, Any] | None


def _add_moves(made: Json, new: Json | None) -> Json:
    """Join the moves of agents that ran at the same time. None begins a new round."""
    return {} if new is None else made | new


class PublicRoundState(RoundInput, total=False):
    """The input and the output, with the moves that have been `made` in this round.

    `turn` is that of the latest conversation, and `speakers` are those who speak next in it.
    """

    turn: int
    speakers: list[str]
    moves: dict[str, dict[str, Any]]
    conversations: dict[str, list[dict[str, Any]]]
    outputs: dict[str, float]
    made: Annotated[dict[str, Any], _add_moves]


@dataclass
class _OpenRound:
    """A round's engine and context, and the round as it stood before each turn so far."""

    engine: RoundEngine
    context: CallContext
    number: int
    cast_seed: int
    before_turn: list[Round]
    # The turn of the conversation under way, and how many moves its round has been brought up to.
    moves_applied: tuple[int, int] | None = None


@dataclass(frozen=True)
class _RoundNodes:
    setup: Setup
    turns: list[list[str]]

    def begin(self, state: Json) -> Json:
        self._round_before(0, state)
        return {"made": None, "speakers": []}

    def act(self, name: str, state: Json) -> Json:
        if state.get("speakers"):
            opened, played = self._round_in(state["turn"], state)
        else:
            turn = next(index for index, names in enumerate(self.turns) if name in names)
            opened, played = self._round_before(turn, state)
        with advising_graph_caller(), world_setup(self.setup).source.within():
            move = opened.engine.act(played, name, opened.context)
        made = {"action": as_plain(move.action), "reason": move.reason, "by": move.by}
        made |= {"tools": [*move.tool_calls]} if move.tool_calls else {}
        made |= {"summary": summary_record(move)} if move.summary else {}
        made |= {"clipped": [*move.clipped], "fallback": move.fallback}
        return {"made": {move_key(played, name): made}}

    def converse(self, turn: int, state: Json) -> Json:
        return {"turn": turn, "speakers": [*self._round_in(turn, state)[1].waiting]}

    def settle(self, turn: int, state: Json) -> Json:
        opened, played = self._round_before(turn + 1, state)
        if turn + 1 < len(self.turns):
            return {}
        with world_setup(self.setup).source.within():
            scored = score_round(opened.engine.world, played.scene, self.setup.problem.targets)
        after = played.state
        conversations = conversations_as_json(after.conversations)
        place = {"round": opened.number + 1, "cast_seed": opened.cast_seed}
        moves = (*(name for names in self.turns for name in names), *played.spoken)
        return {
            "moves": {key: state["made"][key] for key in moves},
            **({"conversations": conversations} if conversations else {}),
            "outputs": scored.outputs,
            "world_state": place | state_as_data(after),
        }

    def _round_before(self, turn: int, state: Json) -> tuple[_OpenRound, Round]:
        """Return the round as the earlier turns left it. A turn's agents may call this at once."""
        invocation = Invocation.current()
        with invocation.lock, world_setup(self.setup).source.within():
            opened: _OpenRound = invocation.kept or self._open(state, invocation.resources)
            invocation.kept, rounds = opened, opened.before_turn
            for earlier in range(len(rounds) - 1, turn):
                moves = _moves_made(state)
                rounds.append(opened.engine.settle(rounds[-1], earlier, moves, opened.context))
        return opened, rounds[turn]

    def _round_in(self, turn: int, state: Json) -> tuple[_OpenRound, Round]:
        """Return the round as far as the conversation of this turn has gone."""
        opened, _ = self._round_before(turn, state)
        with Invocation.current().lock, world_setup(self.setup).source.within():
            # The speakers of one step share the work, since they all read the same state.
            if opened.moves_applied != (progress := (turn, len(state["made"]))):
                before, moves = opened.before_turn[turn], _moves_made(state)
                opened.before_turn[turn] = opened.engine.converse(
                    before, turn, moves, opened.context
                )
                opened.moves_applied = progress
            return opened, opened.before_turn[turn]

    def _open(self, state: Json, resources: ExitStack) -> _OpenRound:
        setup, loaded = self.setup, world_setup(self.setup)
        seed = setup.spec.seed if state.get("seed") is None else state["seed"]
        if not isinstance(seed, int) or isinstance(seed, bool):
            raise InputError(f"seed is {seed!r:.60}. Give a whole number.")
        if not isinstance(changes := state.get("design") or {}, Mapping):
            raise InputError(f"design is {changes!r:.60}. Give a dict of the world's variables.")
        with error_prefix("design: "):
            design = setup.problem.space.checked({**(setup.spec.start or {}), **changes})
        journal, models = resources.enter_context(Journal()), None
        if setup.spec.model:
            write, node = get_stream_writer(), copy_context()
            models = ModelPool(
                setup.spec.model,
                journal,
                prompts=setup.prompts,
                on_call=lambda event: node.copy().run(write, event),
            )
            resources.enter_context(models)
        meter = models.meter if models else CallMeter(journal, loaded.caps_for(setup.roles))
        cast_seed = _cast_seed(state.get("world_state"), seed)
        cast = Cast(loaded.world, loaded.cast, cast_seed, models, setup.prompts, meter)
        # Each agent has a node to itself here, so a reply cannot reach another's interrupt.
        roles = replace(setup.roles, may_interrupt=True)
        engine = RoundEngine(loaded.world, with_user_agents(loaded.world, cast, roles))
        number, start = _read_state(state.get("world_state"), engine.initial)
        context = CallContext(f"round/{number}", derive_seed(seed, "round", number))
        return _OpenRound(
            engine, context, number, cast_seed, [engine.begin(design, start, context)]
        )


def _moves_made(state: Json) -> dict[str, Move]:
    return {key: restored_move(made) for key, made in state["made"].items()}


def _cast_seed(stored: Any, seed: int) -> int:
    """Return the seed that drew a state's people, since its memories belong to those people."""
    first = stored.get("cast_seed") if isinstance(stored, Mapping) else None
    return first if isinstance(first, int) else seed


def _read_state(stored: Any, initial: State) -> tuple[int, State]:
    """Return the number of rounds that have been played, and the state that they left."""
    if stored is None:
        return 0, initial
    parts = ("environment", "actions", "seen")
    if not (
        isinstance(stored, Mapping)
        and isinstance(stored.get("round"), int)
        and all(isinstance(stored.get(part), Mapping) for part in parts)
        and stored["actions"].keys() == initial.actions.keys()
        and stored["seen"].keys() == initial.seen.keys()
    ):
        raise InputError(
            "world_state is not a state of this world. Give the world_state that its last round "
            "returned, or None for a first round."
        )
    try:
        with error_prefix("world_state: "):
            return stored["round"], state_from_data(stored)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            "world_state has a memory that cannot be read. Give it as the last round returned it."
        ) from None


def round_builder(setup: Setup) -> PublicBuilder:
    """Wire the graph of a round in the study's world."""
    world = world_setup(setup).world
    turns = [[seat for role in turn for seat in world.seats[role]] for turn in world.turns]
    nodes = _RoundNodes(setup, turns)
    graph = PublicBuilder(PublicRoundState, input_schema=RoundInput, output_schema=RoundOutput)
    graph.bounds_its_steps = True
    parts = RoundNodes(
        nodes.begin,
        lambda name: partial(nodes.act, name),
        lambda turn: partial(nodes.settle, turn),
        lambda turn: partial(nodes.converse, turn),
        itemgetter("speakers"),
    )
    wire_round(graph, world, parts)
    return graph
