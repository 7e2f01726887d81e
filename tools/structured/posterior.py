"""From the search's observations to a posterior of the loss, the outcome constraints and failure.

`GroupedObservations` holds the results. `StructuredSurrogate` chooses which rows to model and with
which structure, and refits as results arrive. Each fit returns a `Posterior`.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy.special import log_ndtr

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.tools.structured import composite
from simwright.tools.structured.branches import Branches
from simwright.tools.structured.composite import CompositeObjective, Decomposition
from simwright.tools.structured.pairs import item_sets
from simwright.tools.structured.process import (
    NO_STREAM,
    KernelSpec,
    StructuredProcess,
    TrainingRows,
)
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import (
    NEGLIGIBLE_CHANCE,
    ModelFailed,
    Observations,
    clip_to_model_range,
    continuity_correction,
    point_key,
)
from simwright.tools.surrogate.rare_events import RareEventModel, fit_rare_events
from simwright.tools.surrogate.risk_scores import RiskScores, output_values, risky_outputs

# A constraint does not bind if the incumbent meets it with this probability.
NOT_BINDING = 0.99
# A fit's cost grows with the cube of its rows. It sees this many for each coordinate, within these
# bounds.
ROWS_PER_COORDINATE, ROW_BOUNDS = 8, (180, 400)
# The latest rows are always modelled, or a distant design could be proposed again and again.
LATEST_ROWS = 20
# Each of the search's rows displaces this many distant rows of a history, down to a minimum.
DISPLACED_ROWS, MIN_DISTANT_ROWS = 3, 30
# Rprop's steps from the prior, and from the previous fit.
COLD_STEPS, WARM_STEPS = 20, 6
# After a long history, the structure may be chosen again as soon as this many rows are added.
RESTRUCTURE_ROWS = 16
# Heavy-tailed parts are modelled separately only if that cuts the error to this share.
HEAVY_TAIL_MARGIN = 0.7
# With fewer seeds than this, the mean over all seeds is an extrapolation. It is rejected if a
# simpler model puts its incumbent this many standard errors behind.
FEW_SEEDS, REJECTION_ERRORS = 12, 3.0

# A risk score is far higher in the few rows that met the tail, and a warp that compressed those
# would hide the risk. So it is linear over this many deviations, as this many nearest rows show.
LINEAR_DEVIATIONS, NOISE_ROWS = 3.0, 10

# A process is stored under its output's name, its constraint's column, or one of these keys.
ProcessKey = int | str
LOSS, FAILURE, REMAINDER, LOSS_WITH_SEED_OFFSETS = 0, -1, -2, -3
# A risk measure less its output's mean is offered to the model as a part of the loss, under a name
# that no output can have.
RISK_PREMIUM = "\0risk premium"
ConstraintModel = StructuredProcess | RareEventModel


class GroupedObservations:
    """One run's results, with consecutive replications of a design averaged into one row.

    `len` counts the rows and `size` the replications. `seeded_rows` counts the rows that ran on a
    chosen stream, as this search's designs do and a history's do not. `for_ranking` is passed to
    `RiskScores`.
    """

    def __init__(self, *, for_ranking: bool = False) -> None:
        self._for_ranking = for_ranking
        # Each replication's result, point and row.
        self._replications: list[tuple[Result, Floats, int]] = []
        self.size = self.seeded_rows = 0
        self.allowed: list[bool] = []
        self._points: list[Floats] = []
        self._scores: list[Floats] = []
        self._outputs: list[dict[str, float]] = []
        self._streams: list[int] = []
        self._counts: list[int] = []
        # The row that a result would extend, by its design, its stream and its missing scores.
        self._extensible: dict[tuple[bytes, int, bytes], int] = {}

    def __len__(self) -> int:
        return len(self._points)

    def catch_up(
        self, observations: Observations, run: int, results: Sequence[Result] = ()
    ) -> None:
        """Add a run's new observations. Their `results`, if given, supply streams and outputs."""
        for index, row in enumerate(range(self.size, observations.size)):
            point, scores = observations.points[run, row], observations.scores[run, row]
            allowed = bool(observations.allowed[run, row])
            self._add(point, scores, allowed, results[index] if results else None)

    def score_risk(self, problem: Problem, centre: Floats) -> dict[int, float]:
        """Give each row the scores of the risk measures, by the noise's shape near `centre`.

        Return the standard deviation of one replication's score there, by column.
        """
        assert len(self._replications) == self.size, "risk is scored from the results themselves"
        results, points, rows = zip(*self._replications, strict=True)
        at = np.array(points)
        scorer = RiskScores(problem, results, centre, for_ranking=self._for_ranking, points=at)
        each, counts = scorer.of(results, at), np.array(self._counts)
        means, variances = np.zeros((2, len(self), each.shape[1]))
        np.add.at(means, [*rows], each / counts[[*rows], None])
        np.add.at(variances, [*rows], np.square(each - means[[*rows]]) / counts[[*rows], None])
        self._scores = list(means)
        if problem.measure and problem.measure.kind != "probability":
            for outputs, scores in zip(self._outputs, self._scores, strict=True):
                mean = outputs.get(problem.output, np.nan)
                outputs[RISK_PREMIUM] = scores[0] - problem.sign * mean
        distances = np.square(np.array(self._points) - centre).sum(axis=1)
        nearest = np.lexsort((distances, counts < 2))[:NOISE_ROWS]
        deviations = np.sqrt(np.nan_to_num(variances[nearest])).mean(axis=0)
        return {column: float(deviations[column]) for column in risky_outputs(problem)}

    def by_replication(self, name: str) -> tuple[Floats, Floats]:
        """Return each replication's point [n, d], and its output [n] or NaN if it failed."""
        results, points, _ = zip(*self._replications, strict=True)
        return np.array(points), output_values(results, name)

    def rows(self) -> TrainingRows:
        """Return every row, with the mean scores as its values."""
        columns = self._points, self._scores, self._streams, self._counts
        return TrainingRows(*(np.array(column) for column in columns))

    def outputs(self, rows: Indices, names: Iterable[str] | None = None) -> dict[str, Floats]:
        """Return the named outputs at `rows`, or all of their outputs, with NaN where missing."""
        records = [self._outputs[row] for row in rows]
        if names is None:
            names = dict.fromkeys(name for record in records for name in record)
        return {
            name: np.array([record.get(name, np.nan) for record in records]).clip(
                -MAX_OUTPUT, MAX_OUTPUT
            )
            for name in names
        }

    def _add(self, point: Floats, scores: Floats, allowed: bool, result: Result | None) -> None:
        self.size += 1
        outputs = result.values if result else {}
        stream = result.request.stream if result else None
        stream = NO_STREAM if stream is None else stream
        key, missing, seeded = point_key(point), np.isnan(scores).tobytes(), stream != NO_STREAM
        row = self._extensible.pop((key, stream, missing), len(self))
        self._extensible[key, stream + 1 if seeded else NO_STREAM, missing] = row
        if result:
            self._replications.append((result, clip_to_model_range(point), row))
        if row == len(self):
            self._points.append(clip_to_model_range(point))
            self._scores.append(scores.copy())
            self._outputs.append(dict(outputs))
            self._streams.append(stream)
            self._counts.append(1)
            self.seeded_rows += seeded
            self.allowed.append(allowed)
            return
        count = self._counts[row] = self._counts[row] + 1
        self._scores[row] += (scores - self._scores[row]) / count
        self._outputs[row] = {
            name: mean + (outputs[name] / count - mean / count)
            for name, mean in self._outputs[row].items()
            if name in outputs
        }


