"""Reads from a simulator's source which variables it takes and which outputs it returns.

Nothing is imported, so this needs no approval. The design and the returned value are followed
through the functions and classes of the file and of the modules beside it. Calls are matched by
name alone, which is enough for a description. What cannot be followed is reported as such.
"""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from simwright.core.errors import InputError
from simwright.graphs.toolbox.python_source import parse, return_values
from simwright.runtime.execution.named_files import imported_by

_Function = ast.FunctionDef | ast.AsyncFunctionDef
_Scope = _Function | ast.Module
# The name under which a returned value is listed if it is one number, and not a mapping.
ONE_NUMBER = "(one number)"
_MAX_LINE_CHARS = 160
# Calls whose result has the same keys as their first argument.
_COPIES = {"dict", "deepcopy", "copy", "dumps", "Series", "OrderedDict"}
_NUMERIC_CALLS = {"float", "int", "sum", "min", "max", "abs", "len", "round", "mean", "gauss"}


@dataclass
class Names:
    """Names with the line in which each first appears, and the lines that may hide further ones."""

    lines: dict[str, str] = field(default_factory=dict)
    unclear: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Definition:
    """A function, class or callable object at the top of a file.

    It is `usable` as a simulator if it can be called with a design and a seed. `advice` says what
    would make a class usable. A helper could be called so, but has no parameter named for a seed.
    """

    name: str
    heading: str
    documentation: str
    usable: bool = False
    advice: str = ""
    inputs: Names = field(default_factory=Names)
    outputs: Names = field(default_factory=Names)
    is_helper: bool = False


