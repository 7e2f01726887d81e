"""An experiment's trials and its judge's verdicts as tables, for `simwright export` and pandas."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterator

from simwright.core.contract import Json
from simwright.core.usage import MODEL_CALL
from simwright.runtime.experiments.case_rows import as_text
from simwright.runtime.experiments.judging import TIE, judge_output
from simwright.runtime.experiments.plan import Contender, TrialKey, trial_of
from simwright.runtime.experiments.spec import FACTORS
from simwright.runtime.experiments.stored_plan import load_plan
from simwright.runtime.experiments.trials import TrialTable
from simwright.runtime.export import ExportTable, without_clashes
from simwright.runtime.journal import Journal

TRIALS, VERDICTS = "trials", "verdicts"
_SPENDING = ("input_tokens", "output_tokens", "cost", "seconds")
_BEFORE_OUTPUTS = ("played_by", "model", "phase", "case", "replication", "seed", "status")
_AFTER_OUTPUTS = ("reply", "error", "feedback", "judged_by", "calls", *_SPENDING, "sent")
_VERDICT_COLUMNS = ("judged_by", "case", "replication")


def experiment_tables(journal: Journal) -> dict[str, Callable[[], ExportTable]]:
    """Return a function for each of the experiment's tables, by name."""
    trials = TrialTable(load_plan(journal), journal)
    tables = {TRIALS: lambda: _trials_table(trials, journal)}
    return tables | {VERDICTS: lambda: _verdicts_table(trials)} if trials.plan.judge else tables


def readable_prompt(prompt: str) -> str:
    """Format a call's prompt as text. A dialogue is journalled as JSON."""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        messages = [(message["role"], message["content"]) for message in json.loads(prompt)]
        if [role for role, _ in messages] == ["user"]:
            return str(messages[0][1])
        return "\n\n".join(f"{role}: {content}" for role, content in messages) or prompt
    return prompt


def _trials_table(trials: TrialTable, journal: Journal) -> ExportTable:
    """Return a line for each trial, also of contenders that were screened out or removed."""
    plan, phases, spent = trials.plan, _phases(trials), _spending(journal)
    judged_by = plan.model_with(plan.judge.keys).name if plan.judge else None
    outputs = dict.fromkeys([plan.objective, *filter(None, [judge_output(plan.spec)])])
    outputs |= dict.fromkeys(name for trial in trials.stored.values() for name in trial.outputs)
    factors = [f for f in FACTORS if any(getattr(plan.spec, f)) and not plan.improvement]
    has_fields = plan.spec.task in ("custom", "chat")
    fields = dict.fromkeys(
        f"case.{name}" for case in plan.cases for name in case.data if has_fields
    )

    def lines() -> Iterator[Json]:
        for key, trial in sorted(trials.stored.items()):
            index, case, replication = key
            contender, (phase, entrants) = plan.contenders[index], phases(key)
            scores = trials.outputs(key, entrants) or trial.outputs
            cells = {
                "contender": _name(contender),
                **contender.levels,
                "played_by": contender.player,
                "phase": phase,
                "case": plan.cases[case].name,
                "replication": replication + 1,
                "seed": plan.context(*key).seed,
                "status": "failed" if trial.error else "cut off" if trial.is_cut else "ok",
                "reply": None if trial.error else trial.answer,
                "error": trial.error,
                "feedback": trial.feedback or None,
                "judged_by": judged_by if judge_output(plan.spec) in scores else None,
                "calls": 0,
                **spent.get(key, {}),
            }
            values = {f"case.{name}": _cell(v) for name, v in plan.cases[case].data.items()}
            yield values | scores | without_clashes(outputs, cells)

    before, after = (
        without_clashes(outputs, dict.fromkeys(names))
        for names in (["contender", *factors, *_BEFORE_OUTPUTS], _AFTER_OUTPUTS)
    )
    return ExportTable([*(before | outputs | after | fields)], lines())


def _verdicts_table(trials: TrialTable) -> ExportTable:
    """Return a line for each time that the judge was asked."""
    plan = trials.plan
    assert plan.judge and plan.spec.judge  # noqa: PT018
    judged_by, is_rubric = plan.model_with(plan.judge.keys).name, plan.spec.judge.rubric

    def lines() -> Iterator[Json]:
        for key, judgement in sorted(trials.judged.items(), key=lambda item: item[0]):
            names = [_name(plan.contenders[index]) for index in key.contenders]
            place = judged_by, plan.cases[key.case].name, key.replication + 1
            for order, verdict in enumerate(judgement.verdicts):
                line: Json = dict(zip(_VERDICT_COLUMNS, place, strict=True))
                line["reason"] = judgement.reasons[order]
                if is_rubric:
                    yield line | {"contender": names[0], "rating": verdict}
                else:
                    better = {1.0: names[0], 0.0: names[1], TIE: "tie", None: None}[verdict]
                    shown = {"shown_first": names[order], "shown_second": names[1 - order]}
                    yield line | shown | {"better": better}

    own = ["contender", "rating"] if is_rubric else ["shown_first", "shown_second", "better"]
    return ExportTable([*_VERDICT_COLUMNS, *own, "reason"], lines())


def _phases(trials: TrialTable) -> Callable[[TrialKey], tuple[str, list[int]]]:
    """Return a function that gives a trial's phase, and the contenders that it is judged beside."""
    plan = trials.plan
    rounds = list(zip(plan.halving_rounds, trials.entrants(), strict=False))
    phases: dict[TrialKey, tuple[str, list[int]]] = {}
    for number, (halving_round, entrants) in enumerate(rounds, 1):
        name = "comparison" if number == len(plan.halving_rounds) else "screening"
        phases |= dict.fromkeys(trials.trial_keys(halving_round, entrants), (name, entrants))
    other = ("search", [0]) if plan.improvement else ("earlier", plan.compared)
    return lambda key: phases.get(key, other)


def _spending(journal: Journal) -> dict[TrialKey, Json]:
    """Return what each trial spent, with the model and the prompt of its first call."""
    spent: dict[TrialKey, Json] = defaultdict(dict)
    for call_key, call in journal.each(MODEL_CALL):
        if key := trial_of(call_key):
            if not (cells := spent[key]):
                cells |= {"model": call["model"], "sent": readable_prompt(call["prompt"])}
            amounts = {name: call[name] for name in _SPENDING if call.get(name) is not None}
            for name, amount in (amounts | {"calls": 1}).items():
                cells[name] = cells.get(name, 0) + amount
    return spent


def _name(contender: Contender) -> str:
    return f"{contender.name} (removed)" if contender.removed else contender.name


def _cell(value: object) -> object:
    return as_text(value) if isinstance(value, dict | list) else value
