"""A Jinja environment for untrusted templates.

Jinja's sandbox keeps a template away from Python's internals, but does not limit time or memory.
Here every loop, call and new value is charged to a budget before the work is done. Work is counted
rather than timed, so a template that passes on one machine passes on all.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from functools import wraps
from typing import Any

from jinja2 import BaseLoader, StrictUndefined, Template, Undefined, nodes
from jinja2.compiler import CodeGenerator, Frame
from jinja2.exceptions import SecurityError
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment

from simwright.prompts.formatting import newest, printed, quoted, shortened

# Longer than most models' context, so only a runaway template reaches it.
MAX_PROMPT_CHARS = 500_000
# The characters that one rendering may handle: enough for the messages of the largest world.
WORK_BUDGET = 10_000_000
MAPPING_METHODS = ("get", "items", "keys", "values")
TEXT_METHODS = (
    *("capitalize", "endswith", "format", "lower", "replace"),
    *("split", "startswith", "strip", "title", "upper"),
)
# The charge for one step, in characters.
_STEP_COST = 10
# Arithmetic on larger integers takes time that their printed length does not reflect.
_MAX_INTEGER_BITS = 256
_FREE_FILTERS = ("count", "d", "default", "first", "last", "length")
_METERED_FILTERS = (
    *("abs", "capitalize", "dictsort", "float", "format", "int", "items", "join", "list", "lower"),
    *("map", "max", "min", "reject", "rejectattr", "replace", "reverse", "round", "select"),
    *("selectattr", "sort", "string", "sum", "title", "trim", "truncate", "unique", "upper"),
)
# A format whose width has three digits, or comes from a value.
_WIDE_FORMAT = re.compile(r"%(\([^)]*\))?[-+ #.\d]*(\d{3}|\*)|\{[^{}:]*:[^{}]*(\d{3}|\{)")
_budget_left: ContextVar[list[int]] = ContextVar("budget_left")


class _MeteringGenerator(CodeGenerator):
    """Inserts the charges into a template as it is compiled."""

    def visit_Template(self, node: nodes.Template, frame: Frame | None = None) -> None:
        for inner in list(node.find_all(nodes.Node)):
            _insert_metering(inner)
        super().visit_Template(node.set_environment(self.environment), frame)  # type: ignore[arg-type]


class Sandbox(ImmutableSandboxedEnvironment):
    """The metered environment. It rounds printed numbers, and prefers mapping keys to methods."""

    code_generator_class = _MeteringGenerator
    intercepted_binops = frozenset({"+", "*", "**", "%"})

    def __init__(self, loader: BaseLoader) -> None:
        super().__init__(
            loader=loader,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=_print,
            auto_reload=False,
        )
        self.globals = {name: self.globals[name] for name in ("namespace", "range")}
        self.filters = (
            {name: self.filters[name] for name in _FREE_FILTERS}
            | {name: _metered(name, self.filters[name]) for name in _METERED_FILTERS}
            | {"quoted": _metered("quoted", quoted), "tojson": _metered("tojson", _as_json)}
            | {"newest": _newest, "shortened": _metered("shortened", shortened)}
            | {"_spend": _spend, "_spend_on": _spend_on, "_print": _print}
        )
        self.tests = {name: _metered(name, test) for name, test in self.tests.items()} | {
            name: self.tests[name] for name in ("defined", "undefined")
        }

    def fill(self, template: Template, values: Mapping[str, Any]) -> str:
        """Render a template with a fresh budget, and collapse runs of empty lines."""
        token = _budget_left.set([WORK_BUDGET])
        try:
            text = template.render(values)
        finally:
            _budget_left.reset(token)
        if len(text) > MAX_PROMPT_CHARS:
            raise SecurityError(f"it gives more than {MAX_PROMPT_CHARS:,} characters")
        return re.sub(r"\n{3,}", "\n\n", text).strip()

    def join_path(self, template: str, parent: str) -> str:
        """Accept a template's name with or without its file ending."""
        return template.removesuffix(".jinja") + ".jinja"

    def getattr(self, obj: Any, attribute: str) -> Any:
        """Evaluate `obj.attribute`, allowing only the methods that `members` lists."""
        if isinstance(obj, Mapping) and attribute in obj:
            return obj[attribute]
        if type(obj).__module__.startswith("jinja2.") or attribute in members(obj):
            return super().getattr(obj, attribute)
        return self.undefined(obj=obj, name=attribute)

    def getitem(self, obj: Any, argument: Any) -> Any:
        """Evaluate `obj[argument]`."""
        if isinstance(_spend_on(argument), str):
            return self.getattr(obj, argument)
        return super().getitem(obj, argument)

    def wrap_str_format(self, value: Any) -> Callable[..., str] | None:
        """Charge for `text.format` as for the `format` filter."""
        if (method := super().wrap_str_format(value)) is None:
            return None

        def charged(*args: Any, **keys: Any) -> str:
            _spend_on_operation("format", [value.__self__, *args, *keys.values()])
            return method(*args, **keys)

        return charged

    def call(self, context: Context, function: Any, /, *args: Any, **keys: Any) -> Any:
        """Call a macro or a method, and charge for a method of a string."""
        if isinstance(text := getattr(function, "__self__", None), str):
            _spend_on_operation(function.__name__, [text, *args])
        return super().call(context, function, *args, **keys)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        """Charge for and apply an arithmetic operator, whether to numbers, strings or lists."""
        _spend_on_operation("format" if operator == "%" else operator, [left, right])
        if operator == "*":
            for times, part in ((left, right), (right, left)):
                if isinstance(times, int) and isinstance(part, Collection):
                    _spend(max(times, 0) * _size(part))
        is_integer_power = operator == "**" and isinstance(left, int) and isinstance(right, int)
        if is_integer_power and (abs(left).bit_length() - 1) * right > _MAX_INTEGER_BITS:
            raise SecurityError("it makes a number that is too large")
        return _spend_on(super().call_binop(context, operator, left, right))


