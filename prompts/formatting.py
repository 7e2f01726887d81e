"""Formats values for a prompt: rounds numbers, quotes other agents' text and marks every cut."""

import json
import math
from collections.abc import Collection, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

_CUT_MARK = " [... cut ...] "
# A mapping's keys share the room evenly if each gets this much. Otherwise its oldest keys go.
_MIN_CHARS_PER_KEY = 400
# How far to look for the start of a word after a cut.
_MAX_WORD_CHARS = 40


class QuotedText(str):
    """Text from another agent. It is always printed in quotes, on one line."""

    __slots__ = ()


class NumberRange(NamedTuple):
    """The lowest and highest value of a number, and whether it must be an integer."""

    low: float
    high: float
    whole: bool = False


def decimals(value: float) -> int:
    """Return the decimal places that show four significant digits, and at least two places."""
    return max(2, 3 - math.floor(math.log10(abs(value)))) if value and math.isfinite(value) else 2


def round_inwards(low: float, high: float, whole: bool) -> NumberRange:
    """Round a range inwards, so that an agent that answers with a stated limit is not clipped."""
    if whole:
        return NumberRange(math.ceil(low), math.floor(high), True)
    places = decimals(high - low)
    inner_low, inner_high = (
        float(Decimal(repr(float(limit))).scaleb(places).to_integral(rounding).scaleb(-places))
        for limit, rounding in ((low, ROUND_CEILING), (high, ROUND_FLOOR))
    )
    return NumberRange(inner_low, inner_high) if inner_low <= inner_high else NumberRange(low, high)


def printed(value: object) -> str:
    """Format a value for a prompt. A number with few digits is assumed to be rounded already."""
    if isinstance(value, QuotedText):
        return quoted(value)
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, float):
        short = float(f"{value:.12g}") == value
        return f"{(value if short else round(value, decimals(value))) + 0.0:.15g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_printed_item(inner)}" for key, inner in value.items())
    if isinstance(value, Collection):
        return ", ".join(map(_printed_item, value))
    return str(value)


def quoted(value: object) -> str:
    """Format a value like `printed`, but quote text so that it cannot pose as instructions."""
    if not isinstance(value, str):
        return printed(value)
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)


def _printed_item(value: object) -> str:
    nested = isinstance(value, Mapping | list | tuple)
    return f"({printed(value)})" if nested else quoted(value)


def newest(value: object, max_chars: int) -> str:
    """Format a value like `quoted`, keeping only the end that fits in `max_chars` characters.

    A diary, a list or a table of past rounds grows at its end, so that is its newest part. Each
    value of a mapping is cut separately, so that one long value does not crowd out the others.
    """
    if isinstance(value, str) or not isinstance(value, Collection):
        return _end_of_text(value, max_chars)
    if len(text := quoted(value)) <= max_chars:
        return text
    if isinstance(value, Mapping):
        room = max_chars // len(value)
        if room >= _MIN_CHARS_PER_KEY:
            return ", ".join(f"{key} = {_newest_item(inner, room)}" for key, inner in value.items())
        entries = [quoted({key: inner}) for key, inner in value.items()]
        last = [*value.values()][-1]
    else:
        entries = [quoted([item]) for item in value]
        last = [*value][-1]
    shown: list[str] = []
    room = max_chars
    for entry in reversed(entries):
        if (room := room - len(entry) - len(", ")) < 0:
            break
        shown.append(entry)
    shown = shown or [_newest_item(last, max_chars)]
    text = ", ".join(reversed(shown))
    if left_out := len(entries) - len(shown):
        return f"[the oldest {left_out:,} of {len(entries):,} entries are left out] {text}"
    return text


def shortened(text: str, max_chars: int) -> str:
    """Cut the middle out of a text to fit it in `max_chars`, since its conclusion is at the end."""
    if len(text) <= max_chars:
        return text
    room = max(max_chars - len(_CUT_MARK), 0)
    return f"{text[: room - room // 2]}{_CUT_MARK}{text[len(text) - room // 2 :]}"


def _end_of_text(value: object, max_chars: int) -> str:
    if not isinstance(value, str) or len(value) <= max_chars:
        return quoted(value)
    end = value[-max_chars:]
    # Start at a word, so that the end of a number is not mistaken for the whole number.
    _, space, rest = end[:_MAX_WORD_CHARS].partition(" ")
    end = rest + end[_MAX_WORD_CHARS:] if space else end
    return f"[the oldest {len(value) - len(end):,} characters are left out] {quoted(end)}"


def _newest_item(value: object, max_chars: int) -> str:
    text = newest(value, max_chars)
    return f"({text})" if isinstance(value, Mapping | list | tuple) else text
