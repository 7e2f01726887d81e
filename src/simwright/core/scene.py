"""The values that pass through a round of a world. They are immutable, so branches share them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from types import MappingProxyType
from typing import Any, Literal

Values = Mapping[str, Any]
EMPTY: Values = MappingProxyType({})
_PLAIN = (float, int, str, bool, type(None))


@dataclass(frozen=True, slots=True)
class Agent:
    """One agent in a round. `persona` is the name of its persona, or empty if it has none.

    `person` identifies who holds the seat, in every round and role. For someone who keeps a single
    seat it is the seat's `name`. `other_seats` are those that the person holds in other roles.
    """

    name: str
    role: str
    attributes: Values
    persona: str = ""
    person: str = ""
    other_seats: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.person:
            object.__setattr__(self, "person", self.name)


@dataclass(frozen=True, slots=True)
class Turn:
    """One turn of a conversation, as the other speakers perceive it.

    Attributes:
        speaker: The agent's name.
        move: `"offer"`, `"accept"`, `"talk"` or `"leave"`.
        terms: The terms that were offered or accepted, or None.
        message: What the speaker said, which may be empty.
    """

    speaker: str
    move: str
    terms: Values | None
    message: str


@dataclass(frozen=True, slots=True)
class ConversationState:
    """One group's conversation so far and, once it has ended, its outcome. It is read-only.

    Attributes:
        name: The conversation's name in the world.
        speakers: The agents' names, in the order in which they speak.
        max_turns: The cap on the turns of all speakers together.
        turns: Each `Turn` so far.
        offer: The terms on the table, or None before the first offer.
        accepted_by: Whoever made that offer, and then those who have accepted it.
        ended: `"agreed"`, `"left"` or `"cap"`, or None while the conversation goes on.
        terms: The agreed terms, or None if there is no agreement.
        left: The agent who left, or None.
    """

    name: str
    speakers: tuple[str, ...]
    max_turns: int
    turns: tuple[Turn, ...] = ()
    offer: Values | None = None
    accepted_by: tuple[str, ...] = ()
    ended: Literal["agreed", "left", "cap"] | None = None
    terms: Values | None = None
    left: str | None = None

    @property
    def next_speaker(self) -> str:
        """The agent whose turn comes next."""
        return self.speakers[len(self.turns) % len(self.speakers)]

    @property
    def turns_left(self) -> int:
        """The turns that may still be taken, including the next."""
        return self.max_turns - len(self.turns)


# The groups of each conversation of a round, by its name.
Conversations = Mapping[str, tuple[ConversationState, ...]]


@dataclass(frozen=True, slots=True)
class Memory:
    """What an agent did, saw and heard in one round, including messages sent after it.

    `name` and `role` are the agent's at the time. The rounds in `View.memory` also have the
    `design`, its `reason`, and `rounds_ago`, which is 0 for a move of this round in another role.
    """

    action: Values
    sees: Values
    messages: Mapping[str, Values]
    conversations: tuple[ConversationState, ...] = ()
    name: str = ""
    role: str = ""
    design: Values = field(default_factory=lambda: EMPTY)
    reason: str = ""
    rounds_ago: int = 1


@dataclass(frozen=True, slots=True)
class Summary:
    """The rounds that an agent no longer remembers in full: means of numbers, counts of choices.

    `messages` are by the senders' role. Each of `conversations` has how they `ended`, and `terms`.
    """

    rounds: int = 0
    action: Values = field(default_factory=lambda: EMPTY)
    sees: Values = field(default_factory=lambda: EMPTY)
    messages: Mapping[str, Values] = field(default_factory=lambda: EMPTY)
    conversations: Mapping[str, Values] = field(default_factory=lambda: EMPTY)


@dataclass(frozen=True, slots=True)
class Recollection:
    """What a person remembers: the latest `rounds`, oldest first, and a summary of those before.

    `summary` is for the present role, and `summaries` for each of the person's roles. `notes` is
    what a model wrote about the summarised rounds.
    """

    rounds: tuple[Memory, ...] = ()
    summary: Summary = Summary()
    summaries: Mapping[str, Summary] = field(default_factory=lambda: EMPTY)
    notes: str = ""
    # How many of the oldest `rounds` are to be summarised along with this move.
    _to_summarise: int = field(default=0, repr=False)


@dataclass(frozen=True, slots=True)
class View:
    """What an agent knows when it moves. It is read-only.

    Attributes:
        name: The agent's name.
        attributes: The agent's attributes.
        design: The design that is being played.
        sees: The keys of the environment that the agent's role sees.
        messages: What the agent has heard in this round, by sender.
        last: Its memory of the last round, with `action`, `sees`, `messages` and `conversations`.
        conversations: Those that have ended in this round, and that it took part in or hears.
        conversation: The conversation in which it is to speak now, or None for an ordinary move.
        memory: If the role has a `memory`, the latest `rounds`, and a `summary` of those before.
        tools: For a rule, the role's tools by name. Each takes its arguments as keywords.
    """

    name: str
    attributes: Values
    design: Values
    sees: Values
    messages: Mapping[str, Values]
    last: Memory
    conversations: tuple[ConversationState, ...] = ()
    conversation: ConversationState | None = None
    memory: Recollection = Recollection()
    tools: Mapping[str, Callable[..., Any]] = field(default_factory=lambda: EMPTY, compare=False)
    # For the role's tools, which may read what the agent itself does not see.
    _scene: "Scene | None" = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, slots=True)
class Scene:
    """The state of a round so far, as the world's functions see it. It is read-only.

    Attributes:
        design: The design that is being played.
        environment: The environment's current values.
        agents: The agents by name, each with a `role`, `attributes`, `persona` and `person`.
        actions: The actions of the agents that have moved, by name.
        conversations: For each conversation so far, the `ConversationState` of each of its groups.
    """

    design: Values
    environment: Values
    agents: Mapping[str, Agent]
    actions: Mapping[str, Values]
    conversations: Conversations = field(default_factory=lambda: EMPTY)

    def actions_of(self, role: str) -> dict[str, Values]:
        """Return the actions of a role's agents, by name. It is empty until they have moved."""
        return {n: action for n, action in self.actions.items() if self.agents[n].role == role}


