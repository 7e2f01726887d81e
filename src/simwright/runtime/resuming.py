"""Rebuilds a stored run's setup, and works out what has changed since the run began."""

import contextlib
import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from simwright.core.chat_models import ChatModels
from simwright.core.contract import Json, Result, Simulator
from simwright.core.errors import InputError
from simwright.core.labels import LABELLED_TABLES, merged_labels, stated_labels, without_labels
from simwright.core.model_settings import ModelSettings
from simwright.core.problem import Problem
from simwright.core.world import World
from simwright.runtime import amending
from simwright.runtime.execution.callables import CallableParts
from simwright.runtime.execution.python_file import PythonFunction
from simwright.runtime.folder import resolve_stored_paths
from simwright.runtime.given_formulas import reload_approximation
from simwright.runtime.kind import Setup
from simwright.runtime.predicates import check_predicates_unchanged, predicates_of, with_predicates
from simwright.runtime.run import Run
from simwright.runtime.setup import merged
from simwright.runtime.simulator_record import SimulatorRecord, differences
from simwright.runtime.simulators import fingerprints, load_user_simulator
from simwright.runtime.spec import STOPPING_KEYS, StudySpec, validated
from simwright.runtime.study_file import read_study_file

# These keys say how results are obtained and not what they mean, so they may change in mid-run.
ADJUSTABLE = ("model", "endpoints", "workers", "simulator.timeout")
# A message names only as many changes to a simulator as fit in a few lines.
_MAX_CHANGES_NAMED = 8
# An API key is for one endpoint, so these two keys always change together.
_ENDPOINT_KEYS = ("model.base_url", "model.api_key_env")


class Reopened(NamedTuple):
    """A stored run's setup, the study record to store from now on, and what to tell the user."""

    setup: Setup
    study: Json
    messages: list[str]


def reopen(
    run: Run,
    folder: Path,
    overrides: Mapping[str, Any],
    simulator: Simulator | World | None = None,
    *,
    accept_changes: bool = False,
    offline: bool = False,
    changes: Json | None = None,
    chat_models: ChatModels | None = None,
) -> Reopened:
    """Get a stored run ready to go on. Nothing is written.

    `simulator` is the object that was passed from Python, if any. `changes` holds the amendments
    that wait to be applied. An `offline` run calls no model, so it needs no keys. `overrides`
    may hold chat models under `model` and `models`, which join any that are in `chat_models`,
    and the run's functions under `approximation` and `constraints`.
    """
    overrides, chat_models = dict(overrides), chat_models or ChatModels()
    relabel(run, folder, overrides.pop("labels", None))
    study, keys = dict(run.study), run.spec.model_dump() | (changes or {})
    if (named := overrides.pop("models", None)) is not None:
        chat_models.add_named(named)
    approximation = overrides.pop("approximation", None)
    predicates = overrides.pop("constraints", None)
    overrides = chat_models.labelled_keys(overrides)
    path = study_path(run, folder)
    messages, applied, ignored = _apply_file_edits(path, study, keys) if path else ([], [], [])
    _limit_confirm_to_its_segment(run, study, keys, overrides, changes or {})
    spec = validated(StudySpec, run.kind.take_own_keys(merged(keys, overrides), run.journal))
    if spec.model:
        spec.model.chat_models.update(chat_models)
    kind, problem, history = run.kind, run.problem, run.history
    if kind.searches_variables:
        spec = with_predicates(spec, predicates)
    if changes:
        kind, new_values = run.kind_under(spec), spec.model_dump(mode="json", include={*changes})
        study["notes"] = amending.notes_after(run, study["notes"], new_values)
        messages.append(study["notes"][-1])
    if changes or run.segment.revision:
        problem, history = amended_problem(run, spec)
    if kind.searches_variables and predicates_of(spec):
        problem = kind.problem(spec)
        check_predicates_unchanged(run, problem)
    if simulator is not None and isinstance(simulator, World) == kind.calls_simulator:
        wanted = "a function, and not a world" if kind.calls_simulator else "its simwright.World"
        raise InputError(f"{folder} needs {wanted}.")
    setup = Setup(kind, spec, problem, history, path=path, prompts=run.prompts, roles=run.roles)
    changed = ""
    if run.is_ask_and_tell:
        # The simulator is never called, but its file may register the method.
        with contextlib.suppress(InputError):
            if path and spec.simulator.python:
                load_user_simulator(spec.simulator, path.parent, problem)
        setup = kind.reopen(setup, run.journal, None)
        messages += setup.notes
    else:
        replaced = _compare_with_named(simulator, setup, study)
        passed = simulator if study["replaced"] or not spec.simulator.sources else None
        setup = kind.reopen(setup, run.journal, passed)
        messages += setup.notes
        # This check comes after the errors that accepting a change would not fix.
        changed = _check_simulator(run, setup, passed, replaced, study, accept_changes)
        if changed:
            messages.append(f"{changed} changed since the run began.")
    setup = _with_approximation(run, setup, approximation, study, accept_changes)
    may_succeed_now = changed or applied or accept_changes or run.is_ask_and_tell
    if run.status == "failed" and {*ignored} - {"budget"} and not may_succeed_now:
        # The ignored edit was surely meant to fix the failure, so going on would only repeat it.
        raise InputError(f"{messages[-1]} To retry the original study, pass --accept-changes.")
    if path and spec.model and spec.prompts is not False:
        from simwright.runtime.prompt_folder import changed_since

        if changed_since(run.prompts, spec.prompts, path.parent):
            messages.append("The prompts have changed. The run keeps those that it began with.")
    if overrides.get("workers") and (note := setup.kind.note_on_workers(spec)):
        messages.append(note)
    setup.kind.check_stopping(spec)
    setup.kind.check_methods(setup)
    if not offline:
        setup.kind.check_endpoints(setup, study)
    study["spec"] = spec.model_dump(mode="json")
    return Reopened(replace(setup, notes=[]), study, messages)


