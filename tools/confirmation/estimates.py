"""Estimates from a design's independent replications: its mean, constraints and gain.

A *quantity* is a linear form in outputs and variables, given as weights by name. Several functions
also take `run_results`, all of the run's results. Those reveal what a small sample may have missed:
outliers, or any variation at all.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean, median
from typing import Literal

import numpy as np

from simwright.core.answer import Estimate, Verdict
from simwright.core.arrays import Flags
from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.measures import Measure
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.tools.confirmation.failures import failure_rate
from simwright.tools.confirmation.intervals import (
    CEILING,
    CONFIDENCE,
    allow_for_unseen,
    estimate_mean,
    estimate_rate,
    estimate_rate_gain,
    is_yes_or_no,
    unseen_chance,
)
from simwright.tools.confirmation.outliers import (
    Outliers,
    allow_for_outliers,
    outliers_in_run,
    uncancelled_outliers,
)
from simwright.tools.confirmation.risk import estimate_measure, estimate_measure_gap

# To see whether noise cancels, this many of the most replicated designs are compared in pairs.
_MAX_COMPARED = 20
# This many of a sample's results show its usual noise well enough. More would only be slower.
_MAX_NEIGHBOURS_FROM_SAMPLE = 200
# A tail is heavy if outliers add this many times the variance of the usual results.
HEAVY_TAIL_RATIO = 3.0


@dataclass(frozen=True)
class Estimates:
    """What a confirmation measured of a design and of any baseline.

    An estimate is None if it does not apply, or if too few replications worked. `verdicts` is None
    for a kind of study that takes no outcome constraints. `capped` says that an output was clipped
    to `CEILING`.
    """

    estimate: Estimate | None
    verdicts: Sequence[Verdict] | None = None
    failure_rate: Estimate | None = None
    baseline: Estimate | None = None
    baseline_verdicts: Sequence[Verdict] = ()
    gain: Estimate | None = None
    capped: bool = False


def estimate_pairs(
    problem: Problem,
    results: Sequence[Result],
    baseline_results: Sequence[Result],
    run_results: Sequence[Result],
) -> Estimates:
    """Estimate a design and any baseline, whose results are paired by seed."""

    def objective(sample: Sequence[Result]) -> Estimate:
        return estimate_objective(problem, sample, run_results)

    def verdicts(sample: Sequence[Result]) -> list[Verdict]:
        return [judge_constraint(problem, limit, sample, run_results) for limit in problem.limits]

    gain = None
    if baseline_results:
        gain = paired_gain(problem, results, baseline_results, run_results)
    worked = [result for result in (*results, *baseline_results) if result.ok]
    return Estimates(
        estimate=objective(results),
        verdicts=verdicts(results),
        failure_rate=failure_rate(results),
        baseline=objective(baseline_results) if gain else None,
        baseline_verdicts=verdicts(baseline_results) if gain else (),
        gain=gain,
        capped=any(abs(r.values[name]) > CEILING for r in worked for name in problem.targets),
    )


def estimate_objective(
    problem: Problem,
    results: Sequence[Result],
    run_results: Sequence[Result] = (),
    confidence: float = CONFIDENCE,
) -> Estimate:
    """Return the objective, a mean or a risk measure, over the results that worked."""
    if problem.measure:
        return _estimate_risk(problem, problem.measure, results, run_results, confidence)
    return estimate_quantity(problem, {problem.objective: 1.0}, results, run_results, confidence)


def _estimate_risk(
    problem: Problem,
    measure: Measure,
    results: Sequence[Result],
    run_results: Sequence[Result],
    confidence: float,
) -> Estimate:
    sample = [_capped(result.values[measure.output]) for result in results if result.ok]
    if measure.kind != "cvar":
        return estimate_measure(measure, sample, confidence)
    # The sample may have missed a rare loss that similar designs met, or all of the variation.
    sign = -1.0 if measure.low_is_worst else 1.0
    unseen = _outliers(problem, {measure.output: sign}, results, run_results).sizes.max(initial=0)
    if min(sample) == max(sample):
        groups = _by_design(run_results)
        repeats = ([_capped(r.values.get(measure.output, 0)) for r in group] for group in groups)
        if ranges := [width for values in repeats if (width := _range(values, values))]:
            unseen = max(unseen, median(ranges))
    return estimate_measure(measure, sample, confidence, float(unseen))


def estimate_quantity(
    problem: Problem,
    weights: Mapping[str, float],
    results: Sequence[Result],
    run_results: Sequence[Result] = (),
    confidence: float = CONFIDENCE,
) -> Estimate:
    """Return the mean of a quantity over the results that worked."""
    sample = [_value(problem, weights, result) for result in results if result.ok]
    if problem.deterministic:
        return estimate_mean(sample, confidence)
    repeats = [[_value(problem, weights, r) for r in group] for group in _by_design(run_results)]
    is_objective = weights == {problem.objective: 1.0}
    if _is_rate([sample, *repeats], random=is_objective and bool(run_results)):
        return estimate_rate(sample, confidence)
    estimate = allow_for_unseen(estimate_mean(sample, confidence), repeats)
    elsewhere = _outliers(problem, weights, results, run_results)
    return allow_for_outliers(estimate, np.array(sample), elsewhere)


def has_heavy_tail(problem: Problem, results: Sequence[Result]) -> bool:
    """Return whether outliers make up most of the objective's noise near the best result."""
    worked = [result for result in results if result.ok]
    if problem.deterministic or problem.measure or not worked:
        return False
    values = np.array([_capped(result.values[problem.objective]) for result in worked])
    best = worked[int((problem.sign * values).argmin())].request.design
    return outliers_in_run(problem.space, worked, values, best).variance_ratio > HEAVY_TAIL_RATIO