class SimulatorSource:
    """A parsed Python file, with the modules beside it that it imports."""

    def __init__(self, path: Path) -> None:
        self._module = parse(path)
        self._parents: dict[ast.AST, ast.AST] = {}
        self._definitions: dict[str, _Function | ast.ClassDef] = {}
        self._lines: dict[ast.AST, list[bytes]] = {}
        self._index(self._module, path)
        for sibling in imported_by(path):
            # A link may lead to a file that the tools must not read.
            if sibling != path and sibling.resolve().is_relative_to(path.resolve().parent):
                with suppress(InputError, OSError):
                    self._index(parse(sibling), sibling)

    @property
    def documentation(self) -> str:
        """The file's docstring."""
        return ast.get_docstring(self._module) or ""

    def definitions(self) -> list[Definition]:
        """Return the public functions, classes and callable objects that the file defines."""
        found: list[Definition | None] = []
        for node in self._module.body:
            match node:
                case ast.FunctionDef() | ast.AsyncFunctionDef():
                    found.append(self._describe(node.name, _signature(node), node, _takes(node)))
                case ast.ClassDef():
                    found.append(self._describe_class(node))
                case (
                    ast.Assign(targets=[ast.Name(id=name)], value=value)
                    | ast.AnnAssign(target=ast.Name(id=name), value=ast.expr() as value)
                ):
                    found.append(self._describe_object(name, value))
        return [each for each in found if each and not each.name.startswith("_")]

    def simulators(self) -> list[Definition]:
        """Return the definitions that are evidently meant as simulators, and not as helpers."""
        return [each for each in self.definitions() if each.usable and not each.is_helper]

    def as_script(self) -> Definition:
        """Describe the file as a program: its options, and the JSON that it reads and prints."""
        inputs, outputs = Names(), Names()
        for node in ast.walk(self._module):
            match node:
                case ast.Call(
                    func=ast.Attribute(attr="add_argument"), args=[ast.Constant() as o, *_]
                ):
                    inputs.lines.setdefault(str(o.value), self._line(node))
                case ast.Assign(targets=[ast.Name(id=name)], value=ast.Call() as call) if (
                    _called_name(call) in ("load", "loads") and "stdin" in ast.unparse(call)
                ):
                    self._follow_design(self._scope_of(node), name, inputs, set())
                case ast.Call(args=[printed, *_]) if _called_name(node) in ("dumps", "dump"):
                    self._follow_result(printed, outputs, set())
        return Definition("", "", self.documentation, True, "", inputs, outputs)

    # Finding what can be called

    def _index(self, module: ast.Module, path: Path) -> None:
        self._lines[module] = path.read_bytes().splitlines()
        for node in ast.walk(module):
            self._parents |= dict.fromkeys(ast.iter_child_nodes(node), node)
            if isinstance(node, _Function | ast.ClassDef):
                self._definitions.setdefault(node.name, node)

    def _describe(
        self, name: str, heading: str, function: _Function, parameters: list[str] | None
    ) -> Definition:
        """Describe a function. `parameters` name its design and seed, if it takes them."""
        owner = self._parents[function]
        documented = [owner, function] if isinstance(owner, ast.ClassDef) else [function]
        texts = "\n".join(filter(None, map(ast.get_docstring, documented)))
        is_helper = name != "simulate" and not (parameters and "seed" in parameters[1])
        definition = Definition(name, heading, texts, parameters is not None, is_helper=is_helper)
        if parameters:
            self._follow_design(function, parameters[0], definition.inputs, set())
            self._follow_returns(function, definition.outputs, set())
        return definition

    def _describe_object(self, name: str, value: ast.expr) -> Definition | None:
        """Describe an instance, a bound method, a partial or another name for a function."""
        heading, bound, keywords = f"{name} = {ast.unparse(value):.{_MAX_LINE_CHARS}}", 0, set()
        if isinstance(value, ast.Call) and _called_name(value) in ("Sampled", "World"):
            return Definition(name, heading, "", usable=True)
        if isinstance(value, ast.Call) and _called_name(value) == "partial" and value.args:
            bound, keywords = len(value.args) - 1, {keyword.arg for keyword in value.keywords}
            value = value.args[0]
        if isinstance(value, ast.Call):
            maker = self._resolve(value.func)
            if isinstance(maker, _Function):
                function = next((n for n in maker.body if isinstance(n, _Function)), None)
            else:
                function = self._method(maker, "__call__")
        else:
            function = found if isinstance(found := self._resolve(value), _Function) else None
        if function is None:
            return None
        parameters = _takes(function, bound + self._is_method(function), keywords)
        return self._describe(name, heading, function, parameters) if parameters else None

    def _describe_class(self, node: ast.ClassDef) -> Definition:
        """Describe a class, which is never a simulator itself, by what a wrapper would call."""
        methods = [each for each in node.body if isinstance(each, _Function)]
        public = [m for m in methods if m.name == "__call__" or not m.name.startswith("_")]
        parameters = self._parameters(node)
        heading = f"class {node.name}({', '.join(map(self._written, parameters))})"
        if public:
            heading += f", with {'; '.join(map(_signature, public))}"
        for method in sorted(public, key=lambda each: each.name != "__call__"):
            taken = _takes(method, self._is_method(method))
            if taken and "seed" in taken[1]:
                call = "" if method.name == "__call__" else f".{method.name}"
                found = self._describe(node.name, heading, method, taken)
                advice = f"simulate = {node.name}({'...' if parameters else ''}){call}"
                texts = found.documentation
                return Definition(
                    node.name, heading, texts, False, advice, found.inputs, found.outputs
                )
        inputs, outputs = Names(), Names()
        for parameter in parameters:
            if (name := _name_of(parameter)) != "seed":
                inputs.lines[name] = self._line(parameter)
        for method in public:
            if method.name in ("run", "simulate", "__call__"):
                self._follow_returns(method, outputs, set())
        advice = f"def simulate(design, seed), which builds a {node.name} and returns its outputs"
        texts = ast.get_docstring(node) or ""
        return Definition(node.name, heading, texts, False, advice, inputs, outputs)

    def _resolve(self, callee: ast.expr) -> _Function | ast.ClassDef | None:
        """Return the definition that a name or an attribute probably stands for."""
        if isinstance(callee, ast.Attribute):
            if isinstance(callee.value, ast.Call):
                owner = self._resolve(callee.value.func)
            else:
                owner = next((n for n in self._around(callee) if isinstance(n, ast.ClassDef)), None)
            return self._method(owner, callee.attr) or self._definitions.get(callee.attr)
        return self._definitions.get(callee.id) if isinstance(callee, ast.Name) else None

    def _method(self, owner: ast.AST | None, name: str) -> _Function | None:
        """Return a class's method, or that of one of its direct bases."""
        if not isinstance(owner, ast.ClassDef):
            return None
        bases = [self._definitions.get(ast.unparse(base)) for base in owner.bases]
        members = (n for c in (owner, *bases) if isinstance(c, ast.ClassDef) for n in c.body)
        return next((n for n in members if isinstance(n, _Function) and n.name == name), None)

    def _is_method(self, function: _Function) -> bool:
        is_static = any(ast.unparse(each) == "staticmethod" for each in function.decorator_list)
        return isinstance(self._parents[function], ast.ClassDef) and not is_static

    def _parameters(self, callee: _Function | ast.ClassDef) -> list[ast.arg | ast.AnnAssign]:
        """Return what a call may pass: a function's parameters, or a data class's fields."""
        function = self._method(callee, "__init__") if isinstance(callee, ast.ClassDef) else callee
        if function is None:
            return [node for node in callee.body if isinstance(node, ast.AnnAssign)]
        listed = [*function.args.posonlyargs, *function.args.args, *function.args.kwonlyargs]
        return [*listed[self._is_method(function) :]]

    # Following the design

    def _follow_design(
        self, scope: _Scope | ast.ClassDef, name: str, found: Names, seen: set[object]
    ) -> None:
        """Add the keys that are read from `name`, such as `design` or `self.design`, in a scope."""
        if (scope, name) in seen:
            return
        seen.add((scope, name))
        uses = [
            node
            for node in ast.walk(scope)
            if isinstance(node, ast.Name | ast.Attribute)
            and isinstance(node.ctx, ast.Load)
            and ast.unparse(node) == name
        ]
        for use in sorted(uses, key=lambda node: (node.lineno, node.col_offset)):
            if not self._follow_use(use, found, seen):
                found.unclear.append(self._line(use))

    def _follow_use(self, use: ast.AST, found: Names, seen: set[object]) -> bool:
        """Add what one use of the design reads. Return whether that is all that it can read."""
        parent = self._parents[use]
        outer = self._parents.get(parent)
        match parent, outer:
            case (ast.Subscript(slice=ast.Constant(value=str(key))), _) | (
                ast.Attribute(attr="get" | "pop" | "setdefault"),
                ast.Call(args=[ast.Constant(value=str(key)), *_]),
            ):
                found.lines.setdefault(key, self._line(use))
            case ast.Compare(), _:
                pass
            case ((ast.Assign(targets=[target]) | ast.AnnAssign(target=target)), _):
                owner = next((n for n in self._around(use) if isinstance(n, ast.ClassDef)), None)
                is_kept = owner and isinstance(target, ast.Attribute)
                scope = owner if owner and is_kept else self._scope_of(use)
                self._follow_design(scope, ast.unparse(target), found, seen)
            case ((ast.BinOp(op=ast.BitOr()) | ast.Dict()), _):
                return self._follow_use(parent, found, seen)
            case ast.Call() as call, _ if _called_name(call) in _COPIES:
                return self._follow_use(call, found, seen)
            case ast.Call() as call, _ if use in call.args:
                return self._follow_argument(call, call.args.index(use), found, seen)
            case ast.keyword(arg=keyword), ast.Call() as call:
                return self._follow_argument(call, keyword, found, seen)
            case _:
                return False
        return True

    def _follow_argument(
        self, call: ast.Call, place: int | str | None, found: Names, seen: set[object]
    ) -> bool:
        """Follow the design into a call: by position, by keyword, or with None as `**design`."""
        if (callee := self._resolve(call.func)) is None:
            return _called_name(call) == "print"
        parameters = self._parameters(callee)
        names = [*map(_name_of, parameters)]
        if place is None:
            given = {*names[: len(call.args)], *(keyword.arg for keyword in call.keywords)}
            for name, parameter in zip(names, parameters, strict=True):
                if name not in given:
                    found.lines.setdefault(name, self._line(parameter))
            return bool(parameters)
        name = place if isinstance(place, str) else next(iter(names[place:]), "")
        if name not in names:
            return False
        if function := self._method(callee, "__init__"):
            self._follow_design(function, name, found, seen)
        else:
            is_field = isinstance(callee, ast.ClassDef)
            self._follow_design(callee, f"self.{name}" if is_field else name, found, seen)
        return True

    # Following the result

    def _follow_returns(self, function: _Function, found: Names, seen: set[object]) -> None:
        for value in filter(None, return_values(function)):
            self._follow_result(value, found, seen)

    def _follow_result(self, value: ast.expr, found: Names, seen: set[object]) -> None:
        """Add the keys of the mapping that an expression gives."""
        if value in seen:
            return
        seen.add(value)
        parts: list[ast.expr] = []
        match value:
            case ast.Dict():
                for key, inner in zip(value.keys, value.values, strict=True):
                    if key:
                        self._add_key(key, found)
                    else:
                        parts.append(inner)
            case ast.Call():
                parts = self._follow_call(value, found, seen)
            case ast.Name() | ast.Attribute():
                self._follow_variable(value, found, seen)
            case ast.Await(value=inner):
                parts = [inner]
            case ast.IfExp(body=a, orelse=b) | ast.BinOp(left=a, op=ast.BitOr(), right=b):
                parts = [a, b]
            case ast.BinOp() | ast.UnaryOp() | ast.Constant(value=int() | float()):
                found.lines.setdefault(ONE_NUMBER, self._line(value))
            case _:
                found.unclear.append(self._line(value))
        for part in parts:
            self._follow_result(part, found, seen)

    def _follow_call(self, call: ast.Call, found: Names, seen: set[object]) -> list[ast.expr]:
        """Add the keys that a call's result has, and return the expressions that give it more."""
        name, callee = _called_name(call), self._resolve(call.func)
        if isinstance(callee, _Function):
            self._follow_returns(callee, found, seen)
        elif callee:
            for parameter in self._parameters(callee):
                found.lines.setdefault(_name_of(parameter), self._line(parameter))
        elif name in {*_COPIES, "asdict", "vars", "update"} and (call.args or name != "copy"):
            keywords = call.keywords if name in ("dict", "update", "OrderedDict") else []
            for keyword in keywords:
                if keyword.arg:
                    found.lines.setdefault(keyword.arg, self._line(keyword))
            return [*call.args[:1], *(keyword.value for keyword in keywords if not keyword.arg)]
        elif name in ("_asdict", "model_dump", "copy") and isinstance(call.func, ast.Attribute):
            return [call.func.value]
        elif name in _NUMERIC_CALLS:
            found.lines.setdefault(ONE_NUMBER, self._line(call))
        else:
            found.unclear.append(self._line(call))
        return []

    def _follow_variable(self, variable: ast.expr, found: Names, seen: set[object]) -> None:
        """Add the keys of the values that a variable is given, and those that are stored in it."""
        name, values, keys = ast.unparse(variable), list[ast.expr](), list[ast.expr]()
        owner = next((n for n in self._around(variable) if isinstance(n, ast.ClassDef)), None)
        scope = owner if owner and isinstance(variable, ast.Attribute) else self._scope_of(variable)
        for node in ast.walk(scope):
            match node:
                case (
                    ast.Assign(targets=[target], value=value)
                    | ast.AnnAssign(target=target, value=ast.expr() as value)
                    | ast.AugAssign(target=target, op=ast.BitOr(), value=value)
                ) if ast.unparse(target) == name:
                    values.append(value)
                case ast.Subscript(ctx=ast.Store()) if ast.unparse(node.value) == name:
                    keys.append(node.slice)
                case ast.Call() if ast.unparse(node.func) == f"{name}.update":
                    values.append(node)
        if not values:
            found.unclear.append(self._line(variable))
        for value in values:
            self._follow_result(value, found, seen)
        for key in keys:
            self._add_key(key, found)

    def _add_key(self, key: ast.expr, found: Names) -> None:
        if isinstance(key, ast.Constant):
            found.lines.setdefault(str(key.value), self._line(key))
        else:
            found.unclear.append(self._line(key))

    # Places in the source

    def _around(self, node: ast.AST) -> Iterator[ast.AST]:
        """Yield the nodes that contain this one, the innermost first."""
        while node in self._parents:
            yield (node := self._parents[node])

    def _scope_of(self, node: ast.AST) -> _Scope:
        return next(each for each in self._around(node) if isinstance(each, _Scope))

    def _line(self, node: ast.AST) -> str:
        """Return the line of source on which a node starts, with any comment."""
        *_, module = self._around(node)
        line = self._lines[module][getattr(node, "lineno", 1) - 1]
        return line.decode(errors="replace").strip()[:_MAX_LINE_CHARS]

    def _written(self, parameter: ast.arg | ast.AnnAssign) -> str:
        """Return a parameter as it is written, with its default."""
        arguments = self._parents[parameter]
        if not isinstance(arguments, ast.arguments):
            return ast.unparse(parameter)
        default = _defaults(arguments).get(_name_of(parameter))
        return ast.unparse(parameter) + (f"={ast.unparse(default)}" if default else "")


