"""The rules of a descent: when to call the simulator, when to stop, and which design to use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.descent.config import DescentConfig, PointSample, average_and_error
from simwright.tools.descent.surrogate import PointRows

StopReason = Literal["target", "settled", "steps", "calls", "failures"]
# A descent gives up after this many failed calls in a row.
MAX_FAILED_CALLS = 5

# A rule trusts a surrogate for many steps, or for few if its members disagree.
_MAX_DISAGREEMENT, _MIN_STEPS, _MAX_STEPS = 0.7, 3, 15
# In a trust region, this many steps are far more than its edge usually takes.
_MAX_REGION_STEPS = 30
# Thresholds on a call's signal-to-noise ratio. Pure noise gives 1.
_WEAK_SIGNAL, _CLEAR_SIGNAL, _STRONG_SIGNAL, _MAX_SIGNAL = 3, 8, 20, 1e6
# The factors by which the rules resize the box, and the limits of its relative size.
_FAST_GROWTH, _GROWTH, _SHRINKAGE, _MAX_SIZE, _MIN_SIZE = 2.0, 1.5, 0.6, 2.0, 1e-4
# Convergence is judged by comparing two consecutive windows of this many calls.
_WINDOW = 8
# A call is compared with every earlier one, so chance alone would often reach two standard errors.
_WORSE_BY_ERRORS = 3


@dataclass(frozen=True, eq=False)
class CallSummary:
    """The result of one call. `size` is its box's half-width, relative to the configured radius.

    `value` and `error` are the objective at `centre` and its standard error. `signal` is the
    variance between the points' objectives divided by their noise variance.
    """

    centre: Floats
    size: float
    value: float
    error: float
    signal: float


def summarise_call(
    samples: Sequence[PointSample], nearby: Sequence[PointRows], size: float, config: DescentConfig
) -> CallSummary:
    """Summarise a call centred on its first sample. `nearby` is the history inside its box."""
    centre = samples[0].point
    estimates = [average_and_error(sample.losses, config.average) for sample in samples]
    values, errors = np.array(estimates).T
    if np.isnan(errors).any():
        noise = _residual_variance(nearby, centre, config.radius * size)
        error = noise**0.5
    else:
        noise, error = float(np.mean(errors**2)), float(errors[0])
    return CallSummary(centre, size, float(values[0]), error, signal_to_noise(values, noise))


def signal_to_noise(values: Floats, noise: float) -> float:
    """Return the variance between the points' `values`, divided by their `noise` variance."""
    between = float(values.var(ddof=1)) if len(values) > 1 else 0.0
    noiseless_signal = _MAX_SIGNAL if between else 0.0
    return min(between / noise, _MAX_SIGNAL) if noise else noiseless_signal


def _residual_variance(nearby: Sequence[PointRows], centre: Floats, radius: Floats) -> float:
    """Estimate the noise of single losses from the residuals of a quadratic or simpler fit."""
    values = np.array([rows.targets[:, 0].mean() for rows in nearby])
    values -= values.mean()
    offsets = (np.array([rows.point for rows in nearby]) - centre) / radius
    basis = np.hstack([np.ones((len(values), 1)), offsets, offsets**2])
    for width in (basis.shape[1], 1 + len(centre), 1):
        if len(values) >= width + 2:
            residuals = values - basis[:, :width] @ np.linalg.lstsq(basis[:, :width], values)[0]
            return float(residuals @ residuals) / (len(values) - width)
    return float(values.var())


@dataclass(frozen=True)
class RegionState:
    """Where the steps stand in their trust region. `used` is 0 at its centre and 1 at its edge.

    They have `stalled` at a minimum of the model. The move before the last call was `last_move`
    radii long, and may have made the objective `worse`. `signal` is that call's signal-to-noise
    ratio, once the effect of the inputs is taken out.
    """

    used: float
    stalled: bool
    worse: bool
    last_move: float
    signal: float


@dataclass(frozen=True, eq=False)
class StepObservation:
    """What a rule observes before a step. It comes only from calls that were paid for.

    `distance` is from the last call's centre, and is 1 at the edge of its box. `value` and `sigma`
    are the mean and standard deviation of the members' objectives. `disagreement` is 0 if their
    gradients are equal and 1 if they cancel. `alignment` is the cosine between the descent
    direction and the last step. `region` is None if the steps are Adam's.
    """

    design: Floats
    steps: int
    steps_since_call: int
    distance: float
    value: float
    sigma: float
    disagreement: float
    alignment: float
    calls: tuple[CallSummary, ...]
    region: RegionState | None = None

    @property
    def advancing(self) -> bool:
        """Whether the design has left a box whose centre was the best so far."""
        *earlier, last = self.calls
        return self.distance > 1 and all(last.value < call.value for call in earlier)

    @property
    def on_gentle_slope(self) -> bool:
        """Whether it is advancing on a slope so gentle that Adam should forget steeper ones."""
        return self.advancing and self.calls[-1].signal <= _CLEAR_SIGNAL


@dataclass(frozen=True)
class CallDecision:
    """A call to make. `size` scales the configured radius, and `rate_scale` the later steps."""

    size: float = 1.0
    rate_scale: float = 1.0
    reset_adam: bool = False


