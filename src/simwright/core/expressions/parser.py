"""Parses the text of a formula or a condition into a tree. Nothing is ever run as code.

The syntax is that of arithmetic in Python, with the habits of other languages allowed where they
are unambiguous: `^` for a power, `=` for equality, `&&`, and `if(test, a, b)`. A name may hold
indices in braces, as `cost_{p}` does, which `trees.Resolver` fills in.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

from simwright.core.errors import InputError, suggest
from simwright.core.expressions.operations import ALIASES, FUNCTIONS, OPERATIONS

# A longer formula cannot be read by a person. It can be split into named parts.
MAX_CHARS = 4_000
# Each level of brackets takes a dozen frames of Python's stack, which holds a thousand.
MAX_NESTING = 30
MAX_INDEX_VALUES = 200

IndexValue = int | float | str


@dataclass(frozen=True)
class Constant:
    """A number, or a text such as the value of a choice."""

    value: float | str


@dataclass(frozen=True)
class Name:
    """A reference to a quantity that is given when the tree is evaluated."""

    name: str


@dataclass(frozen=True)
class Apply:
    """One of `OPERATIONS`, applied to its arguments."""

    operation: str
    arguments: tuple["Tree", ...]


@dataclass(frozen=True)
class ForEach:
    """`body for index in values if condition`, which stands for several arguments of a call.

    `values` is a list, or the name of a declared index whose values are used.
    """

    body: "Tree"
    index: str
    values: tuple[IndexValue, ...] | str
    condition: "Tree | None" = None


Tree = Constant | Name | Apply | ForEach

PLACEHOLDER = r"\{[^{}]{1,60}\}"
_NUMBER = r"(?:[0-9]+(?:_[0-9]+)*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_LETTER = r"[^\W\u00b2\u00b3]"
_NAME = (
    rf"(?:(?!\d){_LETTER}|{PLACEHOLDER})"
    rf"(?:{_LETTER}|{PLACEHOLDER}|\.(?=[\w{{])|\[[^\[\]]{{1,60}}\])*"
)
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e"
_TOKEN = re.compile(
    rf"""(?P<number>{_NUMBER})
      | (?P<sign>(?i:and|or|not|if|else|for|in)\b
          | \*\*|//|<=|>=|==|!=|<>|&&|\|\||\.\.|[-+*/%^()\[\],<>=!&|?:]
          | [\u2264\u2265\u2260\u2212\u2013\u00d7\u00b7\u22c5\u00f7\u00b2\u00b3])
      | (?P<name>{_NAME})
      | `(?P<quoted>[^`]+)`
      | '(?P<text>[^']*)' | "(?P<double>[^"]*)"
      | [{_CURLY_QUOTES}](?P<curly>[^{_CURLY_QUOTES}]*)[{_CURLY_QUOTES}]
    """,
    re.VERBOSE,
)
_SPELLINGS = {
    **{"**": "^", "<>": "!=", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not"},
    **{"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u2212": "-", "\u00f7": "/"},
    **{"\u00d7": "*", "\u00b7": "*", "\u22c5": "*", "\u2013": "-"},
}
_SUPERSCRIPTS = {"\u00b2": 2.0, "\u00b3": 3.0}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "=", "!=")
# `5% + x` would otherwise be read as the remainder of 5 divided by x.
_PERCENTAGE = re.compile(rf"{_NUMBER}%(?![\w(`.{{])")
# What to write instead, for the habits of spreadsheets and of paper that match where a fault is.
_ADVICE = {
    r"(?<=\d),\d": "Write numbers as in 1500.5, with no comma.",
    ";": "Separate arguments with commas, and write decimals with a point.",
    "\u221a": "Write a root as sqrt(x).",
    r"\|": "Write an absolute value as abs(x).",
    r"\[": "Group terms with round brackets.",
    "[$\u00a3\u20ac]": "Leave out the currency.",
    r"(?<=[\d)])[\w(]": "A product needs its *, as in 2 * x.",
}


