"""The cast of a run: who sits in each seat, and how each agent's rule or model makes its move."""

from collections.abc import Mapping
from dataclasses import replace

from numpy.random import default_rng
from pydantic import BaseModel

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.client import ModelClient, ModelPool, UnusableReply, full_prompt
from simwright.agents.worlds.first_round import FirstRound
from simwright.agents.worlds.memory_prompts import ask_for_notes
from simwright.agents.worlds.prompt_builder import PromptBuilder
from simwright.agents.worlds.reply_schemas import reply_schema, turn_schema
from simwright.agents.worlds.seating import Seating, persona_agent
from simwright.agents.worlds.speech import fallback_move, rule_for, validated_choice
from simwright.agents.worlds.tool_use import ToolUse, ask_agent
from simwright.core.contract import CallContext
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import RULE, CastList
from simwright.core.scene import Agent, Move, Values, View
from simwright.core.world import World
from simwright.prompts.loader import SHIPPED, PromptSet

# A role and a persona's name. The name is empty for a role that has no personas.
Player = tuple[str, str]


class Cast:
    """The players of one run. Without `models` it can build prompts, but only rules can act.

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
        self.world, self._models, self.seed = world, models, seed
        self.prompts = prompts or (models.prompts if models else SHIPPED)
        self.by_role = cast_list.by_role()
        self.seating = Seating(world, cast_list, seed)
        self.personas = {(persona.role, persona.name): persona for persona in cast_list.personas}
        played_by = {
            (role, ""): cast_list.models.get(role, RULE)
            for role in world.roles
            if role not in self.by_role
        }
        played_by |= {player: persona.model for player, persona in self.personas.items()}
        # For each player that a model plays, the `[model]` keys that differ from the study's.
        self._model_keys = {p: keys for p, keys in played_by.items() if isinstance(keys, dict)}
        # The schemas of replies, by the name of a role or of a conversation.
        self._schemas: dict[str, type[BaseModel]] = {}
        self._model_players: dict[Player, tuple[PromptBuilder, ModelClient]] = {}
        if models:
            for player, settings in self.player_settings(models.settings).items():
                self._model_players[player] = (
                    self.builder(player),
                    models.client(settings, self.prompts),
                )

    @property
    def has_models(self) -> bool:
        """Whether a model plays any agent."""
        return bool(self._model_keys)

    def seat(self, seed: int) -> Mapping[str, Agent]:
        """Return the agent in each seat, for the round with this seed."""
        return self.seating.seat(seed)

    def is_rule(self, agent: Agent) -> bool:
        """Return whether a rule, rather than a model, decides for the agent."""
        return (agent.role, agent.persona) not in self._model_keys

    def act(self, agent: Agent, view: View, context: CallContext) -> Move:
        """Return the agent's move. Threads may call this at the same time."""
        if not self.is_rule(agent):
            move = self._ask_model(agent, view, context)
            if view.memory._to_summarise and (max_chars := self.notes_chars(agent, view)):
                builder, client = self._model_players[agent.role, agent.persona]
                prompt = builder.summary_prompt(view, client.settings.context_chars, max_chars)
                notes = ask_for_notes(client, prompt, context, agent.role, max_chars)
                return replace(move, summary=notes)
            return move
        world, rng = self.world, default_rng(context.seed)
        rule = rule_for(world, agent, view)
        assert rule
        if not world.roles[agent.role].tools:
            return validated_choice(world, agent, view, rule(view, rng), RULE)
        tools = self.tools(agent, view, context)
        move = validated_choice(world, agent, view, rule(tools.offered_in(view), rng), RULE)
        return replace(move, tool_calls=tools.calls)

    def tools(self, agent: Agent, view: View, context: CallContext) -> ToolUse:
        """Return the agent's tools for the move, or the turn to speak, that has this context."""
        return ToolUse(agent.role, self.world.roles[agent.role], view, context, self.meter)

    def question(self, agent: Agent, view: View, context_chars: int) -> tuple[str, type[BaseModel]]:
        """Return what a model in the agent's seat would be asked, and the schema of its reply."""
        prompt = self.builder((agent.role, agent.persona)).prompt(view, context_chars)
        return prompt, self.schema(agent.role, view)

    def first_prompt(self, design: Values, role: str, persona: str, context_chars: int) -> str:
        """Return the full text that a model would be sent in a `FirstRound`.

        If `persona` is empty, the prompt is that of the role's default agent.
        """
        agents, seats = dict(self.seat(self.seed)), self.world.seats[role]
        seat = next((seat for seat in seats if agents[seat].persona == persona), seats[0])
        if persona:
            shown = persona_agent(seat, self.personas[role, persona])
            agents[seat] = agents[seat] if agents[seat].persona == persona else shown
        view = FirstRound(self.world, agents, design, self.seed).view(seat)
        question = self.builder((role, persona)).prompt(view, context_chars)
        return full_prompt(question, self.schema(role, view), self.prompts)

    def notes_chars(self, agent: Agent, view: View) -> int:
        """Return the length of a model's notes, which is the most that the person's roles allow."""
        assert view._scene
        seats = (agent.name, *agent.other_seats)
        roles = (self.world.roles[view._scene.agents[seat].role] for seat in seats)
        return max((role.summary_chars for role in roles if role.memory), default=0)

    def _ask_model(self, agent: Agent, view: View, context: CallContext) -> Move:
        """Return the model's move, or repeat the last move if no reply is usable.

        In a conversation the speaker then says nothing. An outage or a cap raises `RunPaused`, and
        never becomes a move.
        """
        builder, client = self._model_players[agent.role, agent.persona]
        prompt = builder.prompt(view, client.settings.context_chars)

        def read(chosen: Values) -> Move:
            return validated_choice(self.world, agent, view, chosen, client.name)

        def check_turn(reply: BaseModel) -> None:
            read(reply.model_dump(by_alias=True))

        schema, check = self.schema(agent.role, view), check_turn if view.conversation else None
        tools = self.tools(agent, view, context)
        try:
            reply = ask_agent(client, prompt, schema, context, tools, role=agent.role, check=check)
        except UnusableReply as error:
            substitute = fallback_move(self.world, agent, view, client.name, str(error))
            return replace(substitute, tool_calls=tools.calls)
        return replace(read(reply.model_dump(by_alias=True)), tool_calls=tools.calls)

    def schema(self, role: str, view: View) -> type[BaseModel]:
        """Return the form of the reply that this view asks for."""
        name, world = view.conversation.name if view.conversation else role, self.world
        if name not in self._schemas:
            talk = world.conversations.get(name)
            self._schemas[name] = turn_schema(talk) if talk else reply_schema(world.roles[role])
        return self._schemas[name]

    def player_settings(self, study: ModelSettings) -> dict[Player, ModelSettings]:
        """Return the settings of each player that a model plays, given the study's model."""
        distinct = {repr(keys): keys for keys in self._model_keys.values()}
        settings = {text: study.overridden(keys) for text, keys in distinct.items()}
        return {player: settings[repr(keys)] for player, keys in self._model_keys.items()}

    def builder(self, player: Player) -> PromptBuilder:
        """Return the builder of a player's prompts."""
        return PromptBuilder(self.world, player[0], self.personas.get(player), self.prompts)
