"""The problem that a method is given, and the description of a built-in problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.constraints import Constraint
from simwright.core.contract import Result, Simulator
from simwright.core.descent import DescentInputs
from simwright.core.errors import InputError
from simwright.core.measures import Measure, output_of, read_measure
from simwright.core.space import Space
from simwright.core.steering import Steering
from simwright.core.variables import Design, Variable

# Outputs are clipped to this. Some simulators mark an infeasible design with the largest float,
# whose square would overflow in a model.
MAX_OUTPUT = 1e70


class Objective(NamedTuple):
    """One of a study's objectives, by the name that the study gives it."""

    name: str
    maximize: bool = False

    @property
    def sign(self) -> float:
        """The factor that turns the objective into a loss to minimise."""
        return -1.0 if self.maximize else 1.0


@dataclass(frozen=True)
class Problem:
    """What a method is asked to optimise.

    It holds no simulator, so a method cannot spend more than its budget.

    Attributes:
        space: The variables, and the constraints that every design must meet.
        objective: The name of the output to optimise, or the text of a risk measure of one.
        maximize: Whether the objective is maximised. `sign` is then -1, and otherwise 1.
        limits: The outcome constraints, which bound the means of outputs, or risk measures.
        description: The study's description of the system.
        outputs: A description of each output that is known before the run.
        causes: The causal skeleton, if the study gives one.
        deterministic: Whether a design always gives the same outputs.
        failure_value: The objective that a failed replication counts as. With outcome constraints,
            it maps each needed output to such a value.
        steering: What `auto` gives the default search, so that replicas may steer it.
        other_objectives: The objectives after the first, if the study has several.
    """

    space: Space
    objective: str
    maximize: bool = False
    limits: Sequence[Constraint] = ()
    description: str = ""
    outputs: Mapping[str, str] = field(default_factory=dict)
    causes: Mapping[str, Sequence[str]] | None = None
    deterministic: bool = False
    descent: DescentInputs = field(default_factory=DescentInputs)
    failure_value: float | Mapping[str, float] | None = None
    steering: Steering | None = None
    other_objectives: Sequence[Objective] = ()

    def __post_init__(self) -> None:
        if self.failure_value is None:
            return
        example = ", ".join(f"{name} = ..." for name in self.targets)
        advice = f"Write failure_value = {{ {example} }}."
        if unknown := [name for name in self.failure_outputs if name not in self.targets]:
            raise InputError(
                f"failure_value: {unknown[0]!r} is neither the objective nor an output that a "
                f"constraint limits. {advice}"
            )
        if missing := [name for name in self.targets if name not in self.failure_outputs]:
            raise InputError(
                f"failure_value does not say what a failed replication counts as for "
                f"{missing[0]!r}. The objective and each output that a constraint limits need a "
                f"value. {advice}"
            )

    @property
    def objectives(self) -> tuple[Objective, ...]:
        """All of the objectives. Most studies have one."""
        return (Objective(self.objective, self.maximize), *self.other_objectives)

    def with_objective(self, objective: Objective) -> "Problem":
        """Return the problem of optimising one of the objectives alone, under the same limits."""
        name, maximize = objective
        alone = replace(
            self, objective=name, maximize=maximize, other_objectives=(), failure_value=None
        )
        if not (values := self.failure_outputs):
            return alone
        return replace(alone, failure_value={name: values[name] for name in alone.targets})

    @cached_property
    def measure(self) -> Measure | None:
        """The risk measure that is the objective, or None if the objective is a mean."""
        return read_measure(self.objective, low_is_worst=self.maximize, names=self.outputs)

    @property
    def output(self) -> str:
        """The output that gives the objective: as its mean, or through the `measure`."""
        return self.measure.output if self.measure else self.objective

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """The risk measures among the objectives and the limits."""
        stated = (
            read_measure(name, low_is_worst=maximize, names=self.outputs)
            for name, maximize in self.objectives
        )
        return tuple(filter(None, [*stated, *(limit.measure for limit in self.limits)]))

    @property
    def has_risk(self) -> bool:
        """Whether an objective or a limit is a risk measure."""
        return bool(self.measures)

    def confirmation_needs(self, confidence: float = 0.95) -> dict[str, int]:
        """Return the fewest replications that can confirm each risk measure, by its text."""
        limited = {limit.measure for limit in self.limits}
        needs = {
            m.text: m.replications_needed(confidence) for m in self.measures if m not in limited
        }
        return needs | {
            c.label: c.replications_needed(confidence) for c in self.limits if c.measure
        }

    def replications_needed(self, confidence: float = 0.95) -> int:
        """Return the fewest replications that can confirm every risk measure, or 0 if none."""
        return max(self.confirmation_needs(confidence).values(), default=0)

    @property
    def failure_outputs(self) -> dict[str, float]:
        """The outputs that a failed replication counts as. Empty without a `failure_value`."""
        if isinstance(self.failure_value, Mapping):
            return dict(self.failure_value)
        return {} if self.failure_value is None else {self.output: self.failure_value}

    def with_failure_value(self, result: Result) -> Result:
        """Return the result, with the study's `failure_value` as its outputs if it failed."""
        if result.ok or self.failure_value is None:
            return result
        return replace(result, status="ok", values=self.failure_outputs, error=result.error or "")

    @property
    def sign(self) -> float:
        """The factor that turns the objective into a loss to minimise."""
        return -1.0 if self.maximize else 1.0

    @cached_property
    def targets(self) -> tuple[str, ...]:
        """The outputs that every replication must give: the objectives, then constrained ones."""
        names = (name for constraint in self.limits for name in constraint.terms)
        constrained = (name for name in names if name not in self.space.columns)
        optimised = (output_of(each.name, self.outputs) for each in self.objectives)
        return tuple(dict.fromkeys([*optimised, *constrained]))

    def scores(self, points: Floats, targets: Floats) -> Floats:
        """Return the loss, then each outcome constraint's excess over its bound.

        `points` is [..., d], `targets` is [..., targets], and the result is [..., 1 + limits].
        A risk measure's column is only its signed output here. `RiskScores` gives its real scores.
        """
        targets = targets.clip(-MAX_OUTPUT, MAX_OUTPUT)
        columns = [self.sign * targets[..., 0]]
        for constraint in self.limits:
            weights = np.array([constraint.terms.get(name, 0.0) for name in self.targets])
            from_outputs = targets[..., weights != 0] @ weights[weights != 0]
            from_design = self.space.to_values(points) @ self.space.coefficients(constraint.terms)
            columns.append(from_outputs + from_design - constraint.bound)
        return np.stack(columns, axis=-1)

    def table(self, results: Sequence[Result]) -> tuple[Floats, dict[str, Floats]]:
        """Return the points [n, d] of the successful results, and each output [n], or NaN."""
        usable = [result for result in results if result.ok]
        outputs = {}
        for name in dict.fromkeys([*self.targets, *(n for r in usable for n in r.values)]):
            if name not in self.space.columns and name not in self.space.variables:
                values = np.array([r.values.get(name, np.nan) for r in usable], dtype=float)
                outputs[name] = values.clip(-MAX_OUTPUT, MAX_OUTPUT)
        return self.space.encode([result.request.design for result in usable]), outputs


