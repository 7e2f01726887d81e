"""The task of a method that searches a world, and the journal's record of each round."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from simwright.core.contract import Json, Request
from simwright.core.conversation import turn_key
from simwright.core.problem import Problem
from simwright.core.scene import ConversationState, Move, Round, SummaryNotes, frozen, thawed
from simwright.core.stand_ins import StandIns
from simwright.core.variables import Design
from simwright.core.world import World

# Kinds of record. A round's key is its position, and so is a failed round's. Both say which round
# it `follows`: the one whose state it began in, or None for the world's first state.
ROUND, FAILED_ROUND, CAST, PATH = "round", "failed round", "cast", "path"
# Who made a move that imitates a model's, and the branch of the rounds that have such moves.
STAND_IN = "stand-in"
# The keys of a move's record that describe its agent, and so hold for that agent's turns too.
_ABOUT_THE_AGENT = ("role", "persona", "attributes", "own")


@dataclass(frozen=True)
class WorldTask:
    """What a method knows about a world. It holds nothing that could play a real round.

    `rounds` is the search's initial budget, as a guide only: a run may be cut short or extended.
    `ask_model(template, values, schema, key)` fills a prompt and returns the model's reply as a
    `schema`, or None if no reply could be used. `ask_model` is None if the study has no model.
    `stand_ins` imitate the world's model agents, if the search may use such.
    """

    problem: Problem
    start: Design
    rounds: int
    one_shot: bool = False
    score_uses_design: bool = True
    ask_model: Callable[[str, Json, Any, str], Any] | None = None
    stand_ins: StandIns | None = None


def round_record(world: World, played: Round, step: int, branch: str) -> Json:
    """Return a round as the journal stores it. Empty parts of a move are left out.

    `step` counts the rounds before this one in its request, and `branch` is the request's label. A
    move's `own` key holds what only that agent was shown. An agent whose role only talks has a
    move with no `action`, and its turns are among the round's `conversations`.
    """
    moves = {}
    for name, move in played.moves.items():
        agent = played.scene.agents[name]
        # An agent that only talks, and has had no turn, may lack a value of its own.
        own = {
            key: values[name]
            for key in world.roles[agent.role].sees_own
            if isinstance(values := played.seen[agent.role].get(key), Mapping) and name in values
        }
        parts = {
            "role": agent.role,
            "persona": agent.persona,
            "attributes": thawed(agent.attributes),
            "own": thawed(own),
            "outputs": played.outputs.get(name),
        }
        moves[name] = {key: part for key, part in parts.items() if part} | _move_record(move)
    record = {"step": step, "branch": branch, "moves": moves}
    conversations = []
    for turn, name in world.conversation_turns.items():
        before = sum(world.roles[role].count for roles in world.turns[:turn] for role in roles)
        for state in played.scene.conversations[name]:
            conversations.append(_conversation_record(played, state) | {"moves_before": before})
    return record | {"conversations": conversations} if conversations else record


def _move_record(move: Move) -> Json:
    parts = {
        "action": dict(move.action),
        "reason": move.reason,
        "by": move.by,
        "clipped": list(move.clipped),
        "fallback": move.fallback,
        "tools": list(move.tool_calls),
        "summary": summary_record(move),
    }
    return {key: part for key, part in parts.items() if part}


def summary_record(move: Move) -> Json:
    """Return the summary that came with a move as it is stored, or nothing if none did."""
    return {key: part for key, part in asdict(move.summary).items() if part} if move.summary else {}


def restored_move(record: Json) -> Move:
    """Return the parts of a stored move that later rounds depend on."""
    summary = SummaryNotes(**record["summary"]) if "summary" in record else None
    return Move(frozen(record.get("action", {})), record.get("reason", ""), summary=summary)


def _conversation_record(played: Round, state: ConversationState) -> Json:
    turns = [
        {"agent": turn.speaker} | _move_record(played.spoken[turn_key(state.name, turn.speaker, i)])
        for i, turn in enumerate(state.turns)
    ]
    outcome = {"ended": state.ended, "terms": thawed(state.terms), "left": state.left}
    return {"name": state.name, "speakers": [*state.speakers], **outcome, "turns": turns}


def recorded_moves_by_key(record: Json) -> dict[str, Json]:
    """Return a journalled round's moves and turns, under the keys that the round engine uses."""
    return dict(record.get("moves", {})) | {
        turn_key(conversation["name"], turn["agent"], index): turn
        for conversation in record.get("conversations", ())
        for index, turn in enumerate(conversation["turns"])
    }


def each_move(record: Json) -> list[tuple[str, Json]]:
    """Return the agent and the record of each move and each spoken turn, in the round's order.

    A turn is given as a move of its speaker, with the keys `conversation`, `group` and `turn`, of
    which the last two count from 1. A group's last turn also has the keys `ended` and `terms`.
    """
    moves = record.get("moves", {})
    made = [(agent, move) for agent, move in moves.items() if "action" in move]
    ordered: list[tuple[str, Json]] = []
    groups, taken = Counter[str](), 0
    for conversation in record.get("conversations", ()):
        ordered += made[taken : (taken := conversation["moves_before"])]
        groups[name := conversation["name"]] += 1
        for number, turn in enumerate(conversation["turns"], 1):
            speaker = {k: v for k, v in moves[turn["agent"]].items() if k in _ABOUT_THE_AGENT}
            place = {"conversation": name, "group": groups[name], "turn": number}
            if number == len(conversation["turns"]):
                place |= {key: conversation[key] for key in ("ended", "terms")}
            ordered.append((turn["agent"], speaker | turn | place))
    return ordered + made[taken:]


def rounds_in(requests: Sequence[Request]) -> int:
    """Return the number of rounds that the requests take."""
    return sum(request.n * (request.steps or 1) for request in requests)
