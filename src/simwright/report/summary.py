"""The answer as plain sentences, which the terminal and the top of the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from simwright.core.answer import Answer, Estimate, Verdict
from simwright.core.labels import Labels, split_unit, with_unit
from simwright.core.measures import output_of
from simwright.core.usage import format_cost
from simwright.core.variables import Design
from simwright.core.wording import USER_PREFIX, Range, counted, format_real

# Advice on an undecided limit multiplies the confirmation by this, which about halves an interval.
CONFIRM_GROWTH = 4
# The summary lists this many outputs beside the objective. The report has the rest.
MAX_OUTPUTS = 6


def number(value: float, within: float = 0.0) -> str:
    """Format a value to four digits, or to as many as an interval of width `within` needs."""
    if not value or not math.isfinite(value):
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(abs(value)))
    places = 1 - math.floor(math.log10(within)) if 0 < within < math.inf else 3 - size
    if not -6 <= size < 15 and not (within and places <= 8 and size < 15):
        return f"{value:.{min(max(places + size, 1), 14)}e}"
    text = f"{round(value, max(places, 0)) + 0.0:,.{min(max(places, 0), 14)}f}"
    return text if within or "." not in text else text.rstrip("0").rstrip(".")


def spread(estimate: Estimate, size: float = 0.0) -> float:
    """Return the interval's width, or zero if that is only rounding error in values of `size`.

    Noise that two designs share cancels in their difference, and leaves just such an error.
    """
    width = estimate.high - estimate.low
    return width if width > 1e-14 * max(abs(estimate.mean), abs(size)) else 0.0


def interval_numbers(estimate: Estimate, size: float = 0.0, beside: float = math.inf) -> list[str]:
    """Format an estimate's mean and, if its interval has any width, both of its ends.

    For a difference, `size` is the magnitude of the values that were subtracted. Enough digits are
    shown to tell each end from the bound `beside`.
    """
    width = spread(estimate, size)
    gap = min(abs(estimate.low - beside), abs(estimate.high - beside))
    width = min(width, max(10 * gap, width / 1000)) if gap else width
    ends = (estimate.low, estimate.high) if width else ()
    return [number(value, width) for value in (estimate.mean, *ends)]


def interval(
    estimate: Estimate, size: float = 0.0, beside: float = math.inf, unit: str = ""
) -> str:
    """Format an estimate, as in `41.2 minutes (95% interval 40.1 to 42.3)`."""
    mean, *ends = interval_numbers(estimate, size, beside)
    within = f" ({estimate.confidence:.0%} interval {span(ends, unit)})" if ends else ""
    return with_unit(mean, unit) + within


def span(ends: Sequence[str], unit: str) -> str:
    """Join the ends of a range. Of a unit, they repeat only a currency or a per cent sign."""
    sign = "%" if unit == "%" else split_unit(unit)[0]
    return " to ".join(with_unit(end, sign) for end in ends)


def signed(text: str) -> str:
    """Put a plus sign before a formatted number that is above zero."""
    return text if text.startswith("-") or not text.strip("0.") else f"+{text}"


def difference_unit(unit: str) -> str:
    """Return the unit of a difference. In per cent, it would be taken for a relative change."""
    return "percentage points" if unit == "%" else unit


def setting(value: Any, within: Range | None = None, unit: str = "") -> str:
    """Format one variable's value. A real value gets the digits that its range needs."""
    if is_shares(value):
        return ", ".join(f"{part} {share:.1%}" for part, share in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list) and all(isinstance(v, str) and v and "," not in v for v in value):
        return f"[{', '.join(value)}]"
    text = format_real(value, within) if isinstance(value, float) else str(value)
    return with_unit(text, unit) if isinstance(value, int | float) else text


def rough_setting(value: Any, unit: str) -> str:
    """Format a value that is only an example, and so needs few digits."""
    return with_unit(number(value), unit) if isinstance(value, float) else setting(value, unit=unit)


