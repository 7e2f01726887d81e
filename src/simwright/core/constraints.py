"""Parses linear constraints from text, and checks the names in them. Nothing is run as code.

A constraint that is not linear is left to `conditions.py`.

A name that is not a variable is taken for an output. So the second half of this module recognises a
variable's name whatever characters it has, and refuses any misspelling of one. Otherwise a typo
would silently turn a constraint on designs into an outcome constraint.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NoReturn

from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.measures import Measure, calls_in, read_measure
from simwright.core.variables import Choice, Permutation, Shares, Subset, Variable

_MAX_NESTING = 50
CHOICE_ADVICE = (
    "Compare a choice with a value in quotes, as in "
    "\"not (solver == 'direct' and mesh == 'fine')\"."
)
_SYNTAX_ADVICE = 'Write a comparison, such as "2 * nurses + doctors <= 12".'

_NUMBER = r"(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = r"[^\W\d]\w*(?:\.\w+)*"
_QUOTED = re.compile(r"(`[^`]+`)")
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>{_NUMBER})
      | (?P<name>{_NAME})
      | `(?P<quoted>[^`]+)`
      | (?P<sign><=|>=|==|[-+*/()<>=])
    )""",
    re.VERBOSE,
)
_TYPOGRAPHY = str.maketrans({"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*"})
_COMPARISONS = ("<=", ">=", "==", "=", "<", ">")

# A linear form: the coefficient of each name, with the constant under the empty name.
_LinearForm = dict[str, float]


@dataclass(frozen=True)
class Constraint:
    """`sum(coefficient * name) sense bound`, with the text that it was parsed from.

    `terms` maps each name to its coefficient. For one side of a chain such as `2 <= a <= 5`, `part`
    is the text of that side. With a `measure`, the only term is that measure's output, with a
    coefficient of 1 or -1, and it is the measure that is bounded in place of the output's mean.
    """

    text: str
    terms: Mapping[str, float]
    sense: Literal["<=", "<", "=="]
    bound: float
    part: str = ""
    measure: Measure | None = None

    @property
    def label(self) -> str:
        """The text of this constraint alone, without the other side of its chain."""
        return self.part or self.text

    def replications_needed(self, confidence: float = 0.95) -> int:
        """Return the fewest replications that could show a limit on a risk measure to be met."""
        return self.measure.replications_needed(confidence, abs(self.bound)) if self.measure else 0

    def admits(self, total: float) -> bool:
        """Return whether a left side of `total` meets this inequality."""
        return total < self.bound or (total == self.bound and self.sense != "<")


def parse_constraint(text: str) -> list[Constraint]:
    """Return the constraints in `text`: one, or two for a chain such as `2 <= a + b <= 5`."""
    return _Parser(text).comparisons()


def parse_risk_limit(text: str, outputs: Collection[str] = ()) -> list[Constraint]:
    """Return the limits in a text that calls a risk measure, such as `cvar(loss, 0.9) <= 100`."""
    with error_prefix(f"constraint {text[:200]!r}: "):
        start, end = next(calls_in(text))
        measure = read_measure(text[start:end], names=outputs)
        if measure is None:
            return parse_constraint(text)
        # The measure stands in the comparison under a name, which has to be its only one.
        name = "the risk measure"
        try:
            parts = parse_constraint(f"{text[:start]}`{name}`{text[end:]}")
        except InputError:
            parts = []
        if not parts or any(part.terms.keys() != {name} or part.sense == "==" for part in parts):
            bound = 0.05 if measure.kind == "probability" else 20
            advice = "Give any other condition as a constraint of its own."
            if "%" in text[:start] + text[end:]:
                advice = "Write a percentage as a fraction, such as 0.05 for 5%."
            raise InputError(
                f'compare one risk measure with a number, as in "{measure.text[:100]} <= {bound}", '
                f"by <= or >=. {advice}"
            )
        if measure.kind == "cvar" and len(parts) > 1:
            raise InputError(
                "a CVaR takes one bound, which says whether its high or its low results are worst."
            )
        limits = []
        for part in parts:
            weight = part.terms[name]
            if measure.kind == "probability" and not 0 < part.bound / weight < 1:
                raise InputError(
                    "no number of replications could confirm that. Bound a probability by a "
                    "number strictly between 0 and 1, such as 0.05."
                )
            limits.append(
                Constraint(
                    text,
                    {measure.output: math.copysign(1.0, weight)},
                    part.sense,
                    part.bound / abs(weight),
                    part.part.replace(f"`{name}`", measure.text),
                    replace(measure, low_is_worst=weight < 0),
                )
            )
    return limits


