"""Seats the user's own functions, runnables or graphs among the players of a world."""

from collections.abc import Mapping
from typing import Any, TypedDict

from simwright.agents.roles.replaced import RoleContract, UserRoles
from simwright.agents.worlds.actions import action_ranges, validated_move
from simwright.agents.worlds.engine import Players
from simwright.core.contract import CallContext, Json, Records
from simwright.core.scene import Agent, Move, View, thawed
from simwright.core.variables import Choice
from simwright.core.world import REASON, Text, World

Turn = tuple[Agent, View, int]


class AgentRequest(TypedDict):
    """The fields of the agent's `View`, the `actions` that it may choose, and a random `seed`."""

    name: str
    role: str
    attributes: Json
    design: Json
    sees: Json
    messages: Json
    last: Json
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
            keys = (*world.roles[role].actions, REASON)
            for seat in seats:
                name = seat if seat in roles else role
                if form := roles.form(RoleContract(name, self._request, self._read, keys), records):
                    self._forms[seat] = form

    def seat(self, seed: int) -> Mapping[str, Agent]:
        return self._cast.seat(seed)

    def is_rule(self, agent: Agent) -> bool:
        return agent.name not in self._forms and self._cast.is_rule(agent)

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        if form := self._forms.get(agent.name):
            return form((agent, view, context.seed), context)
        return self._cast.act(agent, view, context)

    def _request(self, turn: Turn) -> AgentRequest:
        agent, view, seed = turn
        role, last = self._world.roles[agent.role], view.last
        ranges = action_ranges(role, view)
        actions: dict[str, Json] = {}
        for name, kind in role.actions.items():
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
            "last": thawed({"action": last.action, "sees": last.sees, "messages": last.messages}),
            "actions": actions,
            "seed": seed,
        }

    def _read(self, turn: Turn, reply: Any, author: str) -> Move:
        agent, view, _ = turn
        return validated_move(self._world.roles[agent.role], view, reply, author)
