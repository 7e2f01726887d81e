"""How likely one output's field values are, given the parameters.

The model is Kennedy and O'Hagan's (2001) without a discrepancy, which `misfit` tests for. A row is
the emulator's mean, plus the emulator's error, the simulator's noise and a measurement error. The
emulator's errors at the rows are correlated, so more rows do not average them away. The size of
the measurement error is summed over a grid, both as a constant and as a share of the value.

Departure, for speed: the noise, and the shape of the emulator's covariance, are those `around` the
last posterior. Only that covariance's size follows the parameters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from simwright.core.arrays import Floats
from simwright.tools.calibration.emulator import Emulator

MOST_DIRECTIONS, PROBES = 40, 3
_CELLS = 1_000_000


@dataclass(frozen=True)
class FieldNoise:
    """A measurement error's deviation: `size`, or if it is `relative`, that share of the value."""

    size: float
    relative: bool

    def at(self, values: Floats) -> Floats:
        """The deviation at these values, in their own units."""
        return self.size * (np.abs(values) if self.relative else np.ones_like(values))


class Likelihood:
    """Of the `values` [m] at `points` [m, d]. `known` is the measurement error, if it is."""

    def __init__(
        self,
        emulator: Emulator,
        points: Floats,
        values: Floats,
        around: Floats,
        known: float | None,
        per_row: float,
    ) -> None:
        self._emulator, self.points, warp = emulator, points, emulator.warp
        self._designs, self._at = np.unique(points, axis=0, return_inverse=True)
        noise = emulator.noise(self._designs, around).mean(axis=0)[self._at]
        # The logarithm of an average lies above the average of the logarithms.
        lift = 0.0 if warp.origin is None else noise / 2 * (1 - 1 / per_row)
        self._values = warp.forward(values) - lift
        shared = np.mean([emulator.covariance(self._designs, d[None]) for d in around], axis=0)
        probes = np.unique(np.linspace(0, len(shared) - 1, PROBES).astype(int))
        self._probes = self._designs[probes]
        self._usual = float(emulator.doubt(self._probes, around).mean())
        sizes, directions = np.linalg.eigh(shared)
        self.factor = (directions * np.sqrt(sizes.clip(0)))[self._at, -MOST_DIRECTIONS:]
        rest = (shared.diagonal()[self._at] - np.square(self.factor).sum(axis=1)).clip(0)
        self.simulator_noise = noise / per_row
        floor = self.simulator_noise + rest

        gaps = self.residuals(around)
        predicted = warp.expected(self._values - gaps.mean(axis=0))
        # The chord turns a measurement error into this scale exactly, where a tangent would not.
        far = np.abs(values - predicted) * warp.slope(values) > 1e-6
        chord = (warp.forward(values) - warp.forward(predicted)) / np.where(
            far, values - predicted, 1
        )
        slope = np.where(far, chord, warp.slope(values))
        if known is None:
            prior = self._lay_grid(values, predicted, slope, floor, gaps)
        else:
            self.noises, prior = [FieldNoise(known, relative=False)], np.zeros(1)
        self.variances = floor + np.square([slope * own.at(predicted) for own in self.noises])
        whitened = self.factor / np.sqrt(self.variances)[..., None]
        bases, roots, _ = np.linalg.svd(whitened, full_matrices=False)
        self._bases, self._sizes = bases / np.sqrt(self.variances)[..., None], np.square(roots)
        self._constant = prior - np.log(self.variances).sum(axis=1) / 2

    def __call__(self, draws: Floats) -> Floats:
        """The log likelihood of each draw [k], up to a constant."""
        return np.asarray(logsumexp(self.by_noise(draws), axis=0))

    def residuals(self, draws: Floats) -> Floats:
        """Each row's gap from the emulator's mean [k, m]."""
        return self._values - self._emulator.mean(self._designs, draws)[:, self._at]

    def by_noise(self, draws: Floats) -> Floats:
        """The joint log density of each measurement error in `noises` and each draw [g, k]."""
        step = max(_CELLS // (self._sizes.size + len(self._at)), 1)
        return np.hstack([self._joint(draws[i : i + step]) for i in range(0, len(draws), step)])

    def likeliest_noise(self, draws: Floats) -> int:
        """The index of the posterior's median measurement error, in its likelier form."""
        joint = self.by_noise(draws)
        weights = np.exp(joint - logsumexp(joint, axis=0)).sum(axis=1)
        relative = np.array([own.relative for own in self.noises])
        weights *= relative == (weights[relative].sum() > weights[~relative].sum())
        return int(np.searchsorted(weights.cumsum(), weights.sum() / 2))

    def _joint(self, draws: Floats) -> Floats:
        gaps = self.residuals(draws)
        doubt = self._emulator.doubt(self._probes, draws).mean(axis=1) / self._usual
        sizes = doubt[:, None] * self._sizes[:, None, :]
        excused = (np.square(gaps @ self._bases) * sizes / (1 + sizes) - np.log1p(sizes)).sum(-1)
        misses = (1 / self.variances) @ np.square(gaps).T
        return np.asarray(self._constant[:, None] - (misses - excused) / 2)

    def _lay_grid(
        self, values: Floats, predicted: Floats, slope: Floats, floor: Floats, gaps: Floats
    ) -> Floats:
        """Set `noises`, and return their log prior: Jeffreys's on a row's whole variance."""
        self.noises, priors = [], []
        positive = min(values.min(), predicted.min()) > 0 and len(self._designs) > 2
        for relative in (False, True) if positive else (False,):
            unit = slope * (predicted if relative else 1)
            usual = float(np.median(floor / unit**2))
            squares = np.square(gaps / unit).mean(axis=1)
            widest = max(
                squares.max(), np.mean((self._values - self._values.mean()) ** 2 / unit**2)
            )
            widest = max(widest, usual)
            ends = np.log([max(usual / 30, widest * 1e-9), widest * 30]) / 2
            # Many rows fix the error more closely than an even grid could show.
            guess = np.log(max(squares.min() - usual, usual / 10, widest * 1e-9)) / 2
            close = guess + np.linspace(-3, 3, 7) / np.sqrt(2 * len(values))
            logs = np.unique([*np.linspace(ends[0], ends[1], 14), *close])
            variance = np.exp(2 * logs)
            weights = (
                np.gradient(logs) * variance / (variance + usual) / (1 + variance / widest / 4)
            )
            self.noises += [FieldNoise(float(size), relative) for size in np.exp(logs)]
            priors.append(np.log(np.maximum(weights / weights.sum(), 1e-300)))
        return np.concatenate(priors)
