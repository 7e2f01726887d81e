"""A trial round with no model, for checking a world and measuring its prompts before any call."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import cycle, islice
from typing import NoReturn

from numpy.random import default_rng

from simwright.agents.worlds.engine import RoundEngine, move_key
from simwright.agents.worlds.memory import rounds_kept
from simwright.agents.worlds.speech import SILENCE, rule_for, validated_choice
from simwright.core.contract import CallContext
from simwright.core.persona import RULE
from simwright.core.scene import (
    Agent,
    ConversationState,
    Move,
    PastRound,
    Recollection,
    Round,
    Values,
    View,
)
from simwright.core.variables import Integer
from simwright.core.world import World


class FirstRound:
    """Plays a first round without any model, to find out what each agent would be shown.

    An agent's prompt depends on earlier moves. Here each of those comes from the role's rule or, if
    it has none, is its `initial` action. So is that of a rule that calls a tool, which may cost
    something. Turns are played only when needed, and errors in the world's code propagate.
    """

    def __init__(
        self, world: World, agents: Mapping[str, Agent], design: Values, seed: int = 0
    ) -> None:
        self._context = CallContext("first", seed)
        self._engine = RoundEngine(world, _RulePlayers(world, agents, as_rules=True))
        self._model_engine = RoundEngine(world, _RulePlayers(world, agents, as_rules=False))
        self._rounds_by_turn = [self._engine.begin(design, self._engine.initial, self._context)]

    def view(self, seat: str) -> View:
        """Return what a model in this seat would be shown to move or, if it never does, to talk."""
        return next(self.views(seat))

    def views(self, seat: str) -> Iterator[View]:
        """Yield what a model in this seat would be shown to move, and first to speak."""
        engine, world = self._model_engine, self._engine.world
        for turn, seats in enumerate(engine.turns):
            if seat in seats:
                yield engine.view(self._play_turns(turn), seat)
        for turn, name in world.conversation_turns.items():
            if seat in world.speakers(name):
                yield engine.view(self._before_speaking(seat, turn), seat)

    def _before_speaking(self, seat: str, turn: int) -> Round:
        """Return the round at a seat's first turn. If it never gets one, let it open instead."""
        engine, context = self._engine, self._context
        played = opened = engine.converse(self._play_turns(turn), turn, {}, context)
        spoken = self._play_turns(turn + 1).spoken
        while played.waiting and seat not in played.waiting:
            keys = (move_key(played, speaker) for speaker in played.waiting)
            played = engine.converse(played, turn, {key: spoken[key] for key in keys}, context)
        if played.waiting:
            return played
        name = engine.world.conversation_turns[turn]
        other = next(other for other in reversed(engine.world.speakers(name)) if other != seat)
        cap = max(engine.world.conversations[name].turn_cap(opened.scene.design), 2)
        return replace(opened, waiting={seat: ConversationState(name, (seat, other), cap)})

    def usual_memory(self, seat: str, reason_chars: int, notes_chars: int) -> Recollection:
        """Return a memory of the size that this seat's has once it is full, for a forecast."""
        ended, engine = self.ended(), self._model_engine
        scene, agent = ended.scene, ended.scene.agents[seat]
        kept, seats = rounds_kept(engine.world, scene.agents, agent), (seat, *agent.other_seats)
        reasons = dict.fromkeys(seats, "x" * reason_chars)
        past = PastRound(1, scene.design, scene.agents, ended.state, reasons)
        # The number of rounds that are held in full goes from `kept` + 1 to twice `kept`.
        held = math.ceil((3 * kept + 1) / 2) if kept or agent.other_seats else 0
        rounds = tuple(engine.recall(past, name) for _ in range(held) for name in seats)
        notes = "x" * notes_chars if kept else ""
        return Recollection(rounds, notes=notes, _to_summarise=kept * len(seats))

    def most_turns(self, name: str, role: str) -> float:
        """Return the turns that a role's mean agent takes if every group talks until the cap.

        A world's own groups may differ from round to round, so all are assumed to have a place.
        """
        world, scene = self._engine.world, self.ended().scene
        conversation, groups = world.conversations[name], scene.conversations[name]
        cap = conversation.turn_cap(scene.design)
        if isinstance(deadline := world.variables.get(str(conversation.max_turns)), Integer):
            cap = max(cap, deadline.high)
        if callable(conversation.groups):
            return cap / min((len(group.speakers) for group in groups), default=2)
        speakers = (seat for group in groups for seat in islice(cycle(group.speakers), cap))
        return sum(scene.agents[seat].role == role for seat in speakers) / world.roles[role].count

    def ended(self) -> Round:
        """Return the round after every agent has moved."""
        return self._play_turns(len(self._engine.turns))

    def _play_turns(self, turns: int) -> Round:
        engine, context = self._engine, self._context
        for turn in range(len(self._rounds_by_turn) - 1, turns):
            self._rounds_by_turn.append(engine.play_turn(self._rounds_by_turn[turn], turn, context))
        return self._rounds_by_turn[turns]


class _RulePlayers:
    """Moves by rule or initial action. Unless `as_rules`, views omit what only rules see."""

    def __init__(self, world: World, agents: Mapping[str, Agent], *, as_rules: bool) -> None:
        self._world, self._agents, self._as_rules = world, agents, as_rules

    def seat(self, seed: int) -> Mapping[str, Agent]:
        return self._agents

    def is_rule(self, agent: Agent) -> bool:
        talks = self._world.conversations_of(agent.role).values()
        rules = [self._world.roles[agent.role].rule, *(talk.rule_of(agent.role) for talk in talks)]
        return self._as_rules and any(rules)

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        role, rule = self._world.roles[agent.role], rule_for(self._world, agent, view)
        chosen = SILENCE if view.conversation else role.first_action
        tools = dict.fromkeys(role.tools_by_name, _refuse_tool)
        with contextlib.suppress(_ToolInTrial):
            if rule:
                chosen = rule(replace(view, tools=tools), default_rng(context.seed))
        return validated_choice(self._world, agent, view, chosen, RULE)


class _ToolInTrial(BaseException):
    """Ends a rule that calls a tool in a `FirstRound`, past any handler that the rule has."""


def _refuse_tool(**_: object) -> NoReturn:
    raise _ToolInTrial
