"""A tree search's summary and report sections.

Printing a summary needs neither SciPy nor matplotlib, so their users are imported on first use.
"""

from typing import TYPE_CHECKING

import numpy as np

from simwright.core.answer import Answer
from simwright.core.wording import counted
from simwright.kinds.tree.kind import FIRST_MOVE_RECORD, TreeKind, episodes_by_player
from simwright.kinds.tree.simulator import FirstMove
from simwright.kinds.tree.table import RIVAL_DESCRIPTIONS, TreeTable
from simwright.report.presenter import Page, Presenter, Section
from simwright.report.summary import (
    estimate_title,
    failure_line,
    gain_line,
    interval,
    method_line,
    number,
)
from simwright.tools.tree.methods import METHODS

if TYPE_CHECKING:
    from simwright.report.chart import Chart

# How many first actions the summary and the report show.
MAX_SUMMARY_ACTIONS, MAX_REPORT_ACTIONS = 6, 30


class TreePresenter(Presenter):
    """Presents the first move, and how the planner did in whole episodes."""

    @staticmethod
    def summary(answer: Answer) -> list[str]:
        """State the first action, the search's values for the others, and the planner's results."""
        tree, estimate = answer.tree, answer.estimate
        assert tree, "the run is a finished tree search"
        assert estimate, "a finished tree search has an estimate"
        shown, rival = tree.options[:MAX_SUMMARY_ACTIONS], RIVAL_DESCRIPTIONS[tree.rival]
        width = max(len(option.action) for option in shown)
        lines = [
            f"Take this first action: {shown[0].action}",
            f"The search's own values, from {tree.simulations:,} simulations:",
        ]
        for option in shown:
            precision = 4 * (option.doubt or 0)
            value = "not tried" if option.value is None else number(option.value, precision)
            value += f" ± {number(option.doubt, precision)}" if option.doubt else ""
            visits = counted(option.visits, "visit")
            lines.append(f"  {option.action:<{width}}  {value}, in {visits}")
        if rest := len(tree.options) - len(shown):
            lines.append(f"  and {rest:,} more")
        if tree.mix is not None:
            lines.append(
                f"They rest {1 - tree.mix:.0%} on the value function and {tree.mix:.0%} on "
                f"rollouts (mix = {tree.mix:g})."
            )
        unit = answer.summary_facts.labels.unit(answer.objective)
        against = f" against {rival}" if tree.players == 2 else ""
        return [
            *lines,
            f"{estimate_title(answer)}{against}: {interval(estimate, unit=unit)}, from "
            f"{estimate.replications:,} fresh episodes.",
            failure_line(answer, "planner"),
            _tally_line(answer),
            gain_line(answer, "planner", "rival", rival),
        ]

    @staticmethod
    def method_lines(answer: Answer) -> list[str]:
        """Return the line on the planner's method."""
        return [method_line(answer, answer.tree.method if answer.tree else "")]

    def page(self, answer: Answer) -> Page:
        """Return the sections on the first move, the episodes and the game."""
        from simwright.report.scale import Scale
        from simwright.tools.tree.estimates import episode_totals

        run = self.run
        table, record = TreeTable(**run.spec.tree), run.records(FIRST_MOVE_RECORD).get("")
        first_move = FirstMove.model_validate(record["value"]) if record else None
        shown = first_move.options[:MAX_REPORT_ACTIONS] if first_move else []
        ends = [o.value + k * (o.doubt or 0) for o in shown if o.value is not None for k in (-2, 2)]
        planner, rival = (
            episode_totals(run.problem, episodes)
            for episodes in episodes_by_player(run.evaluations.values())
        )
        tally_line = _tally_line(answer)
        return Page(
            sections=[
                Section("tree/options", "The first move", first_move),
                Section("tree/episodes", "Episodes", planner),
                Section("tree/search", "The game and the search"),
            ],
            values={
                "tree": table,
                "rival": RIVAL_DESCRIPTIONS[run.spec.tree["rival"]],
                "policy": METHODS[run.spec.method].summary,
                "first_move": first_move,
                "shown": shown,
                "option_scale": Scale.over(ends),
                "totals": _totals_chart(planner, rival, bool(tally_line)) if planner else None,
                "tally_line": tally_line,
            },
            answer="tree/answer",
            heading=f"Planning in {table.game[:120]}",
            glossary="An episode is one play of the game, from its start to its end.",
            phases={"confirm": "Playing episodes"},
            sizes={"First actions": len(TreeKind.of(run.kind).labels)},
        )


def _tally_line(answer: Answer) -> str:
    """State the wins, draws and losses, if the game has them."""
    if not answer.tree or not (tally := answer.tree.tally):
        return ""
    return f"The planner won {tally.wins:,}, drew {tally.draws:,} and lost {tally.losses:,}."


def _totals_chart(planner: list[float], rival: list[float], win_or_lose: bool) -> "Chart":
    """Chart each episode's total, and the running mean."""
    from simwright.report.chart import BLUE, GREY, Chart, Key
    from simwright.report.scale import Scale

    x_scale = Scale(1, max(len(planner), len(rival), 2))
    y_scale = Scale.over([*planner, *rival, *((-1, 1) if win_or_lose else ())])
    chart = Chart(x_scale.ticks(whole=True), y_scale.ticks())
    for label, totals, colour in (("The rival", rival, GREY), ("The planner", planner, BLUE)):
        if totals:
            counts = np.arange(1, len(totals) + 1)
            chart.dots(x_scale.place(counts), y_scale.place(totals), colour, alpha=0.6)
            drawn = np.unique(np.linspace(0, len(totals) - 1, 500).astype(int))
            means = np.cumsum(totals) / counts
            chart.line(x_scale.place(counts[drawn]), y_scale.place(means[drawn]), colour)
            chart.keys[:0] = [Key(label, colour), Key("Its mean so far", colour, "line")]
    return chart
