"""Validates the action that a rule or a model chose, and clips it to the role's ranges."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

from simwright.core.scene import Move, Values, View
from simwright.core.variables import Choice, Integer, Text
from simwright.core.world import REASON, Action, AgentRole

# Every move's reason is journalled, so a long one is cut.
MAX_REASON_CHARS = 1000


def action_ranges(role: AgentRole, view: View) -> dict[str, tuple[float, float]]:
    """Return the (low, high) of each numeric action, narrowed by the role's `bounds` function."""
    return narrowed_ranges(role.actions, role.bounds, view, "action")


def narrowed_ranges(
    kinds: Mapping[str, Action], narrow: Callable[[View], Any] | None, view: View, noun: str
) -> dict[str, tuple[float, float]]:
    """Return the (low, high) of the numbers among `kinds`, which errors call by this `noun`."""
    ranges = {
        name: (kind.low, kind.high)
        for name, kind in kinds.items()
        if not isinstance(kind, Choice | Text)
    }
    bounds = narrow(view) if narrow else {}
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds gave {bounds!r:.80}. Return a dict from {noun}s to (low, high)")
    for name, pair in bounds.items():
        if name not in ranges:
            raise ValueError(f"bounds gave {name!r}, which is not a numeric {noun}")
        lowest, highest = ranges[name]
        try:
            low, high = (min(max(edge, lowest), highest) for edge in pair)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low <= high:
            raise ValueError(
                f"bounds gave {view.name} {pair!r:.80} for {name}. Give two numbers, lower first"
            )
        ranges[name] = low, high
    return ranges


def validated_move(role: AgentRole, view: View, chosen: Values, by: str) -> Move:
    """Return the move that `by` chose, with each action clipped to its range.

    Raise `ValueError` if an action is missing, unknown or of the wrong type.
    """
    if not hasattr(chosen, "keys") or chosen.keys() - {REASON} != role.actions.keys():
        raise ValueError(
            f"{view.name} chose {chosen!r:.200}, but must give a dict with "
            f"{', '.join(role.actions)}, and may add a {REASON}"
        )
    limits = action_ranges(role, view)
    action, clipped = {}, []
    for name, kind in role.actions.items():
        try:
            action[name], was_clipped = _clip(kind, chosen[name], limits.get(name))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"{view.name} chose {chosen[name]!r:.80} for {name}, which takes "
                f"{_describe_action(kind)}"
            ) from None
        if was_clipped:
            clipped.append(name)
    reason = str(chosen.get(REASON, ""))[:MAX_REASON_CHARS]
    return Move(MappingProxyType(action), reason, by, tuple(clipped))


def _clip(kind: Action, value: Any, limits: tuple[float, float] | None) -> tuple[Any, bool]:
    """Return the value within its limits, and whether it had to be clipped."""
    if isinstance(kind, Choice):
        return kind.values[kind.values.index(value)], False
    if isinstance(kind, Text):
        return str.__getitem__(value, slice(kind.max_chars)), len(value) > kind.max_chars
    if not math.isfinite(value) or limits is None:
        raise ValueError
    low, high = limits
    if isinstance(kind, Integer):
        rounded = int(min(max(round(value), math.ceil(low)), math.floor(high)))
        return rounded, rounded != round(value)
    return float(min(max(value, low), high)), not low <= value <= high


def _describe_action(kind: Action) -> str:
    if isinstance(kind, Choice):
        return f"one of {list(kind.values)}"
    return "text" if isinstance(kind, Text) else "a finite number"
