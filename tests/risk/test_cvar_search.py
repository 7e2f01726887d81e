"""The regression of a CVaR, and how the search and the race use it."""

import numpy as np
import pytest

import simwright as sw
from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.space import Space
from simwright.tools.confirmation.race import Race
from simwright.tools.search.structured import StructuredOptimizer
from simwright.tools.structured.cvar import CvarModels
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.tail_regression import TailRegression

PROBLEM = Problem(Space({"x": sw.Real(0, 1)}), "cvar(y, 0.9)")
ENDS = np.array([[0.1], [0.5], [0.9]])


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e100])
def test_the_regression_finds_the_cvar_of_a_changing_spread(unit):
    rng = np.random.default_rng(0)
    x = rng.random(6000)
    losses = 3 * x + np.exp(-x) * rng.standard_normal(len(x))
    found = TailRegression(x[:, None], unit * losses, 0.1).mean(ENDS) / unit
    assert found == pytest.approx(3 * ENDS[:, 0] + 1.755 * np.exp(-ENDS[:, 0]), abs=0.15)


def test_the_regression_finds_the_cvar_of_a_rare_loss():
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    losses = x + 50 * (rng.random(len(x)) < 0.08 * np.exp(-2 * x))
    found = TailRegression(x[:, None], losses, 0.1).mean(ENDS)
    assert found == pytest.approx(ENDS[:, 0] + 40 * np.exp(-2 * ENDS[:, 0]), rel=0.25)


@pytest.mark.parametrize(("steepness", "used"), [(1, True), (10, False)])
def test_the_regression_is_set_aside_if_the_tail_spans_orders_of_magnitude(steepness, used):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 100).repeat(10)
    losses = np.exp(steepness * x) * np.maximum(rng.standard_normal(len(x)) - 0.7, 0)
    assert (CvarModels.fit(PROBLEM, None, x[:, None], losses) is not None) == used


def later_designs(noise):
    """Return the designs on each seed in the second half of a search whose best design is 0.5."""
    optimizer, rng = StructuredOptimizer(PROBLEM, StructuredSettings(), 0), np.random.default_rng(0)
    by_seed = {}
    for position in range(300):
        (request,) = optimizer.ask(1)
        x = request.design["x"]
        optimizer.tell([Result(request, values={"y": (x - 0.5) ** 2 + noise * rng.normal()})])
        if position >= 150:
            by_seed.setdefault(request.stream, []).append(x)
    return [*by_seed.values()]


def test_designs_are_spread_only_as_far_as_the_noise_calls_for():
    noisy, quiet = later_designs(1.0), later_designs(0.001)
    opposite = [xs for xs in noisy if len(xs) == 2 and sum(xs) == pytest.approx(1)]
    assert len(opposite) > len(noisy) / 3
    assert np.median(np.abs(np.concatenate(quiet) - 0.5)) < 0.15


@pytest.mark.parametrize(("usual_saving", "winner"), [(1, 0.2), (100, 0.8)])
def test_a_race_that_missed_the_tail_overrules_the_search_only_if_far_off(usual_saving, winner):
    entrants = [
        Finalist(design={"x": x}, means=[mean], standard_errors=[2], noises=[30], tried=True)
        for x, mean in ((0.2, 20), (0.8, 22))
    ]
    race, rng = Race(PROBLEM, entrants, RESERVED_STREAMS), np.random.default_rng(0)

    def run(request):
        saving = usual_saving * (request.design["x"] == 0.8)
        return Result(request, values={"y": 10 - saving + 0.01 * rng.normal()})

    race.tell([run(Request({"x": x}, stream=at)) for x in (0.2, 0.8) for at in range(5)])
    for _ in range(15):
        race.tell([run(request) for request in race.ask(2)])
    assert race.recommend().design == {"x": winner}
