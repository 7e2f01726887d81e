"""The graph of a tree search: decide the first move, then measure the planner in fresh episodes.

    decide -> play -> estimate

The search's own value for its choice is biased, by its rollouts and by the act of choosing. So the
estimate comes from whole episodes, each a replication. A later segment keeps the first move, and
adds its episodes to the earlier ones.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict

from simwright.core.answer import GameOutcomes, TreeAnswer
from simwright.core.contract import Result
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.core.seeds import RESERVED_STREAMS, derive_seed
from simwright.core.wording import counted
from simwright.graphs.confirm import build_answer, is_fair_comparison, require_results
from simwright.graphs.plan_sentences import describe_budget
from simwright.graphs.run import ActiveRun
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.kinds.tree.kind import FIRST_MOVE_RECORD, TreeKind, episodes_by_player
from simwright.kinds.tree.simulator import PLANNER, RIVAL, RIVALS_CHOICE, FirstMove, GameSimulator
from simwright.kinds.tree.table import RIVAL_DESCRIPTIONS, TreeTable
from simwright.runtime.execution.failures import describe_exception, outage_in
from simwright.runtime.kind import Setup
from simwright.tools.confirmation.estimates import Estimates
from simwright.tools.confirmation.failures import failure_rate
from simwright.tools.tree.estimates import (
    episode_totals,
    estimate_gain,
    estimate_total,
    estimate_win_draw_loss,
    is_win_draw_loss,
)
from simwright.tools.tree.methods import METHODS, EpisodeTask, decide_tool


class TreeState(TypedDict, total=False):
    """The position in the journal, and the label of the first action."""

    position: int
    action: str


def decide(run: ActiveRun, state: TreeState) -> TreeState:
    """Choose the first move, and journal it."""
    run.progress.phase("Deciding the first move")
    first_move = run.once(FIRST_MOVE_RECORD, "", FirstMove, lambda: _first_move(run))
    return {"action": first_move.options[0].action}


def play(run: ActiveRun, state: TreeState) -> TreeState:
    """Play the episodes. With one player, each seed serves the planner and then the rival."""
    start = state["position"]
    run.progress.phase("Playing episodes")
    designs = [{"player": PLANNER, "action": state["action"]}]
    if run.budget.baseline:
        designs.append({"player": RIVAL, "action": RIVALS_CHOICE})
    name, episodes = run.spec.method, run.budget.total
    task = EpisodeTask(designs, episodes, RESERVED_STREAMS + start)
    call = run.method_call(name, METHODS[name], task, episodes)
    return {"position": run.driver.advance("episodes", call, start + episodes, phase="confirm")}


def estimate(run: ActiveRun, state: TreeState) -> TreeState:
    """Estimate the planner's total and its gain over the rival, and journal the answer."""
    problem, players = run.problem, TreeKind.of(run.setup.kind).players
    first_move = run.recall(FIRST_MOVE_RECORD, "", FirstMove)
    planner, rival = episodes_by_player(run.driver.rows.values())
    require_results(run, planner, "The planner", "episode")
    episodes, playouts = [*planner, *rival], first_move.playouts
    totals = episode_totals(problem, planner)
    tally = baseline = gain = None
    if players == 2 and is_win_draw_loss([*totals, *playouts]):
        win = -problem.sign
        wins, draws, losses = map(totals.count, (win, 0, -win))
        tally = GameOutcomes(wins=wins, draws=draws, losses=losses)
        total = estimate_win_draw_loss(totals)
    else:
        total = estimate_total(problem, planner, episodes, playouts)
    if players == 1 and is_fair_comparison(run, planner, rival, "the planner", "the rival"):
        if gain := estimate_gain(problem, planner, rival, playouts):
            baseline = estimate_total(problem, rival, episodes, playouts)
        else:
            run.note("failed rival", "The rival failed too often for a gain to be measured.")
    _note_gaps(run, first_move, rival)
    tree = TreeAnswer(
        **first_move.model_dump(include={"options", "simulations", "depth", "mix"}),
        method=run.spec.method,
        players=players,
        rival=run.spec.tree["rival"],
        tally=tally,
    )
    estimates = Estimates(total, failure_rate=failure_rate(planner), baseline=baseline, gain=gain)
    answer = build_answer(run, {"action": first_move.action}, estimates)
    run.keep("answer", "", answer | {"tree": tree.model_dump()})
    return {}


WORKFLOW = Workflow(TreeState, decide, {decide: play, play: estimate, estimate: None})


@contextmanager
def open_graph(run: ActiveRun) -> Iterator[GraphStart]:
    """Yield how the workflow starts in this segment."""
    _require_game(run.setup)
    yield GraphStart(run, {"position": run.segment.start})


def describe(setup: Setup) -> list[str]:
    """Return the lines of the plan."""
    _require_game(setup)
    spec, table, budget = setup.spec, TreeTable(**setup.spec.tree), setup.budget(setup.spec.budget)
    rival = RIVAL_DESCRIPTIONS[spec.tree["rival"]]
    shares = {f"by the planner against {rival}": spec.budget}
    if budget.baseline:
        shares = {
            "by the planner": budget.confirm,
            f"by {rival} on the same seeds": budget.baseline,
        }
    return [
        f"{'Maximise' if spec.maximize else 'Minimise'} {setup.problem.objective} in {table.game}, "
        f"from a choice of {counted(len(TreeKind.of(setup.kind).labels), 'first action')}.",
        describe_budget(spec.budget, shares, "episode"),
        f"Method: {spec.method}, with {table.decision_budget} for each decision.",
    ]


def _require_game(setup: Setup) -> GameSimulator:
    if not isinstance(setup.simulator, GameSimulator):
        raise InputError(
            "A study with [tree] plays its game, and takes no other simulator. Use simwright.run "
            "on a study file, or simwright.TreeSearch."
        )
    return setup.simulator


def _first_move(run: ActiveRun) -> FirstMove:
    """Search from the start, unless earlier episodes have already been played with a first move."""
    earlier = list(run.journal.all(FIRST_MOVE_RECORD).values())
    if earlier and any(row.status == "ok" for row in run.driver.rows.values()):
        return FirstMove.model_validate(earlier[-1]["value"])
    seed = derive_seed(run.spec.seed, FIRST_MOVE_RECORD)
    try:
        with _require_game(run.setup).open_match() as match:
            return decide_tool(match.decide_first_move)({"seed": seed})
    except (Exception, SystemExit) as error:  # noqa: BLE001
        if outage := outage_in(error):
            raise RunPaused(
                f"The search for the first move met {outage}. Once that is fixed, run "
                f"`simwright resume DIR`. The error: {describe_exception(error)}"
            ) from None
        cause = error if isinstance(error, InputError) else describe_exception(error)
        raise SimulatorError(f"The search for the first move failed: {cause}") from None


def _note_gaps(run: ActiveRun, first_move: FirstMove, rival: list[Result]) -> None:
    """Note the rival's failed episodes, and first actions that the search never tried."""
    if failed := sum(not episode.ok for episode in rival):
        run.note(
            "failed episodes",
            f"The rival failed in {failed:,} of its {len(rival):,} episodes. Its estimate and "
            "the gain are of those that worked.",
        )
    untried = sum(not option.visits for option in first_move.options)
    # With a prior, the search skips unlikely actions on purpose.
    if untried and not (first_move.simulations and TreeKind.of(run.setup.kind).has_prior):
        run.note(
            "untried",
            f"The search never tried {untried:,} of the {len(first_move.options):,} first actions. "
            "Give it more simulations or time.",
        )
