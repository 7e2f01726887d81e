"""An experiment with its files read in, so that neither a resume nor a report depends on them."""

from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from simwright.core.contract import CallContext, Json
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import CastList
from simwright.core.seeds import derive_seed
from simwright.runtime.experiments.spec import EXPERIMENT_FORMAT, ExperimentSpec
from simwright.tools.experiments.allotting import Heat, heats

# The kinds of record in an experiment's journal, beside its model calls.
EXPERIMENT, TRIAL, ENDING = "experiment", "experiment_trial", "experiment_ending"
# The name under which a custom task's template joins the shipped ones.
QUESTION = "question"
Player = Literal["model", "rule", "random"]


class Contender(BaseModel):
    """One combination. `levels` holds its name in each factor, and `keys` its `[model]` changes."""

    model_config = ConfigDict(frozen=True)

    name: str
    levels: dict[str, str]
    player: Player
    keys: Json = {}
    cast: CastList | None = None


class Case(BaseModel):
    """One thing to be tried on. `text` and `expected` are for the report."""

    model_config = ConfigDict(frozen=True)

    name: str
    text: str = ""
    expected: str = ""
    data: Json = {}


class Trial(BaseModel):
    """One contender's go at one replication of one case.

    It put `asked` questions to a model. If it has an `error`, it has no outputs. `code` is the
    digest of the user's scorer, so that a mended one scores again.
    """

    outputs: dict[str, float] = {}
    answer: str = ""
    asked: int = 0
    unusable: int = 0
    error: str | None = None
    code: str = ""


class Plan(BaseModel):
    """`prompts` holds each variant as `PromptSet` stores it. `code` digests the user's Python."""

    format: int = EXPERIMENT_FORMAT
    spec: ExperimentSpec
    objective: str
    maximize: bool
    contenders: list[Contender]
    cases: list[Case]
    prompts: dict[str, Json]
    code: str = ""
    notes: list[str] = []

    @cached_property
    def heats(self) -> list[Heat]:
        """Who is tried on what."""
        spec = self.spec
        sizes = len(self.contenders), len(self.cases), spec.replications
        return heats(*sizes, spec.seed, spec.adaptive)

    def settings(self, contender: Contender) -> ModelSettings | None:
        """The contender's model, unless it has none."""
        model = self.spec.model
        return model.overridden(contender.keys) if model and contender.player == "model" else None

    def context(self, contender: int, case: int, replication: int) -> CallContext:
        """A trial's place in the journal. Its seed is the same for every contender."""
        seed = derive_seed(self.spec.seed, "trial", case, replication)
        return CallContext(f"{contender}/{case}/{replication}", seed)

    def stored(self) -> dict[str, Any]:
        """As the journal keeps it."""
        return self.model_dump(mode="json")
