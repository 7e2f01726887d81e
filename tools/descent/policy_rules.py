"""How each variant of a call policy turns an observation into a state, and its actor into a call.

`PaperPolicyRule` is the paper's. The other two depart from it, to make a short training effective:

- The state also holds what has happened since the last call, and the distance to the target.
- The network corrects a sensible rule, where the paper's starts by calling with probability a half.
- Outside training, a policy takes its median waiting time and size, so it is deterministic.
- Beyond the steps and calls of its training, a policy hands over to an untrained rule.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.descent.config import DescentConfig, SurrogatePreset
from simwright.tools.descent.network import MlpEnsemble, as_columns
from simwright.tools.descent.ppo import ActionDistribution, PolicyAction
from simwright.tools.descent.rules import (
    AdaptiveRule,
    CallDecision,
    DisagreementRule,
    StepObservation,
)

# With Adam's steps, the prior logit of a call rises by this slope, and is zero after so many steps.
_PRIOR_SLOPE, _PRIOR_STEPS = 0.6, 8
# In a trust region, the prior logit is one of these, as `lgso-auto` would call or wait.
_PRIOR_CALL, _PRIOR_WAIT = 1.5, -3.5
# A policy chooses a size between a tenth of the usual one and four times that.
_MIN_SIZE, _MAX_SIZE = 0.1, 4.0


class PolicyRule(ABC):
    """The `CallRule` of an `actor` in one episode. It records each state and action in `actions`.

    `config` has the start and radius of the policy's training, and the episode's target. With `rng`
    the actions are sampled. If `sizes` is false, the actor decides only when to call.
    """

    trust_region: bool = False
    # The length of the state, apart from the design.
    features: ClassVar[int]

    def __init__(
        self,
        actor: MlpEnsemble,
        config: DescentConfig,
        preset: SurrogatePreset,
        rng: np.random.Generator | None,
        *,
        sizes: bool,
    ) -> None:
        assert config.target is not None
        self._actor, self._config, self._target = actor, config, config.target
        self._preset, self._rng, self._sizes = preset, rng, sizes
        # The probability that a sampling policy would have made no call since the last one.
        self._survival = 1.0
        self.actions: list[PolicyAction] = []

    def first_call(self) -> CallDecision:
        """Return the first call. It is forced, but the policy chooses its size."""
        size = self._act(self._first_state(), 0.0, forced=True) or 1.0
        return CallDecision(size)

    @abstractmethod
    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Return the call to make now, or None to step without one."""

    def _first_state(self) -> Floats:
        """Return the state before any call. Its last feature is 1 then, and 0 ever after."""
        return np.append(np.zeros(self._actor.sizes[0] - 1), 1.0)

    def _act(self, state: Floats, prior: float, *, forced: bool = False) -> float | None:
        """Return the relative size of the call that the actor makes, or None if it makes none."""
        outputs = self._actor.forward(as_columns(state[None]))[0]
        distribution = ActionDistribution.of(outputs, np.array([prior]))
        probability, log_size = float(distribution.probability[0]), float(distribution.location[0])
        self._survival *= 1 - probability
        if self._rng is None:
            called = forced or self._survival <= 0.5
        else:
            called = forced or self._rng.random() < probability
            log_size += float(distribution.scale[0]) * self._rng.standard_normal()
        sized = called and self._sizes
        self.actions.append(PolicyAction(state, prior, forced, called, log_size if sized else None))
        if not called:
            return None
        self._survival = 1.0
        return math.exp(np.clip(log_size, math.log(_MIN_SIZE), math.log(_MAX_SIZE)) * sized)

    def _is_past_training(self, observation: StepObservation) -> bool:
        preset = self._preset
        return observation.steps >= preset.steps or len(observation.calls) > preset.calls

    def _initial_gap(self, observation: StepObservation) -> float:
        """Return the unit in which a state measures the objective."""
        first = observation.calls[0]
        return (abs(first.value - self._target) + first.error) or 1.0

    def _state(self, observation: StepObservation, features: Sequence[float]) -> Floats:
        """Return the actor's input. Each part is scaled to about 1, and has no unit."""
        offset = (observation.design - self._config.start) / self._config.radius
        position = offset / (2 * len(offset) ** 0.5)
        return np.asarray(np.nan_to_num(np.concatenate([position, features])).clip(-4, 4))

    def _progress(self, observation: StepObservation) -> tuple[float, ...]:
        """Return 13 features of the episode so far. Stored actors depend on their order."""
        calls, initial_gap = observation.calls, self._initial_gap(observation)
        last = calls[-1]
        gaps = (
            observation.value - self._target,
            last.value - self._target,
            last.value - min(call.value for call in calls),
        )
        return (
            2 * observation.steps / self._preset.steps,
            5 * len(calls) / self._preset.calls,
            math.log1p(5 * observation.sigma / initial_gap),
            observation.steps_since_call / 10,
            math.log1p(observation.distance),
            2 * observation.disagreement,
            observation.alignment,
            *(math.asinh(2 * gap / initial_gap) for gap in gaps),
            math.log(last.size),
            math.log1p(last.signal) / 3,
            0.0,  # This is 1 only for the first call.
        )


class PaperPolicyRule(PolicyRule):
    """The paper's policy. Its state is the design, the step, the calls so far and sigma."""

    features = 3

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Call with the actor's probability, which is a half before any training."""
        features = (
            min(observation.steps / self._preset.steps, 1.0),
            min(len(observation.calls) / self._preset.calls, 1.0),
            math.log1p(observation.sigma / self._initial_gap(observation)),
        )
        size = self._act(self._state(observation, features), 0.0)
        return None if size is None else CallDecision(size)

    def _first_state(self) -> Floats:
        return np.zeros(self._actor.sizes[0])


class AdamPolicyRule(PolicyRule):
    """A policy over L-GSO-E's steps. Its prior calls about every six steps."""

    features = 13

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Follow the actor. One that chooses sizes also resets Adam on a gentle slope."""
        if self._is_past_training(observation):
            return DisagreementRule()(observation)
        prior = _PRIOR_SLOPE * (observation.steps_since_call - _PRIOR_STEPS)
        size = self._act(self._state(observation, self._progress(observation)), prior)
        if size is None:
            return None
        return CallDecision(size, reset_adam=self._sizes and observation.on_gentle_slope)


class TrustRegionPolicyRule(PolicyRule):
    """A policy over the steps of `lgso-auto`. Its prior is that method's rule."""

    trust_region = True
    features = AdamPolicyRule.features + 3

    def __call__(self, observation: StepObservation) -> CallDecision | None:
        """Follow the actor, whose size multiplies the one that the untrained rule would take."""
        untrained, region = AdaptiveRule(), observation.region
        assert region is not None
        if self._is_past_training(observation):
            return untrained(observation)
        prior = _PRIOR_WAIT if untrained(observation) is None else _PRIOR_CALL
        features = (region.used, region.stalled, region.worse, *self._progress(observation))
        factor = self._act(self._state(observation, features), prior)
        if factor is None:
            return None
        size = min(factor * untrained.next_size(observation), _MAX_SIZE)
        return CallDecision(size, min(size, 1.0))
