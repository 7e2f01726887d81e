"""Refuses the keys that a kind of study has no use for, so that none is ignored in silence."""

from collections.abc import Mapping
from typing import Any

from simwright.core.errors import InputError

# Only a search that is planned on replicas uses these.
OF_A_PLANNER = {
    "causes": "No replica is learned. Remove it.",
    "model": "No language model takes part. Remove it.",
    "prompts": "No language model takes part. Remove it.",
    "planning": "Nothing is rehearsed. Remove it.",
    "metric_weights": "Nothing is rehearsed. Remove it.",
}


def refuse_unused(keys: Mapping[str, Any], advice: Mapping[str, str], mark: str) -> None:
    """Raise `InputError` for a key of `advice` that is set. False or empty asks for nothing."""
    for key, instead in advice.items():
        given = keys.get(key)
        if given is None or given is False or (isinstance(given, list | dict) and not given):
            continue
        raise InputError(f"{key} does not go with {mark}. {instead}")
