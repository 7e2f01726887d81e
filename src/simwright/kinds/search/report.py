"""The report of an ordinary search: its causal skeleton, its replicas and its schedules."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from simwright.core.answer import Answer
from simwright.core.registry import SOCRATES
from simwright.core.search_records import METRICS, Family, Plan, RehearsedSchedule, ReplicaFit
from simwright.core.steering import ReplicaScore, SteeringRecord
from simwright.kinds.search.mechanisms import mechanisms_section, prediction_chart
from simwright.report.chart import Chart
from simwright.report.diagram import skeletons
from simwright.report.presenter import Page, Section
from simwright.report.search import VariableSearchPresenter
from simwright.runtime.run import Run


class SearchPresenter(VariableSearchPresenter):
    """Presents an ordinary search."""

    def page(self, answer: Answer) -> Page:
        """Add the skeleton, the replicas' fit and the rehearsed schedules."""
        run, method = self.run, self.run.spec.method
        if method in ("auto", SOCRATES) and not run.problem.has_risk:
            method += f", with planning {run.spec.planning}"
        values: dict[str, Any] = {
            "skeletons": skeletons(run),
            "fit": replica_fit(run),
            "rounds": rounds(run),
        }
        values["replica_scores"] = replica_scores(run)
        mechanisms = mechanisms_section(run)
        planning = [
            Section("search/changes", "What planning changed", answer.planning),
            Section("search/mechanisms", "Fitted mechanisms", mechanisms),
            Section("skeleton", "What drives what", values["skeletons"]),
            Section("search/fit", "Replica fit", values["fit"]),
            Section("search/schedules", "Schedules tried", values["rounds"]),
        ]
        page = self.search_page(answer, method, [], planning)
        planner = None if answer.summary_facts.unplanned else answer.planner
        return replace(
            page, values=page.values | values | {"mechanisms": mechanisms}, planner=planner
        )


@dataclass(frozen=True)
class FitSection:
    """The replicas' fit at a `position`, its chart, and each member's mechanisms by family."""

    fit: ReplicaFit
    position: int
    chart: Chart | None
    log: bool
    families: list[list[tuple[Family, int]]]


def replica_scores(run: Run) -> list[ReplicaScore]:
    """Return the replicas that the search judged, with those that it was using first."""
    records = [record["value"] for record in run.records("steering").values()]
    scores = SteeringRecord.model_validate(records[-1]).replicas if records else []
    return sorted(scores, key=lambda score: not score.steers)


def replica_fit(run: Run) -> FitSection | None:
    """Return the latest fit, or None if no replicas were learned."""
    if not (fits := run.journal.all("fit")):
        return None
    key, stored = list(fits.items())[-1]
    fit = ReplicaFit.model_validate(stored["value"])
    chart, log = prediction_chart(fit.pairs)
    families = [Counter(member.families.values()).most_common() for member in fit.members]
    return FitSection(fit, int(key.rpartition("/")[2]), chart, log, families)


@dataclass(frozen=True)
class EpochScores:
    """The score of an epoch's schedule on the training and the validation ensembles."""

    run: int
    index: int
    train: float
    validation: float
    accepted: bool


@dataclass
class PlanningRound:
    """One round of planning.

    `position` is where a failed forecast check began it, if one did. `plan` is None until it ends.
    """

    segment: int = 0
    position: int | None = None
    trials: list[RehearsedSchedule] = field(default_factory=list)
    epochs: list[EpochScores] = field(default_factory=list)
    plan: Plan | None = None

    @property
    def weights(self) -> dict[str, float]:
        """Each metric's share of the score, once the round has ended."""
        if not self.plan or not self.plan.weights:
            return {}
        return dict(zip(METRICS, self.plan.weights.shares, strict=True))


def rounds(run: Run) -> list[PlanningRound]:
    """Return the planning rounds of every segment, oldest first."""
    journal = run.journal
    by_key: dict[tuple[int, ...], PlanningRound] = defaultdict(PlanningRound)
    for key, trial in journal.all("trial").items():
        by_key[_numbers(key, 2)].trials.append(RehearsedSchedule.model_validate(trial))
    for key, epoch in journal.all("epoch").items():
        attempt, index = _numbers(key, 4)[2:]
        scores = EpochScores(attempt, index, **epoch)
        by_key[_numbers(key, 2)].epochs.append(scores)
    for key, plan in journal.all("plan").items():
        by_key[_numbers(key, 2)].plan = Plan.model_validate(plan["value"])
    for (segment, index), planning_round in by_key.items():
        adaptation = journal.get("adaptation", f"{segment}/{index}") or {}
        planning_round.segment, planning_round.position = segment, adaptation.get("position")
    return [by_key[key] for key in sorted(by_key)]


def _numbers(key: str, count: int) -> tuple[int, ...]:
    """Return the first `count` parts of a key: segment, round, planning run and epoch."""
    return tuple(int(part) for part in key.split("/")[:count])
