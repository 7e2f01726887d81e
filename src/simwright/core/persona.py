"""A person who may play a role, and the cast of a run, in the form that the journal keeps."""

from typing import Any

from pydantic import BaseModel, ConfigDict

PERSONA_FORMAT = 1
RULE = "rule"


class Persona(BaseModel):
    """`prompt` is a template's text, and `source` the file and row that it was read from.

    `model` is "rule", or the keys in which its model differs from the study's `[model]`.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    role: str
    attributes: dict[str, Any] = {}
    text: str = ""
    prompt: str | None = None
    model: str | dict[str, Any] = RULE
    weight: float = 1.0
    source: str = ""


class CastList(BaseModel):
    """The personas, and the model of each role that has none, as in `Persona.model`."""

    model_config = ConfigDict(frozen=True)

    format: int = PERSONA_FORMAT
    personas: list[Persona] = []
    models: dict[str, str | dict[str, Any]] = {}

    def by_role(self) -> dict[str, list[Persona]]:
        """The personas of each role that has any."""
        found: dict[str, list[Persona]] = {}
        for persona in self.personas:
            found.setdefault(persona.role, []).append(persona)
        return found
