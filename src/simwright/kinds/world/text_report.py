"""The summary, the report and the tables of a search over a world's texts."""

from collections.abc import Callable
from dataclasses import replace

from simwright.core.answer import Answer
from simwright.core.variables import Design
from simwright.kinds.world.group_tables import group_lines
from simwright.kinds.world.report import WorldPresenter, agents_line, confirming_runs
from simwright.report import text_presenter
from simwright.report.presenter import Page
from simwright.runtime.export import ExportTable


class TextWorldPresenter(WorldPresenter):
    """Presents the texts, and then the world's cast, actions and transcript."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the texts, and their estimate from fresh runs of the world."""
        return [*text_presenter.text_lines(answer, confirming_runs(answer)), *group_lines(answer)]

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Return the lines on the race, and on who made the agents' actions."""
        return [*text_presenter.race_lines(answer), agents_line(answer)]

    def page(self, answer: Answer) -> Page:
        """Return the world's page, with the candidates in place of the design's path."""
        page = super().page(answer)
        sections = [section for section in page.sections if section.template != "world/path"]
        return text_presenter.with_texts(replace(page, sections=sections), answer)

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Return the world's tables, and the candidates."""
        return super().tables() | {"texts": lambda: text_presenter.candidates_table(self.run)}

    def current_design(self) -> Design | None:
        """Return the candidate that leads."""
        return text_presenter.leading_design(self.run)
