"""The public description of a world of agents, which the built-in worlds use too.

The five parts of an agent (profile, perception, communication, model and memory) follow Wang and
Zhang's "Optimizing Service Operations via LLM-Powered Multi-Agent Simulation". Perception and
communication are declared and not computed, so a prompt can be checked before any call, and nothing
can reach an agent by accident.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

from numpy.random import Generator

from simwright.core.agent_tool import AgentTool, checked_tools
from simwright.core.checks import check_count, check_function
from simwright.core.conversation import GROUPINGS, MAX_TURNS, MESSAGE, MOVE, TURNS, Conversation
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.scene import Agent, Scene, Values, View, frozen
from simwright.core.variables import Choice, Integer, Real, Text, Variable, checked_value

MAX_AGENTS = 10_000
MAX_TOOL_CALLS = 1000
MAX_MEMORY = 1000
MAX_SUMMARY_CHARS = 10_000
# The key under which an agent's reply explains its action.
REASON = "reason"


Attribute = Real | Integer | Choice
Action = Attribute | Text
Change = Callable[[Scene, Generator], Values]

# Maps the names of arguments, separated by spaces, to their type and a description of that type.
_ArgumentTypes = Mapping[str, tuple[Any, str]]
_ROLE_TYPES: _ArgumentTypes = {
    "actions attributes": (Mapping, "a dict from names to variables, such as simwright.Real(0, 1)"),
    "defaults initial": (Mapping, "a dict from names to values"),
    "sees sees_own": (Mapping, "a dict from keys to their descriptions"),
    "hears hears_later": (Mapping, "a dict from roles to lists of actions"),
    "rule_sees": (Collection, "a list of keys"),
    "tools": (list | tuple, "a list of typed functions or LangChain tools"),
    "brief prompt": (str, "text"),
}
_WORLD_TYPES: _ArgumentTypes = {
    "variables": (Mapping, "a dict from names to variables, such as simwright.Real(0, 1)"),
    "objective": (str, "the name of one output"),
    "maximize one_shot score_uses_design": (bool, "True or False"),
    "description": (str, "text"),
    "outputs": (Mapping, "a dict from names to their descriptions"),
    "constraints": (Collection, 'a list, such as ["a + b <= 1"]'),
    "environment": (Mapping, "a dict from keys to their first values"),
    "start": (Mapping | None, "a dict from variables to values"),
    "designs": (Mapping, "a dict from names to designs"),
    "conversations": (Mapping, "a dict from names to simwright.Conversation"),
}
_CONVERSATION_TYPES: _ArgumentTypes = {
    "roles follows": (Collection, "a list of names"),
    "terms": (Mapping, "a dict from names to variables, such as simwright.Real(0, 1)"),
    "brief": (str, "text"),
}
_ROLE_SIGNATURES = {
    "rule": ("view", "rng"),
    "bounds": ("view",),
    "after": ("scene", "rng"),
    "listens": ("receiver", "sender"),
}


@dataclass(frozen=True, kw_only=True)
class AgentRole:
    """A role in a world. Its agents all move at the same time.

    Args:
        actions: What an agent decides: a `Real`, `Integer`, `Choice` or `Text` by name. Numbers are
            clipped to their ranges. A role that only takes part in conversations needs none.
        brief: What a language model is told about the role.
        prompt: The name of the prompt template.
        count: The number of agents.
        attributes: What distinguishes the agents: a `Real`, `Integer` or `Choice` by name.
        defaults: Values of attributes. Without a default or a persona, one is drawn at random.
        sees: The keys of the environment that an agent is shown, with their descriptions.
        sees_own: The same for keys that hold a value for each agent, who is shown only its own.
        rule_sees: Keys that only the rule is shown, in place of what a model reads from text.
        hears: For each role that moves earlier, the actions that an agent hears in this round. For
            a conversation, the terms that it hears of other groups, and `"turns"` for all they say.
        hears_later: The same for any role, heard after the round.
        listens: `listens(receiver, sender)` returns whether a message passes between two agents.
        rule: `rule(view, rng)` returns the actions when no language model plays.
        bounds: `bounds(view)` returns narrower `(low, high)` ranges, by action.
        after: `after(scene, rng)` returns changes to the environment once the role has moved.
        initial: The actions remembered before the first round. By default they are the lowest.
        tools: Typed functions or LangChain tools, which an agent may call before it decides.
        max_tool_calls: The most calls of tools in one move.
        memory: How many rounds an agent remembers in full, at least. Older rounds are summarised.
            With 0, it knows only its last round.
        summary_chars: The length of a model's notes on the summarised rounds. With 0, no model is
            called for them, and the summary has only averages and counts.
    """

    actions: Mapping[str, Action] = field(default_factory=dict)
    brief: str = ""
    prompt: str = "agent"
    count: int = 1
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    defaults: Values = field(default_factory=dict)
    sees: Mapping[str, str] = field(default_factory=dict)
    sees_own: Mapping[str, str] = field(default_factory=dict)
    rule_sees: Sequence[str] = ()
    hears: Mapping[str, Sequence[str]] = field(default_factory=dict)
    hears_later: Mapping[str, Sequence[str]] = field(default_factory=dict)
    listens: Callable[[Agent, Agent], bool] | None = None
    rule: Callable[[View, Generator], Values] | None = None
    bounds: Callable[[View], Mapping[str, tuple[float, float]]] | None = None
    after: Change | None = None
    initial: Values = field(default_factory=dict)
    tools: Sequence[Any] = ()
    max_tool_calls: int = 10
    memory: int = 0
    summary_chars: int = 600

    @cached_property
    def tools_by_name(self) -> Mapping[str, AgentTool]:
        """The tools, once they have been checked."""
        return checked_tools(self.tools)

    @cached_property
    def first_action(self) -> Values:
        """`initial`, completed with the lowest value of each action that it leaves out."""
        lowest = {
            name: "" if isinstance(a, Text) else a.values[0] if isinstance(a, Choice) else a.low
            for name, a in self.actions.items()
        }
        action: Values = frozen(lowest | dict(self.initial))
        return action


@dataclass(frozen=True, kw_only=True)
class World:
    """A simulator made of agents, together with what to optimise in it.

    Each round starts from the last round's environment. `begin` runs, the roles move and talk,
    and `score` gives the outputs.

    Args:
        roles: An `AgentRole` for each name.
        variables: The variables of the design, by name.
        score: `score(scene)` returns the round's outputs. An output may be a dict with a number
            for each agent, whose mean is then the round's. It must draw no random numbers, since a
            method may score the same round again under another design.
        objective: The output to optimise.
        maximize: Whether that output is maximised.
        description: The world in a few sentences.
        outputs: For each output by name, a description, or a dict with its `label`, `unit` and
            `description`.
        constraints: Linear constraints, as in a study file.
        environment: The environment's initial values: numbers, text, lists and dicts.
        begin: `begin(scene, rng)` returns changes to the environment before anyone moves.
        start: The design that the search starts from. By default it is the middle.
        designs: Named designs, which a study may give as its `start` or `baseline`.
        one_shot: Whether every round has new agents, who remember nothing.
        score_uses_design: False if the design affects the score only through the agents.
        conversations: A `Conversation` for each name.
    """

    roles: Mapping[str, AgentRole]
    variables: Mapping[str, Variable | Text]
    score: Callable[[Scene], Any]
    objective: str
    maximize: bool = False
    description: str = ""
    outputs: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    constraints: Sequence[str] = ()
    environment: Values = field(default_factory=dict)
    begin: Change | None = None
    start: Values | None = None
    designs: Mapping[str, Values] = field(default_factory=dict)
    one_shot: bool = False
    score_uses_design: bool = True
    conversations: Mapping[str, Conversation] = field(default_factory=dict)
    # Internal: the path of a table of what people did in this world, to compare the agents with.
    lab: str | None = None

    # The fields that say how to show results. A change to them alters no result.
    _display_only = ("outputs",)

    def __post_init__(self) -> None:
        if not self.roles or not isinstance(self.roles, Mapping):
            raise InputError("a world needs roles: a dict from names to simwright.AgentRole.")
        with error_prefix("the world's "):
            _check_types(self, _WORLD_TYPES)
            check_function("score", self.score, ["scene"])
            if self.begin is not None:
                check_function("begin", self.begin, ["scene", "rng"])
        for name, conversation in self.conversations.items():
            with error_prefix(f"conversation {name!r}: "):
                _check_conversation(name, conversation, self)
        for name, role in self.roles.items():
            with error_prefix(f"role {name!r}: "):
                _check_role(name, role, self)
        for name, conversation in self.conversations.items():
            with error_prefix(f"conversation {name!r}: "):
                _check_speakers(name, conversation, self)
        try:
            frozen(self.environment)
        except TypeError as error:
            raise InputError(f"environment: {error}.") from None
        agents = [(name, role) for role, names in self.seats.items() for name in names]
        if len(agents) > MAX_AGENTS:
            raise InputError(f"the world has {len(agents):,} agents. The limit is {MAX_AGENTS:,}.")
        if clashes := [name for name, role in agents if name != role and name in self.roles]:
            raise InputError(f"{clashes[0]!r} names a role and an agent of another. Rename one.")
        _ = self.turns  # This raises an error if `hears` has a cycle.

    @cached_property
    def seats(self) -> dict[str, tuple[str, ...]]:
        """The names of each role's agents: `baker` if it has one, or `baker_1`, `baker_2`, ..."""
        return {
            name: (name,)
            if role.count == 1
            else tuple(f"{name}_{i + 1}" for i in range(role.count))
            for name, role in self.roles.items()
        }

    @cached_property
    def turns(self) -> tuple[tuple[str, ...], ...]:
        """The groups of roles that move together, in order. A role follows those it hears.

        A conversation has a turn to itself, in which no role moves.
        """
        return tuple(() if step[0] in self.conversations else step for step in self._steps)

    @cached_property
    def conversation_turns(self) -> dict[int, str]:
        """The name of the conversation in each turn that has one."""
        return {turn: step[0] for turn, step in enumerate(self._steps) if not self.turns[turn]}

    def conversations_of(self, role: str) -> dict[str, Conversation]:
        """Return the conversations that a role takes part in, in the order of the round."""
        named = ((name, self.conversations[name]) for name in self.conversation_turns.values())
        return {name: conversation for name, conversation in named if role in conversation.roles}

    def speakers(self, conversation: str) -> list[str]:
        """Return the agents that may speak in a conversation."""
        roles = dict.fromkeys(self.conversations[conversation].roles)
        return [seat for role in roles for seat in self.seats[role]]

    def has_rule(self, name: str) -> bool:
        """Return whether rules can play a role, both in its moves and in its conversations."""
        role, conversations = self.roles[name], self.conversations_of(name).values()
        return bool(role.rule or not role.actions) and all(c.rule_of(name) for c in conversations)

    @cached_property
    def _steps(self) -> list[tuple[str, ...]]:
        """The roles that move together, or the one conversation, in each turn."""
        sorter = TopologicalSorter(waits := _predecessors(self))
        try:
            sorter.prepare()
        except CycleError as error:
            raise InputError(
                f"no role can move first, since hears has a cycle: {' -> '.join(error.args[1])}. "
                "Move one of these to hears_later."
            ) from None
        steps: list[tuple[str, ...]] = []
        while ready := sorter.get_ready():
            steps.append(tuple(name for name in waits if name in ready and name in self.roles))
            steps += [(name,) for name in self.conversations if name in ready]
            sorter.done(*ready)
        return [step for step in steps if step]


