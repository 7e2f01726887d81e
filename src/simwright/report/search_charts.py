"""A search's charts: its progress, replication by replication, and each variable's effect."""

from dataclasses import dataclass, replace

import numpy as np

from simwright.core.problem import Problem
from simwright.core.search_records import ProgressCheck
from simwright.core.variables import Design, Integer, Option, Permutation, Real
from simwright.report.analysis import Analysis
from simwright.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Chart, Key
from simwright.report.pick import within_limits
from simwright.report.scale import Scale
from simwright.report.spending import step_name
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run
from simwright.tools.analysis.effects import Effect, EffectLevel

_COLOURS = {
    "baseline": "#4d4d4d",
    "opening": "#8c6d31",
    "explore": SKY,
    "race": PINK,
    "confirm": GREEN,
}
_SEARCH_COLOURS = (BLUE, ORANGE, "#5e3c99")
# The share of the width for the rows of the history.
_HISTORY_WIDTH = 0.14
# The share of the height, at each end, for values that lie off the scale.
_MARGIN = 0.07
# More variables than this, or more values of a choice, are counted but not drawn.
MAX_PANELS, MAX_OPTIONS = 24, 8
# Unless one is asked for by name, this many limits are drawn, each for its strongest variables.
MAX_LIMITS, MAX_LIMIT_PANELS = 4, 6


@dataclass(frozen=True)
class ProgressChart:
    """The chart, with the facts for its caption and each forecast check with its consequence.

    It `seeks_line` if it would draw the best design so far, had the run found one.
    """

    chart: Chart
    output: str
    seeks_line: bool
    has_line: bool
    modelled: bool
    log: bool
    beyond: int
    extreme: float
    checks: list[tuple[ProgressCheck, str]]


def progress(analysis: Analysis) -> ProgressChart | None:
    """Draw the run's progress, or return None if no replication has given the objective."""
    run, problem = analysis.run, analysis.problem
    rows = [row for row in run.evaluations.values() if problem.output in row.outputs]
    if not rows:
        return None
    past = [r for r in run.history if problem.output in r.values]
    results = [(r.request.design, r.values) for r in past] + [(r.design, r.outputs) for r in rows]
    values = np.array([outputs[problem.output] for _, outputs in results], dtype=float)
    is_event = problem.measure and problem.measure.kind == "probability"
    if problem.measure and is_event:
        values = problem.measure.happened(values)
    within = np.array([within_limits(problem, *result) for result in results])
    simulated = slice(len(past), None)
    best, modelled = best_so_far(analysis)
    is_finished = analysis.answer.status == "finished"
    checks = [ProgressCheck.model_validate(c["value"]) for c in run.records_of_revision("check")]

    y = Scale.over_most(values[simulated], [value for _, value in best[-1:]])
    if past:
        wide = Scale.over_most(values, [y.low, y.high])
        y = wide if wide.log or not y.log else y
    above, below = values > y.high, values < y.low
    y = replace(y, start=0.05 + _MARGIN * below.any(), end=0.97 - _MARGIN * above.any())
    heights = np.where(above, 0.965, np.where(below, 0.055, y.place(values)))
    last = max(run.evaluations) + 1
    x = Scale(1, last, start=0.015 + (_HISTORY_WIDTH + 0.02 if past else 0), end=0.985)
    chart = Chart(x.ticks(5, whole=True), y.ticks(7), x_scale=x, y_scale=y)
    for off, at in ((above, 0.965), (below, 0.055)):
        if off.any():
            chart.band([0, 1], at - _MARGIN / 2, at + _MARGIN / 2, GREY, 0.14)
            chart.y_ticks = [*chart.y_ticks, (100 * at, "off scale")]

    series = [_series(row, run.spec.baseline) for row in rows]
    names = np.array(["History"] * len(past) + [name for name, _ in series])
    across = np.append(
        np.linspace(0.01, _HISTORY_WIDTH - 0.01, len(past)), x.place([r.position + 1 for r in rows])
    )
    if past:
        chart.line(_HISTORY_WIDTH, [0, 1], GREY, 1)
        chart.x_ticks = [(50 * _HISTORY_WIDTH, "history"), *(t for t in chart.x_ticks if t[0] > 22)]
    size = 7 if len(values) < 150 else 6 if len(values) < 1000 else 3.5
    colours = ({"History": GREY} if past else {}) | _colours(dict(series))
    for name, colour in colours.items():
        for meets, alpha in ((False, 0.25), (True, 0.9)):
            chosen = (names == name) & (within == meets)
            most = 100 + 2500 * int(chosen.sum()) // len(values)
            chart.dots(across[chosen], heights[chosen], colour, size, alpha, most)
        chart.keys.append(Key(name, colour))
    if not within.all():
        chart.keys.append(Key("Pale: broke a limit that time", "#bfdcec"))
    if best:
        draw_best(chart, x, y, best, INK, x.end)
        label = "Best design so far, modelled" if modelled else "Best single result so far"
        chart.keys.append(Key(label, INK, "line"))
    adaptations = {a["position"]: a for a in run.journal.all("adaptation").values()}
    _draw_events(chart, x, y, run, checks, list(adaptations))
    return ProgressChart(
        chart,
        output=problem.objective if is_event else problem.output,
        seeks_line=_has_best_design(run) and (is_finished or not problem.has_risk),
        has_line=bool(best),
        modelled=modelled,
        log=y.log,
        beyond=int((above | below).sum()),
        extreme=float(values.max() if above.any() else values.min()),
        checks=[(check, _describe_adaptation(adaptations.get(check.position))) for check in checks],
    )


