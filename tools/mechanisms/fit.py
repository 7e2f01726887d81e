"""Fits a mechanism's parameters to results, by robust nonlinear least squares with priors.

The parameters are standard normal under their prior. Each output is compared on an asinh scale,
which is linear near its best values and logarithmic beyond, because noise usually grows with the
level. Results on one seed share a random offset. Residuals follow Student's t distribution, so a
region that the mechanism describes badly does not spoil the rest. Each output's noise level
maximises the evidence (MacKay, 1992).

In array shapes, k counts parameter vectors, o outputs, n rows and p parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.problem import MAX_OUTPUT
from simwright.tools.structured.process import TrainingRows

# The degrees of freedom of the residuals' t distribution.
FREEDOM = 4.0
# The variance of a seed's offset, relative to that of the other noise.
SEED_VARIANCE = 2.0
# The noise's standard deviation is this share of the values' at the first step of a fit. Its prior
# has this share, and the weight of this many rows.
FIRST_NOISE, PRIOR_NOISE, PRIOR_NOISE_ROWS = 0.5, 0.08, 1.0
# A Gauss-Newton step moves no parameter by more than this many prior deviations. These shares of
# it are tried.
MAX_STEP, STEP_SHARES = 1.5, np.array([1.0, 0.4, 0.15, 0.04])
# A fit ends when a step gains less than this in log probability.
TOLERANCE = 0.05
# A row that alone determines a parameter has a leverage of one, and no left-out prediction.
MAX_LEVERAGE = 0.99


class Mechanism(Protocol):
    """Formulas for o outputs, with `size` parameters that are standard normal a priori."""

    @property
    def size(self) -> int:
        """The number of parameters."""

    def values(self, points: Floats, parameters: Floats) -> Floats:
        """Return the outputs [k, o, n] at points [n, d], for parameters [k, p]."""

    def linearise(self, points: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the `values`, and their derivatives by the parameters [k, o, n, p]."""


@dataclass(frozen=True)
class Sample:
    """Points [n, d] and their `values` [o, n], with NaN where one is missing.

    A row averages `counts` [n] replications, from its entry in `streams` [n] on. Each output's
    scale is linear within `width` [o, 1] of its `origin` [o, 1].
    """

    points: Floats
    values: Floats
    streams: Indices
    counts: Indices
    origin: Floats
    width: Floats

    @classmethod
    def around(cls, rows: TrainingRows, values: Floats, origin: Floats) -> "Sample":
        """Return the sample whose scales are linear over the half of `values` nearest `origin`."""
        gaps = [np.abs(row - start) for row, start in zip(values, origin, strict=True)]
        width = np.array([np.median(each[each > 0]) for each in gaps])
        return cls(rows.points, values, rows.streams, rows.counts, origin[:, None], width[:, None])

    @cached_property
    def known(self) -> Floats:
        """One where there is a value, and otherwise zero: [o, n]."""
        return np.asarray(~np.isnan(self.values), dtype=float)

    @cached_property
    def warped(self) -> Floats:
        """The values [o, n] on the asinh scale, with zero where one is missing."""
        return np.asarray(np.nan_to_num(np.arcsinh((self.values - self.origin) / self.width)))

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation [o] of each output's warped values."""
        count = self.known.sum(axis=1, keepdims=True).clip(min=1)
        centred = (self.warped - self.warped.sum(axis=1, keepdims=True) / count) * self.known
        return np.asarray(np.sqrt(np.square(centred).sum(axis=1) / count[:, 0]).clip(min=1e-3))

    def residuals(self, predictions: Floats) -> Floats:
        """Return the decorrelated residuals of predictions [..., o, n]."""
        gaps = self.warped - np.arcsinh((finite(predictions) - self.origin) / self.width)
        return self._decorrelated(gaps[..., None])[..., 0]

    def sensitivities(self, predictions: Floats, derivatives: Floats) -> Floats:
        """Return how fast the `residuals` fall as each parameter rises: [k, o, n, p]."""
        slopes = 1 / np.hypot(self.width, finite(predictions) - self.origin)
        return self._decorrelated(finite_slopes(derivatives * slopes[..., None]))

    def _decorrelated(self, columns: Floats) -> Floats:
        """Take the seeds' likely offsets out of columns [..., o, n, c]."""
        members, shrinkage = self._seeds
        columns = columns * (self.known * np.sqrt(self.counts))[..., None]
        return np.asarray(columns - shrinkage @ (members @ columns))

    @cached_property
    def _seeds(self) -> tuple[Floats, Floats]:
        """The rows [s, n] of each shared seed, and the share [o, n, s] of their sum to subtract."""
        members = (np.unique(self.streams[self.streams >= 0])[:, None] == self.streams) * 1.0
        members = members[members.sum(axis=1) > 1]
        sizes = (self.known @ members.T).clip(min=1)
        shares = (1 - 1 / np.sqrt(1 + SEED_VARIANCE * sizes)) / sizes
        return members, self.known[..., None] * members.T * shares[:, None]


