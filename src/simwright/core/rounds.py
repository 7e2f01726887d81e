"""The task of a method that searches a world, and the journal's record of each round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from simwright.core.contract import Json, Request
from simwright.core.problem import Problem
from simwright.core.scene import Round, thawed
from simwright.core.variables import Design
from simwright.core.world import World

# Kinds of record. A round's key is its position, and so is a failed round's. Both say which round
# it `follows`: the one whose state it began in, or None for the world's first state.
ROUND, FAILED_ROUND, CAST, PATH = "round", "failed round", "cast", "path"


@dataclass(frozen=True)
class WorldTask:
    """What a method knows about a world. It holds nothing that could play a round.

    `rounds` is the search's initial budget, as a guide only: a run may be cut short or extended.
    `ask_model(template, values, schema, key)` fills a prompt and returns the model's reply as a
    `schema`, or None if no reply could be used. `ask_model` is None if the study has no model.
    """

    problem: Problem
    start: Design
    rounds: int
    one_shot: bool = False
    score_uses_design: bool = True
    ask_model: Callable[[str, Json, Any, str], Any] | None = None


def round_record(world: World, played: Round, step: int, branch: str) -> Json:
    """Return a round as the journal stores it. Empty parts of a move are left out.

    `step` counts the rounds before this one in its request, and `branch` is the request's label. A
    move's `own` key holds what only that agent was shown.
    """
    moves = {}
    for name, move in played.moves.items():
        agent = played.scene.agents[name]
        seen = played.seen[agent.role]
        parts = {
            "role": agent.role,
            "persona": agent.persona,
            "attributes": thawed(agent.attributes),
            "own": {key: thawed(seen[key][name]) for key in world.roles[agent.role].sees_own},
            "action": dict(move.action),
            "reason": move.reason,
            "by": move.by,
            "clipped": list(move.clipped),
            "fallback": move.fallback,
            "tools": list(move.tool_calls),
            "outputs": played.outputs.get(name),
        }
        moves[name] = {key: part for key, part in parts.items() if part}
    return {"step": step, "branch": branch, "moves": moves}


def rounds_in(requests: Sequence[Request]) -> int:
    """Return the number of rounds that the requests take."""
    return sum(request.n * (request.steps or 1) for request in requests)
