"""An experiment's result, computed from its journal: scores, differences and the verdict."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import BaseModel, PrivateAttr

from simwright.core.errors import InputError, suggest
from simwright.core.usage import MODEL_CALL, model_usage
from simwright.core.wording import counted
from simwright.runtime.experiments.export import TRIALS, experiment_tables
from simwright.runtime.experiments.improvement import ImprovementResult, improvement_result
from simwright.runtime.experiments.judging import JudgeResult, judge_result, judgement_keys
from simwright.runtime.experiments.plan import ENDING, ContenderForm, ExperimentPlan, trial_of
from simwright.runtime.experiments.stored_plan import load_plan
from simwright.runtime.experiments.trials import TrialTable
from simwright.runtime.folder import shell_quoted
from simwright.runtime.journal import Journal
from simwright.tools.experiments import CONFIDENCE, compare, independent_units, unbeaten

if TYPE_CHECKING:
    import pandas as pd

RESULT_FORMAT = 1
_RESUME = "simwright resume DIR"
# A judge that picks at random disagrees with itself on this share of the pairs.
_DISAGREEMENT_BY_CHANCE = 0.5


class _JournalCopy:
    """A private copy of a journal, which can be pickled. Results are equal without regard to it."""

    def __init__(self, journal: Journal | bytes | None = None) -> None:
        self.journal = Journal.from_bytes(journal) if isinstance(journal, bytes) else journal

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _JournalCopy)

    def __reduce__(self) -> tuple[Any, ...]:
        return _JournalCopy, (self.journal and self.journal.as_bytes(),)


class ContenderResult(BaseModel):
    """One contender. `score` is its mean over the trials that were compared, failures included.

    One that was `screened_out` has the mean of its screening trials. `outputs` are means over
    those that did not fail. `valid_rate` is the share of its `questions` that got a usable reply,
    repairs allowed.
    """

    name: str
    levels: dict[str, str]
    played_by: ContenderForm
    model: str | None
    score: float | None
    outputs: dict[str, float]
    screened_out: bool
    trials: int
    failures: int
    questions: int
    calls: int
    valid_rate: float | None
    input_tokens: int | None
    output_tokens: int | None
    seconds: float
    cost: float | None


class PairedDifference(BaseModel):
    """The score of `first` less that of `second`, which did no better."""

    first: str
    second: str
    mean: float
    low: float
    high: float
    clear: bool


class ExperimentResult(BaseModel):
    """`winner` clearly beat all that it was compared with. If none did, `unbeaten` has several.

    The intervals hold all at once with `confidence`, and rest on `units` of the kind `unit`.
    `judge` describes the model whose verdicts gave an output, and `improvement` a finished search
    for a better wording.
    """

    _copy: _JournalCopy = PrivateAttr(default_factory=_JournalCopy)

    format: int = RESULT_FORMAT
    status: Literal["finished", "paused"]
    message: str | None = None
    task: str
    objective: str
    direction: Literal["maximize", "minimize"]
    winner: str | None = None
    unbeaten: list[str] = []
    contenders: list[ContenderResult]
    differences: list[PairedDifference] = []
    confidence: float = CONFIDENCE
    unit: Literal["case", "replication"]
    units: int
    model_calls: int
    cost: float | None
    judge: JudgeResult | None = None
    improvement: ImprovementResult | None = None
    notes: list[str]

    def frame(self, table: str = TRIALS) -> "pd.DataFrame":
        """Return what `simwright export` writes, with a row for each trial.

        Args:
            table: `"verdicts"` for a row for each time that the judge was asked.
        """
        if self._copy.journal is None:
            raise InputError("This result has no trials. Use simwright.experiment(out=FOLDER).")
        if table not in (tables := experiment_tables(self._copy.journal)):
            hint = suggest(str(table), tables)
            raise InputError(f"This experiment has no table {table!r:.60}. {hint}")
        return tables[table]().frame()

    def keep_trials(self, journal: Journal) -> None:
        """Keep a copy of the journal, so that `frame` needs no folder."""
        self._copy = _JournalCopy(journal.detached())


def read_result(
    journal: Journal, folder: Path | None, stopped: str | None = None
) -> ExperimentResult:
    """Return the result so far. It has no verdict until the end, as an early stop would bias it."""
    plan = load_plan(journal)
    trials, names = TrialTable(plan, journal), [contender.name for contender in plan.contenders]
    entrants, last = trials.entrants(), plan.halving_rounds[-1]
    verdict: dict[str, object] = {"status": "finished"}
    if not trials.finished:
        message = stopped or (journal.get(ENDING, "") or {}).get("message")
        message = message or f"The experiment has not finished. If it has stopped, run `{_RESUME}`."
        verdict = {"status": "paused", "message": _with_folder(message, plan, folder)}
    else:
        sign, compared = 1 if plan.maximize else -1, [names[index] for index in entrants[-1]]
        units = independent_units(trials.scores(last, entrants[-1]))
        gaps = compare(sign * units, trials.tried_in_last_round())
        leaders = [compared[index] for index in unbeaten(gaps)] if gaps else compared
        winner = leaders[0] if gaps and not leaders[1:] else None
        verdict |= {"unbeaten": leaders, "winner": winner}
        verdict["improvement"] = improvement_result(plan, journal, winner, folder)
        # Adding 0.0 turns a negative zero into a plain one.
        verdict["differences"] = [
            PairedDifference(
                first=compared[gap.ahead],
                second=compared[gap.behind],
                mean=sign * gap.mean + 0.0,
                low=min(sign * gap.low, sign * gap.high) + 0.0,
                high=max(sign * gap.low, sign * gap.high) + 0.0,
                clear=gap.clear,
            )
            for gap in gaps
        ]
    usage, single = model_usage(journal), len(plan.cases) == 1
    keys = judgement_keys(plan, plan.halving_rounds[len(entrants) - 1], entrants[-1])
    judge = judge_result(plan, filter(None, map(trials.judged.get, keys)), journal)
    return ExperimentResult.model_validate(
        {
            "task": plan.spec.task,
            "objective": plan.objective,
            "direction": "maximize" if plan.maximize else "minimize",
            "contenders": _contender_results(trials, entrants, _spending(journal)),
            "unit": "replication" if single else "case",
            "units": len(last.replications if single else last.cases),
            "model_calls": usage.calls,
            "cost": usage.cost,
            "judge": judge,
            "notes": [*plan.notes, *_warnings(trials, entrants, judge)],
            **verdict,
        }
    )


def _spending(journal: Journal) -> dict[int, Counter[str]]:
    spent: dict[int, Counter[str]] = defaultdict(Counter)
    for key, call in journal.each(MODEL_CALL):
        if (trial := trial_of(key)) is None:
            continue
        usage = spent[trial[0]]
        measures = ("input_tokens", "output_tokens", "seconds", "cost")
        usage.update({name: call[name] for name in measures if call.get(name) is not None})
        usage["calls"] += 1
    return spent


def _contender_results(
    trials: TrialTable, entrants: list[list[int]], spent: Mapping[int, Counter[str]]
) -> list[ContenderResult]:
    plan, ranked = trials.plan, []
    for index in entrants[0]:
        contender = plan.contenders[index]
        reached = max(number for number, entered in enumerate(entrants) if index in entered)
        halving_round = plan.halving_rounds[reached]
        settings, usage = plan.settings(contender), spent[index]
        scores = trials.scores(halving_round, entrants[reached])[entrants[reached].index(index)]
        score = None if np.isnan(scores).all() else float(np.nanmean(scores))
        keys = trials.trial_keys(halving_round, [index])
        compared = [trials.outputs(key, entrants[reached]) for key in keys]
        done = [trial for key, trial in trials.done.items() if key[0] == index]
        asked, unusable = sum(t.asked for t in done), sum(t.unusable for t in done)
        outputs = dict.fromkeys(name for found in compared for name in found)
        contender_result = ContenderResult(
            name=contender.name,
            levels={f: level for f, level in contender.levels.items() if getattr(plan.spec, f)},
            played_by=contender.player,
            model=settings.name if settings else None,
            score=score,
            outputs={n: fmean(found[n] for found in compared if n in found) for n in outputs},
            screened_out=reached < len(entrants) - 1,
            trials=len(done),
            failures=sum(bool(trial.error or trial.unusable) for trial in done),
            questions=asked,
            calls=usage["calls"],
            valid_rate=1 - unusable / asked if asked else None,
            input_tokens=usage.get("input_tokens", None if usage["calls"] else 0),
            output_tokens=usage.get("output_tokens", None if usage["calls"] else 0),
            seconds=usage["seconds"],
            cost=usage.get("cost"),
        )
        loss = np.inf if score is None else -score if plan.maximize else score
        ranked.append(((-reached, loss, index), contender_result))
    return [contender_result for _, contender_result in sorted(ranked, key=lambda pair: pair[0])]


def _warnings(
    trials: TrialTable, entrants: list[list[int]], judge: JudgeResult | None
) -> list[str]:
    plan, notes = trials.plan, []
    latest = plan.halving_rounds[len(entrants) - 1], entrants[-1]
    compared = [trial for key in trials.trial_keys(*latest) if (trial := trials.done.get(key))]
    if errors := [trial.error for trial in compared if trial.error]:
        outcome = f"is scored as {trials.failure_score(*latest):.6g}"
        if judge and judge.form == "pairs" and judge.output == plan.objective:
            outcome = "loses to any usable reply"
        notes.append(
            f"{counted(len(errors), 'trial')} failed, and each {outcome}. "
            f"The first: {errors[0].splitlines()[0]}"
        )
    done = (trial for key, trial in trials.done.items() if key[0] in entrants[0])
    if unusable := sum(trial.unusable for trial in done if not trial.error):
        notes.append(
            f"{counted(unusable, 'question')} got no usable reply, and each counts as no answer."
        )
    if cut := sum(trial.is_cut for trial in compared):
        notes.append(
            f"The length limit cut off the reply in {counted(cut, 'trial')}, and each is scored as "
            "it stands. Raise reply_tokens if that was not meant."
        )
    if judge and judge.unusable:
        outcome = "is a tie" if judge.form == "pairs" else "gets the others' rating on its case"
        notes.append(
            f"The judge gave no usable verdict in {judge.unusable:,} of "
            f"{counted(judge.judgements, 'judgement')}, and each of those {outcome}."
        )
    if judge and judge.form == "pairs" and (judge.disagreement or 0) > _DISAGREEMENT_BY_CHANCE:
        notes.append(
            "The judge changed most of its verdicts when the order was reversed, so a tie says "
            "little about the replies. Try clearer criteria, or a stronger judge."
        )
    if removed := [c.name for c in plan.contenders if c.removed]:
        notes.append(f"No longer compared, but still in the export: {'; '.join(removed)}.")
    return notes


def _with_folder(message: str, plan: ExperimentPlan, folder: Path | None) -> str:
    if folder is None:
        return f"{message}\nThis experiment was given no `out` folder, so it cannot be resumed."
    if plan.needs_python:
        message += (
            "\nThis experiment uses objects from Python. In place of that command, call "
            "simwright.experiment again with the same out folder, and with any new cap in model."
        )
    return message.replace(_RESUME, f"simwright resume {shell_quoted(folder)}")
