"""A selection's summary, report sections and export.

Printing a summary needs neither SciPy nor matplotlib, so their users are imported on first use.
"""

import json
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from simwright.core.answer import Answer, SelectionAnswer, Standing
from simwright.core.contract import Recommendation
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.report import summary
from simwright.report.presenter import Page, Presenter, Section
from simwright.runtime.export import ExportTable

# How many rivals the summary names, and how many rows and predictors the report shows.
MAX_RIVALS, MAX_ROWS, MAX_PREDICTORS = 3, 20, 6
# The first rank, from 0, of each band in the table of spending.
_BAND_STARTS = (0, 1, 2, 5, 20, 100, 1000)


class SelectionPresenter(Presenter):
    """Presents the pick, the leaders, where the budget went, and the predictions."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the pick, its estimate, how sure it is, and its closest rivals."""
        selection, design = answer.selection, answer.design
        assert selection, "the run is a finished selection"
        assert design, "a finished selection has a design"
        winner, *rivals = selection.leaders[: 1 + MAX_RIVALS]
        baseline = answer.summary_facts.baseline
        verb = "The closest is" if answer.feasible is False else "Use"
        lines = [
            f"{verb} row {selection.row}, of {counted(selection.alternatives, 'alternative')}:",
            *summary.setting_lines(answer, _cell_texts(design), baseline and _cell_texts(baseline)),
        ]
        if estimate := answer.estimate:
            lines += [summary.estimate_line(answer, estimate), summary.failure_line(answer)]
        else:
            lines.append(
                f"With confirm = 0 there is no fresh estimate. Its mean {answer.objective} was "
                f"{_mean_text(winner)}, which is optimistic, since it was picked for that mean."
            )
            if winner.failures:
                lines.append(f"{winner.failures:,} of its replications failed.")
            if answer.feasible is None:
                lines.append("There is also no verdict on the limits.")
        lines += [*summary.verdict_lines(answer), summary.feasibility_line(answer)]
        lines += [
            summary.gain_line(answer),
            *summary.output_lines(answer),
            _confidence_line(selection, answer.stopped_by),
        ]
        if next_best := [_rival_text(rival) for rival in rivals if rival.mean is not None]:
            lines.append(f"Next best: {', '.join(next_best)}.")
        if selection.common_seeds:
            lines.append("Results on the same seed were correlated, so rows were compared by seed.")
        return lines

    def page(self, answer: Answer) -> Page:
        """Return the sections on the alternatives, the budget and the predictions."""
        from simwright.kinds.selection import charts
        from simwright.kinds.selection.leaderboard import Leaderboard

        board, selection = Leaderboard.from_run(self.run), answer.selection
        kind, any_results = board.kind, bool(board.counts.any())
        indices = {row: index for index, row in enumerate(kind.numbers)}
        guarantee = selection.guarantee if selection else None
        pick = indices[selection.row] if selection else None
        first_rows = guarantee.still_in if guarantee else [selection.row] if selection else []
        order = board.order(indices[row] for row in first_rows)
        leaders = [board.standing(index) for index in order[:MAX_ROWS]]
        predictors = list(kind.predictions)[:MAX_PREDICTORS] if any_results else []
        correlations, baseline = board.correlations(), None
        if kind.baseline and answer.design:
            baseline = _cell_texts({name: kind.baseline.get(name) for name in answer.design})
        charted = any_results and len(order) > len(leaders)
        values = {
            "design": answer.design and _cell_texts(answer.design),
            "baseline": baseline,
            "confidence_line": _confidence_line(selection, answer.stopped_by) if selection else "",
            "mean_text": _mean_text,
            "size": len(order),
            "paired": bool(board.paired.any()),
            "leaders": [(standing, _cell_texts(standing.design)) for standing in leaders],
            "leaders_scale": charts.leaders_scale(leaders),
            "still_in": guarantee.still_in if guarantee and not guarantee.met else [],
            "means_chart": charts.means_by_rank(board, order, pick) if charted else None,
            "spent_chart": charts.replications_by_rank(board, order, pick) if any_results else None,
            "bands": _spending_bands(board.spent[order].tolist()),
            "predictors": [
                (name, correlations[name], charts.means_by_prediction(board, name, pick))
                for name in predictors
            ],
            "all_predictors": list(kind.predictions),
        }
        sections = [
            Section("selection/alternatives", "The alternatives", any_results),
            Section("selection/budget", "Where the budget went", any_results and len(order) > 1),
            Section("selection/predictions", "Predictions against results", predictors),
        ]
        return Page(sections, values, "selection/answer", method=kind.method(self.run.spec))

    def tables(self) -> dict[str, Callable[[], ExportTable]]:
        """Add the table of each alternative's mean and interval."""
        from simwright.kinds.selection.leaderboard import leaderboard_table

        return super().tables() | {"alternatives": partial(leaderboard_table, run=self.run)}

    def recommend(self) -> Recommendation | None:
        """Return the alternative that leads so far."""
        from simwright.kinds.selection.leaderboard import leader_so_far

        return leader_so_far(self.run)


