"""The cast of a run: who sits in each seat, and how each agent's rule or model makes its move."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import cycle, islice
from typing import Annotated, Any, Literal, NamedTuple, NoReturn

from numpy.random import default_rng
from pydantic import BaseModel, Field, WithJsonSchema, create_model

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.client import ModelClient, ModelPool, UnusableReply, full_prompt
from simwright.agents.models.tokens import CHARS_PER_TOKEN
from simwright.agents.worlds.conversation_prompts import TURN_CHARS
from simwright.agents.worlds.engine import RoundEngine, move_key
from simwright.agents.worlds.memory import is_first_seat, rounds_kept
from simwright.agents.worlds.memory_prompts import Notes, ask_for_notes
from simwright.agents.worlds.prompt_builder import PromptBuilder
from simwright.agents.worlds.seating import Seating, persona_agent
from simwright.agents.worlds.speech import SILENCE, fallback_move, rule_for, validated_choice
from simwright.agents.worlds.tool_use import ToolUse, ask_agent
from simwright.core.contract import CallContext
from simwright.core.conversation import ACCEPT, LEAVE, MESSAGE, MOVE, OFFER, TALK, Conversation
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import RULE, CastList
from simwright.core.scene import (
    Agent,
    ConversationState,
    Move,
    PastRound,
    Recollection,
    Round,
    Values,
    View,
    frozen,
)
from simwright.core.variables import Choice, Integer, Text
from simwright.core.world import REASON, Action, AgentRole, World
from simwright.prompts.loader import SHIPPED, PromptSet

# The typical tokens in a reply for a reason of two sentences, and for a number with its name.
_REASON_TOKENS, _ACTION_TOKENS = 60, 10
# A forecast renders at most this many prompts for each role and model, to stay quick.
_MAX_SAMPLED_PROMPTS = 20

# A role and a persona's name. The name is empty for a role that has no personas.
Player = tuple[str, str]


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

    def usual_memory(self, seat: str, notes_chars: int) -> Recollection:
        """Return a memory of the size that this seat's has once it is full, for a forecast."""
        ended, engine = self.ended(), self._model_engine
        scene, agent = ended.scene, ended.scene.agents[seat]
        kept, seats = rounds_kept(engine.world, scene.agents, agent), (seat, *agent.other_seats)
        reasons = dict.fromkeys(seats, "x" * int(_REASON_TOKENS * CHARS_PER_TOKEN))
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


def reply_schema(role: AgentRole) -> type[BaseModel]:
    """Return the pydantic model of an agent's reply: its reason, and then each action.

    The reason comes first so that it can inform the actions. Ranges are omitted, because a number
    out of range is clipped and counted, whereas a repair would cost a call and hide it. Fields use
    aliases, because an action may have a name that pydantic reserves.
    """
    fields: dict[str, Any] = {REASON: (str, "")}
    for index, (name, kind) in enumerate(role.actions.items()):
        fields[f"action_{index}"] = (_reply_type(kind), Field(alias=name))
    return create_model("Move", **fields)


def turn_schema(conversation: Conversation) -> type[BaseModel]:
    """Return the pydantic model of a turn. Its terms are null unless the move is an offer."""
    moves = (OFFER, ACCEPT, TALK, LEAVE) if conversation.terms else (TALK, LEAVE)
    fields: dict[str, Any] = {REASON: (str, ""), MOVE: (Literal[moves], ...)}
    for index, (name, kind) in enumerate(conversation.terms.items()):
        fields[f"term_{index}"] = (_reply_type(kind) | None, Field(None, alias=name))
    fields[MESSAGE] = (str | None, "")
    return create_model("Turn", **fields)


def _reply_type(kind: Action) -> Any:
    if isinstance(kind, Text):
        return str
    if isinstance(kind, Choice):
        return Literal[tuple(kind.values)]
    number = Annotated[float, Field(allow_inf_nan=False)]
    integer = Annotated[number, WithJsonSchema({"type": "integer"})]
    return integer if isinstance(kind, Integer) else number


class RoundForecast(NamedTuple):
    """The expected use of one model in one round, not counting repairs."""

    settings: ModelSettings
    calls: float
    input_tokens: float
    output_tokens: float


