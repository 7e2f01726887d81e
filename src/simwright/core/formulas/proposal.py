"""Formulas, priors, shapes and starting designs, as a user, a model or a rule writes them.

A `Proposal` is plain data that can be stored in the journal. `building.py` checks it against a
problem.
"""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from simwright.core.checks import is_real
from simwright.core.errors import InputError, suggest
from simwright.core.expressions.parser import MAX_INDEX_VALUES, IndexValue, whole_numbers

# A prior's range holds 90% of it, which is this many standard deviations to either side.
RANGE_IN_DEVIATIONS = 1.645
# Members of a family, such as the products' demands, are alike but not equal. With no better
# knowledge, half of the prior variance is common to them all.
DEFAULT_SHARED = 0.5

Scale = Literal["linear", "log", "logit"]
SCALES: tuple[Scale, ...] = ("linear", "log", "logit")


class Proposal(BaseModel):
    """What is believed about how the system works. Names may hold indices, as in `cost_{p}`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    indices: dict[str, Any] = {}
    """The values of each index, as a list or as a range such as `"1..8"`."""
    formulas: dict[str, Any] = {}
    """A formula for the expected value of each output, and for any quantity that helps."""
    parameters: dict[str, Any] = {}
    """Each parameter's known value, or the range `[low, high]` that it probably lies in."""
    shapes: dict[str, dict[str, str]] = {}
    """How each output responds to its causes, such as `wait = { nurses = "falling" }`. This stands
    in where a formula is missing."""
    starts: list[dict[str, Any]] = []
    """Designs that are worth simulating first."""


class Dropped(BaseModel, frozen=True):
    """A part of a proposal that cannot be used. `place` is a key, such as `formulas.cost`."""

    place: str
    text: str
    reason: str


@dataclass(frozen=True)
class Prior:
    """A normal distribution on a scale, with 90% of it between `low` and `high`.

    `shared` is the share of its variance that the members of an indexed family have in common.
    """

    low: float
    high: float
    scale: Scale = "linear"
    shared: float = DEFAULT_SHARED

    @property
    def is_known(self) -> bool:
        """Whether the parameter has one value, and so is not fitted."""
        return self.low == self.high

    @property
    def centre(self) -> float:
        """The mean on the prior's scale."""
        return (self._scaled(self.low) + self._scaled(self.high)) / 2

    @property
    def deviation(self) -> float:
        """The standard deviation on the prior's scale."""
        return (self._scaled(self.high) - self._scaled(self.low)) / (2 * RANGE_IN_DEVIATIONS)

    @property
    def median(self) -> float:
        """The value at the centre."""
        if self.is_known or self.scale == "linear":
            return (self.low + self.high) / 2
        return math.exp(self.centre) if self.scale == "log" else 1 / (1 + math.exp(-self.centre))

    def _scaled(self, value: float) -> float:
        if self.scale == "linear":
            return value
        return math.log(value if self.scale == "log" else value / (1 - value))


def read_prior(written: Any) -> Prior:
    """Read a number, `[low, high]`, `[low, high, scale]`, or a table with the fields of `Prior`.

    A range above zero has a log scale unless it says otherwise, so the parameter stays positive.
    """
    keys = ("low", "high", "scale", "shared")
    if is_real(written):
        written = [written, written]
    if isinstance(written, list | tuple) and len(written) in (2, 3):
        written = dict(zip(keys, written, strict=False))
    if not isinstance(written, dict) or not {"low", "high"} <= written.keys():
        raise InputError(
            f"{written!r:.60} is not a prior. Give a number, or a range such as [0.5, 20]."
        )
    if unknown := [key for key in written if key not in keys]:
        raise InputError(f"{unknown[0]!r:.60} is not a key of a prior. {suggest(unknown[0], keys)}")
    low, high = written["low"], written["high"]
    if not all(is_real(end) and abs(end) < 1e300 for end in (low, high)):
        raise InputError(f"its range is [{low!r:.30}, {high!r:.30}]. Give two finite numbers.")
    if low > high:
        raise InputError(f"low ({low}) is above high ({high}). Swap them.")
    scale, shared = written.get("scale", "log" if low > 0 else "linear"), written.get("shared")
    if scale not in SCALES:
        raise InputError(f"{scale!r:.60} is not a scale. {suggest(str(scale), SCALES)}")
    if scale != "linear" and not 0 < low <= high < (1 if scale == "logit" else math.inf):
        needed = "strictly between 0 and 1" if scale == "logit" else "above 0"
        raise InputError(f"a {scale} scale needs a range {needed}, and it is [{low}, {high}].")
    if shared is not None and not (is_real(shared) and 0 <= shared <= 1):
        raise InputError(f"shared is {shared!r:.60}. Give a number from 0 to 1.")
    return Prior(float(low), float(high), scale, DEFAULT_SHARED if shared is None else shared)


