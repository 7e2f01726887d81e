"""The personas and the cast of a run, in the form that the journal stores."""

from typing import Any, Literal

from pydantic import BaseModel

# The versions of a persona's file, and of the cast that a run stores.
PERSONA_FORMAT, CAST_FORMAT = 1, 2
RULE = "rule"
# When a role's seats are drawn from its personas.
Population = Literal["once", "each round"]


class Persona(BaseModel, frozen=True):
    """A character who may play a role in a world.

    `prompt` is a template's text, and `source` is the file and row that the persona was read from.
    `model` is "rule", or the keys in which its model differs from the study's `[model]`.
    A person in several roles has one of these for each, with the same name and attributes.
    """

    name: str
    role: str
    attributes: dict[str, Any] = {}
    text: str = ""
    prompt: str | None = None
    model: str | dict[str, Any] = RULE
    weight: float = 1.0
    source: str = ""


class CastList(BaseModel, frozen=True):
    """The personas, and for each role without any, its model in the form of `Persona.model`.

    `population` is the study's key. In format 1, seats that did not fit their personas were always
    drawn in each round, and a memory stayed with the seat. Such a run goes on in that way.
    """

    format: int = CAST_FORMAT
    population: Population | None = None
    personas: list[Persona] = []
    models: dict[str, str | dict[str, Any]] = {}

    def by_role(self) -> dict[str, list[Persona]]:
        """Return the personas of each role that has any."""
        groups: dict[str, list[Persona]] = {}
        for persona in self.personas:
            groups.setdefault(persona.role, []).append(persona)
        return groups
