"""The end of a run in a world: the design, and any baseline, are played on fresh long runs."""

import dataclasses
from collections.abc import Sequence

from simwright.core.contract import Json, Optimizer, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.rounds import rounds_in
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.finishing import stated_answer
from simwright.graphs.world_run import WorldRun
from simwright.tools.confirmation.long_runs import LongRuns, averaged, drift, plan_runs

# A search that is too short to see slow adaptation has not shown that there is none.
LEAST_WARM_UP = 3


def confirm(run: WorldRun, position: int, winner: Design, searcher: Optimizer | None) -> None:
    """Journal the answer.

    The runs fork from where the search's trajectory ended, which is nearer to the design's steady
    state than the world's first round is. They also get the rounds that the search left over.
    """
    world, baseline, budget = run.staging.world, run.spec.baseline, run.budget
    designs = {"confirm": winner} | ({"baseline": baseline} if baseline else {})
    settling: int | None = getattr(searcher, "settling", None)
    run.progress.phase("Confirming the design on long runs")
    if (kept := run.journal.get("confirmation", run.context("").key)) is None:
        # A step that was begun under a larger budget may have left rounds beyond the search's end.
        start = max(position, run.journal.tally().end)
        spare = min(max(run.spans[-1][1] - start, 0) // len(designs), budget.confirm + 50)
        planned = plan_runs(budget.confirm + spare, settling, one_shot=world.one_shot)
        run.keep("confirmation", "", kept := {**dataclasses.asdict(planned), "start": start})
    plan, start = LongRuns(kept["runs"], kept["rounds"], kept["skipped"]), kept["start"]
    state, stream = getattr(searcher, "state", None), RESERVED_STREAMS + start
    requests = [
        Request(design, plan.runs, stream, state, plan.rounds, {"branch": branch})
        for branch, design in designs.items()
    ]
    each = budget.lab // max(1, len(run.staging.lab_designs))
    lab = [Request(design, each, context={"branch": "lab"}) for design in run.staging.lab_designs]
    played = run.driver.play(requests, start, "confirm")
    run.driver.play(lab, start + rounds_in(requests), "confirm")
    ours, theirs = played[: plan.runs], played[plan.runs :]
    if len(worked := [result for result in ours if result.ok]) < 2:
        cause = next(result.error for result in ours if result.error)
        raise SimulatorError(
            f"The design failed in {len(ours) - len(worked)} of its {len(ours)} confirming runs, "
            f"so it cannot be recommended. The first error:\n{cause}"
        )
    if len(worked) < len(ours):
        run.note(
            "failed confirmations",
            f"{len(ours) - len(worked)} of the {len(ours)} confirming runs failed. The estimate "
            "holds for the runs that work.",
        )
    if not world.one_shot:
        _check_settled(run, plan, worked, [result for result in theirs if result.ok], settling)
    means = [[averaged(result, plan.skipped) for result in own] for own in (ours, theirs)]
    answer: Json = stated_answer(run, winner, means[0], means[1], [])
    run.keep("answer", "", answer)


def _check_settled(
    run: WorldRun,
    plan: LongRuns,
    ours: Sequence[Result],
    theirs: Sequence[Result],
    settling: int | None,
) -> None:
    """The baseline's runs set out from the design's state, so they have the furthest to go."""

    def trends(results: Sequence[Result]) -> str:
        moves = {
            name: drift([result.arrays[name].tolist() for result in results], plan.skipped)
            for name in (run.problem.targets if results else ())
        }
        return " and ".join(
            f"{name} was still {'rising' if moved > 0 else 'falling'}"
            for name, moved in moves.items()
            if moved
        )

    moving = [
        f"{trend} {where}"
        for trend, where in (
            (trends(ours), "in them"),
            (trends(theirs), "under the baseline, so its value and the gain may be far out"),
        )
        if trend
    ]
    if moving:
        why = ", and ".join(moving)
    elif plan.skipped < max(settling or 0, LEAST_WARM_UP):
        why = f"each had only {counted(plan.skipped, 'round')} to settle"
    else:
        return
    run.note(
        "unsettled",
        f"Warning: the confirming runs may be too short to show the long-run value: {why}. "
        "Raise confirm, as in `simwright resume DIR --budget N --confirm M`.",
    )
