"""The steps that follow the search in a study with several objectives, whatever it searched.

`choose_short_list` journals the front as the search's results show it, and a few of its designs.
`confirm_front` runs those on fresh common seeds, and journals the answer. The numerics import
SciPy, so they are imported on demand.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from pydantic import BaseModel

from simwright.core.answer import FrontPoint, TradeOffAnswer
from simwright.core.contract import Json, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.front_budget import MAX_SHORT_LIST, short_list_size
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design, design_text
from simwright.core.wording import counted
from simwright.graphs.confirm import (
    MAX_FAILURE_RATE,
    build_answer,
    replicate,
    require_results,
    too_many_failures,
)
from simwright.graphs.plan_sentences import describe_goal, describe_limits
from simwright.graphs.run import ActiveRun
from simwright.runtime.kind import Setup

if TYPE_CHECKING:
    from simwright.tools.front.confirmation import ConfirmedFront, FrontEstimator

_SHORT_LIST = "short list"
# Returns the front that some results show, with none of its points confirmed.
FindFront = Callable[[Sequence[Result]], list[FrontPoint]]


class ShortList(BaseModel):
    """The front at the end of the search, and those of its `designs` that are to be confirmed."""

    front: list[FrontPoint]
    designs: list[Design]


def describe_front_budget(setup: Setup, over: str = "") -> list[str]:
    """Return the lines of the plan that state the goal and the shares of the budget."""
    budget, problem = setup.budget(setup.spec.budget), setup.problem
    purpose = f"to confirm up to {short_list_size(problem, budget.confirm)} designs on the front"
    shares = {
        "to search": budget.search,
        "to check the history" if problem.deterministic else purpose: budget.confirm,
        "for the baseline": budget.baseline,
    }
    return [describe_goal(problem, over), *describe_limits(setup.spec, shares)]


def choose_short_list(run: ActiveRun, start: int, find_front: FindFront) -> None:
    """Journal the front that the results before position `start` show, and its short list."""
    from simwright.tools.front.candidates import short_list

    run.end_search()
    run.driver.wait_for_results("short list")

    def choose() -> ShortList:
        run.progress.phase("Choosing a short list")
        if not (front := find_front(run.known_results(start))):
            raise SimulatorError(
                f"No replication gave a result. The first error:\n{run.driver.first_failure()}"
            )
        problem = run.problem
        if not problem.deterministic:
            size = short_list_size(problem, run.budget.confirm)
            return ShortList(front=front, designs=short_list(problem, front, size))
        # One result confirms a design. The order decides which rows of a history get one.
        first = short_list(problem, front, MAX_SHORT_LIST)
        rest = [point.design for point in front if point.design not in first]
        return ShortList(front=front, designs=[*first, *rest])

    run.once(_SHORT_LIST, "", ShortList, choose)


def confirm_front(run: ActiveRun, start: int, refit: FindFront | None = None) -> int:
    """Confirm the short list, journal the answer, and return the end position.

    `refit` finds the unconfirmed part of the front again, now with the confirming results too.
    """
    from simwright.tools.front.confirmation import FrontEstimator

    run.progress.phase("Confirming the short list")
    listed = ShortList.model_validate(run.record.records(_SHORT_LIST)[""]["value"])
    run_designs = _look_up if run.problem.deterministic else _replicate
    end, samples, baseline = run_designs(run, start, listed.designs)
    unconfirmed = listed.front
    # Under a time limit the confirmation has used up the time.
    if refit and not run.problem.deterministic and not run.stopping.fills_time:
        unconfirmed = run.once("front", "", list[FrontPoint], lambda: refit(run.known_results(end)))
    failed = [sample[0].request.design for sample in samples if not any(r.ok for r in sample)]
    estimator = FrontEstimator(run.problem, run.results_before(end))
    front = estimator.front(
        _reliable(run, samples), [point for point in unconfirmed if point.design not in failed]
    )
    _note_left_out(run, front)
    run.note_time_limit()
    run.keep("answer", "", _answer(run, estimator, front, baseline))
    return end


def _replicate(
    run: ActiveRun, start: int, designs: list[Design]
) -> tuple[int, list[list[Result]], list[Result]]:
    """Return the end position, and the results of each design and any baseline on fresh seeds."""
    baseline = run.spec.baseline
    compared = [*designs, baseline] if baseline else designs
    # A baseline that is on the short list is run only once on each seed.
    distinct = len(designs) + bool(baseline and baseline not in designs)
    count = (run.budget.confirm + run.budget.baseline) // distinct
    streams = range(RESERVED_STREAMS + start, RESERVED_STREAMS + start + count)
    end, samples = replicate(
        run, start, [[Request(d, stream=s) for d in compared] for s in streams]
    )
    return end, samples[: len(designs)], samples[-1] if baseline else []


def _look_up(
    run: ActiveRun, start: int, designs: list[Design]
) -> tuple[int, list[list[Result]], list[Result]]:
    """Do the same for a deterministic simulator, which runs only designs that it has not yet."""

    def first_results(end: int) -> dict[str, list[Result]]:
        return {design_text(r.request.design): [r] for r in reversed(run.results_before(end))}

    known, baseline = first_results(start), run.spec.baseline
    untried = [design for design in designs if design_text(design) not in known][
        : run.budget.confirm
    ]
    if baseline and run.budget.baseline and design_text(baseline) not in known:
        untried.append(baseline)
    end = replicate(run, start, [[*map(Request, untried)]])[0] if untried else start
    known = first_results(end)
    samples = [known[design_text(design)] for design in designs if design_text(design) in known]
    return end, samples, run.driver.baseline_results()[:1]


def _reliable(run: ActiveRun, samples: list[list[Result]]) -> list[list[Result]]:
    """Return the samples of the designs that mostly worked, or else of the one that worked most."""
    if not samples:
        raise too_many_failures("The short list", 0, 0, "replication", run.driver.first_failure())
    least = 1 if run.problem.deterministic else 2
    worked = [sum(result.ok for result in sample) for sample in samples]
    enough = max(least, (1 - MAX_FAILURE_RATE) * len(samples[0]))
    reliable = [sample for sample, count in zip(samples, worked, strict=True) if count >= enough]
    if not reliable:
        reliable = [samples[worked.index(max(worked))]]
        require_results(run, reliable[0], "Even the most reliable design on the front", least=least)
    if dropped := len(samples) - len(reliable):
        run.note(
            "failed confirmations",
            f"The front leaves out {counted(dropped, 'design')} of the short list that failed more "
            "often than not.",
        )
    return reliable


def _note_left_out(run: ActiveRun, front: "ConfirmedFront") -> None:
    reasons = {
        "broke a limit": front.broken,
        "did worse than another in every objective": front.beaten,
    }
    if parts := [f"{counted(n, 'design')} that {reason}" for reason, n in reasons.items() if n]:
        run.note("left out", f"From the short list, the front leaves out {', and '.join(parts)}.")


def _answer(
    run: ActiveRun, estimator: "FrontEstimator", front: "ConfirmedFront", baseline: list[Result]
) -> Json:
    """Return the journal's answer, whose shared fields are about the balanced point."""
    from simwright.tools.confirmation.estimates import Estimates
    from simwright.tools.confirmation.failures import failure_rate

    first, point = run.problem.objective, front.points[front.balanced]
    sample = front.samples[front.balanced]
    gains = estimator.gains(sample, baseline) if baseline else {}
    alone = [run.problem.with_objective(objective) for objective in run.problem.objectives]
    trade_off = TradeOffAnswer(
        objectives={p.objective: "maximize" if p.maximize else "minimize" for p in alone},
        measures={p.objective: p.measure.description for p in alone if p.measure},
        outputs={p.objective: p.output for p in alone if not (p.measure and p.measure.event)},
        steps=estimator.steps(front),
        baseline=estimator.estimates(baseline) if gains else {},
        gains=gains,
    )
    estimates = Estimates(
        estimate=point.estimates[first],
        verdicts=point.constraints,
        failure_rate=failure_rate(sample),
        baseline=trade_off.baseline.get(first),
        baseline_verdicts=estimator.verdicts(baseline) if gains else (),
        gain=gains.get(first),
    )
    rows = {design_text(design): row for row, design in run.setup.kind.designs_by_row.items()}
    points = [p.model_dump() | {"row": rows.get(design_text(p.design))} for p in front.points]
    answer = build_answer(run, point.design, estimates, expects_gain=bool(run.spec.baseline))
    return answer | {"front": points, "trade_off": trade_off.model_dump()}