def shows_noise(results: Sequence[Result]) -> bool:
    """Return whether any design gave different outputs in two replications."""
    return any(each.values != group[0].values for group in _by_design(results) for each in group)


def judge_constraint(
    problem: Problem,
    constraint: Constraint,
    results: Sequence[Result],
    run_results: Sequence[Result] = (),
    confidence: float = CONFIDENCE,
) -> Verdict:
    """Return the verdict on an outcome constraint, from a design's replications."""
    if measure := constraint.measure:
        estimate = _estimate_risk(problem, measure, results, run_results, confidence)
        named = {"quantity": measure.text, "measure": measure.description}
        # Too few replications give an interval of less confidence, which decides nothing.
        undecided = {"verdict": "undecided"} if estimate.confidence < confidence else {}
        return verdict_from_interval(constraint, estimate).model_copy(update=named | undecided)
    weights = written_weights(constraint)
    estimate = estimate_quantity(problem, weights, results, run_results, confidence)
    if bounds_a_rate(constraint, estimate) and not problem.deterministic:
        estimate = allow_for_unseen(estimate, [(0, 1)])
    return verdict_from_interval(constraint, estimate)


def written_weights(constraint: Constraint) -> dict[str, float]:
    """Return a constraint's weights as the user wrote them. The parser negates those of `>=`."""
    return {name: _written_sign(constraint) * weight for name, weight in constraint.terms.items()}


def written_bound(constraint: Constraint) -> float:
    """Return the bound on a constraint's `written_weights`."""
    return _written_sign(constraint) * constraint.bound + 0.0


def quantity_text(constraint: Constraint) -> str:
    """Return the quantity that a constraint bounds, such as `wait - 2 * idle`."""
    if constraint.measure:
        return constraint.measure.text
    weights = written_weights(constraint).items()
    text = " + ".join(name if weight == 1 else f"{weight:g} * {name}" for name, weight in weights)
    return text.replace("+ -1 * ", "- ").replace("+ -", "- ")


