"""The sentences in which every kind of study states its goal and its expected costs."""

from collections.abc import Mapping, Sequence

from simwright.core.model_settings import ModelSettings
from simwright.core.problem import Problem
from simwright.core.usage import format_cost
from simwright.core.wording import counted
from simwright.runtime.kind import Setup
from simwright.runtime.spec import StudySpec


def describe_objectives(problem: Problem) -> str:
    """Return words such as `Minimise cost and wait, and maximise profit`."""
    verbs = {"minimise": False, "maximise": True}
    names = {v: [o.name for o in problem.objectives if o.maximize == m] for v, m in verbs.items()}
    text = ", and ".join(f"{verb} {' and '.join(each)}" for verb, each in names.items() if each)
    return text[0].upper() + text[1:]


def describe_goal(problem: Problem, over: str = "") -> str:
    """State the objective and the outcome constraints. `over` defaults to the variables' count."""
    over = over or counted(len(problem.space.variables), "variable")
    on_means = " and ".join(dict.fromkeys(c.text for c in problem.limits if not c.measure))
    on_risk = dict.fromkeys(limit.text for limit in problem.limits if limit.measure)
    limits = " and ".join([f"{on_means} on average"] * bool(on_means) + [*on_risk])
    goal = f"{describe_objectives(problem)} over {over}"
    return f"{goal}, with {limits}." if limits else f"{goal}."


def describe_budget(total: int, shares: Mapping[str, int], unit: str = "replication") -> str:
    """State the budget, and each use that has a share of it."""
    uses = ", ".join(f"{count:,} {use}" for use, count in shares.items() if count)
    return f"Budget {counted(total, unit)}: {uses}."


def describe_limits(spec: StudySpec, shares: Mapping[str, int]) -> list[str]:
    """State the budget, unless time alone bounds the run, and the rules that may end it sooner."""
    lines = [describe_budget(spec.budget, shares)] if spec.has_budget else []
    if spec.time_limit:
        lines.append(f"Time limit {spec.time_limit:g} s, which includes the confirmation.")
    if spec.min_gain:
        lines.append(f"The search ends once it is unlikely to gain {spec.min_gain:g} more.")
    return lines


def describe_spending(
    model: ModelSettings, calls: int, tokens: int, costs: Sequence[float | None]
) -> list[str]:
    """State the expected model calls, tokens and cost, with a warning if they exceed a cap.

    `costs` has an entry for each model, which is None if that model has no prices.
    """
    tokens = round(tokens, -3 if tokens > 10_000 else -2)
    over = calls > model.max_calls or (model.max_tokens is not None and tokens > model.max_tokens)
    estimate = f"Estimate: about {calls:,} model calls and {tokens:,} tokens"
    caps = f"The cap is {model.max_calls:,} calls"
    if priced := [cost for cost in costs if cost is not None]:
        estimate += f", at a cost of {format_cost(sum(priced))}"
        if model.max_cost is not None:
            caps += f" and a cost of {format_cost(model.max_cost)}"
            over = over or sum(priced) > model.max_cost
    lines = [f"{estimate}. {caps}."]
    if over:
        lines.append("That is above the cap. The run will pause there, and can be resumed.")
    if 0 < len(priced) < len(costs):
        lines.append("The cost leaves out the models that have no prices.")
    return lines


def describe_search_budget(setup: Setup) -> list[str]:
    """Return the goal, the budget's shares and the history of a search over variables."""
    budget = setup.budget(setup.spec.budget)
    shares = {
        "to search": budget.search,
        "to race the finalists": budget.race,
        "to estimate the winner": budget.confirm,
        "for the baseline": budget.baseline,
    }
    lines = [describe_goal(setup.problem), *describe_limits(setup.spec, shares)]
    if setup.history:
        lines.append(f"History: {counted(len(setup.history), 'row')}.")
    return lines
