"""What can be learned from a user's Python file by parsing it, before it is allowed to run."""

import ast
import warnings
from collections.abc import Iterator
from pathlib import Path

from simwright.core.errors import InputError, suggest


def defined_names(path: Path) -> list[str]:
    """Return the public names that the file defines itself, leaving out those it imports."""
    body = parse(path).body
    names = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    for node in body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names += [target.id for target in targets if isinstance(target, ast.Name)]
    return [name for name in names if not name.startswith("_")]


def check_defined(path: Path, name: str) -> None:
    """Raise InputError unless the file defines `name`.

    An import does not count: approving a file must not approve, say, its `subprocess.run`.
    """
    if name not in (defined := defined_names(path)):
        hint = suggest(name, defined) if defined else "It needs def simulate(design, seed)."
        raise InputError(f"{path.name} does not define {name!r}. {hint} See describe_simulator.")


def sampled_names(path: Path) -> list[str]:
    """Return the public names to which the file assigns a `Sampled`."""
    names = []
    for node in parse(path).body:
        match node:
            case (
                ast.Assign(targets=[ast.Name(id=name)], value=ast.Call(func=callee))
                | ast.AnnAssign(target=ast.Name(id=name), value=ast.Call(func=callee))
            ) if getattr(callee, "attr", getattr(callee, "id", "")) == "Sampled":
                names.append(name)
    return [name for name in names if not name.startswith("_")]


def returned_keys(path: Path, name: str) -> list[str] | None:
    """Return the outputs of the function `name`, or None unless every `return` lists its keys."""
    module = parse(path)
    functions = [n for n in module.body if isinstance(n, ast.FunctionDef) and n.name == name]
    names = (node for node in ast.walk(module) if isinstance(node, ast.Name))
    rebound = any(node.id == name and isinstance(node.ctx, ast.Store) for node in names)
    if len(functions) != 1 or functions[0].decorator_list or rebound:
        return None
    keys: list[object] = []
    for value in return_values(functions[0]):
        match value:
            case ast.Dict():
                keys += [key.value if isinstance(key, ast.Constant) else None for key in value.keys]
            case ast.Call(func=ast.Name(id="dict"), args=[]):
                keys += [keyword.arg for keyword in value.keywords]
            case _:
                return None
    return [*dict.fromkeys(map(str, keys))] if keys and None not in keys else None


def return_values(node: ast.AST) -> Iterator[ast.expr | None]:
    """Yield what each `return` of a function gives, leaving out those of inner functions."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Return):
            yield child.value
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield from return_values(child)


def parse(path: Path) -> ast.Module:
    """Return a file's syntax tree, or raise InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(path.read_bytes())
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid Python: {error}") from None
