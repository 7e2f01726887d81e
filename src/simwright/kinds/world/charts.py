"""A world's charts against the rounds: the design's path, the objective and the agents' actions.

Rounds are averaged into a fixed number of bins, so that any run is charted in the same memory.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simwright.core.answer import Answer
from simwright.core.arrays import Floats
from simwright.core.contract import Json
from simwright.core.problem import MAX_OUTPUT
from simwright.core.rounds import PATH
from simwright.core.variables import Choice, Design, Integer, Real, Shares, Variable
from simwright.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY, Chart, Key
from simwright.report.scale import Scale
from simwright.report.summary import setting
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run

BINS = 160
# Rounds are buffered until there are this many values, since NumPy is slow on a few at a time.
BUFFER_SIZE = 800
# A main trajectory shorter than this shows too little, so every round is drawn instead.
MIN_MAIN_ROUNDS = 8
BRANCHES = {
    "main": "Main trajectory",
    "plus": "Plus branch",
    "minus": "Minus branch",
    "probe": "Probe",
    "fresh": "Fresh run",
    "stand-in": "Stand-ins at the design found",
    "confirm": "Confirming the answer",
    "baseline": "Confirming the baseline",
    "lab": "Playing a lab design",
}


def rounds_axis(end: int) -> Scale:
    """Return the horizontal axis of every chart: the rounds, numbered from 1."""
    return Scale(1, max(end, 1), start=0.015, end=0.985)


@dataclass(frozen=True)
class Binned:
    """For each bin that holds a round: its rounds' mean number, their count, and their `means`."""

    rounds: Floats
    counts: Floats
    means: Floats


