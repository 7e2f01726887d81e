"""Fingerprints a simulator that was given as a Python object, part by part.

Its parts are its code and all that the code can reach: globals, closure values, defaults, partial
arguments and attributes, through the user's own functions and classes. Each part has a digest that
is the same in every process, and does not depend on comments, docstrings or line numbers. The
digests are journalled, so the texts from which they are made must not change.
"""

import contextlib
import dis
import functools
import hashlib
import os
import random
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any

import cloudpickle

from simwright.runtime.execution.file_use import absolute, is_library_file, is_simwright_file

# A dict or an object with more members than this, or further down, is one part as a whole.
MAX_MEMBERS, MAX_DEPTH = 64, 16
# Beyond so many parts, values are not split any further.
MAX_PARTS = 2000
# One part is digested only up to so many values, which takes about a second.
MAX_VALUES = 200_000
# Longer texts are not taken for the names of files.
_MAX_PATH_CHARS = 255

_SCALARS = {type(None), bool, int, float, complex, bytes, range}
_Members = list[tuple[str, Any]]


@dataclass(frozen=True)
class Part:
    """One part's digest, its name in messages, and its value if that looks like a path."""

    digest: str
    label: str
    path: str = ""


class CallableParts:
    """The `parts` of one object, each keyed by the route that reaches it from the object.

    `texts` are its strings and paths, which may name files. `sources` are the files of its code,
    `modules` those of the user's modules that it holds whole, and `imports` the names of the
    modules that it imports when called. `home` is the folder of its code. `moved` is the project's
    old and new folder, if it has moved. Paths within it are then digested as they were before.
    """

    def __init__(self, simulator: object, moved: tuple[Path, Path] | None = None) -> None:
        self.parts: dict[str, Part] = {}
        self.texts: dict[str, None] = {}
        self.sources: set[Path] = set()
        self.modules: set[Path] = set()
        self.imports: set[str] = set()
        self.has_set_of_strings = False
        self.home: Path | None = None
        self._moved = moved
        self._attributes: set[str] = set()
        self._module_members: dict[ModuleType, set[str]] = {}
        # With the objects themselves, so that no id is used again for another.
        self._expanded: dict[int, tuple[object, Part]] = {}
        self._digested: dict[int, object] = {}
        self._queue = deque([("", "the simulator", simulator)])
        while self._queue:
            self._visit(*self._queue.popleft())

    def _visit(self, key: str, label: str, value: Any) -> None:
        if id(value) in self._expanded and not isinstance(value, ModuleType):
            self.parts[key] = self._expanded[id(value)][1]
            return
        summary, members = self._safe_contents(value)
        is_definition = isinstance(value, FunctionType | type | ModuleType)
        is_small = len(members) <= MAX_MEMBERS and not isinstance(value, list | set | frozenset)
        has_room = key.count("/") < MAX_DEPTH and len(self.parts) < MAX_PARTS
        if not is_definition and not (is_small and has_room):
            self.parts[key] = Part(self._digest_whole(key, value), label)
            return
        if isinstance(value, FunctionType) and _is_user_defined(value):
            label = f"the code of {value.__name__}{_location(value)}"
        self.parts[key] = part = Part(_digest(summary), label, _path_in(value))
        if members:
            self._expanded[id(value)] = (value, part)
            for name, member in members:
                inner = _member_label(value, label, name, member)
                self._queue.append((f"{key}/{name}", inner, member))

    def _digest_whole(self, key: str, value: Any) -> str:
        """Return one digest for a value and all within it. Functions remain separate parts."""
        digest, queue, seen = hashlib.sha256(), deque([value]), dict[int, object]()
        for count in range(MAX_VALUES):
            if not queue:
                break
            inner = queue.popleft()
            if isinstance(inner, FunctionType | type | ModuleType):
                if id(inner) not in seen:
                    seen[id(inner)] = inner
                    self._queue.append((f"{key}/{count}", f"the {inner.__name__} in use", inner))
            elif id(inner) not in self._digested:
                summary, members = self._safe_contents(inner)
                # Equal tuples may or may not be one object, and only mutable values form cycles.
                if members and not isinstance(inner, tuple | frozenset):
                    self._digested[id(inner)] = inner
                digest.update(summary.encode("utf-8", "replace"))
                queue.extend(member for _, member in members)
        return digest.hexdigest()[:16]

    def _safe_contents(self, value: Any) -> tuple[str, _Members]:
        """Return a text that describes the value without its members, and the members by name."""
        try:
            return self._contents(value)
        except Exception:  # noqa: BLE001
            # Looking into an object runs its own code, which may raise anything.
            return "object", [("class", type(value))]

    def _contents(self, value: Any) -> tuple[str, _Members]:
        if type(value) in _SCALARS:
            return hex(value) if type(value) is int else repr(value), []
        if type(value) is str or isinstance(value, PurePath):
            text = os.fspath(value)
            if len(text) <= _MAX_PATH_CHARS:
                self.texts[text] = None
            if self._moved:
                old, new = map(str, self._moved)
                if text == new or text.startswith(new + os.sep):
                    text = old + text.removeprefix(new)
            return repr(text), []
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return "method", [("function", value.__func__), ("self", value.__self__)]
        if isinstance(value, functools.partial):
            bound = [(f"argument {n}", argument) for n, argument in enumerate(value.args, 1)]
            bound += sorted(value.keywords.items())
            return f"partial {[name for name, _ in bound]}", [("function", value.func), *bound]
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, staticmethod | classmethod):
            return "method", [("function", value.__func__)]
        if isinstance(value, property | functools.cached_property):
            getter = value.fget if isinstance(value, property) else value.func
            return "property", [("function", getter)]
        if type(value) in (list, tuple):
            if len(value) > MAX_MEMBERS and {*map(type, value)} <= {int, float}:
                return repr(value), []
            return f"{len(value)} items", [(f"[{n}]", item) for n, item in enumerate(value)]
        if isinstance(value, set | frozenset):
            self.has_set_of_strings |= len(value) > 1 and str in map(type, value)
            return f"set {sorted(map(self._key, value))}", []
        if isinstance(value, dict | MappingProxyType):
            named = ((f"[{self._key(key)}]", member) for key, member in list(value.items()))
            entries = sorted(named, key=lambda entry: entry[0])
            return f"dict {[name for name, _ in entries]}", entries
        return self._instance(value)

    def _key(self, key: object) -> str:
        """Describe a dict's key or a set's member. Only an object's plain attributes count."""
        if isinstance(key, tuple):
            return f"({', '.join(map(self._key, key))})"
        if type(key) in _SCALARS or type(key) is str or isinstance(key, PurePath | frozenset):
            return self._safe_contents(key)[0]
        attributes = sorted(getattr(key, "__dict__", {}).items())
        plain = [(name, value) for name, value in attributes if type(value) in (str, int, float)]
        return f"{getattr(key, '__name__', type(key).__name__)}{plain}"

    def _function(self, function: FunctionType) -> tuple[str, _Members]:
        code = function.__code__
        members: _Members = []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is empty.
                members.append((name, cell.cell_contents))
        if not _is_user_defined(function):
            if not is_simwright_file(code.co_filename):
                # A library's decorator holds the user's function, among state of its own.
                members = [(name, inner) for name, inner in members if callable(inner)]
            return function.__name__, members
        if isinstance(file := function.__globals__.get("__file__"), str):
            self.home = self.home or absolute(file).parent
            if function.__module__ != "__main__":
                self.sources.add(absolute(file))
        global_names: dict[str, None] = {}
        steps = [*self._instructions(code, global_names)]
        members += [
            (name, function.__globals__[name])
            for name in global_names
            if name in function.__globals__ and not name.startswith("__")
        ]
        parameters = code.co_varnames[: code.co_argcount]
        defaults = dict(zip(reversed(parameters), reversed(function.__defaults__ or ())))  # noqa: B905
        defaults |= function.__kwdefaults__ or {}
        members += [(f"the default of {name}", default) for name, default in defaults.items()]
        members += [(f".{name}", attribute) for name, attribute in vars(function).items()]
        return repr((parameters, steps)), members

    def _instructions(self, code: CodeType, global_names: dict[str, None]) -> Iterator[str]:
        """Yield the instructions of the code, and of the functions that it defines."""
        self._attributes.update(code.co_names)
        steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
        for index, step in enumerate(steps):
            operand = step.argval
            if isinstance(operand, CodeType):
                yield from self._instructions(operand, global_names)
                continue
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                global_names[operand] = None
            elif step.opname == "IMPORT_NAME":
                imported = steps[index - 1].argval or ()
                self.imports |= {operand, *(f"{operand}.{name}" for name in imported)}
            elif isinstance(operand, frozenset) and steps[index + 1].opname == "CONTAINS_OP":
                operand = sorted(map(self._key, operand))  # Its order cannot matter here.
            if step.opcode in dis.hasjrel:
                operand = sum(other.offset < operand for other in steps)
            yield f"{step.opname} {self._digest_whole('', operand)}"

    def _module(self, module: ModuleType) -> tuple[str, _Members]:
        file = vars(module).get("__file__")
        if not isinstance(file, str) or is_library_file(file):
            return module.__name__, []
        if module.__name__ != "__main__":
            self.modules.add(absolute(file))
        # A module is met again with each function that uses it, which may use more of it.
        known = self._module_members.setdefault(module, set())
        used = sorted(n for n in (self._attributes & vars(module).keys()) - known if n[:2] != "__")
        known.update(used)
        return module.__name__, [(name, vars(module)[name]) for name in used]

    def _class(self, kind: type) -> tuple[str, _Members]:
        if not _is_user_defined(kind):
            # Simwright's own classes may be renamed between a run and its resume.
            return "class" if kind.__module__.startswith("simwright.") else kind.__name__, []
        members = [
            (f".{name}", member)
            for name, member in sorted(vars(kind).items())
            if not name.startswith("__") or isinstance(member, FunctionType)
        ]
        bases = [(f"base {number}", base) for number, base in enumerate(kind.__bases__)]
        return "class", members + bases

    def _instance(self, value: Any) -> tuple[str, _Members]:
        kind = type(value)
        members: _Members = [("class", kind)]
        package = kind.__module__.partition(".")[0]
        if isinstance(value, BuiltinFunctionType):
            is_bound = not isinstance(value.__self__, ModuleType)
            return value.__name__, [("self", value.__self__)] if is_bound else []
        # A generator's state differs from process to process, unless each replication seeds it.
        if isinstance(value, random.Random) or "numpy.random" in kind.__module__:
            return "generator", []
        if value is os.environ:
            return "environment", []
        if package == "torch" and hasattr(value, "detach"):
            return self._instance(value.detach().cpu().numpy())
        if package == "pandas" and hasattr(value, "to_numpy"):
            labels = [axis.tolist() for axis in getattr(value, "axes", ())]
            return self._digest_whole("", [*labels, value.to_numpy()]), []
        if package == "numpy" and hasattr(value, "tobytes") and not isinstance(value, type):
            if value.dtype.hasobject:
                return self._digest_whole("", [value.shape, value.ravel().tolist()]), []
            return f"{value.dtype} {value.shape} {_digest(value.tobytes())}", []
        wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
        if isinstance(wrapped, FunctionType) and not _is_user_defined(kind):
            return "wrapper", [("function", wrapped)]
        if _is_user_defined(kind) or package == "simwright":
            if not isinstance(value, tuple | list) and hasattr(value, "__dict__"):
                # A type may name fields that only say how to show results, and alter none.
                ignored = getattr(kind, "_display_only", ())
                kept = {name: v for name, v in vars(value).items() if name not in ignored}
                return "object", members + _attributes(kind, kept)
        else:
            # What cannot be pickled is a live resource, such as a pool or a connection.
            cloudpickle.dumps(value)
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced, members
        _, arguments, state, items, entries = (*reduced, None, None, None)[:5]
        members += [("arguments", arguments), ("items", [*(items or ()), *(entries or ())])]
        attributes = _attributes(kind, state) if isinstance(state, dict) else [("state", state)]
        return "object", members + attributes