def is_shares(value: Any) -> bool:
    """Return whether a value is a dict of shares. A choice or a table row may hold other dicts."""
    if not isinstance(value, dict) or not all(isinstance(v, int | float) for v in value.values()):
        return False
    return bool(abs(sum(value.values()) - 1) < 1e-6)


def is_average(answer: Answer, name: str) -> bool:
    """Return whether an output's estimate is a mean: not exact, and not a risk measure."""
    measures = {answer.objective: answer.measure} | {
        v.quantity: v.measure for v in answer.constraints
    }
    measures |= answer.trade_off.measures if answer.trade_off else {}
    is_exact = (
        answer.unit == "replication" and answer.estimate and answer.estimate.replications == 1
    )
    return not (is_exact or measures.get(name))


def verdict_line(verdict: Verdict, labels: Labels | None = None, *, average: bool = True) -> str:
    """Return a sentence such as `wait <= 20 is met: on average, wait is 17.1 minutes (...)`."""
    labels, name = labels or Labels(), verdict.quantity
    subject = labels.label(name) if name in labels.table else verdict.measure or name
    value = interval(verdict.estimate, beside=verdict.bound, unit=labels.unit(name))
    when = "on average, " if average and not verdict.measure else ""
    return f"{verdict.constraint} is {verdict.verdict}: {when}{subject} is {value}."


def verdict_lines(answer: Answer) -> list[str]:
    """Return a sentence on each limit."""
    labels = answer.summary_facts.labels
    return [
        verdict_line(verdict, labels, average=is_average(answer, verdict.quantity))
        for verdict in answer.constraints
    ]


def feasibility_line(answer: Answer) -> str:
    """Return advice if an outcome constraint is broken or undecided, and otherwise nothing."""
    if answer.feasible is False:
        return "No design was found that meets every limit. This one came closest."
    if answer.feasible is None and answer.constraints:
        return (
            f"A limit is undecided. To narrow its interval, {confirm_advice(answer)}. Or tighten "
            "the limit in a new run, so that the search leaves a margin."
        )
    return ""


def confirm_advice(answer: Answer) -> str:
    """Return a clause on how to confirm the pick at greater length. It needs a verdict."""
    facts = answer.summary_facts
    if facts.confirm:
        count = CONFIRM_GROWTH * facts.confirm
    elif answer.unit == "replication":
        # The failure rate counts the failed replications too.
        count = (
            CONFIRM_GROWTH * (answer.failure_rate or answer.constraints[0].estimate).replications
        )
    else:
        # `result.json` does not say how many rounds confirmed the pick, but the run had more.
        count = answer.evaluations
    if facts.ask_and_tell:
        return f"try this design {count:,} more times yourself"
    if facts.folder:
        return f"run `simwright resume {facts.folder} --confirm {count}`"
    return f"raise `confirm` to {count}"


def sense(gain: Estimate) -> str:
    """Return what a gain's interval shows, such as "better" or "not clearly different"."""
    if gain.low == gain.high == 0:
        return "the same"
    return "better" if gain.low > 0 else "worse" if gain.high < 0 else "not clearly different"


def gain_interval(gain: Estimate, size: float, unit: str = "") -> str:
    """Format a gain between values of magnitude `size`, so that each end is told from zero."""
    return interval(gain, size, beside=0.0, unit=difference_unit(unit))


def loses_to_baseline(answer: Answer) -> bool:
    """Return whether the baseline is clearly the better, and is not known to break a limit."""
    is_worse = answer.gain is not None and sense(answer.gain) == "worse"
    return is_worse and not answer.summary_facts.baseline_breaks and not answer.trade_off


def design_heading(answer: Answer, baseline: Design | None) -> str:
    """Return the heading over the pick. It advises a change only as far as the gain supports it."""
    if loses_to_baseline(answer):
        return "Today's design did better than this one"
    if answer.feasible is False:
        return "The closest design"
    if baseline and answer.design == baseline:
        return "Keep today's design"
    if answer.gain and sense(answer.gain) != "better" and not answer.summary_facts.baseline_breaks:
        return "Use this design, though its gain is not proven"
    return "Use this design"