class Bins:
    """Sums of `width` values a round, for the rounds before position `end`."""

    def __init__(self, end: int, width: int) -> None:
        self._end = max(end, 1)
        self._sums = np.zeros((BINS, 2 + width))

    def index(self, positions: ArrayLike) -> NDArray[np.intp]:
        """Return the bin of each position."""
        return np.minimum(np.asarray(positions, dtype=np.intp) * BINS // self._end, BINS - 1)

    def add(self, positions: ArrayLike, values: ArrayLike) -> None:
        """Count rounds [n], with their values [n, width]."""
        numbers = np.asarray(positions, dtype=float) + 1
        clipped = np.clip(np.asarray(values, dtype=float), -MAX_OUTPUT, MAX_OUTPUT)
        rows = np.column_stack([np.ones(len(numbers)), numbers, clipped])
        np.add.at(self._sums, self.index(positions), rows)

    def binned(self, most: int = BINS) -> Binned:
        """Return the bins that hold rounds, merging neighbours if there are more than `most`."""
        sums = self._sums[self._sums[:, 0] > 0]
        if len(sums) > most:
            sums = np.add.reduceat(sums, np.arange(most) * len(sums) // most)
        means = sums / sums[:, :1]
        return Binned(means[:, 1], sums[:, 0], means[:, 2:])


# The design's path and the objective.

MAX_PATHS = 24
# A path is thinned to about as many points as a small chart has pixels.
_PATH_POINTS = 300
# The branches that the objective's chart tells apart. Any other branch counts as the first.
PLOTTED_BRANCHES = ("search", "main", "confirm", "baseline", "lab")
_BRANCH_COLOURS = ("#aab4be", BLUE, GREEN, "#8c6d31", PINK)


@dataclass(frozen=True)
class VariablePath:
    """One variable's chart. `last` is the answer, or else the latest recommendation."""

    column: str
    start: Any
    last: Any
    chart: Chart


@dataclass(frozen=True)
class ObjectiveChart:
    """The objective's chart, and what its caption must say."""

    chart: Chart
    merged: bool
    log: bool
    beyond: int
    follows_main: bool


def variable_paths(run: Run, start: Design, answer: Answer, end: int) -> list[VariablePath]:
    """Return a chart for each variable, or none if nothing has been recommended yet."""
    space = run.problem.space
    latest: dict[int, tuple[int, Design]] = {}
    for key, point in run.journal.each(PATH):
        cell = int(key) * _PATH_POINTS // max(end, 1)
        if cell not in latest or latest[cell][0] <= int(key):
            latest[cell] = int(key), point["design"]
    path = [(0, start), *(latest[cell] for cell in sorted(latest) if latest[cell][1])]
    if len(path) == 1:
        return []
    x, designs = rounds_axis(end), [space.flatten(design) for _, design in path]
    across = x.place([rounds for rounds, _ in path])
    last = space.flatten(answer.design) if answer.design else designs[-1]
    variables = [v for v in space.variables.values() for _ in getattr(v, "parts", [None])]
    paths = []
    for column, variable in [*zip(space.columns, variables, strict=True)][:MAX_PATHS]:
        chart, heights = _empty_chart(x, variable, [d[column] for d in (*designs, last)])
        _mark_segments(chart, x, run)
        chart.line([0, 1], heights[0], GREY, 1.25, dashed=True)
        if isinstance(variable, Choice | Integer):
            chart.line(across.repeat(2)[1:], heights[:-1].repeat(2)[:-1], BLUE)
        else:
            chart.line(across, heights[:-1], BLUE)
        if answer.design:
            chart.line([across[-1], x.end], heights[-1], ORANGE, 1.5)
            chart.highlight(x.end - 0.01, heights[-1])
        paths.append(VariablePath(column, designs[0][column], last[column], chart))
    return paths


def objective_chart(run: Run, branch_codes: bytearray, answer: Answer) -> ObjectiveChart | None:
    """Return the objective's chart, or None if no round has a result.

    `branch_codes` holds each round's index into `PLOTTED_BRANCHES`.
    """
    end = len(branch_codes)
    rows, failed = run.journal.each_evaluation(), Bins(end, 0)
    series = _bin_by_branch(rows, run.problem.objective, branch_codes, failed)
    values = np.concatenate([binned.means[:, 0] for binned in series])
    if not len(values):
        return None
    follows_main = len(series[1].rounds) >= MIN_MAIN_ROUNDS
    followed = series[1] if follows_main else _joined(series[:2])
    smooth = _smoothed(followed)
    # The start and the baseline are often far from the rest, but must stay on the scale.
    on_scale = [*smooth[:1], *smooth[-1:], *series[1].means[:1, 0], *series[3].means[:, 0]]
    on_scale += [answer.estimate.mean] if answer.estimate else []
    x, y = rounds_axis(end), Scale.over_most(values, on_scale)
    chart = Chart(x.ticks(5, whole=True), y.ticks(7))
    for binned, branch, colour in zip(series, PLOTTED_BRANCHES, _BRANCH_COLOURS, strict=True):
        if len(binned.rounds):
            label = BRANCHES.get(branch, "Branches")
            if binned is series[0] and not len(series[1].rounds):
                label, colour = "Search", BLUE
            heights = y.place(binned.means[:, 0]).clip(0.01, 0.99)
            chart.dots(x.place(binned.rounds), heights, colour, 6, 0.7)
            chart.keys.append(Key(label, colour))
    if len(smooth) > 2:
        chart.line(x.place(followed.rounds), y.place(smooth).clip(0.01, 0.99), INK)
        chart.keys.append(Key("Smoothed", INK, "line"))
    if answer.estimate:
        chart.line([0, 1], y.place(answer.estimate.mean), ORANGE, 1.5, dashed=True)
        chart.keys.append(Key("The answer's estimate", ORANGE, "dashes"))
    if len(at := x.place(failed.binned().rounds)):
        chart.mark_failures(at)
    _mark_segments(chart, x, run)
    if len(run.segments) > 1:
        chart.keys.append(Key("Run extended or restarted", GREY, "dash"))
    beyond = int(((values < y.low) | (values > y.high)).sum())
    return ObjectiveChart(chart, end > BINS, y.log, beyond, follows_main)


def output_charts(
    run: Run, answer: Answer, runs: int, side_by_side: int, most: int
) -> list[tuple[str, Chart]]:
    """Return a chart of each output of a play, in which the design's `runs` come first."""
    end = -(-run.journal.tally().end // side_by_side)
    bins: dict[str, tuple[Bins, Bins]] = {}
    for row in run.journal.each_evaluation():
        number, place = divmod(row.position, side_by_side)
        for name, value in row.outputs.items():
            if name not in bins and len(bins) < most:
                bins[name] = Bins(end, 1), Bins(end, 1)
            if name in bins:
                bins[name][place // runs].add([number], [value])
    x, charts = rounds_axis(end), []
    for name, sides in bins.items():
        design, baseline = (side.binned() for side in sides)
        estimate = [answer.outputs[name].mean] if name in answer.outputs else []
        y = Scale.over([*design.means[:, 0], *baseline.means[:, 0], *estimate])
        chart = Chart(x.ticks(4, whole=True), y.ticks(4))
        for binned, colour in ((baseline, GREY), (design, BLUE)):
            if len(binned.rounds) > 1:
                chart.line(x.place(binned.rounds), y.place(binned.means[:, 0]), colour)
            elif len(binned.rounds):
                chart.dots(x.place(binned.rounds), y.place(binned.means[:, 0]), colour, 6, 1)
        for value in estimate:
            chart.line([0, 1], y.place(value), ORANGE, 1.5, dashed=True)
        charts.append((name, chart))
    return charts


def _empty_chart(x: Scale, variable: Variable, values: Sequence[Any]) -> tuple[Chart, Floats]:
    """Return an empty chart over the variable's whole range, and the values' heights in it."""
    if isinstance(variable, Choice):
        taken = [value for value in variable.values if value in values]
        y = Scale(0, len(taken) - 1, start=0.1, end=0.9)
        ticks = [(y.percent(at), setting(value)[:14]) for at, value in enumerate(taken)]
        ticks, values = ticks[:: 1 + len(taken) // 8], [taken.index(value) for value in values]
    else:
        bounds = Real(0, 1) if isinstance(variable, Shares) else variable
        assert isinstance(bounds, Real | Integer), "a world has no other type"
        y = Scale(bounds.low, bounds.high, bounds.log)
        ticks = y.ticks(4, whole=isinstance(variable, Integer))
    return Chart(x.ticks(4, whole=True), ticks), y.place(values)


def _mark_segments(chart: Chart, x: Scale, run: Run) -> None:
    for segment in run.segments[1:][-20:]:
        chart.line(x.place(segment.start + 0.5), [0, 1], GREY, 1.25, dashed=True)


def _bin_by_branch(
    rows: Iterable[Evaluation], name: str, branch_codes: bytearray, failed: Bins
) -> list[Binned]:
    bins = [*(Bins(len(branch_codes), 1) for _ in PLOTTED_BRANCHES), failed]
    buffers: list[list[tuple[float, ...]]] = [[] for _ in bins]

    def flush(branch: int) -> None:
        if buffers[branch]:
            table = np.array(buffers[branch])
            bins[branch].add(table[:, 0], table[:, 1:])
            buffers[branch].clear()

    for row in rows:
        if row.status == "failed":
            buffers[branch := -1].append((row.position,))
        elif name in row.outputs and row.position < len(branch_codes):
            buffers[branch := branch_codes[row.position]].append((row.position, row.outputs[name]))
        else:
            continue
        if len(buffers[branch]) >= BUFFER_SIZE:
            flush(branch)
    for branch in range(len(bins)):
        flush(branch)
    return [branch.binned() for branch in bins[:-1]]


def _joined(series: Sequence[Binned]) -> Binned:
    rounds = np.concatenate([binned.rounds for binned in series])
    counts = np.concatenate([binned.counts for binned in series])
    means = np.concatenate([binned.means for binned in series])
    order = rounds.argsort()
    return Binned(rounds[order], counts[order], means[order])


def _smoothed(binned: Binned) -> Floats:
    """Return a Gaussian moving average. It narrows at the start, where a search moves fastest."""
    rounds = binned.rounds
    if len(rounds) < 2:
        return binned.means[:, 0]
    gap = float(np.ptp(rounds)) / (len(rounds) - 1)
    widths = np.clip((rounds - rounds[0]) / 4, gap, max(float(np.ptp(rounds)) / 30, 2 * gap))
    weights = np.exp(-0.5 * np.square((rounds[:, None] - rounds) / widths[:, None])) * binned.counts
    return np.asarray(weights @ binned.means[:, 0] / weights.sum(axis=1))


# The agents' actions: a chart for each agent, or one for a crowd of them.

# A role with more agents than this is drawn as a crowd.
MAX_DRAWN_SINGLY = 3
MAX_PANELS, MAX_SPARKLINES = 36, 400
_LABEL_COLOURS = (BLUE, ORANGE, GREEN, SKY, PINK, RED, GREY)
_SHARE_BINS, _SPARK_BINS = 40, 40
_SHARE_TICKS = [(0.0, "0%"), (50.0, "50%"), (100.0, "100%")]


@dataclass(frozen=True)
class ActionPanel:
    """One action's chart. `crowd` is the number of agents that it pools, or zero for one agent."""

    who: str
    action: str
    description: str
    chart: Chart
    crowd: int
    shares: bool


@dataclass(frozen=True)
class Sparkline:
    """A sparkline in a box 200 wide and 40 high. It is either coloured shapes or one line."""

    line: str
    shapes: list[tuple[str, str]]
    caption: str


@dataclass(frozen=True)
class RoleCharts:
    """A role's charts. For a crowd, `singles` has each agent's sparklines of the `actions`."""

    role: str
    count: int
    panels: list[ActionPanel]
    actions: list[str]
    singles: dict[str, list[Sparkline]]


class ActionSeries:
    """One action of one role, in bins: the crowd's columns, then those of each single agent.

    A number has the low, middle and high of the crowd, then each agent's value. A choice has the
    crowd's share of each label, then each agent's. The last label may stand for several values.
    """

    def __init__(self, name: str, kind: Json, seats: Sequence[str], singles: int, end: int) -> None:
        self.name, self.description = name, str(kind.get("description", ""))
        self.seats, self.singles = seats, seats[:singles]
        values, most = kind.get("values", ()), len(_LABEL_COLOURS)
        self._codes = {value: min(index, most - 1) for index, value in enumerate(values)}
        self.labels = [setting(value) for value in values[:most]]
        if len(values) > most:
            self.labels[-1] = f"{len(values) - most + 1} others"
        self._whole = kind["type"] == "integer"
        count = len(self.singles)
        self._bins = Bins(end, len(self.labels) * (1 + count) if values else 3 + count)
        self._positions: list[int] = []
        self._values: list[float] = []
        self._x = rounds_axis(end)

    def add(self, position: int, moves: Mapping[str, Json]) -> None:
        """Count one round."""
        values = [moves[seat]["action"][self.name] for seat in self.seats]
        self._values += [self._codes[value] for value in values] if self._codes else values
        self._positions.append(position)
        if len(self._values) >= BUFFER_SIZE:
            self._flush()

    def panels(self, role: str, *, crowd: bool) -> list[ActionPanel]:
        """Return the crowd's chart, or each agent's on a common scale."""
        binned = self._binned(_SHARE_BINS) if self.labels else self._binned()
        draw = self._shares if self.labels else self._numbers
        pooled, shares = len(self.seats) if crowd else 0, bool(self.labels)
        return [
            ActionPanel(who, self.name, self.description, draw(binned, index), pooled, shares)
            for index, who in enumerate([role] if crowd else self.singles, 0 if crowd else 1)
        ]

    def sparklines(self) -> list[Sparkline]:
        """Return a sparkline for each single agent, on a common scale."""
        binned = self._binned(_SPARK_BINS // 2 if self.labels else _SPARK_BINS)
        overall = np.average(binned.means, axis=0, weights=binned.counts)
        if not self.labels:
            by_agent = binned.means[:, 3:]
            heights, across = Scale.over(by_agent).place(by_agent), self._x.place(binned.rounds)
            return [
                Sparkline(_svg_points(across, heights[:, index]), [], f"mean {mean:,.4g}")
                for index, mean in enumerate(overall[3:])
            ]
        sparklines = []
        for index in range(1, 1 + len(self.singles)):
            across, tops = self._stack(binned, index)
            outline = np.concatenate([across[:1], across, across[-1:]])
            shapes = [
                (colour, _svg_points(outline, np.pad(top, 1)))
                for colour, top in zip(_LABEL_COLOURS, tops.T, strict=False)
            ]
            shares = overall.reshape(-1, len(self.labels))[index]
            caption = f"{self.labels[int(shares.argmax())]} {shares.max():.0%}"
            sparklines.append(Sparkline("", shapes[::-1], caption))
        return sparklines

    def _binned(self, *most: int) -> Binned:
        self._flush()
        return self._bins.binned(*most)

    def _flush(self) -> None:
        if not self._positions:
            return
        values = np.array(self._values, dtype=float).reshape(-1, len(self.seats))
        if self.labels:
            chosen = values[..., None] == np.arange(len(self.labels))
            crowd, by_agent = chosen.mean(axis=1), chosen[:, : len(self.singles)]
        else:
            crowd = np.quantile(values.clip(-MAX_OUTPUT, MAX_OUTPUT), [0.1, 0.5, 0.9], axis=1).T
            by_agent = values[:, : len(self.singles)]
        self._bins.add(self._positions, np.hstack([crowd, by_agent.reshape(len(values), -1)]))
        self._positions, self._values = [], []

    def _numbers(self, binned: Binned, index: int) -> Chart:
        """Chart a numeric action. `index` is 0 for the crowd, and counts single agents from 1."""
        y = Scale.over(binned.means[:, 3:] if index else binned.means[:, :3])
        whole = self._whole and y.high - y.low >= 2
        chart = Chart(self._x.ticks(3, whole=True), y.ticks(4, whole=whole))
        across, heights = self._x.place(binned.rounds), y.place(binned.means)
        if not index:
            chart.band(across, heights[:, 0], heights[:, 2], BLUE, 0.16)
        middle = heights[:, 2 + index if index else 1]
        chart.line(across, middle, BLUE, 1.5)
        if len(across) <= 30:
            chart.dots(across, middle, BLUE, 5)
        return chart

    def _shares(self, binned: Binned, index: int) -> Chart:
        chart = Chart(self._x.ticks(3, whole=True), _SHARE_TICKS)
        across, tops = self._stack(binned, index)
        below = np.zeros(len(across))
        for label, colour, top in zip(self.labels, _LABEL_COLOURS, tops.T, strict=False):
            chart.band(across, below, top, colour, 0.85)
            chart.keys.append(Key(label, colour, "bar"))
            below = top
        return chart

    def _stack(self, binned: Binned, index: int) -> tuple[Floats, Floats]:
        """Return the corners [n] and tops [n, labels] of steps that meet halfway between bins."""
        middles = self._x.place(binned.rounds)
        half = float(np.diff(middles).mean()) / 2 if len(middles) > 1 else 0.05
        edges = [middles[0] - half, *(middles[1:] + middles[:-1]) / 2, middles[-1] + half]
        shares = binned.means.reshape(len(middles), -1, len(self.labels))[:, index]
        return np.repeat(edges, 2)[1:-1], shares.cumsum(axis=1).repeat(2, axis=0)


class ActionCharts:
    """Collects every action that can be charted, over the rounds that it is given."""

    def __init__(self, world: Json, end: int) -> None:
        self.rounds = 0
        self._one_shot = world["one_shot"]
        drawn = [
            (role, name, kind, outline["seats"])
            for role, outline in world["roles"].items()
            for name, kind in outline["actions"].items()
            if kind["type"] != "text"
        ]
        self.left_out = max(len(drawn) - MAX_PANELS, 0)
        drawn = drawn[:MAX_PANELS]
        crowds = sum(len(seats) > MAX_DRAWN_SINGLY for *_, seats in drawn)
        # With new people in every round, a seat's own past means nothing.
        singles = 0 if self._one_shot else MAX_SPARKLINES // max(crowds, 1)
        self._series: dict[str, list[ActionSeries]] = {}
        for role, name, kind, seats in drawn:
            count = singles if self._is_crowd(seats) else MAX_DRAWN_SINGLY
            self._series.setdefault(role, []).append(ActionSeries(name, kind, seats, count, end))

    def add(self, position: int, moves: Mapping[str, Json]) -> None:
        """Count one round."""
        self.rounds += 1
        for all_series in self._series.values():
            for series in all_series:
                series.add(position, moves)

    def by_role(self) -> list[RoleCharts]:
        """Return each role's charts."""
        charts = []
        for role, all_series in self._series.items() if self.rounds else ():
            seats, singles = all_series[0].seats, {}
            crowd = self._is_crowd(seats)
            if crowd and all_series[0].singles:
                rows = zip(*(series.sparklines() for series in all_series), strict=True)
                singles = dict(zip(seats, map(list, rows), strict=False))
            panels = [panel for series in all_series for panel in series.panels(role, crowd=crowd)]
            actions = [series.name for series in all_series]
            charts.append(RoleCharts(role, len(seats), panels, actions, singles))
        return charts

    def _is_crowd(self, seats: Sequence[str]) -> bool:
        return len(seats) > (1 if self._one_shot else MAX_DRAWN_SINGLY)


def _svg_points(across: Floats, heights: Floats) -> str:
    """Return an SVG list of points. The first is repeated, so that a lone one shows as a dot."""
    x, y = np.rint(200 * across.clip(0, 1)), np.rint(40 * (1 - heights.clip(0, 1)))
    points = [f"{a:.0f},{b:.0f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    return " ".join(points[:1] + points)
