"""The types of variable, and the checks of their values."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from decimal import Decimal
from enum import Enum
from typing import Any

from simwright.core.checks import check_count, is_real
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.stored_choices import form_key, is_numpy, plain_form, restore_value, stored_form

Option = str | int | float | bool
Design = dict[str, Any]

# Designs are held as doubles while they are searched, and must round back exactly.
MAX_INTEGER = 10**12
# People round shares to two decimals, which may change each by this much.
_SHARE_ROUNDING = 0.005 + 1e-9
# A value within this share of a step counts as on it, and a double resolves that for so many steps.
STEP_TOLERANCE, _MAX_STEPS = 1e-6, 10**8
# Each replication journals its texts, and a program may get one as a single argument.
MAX_TEXT_CHARS, MAX_LISTED_TEXTS = 30_000, 200
# Control characters other than tabs and line ends, and halves of characters.
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")


class _Displayed:
    """A variable with fields that say how to show results. A change to them alters no result."""

    _display_only = ("label", "unit")


@dataclass(frozen=True)
class Real(_Displayed):
    """A real variable.

    Args:
        low: The lowest value.
        high: The highest value.
        log: Whether to search on a logarithmic scale, which needs `low` above 0.
        step: If given, the values are `low`, `low + step` and so on, up to `high`.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        _check_range(self.low, self.high, self.log)
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        _check_when(self.when)
        if self.step is not None:
            _check_step(self)
            object.__setattr__(self, "step", float(self.step))
            if (steps := (self.high - self.low) / self.step) > _MAX_STEPS:
                raise InputError(
                    f"step is {self.step}, which gives more than {_MAX_STEPS:,} values. Raise it, "
                    "or drop it."
                )
            object.__setattr__(self, "high", value_at(self, math.floor(steps + STEP_TOLERANCE)))


@dataclass(frozen=True)
class Integer(_Displayed):
    """An integer variable.

    Args:
        low: The lowest value, which is included.
        high: The highest value, which is included.
        log: Whether to search on a logarithmic scale, which needs `low` above 0.
        step: If given, the values are `low`, `low + step` and so on, up to `high`.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int | None = None
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        _check_range(self.low, self.high, self.log)
        for key in ("low", "high"):
            bound = getattr(self, key)
            if bound != int(bound) or abs(bound) > MAX_INTEGER:
                raise InputError(
                    f"{key} is {bound}, but an integer variable needs whole bounds within "
                    f"{MAX_INTEGER:.0e} of zero. Round it, or make the variable real."
                )
            object.__setattr__(self, key, int(bound))
        _check_when(self.when)
        if self.step is not None:
            if is_real(self.step) and self.step == 1:
                object.__setattr__(self, "step", None)
                return
            _check_step(self)
            if self.step != int(self.step):
                raise InputError(
                    f"step is {self.step}, but an integer variable needs a whole step. Round it, "
                    "or make the variable real."
                )
            object.__setattr__(self, "step", int(self.step))
            object.__setattr__(self, "high", self.high - (self.high - self.low) % self.step)


@dataclass(frozen=True)
class Choice(_Displayed):
    """A categorical variable, which takes one of a list of values.

    Args:
        values: Texts, numbers, booleans, None, members of an enum, or tuples, lists and dicts of
            these. NumPy values are converted to plain ones.
        ordered: Whether the values are listed in a natural order, so that neighbours are alike.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    values: Sequence[Any]
    _: KW_ONLY
    ordered: bool = False
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        values, seen = _listed("values", self.values, minimum=1), set()
        for value in values:
            with error_prefix("values: "):
                form = stored_form(value)
            # The numbers 1 and 1.0 are one value, and True is another.
            if (key := form if is_real(form) else form_key(form)) in seen:
                raise InputError(f"values lists {value!r} twice. Remove one.")
            seen.add(key)
        object.__setattr__(self, "values", values)
        _check_when(self.when)
        if not isinstance(self.ordered, bool):
            raise InputError(f"ordered is {self.ordered!r:.60}. Use true or false.")

    @property
    def is_plain(self) -> bool:
        """Whether its values are all text, numbers or booleans, and no two of them are equal."""
        values = self.values
        return all(isinstance(value, Option) for value in values) and len({*values}) == len(values)

    def find(self, value: Any) -> Option | None:
        """Return the entry of `values` that `value` stands for, or None."""
        value = value.tolist() if is_numpy(value) else value
        return self.values[self.values.index(value)] if value in self.values else None

    def labelled(self, also: Sequence[Any] = ()) -> "Choice":
        """Return the choice with labels where needed. `also` are labelled but not offered."""
        values = [*self.values, *also]
        numbers = [value for value in map(_scalar, values) if is_real(value)]
        labels: list[Option] = []
        forms: dict[Option, Any] = {}
        taken = {value for value in values if not _needs_label(value, numbers)}
        for value in values:
            label = value
            if _needs_label(value, numbers):
                label = _label_of(value)
                while label in taken:
                    label = f"{label} ({type(value).__name__})"
                taken.add(label)
                forms[label] = stored_form(value)
            labels.append(label)
        offered = labels[: len(self.values)]
        forms |= {label: forms.get(label, label) for label in labels[len(offered) :]}
        if not forms:
            return self
        return LabelledChoice(offered, forms=forms, **self._keywords())

    def _keywords(self) -> dict[str, Any]:
        keys = ("ordered", "when", "description", "label", "unit")
        return {key: getattr(self, key) for key in keys}


