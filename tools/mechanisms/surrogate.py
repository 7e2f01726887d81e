"""The default search's surrogate, with replicas as the trends of its Gaussian processes.

A fitted replica is linearised in its parameters. The process takes it as its prior mean, and gains
a kernel term for the uncertainty of those parameters (Rasmussen and Williams, 2006, section 2.7).
Its other terms then model what the replica misses, as in Kennedy and O'Hagan (2001).

Each process has its own contest: that of the loss, of each of its parts, and of each outcome
constraint. Whenever the results have grown by a set share, the process is fitted without a trend
and with each replica. The one that best predicts left-out results is used until the next contest.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.problem import Problem
from simwright.core.steering import RULES, ReplicaScore, Steering
from simwright.tools.mechanisms.fit import Sample
from simwright.tools.mechanisms.library import ShapeLibrary
from simwright.tools.mechanisms.replicas import FormulaReplica
from simwright.tools.structured.composite import CompositeObjective, Decomposition
from simwright.tools.structured.posterior import (
    COLD_STEPS,
    FAILURE,
    LOSS,
    LOSS_WITH_SEED_OFFSETS,
    REMAINDER,
    GroupedObservations,
    Posterior,
    ProcessKey,
    StructuredSurrogate,
)
from simwright.tools.structured.process import KernelSpec, StructuredProcess, TrainingRows, Trend
from simwright.tools.structured.settings import StructuredSettings

# A contest is held whenever the rows have grown by this factor. The parts of the loss are many, so
# theirs are held less often.
CONTEST_GROWTH, PART_CONTEST_GROWTH = 1.25, 1.5
# Rprop's steps in a contest, for a process with a trend or one that has been out of use.
CONTEST_STEPS = 10
# A replica must cut the left-out error by about this share. Its shape was chosen on the same rows,
# which flatters it a little.
LEAD_PER_ROW = 0.02
# A replica that lags by this much in log predictive density sits out until the rows have doubled.
FAR_BEHIND = 10.0
# Between contests, formulas are refitted when the rows have grown by this factor. Until then, the
# process adjusts their parameters to first order.
REFIT_GROWTH = 1.06


@dataclass
class _Contest:
    """What is kept about one process's replicas, each under its author."""

    held_at: int = 0
    winner: str | None = None
    library: ShapeLibrary | None = None
    hyperparameters: dict[str, tuple[KernelSpec, Floats]] = field(default_factory=dict)
    relative_errors: dict[str, float] = field(default_factory=dict)
    # The number of rows from which a replica that lagged far behind takes part again.
    due: dict[str, int] = field(default_factory=dict)


