"""Turns a study file or Python arguments into a checked `Setup`, before anything is spent."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic_core import PydanticSerializationError

from simwright.agents.roles.replaced import UserRoles
from simwright.core.chat_models import CHAT_MODEL, ChatModels, is_chat_model
from simwright.core.checks import check_format
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, error_prefix
from simwright.core.labels import merged_labels, stated_labels
from simwright.core.model_settings import merged_model_keys
from simwright.core.world import World
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.given_formulas import (
    FORMULA_KEYS,
    check_mechanisms,
    load_approximation,
    read_formula_keys,
)
from simwright.runtime.kind import TABLE_KEYS, Kind, Setup, StudyInput, kind_of_study
from simwright.runtime.spec import STUDY_FORMAT, as_list, has_text
from simwright.runtime.study_file import read_study_file
from simwright.runtime.text_files import stated_encoding
from simwright.runtime.unused_keys import refuse_unused

# These keys of the `[simulator]` table may be given as arguments by themselves.
_SIMULATOR_ARGUMENTS = ("timeout", "deterministic")
# An override of either key replaces the goal, whichever of them stated it.
_OPPOSITE_GOAL = {"minimize": "maximize", "maximize": "minimize"}


def load_study(
    path: Path, overrides: Mapping[str, Any], roles: object = None, kind: type[Kind] | None = None
) -> Setup:
    """Read and check a study file. `overrides` replace its keys, and add to its tables.

    Constraints that are all functions, which no file can hold, are added to the file's own.
    """
    source, notes = read_study_file(path)
    with error_prefix(f"{path}: "):
        keys, given = merged(source, overrides), as_list(overrides.get("constraints"))
        if given and all(map(callable, given)):
            keys["constraints"] = [*as_list(source.get("constraints")), *given]
        return prepare(keys, path=path, source=source, notes=notes, roles=roles, kind=kind)


def prepare(
    keys: Json,
    simulator: Simulator | World | None = None,
    *,
    path: Path | None = None,
    source: Json | None = None,
    notes: list[str] | None = None,
    roles: object = None,
    kind: type[Kind] | None = None,
) -> Setup:
    """Check a study's keys, and have its kind load what they name.

    If the keys came from a file, `path` is that file, `source` its keys before any overrides, and
    `notes` what reading it had to say. `roles` is the user's argument of that name. By
    default the keys decide the `kind`.
    """
    started = time.monotonic()
    keys = (chat_models := ChatModels()).labelled_keys(keys)
    with stated_encoding(keys.get("encoding")) as encoding_notes:
        check_format("the study", keys.get("format"), STUDY_FORMAT)
        if "world" in keys:
            raise InputError("world belongs in the [simulator] table.")
        # The folder is resolved so that a resume finds the same one, however it was reached.
        folder = path.parent.resolve() if path else Path.cwd()
        keys, prompts, prompt_notes = _load_prompts(keys, folder, has_file=path is not None)
        given = keys.get("approximation")
        keys = read_formula_keys(keys, folder, has_file=path is not None)
        file_keys = (keys if source is None else source) if path else {}
        study = StudyInput(keys, folder, simulator, prompts, file_keys, UserRoles.given(roles))
        kind = kind or kind_of_study(study)
        kind.check_objectives(keys)
        if not kind.models_designs():
            advice = dict.fromkeys(FORMULA_KEYS, "Only a search over variables uses it. Remove it.")
            refuse_unused(keys, advice, f"a study of the kind {kind.name}")
        setup = _with_formulas(kind.read(study), folder, given)
        if setup.spec.model:
            setup.spec.model.chat_models.update(chat_models)
        labels = merged_labels(setup.spec.labels, stated_labels(keys))
        setup = replace(
            setup,
            spec=setup.spec.model_copy(update={"labels": labels}),
            path=folder / path.name if path else None,
            source=source or {},
            prompts=prompts,
            roles=study.roles,
            notes=[*(notes or []), *prompt_notes, *setup.notes],
        )
        setup = _check_shared(setup, study)
    return replace(setup, notes=[*setup.notes, *encoding_notes], started=started)


def _with_formulas(setup: Setup, folder: Path, given: object) -> Setup:
    """Check the study's formulas, and load its approximation. `given` is that key's own value."""
    check_mechanisms(setup.spec, setup.problem)
    if (approximation := load_approximation(setup.spec, setup.problem, folder, given)) is None:
        return setup
    notes = [*setup.notes, *approximation.note_if_slow()]
    return replace(setup, approximation=approximation, notes=notes)


def _check_shared(setup: Setup, study: StudyInput) -> Setup:
    """Make the checks that every kind shares, and add their notes."""
    if has_text(setup.spec.variables) and not setup.kind.accepts_text:
        raise InputError(
            f"variables has a text, which a study of the kind {setup.kind.name} cannot improve. "
            "List it in the variables of a plain study, or make it a choice among fixed texts."
        )
    setup.kind.check_stopping(setup.spec)
    setup.budget(setup.spec.budget)
    setup.kind.check_methods(setup)
    setup.kind.check_endpoints(setup)
    if setup.roles:
        setup.roles.check_names(setup.kind.role_names())
    setup = replace(setup, notes=[*setup.notes, *setup.kind.notes_on_keys(setup, study)])
    if setup.prompts.overrides:
        from simwright.runtime.prompt_use import with_prompts_in_use

        setup = with_prompts_in_use(setup)
    try:
        setup.spec.model_dump(mode="json")
    except (PydanticSerializationError, UnicodeError) as error:
        raise InputError(
            f"the study cannot be journalled: {error}. Use text, numbers, lists and dicts."
        ) from None
    return setup


def _load_prompts(keys: Json, folder: Path, *, has_file: bool) -> tuple[Json, PromptSet, list[str]]:
    """Load the user's prompts. A study file also finds a `prompts` folder that is beside it."""
    named = keys.get("prompts")
    if named is False or (named is None and not (has_file and (folder / "prompts").is_dir())):
        return keys, SHIPPED, []
    from simwright.runtime.prompt_folder import find_prompts

    prompts, notes = find_prompts(named, folder)
    return keys | {"prompts": named and os.fspath(named)}, prompts, notes


