"""The four kinds of variable that a design is made of."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from simwright.core.checks import is_real
from simwright.core.errors import InputError

Option = str | int | float | bool
Design = dict[str, Any]

# Designs are held as doubles while they are searched, and must round back exactly.
LARGEST_INTEGER = 10**12


@dataclass(frozen=True)
class Real:
    """A number from `low` to `high`. With `log`, it is searched by ratio."""

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    description: str = ""

    def __post_init__(self) -> None:
        _check_range(self.low, self.high, self.log)
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))


@dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    description: str = ""

    def __post_init__(self) -> None:
        _check_range(self.low, self.high, self.log)
        for key in ("low", "high"):
            bound = getattr(self, key)
            if bound != int(bound) or abs(bound) > LARGEST_INTEGER:
                raise InputError(
                    f"{key} is {bound}, but an integer variable needs whole bounds within "
                    f"{LARGEST_INTEGER:.0e} of zero. Round it, or make the variable real."
                )
            object.__setattr__(self, key, int(bound))


@dataclass(frozen=True)
class Choice:
    """One of `values`, which have no order."""

    values: Sequence[Option]
    _: KW_ONLY
    description: str = ""

    def __post_init__(self) -> None:
        values = _distinct("values", self.values, least=1)
        for value in values:
            if not isinstance(value, str | int | float) or value != value:
                raise InputError(f"values holds {value!r}. Use text, numbers, true or false.")
        object.__setattr__(self, "values", values)


@dataclass(frozen=True)
class Shares:
    """Fractions, one for each of `parts`, that sum to one."""

    parts: Sequence[str]
    _: KW_ONLY
    description: str = ""

    def __post_init__(self) -> None:
        parts = _distinct("parts", self.parts, least=2)
        for part in parts:
            if not isinstance(part, str) or not part.strip():
                raise InputError(f'parts holds {part!r}. Name each part in text, as in "adult".')
        object.__setattr__(self, "parts", parts)


Variable = Real | Integer | Choice | Shares


def _check_range(low: Any, high: Any, log: Any) -> None:
    bounds = []
    for key, bound in (("low", low), ("high", high)):
        if not is_real(bound):
            raise InputError(f"{key} is {bound!r}. Give a number.")
        if not math.isfinite(bound):
            raise InputError(f"{key} is {bound}. Give a finite number.")
        bounds.append(float(bound))
    if bounds[0] > bounds[1]:
        raise InputError(f"low ({low}) is above high ({high}). Swap them.")
    if not isinstance(log, bool):
        raise InputError(f"log is {log!r}. Use true or false.")
    if log and bounds[0] <= 0:
        raise InputError(f"a log scale needs low above 0, and low is {low}.")


def _distinct(key: str, given: Any, least: int) -> tuple[Any, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise InputError(f'{key} is {given!r}. Give a list, such as ["a", "b"].')
    items = tuple(item.item() if hasattr(item, "item") else item for item in listed)
    if len(items) < least:
        raise InputError(f"{key} needs at least {least}, and has {len(items)}.")
    for index, item in enumerate(items):
        if item in items[:index]:
            raise InputError(f"{key} lists {item!r} twice. Remove one.")
    return items