def _takes(
    function: _Function, bound: int = 0, keywords: set[str | None] | None = None
) -> list[str] | None:
    """Return the parameters that get the design and the seed, or None if the call would fail.

    The first `bound` parameters and the `keywords` already have values.
    """
    arguments, given = function.args, {*_defaults(function.args), *(keywords or ())}
    names = [each.arg for each in (*arguments.posonlyargs, *arguments.args)][bound:]
    others = [*names[2:], *(each.arg for each in arguments.kwonlyargs)]
    return names[:2] if len(names) >= 2 and given.issuperset(others) else None


def _defaults(arguments: ast.arguments) -> dict[str, ast.expr]:
    positional = reversed([*arguments.posonlyargs, *arguments.args])
    pairs = [*zip(positional, reversed(arguments.defaults), strict=False)]
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    return {each.arg: default for each, default in (*pairs, *keywords) if default}


def _signature(function: _Function) -> str:
    return f"{function.name}({ast.unparse(function.args)})"


def _name_of(parameter: ast.arg | ast.AnnAssign) -> str:
    return parameter.arg if isinstance(parameter, ast.arg) else ast.unparse(parameter.target)


def _called_name(call: ast.Call) -> str:
    return str(getattr(call.func, "attr", getattr(call.func, "id", "")))
