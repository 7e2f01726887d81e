"""What the results so far say about any design: its loss, its limits, and whether it will fail."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.surrogate.evidence import HOPELESS, Evidence, ModelFailed, room_at_bounds
from simwright.tools.surrogate.process import (
    GaussianProcess,
    Observations,
    fit_parameters,
    initial_parameters,
)
from simwright.tools.surrogate.rates import Rate, rate_of
from simwright.tools.surrogate.scaling import Scaling, scale

# The cost of a model grows with the cube of its rows, so it sees at most this many.
MAX_ROWS, MAX_LIGHT_ROWS = 320, 96
FOCUS_ROWS = 64
# A design is recommended ahead of cheaper ones once it is this likely to meet the limits.
LIKELY = 0.8


@dataclass(frozen=True)
class Belief:
    """One score's process, and the scale that it works on."""

    process: GaussianProcess
    scaling: Scaling

    def estimate(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """At points [runs, k, d], in the score's units: mean, its deviation, and the noise's."""
        mean, variance = (m.numpy() for m in self.process.moments(torch.from_numpy(points)))
        slope, noise = self.scaling.slope(mean), self.process.noise.sqrt().numpy()[:, None]
        return self.scaling.backward(mean), slope * np.sqrt(variance), slope * noise

    def band(self, points: Floats) -> Floats:
        """The mean at points [runs, k, d], between two deviations either side: [3, runs, k]."""
        mean, variance = (m.numpy() for m in self.process.moments(torch.from_numpy(points)))
        return np.stack([self.scaling.backward(mean + z * np.sqrt(variance)) for z in (-2, 0, 2)])

    def log_chance_within(self, points: Tensor) -> Tensor:
        """The log of the chance that the expected score is at most zero: [runs, k]."""
        mean, variance = self.process.moments(points)
        zero = torch.from_numpy(self.scaling.forward(np.zeros((len(mean), 1))))
        chance: Tensor = torch.special.log_ndtr((zero - mean) / variance.sqrt())
        return chance


@dataclass(frozen=True)
class RateBelief:
    """The same of a limit on rare events, for a single run."""

    rate: Rate

    def estimate(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """At points [1, k, d], in the score's units: mean, its deviation, and the noise's."""
        mean, doubt, noise = self.rate.estimate(points[0])[:, None]
        return mean, doubt, noise

    def log_chance_within(self, points: Tensor) -> Tensor:
        """The log of the chance that the expected score is at most zero: [1, k]."""
        return torch.from_numpy(self.rate.log_within(points[0].numpy())[None])


@dataclass
class Beliefs:
    """The models of `rows` [runs, k] of the evidence. `failure` exists once a row has failed."""

    evidence: Evidence
    rows: Indices
    loss: Belief
    limits: list[Belief | RateBelief]
    failure: Belief | None

    def log_feasible(self, points: Tensor) -> Tensor:
        """The log of the chance that each point [runs, k, d] meets the limits and runs."""
        chance = torch.zeros(points.shape[:2], dtype=points.dtype)
        for belief in [*self.limits, *([self.failure] if self.failure else [])]:
            chance += belief.log_chance_within(points)
        return chance

    @cached_property
    def tried(self) -> tuple[Floats, Floats, Flags]:
        """For each row: modelled loss, log chance of being feasible, and if it may be picked."""
        points = torch.from_numpy(self.evidence.points_at(self.rows))
        worked = ~np.isnan(self.evidence.means(self.rows)[..., 0])
        allowed = np.take_along_axis(self.evidence.allowed, self.rows, axis=1)
        return (
            self.loss.process.moments(points)[0].numpy(),
            self.log_feasible(points).numpy(),
            worked & allowed & ~self.evidence.repeats(self.rows),
        )

    def order(self, likely: float = LIKELY) -> Indices:
        """Places in `rows`, best first: the likely feasible by modelled loss, then by chance."""
        loss, log_chance, pickable = self.tried
        doubt = np.maximum(np.log(likely) - log_chance, 0)
        if self.limits and (hopeless := log_chance < np.log(HOPELESS)).any():
            # Among these a higher chance only means that less is known, so the least miss leads.
            points = self.evidence.points_at(self.rows)
            excess = np.array([limit.estimate(points)[0] for limit in self.limits])
            misses = np.maximum(excess, 0) / (np.abs(excess).mean(axis=-1, keepdims=True) + 1e-300)
            doubt = np.where(hopeless, -np.log(HOPELESS) + misses.sum(axis=0), doubt)
        return np.asarray(np.lexsort((loss, doubt, ~pickable), axis=-1))

    def leaders(self, count: int, likely: float = LIKELY) -> Indices:
        """The best `count` rows of the evidence, for each run."""
        return np.take_along_axis(self.rows, self.order(likely)[:, :count], axis=1)


@dataclass
class Surrogate:
    """Keeps each score's parameters between steps, and refits them as the evidence grows.

    A `focused` one models the loss from fewer rows, mostly good ones. Many poor rows would set
    the lengthscales and the noise, and hide the gentle slopes near the best designs. Under limits
    the best rows all lie on one side of the boundary, so there is no focus then. A `light` one
    sees fewer rows still and refits seldom, since fitting is most of a rehearsal's time.
    """

    light: bool = False
    focused: bool = True
    parameters: dict[int, Tensor] = field(default_factory=dict)
    fitted_at: int = 0

    def beliefs(self, evidence: Evidence) -> Beliefs:
        """Model the evidence as it stands. Raises `ModelFailed` if that cannot be done."""
        most = MAX_LIGHT_ROWS if self.light else MAX_ROWS
        rows = broad = informative_rows(evidence, most)
        if self.focused and not evidence.problem.limits:
            wanted = max(FOCUS_ROWS, 4 * evidence.problem.space.dimension, evidence.size // 3)
            rows = informative_rows(evidence, min(wanted, most))
        failed = np.isnan(np.take_along_axis(evidence.scores[..., 0], broad, axis=1))
        if failed.all(axis=1).any():
            raise ModelFailed("no replication has succeeded yet")
        scores, means = (
            np.take_along_axis(evidence.scores, rows[..., None], 1),
            evidence.means(rows),
        )
        room = room_at_bounds(evidence.problem, scores)
        columns = [
            (rows, (scores - room)[..., c], (means - room)[..., c]) for c in range(room.shape[-1])
        ]
        if len(columns) == 1 and not np.ptp(scores):
            raise ModelFailed("every result is the same")
        if failed.any():
            # Failing counts as breaking one more limit: to fail less often than not.
            columns.append((broad, failed - 0.5, failed - 0.5))

        def belief(column: int) -> Belief:
            own_rows, own, mean = columns[column]
            return self._belief(column, evidence.points_at(own_rows), own, mean, evidence.size)

        loss, count = belief(0), room.shape[-1]
        limits = [self._rate(evidence, column) or belief(column) for column in range(1, count)]
        failure = belief(count) if failed.any() else None
        if self._due(evidence.size):
            self.fitted_at = evidence.size
        return Beliefs(evidence, rows, loss, limits, failure)

    def _rate(self, evidence: Evidence, column: int) -> RateBelief | None:
        if self.light or evidence.runs > 1 or evidence.problem.deterministic:
            return None
        rate = rate_of(evidence.points[0], evidence.scores[0, :, column])
        return RateBelief(rate) if rate else None

    def _due(self, size: int) -> bool:
        return size - self.fitted_at >= (max(8, size // 8) if self.light else max(2, size // 50))

    def _belief(self, column: int, points: Floats, own: Floats, means: Floats, size: int) -> Belief:
        with np.errstate(all="ignore"):
            scaling, values = scale(own, means, about_zero=column > 0)
        if not np.isfinite(values).all():
            raise ModelFailed("the outputs are too large to model")
        data = Observations(*map(torch.from_numpy, (points.clip(-10, 11), values, ~np.isnan(own))))
        parameters, due = self.parameters.get(column), self._due(size)
        try:
            # Parameters from far fewer rows are a poor start, and may sit in a poor optimum.
            doubled = due and size.bit_length() > self.fitted_at.bit_length()
            if parameters is None or (doubled and not (self.light and size > FOCUS_ROWS)):
                start = initial_parameters(len(points), points.shape[-1])
                parameters = fit_parameters(data, start, steps=20, stride=0.3)
            elif due:
                parameters = fit_parameters(data, parameters, steps=5, stride=0.08)
            process = GaussianProcess(data, parameters)
        except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
            raise ModelFailed("the covariance matrix is singular") from error
        # A new mapping each time lets a shallow copy serve as a snapshot.
        self.parameters = self.parameters | {column: parameters}
        return Belief(process, scaling)


def informative_rows(evidence: Evidence, most: int) -> Indices:
    """Every row or, of too many: the best designs, the latest rows, and an even sample."""
    rows = evidence.rows()
    if evidence.size <= most:
        return rows
    places = np.empty_like(rows)
    np.put_along_axis(places, evidence.ranked(rows), rows, axis=1)
    # A design's replications come in with it, up to a few, so that a lucky one is seen for that.
    priority = np.take_along_axis(places, evidence.group, axis=1).astype(float)
    for run, groups in enumerate(evidence.group):
        order = groups.argsort(kind="stable")
        priority[run, order] += 8 * (rows[run] - np.searchsorted(groups[order], groups[order]))
    priority[~evidence.allowed] += most
    priority[:, np.linspace(0, evidence.size - 1, most // 4).astype(int)] = -1
    priority[:, -most // 8 :] = -1
    return np.sort(priority.argsort(axis=1, kind="stable")[:, :most], axis=1)
