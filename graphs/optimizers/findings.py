"""What the optimiser tools report, as JSON that is short enough for a model to read.

Designs keep their full precision, so that one can be passed on to another tool unchanged. The
estimators and the models import SciPy and torch, so they are imported only when they are needed.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

from simwright.core.answer import Answer, Estimate, Verdict
from simwright.core.contract import Json, Result
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.core.variables import Design
from simwright.graphs.optimizers.ledger import Ledger
from simwright.runtime.spec import write_variable
from simwright.runtime.variable_search import DEFAULT_METHOD
from simwright.tools.structured.settings import StructuredSettings

# The standings list this many designs. More are seldom told apart by the results.
LEADERS = 5
_MAX_OTHER_OUTPUTS = 8
_MAX_ERROR_CHARS = 200
# Figures have this many significant digits, or more where their interval is narrower than that.
_DIGITS = 5
_LEADERS_RECORD = "leaders"


def study(ledger: Ledger) -> Json:
    """Return the goal, the variables, the constraints, the budget and what has run so far."""
    problem, spec = ledger.problem, ledger.setup.spec
    variables = {
        name: {
            key: value
            for key, value in write_variable(variable).items()
            if key in ("type", "low", "high", "step", "values", "parts", "items", "when")
        }
        for name, variable in problem.space.variables.items()
    }
    optional = {
        "constraints": spec.constraints,
        "baseline": spec.baseline,
        "history_rows": len(ledger.setup.history),
        "searched": ledger.run.answer().schedule,
        "failures": ledger.run.journal.tally().failed,
    }
    goal = {"maximize" if problem.maximize else "minimize": problem.objective}
    stated = {key: value for key, value in optional.items() if value}
    return goal | {"variables": variables} | stated | {"budget": ledger.as_json()}


def leaders(ledger: Ledger) -> list[Json]:
    """Return the best designs by a model of all results, the favourite first.

    They are journalled, since the fit takes seconds and an agent may look again and again.
    """
    journal = ledger.run.journal
    key = f"{ledger.run.segment.index}/{ledger.end}/{len(ledger.results)}"
    if not any(result.ok for result in ledger.results):
        return []
    if (stored := journal.get(_LEADERS_RECORD, key)) is None:
        from simwright.tools.confirmation.finalists import finalists

        table = ledger.setup.spec.settings.get(DEFAULT_METHOD, {})
        settings = StructuredSettings.model_validate(table)
        best = finalists(ledger.problem, ledger.results, LEADERS, settings=settings)
        stored = {"value": [_leader(ledger, finalist) for finalist in best]}
        journal.put(_LEADERS_RECORD, key, stored)
    return list(stored["value"])


def _leader(ledger: Ledger, finalist: Finalist) -> Json:
    problem = ledger.problem
    mean, error = problem.sign * finalist.means[0], finalist.standard_errors[0]
    row: Json = {"design": finalist.design}
    if problem.deterministic:
        row["value"] = _rounded(mean)
    else:
        count = sum(r.ok and r.request.design == finalist.design for r in ledger.results)
        row |= {"predicted_mean": _rounded(mean, error), "standard_error": _rounded(error)}
        row["replications"] = count
    if problem.limits:
        excesses = zip(finalist.means[1:], finalist.standard_errors[1:], strict=True)
        chances = (NormalDist(at, sd).cdf(0) if sd > 0 else at <= 0 for at, sd in excesses)
        row["chance_feasible"] = round(float(math.prod(chances)), 2)
    return row


def failures(results: Sequence[Result]) -> Json:
    """Return how many of the results failed and the first cause, or nothing if none did."""
    if not (errors := [result.error for result in results if result.error is not None]):
        return {}
    return {"failures": len(errors), "first_error": errors[0].partition("\n")[0][:_MAX_ERROR_CHARS]}


def measured(
    problem: Problem, design: Design, sample: Sequence[Result], known: Sequence[Result]
) -> Json:
    """Return a design's estimates from its `sample`. `known` holds all of the run's results."""
    from simwright.tools.confirmation.estimates import estimate_quantity, judge_constraint

    summary = {"design": design} | failures(sample)
    if sum(result.ok for result in sample) < (1 if problem.deterministic else 2):
        return summary
    estimate = estimate_quantity(problem, {problem.objective: 1.0}, sample, known)
    summary["estimate"] = _interval(estimate)
    if verdicts := [judge_constraint(problem, limit, sample, known) for limit in problem.limits]:
        summary["constraints"] = _verdicts(verdicts)
    worked = [result.values for result in sample if result.error is None]
    shared = (name for name in (worked or [{}])[0] if all(name in values for values in worked))
    if others := [name for name in shared if name != problem.objective][:_MAX_OTHER_OUTPUTS]:
        summary["other_means"] = {
            name: _rounded(sum(values[name] / len(worked) for values in worked)) for name in others
        }
    return summary


def against_first(
    problem: Problem, sample: Sequence[Result], first: Sequence[Result], known: Sequence[Result]
) -> Json:
    """Return a design's gain over the first design on their common seeds, and what it shows."""
    from simwright.tools.confirmation.estimates import paired_gain

    if (gain := paired_gain(problem, sample, first, known)) is None:
        return {"verdict": "too few pairs worked to compare"}
    verdict = "better" if gain.low > 0 else "worse" if gain.high < 0 else "not clearly different"
    # A gain among the successes counts only if it favours the design that also fails less often.
    extra_failures = sum(not r.ok for r in sample) - sum(not r.ok for r in first)
    if extra_failures and verdict != ("worse" if extra_failures > 0 else "better"):
        verdict = f"not ranked, since it failed {'more' if extra_failures > 0 else 'less'} often"
    return {"gain_over_first": _interval(gain), "verdict": verdict}


def confirmed(answer: Answer) -> Json:
    """Return the parts of a finished run's answer that an agent would report."""
    summary: Json = {"design": answer.design}
    for name in ("estimate", "baseline", "gain", "failure_rate"):
        if estimate := getattr(answer, name):
            summary[name] = _interval(estimate)
    if answer.constraints:
        summary |= {"feasible": answer.feasible, "constraints": _verdicts(answer.constraints)}
    return summary | ({"notes": answer.notes} if answer.notes else {})


def _verdicts(verdicts: Sequence[Verdict]) -> Json:
    return {v.constraint: {"verdict": v.verdict} | _interval(v.estimate) for v in verdicts}


def _interval(estimate: Estimate) -> Json:
    width = estimate.high - estimate.low
    ends = {name: _rounded(getattr(estimate, name), width) for name in ("mean", "low", "high")}
    return ends | {"replications": estimate.replications}


def _rounded(value: float, spread: float = 0.0) -> float | None:
    """Round a figure, but keep two digits of its `spread`. JSON has no form for infinity."""
    if not math.isfinite(value):
        return None
    digits = _DIGITS
    if value and 0 < spread < math.inf:
        digits = max(digits, math.ceil(math.log10(abs(value)) - math.log10(spread)) + 2)
    return float(f"{value:.{digits}g}")
