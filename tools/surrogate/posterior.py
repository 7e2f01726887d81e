"""The posterior of the loss, the outcome constraints and failure, for a batch of runs.

This is the plain model, with independent noise. The `bo-*` methods and rehearsal use it. The
default search has a richer one in `tools/structured`.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.surrogate.observations import (
    NEGLIGIBLE_CHANCE,
    ModelFailed,
    Observations,
    clip_to_model_range,
    continuity_correction,
)
from simwright.tools.surrogate.process import (
    GaussianProcess,
    TrainingData,
    fit_parameters,
    initial_parameters,
)
from simwright.tools.surrogate.rare_events import RareEventModel, fit_rare_events
from simwright.tools.surrogate.warp import Warp, warp_batch

# The cost of a model grows with the cube of its rows, so it sees at most this many.
MAX_ROWS, MAX_LIGHT_ROWS = 320, 96
# A focused model sees at least this many rows.
MIN_FOCUSED_ROWS = 64
# A design is recommended ahead of cheaper ones once it is this likely to be feasible.
DEFAULT_CONFIDENCE = 0.8
# Rprop's steps and first stride: long from the prior, and short from the previous fit.
COLD_STEPS, COLD_STRIDE, WARM_STEPS, WARM_STRIDE = 20, 0.3, 5, 0.08
# In choosing rows, each further replication of a design counts as this many ranks worse.
REPLICATION_RANKS = 8


@dataclass(frozen=True)
class ScorePosterior:
    """One score's Gaussian process, with its warp. Points are [runs, k, d]."""

    process: GaussianProcess
    warp: Warp

    def estimate(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its standard error and the noise's deviation, in the score's units."""
        mean, variance = (m.numpy() for m in self.process.moments(torch.from_numpy(points)))
        slope, noise = self.warp.slope(mean), self.process.noise.sqrt().numpy()[:, None]
        return self.warp.backward(mean), slope * np.sqrt(variance), slope * noise

    def band(self, points: Floats) -> Floats:
        """Return the low end, mean and high end [3, runs, k], at two warped standard errors."""
        mean, variance = (m.numpy() for m in self.process.moments(torch.from_numpy(points)))
        return np.stack([self.warp.backward(mean + z * np.sqrt(variance)) for z in (-2, 0, 2)])

    def log_feasible(self, points: Tensor) -> Tensor:
        """Return the log probability [runs, k] that the expected score is at most zero."""
        mean, variance = self.process.moments(points)
        zero = torch.from_numpy(self.warp.forward(np.zeros((len(mean), 1))))
        log_chance: Tensor = torch.special.log_ndtr((zero - mean) / variance.sqrt())
        return log_chance


@dataclass(frozen=True)
class RareEventPosterior:
    """A `RareEventModel` with the interface of `ScorePosterior`, for a batch of one run."""

    model: RareEventModel

    def estimate(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its standard error and the noise's deviation, in the score's units."""
        mean, error, noise = self.model.estimate(points[0])[:, None]
        return mean, error, noise

    def log_feasible(self, points: Tensor) -> Tensor:
        """Return the log probability [1, k] that the expected score is at most zero."""
        return torch.from_numpy(self.model.log_feasible(points[0].numpy())[None])


@dataclass
class BatchPosterior:
    """The models fitted to `rows` [runs, k]. `failure` exists once a replication has failed."""

    observations: Observations
    rows: Indices
    loss: ScorePosterior
    constraints: list[ScorePosterior | RareEventPosterior]
    failure: ScorePosterior | None

    @property
    def has_rare_events(self) -> bool:
        """Whether one of the constraints is on rare events."""
        return any(isinstance(model, RareEventPosterior) for model in self.constraints)

    def log_feasible(self, points: Tensor) -> Tensor:
        """Return the log probability [runs, k] that a point meets every constraint and runs."""
        log_chance = torch.zeros(points.shape[:2], dtype=points.dtype)
        for model in [*self.constraints, *([self.failure] if self.failure else [])]:
            log_chance += model.log_feasible(points)
        return log_chance

    @cached_property
    def at_rows(self) -> tuple[Floats, Floats, Flags]:
        """Each row's warped mean loss, its `log_feasible`, and whether it may be recommended."""
        points = torch.from_numpy(self.observations.points_at(self.rows))
        succeeded = ~np.isnan(self.observations.means(self.rows)[..., 0])
        allowed = np.take_along_axis(self.observations.allowed, self.rows, axis=1)
        return (
            self.loss.process.moments(points)[0].numpy(),
            self.log_feasible(points).numpy(),
            succeeded & allowed & ~self.observations.repeats(self.rows),
        )

    def best_rows(self, count: int, confidence: float = DEFAULT_CONFIDENCE) -> Indices:
        """Return the best rows [runs, count] of the observations.

        Those that are feasible with this `confidence` come first, by mean loss. The rest follow by
        their probability of being feasible.
        """
        loss, log_chance, eligible = self.at_rows
        shortfall = np.maximum(np.log(confidence) - log_chance, 0)
        if self.constraints and (negligible := log_chance < np.log(NEGLIGIBLE_CHANCE)).any():
            points = self.observations.points_at(self.rows)
            excess = np.array([model.estimate(points)[0] for model in self.constraints])
            scale = np.abs(excess).mean(axis=-1, keepdims=True) + 1e-300
            violation = (np.maximum(excess, 0) / scale).sum(axis=0)
            shortfall = np.where(negligible, -np.log(NEGLIGIBLE_CHANCE) + violation, shortfall)
        order = np.lexsort((loss, shortfall, ~eligible), axis=-1)
        return np.take_along_axis(self.rows, order[:, :count], axis=1)


@dataclass
class BatchSurrogate:
    """Fits posteriors, and keeps each score's hyperparameters from one fit to the next.

    A `focused` surrogate models the loss from fewer rows, mostly good ones. Many poor rows would
    set the lengthscales and the noise, and hide the gentle slopes near the best designs. Outcome
    constraints turn the focus off, since the best rows all lie on one side of the boundary.

    A `light` one sees fewer rows still and refits seldom: fitting is most of a rehearsal's time.
    """

    light: bool = False
    focused: bool = True
    parameters: dict[int, Tensor] = field(default_factory=dict)
    fitted_at: int = 0

    def fit(self, observations: Observations) -> BatchPosterior:
        """Return the posterior. Raise `ModelFailed` if the observations cannot be modelled."""
        problem, size = observations.problem, observations.size
        max_rows = MAX_LIGHT_ROWS if self.light else MAX_ROWS
        rows = broad_rows = informative_rows(observations, max_rows)
        if self.focused and not problem.limits:
            focus = max(MIN_FOCUSED_ROWS, 4 * problem.space.dimension, size // 3)
            rows = informative_rows(observations, min(focus, max_rows))
        failed = np.isnan(np.take_along_axis(observations.scores[..., 0], broad_rows, axis=1))
        if failed.all(axis=1).any():
            raise ModelFailed("no replication has succeeded yet")
        scores = np.take_along_axis(observations.scores, rows[..., None], 1)
        if not problem.limits and not np.ptp(scores):
            raise ModelFailed("every result is the same")
        correction = continuity_correction(problem, scores)
        scores, means = scores - correction, observations.means(rows) - correction
        points, columns = observations.points_at(rows), scores.shape[-1]

        def fit_column(column: int) -> ScorePosterior:
            return self._fit_score(column, points, scores[..., column], means[..., column], size)

        loss = fit_column(0)
        constraints = [
            self._fit_rare_events(observations, column) or fit_column(column)
            for column in range(1, columns)
        ]
        failure = None
        if failed.any():
            # Failure is modelled as one more constraint: to fail less often than not.
            broad_points, excess = observations.points_at(broad_rows), failed - 0.5
            failure = self._fit_score(columns, broad_points, excess, excess, size)
        if self._refit_due(size):
            self.fitted_at = size
        return BatchPosterior(observations, rows, loss, constraints, failure)

    def _refit_due(self, size: int) -> bool:
        """Return whether the rows have grown by an eighth if light, or else by a fiftieth."""
        return size - self.fitted_at >= (max(8, size // 8) if self.light else max(2, size // 50))

    def _fit_rare_events(
        self, observations: Observations, column: int
    ) -> RareEventPosterior | None:
        if self.light or observations.runs > 1 or observations.problem.deterministic:
            return None
        model = fit_rare_events(observations.points[0], observations.scores[0, :, column])
        return RareEventPosterior(model) if model else None

    def _fit_score(
        self, column: int, points: Floats, scores: Floats, means: Floats, size: int
    ) -> ScorePosterior:
        with np.errstate(all="ignore"):
            warp, values = warp_batch(scores, means, about_zero=column > 0)
        if not np.isfinite(values).all():
            raise ModelFailed("the outputs are too large to model")
        arrays = clip_to_model_range(points), values, ~np.isnan(scores)
        data = TrainingData(*map(torch.from_numpy, arrays))
        parameters, due = self.parameters.get(column), self._refit_due(size)
        try:
            # Parameters fitted to half as many rows are a poor start, and may be a poor optimum.
            doubled = due and size.bit_length() > self.fitted_at.bit_length()
            if parameters is None or (doubled and not (self.light and size > MIN_FOCUSED_ROWS)):
                start = initial_parameters(len(points), points.shape[-1])
                parameters = fit_parameters(data, start, COLD_STEPS, COLD_STRIDE)
            elif due:
                parameters = fit_parameters(data, parameters, WARM_STEPS, WARM_STRIDE)
            process = GaussianProcess(data, parameters)
        except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
            raise ModelFailed("the covariance matrix is singular") from error
        # The dictionary is replaced, not changed, so that a shallow copy is a snapshot.
        self.parameters = self.parameters | {column: parameters}
        return ScorePosterior(process, warp)


def informative_rows(observations: Observations, count: int) -> Indices:
    """Choose at most `count` rows per run: the best designs, the latest, and an even sample."""
    rows = observations.rows()
    if observations.size <= count:
        return rows
    ranks = np.empty_like(rows)
    np.put_along_axis(ranks, observations.ranked(rows), rows, axis=1)
    # A few of a design's replications come in with it, so that one lucky result cannot mislead.
    priority = np.take_along_axis(ranks, observations.group, axis=1).astype(float)
    for run, groups in enumerate(observations.group):
        order = groups.argsort(kind="stable")
        replication = rows[run] - np.searchsorted(groups[order], groups[order])
        priority[run, order] += REPLICATION_RANKS * replication
    priority[~observations.allowed] += count
    priority[:, np.linspace(0, observations.size - 1, count // 4).astype(int)] = -1
    priority[:, -count // 8 :] = -1
    return np.sort(priority.argsort(axis=1, kind="stable")[:, :count], axis=1)