class _Parser:
    """A recursive-descent parser, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str]] = []
        # The spans of the comparison signs, with an empty span at each end of the text.
        self.cuts = [(0, 0)]
        # Translate typographic signs, except inside backticks.
        pieces = _QUOTED.split(text)
        pieces[::2] = [piece.translate(_TYPOGRAPHY) for piece in pieces[::2]]
        source, at = "".join(pieces).rstrip(), 0
        while at < len(source):
            match = _TOKEN.match(source, at)
            if not match or not match.lastgroup:
                self.refuse(f"cannot read {source[at:].strip()[:20]!r}")
            self.tokens.append((match.lastgroup, match[match.lastgroup]))
            if match["sign"] in _COMPARISONS:
                self.cuts.append(match.span("sign"))
            at = match.end()
        self.source = source
        self.cuts.append((at, at))
        self.tokens.reverse()

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"constraint {self.text[:200]!r}: {cause}. {_SYNTAX_ADVICE}")

    def take(self, *signs: str) -> str | None:
        if self.tokens and self.tokens[-1][0] == "sign" and self.tokens[-1][1] in signs:
            return self.tokens.pop()[1]
        return None

    def comparisons(self) -> list[Constraint]:
        sides, signs = [self.sum(0)], []
        while sign := self.take(*_COMPARISONS):
            signs.append(sign)
            sides.append(self.sum(0))
        if self.tokens:
            self.refuse(f"{self.tokens[-1][1]!r} is not expected there")
        if not signs:
            self.refuse("it has no <=, >= or ==")
        parsed = [self.compare(*pair, s) for pair, s in zip(pairwise(sides), signs, strict=True)]
        if len(parsed) == 1:
            return parsed
        return [
            replace(constraint, part=self.source[before[1] : after[0]].strip())
            for constraint, before, after in zip(parsed, self.cuts, self.cuts[2:], strict=False)
        ]

    def compare(self, left: _LinearForm, right: _LinearForm, sign: str) -> Constraint:
        form = _add(right, left, -1) if sign[0] == ">" else _add(left, right, -1)
        if not all(map(math.isfinite, form.values())):
            self.refuse("a number is too large")
        terms = {name: weight for name, weight in form.items() if name and weight}
        if not terms:
            self.refuse("it depends on no variable or output")
        sense: Literal["<=", "<", "=="] = "==" if sign[0] == "=" else "<=" if sign[1:] else "<"
        return Constraint(self.text, terms, sense, 0.0 - form.get("", 0.0))

    def sum(self, depth: int) -> _LinearForm:
        form = self.product(depth)
        while sign := self.take("+", "-"):
            form = _add(form, self.product(depth), 1 if sign == "+" else -1)
        return form

    def product(self, depth: int) -> _LinearForm:
        form = self.factor(depth)
        while sign := self.take("*", "/"):
            other = self.factor(depth)
            if sign == "*" and set(form) == {""}:
                form, other = other, form
            if set(other) != {""}:
                self.refuse("multiplying or dividing by a name is not linear")
            if sign == "/" and other[""] == 0:
                self.refuse("it divides by zero")
            form = _add({}, form, other[""] if sign == "*" else 1 / other[""])
        return form

    def factor(self, depth: int) -> _LinearForm:
        if depth > _MAX_NESTING:
            self.refuse(f"it is nested more than {_MAX_NESTING} deep")
        if sign := self.take("+", "-"):
            return _add({}, self.factor(depth + 1), 1 if sign == "+" else -1)
        if self.take("("):
            form = self.sum(depth + 1)
            if not self.take(")"):
                self.refuse("a bracket is not closed")
            return form
        if not self.tokens:
            self.refuse("it ends too soon")
        kind, token = self.tokens.pop()
        if kind == "sign":
            self.refuse(f"{token!r} is not expected there")
        return {"": float(token.replace("_", ""))} if kind == "number" else {token: 1.0}


def _add(form: _LinearForm, other: _LinearForm, factor: float) -> _LinearForm:
    return form | {name: form.get(name, 0.0) + factor * weight for name, weight in other.items()}


# Recognising names

_ANY_TOKEN = re.compile(rf"`[^`]+`|{_NUMBER}|{_NAME}|\S")
_HYPHENATED = re.compile(rf"(?<![\w.])({_NAME})-({_NAME})")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
_OPERATOR = re.compile(r"[=<>+*^]")
# Shorter words that differ by one letter, such as rate and late, are often both meant.
_MIN_LETTERS_FOR_TYPO = 6
# The most words and numbers that are tried together as one misspelt name.
_MAX_PIECES = 6


def quote_names(text: str, names: Collection[str]) -> str:
    """Return the constraint with backticks around each of the `names` that needs them.

    Raise `InputError` if a name could also be read as arithmetic on other names.
    """
    spellings = {
        unicodedata.normalize(form, name): name for form in ("NFC", "NFD") for name in names
    } | {name: name for name in names}
    unusual = [s for s, name in spellings.items() if s != name or not re.fullmatch(_NAME, s)]
    present = sorted((spelling for spelling in unusual if spelling in text), key=len, reverse=True)
    parts, at = [], 0
    while present and (token := _ANY_TOKEN.search(text, at)):
        start = token.start()
        match = next((s for s in present if _name_starts_at(text, s, start, token.end())), None)
        if match is not None:
            _check_unambiguous(text, spellings[match], names)
            parts.append(f"{text[at:start]}`{spellings[match]}`")
            at = start + len(match)
            continue
        quoted = token[0][1:-1] if token[0].startswith("`") else None
        parts.append(
            text[at:start] + (f"`{spellings[quoted]}`" if quoted in spellings else token[0])
        )
        at = token.end()
    return "".join([*parts, text[at:]])


def _name_starts_at(text: str, name: str, start: int, token_end: int) -> bool:
    """Return whether `name` occurs at `start`, and is not just the prefix of a longer name."""
    end = start + len(name)
    if not text.startswith(name, start) or end < token_end:
        return False
    return not (re.match(r"\w\w|\w\.\w", text[end - 1 : end + 2]))


def _check_unambiguous(text: str, name: str, names: Collection[str]) -> None:
    if "`" in name:
        raise InputError(
            f"constraint {text[:200]!r}: the name {name!r} has a backtick, which a constraint "
            "cannot hold. Rename it."
        )
    tokens = _ANY_TOKEN.findall(name)
    if re.fullmatch(_NUMBER, name):
        other = f"add a decimal, as in {name}{'0' if '.' in name else '.0'}, for the number"
    elif len(tokens) > 1 and _is_arithmetic(tokens, names):
        other = (
            f"write {' '.join(tokens)} for the arithmetic"
            if " " not in name
            else "put backticks around each of its parts for the arithmetic"
        )
    else:
        return
    raise InputError(
        f"constraint {text[:200]!r}: {name!r} is a name, but can also be read as arithmetic. "
        f"Write `{name}` in backticks for the name, or {other}."
    )


def _is_arithmetic(tokens: list[str], names: Collection[str]) -> bool:
    """Return whether the tokens are known names or numbers joined by signs, as in `a-b`."""
    operands, signs = tokens[::2], tokens[1::2]
    known = all(token in names or re.fullmatch(_NUMBER, token) for token in operands)
    return len(tokens) % 2 == 1 and known and all(sign in "+-*/" for sign in signs)


def check_spelling(text: str, columns: Collection[str], outputs: Collection[str]) -> None:
    """Raise `InputError` if several tokens spell a variable, as `day shift` does `day_shift`.

    The text must have been through `quote_names`.
    """
    for phrase in _phrases(text, {*columns, *outputs}):
        if match := misspelt_column(phrase, columns):
            raise InputError(
                f"constraint {text[:200]!r}: {phrase!r} is not a variable. Did you mean {match!r}? "
                "If its parts are outputs of the simulator, list them in outputs."
            )
    # If some variables have hyphens, take two unknown names joined by a hyphen for one name.
    hyphenated = [column for column in dict.fromkeys(columns) if "-" in column]
    for first, second in _HYPHENATED.findall(_QUOTED.sub(" ", text)) if hyphenated else ():
        if not {first, second} & {*columns, *outputs}:
            raise InputError(
                f"constraint {text[:200]!r}: '{first}-{second}' is not a variable. "
                f"{suggest(f'{first}-{second}', hyphenated)} For an output of that name use "
                f"backticks, and for the difference of two write {first} - {second}."
            )


def _phrases(text: str, known: Collection[str]) -> Iterator[str]:
    """Yield each run of tokens that could be one name, and that includes an unknown name."""
    tokens = list(_ANY_TOKEN.finditer(text))
    for first, token in enumerate(tokens):
        pieces, unknown = 0, False
        for last in tokens[first : first + 2 * _MAX_PIECES] if _is_piece(token[0]) else ():
            if _OPERATOR.fullmatch(last[0]) or last[0] in "\u2264\u2265\u00d7":
                break
            if _is_piece(last[0]):
                pieces += 1
                is_number = re.fullmatch(_NUMBER, last[0])
                unknown = unknown or not (is_number or last[0].strip("`") in known)
                if pieces > 1 and unknown and not _is_sum_with_known(text, token, last, known):
                    yield text[token.start() : last.end()]


def _is_piece(token: str) -> bool:
    return bool(_WORD.search(token))


def _is_sum_with_known(
    text: str, first: re.Match[str], last: re.Match[str], known: Collection[str]
) -> bool:
    """Return whether the tokens form a difference or ratio with a known name, as `nurses - n`."""
    phrase = text[first.start() : last.end()]
    spaced = " - " in phrase or " / " in phrase
    return spaced and any(token.strip("`") in known for token in _ANY_TOKEN.findall(phrase))


def _words(name: str) -> list[str]:
    """Return the runs of letters and of digits in a name, without case or accents."""
    letters = unicodedata.normalize("NFKD", name)
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).casefold())


@lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    """Return a name without case, accents, spaces or punctuation."""
    return "".join(_words(name))


def misspelt_column(name: str, columns: Collection[str]) -> str | None:
    """Return the column of which `name` is clearly a misspelling, or None."""
    typed = _folded(name)
    if not typed:
        return None
    spellings = [
        (spelling, column)
        for column in columns
        for spelling in {_folded(column), _folded(_BRACKETED.sub("", column))}
        if spelling
    ]
    exact = (column for spelling, column in spellings if spelling == typed)
    near = (column for spelling, column in spellings if _is_typo(typed, spelling))
    return next(exact, None) or next(near, None)


def _is_typo(typed: str, known: str) -> bool:
    """Return whether two names differ only by a plural, a number, a swap or a single edit."""
    if len(known) > 2 and (typed == f"{known}s" or known == f"{typed}s"):
        return True
    if re.sub(r"\d+", "0", typed) == re.sub(r"\d+", "0", known):
        return True
    pairs = zip(typed, known, strict=False)
    same = next((i for i, (a, b) in enumerate(pairs) if a != b), min(len(typed), len(known)))
    typed_rest, known_rest = typed[same:], known[same:]
    if len(known) > 2 and typed_rest[:2] == known_rest[1::-1] and typed_rest[2:] == known_rest[2:]:
        return True
    one_edit = typed_rest[1:] in (known_rest[1:], known_rest) or typed_rest == known_rest[1:]
    return one_edit and max(len(typed), len(known)) >= _MIN_LETTERS_FOR_TYPO


def check_reference(constraint: Constraint, name: str, variables: Mapping[str, Variable]) -> None:
    """Raise `InputError` if an unknown name refers to a variable or to a choice's value."""
    words = _words(name)
    for variable_name, variable in variables.items():
        rest = _without(words, _words(variable_name))
        is_attribute = bool(re.match(rf"(?i){re.escape(variable_name)}\s*[.:\[(]", name))
        if isinstance(variable, Choice) and (
            is_attribute or _names_value(constraint, name, rest, variable, variables)
        ):
            cause = f"refers to a value of the choice {variable_name!r}"
            advice = CHOICE_ADVICE
        elif isinstance(variable, Shares) and is_attribute:
            cause = f"is not a part of {variable_name!r}"
            advice = f"Its parts are {', '.join(variable.parts[:30])}."
        elif isinstance(variable, Permutation | Subset) and is_attribute:
            cause = f"is not an item of {variable_name!r}"
            advice = suggest(name, [f"{variable_name}.{item}" for item in variable.items])
        elif rest is not None and _OPERATOR.search(name):
            cause = f"has the variable {variable_name!r} inside its backticks"
            advice = "Put backticks around single names only."
        else:
            continue
        raise unknown_name_error(constraint, name, f"{cause}. {advice}")


