"""A run's figures by name, as parts of a page. `plots.py` draws the same ones for Python.

Both take their marks from the same `Chart`s, so the report, the dashboard and a notebook agree.
"""

from collections.abc import Callable
from typing import Any

from markupsafe import Markup

from simwright.core.errors import InputError, suggest
from simwright.core.wording import fine_ranges
from simwright.report import search_charts
from simwright.report.analysis import Analysis
from simwright.report.diagram import skeletons
from simwright.report.front import FrontChart, front_charts
from simwright.report.page import templates
from simwright.report.summary import clip

# The figures that may be drawn for an output other than the objective.
OF_ANY_OUTPUT = ("effects", "importance")


def _progress(analysis: Analysis, output: None) -> search_charts.ProgressChart:
    if (progress := search_charts.progress(analysis)) is None:
        raise InputError("There is no progress to draw, since no result has an objective.")
    return progress


def _effects(analysis: Analysis, output: str | None) -> list[search_charts.EffectPanels]:
    return search_charts.effects(analysis, output) or search_charts.effects(
        analysis, analysis.named(None)
    )


def _importance(analysis: Analysis, output: str | None) -> search_charts.ImportanceBars:
    return search_charts.importance(analysis, output)


def _front(analysis: Analysis, output: None) -> list[FrontChart]:
    if not analysis.problem.other_objectives:
        raise InputError(
            "Only a run with several objectives has a front. List them, as in "
            'minimize=["cost", "wait"].'
        )
    if not (charts := front_charts(analysis.run, analysis.answer)):
        raise InputError("There is no front to draw, since no replication has worked yet.")
    return charts


def _skeleton(analysis: Analysis, output: None) -> Any:
    if not (found := skeletons(analysis.run)):
        raise InputError(
            "This run has no causal skeleton. A search has one if its study gives `causes`, or "
            'once method "auto" has discovered one, unless planning is "off".'
        )
    return found


_CONTENTS: dict[str, Callable[[Analysis, Any], Any]] = {
    "progress": _progress,
    "effects": _effects,
    "importance": _importance,
    "front": _front,
    "skeleton": _skeleton,
}


def content(analysis: Analysis, name: str, output: str | None = None) -> Any:
    """Return what a figure shows. Raise `InputError`, with the reason, if the run has none."""
    if not isinstance(name, str) or name not in _CONTENTS:
        raise InputError(f"{name!r:.60} is not a plot. {suggest(str(name), _CONTENTS)}")
    if output is not None and name not in OF_ANY_OUTPUT:
        raise InputError(
            f"The plot {name!r} takes no output. Only {' and '.join(OF_ANY_OUTPUT)} do."
        )
    return _CONTENTS[name](analysis, output)


def available(analysis: Analysis) -> list[str]:
    """Return the names of the figures that the run has so far."""
    run, output = analysis.run, analysis.problem.output
    has_model = analysis.can_model()
    has_results = any(output in row.outputs for row in run.evaluations.values())
    has = {
        "progress": has_results,
        "effects": has_model,
        "importance": has_model,
        "front": has_results and bool(analysis.problem.other_objectives),
        "skeleton": bool(skeletons(run)),
    }
    return [name for name in _CONTENTS if has[name]]


def html(analysis: Analysis, name: str, output: str | None = None) -> Markup:
    """Return a figure with its explanation, for a page that has the report's style sheets."""
    shown, problem = content(analysis, name, output), analysis.problem
    values = {
        "skeletons" if name == "skeleton" else name: shown,
        "run": analysis.run,
        "problem": problem,
        "answer": analysis.answer,
        "objective": clip(analysis.answer.objective, 60),
    }
    environment = templates(fine_ranges(problem.space.variables))
    return Markup(environment.get_template(f"{name}.jinja").render(values))
