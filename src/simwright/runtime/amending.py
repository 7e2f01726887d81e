"""Changes to a study in mid-run: whether the run can take them, and how they are journalled.

An amendment is journalled at once, and then waits. The next resume makes it the run's study and
starts a new segment in one transaction, so a kill leaves the run on one side or the other. Until
then a finished run keeps its answer, with a note that the answer predates the change.
"""

import json
from collections.abc import Collection, Sequence

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.labels import without_labels
from simwright.core.problem import Problem
from simwright.core.variables import Choice, Shares
from simwright.core.wording import counted, format_real
from simwright.runtime.kind import TABLE_KEYS
from simwright.runtime.problem_spec import read_baseline
from simwright.runtime.run import SEGMENT, Run
from simwright.runtime.spec import StudySpec, validated, write_variable

# The journal's name for the record of an amendment, and that record's format.
AMENDMENT, AMENDMENT_FORMAT = "intervention", 1
# A change to one of these keys begins a new revision, which shares no fitted model with the last.
SEARCH_KEYS = (
    *("constraints", "variables", "minimize", "maximize"),
    *("method", "settings", "start", "causes", "mechanisms", "failure_value"),
)
# Changes to these keys have no bearing on which design is best.
DESCRIPTIVE_KEYS = {"description", "outputs"}
# The journal holds these tables outside the spec, so a change to one may not show as a difference.
_STORED_TABLES = ("history", "predictions", *TABLE_KEYS)
_TOO_LONG_TO_QUOTE = (
    *("description", "outputs", "labels", "causes", "mechanisms"),
    *("model", "alternatives", "personas"),
)
_WAITING_NOTE = "A change waits for the run to go on"


def waiting(run: Run) -> Json:
    """Return the keys that will change when the run next goes on, with their new values."""
    changes: Json = {}
    for amendment in run.journal.all(AMENDMENT).values():
        check_format("A change to the run", amendment["format"], AMENDMENT_FORMAT)
        if amendment[SEGMENT] is None:
            changes |= amendment["after"]
    now = run.spec.model_dump(mode="json")
    # A time limit that is given again grants that much more time.
    return {
        key: value
        for key, value in changes.items()
        if value != now[key] or (key == "time_limit" and value)
    }


def difference(run: Run, spec: StudySpec, keys: Collection[str]) -> Json:
    """Return those of the study's `keys` that differ from the run's, with their new values.

    Raises `InputError` if the run cannot take them.
    """
    now, new = run.spec.model_dump(mode="json") | waiting(run), spec.model_dump(mode="json")
    changes = {key: new[key] for key in new if key in keys and new[key] != now[key]}
    # Labels and units change nothing that the run does, and `relabel` reads them from the file.
    changes.pop("labels", None)
    if _unlabelled(new["variables"]) == _unlabelled(now["variables"]):
        changes.pop("variables", None)
    kind = run.kind
    if "baseline" in changes and "variables" not in changes and kind.searches_variables:
        # A baseline's choice that is not offered may have a label, which its variable keeps.
        relabelled = {
            name: table
            for name, table in new["variables"].items()
            if table.get("values") == now["variables"].get(name, {}).get("values", ())
        }
        if (variables := now["variables"] | relabelled) != now["variables"]:
            changes["variables"] = variables
    fixed = {*keys} - {*kind.amendable_keys}
    if refused := sorted(key for key in fixed if key in changes or key in _STORED_TABLES):
        raise InputError(
            f"A {kind.name} run cannot change its {', '.join(refused)}, only its "
            f"{', '.join(kind.amendable_keys)}."
        )
    if not changes:
        return changes
    if run.is_ask_and_tell:
        raise InputError("A run that is driven by ask and tell cannot be changed.")
    if "constraints" in changes:
        kind.check_new_constraints(_first_constraints(run), changes["constraints"])
    amended = validated(StudySpec, now | changes)
    run.kind_under(amended).check_objectives(now | changes)
    problem = run.kind_under(amended).problem(amended)
    if kind.searches_variables:
        _check_variables(run, problem)
        if amended.baseline is not None and problem.space.nonlinear:
            read_baseline(amended.baseline, problem.space)
    _check_outputs_recorded(run, problem)
    return changes


def amend(run: Run, key: str, changes: Json, source: Json) -> None:
    """Journal a change under `key`. `source` is the run's copy of its study file from now on."""
    journal, spec = run.journal, run.spec.model_dump(mode="json")
    before = spec | waiting(run)
    amendment = {
        "format": AMENDMENT_FORMAT,
        "position": journal.tally().end,
        SEGMENT: None,
        "before": {name: before[name] for name in changes},
        "after": changes,
    }
    with journal.transaction():
        if changes and journal.get(AMENDMENT, key) is None:
            journal.put(AMENDMENT, key, amendment)
        notes = _without_waiting_note(run.study["notes"])
        if all_changes := waiting(run):
            stale = " The answer is from before it." if run.status == "finished" else ""
            notes.append(f"{_WAITING_NOTE}: {describe(spec, all_changes)}.{stale}")
        run.study |= {"notes": notes, "source": source}
        journal.put("study", "", run.study)