class Cast:
    """The players of one run. Without `models` it can forecast, but only its rules can act.

    The calls of tools go through `meter`, which by default is that of `models`.
    """

    def __init__(
        self,
        world: World,
        cast_list: CastList,
        seed: int,
        models: ModelPool | None = None,
        prompts: PromptSet | None = None,
        meter: CallMeter | None = None,
    ) -> None:
        self.meter = meter or (models.meter if models else None)
        self._world, self._models, self._seed = world, models, seed
        self.prompts = prompts or (models.prompts if models else SHIPPED)
        self._by_role = cast_list.by_role()
        self._seating = Seating(world, cast_list, seed)
        self._personas = {(persona.role, persona.name): persona for persona in cast_list.personas}
        played_by = {
            (role, ""): cast_list.models.get(role, RULE)
            for role in world.roles
            if role not in self._by_role
        }
        played_by |= {player: persona.model for player, persona in self._personas.items()}
        # For each player that a model plays, the `[model]` keys that differ from the study's.
        self._model_keys = {p: keys for p, keys in played_by.items() if isinstance(keys, dict)}
        # The schemas of replies, by the name of a role or of a conversation.
        self._schemas: dict[str, type[BaseModel]] = {}
        self._model_players: dict[Player, tuple[PromptBuilder, ModelClient]] = {}
        if models:
            for player, settings in self._player_settings(models.settings).items():
                self._model_players[player] = (
                    self._builder(player),
                    models.client(settings, self.prompts),
                )

    @property
    def has_models(self) -> bool:
        """Whether a model plays any agent."""
        return bool(self._model_keys)

    def seat(self, seed: int) -> Mapping[str, Agent]:
        """Return the agent in each seat, for the round with this seed."""
        return self._seating.seat(seed)

    def is_rule(self, agent: Agent) -> bool:
        """Return whether a rule, rather than a model, decides for the agent."""
        return (agent.role, agent.persona) not in self._model_keys

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        """Return the agent's move. Threads may call this at the same time."""
        if not self.is_rule(agent):
            move = self._ask_model(agent, view, context)
            if view.memory._to_summarise and (max_chars := self._notes_chars(agent, view)):
                builder, client = self._model_players[agent.role, agent.persona]
                prompt = builder.summary_prompt(view, client.settings.context_chars, max_chars)
                notes = ask_for_notes(client, prompt, context, agent.role, max_chars)
                return replace(move, summary=notes)
            return move
        world, rng = self._world, default_rng(context.seed)
        rule = rule_for(world, agent, view)
        assert rule
        if not world.roles[agent.role].tools:
            return validated_choice(world, agent, view, rule(view, rng), RULE)
        tools = self.tools(agent, view, context)
        move = validated_choice(world, agent, view, rule(tools.offered_in(view), rng), RULE)
        return replace(move, tool_calls=tools.calls)

    def tools(self, agent: Agent, view: View, context: CallContext) -> ToolUse:
        """Return the agent's tools for the move, or the turn to speak, that has this context."""
        return ToolUse(agent.role, self._world.roles[agent.role], view, context, self.meter)

    def question(self, agent: Agent, view: View, context_chars: int) -> tuple[str, type[BaseModel]]:
        """Return what a model in the agent's seat would be asked, and the schema of its reply."""
        prompt = self._builder((agent.role, agent.persona)).prompt(view, context_chars)
        return prompt, self._schema(agent.role, view)

    def first_prompt(self, design: Values, role: str, persona: str, context_chars: int) -> str:
        """Return the full text that a model would be sent in a `FirstRound`.

        If `persona` is empty, the prompt is that of the role's default agent.
        """
        agents, seats = dict(self.seat(self._seed)), self._world.seats[role]
        seat = next((seat for seat in seats if agents[seat].persona == persona), seats[0])
        if persona:
            shown = persona_agent(seat, self._personas[role, persona])
            agents[seat] = agents[seat] if agents[seat].persona == persona else shown
        view = FirstRound(self._world, agents, design, self._seed).view(seat)
        question = self._builder((role, persona)).prompt(view, context_chars)
        return full_prompt(question, self._schema(role, view), self.prompts)

    def forecast(self, design: Values, study: ModelSettings | None = None) -> list[RoundForecast]:
        """Return the expected calls and tokens in one round, for each model in use.

        `study` is the run's model, by default that of `models`. Nothing is sent and no key is read.
        The number of calls is fractional if seats are drawn among models and rules. Prompts are
        measured on a `FirstRound`, so errors in the world's code propagate. Conversations are
        assumed to go on until their caps, and memories to be full.
        """
        if not self._model_keys:
            return []
        study = study or (self._models.settings if self._models else None)
        assert study, "a cast with models needs the run's model"
        world, first = self._world, FirstRound(self._world, self.seat(self._seed), design)
        seats = {(name, ""): float(role.count) for name, role in world.roles.items()}
        for role, personas in self._by_role.items():
            counts = zip(personas, self._seating.expected_seats(role), strict=True)
            seats |= {(role, persona.name): count for persona, count in counts}
        groups: dict[tuple[ModelSettings, str], list[Player]] = {}
        for player, settings in self._player_settings(study).items():
            groups.setdefault((settings, player[0]), []).append(player)
        totals: dict[ModelSettings, Counter[str]] = {}
        for (settings, role), players in groups.items():
            sample = players[:: math.ceil(len(players) / _MAX_SAMPLED_PROMPTS)]
            sample_seats = sum(seats[player] for player in sample) or 1
            agent = self._agent_of(players[0])
            views = [*first.views(agent.name)]
            if world.roles[role].memory or agent.other_seats:
                memory = first.usual_memory(agent.name, self._notes_chars(agent, views[0]))
                views = [replace(view, memory=memory) for view in views]
                holders = sum(seats[player] for player in players)
                summaries = self._summary_use(agent, views[0], holders, settings)
                totals.setdefault(settings, Counter()).update(summaries)
            for view in views:
                chars = sum(seats[p] * self._prompt_chars(p, view, settings) for p in sample)
                turns = first.most_turns(view.conversation.name, role) if view.conversation else 1
                calls = round(turns * sum(seats[player] for player in players), 6)
                reply_tokens = _expected_reply_tokens(world, role, view)
                use: Mapping[str, Any] = {
                    "calls": calls,
                    "input_tokens": calls * chars / sample_seats / CHARS_PER_TOKEN,
                    "output_tokens": calls * min(reply_tokens, settings.first_reply_limit),
                }
                totals.setdefault(settings, Counter()).update(use)
        return [RoundForecast(settings, **total) for settings, total in totals.items()]

    def _agent_of(self, player: Player) -> Agent:
        """Return an agent that the player plays in the first round, or else its role's first."""
        agents = self.seat(self._seed)
        in_role = [agents[seat] for seat in self._world.seats[player[0]]]
        return next((agent for agent in in_role if agent.persona == player[1]), in_role[0])

    def _notes_chars(self, agent: Agent, view: View) -> int:
        """Return the length of a model's notes, which is the most that the person's roles allow."""
        assert view._scene
        seats = (agent.name, *agent.other_seats)
        roles = (self._world.roles[view._scene.agents[seat].role] for seat in seats)
        return max((role.summary_chars for role in roles if role.memory), default=0)

    def _summary_use(
        self, agent: Agent, view: View, holders: float, settings: ModelSettings
    ) -> Mapping[str, Any]:
        """Return the mean calls and tokens a round for the notes of `holders` such agents."""
        if not (is_first_seat(agent) and (max_chars := self._notes_chars(agent, view))):
            return {}
        calls = holders / rounds_kept(self._world, self.seat(self._seed), agent)
        builder = self._builder((agent.role, agent.persona))
        question = builder.summary_prompt(view, settings.context_chars, max_chars)
        chars = len(full_prompt(question, Notes, self.prompts))
        return {
            "calls": calls,
            "input_tokens": calls * chars / CHARS_PER_TOKEN,
            "output_tokens": calls * min(max_chars / CHARS_PER_TOKEN, settings.first_reply_limit),
        }

    def _ask_model(self, agent: Agent, view: View, context: CallContext) -> Move:
        """Return the model's move, or repeat the last move if no reply is usable.

        In a conversation the speaker then says nothing. An outage or a cap raises `RunPaused`, and
        never becomes a move.
        """
        builder, client = self._model_players[agent.role, agent.persona]
        prompt = builder.prompt(view, client.settings.context_chars)

        def read(chosen: Values) -> Move:
            return validated_choice(self._world, agent, view, chosen, client.name)

        def check_turn(reply: BaseModel) -> None:
            read(reply.model_dump(by_alias=True))

        schema, check = self._schema(agent.role, view), check_turn if view.conversation else None
        tools = self.tools(agent, view, context)
        try:
            reply = ask_agent(client, prompt, schema, context, tools, role=agent.role, check=check)
        except UnusableReply as error:
            substitute = fallback_move(self._world, agent, view, client.name, str(error))
            return replace(substitute, tool_calls=tools.calls)
        return replace(read(reply.model_dump(by_alias=True)), tool_calls=tools.calls)

    def _schema(self, role: str, view: View) -> type[BaseModel]:
        name, world = view.conversation.name if view.conversation else role, self._world
        if name not in self._schemas:
            talk = world.conversations.get(name)
            self._schemas[name] = turn_schema(talk) if talk else reply_schema(world.roles[role])
        return self._schemas[name]

    def _prompt_chars(self, player: Player, view: View, settings: ModelSettings) -> int:
        if persona := self._personas.get(player):
            view = replace(view, attributes=frozen(persona.attributes))
        question = self._builder(player).prompt(view, settings.context_chars)
        chars = len(full_prompt(question, self._schema(player[0], view), self.prompts))
        # The prompt of a conversation's middle turn also holds half of its turns.
        if talk := view.conversation:
            turn_chars = TURN_CHARS + self._world.conversations[talk.name].max_chars
            chars += min((talk.max_turns - 1) * turn_chars // 2, settings.context_chars)
        return chars

    def _player_settings(self, study: ModelSettings) -> dict[Player, ModelSettings]:
        distinct = {repr(keys): keys for keys in self._model_keys.values()}
        settings = {text: study.overridden(keys) for text, keys in distinct.items()}
        return {player: settings[repr(keys)] for player, keys in self._model_keys.items()}

    def _builder(self, player: Player) -> PromptBuilder:
        return PromptBuilder(self._world, player[0], self._personas.get(player), self.prompts)


def _expected_reply_tokens(world: World, role: str, view: View) -> float:
    kinds = [*world.roles[role].actions.values()]
    if view.conversation:
        conversation = world.conversations[view.conversation.name]
        kinds = [*conversation.terms.values(), Text(len(ACCEPT)), Text(conversation.max_chars)]
    text_chars = sum(kind.max_chars for kind in kinds if isinstance(kind, Text))
    return _REASON_TOKENS + _ACTION_TOKENS * len(kinds) + text_chars / CHARS_PER_TOKEN
