"""Validates one persona's keys against a world, whether they came from a file, a row or a dict."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simwright.core.checks import is_real
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.persona import PERSONA_FORMAT, Persona
from simwright.core.world import World
from simwright.runtime.personas.attributes import read_attributes
from simwright.runtime.tables.cells import normalize_name
from simwright.runtime.text_files import read_text

PERSONA_KEYS = (
    "format",
    "role",
    "roles",
    "name",
    "text",
    "weight",
    "prompt",
    "prompt_file",
    "model",
    "attributes",
)
# A run stores its whole cast in the journal, so the cast's size is limited.
MAX_PERSONAS = 100_000
MAX_NAME_CHARS = 100
MAX_TEXT_CHARS = 20_000
_PROMPT_ENDINGS = (".jinja", ".j2", ".txt", ".md")


class NoSuchRole(InputError):
    """A persona fits none of the world's roles, so it may be meant for another world."""


@dataclass(frozen=True)
class PersonaEntry:
    """A validated persona, with its `model` key still as written and the `file` it came from."""

    persona: Persona
    model: Any
    file: str
    prompt_file: str = ""


def read_entries(
    world: World, keys: Mapping[Any, Any], source: str, file: str, name: str, folders: list[Path]
) -> list[PersonaEntry]:
    """Validate a persona's keys, and return an entry for each of its roles.

    `name` is its default name, and errors start with `source`. A `prompt_file` is relative to the
    first of `folders`, and must lie inside one of them.
    """
    try:
        _check_format(keys.get("format", PERSONA_FORMAT))
        if "role" in keys and "roles" in keys:
            raise InputError("role and roles are both given. Keep one.")
        written = split_roles(keys.get("role", keys.get("roles")))
        roles = dict.fromkeys(_read_role(world, role) for role in written or [None])
        # A person has one value of each attribute, in the form that the role which needs it gives.
        own = {r: read_attributes(world.roles[r].attributes, keys, PERSONA_KEYS) for r in roles}
        needed = {key: own[r][key] for r in roles for key in world.roles[r].attributes}
        shared: dict[str, Any] = {
            "name": _read_name(keys.get("name", name)),
            "text": _read_text("text", keys.get("text", ""), MAX_TEXT_CHARS),
            "prompt": _read_prompt(keys, folders),
            "weight": _read_weight(keys.get("weight", 1)),
            "source": source,
        }
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None
    entries = []
    for role, values in own.items():
        values |= {k: v for k, v in needed.items() if k not in world.roles[role].attributes}
        persona = Persona(role=role, attributes=values, **shared)
        entries.append(
            PersonaEntry(persona, keys.get("model"), file, str(keys.get("prompt_file", "")))
        )
    return entries


def split_roles(value: object) -> list[object]:
    """Return the roles that were written as a list, or as text with commas or semicolons."""
    if isinstance(value, str):
        return [role.strip() for role in re.split(r"[,;|]", value) if role.strip()] or [value]
    return [*value] if isinstance(value, list | tuple) else [value]


def prompt_path(name: object, folder: Path) -> Path:
    """Return the file that a persona in this folder names as its `prompt_file`."""
    return folder / str(name).strip().replace("\\", "/").replace("\0", "")


def find_role(world: World, name: str) -> str | None:
    """Return the role with this name, ignoring case and spacing, if there is exactly one."""
    matches = (
        [name]
        if name in world.roles
        else [r for r in world.roles if normalize_name(r) == normalize_name(name)]
    )
    return matches[0] if len(matches) == 1 else None


def _check_format(version: object) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"format is {version!r:.60}. Write format = {PERSONA_FORMAT}.")
    if version > PERSONA_FORMAT:
        raise InputError(
            f"format is {version}, and this Simwright reads personas up to format "
            f"{PERSONA_FORMAT}. Upgrade Simwright."
        )


def _read_role(world: World, value: object) -> str:
    if value is None and len(world.roles) == 1:
        return next(iter(world.roles))
    if value is None:
        raise NoSuchRole(f"role is missing. Give one of: {', '.join(world.roles)}.")
    if (role := find_role(world, str(value))) is None:
        hint = suggest(str(value)[:100], world.roles)
        raise NoSuchRole(f"role is {value!r:.60}, which this world does not have. {hint}")
    return role


def _read_name(value: object) -> str:
    name = " ".join(str(value).split()) if isinstance(value, str | int) else ""
    if not name or not name.isprintable() or len(name) > MAX_NAME_CHARS:
        raise InputError(
            f"name is {value!r:.60}. Give printable text of up to {MAX_NAME_CHARS} characters."
        )
    return name


def _read_text(key: str, value: object, max_chars: float = math.inf) -> str:
    if not isinstance(value, str):
        raise InputError(f'{key} should be text, in quotes. Use """ around several lines.')
    if len(value) > max_chars:
        raise InputError(f"{key} has {len(value):,} characters. The limit is {max_chars:,}.")
    return value.encode(errors="replace").decode().replace("\r\n", "\n").strip()


def _read_weight(value: Any) -> float:
    if not (is_real(value) and 0 < value < 1e300):
        hint = " To leave a persona out, remove it." if is_real(value) and value == 0 else ""
        raise InputError(f"weight is {value!r:.60}. Give a finite number above 0.{hint}")
    return float(value)


def _read_prompt(keys: Mapping[Any, Any], folders: list[Path]) -> str | None:
    if "prompt_file" in keys:
        if "prompt" in keys:
            raise InputError("prompt and prompt_file are both given. Keep one.")
        return _read_prompt_file(_read_text("prompt_file", str(keys["prompt_file"]), 1000), folders)
    if "prompt" not in keys:
        return None
    prompt = _read_text("prompt", keys["prompt"])
    if re.fullmatch(r"[\w./\\-]+", prompt):
        raise InputError(
            f"prompt is {prompt!r:.60}, but should be a template's text. Name a file with "
            'prompt_file, or start from a shipped template with {% extends "agent.jinja" %}.'
        )
    return prompt


def _read_prompt_file(name: str, folders: list[Path]) -> str:
    # A persona may be untrusted, so it must not be able to put an arbitrary file in a prompt.
    path = prompt_path(name, folders[0])
    real = path.resolve()
    inside = any(real.is_relative_to(folder.resolve()) for folder in folders)
    if not inside or real.suffix.lower() not in _PROMPT_ENDINGS:
        raise InputError(
            f"prompt_file is {name!r:.100}. Name a file within the persona's or the study's "
            f"folder, that ends in one of {', '.join(_PROMPT_ENDINGS)}."
        )
    with error_prefix("prompt_file: "):
        return read_text(path, "prompt", "Its path is relative to the persona's folder.")
