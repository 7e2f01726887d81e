"""Says what an experiment will do and what it will cost, before any call is made."""

from dataclasses import replace
from statistics import fmean

from simwright.agents.models.client import full_prompt
from simwright.agents.models.tokens import CHARS_PER_TOKEN
from simwright.agents.user_prompts import restore_prompts
from simwright.core.model_settings import ModelSettings
from simwright.core.wording import counted
from simwright.graphs.experiments.judge import judge_question
from simwright.graphs.experiments.task import ExperimentTask, UsageForecast
from simwright.graphs.plan_sentences import describe_spending
from simwright.runtime.experiments.improvement import shown_name, starting_template
from simwright.runtime.experiments.judging import (
    RATED_TWICE,
    WIN_RATE,
    count_judgements,
    judge_output,
)
from simwright.runtime.experiments.plan import ExperimentPlan
from simwright.runtime.output_streams import PrintsToStderr
from simwright.tools.experiments import count_trials, split_cases
from simwright.tools.text.search import most_proposals
from simwright.tools.text.settings import TextSettings

# The tokens in a typical verdict, and in the proposer's prompt without the wordings that it shows.
VERDICT_TOKENS, PROPOSER_TOKENS = 60, 1200
# The proposer is shown the current wording and about this many others.
_OTHER_WORDINGS, _MAX_CASES_MEASURED = 3, 20

Spending = tuple[ModelSettings, UsageForecast]


def describe_plan(task: ExperimentTask) -> list[str]:
    """Return the experiment and its expected costs, with one sentence on each line."""
    plan, lines = task.plan, _describe_trials(task.plan)
    if not (spending := _trial_spending(task)) or not plan.spec.model:
        return [*lines, "No contender is a model.", *plan.notes]
    if plan.judge:
        reply_tokens = fmean(usage.output_tokens / usage.calls for _, usage in spending)
        settings, usage = _judge_spending(plan, reply_tokens)
        how = "each pair of replies in both orders" if _judges_pairs(plan) else "each reply"
        lines.append(f"The model {settings.name} judges {how}, in up to {usage.calls:,.0f} calls.")
        spending.append((settings, usage))
    if plan.improvement:
        spending.append(_proposer_spending(plan))
    usages = (usage for _, usage in spending)
    calls, input_tokens, output_tokens = (round(sum(n)) for n in zip(*usages, strict=True))
    costs = [
        settings.cost(round(usage.input_tokens), round(usage.output_tokens))
        for settings, usage in spending
    ]
    lines += describe_spending(plan.spec.model, calls, input_tokens + output_tokens, costs)
    return [*lines, *plan.notes]


def _describe_trials(plan: ExperimentPlan) -> list[str]:
    spec, trials = plan.spec, count_trials(plan.halving_rounds)
    goal = f"{'Maximise' if plan.maximize else 'Minimise'} {plan.objective} on the task {spec.task}"
    each = counted(spec.replications, "replication")
    if spec.improve and plan.improvement:
        split, name = split_cases(len(plan.cases), spec.seed), shown_name(plan.improvement.template)
        others = counted(len(split.confirming), "other case") if plan.cases[1:] else "fresh seeds"
        return [
            f"{goal}, by rewording {name}: up to {_proposals(plan):,} revisions race in "
            f"{spec.improve.trials:,} trials on {counted(len(split.searching), 'case')}.",
            f"The best is then compared with the start on {others}, with {each}, in {trials:,} "
            "trials.",
        ]
    screening = ", with screening" if len(plan.halving_rounds) > 1 else ""
    return [
        f"{goal}: {len(plan.compared)} contenders on {counted(len(plan.cases), 'case')}, "
        f"with {each}.",
        f"That makes {trials:,} trials{screening}.",
    ]


def _trial_spending(task: ExperimentTask) -> list[Spending]:
    plan = task.plan
    contenders = (plan.contenders[index] for index in ([0] if plan.improvement else plan.compared))
    if not (models := [(c, settings) for c in contenders if (settings := plan.settings(c))]):
        return []
    if improve := plan.spec.improve:
        # A judge of pairs needs the start's reply wherever a revision is tried.
        searching = improve.trials * (1.5 if _judges_pairs(plan) else 1)
        trials_each = count_trials(plan.halving_rounds) + searching
    else:
        # Screening may keep any contender, so estimate the dearest case: that it keeps the models.
        rounds = [replace(r, size=min(r.size, len(models))) for r in plan.halving_rounds]
        trials_each = count_trials(rounds) / len(models)
    with task.within(), PrintsToStderr():
        return [(settings, _times(trials_each, task.forecast(c))) for c, settings in models]


def _judge_spending(plan: ExperimentPlan, reply_tokens: float) -> Spending:
    assert plan.judge and plan.spec.judge  # noqa: PT018
    judgements = count_judgements(plan) + (plan.spec.improve.trials if plan.spec.improve else 0)
    prompts, last = restore_prompts(plan.judge.prompts), plan.halving_rounds[-1]
    if _judges_pairs(plan):
        calls, replies = 2 * judgements, 2
    else:
        units = len(last.cases if plan.cases[1:] else last.replications)
        calls, replies = judgements + last.size * min(units, RATED_TWICE), 1
    chars = fmean(
        len(full_prompt(*judge_question(plan.spec.judge, prompts, case, ["", ""])))
        for case in plan.cases[:_MAX_CASES_MEASURED]
    )
    each = UsageForecast(1, chars / CHARS_PER_TOKEN + replies * reply_tokens, VERDICT_TOKENS)
    return plan.model_with(plan.judge.keys), _times(calls, each)


def _proposer_spending(plan: ExperimentPlan) -> Spending:
    assert plan.improvement
    # Revisions tend to grow, so each is taken to be half as long again as the start.
    tokens = 1.5 * len(starting_template(plan)) / CHARS_PER_TOKEN + VERDICT_TOKENS
    each = UsageForecast(1, PROPOSER_TOKENS + (1 + _OTHER_WORDINGS) * tokens, tokens)
    return plan.model_with(plan.improvement.keys), _times(_proposals(plan), each)


def _proposals(plan: ExperimentPlan) -> int:
    improve = plan.spec.improve
    assert improve
    return most_proposals(TextSettings(proposals=improve.proposals), improve.trials)


def _judges_pairs(plan: ExperimentPlan) -> bool:
    return judge_output(plan.spec) == WIN_RATE


def _times(count: float, usage: UsageForecast) -> UsageForecast:
    return UsageForecast(*(count * amount for amount in usage))
