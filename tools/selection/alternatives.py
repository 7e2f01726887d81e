"""The alternatives of a real study: which one a result belongs to, and its loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.core.variables import Design


@dataclass(frozen=True)
class Alternatives:
    """The `designs` to choose among. `index` returns a design's index there, or None.

    `predictions` are [predictors, alternatives], in the objective's direction.
    """

    problem: Problem
    designs: Sequence[Design]
    index: Callable[[Design], int | None]
    predictions: Floats | None = None

    @property
    def predicted_losses(self) -> Floats | None:
        """The predictions as a rule takes them: losses [1, predictors, alternatives]."""
        if self.predictions is None:
            return None
        return np.asarray(self.problem.sign * self.predictions[None].clip(-MAX_OUTPUT, MAX_OUTPUT))

    def loss(self, result: Result) -> float:
        """Return a result's objective, signed so that lower is better."""
        return _clipped(self.problem.sign * result.values[self.problem.output])

    def excesses(self, result: Result) -> list[float]:
        """Return by how much a result exceeds the bound of each outcome constraint."""
        values = {**result.values, **result.request.design}
        return [
            sum(weight * _clipped(values[name]) for name, weight in constraint.terms.items())
            - constraint.bound
            for constraint in self.problem.limits
        ]


def _clipped(value: float) -> float:
    return value if -MAX_OUTPUT < value < MAX_OUTPUT else max(-MAX_OUTPUT, min(value, MAX_OUTPUT))
