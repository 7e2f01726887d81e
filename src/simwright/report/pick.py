"""The section "Why this design": the pick beside the best single result, and the finalists."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.core.variables import Design
from simwright.report.summary import number
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run


@dataclass(frozen=True)
class DesignResults:
    """A summary of one design's replications. `limits` has each constrained quantity's mean.

    Where the study has a risk measure, that takes the place of a mean.
    """

    design: Design
    count: int
    mean: float | None
    best: float | None
    limits: list[float | None]
    broken: list[str]


@dataclass(frozen=True)
class BestRunComparison:
    """The pick beside the design with the best single result.

    `replication` is that result's number, or None if it comes from the history.
    """

    pick: DesignResults
    rival: DesignResults
    replication: int | None
    reason: str


@dataclass(frozen=True)
class FinalistRow:
    """A finalist: the model's prediction, its race, and its gap to the pick on common seeds.

    It was `tried` if it had a result before the race.
    """

    expected: float
    margin: float
    race: DesignResults
    failures: int
    gap: float | None
    won: bool
    tried: bool


def best_run(run: Run, winner: Design) -> BestRunComparison | None:
    """Return the comparison, or None if the best single result is the pick's, or shows no risk."""
    problem = run.problem
    if problem.has_risk:
        return None
    simulated = [(r.position + 1, r.result) for r in run.evaluations.values() if r.status == "ok"]
    past = [(None, r) for r in run.history if problem.objective in r.values]
    results = [*simulated, *past]
    if not results:
        return None

    def rank(result: Result) -> tuple[float, bool]:
        return problem.sign * result.values[problem.objective], result.request.design != winner

    replication, best = min(results, key=lambda numbered: rank(numbered[1]))
    if best.request.design == winner:
        return None
    pick, rival = (
        summarise(problem, design, [r for _, r in results if r.request.design == design])
        for design in (winner, best.request.design)
    )
    return BestRunComparison(pick, rival, replication, _reason(problem, pick, rival))


def finalists(run: Run, winner: Design | None) -> list[FinalistRow]:
    """Return the finalists, the pick first, or nothing if there was no race."""
    problem = run.problem
    start = run.searching_segment.start
    rows = [r for r in run.evaluations.values() if r.phase == "race" and r.position >= start]
    stored = run.records("finalists").get("", {}).get("value", []) if rows else []
    winner_values = _by_seed(problem, [row for row in rows if row.design == winner])
    finalist_rows = []
    for finalist in map(Finalist.model_validate, stored):
        raced = [row for row in rows if row.design == finalist.design]
        values = _by_seed(problem, raced)
        common = [seed for seed in values if seed in winner_values]
        gap = _average([values[seed] - winner_values[seed] for seed in common])
        if problem.measure and common:
            own, picked = ([side[seed] for seed in common] for side in (values, winner_values))
            gap = problem.measure.of(own) - problem.measure.of(picked)
        worked = [row.result for row in raced if row.status == "ok"]
        finalist_rows.append(
            FinalistRow(
                expected=problem.sign * finalist.means[0],
                margin=2 * finalist.standard_errors[0],
                race=summarise(problem, finalist.design, worked),
                failures=sum(row.status == "failed" for row in raced),
                gap=gap,
                won=finalist.design == winner,
                tried=finalist.tried,
            )
        )
    return sorted(finalist_rows, key=lambda finalist_row: not finalist_row.won)


def _by_seed(problem: Problem, rows: list[Evaluation]) -> dict[int, float]:
    return {row.seed: row.outputs[problem.output] for row in rows if row.status == "ok"}


def summarise(problem: Problem, design: Design, results: list[Result]) -> DesignResults:
    """Return the summary of a design's results."""
    values = [result.values[problem.output] for result in results]
    limits, broken = [], []
    for limit in problem.limits:
        totals = (limit_total(problem, limit, design, result.values) for result in results)
        total = _average([total for total in totals if total is not None])
        if (measure := limit.measure) and results:
            sample = [result.values[measure.output] for result in results]
            total = limit.terms[measure.output] * measure.of(sample)
        limits.append(None if total is None else _as_written(limit, total))
        if total is not None and not limit.admits(total):
            broken.append(limit.label)
    best = min(values, key=lambda value: problem.sign * value, default=None)
    mean = problem.measure.of(values) if problem.measure and values else _average(values)
    return DesignResults(design, len(values), mean, best, limits, broken)


def _reason(problem: Problem, pick: DesignResults, rival: DesignResults) -> str:
    """Explain why the design with the best single result was not picked."""
    try:
        problem.space.checked(rival.design)
    except InputError:
        return "Its design lies outside the study's bounds or constraints, so it cannot be picked."
    if rival.broken:
        when = f"on average over its {rival.count} replications"
        if rival.count == 1:
            when = "in its one replication"
        return f"Its design broke {rival.broken[0]} {when}, and a design must meet every limit."
    if problem.deterministic:
        return "The pick is based only on results that this run got from the simulator itself."
    if rival.count == 1 or rival.mean is None or pick.mean is None:
        return (
            "Its design ran only once, and the best of many noisy results is usually a lucky one. "
            f"The pick is judged on its {pick.count} replications, and on similar designs."
        )
    gap = abs(rival.mean - pick.mean)
    averages = (
        f"its design averages {number(rival.mean, gap)} over {rival.count} replications, against "
        f"the pick's {number(pick.mean, gap)} over {pick.count}"
    )
    if problem.sign * rival.mean >= problem.sign * pick.mean:
        return f"That replication was a lucky one: {averages}."
    for limit, picked, other in zip(problem.limits, pick.limits, rival.limits, strict=True):
        if picked is not None and other is not None and _as_written(limit, other - picked) > 0:
            return (
                f"It is more than one lucky result: {averages}. But it is closer to breaking "
                f"{limit.label}, and the race favours designs that very likely meet every limit. "
                "More replications might show that this one does too."
            )
    return (
        f"It may be a close call: {averages}. But averages over different seeds are noisy. The "
        "choice also used similar designs, the race on common seeds, and how likely each limit is "
        "to hold, and it was made before the confirming replications."
    )


def _average(values: Sequence[float]) -> float | None:
    """Return the mean, computed so that it cannot overflow, or None if there are no values."""
    return math.fsum(value / len(values) for value in values) if values else None


def limit_total(
    problem: Problem, limit: Constraint, design: Design, outputs: Mapping[str, float]
) -> float | None:
    """Return a constraint's left side in one replication, or None if an output is missing."""
    if not all(name in outputs for name in limit.terms):
        outputs = {**outputs, **problem.space.flatten(design)}
    if not all(name in outputs for name in limit.terms):
        return None
    return sum(weight * outputs[name] for name, weight in limit.terms.items())


def within_limits(problem: Problem, design: Design, outputs: Mapping[str, float]) -> bool:
    """Return whether one replication meets every limit on a mean that it has outputs for."""
    on_means = (limit for limit in problem.limits if not limit.measure)
    totals = ((limit, limit_total(problem, limit, design, outputs)) for limit in on_means)
    return all(total is None or limit.admits(total) for limit, total in totals)


def _as_written(limit: Constraint, total: float) -> float:
    """Return a left side with the sign that the user wrote. The parser negates that of `>=`."""
    return total if max(limit.terms.values()) >= 0 else -total
