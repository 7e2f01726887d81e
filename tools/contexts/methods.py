"""The offline methods by name, their settings, and where each one simulates.

Checking a study imports this module, so the learners, which need SciPy, are imported on first use.
"""

from functools import partial
from typing import Any

from pydantic import Field

from simwright.core.contract import Optimizer
from simwright.core.method import Method, MethodSettings
from simwright.tools.contexts.task import PolicyTask, TrainingPlan
from simwright.tools.selection.methods import SampleSettings

# The most training contexts by default. A Gaussian process costs the cube of their number.
_MAX_GP_CONTEXTS, _MAX_TABLE_CONTEXTS = 500, 5000


class ContextualOcbaSettings(MethodSettings):
    """The settings of `ocba`."""

    opening: int | None = Field(
        default=None,
        ge=2,
        description="initial replications of each design in each context; by default 2 to 5",
    )
    neighbours: int | None = Field(
        default=None,
        ge=1,
        description="how many training contexts are averaged for a context that was not "
        "simulated; by default cross-validation chooses",
    )


class NearestSettings(ContextualOcbaSettings):
    """The settings of `nearest` and `equal`."""

    sites: int | None = Field(
        default=None,
        ge=1,
        le=20_000,
        description="how many contexts to simulate; by default this suits the budget",
    )


class KrigingSettings(MethodSettings):
    """The settings of `gp`."""

    sites: int | None = Field(
        default=None,
        ge=2,
        le=2000,
        description="the most contexts to simulate; by default 64 per variable, up to 500",
    )


class TwoStageSettings(KrigingSettings, SampleSettings):
    """The settings of `sample`. `sites` is for the offline stage, and the rest for decisions."""


def training_plan(name: str, task: PolicyTask, settings: Any) -> TrainingPlan:
    """Return a method's number of training contexts and its initial replications.

    By default these take a third of the budget, which leaves the rest for close choices.
    """
    distribution, per_design = task.distribution, task.budget // len(task.alternatives)
    listed = len(distribution.support.contexts) if distribution.support else 0
    if name in ("gp", "sample"):
        width = len(distribution.domain.columns)
        contexts = settings.sites or min(64 * width, _MAX_GP_CONTEXTS)
        contexts = min(contexts, listed or contexts)
        initial = min(max(per_design // 6, width + 2), 16 * (width + 1), contexts)
        return TrainingPlan(contexts, initial, 1 if task.deterministic else 2)
    if name == "ocba":
        assert listed, "a study with ranges is refused for this method"
        contexts = listed
    else:
        cost = 1 if task.deterministic else 3 * (settings.opening or 2)
        affordable = min(max(per_design // cost, 2), _MAX_TABLE_CONTEXTS)
        default = len(distribution.rows) if name == "equal" and distribution.rows else affordable
        contexts = settings.sites or default
        contexts = min(contexts, listed or contexts)
    replications = settings.opening or min(max(per_design // (4 * contexts), 2), 5)
    return TrainingPlan(contexts, contexts, 1 if task.deterministic else replications)


def _build(name: str, task: PolicyTask, settings: Any, seed: int) -> Optimizer:
    from simwright.tools.contexts import allocation

    plan = training_plan(name, task, settings)
    if name == "gp":
        return allocation.ContextualKnowledgeGradient(task, plan, seed)
    if name == "sample":
        learner = allocation.ContextualKnowledgeGradient(task, plan, seed)
        online = settings.model_dump(exclude={"sites"})
        learner.name, learner.sample = name, SampleSettings(**online)
        return learner
    if name == "equal":
        return allocation.ContextualEqualAllocation(name, task, plan, seed, settings.neighbours)
    return allocation.ContextualOcba(name, task, plan, seed, settings.neighbours)


METHODS = {
    "ocba": Method(
        partial(_build, "ocba"),
        "Contextual OCBA: replications go where a likely context's choice is close.",
        ContextualOcbaSettings,
    ),
    "equal": Method(
        partial(_build, "equal"),
        "The same number of replications for each design in each context.",
        NearestSettings,
    ),
    "gp": Method(
        partial(_build, "gp"),
        "A Gaussian process for each design, sampled by the knowledge gradient.",
        KrigingSettings,
    ),
    "sample": Method(
        partial(_build, "sample"),
        "SAMPLE: a predictor is learned as by gp, and decisions allocate by OCBA on its mixture.",
        TwoStageSettings,
    ),
    "nearest": Method(
        partial(_build, "nearest"),
        "Contextual OCBA at chosen contexts, and nearest neighbours between them.",
        NearestSettings,
    ),
}
