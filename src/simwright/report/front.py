"""The charts of a trade-off: one for each pair of objectives."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from simwright.core.answer import Answer, Estimate
from simwright.core.arrays import Floats
from simwright.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Chart, Key
from simwright.report.front_summary import FrontText
from simwright.report.scale import Scale
from simwright.runtime.run import Run
from simwright.tools.front.allocation import Tallies

# The colours of the lettered points, apart from the balanced one.
_COLOURS = (BLUE, GREEN, PINK, RED, "#5b4b9a", "#8c6d31", "#00a5b5")
# A finished run's axes reach this share of the front's span beyond it, if designs were tried there.
_MARGIN = 0.35


class FrontChart(NamedTuple):
    """A chart of two objectives, with the titles of its axes."""

    chart: Chart
    x_title: str
    y_title: str


class _Marked(NamedTuple):
    """A point that is drawn with its intervals: their low ends, means and high ends [3, k]."""

    key: Key
    band: Floats


def front_charts(run: Run, answer: Answer) -> list[FrontChart]:
    """Chart the designs that were tried, and the front. With no result, there are no charts."""
    objectives, (tried, leading) = run.problem.objectives, _tried(run)
    if len(objectives) < 2 or not (len(tried) or answer.front):
        return []
    front = np.array([_band(point.estimates)[1] for point in answer.front] or tried[leading])
    marked = _marked(answer) if answer.front else []
    shown = np.vstack([front, *(point.band for point in marked)])
    scales = [
        _scale(*columns, finished=bool(marked)) for columns in zip(shown.T, tried.T, strict=True)
    ]
    titles = [
        f"{run.labels.title(name)}: {'higher' if maximize else 'lower'} is better"
        for name, maximize in objectives
    ]
    label = "Best so far, by its own results"
    if answer.front:
        is_sure = all(point.confirmed for point in answer.front)
        label = "On the front" if is_sure else "On the front, not confirmed"
    charts = []
    for x, y in combinations(range(len(objectives)), 2):
        across, up, ticks = scales[x], scales[y], 6 if len(objectives) == 2 else 4
        chart = Chart(across.ticks(ticks), up.ticks(ticks), x_scale=across, y_scale=up)
        places = np.column_stack([across.place(tried[:, x]), up.place(tried[:, y])])
        places = places[((places >= 0) & (places <= 1)).all(axis=1)]
        chart.dots(places[:, 0], places[:, 1], GREY, 5, 0.4)
        chart.keys.append(Key("Tried: the mean of its results", GREY))
        if len(front) > len(answer.front and FrontText(answer).letters):
            chart.dots(across.place(front[:, x]), up.place(front[:, y]), SKY, 6)
            chart.keys.append(Key(label, SKY))
        for key, band in marked:
            _draw_marked(chart, key, across.place(band[:, x]), up.place(band[:, y]))
        charts.append(FrontChart(chart, titles[x], titles[y]))
    return charts


def _tried(run: Run) -> tuple[Floats, list[int]]:
    """Return each tried design's mean objectives [n, k], and the rows that no other beats."""
    tallies = Tallies.of(run.problem, run.results())
    signs, rows = [objective.sign for objective in run.problem.objectives], tallies.counts > 0
    leading = np.searchsorted(np.flatnonzero(rows), tallies.front(len(rows)))
    return tallies.means[rows, : len(signs)] * signs, leading.tolist()


def _marked(answer: Answer) -> list[_Marked]:
    text, colours, marked = FrontText(answer), iter(_COLOURS), []
    if baseline := text.trade_off.baseline:
        marked.append(_Marked(Key("Baseline", INK), _band(baseline)))
    for index, letter in text.letters.items():
        is_balanced = index == text.balanced
        key = (
            Key(f"{letter}, balanced", ORANGE, "dot picked")
            if is_balanced
            else Key(letter, next(colours))
        )
        marked.append(_Marked(key, _band(answer.front[index].estimates)))
    return marked


def _band(estimates: dict[str, Estimate]) -> Floats:
    return np.array([(e.low, e.mean, e.high) for e in estimates.values()]).T


def _scale(required: Floats, tried: Floats, *, finished: bool) -> Scale:
    """Return an axis that spans the `required` values, and the `tried` ones that are near them."""
    if not finished:
        return Scale.over_most(tried, required.tolist())
    margin = _MARGIN * np.ptp(required) or np.inf
    is_near = (tried >= required.min() - margin) & (tried <= required.max() + margin)
    return Scale.over([*required, *tried[is_near]])


def _draw_marked(chart: Chart, key: Key, x: Floats, y: Floats) -> None:
    """Draw a point and its two intervals, given as low end, mean and high end on each axis."""
    chart.strokes([x[0], x[1]], [y[1], y[0]], [x[2], x[1]], [y[1], y[2]], key.colour, 2)
    if key.shape == "dot picked":
        chart.highlight(x[1], y[1])
    else:
        chart.dots(x[1], y[1], key.colour, 10)
    chart.keys.append(key)
