"""Fills the prompt templates in this folder.

A user's or a model's text is only ever a value, so template syntax within it stays plain text.
"""

from functools import cache
from pathlib import Path

from jinja2 import FileSystemLoader, StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

FOLDER = Path(__file__).parent


def render(name: str, /, **values: object) -> str:
    """The template `<name>.jinja` with `values` filled in. A missing value is an error."""
    return _environment().get_template(f"{name}.jinja").render(values).strip()


@cache
def _environment() -> ImmutableSandboxedEnvironment:
    return ImmutableSandboxedEnvironment(
        loader=FileSystemLoader(FOLDER),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