@dataclass(frozen=True)
class LabelledChoice(Choice):
    """A choice whose `values` are labels, such as "None" and "(64, 64)".

    Inside a run, designs are hashed, compared, journalled and printed, so each value must be a
    distinct text or number. `forms` has the stored form of each value that needed a label, and of a
    baseline's value that is not offered. Labels are converted back whenever a design goes to the
    user's code.
    """

    _: KW_ONLY
    forms: Mapping[Option, Any]

    def find(self, value: Any) -> Option | None:
        """Return a value's label. As in JSON, a list matches a tuple, and a value its enum."""
        try:
            form = stored_form(value)
        except InputError:
            return None
        exact = (
            label for label, stored in self.forms.items() if form_key(stored) == form_key(form)
        )
        if (label := next(exact, super().find(value))) is not None:
            return label
        alike = [
            label
            for label, stored in self.forms.items()
            if label == value or plain_form(stored) == plain_form(form)
        ]
        return alike[0] if len(alike) == 1 else None

    def labelled(self, also: Sequence[Any] = ()) -> Choice:
        """Return the choice with labels for further values, which are not offered."""
        if not also:
            return self
        written = Choice([*map(self.written, self.values)], **self._keywords())
        return written.labelled(also)

    def spelled(self, text: str) -> Option | None:
        """Return the label for a table's cell, which holds JSON or an enum's name or value."""
        text = "".join(text.split())
        matches = [
            label
            for label, form in self.forms.items()
            for plain in [plain_form(form)]
            if text in ("".join(way.split()) for way in (str(plain), json.dumps(plain), str(label)))
            or (isinstance(form, dict) and "enum" in form and str(label).endswith(f".{text}"))
        ]
        return matches[0] if len(matches) == 1 else None

    def written(self, label: Option) -> Any:
        """Return a label's value as the user wrote it."""
        return restore_value(self.forms.get(label, label))

    def plain(self, label: Option) -> Any:
        """Return a label's value as ordinary JSON."""
        return plain_form(self.forms.get(label, label))


@dataclass(frozen=True)
class Shares(_Displayed):
    """Fractions that sum to one. The simulator receives them as a dict by part.

    Args:
        parts: Two or more names. In constraints and tables, a part is written as `rooms.adult`.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    parts: Sequence[str]
    _: KW_ONLY
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        parts = _listed("parts", self.parts, minimum=2)
        for index, part in enumerate(parts):
            if not isinstance(part, str) or not part.strip():
                raise InputError(f'parts holds {part!r}. Name each part in text, as in "adult".')
            if part in parts[:index]:
                raise InputError(f"parts lists {part!r} twice. Remove one.")
        object.__setattr__(self, "parts", parts)
        _check_when(self.when)


@dataclass(frozen=True)
class Permutation(_Displayed):
    """An order of some items. The simulator receives it as a list that has each item once.

    Args:
        items: Two or more texts or numbers. In constraints, `order.a` is the position of the item
            `a`, counted from 1.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    items: Sequence[str | int | float]
    _: KW_ONLY
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "items", _checked_items(self.items, minimum=2))
        _check_when(self.when)


