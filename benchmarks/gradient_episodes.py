"""The episodes that the gradient benchmarks share, their players, and what a row keeps of them."""

import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from comparison.verdicts import interval

import simwright as sw
from simwright.core.seeds import derive_seed
from simwright.problems import humps, rosenbrock
from simwright.problems.uniform_inputs import input_bounds
from simwright.tools.descent.config import SMALL
from simwright.tools.descent.differences import CentralDifferences
from simwright.tools.descent.episodes import TEST_SAMPLES, run_episode
from simwright.tools.descent.policy_file import parse_policy
from simwright.tools.descent.rules import AdaptiveRule, FixedIntervalRule

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.episodes import average_minimum, builtin_task, charged_calls, run_baseline_episode

PROBLEMS = {
    "three-hump": (humps.three_hump, humps),
    "rosenbrock": (rosenbrock.rosenbrock, rosenbrock),
    "submanifold-hump": (humps.submanifold_hump, humps),
}
SEEDS, EPISODES, AMO_CALLS = (1, 2, 3), 32, (2, 5, 10)


def task_for(problem, inputs, draw, samples=SMALL.samples):
    build, module = PROBLEMS[problem]
    bounds = input_bounds(module.BOUNDS, module.SPREADS, inputs, draw)
    task = builtin_task(build(inputs, draw, samples))
    return replace(task, exact=partial(module.expected_loss, bounds=bounds))


def draws_of(seed, episodes=EPISODES):
    """Training keeps to draws of a million and up, so these are fresh."""
    return range(EPISODES * seed, EPISODES * seed + episodes)


def attainable(problem, inputs, draw):
    """Whether any design reaches the target. A hump's best uses one input, so it is on an axis."""
    task, line = task_for(problem, inputs, draw), np.linspace(0, 3, 151)[:, None]
    best = [np.ones(10)] if problem == "rosenbrock" else [*(line * [1, 0]), *(line * [0, 1])]
    return min(map(task.exact, best)) <= task.config.target


@cache
def trained(problem, inputs, method, seed, **options):
    """A policy such as "region" or "paper region", trained with the free test, and its cost."""
    began, (*paper, kind) = time.process_time(), method.split()
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder, "study.toml"), Path(folder, "policy.json")
        study.write_text(f'[simulator]\nbuiltin = "{problem}"\ninputs = "{inputs}"\n')
        options |= {"kind": kind, "paper": bool(paper), "test_samples": TEST_SAMPLES}
        made = sw.train(study, out=out, seed=seed, **options)
        policy = parse_policy(out.read_text(), out.name)
    return policy, {
        "training_calls": made.training_calls,
        "training_test_samples": made.test_samples,
        "training_cpu_seconds": round(time.process_time() - began, 1),
    }


def with_policy(policy, task, seed, test_samples=TEST_SAMPLES):
    """Every episode may take the usual calls, even if the policy was trained with fewer."""
    rule, preset = policy.rule(task.config, seed=seed), replace(policy.preset, calls=SMALL.calls)
    return run_episode(
        task, rule, seed, preset, warm_start=policy.warm_start, test_samples=test_samples
    )[0]


def with_rule(method, task, seed, test_samples=TEST_SAMPLES):
    """Play "default", "lgso", "lgso-e", or an interval such as "every 6"."""
    steps = int(method.split()[-1]) if "every" in method else 1
    rule = AdaptiveRule() if method == "default" else FixedIntervalRule(steps)
    preset = replace(SMALL, members=1) if method == "lgso" else SMALL
    return run_episode(task, rule, seed, preset, test_samples=test_samples)[0]


def with_baseline(method, task, seed):
    if method == "differences":
        return run_baseline_episode(task, partial(CentralDifferences, stops=False), seed)
    from simwright.tools.descent.bock import Bock

    return run_baseline_episode(task, Bock, seed)


def row_of(player, problem, inputs, seed, episodes=EPISODES, samples=SMALL.samples):
    """`player(task, seed)` plays one episode. Every method gets the same draws and seeds."""
    began, draws = time.process_time(), draws_of(seed, episodes)
    tasks = [task_for(problem, inputs, draw, samples) for draw in draws]
    played = [player(t, derive_seed(d, "episode")) for t, d in zip(tasks, draws, strict=True)]
    ends = [task.exact(episode.design) for task, episode in zip(tasks, played, strict=True)]
    return {
        "calls": charged_calls(played, SMALL.calls),
        "success": [int(episode.success) for episode in played],
        "truly_reached": sum(end <= tasks[0].config.target for end in ends),
        "amo": [
            [round(average_minimum(played, k), 4), count] if count else [0, 0]
            for k in AMO_CALLS
            for count in [sum(len(episode.lowest) >= k for episode in played)]
        ],
        "amo_carried": [round(average_minimum(played, k, carried=True), 4) for k in AMO_CALLS],
        "curve": [round(average_minimum(played, k, carried=True), 4) for k in range(1, 31)],
        "test_samples": sum(episode.test_samples for episode in played),
        "cpu_seconds": round(time.process_time() - began, 2),
    }


def pooled(rows, key):
    """One value for each episode of the rows."""
    return [value for row in rows for value in row[key]]


def calls_cell(rows):
    """The mean calls with their 95% interval, and the successes."""
    successes = pooled(rows, "success")
    return f"{interval(pooled(rows, 'calls')).text(1)} ({sum(successes)}/{len(successes)})"
