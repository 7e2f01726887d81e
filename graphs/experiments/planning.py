"""The planning task: a search's planning loop on a study's replicas, which all contenders share.

The score is that of the planner's last accepted schedule, on ensembles that it never saw. A
search's final choice, which may keep the default method, is made by a rule and is left out.
"""

import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from simwright.agents.roles.planning import Baselines, PlanningView, Proposal
from simwright.core.contract import CallContext, Json, Request, Result
from simwright.core.schedule import Stage, format_schedule
from simwright.core.search_records import MetricWeights, RehearsedSchedule
from simwright.core.seeds import generator, subcontext
from simwright.graphs.experiments.task import ActiveTrial, ExperimentTask, UsageForecast
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.bench import RehearsalBench
from simwright.graphs.search.discovery import discover
from simwright.graphs.search.effort import EFFORTS, PROMPT_TOKENS, REPLY_TOKENS
from simwright.graphs.search.planning import PlanningNodes, PlanningState, run_planning
from simwright.kinds.search.kind import SearchKind
from simwright.runtime.experiments.plan import (
    Contender,
    ExperimentCase,
    ExperimentPlan,
    ExperimentTrial,
)
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Setup
from simwright.runtime.problem_spec import build_problem
from simwright.runtime.progress import Progress
from simwright.runtime.run import Segment
from simwright.runtime.spec import StudySpec
from simwright.tools.rehearsal.schedules import Rehearsed
from simwright.tools.replicas.ensemble import Replicas
from simwright.tools.replicas.fit import fit_replicas
from simwright.tools.replicas.learner import QUICK
from simwright.tools.threads import one_torch_thread

EFFORT = EFFORTS["quick"]
# A rehearsal keeps state and sets torch's threads, so only one is made at a time.
_REHEARSING = threading.Lock()


class _RehearsalRun(ActiveRun):
    """As much of a run as a bench needs. It has no driver, since it simulates nothing."""

    def __init__(self, case: ExperimentCase, index: int, seed: int, journal: Journal) -> None:
        self.spec = StudySpec.model_validate(case.data["study"] | {"seed": seed})
        self.problem = self.informed = build_problem(self.spec)
        rows = [Result(Request(design), values=values) for design, values in case.data["rows"]]
        self.setup = Setup(SearchKind(), self.spec, self.problem, rows)
        self.journal, self.progress = journal, Progress()
        budget, version = self.spec.budget, SearchKind.version
        self.segment = Segment(
            index=index, start=0, size=budget, budget=budget, graph_version=version
        )

    @cached_property
    def benches(self) -> tuple[RehearsalBench, RehearsalBench]:
        """The bench to plan on, and another with other ensembles and noise, to score on."""
        rows, context = self.setup.history, self.context("replicas")

        def learn() -> Json:
            skeleton = discover(self.problem, rows, None, self.journal, context)
            with one_torch_thread():
                return fit_replicas(self.problem, [skeleton], rows, QUICK, context.seed).to_json()

        replicas = Replicas.from_json(self.once("replicas", "", Json, learn))
        total = self.setup.budget(self.spec.budget).search
        plan, test = (
            _LockedBench(self, key, replicas, rows, total, EFFORT) for key in ("plan", "test")
        )
        return plan, test


class _LockedBench(RehearsalBench):
    def _rehearse(self, proposed: list[Stage]) -> tuple[list[Stage], Rehearsed]:
        with _REHEARSING:
            return super()._rehearse(proposed)


@dataclass(kw_only=True)
class _ContenderPlanning(PlanningNodes):
    """The planning nodes, with a contender in each role and no rule to fall back on."""

    active: ActiveTrial

    def _role(self, contract: Any, name: str, model_form: Any, rule_form: Any) -> Any:
        if client := self.active.client:
            return lambda *inputs: self.active.ask(lambda: model_form(client, *inputs))
        guess = _random_baselines if name == "baseline picker" else _random_schedule
        return rule_form if self.active.contender.player == "rule" else guess

    def _context(self, state: PlanningState, *path: str | int) -> CallContext:
        return subcontext(self.active.context, *path)

    def _journal_trial(self, state: PlanningState, name: str, trial: RehearsedSchedule) -> None:
        """Journal nothing, since only a search's report reads these records."""


class PlanningExperimentTask(ExperimentTask):
    """Scores a planned schedule. A trial fails if any question gets no usable reply."""

    def __init__(self, plan: ExperimentPlan, folder: Path) -> None:
        super().__init__(plan, folder)
        self._studies: list[_RehearsalRun] = []

    def prepare(self, journal: Journal, progress: Progress) -> None:
        """Learn each study's replicas, on a skeleton from its causes or its data."""
        for index, case in enumerate(self.cases):
            progress.phase(f"Learning the replicas of {case.name}")
            self._studies.append(study := _RehearsalRun(case, index, self.plan.spec.seed, journal))
            study.benches  # noqa: B018 - built here, before the threads share them

    def forecast(self, contender: Contender) -> UsageForecast:
        """Assume calls for the baselines, a first schedule, and its revisions."""
        calls = 2 + EFFORT.plan.revisions
        return UsageForecast(calls, calls * PROMPT_TOKENS, calls * REPLY_TOKENS)

    def play(self, trial: ActiveTrial) -> ExperimentTrial:
        """Plan a schedule, and rehearse it on fresh ensembles."""
        study = self._studies[trial.case]
        bench, test = study.benches
        configured = study.spec.metric_weights
        weights = configured if isinstance(configured, MetricWeights) else MetricWeights()
        nodes = _ContenderPlanning(study, bench, EFFORT.plan, weights, active=trial)
        state = run_planning(nodes)
        scored = test.trial({"stages": state["accepted"]["stages"]}, np.arange(test.size), weights)
        outputs = {"score": scored.score} | {m: scored.metrics[m] for m in ("final", "anytime")}
        return ExperimentTrial(outputs=outputs, answer=format_schedule(scored.stages))


def _random_baselines(view: PlanningView, context: CallContext) -> Baselines:
    return Baselines(methods=generator(context.seed).permutation([*view.methods])[:3].tolist())


def _random_schedule(view: PlanningView, context: CallContext) -> Proposal:
    rng = generator(context.seed)
    methods = rng.choice([*view.methods], rng.integers(1, 4)).tolist()
    stages = [Stage(method=method, evaluations=int(rng.integers(1, 10))) for method in methods]
    return Proposal(stages=stages, reason="A random guess.")
