"""Finds the figures in a model's reply that neither a tool nor the user has stated."""

import re
from collections.abc import Iterable, Sequence

_MAX_SHOWN = 12
_NUMBER = re.compile(r"(?<![\w.])(?<![A-Za-z]-)(\d{1,3}(,\d{3})+|\d+|(?=\.\d))(\.\d+)?(e[-+]?\d+)?")
_LIST_MARKER = re.compile(r"^\s*\d{1,2}[.)]\s", re.MULTILINE)
_NUMBER_WORDS = re.split(
    " ",
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty",
)


def unverified_numbers(reply: str, sources: Iterable[str]) -> list[str]:
    """Return the numbers in `reply` to which no number in `sources` rounds, ignoring signs.

    A number that passes has a source. The model may still have put it to the wrong use.
    """
    numbers = dict.fromkeys(match[0] for match in _NUMBER.finditer(_LIST_MARKER.sub("", reply)))
    known: set[float] = set()
    for text in sources if numbers else ():
        known |= {float(match[0].replace(",", "")) for match in _NUMBER.finditer(text)}
        words = re.findall(r"[a-z]+", text.lower())
        known |= {_NUMBER_WORDS.index(word) for word in words if word in _NUMBER_WORDS}

    def has_source(number: str) -> bool:
        value, decimals = float(number.replace(",", "")), len(number.partition(".")[2])
        tolerance = 0.0 if "e" in number else 0.500001 * 0.1**decimals
        return any(abs(value - source) <= tolerance for source in known)

    return [number for number in numbers if not has_source(number)]


def unverified_warning(numbers: Sequence[str]) -> str:
    """Return the sentence that flags the numbers that have no source."""
    listed = ", ".join(numbers[:_MAX_SHOWN]) + (", ..." if len(numbers) > _MAX_SHOWN else "")
    return f"Unverified: no tool output or message of yours contains {listed}."