def _predecessors(world: World) -> dict[str, list[str]]:
    """Return what must come before each role that moves, and before each conversation.

    A conversation waits for its roles, for what they hear and for their earlier conversations,
    except for any of those that waits for it.
    """
    waits = {name: [*role.hears] for name, role in world.roles.items() if role.actions}
    waits |= {name: [*each.follows] for name, each in world.conversations.items()}

    def waits_for(later: str, earlier: str) -> bool:
        found = [later]
        for name in found:
            found += [other for other in waits[name] if other not in found]
        return earlier in found

    listed: list[str] = []
    for name, conversation in world.conversations.items():
        roles = conversation.roles
        heard = [sender for role in roles for sender in world.roles[role].hears]
        shared = [other for other in listed if {*roles} & {*world.conversations[other].roles}]
        for other in (*roles, *heard, *shared):
            if other in waits and not waits_for(other, name):
                waits[name].append(other)
        listed.append(name)
    return waits


def _check_types(owner: object, types: _ArgumentTypes) -> None:
    for keys, (expected, description) in types.items():
        for key in keys.split():
            value = getattr(owner, key)
            if not isinstance(value, expected) or (
                expected is Collection and isinstance(value, str)
            ):
                raise InputError(f"{key} must be {description}. It is {value!r:.60}.")