def members(value: object) -> tuple[str, ...]:
    """Return the names of the methods and fields of a value that a template may use."""
    if isinstance(value, Mapping):
        return MAPPING_METHODS
    return TEXT_METHODS if isinstance(value, str) else getattr(value, "_fields", ())


def _newest(value: object, max_chars: int) -> str:
    """Charge only for the text that is kept, so that an agent's growing memory never ends a run."""
    if isinstance(value, Undefined):
        return str(value)
    _spend(max_chars := max(int(max_chars), 1))
    return newest(value, max_chars)


def _as_json(value: object) -> str:
    if isinstance(value, Undefined):
        return str(value)
    return json.dumps(value, sort_keys=True, ensure_ascii=False)


def _insert_metering(node: nodes.Node) -> None:
    """Rewrite one node so that evaluating it charges the budget."""

    def through(name: str, value: nodes.Expr) -> nodes.Expr:
        return nodes.Filter(value, name, [], [], None, None, lineno=node.lineno)

    if isinstance(node, nodes.For | nodes.Macro | nodes.CallBlock | nodes.Block):
        cost = _STEP_COST + sum(
            len(inner.data) if isinstance(inner, nodes.TemplateData) else 1
            for inner in node.find_all(nodes.Node)
        )
        charge = through("_spend", nodes.Const(cost))
        node.body.insert(0, nodes.ExprStmt(charge, lineno=node.lineno))
        if isinstance(node, nodes.For) and node.test:
            node.test = nodes.And(charge, node.test, lineno=node.lineno)
    elif isinstance(node, nodes.Concat):
        node.nodes = [through("_print", part) for part in node.nodes]
    elif isinstance(node, nodes.List) or (isinstance(node, nodes.Tuple) and node.ctx == "load"):
        node.items = [through("_spend_on", item) for item in node.items]
    elif isinstance(node, nodes.Pair | nodes.Keyword):
        node.value = through("_spend_on", node.value)
    elif isinstance(node, nodes.Call):
        node.args = [through("_spend_on", argument) for argument in node.args]
    elif isinstance(node, nodes.Compare | nodes.Operand):
        node.expr = through("_spend_on", node.expr)
    elif isinstance(node, nodes.Getitem) and isinstance(node.arg, nodes.Slice):
        node.node = through("_spend_on", node.node)


def _spend(cost: int) -> bool:
    left = _budget_left.get()
    left[0] -= cost
    if left[0] < 0:
        raise SecurityError("it does too much work. Shorten its loops, repeats and text")
    return True


def _size(value: object) -> int:
    """Return roughly how many characters a value prints as. Measuring it is charged too."""
    _spend(_STEP_COST)
    if isinstance(value, str):
        return len(value) + 1
    if isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS:
        raise SecurityError("it makes a number that is too large")
    if isinstance(value, Undefined) or not isinstance(value, Collection):
        return _STEP_COST
    keys = sum(map(_size, value))
    return 1 + keys + (sum(map(_size, value.values())) if isinstance(value, Mapping) else 0)


def _spend_on(value: Any) -> Any:
    """Charge for a value's size, and return the value."""
    _spend(_size(value))
    return value


def _print(value: object) -> str:
    if callable(value) and not isinstance(value, Undefined):
        raise SecurityError("it prints a method or a macro. Call it, with ()")
    return printed(_spend_on(value))


def _spend_on_operation(name: str, operands: list[Any]) -> None:
    """Charge for an operation's inputs or, if it can multiply them, for its largest output."""
    first, *others = map(_size, operands)
    times = 1
    if name in ("join", "replace", "sum", "strip", "trim"):
        times = len(operands[0]) if isinstance(operands[0], Collection) else 1
    elif name == "format" and isinstance(operands[0], str):
        if _WIDE_FORMAT.search(operands[0]):
            raise SecurityError("it formats a value to a width of 100 or more")
        times = operands[0].count("%") + operands[0].count("{")
        first += 400 * times
    elif name == "round" and any(isinstance(n, int) and abs(n) > 100 for n in operands[1:]):
        raise SecurityError("it rounds to more than 100 places")
    _spend(first + times * sum(others))


def _metered(name: str, function: Any) -> Callable[..., Any]:
    """Wrap a filter or a test so that each use is charged."""
    # Jinja passes its context to some filters as the first argument.
    start = int(hasattr(function, "jinja_pass_arg"))

    @wraps(function)
    def charged(*args: Any, **keys: Any) -> Any:
        _spend_on_operation(name, [*args[start:], *keys.values()])
        if name == "join" and len(args) < 4 and "attribute" not in keys:
            args = (args[0], [printed(item) for item in args[1]], *args[2:])
        result = function(*args, **keys)
        return list(result) if isinstance(result, Iterator) else result

    return charged
