"""What the winner's fresh replications say about its limits and its gain over the baseline."""

from collections.abc import Sequence
from typing import Literal

from simwright.core.answer import Estimate, Verdict
from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.tools.confirmation.intervals import estimate_mean


def judge_limit(problem: Problem, limit: Constraint, results: Sequence[Result]) -> Verdict:
    """Met if the whole interval is within the bound, broken if none of it is, else undecided."""
    # The parser turns `service >= 0.9` round. It is shown the way that the user wrote it.
    flip = -1.0 if max(limit.terms.values()) < 0 else 1.0
    design = problem.space.flatten(results[0].request.design)
    estimate = estimate_mean([flip * limit.total({**r.values, **design}) for r in results])
    best, worst = sorted((flip * estimate.low, flip * estimate.high))
    verdict: Literal["met", "broken", "undecided"] = "undecided"
    if limit.admits(worst):
        verdict = "met"
    elif not limit.admits(best):
        verdict = "broken"
    terms = [(flip * weight, name) for name, weight in limit.terms.items()]
    quantity = " + ".join(name if w == 1 else f"{w:g} * {name}" for w, name in terms)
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
