"""Forms the groups of a conversation, moves them on, and says what each agent learns of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from numpy.random import Generator

from simwright.core.conversation import TURNS, advanced, turn_key
from simwright.core.scene import Agent, Conversations, ConversationState, Move, Round, Scene
from simwright.core.world import World


def opened(world: World, name: str, scene: Scene, rng: Generator) -> tuple[ConversationState, ...]:
    """Return each group of the conversation `name`, before anyone has spoken."""
    cap = world.conversations[name].turn_cap(scene.design)
    return tuple(
        ConversationState(name, tuple(group), cap, ended=None if cap > 0 else "cap")
        for group in _groups(world, name, scene, rng)
    )


def _groups(world: World, name: str, scene: Scene, rng: Generator) -> Sequence[Sequence[str]]:
    conversation = world.conversations[name]
    seats = {role: [*world.seats[role]] for role in conversation.roles}
    if callable(conversation.groups):
        allowed = {seat for names in seats.values() for seat in names}
        return _checked_groups(name, conversation.groups(scene, rng), allowed)
    if conversation.groups == "all":
        return [[seat for names in seats.values() for seat in names]]
    if conversation.groups == "random":
        for names in seats.values():
            rng.shuffle(names)
    # A role that is listed twice fills both of its places from the same queue.
    queues = {role: iter(names) for role, names in seats.items()}
    return list(zip(*(queues[role] for role in conversation.roles), strict=False))


def _checked_groups(name: str, returned: object, allowed: set[str]) -> list[list[str]]:
    """Return the groups that a world's own function gave, or raise `ValueError`."""
    where = f"the groups of {name}"
    try:
        groups = [None if isinstance(g, str) else [*map(str, g)] for g in returned]  # type: ignore[attr-defined]
    except TypeError:
        groups = [None]
    checked, placed = [], set()
    for group in groups:
        if group is None or len(group) < 2:
            raise ValueError(
                f"{where} are {returned!r:.120}. Return a list of groups, each a list of two "
                "agents' names or more"
            )
        for agent in group:
            if agent not in allowed:
                raise ValueError(f"{where} include {agent!r:.60}, who is not an agent of its roles")
            if agent in placed:
                raise ValueError(f"{where} include {agent} twice. An agent may have one place")
            placed.add(agent)
        checked.append(group)
    return checked


def next_turn_key(state: ConversationState) -> str:
    """Return the name, within its round, of the turn that comes next."""
    return turn_key(state.name, state.next_speaker, len(state.turns))


def moved_on(
    played: Round, name: str, groups: Sequence[ConversationState], moves: Mapping[str, Move]
) -> Round:
    """Return the round after each of the `groups` has taken those of its turns that `moves` has."""
    spoken, states = dict(played.spoken), []
    for state in groups:
        while not state.ended and (key := next_turn_key(state)) in moves:
            spoken[key], state = moves[key], advanced(state, moves[key].action)
        states.append(state)
    conversations = MappingProxyType({**played.scene.conversations, name: tuple(states)})
    waiting = {state.next_speaker: state for state in states if not state.ended}
    scene = replace(played.scene, conversations=conversations)
    return replace(played, scene=scene, spoken=spoken, waiting=waiting)


def known_to(
    world: World,
    agent: Agent,
    agents: Mapping[str, Agent],
    conversations: Conversations,
    *channels: Mapping[str, Sequence[str]],
) -> Iterator[ConversationState]:
    """Yield the conversations that an agent took part in, and what it hears of the others."""
    listens = world.roles[agent.role].listens
    for name, groups in conversations.items():
        parts = [part for channel in channels for part in channel.get(name, ())]
        for state in groups:
            if agent.name in state.speakers:
                yield state
            elif parts and (not listens or any(listens(agent, agents[s]) for s in state.speakers)):
                yield state if TURNS in parts else _outcome_only(state, parts)


def _outcome_only(state: ConversationState, parts: Sequence[str]) -> ConversationState:
    terms = state.terms and MappingProxyType({part: state.terms[part] for part in parts})
    return replace(state, turns=(), offer=None, accepted_by=(), terms=terms)