def gain_line(
    answer: Answer, subject: str = "design", rival: str = "baseline", rival_name: str = ""
) -> str:
    """Return the sentence on the gain of `subject` over `rival`, if a gain was measured.

    `rival_name` is a longer name for the rival, which is used the first time.
    """
    if not (gain := answer.gain) or not answer.baseline:
        return ""
    rival_name = rival_name or f"the {rival}"
    if gain.low == gain.high == 0:
        return f"The {subject} does no better and no worse than {rival_name}."
    labels = answer.summary_facts.labels
    name, unit = labels.label(answer.objective), labels.unit(answer.objective)
    return (
        f"Gain over {rival_name}: {gain_interval(gain, answer.baseline.mean, unit)}, so the "
        f"{subject} is {sense(gain)}. For the {rival}, {name} is "
        f"{interval(answer.baseline, unit=unit)}."
    )


def output_lines(answer: Answer) -> list[str]:
    """Return each other output's difference from the baseline's or, with none, its estimate."""
    facts, texts = answer.summary_facts, {}
    stated = {
        answer.objective,
        *(() if facts.differences else (v.quantity for v in answer.constraints)),
    }
    names = [name for name in answer.outputs if name not in stated]
    for name in names[:MAX_OUTPUTS]:
        estimate, unit = answer.outputs[name], facts.labels.unit(name)
        texts[named(facts.labels, name)] = compared_value(
            estimate, facts.differences.get(name), unit
        )
    if not texts:
        return []
    heading = "Other outputs, against the baseline:" if facts.differences else "Other outputs:"
    rest = [f"  and {len(names) - MAX_OUTPUTS:,} more"] if names[MAX_OUTPUTS:] else []
    return [heading, *listed(texts), *rest]


def compared_value(estimate: Estimate, difference: Estimate | None, unit: str) -> str:
    """Format an estimate with its `difference` from the baseline or, lacking one, its interval."""
    if difference is None:
        return interval(estimate, unit=unit)
    mean, *ends = map(signed, interval_numbers(difference, estimate.mean, beside=0.0))
    change = with_unit(mean, difference_unit(unit))
    within = f" (95% interval {span(ends, difference_unit(unit))})" if ends else ""
    return f"{with_unit(interval_numbers(estimate)[0], unit)}, a change of {change}{within}"


def clip(value: object, most: int = 120) -> str:
    """Return the value as text of at most `most` characters, ending in an ellipsis if it is cut."""
    text = str(value)
    return text if len(text) <= most else text[: most - 1] + "…"


def listed(texts: Mapping[str, str]) -> list[str]:
    """Return one line for each name and its text, aligned in two columns."""
    width = max(map(len, texts))
    return [f"  {name:<{width}}  {text}" for name, text in texts.items()]


def named(labels: Labels, name: str) -> str:
    """Return a label followed by the name that study files and commands use, or only the name."""
    return name if labels.label(name) == name else f"{labels.label(name)} ({name})"


def design_lines(answer: Answer) -> list[str]:
    """Return the design under a heading, or nothing if the answer has no design."""
    if not answer.design:
        return []
    heading = "The closest design:" if answer.feasible is False else "Use this design:"
    if loses_to_baseline(answer):
        heading = "The baseline did better than this design, which is the best that was found:"
    return [heading, *setting_lines(answer, answer.design, answer.summary_facts.baseline)]


def setting_lines(answer: Answer, design: Design, baseline: Design | None) -> list[str]:
    """Return a line for each of the design's settings, with the baseline's where that differs."""
    labels, texts = answer.summary_facts.labels, {}
    for name in design | (baseline or {}):
        own, today = (
            setting(each[name], answer.fine_ranges.get(name), labels.unit(name))
            if name in each
            else "does not apply"
            for each in (design, baseline or design)
        )
        texts[named(labels, name)] = own if own == today else f"{own}  (baseline: {today})"
    return listed(texts)


def objective_estimates(answer: Answer) -> dict[str, Estimate]:
    """Return the pick's estimate of each objective, or nothing if it has not been confirmed."""
    point = next((point for point in answer.front if point.design == answer.design), None)
    if point:
        return point.estimates
    return {answer.objective: answer.estimate} if answer.estimate else {}


