"""Conditions on a design: nonlinear and logical constraints, and the `when` of a variable.

Text is read by the parser in `core/expressions`, and is never run as code. It speaks of a design's
*quantities*: each number and choice, each share as `rooms.adult`, each item's position in a
permutation as `order.a`, each item of a subset as `depots.north`, which is 1 or 0, and the subset's
size under its own name.

A variable may be absent. It then drops out of a sum, and any other comparison that needs it is
undecided. A constraint is broken only if it is decidedly false, and a `when` holds only if it is
decidedly true.
"""

import graphlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.core.errors import InputError, error_prefix
from simwright.core.expressions.operations import OPERATIONS, Array
from simwright.core.expressions.parser import Apply, Constant, Name, Tree, parse
from simwright.core.expressions.trees import Resolver, Scope, names_in
from simwright.core.variables import Choice, Design, Permutation, Shares, Subset, Variable

# All are relative to the size of a comparison's sides. The tolerances allow for rounding. A repair
# aims for the margin inside an inequality, so that it holds however a user works it out.
_TOLERANCE, _EQUALITY_TOLERANCE, _MARGIN = 1e-14, 1e-11, 1e-9
# A design is right at a constraint if the two sides differ by no more than this share.
BINDING_TOLERANCE = 1e-6
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_TESTS = {*_OPPOSITES, "and", "or", "not"}
_IMPLICATION = re.compile(r"(?i)\b(?:then|implies)\b|=>|->")
_PREDICATE_PREFIX = "Python function "
# The label under which a choice holds the value None.
_NONE = "None"


@dataclass(frozen=True)
class Quantities:
    """The values [n] of `size` designs by name, and for some names, flags [n] for where absent."""

    size: int
    values: Mapping[str, Array]
    absent: Mapping[str, Flags] = field(default_factory=dict)


class Verdicts(NamedTuple):
    """Whether each design meets a condition, and a residual that is zero where it just would."""

    met: Flags
    residuals: Floats


@dataclass(frozen=True)
class Condition:
    """A test of designs, with the text that it was parsed from."""

    text: str
    tree: Tree

    @cached_property
    def names(self) -> list[str]:
        """The quantities that it uses."""
        return list(dict.fromkeys(names_in(self.tree)))

    def judge(self, quantities: Quantities, *, undecided: bool = True) -> Verdicts:
        """Test the designs. One that lacks a needed variable gets the verdict `undecided`."""
        with np.errstate(all="ignore"):
            met, residuals = _judge(self.tree, quantities, undecided, negated=False)
        blank = np.zeros(quantities.size, dtype=bool)
        return Verdicts(met | blank, np.where(np.isfinite(residuals), residuals, 1.0) + blank)

    def binds(self, quantities: Quantities) -> Flags:
        """Return flags [n] for where this is one comparison of numbers, whose sides are equal."""
        binds = np.zeros(quantities.size, dtype=bool)
        if isinstance(self.tree, Apply) and self.tree.operation in ("<", "<=", ">", ">="):
            with np.errstate(all="ignore"):
                (left, no_left), (right, no_right) = (
                    _value(side, quantities) for side in self.tree.arguments
                )
                binds |= np.isclose(left, right, BINDING_TOLERANCE, 0) & ~(no_left | no_right)
        return binds

    def parts(self) -> list["Condition"]:
        """Return the conditions that must all hold, as both sides of an `and` must."""
        if isinstance(self.tree, Apply) and self.tree.operation == "and":
            return [p for tree in self.tree.arguments for p in Condition(self.text, tree).parts()]
        return [self]


class Predicate(str):
    """A constraint that is a Python function of the design. As text, it is the function's label.

    The journal stores only the label, so a resume must be given the function again.
    """

    function: Callable[[Design], Any]

    @classmethod
    def of(cls, function: Callable[[Design], Any], label: str) -> Self:
        """Return the function under a label that `label_for` made."""
        predicate = cls(label)
        predicate.function = function
        return predicate

    @staticmethod
    def label_for(function: object, number: int) -> str:
        """Return the label of the function that is a study's `number`th constraint."""
        name = getattr(function, "__name__", "")
        return f"{_PREDICATE_PREFIX}{number}" + (f", {name}" if name.isidentifier() else "")

    @staticmethod
    def is_label(text: str) -> bool:
        """Return whether the text of a constraint stands for a function."""
        return bool(re.fullmatch(rf"{_PREDICATE_PREFIX}\d+(?:, \w+)?", text))

    @property
    def text(self) -> str:
        """The label, as plain text."""
        return str(self)

    def check(self, design: Design) -> bool:
        """Return the function's verdict. Raise `InputError` if it fails or gives no verdict."""
        try:
            verdict = self.function(design)
        except Exception as error:  # noqa: BLE001 - it is the user's code
            hint = " A variable whose `when` is false is absent." * isinstance(error, KeyError)
            raise InputError(
                f"constraints: {self} failed at {design!r:.300} with {error!r:.200}.{hint}"
            ) from None
        if not isinstance(verdict, int | np.integer | np.bool_) or verdict not in (0, 1):
            raise InputError(
                f"constraints: {self} returned {verdict!r:.60}. Have it return True for a design "
                "that is allowed, and otherwise False."
            )
        return bool(verdict)

    def allows(self, design: Design) -> bool:
        """Return whether the function allows the design. One that it fails on is not allowed."""
        try:
            return self.check(design)
        except InputError:
            return False


