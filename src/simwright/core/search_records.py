"""The intermediate results of a search, as the journal stores them and the report reads them.

They are kept apart from the numerical code, so that the report needs no torch. Their field names
are part of the journal's format.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from simwright.core.schedule import Stage
from simwright.core.variables import Design

METRICS = ("final", "anytime", "monotonicity", "stability")
# The journal's name for the sentences that say what planning changed.
PLANNING_CHANGES = "planning changes"


class MetricWeights(BaseModel):
    """How much each rehearsal metric counts. Only the ratios matter."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    final: float = Field(default=0.6, ge=0)
    """The share of the possible improvement that the last recommendation achieves."""
    anytime: float = Field(default=0.3, ge=0)
    """The same share, averaged over about 12 evenly spaced times."""
    monotonicity: float = Field(default=0.05, ge=0)
    """The share of steps that were no worse than the one before."""
    stability: float = Field(default=0.05, ge=0)
    """How close the trials stay to the best so far."""

    @property
    def shares(self) -> list[float]:
        """The weights in the order of `METRICS`, summing to one."""
        weights = [getattr(self, name) for name in METRICS]
        return [weight / sum(weights) for weight in weights]

    @model_validator(mode="after")
    def _check_some_weight(self) -> "MetricWeights":
        if not any(getattr(self, name) for name in METRICS):
            raise ValueError("every weight is zero. Give at least one metric some weight.")
        return self


class RehearsedSchedule(BaseModel):
    """A schedule with its results in rehearsal, summarised over several ensembles.

    `progress` is the share of the possible improvement reached after each tenth of the budget.
    `spread` is the standard deviation of the `final` metric.
    """

    stages: list[Stage]
    score: float
    metrics: dict[str, float]
    progress: list[float]
    spread: float
    origin: Literal["baseline", "current", "initial", "revision"] = "baseline"
    reason: str = ""
    author: str = "rules"
    accepted: bool | None = None
    run: int = 0
    epoch: int = 0


class Comparison(BaseModel):
    """Two schedules' scores on the same ensembles, and the standard error of their difference.

    A difference of no more than `margin` is a tie.
    """

    stages: list[Stage]
    rival: list[Stage]
    score: float
    rival_score: float
    standard_error: float
    margin: float

    @property
    def leader(self) -> list[Stage] | None:
        """The schedule that clearly has the higher score, or None for a tie."""
        if abs(self.score - self.rival_score) <= self.margin:
            return None
        return self.stages if self.score > self.rival_score else self.rival


class RehearsalConditions(BaseModel):
    """What schedules were rehearsed on: `ensembles` of `replicas`, of which some are `formulas`.

    They returned this many `outputs`. `seed_correlation` is the correlation of the noise between
    similar designs on one seed, which is assumed unless it was measured.
    """

    ensembles: int
    replicas: int
    formulas: int
    outputs: int
    seed_correlation: float
    seed_correlation_measured: bool


class Plan(BaseModel):
    """The schedule to follow, the reason for it, and its score on held-out ensembles.

    `rivals` are the best single methods, with which a later revision is compared. `evidence` holds
    the comparisons that decided the choice. Plans of the first release have none.
    """

    stages: list[Stage]
    reason: str
    test_score: float | None = None
    weights: MetricWeights | None = None
    rivals: list[str] = []
    evidence: list[Comparison] = []
    conditions: RehearsalConditions | None = None


class ProgressCheck(BaseModel):
    """The best real value so far, and the band that rehearsal predicted for it."""

    position: int
    value: float
    low: float
    high: float

    @property
    def outside(self) -> bool:
        """Whether the real run has left the band."""
        return not self.low <= self.value <= self.high


class Finalist(BaseModel):
    """A candidate for the pick, with the model's prediction of each of `Problem.scores`.

    The `standard_errors` are those of the `means`, and `noises` are the standard deviations of one
    replication.
    """

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    design: Design
    means: list[float]
    standard_errors: list[float] = Field(alias="doubts")
    noises: list[float]
    # The standard error of the gap between losses, which common random numbers make smaller.
    gap_standard_error: float | None = Field(default=None, alias="gap_doubt")
    # False for a design that the model proposes, but that the search never simulated.
    tried: bool = True
    # True for the optimum of a model that a replica steered.
    from_replica: bool = False


Family = Literal["linear", "network", "monotone", "trees"]


class TargetFit(BaseModel, frozen=True):
    """The test RMSE of the ensemble, an unstructured network and the mean, in the user's units."""

    ensemble: float
    unstructured: float
    mean: float


class MemberFit(BaseModel, frozen=True):
    """One replica: its skeleton's index, its scale-free validation error, and its mechanisms."""

    skeleton: int
    error: float
    weight: float
    families: dict[str, Family]


class ReplicaFit(BaseModel, frozen=True):
    """How well an ensemble of replicas predicts held-out rows.

    `targets` lists the objective first, and omits an output that no test row holds. `pairs` are the
    test rows' (observed, predicted) objective. `useful` says whether the ensemble predicts the
    objective significantly better than the mean does.
    """

    rows: int
    targets: dict[str, TargetFit]
    members: list[MemberFit]
    pairs: list[tuple[float, float]]
    useful: bool

    def relative_error(self, target: str) -> float:
        """Return the ensemble's error divided by the mean's, or one if that is unknown."""
        fit = self.targets.get(target)
        return fit.ensemble / fit.mean if fit and fit.mean else 1.0