@dataclass(frozen=True)
class Subset(_Displayed):
    """Some of a list of items. The simulator receives them as a list, in the order of `items`.

    Args:
        items: Texts or numbers. In constraints, `depots.north` is 1 if the item `north` is chosen,
            and otherwise 0.
        low: The fewest items to choose.
        high: The most items to choose. By default that is all of them.
        when: A condition on other variables, such as `"pay == 'piece'"`. Where it is false, this
            variable is absent from the design.
        description: What the variable means.
        label: What the report and the summary call it, in place of its name.
        unit: The unit of its values, such as "minutes".
    """

    items: Sequence[str | int | float]
    low: int = 0
    high: int | None = None
    _: KW_ONLY
    when: str | None = None
    description: str = ""
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "items", _checked_items(self.items, minimum=1))
        high = len(self.items) if self.high is None else self.high
        for key, size in (("low", self.low), ("high", high)):
            check_count(key, size, 0, len(self.items))
            object.__setattr__(self, key, int(size))
        _check_range(self.low, high, False)
        _check_when(self.when)

    @property
    def sizes(self) -> range:
        """The numbers of items that may be chosen."""
        return range(self.low, (self.high or 0) + 1)


@dataclass(frozen=True)
class Text(_Displayed):
    """Free text: a variable whose wording a search improves, or an agent's action.

    Args:
        max_chars: The greatest length. A longer revision of a variable is not tried, and a longer
            action is cut.
        start: For a variable: the text in use today, which the winner is compared with.
        candidates: For a variable: other wordings of your own, which are raced too.
        description: What the text is for.
        label: What the report and the summary call it, in place of its name.
    """

    max_chars: int = 400
    _: KW_ONLY
    start: str = ""
    candidates: Sequence[str] = ()
    description: str = ""
    label: str = ""

    def as_variable(self) -> "TextVariable":
        """Return the form that a study's space holds. Raise `InputError` if it is not valid."""
        check_count("max_chars", self.max_chars, 1, MAX_TEXT_CHARS)
        listed = _listed("candidates", self.candidates, minimum=0)
        if len(listed) > MAX_LISTED_TEXTS:
            raise InputError(f"candidates is too long. The limit is {MAX_LISTED_TEXTS}.")
        keys = ["start", *(f"candidate {number + 1}" for number in range(len(listed)))]
        for key, text in zip(keys, (self.start, *listed), strict=True):
            _check_text(key, text, self.max_chars)
        start, *others = dict.fromkeys(map(str, (self.start, *listed)))
        text = replace(self, max_chars=int(self.max_chars), start=start, candidates=others)
        return TextVariable([start], text=text, description=self.description, label=self.label)


@dataclass(frozen=True)
class TextVariable(Choice):
    """A `Text` within a space: a choice of one value, whose place any wording can take."""

    _: KW_ONLY
    text: Text

    def find(self, value: Any) -> Option | None:
        """Return the value if it is text."""
        return value if isinstance(value, str) else None

    def labelled(self, also: Sequence[Any] = ()) -> Choice:
        """Return the variable itself, since text needs no label."""
        return self


def control_character(text: str) -> str | None:
    """Return the first character that no text variable may hold, if there is one."""
    found = _CONTROL_CHARACTER.search(text)
    return found[0] if found else None


def _check_text(key: str, text: Any, max_chars: int) -> None:
    if not isinstance(text, str):
        raise InputError(f"{key} is {text!r:.60}. Give text.")
    if len(text) > max_chars:
        raise InputError(
            f"{key} has {len(text):,} characters, and max_chars is {max_chars:,}. Shorten the "
            "text, or raise max_chars."
        )
    if character := control_character(text):
        raise InputError(f"{key} has the control character {character!a}. Remove it.")


Variable = Real | Integer | Choice | Shares | Permutation | Subset


def value_at(variable: Real | Integer, steps: int) -> Any:
    """Return the value so many steps above `low`, in decimals: 0.3 and not 0.30000000000000004."""
    if isinstance(variable, Integer):
        return variable.low + steps * (variable.step or 1)
    return float(Decimal(repr(variable.low)) + steps * Decimal(repr(variable.step or 1.0)))


