"""The labels and units by which people know a study's variables and outputs.

They are for display alone. A study states them beside a variable, beside an output, or under
`labels`. A run keeps them all in one table, which may change without making it another run.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from simwright.core.errors import InputError, suggest

# For each name, its "label", its "unit", or both.
LabelTable = dict[str, dict[str, str]]

LABEL_KEYS = ("label", "unit")
MAX_LABEL_CHARS = 200
# The study's tables whose entries may hold a label and a unit. A later table takes precedence.
LABELLED_TABLES = ("variables", "parameters", "contexts", "outputs", "labels")
# A currency sign that begins a unit goes before the number, as in "$12 per day".
_CURRENCY = re.compile(r"([A-Z]{0,2}[$£€¥₹₩])(?=$|[ /])")
_UNSPACED_UNITS = ("%", "°", "/")
# Control characters, and those that change the direction of the text after them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Labels:
    """Looks up the label and the unit of a variable, a column or an output by its name."""

    table: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def label(self, name: str) -> str:
        """Return the label, or else the name. The column `rooms.adult` is `Rooms: adult`."""
        if label := self._get(name, "label"):
            return label
        owner, _, part = name.partition(".")
        return f"{label}: {part}" if part and (label := self._get(owner, "label")) else name

    def unit(self, name: str) -> str:
        """Return the unit, or an empty text."""
        return self._get(name, "unit")

    def title(self, name: str) -> str:
        """Return the label with its unit, for an axis or a column: `Waiting time (minutes)`."""
        return f"{self.label(name)} ({unit})" if (unit := self.unit(name)) else self.label(name)

    def with_unit(self, name: str, number: str) -> str:
        """Return a formatted number with its unit, as in `4.2 minutes`, `12%` or `-$30 per day`."""
        return with_unit(number, self.unit(name))

    def _get(self, name: str, key: str) -> str:
        return self.table.get(name, {}).get(key, "")


def split_unit(unit: str) -> tuple[str, str]:
    """Return what goes before a number with this unit, and what goes after it."""
    if currency := _CURRENCY.match(unit):
        return currency[1], unit[currency.end() :]
    return "", unit if not unit or unit.startswith(_UNSPACED_UNITS) else f" {unit}"


def with_unit(number: str, unit: str) -> str:
    """Return a formatted number with a unit. A sign stays in front of a currency."""
    before, after = split_unit(unit)
    digits = number.lstrip("+-")
    # Money is written as $4.50, and never as $4.5.
    cents = "0" if before and re.search(r"\.\d$", digits) else ""
    return f"{number.removesuffix(digits)}{before}{digits}{cents}{after}"


def check_label(key: str, text: object) -> None:
    """Raise `InputError` unless a label or a unit is a short text."""
    if not isinstance(text, str):
        raise InputError(f"{key} is {text!r:.60}. Give text.")
    if len(text) > MAX_LABEL_CHARS:
        raise InputError(
            f"{key} has {len(text):,} characters, and the limit is {MAX_LABEL_CHARS}. Put longer "
            "text in a description."
        )


def checked_entry(name: object, entry: object, text_key: str) -> dict[str, str]:
    """Return an entry of `labels` or `outputs` as a table. A text by itself is its `text_key`."""
    keys = list(dict.fromkeys([*LABEL_KEYS, text_key]))
    table = {text_key: entry} if isinstance(entry, str) else entry
    if not isinstance(table, Mapping):
        raise InputError(
            f"{name} is {entry!r:.60}. Give its {text_key} as text, or a table such as "
            '{ label = "Waiting time", unit = "minutes" }.'
        )
    for key, text in table.items():
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r:.60}. {suggest(str(key), keys)}")
        if key in LABEL_KEYS or not isinstance(text, str):
            check_label(f"{name}.{key}", text)
    return dict(table)


def stated_labels(keys: Mapping[str, Any]) -> LabelTable:
    """Return the labels and units in all of a study's tables, each as one line of text."""
    found: LabelTable = {}
    for name, key, text in _stated(keys):
        check_label(f"{name}.{key}", text)
        if line := " ".join(_CONTROL.sub(" ", text).split()):
            found.setdefault(name, {})[key] = line
    return found


def _stated(keys: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    for table in LABELLED_TABLES:
        entries = keys.get(table)
        for name, entry in entries.items() if isinstance(entries, Mapping) else ():
            fields = checked_entry(name, entry, "label") if table == "labels" else entry
            for key in LABEL_KEYS:
                is_table = isinstance(fields, Mapping)
                yield str(name), key, fields.get(key, "") if is_table else getattr(fields, key, "")


def merged_labels(*tables: Mapping[str, Mapping[str, str]]) -> LabelTable:
    """Return the tables as one. A later label or unit replaces an earlier one."""
    merged: LabelTable = {}
    for table in tables:
        for name, entry in table.items():
            merged.setdefault(name, {}).update(entry)
    return merged


def without_labels(entry: Any) -> Any:
    """Return the table of a variable or an output without its label and its unit."""
    if not isinstance(entry, Mapping):
        return entry
    return {key: value for key, value in entry.items() if key not in LABEL_KEYS}