def unknown_name_error(constraint: Constraint, name: str, cause: str) -> InputError:
    """Return the error for a name in a constraint that is probably not an output."""
    return InputError(
        f"constraint {constraint.text!r}: {name!r} {cause} If the simulator does return it, "
        f'say so with outputs = ["{name}"].'
    )


def _names_value(
    constraint: Constraint,
    name: str,
    rest: list[str] | None,
    choice: Choice,
    variables: Collection[str],
) -> bool:
    """Return whether `name` stands for a value of the choice.

    If the name includes the choice's name, `rest` holds its other words.
    """
    values = [words for value in choice.values if (words := _words(str(value)))]
    if rest is not None:
        return any(
            _without(rest, value) is not None or rest == ["".join(value)] for value in values
        )
    # A value alone could also be an output's name, so require that it is used like a 0/1 indicator.
    words = _words(name)
    words = words[1:] if words[1:] and words[0] in ("is", "use", "has") else words
    is_count = constraint.bound.is_integer() and abs(constraint.bound) <= sum(
        map(abs, constraint.terms.values())
    )
    return words in values and (is_count or any(term in variables for term in constraint.terms))


def _without(words: list[str], part: list[str]) -> list[str] | None:
    """Return the words with the first occurrence of `part` removed, or None if there is none."""
    for start in range(len(words) - len(part) + 1) if part else ():
        if words[start : start + len(part)] == part:
            return [*words[:start], *words[start + len(part) :]]
    return None
