"""Plays one round of a world: what each agent sees, who moves, and how the world responds.

`graphs/world/round.py` makes these steps the nodes of a graph. Rules answer in microseconds, far
below the cost of a graph step, so a cast without models takes the same steps in a plain loop.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Protocol

from simwright.agents.worlds.conversations import known_to, moved_on, next_turn_key, opened
from simwright.agents.worlds.memory import (
    NOTHING_REMEMBERED,
    is_due,
    is_first_seat,
    rounds_kept,
    with_memories,
)
from simwright.core.contract import CallContext
from simwright.core.errors import suggest
from simwright.core.scene import (
    EMPTY,
    Agent,
    ConversationState,
    Memory,
    Move,
    PastRound,
    Recollection,
    Round,
    Scene,
    State,
    Summary,
    SummaryNotes,
    Values,
    View,
    frozen,
)
from simwright.core.seeds import derive_seed, generator
from simwright.core.variables import Choice, Option
from simwright.core.world import Change, World

_ABSENT = object()
# Stands among a round's moves for an agent whose role only talks. Nobody is asked for it.
_NO_MOVE = Move(EMPTY, by="")
_NO_RECOLLECTION, _NO_SUMMARY = Recollection(), Summary()


class Players(Protocol):
    """Who plays a world's roles, and how each of them decides."""

    def seat(self, seed: int) -> Mapping[str, Agent]:
        """Return the agent in each seat, for the round with this seed."""

    def is_rule(self, agent: Agent) -> bool:
        """Return whether a rule, rather than a model, decides for the agent."""

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        """Return the agent's move, or its turn in `view.conversation` if there is one."""


