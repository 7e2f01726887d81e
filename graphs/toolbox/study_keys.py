"""Turns a tool's arguments into the keys of a study, and refuses those that only a user may set.

Models write loosely, so any form that can mean only one thing is accepted.
"""

import contextlib
import copy
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from simwright.core import registry
from simwright.core.constraints import parse_constraint, parse_risk_limit
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.expressions.parser import MAX_CHARS
from simwright.core.measures import mentions_measure
from simwright.graphs.toolbox.python_source import check_defined, defined_names, sampled_names
from simwright.graphs.toolbox.simulator_source import SimulatorSource
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.kind import simulator_tables
from simwright.runtime.spec import SOURCES, as_list
from simwright.runtime.study_file import read_study_file
from simwright.runtime.text_files import MAX_NESTING

_ENDPOINT_KEYS = ("base_url", "api_key", "api_key_env")
# A change to one of these tables is merged into it. Any other key's value is replaced.
_MERGED_TABLES = ("simulator", "variables", "settings", "parameters", "outputs", "labels")
# Other names that models use for a variable's keys and types.
_ENCLOSED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|[(\[][^()\[\]`'"]*[)\]]""")
_KEY_SYNONYMS = {
    "min": "low",
    "minimum": "low",
    "max": "high",
    "maximum": "high",
    "choices": "values",
}
_TYPE_SYNONYMS = {"int": "integer", "float": "real", "continuous": "real", "categorical": "choice"}


def simulator_keys(workspace: Workspace, simulator: str) -> Json:
    """Return the keys that name a simulator. For an existing study, return all of its keys.

    An empty `simulator` means the only one that the user has named, or the only study.
    """
    files = [*map(workspace.id_of, workspace.simulator_files)]
    if not simulator:
        candidates = workspace.named_studies or files or workspace.studies()
        if len(candidates) != 1:
            return {}
        simulator = candidates[0]
    problems, worlds = registry.names("problem"), registry.names("world")
    if simulator in problems or simulator in worlds:
        return {"simulator": {"builtin" if simulator in problems else "world": simulator}}
    if simulator.startswith("simopt:"):
        return {"simulator": {"simopt": simulator.removeprefix("simopt:")}}
    if simulator.lower().endswith(".toml"):
        return _keys_to_copy(workspace, simulator)
    file, name = simulator.removeprefix("world:"), ""
    if ".py:" in simulator:
        file, _, name = file.rpartition(":")
    if not file.lower().endswith(".py"):
        hint = suggest(simulator[:100], [*problems, *worlds, *files])
        raise InputError(
            f"simulator is {simulator!r:.100}. Name a built-in problem or world, a Python file or "
            f"an existing study. Code and commands cannot be given. {hint}"
        )
    path = find_python_file(workspace, file)
    defined = defined_names(path)
    # Beside a `Sampled`, a function named simulate is most likely a part of it.
    defaults = [*sampled_names(path), *(n for n in ("simulate", "world") if n in defined)]
    if not (name or defaults) and len(found := SimulatorSource(path).simulators()) == 1:
        name = found[0].name
    name = name or next(iter(defaults), "simulate")
    check_defined(path, name)
    source = "world" if simulator.startswith("world:") or name == "world" else "python"
    return {"simulator": {source: f"{workspace.id_of(path)}:{name}"}}


def current_study_using(workspace: Workspace, function: str) -> Json | None:
    """Return the keys of the current study, if its simulator is this Python function."""
    with contextlib.suppress(InputError):
        keys = _keys_to_copy(workspace, "")
        if isinstance(table := keys.get("simulator"), dict) and table.get("python") == function:
            return keys
    return None


def _keys_to_copy(workspace: Workspace, study: str) -> Json:
    path = workspace.find_study(study)
    if path.parent != workspace.folder:
        raise InputError(
            f"{study} is in a subfolder, so its paths would not hold in a draft. Use amend_study."
        )
    return read_study_file(path)[0]


def find_python_file(workspace: Workspace, file: str) -> Path:
    """Return a Python file in the workspace, or one that the user named, wherever it is."""
    named = {n: p for p in workspace.simulator_files for n in (p.name, workspace.id_of(p))}
    path = named.get(file) or workspace.resolve(file, "simulator")
    if path.suffix.lower() != ".py" or not path.is_file():
        known = [*dict.fromkeys([*named, *(p.name for p in workspace.folder.glob("*.py"))])]
        hint = suggest(file, known) if known else "Ask the user for their simulator's file."
        raise InputError(f"There is no Python file {file!r}. {hint}")
    return path


def check_changes(workspace: Workspace, changes: Json) -> None:
    """Raise InputError if a model's changes name code, a command, an endpoint or an API key."""
    _check_plain_data(changes, MAX_NESTING - 2)
    table = changes.get("simulator", {})
    sources = [key for key in SOURCES if key in table] if isinstance(table, Mapping) else []
    forbidden = [f"simulator.{key}" for key in sources]
    if "model" in changes:
        forbidden.append("model")
    forbidden += [key for key in _ENDPOINT_KEYS if f'"{key}":' in json.dumps(changes)]
    if not isinstance(table, Mapping):
        forbidden.append("simulator")
    if forbidden:
        raise InputError(
            f"{forbidden[0]} cannot be set here. Name a simulator in draft_study's simulator "
            "argument. Only the user can write a command, an endpoint or an API key's variable."
        )
    for table_name, key in simulator_tables().items():
        table = changes.get(table_name)
        if isinstance(table, Mapping) and ":" in (code := str(table.get(key))):
            file, _, name = code.rpartition(":")
            check_defined(find_python_file(workspace, file), name)


def _check_plain_data(value: Any, levels_left: int) -> None:
    if isinstance(value, dict | list):
        if not levels_left:
            raise InputError(f"The study is nested more than {MAX_NESTING} deep. Flatten it.")
        for inner in value.values() if isinstance(value, dict) else value:
            _check_plain_data(inner, levels_left - 1)
    elif not isinstance(value, str | int | float | None):
        raise InputError(
            f"{value!r:.60} cannot be in a study. Use text, numbers, lists and tables."
        )


def apply_changes(keys: Json, changes: Json) -> Json:
    """Return a study's keys with the changes. Tables are merged, and None removes a key."""
    result = copy.deepcopy(keys)
    for key, opposite in (("minimize", "maximize"), ("maximize", "minimize")):
        if changes.get(key) and opposite not in changes:
            result.pop(opposite, None)
    merged_tables = {*_MERGED_TABLES, *simulator_tables()}
    for key, value in changes.items():
        result[key] = _merge(result.get(key), value) if key in merged_tables else value
    return {key: value for key, value in result.items() if value is not None}


def _merge(old: Any, new: Any) -> Any:
    if not isinstance(new, dict):
        return new
    old = old if isinstance(old, dict) else {}
    merged = old | {key: _merge(old.get(key), value) for key, value in new.items()}
    return {key: value for key, value in merged.items() if value is not None}


def complete_variables(changes: Json, known: Json) -> Json:
    """Return each changed variable as a full table, filled in from the `known` variables.

    `[1, 8]` is a range, and any other list is a choice.
    """
    completed: Json = {}
    for name, variable in changes.items():
        old: Json = known[name] if isinstance(known.get(name), dict) else {}
        if isinstance(variable, list):
            two_numbers = len(variable) == 2 and all(type(v) in (int, float) for v in variable)
            if two_numbers and old.get("type") != "choice":
                variable = {"low": variable[0], "high": variable[1]}
            else:
                variable = {"values": variable}
        completed[name] = _complete_table(variable, old) if isinstance(variable, dict) else variable
    return completed


def _complete_table(table: Json, old: Json) -> Json:
    table = {_KEY_SYNONYMS.get(key, key): value for key, value in table.items()}
    if isinstance(table.get("type"), str):
        table["type"] = _TYPE_SYNONYMS.get(table["type"], table["type"])
    by_keys = "choice" if "values" in table else "shares" if "parts" in table else None
    if "items" in table and old.get("type") not in ("permutation", "subset"):
        by_keys = "subset" if table.keys() & {"low", "high"} else "permutation"
    numbers = table.get("low"), table.get("high"), table.get("step") or 1
    by_bounds = "integer" if all(type(number) is int for number in numbers) else "real"
    new_type = table.get("type") or by_keys or old.get("type") or by_bounds
    # When the type changes, None removes each of the old type's keys.
    inherited = old if old.get("type") == new_type else dict.fromkeys(old)
    return inherited | {"type": new_type} | table


def updated_constraints(before: Any, added: list[str], removed: list[str]) -> list[str]:
    """Return the constraints after a change. A new bound on a quantity replaces the old one."""
    remaining = as_list(before)
    added = [part for text in added for part in _split_comparisons(text)]
    for text in removed:
        target = _canonical(text, with_bound=True)
        if not (matches := [c for c in remaining if _canonical(c, with_bound=True) == target]):
            hint = suggest(text, map(str, remaining)) if remaining else "It has none of its own."
            raise InputError(f"remove_constraints: the study has no constraint {text!r}. {hint}")
        remaining = [c for c in remaining if c not in matches]
    rebounded = [_canonical(text, with_bound=False) for text in added]
    remaining = [
        c for c in remaining if c in added or _canonical(c, with_bound=False) not in rebounded
    ]
    return [*remaining, *(text for text in dict.fromkeys(added) if text not in remaining)]


def _split_comparisons(text: str) -> list[str]:
    """Split a list such as `a <= 5, b <= 5 and c <= 5` into its comparisons."""
    if len(text) > MAX_CHARS:
        return [text]
    # Blank out what stands in quotes or brackets, since its commas and its `and` are its own.
    outline, count = text, 1
    while count:
        outline, count = _ENCLOSED.subn(lambda match: "#" * len(match[0]), outline)
    if re.search(r"(?i)\b(?:or|if)\b|[|?]", outline):
        return [text]
    gaps = re.finditer(r"[,;]\s*(?:and\s)?|\sand\s", outline)
    cuts = [0, *(end for gap in gaps for end in gap.span()), len(text)]
    parts = [text[start:end].strip() for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
    return parts if all(re.search(r"[<>=\u2264\u2265]|\bin\b", p) for p in parts) else [text]


def _canonical(constraint: str, *, with_bound: bool) -> Any:
    """Return a form of a constraint that does not depend on how it is written.

    A name with spaces is read as if it stood in backticks.
    """
    text = str(constraint)
    if mentions_measure(text):
        with contextlib.suppress(InputError):
            return [
                (
                    part.measure and replace(part.measure, text=""),
                    part.bound if with_bound else None,
                )
                for part in parse_risk_limit(text)
            ]
        return constraint
    quoted = re.sub(r"^\s*([^`<>=\u2264\u2265]+?)\s*(?=[<>=\u2264\u2265])", r"`\1` ", text)
    quoted = re.sub(r"\s*([*/^])\s*", r"\1", quoted)
    for candidate in (text, quoted):
        with contextlib.suppress(InputError):
            return [
                (dict(part.terms), part.sense == "==", part.bound if with_bound else None)
                for part in parse_constraint(candidate)
            ]
    return re.sub(r"""('[^']*'|"[^"]*"|`[^`]*`)|\s+""", lambda match: match[1] or "", text)
