"""The parts of the report that ordinary searches and descents share."""

import copy

from simwright.core.answer import Answer
from simwright.core.contract import Recommendation
from simwright.report import pick
from simwright.report.analysis import Analysis
from simwright.report.presenter import Page, Presenter, Section
from simwright.report.problems import problem_sections
from simwright.report.search_charts import effects, progress


class VariableSearchPresenter(Presenter):
    """Presents a search over variables: the finalists, the progress and each variable's effect."""

    def search_page(
        self, answer: Answer, method: str, first: list[Section], middle: list[Section]
    ) -> Page:
        """Return the page, with a kind's `first` and `middle` sections in their places."""
        run, winner = self.run, answer.design
        analysis = Analysis(run, answer)
        values = {
            "best_run": pick.best_run(run, winner) if winner else None,
            "finalists": pick.finalists(run, winner),
            "progress": progress(analysis),
            "effects": effects(analysis) if winner else None,
        }
        has_pick = values["best_run"] or values["finalists"]
        sections = [
            *problem_sections(run, answer),
            *first,
            Section("pick", "Why this design" if winner else "Finalists", has_pick),
            Section("progress", "Progress"),
            *middle,
            Section("effects", "Each variable's effect", values["effects"]),
        ]
        return Page(sections, values, method=method, study_details="history", analysis=analysis)

    def recommend(self) -> Recommendation | None:
        """Return the best design so far, by a model of all the results."""
        from simwright.tools.confirmation.finalists import finalists

        problem = self.run.problem
        rows = (row for row in self.run.evaluations.values() if row.status != "pending")
        results = [
            problem.with_failure_value(r.result) for r in rows if problem.space.can_place(r.design)
        ]
        if not (best := finalists(problem, [*self.run.history, *results], 1)):
            return None
        design = copy.deepcopy(problem.space.as_written(best[0].design))
        return Recommendation(design, problem.sign * best[0].means[0])
