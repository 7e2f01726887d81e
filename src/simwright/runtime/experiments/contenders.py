"""Builds the contenders: every combination of the levels of the factors."""

import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simwright.agents.user_prompts import UserPromptSet
from simwright.core.contract import Json
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.model_settings import ModelSettings
from simwright.prompts.loader import SHIPPED, SUFFIX, PromptSet
from simwright.runtime.experiments.plan import QUESTION, Contender, ContenderForm
from simwright.runtime.experiments.spec import (
    FACTORS,
    ExperimentSpec,
    is_written_prompt,
    is_written_system,
)
from simwright.runtime.personas.models import ModelChoice, player_keyword
from simwright.runtime.prompt_folder import check_prompts, read_prompts, read_template
from simwright.runtime.prompt_use import with_dependencies

AS_SHIPPED, DEFAULT_PERSONAS = "shipped", "default"
# Comparisons grow with the square of the contenders, and each makes every interval wider.
MAX_CONTENDERS, _MAX_NAME_CHARS = 48, 60
_SAMPLING = (
    "temperature",
    "top_p",
    "reply_tokens",
    "send_seed",
    "send_schema",
    "send_tools",
    "repairs",
)
# The prompts that each task renders. A single file that is not named after a prompt replaces the
# first.
TASK_PROMPTS = {
    "discovery": ("find_effects", "reply_format"),
    "planning": ("plan_schedule", "pick_baselines", "reply_format"),
    "chat": ("chat_system", "chat_choose", "chat_arguments", "chat_reply", "chat_repair"),
}
_TASK_FORMS = {"world": ("model", "rule"), "custom": ("model",)}


def read_variants(spec: ExperimentSpec, folder: Path) -> tuple[dict[str, PromptSet], list[str]]:
    """Return each variant's checked set of prompts, and notes."""
    variants, notes = {}, list[str]()
    if spec.task == "custom" and not spec.prompts:
        raise InputError(
            'prompts is missing. Give your templates, as in prompts = ["ask.jinja"] or '
            'prompts = "Answer this: {{ question }}".'
        )
    for name, source in (spec.prompts or {AS_SHIPPED: AS_SHIPPED}).items():
        with error_prefix(f"prompts.{name}: "):
            variants[name] = variant = _read_variant(spec.task, source, folder, notes)
        if source != AS_SHIPPED and not variant.overrides:
            notes.append(f"The prompts of {name} are the same as the shipped ones.")
        elif variant.overrides and spec.task in TASK_PROMPTS:
            used = with_dependencies(variant, TASK_PROMPTS[spec.task])
            notes += check_in_use(spec.task, name, variant, used)
    return variants, notes


def read_systems(spec: ExperimentSpec, folder: Path) -> dict[str, str]:
    """Return the template of each system prompt."""
    systems = {}
    for name, source in spec.system.items():
        is_file = not is_written_system(source) or os.path.isfile(folder / source)  # noqa: PTH113 - this one never raises
        with error_prefix(f"system.{name}: "):
            systems[name] = read_template(folder / source) if is_file else source.strip()
    return systems


def role_keys(spec: ExperimentSpec, entry: object, key: str, notes: list[str]) -> Json:
    """Return how the judge's or the proposer's model differs from `[model]`. `key` names it."""
    if _form(entry) != "model":
        raise InputError(f"{key} is {entry!r}. Only a model can do that work.")
    _require_model(spec)
    choice = ModelChoice(spec.model)
    keys = choice.for_storage(entry, "", key)
    assert isinstance(keys, dict), "only a rule has no keys"
    notes += choice.notes
    return keys


def check_in_use(task: str, name: str, variant: PromptSet, used: set[str]) -> list[str]:
    """Return a note on changed prompts that are not `used`. Raise InputError if none is used."""
    if not (unused := [changed for changed in variant.overrides if changed not in used]):
        return []
    finding = f"prompts.{name} changes {', '.join(unused)}, which the task {task} does not use."
    if len(unused) == len(variant.overrides):
        raise InputError(f"{finding} It uses {', '.join(sorted(used))}.")
    return [finding]


def build_contenders(spec: ExperimentSpec) -> tuple[list[Contender], list[str]]:
    """Return the contenders, and notes. Prompts and sampling multiply only the models."""
    factors: dict[str, Mapping[str, Any]] = {
        "prompts": spec.prompts or {AS_SHIPPED: None},
        "system": spec.system or {"": ""},
        "models": spec.models or {spec.model.name if spec.model else "model": "model"},
        "sampling": spec.sampling or {"": {}},
        "personas": spec.personas or {DEFAULT_PERSONAS: None},
    }
    _check_levels(spec)
    # Some combinations will coincide, so only a hopeless number is refused before they are built.
    if (count := math.prod(map(len, factors.values()))) > 100 * MAX_CONTENDERS:
        raise _too_many(count)
    players = {name: _player(spec, name, entry) for name, entry in factors["models"].items()}
    if "model" not in players.values():
        for factor in (factor for factor in ("prompts", "sampling") if getattr(spec, factor)):
            if [*getattr(spec, factor).values()] != [AS_SHIPPED]:
                raise InputError(f'{factor} is for a model, and models has none. Add "model".')
    varied = [factor for factor, levels in factors.items() if len(levels) > 1]
    choice, contenders = ModelChoice(spec.model), {}
    for names in itertools.product(*factors.values()):
        levels = dict(zip(factors, names, strict=True))
        model, keys = levels["models"], {}
        if (player := players[model]) == "model":
            entry = factors["models"][model]
            model_keys = choice.for_storage(
                entry, "", f"models.{model}" if spec.models else "model"
            )
            assert isinstance(model_keys, dict), "only a rule has no keys"
            keys = model_keys | factors["sampling"][levels["sampling"]]
            choice.for_storage(keys, "", f"sampling.{levels['sampling']}")
        else:
            levels = {factor: levels[factor] for factor in ("models", "personas")}
        # One model beside a rule needs no name, if something else tells its contenders apart.
        lone = player == "model" and [*players.values()].count("model") == 1 and len(varied) > 1
        shown = [f for f in varied if f in levels and not (lone and f == "models")]
        name = ", ".join(levels[factor] for factor in shown)
        contender = Contender(name=name, levels=levels, player=player, keys=keys)
        contenders[tuple(levels.values())] = contender
    if spec.improve:
        return [_starting_contender(list(contenders.values()))], choice.notes
    return _checked(list(contenders.values())), choice.notes