def bounds_a_rate(constraint: Constraint, estimate: Estimate) -> bool:
    """Return whether a quantity that was always 0 or always 1 has a bound between the two."""
    return 0 < written_bound(constraint) < 1 and estimate.mean in (0, 1)


def _written_sign(constraint: Constraint) -> float:
    return -1.0 if max(constraint.terms.values()) < 0 else 1.0


def verdict_from_interval(constraint: Constraint, estimate: Estimate) -> Verdict:
    """Return "met" if the whole interval is within the bound, and "broken" if none of it is.

    Otherwise the verdict is "undecided". The estimate is of the constraint's `written_weights`.
    """
    sign = _written_sign(constraint)
    best, worst = sorted((sign * estimate.low, sign * estimate.high))
    verdict: Literal["met", "broken", "undecided"] = "undecided"
    if constraint.admits(worst):
        verdict = "met"
    elif not constraint.admits(best):
        verdict = "broken"
    return Verdict(
        constraint=constraint.label,
        verdict=verdict,
        quantity=quantity_text(constraint),
        bound=written_bound(constraint),
        estimate=estimate,
    )


def meets_limits_on_average(
    problem: Problem, designs: Sequence[Design], results: Iterable[Result]
) -> Flags:
    """Return a mask of the designs whose mean `results` meet every limit on a mean."""
    if not problem.limits:
        return np.ones(len(designs), dtype=bool)
    meets = {}
    for repeats in _by_design(results):
        meets[str(repeats[0].request.design)] = all(
            limit.admits(fmean(_value(problem, limit.terms, result) for result in repeats))
            for limit in problem.limits
            if not limit.measure
        )
    return np.array([meets.get(str(design), False) for design in designs], dtype=bool)


def feasibility(verdicts: Sequence[Verdict]) -> bool | None:
    """Return False if any constraint is broken, True if all are met, and otherwise None."""
    outcomes = {verdict.verdict for verdict in verdicts}
    return False if "broken" in outcomes else None if "undecided" in outcomes else True


def paired_gain(
    problem: Problem,
    winner: Sequence[Result],
    baseline: Sequence[Result],
    run_results: Sequence[Result] = (),
    confidence: float = CONFIDENCE,
) -> Estimate | None:
    """Return how much better the winner is than the baseline, over the seeds where both worked.

    Return None if there are too few such pairs. A gain that was the same on every seed still gets
    an interval, unless the run shows that common seeds cancel all of the noise.
    """
    name = problem.output
    pairs = [
        (result.values[name], rival.values[name])
        for result, rival in zip(winner, baseline, strict=True)
        if result.ok and rival.ok
    ]
    if len(pairs) < (1 if problem.deterministic else 2):
        return None
    gains = [problem.sign * (rival - value) + 0.0 for value, rival in pairs]
    gain = estimate_mean(gains, confidence)
    same = winner[0].request.design == baseline[0].request.design
    if problem.deterministic or (same and not any(gains)):
        return gain
    if problem.measure:
        return _risk_gain(problem, problem.measure, winner, baseline, run_results, confidence)
    values, baseline_values = zip(*pairs, strict=True)
    designs = _by_design(run_results)
    by_design = [[_capped(result.values[name]) for result in group] for group in designs]
    repeats = [values, baseline_values, *by_design]
    if _is_rate(repeats, random=bool(run_results)):
        return estimate_rate_gain(gains, confidence)
    if _range(gains, [*values, *baseline_values]):
        elsewhere = _outliers(problem, {name: 1.0}, winner, run_results, besides=baseline)
        uncancelled = uncancelled_outliers(elsewhere, values, baseline_values)
        return allow_for_outliers(gain, np.array(gains), uncancelled)
    gap_ranges = _gap_ranges(name, designs)
    if _noise_cancels(values, gain.mean, gap_ranges):
        return gain
    ranges = gap_ranges or [width for group in repeats if (width := _range(group, group))]
    if not ranges:
        return gain
    margin = unseen_chance(len(gains), confidence) * min(median(ranges), CEILING)
    return gain.model_copy(update={"low": gain.mean - margin, "high": gain.mean + margin})


