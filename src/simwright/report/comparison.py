"""Several runs side by side: their picks, estimates and spending, and their progress."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

from markupsafe import Markup

from simwright.core.answer import Answer, Estimate
from simwright.core.wording import counted
from simwright.report import search_charts, summary
from simwright.report.analysis import Analysis
from simwright.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Chart, Key
from simwright.report.page import templates
from simwright.report.scale import Scale
from simwright.runtime.export import without_clashes

_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, GREY)
_LIMITS = {True: "met", False: "broken", None: "undecided"}


@dataclass(frozen=True)
class Row:
    """One fact about the runs, as a text for each. It `differs` unless all texts are the same."""

    label: str
    cells: list[str]

    @property
    def differs(self) -> bool:
        """Whether the runs differ in this."""
        return len(set(self.cells)) > 1


class Comparison:
    """Runs by name. Each is compared with the first, if the two have the same objective."""

    def __init__(self, runs: Mapping[str, Analysis], running: Collection[str] = ()) -> None:
        self.runs = dict(runs)
        # A journal alone does not tell a run that is going on from one that has paused.
        self._running = [runs[name] for name in running]
        self.answers = [analysis.answer for analysis in runs.values()]

    @cached_property
    def gains(self) -> list[Estimate | None]:
        """How much better each run's pick is than the first run's. Above zero is better."""
        first, *others = self.answers
        return [None, *(_gain(answer, first) for answer in others)]

    @cached_property
    def rows(self) -> list[Row]:
        """The facts that any of the runs has."""
        facts = [self._facts(*each) for each in zip(self.runs.values(), self.gains, strict=True)]
        keys = sorted(dict.fromkeys(key for each in facts for key in each), key=lambda key: key[0])
        return [Row(key[1], [each.get(key, "") for each in facts]) for key in keys]

    def _facts(self, analysis: Analysis, gain: Estimate | None) -> dict[tuple[int, str], str]:
        """Return one run's texts, each by its place in the table and its label."""
        answer, labels = analysis.answer, analysis.run.labels
        facts: dict[tuple[int, str], str] = {
            (0, "Status"): "running" if analysis in self._running else answer.status
        }
        if answer.objective:
            facts[1, "Goal"] = ", ".join(
                f"{'maximize' if maximize else 'minimize'} {labels.title(name)}"
                for name, maximize in analysis.run.spec.objectives
            )
        if estimates := summary.objective_estimates(answer):
            facts[2, "Estimate"] = "; ".join(
                f"{labels.label(name)} " * (len(estimates) > 1) + summary.interval(estimate)
                for name, estimate in estimates.items()
            )
        if gain and answer.estimate:
            text = f"{summary.gain_interval(gain, answer.estimate.mean)}: {summary.sense(gain)}"
            facts[3, f"Gain over {next(iter(self.runs))}"] = text
        if answer.constraints:
            facts[4, "Limits"] = _LIMITS[answer.feasible]
        for name, value in (answer.design or {}).items():
            facts[5, labels.title(name)] = summary.setting(value, answer.fine_ranges.get(name))
        for name, estimate in answer.outputs.items():
            if name not in estimates:
                facts[6, f"{labels.title(name)}, on average"] = summary.interval(estimate)
        failed = f", of which {answer.failures:,} failed" if answer.failures else ""
        facts[7, "Spent"] = counted(answer.evaluations, answer.unit) + failed
        if answer.schedule:
            facts[8, "Methods"] = summary.schedule_text(answer)
        return facts | {(9, "Seed"): str(analysis.run.spec.seed)}

    def records(self) -> list[dict[str, Any]]:
        """Return each run's numbers, for a frame. They give way to a variable of the same name."""
        records = []
        for analysis, gain in zip(self.runs.values(), self.gains, strict=True):
            answer, space = analysis.answer, analysis.problem.space
            facts = {"status": answer.status, "objective": answer.objective}
            facts |= _ends("", answer.estimate) | _ends("gain_", gain)
            facts |= answer.model_dump(include={"feasible", "evaluations", "failures", "schedule"})
            own = dict(answer.design or {})
            own = space.flatten(own) if own and analysis.run.kind.searches_variables else own
            records.append((facts, own | {name: at.mean for name, at in answer.outputs.items()}))
        taken = {name for _, own in records for name in own}
        return [without_clashes(taken, facts) | own for facts, own in records]

    @cached_property
    def chart(self) -> Chart | None:
        """The best design so far, and the estimate, of each run with the first one's objective."""
        lines = {
            name: (analysis.answer, search_charts.best_so_far(analysis)[0])
            for name, analysis in self.runs.items()
            if _same_goal(analysis.answer, self.answers[0])
        }
        if not (lines := {name: line for name, line in lines.items() if line[1]}):
            return None
        estimates = [answer.estimate for answer, _ in lines.values() if answer.estimate]
        ends = [end for estimate in estimates for end in (estimate.low, estimate.high)]
        y = Scale.log_if_wide([*ends, *(value for _, best in lines.values() for _, value in best)])
        x = Scale(
            1, max(max(answer.evaluations, best[-1][0] + 1) for answer, best in lines.values())
        )
        chart = Chart(x.ticks(5, whole=True), y.ticks(7), x_scale=x, y_scale=y)
        for (name, (answer, best)), colour in zip(lines.items(), cycle(_COLOURS)):
            end = float(x.place(max(answer.evaluations, best[-1][0] + 1)))
            search_charts.draw_best(chart, x, y, best, colour, end)
            if at := answer.estimate:
                chart.strokes(end, y.place(at.low), end, y.place(at.high), colour, 8, 0.3)
                chart.dots(end, y.place(at.mean), colour, 8)
            chart.keys.append(Key(name, colour, "line"))
        if estimates:
            chart.keys.append(Key("Confirmed estimate and its interval", GREY))
        return chart

    @property
    def titles(self) -> tuple[str, str]:
        """The titles of the chart's axes."""
        first = self.answers[0]
        title = first.summary_facts.labels.title(first.objective)
        return first.unit.capitalize(), f"{title}, best design so far"

    def html(self) -> Markup:
        """Return the table and the chart, for a page that has the report's style sheets."""
        return Markup(templates().get_template("comparison.jinja").render(comparison=self))


def _same_goal(answer: Answer, other: Answer) -> bool:
    return (answer.objective, answer.direction) == (other.objective, other.direction)


def _gain(answer: Answer, rival: Answer) -> Estimate | None:
    """Return the difference of two independent estimates, by Zou and Donner's (2008) method.

    Runs with the same seed may share confirming seeds, which usually makes the interval too wide.
    """
    if not (answer.estimate and rival.estimate and _same_goal(answer, rival)):
        return None
    if answer.front or rival.front:
        # A balanced point may gain in the first objective only by giving up more of another.
        return None
    upper, lower = answer.estimate, rival.estimate
    if answer.direction == "minimize":
        upper, lower = lower, upper
    mean = upper.mean - lower.mean
    return Estimate(
        mean=mean,
        low=mean - math.hypot(upper.mean - upper.low, lower.high - lower.mean),
        high=mean + math.hypot(upper.high - upper.mean, lower.mean - lower.low),
        confidence=min(upper.confidence, lower.confidence),
        replications=min(upper.replications, lower.replications),
    )


def _ends(prefix: str, estimate: Estimate | None) -> dict[str, Any]:
    return {prefix + end: getattr(estimate, end, math.nan) for end in ("mean", "low", "high")}
