"""The contexts that a policy covers, their encoding as points, and distances between them.

A *point* is a context as a vector. A number runs from 0 to 1 over its range, shares have a
coordinate for each part, and a choice has its value's index, or -1 for a value that is new.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from simwright.core.arrays import Flags, Floats
from simwright.core.checks import is_real
from simwright.core.errors import InputError, closest, suggest
from simwright.core.variables import Choice, Integer, Option, Real, Shares, Variable, checked_value

Context = dict[str, Any]
MAX_COORDINATES = 50
# A coordinate is clipped to this size, so that squared distances stay finite.
_MAX_COORDINATE = 1e3
# Tables, reports and hints use only this many of a choice's values.
_MAX_LISTED_VALUES = 1000


class PolicyPart(BaseModel):
    """The base class of everything in a policy file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ContextAxis(PolicyPart):
    """One variable of a context.

    A `count` is a table's column of whole numbers. Unlike an `integer`, it accepts a fraction.
    """

    name: str
    type: Literal["real", "integer", "count", "choice", "shares"]
    low: float = 0
    high: float = 0
    log: bool = False
    values: list[Option] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low > self.high or (self.log and self.low <= 0):
            raise ValueError(f"the range of {self.name} is impossible.")
        if self.numeric == bool(self.values):
            raise ValueError(f"the values of {self.name} do not suit its type.")
        return self

    @classmethod
    def from_variable(cls, name: str, variable: Variable) -> Self:
        """Return the axis of a declared variable."""
        if isinstance(variable, Choice):
            return cls(name=name, type="choice", values=list(variable.values))
        if isinstance(variable, Shares):
            return cls(name=name, type="shares", values=list(variable.parts))
        assert isinstance(variable, Real | Integer), "a context has no other type"
        kind: Literal["integer", "real"] = "integer" if isinstance(variable, Integer) else "real"
        return cls(name=name, type=kind, low=variable.low, high=variable.high, log=variable.log)

    @classmethod
    def from_column(cls, name: str, column: Sequence[Option]) -> Self:
        """Return the axis that spans a table's column."""
        numbers = [v for v in column if not isinstance(v, str | bool) and abs(v) < 1e300]
        if len(numbers) < len(column):
            return cls(name=name, type="choice", values=list(dict.fromkeys(column)))
        whole = all(isinstance(value, int) for value in numbers)
        low, high = min(numbers), max(numbers)
        return cls(name=name, type="count" if whole else "real", low=low, high=high)

    @property
    def numeric(self) -> bool:
        """Whether its value is one number."""
        return self.type not in ("choice", "shares")

    @property
    def columns(self) -> list[str]:
        """The names of its coordinates."""
        return [f"{self.name}.{p}" for p in self.values] if self.type == "shares" else [self.name]

    @cached_property
    def indices(self) -> dict[Option, int]:
        """The index of each value of a choice."""
        return {value: index for index, value in enumerate(self.values)}

    @property
    def variable(self) -> Variable:
        """The axis as a variable, for reading tables and writing reports."""
        if self.type == "choice":
            return Choice(self.values[:_MAX_LISTED_VALUES])
        if self.type == "shares":
            return Shares([str(part) for part in self.values])
        return (Integer if self.type == "integer" else Real)(self.low, self.high, log=self.log)  # type: ignore[arg-type]

    def checked(self, value: Any) -> Any:
        """Return a value in this axis's type, or raise `InputError`. It may be out of range."""
        value = value.tolist() if hasattr(value, "tolist") else value
        if self.type == "shares":
            return checked_value(self.name, self.variable, value)
        if self.type == "choice":
            if not isinstance(value, str | int | float) or value != value:
                hint = suggest("", map(str, self.values))
                raise InputError(f"{self.name} is {value!r:.60}. {hint}")
            return self.values[self.indices[value]] if value in self.indices else value
        if not (is_real(value) and abs(value) < 1e300):
            raise InputError(f"{self.name} is {value!r:.60}. Give a finite number.")
        if self.type != "real" and value == int(value):
            return int(value)
        if self.type == "integer":
            raise InputError(f"{self.name} is {value}. Give a whole number.")
        return float(value)

    def coordinates(self, value: Any) -> list[float]:
        """Encode a checked value."""
        if self.type == "choice":
            return [self.indices.get(value, -1)]
        if self.type == "shares":
            return [value[part] for part in self.values]
        numbers = (self.low, self.high, value)
        low, high, value = (math.log(max(n, 1e-300)) for n in numbers) if self.log else numbers
        coordinate = (value - low) / ((high - low) or abs(low) or 1)
        return [min(max(coordinate, -_MAX_COORDINATE), _MAX_COORDINATE)]

    def outside(self, value: Any) -> tuple[float, str]:
        """Return how far out of range a value is, in lengths of the range, and why, in words."""
        if self.type == "choice" and value not in self.indices:
            near = closest(str(value)[:100], map(str, self.values[:_MAX_LISTED_VALUES]))
            hint = f" (did you mean {near!r}?)" if near else ""
            return 1.0, f"{self.name} is {value!r:.60}, which was never simulated{hint}"
        if self.numeric and not self.low <= value <= self.high:
            (coordinate,) = self.coordinates(value)
            distance = max(-coordinate, coordinate - (self.high > self.low))
            span = f"{self.low:.12g} to {self.high:.12g}"
            return distance, f"{self.name} is {value:.12g}, outside {span}"
        return 0.0, ""