def notes_after(run: Run, notes: Sequence[str], changes: Json) -> list[str]:
    """Return the study's notes as they are once the waiting `changes` have been applied."""
    words = describe(run.spec.model_dump(mode="json"), changes)
    note = f"The study changed after {run.unit} {run.spent}: {words}."
    return [*_without_waiting_note(notes), note]


def mark_applied(run: Run, segment: int) -> None:
    """Journal that the waiting amendments hold from this segment on."""
    for key, amendment in run.journal.all(AMENDMENT).items():
        if amendment[SEGMENT] is None:
            run.journal.put(AMENDMENT, key, amendment | {SEGMENT: segment})


def describe(before: Json, changes: Json) -> str:
    """Put changes in words, such as `added the constraint nurses <= 5; method is ga, not auto`."""
    parts = []
    for key, new in changes.items():
        old = before.get(key)
        if key == "constraints":
            parts += [f"added the constraint {text}" for text in new if text not in (old or ())]
            parts += [f"dropped the constraint {text}" for text in old or () if text not in new]
        elif key == "variables" and new:
            changed = {name: table for name, table in new.items() if table != (old or {}).get(name)}
            parts += [f"{name} is {_describe_range(table)}" for name, table in changed.items()]
            parts += [f"{name} is taken out" for name in old or () if name not in new]
        elif key in ("minimize", "maximize"):
            if new is not None:
                names = new if isinstance(new, str) else " and ".join(new)
                parts.append(f"the objective is to {key} {names}")
        elif new is None:
            parts.append(f"{key} is taken out")
        elif key == "time_limit":
            parts.append(f"it may run for {new:g} s more")
        elif key in _TOO_LONG_TO_QUOTE:
            parts.append(f"new {key}")
        elif isinstance(new, dict):
            parts.append(f"{key} = {json.dumps(new, ensure_ascii=False)}")
        else:
            parts.append(f"{key} is {new}" if old is None else f"{key} is {new}, not {old}")
    return "; ".join(parts) or "the constraints are in another order"


def _unlabelled(variables: Json) -> Json:
    return {name: without_labels(table) for name, table in variables.items()}


def _without_waiting_note(notes: Sequence[str]) -> list[str]:
    return [note for note in notes if not note.startswith(_WAITING_NOTE)]


def _describe_range(variable: Json) -> str:
    if "low" in variable and "high" in variable:
        ends = f"from {format_real(variable['low'])} to {format_real(variable['high'])}"
        steps = f" in steps of {format_real(variable['step'])}" if "step" in variable else ""
        if "items" in variable and variable["low"] == variable["high"]:
            return counted(variable["low"], "item")
        return ends + steps + " items" * ("items" in variable)
    listed = variable.get("values") or variable.get("items") or variable["parts"]
    return "among " + ", ".join(map(str, listed))


def _first_constraints(run: Run) -> Sequence[str]:
    """Return the constraints that the run began with."""
    for amendment in run.journal.all(AMENDMENT).values():
        if "constraints" in amendment["before"]:
            return list(amendment["before"]["constraints"])
    return run.spec.constraints


def _check_variables(run: Run, problem: Problem) -> None:
    """Refuse new variables under which the earlier results would no longer be designs."""
    old, new = run.problem.space.variables, problem.space.variables
    if other := sorted(old.keys() ^ new.keys()):
        raise InputError(
            f"A run cannot gain or lose a variable ({', '.join(other)}), since its results would "
            "no longer apply. To fix a variable, give it equal bounds."
        )
    for name, after in new.items():
        before = old[name]
        new_parts = isinstance(before, Shares) and before.parts != getattr(after, "parts", None)
        if new_parts or write_variable(before)["type"] != write_variable(after)["type"]:
            raise InputError(f"A run cannot change the type or the parts of {name}.")
        if before.when != after.when or {*getattr(before, "items", ())} != {
            *getattr(after, "items", ())
        }:
            raise InputError(
                f"A run cannot change the condition or the items of {name}, since its results "
                "would no longer be designs. Add a constraint, or start a new run."
            )
        if isinstance(before, Choice) and isinstance(after, Choice):
            _check_labels(name, before, after)


def _check_labels(name: str, old: Choice, new: Choice) -> None:
    """Refuse a new value that the journal could not tell from an old one, such as 1 from true."""
    for label in old.values:
        if label in new.values:
            before = getattr(old, "forms", {}).get(label, label)
            after = getattr(new, "forms", {}).get(label, new.values[new.values.index(label)])
            if before != after or isinstance(before, bool) != isinstance(after, bool):
                raise InputError(
                    f"A run cannot take these values of {name}, since its results for {label!r} "
                    "would count for another value. Start a new run."
                )


def _check_outputs_recorded(run: Run, problem: Problem) -> None:
    """Refuse a new objective or limit on an output that an earlier replication did not give."""
    needed = [name for name in problem.targets if name not in run.problem.targets]
    for row in run.each_evaluation() if needed else ():
        if row.status == "ok" and (missing := [n for n in needed if n not in row.outputs]):
            raise InputError(
                f"Replication {row.position + 1} did not record {missing[0]!r}. "
                f"{suggest(missing[0], row.outputs)}"
            )