NonlinearConstraint = Condition | Predicate


def quantity_names(name: str, variable: Variable) -> list[str]:
    """Return the names by which conditions and formulas refer to a variable."""
    if isinstance(variable, Shares):
        return [f"{name}.{part}" for part in variable.parts]
    if isinstance(variable, Permutation | Subset):
        return [f"{name}.{item}" for item in variable.items] + [name] * isinstance(variable, Subset)
    return [name]


def owners_of(variables: Mapping[str, Variable]) -> dict[str, str]:
    """Return the name of the variable to which each quantity belongs."""
    return {q: name for name, v in variables.items() for q in quantity_names(name, v)}


def read_condition(text: str, variables: Mapping[str, Variable]) -> Condition:
    """Return the condition that the text states on these variables, or raise `InputError`."""
    choices = {name: v.values for name, v in variables.items() if isinstance(v, Choice)}
    scope = Scope(owners_of(variables), choices)
    try:
        tree = parse(text, scope.names)
    except InputError as error:
        advice = ' Write "if A then B" as "not (A) or (B)".' if _IMPLICATION.search(text) else ""
        raise InputError(f"{error}{advice}") from None
    for name, variable in variables.items():
        if isinstance(variable, Permutation):
            _check_use_of_order(text, tree, name, variable)
    _check_values_are_quoted(tree, scope)
    tree = Resolver(scope).resolve(_with_values_of_choices(tree, variables), {})
    if isinstance(tree, Constant):
        raise InputError("it depends on no variable.")
    if not _is_test(tree, variables):
        raise InputError("it has no comparison, such as <=, >= or ==.")
    return Condition(text, tree)


def read_presence(variables: Mapping[str, Variable]) -> dict[str, Condition]:
    """Return the `when` of each conditional variable, after those of the variables it names."""
    conditions = {}
    for name, variable in variables.items():
        if variable.when is not None:
            with error_prefix(f"variables.{name}.when is {variable.when[:200]!r}: "):
                conditions[name] = read_condition(variable.when, variables)
    owners = owners_of(variables) if conditions else {}
    parents = {name: [owners[q] for q in when.names] for name, when in conditions.items()}
    try:
        order = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        first, *rest = reversed(error.args[1])
        raise InputError(
            f"variables: the conditions form a cycle, since {first} depends on "
            f"{', which depends on '.join(rest)}. Change or remove the `when` of one of them."
        ) from None
    return {name: conditions[name] for name in order if name in conditions}


def _check_use_of_order(text: str, tree: Tree, name: str, variable: Permutation) -> None:
    """Refuse `order[0]`, which people mean as the first item and would be read as a position."""
    if name in names_in(tree) or re.search(rf"(?<![\w.]){re.escape(name)}\[\s*-?\d", text):
        first, second = (f"{name}.{item}" for item in variable.items[:2])
        raise InputError(
            f"{name!r} is a permutation. Name an item's position, which counts from 1, as in "
            f"{first} == 1 or {first} < {second}."
        )


def _check_values_are_quoted(tree: Tree, scope: Scope) -> None:
    """Refuse `pay == piece`, in which a choice's value stands as if it were a name."""
    for name in names_in(tree):
        for choice, values in scope.choices.items():
            if name in values and name != _NONE and scope.find(name) is None:
                raise InputError(
                    f"{name!r} is a value of {choice!r}. Put it in quotes, as in "
                    f"{choice} == {name!r}."
                )


def _with_values_of_choices(tree: Tree, variables: Mapping[str, Variable]) -> Tree:
    """Write `None` as its label, and `mesh >= 'medium'` as a test for each such value."""
    if tree == Name(_NONE) and _NONE not in variables:
        return Constant(_NONE)
    if not isinstance(tree, Apply):
        return tree
    if tree.operation in ("<", "<=", ">", ">="):
        for direction in (1, -1):
            name, bound = tree.arguments[::direction]
            choice = variables.get(name.name) if isinstance(name, Name) else None
            if not (isinstance(choice, Choice) and choice.ordered and isinstance(bound, Constant)):
                continue
            if isinstance(bound.value, str) and bound.value in choice.values:
                ranks = np.arange(len(choice.values)), choice.values.index(bound.value)
                kept = OPERATIONS[tree.operation].function(*ranks[::direction])
                values = (value for value, keep in zip(choice.values, kept, strict=True) if keep)
                return Apply("or", tuple(Apply("==", (name, Constant(v))) for v in values))
    arguments = (_with_values_of_choices(argument, variables) for argument in tree.arguments)
    return Apply(tree.operation, tuple(arguments))


