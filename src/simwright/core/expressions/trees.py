"""Checks the names in a parsed tree, fills in its indices, and evaluates it on arrays.

A `Resolver` checks any parsed text that refers to a study's variables, whether it is a
formula or a condition such as `not (solver == 'direct' and mesh == 'fine')`.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter

import numpy as np

from simwright.core.errors import InputError, suggest
from simwright.core.expressions.operations import OPERATIONS, Array
from simwright.core.expressions.parser import (
    PLACEHOLDER,
    Apply,
    Constant,
    ForEach,
    IndexValue,
    Name,
    Tree,
)

# A fit evaluates every operation hundreds of times, and each takes some microseconds.
MAX_OPERATIONS = 20_000
# With fewer rows than this, looking for repeated rows costs more than it saves.
_MIN_ROWS_TO_COMPARE = 12
# Short names such as c and C, or Lq and lq, are often different quantities.
_MIN_LETTERS_TO_IGNORE_CASE = 4
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0, "True": 1.0, "False": 0.0}
_CONSTANTS |= {"TRUE": 1.0, "FALSE": 0.0}
_INDEX = re.compile(r"\{\s*(.*?)\s*(?:([-+])\s*([0-9]{1,6})\s*)?\}")

Bound = Mapping[str, IndexValue]
Evaluator = Callable[[Mapping[str, Array]], Array]


@dataclass(frozen=True)
class Scope:
    """What a formula may refer to.

    Attributes:
        names: Every quantity.
        choices: The values of each quantity that is a choice. One with any text among its values
            can only be compared with them, or be used as an index.
        indices: The values of each declared index.
    """

    names: Collection[str]
    choices: Mapping[str, Sequence[IndexValue]] = field(default_factory=dict)
    indices: Mapping[str, Sequence[IndexValue]] = field(default_factory=dict)

    @cached_property
    def _by_spelling(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names:
            found.setdefault(_spelling(name), []).append(name)
        return found

    def find(self, written: str) -> str | None:
        """Return the name that is meant, as `day_shift` means `Day shift` and `x_1` means `x1`."""
        matches = self._by_spelling.get(_spelling(written), [])
        return written if written in matches else matches[0] if len(matches) == 1 else None

    def values_of(self, index: str) -> Sequence[IndexValue]:
        """Return the values of a declared index or of a choice."""
        known = {**self.choices, **self.indices}
        if index not in known:
            advice = suggest(index, known) if known else "List its values in indices."
            raise InputError(f"{index!r} is an unknown index. {advice}")
        return known[index]

    def holds_text(self, tree: Tree) -> bool:
        """Return whether a tree is a text, or a choice that may be one."""
        if isinstance(tree, Name):
            return any(isinstance(value, str) for value in self.choices.get(tree.name, ()))
        return isinstance(tree, Constant) and isinstance(tree.value, str)


def _spelling(name: str) -> str:
    plain = re.sub(r"(?<=\D)_(?=\d)", "", re.sub(r"[\W_]+", "_", name).strip("_"))
    return plain.casefold() if len(plain) >= _MIN_LETTERS_TO_IGNORE_CASE else plain


def indices_in(name: str) -> list[str]:
    """Return the indices that a name holds, such as `i` and `j` in `flow_{i}_{j+1}`."""
    found = (match[1] for match in _INDEX.finditer(name))
    return list(dict.fromkeys(index for index in found if not index.isdigit()))


def fill_indices(name: str, bound: Bound) -> str:
    """Return a name with a value in place of each index."""

    def fill(match: re.Match[str]) -> str:
        value = bound.get(match[1], match[1])
        if match[2] is None:
            return str(value)
        if not isinstance(value, int):
            raise InputError(f"{name!r} counts from {value!r}, which is not a whole number.")
        return str(value + int(match[2] + match[3]))

    return _INDEX.sub(fill, name)


def names_in(tree: Tree) -> Iterator[str]:
    """Yield each name that a tree uses, outside any `for` clause."""
    if isinstance(tree, Name):
        yield tree.name
    elif isinstance(tree, Apply):
        for argument in tree.arguments:
            yield from names_in(argument)


def size_of(tree: Tree) -> int:
    """Return the number of constants, names and operations in a resolved tree."""
    return 1 + sum(map(size_of, tree.arguments)) if isinstance(tree, Apply) else 1


class Resolver:
    """Turns parsed trees into trees of known names, and counts their size against one limit."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.size = 0

    def resolve(self, tree: Tree, bound: Bound) -> Tree:
        """Return the tree with each index filled in, each `for` written out and each name checked.

        Parts that hold only constants are worked out, so `if(i == 1, a, b_{i-1})` is `a` for the
        first `i`, whether or not `b_0` exists.
        """
        return self._numeric(self._resolve(tree, bound))

    @property
    def is_full(self) -> bool:
        """Whether the trees so far have passed the limit."""
        return self.size > MAX_OPERATIONS

    def _count(self) -> None:
        self.size += 1
        if self.is_full:
            raise InputError(
                f"it is too large: with every index filled in, the limit is {MAX_OPERATIONS:,} "
                "numbers, names and operations in all."
            )

    def _resolve(self, tree: Tree, bound: Bound) -> Tree:
        self._count()
        if isinstance(tree, Name):
            return self._name(tree.name, bound)
        if not isinstance(tree, Apply):
            return tree
        if tree.operation in ("==", "!="):
            return self._equality(tree, bound)
        if tree.operation == "if":
            test = self.resolve(tree.arguments[0], bound)
            if isinstance(test, Constant):
                return self.resolve(tree.arguments[1 if test.value else 2], bound)
            return Apply("if", (test, *(self.resolve(a, bound) for a in tree.arguments[1:])))
        written = tree.arguments
        if len(written) == 1 and OPERATIONS[tree.operation].takes_any_number:
            written = (self._over_free_indices(written[0], bound),)
        return _folded(tree.operation, [a for part in written for a in self._each(part, bound)])

    def _over_free_indices(self, tree: Tree, bound: Bound) -> Tree:
        """Read `sum(cost_{p})` as `sum(cost_{p} for p)`."""
        for index in dict.fromkeys(i for name in names_in(tree) for i in indices_in(name)):
            if index not in bound and index in self.scope.indices:
                tree = ForEach(tree, index, index)
        return tree

    def _each(self, tree: Tree, bound: Bound) -> Iterator[Tree]:
        if not isinstance(tree, ForEach):
            yield self.resolve(tree, bound)
            return
        values = self.scope.values_of(tree.values) if isinstance(tree.values, str) else tree.values
        for value in values:
            self._count()
            inner = {**bound, tree.index: value}
            test = self.resolve(tree.condition, inner) if tree.condition else Constant(1.0)
            if not isinstance(test, Constant):
                raise InputError(
                    f"the condition after 'for {tree.index}' may use only indices and numbers. "
                    "Use if(test, a, 0) for any other."
                )
            if test.value:
                yield from self._each(tree.body, inner)

    def _name(self, written: str, bound: Bound) -> Tree:
        if (index := written.strip("{}")) in bound:
            value = bound[index]
            return Constant(value if isinstance(value, str) else float(value))
        if written in self.scope.names:
            return Name(written)
        for index in indices_in(written):
            if index in bound:
                continue
            values = self.scope.values_of(index)
            if index not in self.scope.choices:
                raise InputError(
                    f"{written!r} has the index {index!r}, which has no value there. Put "
                    f"{{{index}}} in the formula's name, or write sum(... for {index})."
                )
            # A choice as an index selects the quantity that belongs to its value.
            terms: list[Tree] = [
                Apply("if", (Apply("==", (Name(index), Constant(value))), chosen, Constant(0.0)))
                for value in values
                for chosen in [self._resolve(Name(written), {**bound, index: value})]
            ]
            return Apply("sum", tuple(terms))
        name = fill_indices(written, bound)
        # A looser spelling would drop the sign of an index below zero, and read x_-1 as x_1.
        is_negative = name.count("-") > re.sub(PLACEHOLDER, "", written).count("-")
        if (found := self.scope.find(name)) is not None and (found == name or not is_negative):
            return Name(found)
        if name in _CONSTANTS:
            return Constant(_CONSTANTS[name])
        if self._is_absent_member(written):
            return Constant(0.0)
        advice = suggest(name[:60], self.scope.names)
        if name == "e":
            advice = f"For e^x, write exp(x). {advice}"
        elif any(name in values for values in self.scope.choices.values()):
            advice = f"For the value of a choice, write {name!r} in quotes. {advice}"
        raise InputError(f"{name[:60]!r} is an unknown name. {advice}")

    def _is_absent_member(self, written: str) -> bool:
        """Return whether a name is a neighbour past the end of a line, or a share that is absent.

        Such a name counts as 0, which lets one formula serve every stage or every route.
        """
        shifted = any(match[2] for match in _INDEX.finditer(written))
        if not shifted and not ("." in written and indices_in(written)):
            return False
        fixed_parts = re.split(f"_?{PLACEHOLDER}", written, maxsplit=3)
        family = re.compile(".+".join(map(re.escape, fixed_parts)))
        return any(map(family.fullmatch, self.scope.names))

    def _equality(self, tree: Apply, bound: Bound) -> Tree:
        sides = [self._resolve(side, bound) for side in tree.arguments]
        for one, other in (sides, sides[::-1]):
            if not isinstance(other, Constant) or isinstance(one, Constant):
                continue
            values = self.scope.choices.get(one.name) if isinstance(one, Name) else None
            if values is None:
                self._numeric(other)
            elif other.value not in values:
                raise InputError(
                    f"{other.value!r:.60} is not a value of {next(names_in(one))!r}. "
                    f"{suggest(str(other.value), map(str, values))}"
                )
        return _folded(tree.operation, sides)

    def _numeric(self, tree: Tree) -> Tree:
        if isinstance(tree, Name) and self.scope.holds_text(tree):
            raise InputError(
                f"{tree.name!r} is a choice whose values are not all numbers. Compare it, as in "
                f"{tree.name} == {self.scope.choices[tree.name][0]!r}, or use it as an index, as "
                f"in rate_{{{tree.name}}}."
            )
        if isinstance(tree, Constant) and self.scope.holds_text(tree):
            raise InputError(
                f"the text {tree.value!r:.60} can only be compared with a choice. For a name with "
                "spaces or signs, use backticks."
            )
        return tree


