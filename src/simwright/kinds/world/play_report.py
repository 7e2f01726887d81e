"""The summary, report and tables of a play. Its rounds are numbered within their own run."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from simwright.core.answer import Answer, PlayAnswer
from simwright.core.wording import counted
from simwright.kinds.world.group_tables import group_lines
from simwright.kinds.world.play import PlayKind
from simwright.kinds.world.report import WorldPresenter, agents_line
from simwright.report import summary
from simwright.report.presenter import Page, Section
from simwright.runtime.export import ExportTable

# The summary lists this many outputs, and the report draws this many.
MAX_OUTPUTS, MAX_CHARTS = 20, 12
_BRANCHES = {"main": "The design", "baseline": "The baseline"}


class PlayPresenter(WorldPresenter):
    """Presents a world that was played at one design."""

    optimises = False

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the design, each output's estimate, what its interval means, and the groups."""
        assert answer.play, "this is the answer of a play"
        facts, names = answer.summary_facts, [*answer.outputs]
        texts = {
            summary.named(facts.labels, name): summary.compared_value(
                answer.outputs[name], facts.differences.get(name), facts.labels.unit(name)
            )
            for name in names[:MAX_OUTPUTS]
        }
        against = ", against the baseline" * bool(facts.differences)
        return [
            "The design that was played:",
            *summary.setting_lines(answer, answer.design or {}, facts.baseline),
            f"{heading(answer.play)}{against}:",
            *summary.listed(texts),
            f"  and {len(names) - MAX_OUTPUTS:,} more" if names[MAX_OUTPUTS:] else "",
            meaning(answer.play),
            summary.failure_line(answer),
            *summary.verdict_lines(answer),
            *group_lines(answer, with_actions=True),
        ]

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Return the line on who made the agents' actions."""
        return [agents_line(answer)]

    @property
    def side_by_side(self) -> int:
        """How many rounds share each number: one for each run of each design."""
        return PlayKind.of(self.run.kind).trajectories(self.run.spec)

    def page(self, answer: Answer) -> Page:
        """Return a search's page, with the outputs over the rounds in place of the search."""
        assert answer.play, "this is the answer of a play"
        page, width = super().page(answer), self.side_by_side
        charts = self._output_charts(answer)
        own = [s for s in page.sections if s.template.startswith("world/")]
        sections = [s for s in own if s.template != "world/path"]
        sections.insert(1, Section("world/rounds", "Round by round", charts))
        rounds = [replace(r, number=(r.number - 1) // width + 1) for r in page.values["transcript"]]
        values = {"transcript": rounds, "branches": _BRANCHES}
        values |= {"play_heading": heading(answer.play), "play_meaning": meaning(answer.play)}
        return replace(
            page,
            sections=sections,
            values=page.values | values,
            answer="world/played",
            heading="Playing one design",
            method="to play the design, with no search",
            phases={"play": "Play"},
        )

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Return a search's tables, with the rounds of each run numbered from 1."""
        tables = super().tables()
        return tables | {n: partial(self._renumbered, tables[n]) for n in ("rounds", "transcript")}

    def current_design(self) -> dict[str, Any] | None:
        """Return the design that is played."""
        return self.run.spec.start

    def _renumbered(self, table: Callable[[], ExportTable]) -> ExportTable:
        """Return a table whose first column is the round. Several runs add a column after it."""
        (first, *columns), rows = table()
        width, runs = self.side_by_side, PlayKind.of(self.run.kind).runs
        run_column = ["run.run" if "run" in columns else "run"] * (runs > 1)

        def lines() -> Iterator[dict[str, Any]]:
            for row in rows:
                number, place = divmod(row[first] - 1, width)
                yield {**row, first: number + 1, **dict.fromkeys(run_column, place % runs + 1)}

        return ExportTable([first, *run_column, *columns], lines())

    def _output_charts(self, answer: Answer) -> list[tuple[str, Any]]:
        from simwright.kinds.world.charts import output_charts

        runs = PlayKind.of(self.run.kind).runs
        return output_charts(self.run, answer, runs, self.side_by_side, MAX_CHARTS)


def heading(play: PlayAnswer) -> str:
    """Return what the estimates are, and what they come from."""
    if play.rounds * play.runs == 1:
        return "The outputs of one round"
    if play.interval_of == "expected round":
        return f"Expected outputs of a round, from {play.rounds * play.runs:,} independent rounds"
    runs = "one run" if play.runs == 1 else f"{play.runs:,} runs"
    return f"Long-run averages, from {runs} of {counted(play.rounds, 'round')}"


def meaning(play: PlayAnswer) -> str:
    """Return the sentences that say what an interval is an interval of."""
    if play.rounds * play.runs == 1:
        return "One round gives no interval, and another may differ. Play more for an estimate."
    if play.interval_of == "expected round":
        return (
            "Each interval is for the average over many rounds like these, each from the world's "
            "first state. Single rounds vary more."
        )
    chance = " One run cannot show if others would settle elsewhere." * (play.runs == 1)
    return (
        "Each interval is for the level that these agents' rounds tend towards while the design "
        f"stays in force, and not for a single round or the mean of those played.{chance}"
    )
