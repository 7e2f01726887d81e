"""The tools that find or edit a study's causal skeleton, and rehearse schedules on its replicas.

They take single steps of the search graph, on the study's history and its latest run's results.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import Field

from simwright.core.advice import reword_advice
from simwright.core.contract import Json
from simwright.core.errors import InputError, RunPaused, suggest
from simwright.core.schedule import Stage, format_schedule, parse_schedule
from simwright.core.search_records import MetricWeights
from simwright.core.space import Space
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.effort import MIN_WITH_RULES
from simwright.graphs.toolbox.amendments import apply_amendment, plan_amendment
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.runs import internal_run
from simwright.graphs.toolbox.summaries import describe_causes, describe_skeleton
from simwright.graphs.toolbox.tool import Invocation, StudyId, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace
from simwright.kinds.search.kind import is_planned, refuse_risk
from simwright.runtime.driver import Driver
from simwright.runtime.evaluators.ask_tell import AskTellEvaluator
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.study_file import read_study_file
from simwright.runtime.variable_search import DEFAULT_METHOD


class _SkeletonAction(ToolAction):
    """A tool that works on a search's causal skeleton."""

    effect = "writes"

    study: StudyId = ""

    def approval(self, workspace: Workspace) -> Approval | None:
        return workspace.approval_to_load(workspace.find_study(self.study))

    def load_with_results(self, workspace: Workspace) -> Setup:
        """Return the study, with its latest run's results added to its history."""
        setup = workspace.load_study(path := workspace.find_study(self.study))
        if not setup.kind.models_designs():
            raise InputError("Only a search over a simulator's variables has a skeleton.")
        results, problem = [], setup.problem
        if folder := workspace.current_run_of(path):
            with Run.open(folder) as run:
                if _layout(run.problem.space) == _layout(problem.space):
                    results = [row.result for row in run.each_evaluation()]
        usable = [
            result
            for result in results
            if result.ok
            and problem.output in result.values
            and problem.space.can_place(result.request.design)
        ]
        return dataclasses.replace(setup, history=[*setup.history, *usable])


class DiscoverSkeleton(_SkeletonAction):
    """Find which variables and outputs cause which, and save that in the study.

    It draws on the description, the history and the latest run. Spends no replications.
    """

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Ask the study's model, or else the user's, or else use the rules."""
        skeleton = call.once("skeleton", lambda: self._discover(workspace, call))
        path = workspace.find_study(self.study)
        return _save_causes(workspace, call, path, skeleton["causes"], skeleton["text"])

    def _discover(self, workspace: Workspace, call: Invocation) -> Json:
        from simwright.graphs.search.discovery import discover

        setup = self.load_with_results(workspace)
        model, min_rows = setup.spec.model or workspace.model, MIN_WITH_RULES[0]
        if not model and setup.complete_rows < min_rows:
            raise InputError(
                f"With no model, discovery needs {min_rows} rows, and there are "
                f"{setup.complete_rows}. Give a history, run the study, or use edit_skeleton."
            )
        setup = dataclasses.replace(setup, spec=setup.spec.model_copy(update={"model": model}))
        problem = dataclasses.replace(setup.problem, causes=None)
        call.progress.phase("Discovering the causal skeleton")
        with _planning_run(workspace, call, setup, call.key) as run:
            context = run.context("discover")
            skeleton = discover(problem, setup.history, run.client, run.journal, context)
        text = f"{describe_skeleton(skeleton)} It rests on {len(setup.history)} rows."
        return {"causes": skeleton.causes, "text": text}


class EditSkeleton(_SkeletonAction):
    """Add or remove edges in the study's causal skeleton. Spends nothing."""

    add: list[str] = Field([], description='edges, such as ["nurses -> wait", "wait -> cost"]')
    remove: list[str] = Field([], description="edges, in the same form")
    clear: bool = Field(False, description="start from no skeleton")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Edit the study's `[causes]` table."""
        causes = call.once("causes", lambda: self._edited_causes(workspace))
        text = f"Causes: {describe_causes(causes)}." if causes else "The study states no skeleton."
        return _save_causes(workspace, call, workspace.find_study(self.study), causes, text)

    def _edited_causes(self, workspace: Workspace) -> dict[str, list[str]]:
        if not (self.add or self.remove or self.clear):
            raise InputError("Nothing was given to change. Give add, remove or clear.")
        before = {} if self.clear else self.load_with_results(workspace).spec.causes or {}
        edges = [(cause, effect) for effect, parents in before.items() for cause in parents]
        for text in self.remove:
            if _parse_edge(text) not in edges:
                known = [" -> ".join(edge) for edge in edges]
                hint = suggest(text, known) if known else "Use discover_skeleton first."
                raise InputError(f"remove: the study's skeleton has no edge {text!r}. {hint}")
            edges.remove(_parse_edge(text))
        causes: dict[str, list[str]] = {}
        for cause, effect in dict.fromkeys([*edges, *map(_parse_edge, self.add)]):
            causes.setdefault(effect, []).append(cause)
        return causes