def read_index(written: Any) -> tuple[IndexValue, ...]:
    """Read an index's values from a list, or from a range such as `"1..8"`."""
    ends = re.fullmatch(r"\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*", str(written)[:100])
    if ends:
        written = whole_numbers(int(ends[1]), int(ends[2]))
    if (
        not isinstance(written, list | tuple)
        or not 0 < len(written) <= MAX_INDEX_VALUES
        or not all(isinstance(v, str) or (is_real(v) and abs(v) < 1e15) for v in written)
    ):
        raise InputError(
            f"{written!r:.60} cannot be an index. Give a list of 1 to {MAX_INDEX_VALUES} numbers "
            'or texts, or a range such as "1..8".'
        )
    whole = (int(v) if re.fullmatch(r"0|-?[1-9][0-9]{0,9}", str(v)) else v for v in written)
    return tuple(dict.fromkeys(whole))


# Each curve runs from about 0 to about 1 as the cause's position `u` in its range does, and has the
# priors of its parameters. A prior of `bend` is off centre because a curve is 0 / 0 at a bend of 0.
_BENT = "(1 - exp(-bend * u)) / (1 - exp(-bend))"
_CURVES: dict[str, tuple[str, dict[str, Prior]]] = {
    "": (_BENT, {"bend": Prior(-4.0, 4.1)}),
    "linear": ("u", {}),
    "saturating": (_BENT, {"bend": Prior(1.0, 12.0, "log")}),
    "accelerating": ("(exp(bend * u) - 1) / (exp(bend) - 1)", {"bend": Prior(1.0, 12.0, "log")}),
    "threshold": (
        "logistic((u - position) / width)",
        {"position": Prior(0.1, 0.9), "width": Prior(0.02, 0.25, "log")},
    ),
    # The LINEX loss, which is a parabola when `bend` is near 0 and otherwise leans to one side.
    "valley": (
        "4 * (exp(bend * (u - position)) - bend * (u - position) - 1) / bend^2",
        {"position": Prior(0.1, 0.9), "bend": Prior(-5.0, 5.5)},
    ),
}
SHAPES = (
    *(f"{sign} {c}".strip() for sign in ("rising", "falling") for c in _CURVES if c != "valley"),
    "valley",
    "peak",
)


def shape_words(written: str) -> list[str]:
    """Return the words of a shape, whatever its capitals and punctuation."""
    return re.findall(r"\w+", written.casefold())


def read_shape(written: str) -> tuple[int, str, dict[str, Prior]]:
    """Return a shape's sign, and its curve as a formula with the priors of its parameters."""
    shape = " ".join(shape_words(written))
    if shape not in SHAPES:
        raise InputError(f"{written!r:.60} is an unknown shape. Use one of: {', '.join(SHAPES)}.")
    curve = "valley" if shape in ("valley", "peak") else shape.partition(" ")[2]
    return (-1 if shape.startswith(("falling", "peak")) else 1), *_CURVES[curve]
