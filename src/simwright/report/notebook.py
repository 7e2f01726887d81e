"""Answers, runs and comparisons as HTML for a notebook. Every text is escaped."""

import base64
from typing import TYPE_CHECKING, Any

from simwright.core.answer import Answer
from simwright.report.chart import png
from simwright.report.page import templates
from simwright.report.presenter import summarise
from simwright.report.summary import design_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from simwright.report.comparison import Comparison


def answer_html(answer: Answer, name: str = "", plot: "Figure | None" = None) -> str:
    """Return the summary, with tables of the design and of its outputs in place of their lines."""
    lines, settings = summarise(answer).splitlines(), design_lines(answer)[1:]
    end = 1 + len(settings) if settings and lines[1 : 1 + len(settings)] == settings else 0
    heading, lines = lines[0] if end else "", lines[end:]
    return _render(plot, answer.fine_ranges, answer=answer, name=name, heading=heading, lines=lines)


def comparison_html(comparison: "Comparison", plot: "Figure | None") -> str:
    """Return the table of several runs, above the plot of their progress."""
    return _render(plot, None, comparison=comparison)


def _render(plot: "Figure | None", ranges: Any, **values: Any) -> str:
    image = base64.b64encode(png(plot)).decode() if plot else ""
    template = templates(ranges).get_template("notebook.jinja")
    return template.render({"comparison": None, "image": image} | values)
