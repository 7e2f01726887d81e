"""Dominance, the short list, the budget's shares and the simultaneous intervals."""

import numpy as np
import pytest
from scipy.stats import t

import simwright as sw
from simwright.core.answer import FrontPoint
from simwright.core.front_budget import share_front_budget, short_list_size
from simwright.core.problem import Objective
from simwright.runtime.problem_spec import split_constraints
from simwright.tools.front.allocation import AllocationTask, FrontAllocator
from simwright.tools.front.confirmation import FrontEstimator
from simwright.tools.front.pareto import FrontScale, directions, reach, representatives, thinned
from support.samples import space_of


def problem_of(*limits, first="a", second=Objective("b")):  # noqa: B008
    space = space_of({"x": sw.Real(0, 100)})
    bounded = split_constraints(limits, space.columns)[1]
    return sw.Problem(space, first, limits=bounded, other_objectives=[second])


def sample(x, a, b, noise=(-0.1, 0.1) * 4):
    request = sw.Request({"x": x})
    return [sw.Result(request, values={"a": a + e, "b": b + e}) for e in noise]


def predicted(x, a, b):
    estimates = {
        name: sw.Estimate(mean=v, low=v - 1, high=v + 1, confidence=0.95, replications=0)
        for name, v in (("a", a), ("b", b))
    }
    return FrontPoint(design={"x": x}, estimates=estimates, confirmed=False)


@pytest.mark.parametrize(("objectives", "orthant"), [(2, np.pi / 4), (3, np.pi / 6)])
def test_the_reach_in_all_directions_gives_the_hypervolume(objectives, orthant):
    # Two boxes from the reference point 1.1, which overlap in a cube of side 0.5.
    losses = np.full((2, objectives), 0.6)
    losses[0, 0] = losses[1, 1] = 0.1
    distances = reach(losses, directions(objectives, 4000)).max(axis=0)
    assert orthant * (distances**objectives).mean() == pytest.approx(3 * 0.5**objectives, rel=0.01)


def test_a_design_that_gains_a_hair_at_a_huge_cost_does_not_set_the_scale():
    scale = FrontScale.of(np.array([[0, 10], [4, 4], [10, 1], [1000, 0.999], [20, 20]]))
    assert (scale.ideal.tolist(), scale.span.tolist()) == ([0, 1], [10, 9])


def test_a_long_front_is_thinned_evenly_and_its_short_list_begins_in_the_middle():
    first = np.linspace(0, 1, 201)
    losses = np.column_stack([1000 * first, 1 - first])
    rows = thinned(losses, 20, FrontScale.of(losses))
    assert len(rows) == 20
    assert np.diff([0, *first[rows], 1]).max() < 0.1
    middle, *ends = first[representatives(losses, 3)]
    assert (middle, sorted(ends)) == (0.5, [0, 1])


@pytest.mark.parametrize(
    ("total", "shares", "designs"),
    [
        (20, (5, 10, 5), 2),
        (100, (60, 32, 8), 4),
        (400, (309, 78, 13), 6),
        (5000, (4442, 496, 62), 8),
    ],
)
def test_the_short_list_grows_with_the_budget(total, shares, designs):
    budget = share_front_budget(total, None, problem_of(), baseline=True, search=2)
    assert (budget.search, budget.confirm, budget.baseline) == shares
    assert short_list_size(problem_of(), budget.confirm) == designs


def test_intervals_widen_with_their_number_and_state_the_joint_confidence():
    samples = [sample(x, x, -x, noise=(-1, 1)) for x in range(3)]
    point = FrontEstimator(problem_of(), []).front(samples, []).points[0]
    # Two results at ±1 have a standard error of 1, and six intervals share the 5%.
    assert point.estimates["a"].high == pytest.approx(t.ppf(1 - 0.05 / 12, 1))
    assert point.estimates["a"].confidence == 0.95


def test_the_front_keeps_no_design_that_is_beaten_or_breaks_a_limit():
    samples = [sample(1, 1, 9), sample(2, 4, 4), sample(3, 5, 5), sample(4, 9, 1), sample(5, 30, 0)]
    guesses = [predicted(6, 2, 6), predicted(7, 3, 3), predicted(8, 6, 4.5), predicted(3, 6, 3)]
    front = FrontEstimator(problem_of("a <= 20"), []).front(samples, guesses)
    assert [(p.design["x"], p.confirmed) for p in front.points] == [
        (1, True),
        (6, False),
        (2, True),
        (4, True),
    ]
    assert (front.balanced, front.beaten, front.broken) == (2, 1, 1)


def test_a_step_is_paired_by_seed_and_signed_by_each_direction():
    estimator = FrontEstimator(problem_of(second=Objective("b", maximize=True)), [])
    noise = np.random.default_rng(0).normal(0, 50, 8).tolist()
    (step,) = estimator.steps(estimator.front([sample(1, 1, 2, noise), sample(2, 4, 9, noise)], []))
    ends = [(gain.low, gain.high) for gain in step.gains.values()]
    assert np.allclose(ends, [(-3, -3), (7, 7)])


def test_alternatives_far_behind_the_front_get_few_replications():
    means = [(0, 4), (2, 2), (2.2, 2.2), (4, 0), (9, 9), (8, 12)]
    task = AllocationTask(problem_of(), [{"x": x} for x in range(6)], initial=3)
    allocator, rng, streams = FrontAllocator(task, 0), np.random.default_rng(0), [[] for _ in means]
    for _ in range(30):
        requests = allocator.ask(5)
        for request in requests:
            streams[request.design["x"]].append(request.stream)
            a, b = rng.normal(means[request.design["x"]])
            allocator.tell([sw.Result(request, values={"a": a, "b": b})])
    assert all(used == [*range(len(used))] for used in streams)
    assert max(map(len, streams[4:])) <= 5 < 15 <= min(map(len, streams[1:3]))
    assert allocator.recommend().design["x"] in (1, 2)
