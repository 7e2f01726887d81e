"""Runs a schedule on all M ensembles at once (Algorithm 3 of SOCRATES).

All schedules use common random numbers, so that their scores do not differ by luck. A schedule
that begins with the same stages as an earlier one therefore reuses those steps.

Most methods advance all M runs together, as one `Strategy`. The default search chooses seeds and
reads every output, so each run gets the same optimiser as a real run would.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from pydantic import BaseModel

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Request, Result
from simwright.core.method import MethodSettings
from simwright.core.problem import Problem
from simwright.core.registry import find_method, names
from simwright.core.schedule import Schedule, rescaled
from simwright.core.seeds import derive_seed, generator
from simwright.core.space import Space
from simwright.tools.rehearsal.ensembles import Landscapes
from simwright.tools.rehearsal.metrics import improvement, trajectory_metrics
from simwright.tools.rehearsal.simulator import OWN_SEED, ReplicaSimulator
from simwright.tools.search.engine import Search, Strategy
from simwright.tools.search.methods import StrategyBuilder
from simwright.tools.search.structured import StructuredOptimizer
from simwright.tools.surrogate.posterior import BatchSurrogate
from simwright.tools.threads import one_torch_thread

# To bound the cost, a longer search is rehearsed at this length, with its stages in proportion.
MAX_LENGTH = 240
# Each recommendation needs a model fit, so a schedule is asked for only about this many. An
# optimiser that serves one run is asked for designs only that often, too.
RECOMMENDATIONS = 12


class Rehearsed(BaseModel):
    """A schedule's outcome on each ensemble: its four metrics, and its improvement over time."""

    metrics: list[list[float]]
    improvement: list[list[float]]


class _Batch(NamedTuple):
    """Replications on every ensemble: points [M, q, d], streams [M, q] and outputs [M, q, o]."""

    points: Floats
    streams: Indices
    outputs: Floats


@dataclass(frozen=True)
class _RehearsalStep:
    """One batch of q points on every ensemble, with the state needed to go on from it."""

    method: str
    batch: _Batch
    true_losses: Floats
    recommended: Floats | None
    surrogate: BatchSurrogate | None


class _SharedStart(NamedTuple):
    """The known designs' results on each ensemble, their model, and the best of them [M, 1, d]."""

    batch: _Batch
    surrogate: BatchSurrogate | None
    incumbent: Floats


def rehearsable() -> dict[str, str]:
    """Return the names and summaries of the methods that can run on a batch of ensembles."""
    methods = {name: find_method(name) for name in names("method")}
    return {name: m.summary for name, m in methods.items() if isinstance(m.build, StrategyBuilder)}


class _StrategyStage:
    """One stage of a schedule, run by a strategy for all the ensembles at once."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy, self._search = strategy, strategy.search
        self._start, self._proposals = strategy.observations.size, strategy.search.pending

    def ask(self, count: int, left: int) -> tuple[Floats, Indices]:
        """Return the next points [M, q, d] and their streams [M, q]."""
        search = self._search
        self._proposals, points = search.propose(self._strategy, count)
        if not points.shape[1]:
            # A deterministic problem's grid has run out, so the search repeats its best design.
            self._proposals = points = search.observations.points_at(search.best_rows(1))
        return points, np.full(points.shape[:2], OWN_SEED)

    def tell(self, batch: _Batch) -> None:
        """Take note of the results, which the search's observations already end with."""
        first = self._search.observations.size - batch.points.shape[1]
        for offset, proposal in enumerate(self._proposals.swapaxes(0, 1)):
            self._strategy.observe(first - self._start + offset, proposal, first + offset)

    def recommend(self, rng: np.random.Generator) -> Floats:
        """Return the point [M, d] that each run would recommend now."""
        return self._strategy.recommend(rng)


