"""Whole episodes: L-GSO, the rules for when to call, and the baselines."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from simwright.problems import humps, rosenbrock
from simwright.tools.descent.bock import Bock
from simwright.tools.descent.config import SMALL, PointSample, make_config
from simwright.tools.descent.differences import CentralDifferences
from simwright.tools.descent.episodes import DescentTask, run_episode
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.rules import (
    AdaptiveRule,
    CallDecision,
    CallSummary,
    DisagreementRule,
    FixedIntervalRule,
    StepObservation,
)
from support.episodes import builtin_task, charged_calls, run_baseline_episode


def bowl(centre=(2, 7), noise=1.0, seen=None, **hints):
    def exact(point):
        return float(((point - centre) ** 2).sum())

    def sample(point, rng, n):
        if seen is not None:
            seen.append((point, n))
        return PointSample(point, rng.normal(exact(point), noise, n or 50))

    return DescentTask(make_config([0, 0], [10, 10], **hints), sample, exact)


def test_a_call_is_the_design_and_a_latin_hypercube_in_its_box():
    config = builtin_task(rosenbrock.rosenbrock()).config
    descent = SurrogateDescent(config, FixedIntervalRule(), 0)
    points = descent.ask()
    cells = np.floor((points[1:] - 1.8) / 0.4 * 15)
    assert (points[0] == 2).all()
    assert (np.arange(15) == np.sort(cells, axis=0).T).all()
    assert (descent.ask() == points).all()


@pytest.mark.parametrize("steps", [1, 3])
def test_every_k_calls_before_every_kth_step(steps):
    episode, descent = run_episode(
        builtin_task(rosenbrock.rosenbrock()), FixedIntervalRule(steps), 0
    )
    assert [step.called for step in descent.trace] == [i % steps == 0 for i in range(episode.steps)]
    assert episode.success
    assert 7 <= episode.steps <= 9
    assert len(episode.lowest) == episode.calls


def test_the_default_needs_far_fewer_calls_than_lgso():
    task = builtin_task(humps.three_hump())
    adaptive = [run_episode(task, AdaptiveRule(), seed)[0] for seed in range(5)]
    lgso = [
        run_episode(task, FixedIntervalRule(), seed, replace(SMALL, members=1))[0]
        for seed in range(2)
    ]
    assert np.median(charged_calls(adaptive, 50)) < 0.4 * min(episode.calls for episode in lgso)
    assert all(
        humps.expected_loss(episode.design) < -0.79 for episode in adaptive if episode.success
    )


def test_success_tests_are_tallied_apart_and_never_learned_from():
    episode, judged = run_episode(bowl(seen=(seen := []), target=0.5), FixedIntervalRule(2), 0)
    assert episode.test_samples == sum(n for _, n in seen if n) >= 10_000
    assert episode.calls * 5 == sum(n is None for _, n in seen)
    _, blind = run_episode(bowl(target=-1), FixedIntervalRule(2), 0, test_samples=0)
    for one, other in zip(judged.trace, blind.trace[: episode.steps], strict=True):
        assert (one.design == other.design).all()


@pytest.mark.parametrize(("target", "stop"), [(0.5, "target"), (None, "settled")])
def test_the_default_stops_by_its_own_samples(target, stop):
    task = bowl(seen=(seen := []), target=target)
    episode, descent = run_episode(
        task, AdaptiveRule(), 0, replace(SMALL, steps=1000), test_samples=0
    )
    assert (descent.stop, len(seen), episode.test_samples) == (stop, 5 * episode.calls, 0)
    assert task.exact(episode.design) < 0.5


@pytest.mark.parametrize(("limit", "count"), [("calls", 3), ("steps", 4)])
def test_an_episode_fails_at_its_limits(limit, count):
    episode, descent = run_episode(
        bowl(target=-1), FixedIntervalRule(), 0, replace(SMALL, **{limit: count})
    )
    assert (episode.success, descent.stop, getattr(episode, limit)) == (False, limit, count)


def test_designs_keep_to_their_bounds_and_slide_along_them():
    task = bowl(centre=(-3, 7), seen=(seen := []))
    episode, _ = run_episode(task, AdaptiveRule(), 0, test_samples=0)
    assert all(point.min() >= 0 and point.max() <= 10 for point, _ in seen)
    assert episode.design == pytest.approx([0, 7], abs=0.5)


def test_a_descent_works_round_failures_and_gives_up_where_nothing_works():
    whole = bowl(target=0.5)
    holed = replace(
        whole, sample=lambda at, rng, n: None if at[0] > 5 else whole.sample(at, rng, n)
    )
    episode, _ = run_episode(holed, AdaptiveRule(), 0, test_samples=0)
    assert episode.success
    assert episode.failures
    episode, descent = run_episode(replace(whole, sample=lambda *_: None), AdaptiveRule(), 0)
    assert (descent.stop, episode.calls, episode.failures) == ("failures", 5, 25)


def test_a_warm_start_that_leads_uphill_is_given_up():
    _, elsewhere = run_episode(
        bowl(centre=(9, 1), target=-1), FixedIntervalRule(), 0, test_samples=0
    )
    warm_start, task = elsewhere.next_warm_start(), bowl(target=0.5)
    episodes = [
        run_episode(task, FixedIntervalRule(5), seed, warm_start=warm_start)[0] for seed in range(6)
    ]
    assert all(episode.success for episode in episodes)


def view(signal=5.0, value=0.0, **changes):
    calls = (
        CallSummary(np.zeros(1), 1.0, 1.0, 0.1, 5.0),
        CallSummary(np.zeros(1), 1.0, value, 0.1, signal),
    )
    return replace(StepObservation(np.zeros(1), 9, 4, 0.5, 0.0, 0.0, 0.1, 1.0, calls), **changes)


@pytest.mark.parametrize(
    ("seen", "decision"),
    [
        (view(), None),
        (view(disagreement=0.9, steps_since_call=1), None),
        (view(disagreement=0.9), CallDecision()),
        (view(alignment=-0.5), CallDecision()),
        (view(steps_since_call=15), CallDecision()),
        (view(distance=1.1), CallDecision(reset_adam=True)),
        (view(distance=1.1, signal=50), CallDecision(1.5)),
        (view(distance=1.1, signal=50, value=2), CallDecision(0.6, 0.6)),
        (view(disagreement=0.9, signal=1), CallDecision(1.5)),
    ],
)
def test_the_reasons_to_call_when_a_policy_hands_over(seen, decision):
    assert DisagreementRule()(seen) == decision


def test_central_differences_take_the_exact_gradient_s_eight_steps_and_are_charged_for_them():
    task = builtin_task(rosenbrock.rosenbrock(samples=3000))
    episode = run_baseline_episode(task, partial(CentralDifferences, stops=False), 0)
    assert (episode.success, episode.steps, episode.calls) == (True, 8, 8 * 21 / 16)
    assert len(episode.lowest) == 11
    assert not run_baseline_episode(task, CentralDifferences, 0, max_calls=5).success


def test_bock_finds_what_as_many_random_points_would_not():
    # One random point in 3,000 is as good as this.
    task = bowl(noise=0.01, target=0.01)
    episode = run_baseline_episode(task, Bock, 0, max_calls=14)
    assert episode.success
    assert episode.calls == (20 + episode.steps) / 5
    assert episode.lowest[:4] == [task.exact(task.config.start)] * 4
