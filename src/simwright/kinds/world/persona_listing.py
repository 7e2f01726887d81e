"""Reads a cast without an endpoint or a key, for `simwright personas` to list or preview."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.prompt_builder import PromptBuilder
from simwright.agents.worlds.seating import Seating, shares
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import RULE, CastList
from simwright.core.registry import names
from simwright.core.scene import Values
from simwright.core.world import World
from simwright.kinds.world.kind import world_setup
from simwright.prompts.loader import FOLDER, SHIPPED, PromptSet
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.personas.attributes import describe_values
from simwright.runtime.personas.cast import CONTEXT_CHARS, first_design, read_cast
from simwright.runtime.personas.entries import NoSuchRole, find_role
from simwright.runtime.personas.models import endpoints_in, named_endpoints, refuse_unnamed
from simwright.runtime.prompt_folder import DEFAULT_FOLDER, find_prompts
from simwright.runtime.prompt_use import agent_templates_in_use
from simwright.runtime.setup import prepare
from simwright.runtime.spec import validated
from simwright.runtime.study_file import read_study_file
from simwright.runtime.text_files import read_toml, stated_encoding
from simwright.runtime.worlds import LoadedWorld, describe_fault, load_world

# Replaces a study's model while the rest is checked. Nothing here connects to it.
_PLACEHOLDER_MODEL = ModelSettings(name="the study's model", base_url="http://unused.invalid")
_REFUSED = "A run would be refused."


@dataclass(frozen=True)
class CastListing:
    """A validated cast, with the design and the seed of its first round."""

    name: str
    source: LoadedWorld
    cast: CastList
    model: ModelSettings | None
    design: Values
    seed: int = 0
    notes: list[str] = field(default_factory=list)
    prompts: PromptSet = SHIPPED

    def rows(self) -> list[Json]:
        """Return a row for each persona and each role without any. `seats` is None if drawn.

        Seats that are drawn once are given as the study's seed draws them.
        """
        world, by_role, rows = self.source.world, self.cast.by_role(), []
        seating = Seating(world, self.cast, self.seed)
        for name, role in world.roles.items():
            personas = by_role.get(name, [])
            if not personas:
                attributes = {key: role.defaults.get(key) for key in role.attributes}
                row: Json = {"role": name, "name": None, "attributes": attributes, "weight": None}
                row |= {"share": 1.0, "seats": role.count}
                rows.append(row | self._played_by(self.cast.models[name]) | {"source": None})
                continue
            counts = seating.counts.get(name, [None] * len(personas))
            for persona, share, seats in zip(personas, shares(personas), counts, strict=True):
                fields = persona.model_dump(include={"name", "attributes", "weight"})
                seated = {"role": name, **fields, "share": share, "seats": seats}
                rows.append(seated | self._played_by(persona.model) | {"source": persona.source})
        return rows

    def prompt(self, name: str) -> Json:
        """Return the prompt that a model would get as this persona, or as a role's first one."""
        world, personas = self.source.world, self.cast.personas
        # A person in several roles is shown in one of them by NAME:ROLE, or else in the first.
        persona = next((p for p in personas if name in (p.name, f"{p.name}:{p.role}")), None)
        if (role := persona.role if persona else find_role(world, name)) is None:
            hint = suggest(name, [*world.roles, *(one.name for one in personas)])
            raise InputError(f"--show: there is no persona or role {name!r}. {hint}")
        persona = persona or next((one for one in personas if one.role == role), None)
        settings = self._settings(persona.model if persona else self.cast.models[role])
        chars = effective.context_chars if (effective := settings or self.model) else CONTEXT_CHARS
        attributes = (key for one in personas if one.role == role for key in one.attributes)
        PromptBuilder(world, role, persona, self.prompts).check(attributes)
        try:
            with self.source.within(), PrintsToStderr():
                cast = Cast(world, self.cast, self.seed, prompts=self.prompts)
                text = cast.first_prompt(self.design, role, persona.name if persona else "", chars)
        except InputError:
            raise
        except Exception as error:  # noqa: BLE001
            raise InputError(f"the world's first round failed: {describe_fault(error)}") from None
        notes = [note for note in self.notes if note.startswith(_REFUSED)]
        if settings is None:
            notes.append(f"A rule plays {name}, and is sent nothing. A model would be sent this.")
        if role not in world.turns[0]:
            notes.append(
                "Earlier moves in the round come from rules, or else from initial actions."
            )
        return {"role": role, "name": persona and persona.name, "prompt": text, "notes": notes}

    def _settings(self, keys: Any) -> ModelSettings | None:
        return self.model.overridden(keys) if self.model and keys != RULE else None

    def _played_by(self, keys: Any) -> Json:
        settings = self._settings(keys)
        return {"played_by": settings.name if settings else RULE}