@dataclass
class Posterior:
    """The models fitted to `rows`, which all succeeded. Points are [m, d].

    `allowed` [n] marks the rows that may be recommended. `failure` exists once a replication has
    failed.
    """

    rows: TrainingRows
    allowed: Flags
    loss: CompositeObjective
    constraints: Sequence[ConstraintModel]
    failure: StructuredProcess | None

    @property
    def incumbent(self) -> Floats:
        """The point [d] of the best design tried, according to the model."""
        return np.asarray(self.ranked[0])

    @cached_property
    def ranked(self) -> Floats:
        """The rows' points [n, d], best first."""
        return np.asarray(self.rows.points[self.order()])

    @property
    def better_half(self) -> Floats:
        """The better half of `ranked`."""
        return self.ranked[: len(self.ranked) // 2 + 1]

    @property
    def steered(self) -> bool:
        """Whether a replica is the trend of the loss, of one of its parts or of a constraint."""
        models = *self.loss.parts, *self.constraints
        return any(isinstance(model, StructuredProcess) and model.trend for model in models)

    @property
    def can_be_infeasible(self) -> bool:
        """Whether there is an outcome constraint, or a replication has failed."""
        return bool(self.constraints or self.failure)

    def order(self, confidence: float = 0.5) -> Indices:
        """Sort the rows: allowed ones first, then by `infeasibility`, then by mean loss."""
        points = self.rows.points
        keys = self.loss.relative_mean(points), self.infeasibility(points, confidence)
        return np.asarray(np.lexsort((*keys, ~self.allowed)))

    def gaps(self, points: Floats, reference: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each mean loss above the `reference`'s or incumbent's, and its standard error."""
        reference = self.incumbent if reference is None else reference
        gaps, errors = self.loss.gaps(np.concatenate([reference[None], points]))
        return gaps[1:], errors[1:]

    def log_success(self, points: Floats) -> Floats:
        """Return the log probability [m] that a point's replications mostly succeed."""
        return log_satisfied(self.failure, points) if self.failure else np.zeros(len(points))

    def log_feasible(self, points: Floats) -> Floats:
        """Return the log probability [m] that a point meets every constraint and succeeds."""
        log_chances = [log_satisfied(model, points) for model in self.constraints]
        return np.asarray(sum(log_chances, self.log_success(points)))

    def infeasibility(self, points: Floats, confidence: float) -> Floats:
        """Return how far `log_feasible` falls short of log `confidence`, or zero: [m].

        Where the probability is negligible, it grows with the expected violation instead.
        """
        if not self.can_be_infeasible:
            return np.zeros(len(points))
        log_chance = self.log_feasible(points)
        shortfall = np.maximum(np.log(confidence) - log_chance, 0)
        if self.constraints and (negligible := log_chance < np.log(NEGLIGIBLE_CHANCE)).any():
            violation = sum(
                np.maximum(model.mean(points) - _warped_bound(model), 0)
                for model in self.constraints
            )
            shortfall = np.where(negligible, -np.log(NEGLIGIBLE_CHANCE) + violation, shortfall)
        return np.asarray(shortfall)

    @cached_property
    def rare_constraint_binds(self) -> bool:
        """Whether the incumbent may violate a constraint on rare events."""
        return any(
            model.log_feasible(self.incumbent[None])[0] < np.log(NOT_BINDING)
            for model in self.constraints
            if isinstance(model, RareEventModel)
        )


def log_satisfied(model: ConstraintModel, points: Floats) -> Floats:
    """Return the log probability [m] that a constraint's mean excess is at most zero."""
    mean, variance = model.moments(points)
    return np.asarray(log_ndtr((_warped_bound(model) - mean) / np.sqrt(variance)))


def _warped_bound(model: ConstraintModel) -> float:
    return 0.0 if isinstance(model, RareEventModel) else float(model.warp.forward(np.zeros(1))[0])


@dataclass
class StructuredSurrogate:
    """Fits posteriors, and keeps their structure and hyperparameters from one fit to the next.

    Hyperparameters are refitted every few rows. The structure is chosen again when the rows have
    grown by half.
    """

    problem: Problem
    settings: StructuredSettings
    # The previous incumbent, around which the next model is built.
    centre: Floats | None = None
    # The points [m, d] whose neighbours are modelled first, if not the centre's alone.
    focus: Floats | None = None
    decomposition: Decomposition | None = None
    hyperparameters: dict[ProcessKey, tuple[KernelSpec, Floats]] = field(default_factory=dict)
    # By a constraint's column, the fit that the next one goes on from.
    rare_event_models: dict[int, RareEventModel | None] = field(default_factory=dict)
    # The noise's standard deviation near the centre, for each column that is a risk measure.
    risk_deviations: dict[int, float] = field(default_factory=dict)
    # The number of rows at the last refit, and at the last choice of structure.
    fitted_at: int = 0
    structured_at: int = 0

    @property
    def max_rows(self) -> int:
        """The most rows that a fit during the search sees."""
        return int(np.clip(ROWS_PER_COORDINATE * self.problem.space.dimension, *ROW_BOUNDS))

    def fit(self, observations: GroupedObservations, *, final: bool = False) -> Posterior:
        """Return the posterior. Raise `ModelFailed` if the observations cannot be modelled."""
        rows = observations.rows()
        succeeded = ~np.isnan(rows.values[:, 0])
        if not succeeded.any():
            raise ModelFailed("no replication has succeeded yet")
        if self.problem.has_risk:
            middle = np.median(rows.points[succeeded], axis=0)
            centre = middle if self.centre is None else self.centre
            self.risk_deviations = observations.score_risk(self.problem, centre)
            rows = observations.rows()
        if not self.problem.limits and succeeded.all() and not np.ptp(rows.values):
            raise ModelFailed("every result is the same")
        if self.centre is None:
            violation = np.nan_to_num(rows.values[:, 1:]).clip(min=0).sum(axis=1)
            self.centre = rows.points[np.lexsort((rows.values[:, 0], violation, ~succeeded))[0]]
        count = 2 * self.max_rows if final else self.max_rows
        focus = self.centre if self.focus is None else self.focus
        chosen = np.flatnonzero(succeeded)[nearest_rows(rows[succeeded], focus, count)]
        chosen = chosen[without_distant_history(rows[chosen], self.centre)]
        try:
            with np.errstate(all="ignore"):
                posterior = self._fit_rows(observations, rows, chosen, final=final)
        except np.linalg.LinAlgError:
            self.hyperparameters, self.decomposition, self.structured_at = {}, None, 0
            raise ModelFailed("the covariance matrix is singular") from None
        self.centre = posterior.incumbent
        return posterior

    def fit_final(self, observations: GroupedObservations) -> Posterior:
        """Return the posterior to recommend from.

        The first fit finds the incumbent, the second chooses the structure around it, and the
        third takes more rows and steps.
        """
        self.fit(observations)
        self.structured_at = 0
        self.fit(observations)
        return self._check_seed_effects(self.fit(observations, final=True))

    def _check_seed_effects(self, posterior: Posterior) -> Posterior:
        """Return the posterior or, if the results contradict it, one with only seed offsets.

        On a few seeds, large design effects and large seed effects can cancel. Such a model fits
        every result, and yet predicts that a poor design would be the best on other seeds.
        """
        rows = posterior.rows
        if (rows.streams < 0).sum() + len(np.unique(rows.streams[rows.streams >= 0])) >= FEW_SEEDS:
            return posterior
        spec = replace(self._loss_spec(), seed_interactions=False)
        losses = rows.with_values(rows.values[:, 0])
        try:
            with np.errstate(all="ignore"):
                process = self._fit_process(LOSS_WITH_SEED_OFFSETS, losses, [spec], 0)
        except np.linalg.LinAlgError:
            return posterior
        simpler = replace(posterior, loss=CompositeObjective([process]))
        gap, error = simpler.gaps(posterior.incumbent[None])
        return simpler if gap[0] > REJECTION_ERRORS * error[0] else posterior

    def _fit_rows(
        self,
        observations: GroupedObservations,
        all_rows: TrainingRows,
        chosen: Indices,
        final: bool,
    ) -> Posterior:
        rows, size = all_rows[chosen], len(observations)
        steps = COLD_STEPS if final else WARM_STEPS if self._refit_due(size) else 0
        restructure = self._restructure_due(observations)
        if restructure:
            loss = self._choose_structure(rows, observations.outputs(chosen))
            self.structured_at = size
        else:
            names = self.decomposition.weights if self.decomposition else ()
            outputs = observations.outputs(chosen, names)
            parts = self._fit_parts(self.decomposition, rows, outputs, steps)
            loss = parts or self._fit_whole(rows, steps)
        if len(loss.parts) > 1 and loss.contradicted(rows.points, rows.values[:, 0]):
            self.decomposition = None
            loss = self._fit_whole(rows, WARM_STEPS)
        if steps or restructure:
            self.fitted_at = size

        scores = rows.values - continuity_correction(self.problem, rows.values[None])[0]
        spec = replace(self._full_spec, about_zero=True)
        constraints = [
            self._fit_rare_events(all_rows, column)
            or self._fit_process(column, excess, [spec], steps, restart=restructure)
            for column in range(1, scores.shape[1])
            if len(excess := rows.with_values(scores[:, column]))
        ]
        failure = None
        if np.isnan(all_rows.values[:, 0]).any():
            # Failure is modelled as one more constraint: to fail less often than not.
            assert self.centre is not None, "`fit` has set it"
            nearby = all_rows[nearest_rows(all_rows, self.centre, self.max_rows)]
            failed = nearby.with_values(np.isnan(nearby.values[:, 0]) - 0.5)
            spec = replace(spec, main_effects=False, warped=False, local=False)
            failure = self._fit_process(FAILURE, failed, [spec], steps, restart=restructure)
        return Posterior(rows, np.array(observations.allowed)[chosen], loss, constraints, failure)

    def _refit_due(self, size: int) -> bool:
        """Return whether the rows have grown by a thirtieth."""
        return size - self.fitted_at >= max(3, size // 30)

    def _restructure_due(self, observations: GroupedObservations) -> bool:
        if not self.structured_at:
            return True
        growth = self.structured_at / 2
        if observations.seeded_rows:
            # A long history must not postpone the next choice.
            growth = min(growth, max(RESTRUCTURE_ROWS, observations.seeded_rows / 3))
        return len(observations) >= self.structured_at + growth

    def _choose_structure(
        self, rows: TrainingRows, outputs: dict[str, Floats]
    ) -> CompositeObjective:
        """Return one process of the whole loss, or a sum of parts with less leave-one-out error.

        Errors are measured on the whole loss's warped scale, where it costs much to mistake a very
        bad row for a good one.
        """
        loss = rows.values[:, 0]
        best, self.decomposition = self._fit_whole(rows, WARM_STEPS, restart=True), None
        if not self.settings.parts:
            return best
        warp = best.parts[0].warp

        def error(model: CompositeObjective) -> float:
            return float(np.abs(warp.forward(model.leave_one_out()) - warp.forward(loss)).mean())

        restart: set[ProcessKey] = {*outputs, REMAINDER}
        for decomposition in composite.decompositions(self.problem, loss, outputs):
            rival = self._fit_parts(decomposition, rows, outputs, WARM_STEPS, restart)
            restart -= set(decomposition.weights)
            margin = HEAVY_TAIL_MARGIN if decomposition.heavy_tailed else 1
            if rival and error(rival) < margin * error(best):
                best, self.decomposition = rival, decomposition
        return best

    def _fit_whole(
        self, rows: TrainingRows, steps: int, restart: bool = False
    ) -> CompositeObjective:
        losses = rows.with_values(rows.values[:, 0])
        process = self._fit_process(LOSS, losses, [self._loss_spec()], steps, restart=restart)
        return CompositeObjective([process])

    def _fit_parts(
        self,
        decomposition: Decomposition | None,
        rows: TrainingRows,
        outputs: dict[str, Floats],
        steps: int,
        restart: Container[ProcessKey] = (),
    ) -> CompositeObjective | None:
        """Fit a process to each part. Return None without a sum, or if an output has gaps."""
        space = self.problem.space
        if not decomposition or any(np.isnan(outputs[n]).any() for n in decomposition.weights):
            return None
        # Weighting comes first, so that lower is better. A warp keeps its detail at the low end.
        values: dict[ProcessKey, Floats] = {
            name: weight * outputs[name] for name, weight in decomposition.weights.items()
        }
        if not decomposition.exact:
            values[REMAINDER] = rows.values[:, 0] - decomposition.constant - sum(values.values())

        def specs(key: ProcessKey) -> Iterator[KernelSpec]:
            # A generator, so that screening runs only if the process restarts.
            options = (
                composite.upstream_columns(self.problem, str(key)),
                composite.screened_columns(space, rows.points, values[key]),
                np.arange(space.dimension),
            )
            unique = {tuple(columns): columns for columns in options if len(columns)}
            yield from map(self._spec, unique.values())

        parts = [
            self._fit_process(key, rows.with_values(part), specs(key), steps, key in restart)
            for key, part in values.items()
        ]
        return CompositeObjective(parts, decomposition.constant)

    def _fit_rare_events(self, rows: TrainingRows, column: int) -> RareEventModel | None:
        """Model a constraint on rare events. Every event matters, so this takes all the rows."""
        if self.problem.deterministic:
            return None
        scores, previous = rows.values[:, column], self.rare_event_models.get(column)
        model = fit_rare_events(rows.points, scores, rows.streams, rows.counts, previous)
        self.rare_event_models[column] = model
        return model

    def _fit_process(
        self,
        key: ProcessKey,
        rows: TrainingRows,
        specs: Iterable[KernelSpec],
        steps: int,
        restart: bool = False,
    ) -> StructuredProcess:
        """Refit the key's process for `steps`.

        At first and on a `restart`, also fit each of `specs` from its prior, and return the best.
        """
        assert self.centre is not None, "`fit` has set it"
        processes = []
        column = key if isinstance(key, int) and key >= FAILURE else LOSS
        linear_range = LINEAR_DEVIATIONS * self.risk_deviations.get(column, 0.0)
        specs = (replace(spec, linear_range=linear_range) for spec in specs)
        if key in self.hyperparameters:
            spec, parameters = self.hyperparameters[key]
            spec = replace(spec, linear_range=linear_range)
            processes.append(StructuredProcess(rows, self.centre, spec))
            if steps:
                processes[0].fit(parameters, steps)
            else:
                processes[0].condition(parameters)
        if restart or not processes:
            for spec in specs:
                processes.append(StructuredProcess(rows, self.centre, spec))
                processes[-1].fit(None, COLD_STEPS)
        # Each coordinate is penalised, since its parameters improve the fit a little by chance.
        best = max(processes, key=lambda fit: fit.log_probability - len(fit.spec.columns) / 2)
        if not np.isfinite(best.leave_one_out()).all():
            raise np.linalg.LinAlgError("the outputs are too large to model")
        self.hyperparameters[key] = best.spec, best.parameters
        return best

    def _loss_spec(self) -> KernelSpec:
        groups = composite.interaction_groups(self.problem) if self.settings.parts else []
        return replace(self._full_spec, groups=groups)

    @cached_property
    def _full_spec(self) -> KernelSpec:
        return self._spec(np.arange(self.problem.space.dimension))

    def _spec(self, columns: Indices) -> KernelSpec:
        return KernelSpec(
            columns,
            similar=composite.similar_variables(self.problem.space, columns),
            item_sets=item_sets(self.problem.space, columns),
            branches=Branches.of(self.problem.space, columns),
            main_effects=self.settings.main_effects,
            warped=self.settings.warp,
            local=self.settings.trust_region,
            deterministic=self.problem.deterministic,
        )


def nearest_rows(rows: TrainingRows, centre: Floats, count: int) -> Indices:
    """Choose at most `count` rows: the latest, an even sample, and those nearest to `centre`.

    That is one point [d], or several [m, d].
    """
    if len(rows) <= count:
        return np.arange(len(rows))
    squares = (np.square(rows.points - point).sum(axis=1) for point in np.atleast_2d(centre))
    distances = reduce(np.minimum, squares) / np.sqrt(rows.counts)
    distances[-LATEST_ROWS:] = -1
    # With neighbours alone, the model would lose the large-scale slopes.
    distances[np.linspace(0, len(rows) - 1, count // 6).astype(int)] = -1
    return np.sort(distances.argsort(kind="stable")[:count])


def without_distant_history(rows: TrainingRows, centre: Floats) -> Indices:
    """Choose the rows, less some of a history that lie over twice as far out as the search's.

    Distant rows guide the search at first. Later they would set the model's scales and blur it.
    """
    squares, seeded = np.square(rows.points - centre).sum(axis=1), rows.streams != NO_STREAM
    if not seeded.any():
        return np.arange(len(rows))
    distant = np.flatnonzero(~seeded & (squares > 4 * np.median(squares[seeded])))
    count = max(MIN_DISTANT_ROWS, len(distant) - DISPLACED_ROWS * int(seeded.sum()))
    dropped = distant[squares[distant].argsort(kind="stable")[count:]]
    return np.setdiff1d(np.arange(len(rows)), dropped)
