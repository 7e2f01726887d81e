"""The what-if page: a control for each variable, and the predictions at what they are set to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from simwright.core.answer import Estimate, Prediction
from simwright.core.errors import InputError
from simwright.core.variables import (
    Choice,
    Design,
    Integer,
    Permutation,
    Real,
    Shares,
    Subset,
    Variable,
)
from simwright.report.analysis import Analysis
from simwright.report.scale import Scale
from simwright.report.summary import setting

# Each output needs a model of its own, so the page predicts only the first of a great many.
MAX_OUTPUTS = 12


@dataclass(frozen=True)
class Control:
    """One field of the form. Its `name` goes by position, since a variable's may be any text.

    A slider has a range, a list has `options` and the index of one as its value, and a box is
    ticked if its value is true. `part` names the share or the item, if the variable has several.
    """

    form: Literal["slider", "list", "box"]
    name: str
    value: float
    part: str = ""
    low: float = 0
    high: float = 1
    step: float | None = None
    log: bool = False
    options: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """An output's prediction, beside that at the pick, with the bounds of any limits on it."""

    name: str
    predicted: Prediction
    at_pick: Estimate
    bounds: list[float]

    @property
    def scale(self) -> Scale:
        """The axis on which the two intervals and the bounds are drawn."""
        both = (self.predicted, self.at_pick)
        return Scale.over([*(end for each in both for end in (each.low, each.high)), *self.bounds])


def controls(analysis: Analysis) -> dict[str, list[Control]]:
    """Return the controls of each variable, set to the pick."""
    analysis.modelled_goals()
    pick, variables = analysis.design or {}, analysis.problem.space.variables
    return {
        name: _controls(f"v{index}", variable, pick.get(name))
        for index, (name, variable) in enumerate(variables.items())
    }


def _controls(name: str, variable: Variable, picked: Any) -> list[Control]:
    """Return one variable's controls. `picked` is None if it does not apply at the pick."""
    if isinstance(variable, Real | Integer):
        step = variable.step or (1 if isinstance(variable, Integer) else None)
        value = variable.low if picked is None else picked
        return [Control("slider", name, value, "", variable.low, variable.high, step, variable.log)]
    if isinstance(variable, Choice):
        values = list(variable.values)
        index = values.index(picked) if picked in values else 0
        return [Control("list", name, index, options=[*map(setting, values)])]
    if isinstance(variable, Shares):
        shares = picked or dict.fromkeys(variable.parts, 1 / len(variable.parts))
        return [
            Control("slider", f"{name}.{index}", shares[part], part)
            for index, part in enumerate(variable.parts)
        ]
    if isinstance(variable, Permutation):
        order = picked or list(variable.items)
        return [
            Control("slider", f"{name}.{index}", order.index(item) + 1, str(item), 1, len(order), 1)
            for index, item in enumerate(variable.items)
        ]
    chosen = list(variable.items)[: variable.low] if picked is None else picked
    return [
        Control("box", f"{name}.{index}", item in chosen, str(item))
        for index, item in enumerate(variable.items)
    ]


def read_design(analysis: Analysis, fields: Mapping[str, str]) -> Design:
    """Return the design that the form's fields describe, without what does not apply in it."""
    space, design = analysis.problem.space, {}
    for name, own in controls(analysis).items():
        variable = space.variables[name]
        if isinstance(variable, Subset):
            ticks = zip(variable.items, own, strict=True)
            design[name] = [item for item, control in ticks if control.name in fields]
        else:
            numbers = [_number(name, control, fields) for control in own]
            design[name] = _value(name, variable, own, numbers)
    return space.well_formed(design)


def _number(name: str, control: Control, fields: Mapping[str, str]) -> float:
    typed = fields.get(control.name, str(control.value))
    try:
        if math.isfinite(number := float(typed)):
            return number
    except ValueError:
        pass
    raise InputError(f"{name} is {typed!r:.40}. Give a number.")


def _value(name: str, variable: Variable, own: list[Control], numbers: list[float]) -> Any:
    if isinstance(variable, Choice):
        if numbers[0] not in range(len(variable.values)):
            raise InputError(f"{name} has no such value. Choose one from its list.")
        return variable.values[int(numbers[0])]
    if isinstance(variable, Shares):
        if min(numbers) < 0 or not (total := sum(numbers)):
            raise InputError(f"Give at least one share of {name} above zero, and none below.")
        return {part: number / total for part, number in zip(variable.parts, numbers, strict=True)}
    if isinstance(variable, Permutation):
        # An item that is moved onto another's position takes it, and the other makes way.
        places = [(to, to - control.value) for to, control in zip(numbers, own, strict=True)]
        return [variable.items[index] for index in sorted(range(len(own)), key=places.__getitem__)]
    return numbers[0]


def outcomes(analysis: Analysis, design: Design) -> list[Outcome]:
    """Return the prediction of each output that has a model."""
    names = [name for name in analysis.outputs[:MAX_OUTPUTS] if analysis.can_model(name)]
    return [
        Outcome(
            name, analysis.predict(design, name), analysis.predict({}, name), analysis.bounds(name)
        )
        for name in names
    ]