def _risk_gain(
    problem: Problem,
    measure: Measure,
    winner: Sequence[Result],
    baseline: Sequence[Result],
    run_results: Sequence[Result],
    confidence: float,
) -> Estimate:
    """Return the gain in a risk measure, over the seeds where both designs worked."""
    pairs = [pair for pair in zip(winner, baseline, strict=True) if pair[0].ok and pair[1].ok]
    sides = list(zip(*pairs, strict=True))[:: 1 if problem.maximize else -1]
    one, other = (_estimate_risk(problem, measure, s, run_results, confidence) for s in sides)
    first, second = ([_capped(result.values[measure.output]) for result in s] for s in sides)
    return estimate_measure_gap(measure, first, second, (one, other))


def _outliers(
    problem: Problem,
    weights: Mapping[str, float],
    results: Sequence[Result],
    run_results: Sequence[Result],
    besides: Sequence[Result] = (),
) -> Outliers:
    """Return the outliers of a quantity in the rest of the run, near the design of `results`."""
    sample = [result for result in results if result.ok][:_MAX_NEIGHBOURS_FROM_SAMPLE]
    counted = {id(result) for result in (*results, *besides)}
    rest = [result for result in run_results if result.ok and id(result) not in counted]
    if len(sample) < 2 or not rest:
        return Outliers()
    both = [*sample, *rest]
    values = np.array([_value(problem, weights, result) for result in both])
    return outliers_in_run(problem.space, both, values, sample[0].request.design, len(sample))


def _noise_cancels(values: Sequence[float], gap: float, gap_ranges: Sequence[float]) -> bool:
    """Return whether a gap that was the same on every seed shows that all noise is shared.

    The winner's values must have varied. One further piece of evidence may be chance, so two of
    these are needed: continuous values, a gap other than zero, and no other gap that varied.
    """
    continuous = len({*values}) == len(values) and any((value - values[0]) % 1 for value in values)
    return min(values) < max(values) and sum([continuous, gap != 0, not gap_ranges]) >= 2


def _gap_ranges(name: str, designs: Sequence[Sequence[Result]]) -> list[float]:
    """Return the range of the gap over common seeds, for each pair of designs where it varied."""
    by_seed = [
        {r.request.stream: _capped(r.values[name]) for r in group if r.request.stream is not None}
        for group in sorted(designs, key=len)[-_MAX_COMPARED:]
    ]
    ranges = (
        _range([a[seed] - b[seed] for seed in common], [*a.values(), *b.values()])
        for a, b in combinations(by_seed, 2)
        if (common := a.keys() & b.keys())
    )
    return [width for width in ranges if width]


def _range(values: Sequence[float], operands: Sequence[float]) -> float:
    """Return the values' range, or zero if that is only rounding error in their `operands`."""
    width = max(values) - min(values)
    return width if width > 1e-14 * max(map(abs, operands)) else 0.0


def _is_rate(repeats: Sequence[Sequence[float]], *, random: bool) -> bool:
    """Return whether these designs' values are random zeros and ones.

    An output other than the objective may be a flag that the design alone sets. So unless it is
    taken to be `random`, it must have been seen to vary.
    """
    varied = random or any(min(values) < max(values) for values in repeats)
    return varied and all(map(is_yes_or_no, repeats))


def _by_design(results: Iterable[Result]) -> list[list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        if result.ok:
            groups.setdefault(str(result.request.design), []).append(result)
    return list(groups.values())


def _value(problem: Problem, weights: Mapping[str, float], result: Result) -> float:
    known = {**result.values, **problem.space.flatten(result.request.design)}
    return math.fsum(weight * _capped(known[name]) for name, weight in weights.items())


def _capped(value: float) -> float:
    return min(max(value, -CEILING), CEILING)