def parse(text: str, names: Collection[str] = ()) -> Tree:
    """Return the tree of `text`, or raise `InputError` with the place of the fault.

    Any of `names` is recognised whatever characters it has, such as `day-shift` or `cost (EUR)`.
    Other such names need backticks.
    """
    if len(text) > MAX_CHARS:
        raise InputError(
            f"it is too large, with {len(text):,} characters where the limit is {MAX_CHARS:,}. "
            "Split it into named parts, or use an index."
        )
    parser = _Parser(text, list(_tokens(text, names)), names)
    tree = parser.expression()
    if parser.next.kind != "end":
        parser.refuse_next("an operator such as * or +")
    return tree


def with_braces(name: str) -> str:
    """Return a name with its subscripts as indices, so that `flow[i, 2]` is `flow_{i}_{2}`."""

    def braces(match: re.Match[str]) -> str:
        parts = [part.strip() for part in match[1].split(",")]
        return "".join(f"_{p[1:-1]}" if p[:1] in "'\"" else f"_{{{p.strip('{}')}}}" for p in parts)

    return re.sub(r"\[([^\[\]]+)\]", braces, name)


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int


def _advice(text: str, at: int) -> str:
    found = (advice for habit, advice in _ADVICE.items() if re.compile(habit).match(text, at))
    return next((f" {advice}" for advice in found), "")


def _tokens(text: str, names: Collection[str]) -> Iterator[_Token]:
    unusual = _unusual_names(names)
    at = 0
    while (at := len(text) - len(text[at:].lstrip())) < len(text):
        match, known = _TOKEN.match(text, at), unusual.match(text, at)
        if known and (not match or known.end() >= match.end()):
            _check_unambiguous(known[0], names)
            yield _Token("name", known[0], at)
            at = known.end()
            continue
        if not match or not match.lastgroup:
            raise InputError(
                f"cannot read {text[at : at + 20]!r} at character {at + 1}.{_advice(text, at)}"
            )
        if _PERCENTAGE.match(text, at):
            raise InputError(
                f"{match[0]}% at character {at + 1} looks like a percentage. Write "
                f"{float(match[0]) / 100:.12g} for that, or put a space before % for a remainder."
            )
        kind, token = match.lastgroup, match[match.lastgroup]
        if kind == "sign":
            is_name = token.isalpha() and token in names
            kind, token = ("name", token) if is_name else (kind, token.lower())
            token = _SPELLINGS.get(token, token)
        elif kind == "name":
            token = with_braces(token)
        kind = {"quoted": "name", "double": "text", "curly": "text"}.get(kind, kind)
        yield _Token(kind, token, at)
        at = match.end()
    yield _Token("end", "", len(text))


def _unusual_names(names: Collection[str]) -> re.Pattern[str]:
    """Return a pattern for the names that are not identifiers, with an index for any number."""
    patterns = [
        re.sub(r"(?<=\D)\d+", lambda m: f"(?:{m[0]}|{PLACEHOLDER})", re.escape(name))
        + (r"(?!\w)" if name[-1].isalnum() else "")
        for name in sorted(names, key=len, reverse=True)
        if name.strip() and not re.fullmatch(rf"(?!\d){_LETTER}+(?:\.\w+)*|{_NUMBER}", name)
    ]
    return re.compile("|".join(dict.fromkeys(patterns)) or "(?!)")


def _check_unambiguous(name: str, names: Collection[str]) -> None:
    parts = [part.strip() for part in re.split(r"[-+*/]", name)]
    if len(parts) > 1 and all(part in names or re.fullmatch(_NUMBER, part) for part in parts):
        raise InputError(
            f"{name!r} is a name, but can also be read as arithmetic. Write `{name}` in backticks "
            "for the name, or put backticks around its first part for the arithmetic."
        )


