"""How well an ensemble of replicas fits, in a form that the report reads without torch."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Family = Literal["linear", "network", "monotone", "trees"]


class TargetFit(BaseModel):
    """Root mean squared errors on the test rows, in the user's units."""

    model_config = ConfigDict(frozen=True)

    ensemble: float
    unstructured: float
    mean: float


class MemberFit(BaseModel):
    """One replica: its skeleton's position, its scale-free validation error, and its mechanisms."""

    model_config = ConfigDict(frozen=True)

    skeleton: int
    error: float
    weight: float
    families: dict[str, Family]


class ReplicaFit(BaseModel):
    """The ensemble beside one unstructured network and the plain mean, on rows that none saw.

    `targets` lists the objective first, and omits an output that no test row holds. `pairs` are
    the test rows' (observed, predicted) objective. `useful` says whether the ensemble beats the
    mean on the objective by more than luck would.
    """

    model_config = ConfigDict(frozen=True)

    rows: int
    targets: dict[str, TargetFit]
    members: list[MemberFit]
    pairs: list[tuple[float, float]]
    useful: bool

    def relative_error(self, target: str) -> float:
        """The ensemble's error as a share of the plain mean's, or one if that is unknown."""
        fit = self.targets.get(target)
        return fit.ensemble / fit.mean if fit and fit.mean else 1.0