def extending_keys(run: Run, overrides: Mapping[str, Any]) -> list[str]:
    """Return the stopping rules that a finished run is given anew, so that it searches on."""
    given = [key for key in STOPPING_KEYS if overrides.get(key) is not None]
    return given if run.status == "finished" else []


def study_path(run: Run, folder: Path) -> Path | None:
    """Return where the run's study file is or was, or None if it was started from Python."""
    if not (paths := run.study.get("paths")):
        return None
    path = resolve_stored_paths(paths, folder)
    return path.parent.resolve() / path.name


def relabel(run: Run, folder: Path, given: Mapping[str, Any] | None = None) -> bool:
    """Give the run the labels and units that were edited in its study file, and those `given`.

    Returns whether any have changed. Nothing is written, so the caller stores `run.study`.
    """
    labels = merged_labels(run.spec.labels)
    if (path := study_path(run, folder)) and path.is_file():
        # A file that cannot be read is reported with the other edits, and changes nothing.
        with contextlib.suppress(InputError):
            before = run.study.get("file_labels", stated_labels(_nested(run.study["source"])))
            now = stated_labels(read_study_file(path)[0])
            for name in before | now:
                old, new = before.get(name, {}).items(), now.get(name, {}).items()
                labels[name] = dict(labels.get(name, {}).items() - (old - new)) | dict(new - old)
            if now != before:
                run.study = run.study | {"file_labels": now}
    added = validated(StudySpec, {"budget": 0, "labels": {} if given is None else given}).labels
    labels = {name: entry for name, entry in merged_labels(labels, added).items() if entry}
    if labels == run.spec.labels:
        return False
    run.spec = run.spec.model_copy(update={"labels": labels})
    vars(run).pop("labels", None)
    run.study = run.study | {"spec": run.study["spec"] | {"labels": labels}}
    return True


def amended_keys(run: Run, changes: Json) -> Json:
    """Return the keys that the run's study will have once it goes on with these changes."""
    keys = run.spec.model_dump() | changes
    _limit_confirm_to_its_segment(run, dict(run.study), keys, {}, changes)
    return keys