class CallRule(Protocol):
    """Decides whether to call the simulator before each step. The first step always has a call."""

    @property
    def trust_region(self) -> bool:
        """Whether the steps are those of a `TrustRegion`, and not Adam's on the networks."""

    def first_call(self) -> CallDecision:
        """Return the first call."""

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Return the call to make now, or None to step without one."""


@dataclass(frozen=True)
class FixedIntervalRule:
    """Calls every `steps` steps. L-GSO calls before every step."""

    steps: int = 1
    trust_region = False

    def first_call(self) -> CallDecision:
        """Sample the configured box."""
        return CallDecision()

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Call if the interval has passed."""
        return CallDecision() if observation.steps_since_call >= self.steps else None


class AdaptiveRule:
    """The rule of `lgso-auto`, which needs no training.

    It calls when the steps reach the model's minimum or the edge of the trust region. The box grows
    while its points differ by little more than noise. It shrinks when they differ clearly and the
    last move was short or did harm, since the minimum is then near.
    """

    trust_region = True

    def first_call(self) -> CallDecision:
        """Sample the configured box."""
        return CallDecision()

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Call if further steps would gain nothing, or could not be trusted."""
        region = observation.region
        assert region is not None
        # A step that ends on the edge may fall short of it by a rounding error.
        due = region.stalled or region.used >= 1 - 1e-9
        if not due and observation.steps_since_call < _MAX_REGION_STEPS:
            return None
        size = self.next_size(observation)
        return CallDecision(size, min(size, 1.0))

    def next_size(self, observation: StepObservation) -> float:
        """Return the size of the next call's box, whenever that call is made."""
        region, size = observation.region, observation.calls[-1].size
        assert region is not None
        near_minimum = len(observation.calls) > 1 and (region.worse or region.last_move < size)
        if region.signal < (_WEAK_SIGNAL if region.worse else _CLEAR_SIGNAL):
            size = min(size * _FAST_GROWTH, _MAX_SIZE)
        elif near_minimum and region.signal > _STRONG_SIGNAL:
            size *= _SHRINKAGE
        return size


class DisagreementRule:
    """The rule that takes over from a policy whose steps are Adam's, where the policy cannot go on.

    It calls when the design leaves the box, the members' gradients disagree, the descent direction
    reverses, or many steps have passed. The box grows while its points differ by little more than
    noise, or while the design leaves it down a steep slope. The box and the steps shrink when the
    design stalls or gets worse.
    """

    trust_region = False

    def first_call(self) -> CallDecision:
        """Sample the configured box."""
        return CallDecision()

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Call if the surrogate can no longer be trusted."""
        unreliable = observation.disagreement > _MAX_DISAGREEMENT or observation.alignment < 0
        allowed_steps = _MIN_STEPS if unreliable else _MAX_STEPS
        if observation.distance <= 1 and observation.steps_since_call < allowed_steps:
            return None
        last, advancing = observation.calls[-1], observation.advancing
        size, steep = last.size, last.signal > _STRONG_SIGNAL
        if last.signal < _WEAK_SIGNAL:
            size = min(size * _GROWTH, _MAX_SIZE)
        elif advancing and steep:
            size = min(size * _GROWTH, _GROWTH)
        elif not advancing and (last.signal > _CLEAR_SIGNAL or size > 1):
            size *= _SHRINKAGE
        # Momentum that carried the design out of the box along a weak slope is mostly noise.
        return CallDecision(size, min(size, 1.0), reset_adam=observation.distance > 1 and not steep)


def stop_reason(calls: Sequence[CallSummary], config: DescentConfig) -> StopReason | None:
    """Return why to stop, or None. A centre one standard error below the target has reached it."""
    if config.target is not None and calls[-1].value + calls[-1].error <= config.target:
        return "target"
    return "settled" if _has_converged(calls, config) else None


def got_worse(calls: Sequence[CallSummary]) -> bool:
    """Return whether the last call's objective is clearly higher than an earlier call's."""
    last = calls[-1]
    return any(
        last.value - call.value > _WORSE_BY_ERRORS * np.hypot(last.error, call.error)
        for call in calls[:-1]
    )


def _has_converged(calls: Sequence[CallSummary], config: DescentConfig) -> bool:
    """Return whether the box has collapsed, or recent calls have neither moved nor improved."""
    if calls[-1].size < _MIN_SIZE:
        return True
    if len(calls) < 2 * _WINDOW:
        return False
    earlier, later = calls[-2 * _WINDOW : -_WINDOW], calls[-_WINDOW:]
    gain = np.median([call.value for call in earlier]) - np.median([call.value for call in later])
    error = np.median([call.error for call in later]) * (2 / _WINDOW) ** 0.5
    moved = np.abs(_mean_centre(earlier) - _mean_centre(later)) / (config.radius * calls[-1].size)
    return bool(gain <= error and moved.max() < 0.5)


def best_design(calls: Sequence[CallSummary], config: DescentConfig) -> Floats:
    """Return the mean of the latest centres that tie with the best. Averaging reduces noise."""
    best = min(calls, key=lambda call: call.value + call.error)
    tied = [c for c in calls if c.value - best.value <= 2 * np.hypot(c.error, best.error)]
    last = tied[-1]
    near = [
        call
        for call in tied[len(tied) // 2 :]
        if (np.abs(call.centre - last.centre) <= config.radius * last.size).all()
    ]
    return np.asarray(config.feasible(_mean_centre(near)[None])[0])


def _mean_centre(calls: Sequence[CallSummary]) -> Floats:
    return np.asarray(np.mean([call.centre for call in calls], axis=0))
