"""A model as judge: its settings, its stored verdicts, and how far it agrees with itself.

Judges favour a position, most often the first (Zheng et al., "Judging LLM-as-a-Judge"). Every pair
of replies is therefore judged in both orders and the two verdicts are averaged, so a judge that
looks only at the position gives each reply exactly one half.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, product
from pathlib import Path
from statistics import fmean
from typing import Literal, NamedTuple

from pydantic import BaseModel

from simwright.agents.user_prompts import UserPromptSet
from simwright.core.contract import CallContext
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.seeds import derive_seed
from simwright.core.usage import MODEL_CALL, total_usage
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.experiments.contenders import role_keys
from simwright.runtime.experiments.plan import ExperimentPlan, JudgePlan
from simwright.runtime.experiments.spec import ExperimentSpec, JudgeSpec
from simwright.runtime.journal import Journal
from simwright.runtime.prompt_folder import check_prompts, read_template
from simwright.tools.experiments import HalvingRound

JUDGEMENT, JUDGE_ROLE = "experiment_judgement", "judge"
WIN_RATE, RATING = "win_rate", "rating"
TIE = 0.5
# Under a rubric, the first replies to this many cases are rated twice, to measure consistency.
RATED_TWICE = 10


class JudgementKey(NamedTuple):
    """The replies that are judged together: those of one contender, or of two in rising order."""

    contenders: tuple[int, ...]
    case: int
    replication: int

    def context(self, plan: ExperimentPlan) -> CallContext:
        """Return the journal key, and a seed that does not depend on the contenders."""
        place = "/".join(map(str, [self.case, self.replication, *self.contenders]))
        seed = derive_seed(plan.spec.seed, JUDGE_ROLE, self.case, self.replication)
        return CallContext(f"{JUDGE_ROLE}/{plan.judge_digest}/{place}", seed)


class Judgement(BaseModel):
    """The judge's verdicts and reasons, with None for a verdict that was unusable.

    Under a rubric a verdict is a rating. For a pair it is 1 if the first contender's reply is the
    better, 0 if it is the worse, and a half for a tie. That reply is shown first for the first
    verdict, and second for the other. There are no verdicts if the judge was not needed: a trial
    failed, or the two replies are the same.
    """

    verdicts: list[float | None] = []
    reasons: list[str] = []

    @property
    def usable(self) -> list[float]:
        """The verdicts that could be read."""
        return [verdict for verdict in self.verdicts if verdict is not None]

    @property
    def preference(self) -> float:
        """The mean verdict on a pair. One order alone may be biased, so that counts as a tie."""
        return fmean(self.usable) if len(self.usable) == 2 else TIE


class JudgeResult(BaseModel):
    """The model that judged, which is no person's opinion, and how consistent it was.

    Of its `judgements`, `repeated` had two usable verdicts: a pair in both orders, or a reply rated
    twice. `disagreement` is the share of those in which the two differ. `first_preferred` is the
    share of verdicts other than ties that went to the reply shown first, which is a half for a
    judge with no bias. `unusable` counts the judgements that lack a verdict. `calls` and `cost`
    include those of any earlier judge.
    """

    model: str
    form: Literal["pairs", "rubric"]
    output: str
    judgements: int
    repeated: int
    disagreement: float | None
    first_preferred: float | None
    unusable: int
    calls: int
    cost: float | None


def judge_output(spec: ExperimentSpec) -> str | None:
    """Return the name of the output that the judge gives, or None if there is no judge."""
    return None if spec.judge is None else RATING if spec.judge.rubric else WIN_RATE


def judge_template(judge: JudgeSpec) -> str:
    """Return the name of the judge's prompt."""
    return "judge_rubric" if judge.rubric else "judge_pair"


