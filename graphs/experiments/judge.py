"""Asks the judge about one reply, or about two in both orders.

The judge is shown the case and the replies, and nothing of the contenders: no name, no model and no
prompt. Replies reach its template only as values, and are printed in quotes.
"""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, Field, create_model

from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.core.contract import CallContext
from simwright.core.seeds import subcontext
from simwright.prompts.loader import PromptError, PromptSet
from simwright.runtime.experiments.judging import (
    JUDGE_ROLE,
    TIE,
    Judgement,
    JudgementKey,
    is_rated_twice,
    judge_template,
)
from simwright.runtime.experiments.plan import ExperimentCase, ExperimentPlan, ExperimentTrial
from simwright.runtime.experiments.spec import JudgeSpec

_SHARE_OF_FIRST = {"A": 1.0, "tie": TIE, "B": 0.0}


def _as_option(value: object) -> object:
    """Accept an option in any case, and with "Reply" before its letter."""
    options = {option.casefold(): option for option in _SHARE_OF_FIRST}
    return options.get(str(value).casefold().strip().removeprefix("reply "), value)


class PairVerdict(BaseModel):
    """The judge's reply on a pair. The reason comes first, so that it can inform the verdict."""

    reason: str = ""
    better: Annotated[Literal["A", "B", "tie"], BeforeValidator(_as_option)]


@cache
def _rating_schema(scale: int) -> type[BaseModel]:
    return create_model("Rating", reason=(str, ""), rating=(int, Field(ge=1, le=scale)))


def judge_question(
    judge: JudgeSpec, prompts: PromptSet, case: ExperimentCase, replies: Sequence[str]
) -> tuple[str, type[BaseModel]]:
    """Return the question about these replies in this order, and the schema of its answer."""
    names = sorted(case.data) if judge.fields is None else judge.fields
    shown = {name: case.data[name] for name in names if name in case.data}
    if judge.rubric:
        values = {"rubric": judge.rubric, "scale": judge.scale, "reply": replies[0]}
    else:
        values = {"criteria": judge.criteria, "first": replies[0], "second": replies[1]}
    schema = _rating_schema(judge.scale) if judge.rubric else PairVerdict
    return prompts.render(judge_template(judge), case=shown, **values), schema


def judge_replies(
    plan: ExperimentPlan, client: ModelClient, key: JudgementKey, trials: Sequence[ExperimentTrial]
) -> Judgement:
    """Return the judgement of the replies in `trials`, which are those of the key's contenders."""
    judge, replies = plan.spec.judge, [trial.answer for trial in trials]
    assert judge
    judgement, context = Judgement(), key.context(plan)
    if any(trial.error for trial in trials) or len(set(replies)) < len(replies):
        return judgement
    for turn in range(2 if not judge.rubric or is_rated_twice(plan, key) else 1):
        asked = subcontext(context, turn)
        if not judge.rubric:
            # Both orders share a seed, so nothing depends on which contender was listed first.
            asked = CallContext(asked.key, context.seed)
        shown = replies[::-1] if turn else replies
        try:
            question, schema = judge_question(judge, client.prompts, plan.cases[key.case], shown)
            reply = client.ask(question, schema, asked, role=JUDGE_ROLE).model_dump()
        except (UnusableReply, PromptError) as error:
            judgement.verdicts.append(None)
            judgement.reasons.append(str(error))
            continue
        if judge.rubric:
            verdict = float(reply["rating"])
        else:
            share = _SHARE_OF_FIRST[reply["better"]]
            verdict = 1 - share if turn else share
        judgement.verdicts.append(verdict)
        judgement.reasons.append(reply["reason"])
    return judgement
