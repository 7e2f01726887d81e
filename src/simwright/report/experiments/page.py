"""An experiment's report: one HTML file with no script, made from the journal alone."""

import contextlib
import json
from collections import defaultdict
from pathlib import Path

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Json
from simwright.core.usage import MODEL_CALL, format_cost
from simwright.report.experiments import summary
from simwright.report.page import templates
from simwright.runtime.experiments.plan import ExperimentPlan
from simwright.runtime.experiments.results import (
    ExperimentResult,
    TrialKey,
    TrialTable,
    parse_trial_key,
)
from simwright.runtime.experiments.stored_plan import load_plan
from simwright.runtime.folder import REPORT, write_atomically
from simwright.runtime.journal import Journal
from simwright.tools.experiments import HalvingRound

# The page shows at most this many cases, cases with their replies, contenders, and calls per trial.
MAX_CASES, MAX_SIDE_BY_SIDE, MAX_COLUMNS, MAX_CALLS = 60, 10, 6, 10


def write_report(journal: Journal, result: ExperimentResult, folder: Path) -> None:
    """Write `report.html` in the folder, whatever state the experiment is in."""
    template = templates().get_template("experiments/page.jinja")
    write_atomically(folder / REPORT, template.render(report_values(journal, result, folder)))


def report_values(journal: Journal, result: ExperimentResult, folder: Path) -> Json:
    """Return the values that the report's template is rendered with."""
    plan = load_plan(journal)
    trials, names = TrialTable(plan, journal), [contender.name for contender in plan.contenders]
    entrants = trials.entrants()
    halving_round, entered = plan.halving_rounds[len(entrants) - 1], entrants[-1]
    ranked = [names.index(contender.name) for contender in result.contenders]
    columns = [index for index in ranked if index in entered][:MAX_COLUMNS]
    scores = trials.scores(halving_round, entered)[[entered.index(index) for index in columns]]
    rows = _rows(plan, halving_round, columns, scores)
    examples = sorted(rows, key=lambda row: -row["spread"])[:MAX_SIDE_BY_SIDE]
    return {
        "name": folder.absolute().name,
        "plan": plan,
        "spec": plan.spec,
        "result": result,
        "text": summary,
        "format_cost": format_cost,
        "columns": [names[index] for index in columns],
        "rows": rows,
        "most_cases": MAX_CASES,
        "examples": examples,
        "trials": trials.done,
        "calls": _calls(journal, {key for row in examples for key in row["places"]}),
    }


def replies(journal: Journal, values: Json, case: int, replication: int) -> Json:
    """Return what `sides.jinja` needs to show every contender that has tried one case.

    `values` are the `report_values`. An index that is too high stands for the last.
    """
    plan, trials = values["plan"], values["trials"]
    case = min(case, len(plan.cases) - 1)
    tried = sorted({key[2] for key in trials if key[1] == case}) or [0]
    chosen = tried[min(replication, len(tried) - 1)]
    places = [(index, case, chosen) for index in range(len(plan.contenders))]
    places = [place for place in places if place in trials]
    return {
        "case": case,
        "replication": tried.index(chosen),
        "replications": len(tried),
        "row": {"case": plan.cases[case], "places": places},
        "columns": [plan.contenders[place[0]].name for place in places],
        "calls": _calls(journal, set(places)),
    }


def _rows(
    plan: ExperimentPlan, halving_round: HalvingRound, columns: list[int], scores: Floats
) -> list[Json]:
    """Return a row for each case with a score, or for each replication if there is only one case.

    `scores` is [column, case, replication], and `columns` holds each column's contender.
    """
    cases, replications = halving_round.cases, halving_round.replications
    if len(plan.cases) == 1:
        by_row = scores[:, 0]
        labels = [(f"Replication {n}", 0, each) for n, each in enumerate(replications, 1)]
    else:
        with np.errstate(invalid="ignore"):
            by_row = np.nansum(scores, axis=2) / np.isfinite(scores).sum(axis=2)
        labels = [(plan.cases[case].name, case, replications[0]) for case in cases]
    return [
        {
            "name": name,
            "case": plan.cases[case],
            "scores": [None if np.isnan(score) else float(score) for score in row],
            "best": (np.nanmax if plan.maximize else np.nanmin)(row),
            "spread": float(np.nanmax(row) - np.nanmin(row)),
            "places": [(contender, case, replication) for contender in columns],
        }
        for (name, case, replication), row in zip(labels, by_row.T, strict=True)
        if not np.isnan(row).all()
    ]


def _calls(journal: Journal, trial_keys: set[TrialKey]) -> dict[TrialKey, list[Json]]:
    """Return the prompt and the reply of the first model calls of some trials."""
    calls: dict[TrialKey, list[Json]] = defaultdict(list)
    for call_key, call in journal.each(MODEL_CALL):
        if (key := parse_trial_key(call_key)) in trial_keys and len(calls[key]) < MAX_CALLS:
            tool_calls = [
                f"{tool['name']} {tool['arguments']}" for tool in call.get("tool_calls", ())
            ]
            reply = "\n".join([call["reply"], *tool_calls]).strip()
            calls[key].append({"prompt": _readable(call["prompt"]), "reply": reply})
    return calls


def _readable(prompt: str) -> str:
    """Format a prompt as text. A dialogue is journalled as JSON."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        return "\n\n".join(
            f"{message['role']}: {message['content']}" for message in json.loads(prompt)
        )
    return prompt
