"""Proximal policy optimisation (Schulman et al., 2017) for the decision to call and the box's size.

The actor has three outputs: the logit of a call, and the location and scale of the log size.
Trajectories are whole and undiscounted, there is no entropy term, and updates stop at a limit on
the KL divergence from the old policy. `paper_ppo` has the local-surrogate paper's settings (its
appendices B.1 and C.1). The default ones depart from them: narrower networks with higher learning
rates; wider KL limits that tighten during training; and a critic that sees the mean return of the
other episodes on the same task, which reduces the advantages' variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.tools.descent.network import Adam, Floats32, MlpEnsemble, as_columns

_CLIP, _GAE_LAMBDA, _ACTOR_UPDATES = 0.2, 0.95, 20
# The softplus of this is 0.5, the initial scale of the log size.
_SCALE_SHIFT = -0.4328


@dataclass(frozen=True, kw_only=True)
class PpoSettings:
    """The networks' width, and the rates and limits of their updates.

    The critic predicts returns in units of `return_unit` calls, and its updates stop once its mean
    squared error is at most `critic_error`. After `annealing` iterations, the actor's rate and the
    KL limits have halved. If `baseline`, the critic also sees each trajectory's baseline.
    """

    width: int = 64
    actor_rate: float = 3e-3
    max_call_kl: float = 0.01
    max_size_kl: float = 0.03
    annealing: float = 20
    critic_rate: float = 3e-3
    critic_updates: int = 30
    critic_error: float = 0.0
    return_unit: float = 10.0
    baseline: bool = True


DEFAULT_PPO = PpoSettings()


def paper_ppo(max_steps: int) -> PpoSettings:
    """Return the paper's settings, for episodes of at most so many steps."""
    return PpoSettings(
        width=256,
        actor_rate=3e-4,
        max_call_kl=3e-3,
        max_size_kl=1e-2,
        annealing=math.inf,
        critic_rate=1e-4,
        critic_updates=10,
        critic_error=30.0,
        return_unit=max_steps,
        baseline=False,
    )


@dataclass(frozen=True, eq=False)
class PolicyAction:
    """One decision. `prior` was added to the logit. `log_size` is None if no size was drawn."""

    state: Floats
    prior: float
    forced: bool
    called: bool
    log_size: float | None


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An episode's actions and rewards. `baseline` is the mean return of the rest of its group."""

    actions: Sequence[PolicyAction]
    rewards: Floats
    baseline: float = 0.0


@dataclass(frozen=True, eq=False)
class ActionDistribution:
    """The `probability` of a call, and the normal distribution of the log size. Each is [n]."""

    probability: Floats
    location: Floats
    scale: Floats

    @classmethod
    def of(cls, outputs: Floats32, priors: Floats) -> "ActionDistribution":
        """Return the distribution for the actor's outputs [3, n] and the prior logits [n]."""
        logit, location, raw_scale = outputs.astype(float)
        probability = 1 / (1 + np.exp(-(logit + priors).clip(-15, 15)))
        return cls(probability, location, np.logaddexp(0, raw_scale + _SCALE_SHIFT) + 1e-6)


def new_actor(
    features: int, rng: np.random.Generator, settings: PpoSettings = DEFAULT_PPO
) -> MlpEnsemble:
    """Return an actor whose outputs are all zero."""
    return _zero_output_network((features, settings.width, 3), rng)


def _zero_output_network(sizes: tuple[int, ...], rng: np.random.Generator) -> MlpEnsemble:
    network = MlpEnsemble(1, sizes).randomise(rng)
    network.layers[-1][:] = 0
    return network


def generalised_advantages(rewards: Floats, values: Floats, decay: float = _GAE_LAMBDA) -> Floats:
    """Return the generalised advantage estimates of one whole, undiscounted trajectory."""
    estimates: Floats = rewards + np.append(values[1:], 0) - values
    for index in range(len(estimates) - 2, -1, -1):
        estimates[index] += decay * estimates[index + 1]
    return estimates


