"""Seats the user's own functions, runnables or graphs among the players of a world.

A graph that takes chat messages is asked as `chat_agent` says. Any other player gets an
`AgentRequest`. The calls that either makes are journalled and capped as `own_agent` says.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from simwright.agents.models.client import UnusableReply
from simwright.agents.roles.replaced import RoleContract, UserRoles
from simwright.agents.worlds.actions import action_ranges
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import Players
from simwright.agents.worlds.memory_data import recollection_as_json
from simwright.agents.worlds.speech import (
    allowed_moves,
    fallback_move,
    term_ranges,
    validated_choice,
)
from simwright.agents.worlds.tool_use import shown_call
from simwright.core.contract import CallContext, Json
from simwright.core.conversation import MESSAGE, MOVE, state_as_json
from simwright.core.model_settings import caps_alone
from simwright.core.scene import Agent, Move, View, thawed
from simwright.core.variables import Choice, Text
from simwright.core.world import REASON, World

if TYPE_CHECKING:
    from simwright.agents.worlds.own_agent import CallRecorder

# The key of a journalled reply that says why there was no usable one. No action has such a name.
_UNUSABLE = "unusable reply"
# Checkpoints cost more than a plain function does. A player is spared them if it has made no call
# of a model or a tool in this many moves, until it does make one.
_QUIET_MOVES = 20


class Turn(NamedTuple):
    """What a replacement's move is made from, and the recorder of its calls."""

    agent: Agent
    view: View
    seed: int
    recorder: "CallRecorder"


class AgentRequest(TypedDict):
    """The fields of the agent's `View`, the `actions` that it may choose, and a random `seed`.

    For a turn in a `conversation`, the actions are the `move`, the terms and the `message`.
    """

    name: str
    role: str
    attributes: Json
    design: Json
    sees: Json
    messages: Json
    last: Json
    memory: Json
    conversations: list[Json]
    conversation: Json | None
    actions: dict[str, Json]
    seed: int


def replaceable_names(world: World) -> list[str]:
    """Return the names by which agents can be replaced: those of roles, and of single seats."""
    seats = (seat for seats in world.seats.values() for seat in seats)
    return list(dict.fromkeys([*world.roles, *seats]))


def with_user_agents(world: World, cast: Cast, roles: UserRoles) -> Players:
    """Return the cast, with the user's replacements in their seats if there are any."""
    return _MixedCast(world, cast, roles) if roles else cast


class _MixedCast:
    """Asks a replacement where one is named for the seat or its role, and otherwise the cast."""

    def __init__(self, world: World, cast: Cast, roles: UserRoles) -> None:
        assert cast.meter, "a replacement's replies are journalled"
        self._world, self._cast, self._roles, self._meter = world, cast, roles, cast.meter
        # How often each player has moved in this process, and those that have made any call.
        self._moves, self._callers = Counter[str](), set[str]()
        self._forms = {}
        for role, seats in world.seats.items():
            # The keys of a reply for an ordinary move, and for a turn in each conversation.
            steps = {"": (*world.roles[role].actions, REASON)} | {
                step: (MOVE, *conversation.terms, MESSAGE, REASON)
                for step, conversation in world.conversations_of(role).items()
            }
            for seat, (step, keys) in product(seats, steps.items()):
                name = seat if seat in roles else role
                run = partial(self._run, name)
                contract = RoleContract(name, self._request, self._read, (*keys, _UNUSABLE), run)
                if form := roles.form(contract, self._meter.records):
                    self._forms[seat, step] = form

    def seat(self, seed: int) -> Mapping[str, Agent]:
        return self._cast.seat(seed)

    def is_rule(self, agent: Agent) -> bool:
        return (agent.name, "") not in self._forms and self._cast.is_rule(agent)

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        from simwright.agents.worlds.own_agent import CallRecorder, forget_checkpoints

        step = view.conversation.name if view.conversation else ""
        if (form := self._forms.get((agent.name, step))) is None:
            return self._cast.act(agent, view, context)
        limit = self._world.roles[agent.role].max_tool_calls
        recorder = CallRecorder(self._meter, context.key, agent.role, limit)
        move = form(Turn(agent, view, context.seed, recorder), context)
        forget_checkpoints(self._meter.records, context.key)
        return replace(move, tool_calls=tuple(map(shown_call, recorder.tool_calls)))

    def _run(
        self, name: str, turn: Turn, context: CallContext, invoke: Callable[[Any], Any]
    ) -> Any:
        """Return the player's reply, with its calls recorded and its graphs' steps checkpointed."""
        from simwright.agents.worlds.chat_agent import ChatMove, takes_messages
        from simwright.agents.worlds.own_agent import recorded, resumable

        player, records, request = (
            self._roles.players[name],
            self._meter.records,
            self._request(turn),
        )
        may_call = name in self._callers or self._moves[name] < _QUIET_MOVES

        def run(changes: Json, key: str) -> Any:
            call = partial(invoke, {**request, **changes})
            # Where a player may interrupt, the user's own checkpointer keeps its steps.
            if may_call and not self._roles.may_interrupt:
                store = getattr(player, "store", None)
                call = partial(resumable, call, turn.recorder, records, key, store)
            return recorded(call, turn.recorder)

        try:
            if not takes_messages(player):
                return run({}, context.key)
            settings = self._meter.caps or caps_alone({})
            question, schema = self._cast.question(turn.agent, turn.view, settings.context_chars)
            check = partial(self._read, turn, author="")
            move = ChatMove(question, schema, check, self._cast.prompts, settings, turn.recorder)
            return move.ask(run, records, context.key)
        except UnusableReply as error:
            return {_UNUSABLE: str(error)}
        finally:
            self._moves[name] += 1
            self._callers |= {name} if turn.recorder.has_calls else set()

    def _request(self, turn: Turn) -> AgentRequest:
        agent, view, seed, _ = turn
        role, last = self._world.roles[agent.role], view.last
        kinds = role.actions
        if view.conversation:
            talk = self._world.conversations[view.conversation.name]
            ranges = term_ranges(talk, view)
            move = Choice(allowed_moves(talk, view))
            kinds = {MOVE: move, **talk.terms, MESSAGE: Text(talk.max_chars)}
        else:
            ranges = action_ranges(role, view)
        actions: dict[str, Json] = {}
        for name, kind in kinds.items():
            if isinstance(kind, Choice):
                actions[name] = {"values": list(kind.values)}
            elif isinstance(kind, Text):
                actions[name] = {"max_chars": kind.max_chars}
            else:
                actions[name] = dict(zip(("low", "high"), ranges[name], strict=True))
        return {
            "name": view.name,
            "role": agent.role,
            "attributes": thawed(view.attributes),
            "design": thawed(view.design),
            "sees": thawed(view.sees),
            "messages": thawed(view.messages),
            "last": thawed({"action": last.action, "sees": last.sees, "messages": last.messages})
            | {"name": last.name, "conversations": [*map(state_as_json, last.conversations)]},
            "memory": recollection_as_json(view.memory),
            "conversations": [*map(state_as_json, view.conversations)],
            "conversation": state_as_json(view.conversation) if view.conversation else None,
            "actions": actions,
            "seed": seed,
        }

    def _read(self, turn: Turn, reply: Any, author: str) -> Move:
        agent, view, *_ = turn
        if _UNUSABLE in reply:
            return fallback_move(self._world, agent, view, author, reply[_UNUSABLE])
        return validated_choice(self._world, agent, view, reply, author)
