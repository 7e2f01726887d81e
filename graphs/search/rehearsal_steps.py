"""The steps of a search that rehearse it on replicas, and the decision whether to rehearse at all.

Each step is journalled under the position it ran at. They import torch on demand, so that a run
that needs none of them starts sooner.
"""

import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from simwright.core.contract import Json, Result
from simwright.core.registry import SOCRATES
from simwright.core.schedule import Schedule
from simwright.core.search_records import MetricWeights, Plan, ProgressCheck, ReplicaFit
from simwright.core.seeds import generator
from simwright.core.variables import Design
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.replica_steps import skeletons_at
from simwright.kinds.search.kind import asks_for_rehearsal
from simwright.tools.threads import one_torch_thread

if TYPE_CHECKING:
    from simwright.graphs.search.bench import RehearsalBench
    from simwright.graphs.search.planning import PlanningNodes
    from simwright.tools.mechanisms.replicas import FittedFormulas
    from simwright.tools.replicas.ensemble import Replicas

# Rehearsal takes a few minutes and seldom changes the schedule, so it is worth doing only if the
# rest of the search would keep the simulator busy for this many seconds.
MIN_SIMULATION_SECONDS = 1800.0
# A replication must also take this many seconds. That is far beyond what a cheap simulator needs on
# a slow or busy machine, so the machine's speed cannot change the course of its run.
MIN_REPLICATION_SECONDS = 10.0
# The median of this many replications ignores a first one that had to load or compile something.
TIMED_REPLICATIONS = 3
# Formulas are worth rehearsing on if their left-out error is at most this share of a constant's.
USEFUL_FORMULA_ERROR = 0.5
# Replicas are learned again once the rows have grown by this factor, and reweighted before that.
REFIT_GROWTH = 1.5
# Inside a trust region, only this many of the replicas' optima are tried.
TRUSTED_OPTIMA = 2


def user_takes_part(run: ActiveRun) -> bool:
    """Return whether the user reviews the schedule, or replaces a role that only rehearsal asks.

    It is journalled, since a resume must take the same steps even if it is not given them again.
    """

    def replaces_role() -> bool:
        from simwright.agents.roles.contracts import PLANNING_ROLES

        return any(name in run.roles for name in PLANNING_ROLES)

    def compute() -> bool:
        return "schedule" in run.reviewer.pause_at or (bool(run.roles) and replaces_role())

    return run.once("user takes part", "", bool, compute)


def asked_to_rehearse(run: ActiveRun) -> bool:
    """Return whether the run rehearses however cheap its simulator is."""
    return asks_for_rehearsal(run.setup) or user_takes_part(run)


def replications_to_time(run: ActiveRun, position: int) -> int:
    """Return how many more replications must be timed before `reason_to_skip` can decide."""
    if asked_to_rehearse(run) or run.setup.simulator is None:
        return 0
    missing = TIMED_REPLICATIONS - len(run.results_before(position))
    return max(missing, run.spec.batch or 1) if missing > 0 else 0


def reason_to_skip(run: ActiveRun, position: int) -> str:
    """Return why rehearsal is unlikely to repay its time, or nothing if the run should rehearse.

    The decision is journalled, so a resumed run keeps to it. The reason quotes no measured time,
    since it becomes part of the answer.
    """

    def decide() -> str:
        if asked_to_rehearse(run):
            return ""
        if run.setup.simulator is None:
            return "the run cannot tell whether your simulator is slow enough to repay its time"
        seconds = _median_seconds(run, position)
        if run.spec.time_limit and run.spec.time_limit < MIN_SIMULATION_SECONDS:
            return "it would take too much of the time limit"
        ahead = seconds * (run.search_end - position)
        if seconds >= MIN_REPLICATION_SECONDS and ahead >= MIN_SIMULATION_SECONDS:
            return ""
        return "with a simulator this fast it is unlikely to repay its time"

    return run.once("rehearsal skipped", "", str, decide)


def _median_seconds(run: ActiveRun, position: int) -> float:
    """Return the median time of a replication, or zero if none has finished.

    The results that have arrived lean towards the quick ones. So this takes as many replications in
    the order in which they started, and counts one that is still running as slow.
    """
    seconds = {p: result.cost for p, result in run.driver.results_by_position(end=position).items()}
    earliest = sorted([*seconds, *run.driver.in_flight])[: len(seconds)]
    slowest = max(seconds.values(), default=0.0)
    return statistics.median([seconds.get(p, slowest) for p in earliest] or [0.0])


def replicas_at(run: ActiveRun, fitted: int, position: int) -> "Replicas":
    """Return the replicas learned at position `fitted`, reweighted on results up to `position`."""
    from simwright.tools.replicas.ensemble import Replicas
    from simwright.tools.replicas.fit import fit_replicas
    from simwright.tools.replicas.learner import QUICK, THOROUGH

    def learn() -> Json:
        skeletons = skeletons_at(run, fitted)
        run.progress.phase("Learning replicas")
        effort = THOROUGH if run.spec.planning == "thorough" else QUICK
        seed = run.context("replicas", fitted).seed
        known = run.known_results(fitted)
        with one_torch_thread():
            return fit_replicas(run.problem, skeletons, known, effort, seed).to_json()

    learned = Replicas.from_json(run.once("replicas", str(fitted), Json, learn))
    if fresh := list(run.driver.results_by_position(fitted, position).values()):
        learned = learned.reweighted(run.problem, fresh)
    run.once("fit", str(position), ReplicaFit, lambda: learned.fit)
    return learned


