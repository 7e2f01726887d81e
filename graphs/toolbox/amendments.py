"""Makes one change in both a study file and its run, or in neither.

`plan_amendment` works out and validates the new keys, and its plan is stored with the tool call.
`apply_amendment` then writes the file and the journal. A call that was killed between the two
therefore finishes the same change when it is repeated.

A user who steers a run with a new constraint expects it to hold from then on. So a baseline that an
amendment rules out is *shelved*: it moves to a comment until it is allowed again. No run simulates
it meanwhile, but a comparison may.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from simwright.core.constraints import parse_constraint
from simwright.core.contract import Json
from simwright.core.errors import InputError, error_prefix
from simwright.core.space import Space
from simwright.core.variables import Choice, Design, checked_value
from simwright.graphs.studies import publish
from simwright.graphs.toolbox.python_source import returned_keys
from simwright.graphs.toolbox.runs import JOURNAL_WAIT_SECONDS, request_pause, upcoming_segment
from simwright.graphs.toolbox.study_keys import apply_changes
from simwright.graphs.toolbox.summaries import describe_study
from simwright.graphs.toolbox.tool import Invocation, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace, abridged
from simwright.runtime import amending
from simwright.runtime.folder import locked_journal, write_atomically
from simwright.runtime.kind import Setup, marked_kind
from simwright.runtime.resuming import amended_keys, amended_problem, relabel, source_after
from simwright.runtime.run import Run
from simwright.runtime.segments import TooLittleBudget
from simwright.runtime.simulators import file_and_name, fingerprints
from simwright.runtime.spec import SimulatorSpec, StudySpec, as_list, stated_objectives, validated
from simwright.runtime.study_writer import inline, study_text
from simwright.runtime.text_files import MAX_TEXT_BYTES, read_text

# A resume reads these keys from the study file again, so the run need not be told of a change.
_REREAD_ON_RESUME = {"model", "workers"}
_SHELVED_COMMENT = "# Today's design, which the study rules out: "
# How many recent runs are searched for a simulator's outputs, and how many names an error lists.
_MAX_RUNS_SEARCHED = 8
_MAX_NAMES_LISTED = 30
# How long a change waits for another, which may have to import a slow simulator.
_EDIT_WAIT_SECONDS = 600


def plan_amendment(
    workspace: Workspace, path: Path, before: Json, changes: Json, *, study_only: bool
) -> Json:
    """Validate `changes` to the study's keys `before`, which are empty for a new study.

    The plan holds the `study`'s id, whether it is `new`, its new `keys`, the shelved baseline as
    `today`, and the change in words as `told`. `run` is the run that is to take the `touched` keys,
    and `left` is a run that cannot take them and stays as it is.
    """
    keys, shelved = apply_changes(before, changes), None
    if "baseline" in changes:
        _check_baseline_values(workspace, path, keys)
    elif not _has_ineligible_baseline(workspace, path, before):
        shelved = workspace.shelved_baseline(path) if before else None
        keys, shelved = _shelve_or_restore_baseline(workspace, path, keys, shelved)
    setup = workspace.load_study(path, keys)
    _check_outputs_exist(workspace, setup, before)
    study_text(keys)  # Raises InputError if the keys cannot be written as TOML.
    touched = _touched_keys(before, keys, changes)
    folder, left_alone = None if study_only else workspace.current_run_of(path), None
    if folder:
        try:
            with Run.open(folder) as run:
                _changes_for_run(workspace, folder, run, setup, touched)
        except InputError:
            # A run that is kept elsewhere, and was never named, does not hold the study back.
            if workspace.manages(folder):
                raise
            left_alone, folder = workspace.id_of(folder), None
    # Workspaces store this plan, so its keys keep their spelling.
    return {
        "keys": keys,
        "today": shelved,  # A baseline that the new study does not allow.
        "touched": touched,
        "run": folder and workspace.id_of(folder),
        "study": workspace.id_of(path),
        "told": _describe_change(before, keys),  # The change in words.
        "new": not before,
        "left": left_alone,  # A run that cannot take the change.
    }


def apply_amendment(
    workspace: Workspace, call: Invocation, make_plan: Callable[[], Json], *, brief: bool = False
) -> ToolOutput:
    """Make the change that `make_plan` gets from `plan_amendment`, and say what follows from it."""
    # Calls in several processes would otherwise each write the study as they had first read it.
    with workspace.locked("studies", _EDIT_WAIT_SECONDS):
        return _apply(workspace, call, call.once("revision", make_plan), brief=brief)


def _apply(workspace: Workspace, call: Invocation, plan: Json, *, brief: bool) -> ToolOutput:
    name, keys, run_id = plan["study"], plan["keys"], plan["run"]
    path = workspace.resolve(name, "study")
    setup, lines, data = workspace.load_study(path, keys), [], {"study": name}
    with contextlib.ExitStack() as stack:
        run, folder = None, run_id and workspace.find_run(run_id)
        if folder:
            if workspace.is_running(folder) and request_pause(workspace, folder):
                lines.append(f"{run_id} was paused for the change.")
            run = Run(stack.enter_context(locked_journal(folder, JOURNAL_WAIT_SECONDS)))
            changes = _changes_for_run(workspace, folder, run, setup, plan["touched"])
        workspace.shelve_baseline(path, plan["today"])
        backup = _write_study(workspace, path, keys, plan["today"])
        if run:
            relabel(run, folder)
            amending.amend(run, call.key, changes, source_after(run, keys, plan["touched"]))
            publish(run, folder)
            advice, figures = _next_steps(run, setup, run_id)
            lines, data = lines + advice, data | figures
    if left_alone := plan.get("left"):
        lines.append(f"{left_alone} cannot take this change, and is unchanged. Use start_run.")
    if backup:
        lines.append(f"The study's earlier text is kept as {backup}.")
    workspace.remember(study=name, run=run_id or "")
    change = plan["told"] or "nothing changed, as it already said so"
    heading = f"Saved {name}." if plan["new"] else f"Amended {name}: {change}."
    summary = [] if brief else describe_study(workspace, setup, plan=not run)
    return ToolOutput("\n".join([heading, *summary, *lines]), data)


def _touched_keys(before: Json, keys: Json, changes: Json) -> list[str]:
    """Return the keys that the run must be told about."""

    def simulator_without_timeout(study: Json) -> Json:
        return {key: value for key, value in study.get("simulator", {}).items() if key != "timeout"}

    touched = {*changes} - _REREAD_ON_RESUME
    if touched & {"minimize", "maximize"}:
        touched |= {"minimize", "maximize"}
    if keys.get("baseline") != before.get("baseline"):
        touched.add("baseline")
    if simulator_without_timeout(keys) == simulator_without_timeout(before):
        touched.discard("simulator")
    return sorted(touched)


def _describe_change(before: Json, keys: Json) -> str:
    changes = {key: keys.get(key) for key in before | keys if keys.get(key) != before.get(key)}
    if not (before and changes):
        return ""
    if "constraints" in changes:
        changes["constraints"] = as_list(changes["constraints"])
    return amending.describe(before | {"constraints": as_list(before.get("constraints"))}, changes)


def _changes_for_run(
    workspace: Workspace, folder: Path, run: Run, setup: Setup, touched: list[str]
) -> Json:
    try:
        return amending.difference(run, setup.spec, touched)
    except InputError as error:
        raise InputError(
            f"Nothing was changed, as {workspace.id_of(folder)} cannot take this. {error} "
            "To change the study alone and start a new run, use amend_study with study_only."
        ) from None


def _next_steps(run: Run, setup: Setup, run_id: str) -> tuple[list[str], Json]:
    """Return what the run needs in order to apply the waiting changes, as lines and as data."""
    if not (changes := amending.waiting(run)):
        return [f"{run_id} is unchanged."], {"run": run_id}
    spec = validated(StudySpec, amended_keys(run, changes))
    problem, history = amended_problem(run, spec)
    # The spec does not describe a sampled simulator or hold a policy, and the budget needs both.
    problem = dataclasses.replace(problem, descent=setup.problem.descent)
    # Listed designs must be those that the run stored. A world must be the one that is loaded.
    kind = setup.kind.amended(spec) if setup.kind.searches_variables else run.kind_under(spec)
    setup = dataclasses.replace(setup, spec=spec, problem=problem, history=history, kind=kind)
    spent = run.spent
    lines = [f"{run_id} keeps its {spent} {run.unit}s, and applies the change when it continues."]
    try:
        upcoming_segment(run, setup, changes)
    except TooLittleBudget as error:
        shortfall = max(error.least - spec.budget, 1)
        return [*lines, str(error)], {"run": run_id, "more_budget_needed": shortfall}
    left = f"{spec.budget - spent} {run.unit}s" if spec.has_budget else f"{spec.time_limit:g} s"
    lines.append(f"It has {left} left. Use resume_run.")
    return lines, {"run": run_id, "left": spec.budget - spent}


# Writing the study file


def save_study(workspace: Workspace, path: Path, keys: Json) -> None:
    """Validate the keys as a study, and write them to its file."""
    workspace.load_study(path, keys)
    _write_study(workspace, path, keys, workspace.shelved_baseline(path))


def _write_study(
    workspace: Workspace, path: Path, keys: Json, shelved: Design | None
) -> str | None:
    """Write validated keys, keeping the file's comments. Return the id of any backup made."""
    exists = path.exists()
    old_bytes, old_text = (path.read_bytes(), read_text(path, "study", "")) if exists else (b"", "")
    comment = rf"\n*^{re.escape(_SHELVED_COMMENT)}.*$"
    text = study_text(keys, re.sub(comment, "", old_text, flags=re.MULTILINE))
    if shelved:
        text = f"{text.rstrip()}\n\n{_SHELVED_COMMENT}{inline(shelved).as_string()}\n"
    if text == old_text:
        return None
    data = (text.replace("\n", "\r\n") if b"\r\n" in old_bytes else text).encode()
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"The study is over {MAX_TEXT_BYTES:,} bytes. Put its rows in a table.")
    backup = _back_up(workspace, path, old_bytes) if exists else None
    write_atomically(path, data)
    return backup