def estimate_title(answer: Answer, objective: str = "") -> str:
    """Return what an estimate is of, such as `Expected cost` or `The median of wait`."""
    labels, name = answer.summary_facts.labels, objective or answer.objective
    measure = answer.trade_off.measures.get(name) if answer.trade_off else answer.measure
    if not measure:
        return f"Expected {labels.label(name)}"
    words = labels.label(name) if name in labels.table else measure
    return words[:1].upper() + words[1:]


def estimate_line(answer: Answer, estimate: Estimate, basis: str = "") -> str:
    """Return the sentence on the expected objective. `basis` is what it was estimated from."""
    if not basis:
        count = estimate.replications
        basis = "a deterministic simulator" if count == 1 else f"{count:,} fresh replications"
    unit = answer.summary_facts.labels.unit(answer.objective)
    return f"{estimate_title(answer)}: {interval(estimate, unit=unit)}, from {basis}."


def failure_line(answer: Answer, subject: str = "design") -> str:
    """Return the sentence on the confirmation's failure rate, if any replication failed."""
    if not (rate := answer.failure_rate):
        return ""
    low, high = (number(100 * end, 100 * (rate.high - rate.low)) for end in (rate.low, rate.high))
    if answer.failure_value is None:
        meaning = "The estimate is of those that worked, so it may be too optimistic"
    else:
        output = output_of(answer.objective) if answer.measure else answer.objective
        meaning = f"Each counts as {output} = {number(answer.failure_value)}"
    return (
        f"Failure rate: {number(100 * rate.mean, 100 * (rate.high - rate.low))}% "
        f"({rate.confidence:.0%} interval {low}% to {high}%), as "
        f"{round(rate.mean * rate.replications):,} of the {subject}'s {rate.replications:,} "
        f"confirming {answer.unit}s failed. {meaning}."
    )


def schedule_text(answer: Answer) -> str:
    """Return the schedule in words, as in `sobol for 16 replications, then ga for 54 ...`."""
    stages = (stage.rpartition(":") for stage in answer.schedule.split(",") if stage)
    return ", then ".join(f"{name} for {counted(int(n), answer.unit)}" for name, _, n in stages)


def method_line(answer: Answer, methods: str, planner: str | None = None) -> str:
    """Return the sentence on the methods that ran, and on any planner that chose them."""
    if planner == "rules":
        label = "Planned by rules, with no language model"
    elif planner and planner.startswith(USER_PREFIX):
        label = f"Planned by your own {planner.removeprefix(USER_PREFIX)}"
    elif planner:
        label = f"Planned by {planner}, in {counted(answer.model_calls, 'model call')}"
    elif methods:
        label = "Method"
    else:
        return ""
    line = f"{label}: {methods}." if methods else f"{label}."
    if answer.fallbacks:
        line += f" {counted(answer.fallbacks, 'step')} fell back on a rule."
    return line


def answer_lines(answer: Answer, basis: str = "") -> list[str]:
    """Return the design, its estimate, the verdicts on its limits, its gain and its outputs."""
    if answer.design is None or not answer.estimate:
        return []
    return [
        *design_lines(answer),
        estimate_line(answer, answer.estimate, basis),
        failure_line(answer),
        *verdict_lines(answer),
        feasibility_line(answer),
        gain_line(answer),
        *output_lines(answer),
    ]


def closing_lines(answer: Answer, method_lines: list[str]) -> list[str]:
    """Return what was spent, then the `method_lines`, then the notes."""
    failed = f", of which {answer.failures:,} failed" if answer.failures else ""
    cost = "" if answer.cost is None else f" Model calls cost {format_cost(answer.cost)}."
    spent = f"Spent {counted(answer.evaluations, answer.unit)}{failed}.{cost}"
    notes = (note if note.startswith("Warning: ") else f"Note: {note}" for note in answer.notes)
    return [spent, *method_lines, *notes]
