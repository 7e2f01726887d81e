"""The plan in an experiment's journal, and which changes to it a resume can accept."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.model_settings import CAPS, ModelSettings
from simwright.core.usage import MODEL_CALL
from simwright.runtime.experiments.plan import EXPERIMENT, TRIAL, Contender, ExperimentPlan
from simwright.runtime.experiments.spec import EXPERIMENT_FORMAT
from simwright.runtime.experiments.user_code import code_digest
from simwright.runtime.folder import JOURNAL, read_journal, resolve_stored_paths, stored_paths
from simwright.runtime.journal import Journal
from simwright.runtime.setup import merged
from simwright.runtime.spec import validated

# These settings affect how replies are obtained and not what they are, so they may change midway.
_ADJUSTABLE = frozenset(
    "base_url api_key_env max_calls max_tokens max_cost input_price output_price concurrency "  # noqa: SIM905
    "requests_per_minute reply_tokens_parameter timeout retries retry_wait".split()
)
_ADDED_REPLICATIONS_NOTE = (
    "Replications were added after the experiment had begun. If that was decided on seeing its "
    "results, a false winner is likelier than the intervals say."
)


def is_experiment(folder: Path) -> bool:
    """Return whether the folder holds an experiment's journal."""
    if not os.path.isfile(folder / JOURNAL):  # noqa: PTH113 - this one never raises
        return False
    with read_journal(folder) as journal:
        return journal.count(EXPERIMENT) > 0


def save_plan(
    journal: Journal,
    plan: ExperimentPlan,
    from_file: ExperimentPlan | None,
    path: Path,
    folder: Path | None,
) -> None:
    """Journal the plan. `from_file` is the file's plan, without any command's options."""
    journal.put(EXPERIMENT, "plan", plan.stored())
    if from_file:
        path = path.resolve()
        paths = stored_paths(path, folder) if folder else [str(path)]
        journal.put(EXPERIMENT, "file", {"paths": paths, "model": _model_keys(from_file)})


def load_plan(journal: Journal) -> ExperimentPlan:
    """Return the plan in a journal."""
    stored = journal.get(EXPERIMENT, "plan") or {}
    check_format("The experiment", stored["format"], EXPERIMENT_FORMAT)
    return ExperimentPlan.model_validate(stored)


def experiment_path(journal: Journal, folder: Path) -> Path:
    """Return where the experiment's file is, or last was."""
    return resolve_stored_paths((journal.get(EXPERIMENT, "file") or {})["paths"], folder).resolve()


def with_model(plan: ExperimentPlan, keys: Mapping[str, Any] | None) -> ExperimentPlan:
    """Return the plan with some keys of its `[model]` replaced."""
    if plan.spec.model is None and (unused := [key for key in keys or () if key not in CAPS]):
        raise InputError(f"The experiment calls no model, so it has no use for {unused[0]}.")
    if not keys or plan.spec.model is None:
        return plan
    model = merged({"model": _model_keys(plan)}, {"model": dict(keys)})["model"]
    spec = plan.spec.model_copy(update={"model": validated(ModelSettings, model, "model")})
    return ExperimentPlan(**dict(plan) | {"spec": spec})


def with_edits(
    journal: Journal, stored: ExperimentPlan, from_file: ExperimentPlan
) -> ExperimentPlan:
    """Return the file's plan, with earlier commands' options for the keys that were not edited."""
    before, now = (journal.get(EXPERIMENT, "file") or {})["model"], _model_keys(from_file)
    same = [key for key in now if key in before and before[key] == now[key]]
    # A key is named for one endpoint, so the two stay together.
    if not {"base_url", "api_key_env"} <= {*same}:
        same = [key for key in same if key not in ("base_url", "api_key_env")]
    unedited = {key: value for key, value in _model_keys(stored).items() if key in same}
    return extended(stored, with_model(from_file, unedited))


def extended(stored: ExperimentPlan, plan: ExperimentPlan) -> ExperimentPlan:
    """Return the plan, with a warning if replications have ever been added to it.

    A variant that the user has not edited keeps the shipped prompts of the release that began it.
    """
    prompts = dict(plan.prompts)
    for name, now in plan.prompts.items():
        if _overridden_texts(stored.prompts.get(name)) == _overridden_texts(now):
            prompts[name] = stored.prompts[name]
    grows = plan.spec.replications > stored.spec.replications
    added = grows or _ADDED_REPLICATIONS_NOTE in stored.notes
    notes = [*plan.notes, _ADDED_REPLICATIONS_NOTE] if added else plan.notes
    return ExperimentPlan(**dict(plan) | {"notes": notes, "prompts": prompts})


def with_code(
    journal: Journal, plan: ExperimentPlan, stored: ExperimentPlan, folder: Path, accepted: bool
) -> ExperimentPlan:
    """Return the plan with its code's current digest.

    A scorer may change, since scoring again is free. A changed world must be `accepted`.
    """
    code = code_digest(plan.spec, folder)
    paid = journal.count(MODEL_CALL) or journal.count(TRIAL)
    if plan.spec.world and code != stored.code and paid and not accepted:
        raise InputError(
            f"{plan.spec.world} changed since the experiment began, so old and new trials may not "
            "be comparable. Undo the change, start a new experiment, or run `simwright resume` "
            "with --accept-changes."
        )
    return ExperimentPlan(**dict(plan) | {"code": code})


def difference(journal: Journal, stored: ExperimentPlan, plan: ExperimentPlan) -> str | None:
    """Return the name of any change that makes the stored trials invalid for `plan`."""
    free = {"model", "models", "sampling", "prompts", "personas", "cases"}
    free |= {"description", "endpoints"}
    if plan.spec.replications >= stored.spec.replications and len(stored.halving_rounds) == 1:
        free.add("replications")
    for key, value in stored.spec:
        if key not in free and getattr(plan.spec, key) != value:
            return key
    if [case.data for case in stored.cases] != [case.data for case in plan.cases]:
        return "cases"
    if [c.name for c in stored.contenders] != [c.name for c in plan.contenders]:
        return "contenders"
    keys = (key for kind in (MODEL_CALL, TRIAL) for key, _ in journal.each(kind))
    begun = {int(key.partition("/")[0]) for key in keys}
    for index in sorted(begun):
        old = _reply_settings(stored, stored.contenders[index])
        new = _reply_settings(plan, plan.contenders[index])
        if changed := next((key for key in old if old[key] != new.get(key)), None):
            return f"{changed} of {stored.contenders[index].name}"
    return None


def _overridden_texts(stored: Json | None) -> dict[str, str] | None:
    return {name: stored["texts"][name] for name in stored["own"]} if stored else None


def _model_keys(plan: ExperimentPlan) -> Json:
    return plan.spec.model.model_dump() if plan.spec.model else {}


def _reply_settings(plan: ExperimentPlan, contender: Contender) -> Json:
    settings, cast = plan.settings(contender), contender.cast
    prompts = plan.prompts.get(contender.levels.get("prompts", ""), {})
    return {
        "form": contender.player,
        "prompts": prompts.get("texts"),
        "personas": cast and [p.model_dump(exclude={"model", "source"}) for p in cast.personas],
        **{f"model.{key}": value for key, value in settings or () if key not in _ADJUSTABLE},
        # The first release stored the default of this setting as a number.
        "model.reply_tokens": settings and settings.first_reply_limit,
        "personas' models": cast and [_without_adjustable(p.model) for p in cast.personas],
    }


def _without_adjustable(model: str | Json) -> str | Json:
    if isinstance(model, str):
        return model
    return {key: value for key, value in model.items() if key not in _ADJUSTABLE}
