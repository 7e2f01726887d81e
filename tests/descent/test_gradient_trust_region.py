"""The default descent: its Gaussian process, its control variate, its rule and its steps."""

from dataclasses import replace

import numpy as np
import pytest

from simwright.problems import humps
from simwright.tools.descent.config import SMALL, PointSample, make_config
from simwright.tools.descent.episodes import DescentTask, run_episode
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.process import LocalProcess
from simwright.tools.descent.rules import (
    AdaptiveRule,
    CallDecision,
    CallSummary,
    RegionState,
    StepObservation,
)
from simwright.tools.descent.trust_region import point_estimates
from support.episodes import builtin_task


def descended(exact, config, calls, noise=0.0):
    """The design after so many calls. Any noise is the simulator's input."""

    def sample(point, rng, _):
        inputs = rng.normal(0, noise, 50)
        return PointSample(point, exact(point) + inputs, inputs if noise else None)

    task, preset = DescentTask(config, sample), replace(SMALL, calls=calls, steps=1000)
    return run_episode(task, AdaptiveRule(), 0, preset, test_samples=0)[0].design


def test_the_process_follows_a_quadratic_and_knows_where_it_has_no_data():
    points = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    process = LocalProcess(points, (points**2) @ [1, 5], np.zeros((30, 30)), [1, 4])
    assert process.means(np.array([[0.5, -0.2]])) == pytest.approx([0.45], abs=0.01)
    assert process.gradient(np.array([0.5, -0.2])) == pytest.approx([1, -2], abs=0.02)
    assert process.deviation(np.array([9.0, 9.0])) > 100 * process.deviation(np.zeros(2))


def test_a_slope_continues_beyond_the_data():
    points = np.linspace(-1, 1, 9)[:, None]
    process = LocalProcess(points, 3 * points[:, 0], 0.01 * np.eye(9), [1])
    assert process.gradient(np.array([20.0])) == pytest.approx([3], rel=0.35)


@pytest.mark.parametrize("average", ["mean", "median"])
def test_a_control_variate_takes_out_the_luck_of_the_inputs(average):
    inputs = np.random.default_rng(0).normal(0, 10, (40, 100))
    samples = [PointSample(np.zeros(1), row) for row in inputs]
    plain, controlled, useless = (
        point_estimates(samples, controls, average)
        for controls in (None, inputs.ravel(), np.ones(inputs.size))
    )
    assert controlled.values.std() < (1e-9 if average == "mean" else 0.8 * plain.values.std())
    assert controlled.values.mean() == pytest.approx(plain.values.mean())
    assert controlled.shared == pytest.approx(100 / inputs.size, rel=0.3)
    assert (useless.values == plain.values).all()


@pytest.mark.parametrize(
    ("changes", "decision"),
    [
        ({}, None),
        ({"used": 1.0}, CallDecision()),
        ({"stalled": True}, CallDecision()),
        ({"stalled": True, "signal": 5}, CallDecision(2.0)),
        ({"stalled": True, "signal": 5, "worse": True}, CallDecision()),
        ({"stalled": True, "worse": True}, CallDecision(0.6, 0.6)),
        ({"stalled": True, "last_move": 0.3}, CallDecision(0.6, 0.6)),
    ],
)
def test_the_default_s_reasons_to_call(changes, decision):
    region = replace(RegionState(0.5, False, False, 2.0, 50.0), **changes)
    calls = (CallSummary(np.zeros(1), 1.0, 0.0, 0.1, 5.0),) * 2
    seen = StepObservation(np.zeros(1), 9, 4, 0.5, 0.0, 0.0, 0.0, 1.0, calls, region)
    assert AdaptiveRule()(seen) == decision


def test_the_default_does_not_zigzag_across_three_hump_s_valley():
    # Adam's steps ran out in one episode of eight, and took 55 on average.
    task = builtin_task(humps.three_hump())
    episodes = [run_episode(task, AdaptiveRule(), seed)[0] for seed in range(12)]
    assert sum(episode.success for episode in episodes) >= 11
    assert np.median([episode.steps for episode in episodes]) < 40


@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1e-6, 1e30), (1e6, 1e-30)])
def test_a_curved_valley_is_followed_in_any_units(unit, scale):
    def exact(point):
        x, y = point / [unit, 1]
        return scale * (10 * (y - x**2) ** 2 + (1 - x) ** 2)

    config = make_config([-2 * unit, -2], [2 * unit, 2], start=[-1.2 * unit, 1])
    assert exact(descended(exact, config, 20)) < 0.2 * scale


def test_inputs_that_drown_the_objective_do_not_stop_the_descent():
    config = make_config([0] * 3, [10] * 3)
    design = descended(lambda point: ((point - [2, 7, 4]) ** 2).sum(), config, 8, noise=100)
    assert design == pytest.approx([2, 7, 4], abs=0.7)


def test_no_move_is_much_longer_than_a_quarter_of_a_range():
    descent = SurrogateDescent(make_config([0, 0], [10, 10], start=[9, 5]), AdaptiveRule(), 0)
    descent.tell([PointSample(point, np.full(2, point[0])) for point in descent.ask()])
    assert descent.ask()[0][0] == pytest.approx(6.4, abs=0.3)