def special_feature(variable: object) -> str | None:
    """Return what a variable has beyond a plain range, choice or shares, such as "a step"."""
    if isinstance(variable, Text | TextVariable):
        return "the type text"
    if isinstance(variable, Permutation | Subset):
        return f"the type {type(variable).__name__.lower()}"
    features = {"when": "a condition", "step": "a step", "ordered": "an order"}
    return next((words for key, words in features.items() if getattr(variable, key, None)), None)


def _check_when(when: Any) -> None:
    if when is not None and not (isinstance(when, str) and when.strip()):
        raise InputError(
            f"when is {when!r:.60}. Give a condition in text, as in \"pay == 'piece'\"."
        )


def _check_step(variable: Real | Integer) -> None:
    step: Any = variable.step
    if not (is_real(step) and 0 < step < math.inf):
        raise InputError(f"step is {step!r:.60}. Give a number above 0.")
    if variable.log:
        raise InputError("step and log do not go together. Drop one, or use an ordered choice.")
    if 0 < variable.high - variable.low < step * (1 - STEP_TOLERANCE):
        raise InputError(
            f"step is {step}, which is more than the range from low to high. Lower it."
        )


def _checked_items(given: Any, minimum: int) -> tuple[Any, ...]:
    items, seen = _listed("items", given, minimum), set[object]()
    for item in items:
        is_text = isinstance(item, str) and item.strip() and item.isprintable()
        if isinstance(item, Enum) or not (is_text or (is_real(item) and math.isfinite(item))):
            raise InputError(
                f'items holds {item!r:.60}. Name each by a text or a number, as in "a".'
            )
        # Tables and constraints could not tell 1 from "1".
        if not seen.isdisjoint(spellings := (item, str(item))):
            raise InputError(f"items lists {item!r} twice. Remove one.")
        seen.update(spellings)
    return items


def _check_range(low: Any, high: Any, log: Any) -> None:
    for key, bound in (("low", low), ("high", high)):
        if not is_real(bound):
            raise InputError(f"{key} is {bound!r}. Give a number.")
        if not math.isfinite(bound):
            raise InputError(f"{key} is {bound}. Give a finite number.")
    if float(low) > float(high):
        raise InputError(f"low ({low}) is above high ({high}). Swap them.")
    if not isinstance(log, bool):
        raise InputError(f"log is {log!r}. Use true or false.")
    if log and float(low) <= 0:
        raise InputError(f"a log scale needs low above 0, and low is {low}. Raise it, or drop log.")


def _scalar(value: Any) -> Any:
    """Return the text or number that an `IntEnum` or `StrEnum` member equals, or else `value`."""
    return value.value if isinstance(value, Enum) and isinstance(value, Option) else value


def _needs_label(value: Any, numbers: Sequence[float]) -> bool:
    if isinstance(value, bool):
        return value in numbers
    return isinstance(value, Enum) or not isinstance(value, Option)


def _label_of(value: Any) -> Option:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(scalar := _scalar(value), Option):
        return scalar
    # Rebuild it from its stored form, so that a NumPy number inside prints as a plain one.
    return str(restore_value(stored_form(value)))


def _listed(key: str, value: Any, minimum: int) -> tuple[Any, ...]:
    listed = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, type) and issubclass(value, Enum):
        listed = list(value)
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise InputError(f'{key} is {value!r}. Give a list, such as ["a", "b"].')
    items = tuple(item.tolist() if is_numpy(item) else item for item in listed)
    if len(items) < minimum:
        raise InputError(f"{key} needs at least {minimum}, and has {len(items)}. Add more.")
    return items


# Values from users, tables and methods


def typed_value(name: str, variable: Variable, value: Any) -> Any:
    """Return a value converted to the variable's type, even if out of bounds or not offered."""
    if isinstance(variable, Choice) and (entry := variable.find(value)) is not None:
        return entry
    if isinstance(variable, Subset):
        return _chosen_items(name, variable, value)
    if isinstance(variable, Shares) and isinstance(value, Mapping):
        total = sum(share if is_real(share) else math.nan for share in value.values())
        if total > 0 and 1e-12 < abs(total - 1) <= _SHARE_ROUNDING * len(value):
            value = {part: share / total for part, share in value.items()}
    if isinstance(variable, Real | Integer) and is_real(value):
        if not math.isfinite(value):
            raise InputError(f"{name} is {value}. Give a finite number.")
        if isinstance(variable, Real):
            return float(value)
        if value != int(value):
            raise InputError(f"{name} is {value}. Give a whole number.")
        return int(value)
    return checked_value(name, variable, value)