def _check_names(*words: object) -> None:
    for word in words:
        if not isinstance(word, str) or not re.fullmatch(r"[^\W\d_]\w*", word):
            raise InputError(f"{word!r} cannot be a name. Use letters, digits and underscores.")


def _check_role(name: str, role: AgentRole, world: World) -> None:
    if not isinstance(role, AgentRole):
        raise InputError(f"it is a {type(role).__name__}. Give a simwright.AgentRole.")
    _check_types(role, _ROLE_TYPES)
    _check_names(name, *role.actions, *role.attributes)
    talks = any(name in conversation.roles for conversation in world.conversations.values())
    if not (role.actions or talks) or REASON in role.actions:
        raise InputError(f"give it one action or more, and call none of them {REASON!r}.")
    if not role.actions and (
        unused := [k for k in ("rule", "bounds", "after") if getattr(role, k)]
    ):
        raise InputError(f"it has no actions, so give its {unused[0]} to the conversation instead.")
    if type(role.count) is not int or not 1 <= role.count <= MAX_AGENTS:
        raise InputError(f"count is {role.count!r}. Give a whole number from 1 to {MAX_AGENTS:,}.")
    for key, most in (("memory", MAX_MEMORY), ("summary_chars", MAX_SUMMARY_CHARS)):
        if type(value := getattr(role, key)) is not int or not 0 <= value <= most:
            raise InputError(f"{key} is {value!r:.60}. Give a whole number from 0 to {most:,}.")
    if role.memory and world.one_shot:
        raise InputError("it has a memory, but a one_shot world has new agents in every round.")
    for key, arguments in _ROLE_SIGNATURES.items():
        if (function := getattr(role, key)) is not None:
            check_function(key, function, arguments)
    check_count("max_tool_calls", role.max_tool_calls, 0, MAX_TOOL_CALLS)
    checked_tools(role.tools)
    _check_values("actions", role.actions, "initial", role.initial)
    _check_values("attributes", role.attributes, "defaults", role.defaults)
    senders = {key: [*getattr(other, "actions", ())] for key, other in world.roles.items()}
    senders |= {key: [*other.terms, TURNS] for key, other in world.conversations.items()}
    for sender, parts in (*role.hears.items(), *role.hears_later.items()):
        if sender not in senders:
            hint = suggest(sender, senders)
            raise InputError(f"it hears {sender!r}, which is not a role. {hint}")
        if not (known := senders[sender]) and isinstance(world.roles[sender], AgentRole):
            raise InputError(f"it hears {sender}, which has no actions. Name its conversation.")
        owner = "that role's actions" if sender in world.roles else "that conversation's parts"
        listed = isinstance(parts, Collection) and not isinstance(parts, str)
        for part in parts if listed else [None]:
            if part not in known:
                raise InputError(
                    f"it hears {part or parts!r} from {sender}. Give a list of {owner}: "
                    f"{', '.join(known)}."
                )


