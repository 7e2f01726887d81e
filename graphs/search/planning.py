"""Learning a schedule by rehearsal: Algorithm 2 of SOCRATES.

    begin_run -> weigh -> propose -> revise (T times) -> validate (E epochs) -> end_run (R runs)
              -> choose

Departures: a revision needs a strict gain, and an epoch is not undone for validating too well. The
baselines compete in the final choice, which keeps the default method unless something clearly beats
it. When a running schedule is revised, it replaces the first proposal and is the one to beat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np

from simwright.agents.roles import planning
from simwright.agents.roles.contracts import BASELINE_PICKER, JUDGE, PLANNER
from simwright.agents.roles.fallback import WithFallback
from simwright.agents.roles.planning import PlanningView
from simwright.agents.roles.replaced import RoleContract
from simwright.core.arrays import Indices
from simwright.core.contract import CallContext, Json, Role
from simwright.core.registry import SOCRATES
from simwright.core.schedule import Stage, format_schedule
from simwright.core.search_records import METRICS, MetricWeights, Plan, RehearsedSchedule
from simwright.core.seeds import generator
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.bench import RehearsalBench
from simwright.graphs.search.effort import PlanningLoop
from simwright.graphs.workflow import GraphStart, Workflow
from simwright.runtime.variable_search import default_method
from simwright.tools.rehearsal.metrics import learn_weights

# An epoch is undone if its validation score falls this far below its training score.
GENERALISATION_GAP = 0.15
# Each baseline costs a rehearsal, and lengthens every prompt.
MAX_BASELINES = 7
View = TypeVar("View")
Reply = TypeVar("Reply")


class PlanningState(TypedDict, total=False):
    """The loop's counters, and trials of schedules.

    `current` is the best trial of this epoch, and `accepted` the last one that passed validation.
    `history` has this epoch's revisions, and `finals` the candidates for the final choice.
    """

    run: int
    epoch: int
    revision: int
    baselines: list[str]
    weights: Json
    current: Json
    accepted: Json
    history: list[Json]
    finals: list[Json]
    plan: Json


@dataclass
class PlanningNodes:
    """The nodes and routes. `incumbent` is the running schedule, and `rivals` its baselines."""

    run: ActiveRun
    bench: RehearsalBench
    loop: PlanningLoop
    weights: MetricWeights | None
    incumbent: Sequence[Stage] = ()
    rivals: Sequence[str] = ()

    def begin_run(self, state: PlanningState) -> PlanningState:
        """Pick this run's baselines."""
        methods = list(self.rivals)
        if not self.incumbent:
            role = self._role(
                BASELINE_PICKER,
                "baseline picker",
                planning.pick_baselines_by_model,
                planning.pick_baselines_by_rule,
            )
            picked = role(self._view, self._context(state, "baselines")).methods
            methods = list(dict.fromkeys([default_method(self.run.spec), *picked]))[:MAX_BASELINES]
        return {"baselines": methods, "epoch": 0, "revision": 0, "history": []}

    def weigh(self, state: PlanningState) -> PlanningState:
        """Rehearse the baselines, and learn the metrics' weights from them if none are given."""
        if "weights" in state:
            return {}
        if self.weights:
            return {"weights": self.weights.model_dump()}
        trials = self._baselines({**state, "weights": {}})
        pairs = list(combinations(trials, 2))
        order = generator(self._context(state, "pairs").seed).permutation(len(pairs))
        role = self._role(JUDGE, "metric judge", planning.judge_by_model, planning.judge_by_rule)
        tables = []
        for index in order[: self.bench.effort.pairs].tolist():
            # Alternating the sides keeps a model's bias for the first option out of the weights.
            a, b = pairs[index][:: -1 if index % 2 else 1]
            reply = role((self._view, a, b), self._context(state, "judge", index))
            ranked = (b, a) if reply.better == "B" else (a, b)
            tables.append([[trial.metrics[metric] for metric in METRICS] for trial in ranked])
        choices = np.reshape(tables, (len(tables), 2, len(METRICS)))
        return {"weights": learn_weights(choices[:, 0], choices[:, 1]).model_dump()}

    def propose(self, state: PlanningState) -> PlanningState:
        """Start from the planner's first schedule, or from the one that is running."""
        for trial in self._baselines(state):
            self._journal_trial(state, trial.stages[0].method, trial)
        if self.incumbent:
            trial = self._trial(state, {"stages": self.incumbent}, origin="current")
        else:
            trial = self._proposal(state, None, "initial")
        self._journal_trial(state, "initial", trial)
        return {"current": trial.model_dump(), "accepted": trial.model_dump()}

    def revise(self, state: PlanningState) -> PlanningState:
        """Rehearse one revision, and keep it if it scores strictly higher."""
        current = RehearsedSchedule.model_validate(state["current"])
        trial = self._proposal(state, current, "revision")
        trial.accepted = trial.score > current.score
        self._journal_trial(state, f"{state['epoch']}/{state['revision']}", trial)
        return {
            "current": (trial if trial.accepted else current).model_dump(),
            "history": [*state["history"], trial.model_dump()],
            "revision": state["revision"] + 1,
        }

    def validate(self, state: PlanningState) -> PlanningState:
        """Keep the epoch's schedule unless it scores much lower on the validation ensembles."""
        score = self._score(state, state["current"], self.bench.split(state["run"])[1])
        generalises = state["current"]["score"] - score <= GENERALISATION_GAP
        self.run.keep(
            "epoch",
            f"{self.bench.key}/{state['run']}/{state['epoch']}",
            {"train": state["current"]["score"], "validation": score, "accepted": generalises},
        )
        schedule = state["current" if generalises else "accepted"]
        return {
            "current": schedule,
            "accepted": schedule,
            "epoch": state["epoch"] + 1,
            "revision": 0,
            "history": [],
        }

    def end_run(self, state: PlanningState) -> PlanningState:
        """Enter this run's schedule and its baselines for the final choice."""
        entries = [state["accepted"], *(trial.model_dump() for trial in self._baselines(state))]
        return {"finals": [*state["finals"], *entries], "run": state["run"] + 1}

    def choose(self, state: PlanningState) -> PlanningState:
        """Keep the default unless a single method, and then a proposal, beats it.

        The lead must be clear. Only the first plan of `socrates`, which has no default to protect,
        takes the highest score as the paper does.
        """
        weights, test = MetricWeights(**state["weights"]), self.bench.test
        method, total = default_method(self.run.spec), self.bench.total
        chosen: Json = {
            "stages": list(self.incumbent) or [{"method": method, "evaluations": total}]
        }
        name = "the running schedule" if self.incumbent else f"the default, {method}"
        reason, evidence = f"In rehearsal nothing clearly beat {name}.", []
        any_lead = self.run.spec.method == SOCRATES and not self.incumbent
        if any_lead:
            name, reason = method, "In rehearsal nothing had a higher score."
        singles = [entry for entry in state["finals"] if entry["origin"] == "baseline"]
        proposals = [entry for entry in state["finals"] if entry["origin"] != "baseline"]
        for entries, among in ((singles, np.arange(self.bench.size)), (proposals, test)):
            current = self.bench.tool(chosen)[0]
            others = {
                format_schedule(stages): {"stages": stages}
                for entry in entries
                if (stages := self.bench.tool({"stages": entry["stages"]})[0]) != current
            }
            if not others:
                continue
            best = max(others.values(), key=partial(self._score, state, among=among))
            # A proposal is itself the best of the revisions that led to it.
            candidates = len(others) * (1 + self.loop.revisions if among is test else 1)
            evidence.append(result := self.bench.compare(best, chosen, weights, candidates))
            clear = result.leader == result.stages
            holds_up = self._score(state, best, among) > self._score(state, chosen, among)
            if holds_up and (clear or (any_lead and result.score > result.rival_score)):
                verdict = (
                    "clearly beat" if clear else "scored higher than, but did not clearly beat,"
                )
                chosen, reason = best, f"In rehearsal it {verdict} {name}."
                name = f"the best single method, {result.stages[0].method}"
        plan = Plan(
            stages=chosen["stages"],
            reason=reason,
            test_score=self._score(state, chosen, test),
            weights=weights,
            rivals=self._best_methods(state),
            evidence=evidence,
            conditions=self.bench.conditions,
        )
        return {"plan": plan.model_dump()}

    def after_revision(self, state: PlanningState) -> Literal["revise", "validate"]:
        """Revise until the epoch's revisions are used."""
        return "revise" if state["revision"] < self.loop.revisions else "validate"

    def after_epoch(self, state: PlanningState) -> Literal["revise", "end_run"]:
        """Start another epoch until the run's epochs are used."""
        return "revise" if state["epoch"] < self.loop.epochs else "end_run"

    def after_run(self, state: PlanningState) -> Literal["begin_run", "choose"]:
        """Start another run, on a new partition, until all are done."""
        return "begin_run" if state["run"] < self.loop.runs else "choose"

    @cached_property
    def _view(self) -> PlanningView:
        bench = self.bench
        check = bench.tool.arguments.model_validate
        return PlanningView(self.run.problem, bench.total, bench.results, bench.methods, check)

    def _role(
        self,
        contract: RoleContract[View, Reply],
        name: str,
        model_form: Any,
        rule_form: Role[View, Reply],
    ) -> Role[View, Reply]:
        if user_form := self.run.roles.form(contract, self.run.journal):
            return user_form
        if client := self.run.client:
            return WithFallback(name, model_form, rule_form, client, self.run.journal)
        return rule_form

    def _context(self, state: PlanningState, *path: str | int) -> CallContext:
        return self.run.context("plan", self.bench.key, state["run"], *path)

    def _proposal(
        self, state: PlanningState, current: RehearsedSchedule | None, origin: str
    ) -> RehearsedSchedule:
        history = [RehearsedSchedule.model_validate(entry) for entry in state["history"]]
        baselines = self._baselines(state)
        view = replace(self._view, baselines=baselines, history=history, current=current)
        role = self._role(
            PLANNER,
            "schedule planner",
            planning.plan_schedule_by_model,
            planning.plan_schedule_by_rule,
        )
        proposal = role(view, self._context(state, origin, state["epoch"], state["revision"]))
        labels = {"origin": origin, "reason": proposal.reason, "author": proposal.author}
        return self._trial(state, proposal.arguments, **labels, epoch=state["epoch"])

    def _baselines(self, state: PlanningState) -> list[RehearsedSchedule]:
        alone = ([{"method": m, "evaluations": self.bench.total}] for m in state["baselines"])
        return [self._trial(state, {"stages": stages}) for stages in alone]

    def _trial(self, state: PlanningState, arguments: Json, **labels: Any) -> RehearsedSchedule:
        train, _ = self.bench.split(state["run"])
        trial = self.bench.trial(arguments, train, MetricWeights(**state["weights"]))
        return trial.model_copy(update={**labels, "run": state["run"]})

    def _score(self, state: PlanningState, entry: Json, among: Indices) -> float:
        weights = MetricWeights(**state["weights"])
        return self.bench.trial({"stages": entry["stages"]}, among, weights).score

    def _best_methods(self, state: PlanningState) -> list[str]:
        singles = [entry for entry in state["finals"] if entry["origin"] == "baseline"]
        ranked = sorted(singles, key=lambda entry: -entry["score"])
        return list(dict.fromkeys(entry["stages"][0]["method"] for entry in ranked))[:3]

    def _journal_trial(self, state: PlanningState, name: str, trial: RehearsedSchedule) -> None:
        self.run.keep("trial", f"{self.bench.key}/{state['run']}/{name}", trial.model_dump())


WORKFLOW = Workflow(
    PlanningState,
    PlanningNodes.begin_run,
    {
        PlanningNodes.begin_run: PlanningNodes.weigh,
        PlanningNodes.weigh: PlanningNodes.propose,
        PlanningNodes.propose: PlanningNodes.revise,
        PlanningNodes.revise: PlanningNodes.after_revision,
        PlanningNodes.validate: PlanningNodes.after_epoch,
        PlanningNodes.end_run: PlanningNodes.after_run,
        PlanningNodes.choose: None,
    },
)


def planning_start(nodes: PlanningNodes) -> GraphStart:
    """Return how the workflow starts."""
    loop = nodes.loop
    steps = loop.runs * (4 + loop.epochs * (loop.revisions + 1)) + 5
    return GraphStart(nodes, {"run": 0, "finals": []}, steps)


def run_planning(nodes: PlanningNodes) -> Json:
    """Run the graph, and return its last `PlanningState`."""
    return WORKFLOW.invoke(*planning_start(nodes))
