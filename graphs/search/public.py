"""Causal discovery and planning as graphs of their own, which work from a study's history.

Neither calls a simulator. Each run has a journal, which keeps the replies of models and of users'
roles. `graphs/stepwise.py` describes the graphs' shape.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from typing_extensions import TypedDict

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.schedule import format_schedule
from simwright.core.search_records import Plan
from simwright.core.skeleton import Skeleton
from simwright.graphs.public import PublicBuilder, advising_graph_caller
from simwright.graphs.run import ActiveRun
from simwright.graphs.search import discovery, formula_steps
from simwright.graphs.search.effort import MIN_WITH_MODEL
from simwright.graphs.stepwise import Opening, Steps, build_stepwise
from simwright.graphs.study_source import StudySource
from simwright.graphs.workflow import NextStep
from simwright.kinds.search.kind import SearchKind, refuse_risk
from simwright.runtime.driver import Driver
from simwright.runtime.evaluators.ask_tell import AskTellEvaluator
from simwright.runtime.folder import JOURNAL, locked_journal, new_journal
from simwright.runtime.graph_folders import settle
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.segments import begin_run


class DiscoveryInput(TypedDict, total=False):
    """The study keys that the input of the discovery graph may replace."""

    description: str
    history: list[dict[str, Any]]
    outputs: dict[str, str] | list[str]
    seed: int


class DiscoveryOutput(TypedDict, total=False):
    """What causes what, and how.

    `skeleton` has the `causes` of each node, their `source`, and `notes` on any repairs. Each entry
    of `mechanisms` has one author's `proposal`, what was `dropped` from it, and its `fit`.
    """

    skeleton: dict[str, Any] | None
    mechanisms: list[dict[str, Any]] | None
    run_folder: str | None


class PlanningInput(DiscoveryInput, total=False):
    """The study keys that the input of the planning graph may replace."""

    budget: int
    causes: dict[str, list[str]]
    planning: str
    metric_weights: dict[str, float] | str


class PlanningOutput(TypedDict, total=False):
    """`plan` has the `schedule` as a study's `method` takes it, the `reason`, and its `planner`."""

    plan: dict[str, Any] | None
    run_folder: str | None


def write_formulas(run: ActiveRun, state: Json) -> Json:
    """Gather the formulas for the skeleton's nodes, and fit them to the history."""
    return {"mechanisms": formula_steps.described_mechanisms(run, 0)}


# A search asks for formulas sooner than it finds a skeleton. This graph does both, in one go.
DISCOVERY = replace(
    discovery.WORKFLOW,
    edges={
        **discovery.WORKFLOW.edges,
        discovery.DiscoveryNodes.finish: write_formulas,
        write_formulas: None,
    },
)


def discovery_builder(source: StudySource) -> PublicBuilder:
    """Wire the graph of causal discovery."""
    _require_search(source.setup)
    steps = partial(_steps, source, _discover)
    return build_stepwise(DISCOVERY, steps, DiscoveryInput, DiscoveryOutput)


def planning_builder(source: StudySource) -> PublicBuilder:
    """Wire the graph that plans a schedule by rehearsal."""
    from simwright.graphs.search.planning import WORKFLOW

    _require_search(source.setup)
    return build_stepwise(WORKFLOW, partial(_steps, source, _plan), PlanningInput, PlanningOutput)


def _discover(run: ActiveRun) -> Steps:
    run.progress.phase("Discovering the causal skeleton")
    known, context = run.known_results(0), run.context("discover", 0, 0)
    nodes = discovery.discovery_nodes(
        run.problem, known, run.client, run.journal, context, run.roles
    )
    state = yield from discovery.WORKFLOW.steps(discovery.discovery_start(nodes))
    skeleton = discovery.found_skeleton(nodes, state, run.journal)
    run.once("skeletons", "0", list[Skeleton], lambda: [skeleton])
    run.informed = replace(run.informed, causes=skeleton.causes)
    yield NextStep(DISCOVERY.names[write_formulas], state)
    written = write_formulas(run, state)
    yield NextStep(None, state)
    return {"skeleton": skeleton.model_dump(mode="json"), **written}


def _plan(run: ActiveRun) -> Steps:
    from simwright.graphs.search.planning import WORKFLOW, planning_start
    from simwright.graphs.search.rehearsal_steps import planning_nodes, replicas_at

    refuse_risk(run.problem)
    if (rows := run.setup.complete_rows) < (least := MIN_WITH_MODEL[0]):
        raise InputError(
            f"Planning rehearses on replicas of the history, which needs {least} usable rows and "
            f"has {rows}. Give them as history, in the graph's input or when you build it."
        )
    state = yield from WORKFLOW.steps(planning_start(planning_nodes(run, 0, 0, 0, ())))
    yield NextStep(None, state)
    plan, model = Plan.model_validate(state["plan"]), run.spec.model
    described = {
        "schedule": format_schedule(plan.stages),
        "planner": run.roles.labels.get("planner") or (model.name if model else "rules"),
        "replicas_are_useful": replicas_at(run, 0, 0).fit.useful,
    }
    return {"plan": described | plan.model_dump(mode="json")}


def _steps(source: StudySource, work: Callable[[ActiveRun], Steps], opening: Opening) -> Steps:
    def run_in(setup: Setup, folder: Path | None) -> Generator[NextStep, None, Json]:
        if folder and (folder / JOURNAL).exists():
            opened = locked_journal(folder)
        else:
            opened = new_journal(folder, lambda draft: begin_run(draft, setup, folder, told=True))
        with advising_graph_caller(), opened as journal:
            record = Run(journal)
            record.problem, record.history = setup.problem, setup.history
            driver = Driver(record, AskTellEvaluator(), Progress())
            with closing(ActiveRun(setup, record, driver, opening.progress)) as run:
                output = yield from work(run)
        if folder:
            settle(folder)
        return output

    return source.run(opening, run_in, lambda at: run_in(source.changed(opening.request), at))


def _require_search(setup: Setup) -> None:
    if not isinstance(setup.kind, SearchKind):
        raise InputError(
            f"This graph is part of a search over variables, and the study is of the kind "
            f"{setup.kind.name}. Use simwright.study_graph for it."
        )
