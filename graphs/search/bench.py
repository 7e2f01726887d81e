"""Rehearses and scores schedules on ensembles of replicas, for one round of planning."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Json, Result
from simwright.core.registry import SOCRATES, find_method
from simwright.core.schedule import Schedule, Stage, format_schedule, rescaled
from simwright.core.search_records import (
    METRICS,
    Comparison,
    MetricWeights,
    RehearsalConditions,
    RehearsedSchedule,
)
from simwright.core.seeds import generator
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.effort import PlanningEffort, planning_effort
from simwright.runtime.variable_search import SOCRATES_ALGORITHMS
from simwright.tools.mechanisms.replicas import FittedFormulas
from simwright.tools.rehearsal.ensembles import draw_ensembles
from simwright.tools.rehearsal.schedules import Rehearsal, Rehearsed, rehearsable
from simwright.tools.rehearsal.simulator import ReplicaSimulator
from simwright.tools.replicas.ensemble import Replicas
from simwright.tools.typed import rehearsal_tool

# The shares of the ensembles that revise a schedule, validate an epoch, and make the final choice.
TRAIN, VALIDATION, TEST = 0.70, 0.15, 0.15
# The probability that chance alone gives any of the schedules compared a clear lead.
FALSE_LEAD = 0.025
# A lead must also exceed this. A method that merely stands still gains a little on stability, and
# does so on every ensemble.
MIN_LEAD = 0.02


class RehearsalBench:
    """Rehearses schedules of `total` replications that start from `results`, and journals each."""

    def __init__(
        self,
        run: ActiveRun,
        key: str,
        replicas: Replicas,
        results: Sequence[Result],
        total: int,
        effort: PlanningEffort | None = None,
        formulas: Sequence[FittedFormulas] = (),
    ) -> None:
        self.effort = effort or planning_effort(run.spec.planning)
        self.key, self.results, self.total, self.size = key, results, total, self.effort.ensembles
        self.methods = rehearsable()
        if run.spec.method == SOCRATES:
            self.methods = {name: self.methods[name] for name in SOCRATES_ALGORITHMS}
        self.tool = rehearsal_tool(self.methods, self._rehearse)
        self._run, self._seed = run, run.context("bench", key).seed
        self._simulator = simulator = ReplicaSimulator(replicas, formulas)
        rng = generator(self._seed, "ensembles")
        self._ensembles = draw_ensembles(simulator.weights, simulator.errors, self.size, rng)
        indices = np.arange(self.size)
        self._non_test, self.test = self._ensembles.split(indices, [TRAIN + VALIDATION, TEST], rng)

    def split(self, run: int) -> list[Indices]:
        """Return the training and validation ensembles for one outer run of the planning loop."""
        shares = [share / (TRAIN + VALIDATION) for share in (TRAIN, VALIDATION)]
        return self._ensembles.split(self._non_test, shares, generator(self._seed, "split", run))

    def trial(self, arguments: Json, among: Indices, weights: MetricWeights) -> RehearsedSchedule:
        """Call the rehearsal tool, and summarise its outcome over the ensembles `among`."""
        stages, outcome = self.tool(arguments)
        metrics, curves = np.array(outcome.metrics), np.array(outcome.improvement)
        means = self._ensembles.mean(metrics, among)
        tenths = np.ceil(np.arange(1, 11) * curves.shape[1] / 10).astype(int) - 1
        return RehearsedSchedule(
            stages=stages,
            score=float(means @ weights.shares),
            metrics=dict(zip(METRICS, means.tolist(), strict=True)),
            progress=self._ensembles.mean(curves[:, tenths], among).tolist(),
            spread=float(metrics[among, 0].std()),
        )

    def compare(
        self, arguments: Json, rival: Json, weights: MetricWeights, candidates: int = 1
    ) -> Comparison:
        """Compare a schedule with its rival on all the ensembles, by their paired scores.

        If the schedule was picked as the best of several `candidates`, it must lead by more.
        """
        (stages, outcome), (rival_stages, rival_outcome) = self.tool(arguments), self.tool(rival)
        scores = np.array([outcome.metrics, rival_outcome.metrics]) @ weights.shares
        importance = self._ensembles.importance
        score, rival_score = (scores @ importance).tolist()
        # Unequal importances leave fewer ensembles, in effect, than were rehearsed.
        freedom = max(1 / float(importance @ importance) - 1, 1.0)
        variance = importance @ np.square(scores[0] - scores[1] - (score - rival_score))
        error = float(np.sqrt(variance / freedom))
        return Comparison(
            stages=stages,
            rival=rival_stages,
            score=score,
            rival_score=rival_score,
            standard_error=error,
            margin=MIN_LEAD + error * float(stdtrit(freedom, 1 - FALSE_LEAD / candidates)),
        )

    @property
    def conditions(self) -> RehearsalConditions:
        """What the replicas offer to the methods that are rehearsed on them."""
        simulator, effect = self._simulator, self._simulator.seed_effect
        return RehearsalConditions(
            ensembles=self.size,
            replicas=len(simulator.errors),
            formulas=len(simulator.formulas),
            outputs=len(simulator.names),
            seed_correlation=effect.offset + effect.local,
            seed_correlation_measured=effect.measured,
        )

    def forecast(self, schedule: Schedule, share: float) -> Floats:
        """Return the recommended design's loss [ensemble, step] over a `share` of a schedule."""
        self._run.progress.phase(f"Rehearsing {format_schedule(schedule)}")
        return self._rehearsal.forecast(schedule, share)

    def _rehearse(self, proposed: list[Stage]) -> tuple[list[Stage], Rehearsed]:
        # Models are poor at sums, so counts are taken as proportions.
        stages = rescaled(proposed, self.total)

        def compute() -> Rehearsed:
            self._run.progress.phase(f"Rehearsing {format_schedule(stages)}")
            return self._rehearsal.run(stages)

        key = f"{self.key}/{format_schedule(stages)}"
        return stages, self._run.once("rehearsal", key, Rehearsed, compute)

    @cached_property
    def _rehearsal(self) -> Rehearsal:
        run, problem = self._run, self._run.informed
        if problem.steering:
            # That position counts the real run's results, of which rehearsal may keep only some.
            problem = replace(problem, steering=replace(problem.steering, optimum_at=None))
        return Rehearsal(
            problem,
            self._simulator,
            self._ensembles.mixtures,
            self.results,
            self.total,
            self._seed,
            steps=self.effort.steps,
            batch=run.spec.batch or run.spec.workers,
            settings={
                name: find_method(name).settings.model_validate(table)
                for name, table in run.spec.settings.items()
            },
        )
