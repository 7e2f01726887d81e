"""A run's figures as Matplotlib figures, which a user can show, save or draw on.

They are made without pyplot, so drawing one opens no window and leaves no global state.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Final

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.ticker import PercentFormatter

from simwright.core.skeleton import Skeleton
from simwright.report import figures
from simwright.report.analysis import Analysis
from simwright.report.chart import BLUE, GREY, INK, ORANGE, RED, Chart, Key, literal, png
from simwright.report.diagram import Diagram
from simwright.report.front import FrontChart
from simwright.report.search_charts import (
    EffectPanel,
    EffectPanels,
    ImportanceBars,
    ProgressChart,
)
from simwright.report.summary import clip, setting

# In inches: a figure's width, and the height of one row of panels.
WIDTH, ROW_HEIGHT = 9.0, 2.2
PANELS_PER_ROW = 3
_BELOW: Final = "outside lower center"
_PALE, _WASH = "#e8f2f9", "#f4f6f8"
# How each shape of a legend's entry is drawn.
_KEY_STYLES: dict[str, dict[str, Any]] = {
    "dot": {"marker": "o", "linestyle": ""},
    "dot picked": {"marker": "o", "linestyle": "", "markeredgecolor": INK},
    "line": {},
    "dashes": {"linestyle": "--"},
    "dash": {"linestyle": "--"},
    "tick": {"marker": "|", "linestyle": "", "markeredgewidth": 2},
    "bar": {"linewidth": 8, "solid_capstyle": "butt"},
}
# For each kind of node in a skeleton: its fill, its outline and its name in the legend.
_NODES = {
    "input": (_WASH, GREY, "Variable"),
    "observed": (_PALE, BLUE, "Observed"),
    "latent": ("white", GREY, "Latent"),
    "objective": (BLUE, BLUE, "Objective"),
}


class Plot(Figure):
    """A figure that shows itself in a notebook or in a window, although pyplot did not make it."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def show(self, warn: bool = True) -> None:
        """Show the figure as `matplotlib.pyplot.show` would."""
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()


def figure(analysis: Analysis, name: str, output: str | None = None) -> Figure:
    """Return one of the run's figures. Raise `InputError`, with the reason, if it has none."""
    shown = figures.content(analysis, name, output)
    return _DRAWERS[name](analysis, shown)


def chart_figure(chart: Chart, x_title: str, y_title: str) -> Figure:
    """Return a figure of one chart, with its legend."""
    plot = _new_plot(4.5)
    axes = plot.subplots()
    chart.draw(axes)
    _finish(axes, x_title, y_title)
    _legend(plot, chart.keys)
    return plot


def _progress(analysis: Analysis, progress: ProgressChart) -> Figure:
    title = analysis.run.labels.title(progress.output)
    title += " (logarithmic scale)" if progress.log else ""
    return chart_figure(progress.chart, analysis.run.unit.capitalize(), title)


def _front(analysis: Analysis, charts: list[FrontChart]) -> Figure:
    if len(charts) == 1:
        return chart_figure(*charts[0])
    rows = math.ceil(len(charts) / PANELS_PER_ROW)
    plot = _new_plot(1.5 * ROW_HEIGHT * rows)
    for axes, panel in zip(
        plot.subplots(rows, PANELS_PER_ROW, squeeze=False).flat, charts, strict=True
    ):
        panel.chart.draw(axes)
        _finish(axes, panel.x_title, panel.y_title)
    _legend(plot, charts[0].chart.keys)
    return plot


def _effects(analysis: Analysis, groups: list[EffectPanels]) -> Figure:
    labels, most = analysis.run.labels, max(len(group.panels) for group in groups)
    # Four panels look better in one row than as three and one.
    columns = most if most <= PANELS_PER_ROW + 1 else PANELS_PER_ROW
    rows = [math.ceil(len(group.panels) / columns) for group in groups]
    heights = [ROW_HEIGHT * count + 0.3 for count in rows]
    plot = _new_plot(sum(heights) + 0.4)
    parts = plot.subfigures(len(groups), height_ratios=heights, squeeze=False)[:, 0]
    for part, group, count in zip(parts, groups, rows, strict=True):
        output = labels.title(group.output)
        title = f"Modelled {clip(output, 50)} as one variable moves from the pick"
        part.suptitle(literal(title + _more(group.left_out)), fontsize="medium", x=0.01, ha="left")
        for index, panel in enumerate(group.panels):
            axes = part.add_subplot(count, columns, index + 1)
            if panel.chart:
                panel.chart.draw(axes)
                y_title = "" if index % columns else clip(output, 28)
                _finish(axes, clip(labels.title(panel.column), 32), y_title)
            else:
                _draw_levels(axes, panel, group)
                axes.set_title(literal(clip(labels.title(panel.column), 32)), fontsize="small")
                _finish(axes, clip(output, 32), "")
    keys = [Key("Mean", BLUE, "line"), Key("95% interval", "#d6e8f3", "bar"), Key("Pick", ORANGE)]
    if any(group.bounds for group in groups):
        keys.append(Key("Limit", RED, "dashes"))
    if any(group.forbidden for group in groups):
        keys.append(Key("Ruled out, or likely to miss a limit or fail", "#d5d9de", "bar"))
    _legend(plot, keys)
    return plot