class SteeredSurrogate(StructuredSurrogate):
    """A `StructuredSurrogate` whose processes may each have a replica as their trend."""

    def __init__(self, problem: Problem, settings: StructuredSettings, steering: Steering) -> None:
        super().__init__(problem, settings)
        earlier = steering.earlier.replicas
        self._earlier = {(score.target, score.author): score for score in earlier}
        starts = {score.author: score.coordinates for score in earlier}
        self._replicas = {
            author: FormulaReplica(problem, formulas, starts.get(author, ()))
            for author, formulas in steering.formulas.items()
        }
        self._contests: dict[ProcessKey, _Contest] = {}
        # For each set of formulas, the number of rows at its last fit and at its last full fit.
        self._fitted_at: dict[str, tuple[int, int]] = {}
        # The sum whose parts are being fitted.
        self._sum: Decomposition | None = None

    @property
    def uses_formulas(self) -> bool:
        """Whether a process in use has a person's or a model's formulas as its trend."""
        winners = {contest.winner for key, contest in self._contests.items() if self._in_use(key)}
        return bool(winners - {None, RULES})

    def scores(self) -> list[ReplicaScore]:
        """Return how the replicas of the processes in use did in their latest contests."""
        scores = []
        for key, contest in self._contests.items():
            for author, error in contest.relative_errors.items():
                fit: dict[str, object] = {}
                if author == RULES and (library := contest.library):
                    fit = {"shapes": library.shapes, "scale": library.scale}
                    fit["coordinates"] = library.coordinates.tolist()
                elif author != RULES and self._replicas[author].names:
                    fit["coordinates"] = self._replicas[author].fitted[1].parameters.tolist()
                steers = author == contest.winner and self._in_use(key)
                judged = {"target": self._label(key), "author": author, "relative_error": error}
                scores.append(ReplicaScore.model_validate(judged | fit | {"steers": steers}))
        return scores

    def _fit_rows(
        self,
        observations: GroupedObservations,
        all_rows: TrainingRows,
        chosen: Indices,
        final: bool,
    ) -> Posterior:
        self._observations, self._rows, self._chosen = observations, all_rows[chosen], chosen
        self._size = len(observations)
        return super()._fit_rows(observations, all_rows, chosen, final)

    def _fit_parts(
        self,
        decomposition: Decomposition | None,
        rows: TrainingRows,
        outputs: dict[str, Floats],
        steps: int,
        restart: Container[ProcessKey] = (),
    ) -> CompositeObjective | None:
        self._sum = decomposition
        return super()._fit_parts(decomposition, rows, outputs, steps, restart)

    def _fit_process(
        self,
        key: ProcessKey,
        rows: TrainingRows,
        specs: Iterable[KernelSpec],
        steps: int,
        restart: bool = False,
    ) -> StructuredProcess:
        if key in (FAILURE, LOSS_WITH_SEED_OFFSETS) or not np.ptp(rows.values):
            return super()._fit_process(key, rows, specs, steps, restart)
        contest = self._contests.setdefault(key, _Contest())
        growth = PART_CONTEST_GROWTH if _is_part(key) else CONTEST_GROWTH
        if restart or self._size >= growth * contest.held_at or key not in self.hyperparameters:
            # A process that has been in use keeps to its usual steps. So a search that no replica
            # ever steers takes exactly the course that it would without them.
            steps = max(steps, CONTEST_STEPS) if contest.winner else steps
            plain = super()._fit_process(key, rows, specs, steps, restart)
            return self._hold_contest(key, plain)
        if contest.winner and (steered := self._with_trend(key, contest.winner, rows, steps)):
            return steered
        contest.winner = None
        return super()._fit_process(key, rows, specs, steps)

    def _hold_contest(self, key: ProcessKey, plain: StructuredProcess) -> StructuredProcess:
        """Return the process that predicts left-out results best: the `plain` one or a rival."""
        contest, best, rows = self._contests[key], plain, plain.rows
        baseline, best_lead = plain.leave_one_out_density(), LEAD_PER_ROW * len(rows)
        self._prepare_library(key, plain)
        full = contest.held_at < self._size
        contest.held_at, contest.winner = self._size, None
        leads = {}
        for author in self._entrants(key):
            if not (rival := self._with_trend(key, author, rows, CONTEST_STEPS, full=full)):
                contest.relative_errors.pop(author, None)
                continue
            lead = leads[author] = rival.leave_one_out_density() - baseline
            contest.relative_errors[author] = float(np.exp(np.clip(-lead / len(rows), -50, 50)))
            if lead > best_lead:
                best, best_lead, contest.winner = rival, lead, author
        for author, lead in leads.items():
            if lead < best_lead - FAR_BEHIND:
                contest.due[author] = 2 * self._size
        return best

    def _prepare_library(self, key: ProcessKey, plain: StructuredProcess) -> None:
        """Start a library for the variables that the process depends on, unless there is one."""
        contest, columns = self._contests[key], plain.spec.columns
        if contest.library is None or not np.array_equal(contest.library.columns, columns):
            contest.library = ShapeLibrary(self.problem.space, columns, plain.rows.values[:, 0])
            contest.relative_errors.pop(RULES, None)
            contest.due.pop(RULES, None)
            contest.held_at = 0
            if earlier := self._earlier.get((self._label(key), RULES)):
                contest.library.start_from(earlier)

    def _entrants(self, key: ProcessKey) -> Iterator[str]:
        contest = self._contests[key]
        rules = [RULES] if contest.library and contest.library.applies else []
        return (a for a in (*self._replicas, *rules) if contest.due.get(a, 0) <= self._size)

    def _with_trend(
        self, key: ProcessKey, author: str, rows: TrainingRows, steps: int, *, full: bool = False
    ) -> StructuredProcess | None:
        """Refit an author's replica and the process around it. Return None if either fails."""
        assert self.centre is not None, "`fit` has set it"
        contest, spec = self._contests[key], self.hyperparameters[key][0]
        try:
            if author == RULES:
                trend: Trend | None = self._library_trend(key, rows, full)
            else:
                trend = self._formula_trend(key, author, full)
            if trend is None:
                return None
            process = StructuredProcess(rows, self.centre, spec, trend)
            earlier, parameters = contest.hyperparameters.get(author, (None, np.zeros(0)))
            if earlier is None or not _same_layout(earlier, spec):
                process.fit(None, COLD_STEPS)
            elif steps:
                process.fit(parameters, steps)
            else:
                process.condition(parameters)
        except np.linalg.LinAlgError:
            contest.hyperparameters.pop(author, None)
            return None
        contest.hyperparameters[author] = spec, process.parameters
        return process if np.isfinite(process.leave_one_out()).all() else None

    def _library_trend(self, key: ProcessKey, rows: TrainingRows, full: bool) -> Trend:
        contest, values = self._contests[key], rows.values.T
        assert contest.library, "the first contest has started it"
        origin = np.zeros(1) if self.hyperparameters[key][0].about_zero else values.min(axis=1)
        sample = Sample.around(rows, values, origin)
        if full or RULES not in contest.relative_errors:
            return contest.library.compare(sample, self._size)
        return contest.library.update(sample)

    def _formula_trend(self, key: ProcessKey, author: str, full: bool) -> Trend | None:
        """Return the trend of the formulas, or None if they lack an output that the key needs."""
        replica, (weights, known) = self._replicas[author], self._as_sum_of_outputs(key)
        if not all(name in replica.formulas.nodes for name in weights):
            return None
        fitted_at, fully_at = self._fitted_at.get(author, (0, 0))
        full = full and self._size >= CONTEST_GROWTH * fully_at
        if full or self._size >= REFIT_GROWTH * fitted_at:
            outputs = self._observations.outputs(self._chosen, replica.formulas.nodes)
            replica.fit(self._rows, outputs, full=full)
            self._fitted_at[author] = self._size, self._size if full else fully_at
        return replica.trend(weights, known) if weights.keys() <= set(replica.names) else None

    def _as_sum_of_outputs(
        self, key: ProcessKey
    ) -> tuple[dict[str, float], Callable[[Floats], Floats]]:
        """Return what a process models: weights on outputs, plus a function of the points."""
        problem, space = self.problem, self.problem.space
        weights, slopes, constant = (
            {problem.objective: problem.sign},
            np.zeros(space.dimension),
            0.0,
        )
        if _is_part(key):
            assert self._sum, "parts are fitted through `_fit_parts`"
            if isinstance(key, str):
                weights = {key: self._sum.weights[key]}
            else:
                weights |= {name: -weight for name, weight in self._sum.weights.items()}
                constant = -self._sum.constant
        elif key != LOSS:
            limit = problem.limits[int(key) - 1]
            weights = {name: w for name, w in limit.terms.items() if name in problem.targets}
            slopes, constant = space.coefficients(limit.terms), -limit.bound
        return weights, lambda points: space.to_values(points) @ slopes + constant

    def _in_use(self, key: ProcessKey) -> bool:
        if not (parts := self.decomposition):
            return not _is_part(key)
        if key == REMAINDER:
            return not parts.exact
        return key in parts.weights if isinstance(key, str) else key != LOSS

    def _label(self, key: ProcessKey) -> str:
        if isinstance(key, str):
            return key
        if key == REMAINDER:
            return f"the rest of {self.problem.objective}"
        return self.problem.objective if key == LOSS else self.problem.limits[key - 1].text


def surrogate_for(problem: Problem, settings: StructuredSettings) -> StructuredSurrogate:
    """Return a surrogate that tries replicas if the problem asks for that."""
    if problem.steering:
        return SteeredSurrogate(problem, settings, problem.steering)
    return StructuredSurrogate(problem, settings)


def _is_part(key: ProcessKey) -> bool:
    return isinstance(key, str) or key == REMAINDER


def _same_layout(one: KernelSpec, other: KernelSpec) -> bool:
    return np.array_equal(one.columns, other.columns) and len(one.groups) == len(other.groups)
