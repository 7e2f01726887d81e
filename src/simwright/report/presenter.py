"""How a kind of study presents a stored run: as a page, a summary, tables and files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from simwright.core.answer import Answer
from simwright.core.contract import Recommendation
from simwright.core.variables import Design
from simwright.report.summary import answer_lines, closing_lines, method_line, schedule_text
from simwright.runtime.export import ExportTable, evaluations_table
from simwright.runtime.kind import kind_named
from simwright.runtime.output_changes import Change
from simwright.runtime.run import Run

if TYPE_CHECKING:
    from simwright.report.analysis import Analysis


class Section(NamedTuple):
    """A section of the report. It is left out if `content` is empty or false.

    `template` has no suffix. A kind's own templates begin with its name, as in `tree/options`.
    """

    template: str
    title: str
    content: Any = True


class View(NamedTuple):
    """A page of the dashboard that only one kind has.

    `values` takes the fields of the page's address, and returns the values for the `template`.
    """

    title: str
    template: str
    values: Callable[[Mapping[str, str]], dict[str, Any]]


@dataclass(frozen=True)
class Page:
    """A kind's part of the report. The sections on failures, spending and the study follow it."""

    sections: list[Section] = field(default_factory=list)
    # The values that the kind's templates use.
    values: dict[str, Any] = field(default_factory=dict)
    # The template for a finished run's first page, and the outputs that it compares, if those are
    # not the outputs of the answer's design.
    answer: str = "answer"
    changes: Mapping[str, Change] | None = None
    # The analysis that the sections used, whose fitted models the first page can use again.
    analysis: "Analysis | None" = None
    # Templates that the shared ones include: a notice above the answer, what the estimate rests
    # on, and further entries about the study.
    notice: str | None = None
    estimate_basis: str | None = None
    study_details: str | None = None
    # These replace the usual heading, the study's method, and the footer's glossary.
    heading: str | None = None
    method: str | None = None
    glossary: str = (
        "A design is one setting of all the variables. A replication is one run of the simulator."
    )
    # Who planned the search, if anyone did: "rules", or the name of a model.
    planner: str | None = None
    # The heading of the table of fallbacks, and whether the answer's last line counts them and
    # states the models' cost.
    fallbacks_heading: str = "Steps that fell back on a rule"
    byline_has_fallbacks: bool = True
    byline_has_cost: bool = False
    # Other names for the phases in the table of spending.
    phases: dict[str, str] = field(default_factory=dict)
    # The counts that describe the study's size, by label. The default is the number of variables.
    sizes: dict[str, int] = field(default_factory=dict)
    # JavaScript, which must be the same in every report. The page allows it by its hash.
    script: str | None = None


class Presenter:
    """Presents a run with the shared parts alone. A kind overrides what it adds to."""

    # Whether the answer's design was chosen by the run, and not given to it.
    optimises: ClassVar[bool] = True

    def __init__(self, run: Run) -> None:
        self.run = run

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """Return the lines that state a finished run's answer."""
        return answer_lines(answer)

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Return the lines on how the answer was sought, for the end of the summary."""
        planner = None if answer.summary_facts.unplanned else answer.planner
        changes = [f"Planning: {answer.planning}"] if answer.planning else []
        return [method_line(answer, schedule_text(answer), planner), *changes]

    def page(self, answer: Answer) -> Page:
        """Return the kind's part of the report, whatever state the run is in."""
        return Page()

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Return the tables for `simwright export`, by name. The first is the default."""
        rows = self.run.evaluations.values()
        return {"replications": partial(evaluations_table, self.run.problem, rows)}

    def views(self) -> dict[str, View]:
        """Return the pages that the kind adds to the dashboard, by name. This reads nothing."""
        return {}

    def players(self) -> str:
        """Return a few words on whether rules or models gave the results, if agents did."""
        return ""

    def current_design(self) -> Design | None:
        """Return the design that the method now recommends, if it journals one as it goes."""
        return None

    def write_files(self, folder: Path) -> None:
        """Write any further files that belong in a finished run's folder."""

    def explanation(self) -> list[str]:
        """Return the lines that the kind adds to the study tools' explanation of its answer."""
        return []

    def recommend(self) -> Recommendation | None:
        """Return the best design so far, for a study that is driven by ask and tell."""
        return None


def presenter_of(run: Run) -> Presenter:
    """Return the presenter of the run's kind."""
    presenter: Presenter = resolve_name(run.kind.presenter)(run)
    return presenter


def summarise(answer: Answer) -> str:
    """Return the whole answer in plain words, with one fact on each line."""
    presenter = resolve_name(kind_named(answer.kind).presenter) if answer.kind else Presenter
    if answer.status == "finished":
        lines = presenter.summary(answer)
    else:
        lines = ["The run is paused." if answer.status == "paused" else "The run failed."]
    closing = closing_lines(answer, presenter.method_lines(answer))
    return "\n".join(filter(None, [*lines, *closing]))