def plan_judge(plan: ExperimentPlan, folder: Path, notes: list[str]) -> JudgePlan | None:
    """Check the `[judge]` table and read its template. Any notes are added to `notes`."""
    if (judge := plan.spec.judge) is None:
        return None
    keys = role_keys(plan.spec, judge.model, "judge.model", notes)
    known = dict.fromkeys(name for case in plan.cases for name in case.data)
    for name in judge.fields or ():
        if name not in known:
            raise InputError(f"judge.fields: no case has {name!r:.60}. {suggest(name, known)}")
    prompts: PromptSet = SHIPPED
    if judge.prompt:
        with error_prefix("judge.prompt: "):
            prompts = UserPromptSet({judge_template(judge): read_template(folder / judge.prompt)})
            check_prompts(prompts, Path())
    models = {plan.model_with(contender.keys).name for contender in plan.contenders}
    if len(models) > 1 and (name := plan.model_with(keys).name) in models:
        notes.append(f"The judge, {name}, is also a contender. Models tend to favour themselves.")
    return JudgePlan(keys=keys, prompts=prompts.stored())


def judgement_keys(
    plan: ExperimentPlan, halving_round: HalvingRound, entrants: Sequence[int]
) -> list[JudgementKey]:
    """Return the judgements that a round needs."""
    groups = combinations(sorted(entrants), _group_size(plan)) if plan.judge else ()
    places = product(halving_round.replications, halving_round.cases, groups)
    return [JudgementKey(group, case, replication) for replication, case, group in places]


def count_judgements(plan: ExperimentPlan) -> int:
    """Return the most judgements in all rounds. Screening may reuse some of them."""
    if plan.judge is None:
        return 0
    size = _group_size(plan)
    return sum(math.comb(r.size, size) * r.trials // r.size for r in plan.halving_rounds)


def is_rated_twice(plan: ExperimentPlan, key: JudgementKey) -> bool:
    """Return whether a reply is among those that show how consistent a rubric's ratings are."""
    cases = plan.halving_rounds[-1].cases
    if len(plan.cases) == 1:
        return key.replication < RATED_TWICE
    return key.replication == 0 and key.case in cases[:RATED_TWICE]


def read_judgements(plan: ExperimentPlan, journal: Journal) -> dict[JudgementKey, Judgement]:
    """Return the judgements of the plan's judge. Those of an earlier judge are left out."""
    judgements = {}
    for key, record in journal.each(JUDGEMENT):
        _, digest, *place = key.split("/")
        if digest == plan.judge_digest:
            case, replication, *contenders = map(int, place)
            judgements[JudgementKey(tuple(contenders), case, replication)] = Judgement(**record)
    return judgements


def judge_result(
    plan: ExperimentPlan, judgements: Iterable[Judgement], journal: Journal
) -> JudgeResult | None:
    """Return what the judgements say about the judge."""
    if plan.judge is None or (output := judge_output(plan.spec)) is None:
        return None
    asked = [judgement for judgement in judgements if judgement.verdicts]
    twice = [judgement.usable for judgement in asked if len(judgement.usable) == 2]
    for_first = [v for ahead, behind in twice for v in (ahead, 1 - behind) if v != TIE]
    calls = (call for _, call in journal.each(MODEL_CALL) if call["role"] == JUDGE_ROLE)
    usage = total_usage(calls, ())
    return JudgeResult(
        model=plan.model_with(plan.judge.keys).name,
        form="pairs" if output == WIN_RATE else "rubric",
        output=output,
        judgements=len(asked),
        repeated=len(twice),
        disagreement=_mean([one != other for one, other in twice]),
        first_preferred=_mean(for_first) if output == WIN_RATE else None,
        unusable=sum(None in judgement.verdicts for judgement in asked),
        calls=usage.calls,
        cost=usage.cost,
    )


def _group_size(plan: ExperimentPlan) -> int:
    return 2 if judge_output(plan.spec) == WIN_RATE else 1


def _mean(values: Collection[float]) -> float | None:
    return fmean(values) if values else None
