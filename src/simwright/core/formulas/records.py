"""What a run journals about formulas. The field names are part of the journal's format."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from simwright.core.formulas.proposal import Dropped, Proposal

# The journal's names for what a formula writer proposed, for the usable part of anyone's formulas,
# and for the fit of that part at the end of the search.
PROPOSED, MECHANISMS, MECHANISMS_FIT = "formulas", "mechanisms", "mechanisms fit"

Source = Literal["study", "approximation", "model", "recording", "role"]


class Recording(BaseModel):
    """A model's replies to the formula writer's prompts, which stand in for that model."""

    model_config = ConfigDict(extra="ignore", frozen=True)

    model: str = Field(min_length=1, max_length=200)
    """The name of the model that wrote them."""
    reply: str
    """Its reply to the first prompt, unedited."""
    revision: str | None = None
    """Its reply when it was shown the misfit, if it was."""


class Proposed(BaseModel, frozen=True):
    """A formula writer's proposal, made in a `segment` from the results before `position`."""

    step: Literal["first", "repair", "revision"]
    source: Source
    author: str
    segment: int
    position: int
    proposal: Proposal

    @property
    def label(self) -> str:
        """The name of these formulas in notes and reports."""
        adjective = {"first": "", "repair": "corrected ", "revision": "revised "}[self.step]
        origin = {"model": "by", "recording": "in a recorded reply of", "role": "by your own"}
        return f"the {adjective}formulas {origin[self.source]} {self.author}"


class MechanismsRecord(BaseModel, frozen=True):
    """The usable part of one author's proposal, and what was dropped from it.

    `saw_results` says whether its author was shown enough results to shape the formulas by them.
    """

    label: str
    source: Source
    proposal: Proposal = Proposal()
    saw_results: bool = False
    dropped: list[Dropped] = []


class FittedParameter(BaseModel, frozen=True):
    """A parameter's fitted value, and the range of its prior."""

    name: str
    value: float
    low: float
    high: float


class MechanismsFit(BaseModel, frozen=True):
    """How one author's formulas fit `rows` results.

    Attributes:
        errors: Each output's mean absolute left-out error, relative to that of its median.
        corrections: Each output's factor and offset, which the fit applies after the formula.
        pairs: The observed and the left-out predicted values of the first of those outputs.
    """

    rows: int
    parameters: list[FittedParameter]
    errors: dict[str, float]
    corrections: dict[str, tuple[float, float]]
    pairs: list[tuple[float, float]]