def _confidence_line(selection: SelectionAnswer, stopped_by: str | None) -> str:
    """State the guarantee, the rows that are still in, or the probability of correct selection."""
    if guarantee := selection.guarantee:
        claim = (
            f"within {guarantee.tolerance:g} of the best, at {100 * guarantee.confidence:g}% "
            "confidence"
        )
        if guarantee.met and guarantee.rarest_event:
            return (
                f"Guarantee: the pick is {claim}. It allows for skewed results, and for events as "
                f"rare as 1 replication in {1 / guarantee.rarest_event:,.0f}."
            )
        if guarantee.met:
            # A stored run without `rarest_event` was screened by Kim and Nelson's boundary.
            assumption = ", if results are roughly normal" if selection.method == "kn" else ""
            return f"Guarantee: the pick is {claim}{assumption}."
        rows = ", ".join(map(str, guarantee.still_in[:MAX_ROWS]))
        if guarantee.remaining > MAX_ROWS:
            rows += f" and {guarantee.remaining - MAX_ROWS:,} more"
        ended, more = ("time", "a time_limit") if stopped_by else ("budget", "a higher budget")
        return (
            f"No guarantee: the {ended} ended before the pick was shown to be {claim}. "
            f"Still in, best first: rows {rows}. To go on, resume with {more}."
        )
    if (pcs := selection.estimated_probability) is None:
        return ""
    text = "over 99%" if pcs > 0.99 else "under 1%" if pcs < 0.01 else f"about {pcs:.0%}"
    return f"Estimated probability that it is the best: {text}. This is not a guarantee."


def _mean_text(standing: Standing) -> str:
    """Return a text such as `41.2 ± 1.1`."""
    if standing.mean is None:
        return "no result"
    width = 0.0 if standing.high is None else standing.high - standing.mean
    mean = summary.number(standing.mean, width)
    return f"{mean} ± {summary.number(width, width)}" if width else mean


def _rival_text(rival: Standing) -> str:
    facts = [_mean_text(rival)]
    if rival.feasible is False:
        facts.append("over a limit")
    if rival.failures:
        facts.append(f"{rival.failures:,} failed")
    return f"row {rival.row} ({', '.join(facts)})"


def _cell_text(value: Any) -> str:
    if isinstance(value, list | dict) or value is None:
        return json.dumps(value, ensure_ascii=False)
    return summary.setting(value)


def _cell_texts(design: Design) -> Design:
    """Turn all but numbers into text, since the shared templates take a dict to be shares."""
    return {
        name: value if isinstance(value, int | float) else _cell_text(value)
        for name, value in design.items()
    }


def _spending_bands(spent_by_rank: list[int]) -> list[tuple[str, int, float]]:
    """Return the label, the replications and their share for each band of ranks."""
    size, total, bands = len(spent_by_rank), max(sum(spent_by_rank), 1), []
    for start, end in pairwise([*(start for start in _BAND_STARTS if start < size), size]):
        label = f"Place {end}" if end == start + 1 else f"Places {start + 1:,} to {end:,}"
        spent = sum(spent_by_rank[start:end])
        bands.append((label, spent, spent / total))
    return bands
