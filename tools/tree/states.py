"""Telling whether two states are the same, whatever they are made of."""

import dataclasses
import pickle
from collections import deque
from collections.abc import Hashable, Mapping
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

_PLAIN = frozenset({int, float, str, bool, bytes, type(None)})


def snapshot(state: Any) -> Hashable:
    """A hashable copy of the content. It is the state itself where that cannot change.

    A part that cannot be looked into stands for itself alone. Equal states may then be kept apart,
    which costs depth and never correctness.
    """
    try:
        content: Hashable = _frozen(state)
    except RecursionError:
        return _opaque(state)
    return content


def _frozen(part: Any) -> Any:
    if (kind := type(part)) in _PLAIN:
        return part
    if isinstance(part, Enum | np.number | np.bool_ | np.str_):
        return part
    own = getattr(part, "__dict__", None) or {}
    if isinstance(part, tuple | list | deque) and not own:
        if not _PLAIN.issuperset(map(type, part)):
            return kind, *map(_frozen, part)
        return part if kind is tuple else (kind, *part)
    if isinstance(part, Mapping) and not own:
        return kind, *((key, _frozen(inner)) for key, inner in part.items())
    if kind in (set, frozenset):
        return frozenset(map(_frozen, part))
    if kind is np.ndarray and not part.dtype.hasobject:
        return part.dtype.str, part.shape, part.tobytes()
    if dataclasses.is_dataclass(kind):
        own = {
            field.name: getattr(part, field.name, None) for field in dataclasses.fields(kind)
        } | own
    elif not own or not _is_ordinary(kind):
        return _opaque(part)
    # Filling a cache is no change of state.
    names = (name for name in own if not isinstance(getattr(kind, name, None), cached_property))
    return kind, *((name, _frozen(own[name])) for name in names)


def _is_ordinary(kind: type) -> bool:
    """Whether an instance's attributes are all that there is to it."""
    hooks = ("__getstate__", "__reduce__", "__reduce_ex__")
    plain = all(getattr(kind, hook) is getattr(object, hook) for hook in hooks)
    # Slots and compiled fields make an instance larger than one of a bare class.
    return plain and (kind.__basicsize__, kind.__itemsize__) == (_Itself.__basicsize__, 0)


def _opaque(part: Any) -> Hashable:
    """The pickle is only ever compared, and never loaded."""
    try:
        return pickle.dumps(part)
    except Exception:  # noqa: BLE001
        return _Itself(part)


class _Itself:
    """Equal for one and the same object, which it keeps alive so that its id is not used again."""

    def __init__(self, part: Any) -> None:
        self.part = part

    def __hash__(self) -> int:
        return id(self.part)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.part is self.part