class RehearseSchedule(_SkeletonAction):
    """Score a method or a schedule on replicas learned from the history and the latest run.

    Spends no replications.
    """

    schedule: str = Field(description='such as "ga" or "bo-ei:30,ga:20"')
    against: str = Field(DEFAULT_METHOD, description="another to compare it with")
    replications: int | None = Field(
        None, ge=2, le=100_000, description="the search's length; by default the study's"
    )

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Rehearse both on the same ensembles. Replicas are reused until the rows change."""
        setup, min_rows = self.load_with_results(workspace), MIN_WITH_RULES[0]
        refuse_risk(setup.problem)
        if not (self.replications or setup.spec.has_budget):
            raise InputError("The study has no budget. Give the search's length as replications.")
        total = self.replications or setup.budget(setup.spec.budget).search
        texts = dict.fromkeys([self.schedule, self.against])
        schedules = [{"stages": _parse_rehearsable(text, total)} for text in texts]
        if setup.complete_rows < min_rows:
            raise InputError(
                f"Replicas need {min_rows} rows to learn from, and there are "
                f"{setup.complete_rows}. Give the study a history, or start a run with stop_after."
            )
        from simwright.graphs.search import rehearsal_steps
        from simwright.graphs.search.replica_steps import skeletons_at

        spec = setup.spec.model_copy(update={"model": None, "method": "auto"})
        rows = [[row.request.design, row.values] for row in setup.history]
        key = hashlib.sha256(json.dumps([spec.model_dump(mode="json"), rows]).encode()).hexdigest()
        weights = spec.metric_weights
        if not isinstance(weights, MetricWeights):
            weights = MetricWeights()
        with _planning_run(workspace, call, dataclasses.replace(setup, spec=spec), key[:24]) as run:
            replicas = rehearsal_steps.replicas_at(run, 0, 0)
            causes = skeletons_at(run, 0)[0].causes
            run.informed = dataclasses.replace(run.informed, causes=setup.problem.causes or causes)
            bench = rehearsal_steps.bench_at(run, str(total), 0, 0, total)
            trials = [bench.trial(s, np.arange(bench.size), weights) for s in schedules]
            # Either may lead, which makes two chances of a false lead.
            result = bench.compare(schedules[0], schedules[-1], weights, candidates=2)
        lines = [f"Rehearsed on {bench.size} ensembles of replicas, learned from {len(rows)} rows:"]
        lines += [
            f"  {format_schedule(trial.stages)} scores {trial.score:.3f}, and reaches "
            f"{trial.progress[-1]:.0%} of the possible improvement."
            for trial in trials
        ]
        leader = format_schedule(result.leader) if result.leader else None
        if len(trials) > 1:
            verdict = f"{leader} leads clearly" if leader else "It is a tie"
            lines.append(
                f"{verdict}: the scores differ by {abs(result.score - result.rival_score):.3f}, "
                f"and a clear lead needs more than {result.margin:.3f}."
            )
        if not replicas.fit.useful:
            lines.append(
                "The replicas do not clearly beat the plain mean, so these scores say little."
            )
        scores = {format_schedule(trial.stages): trial.score for trial in trials}
        data = {"scores": scores, "leader": leader, "useful": replicas.fit.useful}
        return ToolOutput("\n".join(lines), data)


@contextlib.contextmanager
def _planning_run(
    workspace: Workspace, call: Invocation, setup: Setup, key: str
) -> Iterator[ActiveRun]:
    """Open a run with no simulator, in which the search's planning steps can be journalled."""
    with internal_run(workspace, f"planning/{key}", setup) as run:
        driver = Driver(run, AskTellEvaluator(), Progress())
        try:
            with contextlib.closing(ActiveRun(setup, run, driver, call.progress)) as active:
                yield active
        except RunPaused as error:
            message = reword_advice(str(error), lambda options: "try again")
            raise InputError(message) from None


def _save_causes(
    workspace: Workspace, call: Invocation, path: Path, causes: Json, heading: str
) -> ToolOutput:
    def make_plan() -> Json:
        # Only a run that has yet to plan has any use for a skeleton.
        will_plan = False
        if folder := workspace.current_run_of(path):
            with Run.open(folder) as run:
                will_plan = run.status != "finished" and is_planned(run.spec)
        keys, changes = read_study_file(path)[0], {"causes": causes or None}
        return plan_amendment(workspace, path, keys, changes, study_only=not will_plan)

    output = apply_amendment(workspace, call, make_plan, brief=True)
    return ToolOutput(f"{heading}\n{output.text}", output.data | {"causes": causes})


def _layout(space: Space) -> list[object]:
    """Return the variables' types and columns, which must agree for results to carry over."""
    return [*map(type, space.variables.values()), *space.columns]


def _parse_edge(text: str) -> tuple[str, str]:
    cause, _, effect = (part.strip() for part in text.replace("\u2192", "->").partition("->"))
    if not cause or not effect or "->" in effect:
        raise InputError(f'{text!r} is not an edge. Write "cause -> effect".')
    return cause, effect


def _parse_rehearsable(schedule: str, total: int) -> list[Stage]:
    from simwright.tools.rehearsal.schedules import rehearsable

    stages = parse_schedule(schedule, total)
    for stage in stages:
        if stage.method not in rehearsable():
            hint = suggest(stage.method, rehearsable())
            raise InputError(f"{stage.method!r} is not a method that can be rehearsed. {hint}")
    return stages
