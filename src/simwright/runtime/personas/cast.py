"""Builds a cast from a study's `personas` and `agents`, and refuses one that could not play."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from simwright.agents.worlds.actions import action_ranges
from simwright.agents.worlds.first_round import FirstRound
from simwright.agents.worlds.prompt_builder import PromptBuilder
from simwright.agents.worlds.seating import Seating
from simwright.agents.worlds.speech import term_ranges
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import RULE, CastList, Persona, Population
from simwright.core.scene import Values, View, frozen
from simwright.core.space import Space
from simwright.core.world import World
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.personas.entries import PersonaEntry, find_role
from simwright.runtime.personas.models import MODEL, ModelChoice, player_keyword, with_base_keys
from simwright.runtime.personas.sources import PersonaReader

CONTEXT_CHARS: int = ModelSettings.model_fields["context_chars"].default
# A template is rendered for at most this many of its personas, so that a large cast loads quickly.
_MAX_TRIAL_RENDERS = 50


def read_cast(
    world: World,
    personas: Any,
    agents: Any,
    model: ModelSettings | None,
    folder: Path,
    *,
    prompts: PromptSet = SHIPPED,
    base_keys: Json | None = None,
    replaced: Container[str] = (),
    population: Population | None = None,
) -> tuple[CastList, ModelSettings | None, list[str]]:
    """Return the cast, the run's model and notes for the user.

    Checking the prompts runs the world's code, so call this inside the world's `within` block. No
    key is read and no endpoint is checked. `base_keys` holds the model keys of an experiment's
    contender. The user's own code plays the roles and seats in `replaced`, so they need no model.
    """
    reader = PersonaReader(world, personas, folder)
    by_role, choice = _agents_by_role(world, agents), ModelChoice(model)

    def played_by(role: str, value: Any = None, source: str = "") -> Any:
        if role in replaced or all(seat in replaced for seat in world.seats[role]):
            return RULE
        key = "model"
        if value is None:
            source, (key, value) = "", by_role.get(role, ("", MODEL if model else RULE))
        elif base_keys:
            value = with_base_keys(base_keys, value)
        stored = choice.for_storage(value, source, key or "model")
        if stored == RULE and not world.has_rule(role):
            location = f"{source}: {key}" if source else key
            subject = f'{location} is "rule", but the' if key else "the"
            fix = 'Write "model" for it.' if model else "Add a [model] table to the study."
            talks = [n for n, c in world.conversations_of(role).items() if not c.rule_of(role)]
            lack = f"no rule in the conversation {talks[0]}" if talks else "no rule"
            raise InputError(f"{subject} role {role} has {lack}, so a model must play it. {fix}")
        return stored

    resolved = [
        e.persona.model_copy(update={"model": played_by(e.persona.role, e.model, e.persona.source)})
        for e in reader.entries
    ]
    roles_with_personas = {persona.role for persona in resolved}
    models = {role: played_by(role) for role in world.roles if role not in roles_with_personas}
    # A role's table is journalled even if each of its personas has a model, so it must be valid.
    for key, table in by_role.values():
        if isinstance(table, Mapping):
            choice.for_storage(table, "", key)
    cast = CastList(personas=resolved, models=models, population=population)
    unused = _check_prompts(world, cast, reader.entries, prompts)
    notes = [
        *reader.notes,
        *_seat_notes(world, cast),
        *_ignored_text_notes(cast, reader.entries, replaced),
    ]
    return cast, choice.run_model, [*notes, *unused, *choice.notes]


def first_design(world: World) -> Values:
    """Return the world's starting design, with unspecified variables at their middle."""
    return Space(world.variables).middle() | dict(world.start or {})


def _agents_by_role(world: World, agents: Any) -> dict[str, tuple[str, Any]]:
    """Return the study key and its value for each role that `agents` covers."""
    if agents is None:
        return {}
    if player_keyword(agents):
        return dict.fromkeys(world.roles, ("agents", agents))
    if not isinstance(agents, Mapping):
        role = next(iter(world.roles))
        raise InputError(
            f'agents should be "rule", "model", or a table by role, as in {{ {role} = "model" }}.'
        )
    by_role = {}
    for name, value in agents.items():
        if (role_name := find_role(world, str(name))) is None:
            hint = suggest(str(name)[:100], world.roles)
            raise InputError(f"agents.{name!s:.60}: this world has no such role. {hint}")
        by_role[role_name] = (f"agents.{role_name}", value)
    return by_role


