"""The design space of a study that simulates only the rows of a list.

Worker processes import this module, so it does not import the table readers.
"""

import json
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from simwright.core.arrays import Flags
from simwright.core.errors import InputError
from simwright.core.space import Space, table_columns
from simwright.core.stored_choices import form_key, plain_form, restore_value
from simwright.core.variables import Choice, Design, Real, Shares, Variable, checked_value

# A column's choice variable only describes the list, so it need not hold every value.
_MAX_OPTIONS = 1000


def design_key(design: Mapping[str, Any]) -> Hashable:
    """Return a key that is equal for equal designs, whatever the order of their names."""
    try:
        return frozenset(design.items())
    except TypeError:
        return json.dumps(design, sort_keys=True)


class ListedSpace(Space):
    """A space whose designs are one of `rows`, plus a value for each variable in `others`.

    `others` are, for example, a context's variables. There is no encoding in the unit cube, so no
    search can use this space: one-hot coordinates for 100,000 names would take quadratic memory.

    The rows hold lists in place of tuples, as the journal does. `tuples` holds the column and the
    stored form of each value that was written with a tuple, so that the user's code gets it back.
    """

    grid = None

    def __init__(
        self,
        rows: Sequence[Design],
        others: Mapping[str, Variable] | None = None,
        tuples: Sequence[Sequence[Any]] = (),
    ):
        self._forms = {(name, form_key(plain_form(form))): form for name, form in tuples}
        self.rows, self.others, self.constraints = rows, dict(others or {}), ()
        self.names = list(dict.fromkeys(name for row in rows for name in row))
        self._indices = {design_key(row): index for index, row in reversed(list(enumerate(rows)))}

    @cached_property
    def variables(self) -> dict[str, Variable]:  # type: ignore[override]
        """Each column as a range if it is numeric, and otherwise as a choice of its values."""
        return {name: _infer_variable(name, self.rows) for name in self.names} | self.others

    @cached_property
    def columns(self) -> list[str]:
        """The names of a design's columns in a table."""
        return [*self.names, *table_columns(self.others)]

    def index(self, design: Mapping[str, Any]) -> int | None:
        """Return the index of a design's row, or None if it is not listed."""
        if self.others:
            design = {name: value for name, value in design.items() if name not in self.others}
        return self._indices.get(design_key(design))

    @property
    def converts_designs(self) -> bool:
        """Whether `as_written` may change a design."""
        return bool(self._forms) or super().converts_designs

    def as_written(self, design: Design) -> Design:
        """Return a design for the user's code, with its tuples restored."""
        written = super().as_written(design)
        for name, value in design.items() if self._forms else ():
            if form := self._forms.get((name, form_key(value))):
                written[name] = restore_value(form)
        return written

    def flatten(self, design: Design) -> dict[str, Any]:
        """Return a design's values by table column, with lists and dicts as JSON."""
        flat: dict[str, Any] = {}
        for name, value in design.items():
            if isinstance(self.others.get(name), Shares):
                flat |= {f"{name}.{part}": share for part, share in value.items()}
            else:
                nested = isinstance(value, list | dict)
                flat[name] = json.dumps(value, ensure_ascii=False) if nested else value
        return flat

    def checked(self, design: Mapping[str, Any]) -> Design:
        """Return a design in its row's types. Raise `InputError` if it is not listed."""
        if (index := self.index(design)) is None:
            raise InputError(
                f"{dict(design)!r:.200} is none of the alternatives. Use a listed row."
            )
        if not self.others:
            return self.rows[index]
        if missing := [name for name in self.others if name not in design]:
            raise InputError(f"it has no value for {', '.join(missing)}. Give every variable.")
        values = {name: checked_value(name, v, design[name]) for name, v in self.others.items()}
        return self.rows[index] | values

    def allows(self, designs: Sequence[Design]) -> Flags:
        """Return whether each design is listed."""
        return np.array([self.index(design) is not None for design in designs], dtype=bool)


def _infer_variable(name: str, rows: Sequence[Design]) -> Variable:
    values = [row.get(name) for row in rows]
    numbers = [v for v in values if isinstance(v, int | float) and not isinstance(v, bool)]
    if len(numbers) == len(values) and max(map(abs, numbers)) < 1e300:
        return Real(min(numbers), max(numbers))
    options = dict.fromkeys(v if isinstance(v, str | int | float) else str(v) for v in values)
    return Choice(list(options)[:_MAX_OPTIONS])