def _draw_levels(axes: Axes, panel: EffectPanel, group: EffectPanels) -> None:
    """Draw the values of a choice or a subset, each as its interval, with the pick's first."""
    for row, level in enumerate(panel.levels):
        if level.caveat:
            axes.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.2, linewidth=0)
        axes.plot([level.low, level.high], [row, row], color=BLUE, alpha=0.2, linewidth=6)
        style: dict[str, Any] = (
            {"color": BLUE, "ms": 5} if row else {"color": ORANGE, "mec": INK, "ms": 8}
        )
        axes.plot(level.mean, row, "o", **style)
    for bound in group.bounds:
        axes.axvline(bound, color=RED, linestyle="--", linewidth=1.1)
    labels = [literal(clip(setting(level.value), 22)) for level in panel.levels]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    if group.scale.is_invertible:
        axes.set_xlim(*group.scale.value([0, 1]))
    axes.locator_params(axis="x", nbins=3)


def _importance(analysis: Analysis, bars: ImportanceBars) -> Figure:
    label = analysis.run.labels.label
    plot = _new_plot(1.2 + 0.32 * len(bars.shares))
    axes, rows = plot.subplots(), range(len(bars.shares))
    drawn = axes.barh(rows, list(bars.shares.values()), color=BLUE)
    axes.bar_label(drawn, fmt="{:.1%}", padding=3, fontsize="small")
    axes.set_yticks(rows, [literal(clip(label(name), 40)) for name in bars.shares])
    axes.invert_yaxis()
    axes.set_xlim(0, 1.1 * (max(bars.shares.values()) or 1))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    _finish(
        axes, f"Share of the effects on {clip(label(bars.output), 30)}{_more(bars.left_out)}", ""
    )
    if bars.caveat:
        plot.suptitle(literal(bars.caveat), fontsize="small", color=RED, wrap=True)
    return plot


def _skeleton(analysis: Analysis, found: list[tuple[Skeleton, Diagram]]) -> Figure:
    # A diagram is laid out in pixels, at 96 to the inch.
    heights = [diagram.height / 96 + 0.4 for _, diagram in found]
    plot = _new_plot(
        sum(heights) + 0.5, max(7, *(diagram.width / 96 + 0.2 for _, diagram in found))
    )
    parts = plot.subplots(len(found), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (skeleton, diagram) in zip(parts, found, strict=True):
        _draw_diagram(axes, diagram)
        source = (
            f"From {clip(skeleton.source, 40)}. An arrow is a guess, and does not prove a cause."
        )
        title = "As given in the study" if skeleton.source == "study" else source
        axes.set_title(literal(title + _more(diagram.left_out)), fontsize="small")
    kinds = {node.kind for _, diagram in found for node in diagram.nodes}
    boxes = [_box(kind, 0, 0, 1, 1) for kind in _NODES if kind in kinds]
    plot.legend(handles=boxes, loc=_BELOW, ncols=4, frameon=False, fontsize="small")
    return plot


def _draw_diagram(axes: Axes, diagram: Diagram) -> None:
    for node in diagram.nodes:
        for edge in node.edges:
            axes.add_patch(PathPatch(_edge_path(edge), fill=False, edgecolor=GREY, linewidth=0.8))
        if node.edges:
            head = [(node.x, node.y), (node.x - 9, node.y - 4.5), (node.x - 9, node.y + 4.5)]
            axes.add_patch(Polygon(head, facecolor=GREY))
        axes.add_patch(_box(node.kind, node.x, node.y - node.height / 2, node.width, node.height))
        text, colour = literal("\n".join(node.lines)), "white" if node.kind == "objective" else INK
        middle = node.x + node.width / 2
        axes.text(middle, node.y, text, ha="center", va="center", fontsize=8.5, color=colour)
    axes.set(xlim=(0, diagram.width), ylim=(diagram.height, 0), aspect="equal")
    axes.set_axis_off()


def _box(kind: str, x: float, y: float, width: float, height: float) -> FancyBboxPatch:
    fill, outline, label = _NODES[kind]
    shape = f"round,pad=0,rounding_size={4 if kind == 'input' else 13}"
    line = "--" if kind == "latent" else "-"
    return FancyBboxPatch((x, y), width, height, shape, label=label, fc=fill, ec=outline, ls=line)


def _edge_path(edge: str) -> Path:
    """Return the path of a diagram's edge, which has only SVG's commands M, C and h."""
    points: list[tuple[float, float]] = []
    codes = []
    for command, arguments in re.findall(r"([MCh])([^MCh]+)", edge):
        numbers = list(map(float, arguments.split()))
        if command == "h":
            numbers = [points[-1][0] + numbers[0], points[-1][1]]
        points += zip(numbers[::2], numbers[1::2], strict=True)
        code = {"M": Path.MOVETO, "C": Path.CURVE4, "h": Path.LINETO}[command]
        codes += [code] * (len(numbers) // 2)
    return Path(points, codes)


_DRAWERS: dict[str, Callable[[Analysis, Any], Figure]] = {
    "progress": _progress,
    "effects": _effects,
    "importance": _importance,
    "front": _front,
    "skeleton": _skeleton,
}


def _new_plot(height: float, width: float = WIDTH) -> Plot:
    return Plot(figsize=(width, height), layout="constrained", facecolor="white")


def _more(left_out: int) -> str:
    return f" ({left_out:,} more not shown)" if left_out else ""


def _finish(axes: Axes, x_title: str, y_title: str) -> None:
    axes.set_xlabel(literal(clip(x_title, 80)), fontsize="small")
    axes.set_ylabel(literal(clip(y_title, 60)), fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize="small")


def _legend(plot: FigureBase, keys: Sequence[Key]) -> None:
    handles = [
        Line2D([], [], color=key.colour, **_KEY_STYLES.get(key.shape, _KEY_STYLES["bar"]))
        for key in keys
    ]
    labels = [literal(clip(key.label, 50)) for key in keys]
    if handles:
        columns = len(keys) if sum(map(len, labels)) < 90 else 4
        plot.legend(handles, labels, loc=_BELOW, ncols=columns, frameon=False, fontsize="small")
