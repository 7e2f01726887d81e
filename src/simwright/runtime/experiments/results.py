"""What an experiment's journal says: each contender's standing, the differences, the verdict."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Literal

import numpy as np
from pydantic import BaseModel

from simwright.core.arrays import Floats
from simwright.core.usage import MODEL_CALL, model_usage
from simwright.core.wording import counted
from simwright.runtime.experiments.plan import ENDING, TRIAL, Plan, Player, Trial
from simwright.runtime.experiments.resuming import kept_plan
from simwright.runtime.folder import quoted
from simwright.runtime.journal import Journal
from simwright.tools.experiments.allotting import Heat
from simwright.tools.experiments.comparing import CONFIDENCE, compare, unbeaten, units_of

RESULT_FORMAT = 1
_RESUME = "simwright resume DIR"
Place = tuple[int, int, int]


class Standing(BaseModel):
    """One contender. `score` is its mean over the trials that were compared, failures included.

    One that was `screened_out` has the mean of its screening trials. `outputs` are means over
    those that did not fail. `valid_rate` is the share of its `questions` that got a usable reply,
    repairs allowed.
    """

    name: str
    levels: dict[str, str]
    played_by: Player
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


class Difference(BaseModel):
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
    """

    format: int = RESULT_FORMAT
    status: Literal["finished", "paused"]
    message: str | None = None
    task: str
    objective: str
    direction: Literal["maximize", "minimize"]
    winner: str | None = None
    unbeaten: list[str] = []
    contenders: list[Standing]
    differences: list[Difference] = []
    confidence: float = CONFIDENCE
    unit: Literal["case", "replication"]
    units: int
    model_calls: int
    cost: float | None
    notes: list[str]


class Trials:
    """The trials in a journal, by contender, case and replication."""

    def __init__(self, plan: Plan, journal: Journal) -> None:
        self.plan, self.made = plan, dict[Place, Trial]()
        for key, kept in journal.each(TRIAL):
            if not plan.spec.scorer or kept["code"] == plan.code:
                contender, case, replication = map(int, key.split("/"))
                self.made[contender, case, replication] = Trial(**kept)

    @staticmethod
    def places(heat: Heat, entrants: Sequence[int]) -> list[Place]:
        """A heat's trials, with each pair's together, so that a pause leaves whole pairs."""
        return [(e, case, r) for r in heat.replications for case in heat.cases for e in entrants]

    def failure_score(self, places: Sequence[Place]) -> float:
        """The file's, or else the worst score among these trials, or 0 if that is worse."""
        plan = self.plan
        if plan.spec.failure_score is not None:
            return plan.spec.failure_score
        made = (self.made[place] for place in places if place in self.made)
        scores = [trial.outputs[plan.objective] for trial in made if not trial.error]
        return (min if plan.maximize else max)([0.0, *scores])

    def scores(self, heat: Heat, entrants: Sequence[int]) -> Floats:
        """The scores [entrants, cases, replications], with NaN for a trial yet to be made."""
        places = self.places(heat, entrants)
        failed, objective = self.failure_score(places), self.plan.objective
        made = (self.made.get(place) for place in places)
        scores = [np.nan if t is None else t.outputs.get(objective, failed) for t in made]
        return np.reshape(scores, (len(heat.replications), len(heat.cases), -1)).T

    @property
    def finished(self) -> bool:
        """Whether every trial of every heat has been made."""
        entrants, heats = self.entrants(), self.plan.heats
        last = self.places(heats[-1], entrants[-1])
        return len(entrants) == len(heats) and all(place in self.made for place in last)

    def entrants(self) -> list[list[int]]:
        """Who is in each heat, as far as that is known yet."""
        plan = self.plan
        found = [list(range(len(plan.contenders)))]
        for heat, following in zip(plan.heats, plan.heats[1:], strict=False):
            means = self.scores(heat, found[-1]).mean(axis=(1, 2))
            if np.isnan(means).any():
                break
            best = np.argsort(-means if plan.maximize else means, kind="stable")[: following.size]
            found.append(sorted(found[-1][index] for index in best))
        return found