def _read_variant(task: str, source: str, folder: Path, notes: list[str]) -> PromptSet:
    path, is_written = folder / source, is_written_prompt(source)
    looks_written = len(source.split()) > 1 or "{" in source
    if not is_written and looks_written and not os.path.exists(path):  # noqa: PTH110 - this one never raises
        raise InputError(
            f"there is no file {source!r:.80}. If that is the prompt itself, it needs a field of "
            "the case in double braces, such as {{ question }}."
        )
    if task == "custom":
        return UserPromptSet({QUESTION: source if is_written else read_template(path)})
    if source == AS_SHIPPED:
        return SHIPPED
    if is_written:
        if task not in TASK_PROMPTS:
            raise InputError(f"a world has several prompts. Give a file such as agent{SUFFIX}.")
        check_prompts(written := UserPromptSet({TASK_PROMPTS[task][0]: source}), Path())
        return written
    if not path.exists():
        raise InputError(f'there is no {path}. Give a folder of prompts, one file, or "shipped".')
    if path.is_dir():
        prompts, folder_notes = read_prompts(path)
        notes += folder_notes
        return prompts
    if path.stem not in SHIPPED.texts and task not in TASK_PROMPTS:
        raise InputError(
            f"name {path.name} after the prompt that it replaces, such as agent{SUFFIX}, and keep "
            "each variant in a folder of its own."
        )
    name = path.stem if path.stem in SHIPPED.texts else TASK_PROMPTS[task][0]
    prompts = UserPromptSet({name: read_template(path)})
    try:
        check_prompts(prompts, path.parent)
    except InputError as error:
        raise InputError(str(error).replace(name + SUFFIX, path.name, 1)) from None
    return prompts


def _check_levels(spec: ExperimentSpec) -> None:
    for factor in FACTORS:
        for name in getattr(spec, factor):
            if not name.strip() or not name.isprintable() or len(name) > _MAX_NAME_CHARS:
                raise InputError(
                    f"{factor}: {name!r:.80} cannot be a name. Use printable text of at most "
                    f"{_MAX_NAME_CHARS} characters."
                )
    for name, keys in spec.sampling.items():
        for key in keys:
            if key == "send_tools" and spec.task != "chat":
                raise InputError(
                    f"sampling.{name}.send_tools is for the task chat, and this is {spec.task}, "
                    "which offers no tools. Remove it."
                )
            if key not in _SAMPLING:
                hint = suggest(key, _SAMPLING)
                if key in ModelSettings.model_fields:
                    hint = "It belongs in [model] or [models]."
                raise InputError(f"sampling.{name}.{key} is not a sampling setting. {hint}")


def _form(entry: object) -> ContenderForm:
    if isinstance(entry, str) and entry.strip().casefold() == "random":
        return "random"
    return "rule" if player_keyword(entry) == "rule" else "model"


def _player(spec: ExperimentSpec, name: str, entry: object) -> ContenderForm:
    player = _form(entry)
    if player not in _TASK_FORMS.get(spec.task, (player,)):
        raise InputError(f'models.{name}: the task {spec.task} has no "{player}" form. Remove it.')
    if player == "model":
        _require_model(spec)
    return player


def _require_model(spec: ExperimentSpec) -> None:
    if spec.model is None:
        raise InputError(
            "there is no [model] table. Add one with name and base_url, or in Python pass a chat "
            "model as model. It also holds the caps, and [models] says how other models differ."
        )


def _starting_contender(contenders: list[Contender]) -> Contender:
    if len(contenders) > 1:
        names = ", ".join(repr(contender.name) for contender in contenders[:4])
        raise InputError(
            f"improve starts from one prompt and one model, and there are {len(contenders)} "
            f"contenders, such as {names}. Keep one entry in each factor."
        )
    if contenders[0].player != "model":
        raise InputError('improve: only a model reads a prompt. Set models to "model".')
    return contenders[0].model_copy(update={"name": "start"})


def _too_many(count: int) -> InputError:
    return InputError(f"there are {count:,} combinations. The limit is {MAX_CONTENDERS}.")


def _checked(contenders: list[Contender]) -> list[Contender]:
    if len(contenders) < 2:
        raise InputError(
            "there is nothing to compare. Give two or more prompts, models, sampling settings "
            'or sets of personas, as in prompts = ["shipped", "mine"]. To search for a better '
            "wording of one prompt, set improve."
        )
    if len(contenders) > MAX_CONTENDERS:
        raise _too_many(len(contenders))
    names = [contender.name for contender in contenders]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"two contenders would both be called {twice!r}. Rename one.")
    return contenders