def plan(run: ActiveRun, round_: int, fitted: int, position: int, running: Schedule) -> Plan:
    """Return the schedule for the rest of the search. Later rounds revise the `running` one."""

    def compute() -> Plan:
        from simwright.graphs.search.planning import run_planning

        nodes = planning_nodes(run, round_, fitted, position, running)
        return Plan.model_validate(run_planning(nodes)["plan"])

    return run.once("plan", str(round_), Plan, compute)


def planning_nodes(
    run: ActiveRun, round_: int, fitted: int, position: int, running: Schedule
) -> "PlanningNodes":
    """Return the nodes of one round of planning. A user's judge sets the metrics' weights."""
    from simwright.graphs.search.planning import PlanningNodes

    bench = bench_at(run, str(round_), fitted, position, run.search_end - position)
    if round_:
        first, loop = run.recall("plan", "0", Plan), bench.effort.revise
        return PlanningNodes(run, bench, loop, first.weights, running, first.rivals)
    configured = None if "judge" in run.roles else run.spec.metric_weights
    weights = configured if isinstance(configured, MetricWeights) else None
    return PlanningNodes(run, bench, bench.effort.plan, weights)


def opening(run: ActiveRun, fitted: int, position: int) -> list[Design]:
    """Return the replicas' untried optima, for up to a tenth of the remaining search."""

    if run.spec.method == SOCRATES:
        return []

    def compute() -> list[Design]:
        run.progress.phase("Optimising the replicas")
        replicas = replicas_at(run, fitted, position)
        count = max(1, (run.search_end - position) // 10)
        optima = _optima(run, replicas, position, count, run.context("opening", position).seed)
        tried = [result.request.design for result in run.results_before(position)]
        return [d for index, d in enumerate(optima) if d not in [*tried, *optima[:index]]]

    return run.once("opening", str(position), list[Design], compute)


def final_optimum(run: ActiveRun, position: int) -> Design | None:
    """Return the optimum of replicas learned from the whole search, or None if they fit badly."""
    if run.spec.method == SOCRATES:
        return None
    if not (learned := replicas_at(run, position, position)).fit.useful:
        return None
    return _optima(run, learned, position, 1, run.context("last optimum").seed)[0]


def forecast(run: ActiveRun, fitted: int, position: int, schedule: Schedule, until: int) -> None:
    """Rehearse the schedule from `position` to `until`, and journal the 80% band of its losses."""

    def compute() -> list[tuple[float, float]]:
        bench = bench_at(run, f"forecast {position}", fitted, position, run.search_end - position)
        losses = bench.forecast(schedule, (until - position) / bench.total)
        return list(zip(*np.percentile(losses, [10, 90], axis=0).tolist(), strict=True))

    run.once("band", str(position), list[tuple[float, float]], compute)


def check(run: ActiveRun, forecast_at: int, position: int) -> ProgressCheck:
    """Return the best value so far, with the forecast's band widened by its standard error."""

    def compute() -> ProgressCheck:
        from simwright.tools.confirmation.finalists import finalists

        band = run.recall("band", str(forecast_at), list[tuple[float, float]])
        step = (position - forecast_at) * len(band) // (run.search_end - forecast_at)
        low, high = band[max(step - 1, 0)]
        # Leave out the history, or the model could explain a real departure as a seed effect.
        leaders = finalists(run.problem, run.results_before(position), 1, settings=run.structured)
        value, margin = high, 0.0
        for leader in leaders:
            value, margin = leader.means[0], 2 * leader.standard_errors[0] + leader.noises[0]
        margin += 0.01 * abs(value)
        sign = run.problem.sign
        low, high = sorted((sign * (low - margin), sign * (high + margin)))
        return ProgressCheck(position=position, value=sign * value, low=low, high=high)

    return run.once("check", str(position), ProgressCheck, compute)


def bench_at(run: ActiveRun, key: str, fitted: int, position: int, total: int) -> "RehearsalBench":
    """Return a bench for schedules of `total` replications that start at `position`."""
    from simwright.graphs.search.bench import RehearsalBench

    replicas, known = replicas_at(run, fitted, position), run.known_results(position)
    return RehearsalBench(run, key, replicas, known, total, formulas=_fitted_formulas(run, known))


def formulas_are_useful(run: ActiveRun, position: int) -> bool:
    """Return whether any formulas predict the objective well enough to rehearse on."""

    def compute() -> bool:
        objective = run.problem.objective
        fits = _fitted_formulas(run, run.known_results(position))
        errors = [fit.relative_error(objective) for fit in fits if objective in fit.left_out]
        return any(error <= USEFUL_FORMULA_ERROR for error in errors)

    return run.once("useful formulas", str(position), bool, compute)


def _fitted_formulas(run: ActiveRun, known: Sequence[Result]) -> list["FittedFormulas"]:
    from simwright.tools.mechanisms.replicas import fit_formulas

    proposed = run.informed.steering.formulas.values() if run.informed.steering else ()
    return [fit for formulas in proposed if (fit := fit_formulas(run.problem, formulas, known))]


def _optima(
    run: ActiveRun, replicas: "Replicas", position: int, count: int, seed: int
) -> list[Design]:
    """Return up to `count` optima of the replicas.

    Once the default search has a trust region, a few are projected into it. Replicas of few rows
    can point far off, and a very bad result there would mislead that search's model.
    """
    from simwright.tools.confirmation.finalists import project_into_trust_region
    from simwright.tools.rehearsal.ensembles import replica_optima

    known = run.known_results(position)
    optima = replica_optima(run.problem, replicas, known, count, generator(seed))
    trusted = optima[:TRUSTED_OPTIMA]
    return project_into_trust_region(run.informed, known, trusted, run.structured) or optima