class _OptimizerStage:
    """One stage of a schedule, run by a real optimiser for each ensemble.

    Each is asked for `ahead` designs at a time. Its recommendation changes only once their results
    are all in, since only then would it fit its model again.
    """

    def __init__(
        self,
        optimizers: Sequence[StructuredOptimizer],
        space: Space,
        names: Sequence[str],
        ahead: int,
    ) -> None:
        self._optimizers, self._space, self._names, self._ahead = optimizers, space, names, ahead
        self._points = np.zeros((len(optimizers), 0, space.dimension))
        self._streams = np.zeros((len(optimizers), 0), dtype=np.intp)
        self._guesses: Floats | None = None

    def ask(self, count: int, left: int) -> tuple[Floats, Indices]:
        """Return the next points [M, q, d] and their streams [M, q], with `left` still to spend."""
        if not self._points.shape[1]:
            size, guesses = min(self._ahead, left), self.recommend(generator(0))
            self._points = np.repeat(guesses[:, None], size, axis=1)
            self._streams = np.full(self._points.shape[:2], OWN_SEED)
            # Where a deterministic problem's grid has run out, the best guess stays in its place.
            for run, optimizer in enumerate(self._optimizers):
                for index, request in enumerate(optimizer.ask(size)):
                    self._points[run, index] = self._space.encode([request.design])[0]
                    if request.stream is not None:
                        self._streams[run, index] = request.stream
        points, self._points = self._points[:, :count], self._points[:, count:]
        streams, self._streams = self._streams[:, :count], self._streams[:, count:]
        return points, streams

    def tell(self, batch: _Batch) -> None:
        """Give each optimiser its results, as a real run would."""
        for optimizer, *columns in zip(self._optimizers, *batch, strict=True):
            optimizer.tell([self._result(*row) for row in zip(*columns, strict=True)])
        if not self._points.shape[1]:
            self._guesses = None

    def recommend(self, rng: np.random.Generator) -> Floats:
        """Return each run's best guess [M, d]."""
        if self._guesses is None:
            # One fixed seed keeps the guesses the same, whichever step is first to need them.
            self._guesses = np.stack([each.best_guess(generator(0)) for each in self._optimizers])
        return self._guesses

    def _result(self, point: Floats, stream: int, outputs: Floats) -> Result:
        request = Request(self._space.decode(point), stream=None if stream < 0 else int(stream))
        return Result(request, values=dict(zip(self._names, outputs.tolist(), strict=True)))