def _check_conversation(name: str, conversation: Conversation, world: World) -> None:
    if not isinstance(conversation, Conversation):
        raise InputError(f"it is a {type(conversation).__name__}. Give a simwright.Conversation.")
    _check_types(conversation, _CONVERSATION_TYPES)
    _check_names(name, *conversation.terms, *conversation.roles, *conversation.follows)
    _check_values("terms", conversation.terms, "", {})
    if taken := [key for key in (MOVE, MESSAGE, REASON, TURNS) if key in conversation.terms]:
        raise InputError(f"a term cannot be called {taken[0]!r}, which is a part of every turn.")
    rules = conversation.rule if isinstance(conversation.rule, Mapping) else {}
    for role in conversation.roles:
        if role not in world.roles:
            raise InputError(f"{role!r} is not a role. {suggest(role, world.roles)}")
    for role, rule in rules.items():
        if role not in conversation.roles:
            hint = suggest(str(role), conversation.roles)
            raise InputError(f"it has a rule for {role!r}, which is not one of its roles. {hint}")
        check_function(f"rule[{role!r}]", rule, _ROLE_SIGNATURES["rule"])
    for key in ("bounds", "after", *([] if rules else ["rule"])):
        if (function := getattr(conversation, key)) is not None:
            check_function(key, function, _ROLE_SIGNATURES[key])
    if callable(conversation.groups):
        check_function("groups", conversation.groups, ["scene", "rng"])
    elif conversation.groups not in GROUPINGS:
        raise InputError(
            f"groups is {conversation.groups!r:.60}. Give {', '.join(map(repr, GROUPINGS))}, or a "
            "function of (scene, rng) that returns lists of agents' names."
        )
    if type(conversation.max_chars) is not int or conversation.max_chars < 1:
        raise InputError(f"max_chars is {conversation.max_chars!r}. Give a whole number above 0.")