class RoundEngine:
    """A world and its players. It holds no state from one round to the next."""

    def __init__(self, world: World, players: Players) -> None:
        self.world, self.players = world, players
        self.turns = [[seat for role in turn for seat in world.seats[role]] for turn in world.turns]
        # Designs store a label for a choice such as None, but the world must get the value itself.
        self._choices = {
            name: dict(zip(variable.labelled().values, variable.values, strict=True))
            for name, variable in world.variables.items()
            if isinstance(variable, Choice)
        }
        environment = frozen(world.environment)
        first_actions = {
            seat: world.roles[role].first_action
            for role, seats in world.seats.items()
            for seat in seats
        }
        seen = dict.fromkeys(world.roles, environment)
        self.initial = State(environment, MappingProxyType(first_actions), MappingProxyType(seen))

    def play(
        self,
        design: Values,
        state: State,
        context: CallContext,
        known: Mapping[str, Move] | None = None,
    ) -> Round:
        """Play one round, one agent at a time. If the moves are `known`, no agent is asked."""
        played = self.begin(design, state, context)
        for turn in range(len(self.turns)):
            played = self.play_turn(played, turn, context, known)
        return played

    def play_turn(
        self,
        played: Round,
        turn: int,
        context: CallContext,
        known: Mapping[str, Move] | None = None,
    ) -> Round:
        """Play one turn of a round, which may be a whole conversation, and settle it."""
        moves = known or {name: self.act(played, name, context) for name in self.turns[turn]}
        while not known and (played := self.converse(played, turn, moves, context)).waiting:
            moves = {move_key(played, n): self.act(played, n, context) for n in played.waiting}
        return self.settle(played, turn, moves, context)

    def begin(self, design: Values, state: State, context: CallContext) -> Round:
        """Start a round. Its `state` stays that of the previous round until the last turn ends."""
        state = self.initial if self.world.one_shot else state
        agents = self.players.seat(derive_seed(context.seed, "cast"))
        chosen = {
            name: values[design[name]]
            for name, values in self._choices.items()
            if isinstance(design.get(name), Option) and design[name] in values
        }
        scene = Scene(frozen({**design, **chosen}), state.environment, agents, EMPTY)
        return Round(_apply_change(scene, self.world.begin, context, "begin"), state)

    def act(self, played: Round, name: str, context: CallContext) -> Move:
        """Return one agent's move, or its next turn in a conversation, given the round so far."""
        key = move_key(played, name)
        agent_context = CallContext(f"{context.key}/{key}", derive_seed(context.seed, "act", key))
        view = self.view(played, name)
        move = self.players.act(played.scene.agents[name], view, agent_context)
        if view.memory._to_summarise and not move.summary:
            return replace(move, summary=SummaryNotes())
        return move

    def converse(
        self, played: Round, turn: int, moves: Mapping[str, Move], context: CallContext
    ) -> Round:
        """Open this turn's conversation, if it has one, and apply any new turns among `moves`."""
        if (name := self.world.conversation_turns.get(turn)) is None:
            return played
        if (groups := played.scene.conversations.get(name)) is None:
            groups = opened(self.world, name, played.scene, generator(context.seed, "groups", name))
        return moved_on(played, name, groups, moves)

    def view(self, played: Round, name: str) -> View:
        """Return what the world shows an agent on its turn."""
        scene = played.scene
        agent = scene.agents[name]
        role, is_rule = self.world.roles[agent.role], self.players.is_rule(agent)
        speaking = played.waiting.get(name)
        # A role that moves after a conversation may see keys that the conversation has yet to set.
        required = not (speaking and role.actions and name not in scene.actions)
        sees = self._visible(agent, scene.environment, is_rule, required=required)
        messages = self._messages(agent, scene.agents, scene.actions, role.hears)
        ended = {k: v for k, v in scene.conversations.items() if not speaking or k != speaking.name}
        known = tuple(known_to(self.world, agent, scene.agents, ended, role.hears))
        memory = _NO_RECOLLECTION
        if role.memory or agent.other_seats:
            talks = (*known, speaking) if speaking else known
            has_spoken = any(turn.speaker == name for talk in talks for turn in talk.turns)
            has_moved = bool(role.actions) and name in scene.actions
            memory = self._recollection(played, agent, is_first=not (has_spoken or has_moved))
        return View(
            name,
            agent.attributes,
            scene.design,
            sees,
            messages,
            self._last(played, agent, is_rule),
            conversations=known,
            conversation=speaking,
            memory=memory,
            _scene=scene,
        )

    def recall(
        self, past: PastRound, name: str, rounds_ago: int = 1, *, as_rule: bool = False
    ) -> Memory:
        """Return one seat's part of a round. If that is still under way, `rounds_ago` is 0."""
        agent = past.agents[name]
        parts = self._experience(agent, past.agents, past.ended, as_rule, is_over=rounds_ago > 0)
        return Memory(*parts, name, agent.role, past.design, past.reasons.get(name, ""), rounds_ago)

    def settle(
        self, played: Round, turn: int, moves: Mapping[str, Move], context: CallContext
    ) -> Round:
        """Apply one turn's moves in seat order, and then the `after` functions of its steps."""
        world, played = self.world, self.converse(played, turn, moves, context)
        if played.waiting:
            raise KeyError(f"the conversation has no turn of {next(iter(played.waiting))}")
        scene, roles = played.scene, world.turns[turn]
        moves = {**played.moves, **{name: moves[name] for name in self.turns[turn]}}
        changes = {role: world.roles[role].after for role in roles}
        if talk := world.conversation_turns.get(turn):
            changes = {talk: world.conversations[talk].after}
            roles = tuple(r for r in world.conversations[talk].roles if not world.roles[r].actions)
            moves |= {seat: _NO_MOVE for role in roles for seat in world.seats[role]}
        seen = {**played.seen, **dict.fromkeys(roles, scene.environment)}
        actions = MappingProxyType({name: move.action for name, move in moves.items()})
        scene = replace(scene, actions=actions)
        for step, change in changes.items():
            scene = _apply_change(scene, change, context, f"after {step}")
        if turn + 1 < len(self.turns):
            return Round(scene, played.state, moves, seen, spoken=played.spoken)
        state = State(
            scene.environment, actions, MappingProxyType(seen), conversations=scene.conversations
        )
        ended = Round(scene, state, moves, seen, spoken=played.spoken)
        return replace(ended, state=with_memories(world, played.state, ended, self.recall))

    def _last(self, played: Round, agent: Agent, is_rule: bool) -> Memory:
        """Return the last round that this person played in this role."""
        state, agents = played.state, played.scene.agents
        # Where seats are drawn in each round, the seat's last round was someone else's.
        if agent.person != agent.name and not agent.other_seats:
            if memory := state.memories.get(agent.person):
                past, (seat,) = memory.rounds[-1]
                return self.recall(past, seat, state.rounds + 1 - past.number, as_rule=is_rule)
            state = self.initial
        return Memory(*self._experience(agent, agents, state, is_rule), agent.name, agent.role)

    def _recollection(self, played: Round, agent: Agent, *, is_first: bool) -> Recollection:
        """Return a person's memory. Only their first move of a round may summarise it."""
        scene, now, as_rule = played.scene, played.state.rounds + 1, self.players.is_rule(agent)
        memory = played.state.memories.get(agent.person, NOTHING_REMEMBERED)
        pasts = [(past, seat) for past, seats in memory.rounds for seat in seats]
        if moved := [seat for seat in agent.other_seats if seat in played.moves]:
            talks = {n: groups for n, groups in scene.conversations.items() if _all_ended(groups)}
            so_far = State(scene.environment, scene.actions, played.seen, conversations=talks)
            reasons = {seat: played.moves[seat].reason for seat in moved}
            this_round = PastRound(now, scene.design, scene.agents, so_far, reasons)
            pasts += [(this_round, seat) for seat in moved]
        kept, to_summarise = rounds_kept(self.world, scene.agents, agent), 0
        if is_first and is_first_seat(agent) and is_due(memory, kept):
            to_summarise = sum(len(seats) for _, seats in memory.rounds[:-kept])
        return Recollection(
            tuple(self.recall(p, seat, now - p.number, as_rule=as_rule) for p, seat in pasts),
            memory.summaries.get(agent.role, _NO_SUMMARY),
            memory.summaries,
            memory.notes,
            to_summarise,
        )

    def _experience(
        self,
        agent: Agent,
        agents: Mapping[str, Agent],
        state: State,
        as_rule: bool,
        *,
        is_over: bool = True,
    ) -> tuple[Values, Values, Mapping[str, Values], tuple[ConversationState, ...]]:
        """Return an agent's action, and what it saw and heard, in the round that left `state`."""
        role = self.world.roles[agent.role]
        channels = (role.hears, role.hears_later) if is_over else (role.hears,)
        return (
            state.actions[agent.name],
            self._visible(agent, state.seen[agent.role], as_rule),
            self._messages(agent, agents, state.actions, *channels),
            tuple(known_to(self.world, agent, agents, state.conversations, *channels)),
        )

    def _visible(
        self, agent: Agent, environment: Values, as_rule: bool, *, required: bool = False
    ) -> Values:
        """Return the part of the environment that the agent sees.

        A missing key is an error only if `required`. The previous round's environment may lack a
        key that the world first sets during a round.
        """
        role = self.world.roles[agent.role]
        keys = (*role.sees, *role.rule_sees) if as_rule else role.sees
        visible: dict[str, Any] = {}
        for key in (*keys, *role.sees_own):
            value = environment.get(key, _ABSENT)
            if key in role.sees_own and value is not _ABSENT:
                value = value.get(agent.name, _ABSENT) if isinstance(value, Mapping) else _ABSENT
            if value is not _ABSENT:
                visible[key] = value
            elif required:
                raise KeyError(_explain_missing_key(agent, key, environment))
        return MappingProxyType(visible)

    def _messages(
        self,
        agent: Agent,
        agents: Mapping[str, Agent],
        actions: Mapping[str, Values],
        *channels: Mapping[str, Sequence[str]],
    ) -> Mapping[str, Values]:
        """Return the parts of other agents' actions that reach this agent, by sender."""
        listens = self.world.roles[agent.role].listens
        received: dict[str, Values] = {}
        for role, parts in (edge for channel in channels for edge in channel.items()):
            # Conversations are heard through `known_to`, and may come before a role has moved.
            for sender in self.world.seats.get(role, ()) if parts else ():
                if sender == agent.name or sender not in actions:
                    continue
                if not listens or listens(agent, agents[sender]):
                    sent = {part: actions[sender][part] for part in parts}
                    received[sender] = MappingProxyType({**received.get(sender, EMPTY), **sent})
        return MappingProxyType(received)


def move_key(played: Round, name: str) -> str:
    """Return the name under which an agent's next move or turn is kept within its round."""
    return next_turn_key(played.waiting[name]) if name in played.waiting else name


def _all_ended(groups: Sequence[ConversationState]) -> bool:
    return all(group.ended for group in groups)


def _apply_change(scene: Scene, change: Change | None, context: CallContext, step: str) -> Scene:
    """Call one of the world's `begin` or `after` functions, and update the environment."""
    if change is None:
        return scene
    changes = change(scene, generator(context.seed, step))
    if not isinstance(changes, Mapping):
        raise TypeError(f"{step} returned {changes!r:.80}. Return a dict of the keys that change")
    return replace(scene, environment=MappingProxyType({**scene.environment, **frozen(changes)}))


def _explain_missing_key(agent: Agent, key: str, environment: Values) -> str:
    if key in environment:
        return f"{agent.name} sees its own {key}, which must be a dict with each agent's name"
    hint = suggest(key, environment) if environment else "Set it there, or in begin."
    return f"{agent.name} sees {key}, which is not in the environment. {hint}"
