"""The report's sections on failures and spending: replications, model calls and fallbacks."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from simwright.core.usage import MODEL_CALL, Usage, format_cost, model_usage
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run

PHASES = {
    "opening": "Opening",
    "explore": "Exploring",
    "search": "Search",
    "evaluate": "Designs that were asked for",
    "race": "Race of finalists",
    "confirm": "Confirmation",
}
_NUMBER = re.compile(r"(?<![\w.])-?(?:0x[0-9a-f]+|\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


@dataclass
class FailureGroup:
    """Failures with one cause. `varied` is true if the numbers in their messages differ."""

    cause: str
    count: int
    example: Evaluation
    varied: bool


@dataclass
class StepTotals:
    """The finished replications of one phase and method."""

    count: int = 0
    failures: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class SpendingTotals:
    """What a run has spent.

    `roles` counts each role's calls and tokens, and `fallbacks` each (part, reason). `costs` has
    the formatted cost of each role with priced calls, and `cost` their sum.
    """

    steps: dict[str, StepTotals]
    pending: int
    usage: Usage
    roles: dict[str, Counter[str]]
    fallbacks: list[tuple[tuple[str, str], int]]
    costs: dict[str, str]
    cost: str | None


def step_name(row: Evaluation) -> str:
    """Return a replication's phase and method, such as `Search: ga`."""
    phase = PHASES.get(row.phase, row.phase)
    return f"{phase}: {row.method}" if row.method else phase


def failures(run: Run) -> list[FailureGroup]:
    """Group the failures by cause, commonest first. Numbers in the messages are ignored."""
    groups: dict[str, FailureGroup] = {}
    for row in run.each_evaluation() if run.journal.count_ended()[1] else ():
        if row.status == "failed":
            cause = _cause(row)
            group = groups.setdefault(_NUMBER.sub("#", cause), FailureGroup(cause, 0, row, False))
            group.count += 1
            group.varied |= cause != group.cause
    return sorted(groups.values(), key=lambda group: group.count, reverse=True)


def spending(run: Run, phases: Mapping[str, str]) -> SpendingTotals:
    """Return the totals over all segments. `phases` holds a kind's names for its phases."""
    steps: dict[str, StepTotals] = defaultdict(StepTotals)
    pending = 0
    for row in run.each_evaluation():
        pending += row.status == "pending"
        if row.status != "pending":
            step = steps[phases.get(row.phase) or step_name(row)]
            step.count += 1
            step.failures += row.status == "failed"
            step.seconds += row.seconds
    roles: dict[str, Counter[str]] = defaultdict(Counter)
    costs: dict[str, float] = defaultdict(float)
    for _, call in run.journal.each(MODEL_CALL):
        if call.get("cost") is not None:
            costs[call["role"]] += call["cost"]
        roles[call["role"]].update(
            calls=1, read=call["input_tokens"] or 0, written=call["output_tokens"] or 0
        )
    fallbacks = Counter((f["part"], f["reason"]) for _, f in run.journal.each("fallback"))
    usage = model_usage(run.journal)
    return SpendingTotals(
        dict(steps),
        pending,
        usage,
        dict(roles),
        fallbacks.most_common(),
        {role: format_cost(cost) for role, cost in costs.items()},
        None if usage.cost is None else format_cost(usage.cost),
    )


def _cause(row: Evaluation) -> str:
    return (row.error or "").strip().partition("\n")[0] or "No cause was given"
