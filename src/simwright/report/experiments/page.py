"""An experiment's report: one HTML file with no script, made from the journal alone."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Json
from simwright.core.usage import MODEL_CALL, format_cost
from simwright.report.experiments import summary
from simwright.report.page import templates
from simwright.report.text_changes import changes
from simwright.runtime.experiments.export import readable_prompt
from simwright.runtime.experiments.plan import ExperimentPlan, TrialKey, trial_of
from simwright.runtime.experiments.results import ExperimentResult
from simwright.runtime.experiments.stored_plan import load_plan
from simwright.runtime.experiments.trials import TrialTable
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
    indices = {names[index]: index for index in entrants[0]}
    ranked = [indices[contender.name] for contender in result.contenders]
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
        "score_of": lambda key: trials.outputs(key, entered).get(plan.objective),
        "verdicts_on": lambda key: _verdicts(trials, key, entered),
        "changes": changes,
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
        if (key := trial_of(call_key)) and key in trial_keys and len(calls[key]) < MAX_CALLS:
            tool_calls = [
                f"{tool['name']} {tool['arguments']}" for tool in call.get("tool_calls", ())
            ]
            reply = "\n".join([call["reply"], *tool_calls]).strip()
            calls[key].append({"prompt": readable_prompt(call["prompt"]), "reply": reply})
    return calls


def _verdicts(trials: TrialTable, key: TrialKey, entrants: list[int]) -> list[str]:
    """Return the judge's verdicts on one reply, each in a line with its reason."""
    lines = []
    for contenders, judgement in trials.judgements(key, entrants).items():
        for turn, verdict in enumerate(judgement.verdicts):
            order = contenders[::-1] if turn else contenders
            shown = [trials.plan.contenders[index].name for index in order]
            if verdict is None:
                said = "No usable verdict"
            elif contenders[1:]:
                said = {1.0: "A is better", 0.0: "B is better"}.get(abs(turn - verdict), "A tie")
            else:
                said = f"Rated {verdict:g}"
            letters = f"With {shown[0]} as A and {shown[1]} as B. " if contenders[1:] else ""
            lines.append(f"{letters}{said}: {judgement.reasons[turn]}".removesuffix(": "))
    return lines
