"""An experiment's plan and trials, as its journal stores them.

The plan holds the contents of the experiment's files, so that neither a resume nor a report depends
on them.
"""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from simwright.agents.user_prompts import UserPromptSet, restore_prompts
from simwright.core.contract import CallContext, Json
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import CastList
from simwright.core.seeds import derive_seed
from simwright.prompts.loader import SHIPPED, PromptSet
from simwright.runtime.experiments.spec import ExperimentSpec
from simwright.tools.experiments import FINALISTS, HalvingRound, halving_rounds, split_cases

# Format 2 added system prompts, judges, revisions and removed contenders.
PLAN_FORMAT = 2
# The kinds of record in an experiment's journal, beside its model calls.
EXPERIMENT, TRIAL, ENDING = "experiment", "experiment_trial", "experiment_ending"
# The names under which a custom task's templates join the shipped ones.
QUESTION, SYSTEM = "question", "system"
# These settings affect how replies are obtained and not what they are, so they may change midway.
# A chat model's label is among them, since it depends on the order in which models are passed.
ADJUSTABLE = frozenset(
    "base_url api_key_env max_calls max_tokens max_cost input_price output_price concurrency "  # noqa: SIM905
    "requests_per_minute reply_tokens_parameter timeout retries retry_wait chat_model".split()
)
ContenderForm = Literal["model", "rule", "random"]
# The indices of a trial's contender, case and replication.
TrialKey = tuple[int, int, int]
_TRIAL_KEY = re.compile(r"(\d+)/(\d+)/(\d+)")


class Contender(BaseModel):
    """One combination of the factors.

    `levels` holds its level's name in each factor, and `keys` its changes to `[model]`. A
    `revision` is a proposed wording of the prompt that is being improved, as a template. One that
    the experiment no longer lists keeps its place, and `removed` then says what shaped its replies.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    levels: dict[str, str]
    player: ContenderForm
    keys: Json = {}
    cast: CastList | None = None
    revision: str | None = None
    removed: Json | None = None


class ExperimentCase(BaseModel):
    """One input on which the contenders are tried. `text` and `expected` are for the report."""

    model_config = ConfigDict(frozen=True)

    name: str
    text: str = ""
    expected: str = ""
    data: Json = {}

    @property
    def fields(self) -> Json:
        """The values that a custom task's templates are filled with."""
        return {"case": self.data} | self.data


class ExperimentTrial(BaseModel):
    """The outcome of one contender on one replication of one case.

    It put `asked` questions to a model. If it has an `error`, it has no outputs. `code` is the
    digest of the user's scorer, so that a changed scorer scores the replies again. `feedback` is
    the scorer's comment, and `is_cut` says that the length limit ended a reply in free text.
    """

    outputs: dict[str, float] = {}
    answer: str = ""
    asked: int = 0
    unusable: int = 0
    error: str | None = None
    code: str = ""
    feedback: str = ""
    is_cut: bool = False


class JudgePlan(BaseModel):
    """The judge's changes to `[model]`, and its templates as `PromptSet` stores them."""

    keys: Json
    prompts: Json


class ImprovementPlan(BaseModel):
    """The name of the template to improve, and the proposer's changes to `[model]`.

    `pick` is the contender that the search chose, once it has ended. It is the first contender,
    which has the starting text, only if no usable revision was proposed.
    """

    template: str
    keys: Json
    pick: int | None = None