@dataclass(frozen=True)
class Fit:
    """The most probable `parameters` [p], and each output's `noise` [o] on its warped scale.

    Near them, the log likelihood of each output has the gradient `score` [o, p] and the curvature
    `information` [o, p, p]. `evidence` is the log probability of the sample, by Laplace's method.
    """

    parameters: Floats
    noise: Floats
    evidence: float
    score: Floats
    information: Floats


def fit_mechanism(
    mechanism: Mechanism, sample: Sample, starts: Floats, steps: int, noise: Floats | None = None
) -> Fit:
    """Take up to `steps` from each of the `starts` [k, p], and return the fit with most evidence.

    Without the `noise` of an earlier fit, it starts high and falls, which avoids poor local optima.
    """
    parameters, each, identity = starts, np.arange(len(starts)), np.eye(mechanism.size)
    noises = np.tile(FIRST_NOISE * sample.spread if noise is None else noise, (len(starts), 1))
    rows, settled = sample.known.sum(axis=1), False
    for step in range(steps + 1):
        predictions, derivatives = mechanism.linearise(sample.points, parameters)
        residuals = sample.residuals(predictions) / noises[..., None]
        weights = np.sqrt((FREEDOM + 1) / (FREEDOM + np.square(residuals)))
        design = sample.sensitivities(predictions, derivatives)
        design *= (weights / noises[..., None])[..., None]
        information = design.swapaxes(-1, -2) @ design
        score = ((weights * residuals)[..., None, :] @ design)[..., 0, :]
        precision, cost = information.sum(axis=1) + identity, _cost(residuals, parameters)
        if step == steps or settled:
            break
        covariance = np.linalg.inv(precision)
        move = (covariance @ (score.sum(axis=1) - parameters)[..., None])[..., 0]
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True, initial=0) / MAX_STEP, 1)
        trials = parameters + STEP_SHARES[:, None, None] * move
        values = mechanism.values(sample.points, trials.reshape(len(STEP_SHARES) * len(each), -1))
        left = sample.residuals(values).reshape(-1, *residuals.shape) / noises[..., None]
        costs = _cost(left, trials)
        best = costs.argmin(axis=0)
        gains = cost - costs[best, each]
        parameters = np.where(gains[:, None] > 0, trials[best, each], parameters)
        squares = np.square(np.where(gains[:, None, None] > 0, left[best, each], residuals))
        squares = ((FREEDOM + 1) * squares / (FREEDOM + squares)).sum(axis=-1) * np.square(noises)
        # Each well-determined parameter uses up one row's residual.
        spare = (rows - (covariance[:, None] * information).sum(axis=(-1, -2))).clip(min=0)
        prior = PRIOR_NOISE_ROWS * np.square(PRIOR_NOISE * sample.spread)
        updated = np.sqrt((squares + prior) / (spare + PRIOR_NOISE_ROWS)).clip(min=noises / 2)
        settled = gains.max() < TOLERANCE and np.abs(np.log(updated / noises)).max() < 0.1
        noises = np.where(np.isfinite(updated), updated, noises)
    evidence = -cost - np.log(noises) @ rows - np.linalg.slogdet(precision)[1] / 2
    evidence = np.nan_to_num(evidence, nan=-np.inf)
    won = int(evidence.argmax())
    return Fit(parameters[won], noises[won], float(evidence[won]), score[won], information[won])


def left_out(mechanism: Mechanism, sample: Sample, fit: Fit) -> Floats:
    """Return each value [o, n] as the others predict it, to first order in the parameters."""
    predictions, derivatives = mechanism.linearise(sample.points, fit.parameters[None])
    residuals = sample.residuals(predictions)[0] / fit.noise[:, None]
    design = sample.sensitivities(predictions, derivatives)[0] / fit.noise[:, None, None]
    covariance = np.linalg.inv(fit.information.sum(axis=0) + np.eye(mechanism.size))
    weights = (FREEDOM + 1) / (FREEDOM + np.square(residuals))
    leverage = (weights * np.vecdot(design @ covariance, design)).clip(max=MAX_LEVERAGE)
    moved = fit.noise[:, None] * residuals * leverage / (1 - leverage) / np.sqrt(sample.counts)
    warped = np.arcsinh((finite(predictions[0]) - sample.origin) / sample.width) - moved
    return finite(sample.origin + sample.width * np.sinh(warped))


def finite(values: Floats) -> Floats:
    """Return the values within the models' range, with the largest one in place of NaN."""
    return np.asarray(np.fmax(np.fmin(values, MAX_OUTPUT), -MAX_OUTPUT))


def finite_slopes(slopes: Floats) -> Floats:
    """Return the slopes, with zero for any that is undefined or beyond the models' range."""
    usable = np.abs(slopes) < MAX_OUTPUT
    return slopes if usable.all() else np.where(usable, slopes, 0.0)


def _cost(residuals: Floats, parameters: Floats) -> Floats:
    """Return minus the log posterior density, for residuals [..., o, n] in units of the noise."""
    misfit = (FREEDOM + 1) * np.log1p(np.square(residuals) / FREEDOM).sum(axis=(-1, -2))
    return np.asarray((misfit + np.square(parameters).sum(axis=-1)) / 2)