@dataclass(frozen=True, eq=False)
class ActionBatch:
    """The actions of many trajectories, as arrays [n]."""

    priors: Floats
    unforced: Flags
    called: Flags
    sized: Flags
    log_sizes: Floats

    @classmethod
    def of(cls, actions: Sequence[PolicyAction]) -> "ActionBatch":
        """Return the batch of these actions."""
        return cls(
            np.array([action.prior for action in actions]),
            np.array([not action.forced for action in actions]),
            np.array([action.called for action in actions]),
            np.array([action.log_size is not None for action in actions]),
            np.array([action.log_size or 0.0 for action in actions]),
        )

    def log_likelihood(self, policy: ActionDistribution) -> Floats:
        """Return each action's log likelihood, up to a constant. Forced calls do not count."""
        call = np.log(np.where(self.called, policy.probability, 1 - policy.probability))
        z = (self.log_sizes - policy.location) / policy.scale
        size = -(z**2) / 2 - np.log(policy.scale)
        return np.asarray(call * self.unforced + size * self.sized)

    def loss_gradient(
        self, new: ActionDistribution, old: ActionDistribution, advantages: Floats
    ) -> Floats:
        """Return the gradient [3, n] of the clipped loss with respect to the actor's outputs."""
        ratio = np.exp((self.log_likelihood(new) - self.log_likelihood(old)).clip(max=20))
        clipped = np.where(advantages > 0, ratio > 1 + _CLIP, ratio < 1 - _CLIP)
        z = (self.log_sizes - new.location) / new.scale
        scores = (
            (self.called - new.probability) * self.unforced,
            z / new.scale * self.sized,
            (z**2 - 1) / new.scale * -np.expm1(-new.scale) * self.sized,
        )
        return np.asarray(np.stack(scores) * (-advantages * ratio * ~clipped / len(advantages)))

    def kl_divergences(
        self, new: ActionDistribution, old: ActionDistribution
    ) -> tuple[float, float]:
        """Return the mean KL divergence from the old policy, for the calls and for the sizes."""
        p, q = old.probability, new.probability
        call = p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))
        mean_square = old.scale**2 + (old.location - new.location) ** 2
        size = np.log(new.scale / old.scale) + mean_square / (2 * new.scale**2) - 0.5
        return (
            float(call @ self.unforced) / max(1, int(self.unforced.sum())),
            float(size @ self.sized) / max(1, int(self.sized.sum())),
        )


class PpoLearner:
    """Improves an `actor` in place. Its public attributes are all that a checkpoint needs."""

    def __init__(
        self, actor: MlpEnsemble, rng: np.random.Generator, settings: PpoSettings = DEFAULT_PPO
    ) -> None:
        self.actor, self._settings = actor, settings
        inputs = actor.sizes[0] + settings.baseline
        self.critic = _zero_output_network((inputs, settings.width, 1), rng)
        self.actor_adam, self.critic_adam = Adam(actor.weights), Adam(self.critic.weights)
        self.iterations = 0

    def update(self, trajectories: Sequence[Trajectory]) -> None:
        """Run one iteration of PPO on trajectories from the current actor."""
        actions = [action for trajectory in trajectories for action in trajectory.actions]
        rewards = [trajectory.rewards for trajectory in trajectories]
        lengths = [len(trajectory.actions) for trajectory in trajectories]
        states = np.array([action.state for action in actions])
        unit = self._settings.return_unit
        baselines = np.repeat([trajectory.baseline / unit for trajectory in trajectories], lengths)
        seen = np.column_stack([states, baselines]) if self._settings.baseline else states
        critic_inputs = as_columns(seen)
        returns = np.concatenate([episode[::-1].cumsum()[::-1] for episode in rewards])
        if not self.iterations:
            self._fit_critic(critic_inputs, returns)
        values = self.critic.forward(critic_inputs)[0, 0].astype(float) * unit
        episodes = zip(rewards, np.split(values, np.cumsum(lengths)[:-1]), strict=True)
        advantages = np.concatenate([generalised_advantages(*episode) for episode in episodes])
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        self._fit_actor(as_columns(states), ActionBatch.of(actions), advantages)
        self._fit_critic(critic_inputs, returns)
        self.iterations += 1

    def _fit_actor(self, states: Floats32, batch: ActionBatch, advantages: Floats) -> None:
        settings = self._settings
        annealing = 1 / (1 + self.iterations / settings.annealing)
        max_call_kl, max_size_kl = (
            settings.max_call_kl * annealing,
            settings.max_size_kl * annealing,
        )
        old = ActionDistribution.of(self.actor.forward(states)[0], batch.priors)
        for _ in range(_ACTOR_UPDATES):
            new = ActionDistribution.of(self.actor.forward(states)[0], batch.priors)
            call_kl, size_kl = batch.kl_divergences(new, old)
            if call_kl >= max_call_kl or size_kl >= max_size_kl:
                break
            upstream = batch.loss_gradient(new, old, advantages)[None].astype(np.float32)
            gradient = self.actor.weight_gradient(upstream)
            self.actor.weights -= self.actor_adam.step(gradient, settings.actor_rate * annealing)

    def _fit_critic(self, inputs: Floats32, returns: Floats) -> None:
        settings = self._settings
        targets = (returns / settings.return_unit).astype(np.float32)
        for _ in range(settings.critic_updates):
            errors = self.critic.forward(inputs) - targets
            if np.mean(errors**2) * settings.return_unit**2 <= settings.critic_error:
                break
            gradient = self.critic.weight_gradient(errors * np.float32(2 / len(targets)))
            self.critic.weights -= self.critic_adam.step(gradient, settings.critic_rate)
