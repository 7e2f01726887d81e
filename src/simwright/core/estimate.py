"""A mean with its interval, as every kind of answer states one."""

from pydantic import BaseModel, ConfigDict


class Estimate(BaseModel):
    """A mean and its interval, from replications that played no part in choosing the design."""

    model_config = ConfigDict(frozen=True)

    mean: float
    low: float
    high: float
    confidence: float
    replications: int
