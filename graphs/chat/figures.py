"""Finds the figures in a model's words that nobody gave it.

This shows that a figure has a source, and not that the model put it to the right use.
"""

import re
from collections.abc import Iterable

_FIGURE = re.compile(r"(?<![\w.])(?<![A-Za-z]-)(\d{1,3}(,\d{3})+|\d+|(?=\.\d))(\.\d+)?(e[-+]?\d+)?")
_LIST_MARK = re.compile(r"^\s*\d{1,2}[.)]\s", re.MULTILINE)
_WORDS = re.split(
    " ",
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty",
)


def unsourced(words: str, sources: Iterable[str]) -> list[str]:
    """The figures in `words` that are no figure in `sources`, even rounded. Signs are ignored."""
    figures = dict.fromkeys(found[0] for found in _FIGURE.finditer(_LIST_MARK.sub("", words)))
    known: set[float] = set()
    for text in sources if figures else ():
        known |= {_value(found[0]) for found in _FIGURE.finditer(text)}
        known |= {_WORDS.index(w) for w in re.findall(r"[a-z]+", text.lower()) if w in _WORDS}
    return [figure for figure in figures if not _among(figure, known)]


def _among(figure: str, known: set[float]) -> bool:
    value = _value(figure)
    slack = 0.0 if "e" in figure else 0.500001 * 0.1 ** len(figure.partition(".")[2])
    return any(abs(value - own) <= slack for own in known)


def _value(figure: str) -> float:
    return float(figure.replace(",", ""))
