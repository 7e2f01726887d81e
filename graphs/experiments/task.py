"""The interface of an experiment's task, and what a task is given for one trial."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, TypeVar

from simwright.agents.models.client import ModelClient, ModelPool, UnusableReply
from simwright.core.contract import CallContext
from simwright.prompts.loader import PromptSet
from simwright.runtime.experiments.plan import (
    Contender,
    ExperimentCase,
    ExperimentPlan,
    ExperimentTrial,
)
from simwright.runtime.journal import Journal
from simwright.runtime.progress import Progress

Reply = TypeVar("Reply")


class UsageForecast(NamedTuple):
    """The expected calls and tokens of one trial by a model, not counting repairs."""

    calls: float
    input_tokens: float
    output_tokens: float


@dataclass
class ActiveTrial:
    """A trial that is running. It counts its questions, and keeps why any had no usable reply."""

    contender: Contender
    case: int
    context: CallContext
    models: ModelPool | None
    client: ModelClient | None
    asked: int = 0
    faults: tuple[str, ...] = ()

    def ask(self, question: Callable[[], Reply]) -> Reply:
        """Return the reply to a question. An UnusableReply is recorded and raised again."""
        self.asked += 1
        try:
            return question()
        except UnusableReply as error:
            self.faults += (str(error),)
            raise


class ExperimentTask:
    """Runs trials, on any number of threads. The experiment's paths start from `folder`."""

    def __init__(self, plan: ExperimentPlan, folder: Path) -> None:
        self.plan, self.cases = plan, list[ExperimentCase](plan.cases)
        self._prompts: dict[tuple[str | None, ...], PromptSet] = {}

    def prompts(self, contender: Contender) -> PromptSet:
        """Return the prompts that a contender uses."""
        key = contender.levels.get("prompts"), contender.levels.get("system"), contender.revision
        return self._prompts.get(key) or self._prompts.setdefault(
            key, self.plan.prompt_set(contender)
        )

    def within(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which the user's code must run."""
        return contextlib.nullcontext()

    def prepare(self, journal: Journal, progress: Progress) -> None:
        """Do the work that all contenders share."""

    def forecast(self, contender: Contender) -> UsageForecast:
        """Return a model contender's expected usage per trial, averaged over the cases."""
        raise NotImplementedError

    def play(self, trial: ActiveTrial) -> ExperimentTrial:
        """Run one trial. An UnusableReply that escapes makes it a failed trial."""
        raise NotImplementedError


def load_task(plan: ExperimentPlan, folder: Path) -> ExperimentTask:
    """Return the plan's task. Each is imported on demand, since the planning task needs torch."""
    name = plan.spec.task
    module = import_module(f"simwright.graphs.experiments.{name}")
    task: ExperimentTask = getattr(module, f"{name.capitalize()}ExperimentTask")(plan, folder)
    return task
