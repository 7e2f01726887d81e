"""Rehearses and scores schedules on ensembles of replicas, for one round of planning."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Json, Result
from simwright.core.registry import SOCRATES, find_method
from simwright.core.schedule import Schedule, Stage, format_schedule, rescaled
from simwright.core.search_records import METRICS, MetricWeights, RehearsedSchedule
from simwright.core.seeds import generator
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.effort import PlanningEffort, planning_effort
from simwright.runtime.variable_search import DEFAULT_METHOD, SOCRATES_ALGORITHMS
from simwright.tools.rehearsal.ensembles import Landscapes, draw_ensembles
from simwright.tools.rehearsal.schedules import Rehearsal, Rehearsed, rehearsable
from simwright.tools.replicas.ensemble import Replicas
from simwright.tools.typed import rehearsal_tool

# The shares of the ensembles that revise a schedule, validate an epoch, and make the final choice.
TRAIN, VALIDATION, TEST = 0.70, 0.15, 0.15
# A clear lead is this many standard errors of the paired difference, plus a least margin. A method
# that merely stands still gains a little on stability, and does so on every ensemble.
CLEAR_LEAD, MIN_LEAD = 2.0, 0.02
# Rehearsal understates the default method: it gets neither common seeds nor internal outputs, and
# plans in coarser steps. So a schedule gains this much score for the share of it that the default
# runs, and more where the replicas fit loosely or have seen few rows.
DEFAULT_METHOD_BONUS = 0.15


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
    ) -> None:
        self.effort = effort or planning_effort(run.spec.planning)
        self.key, self.results, self.total, self.size = key, results, total, self.effort.ensembles
        self.methods = rehearsable()
        if run.spec.method == SOCRATES:
            self.methods = {name: self.methods[name] for name in SOCRATES_ALGORITHMS}
        self.tool = rehearsal_tool(self.methods, self._rehearse)
        self._run, self._replicas, self._seed = run, replicas, run.context("bench", key).seed
        rng = generator(self._seed, "ensembles")
        self._ensembles = draw_ensembles(replicas.weights, replicas.errors, self.size, rng)
        error = replicas.fit.relative_error(run.problem.objective)
        self._bonus = DEFAULT_METHOD_BONUS + error + replicas.fit.rows**-0.5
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

    def leads(self, arguments: Json, rival: Json, weights: MetricWeights) -> bool:
        """Return whether a schedule outscores its rival by more than chance would explain."""

        def scores(schedule: Json) -> Floats:
            stages, outcome = self.tool(schedule)
            share = sum(s.evaluations for s in stages if s.method == DEFAULT_METHOD) / self.total
            return np.asarray(np.array(outcome.metrics) @ weights.shares + self._bonus * share)

        gains = scores(arguments) - scores(rival)
        mean = self._ensembles.mean(gains, np.arange(self.size))
        return bool(mean > MIN_LEAD + CLEAR_LEAD * gains.std(ddof=1) / np.sqrt(self.size))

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
        run = self._run
        return Rehearsal(
            Landscapes(run.problem, self._replicas, self._ensembles.mixtures, self.results),
            self.total,
            self._seed,
            steps=self.effort.steps,
            batch=run.spec.batch or 1,
            settings={
                name: find_method(name).settings.model_validate(table)
                for name, table in run.spec.settings.items()
            },
        )
