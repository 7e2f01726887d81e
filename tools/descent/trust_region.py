"""The steps of `lgso-auto`: steepest descent on a model of all nearby calls, in a trust region.

L-GSO fits its networks to one box and steps with Adam. In a valley, Adam's momentum and its equal
steps in every variable carry the design from one side to the other, and the next fit has forgotten
the side that it came from. Here the networks only take the effect of the random inputs out of each
point's estimate, as a control variate. A Gaussian process pools those estimates over calls, and
the steps go down its mean from the best point so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from simwright.core.arrays import Floats
from simwright.core.sampled import Average
from simwright.tools.descent.config import DescentConfig, PointSample, average_and_error
from simwright.tools.descent.process import LocalProcess
from simwright.tools.descent.rules import CallSummary, RegionState, signal_to_noise
from simwright.tools.descent.surrogate import EnsemblePrediction

# The trust region's greatest half-width, in radii. The first move may be longer, the more so the
# clearer its direction is, so that the second call is likely to bracket the minimum along it.
_MAX_REACH, _MAX_FIRST_REACH = 2.5, 5.0
# The region grows after a move that helped, and shrinks after one that did not.
_GROWTH, _SHRINKAGE = 1.5, 0.5
# However many radii that is, no move is longer than this share of a variable's range.
_MAX_SHARE = 0.25
# The lengthscales to try, in units of the distance from the box's centre to a corner.
_LENGTHSCALES = (0.5, 1.0, 2.0, 4.0)
# The process forgets points that are further away than this, in the same unit.
_MAX_DISTANCE = 8.0
# It takes the nearest points, as many as five calls have, within these limits. A fit costs n³.
_POOLED_CALLS, _MIN_POINTS, _MAX_POINTS = 5, 100, 1000
# A step tries this many moves, and halves their length after each that would go uphill.
_MOVES_PER_STEP = 12
# A step's root mean square is the rate, but no variable moves by more than this many rates.
_MAX_RATES = 3.0


@dataclass(frozen=True, eq=False)
class PointEstimates:
    """The objective's `values` [M] at a call's `points` [M, d], and their errors' covariance.

    `own` [M] is each value's own variance, and `shared` is that of an error common to them all.
    Both are 0 if a point gave a single loss, which says nothing about its noise.
    """

    points: Floats
    values: Floats
    own: Floats
    shared: float = 0.0


def point_estimates(
    samples: Sequence[PointSample], controls: Floats | None, average: Average
) -> PointEstimates:
    """Estimate the objective at each point, with the control variate of each row if there is one.

    `controls` depend only on the rows' inputs, which have the same distribution at every point. So
    a point whose controls are high by chance can be corrected for that.
    """
    points = np.array([sample.point for sample in samples])
    values, errors = np.array([average_and_error(s.losses, average) for s in samples]).T
    if np.isnan(errors).any():
        return PointEstimates(points, values, np.zeros(len(values)))
    own, shared = errors**2, 0.0
    if controls is not None:
        counts = np.array([len(sample.losses) for sample in samples])
        owners = np.repeat(np.arange(len(samples)), counts)
        influences = np.concatenate([sample.losses for sample in samples]) - values[owners]
        if average == "median":
            influences = np.sign(influences) * (errors * counts**0.5)[owners]
        means = np.bincount(owners, controls) / counts
        centred = controls - means[owners]
        if variation := float(centred @ centred):
            slope = max(0.0, float(centred @ influences) / variation)
            values = values - slope * (means - controls.mean())
            own = np.bincount(owners, (influences - slope * centred) ** 2) / (counts * (counts - 1))
            shared = variation * (slope / len(controls)) ** 2
    # A variance from one point's rows alone can be far too small, and is 0 if no rare event came.
    return PointEstimates(points, values, (own + own.mean()) / 2, shared)


class TrustRegion:
    """The model and the trust region of one descent. `origin` is where the latest steps began."""

    def __init__(self, config: DescentConfig) -> None:
        self.origin: Floats = config.start
        self._config = config
        self._calls: list[PointEstimates] = []
        self._process: LocalProcess | None = None
        self._longest_move = np.maximum(config.radius, _MAX_SHARE * (config.high - config.low))
        self._reach = _MAX_REACH
        self._last_move = self._signal = 0.0
        self._worse = self._stalled = False

    def refit(self, estimates: PointEstimates, call: CallSummary, *, after_failure: bool) -> Floats:
        """Learn from a call, and return the design from which to step."""
        radius = self._config.radius
        self._calls.append(estimates)
        points, self._process = self._fit(call)
        noise = float(estimates.own.mean())
        self._signal = signal_to_noise(estimates.values, noise) if noise else call.signal
        if len(self._calls) == 1:
            self.origin = call.centre
            self._reach = float(np.clip(np.log1p(self._signal), _MAX_REACH, _MAX_FIRST_REACH))
            return self.origin
        before, after = self._process.means(np.array([self.origin, call.centre]) / radius)
        self._worse = bool(after > before)
        self._last_move = float(np.abs((call.centre - self.origin) / radius).max())
        if self._worse or after_failure:
            self._reach = max(call.size, _SHRINKAGE * min(self._reach, self._last_move))
        else:
            self._reach = min(_MAX_REACH, _GROWTH * self._reach)
        self.origin = np.asarray(points[self._process.means(points / radius).argmin()])
        return self.origin

    def predict(self, design: Floats) -> EnsemblePrediction:
        """Return the posterior as two members, one standard deviation either side of its mean."""
        assert self._process is not None
        point = design / self._config.radius
        values = self._process.means(point[None]) + self._process.deviation(point) * np.r_[-1, 1]
        return EnsemblePrediction(values, self._process.gradient(point)[None] / self._config.radius)

    def state(self, design: Floats) -> RegionState:
        """Return what a rule needs to know about the steps that have led to `design`."""
        limits = np.minimum(self._reach * self._config.radius, self._longest_move)
        used = float((np.abs(design - self.origin) / limits).max())
        return RegionState(used, self._stalled, self._worse, self._last_move, self._signal)

    def step(self, design: Floats, rate_scale: float) -> Floats:
        """Return the design one step further down the model, or less where the model turns up."""
        assert self._process is not None
        config, process, start = self._config, self._process, design
        value = process.means(design[None] / config.radius)[0]
        direction, length, covered = self._downhill(design, rate_scale), 1.0, 0.0
        for _ in range(_MOVES_PER_STEP):
            trial = config.feasible((design + length * rate_scale * config.rate * direction)[None])
            if (trial_value := process.means(trial / config.radius)[0]) >= value:
                length /= 2
                continue
            design, value, covered = trial[0], trial_value, covered + length
            if covered >= 1:
                break
            direction = self._downhill(design, rate_scale)
        self._stalled = _step_length((design - start) / config.rate) < rate_scale / 2
        return design

    def extra_offsets(self, design: Floats, size: float, rng: np.random.Generator) -> Floats:
        """Return what to add to the Latin hypercube [M - 1, d] of a call at `design`.

        If there are too few points to resolve every variable, a random one barely moves along any
        given direction. So the points are also spread along the last move, which has mattered.
        """
        config, count = self._config, self._config.points - 1
        move = (design - self.origin) / config.radius
        if not self._calls or count >= len(design) or not move.any():
            return np.zeros((count, len(design)))
        along = 2 * (rng.permutation(count) + rng.random(count)) / count - 1
        return np.asarray(along[:, None] * (size * config.radius * move / _step_length(move)))

    def recommend(self, design: Floats) -> Floats:
        """Return `design` if the model has its minimum there, and else the best simulated point."""
        return design if self._stalled else self.origin

    def _downhill(self, design: Floats, rate_scale: float) -> Floats:
        assert self._process is not None
        config = self._config
        gradient = self._process.gradient(design / config.radius) / config.radius
        gradient = config.projected_gradients(design, gradient[None], rate_scale)[0] * config.radius
        return np.asarray(-gradient / (_step_length(gradient) or 1.0))

    def _fit(self, call: CallSummary) -> tuple[Floats, LocalProcess]:
        """Return the points near the call, and a process that is fitted to them, in radii."""
        radius, corner = self._config.radius, call.size * len(call.centre) ** 0.5
        points = np.vstack([estimates.points for estimates in self._calls])
        distances = np.linalg.norm((points - call.centre) / radius, axis=1)
        most = min(max(_POOLED_CALLS * self._config.points, _MIN_POINTS), _MAX_POINTS)
        nearest = distances.argsort(kind="stable")[:most]
        kept = np.zeros(len(points), bool)
        kept[nearest] = distances[nearest] <= _MAX_DISTANCE * corner
        ends = np.cumsum([len(estimates.values) for estimates in self._calls])
        blocks = [
            np.diag(estimates.own[mask]) + estimates.shared
            for estimates, mask in zip(self._calls, np.split(kept, ends[:-1]), strict=True)
            if mask.any()
        ]
        values = np.concatenate([estimates.values for estimates in self._calls])[kept]
        lengthscales = [corner * multiple for multiple in _LENGTHSCALES]
        process = LocalProcess(points[kept] / radius, values, block_diag(*blocks), lengthscales)
        return points[kept], process


def _step_length(move: Floats) -> float:
    """Return the root mean square of a move [d], or more if a few variables make most of it."""
    if not (largest := float(np.abs(move).max())):
        return 0.0
    return largest * max(float(np.mean((move / largest) ** 2)) ** 0.5, 1 / _MAX_RATES)