def seeds_of(results: Sequence[Result]) -> Indices:
    """Number the successful results' seeds, so that those on common random numbers are equal."""
    streams = enumerate(result.request.stream for result in results if result.ok)
    return np.array([-1 - row if stream is None else stream for row, stream in streams], np.intp)


@dataclass(frozen=True, kw_only=True)
class Builtin:
    """A simulator together with its problem, which a study names with `builtin = NAME`.

    Args:
        simulate: A function `simulate(design, seed)`, or a `Sampled`.
        variables: The variables, by name.
        objective: The output to optimise, unless the study names another.
        maximize: Whether that output is maximised.
        constraints: Linear constraints, to which the study's are added.
        description: The system in a few sentences.
        outputs: For each output by name, a description, or a dict with its `label`, `unit` and
            `description`.
        start: For a descent, the design to start from.
        radius: For a descent, the half-width of the sampled region, in the variables' units.
        points: For a descent, the number of designs that each call simulates.
        target: For a descent, the value of the objective that counts as success.
        rate: For a descent, the learning rate, in the variables' units.
        report_needs_samples: Whether to journal the samples of a `Sampled` during confirmation.
    """

    simulate: Simulator
    variables: Mapping[str, Variable]
    objective: str
    maximize: bool = False
    constraints: Sequence[str] = ()
    description: str = ""
    outputs: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    start: Design | None = None
    radius: float | None = None
    points: int | None = None
    target: float | None = None
    rate: float | None = None
    report_needs_samples: bool = False
