"""Trains a call policy by PPO on a family of tasks, and saves and restores the training's state.

An episode's task and seed depend only on its place in the training. So the result is the same for
any number of workers, and wherever the training was stopped and resumed.
"""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.file_format import FileFormat
from simwright.core.seeds import derive_seed, generator
from simwright.tools.descent.episodes import DescentEpisode, DescentTask, run_episode
from simwright.tools.descent.lgso import WarmStart
from simwright.tools.descent.network import Adam, FloatArray
from simwright.tools.descent.policy import CallPolicy, ppo_settings
from simwright.tools.descent.policy_file import (
    decode_array,
    encode_array,
    parse_policy,
    policy_text,
)
from simwright.tools.descent.ppo import PpoLearner, Trajectory

# Maps a draw, which is a whole number, to a task.
TaskFamily = Callable[[int], DescentTask]
# Training uses only draws from here up, so every smaller draw is unseen.
FIRST_DRAW = 1_000_000
# This many episodes share a task and its random numbers, and differ only in their actions.
_GROUP_SIZE = 4
# A warm surrogate passes from each episode to the next, so it gets a few long jobs.
_WARM_JOBS = 2
# Iterations between validations. A warm surrogate changes much faster than an actor does.
_VALIDATION_INTERVAL, _WARM_VALIDATION_INTERVAL = 10, 2
_RESTART_HINT = "To start again, delete it or name another policy file."
_FILE_FORMAT = FileFormat("simwright training", 1, _RESTART_HINT, _RESTART_HINT)


@dataclass(frozen=True)
class TrainingConfig:
    """The `episodes` per iteration, and the size of the success test (0 for no test)."""

    seed: int = 0
    episodes: int = 32
    test_samples: int = 0


@dataclass(frozen=True, eq=False)
class RolloutJob:
    """Episodes for one worker to run in order. Each group is a seed and a number of episodes."""

    policy: CallPolicy
    groups: Sequence[tuple[int, int]]
    test_samples: int
    explore: bool


@dataclass(frozen=True, eq=False)
class RolloutResult:
    """A job's episodes, its trajectories if it explored, and a warm policy's final warm start."""

    episodes: Sequence[DescentEpisode]
    trajectories: Sequence[Trajectory]
    warm_start: WarmStart | None


RolloutRunner = Callable[[Sequence[RolloutJob]], Iterable[RolloutResult]]


@dataclass(frozen=True)
class TrainingScore:
    """The mean `cost` (negative return) of a set of episodes, and its standard `error`.

    `calls`, `test_samples` and `failures` (failed replications) are totals. Checkpoints store these
    fields by name.
    """

    iteration: int
    held_out: bool
    episodes: int
    successes: int
    cost: float
    error: float
    calls: int
    test_samples: int
    failures: int = 0


def episode_cost(episode: DescentEpisode, max_calls: int) -> float:
    """Return the calls of a successful episode, or `max_calls` + 1 for a failed one."""
    return min(episode.calls, max_calls) if episode.success else max_calls + 1


def run_rollouts(family: TaskFamily, job: RolloutJob) -> RolloutResult:
    """Run a job's episodes. This is all that a worker does."""
    policy, warm_start, test_samples = job.policy, job.policy.warm_start, job.test_samples
    episodes, trajectories = [], []
    for seed, size in job.groups:
        task, group, descents = family(FIRST_DRAW + seed), [], []
        for index in range(size):
            rng = generator(seed, "choices", index) if job.explore else None
            rule = policy.rule(task.config, rng, seed=seed)
            episode, descent = run_episode(
                task, rule, seed, policy.preset, warm_start=warm_start, test_samples=test_samples
            )
            rewards = -np.array([action.called for action in rule.actions], dtype=float)
            rewards[-1] -= episode_cost(episode, policy.preset.calls) + rewards.sum()
            episodes.append(episode)
            descents.append(descent)
            group.append(Trajectory(rule.actions, rewards))
        if job.explore:
            returns = [trajectory.rewards.sum() for trajectory in group]
            trajectories += [
                replace(trajectory, baseline=(sum(returns) - total) / max(1, size - 1))
                for trajectory, total in zip(group, returns, strict=True)
            ]
            # Pass on only the best episode. A failed one's many rows would mislead the next.
            best = descents[int(np.argmax(returns))]
            warm_start = best.next_warm_start() if warm_start else None
    return RolloutResult(episodes, trajectories, warm_start)


