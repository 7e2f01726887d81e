"""Seats the user's own functions, runnables or graphs among the players of a world."""

from collections.abc import Mapping
from itertools import product
from typing import Any, TypedDict

from simwright.agents.roles.replaced import RoleContract, UserRoles
from simwright.agents.worlds.actions import action_ranges
from simwright.agents.worlds.engine import Players
from simwright.agents.worlds.speech import allowed_moves, term_ranges, validated_choice
from simwright.core.contract import CallContext, Json, Records
from simwright.core.conversation import MESSAGE, MOVE, state_as_json
from simwright.core.scene import Agent, Move, View, thawed
from simwright.core.variables import Choice
from simwright.core.world import REASON, Text, World

Turn = tuple[Agent, View, int]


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
    conversations: list[Json]
    conversation: Json | None
    actions: dict[str, Json]
    seed: int


def replaceable_names(world: World) -> list[str]:
    """Return the names by which agents can be replaced: those of roles, and of single seats."""
    seats = (seat for seats in world.seats.values() for seat in seats)
    return list(dict.fromkeys([*world.roles, *seats]))


def with_user_agents(world: World, cast: Players, roles: UserRoles, records: Records) -> Players:
    """Return the cast, with the user's replacements in their seats if there are any."""
    return _MixedCast(world, cast, roles, records) if roles else cast


class _MixedCast:
    """Asks a replacement where one is named for the seat or its role, and otherwise the cast."""

    def __init__(self, world: World, cast: Players, roles: UserRoles, records: Records) -> None:
        self._world, self._cast = world, cast
        self._forms = {}
        for role, seats in world.seats.items():
            # The keys of a reply for an ordinary move, and for a turn in each conversation.
            steps = {"": (*world.roles[role].actions, REASON)} | {
                step: (MOVE, *conversation.terms, MESSAGE, REASON)
                for step, conversation in world.conversations_of(role).items()
            }
            for seat, (step, keys) in product(seats, steps.items()):
                name = seat if seat in roles else role
                if form := roles.form(RoleContract(name, self._request, self._read, keys), records):
                    self._forms[seat, step] = form

    def seat(self, seed: int) -> Mapping[str, Agent]:
        return self._cast.seat(seed)

    def is_rule(self, agent: Agent) -> bool:
        return (agent.name, "") not in self._forms and self._cast.is_rule(agent)

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        if form := self._forms.get(
            (agent.name, view.conversation.name if view.conversation else "")
        ):
            return form((agent, view, context.seed), context)
        return self._cast.act(agent, view, context)

    def _request(self, turn: Turn) -> AgentRequest:
        agent, view, seed = turn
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
            | {"conversations": [*map(state_as_json, last.conversations)]},
            "conversations": [*map(state_as_json, view.conversations)],
            "conversation": state_as_json(view.conversation) if view.conversation else None,
            "actions": actions,
            "seed": seed,
        }

    def _read(self, turn: Turn, reply: Any, author: str) -> Move:
        agent, view, _ = turn
        return validated_choice(self._world, agent, view, reply, author)
