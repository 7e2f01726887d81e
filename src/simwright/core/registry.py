"""The registry that turns names into methods, problems and worlds, importing each on first use.

A kind of study has its built-in methods in `METHODS` of `simwright.tools.<kind>.methods`. That
module may also define `adapt(method)`, which lets the kind use any search method.

Other packages add search methods, problems and worlds through the entry-point groups
`simwright.methods`, `simwright.problems` and `simwright.worlds`. A script or a simulator file
calls `register`.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from importlib.metadata import entry_points
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Literal

from simwright.core.errors import InputError, suggest
from simwright.core.method import Method
from simwright.core.problem import Builtin
from simwright.core.world import World

Category = Literal["method", "problem", "world"]

# The paper's procedure. Like `auto`, it plans a schedule of other methods and has no `Method`.
SOCRATES = "socrates"
# Each kind that has built-in methods, and how a message describes a study of that kind.
_STUDIES = {
    "selection": "with alternatives",
    "contexts": "with contexts",
    "tree": "with [tree]",
    "calibration": "with [parameters]",
    "search": "with [variables] to search",
    "descent": "with [variables] to search",
    "world": "in a world of agents",
}
# The search methods: those of these kinds, and registered ones. They all take a plain `Problem`,
# so a schedule may mix them, as in "sobol:40,lgso".
_SEARCH_KINDS = ("search", "descent")
_BUILT_IN: dict[str, dict[str, str]] = {
    "problem": {
        "warehouse": "simwright.problems.warehouse:warehouse",
        "queue": "simwright.problems.queue_network:queue_network",
        "antenna": "simwright.problems.antenna.problem:antenna",
        "muon": "simwright.problems.muon.problem:muon",
        "three-hump": "simwright.problems.humps:three_hump",
        "rosenbrock": "simwright.problems.rosenbrock:rosenbrock",
        "submanifold-hump": "simwright.problems.humps:submanifold_hump",
    },
    "world": {
        "supply-chain": "simwright.agents.worlds.supply_chain:supply_chain",
        "contest": "simwright.agents.worlds.contest:contest",
        "bargaining": "simwright.agents.worlds.bargaining:bargaining",
    },
}
_EXPECTED = {
    "method": "a simwright.Method",
    "problem": "a function that returns a Builtin",
    "world": "a simwright.World, or a function that returns one",
}
_registered: dict[str, dict[str, Any]] = {category: {} for category in _EXPECTED}


def register(
    kind: Category, name: str, entry: Method | World | Callable[..., Builtin | World]
) -> None:
    """Register a `Method`, a `World`, or a function from options to a `Builtin` or a `World`."""
    if kind not in _EXPECTED:
        raise InputError(f"{kind!r} cannot be registered. {suggest(kind, _EXPECTED)}")
    taken = {"auto", SOCRATES, *_builtin_names(kind)}
    if kind == "method":
        # A built-in method would hide the new one in any kind that adapts search methods.
        taken.update(*(builtin_methods(other) for other in _STUDIES if _adapter(other)))
    if name in taken or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise InputError(f"{name!r} is taken or malformed. Use a new lower-case name.")
    is_world = kind == "world" and isinstance(entry, World)
    if not (isinstance(entry, Method) if kind == "method" else is_world or callable(entry)):
        raise InputError(f"{name!r} must be {_EXPECTED[kind]}, not {type(entry).__name__}.")
    _registered[kind][name] = entry


def names(category: Category) -> list[str]:
    """Return the name of every search method, problem or world, the built-in ones first."""
    installed = sorted(entry_points(group=f"simwright.{category}s").names)
    return list(dict.fromkeys([*_builtin_names(category), *_registered[category], *installed]))


def builtin_methods(kind: str) -> Mapping[str, Method]:
    """Return the built-in methods of a kind of study, by name."""
    methods: Mapping[str, Method] = _methods_module(kind).METHODS if kind in _STUDIES else {}
    return methods


def methods_by_kind() -> dict[str, dict[str, Method]]:
    """Return each kind's methods by name. Those of a search include the registered ones."""
    search = {name: find_method(name) for name in names("method")}
    others = [kind for kind in reversed(_STUDIES) if kind not in _SEARCH_KINDS]
    return {"search": search} | {kind: dict(builtin_methods(kind)) for kind in others}


def adapts_search_methods(kind: str) -> bool:
    """Return whether a kind of study takes the methods of a search besides its own."""
    return _adapter(kind) is not None


def find_method(name: str, kind: str = "search") -> Method:
    """Return the method that `name` means in a kind of study. Raise `InputError` if none does."""
    if method := builtin_methods(kind).get(name):
        return method
    known = ["auto", *([SOCRATES] if kind in _SEARCH_KINDS else []), *builtin_methods(kind)]
    adapt = _adapter(kind)
    if adapt or kind in _SEARCH_KINDS:
        if method := _find_search_method(name):
            return adapt(method) if adapt else method
        known += names("method")
    raise InputError(no_such_method(name, dict.fromkeys(known)))


def find_problem(name: str) -> Callable[..., Builtin]:
    """Return the function that builds the named problem from its options."""
    build: Callable[..., Builtin] = _find("problem", name)
    return build


def find_world(name: str) -> World | Callable[..., World]:
    """Return the named world, or the function that builds it from its options."""
    build: World | Callable[..., World] = _find("world", name)
    return build


def no_such_method(name: str, known: Iterable[str]) -> str:
    """Return the message for a method that is not among the `known` ones of a study."""
    if name == SOCRATES:
        others = suggest("", [method for method in known if method != name])
        return f"{name!r} plans a whole search of a simulator's [variables]. {others}"
    # Every kind has an `auto`, and outside a world `bo` is more likely short for `bo-ei`.
    if name not in ("auto", "bo"):
        studies = [study for kind, study in _STUDIES.items() if name in builtin_methods(kind)]
        if studies:
            return f"{name!r} is for a study {', or '.join(studies)}. {suggest('', known)}"
    return f"there is no method {name!r}. {suggest(name, known)}"


def _methods_module(kind: str) -> ModuleType:
    return import_module(f"simwright.tools.{kind}.methods")


def _adapter(kind: str) -> Callable[[Method], Method] | None:
    return getattr(_methods_module(kind), "adapt", None)


def _builtin_names(category: Category) -> list[str]:
    if category == "method":
        return [name for kind in _SEARCH_KINDS for name in builtin_methods(kind)]
    return list(_BUILT_IN[category])


def _find_search_method(name: str) -> Method | None:
    for kind in _SEARCH_KINDS:
        if method := builtin_methods(kind).get(name):
            return method
    added: Method | None = _find_added("method", name)
    return added


def _find_added(category: Category, name: str) -> Any:
    """Return what was registered or installed under a name, or None."""
    if name in _registered[category]:
        return _registered[category][name]
    for point in entry_points(group=f"simwright.{category}s", name=name):
        return point.load()
    return None


def _find(category: Category, name: str) -> Any:
    if name in _BUILT_IN[category]:
        return resolve_name(_BUILT_IN[category][name])
    if (entry := _find_added(category, name)) is None:
        raise InputError(f"there is no {category} {name!r}. {suggest(name, names(category))}")
    return entry
