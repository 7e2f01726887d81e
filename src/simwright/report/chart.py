"""Charts, which Matplotlib draws either as an SVG image for a page or on the axes of a figure.

An image stretches to any screen, and holds no text. Labels are laid around it as HTML, so they keep
their size on a phone, use the reader's fonts, and are escaped like all other text. Every mark but a
band is a stroke that does not scale, and a dot is a stroke of almost no length.
"""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from simwright.core.arrays import Flags, Floats
from simwright.report.scale import Scale, Tick

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN = "#0072b2", "#e69f00", "#009e73"
SKY, PINK, RED = "#56b4e9", "#cc79a7", "#d55e00"
INK, GREY, _GRIDLINE = "#1c2733", "#8793a0", "#e4e8ec"
# More dots than this in one series make the file large and show no more.
MAX_DOTS = 1200
# The side of the image's square coordinate system.
_SIDE = 1000
_POINTS_PER_PIXEL = 0.75
_PLAIN = Scale(0, 1, start=0, end=1)
_ROOT = (
    f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_SIDE} {_SIDE}" '
    'preserveAspectRatio="none"><style>path{vector-effect:non-scaling-stroke}</style>'
)


@dataclass(frozen=True)
class Key:
    """An entry of a legend. `shape` names a class of the style sheet."""

    label: str
    colour: str
    shape: str = "dot"


@dataclass(frozen=True)
class _Mark:
    """A path in the image's coordinates. The vertices of `dots` are their centres."""

    shape: Literal["line", "strokes", "dots", "fill"]
    path: Path
    colour: str
    width: float = 0
    style: dict[str, Any] = field(default_factory=dict)

    def patch(self, path: Path) -> PathPatch:
        if self.shape == "fill":
            return PathPatch(path, facecolor=self.colour, linewidth=0, **self.style)
        path.should_simplify = False
        stroke = {"edgecolor": self.colour, "linewidth": self.width, "joinstyle": "round"}
        return PathPatch(path, fill=False, **stroke, **self.style)


