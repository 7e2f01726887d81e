"""How values are written in an agent's prompt: numbers rounded, and others' words in quotes."""

import json
import math
from collections.abc import Collection, Mapping


class Said(str):
    """Words from another agent. They are always printed in quotes, on one line."""

    __slots__ = ()


def decimals(value: float) -> int:
    """The decimal places that keep four digits of a number, and its hundredths."""
    return max(2, 3 - math.floor(math.log10(abs(value)))) if value and math.isfinite(value) else 2


def printed(value: object) -> str:
    """A value as a prompt shows it. A number of few digits is taken to be rounded already."""
    if isinstance(value, Said):
        return quoted(value)
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, float):
        short = float(f"{value:.12g}") == value
        return f"{(value if short else round(value, decimals(value))) + 0.0:.15g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_inner(inner)}" for key, inner in value.items())
    if isinstance(value, Collection):
        return ", ".join(map(_inner, value))
    return str(value)


def quoted(value: object) -> str:
    """As `printed`, but any text is in quotes, so that it cannot pass for a line of the prompt."""
    if not isinstance(value, str):
        return printed(value)
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)


def _inner(value: object) -> str:
    nested = isinstance(value, Mapping | list | tuple)
    return f"({printed(value)})" if nested else quoted(value)
