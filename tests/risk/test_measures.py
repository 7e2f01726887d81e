"""Reading risk measures, their values on a sample, their intervals and their scores."""

import numpy as np
import pytest
from scipy import stats

import simwright as sw
from simwright.core.constraints import parse_risk_limit
from simwright.core.contract import Request, Result
from simwright.core.measures import read_measure
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.space import Space
from simwright.tools.confirmation.estimates import judge_constraint, paired_gain
from simwright.tools.confirmation.race import Race
from simwright.tools.confirmation.risk import estimate_measure, estimate_measure_gap
from simwright.tools.surrogate.risk_scores import RiskScores

SPACE = Space({"x": sw.Real(0, 1)})
ONE_TO_TWENTY = np.arange(20.0, 0, -1)


def results_of(values, x=0.5, first_stream=0):
    numbered = enumerate(values, first_stream)
    return [Result(Request({"x": x}, stream=at), values={"y": float(y)}) for at, y in numbered]


@pytest.mark.parametrize(
    ("text", "low_is_worst", "value", "words"),
    [
        ("quantile(y, 0.95)", False, 19, "the 95th percentile of y"),
        ("quantile(y, 0.95)", True, 19, "the 95th percentile of y"),
        ("Quantile (y,.02)", False, 1, "the 2nd percentile of y"),
        ("quantile(`a, b)`, 0.5)", False, 10, "the median of a, b)"),
        ("cvar(y, 0.9)", False, 19.5, "the mean of the highest tenth of y"),
        ("CVaR(y, 0.9)", True, 1.5, "the mean of the lowest tenth of y"),
        ("cvar(y, 0.875)", False, (20 + 19 + 9) / 2.5, "the mean of the highest 12.5% of y"),
        ("probability(y > 17)", False, 0.15, "the probability that y > 17"),
        ("probability(-1 < y <= 4)", False, 0.2, "the probability that -1 < y <= 4"),
        ("probability(y)", False, 1, "the probability that y is not 0"),
    ],
)
def test_a_measure_has_its_known_value(text, low_is_worst, value, words):
    measure = read_measure(text, low_is_worst=low_is_worst)
    assert (measure.of(ONE_TO_TWENTY), measure.description) == (pytest.approx(value), words)


def test_an_output_may_have_a_name_like_a_measure():
    assert read_measure("probability (%)") is None
    assert read_measure("cvar(loss)", names=["cvar(loss)"]) is None


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("quantile(y) <= 1", "give an output and a level"),
        ("quantile(y, 95) <= 1", "level must be a number"),
        ("quantile(y + z, 0.9) <= 1", "must name one output"),
        ("percentile(y, 95) <= 1", r"quantile\(wait, 0.95\)"),
        ("cvar(y, 0.1) >= 1", "give the level 0.9"),
        ("0 <= cvar(y, 0.9) <= 1", "takes one bound"),
        ("probability(y > z) <= 0.1", "compare one output with numbers"),
        ("probability(y + 1) <= 0.1", "needs a comparison"),
        ("probability(__import__('os')) <= 0.1", "unknown function"),
        ("probability(y > 1) <= 5", "between 0 and 1"),
        ("probability(y > 1) <= 5%", "such as 0.05 for 5%"),
        ("probability(y > 1) == 0.5", "compare one risk measure with a number"),
        ("quantile(y, 0.9) <= 2 * measure", "compare one risk measure with a number"),
        ("quantile(y, 0.9) <= cvar(y, 0.9)", "compare one risk measure with a number"),
    ],
)
def test_a_wrong_limit_is_refused_with_advice(text, advice):
    with pytest.raises(sw.InputError, match=advice):
        parse_risk_limit(text)


@pytest.mark.parametrize(
    ("text", "verdict", "value"),
    [
        ("cvar(y, 0.9) >= 200", "broken", 50.5),
        ("200 <= cvar(y, 0.9)", "broken", 50.5),
        ("cvar(y, 0.9) <= 1200", "met", 950.5),
        ("quantile(y, 0.9) >= 800", "met", 900),
        ("quantile(y, 0.9) <= 905", "undecided", 900),
        ("100 * probability(y > 990) <= 5", "met", 0.01),
        ("probability(y > 500) >= 0.6", "broken", 0.5),
    ],
)
def test_a_limit_is_judged_on_its_own_tail(text, verdict, value):
    (limit,) = parse_risk_limit(text)
    judged = judge_constraint(
        Problem(SPACE, "y", limits=[limit]), limit, results_of(range(1, 1001))
    )
    assert (judged.verdict, judged.estimate.mean) == (verdict, pytest.approx(value))


def test_too_few_results_lower_the_confidence_and_decide_nothing():
    (limit,) = parse_risk_limit("quantile(y, 0.95) <= 100")
    judged = judge_constraint(Problem(SPACE, "y", limits=[limit]), limit, results_of(ONE_TO_TWENTY))
    # The largest of 20 results is above the quantile with a probability of 1 - 0.95^20.
    assert (judged.verdict, judged.estimate.confidence) == ("undecided", 0.64)