def merged(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> Json:
    """Return the keys with those overrides applied that are not None."""
    result = dict(keys)
    for key, value in overrides.items():
        if value is None:
            continue
        if (opposite := _OPPOSITE_GOAL.get(key)) and overrides.get(opposite) is None:
            result.pop(opposite, None)
        if key in _SIMULATOR_ARGUMENTS:
            key, value = "simulator", {key: value}
        if key == "model" and is_chat_model(value):
            value = {CHAT_MODEL: value}
        if key in ("history", "personas", "prompts", "recorded_replies", *TABLE_KEYS):
            result[key] = (
                _with_absolute_paths(value) if key == "personas" or _is_path(value) else value
            )
        elif key in ("baseline", "start") and callable(getattr(value, "items", None)):
            # A tuple in a design is the value of a choice, and must stay a tuple.
            result[key] = {
                _as_study_value(name): setting
                if isinstance(setting, tuple | list)
                else _as_study_value(setting)
                for name, setting in value.items()
            }
        elif key in ("model", "simulator", "labels") and isinstance(result.get(key), dict):
            result[key] = _merged_table(key, result[key], _as_study_value(value))
        else:
            result[key] = _as_study_value(value)
    return result


def _merged_table(key: str, before: Json, after: Any) -> Any:
    if not isinstance(after, dict):
        return after
    return merged_model_keys(before, after) if key == "model" else before | after


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _with_absolute_paths(value: Any) -> Any:
    """Resolve an argument's paths from the working directory, and not from the study's folder."""
    if isinstance(value, list | tuple):
        return [_with_absolute_paths(inner) for inner in value]
    return Path(value).absolute() if _is_path(value) else value


def _as_study_value(value: Any) -> Any:
    """Convert arrays, series, tuples, paths and NumPy scalars to what a study file would hold."""
    if is_chat_model(value):
        return value
    kind = value.get("type") if isinstance(value, Mapping) else None
    if isinstance(kind, str) and kind == "choice":
        return dict(value)  # A choice's values keep their types.
    if callable(getattr(value, "items", None)):
        return {_as_study_value(key): _as_study_value(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_as_study_value(inner) for inner in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
