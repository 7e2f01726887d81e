"""The parts of an experiment that come from the user's Python: a world, or a scorer."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, create_model

from simwright.core.checks import mismatched_parameters
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.persona import RULE
from simwright.core.space import Space
from simwright.core.world import World
from simwright.prompts.loader import SUFFIX, PromptSet
from simwright.runtime.execution.python_file import PythonFile
from simwright.runtime.experiments.contenders import DEFAULT_PERSONAS, check_in_use
from simwright.runtime.experiments.plan import Contender, ExperimentCase
from simwright.runtime.experiments.spec import FUNCTION_LABEL, ExperimentSpec
from simwright.runtime.personas.cast import first_design, read_cast
from simwright.runtime.prompt_use import agent_templates_in_use, with_dependencies
from simwright.runtime.simulators import fingerprints
from simwright.runtime.spec import SimulatorSpec
from simwright.runtime.worlds import LoadedWorld, load_world

# Rounds in one trial of a world whose agents remember.
ROUNDS = 5
_FIELD_TYPES: dict[str, Any] = {
    "text": str,
    "number": Annotated[float, Field(allow_inf_nan=False)],
    "integer": int,
    "boolean": bool,
    "texts": list[str],
}


def scorer_label(function: Callable[..., Any]) -> str:
    """Check a scorer that is passed from Python, and return what is stored in its place."""
    name = getattr(function, "__name__", type(function).__name__)
    if mismatched_parameters(function, 2) is not None:
        raise InputError(f"scorer: {name} must take (reply, case).")
    return FUNCTION_LABEL + name


def code_digest(spec: ExperimentSpec, folder: Path) -> str:
    """Return a digest of the user's code and the modules beside it, or "" if there is none."""
    if spec.is_scored_from_python:
        return ""
    files = fingerprints(SimulatorSpec(python=spec.scorer, world=spec.world), folder)
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest() if files else ""


def load_scorer(spec: ExperimentSpec, folder: Path) -> tuple[Callable[..., Any], PythonFile]:
    """Return the user's `score(reply, case)` and its file."""
    filename, _, name = (spec.scorer or "").rpartition(":")
    if not filename or not name.isidentifier():
        raise InputError(
            f'scorer is {spec.scorer!r}. Give a file and a function, as in "score.py:score".'
        )
    if not (folder / filename).is_file():
        raise InputError(f"scorer: there is no file {folder / filename}.")
    file = PythonFile(folder / filename, folder)
    if not callable(function := getattr(file.imported(), name, None)):
        raise InputError(f"{file.path} has no function {name!r}. Define {name}(reply, case).")
    if mismatched_parameters(function, 2) is not None:
        raise InputError(f"{name} in {file.path} must take (reply, case).")
    return function, file


def reply_model(spec: ExperimentSpec) -> type[BaseModel] | None:
    """Return the schema of a custom task's reply, or None for free text.

    Fields use aliases, so any name will do.
    """
    if isinstance(spec.reply, str):
        return None
    fields: dict[str, Any] = {}
    for index, (name, kind) in enumerate(spec.reply.items()):
        if kind and isinstance(kind, list) and all(type(option) in (str, int) for option in kind):
            annotation: Any = Literal[tuple(kind)]
        elif (annotation := _FIELD_TYPES.get(str(kind))) is None:
            hint = suggest(str(kind)[:100], _FIELD_TYPES)
            raise InputError(
                f"reply.{name} is {kind!r:.60}. {hint} For a choice, list the options."
            )
        fields[f"field_{index}"] = (annotation, Field(alias=name))
    if not fields:
        raise InputError('reply is empty. Give it a field, as in answer = "text".')
    return create_model("Reply", **fields)


