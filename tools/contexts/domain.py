"""The contexts that a policy covers, and how far apart two of them are.

A *point* is a context as a vector. A number runs from 0 to 1 over its range, shares have a
coordinate for each part, and a choice has its value's place in the list, or -1 if it is new.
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
from simwright.core.space import checked_value
from simwright.core.variables import Choice, Integer, Option, Real, Shares, Variable

Context = dict[str, Any]
MOST_COORDINATES = 50
_FARTHEST = 1e3


class Stored(BaseModel):
    """A part of a policy file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Axis(Stored):
    """One variable of a context. A `count` is a table's column of whole numbers.

    It differs from an `integer` in that a context may lie between two of its values.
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
    def of(cls, name: str, variable: Variable) -> "Axis":
        """The axis of a declared variable."""
        if isinstance(variable, Choice):
            return cls(name=name, type="choice", values=list(variable.values))
        if isinstance(variable, Shares):
            return cls(name=name, type="shares", values=list(variable.parts))
        kind: Literal["integer", "real"] = "integer" if isinstance(variable, Integer) else "real"
        return cls(name=name, type=kind, low=variable.low, high=variable.high, log=variable.log)

    @classmethod
    def spanning(cls, name: str, column: Sequence[Option]) -> "Axis":
        """The axis of a table's column."""
        found = [v for v in column if not isinstance(v, str | bool) and abs(v) < 1e300]
        if len(found) < len(column):
            return cls(name=name, type="choice", values=list(dict.fromkeys(column)))
        whole = all(isinstance(value, int) for value in found)
        return cls(name=name, type="count" if whole else "real", low=min(found), high=max(found))

    @property
    def numeric(self) -> bool:
        """Whether its value is one number."""
        return self.type not in ("choice", "shares")

    @property
    def columns(self) -> list[str]:
        """The names of its coordinates."""
        return [f"{self.name}.{p}" for p in self.values] if self.type == "shares" else [self.name]

    @cached_property
    def places(self) -> dict[Option, int]:
        """Where each value of a choice stands."""
        return {value: place for place, value in enumerate(self.values)}

    @property
    def variable(self) -> Variable:
        """As tables and reports know it. Those have no use for more than a thousand values."""
        if self.type == "choice":
            return Choice(self.values[:1000])
        if self.type == "shares":
            return Shares([str(part) for part in self.values])
        return (Integer if self.type == "integer" else Real)(self.low, self.high, log=self.log)  # type: ignore[arg-type]

    def checked(self, given: Any) -> Any:
        """A value in its proper type. It may be out of range."""
        value = given.tolist() if hasattr(given, "tolist") else given
        if self.type == "shares":
            return checked_value(self.name, self.variable, value)
        if self.type == "choice":
            if not isinstance(value, str | int | float) or value != value:
                hint = suggest("", map(str, self.values))
                raise InputError(f"{self.name} is {value!r:.60}. {hint}")
            return self.values[self.places[value]] if value in self.places else value
        if not (is_real(value) and abs(value) < 1e300):
            raise InputError(f"{self.name} is {value!r:.60}. Give a finite number.")
        if self.type != "real" and value == int(value):
            return int(value)
        if self.type == "integer":
            raise InputError(f"{self.name} is {value}. Give a whole number.")
        return float(value)

    def coordinates(self, value: Any) -> list[float]:
        """Where a checked value falls."""
        if self.type == "choice":
            return [self.places.get(value, -1)]
        if self.type == "shares":
            return [value[part] for part in self.values]
        ends = (self.low, self.high, value)
        low, high, at = (math.log(max(end, 1e-300)) for end in ends) if self.log else ends
        place = (at - low) / ((high - low) or abs(low) or 1)
        return [min(max(place, -_FARTHEST), _FARTHEST)]

    def excess(self, value: Any) -> tuple[float, str]:
        """How far outside a value is, in lengths of the range, and a clause that says so."""
        if self.type == "choice" and value not in self.places:
            near = closest(str(value)[:100], map(str, self.values[:1000]))
            hint = f" (did you mean {near!r}?)" if near else ""
            return 1.0, f"{self.name} is {value!r:.60}, which was never simulated{hint}"
        if self.numeric and not self.low <= value <= self.high:
            (place,) = self.coordinates(value)
            beyond = max(-place, place - (self.high > self.low))
            span = f"{self.low:.12g} to {self.high:.12g}"
            return beyond, f"{self.name} is {value:.12g}, outside {span}"
        return 0.0, ""


class Domain:
    """The axes together. `nominal` marks the coordinates [d] whose values have no order."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = {axis.name: axis for axis in axes}
        self.columns = [column for axis in axes for column in axis.columns]
        self.nominal: Flags = np.array([a.type == "choice" for a in axes for _ in a.columns])

    def checked(self, context: Any) -> Context:
        """A context from outside. Raises `InputError`, naming a key that is unknown or missing."""
        if not callable(getattr(context, "items", None)):
            raise InputError(
                f"The context is {context!r:.60}. Give a dict with {', '.join(self.axes)}."
            )
        given = dict(context.items())
        for key in given:
            if key not in self.axes:
                hint = suggest(str(key), self.axes)
                raise InputError(f"The policy knows no context key {key!r}. {hint}")
        if missing := [name for name in self.axes if name not in given]:
            raise InputError(
                f"The context has no value for {', '.join(missing)}. "
                f"Give each of {', '.join(self.axes)}."
            )
        return {name: axis.checked(given[name]) for name, axis in self.axes.items()}

    def encode(self, contexts: Sequence[Mapping[str, Any]]) -> Floats:
        """Checked contexts as points [n, d]."""
        rows = [
            [place for name, axis in self.axes.items() for place in axis.coordinates(own[name])]
            for own in contexts
        ]
        return np.array(rows, dtype=float).reshape(len(contexts), len(self.columns))

    def key(self, design: Mapping[str, Any]) -> tuple[Any, ...]:
        """What equal contexts have in common. Other keys of `design` are passed over."""
        return tuple(
            tuple(design[name][part] for part in axis.values)
            if axis.type == "shares"
            else design[name]
            for name, axis in self.axes.items()
        )

    def gaps(self, points: Floats, others: Floats, column: int) -> Floats:
        """Squared distances [n, m] along one coordinate. Two values of a choice are 1 apart."""
        apart = points[:, column, None] - others[:, column]
        return np.asarray((apart != 0) * 1.0 if self.nominal[column] else apart * apart)

    def distances(self, points: Floats, others: Floats, lengths: Floats | None = None) -> Floats:
        """Squared distances [n, m], with each coordinate in units of its length."""
        total = np.zeros((len(points), len(others)))
        for column in range(len(self.columns)):
            length = 1.0 if lengths is None else lengths[column]
            total += self.gaps(points, others, column) / length**2
        return total
