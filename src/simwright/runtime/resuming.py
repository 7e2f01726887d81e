"""Gets a stored run ready to go on: what has changed since, and what the user changes now."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError
from simwright.runtime.record import GRAPH_VERSION, Leg, RunRecord
from simwright.runtime.setup import Setup, merged
from simwright.runtime.simulators import builtin_of, fingerprints, simulator_of
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.study_file import read_study_file

# These say how results are obtained and not what they mean, so a run may take them up midway.
ADJUSTABLE = ("model", "workers", "simulator.timeout")


def reopen(
    record: RunRecord,
    folder: Path,
    overrides: Mapping[str, Any],
    simulator: Simulator | None = None,
    *,
    accept_changes: bool = False,
) -> tuple[Setup, Json, list[str]]:
    """The run's setup, the study record to keep from now on, and what the user should be told."""
    study, keys = dict(record.study), record.spec.model_dump()
    told: list[str] = []
    places = [folder / place for place in study.get("paths", ())]
    path = next((p for p in places if p.exists()), places[-1] if places else None)
    if path and path.exists():
        keys, told = _take_up_edits(path, study, keys)
    spec = validated(StudySpec, merged(keys, overrides))
    if not study["told"] and simulator is None:
        builtin = builtin_of(spec.simulator)
        simulator = builtin.simulate if builtin else None
    if not study["told"] and simulator is None and path:
        path = path.resolve()
        simulator = simulator_of(spec.simulator, path.parent, record.problem)
        now = fingerprints(spec.simulator, path.parent)
        if changed := ", ".join(name for name in now if now[name] != study["files"].get(name)):
            if not accept_changes and any(r.status == "ok" for r in record.evaluations.values()):
                raise InputError(
                    f"{changed} changed since the run began, so old and new results may not be "
                    "comparable. Undo the change, start a new run, or pass --accept-changes if "
                    "the simulator's results are not affected."
                )
            told.append(f"{changed} changed since the run began.")
            study |= {"files": now, "notes": [*study["notes"], _midway(changed, record)]}
    setup = Setup(spec, record.problem, record.history, simulator, path)
    setup.check_methods()
    if spec.model:
        spec.model.read_key()
    return setup, study | {"spec": spec.model_dump(mode="json")}, told


def next_leg(record: RunRecord, setup: Setup) -> Leg | None:
    """A new leg, if the current one cannot be carried on. Raises if too little budget is left."""
    leg, budget, status = record.leg, setup.spec.budget, record.answer().status
    stale = status == "paused" and leg.graph_version != GRAPH_VERSION
    if budget == leg.budget and status != "failed" and not stale:
        return None
    spent = len(record.evaluations)
    try:
        setup.budget(budget - spent)
    except InputError:
        least = next(n for n in range(1, 10**9) if _is_enough(setup, n))
        raise InputError(
            f"The run has spent {spent} replications, and needs {least} more to search and "
            f"confirm again. Give --budget {spent + least} or more."
        ) from None
    start = max(record.evaluations, default=-1) + 1
    return Leg(index=leg.index + 1, start=start, size=budget - spent, budget=budget)


def _is_enough(setup: Setup, total: int) -> bool:
    try:
        setup.budget(total)
    except InputError:
        return False
    return True


def _midway(changed: str, record: RunRecord) -> str:
    return f"{changed} changed after replication {len(record.evaluations)}."


def _take_up_edits(path: Path, study: Json, keys: Json) -> tuple[Json, list[str]]:
    """Apply the adjustable edits of the study file to `keys`, and name all the others."""
    try:
        source = json.loads(json.dumps(read_study_file(path)[0], default=str))
    except InputError as error:
        return keys, [f"The run keeps the study that it began with. {error}"]
    before, now = _flat(study["source"]), _flat(source)
    changed = [key for key in {**before, **now} if before.get(key) != now.get(key)]
    taken = [k for k in changed if k in ADJUSTABLE or k.split(".")[0] in ADJUSTABLE]
    told = []
    if taken:
        told.append(f"{path.name} changed, and the run takes up its new {', '.join(taken)}.")
        fresh = validated(StudySpec, {"budget": 1, **_adjustable(source)}).model_dump()
        for key in {k if k in ADJUSTABLE else "model" for k in taken}:
            table, _, inner = key.partition(".")
            keys[table] = {**keys[table], inner: fresh[table][inner]} if inner else fresh[table]
        kept = {key: value for key, value in before.items() if key not in taken}
        study["source"] = kept | {key: now[key] for key in taken if key in now}
    if ignored := [key for key in changed if key not in taken]:
        told.append(
            f"{path.name} changed: {', '.join(ignored)}. The run keeps the study that it began "
            "with. Give --budget to change the budget, or start a new run for the rest."
        )
    return keys, told


def _adjustable(source: Json) -> Json:
    timeout = _flat(source).get("simulator.timeout")
    return {key: source[key] for key in ADJUSTABLE if key in source} | {
        "simulator": {"timeout": timeout}
    }


def _flat(keys: Json) -> Json:
    """Each table's keys as `table.key`. Keys that are flat already stay as they are."""
    flat: Json = {}
    for key, value in keys.items():
        opened = isinstance(value, dict) and "." not in key
        flat |= {f"{key}.{inner}": own for inner, own in value.items()} if opened else {key: value}
    return flat