def checked_value(name: str, variable: Variable, value: Any) -> Any:
    """Return a value converted to the variable's type. Raise `InputError` if it is not allowed."""
    if isinstance(variable, TextVariable):
        _check_text(name, value, variable.text.max_chars)
        return value
    if isinstance(variable, Choice):
        if (entry := variable.find(value)) not in variable.values or entry is None:
            raise InputError(f"{name} is {value!r}. Use one of {list(variable.values)}.")
        return entry
    if isinstance(variable, Shares):
        if not isinstance(value, Mapping) or set(value) != set(variable.parts):
            raise InputError(f"{name} needs a share for each of {', '.join(variable.parts)}.")
        shares = {p: checked_value(f"{name}.{p}", Real(0, 1), value[p]) for p in variable.parts}
        total = sum(shares.values())
        if abs(total - 1) > 1e-6:
            raise InputError(f"the shares of {name} sum to {total:g}. They must sum to 1.")
        return shares if abs(total - 1) < 1e-12 else {p: s / total for p, s in shares.items()}
    if isinstance(variable, Permutation | Subset):
        items = _chosen_items(name, variable, value)
        if isinstance(variable, Subset) and len(items) not in variable.sizes:
            sizes = " to ".join(map(str, dict.fromkeys([variable.low, variable.high])))
            raise InputError(f"{name} has {len(items)} of its items, and must have {sizes}.")
        return items
    if not is_real(value):
        raise InputError(f"{name} is {value!r}. Give a number.")
    number = float(value)
    if variable.step and abs(steps := (number - variable.low) / variable.step) < math.inf:
        if abs(steps - round(steps)) <= (STEP_TOLERANCE if isinstance(variable, Real) else 0):
            number = float(value_at(variable, round(steps)))
        elif variable.low <= number <= variable.high:
            below, above = (value_at(variable, math.floor(steps) + more) for more in (0, 1))
            raise InputError(f"{name} is {value}, between its steps {below} and {above}.")
    if not variable.low <= number <= variable.high:
        raise InputError(f"{name} is {value}, outside {variable.low} to {variable.high}.")
    if isinstance(variable, Integer) and not number.is_integer():
        raise InputError(f"{name} is {value}. Give a whole number.")
    return int(number) if isinstance(variable, Integer) else number


def _chosen_items(name: str, variable: Permutation | Subset, value: Any) -> list[Any]:
    """Return a whole permutation as a list, or a subset of any size in the order of its items."""
    listed = value.tolist() if is_numpy(value) else value
    is_subset = isinstance(variable, Subset)
    if not isinstance(listed, list | tuple | range) and not (
        is_subset and isinstance(listed, set | frozenset)
    ):
        example = list(variable.items[: 2 if is_subset else None])
        raise InputError(f"{name} is {value!r:.60}. Give a list, such as {example!r:.200}.")
    indices = {key: index for index, item in enumerate(variable.items) for key in (item, str(item))}
    chosen: dict[int, None] = {}
    for item in listed:
        if not (isinstance(item, str) or is_real(item)) or item not in indices:
            hint = suggest(str(item)[:60], map(str, variable.items))
            raise InputError(f"{name} holds {item!r:.60}, which is not one of its items. {hint}")
        if indices[item] in chosen:
            raise InputError(f"{name} holds {item!r} twice. List each item once.")
        chosen[indices[item]] = None
    if not is_subset and len(chosen) < len(variable.items):
        missing = next(item for index, item in enumerate(variable.items) if index not in chosen)
        raise InputError(f"{name} lacks {missing!r}. List each item once.")
    return [variable.items[index] for index in (sorted(chosen) if is_subset else chosen)]


def design_text(design: Design) -> str:
    """Return a text that identifies a design, whatever the order of its variables."""
    return str(sorted(design.items()))
