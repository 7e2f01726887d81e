"""What the answer of a study with contexts holds beside the best single design."""

from pydantic import BaseModel, ConfigDict

from simwright.core.estimate import Estimate
from simwright.core.variables import Design


class Share(BaseModel):
    """An alternative, and the share of contexts in which the policy chooses it."""

    model_config = ConfigDict(frozen=True)

    design: Design
    share: float


class ContextsAnswer(BaseModel):
    """`value` is the policy's expected objective over contexts, from fresh contexts and seeds.

    `gain` is how much better that is than the answer's `design`, used in every context, and
    `gain_over_baseline` than the study's baseline; above zero is good. `probability` is the
    model's own estimate of how often the policy picks the best design. `sites` counts the
    contexts that were simulated to learn.
    """

    model_config = ConfigDict(frozen=True)

    method: str
    value: Estimate
    gain: Estimate | None
    gain_over_baseline: Estimate | None = None
    probability: float
    sites: int
    shares: list[Share]
