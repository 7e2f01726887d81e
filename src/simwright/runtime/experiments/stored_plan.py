"""The plan in an experiment's journal, where it came from, and the options laid over it."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.model_settings import CAPS, ModelSettings
from simwright.core.usage import MODEL_CALL
from simwright.runtime.experiments.plan import (
    EXPERIMENT,
    PLAN_FORMAT,
    TRIAL,
    ExperimentPlan,
)
from simwright.runtime.experiments.user_code import code_digest
from simwright.runtime.folder import JOURNAL, read_journal, resolve_stored_paths, stored_paths
from simwright.runtime.journal import Journal
from simwright.runtime.setup import merged
from simwright.runtime.spec import validated


def is_experiment(folder: Path) -> bool:
    """Return whether the folder holds an experiment's journal."""
    if not os.path.isfile(folder / JOURNAL):  # noqa: PTH113 - this one never raises
        return False
    with read_journal(folder) as journal:
        return journal.count(EXPERIMENT) > 0


def save_plan(journal: Journal, plan: ExperimentPlan) -> None:
    """Journal the plan."""
    journal.put(EXPERIMENT, "plan", plan.stored())


def save_source(
    journal: Journal, from_file: ExperimentPlan, path: Path | None, folder: Path | None
) -> None:
    """Journal where the experiment's file is, or with none the folder that its paths start from.

    `from_file` is the file's plan, without any command's options.
    """
    place = (path or Path()).resolve()
    paths = stored_paths(place, folder) if folder else [str(place)]
    record = {"paths": paths, "model": _model_keys(from_file), "is_folder": path is None}
    journal.put(EXPERIMENT, "file", record)


def load_plan(journal: Journal) -> ExperimentPlan:
    """Return the plan in a journal."""
    stored = journal.get(EXPERIMENT, "plan") or {}
    check_format("The experiment", stored["format"], PLAN_FORMAT)
    return ExperimentPlan.model_validate(stored)


def load_source(journal: Journal, folder: Path) -> tuple[Path | None, Path]:
    """Return where the experiment's file is or last was, if it has one, and its paths' folder."""
    record = journal.get(EXPERIMENT, "file") or {}
    place = resolve_stored_paths(record["paths"], folder).resolve()
    return (None, place) if record.get("is_folder") else (place, place.parent)


def with_model(plan: ExperimentPlan, keys: Mapping[str, Any] | None) -> ExperimentPlan:
    """Return the plan with some keys of its `[model]` replaced."""
    if plan.spec.model is None and (unused := [key for key in keys or () if key not in CAPS]):
        raise InputError(f"The experiment calls no model, so it has no use for {unused[0]}.")
    if not keys or plan.spec.model is None:
        return plan
    model = merged({"model": _model_keys(plan)}, {"model": dict(keys)})["model"]
    spec = plan.spec.model_copy(update={"model": validated(ModelSettings, model, "model")})
    return plan.changed(spec=spec)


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
    return with_model(from_file, unedited)


def with_code(
    journal: Journal, plan: ExperimentPlan, stored: ExperimentPlan, folder: Path, accepted: bool
) -> ExperimentPlan:
    """Return the plan with its code's current digest.

    A scorer may change, since scoring again is free. A changed world must be `accepted`. A
    function that is passed from Python may depend on anything, so it always counts as changed.
    """
    if plan.spec.is_scored_from_python:
        return plan.changed(code=uuid.uuid4().hex if plan.scorer else stored.code)
    code = code_digest(plan.spec, folder)
    paid = journal.count(MODEL_CALL) or journal.count(TRIAL)
    if plan.spec.world and code != stored.code and paid and not accepted:
        raise InputError(
            f"{plan.spec.world} changed since the experiment began, so old and new trials may not "
            "be comparable. Undo the change, start a new experiment, or run `simwright resume` "
            "with --accept-changes."
        )
    return plan.changed(code=code)


def _model_keys(plan: ExperimentPlan) -> Json:
    return plan.spec.model.model_dump() if plan.spec.model else {}
