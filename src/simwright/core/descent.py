"""What a descent is told beyond its problem, and what the journal keeps of its way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel

from simwright.core.variables import Design

DESCENTS = ("lgso", "lgso-e", "lgso-auto", "lgso-policy", "differences", "bock")
# What `auto` is for a sampled simulator, and the method that takes a trained policy.
UNTRAINED, TRAINED = "lgso-auto", "lgso-policy"
# Kinds of journal record: a `CallReading`, and a `DescentEnd`.
CALL, END = "descent call", "descent end"


@dataclass(frozen=True)
class DescentTerms:
    """A sampled simulator's `samples`, `average` and `loss`, and a problem's hints.

    A plain simulator has no samples. `policies` has each policy's text by its name in the study.
    """

    samples: int = 0
    average: Literal["mean", "median"] = "mean"
    loss: Callable[[Any], Any] | None = None
    start: Design | None = None
    radius: float | None = None
    rate: float | None = None
    points: int | None = None
    target: float | None = None
    policies: Mapping[str, str] = field(default_factory=dict)


class StepReading(BaseModel):
    """A step: the `design` that it left, by column, and the surrogate's objective there."""

    design: list[float]
    value: float | None


class CallReading(BaseModel):
    """A call: the objective at its `centre` with its standard error, and the steps that followed.

    `value` is None if the centre failed, and `error` if the centre gave only one number. The
    next call is `due` so many replications, unless the descent has a reason to `stop`.
    """

    centre: list[float]
    value: float | None
    error: float | None
    replications: int
    steps: list[StepReading]
    due: int
    stop: str


class DescentEnd(BaseModel):
    """Why a method's descent ended: "budget", "flat" at its start, or the engine's own reason."""

    method: str
    stop: str
    calls: int
    target: float | None