def _back_up(workspace: Workspace, path: Path, content: bytes) -> str:
    paths = (workspace.internal_path(f"earlier/{path.stem}-{n}.toml") for n in itertools.count(1))
    backup = next(p for p in paths if not p.exists() or p.read_bytes() == content)
    backup.parent.mkdir(parents=True, exist_ok=True)
    backup.write_bytes(content)
    return workspace.id_of(backup)


# The baseline


def check_ignoring_bounds(space: Space, design: Design, what: str, *, any_choice: bool) -> Design:
    """Validate a design's names and types, but not the bounds or constraints.

    With `any_choice`, a choice may also have a value that its variable does not offer.
    """
    variables = dict(space.variables)
    for name, variable in space.variables.items():
        value = design.get(name)
        is_plain = isinstance(value, str | int | float)
        if (
            isinstance(variable, Choice)
            and any_choice
            and is_plain
            and value not in variable.values
        ):
            variables[name] = replace(variable, values=[*variable.values, value])
    with error_prefix(f"{what}: "):
        design = Space(variables).well_formed(design)
        for name, variable in variables.items():
            if isinstance(variable, Choice) and name in design:
                checked_value(name, variable, design[name])
    return design


def _without_baseline(keys: Json) -> Json:
    return {key: value for key, value in keys.items() if key != "baseline"}


