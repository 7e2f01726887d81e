"""Refuses a goal or a limit on an output that the user's simulator is known not to give.

A study takes any strange name for an output, and finds out by paying for a run that fails. A model
makes up such names readily, so the tools look at what is known without running anything: the
function's source, and earlier results. Where neither tells, a name is given the benefit of the
doubt, unless it is a part of a variable's name.
"""

import ast
import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from simwright.core.constraints import parse_constraint
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox.study_summary import some
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.setup import Setup
from simwright.runtime.simulators import file_and_name, fingerprints

_MOST_RUNS, _MOST_NAMES = 8, 30


def check_outputs(workspace: Workspace, setup: Setup, before: Json) -> None:
    """Raise `InputError` for an unknown output that the study's keys did not name `before`."""
    table, problem = setup.spec.simulator, setup.problem
    # A tree search names its own objective, and a calibration checks against its field data.
    apart = setup.kind and setup.kind.name in ("tree", "calibration")
    if apart or not (setup.path and (table.python or table.command)):
        return
    # A name that the study had already must not stand in the way of another change.
    given = [*problem.outputs, *_named_in(before)]
    if not (strange := [name for name in problem.targets if name and name not in given]):
        return
    folder, columns = setup.path.parent, problem.space.columns
    stated = returned_by(*file_and_name(table.python, folder)) if table.python else None
    known = stated or _recorded(workspace, setup)
    past = () if stated else {name for row in setup.history for name in row.values}
    for name in (name for name in strange if name not in known and name not in past):
        limit = next((own for own in problem.limits if name in own.terms), None)
        family = [own for own in columns if limit and f"_{name}_" in f"_{own}_".replace(".", "_")]
        # A simulator that returns one bare number gives it under any objective's name.
        if not (stated or family or len(known) > (name == problem.objective)):
            continue
        where = f"constraint {limit.text!r}: {name!r} is no variable and" if limit else ""
        parts = [f"{where or f'the objective {name!r} is'} no known output."]
        if family:
            total = " + ".join(family)
            parts.append(f"Bound each of {', '.join(family)}, or their total: {total}.")
        parts += [f"The variables are {some(columns, most=_MOST_NAMES)}."] * bool(limit)
        if known:
            parts.append(f"The simulator's outputs are {some(known, most=_MOST_NAMES)}.")
        if not stated:
            parts.append(f'If the user says that it is one, give more = {{"outputs": ["{name}"]}}.')
        raise InputError(" ".join(parts))


def returned_by(path: Path, name: str) -> list[str] | None:
    """A function's outputs, if its every `return` spells all of them out. Nothing is run."""
    with warnings.catch_warnings(action="ignore"):
        module = ast.parse(path.read_bytes())
    own = [node for node in module.body if isinstance(node, ast.FunctionDef) and node.name == name]
    names = (node for node in ast.walk(module) if isinstance(node, ast.Name))
    rebound = any(node.id == name and isinstance(node.ctx, ast.Store) for node in names)
    if len(own) != 1 or own[0].decorator_list or rebound:
        return None
    keys: list[object] = []
    for value in _returns(own[0]):
        match value:
            case ast.Dict():
                keys += [key.value if isinstance(key, ast.Constant) else None for key in value.keys]
            case ast.Call(func=ast.Name(id="dict"), args=[]):
                keys += [word.arg for word in value.keywords]
            case _:
                return None
    return None if None in keys else [*dict.fromkeys(map(str, keys))] or None


def _returns(node: ast.AST) -> Iterator[ast.expr | None]:
    for inner in ast.iter_child_nodes(node):
        if isinstance(inner, ast.Return):
            yield inner.value
        elif not isinstance(inner, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield from _returns(inner)


def _recorded(workspace: Workspace, setup: Setup) -> list[str]:
    """The outputs of the latest run that had results from the simulator as it now stands."""
    assert setup.path
    table = setup.spec.simulator
    now = table.python, table.command, fingerprints(table, setup.path.parent)
    for run in workspace.runs()[:_MOST_RUNS]:
        with contextlib.suppress(InputError), workspace.record(workspace.run(run)) as record:
            was = record.spec.simulator
            if (was.python, was.command, record.study.get("files")) == now:
                rows = (row for row in record.journal.each_evaluation() if row.status == "ok")
                if names := [*{name: None for row in rows for name in row.outputs}]:
                    return names
    return []


def _named_in(keys: Json) -> list[str]:
    names, texts = [keys.get("minimize"), keys.get("maximize")], keys.get("constraints", [])
    for text in texts if isinstance(texts, list) else [texts]:
        with contextlib.suppress(InputError):
            names += [name for own in parse_constraint(str(text)) for name in own.terms]
    return [name for name in names if isinstance(name, str)]
