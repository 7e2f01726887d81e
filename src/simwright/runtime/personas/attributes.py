"""Validates a persona's attributes: those that its roles need, and any further ones of its own."""

import datetime
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from simwright.core.errors import InputError, closest
from simwright.core.model_settings import ModelSettings
from simwright.core.redaction import redact
from simwright.core.variables import Choice, Integer, checked_value
from simwright.core.world import Attribute
from simwright.runtime.tables.cells import normalize_name
from simwright.runtime.tables.designs import matching_options

# Each move's record holds its agent's attributes, so their number and size are limited.
MAX_FURTHER_ATTRIBUTES = 50
MAX_ATTRIBUTE_CHARS = 500
API_KEY_REFUSED = (
    "api_key is not accepted, because personas are copied and shared. Put the key in an "
    'environment variable, and name that in the model\'s api_key_env = "MY_KEY".'
)
_TOOLS_REFUSED = "a persona cannot add a tool. Tools belong to a role, in the world's code."
_ENDPOINT_REFUSED = "a persona cannot add an endpoint or a key. List those in the study."
# Names that would suggest a power that a persona does not have, in the form of `normalize_name`.
_REFUSED = dict.fromkeys(["tool", "tools", "mcpservers"], _TOOLS_REFUSED) | dict.fromkeys(
    ["endpoint", "endpoints", "baseurl", "apikeyenv"], _ENDPOINT_REFUSED
)
# A name at least this similar to one of a persona's keys is taken for a misspelling of it.
_MISSPELT = 0.75


def describe_values(kind: Attribute) -> str:
    """Describe the values that an attribute can take."""
    if isinstance(kind, Choice):
        return f"one of {', '.join(map(str, kind.values))}"
    number = "whole number" if isinstance(kind, Integer) else "number"
    return f"a {number} from {kind.low:.15g} to {kind.high:.15g}"


def read_attributes(
    kinds: Mapping[str, Attribute], keys: Mapping[Any, Any], persona_keys: Collection[str]
) -> dict[str, Any]:
    """Return the role's attributes (`kinds`), and then the persona's further ones.

    They may stand under `attributes`, or at the top beside the `persona_keys`. Every attribute of
    the role is required, so one that is misspelt cannot pass for a further one.
    """
    if not isinstance(table := keys.get("attributes", {}), Mapping):
        raise InputError("attributes should be a table of names and values, or in Python a dict.")
    at_top = {key: value for key, value in keys.items() if key not in persona_keys}
    written = {**table, **at_top}
    further = [key for key in written if key not in kinds]
    for key in further:
        _check_name(key, persona_keys if key in at_top else ())
    if twice := [key for key in at_top if key in table]:
        raise InputError(f"{twice[0]} is set at the top, and again in attributes. Keep one.")
    if len(further) > MAX_FURTHER_ATTRIBUTES:
        raise InputError(
            f"it has {len(further):,} attributes beyond its role's. The limit is "
            f"{MAX_FURTHER_ATTRIBUTES}."
        )
    for key, kind in kinds.items():
        if key not in written and (near := closest(key, further)):
            raise InputError(
                f"attributes.{near} is not an attribute of the role, and {key} is missing. "
                f"Did you mean {key!r}?"
            )
        if key not in written:
            raise InputError(f"attributes.{key} is missing. Give {describe_values(kind)}.")
    values = {key: _role_value(key, kind, written[key]) for key, kind in kinds.items()}
    return values | {key: _further_value(key, written[key]) for key in further}


def _check_name(key: object, persona_keys: Collection[str]) -> None:
    """Check the name of a further attribute. At the top, it must not look like another key."""
    if not isinstance(key, str) or not re.fullmatch(r"[^\W\d_][\w -]{0,59}", key):
        raise InputError(f"{key!r:.60} cannot name an attribute. Use letters, digits and spaces.")
    if normalize_name(key).endswith("apikey"):
        raise InputError(API_KEY_REFUSED)
    if reason := _REFUSED.get(normalize_name(key)):
        raise InputError(f"{key} is not accepted, because {reason}")
    advice = "If it is an attribute, put it under attributes."
    if near := closest(key, persona_keys, _MISSPELT):
        raise InputError(f"unknown key {key!r}. Did you mean {near!r}? {advice}")
    if persona_keys and key in ModelSettings.model_fields:
        raise InputError(f"{key} is a setting of a model, and belongs under model. {advice}")


def _role_value(key: str, kind: Attribute, value: Any) -> Any:
    if isinstance(kind, Choice) and isinstance(value, str | int | float):
        # As in a table, `No` may mean false or the text "no", whichever the role offers.
        matches = matching_options(value, kind.values)
        value = matches[0] if len(matches) == 1 else value
    try:
        return checked_value(key, kind, value)
    except (ValueError, OverflowError):
        raise InputError(
            f"attributes.{key} is {value!r:.60}. Give {describe_values(kind)}."
        ) from None


def _further_value(key: str, value: Any) -> str | float:
    """Return a number, a boolean or one line of text, so that results can be split by it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, int | float) and abs(value) < 1e300 and math.isfinite(value):
        return value
    parts = value if isinstance(value, list | tuple) else [value]
    allowed = str | datetime.date | datetime.time | (int | float if parts is value else str)
    if not all(isinstance(part, allowed) for part in parts):
        raise InputError(f"attributes.{key} should be text, a finite number, or a list of those.")
    text = " ".join(", ".join(map(str, parts)).encode(errors="replace").decode().split())
    if len(text) > MAX_ATTRIBUTE_CHARS:
        raise InputError(
            f"attributes.{key} has {len(text):,} characters. The limit is {MAX_ATTRIBUTE_CHARS}. "
            "Put longer passages in the persona's text."
        )
    if redact(text, vocabulary=text) != text:
        raise InputError(f"attributes.{key} holds a key, which would reach prompts. Remove it.")
    return text