def load_experiment_world(spec: ExperimentSpec, folder: Path) -> LoadedWorld:
    """Return the experiment's world."""
    if spec.world is None:
        raise InputError('world is missing. Give one such as "contest", or "file.py:world".')
    try:
        return load_world(spec.world, spec.options, folder)
    except InputError as error:
        message = str(error).replace("simulator.world", "world").replace("simulator.", "options.")
        raise InputError(message) from None


def world_case(spec: ExperimentSpec, loaded: LoadedWorld) -> ExperimentCase:
    """Return a world's one case: a design, and the rounds that a trial plays under it."""
    world, values = loaded.world, spec.design or {}
    if isinstance(values, str):
        if values not in world.designs:
            hint = suggest(values, world.designs) if world.designs else "Give a table of values."
            raise InputError(f"design: the world has no design named {values!r}. {hint}")
        values = dict(world.designs[values])
    with error_prefix("design: "):
        design = Space(world.variables).checked({**first_design(world), **values})
    rounds = spec.rounds or (1 if world.one_shot else ROUNDS)
    text = f"{rounds} round(s) under " + ", ".join(f"{k} = {v}" for k, v in design.items())
    data = {"design": design, "rounds": rounds}
    return ExperimentCase(name=str(spec.world), text=text, data=data)


def with_cast(
    contender: Contender,
    spec: ExperimentSpec,
    loaded: LoadedWorld,
    prompts: PromptSet,
    folder: Path,
) -> tuple[Contender, list[str]]:
    """Return the contender with its personas read in, and notes.

    The contender's model plays every role that is not left to a rule.
    """
    world, level = loaded.world, contender.levels["personas"]
    for role in spec.agents:
        if role not in world.roles:
            raise InputError(f"agents.{role}: there is no such role. {suggest(role, world.roles)}")
    is_rule = contender.player == RULE
    if is_rule and (lacking := [name for name in world.roles if not world.has_rule(name)]):
        raise InputError(f'models: "rule" cannot play, since the role {lacking[0]} has no rule.')
    agents = {
        r: RULE if is_rule or spec.agents.get(r) == RULE else contender.keys for r in world.roles
    }
    entries = spec.personas.get(level, [DEFAULT_PERSONAS])
    paths = None if entries == [DEFAULT_PERSONAS] else entries
    with error_prefix(f"{contender.name}: "), loaded.within():
        cast, _, notes = read_cast(
            world, paths, agents, spec.model, folder, prompts=prompts, base_keys=contender.keys
        )
    if is_rule:
        personas = [persona.model_copy(update={"model": RULE}) for persona in cast.personas]
        cast = cast.model_copy(update={"personas": personas})
    elif all(keys == RULE for keys in (*cast.models.values(), *(p.model for p in cast.personas))):
        raise InputError(f'{contender.name}: rules play every role. Leave one to "model".')
    return contender.model_copy(update={"cast": cast}), notes


def check_world_contenders(
    world: World, spec: ExperimentSpec, contenders: list[Contender], variants: dict[str, PromptSet]
) -> list[str]:
    """Raise InputError for a prompt, model or sampling setting that reaches no agent.

    Return notes on prompts that are changed and not used.
    """
    used: dict[str, set[str]] = {}
    seen: dict[tuple[str, str], Contender] = {}
    for contender in contenders:
        if contender.player != "model" or contender.cast is None:
            continue
        name = contender.levels["prompts"]
        folder = Path(spec.prompts.get(name, ""))
        folder = folder.parent if folder.suffix == SUFFIX else folder
        sent = agent_templates_in_use(variants[name], world, contender.cast, folder)
        used.setdefault(name, with_dependencies(variants[name], ["reply_format"])).update(sent)
        earlier = seen.setdefault((name, contender.cast.model_dump_json()), contender)
        if earlier.keys != contender.keys:
            raise InputError(
                f"{earlier.name} and {contender.name} would be the same, since the personas set "
                "their own models. Remove model from the personas."
            )
    return [
        note for name in used for note in check_in_use(spec.task, name, variants[name], used[name])
    ]
