import random

import numpy as np
import pytest

from simwright import Problem, Real, Request, Result, optimize
from simwright.core.constraints import parse_constraint
from simwright.core.search_records import Finalist
from simwright.tools.confirmation.finalists import finalists
from simwright.tools.confirmation.race import Race
from simwright.tools.surrogate.rare_events import RareEvents, fit_rare_events
from support.samples import space_of

PROBLEM = Problem(space_of({"x": Real(0, 1)}), "cost", limits=parse_constraint("late <= 0.05"))
LINE = np.linspace(0, 1, 400)[:, None]
RATES = 0.6 * np.exp(-4 * LINE[:, 0])


def events_in(values, bound):
    return RareEvents.detect(np.array(values, dtype=float) - bound, np.ones(len(values)))


def results_along(count, *, paired, seed=101):
    rng, places = np.random.default_rng(seed), np.linspace(0, 1, count)
    late = rng.random(count) < 0.6 * np.exp(-4 * places)
    return [
        Result(
            Request({"x": float(x)}, stream=index // 2 if paired else None),
            values={"cost": float(x), "late": float(is_late)},
        )
        for index, (x, is_late) in enumerate(zip(places, late, strict=True))
    ]


def test_events_are_told_by_their_usual_value_and_size():
    assert events_in([0] * 9 + [1], 0.25) == RareEvents(-0.25, 1, binary=True)
    assert events_in([1] * 9 + [0], 0.25) == RareEvents(0.75, -1, binary=True)
    assert events_in([0] * 9 + [1, 3, 8], 0.5) == RareEvents(-0.5, 3, binary=False)
    means, counts = np.array([0, 0, 1, 1 / 3]), np.array([5.0, 5, 1, 3])
    assert RareEvents.detect(means - 0.25, counts) == RareEvents(-0.25, 1, binary=True)


@pytest.mark.parametrize(
    ("values", "bound"),
    [
        (np.random.default_rng(101).lognormal(size=200), 1),
        (np.random.default_rng(101).normal(size=200).clip(min=0), 0.5),
        (np.random.default_rng(101).poisson(3, size=200), 3.5),
        ([*range(20), *[999] * 20], 19.5),
        ([0] * 20, 0.05),
        ([0] * 20 + [1], 0),
    ],
    ids=["continuous", "floored", "common counts", "capped", "constant", "on the bound"],
)
def test_other_outputs_are_left_to_the_usual_model(values, bound):
    assert events_in(values, bound) is None


def test_a_steep_floor_is_no_rare_event_until_its_amounts_turn_up_among_the_quiet_results():
    points = np.random.default_rng(101).random((60, 2))
    short = (200 * (0.8 - points.sum(axis=1))).clip(min=0)
    assert events_in(short, 3)
    assert fit_rare_events(points, short - 3) is None
    short[points.sum(axis=1).argsort()[-10]] = 100
    assert fit_rare_events(points, short - 3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["yes or no", "count", "amount"])
def test_the_mean_is_modelled_and_not_the_median(kind, sign):
    points = np.array([[0.1], [0.45], [0.9]])
    errors, standard_errors, chances = [], [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        hit = rng.random(len(RATES)) < RATES
        amounts = hit * rng.exponential(size=len(hit))
        values = {"yes or no": hit, "count": rng.poisson(RATES), "amount": amounts}[kind]
        rate = fit_rare_events(LINE, sign * (values - 0.1))
        means, doubt, _ = rate.estimate(points)
        errors.append(0.1 + sign * means - 0.6 * np.exp(-4 * points[:, 0]))
        standard_errors.append(doubt)
        chances.append(np.exp(rate.log_feasible(points))[::sign])
    # The means are 0.4, 0.1 and 0.016, and every median is 0.
    assert (np.abs(np.mean(errors, axis=0)) < [0.12, 0.05, 0.02]).all()
    assert (np.median(np.abs(errors) / standard_errors, axis=0) < 2.5).all()
    assert np.median(standard_errors, axis=0)[1] < 0.05
    broken, _, met = np.median(chances, axis=0)
    assert broken < 0.05 < 0.95 < met


def test_quiet_results_are_worth_what_their_number_and_their_seeds_allow():
    def chance(quiet, streams=None):
        points, late = np.repeat([[0.0], [1.0]], [2, quiet], axis=0), np.arange(2 + quiet) < 2
        return np.exp(fit_rare_events(points, late - 0.02, streams).log_feasible(points[-1:])[0])

    assert chance(10) < 0.9 < 0.95 < chance(300)
    assert chance(100, np.arange(102) // 10) < chance(100, np.arange(102)) == chance(100)


@pytest.mark.parametrize("paired", [True, False])
def test_the_favourite_is_usually_near_the_limit_after_any_search(paired):
    searches = [results_along(120, paired=paired, seed=seed) for seed in range(9)]
    favourites = [finalists(PROBLEM, results, 1)[0].design["x"] for results in searches]
    # The limit holds from 0.62 on. So few events leave one favourite about 0.2 from the next.
    assert 0.5 < np.median(favourites) < 0.95


def test_a_quiet_race_does_not_clear_a_design_amid_events():
    field = [
        Finalist(
            design={"x": x}, means=[x, -0.04], standard_errors=[0.01, 0.01], noises=[0.01, 0.01]
        )
        for x in (0.3, 0.95)
    ]
    race = Race(PROBLEM, field, 1000)
    race.tell(results_along(120, paired=True))
    for _ in range(12):
        (request,) = race.ask(1)
        race.tell([Result(request, values={"cost": request.design["x"], "late": 0.0})])
    assert race.recommend().design == {"x": 0.95}


def test_a_run_keeps_a_service_level():
    def simulate(design, seed):
        served = random.Random(seed).random() > 0.9 * np.exp(-5 * design["x"])
        return {"cost": design["x"], "served": served}

    study = {"minimize": "cost", "constraints": ["served >= 0.9"], "budget": 80, "planning": "off"}
    answers = [optimize(simulate, {"x": Real(0, 1)}, seed=seed, **study) for seed in range(3)]
    # The level is kept from 0.44 on. A search that ignored it would end at 0.
    assert 0.35 < np.median([answer.design["x"] for answer in answers]) < 0.95


@pytest.mark.parametrize("size", [1, 3.7], ids=["yes or no", "amount"])
def test_a_fit_that_goes_on_from_an_earlier_one_ends_where_a_fresh_one_does(size):
    rng = np.random.default_rng(101)
    points = rng.permutation(LINE)
    happened = rng.random(400) < 0.6 * np.exp(-4 * points[:, 0])
    # The last rows change the picture, so the earlier fit will not do as it is.
    happened[370:] = points[370:, 0] > 0.4
    scores = happened * size ** rng.random(400) - 0.05
    earlier = fit_rare_events(points[:370], scores[:370])
    fresh, fresh_variance = fit_rare_events(points, scores).moments(LINE)
    mean, variance = fit_rare_events(points, scores, previous=earlier).moments(LINE)
    assert np.abs(mean - fresh).max() < 0.1 < np.abs(earlier.mean(LINE) - fresh).max()
    assert variance == pytest.approx(fresh_variance, rel=0.15)