class ContextDomain:
    """All the axes together. `nominal` marks the coordinates [d] whose values have no order."""

    def __init__(self, axes: Sequence[ContextAxis]) -> None:
        self.axes = {axis.name: axis for axis in axes}
        self.columns = [column for axis in axes for column in axis.columns]
        self.nominal: Flags = np.array([a.type == "choice" for a in axes for _ in a.columns])

    def checked(self, context: Any) -> Context:
        """Return a user's context in the axes' types. Raise `InputError` for a bad key or value."""
        if not callable(getattr(context, "items", None)):
            raise InputError(
                f"The context is {context!r:.60}. Give a dict with {', '.join(self.axes)}."
            )
        values = dict(context.items())
        for key in values:
            if key not in self.axes:
                hint = suggest(str(key), self.axes)
                raise InputError(f"The policy has no context key {key!r}. {hint}")
        if missing := [name for name in self.axes if name not in values]:
            raise InputError(
                f"The context has no value for {', '.join(missing)}. "
                f"Give each of {', '.join(self.axes)}."
            )
        return {name: axis.checked(values[name]) for name, axis in self.axes.items()}

    def encode(self, contexts: Sequence[Mapping[str, Any]]) -> Floats:
        """Encode checked contexts as points [n, d]."""
        rows = [
            [x for name, axis in self.axes.items() for x in axis.coordinates(context[name])]
            for context in contexts
        ]
        return np.array(rows, dtype=float).reshape(len(contexts), len(self.columns))

    def key(self, design: Mapping[str, Any]) -> tuple[Any, ...]:
        """Return a hashable key for the context within `design`, ignoring its other entries."""
        return tuple(
            tuple(design[name][part] for part in axis.values)
            if axis.type == "shares"
            else design[name]
            for name, axis in self.axes.items()
        )

    def squared_gaps(self, points: Floats, others: Floats, column: int) -> Floats:
        """Return squared distances [n, m] along one coordinate. Distinct choices are 1 apart."""
        gaps = points[:, column, None] - others[:, column]
        return np.asarray((gaps != 0) * 1.0 if self.nominal[column] else gaps * gaps)

    def squared_distances(
        self, points: Floats, others: Floats, lengthscales: Floats | None = None
    ) -> Floats:
        """Return squared distances [n, m], with each coordinate divided by its lengthscale."""
        total = np.zeros((len(points), len(others)))
        for column in range(len(self.columns)):
            lengthscale = 1.0 if lengthscales is None else lengthscales[column]
            total += self.squared_gaps(points, others, column) / lengthscale**2
        return total
