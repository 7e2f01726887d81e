"""Reads a table's rows as designs, and allows for rounding in their equality constraints.

A number is assumed to be rounded at its last decimal. A row such as 0.33, 0.33, 0.33 meets the
equality `a + b + c == 1` because that rounding explains the whole residual, and it is small.
"""

import contextlib
import json
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from simwright.core.constraints import Constraint
from simwright.core.errors import InputError, closest
from simwright.core.space import Space
from simwright.core.variables import (
    Choice,
    Design,
    Integer,
    LabelledChoice,
    Option,
    Permutation,
    Real,
    Shares,
    Subset,
    Variable,
    checked_value,
    typed_value,
)
from simwright.runtime.tables.cells import (
    BOOLEAN_WORDS,
    Cell,
    decimal_places,
    is_missing,
    is_percentage,
    parse_number,
)
from simwright.runtime.tables.table import Table, UnusableRow, format_names

# A relative difference of this size is attributed to floating-point arithmetic.
_TOLERANCE = 1e-9
# A spreadsheet saves about ten digits of a value such as a third.
_CHOICE_TOLERANCE = 1e-8
# Where the study declares a choice of true or false, these shorter words are safe to accept too.
_BOOLEANS = (
    BOOLEAN_WORDS
    | dict.fromkeys(["t", "yes", "y", "on"], True)
    | dict.fromkeys(["f", "no", "n", "off"], False)
)
# How people write an empty subset. A data frame holds an empty cell as NaN.
_NO_ITEMS = ("", "nan", "none", "-", "\u2013", "\u2014")
# The ways in which people separate the items of a list in one cell.
_ITEM_SEPARATORS = (",", ";", r"\|", r"->|>|\u2192", r"\s", "-", "/", r"\+")