def read_listing(path: Path | None, world: str | None) -> CastListing:
    """Read the cast of a study, or of personas in `world` or the built-in world that they fit."""
    if path and path.suffix.lower() == ".toml" and path.is_file():
        keys = read_toml(path, "study or persona", "")
        if keys.keys() & {"simulator", "budget", "variables"}:
            if world:
                raise InputError(f"{path} is a study, which names its own world. Drop --world.")
            return _study_listing(path)
    if world:
        return _personas_listing(path, world)
    errors = []
    for name in names("world"):
        try:
            return _personas_listing(path, name)
        except NoSuchRole as error:
            errors.append(f"In {name}: {error}")
    advice = f"{path} fits no built-in world. For your own, give the study file, or --world."
    raise InputError("\n".join([advice, *errors]))


def built_in_worlds() -> list[Json]:
    """Return each built-in world's roles and attributes, and the personas shipped for it."""
    worlds = []
    for name in names("world"):
        folder = FOLDER.resolve() / "personas" / name.replace("-", "_")
        world = load_world(name, {}, Path.cwd()).world
        personas = "." if folder.is_dir() else None
        cast, _, _ = read_cast(world, personas, *_default_players(world), folder)
        roles = {
            role: {
                "seats": definition.count,
                "attributes": {k: describe_values(v) for k, v in definition.attributes.items()},
            }
            for role, definition in world.roles.items()
        }
        shipped = [p.model_dump(include={"role", "name", "source"}) for p in cast.personas]
        worlds.append({"world": name, "roles": roles, "folder": str(folder), "personas": shipped})
    return worlds


def _default_players(world: World) -> tuple[Json, ModelSettings]:
    """Return the `agents` value and the model to assume when there is no study."""
    return {name: RULE for name in world.roles if world.has_rule(name)}, _PLACEHOLDER_MODEL


def _personas_listing(path: Path | None, name: str) -> CastListing:
    source = load_world(name, {}, Path.cwd())
    with source.within():
        cast, model, notes = read_cast(
            source.world, path, *_default_players(source.world), Path.cwd()
        )
    notes.append("No study was given. In one that has a [model], models take the place of rules.")
    return CastListing(name, source, cast, model, first_design(source.world), notes=notes)


def _study_listing(path: Path) -> CastListing:
    keys, notes = read_study_file(path)
    if not isinstance(table := keys.get("simulator"), dict) or "world" not in table:
        raise InputError(
            f"{path} names no world, so it has no personas. "
            'Put world = "supply-chain" or another in its [simulator] table.'
        )
    study_model = validated(ModelSettings, keys["model"], "model") if "model" in keys else None
    without_cast = {
        "personas": None,
        "agents": "model",
        "model": _PLACEHOLDER_MODEL.model_dump(),
        "prompts": False,
    }
    setup = prepare(keys | without_cast, path=path)
    assert setup.path, "the study is in a file"
    source, spec, folder = world_setup(setup).source, setup.spec, setup.path.parent
    with source.within(), stated_encoding(keys.get("encoding")) as encoding_notes:
        prompts_key = keys.get("prompts")
        prompts = SHIPPED if prompts_key is False else find_prompts(prompts_key, folder)[0]
        personas, agents = keys.get("personas"), keys.get("agents")
        cast, model, cast_notes = read_cast(
            source.world,
            personas,
            agents,
            study_model,
            folder,
            prompts=prompts,
            population=spec.population,
        )
    notes = [*notes, *cast_notes, *encoding_notes]
    try:
        agent_templates_in_use(prompts, source.world, cast, Path(prompts_key or DEFAULT_FOLDER))
        named = named_endpoints(study_model, agents, spec.endpoints)
        refuse_unnamed(endpoints_in(cast, model) if model else {}, named, "study")
    except InputError as error:
        notes.append(f"{_REFUSED} {error}")
    return CastListing(
        table["world"], source, cast, model, spec.start or {}, spec.seed, notes, prompts
    )
