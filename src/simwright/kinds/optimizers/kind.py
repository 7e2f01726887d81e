"""The kind of study that the optimiser tools drive. An agent chooses each method and its share."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.descent import POLICY_METHOD
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.search_records import MetricWeights
from simwright.report.presenter import Page
from simwright.report.search import VariableSearchPresenter
from simwright.runtime.evaluators.simulator import SimulatorEvaluator, open_simulator
from simwright.runtime.execution.jobs import Runner
from simwright.runtime.journal import Journal
from simwright.runtime.kind import AnswerDetails, Kind, Setup, StudyInput, kind_of_study
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.spec import StudySpec
from simwright.runtime.unused_keys import UnusedKey, unused_workers
from simwright.runtime.variable_search import VariableSearch

# The journal's record of one reply of the built-in agent, and the author of a reply by rule.
AGENT_STEP, RULES = "agent_step", "rules"


class OptimizersKind(VariableSearch):
    """A search over variables that follows no schedule of its own."""

    name = "optimizers"
    graph = "simwright.graphs.optimizers.resume"
    presenter = "simwright.kinds.optimizers.kind:OptimizersPresenter"
    evaluator = "simwright.kinds.optimizers.kind:open_continuing_simulator"
    version = 2
    amendable_keys = Kind.amendable_keys
    supports_ask_and_tell = False
    paired_methods = ("auto",)

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the study as a search. Refuse one whose keys make it another kind."""
        if not issubclass(marked := kind_of_study(study), VariableSearch):
            raise InputError(
                f"The optimiser tools search a simulator's variables, and this is a {marked.name} "
                "study. Run it with simwright.run, or with simwright.study_graph in a graph."
            )
        return super().read(study)

    @classmethod
    def chosen(cls, spec: StudySpec, samples: int, stored_descent: Json) -> VariableSearch:
        """Return this kind, whatever method the study names."""
        return cls(stored_descent)

    def prepare_problem(self, setup: Setup, folder: Path) -> Problem:
        """Add the trained policy that the study's settings name, since no tool reads a file."""
        inputs = setup.problem.descent
        name = setup.spec.settings.get(POLICY_METHOD, {}).get("policy")
        if not (name and isinstance(name, str)) or name in inputs.policies:
            return setup.problem
        from simwright.tools.descent.policy_file import read_policy_text

        policies = {name: read_policy_text(name, folder)}
        return replace(setup.problem, descent=replace(inputs, policies=policies))

    def unused_keys(self, setup: Setup) -> Iterator[UnusedKey]:
        """Yield the keys that would choose or plan the search, which the agent does instead."""
        spec = setup.spec
        yield from super().unused_keys(setup)
        yield from unused_workers(spec)
        is_set = {
            "method": spec.method != "auto",
            "planning": spec.planning == "thorough",
            "metric_weights": spec.metric_weights != MetricWeights(),
        }
        for key in filter(is_set.get, is_set):
            yield UnusedKey(key, "the calls of the tools choose the methods", refused=True)
        if spec.start is not None:
            yield UnusedKey("start", "a descent starts from the best design so far", refused=True)
        if spec.model:
            reason = "the tools call no model, and simwright.optimizer_agent is given its own"
            yield UnusedKey("model", reason, refused=True)

    def check_endpoints(self, setup: Setup, stored_study: Json | None = None) -> None:
        """Need no key, since the study's own model is never called."""

    def prompts_in_use(self, setup: Setup, folder: Path) -> set[str]:
        """Return the prompts of the built-in agent."""
        return {"optimizer_system", "optimizer_task", "optimizer_repair"}

    def store(self, journal: Journal, setup: Setup) -> None:
        """Name the kind in the journal, since no key of the study marks it."""
        Kind.store(self, journal, setup)
        super().store(journal, setup)

    def answer_details(self, journal: Journal, spec: StudySpec, finished: bool) -> AnswerDetails:
        """Say who made the built-in agent's calls, if it made any."""
        authors = [step["author"] for _, step in journal.each(AGENT_STEP)]
        models = [author for author in authors if author != RULES]
        return AnswerDetails({"planner": (models or authors)[-1]} if authors else {})


class OptimizersPresenter(VariableSearchPresenter):
    """Presents a search that was made by calls of the optimiser tools."""

    def page(self, answer: Answer) -> Page:
        """Return the sections that every search has, and say who chose the methods."""
        page = self.search_page(answer, "chosen by calls of the optimiser tools", [], [])
        return replace(page, planner=answer.planner)


@contextlib.contextmanager
def open_continuing_simulator(
    setup: Setup, run: Run, runner: Runner | None, progress: Progress
) -> Iterator[SimulatorEvaluator]:
    """Open an evaluator that judges failures by the whole segment, and not by one tool call."""
    with open_simulator(setup, run, runner, progress) as evaluator:
        start = run.segment.start
        evaluator.continue_after([row for p, row in run.evaluations.items() if p >= start])
        yield evaluator