class PolicyTrainer:
    """A training in progress. `policy` is the latest policy, and `best` the best validated one."""

    def __init__(self, policy: CallPolicy, config: TrainingConfig) -> None:
        self.policy, self.config = policy, config
        settings = ppo_settings(policy.variant, policy.preset)
        self.learner = PpoLearner(policy.actor, generator(config.seed, "critic"), settings)
        self.best: CallPolicy | None = None
        self.scores: list[TrainingScore] = []

    def iterate(self, runner: RolloutRunner) -> TrainingScore:
        """Run one iteration's episodes, and update the policy."""
        config, iteration = self.config, self.learner.iterations + 1
        # The paper draws a task for each episode, and passes a warm start through all of them.
        group_size, warm_jobs = (
            (1, 1) if self.policy.variant == "paper" else (_GROUP_SIZE, _WARM_JOBS)
        )
        parts = np.array_split(range(config.episodes), math.ceil(config.episodes / group_size))
        groups = [(derive_seed(config.seed, iteration, i), len(p)) for i, p in enumerate(parts)]
        count = min(len(groups), warm_jobs) if self.policy.warm_start else len(groups)
        jobs = [
            RolloutJob(self.policy, groups[first::count], config.test_samples, explore=True)
            for first in range(count)
        ]
        results = list(runner(jobs))
        self.learner.update([each for result in results for each in result.trajectories])
        self.policy = replace(self.policy, warm_start=results[0].warm_start)
        return self._record_score(results, held_out=False)

    @property
    def validated(self) -> bool:
        """Whether the latest policy has been scored on the held-out episodes."""
        return bool(self.scores) and self.scores[-1].held_out

    @property
    def validation_due(self) -> bool:
        """Whether a validation is scheduled after the latest iteration."""
        interval = _WARM_VALIDATION_INTERVAL if self.policy.warm_start else _VALIDATION_INTERVAL
        return self.learner.iterations % interval == 0

    def validate(self, runner: RolloutRunner) -> TrainingScore:
        """Run the held-out episodes. Keep the policy unless an earlier one was clearly better."""
        config = self.config
        seeds = (derive_seed(config.seed, "held out", index) for index in range(config.episodes))
        jobs = [
            RolloutJob(self.policy, [(seed, 1)], config.test_samples, explore=False)
            for seed in seeds
        ]
        score = self._record_score(list(runner(jobs)), held_out=True)
        lowest = min((each for each in self.scores if each.held_out), key=lambda each: each.cost)
        if score.cost <= lowest.cost + lowest.error:
            record = {
                "iterations": score.iteration,
                "episodes": config.episodes,
                "seed": config.seed,
                "held_out_cost": score.cost,
                "held_out_successes": score.successes,
            }
            self.best = replace(self.policy, actor=copy.copy(self.policy.actor), training=record)
        return score

    def best_policy(self) -> CallPolicy:
        """Return the best policy, annotated with the cost of the whole training."""
        assert self.best is not None, "a validation comes first"
        spent = {
            "calls": sum(score.calls for score in self.scores),
            "test_samples": sum(score.test_samples for score in self.scores),
        }
        return replace(self.best, training={**self.best.training, **spent})

    def _record_score(self, results: Sequence[RolloutResult], *, held_out: bool) -> TrainingScore:
        episodes = [episode for result in results for episode in result.episodes]
        costs = np.array([episode_cost(episode, self.policy.preset.calls) for episode in episodes])
        score = TrainingScore(
            iteration=self.learner.iterations,
            held_out=held_out,
            episodes=len(episodes),
            successes=sum(episode.success for episode in episodes),
            cost=float(costs.mean()),
            error=float(costs.std() / len(costs) ** 0.5),
            calls=int(sum(episode.calls for episode in episodes)),
            test_samples=sum(episode.test_samples for episode in episodes),
            failures=sum(episode.failures for episode in episodes),
        )
        self.scores.append(score)
        return score


def checkpoint_text(trainer: PolicyTrainer, identity: Json) -> str:
    """Serialise a training. `identity` holds the inputs that must not change if it is resumed."""
    content = {
        "terms": identity,
        "iterations": trainer.learner.iterations,
        "updates": [adam.count for adam in _adams(trainer)],
        "scores": [asdict(score) for score in trainer.scores],
        "arrays": [encode_array(array) for array in _learner_arrays(trainer)],
        "policy": policy_text(trainer.policy),
        "best": trainer.best and policy_text(trainer.best),
    }
    return _FILE_FORMAT.dumps(content)


def parse_checkpoint(text: str, name: str, config: TrainingConfig, identity: Json) -> PolicyTrainer:
    """Restore a training. Raise `InputError` if the text is damaged or its `identity` differs."""
    content = _FILE_FORMAT.loads(text, name)
    try:
        for key, now in identity.items():
            if (was := content["terms"][key]) != now:
                change = f"{key} was {was}, and is now {now}"
                change = f"its {key} has changed" if isinstance(now, dict | list) else change
                raise InputError(f"{name} holds a different training: {change}. {_RESTART_HINT}")
        trainer = PolicyTrainer(parse_policy(content["policy"], name), config)
        trainer.best = content["best"] and parse_policy(content["best"], name)
        trainer.scores = [TrainingScore(**score) for score in content["scores"]]
        trainer.learner.iterations = int(content["iterations"])
        for adam, count in zip(_adams(trainer), content["updates"], strict=True):
            adam.count = int(count)
        for array, stored in zip(_learner_arrays(trainer), content["arrays"], strict=True):
            array[:] = decode_array(stored)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{name} is not a valid training checkpoint. {_RESTART_HINT}") from None
    return trainer


def _adams(trainer: PolicyTrainer) -> tuple[Adam, Adam]:
    return trainer.learner.actor_adam, trainer.learner.critic_adam


def _learner_arrays(trainer: PolicyTrainer) -> list[FloatArray]:
    moments = [each for adam in _adams(trainer) for each in (adam.first_moment, adam.second_moment)]
    return [trainer.learner.critic.weights, *moments]