def best_so_far(analysis: Analysis) -> tuple[list[tuple[int, float]], bool]:
    """Return (position, objective) for each new best design, and whether a model judged them."""
    run, problem = analysis.run, analysis.problem
    if not _has_best_design(run):
        return [], False
    # A model is fitted only once the run has ended, since a live chart is redrawn often.
    modelled = analysis.modelled_progress() if analysis.answer.status == "finished" else None
    # Under outcome constraints, the model may find no design safe. There is then no line.
    if modelled or problem.has_risk or (problem.limits and modelled is not None):
        return modelled or [], bool(modelled)
    rows = [row for row in run.evaluations.values() if row.outputs.keys() >= {*problem.targets}]
    return _best_seen(problem, rows) if rows else [], False


def _has_best_design(run: Run) -> bool:
    return run.kind.picks_design and run.kind.calls_simulator


def _best_seen(problem: Problem, rows: list[Evaluation]) -> list[tuple[int, float]]:
    """Return each new best single result, among designs that meet the constraints on average."""
    from simwright.tools.confirmation.estimates import meets_limits_on_average

    designs = [row.design for row in rows]
    values = np.array([row.outputs[problem.objective] for row in rows])
    feasible = meets_limits_on_average(problem, designs, (row.result for row in rows))
    losses = np.where(feasible & problem.space.allows(designs), problem.sign * values, np.inf)
    before = np.minimum.accumulate(np.append(np.inf, losses))[:-1]
    return [(rows[i].position, float(values[i])) for i in np.flatnonzero(losses < before)]


def _series(row: Evaluation, baseline: Design | None) -> tuple[str, str]:
    """Return a replication's name in the legend, and the phase that gives it its colour."""
    if row.phase in ("opening", "confirm") and row.design == baseline:
        return "Baseline", "baseline"
    return step_name(row), row.phase


def _colours(phases: dict[str, str]) -> dict[str, str]:
    searches = [name for name, phase in phases.items() if phase not in _COLOURS]
    return {
        name: _COLOURS.get(phase) or _SEARCH_COLOURS[searches.index(name) % len(_SEARCH_COLOURS)]
        for name, phase in phases.items()
    }