def _check_speakers(name: str, conversation: Conversation, world: World) -> None:
    """Check what depends on the world's roles, once those have been checked themselves."""
    if name in world.roles or any(name in seats for seats in world.seats.values()):
        raise InputError("a role or an agent has the same name. Rename one.")
    steps = [*(key for key, role in world.roles.items() if role.actions), *world.conversations]
    for earlier in conversation.follows:
        if earlier not in steps:
            raise InputError(
                f"it follows {earlier!r}, which is not a conversation or a role with actions. "
                f"{suggest(earlier, steps)}"
            )
    roles, groups = [*conversation.roles], conversation.groups
    size = len(roles) if groups in ("fixed", "random") else len(world.speakers(name))
    if size < 2:
        raise InputError(
            "it needs two speakers or more. To pair the agents of one role, list that role twice."
        )
    for role in roles if groups in ("fixed", "random") else ():
        if roles.count(role) > world.roles[role].count:
            raise InputError(f"it lists {role} more often than that role has agents.")
    cap = conversation.max_turns
    variable = world.variables.get(cap) if isinstance(cap, str) else None
    most = variable.high if isinstance(variable, Integer) else cap
    if type(most) is not int or not 1 <= most <= MAX_TURNS:
        raise InputError(
            f"max_turns is {cap!r:.60}. Give a whole number from 1 to {MAX_TURNS:,}, or the name "
            "of an Integer variable of the world that goes no higher."
        )
    if most < size and not callable(groups):
        raise InputError(
            f"max_turns is {cap!r}, so not all of a group's {size:,} speakers would get a turn. "
            'Raise it, or make smaller groups with groups="random".'
        )


def _check_values(
    key: str, variables: Mapping[str, Action], values_key: str, values: Values
) -> None:
    """Check actions, attributes or terms (`key`), and the values that are given for them."""
    for name, variable in variables.items():
        if not isinstance(variable, Attribute if key == "attributes" else Action):
            allowed = "Real, Integer, Choice" + ("" if key == "attributes" else " or Text")
            raise InputError(f"{key}.{name} is {variable!r}. Give one of simwright's {allowed}.")
        if getattr(variable, "step", None) or getattr(variable, "when", None):
            raise InputError(
                f"{key}.{name} has a step or a condition, which only a study's variables take."
            )
        if isinstance(variable, Choice) and not variable.is_plain:
            raise InputError(
                f"{key}.{name} has the values {list(variable.values)!r:.200}. An agent's choices "
                "must be distinct texts, numbers or booleans."
            )
        if isinstance(variable, Text) and (
            type(variable.max_chars) is not int or variable.max_chars < 1
        ):
            raise InputError(
                f"{key}.{name} is {variable!r}. Give max_chars a whole number above 0."
            )
    for name, value in values.items():
        if name not in variables:
            hint = suggest(name, variables)
            raise InputError(f"{values_key} has {name!r}, which is not in {key}. {hint}")
        if not isinstance(variable := variables[name], Text):
            checked_value(f"{values_key}.{name}", variable, value)
