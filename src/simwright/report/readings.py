"""What single replications read: their averages, and where they stand against the limits."""

import math
from collections.abc import Mapping, Sequence

from simwright.core.constraints import Constraint
from simwright.core.problem import Problem
from simwright.core.variables import Design


def average(values: Sequence[float]) -> float | None:
    """The mean, which cannot overflow, or None if there is nothing to average."""
    return math.fsum(value / len(values) for value in values) if values else None


def limit_total(
    problem: Problem, limit: Constraint, design: Design, outputs: Mapping[str, float]
) -> float | None:
    """The limit's left side in one replication, or None if an output that it names is missing."""
    if not all(name in outputs for name in limit.terms):
        outputs = {**outputs, **problem.space.flatten(design)}
    if not all(name in outputs for name in limit.terms):
        return None
    return sum(weight * outputs[name] for name, weight in limit.terms.items())


def within_limits(problem: Problem, design: Design, outputs: Mapping[str, float]) -> bool:
    """Whether this one replication is not seen to break any limit."""
    totals = ((limit, limit_total(problem, limit, design, outputs)) for limit in problem.limits)
    return all(total is None or limit.admits(total) for limit, total in totals)


def as_written(limit: Constraint, total: float) -> float:
    """A left side as the user would read it. The parser turns `service >= 0.9` round."""
    return total if max(limit.terms.values()) >= 0 else -total