@dataclass
class Chart:
    """A chart's marks, at coordinates from 0 to 1 and painted in order, with its labels.

    With the scales that placed the marks, a figure's axes get the data's own coordinates.
    """

    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick]
    keys: list[Key] = field(default_factory=list)
    thinned: bool = False
    x_scale: Scale | None = None
    y_scale: Scale | None = None
    _marks: list[_Mark] = field(default_factory=list)

    def __post_init__(self) -> None:
        levels = np.array([percent / 100 for percent, _ in self.y_ticks])
        self.strokes(0, levels, 1, levels, _GRIDLINE, 1)

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 2, *, dashed: bool = False
    ) -> None:
        """Join the points in order."""
        style = {"linestyle": "--" if dashed else "-"}
        self._marks.append(_Mark("line", Path(_points(x, y)), colour, width, style))

    def strokes(
        self,
        x: ArrayLike,
        y: ArrayLike,
        to_x: ArrayLike,
        to_y: ArrayLike,
        colour: str,
        width: float,
        alpha: float = 1,
    ) -> None:
        """Draw separate straight lines, each from (x, y) to (to_x, to_y)."""
        ends = np.hstack(np.broadcast_arrays(_points(x, y), _points(to_x, to_y)))
        if len(ends):
            path, style = _segments(np.unique(ends, axis=0)), {"alpha": alpha, "capstyle": "butt"}
            self._marks.append(_Mark("strokes", path, colour, width, style))

    def dots(
        self,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        size: float = 6,
        alpha: float = 1,
        most: int = MAX_DOTS,
    ) -> None:
        """Draw a dot at each point. If there are more than `most`, nearby points share a dot."""
        points, cell = _points(x, y), 2.0
        self.thinned |= len(points) > most
        while len(points) > most and cell < _SIDE:
            cells = (points // cell) @ [_SIDE + 1, 1]
            points, cell = points[np.unique(cells, return_index=True)[1]], cell * 1.25
        if len(points):
            style = {"alpha": alpha, "capstyle": "round"}
            self._marks.append(_Mark("dots", Path(points), colour, size, style))

    def highlight(self, x: ArrayLike, y: ArrayLike, colour: str = ORANGE) -> None:
        """Mark a point, such as the pick, with a large outlined dot."""
        self.dots(x, y, INK, 12)
        self.dots(x, y, colour, 9)

    def mark_failures(self, x: ArrayLike) -> None:
        """Draw a tick on the horizontal axis for each failure, and add it to the legend."""
        self.strokes(x, 0, x, 0.022, RED, 2)
        self.keys.append(Key("Failed", RED, "tick"))

    def band(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, alpha: float
    ) -> None:
        """Fill between two lines."""
        outline = np.vstack([_points(x, low), _points(x, high)[::-1]])
        self._marks.append(_Mark("fill", Path(outline), colour, style={"alpha": alpha}))

    def cells(self, filled: Flags, colour: str) -> None:
        """Fill some cells of a grid [rows, columns] that covers the plot, first row lowest."""
        steps = np.diff(np.pad(filled, ((0, 0), (1, 1))).astype(int))
        (rows, starts), (_, ends) = np.nonzero(steps > 0), np.nonzero(steps < 0)
        if len(rows):
            x = np.column_stack([starts, ends, ends, starts]) / filled.shape[1]
            y = (rows[:, None] + [0, 0, 1, 1]) / filled.shape[0]
            path = Path.make_compound_path_from_polys(_points(x.flat, y.flat).reshape(-1, 4, 2))
            self._marks.append(_Mark("fill", path, colour))

    @property
    def uri(self) -> str:
        """The image as a data URI."""
        figure = Figure(figsize=(_SIDE / 72, _SIDE / 72), dpi=72, frameon=False)
        figure.set_layout_engine("none")
        for mark in self._marks:
            path, points = mark.path, np.asarray(mark.path.vertices)
            if mark.shape == "dots":
                path = _segments(np.hstack([points, points + np.array([0.1, 0])]))
            patch = mark.patch(path)
            patch.set(transform=None, clip_on=False, sketch_params=None, path_effects=[])
            figure.add_artist(patch)
        text = io.StringIO()
        FigureCanvasSVG(figure).print_svg(text)  # type: ignore[no-untyped-call]
        drawn = text.getvalue()
        svg = _ROOT + " ".join(drawn[drawn.index("<g ") :].split())
        return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()

    def draw(self, axes: Axes) -> None:
        """Draw the marks and the ticks on a figure's axes."""
        x, y = (s if s and s.is_invertible else _PLAIN for s in (self.x_scale, self.y_scale))
        axes.set(xscale="log" if x.log else "linear", yscale="log" if y.log else "linear")
        for order, mark in enumerate(self._marks):
            across, up = np.asarray(mark.path.vertices).T / _SIDE
            across, up, layer = x.value(across), y.value(up), 1 + order / len(self._marks)
            if mark.shape == "dots":
                size, alpha = (_POINTS_PER_PIXEL * mark.width) ** 2, mark.style["alpha"]
                axes.scatter(across, up, size, mark.colour, alpha=alpha, lw=0, zorder=layer)
            elif mark.shape == "line":
                width = _POINTS_PER_PIXEL * mark.width
                axes.plot(across, up, color=mark.colour, lw=width, zorder=layer, **mark.style)
            else:
                patch = mark.patch(Path(np.column_stack([across, up]), mark.path.codes))
                patch.set(linewidth=_POINTS_PER_PIXEL * mark.width, zorder=layer)
                axes.add_artist(patch)
        for axis, scale, ticks in ((axes.xaxis, x, self.x_ticks), (axes.yaxis, y, self.y_ticks)):
            places = scale.value([percent / 100 for percent, _ in ticks])
            axis.set_ticks(places, [literal(label) for _, label in ticks])
            axis.minorticks_off()
        axes.set(xlim=x.value([0, 1]), ylim=y.value([0, 1]))


def png(figure: Figure) -> bytes:
    """Return a figure as a PNG image."""
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


def literal(text: str) -> str:
    """Return text that Matplotlib shows as it is, and never reads as a formula."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text).replace("$", r"\$")


def _segments(ends: Floats) -> Path:
    return Path(ends.reshape(-1, 2), [Path.MOVETO, Path.LINETO] * len(ends))


def _points(x: ArrayLike, y: ArrayLike) -> Floats:
    places = np.column_stack(np.broadcast_arrays(np.atleast_1d(x), np.atleast_1d(y)))
    return np.asarray(np.round(np.clip(np.nan_to_num(places), 0, 1) * _SIDE, 1), dtype=float)
