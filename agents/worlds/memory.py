"""Keeps what each person remembers from one round to the next, and summarises the oldest rounds.

A memory is part of a round's immutable `State`, so a branch shares it until it plays a round of its
own. It refers to whole past rounds, which all people share, and a person's part of one is worked
out when it is recalled. A thousand agents that all hear one another thus cost a thousand entries a
round, and not a million.

A person whose role has `memory=n` holds up to 2n rounds. The oldest n are then summarised together,
so a model is called once in n rounds. The rule form of a summary is averages and counts, and is
always kept. A model adds notes in its own words, which travel with its move into the journal.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from simwright.core.conversation import turn_key
from simwright.core.scene import (
    Agent,
    Memory,
    PastRound,
    PersonMemory,
    Round,
    State,
    Summary,
    SummaryNotes,
    Totals,
    frozen,
)
from simwright.core.variables import Choice
from simwright.core.world import World

NOTHING_REMEMBERED = PersonMemory()
# Returns what the agent in a seat did, saw and heard in a past round.
Recall = Callable[[PastRound, str], Memory]


def rounds_kept(world: World, agents: Mapping[str, Agent], agent: Agent) -> int:
    """Return the longest `memory` among the person's roles, or 0 if none of them has one."""
    roles = (agents[seat].role for seat in (agent.name, *agent.other_seats))
    return max(world.roles[role].memory for role in roles)


def is_due(memory: PersonMemory, kept: int) -> bool:
    """Return whether the oldest rounds are to be summarised in the round that is under way."""
    return bool(kept) and len(memory.rounds) >= 2 * kept


def with_memories(world: World, before: State, played: Round, recall: Recall) -> State:
    """Return the state in which a round ended, with that round added to people's memories."""
    scene, roles = played.scene, world.roles
    people = [a for a in scene.agents.values() if a.person != a.name or roles[a.role].memory]
    if world.one_shot or not people:
        return played.state
    reasons = {seat: move.reason for seat, move in played.moves.items() if move.reason}
    past = PastRound(before.rounds + 1, scene.design, scene.agents, played.state, reasons)
    memories, written = dict(before.memories), dict(_summaries_written(played))
    for agent in filter(is_first_seat, people):
        memory = memories.get(agent.person, NOTHING_REMEMBERED)
        kept, notes = rounds_kept(world, scene.agents, agent), written.get(agent.name)
        # Someone who had no turn in this round gets a while longer to write their own summary.
        if is_due(memory, kept) and (notes or len(memory.rounds) >= 3 * kept):
            memory = _summarised(world, memory, kept, notes, recall)
        earlier = memory.rounds if kept else ()
        rounds = (*earlier, (past, (agent.name, *agent.other_seats)))
        memories[agent.person] = PersonMemory(rounds, memory.totals, memory.summaries, memory.notes)
    return replace(played.state, rounds=past.number, memories=MappingProxyType(memories))


def is_first_seat(agent: Agent) -> bool:
    """Return whether this is the one seat, of all that a person holds, that keeps their memory."""
    return all(agent.name < other for other in agent.other_seats)


def _summaries_written(played: Round) -> Iterator[tuple[str, SummaryNotes]]:
    """Yield each seat whose move or turn in this round came with a summary."""
    yield from ((seat, move.summary) for seat, move in played.moves.items() if move.summary)
    for name, groups in played.scene.conversations.items():
        for index, turn in (pair for group in groups for pair in enumerate(group.turns)):
            if summary := played.spoken[turn_key(name, turn.speaker, index)].summary:
                yield turn.speaker, summary


def _summarised(
    world: World, memory: PersonMemory, kept: int, notes: SummaryNotes | None, recall: Recall
) -> PersonMemory:
    """Return the memory with all but its newest `kept` rounds replaced by their summary."""
    totals = dict(memory.totals)
    for past, seats in memory.rounds[:-kept]:
        for recalled in (recall(past, seat) for seat in seats):
            for path, value in _figures(world, past.agents, recalled):
                total, count = totals.get(key := (recalled.role, *path), (0, 0))
                totals[key] = (total + 1, 0) if value is None else (total + value, count + 1)
    text = notes.text if notes and notes.text else memory.notes
    return PersonMemory(memory.rounds[-kept:], totals, summaries_of(totals), text)


def _figures(
    world: World, agents: Mapping[str, Agent], recalled: Memory
) -> Iterator[tuple[tuple[Any, ...], float | None]]:
    """Yield each number to average, and with None each event to count, by its place in a `Summary`.

    Free text is left out, since the count of each distinct text would grow without limit.
    """

    def chosen(place: tuple[str, ...], role: str, action: Mapping[str, Any]) -> Iterable[Any]:
        for name, value in action.items():
            if isinstance(world.roles[role].actions[name], Choice):
                yield (*place, name, value), None
            elif not isinstance(value, str):
                yield (*place, name), value

    yield ("rounds",), None
    yield from chosen(("action",), recalled.role, recalled.action)
    for key, value in recalled.sees.items():
        if isinstance(value, int | float):
            yield ("sees", key), value
    for sender, message in recalled.messages.items():
        yield from chosen(("messages", agents[sender].role), agents[sender].role, message)
    for conversation in recalled.conversations:
        place = ("conversations", conversation.name)
        yield (*place, "ended", conversation.ended), None
        for name, value in (conversation.terms or {}).items():
            if isinstance(world.conversations[conversation.name].terms[name], Choice):
                yield (*place, "terms", name, value), None
            elif not isinstance(value, str):
                yield (*place, "terms", name), value


def summaries_of(totals: Totals) -> Mapping[str, Summary]:
    """Return the summary of each role that a person has played, from their running totals."""
    tree: dict[Any, Any] = {}
    for (*branches, leaf), (total, count) in totals.items():
        node = tree
        for branch in branches:
            node = node.setdefault(branch, {})
        node[leaf] = total / count if count else total
    return MappingProxyType({role: Summary(**frozen(parts)) for role, parts in tree.items()})
