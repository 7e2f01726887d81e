"""The public description of a conversation, and the protocol that its speakers follow.

The protocol is that of alternating offers (Rubinstein, 1982), for any number of speakers. An offer
replaces the terms on the table, and those are agreed once every other speaker has accepted them.
Only a turn's typed parts have an effect: nothing is ever read out of what a speaker says.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Literal

from numpy.random import Generator

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.scene import (
    Conversations,
    ConversationState,
    Scene,
    Turn,
    Values,
    View,
    frozen,
    thawed,
)
from simwright.core.variables import Choice, Integer, Real, Text

# Each turn may be a model call whose prompt repeats the earlier turns.
MAX_TURNS = 1000
# The keys of a turn, besides its terms.
MOVE, MESSAGE = "move", "message"
OFFER, ACCEPT, TALK, LEAVE = "offer", "accept", "talk", "leave"
# A role that hears this part of a conversation is shown its turns, and not only its terms.
TURNS = "turns"
GROUPINGS = ("all", "fixed", "random")

Term = Real | Integer | Choice | Text
Rule = Callable[[View, Generator], Values]
Groups = Callable[[Scene, Generator], Sequence[Sequence[str]]]


@dataclass(frozen=True, kw_only=True)
class Conversation:
    """A step of a round, in which agents speak in turn until they agree, one leaves, or turns end.

    In each turn the speaker makes one `move`: it may `"offer"` a value for every term, `"accept"`
    the offer on the table, only `"talk"`, or `"leave"`. It may add a `message` for the others, and
    a `reason` that no other agent is shown.

    Args:
        roles: The roles that take part, in the order in which they speak.
        terms: What is to be agreed: a `Real`, `Integer`, `Choice` or `Text` by name. With no terms,
            the speakers can only talk or leave.
        brief: What a language model is told about the conversation.
        max_turns: The cap on the turns of all speakers together, or the name of the `Integer`
            variable of the design that sets it.
        groups: Who talks with whom. `"all"` puts all the agents of the roles in one group.
            `"fixed"` and `"random"` make groups with one agent for each entry of `roles`, in the
            order of the seats or drawn anew in each round. A function `groups(scene, rng)` returns
            lists of agents' names. All groups talk at the same time.
        rule: `rule(view, rng)` returns the speaker's turn when no language model plays it. Give one
            function, or a dict with a function for each role.
        bounds: `bounds(view)` returns narrower `(low, high)` ranges, by term, outside which this
            speaker can neither offer nor accept.
        after: `after(scene, rng)` returns changes to the environment once every group has ended.
        follows: Other roles and conversations that must come first in the round.
        max_chars: The length to which a longer message is cut.
    """

    roles: Sequence[str]
    terms: Mapping[str, Term] = field(default_factory=dict)
    brief: str = ""
    max_turns: int | str = 10
    groups: Literal["all", "fixed", "random"] | Groups = "all"
    rule: Rule | Mapping[str, Rule] | None = None
    bounds: Callable[[View], Mapping[str, tuple[float, float]]] | None = None
    after: Callable[[Scene, Generator], Values] | None = None
    follows: Sequence[str] = ()
    max_chars: int = 400

    def rule_of(self, role: str) -> Rule | None:
        """Return the rule that speaks for a role, if it has one."""
        return self.rule.get(role) if isinstance(self.rule, Mapping) else self.rule

    def turn_cap(self, design: Values) -> int:
        """Return the most turns that a group may take under this design."""
        turns = design[self.max_turns] if isinstance(self.max_turns, str) else self.max_turns
        return min(int(turns), MAX_TURNS)


def advanced(state: ConversationState, action: Values) -> ConversationState:
    """Return a conversation after its next speaker's turn, which has already been validated."""
    speaker, move = state.next_speaker, action[MOVE]
    offer, accepted_by = state.offer, state.accepted_by
    terms: Values | None = None
    if move == OFFER:
        terms = MappingProxyType({k: v for k, v in action.items() if k not in (MOVE, MESSAGE)})
        offer, accepted_by = terms, (speaker,)
    elif move == ACCEPT:
        terms, accepted_by = offer, tuple(dict.fromkeys([*accepted_by, speaker]))
    turns = (*state.turns, Turn(speaker, move, terms, action.get(MESSAGE, "")))
    state = replace(state, turns=turns, offer=offer, accepted_by=accepted_by)
    if move == LEAVE:
        return replace(state, ended="left", left=speaker)
    if len(accepted_by) == len(state.speakers):
        return replace(state, ended="agreed", terms=offer)
    return state if state.turns_left else replace(state, ended="cap")


def turn_key(conversation: str, speaker: str, index: int) -> str:
    """Return the name of a turn within its round. An agent is in one group at most."""
    return f"{conversation}/{speaker}/{index}"


def state_as_json(state: ConversationState) -> Json:
    """Return a conversation as plain dicts and lists, with the names of its fields as keys."""
    turns = [{name: getattr(turn, name) for name in Turn.__slots__} for turn in state.turns]
    values = {name: getattr(state, name) for name in ConversationState.__slots__}
    return dict(thawed(values | {"turns": tuple(turns)}))


def conversations_as_json(conversations: Conversations) -> dict[str, list[Json]]:
    """Return a round's conversations as plain data."""
    return {name: [*map(state_as_json, groups)] for name, groups in conversations.items()}


def conversations_from_json(stored: Any) -> Conversations:
    """Undo `conversations_as_json`. Raise `InputError` for data of another shape."""

    def state(values: Values) -> ConversationState:
        turns = tuple(Turn(**turn) for turn in values["turns"])
        return replace(ConversationState(**values), turns=turns)

    try:
        return {name: tuple(map(state, groups)) for name, groups in frozen(stored).items()}
    except (AttributeError, KeyError, TypeError):
        raise InputError("its conversations are not as a round returned them.") from None
