"""Converts the values of a choice to and from the form in which a run stores them.

JSON has no tuples or enums, so the *stored form* of such a value is a table that names its type.
Restoring one never imports anything: an enum or a named tuple is looked up among the classes that
the program has already defined.
"""

import json
import math
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any

from simwright.core.errors import InputError

# Deeper than any real value of a choice. It also stops a list that contains itself.
_MAX_NESTING = 20


def is_numpy(value: Any) -> bool:
    """Return whether a value is one of NumPy's numbers or arrays, without importing NumPy."""
    return hasattr(value, "tolist") and not isinstance(value, type)


def stored_form(value: Any, depth: int = 0) -> Any:
    """Return the value as JSON that `restore_value` reads. Raise `InputError` if it has none."""
    if isinstance(value, Enum):
        return {"enum": stored_form(value.value, depth + 1), "class": _class_name(type(value))}
    if is_numpy(value):
        value = value.tolist()
    if value is None or isinstance(value, str | int):
        return value
    # A study refuses an infinite value later, with better advice. A nested one is refused here.
    if isinstance(value, float) and (math.isfinite(value) or (math.isinf(value) and not depth)):
        return value
    if depth < _MAX_NESTING and isinstance(value, list | tuple):
        items = [stored_form(item, depth + 1) for item in value]
        if hasattr(value, "_fields"):
            return {"tuple": items, "class": _class_name(type(value))}
        return {"tuple": items} if isinstance(value, tuple) else items
    if depth < _MAX_NESTING and isinstance(value, Mapping):
        return {"dict": [[stored_form(part, depth + 1) for part in pair] for pair in value.items()]}
    raise InputError(
        f"{value!r:.60} cannot be stored with the run. Use text, finite numbers, true, false, "
        "None, members of an enum, or tuples, lists and dicts of these. For anything else, give "
        "a name and have the simulator look it up."
    )


def restore_value(form: Any) -> Any:
    """Return the value of a stored form. Raise `InputError` if its class is not defined."""
    if isinstance(form, list):
        return [restore_value(item) for item in form]
    if not isinstance(form, dict):
        return form
    if "dict" in form:
        return {restore_value(key): restore_value(item) for key, item in form["dict"]}
    if "class" not in form:
        return tuple(restore_value(form["tuple"]))
    arguments = [restore_value(form["enum"])] if "enum" in form else restore_value(form["tuple"])
    cls = _defined_class(Enum if "enum" in form else tuple, *form["class"])
    try:
        return cls(*arguments)
    except (TypeError, ValueError):
        raise InputError(
            f"The run has the choice {cls.__name__}({', '.join(map(repr, arguments))}), which "
            "that class does not allow any more. Restore the class, or start a new run."
        ) from None


def plain_form(form: Any) -> Any:
    """Return a stored form as ordinary JSON, with lists for tuples and values for enums."""
    if isinstance(form, list):
        return [plain_form(item) for item in form]
    if not isinstance(form, dict):
        return form
    if "dict" in form:
        return {str(plain_form(key)): plain_form(item) for key, item in form["dict"]}
    return plain_form(form["enum"] if "enum" in form else form["tuple"])


def form_key(form: Any) -> str:
    """Return text that is equal only for equal stored forms. With `==`, True would equal 1."""
    return json.dumps(form)


def _class_name(cls: type) -> list[str]:
    return [cls.__module__, cls.__qualname__]


def _defined_class(base: type, module: str, name: str) -> type:
    """Return the latest subclass with that name. Its module may differ, as `__main__` does."""
    named = [cls for cls in _subclasses(base) if cls.__qualname__ == name]
    in_module = [cls for cls in named if cls.__module__ == module]
    if not in_module and len(named) != 1:
        raise InputError(
            f"The run's choices use the class {name} of the module {module}, which this program "
            "has not defined. Import or define it first, in Python."
        )
    return (in_module or named)[-1]


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = type.__subclasses__(base)
    for cls in children:
        yield cls
        yield from _subclasses(cls)