class DesignReader:
    """Reads designs from a table with one column per variable, or per part of a `Shares`."""

    def __init__(self, table: Table, variables: Mapping[str, Variable]) -> None:
        self.table = table
        self.variables = variables
        self._options: dict[tuple[str, Cell], Option] = {}
        self._in_percentage_points = {
            name
            for name, variable in variables.items()
            if isinstance(variable, Real | Integer) and self._uses_percentage_points(name, variable)
        }

    def design(self, index: int) -> Design:
        """Return a row's design, which may be out of bounds.

        Raise `InputError` for a wrong value. Raise `UnusableRow`, with a message that starts with
        the column's name, for a value that is missing or cannot be used.
        """
        return {name: self.value(index, name) for name in self.variables}

    def value(self, index: int, name: str) -> Any:
        """Return one variable's value in a row, or raise as `design` does."""
        variable = self.variables[name]
        if isinstance(variable, Choice):
            key = (name, self.table.columns[name][index])
            if key not in self._options:
                self._options[key] = self._option(index, name, variable)
            return self._options[key]
        if isinstance(variable, Shares):
            return self._shares(index, name, variable)
        if isinstance(variable, Permutation | Subset):
            return self._items(index, name, variable)
        return self._number(index, name, variable)

    def _items(self, index: int, name: str, variable: Permutation | Subset) -> list[Any]:
        text = self.table.text(index, name)
        known = {str(item): item for item in variable.items}
        may_be_empty = isinstance(variable, Subset) and not variable.low
        if may_be_empty and text not in known and text.casefold() in _NO_ITEMS:
            return []
        if text not in known and is_missing(text):
            raise UnusableRow(f"{name} has no value")
        words = [text] if text in known else _split_items(text, {*map(_normalize, known)})
        items = [known[word] if word in known else _item(word, variable.items) for word in words]
        try:
            return list(typed_value(name, variable, items))
        except InputError as error:
            raise self.table.error(index, name, str(error)) from None

    def _number(self, index: int, name: str, variable: Real | Integer) -> float:
        value = self.table.number(index, name)
        if value is None:
            raise UnusableRow(f"{name} has no value")
        if name in self._in_percentage_points and is_percentage(self.table.columns[name][index]):
            value = _times_100(value)
        if isinstance(variable, Integer):
            if abs(value - round(value)) > max(_TOLERANCE, 4 * math.ulp(value)):
                raise self.table.error(index, name, "Give a whole number.")
            value = round(value)
        elif not variable.low <= value <= variable.high:
            bound = min(max(value, variable.low), variable.high)
            scale = abs(bound) if variable.log else max(abs(bound), variable.high - variable.low)
            value = bound if abs(value - bound) <= _TOLERANCE * scale else value
        if isinstance(variable, Real) and variable.step:
            with contextlib.suppress(InputError):
                value = checked_value(name, variable, value)
        if variable.log and value <= 0:
            raise UnusableRow(f"{name} is zero or less, which its logarithmic scale does not allow")
        return value

    def _uses_percentage_points(self, name: str, variable: Real | Integer) -> bool:
        """Return whether 25% in this column means 25 and not 0.25, judging by the bounds."""
        values = self.table.numbers(name)
        fractions = {
            index: value
            for index, cell in enumerate(self.table.columns[name])
            if is_percentage(cell) and (value := values[index])
        }
        if not fractions or max(-variable.low, variable.high) <= 1:
            return False
        as_fractions = sum(_fits(variable, value) for value in fractions.values())
        as_points = sum(_fits(variable, _times_100(value)) for value in fractions.values())
        # A few rows out of bounds must not decide for the whole column.
        if 2 * min(as_fractions, as_points) >= max(as_fractions, as_points):
            index, value = next(iter(fractions.items()))
            raise self.table.error(
                index,
                name,
                f"That could mean {value:g} or {100 * value:g}, and the variable's bounds do not "
                "show which. Write the number without a percent sign or a percent format.",
            )
        if as_points > as_fractions:
            self.table.note(f"read {name} in percentage points (25% is 25), to fit its bounds.")
        return as_points > as_fractions

    def _shares(self, index: int, name: str, variable: Shares) -> dict[str, float]:
        values = {part: self.table.number(index, f"{name}.{part}") for part in variable.parts}
        for part, share in values.items():
            if share is not None and share < -_TOLERANCE:
                raise self.table.error(index, f"{name}.{part}", "Give a share of zero or more.")
        shares = {part: max(share or 0.0, 0.0) for part, share in values.items()}
        total = sum(shares.values())
        if total and min(abs(total - 1), abs(total / 100 - 1)) <= _max_residual(len(shares)):
            is_exact = abs(total - 1) < 1e-12
            return {part: min(s if is_exact else s / total, 1.0) for part, s in shares.items()}
        if empty := [part for part, share in values.items() if share is None]:
            raise UnusableRow(f"{name}.{empty[0]} has no value")
        raise InputError(
            f"{self.table.locate(index)}: the shares of {name} sum to {total:g}. "
            "Give fractions that sum to 1, or percentages that sum to 100."
        )

    def _option(self, index: int, name: str, variable: Choice) -> Option:
        cell = self.table.columns[name][index]
        matches = matching_options(cell, variable.values)
        if len(matches) > 1 and not any(isinstance(value, str) for value in variable.values):
            matches = [value for value in matches if value == self.table.numbers(name)[index]]
        if len(matches) == 1:
            return matches[0]
        if matches:
            either = " or ".join(map(repr, matches))
            raise self.table.error(index, name, f"That could mean {either}. Write one exactly.")
        if isinstance(variable, LabelledChoice):
            label = variable.spelled(str(cell))
            # Programs write None as an empty cell.
            if label is None and is_missing(cell):
                label = variable.find(None)
            if label is not None:
                if label not in variable.values:
                    raise UnusableRow(f"{name} has the baseline's value, which is not a choice")
                return label
        if is_missing(cell):
            raise UnusableRow(f"{name} has no value")
        similar = closest(str(cell)[:100], map(str, variable.values))
        hint = f"Did you mean {similar!r}? " if similar else ""
        options = format_names([repr(value) for value in variable.values])
        raise self.table.error(index, name, f"{hint}Use one of: {options}.")