def _check_baseline_values(workspace: Workspace, path: Path, keys: Json) -> None:
    """Let a model put a baseline outside the bounds, but pass no text of its own to a simulator."""
    if isinstance(keys.get("baseline"), dict) and not marked_kind(keys):
        space = workspace.load_study(path, _without_baseline(keys)).problem.space
        with error_prefix("baseline: "):
            space.well_formed(keys["baseline"])


def _has_ineligible_baseline(workspace: Workspace, path: Path, keys: Json) -> bool:
    """Return whether the study has a baseline that it measures but may not pick."""
    if not keys.get("baseline"):
        return False
    try:
        setup = workspace.load_study(path, keys)
    except InputError:
        return False
    baseline = setup.spec.baseline or {}
    if rows := setup.kind.designs_by_row:
        return baseline not in rows.values()
    return setup.kind.searches_variables and not setup.problem.space.allows([baseline])[0]


def _shelve_or_restore_baseline(
    workspace: Workspace, path: Path, keys: Json, shelved: Design | None
) -> tuple[Json, Design | None]:
    """Return the keys and None, or if they do not allow the baseline, the other keys and it."""
    baseline = keys.get("baseline") or shelved
    if not isinstance(baseline, dict):
        return keys, None
    with_baseline, without_baseline = keys | {"baseline": baseline}, _without_baseline(keys)
    setup = workspace.load_study(path, without_baseline)
    if not setup.kind.picks_design:
        return keys, None
    if setup.kind.designs_by_row:
        with contextlib.suppress(InputError):
            workspace.load_study(path, with_baseline)
            if not _has_ineligible_baseline(workspace, path, with_baseline):
                return with_baseline, None
        # The whole row is shelved, since its name alone would no longer find it.
        whole_row = workspace.load_study(path).spec.baseline if "baseline" in keys else baseline
        return without_baseline, whole_row
    space = setup.problem.space
    with contextlib.suppress(InputError):
        space.checked(baseline)
        return with_baseline, None
    try:
        return without_baseline, check_ignoring_bounds(space, baseline, "baseline", any_choice=True)
    except InputError:
        if "baseline" in keys:
            raise
        # The study no longer has the variables of the design that was shelved.
        return without_baseline, None