def result_of(
    journal: Journal, folder: Path | None, stopped: str | None = None
) -> ExperimentResult:
    """The result as it stands. One that is unfinished has no verdict, so nobody stops on luck."""
    plan = kept_plan(journal)
    trials, names = Trials(plan, journal), [contender.name for contender in plan.contenders]
    entrants, last = trials.entrants(), plan.heats[-1]
    verdict: dict[str, object] = {"status": "finished"}
    if not trials.finished:
        message = stopped or (journal.get(ENDING, "") or {}).get("message")
        message = message or f"The experiment has not finished. If it has stopped, run `{_RESUME}`."
        verdict = {"status": "paused", "message": _addressed(message, folder)}
    else:
        sign, own = 1 if plan.maximize else -1, [names[index] for index in entrants[-1]]
        gaps = compare(sign * units_of(trials.scores(last, entrants[-1])))
        verdict["unbeaten"] = level = [own[index] for index in unbeaten(gaps)]
        verdict["winner"] = None if level[1:] else level[0]
        verdict["differences"] = [
            Difference(
                first=own[gap.ahead],
                second=own[gap.behind],
                mean=sign * gap.mean + 0.0,
                low=min(sign * gap.low, sign * gap.high) + 0.0,
                high=max(sign * gap.low, sign * gap.high) + 0.0,
                clear=gap.clear,
            )
            for gap in gaps
        ]
    usage, single = model_usage(journal), len(plan.cases) == 1
    return ExperimentResult.model_validate(
        {
            "task": plan.spec.task,
            "objective": plan.objective,
            "direction": "maximize" if plan.maximize else "minimize",
            "contenders": _standings(trials, entrants, _spending(journal)),
            "unit": "replication" if single else "case",
            "units": len(last.replications if single else last.cases),
            "model_calls": usage.calls,
            "cost": usage.cost,
            "notes": [*plan.notes, *_warnings(trials, entrants)],
            **verdict,
        }
    )


def place_of(key: str) -> Place:
    """The trial that a model call belongs to."""
    contender, case, replication = map(int, key.replace("#", "/").split("/")[:3])
    return contender, case, replication


def _spending(journal: Journal) -> dict[int, Counter[str]]:
    spent: dict[int, Counter[str]] = defaultdict(Counter)
    for key, call in journal.each(MODEL_CALL):
        own = spent[place_of(key)[0]]
        counted = ("input_tokens", "output_tokens", "seconds", "cost")
        own.update({name: call[name] for name in counted if call.get(name) is not None})
        own["calls"] += 1
    return spent


def _standings(
    trials: Trials, entrants: list[list[int]], spent: Mapping[int, Counter[str]]
) -> list[Standing]:
    plan, ranked = trials.plan, []
    for index, contender in enumerate(plan.contenders):
        reached = max(number for number, own in enumerate(entrants) if index in own)
        heat, settings, own = plan.heats[reached], plan.settings(contender), spent[index]
        scores = trials.scores(heat, entrants[reached])[entrants[reached].index(index)]
        score = None if np.isnan(scores).all() else float(np.nanmean(scores))
        compared = [trials.made[p] for p in trials.places(heat, [index]) if p in trials.made]
        made = [trial for place, trial in trials.made.items() if place[0] == index]
        asked, unusable = sum(t.asked for t in made), sum(t.unusable for t in made)
        outputs = dict.fromkeys(name for trial in compared for name in trial.outputs)
        standing = Standing(
            name=contender.name,
            levels={f: level for f, level in contender.levels.items() if getattr(plan.spec, f)},
            played_by=contender.player,
            model=settings.name if settings else None,
            score=score,
            outputs={n: fmean(t.outputs[n] for t in compared if n in t.outputs) for n in outputs},
            screened_out=reached < len(entrants) - 1,
            trials=len(made),
            failures=sum(bool(trial.error or trial.unusable) for trial in made),
            questions=asked,
            calls=own["calls"],
            valid_rate=1 - unusable / asked if asked else None,
            input_tokens=own.get("input_tokens", None if own["calls"] else 0),
            output_tokens=own.get("output_tokens", None if own["calls"] else 0),
            seconds=own["seconds"],
            cost=own.get("cost"),
        )
        loss = np.inf if score is None else -score if plan.maximize else score
        ranked.append(((-reached, loss, index), standing))
    return [standing for _, standing in sorted(ranked, key=lambda pair: pair[0])]


def _warnings(trials: Trials, entrants: list[list[int]]) -> list[str]:
    plan, notes = trials.plan, []
    places = trials.places(plan.heats[len(entrants) - 1], entrants[-1])
    if errors := [t.error for p in places if (t := trials.made.get(p)) and t.error]:
        notes.append(
            f"{counted(len(errors), 'trial')} failed, and each is scored as "
            f"{trials.failure_score(places):.6g}. The first: {errors[0].splitlines()[0]}"
        )
    if lost := sum(trial.unusable for trial in trials.made.values() if not trial.error):
        notes.append(
            f"{counted(lost, 'question')} got no usable reply, and each counts as no answer."
        )
    return notes


def _addressed(message: str, folder: Path | None) -> str:
    if folder is None:
        return f"{message}\nThis experiment was given no `out` folder, so it cannot be resumed."
    return message.replace(_RESUME, f"simwright resume {quoted(folder)}")
