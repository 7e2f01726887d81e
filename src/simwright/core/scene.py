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
    """One agent in a round. `persona` is the name of its persona, or empty if it has none."""

    name: str
    role: str
    attributes: Values
    persona: str = ""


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
    """What an agent did, saw and heard in its last round, including messages sent after it."""

    action: Values
    sees: Values
    messages: Mapping[str, Values]
    conversations: tuple[ConversationState, ...] = ()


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
    tools: Mapping[str, Callable[..., Any]] = field(default_factory=lambda: EMPTY, compare=False)
    # For the role's tools, which may read what the agent itself does not see.
    _scene: "Scene | None" = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, slots=True)
class Scene:
    """The state of a round so far, as the world's functions see it. It is read-only.

    Attributes:
        design: The design that is being played.
        environment: The environment's current values.
        agents: The agents by name, each with a `role`, `attributes` and a `persona`.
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
class State:
    """What one round passes to the next. `seen` is the environment as each role saw it.

    `position` is that round's position in the run, or None for the world's initial state.
    """

    environment: Values
    actions: Mapping[str, Values]
    seen: Mapping[str, Values]
    position: int | None = field(default=None, compare=False)
    conversations: Conversations = field(default_factory=lambda: EMPTY)


@dataclass(frozen=True, slots=True)
class Move:
    """An agent's action, clipped to its ranges. `by` is "rule" or a model's name.

    `clipped` names the parts that were out of range. If no reply of the model was usable, the
    action repeats the last one and `fallback` says why. Each of `tool_calls` has the `tool`, its
    `arguments`, and its `result` or `error`.
    """

    action: Values
    reason: str = ""
    by: str = "rule"
    clipped: tuple[str, ...] = ()
    fallback: str = ""
    tool_calls: tuple[Values, ...] = ()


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
