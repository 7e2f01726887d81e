"""The causal skeleton: which variable directly affects which."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class EdgeNote(BaseModel):
    """An edge that was refused or added, or a node that was dropped, and why."""

    model_config = ConfigDict(frozen=True)

    action: Literal["rejected", "joined", "dropped"]
    cause: str
    effect: str | None = None
    reason: str


class Skeleton(BaseModel):
    """An acyclic graph from the study's variables, through internal ones, to the objective.

    `causes` maps each node that is not an input to its parents, and lists parents before their
    children, so the objective comes last. Every node leads to the objective or to a limited
    output. `source` is "study", "rules" or a model's name.
    """

    model_config = ConfigDict(frozen=True)

    inputs: list[str]
    objective: str
    causes: dict[str, list[str]]
    descriptions: dict[str, str] = {}
    source: str = "study"
    notes: list[EdgeNote] = []

    @property
    def edges(self) -> list[tuple[str, str]]:
        """Each (cause, effect) pair."""
        return [(cause, effect) for effect, causes in self.causes.items() for cause in causes]