@dataclass(frozen=True, slots=True)
class PastRound:
    """A round that people remember. The state in which it `ended` has no memories of its own."""

    number: int
    design: Values
    agents: Mapping[str, Agent]
    ended: "State"
    reasons: Mapping[str, str]


# A sum and its number of terms, or a count and 0, by role and then by place in a `Summary`.
Totals = Mapping[tuple[Any, ...], tuple[float, int]]


@dataclass(frozen=True, slots=True)
class PersonMemory:
    """A person's latest rounds with the seats held in each, and what is left of earlier rounds."""

    rounds: tuple[tuple[PastRound, tuple[str, ...]], ...] = ()
    totals: Totals = field(default_factory=dict)
    summaries: Mapping[str, Summary] = field(default_factory=lambda: EMPTY)
    notes: str = ""


@dataclass(frozen=True, slots=True)
class State:
    """What one round passes to the next. `seen` is the environment as each role saw it.

    `position` is that round's position in the run, or None for the world's initial state.
    `memories` are by `Agent.person`. If there are any, `rounds` counts the rounds of this branch.
    """

    environment: Values
    actions: Mapping[str, Values]
    seen: Mapping[str, Values]
    position: int | None = field(default=None, compare=False)
    conversations: Conversations = field(default_factory=lambda: EMPTY)
    rounds: int = 0
    memories: Mapping[str, PersonMemory] = field(default_factory=lambda: EMPTY)


@dataclass(frozen=True, slots=True)
class SummaryNotes:
    """Who summarised an agent's oldest rounds, and a model's `text` about them.

    If no reply of the model was usable, the rule did it and `fallback` says why.
    """

    text: str = ""
    by: str = "rule"
    fallback: str = ""


@dataclass(frozen=True, slots=True)
class Move:
    """An agent's action, clipped to its ranges. `by` is "rule" or a model's name.

    `clipped` names the parts that were out of range. If no reply of the model was usable, the
    action repeats the last one and `fallback` says why. Each of `tool_calls` has the `tool`, its
    `arguments`, and its `result` or `error`. A move has a `summary` if the agent's oldest rounds
    were summarised with it.
    """

    action: Values
    reason: str = ""
    by: str = "rule"
    clipped: tuple[str, ...] = ()
    fallback: str = ""
    tool_calls: tuple[Values, ...] = ()
    summary: SummaryNotes | None = None


@dataclass(frozen=True, slots=True)
class Round:
    """A round in progress. Once all agents have moved, `state` is the next round's start.

    `spoken` has the turns of its conversations, by `turn_key`. While a conversation goes on,
    `waiting` has the group of each agent that is to speak next.
    Once it is scored, `outputs` has each agent's own outputs, by the agent's name.
    """

    scene: Scene
    state: State
    moves: Mapping[str, Move] = field(default_factory=dict)
    seen: Mapping[str, Values] = field(default_factory=dict)
    outputs: Mapping[str, Values] = field(default_factory=dict)
    spoken: Mapping[str, Move] = field(default_factory=dict)
    waiting: Mapping[str, ConversationState] = field(default_factory=dict)


def frozen(value: Any) -> Any:
    """Return an immutable copy, with read-only mappings, and tuples for lists and arrays."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Mapping):
        return MappingProxyType({key: frozen(inner) for key, inner in value.items()})
    if hasattr(value, "tolist"):
        return frozen(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    if isinstance(value, (*_PLAIN, Enum)):
        return value
    raise TypeError(
        f"a world's values are numbers, text, lists and dicts, and not {type(value).__name__}"
    )


def thawed(value: Any) -> Any:
    """Return a frozen value as plain dicts and lists, for JSON."""
    if isinstance(value, Mapping):
        return {str(key): thawed(inner) for key, inner in value.items()}
    return [thawed(inner) for inner in value] if isinstance(value, tuple) else value