def _path_in(value: object) -> str:
    """Return the value as text if it looks like a path, and otherwise ""."""
    if isinstance(value, PurePath):
        return os.fspath(value)
    is_line = type(value) is str and len(value) <= _MAX_PATH_CHARS and value.isprintable()
    return str(value) if is_line and {*"./\\"} & {*str(value)} else ""


def _attributes(kind: type, state: dict[Any, Any]) -> _Members:
    return [
        (f".{name}", state[name])
        for name in sorted(state, key=str)
        if not isinstance(getattr(kind, str(name), None), functools.cached_property)
    ]


def _source_file(definition: FunctionType | type | ModuleType) -> str | None:
    if isinstance(definition, FunctionType):
        return definition.__globals__.get("__file__")
    module = sys.modules.get(definition.__module__) if isinstance(definition, type) else definition
    return getattr(module, "__file__", None)


def _is_user_defined(definition: FunctionType | type) -> bool:
    if file := _source_file(definition):
        return not is_library_file(file)
    return (definition.__module__ or "").partition(".")[0] not in sys.stdlib_module_names


def _location(definition: FunctionType | type | ModuleType) -> str:
    file = _source_file(definition)
    return f" in {Path(file).name}" if file else ""


def _member_label(holder: object, label: str, name: str, member: object) -> str:
    if isinstance(holder, FunctionType) and name in holder.__globals__:
        # `from costs import RATE` leaves no trace, but for the same value under the same name.
        for module in list(sys.modules.values()):
            members = vars(module) if type(module) is ModuleType else {}
            is_shared = members.get(name, members) is member and members is not holder.__globals__
            file = members.get("__file__") if is_shared and module.__name__ != "__main__" else None
            if file and not is_library_file(file):
                return f"{name}{_location(module)}"
    if isinstance(holder, FunctionType | ModuleType):
        return f"{name.lstrip('.')}{_location(holder)}"
    if isinstance(holder, type):
        return f"{holder.__name__}{name if name[0] == '.' else ''}{_location(holder)}"
    if name[0] in ".[":
        subject, separator, place = label.partition(" in ")
        return f"{subject}{name}{separator}{place}"
    return f"{name} of {label}" if isinstance(holder, functools.partial) else label


def _digest(content: str | bytes) -> str:
    encoded = content.encode("utf-8", "replace") if isinstance(content, str) else content
    return hashlib.sha256(encoded).hexdigest()[:16]