class Rehearsal:
    """Rehearses schedules of `total` replications in at most `steps` batches of `batch` or more.

    There is one run for each of the `mixtures` [M, K] of the simulator's members. Each starts from
    the designs of the real `results`.
    """

    def __init__(
        self,
        problem: Problem,
        simulator: ReplicaSimulator,
        mixtures: Floats,
        results: Sequence[Result],
        total: int,
        seed: int,
        *,
        steps: int,
        batch: int = 1,
        settings: Mapping[str, MethodSettings] | None = None,
    ) -> None:
        self._landscapes = Landscapes(problem, simulator, mixtures, results)
        self._simulator, self._seed, self._settings = simulator, seed, settings or {}
        length = min(total, MAX_LENGTH)
        self._batch = max(math.ceil(length / steps), min(batch, length // 2), 1)
        self._steps = max(2, round(length / self._batch))
        self._earlier: list[list[_RehearsalStep]] = []

    @one_torch_thread()
    def run(self, schedule: Schedule) -> Rehearsed:
        """Rehearse the schedule and score it."""
        methods = self._methods(schedule)
        reused = max((_reusable(steps, methods) for steps in self._earlier), key=len, default=[])
        steps = self._continue(reused, methods, stride=max(1, round(self._steps / RECOMMENDATIONS)))
        self._earlier.append(steps)
        points = _recommendations(steps)
        recommended = self._landscapes.penalised_loss(points, self._landscapes.outputs(points))
        visited = np.concatenate([step.true_losses for step in steps], axis=1)
        return Rehearsed(
            metrics=trajectory_metrics(visited, recommended, *self._start_and_scale).tolist(),
            improvement=improvement(recommended, *self._start_and_scale).tolist(),
        )

    @one_torch_thread()
    def forecast(self, schedule: Schedule, share: float) -> Floats:
        """Return the recommended designs' losses [M, steps], constant after the first `share`."""
        methods = self._methods(schedule)[: math.ceil(share * self._steps)]
        outputs = self._landscapes.outputs(_recommendations(self._continue([], methods, stride=1)))
        losses = self._landscapes.problem.sign * outputs[..., 0]
        return np.pad(losses, [(0, 0), (0, self._steps - len(methods))], mode="edge")

    def _methods(self, schedule: Schedule) -> list[str]:
        """Return the method of each step."""
        stages = rescaled(schedule, self._steps)
        return [stage.method for stage in stages for _ in range(stage.evaluations)]

    def _continue(
        self, done: list[_RehearsalStep], methods: list[str], stride: int
    ) -> list[_RehearsalStep]:
        """Run the steps that follow those `done`, with a recommendation every `stride` steps."""
        steps, search = list(done), self._search_after(done)
        for index in range(len(steps), len(methods)):
            if not index or methods[index] != methods[index - 1]:
                stage = self._stage(methods[index], search, steps)
            position = search.observations.size
            points, streams = stage.ask(self._batch, (self._steps - index) * self._batch)
            batch, true_losses = self._simulate(points, streams, position)
            search.observations.add(points, self._landscapes.scores(points, batch.outputs))
            stage.tell(batch)
            best = None
            if (len(methods) - 1 - index) % stride == 0:
                best = stage.recommend(generator(self._seed, "favourites", position))
            surrogate = copy.copy(search.surrogate)
            steps.append(_RehearsalStep(methods[index], batch, true_losses, best, surrogate))
        return steps

    def _stage(
        self, name: str, search: Search, steps: Sequence[_RehearsalStep]
    ) -> _StrategyStage | _OptimizerStage:
        """Start a method, with the results of the known designs and of the `steps` so far."""
        method, problem = find_method(name), self._landscapes.problem
        settings = self._settings.get(name) or method.settings()
        assert isinstance(method.build, StrategyBuilder), "the rehearsal tool admits no other"
        if not method.build.optimizer_class:
            return _StrategyStage(method.build.strategy(search, settings))
        seeds = (derive_seed(self._seed, "optimiser", run) for run in range(search.runs))
        optimizers = [cast(StructuredOptimizer, method.build(problem, settings, s)) for s in seeds]
        ahead = self._batch * math.ceil(self._steps / RECOMMENDATIONS)
        stage = _OptimizerStage(optimizers, problem.space, self._simulator.names, ahead)
        for batch in (self._start.batch, *(step.batch for step in steps)):
            stage.tell(batch)
        return stage

    def _simulate(self, points: Floats, streams: Indices, position: int) -> tuple[_Batch, Floats]:
        """Return the replications of points [M, q, d], and their true penalised losses."""
        means = self._landscapes.outputs(points)
        outputs = self._simulator.replicate(points, means, streams, self._seed, position)
        return _Batch(points, streams, outputs), self._landscapes.penalised_loss(points, means)

    def _search_after(self, steps: list[_RehearsalStep]) -> Search:
        search = self._new_search(self._start.batch)
        for points, _, outputs in (step.batch for step in steps):
            search.observations.add(points, self._landscapes.scores(points, outputs))
        search.surrogate = copy.copy(steps[-1].surrogate if steps else self._start.surrogate)
        return search

    def _new_search(self, known: _Batch) -> Search:
        landscapes = self._landscapes
        search = Search(landscapes.problem, self._seed, landscapes.runs, light=True)
        scores = landscapes.scores(known.points, known.outputs)
        search.observations.add(known.points, scores, landscapes.allowed)
        return search

    @cached_property
    def _start(self) -> _SharedStart:
        known, _ = self._simulate(self._landscapes.known, self._landscapes.known_streams, 0)
        search = self._new_search(known)
        incumbent = search.observations.points_at(search.best_rows(1))
        return _SharedStart(known, search.surrogate, incumbent)

    @cached_property
    def _start_and_scale(self) -> tuple[Floats, Floats]:
        """Each ensemble's starting loss [M], and its possible gain or, if larger, its noise [M]."""
        landscapes = self._landscapes
        optima = landscapes.optima(generator(self._seed, "optima"))
        ends = np.concatenate([self._start.incumbent, optima[:, None]], axis=1)
        outputs = landscapes.outputs(ends)
        start, best = landscapes.penalised_loss(ends, outputs).T
        noise = self._simulator.deviation(outputs[:, 0, 0])
        return start, np.maximum(start - best, np.maximum(noise, 1e-9 * np.abs(start) + 1e-300))


def _recommendations(steps: list[_RehearsalStep]) -> Floats:
    """Return the recommended points [M, recommendations, d]."""
    return np.stack([step.recommended for step in steps if step.recommended is not None], axis=1)


def _reusable(steps: list[_RehearsalStep], methods: list[str]) -> list[_RehearsalStep]:
    """Return the first steps that a new schedule can reuse: whole stages, as a method has state."""
    length = 0
    for index, (step, method) in enumerate(zip(steps, methods, strict=True), start=1):
        if step.method != method:
            break
        if methods[index : index + 1] != [method]:
            length = index
    return steps[:length]
