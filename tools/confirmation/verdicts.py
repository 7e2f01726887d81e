"""What the winner's fresh replications say about its limits and its gain over the baseline."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from simwright.core.answer import Estimate, Verdict
from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.tools.confirmation.intervals import CEILING, allow_for_unseen, estimate_mean


def estimate_of(
    problem: Problem,
    terms: Mapping[str, float],
    results: Sequence[Result],
    others: Sequence[Result] = (),
) -> Estimate:
    """The mean of a linear form in outputs and variables, over the results that worked.

    The run's `others` show whether a sample that never varies means an output without noise.
    """

    def value(result: Result) -> float:
        known = {**result.values, **problem.space.flatten(result.request.design)}
        return math.fsum(w * min(max(known[name], -CEILING), CEILING) for name, w in terms.items())

    def repeats() -> Iterator[list[float]]:
        by_design: dict[str, list[float]] = {}
        for result in others:
            if result.ok:
                by_design.setdefault(str(result.request.design), []).append(value(result))
        yield from by_design.values()

    return allow_for_unseen(estimate_mean([value(r) for r in results if r.ok]), repeats())


def judge_limit(
    problem: Problem, limit: Constraint, results: Sequence[Result], others: Sequence[Result] = ()
) -> Verdict:
    """Met if the whole interval is within the bound, broken if none of it is, else undecided."""
    # The parser turns `service >= 0.9` round. It is shown the way that the user wrote it.
    flip = -1.0 if max(limit.terms.values()) < 0 else 1.0
    terms = {name: flip * weight for name, weight in limit.terms.items()}
    estimate = estimate_of(problem, terms, results, others)
    if 0 < flip * limit.bound < 1 and estimate.mean in (0, 1):
        # A yes or no that is limited to a fraction is a rate, even if it never happened to vary.
        estimate = allow_for_unseen(estimate, [(0, 1)])
    best, worst = sorted((flip * estimate.low, flip * estimate.high))
    verdict: Literal["met", "broken", "undecided"] = "undecided"
    if limit.admits(worst):
        verdict = "met"
    elif not limit.admits(best):
        verdict = "broken"
    quantity = " + ".join(name if w == 1 else f"{w:g} * {name}" for name, w in terms.items())
    return Verdict(
        constraint=limit.text,
        verdict=verdict,
        quantity=quantity.replace("+ -1 * ", "- ").replace("+ -", "- "),
        bound=flip * limit.bound + 0.0,
        estimate=estimate,
    )


def feasibility(verdicts: Sequence[Verdict]) -> bool | None:
    """False if any limit is broken, True if all are met, and otherwise None."""
    found = {verdict.verdict for verdict in verdicts}
    return False if "broken" in found else None if "undecided" in found else True


def paired_gain(
    problem: Problem, winner: Sequence[Result], baseline: Sequence[Result]
) -> Estimate | None:
    """How much better the winner is, over the pairs with a common seed in which both ran."""
    gains = [
        problem.sign * (theirs.values[problem.objective] - ours.values[problem.objective]) + 0.0
        for ours, theirs in zip(winner, baseline, strict=True)
        if ours.ok and theirs.ok
    ]
    return estimate_mean(gains) if len(gains) >= (1 if problem.deterministic else 2) else None