def amended_problem(run: Run, spec: StudySpec) -> tuple[Problem, list[Result]]:
    """Return the amended study's problem, and the rows of history that still bear on it."""
    problem = run.kind_under(spec).problem(spec)
    rows = (row for row in run.history if problem.output in row.values)
    return problem, [row for row in rows if problem.space.can_place(row.request.design)]


def source_after(run: Run, source: Json, keys: Collection[str]) -> Json:
    """Return the run's copy of its study file, with `keys` as they now stand in `source`."""
    before, now = _flat(run.study["source"]), _flat(_as_stored(source))
    others = {key: value for key, value in before.items() if key.split(".")[0] not in keys}
    return others | {key: value for key, value in now.items() if key.split(".")[0] in keys}


def _limit_confirm_to_its_segment(
    run: Run, study: Json, keys: Json, overrides: Mapping[str, Any], changes: Json
) -> None:
    """Keep a `confirm` that was given alone from holding for later searches too.

    The study's own value is set aside in `study`, and returns to `keys` with the next search.
    """
    new_budget = overrides.get("budget") not in (None, run.segment.budget)
    changed = {*changes, *extending_keys(run, overrides)}
    searches = new_budget or bool(changed - amending.DESCRIPTIVE_KEYS)
    if searches and "study_confirm" in study:
        original = study.pop("study_confirm")
        keys["confirm"] = changes.get("confirm", original)
    elif not searches and overrides.get("confirm") is not None:
        study.setdefault("study_confirm", run.spec.confirm)


def _compare_with_named(passed: object, setup: Setup, study: Json) -> list[str]:
    """Return what differs between the simulator that was passed and the one the study names.

    This also sets `study["replaced"]`: whether the run goes on with a simulator that differs from
    the one that its study names.
    """
    was_replaced, study["replaced"] = study.get("replaced"), False
    if passed is None or not setup.spec.simulator.sources:
        return ["the simulator"] if was_replaced else []
    study["replaced"] = True
    if was_replaced:
        return []
    try:
        named: object = setup.kind.load_simulator(setup.spec, setup.problem, setup.folder)
    except InputError:
        return ["the simulator"]
    named = named.loaded() if isinstance(named, PythonFunction) else named
    digests = {key: part.digest for key, part in CallableParts(named).parts.items()}
    differing = differences(digests, CallableParts(passed).parts)
    study["replaced"] = bool(differing)
    return differing


def _check_simulator(
    run: Run, setup: Setup, passed: object, replaced: list[str], study: Json, accepted: bool
) -> str:
    """Return what has changed in the simulator. Raises `InputError` unless that is `accepted`."""
    version, folder = study.get("simulator_version", 0), setup.folder
    stored = SimulatorRecord(run.journal, version, folder or Path.cwd())
    now = fingerprints(setup.spec.simulator, folder) if folder else {}
    written = {file.name for file in stored.files.values() if file.use == "written"}
    names = [name for name in now if now[name] != study["files"].get(name) and name not in written]
    names += [*stored.changed_files(), *replaced]
    if passed is not None:
        names += stored.changed_parts(passed)
    names = [*dict.fromkeys(names)]
    changed = ", ".join(names[:_MAX_CHANGES_NAMED])
    if len(names) > _MAX_CHANGES_NAMED:
        changed += f" and {len(names) - _MAX_CHANGES_NAMED:,} more"
    has_results = any(row.status == "ok" for row in run.each_evaluation())
    if changed and has_results and not accepted:
        raise InputError(
            f"{changed} changed since the run began, so old and new results may not be "
            "comparable. Undo the change, start a new run, or pass --accept-changes "
            "(accept_changes=True in Python) if the simulator's results are not affected."
        )
    if changed:
        study["notes"] = [*study["notes"], f"{changed} changed after {run.unit} {run.spent}."]
        if folder:
            study["files"] = now
    if changed or not has_results:
        study["simulator_version"] = version + 1
    return changed


