"""Estimates the model calls and tokens of one round, from the prompts of a trial round."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from simwright.agents.models.client import full_prompt
from simwright.agents.models.tokens import CHARS_PER_TOKEN
from simwright.agents.worlds.cast import Cast, Player
from simwright.agents.worlds.conversation_prompts import TURN_CHARS
from simwright.agents.worlds.first_round import FirstRound
from simwright.agents.worlds.memory import is_first_seat, rounds_kept
from simwright.agents.worlds.memory_prompts import Notes
from simwright.core.conversation import ACCEPT
from simwright.core.model_settings import ModelSettings
from simwright.core.scene import Agent, Values, View, frozen
from simwright.core.variables import Text
from simwright.core.world import World

# The typical tokens in a reply for a reason of two sentences, and for a number with its name.
_REASON_TOKENS, _ACTION_TOKENS = 60, 10
_REASON_CHARS = int(_REASON_TOKENS * CHARS_PER_TOKEN)
# A forecast renders at most this many prompts for each role and model, to stay quick.
_MAX_SAMPLED_PROMPTS = 20


class RoundForecast(NamedTuple):
    """The expected use of one model in one round, not counting repairs."""

    settings: ModelSettings
    calls: float
    input_tokens: float
    output_tokens: float


def forecast_round(cast: Cast, design: Values, study: ModelSettings | None) -> list[RoundForecast]:
    """Return the expected calls and tokens in one round, for each model in use.

    `study` is the run's model. Nothing is sent and no key is read. The number of calls is
    fractional if seats are drawn among models and rules. Prompts are measured on a `FirstRound`, so
    errors in the world's code propagate. Conversations are assumed to go on until their caps, and
    memories to be full.
    """
    if not cast.has_models:
        return []
    assert study, "a cast with models needs the run's model"
    world, first = cast.world, FirstRound(cast.world, cast.seat(cast.seed), design)
    seats = {(name, ""): float(role.count) for name, role in world.roles.items()}
    for role, personas in cast.by_role.items():
        counts = zip(personas, cast.seating.expected_seats(role), strict=True)
        seats |= {(role, persona.name): count for persona, count in counts}
    groups: dict[tuple[ModelSettings, str], list[Player]] = {}
    for player, settings in cast.player_settings(study).items():
        groups.setdefault((settings, player[0]), []).append(player)
    totals: dict[ModelSettings, Counter[str]] = {}
    for (settings, role), players in groups.items():
        sample = players[:: math.ceil(len(players) / _MAX_SAMPLED_PROMPTS)]
        sample_seats = sum(seats[player] for player in sample) or 1
        agent = _agent_of(cast, players[0])
        views = [*first.views(agent.name)]
        if world.roles[role].memory or agent.other_seats:
            notes_chars = cast.notes_chars(agent, views[0])
            memory = first.usual_memory(agent.name, _REASON_CHARS, notes_chars)
            views = [replace(view, memory=memory) for view in views]
            holders = sum(seats[player] for player in players)
            summaries = _summary_use(cast, agent, views[0], holders, settings)
            totals.setdefault(settings, Counter()).update(summaries)
        for view in views:
            chars = sum(seats[p] * _prompt_chars(cast, p, view, settings) for p in sample)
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


def _agent_of(cast: Cast, player: Player) -> Agent:
    """Return an agent that the player plays in the first round, or else its role's first."""
    agents = cast.seat(cast.seed)
    in_role = [agents[seat] for seat in cast.world.seats[player[0]]]
    return next((agent for agent in in_role if agent.persona == player[1]), in_role[0])


def _summary_use(
    cast: Cast, agent: Agent, view: View, holders: float, settings: ModelSettings
) -> Mapping[str, Any]:
    """Return the mean calls and tokens a round for the notes of `holders` such agents."""
    if not (is_first_seat(agent) and (max_chars := cast.notes_chars(agent, view))):
        return {}
    calls = holders / rounds_kept(cast.world, cast.seat(cast.seed), agent)
    builder = cast.builder((agent.role, agent.persona))
    question = builder.summary_prompt(view, settings.context_chars, max_chars)
    chars = len(full_prompt(question, Notes, cast.prompts))
    return {
        "calls": calls,
        "input_tokens": calls * chars / CHARS_PER_TOKEN,
        "output_tokens": calls * min(max_chars / CHARS_PER_TOKEN, settings.first_reply_limit),
    }


def _prompt_chars(cast: Cast, player: Player, view: View, settings: ModelSettings) -> int:
    if persona := cast.personas.get(player):
        view = replace(view, attributes=frozen(persona.attributes))
    question = cast.builder(player).prompt(view, settings.context_chars)
    chars = len(full_prompt(question, cast.schema(player[0], view), cast.prompts))
    # The prompt of a conversation's middle turn also holds half of its turns.
    if talk := view.conversation:
        turn_chars = TURN_CHARS + cast.world.conversations[talk.name].max_chars
        chars += min((talk.max_turns - 1) * turn_chars // 2, settings.context_chars)
    return chars


def _expected_reply_tokens(world: World, role: str, view: View) -> float:
    kinds = [*world.roles[role].actions.values()]
    if view.conversation:
        conversation = world.conversations[view.conversation.name]
        kinds = [*conversation.terms.values(), Text(len(ACCEPT)), Text(conversation.max_chars)]
    text_chars = sum(kind.max_chars for kind in kinds if isinstance(kind, Text))
    return _REASON_TOKENS + _ACTION_TOKENS * len(kinds) + text_chars / CHARS_PER_TOKEN
