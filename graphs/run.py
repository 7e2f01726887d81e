"""What the nodes of every graph work with. A graph's state holds only small JSON values."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import TypeAdapter

from simwright.core.contract import CallContext, Result
from simwright.core.errors import RunPaused
from simwright.core.method import Method, MethodCall
from simwright.core.registry import find_method
from simwright.core.seeds import derive_seed
from simwright.runtime.driver import Driver
from simwright.runtime.execution.jobs import Runner
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.segments import budget_of
from simwright.runtime.stopping import Stopping
from simwright.runtime.variable_search import DEFAULT_METHOD
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.typed import method_tool

if TYPE_CHECKING:
    from simwright.agents.models.client import ModelClient, ModelPool

Value = TypeVar("Value")


@dataclass(frozen=True)
class Reviewer:
    """The values at which a person wants the run to stop, and their reply on one of them."""

    pause_at: Collection[str] = ()
    reply: tuple[str, Any] | None = None


class ActiveRun:
    """One segment of a run in progress: its study, budget, journal, driver and models.

    Attributes:
        record: The read-only view of the whole run.
        search_end: The position at which the segment's search must end.
        stopping: The rules that may end the search before `search_end`.
        informed: The problem, with the skeleton that the run has found if the study gives none.
        roles: The roles that the user has replaced.
        reviewer: Who can be asked about a value. See `graphs/reviews.py`.
    """

    def __init__(self, setup: Setup, record: Run, driver: Driver, progress: Progress) -> None:
        self.setup, self.spec, self.problem = setup, setup.spec, setup.problem
        self.record, self.journal, self.segment = record, record.journal, record.segment
        self.driver, self.progress = driver, progress
        self.budget = budget_of(self.segment, setup)
        self.search_end = self.segment.start + self.budget.search
        self.informed = self.problem
        settings = self.structured if "min_gain" in setup.kind.stopping_keys else None
        self.stopping = Stopping(setup, driver, self.budget, settings, self.note)
        self.roles, self.reviewer = setup.roles, Reviewer()

    def context(self, *path: str | int) -> CallContext:
        """Return the journal key and the seed of a place in this segment."""
        key = "/".join(map(str, (self.segment.index, *path)))
        return CallContext(key, derive_seed(self.spec.seed, key))

    def method_call(
        self, name: str, method: Method, task: Any, evaluations: int, seed: int = 0
    ) -> MethodCall:
        """Call a method's typed tool with the study's settings for that method."""
        tool = method_tool(name, method, task, seed)
        return tool({**self.spec.settings.get(name, {}), "evaluations": evaluations})

    def results_before(self, position: int) -> list[Result]:
        """Return the run's own results before a position, without the study's history."""
        return list(self.driver.results_by_position(end=position).values())

    def known_results(self, position: int) -> list[Result]:
        """Return the study's history, followed by the run's results before a position."""
        return [*self.setup.history, *self.results_before(position)]

    def keep(self, kind: str, key: str, value: dict[str, Any]) -> None:
        """Journal a record under this segment."""
        self.journal.put(kind, self.context(key).key, value)

    def once(self, kind: str, key: str, form: type[Value], compute: Callable[[], Value]) -> Value:
        """Return the journalled value, and compute and journal it first if it is not there.

        The value is always read back from JSON, so a resumed run sees what an uninterrupted one
        does.
        """
        if self.journal.get(kind, self.context(key).key) is None:
            self.keep(kind, key, {"value": TypeAdapter(form).dump_python(compute(), mode="json")})
        return self.recall(kind, key, form)

    def recall(self, kind: str, key: str, form: type[Value]) -> Value:
        """Return a value that `once` has journalled."""
        stored = self.journal.get(kind, self.context(key).key) or {}
        return TypeAdapter(form).validate_python(stored["value"])

    def note(self, key: str, text: str) -> None:
        """Show the user a note now, and again with the answer."""
        if self.journal.get("note", self.context(key).key) is None:
            self.progress.say(text)
            self.keep("note", key, {"text": text})

    @cached_property
    def models(self) -> "ModelPool | None":
        """The study's language models, if it names any."""
        from simwright.agents.models.client import ModelPool

        if not (model := self.spec.model):
            return None
        on_call = self.progress.model_called
        return ModelPool(model, self.journal, prompts=self.setup.prompts, on_call=on_call)

    @property
    def structured(self) -> StructuredSettings:
        """The default search's settings, which apply to every model of the run's results."""
        return StructuredSettings.model_validate(self.spec.settings.get(DEFAULT_METHOD, {}))

    @property
    def client(self) -> "ModelClient | None":
        """The client of the study's main language model, if it names one."""
        return self.models.client() if self.models else None

    def close(self) -> None:
        """Close model connections. They reopen on demand."""
        if models := vars(self).pop("models", None):
            models.close()

    def rebind(self, record: Run) -> None:
        """Continue the same segment with a journal that was reopened."""
        self.journal, self.record = record.journal, record
        self.driver.rebind(record)
        self.close()

    def search(
        self, key: str, phase: str, method: str, start: int, until: int, form: Method | None = None
    ) -> int:
        """Run a search method from position `start` to `until`. Return the position reached.

        A kind may give its own `form` of the method that has this name.
        Its last replications may still be in flight, so that no worker waits for the next stage.
        """
        seed = self.context("search").seed
        call = self.method_call(
            method, form or find_method(method), self.informed, until - start, seed
        )
        position = self.driver.advance(key, call, until, phase=phase, wait=False)
        self.stopping.after_search(key, until)
        return position

    def restore_budget(self) -> None:
        """Undo any early stop's changes. Ask and tell takes one object through the steps again."""
        self.budget, self.stopping.search_stop = budget_of(self.segment, self.setup), None
        self.search_end = self.segment.start + self.budget.search

    def end_search(self) -> None:
        """If the search was stopped early, shrink the rest of the run to suit, and say why."""
        if self.stopping.search_stop:
            self.budget = self.stopping.shares()
            self.note("stopped", self.stopping.explanation())

    def note_time_limit(self) -> None:
        """After the confirmation, say whether the time limit cut it short, or was passed."""
        notes = {"stopped": self.stopping.explanation(), "late": self.stopping.overrun()}
        for key, text in notes.items():
            if text:
                self.note(key, text)


def graph_of(setup: Setup) -> ModuleType:
    """Return the module whose `WORKFLOW` takes this study to its answer."""
    return import_module(setup.kind.graph)


def run_graph(run: ActiveRun) -> None:
    """Run the segment's workflow by itself, for a caller that opens and publishes the run."""
    graph = graph_of(run.setup)
    with graph.open_graph(run) as start:
        graph.WORKFLOW.invoke(*start)


@contextmanager
def open_driver(
    setup: Setup, run: Run, runner: Runner | None, progress: Progress
) -> Iterator[Driver]:
    """Open the evaluator that the study's kind names, and yield a driver over it."""
    with resolve_name(setup.kind.evaluator)(setup, run, runner, progress) as evaluator:
        driver = Driver(run, evaluator, progress)
        try:
            yield driver
        except RunPaused:
            driver.save_running()
            raise