# The simulator's outputs


def _check_outputs_exist(workspace: Workspace, setup: Setup, before: Json) -> None:
    """Refuse a new objective or constraint on an output that the simulator is known not to give.

    A study accepts any name for an output, and finds a wrong one only by paying for a run that
    fails. Models make such names up, so they are checked against the function's source, or else
    against earlier results. If neither tells, a name passes unless it is part of a variable's name.
    """
    table, problem = setup.spec.simulator, setup.problem
    if setup.kind.checks_outputs or not (setup.path and (table.python or table.command)):
        return
    # A name that the study already had must not stand in the way of another change.
    accepted = [*problem.outputs, *_names_used(before)]
    if not (new_names := [name for name in problem.targets if name and name not in accepted]):
        return
    folder, columns = setup.path.parent, problem.space.columns
    returned = returned_keys(*file_and_name(table.python, folder)) if table.python else None
    known = returned or recorded_outputs(workspace, table, folder)
    in_history = () if returned else {name for row in setup.history for name in row.values}
    for name in new_names:
        if name in known or name in in_history:
            continue
        constraint = next((c for c in problem.limits if name in c.terms), None)
        # Variables whose names have this one as a word, as day_nurses has nurses.
        lookalikes = [
            c for c in columns if constraint and f"_{name}_" in f"_{c}_".replace(".", "_")
        ]
        # A simulator that returns one bare number gives it under any objective's name.
        contradicts_results = len(known) > (1 if name == problem.output else 0)
        if not (returned or lookalikes or contradicts_results):
            continue
        if constraint:
            parts = [
                f"constraint {constraint.text!r}: {name!r} is not a variable or a known output."
            ]
            if lookalikes:
                total = " + ".join(lookalikes)
                parts.append(f"Bound each of {', '.join(lookalikes)}, or their total: {total}.")
            parts.append(f"The variables are {abridged(columns, limit=_MAX_NAMES_LISTED)}.")
        else:
            parts = [f"the objective {name!r} is not a known output."]
        if known:
            parts.append(f"The simulator's outputs are {abridged(known, limit=_MAX_NAMES_LISTED)}.")
        if not returned:
            parts.append(f'If the user says that it is one, give more = {{"outputs": ["{name}"]}}.')
        raise InputError(" ".join(parts))


def recorded_outputs(workspace: Workspace, table: SimulatorSpec, folder: Path) -> list[str]:
    """Return the outputs of the latest run that has results from the simulator as it is now."""
    current = table.python, table.command, fingerprints(table, folder)
    for run_id in workspace.runs()[:_MAX_RUNS_SEARCHED]:
        with contextlib.suppress(InputError), Run.open(workspace.find_run(run_id)) as run:
            stored = run.spec.simulator
            if (stored.python, stored.command, run.study.get("files")) == current:
                rows = (row for row in run.each_evaluation() if row.status == "ok")
                if names := [*dict.fromkeys(name for row in rows for name in row.outputs)]:
                    return names
    return []


def _names_used(keys: Json) -> list[str]:
    """Return the names in a study's objective and constraints."""
    names = [objective.name for objective in stated_objectives(keys)]
    for text in as_list(keys.get("constraints")):
        with contextlib.suppress(InputError):
            names += [name for part in parse_constraint(str(text)) for name in part.terms]
    return names
