"""Finds what is wrong with a template by reading it, so that no branch needs to be taken.

A shape says which names a value has: a dict from each name to its own shape, or None if that
cannot be known beforehand. Shapes follow a value through `set`, `with` and `for`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from jinja2 import Environment, TemplateAssertionError, TemplateNotFound, nodes

from simwright.core.errors import suggest
from simwright.prompts.sandbox import MAPPING_METHODS, members

Shape = dict[Any, "Shape"] | None
Scope = dict[str, Shape]

_JINJA_NAMES = ("caller", "kwargs", "loop", "self", "super", "varargs")
_LINKS = (nodes.Extends, nodes.Include, nodes.Import, nodes.FromImport)


def shape_of(value: object) -> Shape:
    """The shape of a value that always has the same keys."""
    if isinstance(value, Mapping):
        return {key: shape_of(inner) for key, inner in value.items()}
    if isinstance(value, str | int | float) or members(value):
        return dict.fromkeys(members(value))
    return None


def check_template(environment: Environment, source: str, fields: Scope) -> None:
    """Raise `TemplateSyntaxError` at a name that it, or a template that it uses, cannot have."""
    trees: dict[str | None, nodes.Template] = {None: environment.parse(source)}
    waiting: list[str | None] = [None]
    while waiting:
        for link in trees[waiting.pop()].find_all(_LINKS):
            name, text = _linked(environment, link)
            if name not in trees:
                trees[name] = environment.parse(text, name)
                waiting.append(name)
    _check_blocks(trees[None], [tree for name, tree in trees.items() if name])
    scope: Scope = dict.fromkeys([*_JINJA_NAMES, *environment.globals]) | fields
    # A block sees what any of the templates sets at its top level.
    for node in (node for tree in trees.values() for node in _top_level(tree.body)):
        if isinstance(node, nodes.Macro):
            scope[node.name] = None
        elif isinstance(node, nodes.Assign | nodes.AssignBlock):
            scope = dict.fromkeys(_names(node.target)) | scope
    for owner, tree in trees.items():
        _Reader(environment, owner, list(fields)).read(tree, dict(scope))


def _linked(environment: Environment, link: nodes.Node) -> tuple[str, str]:
    named = link.template  # type: ignore[attr-defined]
    if not isinstance(named, nodes.Const) or not isinstance(named.value, str):
        raise TemplateAssertionError('name the template in quotes, as "agent.jinja".', link.lineno)
    name = environment.join_path(named.value, "")
    assert environment.loader
    try:
        return name, environment.loader.get_source(environment, name)[0]
    except TemplateNotFound:
        hint = suggest(name, environment.list_templates(extensions=["jinja"]))
        raise TemplateAssertionError(
            f"there is no template {name!r}. {hint}", link.lineno
        ) from None


def _check_blocks(tree: nodes.Template, others: list[nodes.Template]) -> None:
    """Jinja drops these without a word."""
    if not tree.find(nodes.Extends):
        return
    known = list(dict.fromkeys(b.name for other in others for b in other.find_all(nodes.Block)))
    extended = False
    for node in _top_level(tree.body):
        extended = extended or isinstance(node, nodes.Extends)
        if isinstance(node, nodes.Block) and node.name not in known:
            message = f"there is no block {node.name!r} to replace. {suggest(node.name, known)}"
            raise TemplateAssertionError(message, node.lineno)
        for part in node.nodes if extended and isinstance(node, nodes.Output) else ():
            if not isinstance(part, nodes.TemplateData) or part.data.strip():
                message = f"text outside a block is never sent. Put it in one: {', '.join(known)}."
                raise TemplateAssertionError(message, part.lineno)


def _top_level(body: Iterable[nodes.Node]) -> Iterable[nodes.Node]:
    for node in body:
        yield node
        if isinstance(node, nodes.If):
            yield from _top_level([*node.body, *node.elif_, *node.else_])


def _names(target: nodes.Node) -> list[str]:
    return [
        node.name for node in (target, *target.find_all(nodes.Name)) if type(node) is nodes.Name
    ]


class _Reader:
    """Walks one template in order, with the shape of each name that is in scope."""

    def __init__(self, environment: Environment, name: str | None, fields: list[str]) -> None:
        self._environment, self._name, self._fields = environment, name, fields

    def read(self, node: nodes.Node, scope: Scope) -> Shape:
        if isinstance(node, nodes.Name):
            if node.name not in scope:
                raise self._unknown(node, "field", node.name, node.name, self._fields)
            return scope[node.name]
        if isinstance(node, nodes.Getattr):
            return self._part(node.node, node.attr, scope)
        if isinstance(node, nodes.Getitem) and isinstance(key := _constant(node.arg), str):
            return self._part(node.node, key, scope)
        if isinstance(node, nodes.Call) and isinstance(method := node.node, nodes.Getattr):
            if method.attr in MAPPING_METHODS:
                self._all(node.iter_child_nodes(exclude=("node",)), scope)
                if method.attr == "get" and node.args and (key := _constant(node.args[0])):
                    return self._part(method.node, key, scope)
                self.read(method.node, scope)
                return None
        elif isinstance(node, nodes.Filter | nodes.Test):
            kind = type(node).__name__.lower()
            known = [name for name in getattr(self._environment, f"{kind}s") if name[0] != "_"]
            if node.name not in known:
                raise self._unknown(node, kind, node.name, node.name, known)
        elif isinstance(node, nodes.Stmt) and self._binds(node, scope):
            return None
        self._all(node.iter_child_nodes(), scope)
        return None

    def _binds(self, node: nodes.Stmt, scope: Scope) -> bool:
        """Read a statement that brings new names, if it is one."""
        if isinstance(node, nodes.Assign):
            scope |= _bound(node.target, self.read(node.node, scope))
        elif isinstance(node, nodes.AssignBlock):
            self._all(node.iter_child_nodes(exclude=("target",)), dict(scope))
            scope |= _bound(node.target, None)
        elif isinstance(node, nodes.For):
            inner = scope | self._loop_names(node, scope)
            self._all(node.iter_child_nodes(exclude=("target", "iter")), inner)
        elif isinstance(node, nodes.With):
            inner = dict(scope)
            for target, value in zip(node.targets, node.values, strict=True):
                inner |= _bound(target, self.read(value, scope))
            self._all(node.body, inner)
        elif isinstance(node, nodes.Macro | nodes.CallBlock):
            if isinstance(node, nodes.Macro):
                scope[node.name] = None
            inner = scope | {argument.name: None for argument in node.args}
            self._all(node.iter_child_nodes(), inner)
        elif isinstance(node, nodes.Block):
            self._all(node.body, dict(scope))
        elif isinstance(node, nodes.Import):
            scope[node.target] = None
        elif isinstance(node, nodes.FromImport):
            scope |= {name if isinstance(name, str) else name[1]: None for name in node.names}
        else:
            return False
        return True

    def _loop_names(self, loop: nodes.For, scope: Scope) -> Scope:
        self.read(over := loop.iter, scope)
        names, owner, how = _bound(loop.target, None), None, ""
        if isinstance(over, nodes.Filter):
            owner, how = over.node, over.name
        elif isinstance(over, nodes.Call) and isinstance(over.node, nodes.Getattr):
            owner, how = over.node.node, over.node.attr
        if owner and len(names) == {"items": 2, "dictsort": 2, "values": 1}.get(how):
            parts = list((self.read(owner, scope) or {}).values())
            if parts and None not in parts:
                names[list(names)[-1]] = {k: v for part in parts for k, v in (part or {}).items()}
        return names

    def _part(self, owner: nodes.Node, key: Any, scope: Scope) -> Shape:
        if (shape := self.read(owner, scope)) is None:
            return None
        if key not in shape:
            raise self._unknown(owner, "field", f"{_path(owner)}.{key}", str(key), shape)
        return shape[key]

    def _all(self, children: Iterable[nodes.Node], scope: Scope) -> None:
        for child in children:
            self.read(child, scope)

    def _unknown(
        self, node: nodes.Node, kind: str, path: str, name: str, known: Iterable[Any]
    ) -> TemplateAssertionError:
        options = [str(option) for option in known]
        hint = suggest(name, options) if options else f"{path.rpartition('.')[0]} has no fields."
        return TemplateAssertionError(f"unknown {kind} {path!r}. {hint}", node.lineno, self._name)


def _bound(target: nodes.Node, shape: Shape) -> Scope:
    return dict.fromkeys(_names(target), shape if isinstance(target, nodes.Name) else None)


def _constant(node: nodes.Node) -> Any:
    return node.value if isinstance(node, nodes.Const) else None


def _path(node: nodes.Node) -> str:
    if isinstance(node, nodes.Getattr):
        return f"{_path(node.node)}.{node.attr}"
    if isinstance(node, nodes.Getitem):
        return f"{_path(node.node)}.{_constant(node.arg)}"
    return node.name if isinstance(node, nodes.Name) else "..."
