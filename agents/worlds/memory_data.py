"""Converts people's memories to plain data, for a checkpointer or the user's own agent."""

from collections.abc import Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

from simwright.agents.worlds.memory import summaries_of
from simwright.core.contract import Json
from simwright.core.conversation import (
    conversations_as_json,
    conversations_from_json,
    state_as_json,
)
from simwright.core.scene import (
    Agent,
    Memory,
    PastRound,
    PersonMemory,
    Recollection,
    State,
    Summary,
    frozen,
    thawed,
)

MEMORY_FORMAT = 1


def recollection_as_json(memory: Recollection) -> Json:
    """Return `View.memory` as the user's own agent is given it."""

    def as_json(part: Memory | Summary) -> Json:
        return {field.name: thawed(getattr(part, field.name)) for field in fields(part)}

    return {
        "rounds": [
            as_json(recalled) | {"conversations": [*map(state_as_json, recalled.conversations)]}
            for recalled in memory.rounds
        ],
        "summary": as_json(memory.summary),
        "summaries": {role: as_json(summary) for role, summary in memory.summaries.items()},
        "notes": memory.notes,
    }


def state_as_data(state: State) -> Json:
    """Return a state as dicts and lists. A past round is written once, for all who remember it."""
    data = {"environment": state.environment, "actions": state.actions, "seen": state.seen}
    if state.conversations:
        data["conversations"] = conversations_as_json(state.conversations)
    if state.memories:
        rounds = {past.number: past for m in state.memories.values() for past, _ in m.rounds}
        data["memory"] = {
            "format": MEMORY_FORMAT,
            "rounds": [*map(_round_as_data, rounds.values())],
            "people": {person: _memory_as_data(m) for person, m in state.memories.items()},
        }
    plain: Json = as_plain(data)
    return plain


def state_from_data(data: Mapping[str, Any]) -> State:
    """Undo `state_as_data`. Other data raises `KeyError`, `TypeError` or `ValueError`."""
    stored = data.get("memory", {"format": MEMORY_FORMAT, "rounds": [], "people": {}})
    if stored["format"] != MEMORY_FORMAT:
        raise ValueError("its memory has another format")
    rounds = {past["number"]: _round_from_data(past) for past in stored["rounds"]}
    memories = {}
    for person, memory in stored["people"].items():
        totals = {tuple(path): (total, count) for path, total, count in memory["totals"]}
        kept = tuple((rounds[number], tuple(seats)) for number, seats in memory["rounds"])
        memories[person] = PersonMemory(kept, totals, summaries_of(totals), memory["notes"])
    return State(
        **{part: frozen(data[part]) for part in ("environment", "actions", "seen")},
        conversations=conversations_from_json(data.get("conversations", {})),
        rounds=max(rounds, default=0),
        memories=MappingProxyType(memories),
    )


def as_plain(value: Any) -> Any:
    """Return a frozen value as dicts and lists. Unlike `thawed`, this keeps the types of keys."""
    if isinstance(value, Mapping):
        return {key: as_plain(inner) for key, inner in value.items()}
    return [as_plain(inner) for inner in value] if isinstance(value, tuple | list) else value


def _memory_as_data(memory: PersonMemory) -> Json:
    return {
        "rounds": [(past.number, seats) for past, seats in memory.rounds],
        "totals": [(path, *total) for path, total in memory.totals.items()],
        "notes": memory.notes,
    }


def _round_as_data(past: PastRound) -> Json:
    agents = [[getattr(a, field.name) for field in fields(a)] for a in past.agents.values()]
    parts = {"design": past.design, "agents": agents, "reasons": past.reasons}
    return {"number": past.number, "ended": state_as_data(past.ended), **parts}


def _round_from_data(data: Json) -> PastRound:
    agents = {values[0]: Agent(*frozen(values)) for values in data["agents"]}
    ended = state_from_data(data["ended"])
    return PastRound(data["number"], frozen(data["design"]), agents, ended, data["reasons"])
