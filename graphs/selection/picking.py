"""The winner of a selection, how sure that is, and what the user should know about the rest."""

import numpy as np

from simwright.core.contract import Json
from simwright.core.errors import SimulatorError
from simwright.core.selection_answer import Guarantee, SelectionAnswer
from simwright.graphs.run import Run
from simwright.graphs.selection.plan import selection_of
from simwright.runtime.selection.standings import Standings
from simwright.runtime.tables.table import name_rows
from simwright.tools.selection.auto import Auto
from simwright.tools.selection.chance import chance_correct
from simwright.tools.selection.limits import Limited
from simwright.tools.selection.selector import Selector
from simwright.tools.selection.sequential import Sequential

MOST_LEADERS, MOST_STILL_IN = 20, 1000


def picked(run: Run, end: int) -> Json:
    """The `winner`'s place in the list, and the answer's `selection` part."""
    kind, spec, method = selection_of(run.setup), run.spec, run.driver.optimizer
    chance = None
    if isinstance(method, Selector):
        standings, winner = Standings(kind, method), method.pick()
        first, failing = [] if winner is None else [winner], method.failing
    else:
        assert isinstance(method, Sequential), "the screening has just run"
        standings = Standings.of(kind, run.problem, run.driver.own(end=end).values())
        first, failing = method.ranking(), method.failing
    if not first or not standings.counts.any():
        raise SimulatorError(
            f"No alternative gave results to go by. The first error:\n{run.driver.first_failure()}"
        )
    if isinstance(method, Selector):
        chance = _chance(method, first[0])
    else:
        _note_assumptions(run, standings, end)
    guarantee = None
    if spec.confidence:
        guarantee = Guarantee(
            confidence=spec.confidence,
            tolerance=spec.tolerance,
            met=len(first) == 1,
            remaining=len(first),
            still_in=[kind.numbers[index] for index in first[:MOST_STILL_IN]],
        )
    _note_rest(run, standings, first[0], failing)
    selection = SelectionAnswer(
        row=kind.numbers[first[0]],
        alternatives=len(kind.designs),
        method=kind.method(spec),
        leaders=[standings.standing(index) for index in standings.order(first)[:MOST_LEADERS]],
        estimated_probability=None if guarantee else chance,
        guarantee=guarantee,
        predictors=standings.correlations(),
    )
    return {"winner": first[0], "selection": selection.model_dump()}


def _chance(selector: Selector, winner: int) -> float | None:
    """Every method's pick is judged by the model of `auto`, whose calibration is measured."""
    samples, field = selector.samples, selector.field
    if field.problem.deterministic or (samples.counts > 0).sum() == 1:
        return None
    if not samples.variances.any():
        return None
    feasible = selector.rule.judge(samples)[1] if isinstance(selector.rule, Limited) else None
    beliefs = Auto(field.predicted_losses).beliefs(samples)
    return round(
        min(float(chance_correct(samples, beliefs, np.array([winner]), feasible)[0]), 1), 4
    )


def _note_rest(run: Run, standings: Standings, winner: int, failing: np.ndarray) -> None:
    def rows(flags: np.ndarray) -> str:
        return name_rows([standings.kind.numbers[index] for index in np.flatnonzero(flags)])

    if (lost := failing | ((standings.counts == 0) & (standings.failures > 0))).any():
        run.note("failing", f"Set aside for failing more often than not: {rows(lost)}.")
    if (untried := standings.counts + standings.failures == 0).any():
        run.note("untried", f"The budget ended before {rows(untried)} could be tried.")
    same = (standings.means == standings.means[winner]) & standings.feasible
    if same.sum() > 1 and not standings.tally.samples.variances[0, same].any():
        run.note("tie", f"There is a tie: {rows(same)} gave the same {run.problem.objective}.")
    noisy = standings.tally.samples.variances.any() or run.problem.deterministic
    # A few replications of a yes or no may all agree by chance.
    yes_or_no = np.isin(standings.means[standings.counts > 0], (0, 1)).all()
    if not (noisy or yes_or_no) and standings.counts.max() > 1:
        run.note(
            "identical",
            "No alternative's results ever varied. If the simulator is random, check that it uses "
            "its seed. If it is not, set deterministic = true.",
        )


def _note_assumptions(run: Run, standings: Standings, end: int) -> None:
    results = run.driver.own(end=end).values()
    values = {result.values[run.problem.objective] for result in results if result.ok}
    if len(values) == 2 and standings.tally.samples.variances.any():
        run.note(
            "two values",
            f"Warning: {run.problem.objective} takes only two values, and the guarantee assumes "
            "roughly normal results. Have each replication return an average of many.",
        )
    if standings.failures[standings.counts > 0].any():
        run.note(
            "retried",
            "Failed replications were tried again on other seeds, so the guarantee is approximate, "
            "and is about the replications that work.",
        )