def _with_approximation(
    run: Run, setup: Setup, given: object, study: Json, accepted: bool
) -> Setup:
    """Load the run's approximation. Raises `InputError` for a change that is not `accepted`."""
    approximation, changed = reload_approximation(
        run.journal, setup.spec, setup.problem, setup.folder, given
    )
    # Ask and tell has no way to accept a change, and its trials are journalled as they are asked.
    if changed and not (accepted or run.is_ask_and_tell):
        raise InputError(
            "The approximation gives other values than when the run began, so the search would not "
            "take the same steps. Undo the change, start a new run, or pass --accept-changes "
            "(accept_changes=True in Python). The results so far stay valid."
        )
    if changed:
        note = f"The approximation changed after {run.unit} {run.spent}."
        study["notes"] = [*study["notes"], note]
    return replace(setup, approximation=approximation)


def _apply_file_edits(
    path: Path, study: Json, keys: Json
) -> tuple[list[str], list[str], list[str]]:
    """Apply the study file's adjustable edits to `keys`.

    Returns what to tell the user, the keys that were applied, and the edited keys that were not.
    """
    if not path.exists():
        return [], [], []
    try:
        source = _as_stored(read_study_file(path)[0])
    except InputError as error:
        return [f"The run keeps the study that it began with. {error}"], [], []
    before, now = _flat(study["source"]), _flat(source)
    edited = [key for key in {**before, **now} if _meaning(before, key) != _meaning(now, key)]
    applied = [key for key in edited if key in ADJUSTABLE or key.split(".")[0] in ADJUSTABLE]
    applied += [key for key in edited if _is_valid_role_model(key, before, now, keys.get("model"))]
    has_new_endpoint = "model.base_url" in now and {*applied} & {*_ENDPOINT_KEYS}
    for key in (*applied, *(_ENDPOINT_KEYS if has_new_endpoint else ())):
        outer, _, inner = key.partition(".")
        if inner and not isinstance(keys.get(outer), dict):
            keys[outer] = {}
        table = keys[outer] if inner else keys
        table.pop(inner or outer, None)
        if key in now:
            table[inner or outer] = now[key]
    if "model" not in source and any(key.startswith("model") for key in applied):
        keys["model"] = None
    messages = []
    if applied:
        messages.append(f"{path.name} changed, and the run takes up its new {', '.join(applied)}.")
        others = {key: value for key, value in before.items() if key not in applied}
        study["source"] = others | {key: now[key] for key in applied if key in now}
    if ignored := [key for key in edited if key not in applied]:
        messages.append(
            f"{path.name} changed: {', '.join(ignored)}. The run keeps the study that it began "
            "with. To change the budget, give --budget. To use any other edit, start a new run."
        )
    return messages, applied, ignored


def _meaning(flat: Json, key: str) -> Any:
    """Return the value of a flat key without any label or unit, since `relabel` takes those."""
    value, table = flat.get(key), key.partition(".")[0]
    if table == "labels" or key == "outputs":
        return None
    if table == "outputs":
        return (value.get("description") if isinstance(value, dict) else value) or None
    return without_labels(value) if table in LABELLED_TABLES else value


def _is_valid_role_model(key: str, before: Json, now: Json, model: Json | None) -> bool:
    """Return whether the key holds a role's new model settings, valid and free of secrets."""
    are_tables = all(isinstance(keys.get(key), dict) for keys in (before, now))
    if not (key.startswith("agents.") and are_tables and model):
        return False
    try:
        ModelSettings(**model).overridden(now[key])
    except ValueError:
        return False
    return True


def _as_stored(source: Json) -> Json:
    """Return a study file's keys as the journal would give them back, with any dates as text."""
    return dict(json.loads(json.dumps(source, default=str)))


def _flat(keys: Json) -> Json:
    """Return each table's keys as `table.key`. Keys that are flat already stay as they are."""
    flat: Json = {}
    for key, value in keys.items():
        is_table = isinstance(value, dict) and "." not in key
        flat |= {f"{key}.{name}": v for name, v in value.items()} if is_table else {key: value}
    return flat


def _nested(keys: Json) -> Json:
    """Return the tables of a study's keys, whether or not those have been made flat."""
    tables: Json = {}
    for key, value in _flat(keys).items():
        table, _, name = key.partition(".")
        if name:
            tables.setdefault(table, {})[name] = value
    return tables