class ExperimentPlan(BaseModel):
    """An experiment with all of its files read in.

    `prompts` holds each variant as `PromptSet` stores it, and `systems` each system prompt. `code`
    is a digest of the user's Python. A contender's index is part of its trials' journal keys, so it
    never changes. `scorer` and `given_cases` are objects from a call in Python, and are not stored.
    `chat_sampling` has the settings that each passed chat model holds itself, by its label.
    """

    format: int = PLAN_FORMAT
    spec: ExperimentSpec
    objective: str
    maximize: bool
    contenders: list[Contender]
    cases: list[ExperimentCase]
    prompts: dict[str, Json]
    systems: dict[str, str] = {}
    chat_sampling: dict[str, dict[str, str]] = {}
    judge: JudgePlan | None = None
    improvement: ImprovementPlan | None = None
    code: str = ""
    notes: list[str] = []
    scorer: Callable[..., Any] | None = Field(default=None, exclude=True)
    given_cases: list[Any] | None = Field(default=None, exclude=True)

    def changed(self, **fields: Any) -> "ExperimentPlan":
        """Return a copy with these fields replaced, and with nothing cached."""
        return ExperimentPlan(**dict(self) | fields)

    @property
    def compared(self) -> list[int]:
        """The contenders that enter the first round."""
        if self.improvement:
            return sorted({0, self.improvement.pick or 0})
        return [index for index, contender in enumerate(self.contenders) if not contender.removed]

    @cached_property
    def halving_rounds(self) -> list[HalvingRound]:
        """The rounds of successive halving. Without screening there is only one."""
        spec, cases = self.spec, len(self.cases)
        size = FINALISTS if self.improvement else len(self.compared)
        rounds = halving_rounds(size, cases, spec.replications, spec.seed, spec.adaptive)
        if self.improvement:
            return [replace(rounds[0], cases=split_cases(cases, spec.seed).confirming)]
        return rounds

    @cached_property
    def judge_digest(self) -> str:
        """A digest of all that shapes the verdicts, so that another judge is never given them."""
        if not (self.judge and self.spec.judge):
            return ""
        settings = self.model_with(self.judge.keys)
        parts = [
            self.spec.judge.model_dump(exclude={"model", "prompt"}, exclude_defaults=True),
            settings.model_dump(exclude=set(ADJUSTABLE), exclude_defaults=True),
            self.chat_sampling.get(settings.chat_model or ""),
            overridden_texts(self.judge.prompts),
        ]
        return digest(parts)

    def model_with(self, keys: Json) -> ModelSettings:
        """Return `[model]` with some changes."""
        assert self.spec.model, "whatever uses a model needs the [model] table"
        return self.spec.model.overridden(keys)

    def settings(self, contender: Contender) -> ModelSettings | None:
        """Return the contender's model settings, or None if it is not a model."""
        return self.model_with(contender.keys) if contender.player == "model" else None

    def models_used(self) -> list[ModelSettings]:
        """Return the settings of every model that may be called, in whichever role."""
        contenders = [self.contenders[index] for index in self.compared]
        personas = (p for c in contenders if c.cast for p in c.cast.personas)
        tables = [c.keys for c in contenders if c.player == "model"]
        tables += [p.model for p in personas if isinstance(p.model, dict)]
        tables += [part.keys for part in (self.judge, self.improvement) if part]
        distinct = {repr(keys): keys for keys in tables}.values()
        return [self.model_with(keys) for keys in distinct if self.spec.model]

    @property
    def needs_python(self) -> bool:
        """Whether it has a scorer or a chat model that only a call in Python can supply."""
        return self.spec.is_scored_from_python or any(m.chat_model for m in self.models_used())

    def prompt_set(self, contender: Contender) -> PromptSet:
        """Return the contender's templates, with its system prompt and its revision."""
        stored = self.prompts.get(contender.levels.get("prompts", ""))
        prompts, more = restore_prompts(stored) if stored else SHIPPED, {}
        if system := self.system_of(contender):
            more[SYSTEM] = system
        if self.improvement and contender.revision is not None:
            more[self.improvement.template] = contender.revision
        return UserPromptSet(prompts.overrides | more, prompts.texts) if more else prompts

    def system_of(self, contender: Contender) -> str:
        """Return the template of the contender's system prompt, which is empty if it has none."""
        return self.systems.get(contender.levels.get("system", ""), "")

    def revised(self, template: str) -> Contender:
        """Return the next contender of an improvement: the first, with another wording."""
        name = f"revision {len(self.contenders)}"
        return self.contenders[0].model_copy(update={"name": name, "revision": template})

    def context(self, contender: int, case: int, replication: int) -> CallContext:
        """Return a trial's journal key, and its seed, which is the same for every contender."""
        seed = derive_seed(self.spec.seed, "trial", case, replication)
        return CallContext(f"{contender}/{case}/{replication}", seed)

    def stored(self) -> dict[str, Any]:
        """Return the plan as JSON for the journal."""
        return self.model_dump(mode="json") | {"format": PLAN_FORMAT}


def trial_of(key: str) -> TrialKey | None:
    """Return the trial that a journal key belongs to. A judge's or a proposer's call has none."""
    match = _TRIAL_KEY.match(key)
    return (int(match[1]), int(match[2]), int(match[3])) if match else None


def overridden_texts(stored: Json) -> dict[str, str]:
    """Return the user's own templates in a stored set of prompts."""
    return {name: stored["texts"][name] for name in stored["own"]}


def digest(value: object) -> str:
    """Return a short digest of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
