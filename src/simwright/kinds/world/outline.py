"""The outline of a world that its run stores, so that a report needs none of the world's code."""

from collections.abc import Mapping
from typing import Any

from simwright.agents.worlds.seating import Seating
from simwright.core.contract import Json
from simwright.core.persona import CastList
from simwright.core.variables import Text
from simwright.core.world import Action, World
from simwright.runtime.spec import StudySpec, write_variable


def world_outline(world: World, cast: CastList, spec: StudySpec) -> Json:
    """Return the world's roles, the order of a round, and how its people are drawn."""
    roles = {
        name: {
            "seats": world.seats[name],
            "actions": {key: _as_table(kind) for key, kind in role.actions.items()},
            "attributes": {key: _as_table(kind) for key, kind in role.attributes.items()},
            "sees_own": [*role.sees_own],
            "tools": [*role.tools_by_name],
            "memory": role.memory,
            "hears": {sender: [*parts] for sender, parts in role.hears.items()},
            "hears_later": {sender: [*parts] for sender, parts in role.hears_later.items()},
        }
        for name, role in world.roles.items()
    }
    seating = Seating(world, cast, spec.seed)
    return {
        "name": spec.simulator.world,
        "one_shot": world.one_shot,
        "start": spec.start,
        "roles": roles,
        "turns": world.turns,
        "drawn_once": seating.drawn_once,
        "drawn_each_round": seating.drawn_each_round,
        "conversations": {
            name: {
                "turn": turn,
                "roles": [*dict.fromkeys(world.conversations[name].roles)],
                "terms": {
                    key: _as_table(kind) for key, kind in world.conversations[name].terms.items()
                },
                "max_turns": world.conversations[name].max_turns,
            }
            for turn, name in world.conversation_turns.items()
        },
    }


def _as_table(action: Action) -> Mapping[str, Any]:
    if isinstance(action, Text):
        return {"type": "text", "max_chars": action.max_chars, "description": action.description}
    return write_variable(action)
