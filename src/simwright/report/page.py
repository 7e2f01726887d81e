"""Writes the report: one HTML file that needs no network, made from the journal alone.

A section's figures come from a module, and its sentences from a template. Every text reaches the
page through Jinja2's escaping, labels of charts included. A kind may add one fixed script, which
the page's content security policy allows by its hash.
"""

import base64
import hashlib
import inspect
import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from jinja2 import (
    ChoiceLoader,
    Environment,
    FileSystemLoader,
    PackageLoader,
    PrefixLoader,
    StrictUndefined,
)

from simwright.core.labels import Labels, split_unit, with_unit
from simwright.core.variables import Design
from simwright.core.wording import Range, counted, fine_ranges
from simwright.report import spending, summary
from simwright.report.analysis import Analysis
from simwright.report.first_page import FirstPage
from simwright.report.presenter import Section, presenter_of
from simwright.report.scale import Scale
from simwright.runtime.folder import REPORT, write_atomically
from simwright.runtime.kind import Kind
from simwright.runtime.run import Run


def write_report(run: Run, folder: Path) -> None:
    """Write `report.html` in the folder, whatever state the run is in."""
    template = templates_of(run).get_template("page.jinja")
    write_atomically(folder / REPORT, template.render(report_values(run, folder)))


def report_values(run: Run, folder: Path) -> dict[str, Any]:
    """Return the values that the templates of the page and of its sections are rendered with."""
    answer, presenter = run.answer(folder), presenter_of(run)
    page, failures = presenter.page(answer), spending.failures(run)
    sections = [
        *page.sections,
        Section("failures", "Failures", failures),
        Section("spending", "Spending"),
        Section("notes", "Notes", answer.notes),
        Section("study", "The study"),
    ]
    digest = hashlib.sha256((page.script or "").encode()).digest()
    shared = {
        "name": folder.absolute().name,
        "page": page,
        "sections": [section for section in sections if section.content],
        "script_hash": base64.b64encode(digest).decode(),
        "run": run,
        "spec": run.spec,
        "problem": run.problem,
        "answer": answer,
        "objective": summary.clip(run.labels.label(answer.objective), 60),
        "objective_title": summary.clip(run.labels.title(answer.objective), 80),
        "first": FirstPage(page.analysis or Analysis(run, answer), page.changes),
        "unit": run.unit,
        "failures": failures,
        "spending": spending.spending(run, page.phases),
    }
    return shared | page.values


def templates_of(run: Run) -> Environment:
    """Return the templates for a run's kind and variables."""
    return templates(fine_ranges(run.problem.space.variables), run.kind, run.labels)


def templates(
    ranges: Mapping[str, Range] | None = None,
    kind: Kind | None = None,
    labels: Labels | None = None,
) -> Environment:
    """Return the shared templates, and those in the folder of the `kind`. They escape every text.

    `ranges` holds the ranges of the variables that need more digits than usual.
    """
    # A kind that extends another has that one's templates too.
    kinds = [each for each in type(kind).__mro__ if "name" in vars(each)] if kind else []
    folders = [(vars(each)["name"], Path(inspect.getfile(each)).parent) for each in kinds]
    return _environment(
        tuple((ranges or {}).items()), tuple(folders), json.dumps(labels.table if labels else {})
    )


# Compiling the templates takes longer than the rest of a report, so the environment is kept.
@lru_cache(maxsize=16)
def _environment(
    ranges: tuple[tuple[str, Range], ...],
    kind_folders: tuple[tuple[str, Path], ...],
    label_table: str,
) -> Environment:
    fine, folders = dict(ranges), {name: FileSystemLoader(path) for name, path in kind_folders}
    labels = Labels(json.loads(label_table))
    environment = Environment(
        loader=ChoiceLoader([PackageLoader("simwright.report", "."), PrefixLoader(folders)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "clip": summary.clip,
        "count": _count,
        "differences": _differences,
        "duration": duration,
        "interval": summary.interval,
        "number": lambda value, within=0.0: (
            "n/a" if value is None else summary.number(value, within)
        ),
        "setting": lambda value, name="": summary.setting(value, fine.get(name)),
        "with_its_unit": lambda v, name: summary.setting(v, fine.get(name), labels.unit(name)),
    }
    environment.globals |= {"scale_over": Scale.over, "summary": summary, "fine_ranges": fine}
    environment.globals |= {"labels": labels, "split_unit": split_unit, "with_unit": with_unit}
    return environment


def _count(count: int, noun: str = "") -> str:
    return counted(count, noun) if noun else f"{count:,}"


def _differences(design: Design, other: Design | None) -> list[str]:
    """Return the names at which the designs differ, including any that only one of them has."""
    if other is None:
        return list(design)
    differing = [name for name, value in design.items() if other.get(name) != value]
    return [*differing, *(name for name in other if name not in design)]


def duration(seconds: float) -> str:
    """Format a time in the unit that suits it."""
    for unit, size in (("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.2f} s" if seconds >= 0.01 else "< 0.01 s"
