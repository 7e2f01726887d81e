"""A selection's part of the answer: the winner, how sure that is, and notes on the other rows."""

import numpy as np

from simwright.core.answer import Guarantee, SelectionAnswer
from simwright.core.arrays import Flags
from simwright.core.contract import Json
from simwright.core.errors import SimulatorError
from simwright.graphs.run import ActiveRun
from simwright.kinds.selection.kind import SelectionKind
from simwright.kinds.selection.leaderboard import Leaderboard
from simwright.runtime.tables.table import format_rows
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.constrained import ConstrainedRule
from simwright.tools.selection.pcs import estimate_pcs
from simwright.tools.selection.selectors import FixedBudgetSelector, IndifferenceZoneSelector

# These bound the size of `result.json`.
MAX_LEADERS, MAX_STILL_IN = 20, 1000
# A pick that fails this many times as often as its rivals may lead only because its bad draws
# failed, so no probability is stated for it.
SUSPECT_FAILURE_RATIO = 2

_Selector = FixedBudgetSelector | IndifferenceZoneSelector


def pick_winner(run: ActiveRun, end: int) -> Json:
    """Return the `winner`'s index and the answer's `selection`, from the results before `end`."""
    kind, selector = SelectionKind.of(run.setup.kind), run.driver.optimizer
    if isinstance(selector, FixedBudgetSelector):
        board, winner = Leaderboard(kind, selector), selector.pick()
        survivors = [] if winner is None else [winner]
    else:
        assert isinstance(selector, IndifferenceZoneSelector), "the screening has just run"
        results = run.results_before(end)
        board, survivors = Leaderboard.from_results(kind, run.problem, results), selector.ranking()
    if not survivors or not board.counts.any():
        raise SimulatorError(
            f"No alternative gave usable results. The first error:\n{run.driver.first_failure()}"
        )
    winner, pcs, guarantee = survivors[0], None, None
    if run.spec.confidence:
        guarantee = _guarantee(run, board, selector, survivors)
    elif isinstance(selector, FixedBudgetSelector) and not run.problem.has_risk:
        pcs = _probability_correct(selector, winner)
    _note_failures(run, board, selector, winner)
    _note_results(run, board, winner)
    selection = SelectionAnswer(
        row=kind.numbers[winner],
        alternatives=len(kind.designs),
        method=kind.method(run.spec),
        leaders=[board.standing(index) for index in board.order(survivors)[:MAX_LEADERS]],
        estimated_probability=pcs,
        guarantee=guarantee,
        predictors=board.correlations(),
        common_seeds=bool(board.paired.any()),
    )
    return {"winner": winner, "selection": selection.model_dump()}


def _guarantee(
    run: ActiveRun, board: Leaderboard, selector: _Selector, survivors: list[int]
) -> Guarantee:
    """Return the state of the guarantee, and note why it could not be met."""
    if isinstance(selector, IndifferenceZoneSelector):
        zone = selector.screening.zone
        met, rarest_event = selector.finished, zone.rarest_event
        if not met and selector.all_results_equal:
            run.note(
                "never varied",
                "Every replication gave the same result, so nothing shows how large a rare event "
                "would be, and no guarantee can be given.",
            )
        elif not met and board.spent.sum() < (least := zone.min_total(len(board.spent))):
            run.note(
                "too few",
                f"To allow for rare events, the guarantee takes at least {least:,} replications "
                "besides those that estimate the winner. If you know that the output has no such "
                "events, raise settings.kn.rarest_event, up to 0.5.",
            )
    else:
        # With no noise or no rival, one replication of each alternative is enough.
        met, rarest_event = bool((board.spent > 0).all()), None
    return Guarantee(
        confidence=run.spec.confidence,
        tolerance=run.spec.tolerance,
        met=met,
        remaining=len(survivors),
        still_in=[board.kind.numbers[index] for index in survivors[:MAX_STILL_IN]],
        rarest_event=rarest_event,
    )


def _probability_correct(selector: FixedBudgetSelector, winner: int) -> float | None:
    """Estimate the PCS of any method by the model of `auto`, whose calibration is measured."""
    samples, alternatives, rule = selector.samples, selector.alternatives, selector.rule
    rivals = samples.masked(samples.counts, 0)[0] > 0
    rivals[winner] = False
    if alternatives.problem.deterministic or not rivals.any() or not samples.variances.any():
        return None
    failures, tries = selector.failures, selector.failures + samples.counts[0]
    rivals_rate = failures[rivals].sum() / tries[rivals].sum()
    if failures[winner] / tries[winner] > SUSPECT_FAILURE_RATIO * rivals_rate:
        return None
    feasibility = rule.feasibility(samples)[1] if isinstance(rule, ConstrainedRule) else None
    posterior = GceiRule(alternatives.predicted_losses).posterior(samples)
    pcs = estimate_pcs(samples, posterior, np.array([winner]), feasibility)
    return round(min(float(pcs[0]), 1), 4)


def _note_failures(run: ActiveRun, board: Leaderboard, selector: _Selector, winner: int) -> None:
    advice = "To weigh failures against the objective, give failure_value."
    failing = selector.mostly_failing | ((board.counts == 0) & (board.failures > 0))
    if failing.any():
        run.note("failing", f"Set aside for failing more often than not: {_rows(board, failing)}.")
    if (less_reliable := selector.less_reliable & ~failing).any():
        rows = _rows(board, less_reliable)
        run.note("outranked", f"Set aside for clearly failing more than another: {rows}. {advice}")
    if failures := int(board.selector.failures[winner]):
        run.note(
            "survivors",
            f"The pick failed in {failures:,} of the {board.spent[winner]:,} replications that "
            "chose it. The comparison, and any guarantee or probability, use only those that "
            f"worked. {advice}",
        )


def _note_results(run: ActiveRun, board: Leaderboard, winner: int) -> None:
    """Note untried rows, a tie, or a simulator that seems to ignore its seed."""
    if (untried := board.spent == 0).any():
        run.note("untried", f"The budget ended before {_rows(board, untried)} could be tried.")
    tied = (board.means == board.means[winner]) & board.feasible
    if tied.sum() > 1 and not board.variances[tied].any():
        rows = _rows(board, tied)
        run.note("tie", f"There is a tie: {rows} gave the same {run.problem.objective}.")
    # A few replications of a binary output may all agree by chance.
    binary = np.isin(board.means[board.counts > 0], (0, 1)).all()
    never_varied = board.counts.max() > 1 and not board.variances.any()
    if never_varied and not binary and not run.problem.deterministic:
        run.note(
            "identical",
            "No alternative's results ever varied. If the simulator is random, check that it uses "
            "its seed. If it is not, set deterministic = true.",
        )


def _rows(board: Leaderboard, marked: Flags) -> str:
    return format_rows([board.kind.numbers[index] for index in np.flatnonzero(marked)])