def draw_best(
    chart: Chart, x: Scale, y: Scale, best: list[tuple[int, float]], colour: str, end: float
) -> None:
    """Draw the steps of the best design so far, up to the place `end`."""
    best = best[:: 1 + len(best) // 500] + best[-1:]
    across = x.place([position + 1 for position, _ in best])
    heights = np.clip(y.place([value for _, value in best]), 0.03, 0.965)
    chart.line(np.append(across.repeat(2)[1:], end), heights.repeat(2), colour)


def _draw_events(
    chart: Chart, x: Scale, y: Scale, run: Run, checks: list[ProgressCheck], adapted: list[int]
) -> None:
    if failed := [row.position + 1 for row in run.evaluations.values() if row.status == "failed"]:
        chart.mark_failures(x.place(failed).round(3))
    for label, colour, positions in (
        ("Replicas updated", RED, adapted),
        ("Run extended or restarted", GREY, [segment.start for segment in run.segments[1:]]),
    ):
        for position in positions:
            chart.line(x.place(position + 0.5), [0, 1], colour, 1.25, dashed=True)
        if positions:
            chart.keys.append(Key(label, colour, "dash"))
    if checks:
        at = x.place([check.position + 0.5 for check in checks])
        low, high = (y.place(ends) for ends in zip(*((c.low, c.high) for c in checks), strict=True))
        chart.strokes(at, low - 0.004, at, high + 0.004, INK, 9, 0.35)
        chart.keys.append(Key("Forecast range", "#b0b4b8", "bar"))


def _describe_adaptation(adaptation: dict[str, object] | None) -> str:
    if adaptation is None:
        return ""
    return "Replicas learned again" if adaptation["refitted"] else "Replicas reweighted"


@dataclass(frozen=True)
class EffectPanel:
    """One variable's effect: a chart if its values are ordered, and otherwise its best levels."""

    column: str
    picked: Option
    span: float
    chart: Chart | None
    levels: list[EffectLevel]
    left_out: int


@dataclass(frozen=True)
class EffectPanels:
    """One output's panels on their common scale, and the number of weaker variables that have none.

    `bounds` are those of the output's limits that lie on the scale.
    """

    output: str
    panels: list[EffectPanel]
    scale: Scale
    bounds: list[float]
    left_out: int
    forbidden: bool
    has_positions: bool


def effects(analysis: Analysis, output: str | None = None) -> list[EffectPanels]:
    """Draw the effects on an output or, by default, on the objective and on each limit."""
    if output is not None:
        return [_effect_panels(analysis, analysis.named(output), MAX_PANELS)]
    modelled = [
        name
        for name in analysis.goals[: len(analysis.signs) + MAX_LIMITS]
        if analysis.can_model(name)
    ]
    groups = (
        _effect_panels(analysis, name, MAX_PANELS if name in analysis.signs else MAX_LIMIT_PANELS)
        for name in modelled
    )
    return [group for group in groups if any(panel.span for panel in group.panels)]


def _effect_panels(analysis: Analysis, output: str, most: int) -> EffectPanels:
    variables = analysis.screened(output)
    problem, found = analysis.problem, analysis.effects(output, variables)
    shown = found[:most]
    levels = [effect.levels() for effect in shown]
    means = Scale.over([level.mean for sweep in levels for level in sweep])
    # A very wide interval, far from any result, must not flatten every line.
    narrowest = min(level.high - level.low for sweep in levels for level in sweep)
    margin = max(means.high - means.low, narrowest) / 2
    low, high = means.low - margin, means.high + margin
    ends = [end for sweep in levels for level in sweep for end in (level.low, level.high)]
    bounds = [bound for bound in analysis.bounds(output) if low - margin <= bound <= high + margin]
    y, panels = Scale.over([*np.clip(ends, low, high), *bounds]), []
    sign = analysis.signs.get(output, 1)
    for effect, sweep in zip(shown, levels, strict=True):
        chart, best = None, []
        if effect.ordered:
            chart = _effect_chart(problem, effect, y, bounds)
        else:
            best = sorted(sweep, key=lambda at: (at.value != effect.picked, sign * at.mean))
        listed, left_out = best[:MAX_OPTIONS], len(best[MAX_OPTIONS:])
        panels.append(
            EffectPanel(effect.column, effect.picked, effect.span, chart, listed, left_out)
        )
    forbidden = any(any(effect.caveats) for effect in shown)
    has_positions = bool(problem.space.slices_of(Permutation))
    weaker = len(found[most:]) + len(analysis.design or ()) - len(variables)
    return EffectPanels(output, panels, y, bounds, weaker, forbidden, has_positions)


def _effect_chart(problem: Problem, effect: Effect, y: Scale, bounds: list[float]) -> Chart:
    variable = problem.space.variables.get(effect.column)
    values = np.array(effect.values, dtype=float)
    x = Scale.over(values, log=isinstance(variable, Real | Integer) and variable.log)
    whole = all(isinstance(value, int) for value in effect.values)
    chart = Chart(x.ticks(3, whole=whole), y.ticks(4), x_scale=x, y_scale=y)
    across, means = x.place(values), y.place(effect.means)
    allowed = np.array(effect.caveats) == ""
    edges = np.concatenate([[0], (across[1:] + across[:-1]) / 2, [1]])
    changes = np.flatnonzero(np.diff(np.concatenate([[0], ~allowed, [0]])))
    for start, end in changes.reshape(-1, 2):
        chart.band(edges[[start, end]], 0, 1, GREY, 0.2)
    chart.band(across, y.place(effect.lows), y.place(effect.highs), BLUE, 0.16)
    for bound in bounds:
        chart.line([0, 1], y.place(bound), RED, 1.5, dashed=True)
    chart.line(across, means, GREY, 1.5, dashed=True)
    for stretch in np.split(np.arange(len(values)), changes):
        if len(stretch) and allowed[stretch[0]]:
            chart.line(across[stretch], means[stretch], BLUE, 2.25)
    at = effect.values.index(effect.picked)
    chart.highlight(across[at], means[at])
    return chart


@dataclass(frozen=True)
class ImportanceBars:
    """The greatest shares of the effects on an output, and any reason to doubt them."""

    output: str
    shares: dict[str, float]
    left_out: int
    caveat: str


def importance(analysis: Analysis, output: str | None = None) -> ImportanceBars:
    """Return the bars of each variable's importance to an output."""
    shares, caveat = list(analysis.importance(output).items()), analysis.importance_caveat(output)
    shown, left_out = dict(shares[:MAX_PANELS]), len(shares[MAX_PANELS:])
    return ImportanceBars(analysis.named(output), shown, left_out, caveat)