def _is_test(tree: Tree, variables: Mapping[str, Variable]) -> bool:
    """Return whether a tree's value is true or false."""
    if isinstance(tree, Name):
        owner = variables[owners_of(variables)[tree.name]]
        if isinstance(owner, Choice):
            return {*owner.values} <= {0, 1}
        return isinstance(owner, Subset) and tree.name not in variables
    if isinstance(tree, Apply) and tree.operation == "if":
        return all(_is_test(branch, variables) for branch in tree.arguments[1:])
    if isinstance(tree, Apply):
        return tree.operation in _TESTS
    return isinstance(tree, Constant) and tree.value in (0, 1)


def _judge(tree: Tree, given: Quantities, undecided: bool, *, negated: bool) -> tuple[Array, Array]:
    """Return the verdicts and residuals of a tree or, if `negated`, of its negation."""
    if not isinstance(tree, Apply) or tree.operation not in (*_TESTS, "if"):
        tree = Apply("!=", (tree, Constant(0.0)))
    operation, arguments = tree.operation, tree.arguments
    if operation == "not":
        return _judge(arguments[0], given, undecided, negated=not negated)
    if operation in _OPPOSITES:
        (left, no_left), (right, no_right) = (_value(side, given) for side in arguments)
        met, residual = _compare(_OPPOSITES[operation] if negated else operation, left, right)
        return np.where(no_left | no_right, undecided, met), residual
    branches = arguments[1:] if operation == "if" else arguments
    parts = [_judge(branch, given, undecided, negated=negated) for branch in branches]
    if operation == "if":
        test = _judge(arguments[0], given, False, negated=False)[0]
        return np.where(test, parts[0][0], parts[1][0]), np.where(test, parts[0][1], parts[1][1])
    if (operation == "and") != negated:
        total = sum(np.where(met, 0.0, np.abs(residual)) for met, residual in parts)
        return reduce(np.logical_and, (met for met, _ in parts)), total
    nearest = reduce(lambda a, b: np.where(np.abs(b) < np.abs(a), b, a), (r for _, r in parts))
    return reduce(np.logical_or, (met for met, _ in parts)), nearest


def _compare(sign: str, left: Array, right: Array) -> tuple[Array, Array]:
    if any(np.asarray(side).dtype.kind in "OU" for side in (left, right)):
        equal = np.asarray(left, dtype=object) == np.asarray(right, dtype=object)
        return equal == (sign == "=="), 1.0
    excess = np.subtract(right, left) if sign[0] == ">" else np.subtract(left, right)
    size = np.where(np.isfinite(excess), np.abs(left) + np.abs(right), 0.0)
    # Whole numbers have no rounding error.
    rounded = size * (np.mod(excess, 1) != 0)
    if sign == "==":
        return np.abs(excess) <= _EQUALITY_TOLERANCE * rounded, excess
    if sign == "!=":
        return np.abs(excess) > _EQUALITY_TOLERANCE * rounded, 1.0
    met = excess <= _TOLERANCE * rounded if sign[1:] else excess < -_TOLERANCE * rounded
    return met, excess + _MARGIN * size


def _value(tree: Tree, given: Quantities) -> tuple[Array, Array]:
    """Return the value of a tree, and flags for where it has none since a variable is absent."""
    if isinstance(tree, Constant):
        return tree.value, np.False_
    if isinstance(tree, Name):
        return given.values[tree.name], given.absent.get(tree.name, np.False_)
    assert isinstance(tree, Apply), "the tree has been resolved"
    if tree.operation in _TESTS:
        return _judge(tree, given, False, negated=False)[0] * 1.0, np.False_
    parts = [_value(argument, given) for argument in tree.arguments]
    values, absent = zip(*parts, strict=True)
    if tree.operation == "if":
        test = np.not_equal(values[0], 0) & ~absent[0]
        return np.where(test, *values[1:]), np.where(test, *absent[1:])
    if tree.operation == "sum":
        total = sum(np.where(missing, 0.0, value) for value, missing in parts)
        return total, reduce(np.logical_and, _of_variable_terms(tree.arguments, absent))
    return OPERATIONS[tree.operation].function(*values), reduce(np.logical_or, absent)


def _of_variable_terms(terms: Sequence[Tree], flags: Sequence[Array]) -> Iterator[Array]:
    return (flag for term, flag in zip(terms, flags, strict=True) if not isinstance(term, Constant))
