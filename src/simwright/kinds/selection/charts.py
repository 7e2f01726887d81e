"""A selection's charts. Each shows any number of alternatives in a bounded number of marks."""

import numpy as np

from simwright.core.answer import Standing
from simwright.core.arrays import Floats, Indices
from simwright.kinds.selection.leaderboard import Leaderboard
from simwright.report.chart import BLUE, GREY, ORANGE, SKY, Chart, Key
from simwright.report.scale import Scale

# With more alternatives than the first, the axis of ranks is logarithmic. With more than the
# second, only some of them are drawn.
MAX_LINEAR_RANKS, MAX_MARKS = 60, 400


def leaders_scale(leaders: list[Standing]) -> Scale:
    """Return the scale of the bars in the table of leaders."""
    # An interval from a few replications would squeeze all the others to points.
    ends = [end for s in leaders if s.replications > 4 for end in (s.low, s.high)]
    return Scale.over([end for end in (*ends, *(s.mean for s in leaders)) if end is not None])


def means_by_rank(board: Leaderboard, order: list[int], pick: int | None) -> Chart:
    """Chart each alternative's mean and interval."""
    x_scale, ranks = _rank_axis(len(order))
    shown = np.array(order)[ranks]
    ranks, shown = ranks[board.counts[shown] > 0], shown[board.counts[shown] > 0]
    means, widths = board.means[shown], np.nan_to_num(board.half_widths[shown])
    # An interval from two replications is so wide that it would hide the rest.
    widths[board.counts[shown] < 3] = 0
    y_scale, x = Scale.over_most(means, means[:1].tolist()), x_scale.place(ranks + 1)
    chart = Chart(x_scale.ticks(whole=True), y_scale.ticks())
    chart.strokes(x, y_scale.place(means - widths), x, y_scale.place(means + widths), SKY, 1.5, 0.5)
    feasible = board.feasible[shown]
    chart.dots(x[feasible], y_scale.place(means[feasible]), BLUE, 4)
    chart.dots(x[~feasible], y_scale.place(means[~feasible]), GREY, 4)
    chart.keys.append(Key("Estimate" if board.problem.measure else "Mean", BLUE))
    if not board.problem.measure:
        chart.keys.append(Key("95% interval, if it had 3 replications or more", SKY, "tick"))
    if not feasible.all():
        chart.keys.append(Key("Seems to break a limit", GREY))
    if pick is not None:
        _mark_pick(chart, x[0], y_scale.place(board.means[pick]))
    return chart


def replications_by_rank(board: Leaderboard, order: list[int], pick: int | None) -> Chart:
    """Chart each alternative's replications."""
    x_scale, ranks = _rank_axis(len(order))
    spent = (board.counts + board.failures)[order]
    # Where neighbours share a bar, it shows the most that any of them had.
    heights = np.maximum.reduceat(spent, ranks)
    y_scale, x = Scale(0, float(spent.max()), start=0), x_scale.place(ranks + 1)
    chart = Chart(x_scale.ticks(whole=True), y_scale.ticks(4, whole=True))
    width = float(np.clip(240 / len(ranks), 2, 18))
    chart.strokes(x, 0, x, y_scale.place(heights), BLUE, width)
    if pick is not None:
        chart.strokes(x[0], 0, x[0], y_scale.place(spent[0]), ORANGE, width)
        chart.keys.append(Key("The pick", ORANGE, "bar"))
    return chart


def means_by_prediction(board: Leaderboard, predictor: str, pick: int | None) -> Chart:
    """Chart the means against one predictor."""
    predictions, seen = np.array(board.kind.predictions[predictor]), board.counts > 0
    always_shown = [] if pick is None else [float(board.means[pick])]
    x_scale, y_scale = Scale.over(predictions), Scale.over_most(board.means[seen], always_shown)
    chart = Chart(x_scale.ticks(4), y_scale.ticks(5))
    size = 4 if seen.sum() > 50 else 7
    chart.dots(x_scale.place(predictions[seen]), y_scale.place(board.means[seen]), BLUE, size, 0.7)
    if pick is not None:
        _mark_pick(chart, x_scale.place(predictions[pick]), y_scale.place(board.means[pick]))
    return chart


def _rank_axis(size: int) -> tuple[Scale, Indices]:
    """Return the axis of ranks, and the ranks to draw, counted from 0."""
    scale = Scale(1, size, size > MAX_LINEAR_RANKS)
    if size <= MAX_MARKS:
        return scale, np.arange(size)
    return scale, np.unique(np.geomspace(1, size, MAX_MARKS).round().astype(int) - 1)


def _mark_pick(chart: Chart, x: Floats, y: Floats) -> None:
    chart.highlight(x, y)
    chart.keys.append(Key("The pick", ORANGE, "picked"))
