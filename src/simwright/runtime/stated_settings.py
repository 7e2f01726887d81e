"""Checks, in ask and tell, that a result was obtained under the settings that were asked for.

A sheet and a call from Python go through the same comparison. A setting that is left out is assumed
to be as asked. One that is stated must agree, apart from the rounding of a real number.
"""

import json
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from simwright.core.checks import is_real
from simwright.core.errors import InputError
from simwright.core.space import Space
from simwright.core.stored_choices import plain_form, stored_form
from simwright.core.variables import (
    Choice,
    Design,
    Permutation,
    Real,
    Shares,
    Subset,
    Variable,
    typed_value,
)
from simwright.runtime.tables.cells import parse_number
from simwright.runtime.tables.designs import DesignReader
from simwright.runtime.tables.listed_space import ListedSpace
from simwright.runtime.tables.table import Table, UnusableRow

# Rounding may move a real setting by this share of its range. A larger change is an error.
MAX_ROUNDING = 0.01
# A spreadsheet shows a large number to three digits, as in 1.23E+05.
_SHOWN_DIGITS = 3
_ADVICE = (
    "A result counts only for the settings that were asked for. Check that it belongs to this "
    "study. If the trial used other settings, {remedy}. Its result can go into the history of a "
    "later study."
)


def check_stated(space: Space, number: int, asked: Design, stated: Mapping[Any, Any]) -> None:
    """Raise `InputError` if `stated` disagrees with the design of trial `number`."""
    for name, value, expected in _stated_settings(space, asked, stated):
        if not _agrees(space, name, value, expected):
            remedy = f"run it again, or record it as spoilt with tell({number}, error=...)"
            raise InputError(
                f"Trial {number}: {name} is {value!r:.200}, but this trial asked for "
                f"{expected!r:.200}. {_ADVICE.format(remedy=remedy)}"
            )


def check_sheet_row(table: Table, index: int, space: Space, asked: Design) -> None:
    """Raise `InputError` if a row of a sheet disagrees with the design that was asked for."""
    for name, expected in asked.items():
        if (value := _unexpected_setting(table, index, space, name, expected)) is not None:
            remedy = "run it again, or restore the value and fill in `error`"
            raise InputError(
                f"{table.locate(index)}: {name} is {value!r:.200}, but this "
                f"trial asked for {expected!r:.200}. {_ADVICE.format(remedy=remedy)}"
            )


def _stated_settings(
    space: Space, asked: Design, stated: Mapping[Any, Any]
) -> list[tuple[str, Any, Any]]:
    """Return (name, stated value, asked value) for each variable or share in `stated`."""
    known = space.flatten(asked) | asked
    settings = []
    for key, value in stated.items():
        if key in known:
            settings.append((key, value, known[key]))
        elif isinstance(value, Mapping) and value.keys() <= known.keys():
            # The settings stand in a table of their own, such as "design".
            settings += _stated_settings(space, asked, value)
    return settings


def _variable(space: Space, name: str) -> Variable | None:
    """Return the named variable, or None for a column of listed rows. A share is a fraction."""
    if isinstance(space, ListedSpace) and name in space.names:
        return None
    return space.variables.get(name, Real(0, 1))


def _agrees(space: Space, name: str, value: Any, expected: Any) -> bool:
    variable = _variable(space, name)
    value = value.tolist() if hasattr(value, "tolist") else value
    if expected is None and variable is not None:
        # The variable is absent from the design, so no value of it can have had an effect.
        return True
    if isinstance(variable, Permutation | Subset):
        try:
            return bool(typed_value(name, variable, value) == expected)
        except InputError:
            return bool(value == json.dumps(expected, ensure_ascii=False))
    if isinstance(variable, Shares):
        return (
            isinstance(value, Mapping)
            and value.keys() <= expected.keys()
            and all(is_real(v) and abs(v - expected[p]) <= MAX_ROUNDING for p, v in value.items())
        )
    if isinstance(variable, Real):
        return is_real(value) and _is_rounded(float(value), expected, variable)
    if isinstance(variable, Choice) and (label := variable.find(value)) is not None:
        return bool(label == expected)
    if variable is None and is_real(value) and isinstance(expected, float):
        return _is_rounded_cell(space, name, float(value), expected)
    try:
        return bool(plain_form(stored_form(value)) == expected)
    except InputError:
        return False


def _is_rounded(value: float, asked: float, variable: Real) -> bool:
    """Return whether the value is the asked one with fewer digits, and hardly differs from it."""
    error, width = abs(value - asked), variable.high - variable.low
    if math.isclose(value, asked, rel_tol=1e-6) and error <= 1e-6 * (width or abs(asked)):
        return True
    if not math.isfinite(value):
        return False
    _, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
    last_place = int(exponent)
    if last_place > 0:
        last_place = max(0, last_place - max(0, _SHOWN_DIGITS - len(digits)))
    if error > 0.5000001 * 10.0**last_place:
        return False
    if variable.log and value > 0 and asked > 0:
        log_width = math.log(variable.high / variable.low)
        return abs(math.log(value / asked)) <= MAX_ROUNDING * log_width
    return not variable.log and error <= MAX_ROUNDING * width


def _is_rounded_cell(space: Space, name: str, value: float, asked: float) -> bool:
    """Return whether a number is the asked one rounded, and not the value of another listed row."""
    assert isinstance(space, ListedSpace), "only a listed space has columns with no variable"
    if value == asked:
        return True
    rounded = _is_rounded(value, asked, Real(0, abs(asked)))
    return rounded and all(row.get(name) != value for row in space.rows)


def _unexpected_setting(table: Table, index: int, space: Space, name: str, expected: Any) -> Any:
    """Return what a row states for a variable if that is unexpected, and otherwise None."""
    variable = _variable(space, name)
    columns = [f"{name}.{p}" for p in variable.parts] if isinstance(variable, Shares) else [name]
    filled = [column for column in columns if column in table.columns and table.text(index, column)]
    if not filled:
        return None
    if isinstance(variable, Shares) and filled != columns:
        shares = {column[len(name) + 1 :]: table.number(index, column) for column in filled}
        return None if _agrees(space, name, shares, expected) else shares
    text = table.text(index, filled[0])
    if variable is None or (isinstance(variable, Choice) and expected not in variable.values):
        return None if _cell_agrees(table, index, space, name, expected) else text
    try:
        value = DesignReader(table, {name: variable}).design(index)[name]
    except UnusableRow:
        return text
    return None if _agrees(space, name, value, expected) else value


def _cell_agrees(table: Table, index: int, space: Space, name: str, expected: Any) -> bool:
    """Compare a cell with a value whose type no variable declares."""
    text = table.text(index, name)
    if isinstance(expected, bool):
        try:
            return (
                DesignReader(table, {name: Choice([False, True])}).design(index)[name] is expected
            )
        except (InputError, UnusableRow):
            return False
    if isinstance(expected, list | dict):
        return "".join(text.split()) == "".join(json.dumps(expected, ensure_ascii=False).split())
    numbers = [number for number in parse_number(table.columns[name][index]) if number is not None]
    if is_real(expected):
        # A spreadsheet keeps fifteen digits of a long whole number.
        return any(
            math.isclose(number, expected, rel_tol=1e-14) or _agrees(space, name, number, expected)
            for number in numbers
        )
    # A spreadsheet may have dropped the leading zeros of a code.
    return (
        text.casefold() == str(expected).strip().casefold()
        or parse_number(expected or "")[0] in numbers
    )