def _folded(operation: str, arguments: Sequence[Tree]) -> Tree:
    constants = [argument.value for argument in arguments if isinstance(argument, Constant)]
    if len(constants) < len(arguments):
        return Apply(operation, tuple(arguments))
    with np.errstate(all="ignore"):
        return Constant(float(OPERATIONS[operation].function(*constants)))


def evaluator(tree: Tree) -> Evaluator:
    """Return a function from the value of each name to the value of a resolved tree.

    Values are floats or arrays that broadcast. A choice with texts is an array of objects. Call the
    function under `np.errstate(all="ignore")`: what cannot be worked out is NaN or infinite.
    """
    if isinstance(tree, Constant):
        value = tree.value
        return lambda values: value
    if isinstance(tree, Name):
        return itemgetter(tree.name)
    if isinstance(tree, ForEach):
        raise TypeError("The tree has not been resolved.")
    operation = OPERATIONS[tree.operation]
    function = once_for_equal_rows(operation.function) if operation.costly else operation.function
    parts = [evaluator(argument) for argument in tree.arguments]
    if len(parts) == 2:
        first, second = parts
        return lambda values: function(first(values), second(values))
    return lambda values: function(*[part(values) for part in parts])


def once_for_equal_rows(function: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a function so that it skips the rows whose arguments equal those of the first row.

    In a Jacobian each row moves one parameter, and most parameters do not reach a given block.
    """

    def apply(*arguments: Array) -> Array:
        shape = np.broadcast(*arguments).shape
        if len(shape) != 2 or shape[0] < _MIN_ROWS_TO_COMPARE:
            return function(*arguments)
        varies = [np.ndim(a) == 2 and len(a) > 1 for a in arguments]
        needed = np.zeros(shape[0], dtype=bool)
        for argument, by_row in zip(arguments, varies, strict=True):
            if by_row:
                needed |= (argument != argument[0]).any(axis=1)
        needed[0] = True
        kept = (a[needed] if by_row else a for a, by_row in zip(arguments, varies, strict=True))
        return function(*kept)[np.where(needed, needed.cumsum() - 1, 0)]

    return apply
