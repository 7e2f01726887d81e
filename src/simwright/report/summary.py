"""The answer in plain words, for the terminal and for the top of the report."""

import math
from importlib import import_module
from typing import Any

from simwright.core.answer import Answer, Estimate, Verdict
from simwright.core.persona import RULE
from simwright.core.usage import money
from simwright.core.wording import counted


def number(value: float, within: float = 0.0) -> str:
    """The value to four digits, or to as many as an interval `within` wide needs."""
    if not value or not math.isfinite(value):
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(value)))
    places = 1 - math.floor(math.log10(within)) if 0 < within < math.inf else 3 - size
    if not -6 <= size < 15 and not (within and places <= 8 and size < 15):
        return f"{value:.{min(max(places + size, 1), 14)}e}"
    text = f"{round(value, max(places, 0)) + 0.0:,.{min(max(places, 0), 14)}f}"
    return text if within or "." not in text else text.rstrip("0").rstrip(".")


def spread(estimate: Estimate, size: float = 0.0) -> float:
    """The interval's width, or zero if that is only the rounding error of values of `size`.

    Noise that two designs share cancels in their difference, and leaves just such an error.
    """
    width = estimate.high - estimate.low
    return width if width > 1e-14 * max(abs(estimate.mean), abs(size)) else 0.0


def interval(estimate: Estimate, size: float = 0.0, beside: float = math.inf) -> str:
    """Such as `41.2 (95% interval 40.1 to 42.3)`. For a difference, give its terms' `size`.

    There are digits enough to tell each end from a bound that the interval stands `beside`.
    """
    width = spread(estimate, size)
    gap = min(abs(estimate.low - beside), abs(estimate.high - beside))
    width = min(width, max(10 * gap, width / 1000)) if gap else width
    mean, low, high = (number(v, width) for v in (estimate.mean, estimate.low, estimate.high))
    return f"{mean} ({estimate.confidence:.0%} interval {low} to {high})" if width else mean


def setting(value: Any) -> str:
    """One variable's value."""
    if isinstance(value, dict) and all(isinstance(share, int | float) for share in value.values()):
        return ", ".join(f"{part} {share:.1%}" for part, share in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def verdict_line(verdict: Verdict) -> str:
    """Such as `wait <= 20 is met: wait is 17.1 (...)`."""
    return (
        f"{verdict.constraint} is {verdict.verdict}: {verdict.quantity} is "
        f"{interval(verdict.estimate, beside=verdict.bound)}."
    )


def feasibility_line(answer: Answer) -> str:
    """What the user should make of the limits, if they are not simply met."""
    if answer.feasible is False:
        return "No design was found that meets every limit. This one came closest."
    if answer.feasible is None and answer.constraints:
        return (
            "The replications leave a limit undecided. To settle it, raise `confirm`, as in "
            "`simwright resume DIR --budget N --confirm M`, or give the limit a margin."
        )
    return ""


def gain_line(answer: Answer) -> str:
    """The gain over the baseline, if the study gave one."""
    if not answer.gain or not answer.baseline:
        return ""
    gain = answer.gain
    if gain.low == gain.high == 0:
        return "The design does no better and no worse than the baseline."
    sense = "better" if gain.low > 0 else "worse" if gain.high < 0 else "not clearly different"
    return (
        f"Gain over the baseline: {interval(gain, answer.baseline.mean)}, "
        f"so the design is {sense}. "
        f"The baseline's {answer.objective} is {interval(answer.baseline)}."
    )


def planner_line(answer: Answer) -> str:
    """Who planned the search, and what ran."""
    planner = None if answer.agents or answer.kind else answer.planner
    if not (planner or answer.schedule):
        return ""
    who = {None: "Method", "rules": "Planned by rules, with no language model"}.get(
        planner, f"Planned by {planner}, in {answer.model_calls} model calls"
    )
    fallbacks = f" {counted(answer.fallbacks, 'step')} fell back on a rule."
    fallbacks *= bool(answer.fallbacks)
    return (
        f"{who}{': ' + answer.schedule.replace(',', ', ') if answer.schedule else ''}.{fallbacks}"
    )


def agents_line(answer: Answer) -> str:
    """Whether rules or models made a world's actions, and how many of those went amiss."""
    if not (agents := answer.agents) or not agents.actions:
        return ""
    if [*agents.by] == [RULE]:
        who = f"All {agents.actions:,} actions came from rule-based agents, with no language model"
    else:
        parts = (f"{n:,} by {'rule' if by == RULE else by}" for by, n in agents.by.items())
        who = f"Agents' actions: {', '.join(parts)}, in {answer.model_calls:,} model calls"
    return f"{who}. {agents.clipped:,} clipped, {agents.fallen_back:,} fallen back."


def summarise(answer: Answer) -> str:
    """The whole answer, a fact to a line."""
    lines = [f"The run is {answer.status}." if answer.status == "paused" else "The run failed."]
    if answer.kind:
        lines = import_module(f"simwright.report.{answer.kind}.summary").summarise(answer)
    elif answer.design is not None and answer.estimate:
        width = max(map(len, answer.design))
        count = answer.estimate.replications
        basis = (
            f"from {count} fresh replications" if count > 1 else "from a deterministic simulator"
        )
        basis = f"from {count} fresh runs of the world" if answer.agents else basis
        lines = [
            "Use this design:" if answer.feasible is not False else "The closest design:",
            *(f"  {name:<{width}}  {setting(value)}" for name, value in answer.design.items()),
            f"Expected {answer.objective}: {interval(answer.estimate)}, {basis}.",
            *map(verdict_line, answer.constraints),
            feasibility_line(answer),
            gain_line(answer),
        ]
    failed = f", of which {answer.failures} failed" * bool(answer.failures)
    unit = ("round" if answer.agents else "replication") + "s" * (answer.evaluations != 1)
    cost = "" if answer.cost is None else f" Model calls cost {money(answer.cost)}."
    lines += [f"Spent {answer.evaluations} {unit}{failed}.{cost}", planner_line(answer)]
    lines.append(agents_line(answer))
    return "\n".join(filter(None, [*lines, *map(_noted, answer.notes)]))


def _noted(note: str) -> str:
    return note if note.startswith("Warning: ") else f"Note: {note}"
