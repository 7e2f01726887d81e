"""Makes one change in a study file and in its run, or in neither.

The new keys are decided and checked first, and kept with the call. A call that was killed between
the file and the journal therefore finishes the same change when it is repeated.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.studies import publish
from simwright.graphs.toolbox import stating
from simwright.graphs.toolbox.saving import save_checked
from simwright.graphs.toolbox.stored_run import is_running, leg_ahead, pause, unit_of
from simwright.graphs.toolbox.study_summary import summary_of
from simwright.graphs.toolbox.today import loosely_checked, set_aside
from simwright.graphs.toolbox.tool import Call, Outcome
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime import amending
from simwright.runtime.folder import own_journal
from simwright.runtime.record import RunRecord
from simwright.runtime.resuming import TooLittleBudget, amended_problem, source_after
from simwright.runtime.setup import Setup
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.study_writer import inline, study_text

# A resume takes these up from the study file by itself.
_ADJUSTABLE = ("model", "workers")


def revision_of(
    workspace: Workspace, path: Path, before: Json, changes: Json, *, study_only: bool
) -> Json:
    """The study's new keys, checked, and the run that is to take them."""
    keys, touched = stating.changed(before, changes), {*changes}
    if touched & {"minimize", "maximize"}:
        touched |= {"minimize", "maximize"}
    today = set_aside(workspace, path) if before and "baseline" not in changes else None
    today = keys.get("baseline") or today
    if isinstance(today, dict) and "alternatives" not in keys:
        # Today's design may well break a new constraint. A run may not simulate it then, but a
        # comparison may, so it is set aside until the constraints allow it again.
        bare = {key: value for key, value in keys.items() if key != "baseline"}
        space = workspace.checked(path, bare).problem.space
        try:
            space.checked(today)
            keys, today = keys | {"baseline": today}, None
        except InputError:
            today = loosely_checked(space, today, "baseline", trusted="baseline" not in changes)
            keys = bare
        touched |= {"baseline"} if keys.get("baseline") != before.get("baseline") else set()
    else:
        today = None
    setup = workspace.checked(path, keys)
    study_text(keys)
    if not setup.kind and _without_timeout(keys) == _without_timeout(before):
        touched.discard("simulator")
    touched -= {*_ADJUSTABLE}
    folder = None if study_only else workspace.run_of(path)
    if folder:
        with workspace.record(folder) as record:
            _difference(workspace, folder, record, setup, [*touched])
    run = folder and workspace.id_of(folder)
    decided = {"keys": keys, "today": today, "touched": sorted(touched), "run": run}
    return decided | {"study": workspace.id_of(path), "told": _told(before, keys)}


def revise(workspace: Workspace, call: Call, decide: Callable[[], Json], verb: str) -> Outcome:
    """Make the change that `decide` gives from `revision_of`, and say what follows from it."""
    revision = call.once("revision", decide)
    name, keys, today = revision["study"], revision["keys"], revision["today"]
    path = workspace.path(name, "study")
    setup, lines, data = workspace.checked(path, keys), [], {"study": name}
    with contextlib.ExitStack() as stack:
        record, folder = None, revision["run"] and workspace.run(revision["run"])
        if folder:
            if is_running(workspace, folder) and pause(workspace, folder):
                lines.append(f"{revision['run']} was paused for the change.")
            record = RunRecord(stack.enter_context(own_journal(folder, 2)))
            changes = _difference(workspace, folder, record, setup, revision["touched"])
        workspace.remember(today=workspace.state.get("today", {}) | {name: today})
        remark = today and f"Today's design, which the study rules out: {inline(today).as_string()}"
        earlier = save_checked(workspace, path, keys, remark or "")
        if record:
            source = source_after(record, keys, revision["touched"])
            amending.intervene(record, call.key, changes, source)
            publish(record, folder)
            said, more = _outlook(record, setup, revision["run"])
            lines, data = lines + said, data | more
    workspace.remember(study=name, run=revision["run"] or "")
    head = f"{verb} {name}: {revision['told']}." if revision["told"] else f"{verb} {name}."
    kept = [f"Its earlier text is kept as {earlier}."] if earlier else []
    return Outcome(
        "\n".join([head, *summary_of(workspace, setup, plan=not record), *lines, *kept]), data
    )


def _difference(
    workspace: Workspace, folder: Path, record: RunRecord, setup: Setup, touched: list[str]
) -> Json:
    try:
        return amending.difference(record, setup.spec, touched)
    except InputError as error:
        raise InputError(
            f"Nothing was changed, as {workspace.id_of(folder)} cannot take this. {error} To change "
            "the study alone and start a new run, use amend_study with study_only."
        ) from None


def _outlook(record: RunRecord, setup: Setup, name: str) -> tuple[list[str], Json]:
    """What the run needs in order to take up the changes that wait."""
    if not (changes := amending.waiting(record)):
        return [f"{name} is as it was."], {"run": name}
    spec = validated(StudySpec, record.spec.model_dump() | changes)
    problem, history = amended_problem(record, spec)
    setup = dataclasses.replace(setup, spec=spec, problem=problem, history=history)
    spent, unit = record.journal.tally().phases.total(), unit_of(record)
    lines = [f"{name} keeps its {spent} {unit}, and takes the change when it goes on."]
    try:
        leg_ahead(record, setup, changes)
    except TooLittleBudget as error:
        needed = max(error.least - record.leg.budget, 1)
        return [*lines, str(error)], {"run": name, "more_budget_needed": needed}
    lines.append(f"It has {spec.budget - spent} {unit} left. Use resume_run.")
    return lines, {"run": name, "left": spec.budget - spent}


def _told(before: Json, keys: Json) -> str:
    changes = {key: keys.get(key) for key in {**before, **keys} if keys.get(key) != before.get(key)}
    old = before.get("constraints", [])
    before = before and before | {"constraints": [old] if isinstance(old, str) else old}
    if "constraints" in changes:
        new = changes["constraints"] or []
        changes["constraints"] = [new] if isinstance(new, str) else new
    return amending.describe(before, changes) if before and changes else ""


def _without_timeout(keys: Json) -> Json:
    return {key: value for key, value in keys.get("simulator", {}).items() if key != "timeout"}
