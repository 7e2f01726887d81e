"""The confirmation in a world: the design, and any baseline, are played on fresh long runs.

Both start from the world's first state, on common random numbers. So neither inherits anything from
the other, or from the designs that the search passed through.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from simwright.core.contract import Json, Request, Result
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.confirm import build_answer, paired_answer, too_many_failures
from simwright.graphs.run import ActiveRun
from simwright.kinds.world.groups import MAX_ESTIMATES, estimate_groups
from simwright.kinds.world.kind import world_setup
from simwright.kinds.world.outputs import RoundSample, confirming_sample
from simwright.tools.confirmation.intervals import estimate_rate
from simwright.tools.confirmation.long_runs import (
    RoundOutputs,
    RunLayout,
    estimate_long_runs,
    has_settled,
    one_long_run,
    plan_runs,
    with_run_means,
)

# The confirmation also gets the search's unused rounds, up to its own share plus this many.
MAX_SPARE_ROUNDS = 50
# For a world that settles slowly, the note suggests this many times the confirming rounds.
SUGGESTED_GROWTH = 4


def confirm_design(
    run: ActiveRun, winner: Design, settling: int | None = None, *, takes_spare: bool = True
) -> None:
    """Confirm the winner and journal the answer.

    `settling` is the number of rounds that the search saw the world take to adapt. Unless it
    `takes_spare`, the confirmation leaves the search's unused rounds unspent.
    """
    baseline, one_shot = run.record.baseline, world_setup(run.setup).world.one_shot
    designs = {"confirm": winner} | ({"baseline": baseline} if baseline else {})
    run.progress.phase("Confirming the design on long runs")
    stored = run.journal.get("confirmation", run.context("").key)
    plan = stored or _plan(run, len(designs), settling, takes_spare)
    if one_shot:
        results = _play(run, designs, plan["start"], plan["runs"], plan["rounds"])
        outputs = [RoundOutputs.from_results(runs, run.problem.targets) for runs in results]
    else:
        outputs = _play_long_runs(run, designs, plan)
    failed = np.isnan(outputs[0].values[run.problem.objective])
    if 2 * failed.sum() > failed.size or (~failed).sum() < 2:
        raise too_many_failures("The design", failed.sum(), failed.size, "round", outputs[0].error)
    if run.budget.lab:
        # The report sets these rounds beside what people did under the same designs in a lab.
        lab_designs = world_setup(run.setup).lab_designs
        each = run.budget.lab // len(lab_designs)
        lab = [Request(design, each, context={"branch": "lab"}) for design in lab_designs]
        run.driver.run_batch(lab, plan["start"] + failed.size * len(designs), "confirm")
    if one_shot:
        means = [[with_run_means(result, 0) for result in side] for side in results]
        answer = paired_answer(run, winner, means[0], means[1] if baseline else [], [])
    else:
        answer = _long_run_answer(run, outputs)
    if failed.any():
        answer["failure_rate"] = estimate_rate(failed.ravel().astype(float).tolist()).model_dump()
    sample = confirming_sample(run.journal, winner, baseline)
    run.keep("answer", "", answer | {"groups": groups_for_answer(run, sample)})


def groups_for_answer(run: ActiveRun, sample: RoundSample) -> list[Json]:
    """Return the answer's estimates by group, and note any that there was no room for."""
    groups, left_out = estimate_groups(run.journal, run.problem, sample)
    if left_out:
        run.note(
            "groups",
            f"An answer has room for {MAX_ESTIMATES} estimates by group, so the last ones are left "
            "out, actions before outputs. The transcript has every agent's values.",
        )
    return [group.model_dump() for group in groups]


def _plan(run: ActiveRun, design_count: int, settling: int | None, takes_spare: bool) -> Json:
    """Journal and return where the confirmation starts, and each design's runs and rounds."""
    # A step that was begun under a larger budget may have left rounds beyond the search's end.
    start = max(run.journal.tally().end, run.segment.start)
    if run.segment.design is None:
        spare = max(run.search_end - start, 0) // design_count if takes_spare else 0
        total = run.budget.confirm + min(spare, run.budget.confirm + MAX_SPARE_ROUNDS)
    else:
        earlier = [plan.get("settling") for plan in run.journal.all("confirmation").values()]
        total, settling = run.segment.size // design_count, earlier[-1] if earlier else None
    layout = plan_runs(total, settling, one_shot=world_setup(run.setup).world.one_shot)
    plan = {**dataclasses.asdict(layout), "start": start, "total": total, "settling": settling}
    run.keep("confirmation", "", plan)
    return plan


def _play(
    run: ActiveRun,
    designs: Mapping[str, Design],
    position: int,
    trajectories: int,
    rounds: int,
    after: Sequence[Result] = (),
) -> list[list[Result]]:
    """Play each design, from the world's first state or from where its run in `after` ended."""
    starts = [result.end for result in after] or [None] * len(designs)
    stream = RESERVED_STREAMS + position
    requests = [
        Request(design, trajectories, stream, start, rounds, {"branch": branch, "carry_on": True})
        for (branch, design), start in zip(designs.items(), starts, strict=True)
    ]
    results = run.driver.run_batch(requests, position, "confirm")
    return [results[first : first + trajectories] for first in range(0, len(results), trajectories)]


def _play_long_runs(
    run: ActiveRun, designs: Mapping[str, Design], plan: Json
) -> list[RoundOutputs]:
    """Play one run of each design. Then play more runs if it settled, or else continue that run."""
    targets, start = run.problem.targets, plan["start"]
    length = plan_runs(plan["total"], plan["settling"], one_shot=False).rounds
    results = [first for (first,) in _play(run, designs, start, 1, length)]
    outputs = [RoundOutputs.from_results([result], targets) for result in results]
    if length == plan["total"]:
        return outputs
    position = start + length * len(designs)
    layout = RunLayout(plan["runs"], plan["rounds"], plan["skipped"])
    # The choice is journalled, so that a resume on another machine does not make it differently.
    if not plan.get("chosen"):
        if not has_settled(run.problem, outputs):
            layout = one_long_run(plan["total"])
        run.keep("confirmation", "", plan | dataclasses.asdict(layout) | {"chosen": True})
    if layout.runs > 1:
        later = _play(run, designs, position, layout.runs - 1, length)
    else:
        later = _play(run, designs, position, 1, layout.rounds - length, results)
    return [
        first.joined(RoundOutputs.from_results(rest, targets), as_new_runs=layout.runs > 1)
        for first, rest in zip(outputs, later, strict=True)
    ]


def _long_run_answer(run: ActiveRun, outputs: Sequence[RoundOutputs]) -> Json:
    estimates = estimate_long_runs(run.problem, outputs)
    values = outputs[0].values[run.problem.objective]
    if estimates.estimate is None:
        failed = int(np.isnan(values).sum())
        raise too_many_failures("The design", failed, values.size, "round", outputs[0].error)
    answer = build_answer(run, outputs[0].design, estimates, expects_gain=bool(run.record.baseline))
    if estimates.settles_slowly:
        run.note(
            "unsettled",
            "The world settles slowly compared with a confirming run of "
            f"{counted(values.shape[1], 'round')}, so the long-run values are extrapolated and "
            "their intervals allow for that. To narrow them, resume the run with "
            f"confirm = {SUGGESTED_GROWTH * values.size}.",
        )
    return answer
