"""Sorts the agents of a role into groups: by persona, by each attribute, and by name if few."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from simwright.core.checks import is_real
from simwright.core.contract import Json
from simwright.report.summary import number, setting

ROLE, PERSONA, AGENT = "role", "persona", "agent"
# A number with more values than this is cut at its quartiles. Scales from 1 to 7 stay whole.
MAX_NUMBERS, BINS = 7, 4
# Beyond these many personas, or values of an attribute, the rarest share one group.
MAX_PERSONAS, MAX_CATEGORIES = 50, 12
OTHERS = "all others"
# A role with no personas is split by agent if it has at most this many.
MAX_AGENTS = 10
# A one-shot world may draw new values in every round. This many are plenty to place the bins.
_MAX_COUNTED_VALUES = 10_000


@dataclass(frozen=True)
class Split:
    """One way to divide a role: its groups' labels in order, and the label of an agent's value."""

    labels: list[str]
    label_of: Callable[[Any], str]


class Grouping:
    """Learns the groups from the moves of all rounds. The groups never depend on an outcome."""

    def __init__(self, world: Json) -> None:
        self._named = {
            role
            for role, outline in world["roles"].items()
            if len(outline["seats"]) <= MAX_AGENTS and not world["one_shot"]
        }
        self._counts: dict[str, dict[str, Counter[Any]]] = {
            role: defaultdict(Counter) for role in world["roles"]
        }

    def add(self, agent: str, move: Json) -> None:
        """Count the values that describe the agent of a move."""
        for by, value in self.traits(agent, move):
            counts = self._counts[move["role"]][by]
            if len(counts) < _MAX_COUNTED_VALUES or value in counts:
                counts[value] += 1

    def traits(self, agent: str, move: Json) -> Iterator[tuple[str, Any]]:
        """Yield each way to split the agent's role, with the agent's own value for it."""
        yield ROLE, move["role"]
        if "persona" in move:
            yield PERSONA, move["persona"]
        elif move["role"] in self._named:
            yield AGENT, agent
        for name, value in move.get("attributes", {}).items():
            if isinstance(value, str | int | float):
                yield f"attribute.{name}" if name in (ROLE, PERSONA, AGENT) else name, value

    def splits(self) -> dict[str, dict[str, Split]]:
        """Return each role's splits by name, without those that only repeat the whole role."""
        return {
            role: {
                by: _split(counts, MAX_PERSONAS if by == PERSONA else MAX_CATEGORIES)
                for by, counts in traits.items()
                if by == ROLE or len(counts) > 1 or counts.total() < traits[ROLE].total()
            }
            for role, traits in self._counts.items()
        }


def _split(counts: Counter[Any], most: int) -> Split:
    if all(map(is_real, counts)):
        if len(counts) > MAX_NUMBERS:
            return _binned(counts)
        kept = sorted(counts)
    else:
        common = {value for value, _ in counts.most_common(most - (len(counts) > most))}
        kept = [value for value in counts if value in common]
    labels = {value: setting(value) for value in kept}
    ordered = [*dict.fromkeys([*labels.values(), *[OTHERS] * (len(kept) < len(counts))])]
    return Split(ordered, lambda value: labels.get(value, OTHERS))


def _binned(counts: Counter[Any]) -> Split:
    """Cut a number near its quartiles, at round values, so that the groups are about as large."""
    values = sorted(counts)
    below = np.cumsum([0, *(counts[value] for value in values)]) / counts.total()
    # Each cut falls before a value other than the first, so no group is empty.
    cuts = sorted({1 + int(abs(below[1:-1] - part / BINS).argmin()) for part in range(1, BINS)})
    slack = len(values) // (5 * BINS)
    edges = [
        _roundest(values[max(cut - 1 - slack, 0)], values[min(cut + slack, len(values) - 1)])
        for cut in cuts
    ]
    edges = sorted({*edges})
    whole = all(value == int(value) for value in values)
    ends = pairwise([values[0], *edges])
    labels = [_range_label(low, high, whole=whole) for low, high in ends]
    labels = [f"under {_text(edges[0])}", *labels[1:], f"{_text(edges[-1])} or more"]
    return Split(labels, lambda value: labels[bisect_right(edges, value)])


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits that is above `low` and at most `high`."""
    for places in range(-math.floor(math.log10(max(abs(low), abs(high)))) - 1, 330):
        for candidate in (round((low + high) / 2, places), round(high, places)):
            if low < candidate <= high:
                return float(candidate) + 0.0
    return high


def _range_label(low: float, high: float, *, whole: bool) -> str:
    if not whole:
        return f"{_text(low)} to under {_text(high)}"
    return _text(low) if low == high - 1 else f"{_text(low)} to {_text(high - 1)}"


def _text(edge: float) -> str:
    """Format the edge of a bin exactly. Thousands get commas, unless it may be a year."""
    return number(edge, 10) if edge == int(edge) and abs(edge) >= 10_000 else f"{edge:.15g}"
