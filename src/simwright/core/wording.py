"""Formats counts and real values for messages and reports."""

import math
from collections.abc import Mapping

from simwright.core.variables import Real, Variable

Range = tuple[float, float]
# A value with up to TYPED_DIGITS digits was probably typed by a person, so it is shown in full.
DEFAULT_DIGITS, TYPED_DIGITS, FULL_DIGITS = 6, 12, 17

# Begins the label of a function, runnable or graph that a user has put in a role's place.
USER_PREFIX = "user:"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 call` or `2,000 calls`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_real(value: float, within: Range | None = None) -> str:
    """Format a variable's value with enough digits that it can be typed back in.

    That is six, or as many as keep it inside the range `within` and accurate to a ten-thousandth of
    that range.
    """
    if not math.isfinite(value) or _rounded(value, TYPED_DIGITS) == value:
        return f"{value:.{TYPED_DIGITS}g}"
    integer_digits = math.floor(math.log10(abs(value))) + 1
    digits = max(
        DEFAULT_DIGITS,
        integer_digits if integer_digits <= TYPED_DIGITS else 0,
        _digits_to_resolve(*within) if within else 0,
    )
    low, high = within if within and within[0] <= value <= within[1] else (-math.inf, math.inf)
    while not low <= _rounded(value, digits) <= high:
        digits += 1
    return f"{value:.{digits}g}" if digits < FULL_DIGITS else str(value)


def fine_ranges(variables: Mapping[str, Variable]) -> dict[str, Range]:
    """Return the ranges that may need more than six digits: narrow ones, or with long bounds."""
    ranges = {name: (v.low, v.high) for name, v in variables.items() if isinstance(v, Real)}
    return {
        name: ends
        for name, ends in ranges.items()
        if _digits_to_resolve(*ends) > DEFAULT_DIGITS
        or any(_rounded(end, DEFAULT_DIGITS) != end for end in ends)
    }


def _digits_to_resolve(low: float, high: float) -> int:
    if not 0 < high - low < math.inf:
        return DEFAULT_DIGITS
    size, width = (math.floor(math.log10(v)) for v in (max(-low, high), high - low))
    return min(size - width + 5, FULL_DIGITS)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