@pytest.mark.parametrize("level", [0.95, 0.05])
@pytest.mark.parametrize(("count", "wanted", "stated"), [(60, 0.95, 0.94), (90, 0.9875, 0.985)])
def test_a_few_failures_cost_little_confidence_and_leave_a_useful_interval(
    level, count, wanted, stated
):
    ranks = range(1, count + 1)
    estimate = estimate_measure(read_measure(f"quantile(y, {level})"), ranks, wanted)
    assert estimate.confidence == stated
    assert estimate.high - estimate.low < count / 5
    # The r-th smallest of n uniform results has the distribution Beta(r, n + 1 - r).
    low, high = (
        stats.beta.cdf(level, end, count + 1 - end) for end in (estimate.low, estimate.high)
    )
    assert low - high == pytest.approx(stated)


@pytest.mark.parametrize("text", ["quantile(y, 0.95)", "cvar(y, 0.9)", "probability(y > 3)"])
@pytest.mark.parametrize("law", [stats.expon(), stats.poisson(2)], ids=["skewed", "discrete"])
def test_intervals_cover_the_truth_and_are_not_vague(text, law):
    measure, even = read_measure(text), law.ppf((np.arange(5000) + 0.5) / 5000)
    samples = np.random.default_rng(0).choice(even, (150, 120))
    estimates = [estimate_measure(measure, sample) for sample in samples]
    assert np.mean([e.low <= measure.of(even) <= e.high for e in estimates]) > 0.88
    scatter = np.std([estimate.mean for estimate in estimates])
    assert np.mean([e.high - e.low for e in estimates]) < 2 * 3.92 * scatter


@pytest.mark.parametrize("text", ["quantile(y, 0.9)", "cvar(y, 0.9)"])
def test_common_seeds_narrow_a_gap(text):
    measure, (noise, other) = read_measure(text), np.random.default_rng(0).normal(size=(2, 400))

    def width(second):
        estimates = estimate_measure(measure, noise), estimate_measure(measure, second)
        gap = estimate_measure_gap(measure, noise, second, estimates)
        return gap.high - gap.low

    assert width(noise + 1) < 1e-6 < width(noise + 0.05 * other) < width(other) / 1.5


def test_a_gap_allows_for_quantiles_on_two_sides_of_a_jump():
    measure, noise = read_measure("quantile(y, 0.95)"), stats.norm.ppf(np.arange(1, 101) / 101)
    # Four results break down for both designs. For either, a fifth and a sixth could as well.
    first, second = noise + 20 * (noise > 1.7), 1.1 * noise + 20 * (noise > 1.7)
    estimates = estimate_measure(measure, first), estimate_measure(measure, second)
    gap = estimate_measure_gap(measure, first, second, estimates)
    assert gap.low < -20 < 20 < gap.high


@pytest.mark.parametrize(("maximize", "gain"), [(False, 190.5), (True, -10.5)])
def test_a_gain_is_in_the_worst_tail(maximize, gain):
    values, problem = np.arange(1.0, 201), Problem(SPACE, "cvar(y, 0.9)", maximize)
    found = paired_gain(problem, results_of(values), results_of(2 * values, x=0.7))
    assert found.mean == pytest.approx(gain)


@pytest.mark.parametrize(
    ("text", "maximize", "truth"),
    [
        ("quantile(y, 0.95)", False, np.log(20)),
        ("cvar(y, 0.9)", False, 1 + np.log(10)),
        ("quantile(y, 0.2)", True, np.log(0.8)),
    ],
)
def test_scores_estimate_a_tail_from_a_few_results_of_each_design(text, maximize, truth):
    samples = np.random.default_rng(1).exponential(size=(400, 8))
    results = [r for i, y in enumerate(samples) for r in results_of(y + i, i / 400, 8 * i)]
    problem = Problem(SPACE, text, maximize)
    scores = RiskScores(problem, results, np.array([0.5])).of(results)[:, 0]
    assert scores.mean() - problem.sign * 199.5 == pytest.approx(truth, abs=0.3)


def test_the_race_ranks_by_the_measure_and_not_the_mean():
    spreads, rng = {0.2: 3.0, 0.8: 0.3}, np.random.default_rng(0)

    def run(request):
        x = request.design["x"]
        return Result(request, values={"y": 2 * x + spreads[x] * rng.normal()})

    entrants = [
        Finalist(design={"x": x}, means=[3], standard_errors=[3], noises=[3]) for x in spreads
    ]
    race = Race(Problem(SPACE, "quantile(y, 0.95)"), entrants, RESERVED_STREAMS)
    race.tell([run(Request({"x": x}, stream=at)) for x in spreads for at in range(5)])
    for _ in range(40):
        race.tell([run(request) for request in race.ask(2)])
    assert race.recommend().design == {"x": 0.8}
