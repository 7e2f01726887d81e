"""The selection methods by name, and their settings.

Checking a study imports this module, so the modules that need SciPy are imported on first use.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simwright.core.arrays import Floats
from simwright.core.contract import Optimizer
from simwright.core.method import Method, MethodSettings
from simwright.core.seeds import generator
from simwright.tools.selection.allocation import AllocationRule, EqualRule, OcbaRule
from simwright.tools.selection.alternatives import Alternatives
from simwright.tools.selection.screening import IndifferenceZone

_INITIAL = "initial replications of each alternative; by default they suit the budget"
_STEP = "replications allocated at a time; by default this suits the number of alternatives"
InitialReplications = Annotated[
    int | None, Field(ge=2, le=10**7, strict=True, description=_INITIAL)
]
Step = Annotated[int | None, Field(ge=1, le=10_000, strict=True, description=_STEP)]


class GceiSettings(MethodSettings):
    """The settings of `auto`."""

    opening: int | None = Field(default=None, ge=1, le=10**7, strict=True, description=_INITIAL)
    step: Step = None
    common_seeds: bool = Field(
        default=True,
        strict=True,
        description="whether alternatives may share seeds, as far as that is found to help",
    )


class OcbaSettings(MethodSettings):
    """The settings of `ocba`."""

    opening: InitialReplications = None
    allocation: Literal["most-starving", "batched"] = Field(
        default="most-starving",
        description="whether to allocate one replication at a time, or a batch of `step`",
    )
    step: Step = None


class EosSettings(MethodSettings):
    """The settings of `eos`."""

    opening: InitialReplications = None
    form: Literal["paper", "standard-error"] = Field(
        default="paper",
        description="whether the predictors' weight divides the lead by a variance, as in the "
        "paper, or by a standard error, which does not depend on the output's units",
    )


class SampleSettings(MethodSettings):
    """The settings of `sample`."""

    opening: InitialReplications = None
    components: int = Field(
        default=4, ge=1, le=20, description="the most components that the mixture may have"
    )
    variance: Literal["sample", "posterior"] = Field(
        default="sample",
        description="whether OCBA's ratios take the variance of one replication, or the posterior "
        "variance of the mean",
    )
    step: Step = None


class KnSettings(MethodSettings):
    """The settings of `kn`."""

    opening: InitialReplications = None
    rarest_event: float = Field(
        default=0.05,
        ge=1e-6,
        le=0.5,
        description="every alternative runs often enough to show an event with this probability",
    )


@dataclass(frozen=True)
class SelectionTask:
    """The alternatives, each one's initial replications, and the index of the run's segment.

    `guarantee` is what `kn` is to guarantee. It is None for a fixed budget.
    """

    alternatives: Alternatives
    initial_replications: int
    segment: int
    guarantee: IndifferenceZone | None = None


def default_initial_replications(
    name: str, size: int, replications: int, *, risk: bool = False
) -> int:
    """Return the initial replications of each of `size` alternatives, if the study sets none.

    They take a third of the `replications`, within bounds that suit the method.
    """
    least, most = {"auto": (1, 2), "equal": (1, 1), "kn": (2, 20)}.get(name, (2, 10))
    if risk:
        # One result shows no spread, and a few more keep a safe alternative from being written off.
        least, most = 2, 20
    each = replications // size
    if name == "kn":
        # It takes more than a third to reach ten, since fewer could eliminate no rival.
        least = max(least, min(each, 10))
    return max(least, min(each // 3, most))


def build_rule(
    name: str, settings: Any, predictions: Floats | None, rng: np.random.Generator
) -> AllocationRule:
    """Build a fixed-budget rule. `predictions` are losses [runs, predictors, alternatives]."""
    from simwright.tools.selection.auto import GceiRule
    from simwright.tools.selection.eos import EosRule
    from simwright.tools.selection.sample import SampleRule

    if name == "ocba":
        return OcbaRule(batched=settings.allocation == "batched", step=settings.step)
    if name == "eos":
        return EosRule(rng, predictions, form=settings.form)
    if name == "sample":
        assert predictions is not None, "a study without predictions was refused"
        return SampleRule(
            predictions,
            components=settings.components,
            step=settings.step,
            variance=settings.variance,
        )
    if name == "auto":
        return GceiRule(predictions, step=settings.step, common_seeds=settings.common_seeds)
    return EqualRule()


def _build(name: str, task: SelectionTask, settings: MethodSettings, seed: int) -> Optimizer:
    from simwright.tools.selection.risk import selector_type
    from simwright.tools.selection.selectors import IndifferenceZoneSelector

    alternatives, initial = task.alternatives, task.initial_replications
    if task.guarantee:
        order = generator(seed, "order").permutation(len(alternatives.designs))
        return IndifferenceZoneSelector(alternatives, initial, task.guarantee, order)
    rng = generator(seed, task.segment, name)
    rule = build_rule(name, settings, alternatives.predicted_losses, rng)
    order_rng = generator(seed, task.segment, "order")
    return selector_type(alternatives)(alternatives, rule, initial, order_rng)


METHODS = {
    name: Method(partial(_build, name), summary, settings)
    for name, summary, settings in (
        (
            "auto",
            "Learns how far common seeds and each predictor help, and uses them.",
            GceiSettings,
        ),
        ("equal", "The same number of replications for every alternative.", MethodSettings),
        ("ocba", "Optimal computing budget allocation.", OcbaSettings),
        ("eos", "Epsilon optimal sampling, with or without predictors.", EosSettings),
        ("sample", "OCBA with a prior from a mixture over the predictions.", SampleSettings),
        (
            "kn",
            "Sequential screening on common random numbers, to a stated confidence and tolerance.",
            KnSettings,
        ),
    )
}
USES_PREDICTIONS = ("auto", "eos", "sample")