def text_choices(variables: Mapping[str, Variable]) -> list[str]:
    """Return the variables whose cells hold text, for use as a table's `text_columns`."""
    return [
        name
        for name, variable in variables.items()
        if isinstance(variable, Permutation | Subset)
        or (isinstance(variable, Choice) and any(isinstance(v, str) for v in variable.values))
    ]


def _split_items(text: str, known: Collection[str]) -> list[str]:
    """Split a list as JSON, Python or NumPy writes it, or as in `a, b`, `a > b` or `a b`.

    `known` holds the items in their normalised form.
    """
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(listed := json.loads(text), list):
            return [str(item) for item in listed]
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)
    bracketed = re.fullmatch(r"(?:frozenset|set)\(\{?(.*?)\}?\)|[\[({](.*)[\])}]", text, re.DOTALL)
    inner = text if bracketed is None else bracketed[1] or bracketed[2] or ""
    if bracketed and re.search("['\"]", inner):
        return ["".join(parts) for parts in re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""", inner)]
    options = [
        [word.strip() for word in re.split(separator, inner) if word.strip()]
        for separator in _ITEM_SEPARATORS
    ]
    return max(options, key=lambda words: sum(_normalize(word) in known for word in words))


def _item(word: str, items: Sequence[Option]) -> Option:
    """Return the item that a word means, as `North` or `3.0` may, or else the word."""
    matches = matching_options(word, items)
    return matches[0] if len(matches) == 1 else word


def _times_100(value: float) -> float:
    return float(f"{100 * value:.15g}")


def _fits(variable: Real | Integer, value: float) -> bool:
    has_right_type = isinstance(variable, Real) or value.is_integer()
    return has_right_type and variable.low <= value <= variable.high


def matching_options(cell: Cell, values: Sequence[Option]) -> list[Option]:
    """Return the values that match a cell, by the strictest comparison that any of them passes."""
    text, numbers = _normalize(cell), [n for n in parse_number(cell) if n is not None]
    boolean = _BOOLEANS.get(text)
    return (
        [v for v in values if v == cell and not isinstance(v, bool)]
        or [v for v in values if str(v) == str(cell).strip()]
        or [v for v in values if _normalize(v) == text]
        # NetLogo writes text with its quotation marks.
        or [v for v in values if f'"{_normalize(v)}"' == text]
        or [v for v in values if not isinstance(v, str) and (v in numbers or v is boolean)]
        or [v for v in values if isinstance(v, str) and parse_number(v)[0] in numbers]
        or [v for v in values if isinstance(v, float) and _is_near_any(v, numbers)]
    )


def _is_near_any(value: float, numbers: Sequence[float]) -> bool:
    return any(math.isclose(value, number, rel_tol=_CHOICE_TOLERANCE) for number in numbers)


def _normalize(value: Option) -> str:
    return "".join(unicodedata.normalize("NFKC", str(value)).casefold().split())


def rows_met_by_rounding(designs: Sequence[Design], constraint: Constraint) -> set[int]:
    """Return the indices of the listed designs that meet an equality, allowing for rounding.

    Whole numbers are exact counts, unless they are percentages that sum to 100. A full grid of
    finely spaced values is exact too, because the constraint is meant to filter it.
    """
    if constraint.sense != "==" or _is_fine_grid(designs, list(constraint.terms)):
        return set()
    in_percent = _is_mixture(constraint) and (
        constraint.bound / next(iter(constraint.terms.values())) == 100
    )
    indices = set()
    for index, design in enumerate(designs):
        rounded = [n for n in constraint.terms if in_percent or isinstance(design[n], float)]
        if _within_rounding(design, constraint, _rounding_errors(design, constraint, rounded)):
            indices.add(index)
    return indices


def restore_equalities(
    table: Table, designs: Mapping[int, Design], space: Space
) -> dict[int, Design]:
    """Return the designs by row index, each moved onto any equality that only rounding breaks.

    A search may simulate such a design again, and must then meet the equality exactly.
    """
    if not any(constraint.sense == "==" for constraint in space.constraints):
        return dict(designs)
    allowed = space.allows(list(designs.values()))
    restored = {
        index: design if is_allowed else _undo_rounding(design, space)
        for (index, design), is_allowed in zip(designs.items(), allowed, strict=True)
    }
    moved = [index for index in designs if restored[index] != designs[index]]
    table.note("adjusted rounded values slightly, to meet the equality constraints exactly.", moved)
    return restored


def _undo_rounding(design: Design, space: Space) -> Design:
    """Return an allowed design that rounds to this one or, if none is found, the design itself."""
    flat = space.flatten(design)
    reals = [name for name, variable in space.variables.items() if isinstance(variable, Real)]
    moved, all_errors = dict(design), dict[str, float]()
    for constraint in space.constraints:
        if constraint.sense != "==":
            continue
        errors = _rounding_errors(flat, constraint, [n for n in constraint.terms if n in reals])
        if not _within_rounding(flat, constraint, errors):
            continue
        all_errors |= errors
        # A zero stays zero: an ingredient that is absent was not rounded.
        movable = {name: error for name, error in errors.items() if moved[name]}
        residual, total = _residual(flat | moved, constraint), _total_error(constraint, movable)
        for name, error in movable.items():
            moved[name] -= residual / total * math.copysign(error, constraint.terms[name])
    if not all_errors:
        return design
    if not space.allows([moved])[0]:
        # The move crossed a bound, or broke another equality.
        moved = design | {n: v for n, v in space.nearest(design).items() if n in all_errors}
    is_near = all(abs(moved[n] - design[n]) <= 2 * error for n, error in all_errors.items())
    return moved if is_near and space.allows([moved])[0] else design


def _max_residual(parts: int) -> float:
    """Return the share of a total that rounding may explain: that of two decimals, at least 2%.

    Without this cap, 0.5 + 0.3 + 0.3 would pass as a mixture that was rounded to one decimal.
    """
    return max(0.02, 0.005 * parts) + _TOLERANCE


def _within_rounding(design: Design, constraint: Constraint, errors: Mapping[str, float]) -> bool:
    terms = [abs(weight * design[name]) for name, weight in constraint.terms.items()]
    cap = _max_residual(len(terms)) * (abs(constraint.bound) or max(terms))
    # The residual equals the total error only if every number was exactly halfway. That happens
    # with fractions, as in 0.125 + 0.875, but 50 + 51 is not a rounded 100.
    are_whole = max(errors.values(), default=0) >= 0.5
    total = _total_error(constraint, errors) * (1 - _TOLERANCE if are_whole else 1 + _TOLERANCE)
    return bool(errors) and abs(_residual(design, constraint)) <= min(cap, total)


def _residual(design: Design, constraint: Constraint) -> float:
    return math.fsum(w * design[name] for name, w in constraint.terms.items()) - constraint.bound


def _total_error(constraint: Constraint, errors: Mapping[str, float]) -> float:
    return sum(abs(constraint.terms[name]) * error for name, error in errors.items())


def _rounding_errors(design: Design, constraint: Constraint, names: list[str]) -> dict[str, float]:
    """Return each value's largest rounding error. In a mixture, 0.5 beside 0.25 counts as 0.50."""
    errors = {name: 0.5 * 10.0 ** -decimal_places(design[name]) for name in names}
    if errors and _is_mixture(constraint):
        return dict.fromkeys(errors, min(errors.values()))
    return errors


def _is_mixture(constraint: Constraint) -> bool:
    return len(set(constraint.terms.values())) == 1


def _is_fine_grid(designs: Sequence[Design], names: Sequence[str]) -> bool:
    """Return whether the designs hold every combination, and a column steps by its last decimal."""
    levels = [sorted({design[name] for design in designs}) for name in names]
    combinations = {tuple(design[name] for name in names) for design in designs}
    return len(combinations) == math.prod(map(len, levels)) and any(
        math.isclose(values[1] - values[0], 10.0 ** -max(map(decimal_places, values)))
        for values in levels
        if len(values) > 1
    )
