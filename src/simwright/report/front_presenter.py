"""Presents a study with several objectives, whether it searched variables or listed alternatives.

Printing a summary needs neither SciPy nor Matplotlib, so their users are imported on first use.
"""

import copy
from collections.abc import Callable

from simwright.core.answer import Answer
from simwright.core.contract import Json, Recommendation
from simwright.report.front_summary import FrontText
from simwright.report.presenter import Page, Presenter, Section
from simwright.report.summary import clip
from simwright.runtime.export import ExportTable, without_clashes


class FrontPresenter(Presenter):
    """Presents the balanced point, the trade-off, and what each step along it costs and buys."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the balanced point, the other confirmed points and the steps between them."""
        return FrontText(answer).lines()

    def page(self, answer: Answer) -> Page:
        """Return the sections on the trade-off, and on each variable's effect."""
        from simwright.report.analysis import Analysis
        from simwright.report.front import front_charts
        from simwright.report.search_charts import effects

        run, charts = self.run, front_charts(self.run, answer)
        names = [clip(run.labels.label(name), 60) for name, _ in run.problem.objectives]
        listed = run.kind.listed_designs
        text = FrontText(answer) if answer.front else None
        analysis = Analysis(run, answer)
        panels = effects(analysis) if text and not listed else None
        return Page(
            [
                Section("front", "The trade-off", charts),
                Section("front_points", "Designs on the front", len(answer.front) > 1),
                Section("effects", "Each variable's effect", panels),
            ],
            {"front": charts, "text": text, "effects": panels},
            answer="front_answer",
            analysis=analysis,
            heading=f"Trading off {', '.join(names[:-1])} and {names[-1]}",
            study_details=None if listed else "history",
            sizes={"Alternatives": listed} if listed else {},
        )

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Add the table of the front."""
        return super().tables() | {"front": self._front_table}

    def explanation(self) -> list[str]:
        """Say how the balanced point was chosen."""
        return [
            "The balanced point is the confirmed design that is nearest to the best value of every "
            "objective, with each measured by the front's range in it. It assumes no preference, "
            "so another point of the front may suit the user better."
        ]

    def recommend(self) -> Recommendation | None:
        """Return the balanced point of the front so far, with its value of the first objective."""
        from simwright.tools.front.candidates import best_front, observed_front, short_list

        problem, results = self.run.problem, self.run.results()
        if listed := list(self.run.kind.designs_by_row.values()):
            front = observed_front(problem, results, listed)
        else:
            front = best_front(problem, results)
        if not front:
            return None
        (design,) = short_list(problem, front, 1)
        point = next(point for point in front if point.design == design)
        written = copy.deepcopy(problem.space.as_written(design))
        return Recommendation(written, point.estimates[problem.objective].mean)

    def _front_table(self) -> ExportTable:
        """Return a line for each point of the front. An unfinished run has none."""
        answer, space = self.run.answer(), self.run.problem.space
        ends = {"": "mean", ".low": "low", ".high": "high"}
        objectives = [objective.name for objective in self.run.problem.objectives]
        columns = [*space.columns, *(name + end for name in objectives for end in ends)]
        facts = ["row"] * bool(self.run.kind.listed_designs)
        facts += ["balanced", "confirmed", "feasible", "replications"]
        lines: list[Json] = []
        for point in answer.front:
            known = vars(point) | {
                "balanced": point.design == answer.design,
                "replications": point.estimates[objectives[0]].replications,
            }
            values = {
                name + end: getattr(estimate, field)
                for name, estimate in point.estimates.items()
                for end, field in ends.items()
            }
            own = without_clashes(columns, {name: known[name] for name in facts})
            lines.append(own | space.flatten(point.design) | values)
        return ExportTable([*without_clashes(columns, dict.fromkeys(facts)), *columns], lines)