def _check_prompts(
    world: World, cast: CastList, entries: Sequence[PersonaEntry], prompts: PromptSet
) -> list[str]:
    """Check and render each template in use. Return a note for each that omits a persona's text."""
    by_template: dict[tuple[str, str | None], list[Persona | None]] = {
        (role, None): [None] for role, keys in cast.models.items() if keys != RULE
    }
    for persona, entry in zip(cast.personas, entries, strict=True):
        if entry.prompt_file:
            source = f"{persona.source} ({entry.prompt_file})"
            persona = persona.model_copy(update={"source": source})
        if persona.prompt is not None or persona.model != RULE:
            by_template.setdefault((persona.role, persona.prompt), []).append(persona)
    for (role, _), personas in by_template.items():
        attributes = (name for persona in personas if persona for name in persona.attributes)
        PromptBuilder(world, role, personas[0], prompts).check(attributes)
    views, notes = _first_views(world, cast, {role for role, _ in by_template}), []
    for (role, _), personas in by_template.items():
        dropped, forgetful = [], ""
        # A template may use a further attribute that only some of its personas have.
        by_names = {frozenset(p.attributes if p else ()): p for p in personas[_MAX_TRIAL_RENDERS:]}
        tried = [*personas[:_MAX_TRIAL_RENDERS], *[*by_names.values()][:_MAX_TRIAL_RENDERS]]
        for member in tried if role in views else ():
            own = {"attributes": frozen(member.attributes)} if member else {}
            builder = PromptBuilder(world, role, member, prompts)
            text, *_ = [builder.prompt(replace(v, **own), CONTEXT_CHARS) for v in views[role]]
            if member and member.model != RULE and not _contains(text, member.text):
                dropped.append(member.source)
            if world.roles[role].memory and member is tried[0]:
                view = replace(views[role][0], **own)
                if not builder.shows_memory(view, CONTEXT_CHARS):
                    forgetful = member.source if member else role
        if dropped:
            notes.append(f"{dropped[0]}: the prompt leaves out the text. Add {{{{ text }}}} to it.")
        if forgetful:
            notes.append(
                f"{forgetful}: the prompt leaves out the role's memory. Start it with "
                '{% extends "agent.jinja" %}, and keep the block memory.'
            )
    return notes


def _contains(text: str, part: str) -> bool:
    """Return whether `part` occurs in `text`, ignoring differences in white space."""
    return " ".join(part.split()) in " ".join(text.split())


def _first_views(world: World, cast: CastList, roles: set[str]) -> dict[str, list[View]]:
    """Return each role's views in a first round, or nothing if the world's code fails."""
    if not roles:
        return {}
    try:
        with PrintsToStderr():
            agents = Seating(world, cast, 0).seat(0)
            first = FirstRound(world, agents, first_design(world))
            views = {role: [*first.views(world.seats[role][0])] for role in roles}
            for role in roles:
                for view in views[role]:
                    if view.conversation:
                        term_ranges(world.conversations[view.conversation.name], view)
                    else:
                        action_ranges(world.roles[role], view)
            return views
    except Exception:  # noqa: BLE001 - a fault in the world's code is for the run to report
        return {}


def _seat_notes(world: World, cast: CastList) -> Iterator[str]:
    """Yield notes on how the seats are filled, since that decides whom the answer is about."""
    seating = Seating(world, cast, 0)
    for role in () if world.one_shot and cast.population != "once" else cast.models:
        definition = world.roles[role]
        if drawn := [name for name in definition.attributes if name not in definition.defaults]:
            yield (
                f"With no personas, each {role} has its {', '.join(drawn)} drawn once for the run. "
                "The answer and its interval are for those people, and another seed draws others."
            )
    for role, personas in cast.by_role().items():
        if len(personas) == 1:
            continue
        count, people = world.roles[role].count, f"{len(personas):,} personas"
        seats = f"the {count:,} seats" if count > 1 else "the seat"
        if role in seating.drawn_once:
            yield (
                f"The people in {seats} of {role} are drawn once from {people} by weight, so that "
                "each keeps their own memory. The answer and its intervals are for those people, "
                "and leave out the luck of that draw. Another seed draws others."
            )
        elif role in seating.counts:
            yield f"{people} share {seats} of {role} by weight, for the whole run."
        else:
            memory = "" if world.one_shot else " Each remembers only their own rounds."
            if (private := world.roles[role].sees_own) and not world.one_shot:
                memory += f" A seat's own {', '.join(private)} passes to whoever holds it next."
            yield (
                f"In each round, {people} are drawn by weight for {seats} of {role}, "
                f"so the best design is for them as a population.{memory}"
            )


def _ignored_text_notes(
    cast: CastList, entries: Sequence[PersonaEntry], replaced: Container[str]
) -> Iterator[str]:
    """Yield a note if any persona has a text or a prompt that its rule will ignore."""
    files: dict[str, list[Persona]] = {}
    for persona, entry in zip(cast.personas, entries, strict=True):
        if (
            persona.model == RULE
            and persona.role not in replaced
            and (persona.text or persona.prompt)
        ):
            files.setdefault(entry.file, []).append(persona)
    if ignored := [persona for personas in files.values() for persona in personas]:
        parts = [key for key in ("text", "prompt") if any(getattr(p, key) for p in ignored)]
        names = {persona.name for persona in ignored}
        who = f"{len(names):,} personas" if len(names) > 1 else ignored[0].name
        where = ", ".join(list(files)[:5]) + (", ..." if len(files) > 5 else "")
        yield (
            f"A rule agent uses attributes alone, and ignores the {' and '.join(parts)} of {who} "
            f"({where}). Only a model reads text."
        )