class _Parser:
    """A recursive-descent parser, with one method for each level of precedence."""

    def __init__(self, text: str, tokens: list[_Token], names: Collection[str]) -> None:
        self.text, self.tokens, self.names, self.at, self.depth = text, tokens, names, 0, 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def comes(self, sign: str, ahead: int = 0) -> bool:
        token = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return token.kind == "sign" and token.text == sign

    def pop(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def take(self, *signs: str) -> str | None:
        return self.pop().text if self.next.kind == "sign" and self.next.text in signs else None

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            self.refuse_next(repr(sign))

    def refuse_next(self, expected: str) -> NoReturn:
        if self.next.kind == "end":
            raise InputError(f"it ends where {expected} is expected.")
        start = self.next.start
        raise InputError(
            f"{expected} is expected at character {start + 1}, before "
            f"{self.text[start : start + 20]!r}.{_advice(self.text, start)}"
        )

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(
                f"it is too large, being nested more than {MAX_NESTING} deep. Split it into named "
                "parts."
            )

    def nested(self, rule: Callable[[], Tree]) -> Tree:
        self.descend()
        tree = rule()
        self.depth -= 1
        return tree

    def expression(self) -> Tree:
        first = self.disjunction()
        if self.take("?"):
            then = self.nested(self.expression)
            self.expect(":")
            return Apply("if", (first, then, self.nested(self.expression)))
        if self.take("if"):
            test = self.disjunction()
            self.expect("else")
            return Apply("if", (test, first, self.nested(self.expression)))
        return first

    def disjunction(self) -> Tree:
        parts = [self.conjunction()]
        while self.take("or"):
            parts.append(self.conjunction())
        return _joined("or", parts)

    def conjunction(self) -> Tree:
        parts = [self.comparison()]
        while self.take("and"):
            parts.append(self.comparison())
        return _joined("and", parts)

    def comparison(self) -> Tree:
        if self.take("not"):
            return Apply("not", (self.nested(self.comparison),))
        sides, signs = [self.sum()], []
        if self.comes("in") or (self.comes("not") and self.comes("in", 1)):
            negated = self.take("not")
            self.expect("in")
            member = self.membership(sides[0])
            return Apply("not", (member,)) if negated else member
        if (self.next.kind, self.next.text) == ("name", "is"):
            self.pop()
            return Apply("!=" if self.take("not") else "==", (sides[0], self.sum()))
        while sign := self.take(*_COMPARISONS):
            signs.append("==" if sign == "=" else sign)
            sides.append(self.sum())
        tests: list[Tree] = [Apply(s, pair) for s, pair in zip(signs, pairwise(sides), strict=True)]
        return _joined("and", tests) if tests else sides[0]

    def membership(self, item: Tree) -> Tree:
        """Read what follows `in`: a list of values, or the name of a subset."""
        if self.next.kind == "name" and isinstance(item, Constant | Name):
            if isinstance(item, Name):
                written = f"{{{item.name}}}"
            else:
                written = item.value if isinstance(item.value, str) else f"{item.value:.15g}"
            return Apply("!=", (Name(f"{self.pop().text}.{written}"), Constant(0.0)))
        options = [Constant(v if isinstance(v, str) else float(v)) for v in self.listed()]
        return Apply("or", tuple(Apply("==", (item, option)) for option in options))

    def sum(self) -> Tree:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else Apply("negative", (term,)))
        return _joined("sum", terms)

    def product(self) -> Tree:
        factors, depth = [self.signed()], self.depth
        while sign := self.take("*", "/", "//", "%"):
            if sign == "*":
                factors.append(self.signed())
                continue
            self.descend()
            pair = (_joined("product", factors), self.signed())
            quotient = Apply("mod" if sign == "%" else "/", pair)
            factors = [Apply("floor", (quotient,)) if sign == "//" else quotient]
        self.depth = depth
        return _joined("product", factors)

    def signed(self) -> Tree:
        if sign := self.take("+", "-"):
            operand = self.nested(self.signed)
            return operand if sign == "+" else Apply("negative", (operand,))
        base = self.operand()
        if sign := self.take(*_SUPERSCRIPTS):
            return Apply("pow", (base, Constant(_SUPERSCRIPTS[sign])))
        return Apply("pow", (base, self.nested(self.signed))) if self.take("^") else base

    def operand(self) -> Tree:
        if self.take("("):
            tree = self.nested(self.expression)
            self.expect(")")
            return tree
        is_callable = self.next.kind == "name" or any(map(self.comes, ("if", "and", "or")))
        if is_callable and self.comes("(", 1):
            return self.nested(self.call)
        if self.next.kind == "number":
            return Constant(self.number())
        if self.next.kind not in ("name", "text"):
            self.refuse_next("a number, a name or '('")
        token = self.pop()
        return Name(token.text) if token.kind == "name" else Constant(token.text)

    def number(self) -> float:
        sign = -1 if self.take("-") else 1
        if self.next.kind != "number":
            self.refuse_next("a number")
        token = self.pop()
        if not math.isfinite(value := float(token.text)):
            raise InputError(f"the number at character {token.start + 1} is not finite.")
        return sign * value

    def call(self) -> Tree:
        written = self.pop().text
        name = re.sub(r"^(?:np|numpy|math)\.", "", written.lower())
        name = ALIASES.get(name, name)
        if name not in FUNCTIONS and name not in ("and", "or"):
            advice = suggest(written[:60], FUNCTIONS)
            if written in self.names:
                advice = f"For a product, write {written[:60]} * (...)."
            elif name == "pi":
                advice = "Write pi, with no brackets."
            raise InputError(f"{written[:60]!r} is an unknown function. {advice}")
        operation = OPERATIONS[name]
        fixed = operation.arguments[:-1] if operation.takes_any_number else operation.arguments
        self.expect("(")
        given: list[Tree] = []
        named: dict[str, Tree] = {}
        while not self.take(")"):
            if name != "if" and self.comes("=", 1) and self.next.text in (a.name for a in fixed):
                keyword = self.pop().text
                self.pop()
                named[keyword] = self.expression()
            else:
                given += self.arguments()
            if not self.take(",") and not self.comes(")"):
                self.refuse_next("',' or ')'")
        for argument in fixed[len(given) :]:
            if argument.name in named:
                given.append(named.pop(argument.name))
            elif argument.default is not argument.empty:
                given.append(Constant(argument.default))
            else:
                break
        if name == "log" and len(given) == 2 and not named and ForEach not in map(type, given):
            return Apply("/", tuple(Apply("log", (tree,)) for tree in given))
        if written == "LOG":
            raise InputError(
                "LOG has base 10 in a spreadsheet, and base e elsewhere. Write log10(x) or ln(x)."
            )
        fits = len(given) > len(fixed) if operation.takes_any_number else len(given) == len(fixed)
        if named or not fits or any(isinstance(tree, ForEach) for tree in given[: len(fixed)]):
            raise InputError(f"{written} has the wrong arguments. Write {operation.usage(name)}.")
        return Apply(name, tuple(given))

    def arguments(self) -> list[Tree]:
        """Read one argument of a call, or several in square brackets."""
        bracketed = self.take("[")
        found = [self.repeated(self.expression())]
        while bracketed and self.take(","):
            found.append(self.expression())
        if bracketed:
            self.expect("]")
        return found

    def repeated(self, body: Tree) -> Tree:
        """Read any `for` clauses after `body`. The first is the outermost."""
        if not self.take("for"):
            return body
        if self.next.kind != "name":
            self.refuse_next("the name of an index")
        index = self.pop().text.strip("{}")
        values = self.index_values() if self.take("in") else index
        condition = self.disjunction() if self.take("if") else None
        return ForEach(self.nested(lambda: self.repeated(body)), index, values, condition)

    def index_values(self) -> tuple[IndexValue, ...] | str:
        if self.next.text == "range" and self.comes("(", 1):
            self.pop()
            ends = self.listed()
            if len(ends) > 2 or not all(isinstance(end, int) for end in ends):
                raise InputError("range takes one or two whole numbers, as in range(1, 9).")
            return whole_numbers(int(ends[0]) if ends[1:] else 0, int(ends[-1]) - 1)
        return self.pop().text if self.next.kind == "name" else self.listed()

    def listed(self) -> tuple[IndexValue, ...]:
        """Read `1..8`, or numbers and texts in brackets."""
        if self.next.kind == "number":
            first = self.number()
            self.expect("..")
            return whole_numbers(math.ceil(first), math.floor(self.number()))
        if not (opening := self.take("[", "(")):
            self.refuse_next("a list such as ['a', 'b'] or 1..8")
        values: list[IndexValue] = []
        while not values or self.take(","):
            if self.next.kind in ("text", "name"):
                values.append(self.pop().text)
            else:
                number = self.number()
                values.append(int(number) if number.is_integer() else number)
        self.expect("]" if opening == "[" else ")")
        return tuple(values)


def whole_numbers(first: int, last: int) -> tuple[int, ...]:
    """Return the values of the index `first..last`, which includes both ends."""
    if last - first >= MAX_INDEX_VALUES:
        raise InputError(f"it is too large: an index may have at most {MAX_INDEX_VALUES} values.")
    return tuple(range(first, last + 1))


def _joined(operation: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else Apply(operation, tuple(parts))
