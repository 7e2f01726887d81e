"""Common random numbers in `auto`: the estimates, when they are used, and what a user sees."""

import random

import numpy as np
import pytest
from macro_replications import macro_replicate
from selection_banks import BankDraws, normal

import simwright as sw
from simwright.report.presenter import summarise
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.common_seeds import paired_estimates, seed_correlation
from simwright.tools.selection.estimates import SampleStatistics, pool_variances
from simwright.tools.selection.pcs import estimate_pcs

pytestmark = pytest.mark.filterwarnings("error")
PLANS = [{"plan": plan} for plan in range(10)]


def cost(design, seed):
    """The plans are 1 apart, under a common noise of 30 and their own of 1."""
    own = random.Random(f"{seed} {design['plan']}").gauss(0, 1)
    return design["plan"] + random.Random(seed).gauss(0, 30) + own


def select(simulate=cost, rows=PLANS, **study):
    return sw.select(simulate, rows, **{"minimize": "cost", "budget": 120, "confirm": 0} | study)


def on_shared_seeds(table, counts):
    """Samples of the first `counts` seeds of a table [runs, alternatives, seeds]."""
    samples = SampleStatistics(*table.shape[:2])
    for index, count in enumerate(counts):
        for stream in range(count):
            samples.add(
                *(np.full(len(table), index), table[:, index, stream]), np.full(len(table), stream)
            )
    return samples


def macro(table, budget, rule, runs=300):
    draws, samples = (
        BankDraws(table, runs, np.random.default_rng(0)),
        SampleStatistics(runs, len(table)),
    )
    next(macro_replicate(rule, samples, draws, 2, [budget], seeded=True))
    return samples, rule.pick(samples) == draws.means.argmin(axis=1)


def test_a_mean_is_corrected_by_its_regression_on_the_reference():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = 5 + 2 * x + rng.normal(0, 0.5, 2000)
    estimates = paired_estimates(on_shared_seeds(np.array([[x, y]]), [2000, 400]))
    assert estimates.absolute.means[0] == pytest.approx(
        [x.mean(), np.polyval(np.polyfit(x[:400], y[:400], 1), x.mean())], abs=2e-3
    )
    whole, gap = 0.25 / 400 + 4 / 2000, 0.25 / 400 + 1 / 2000
    assert estimates.absolute.error_variances[0] == pytest.approx([1 / 2000, whole], rel=0.15)
    assert estimates.relative.error_variances.sum() == pytest.approx(gap, rel=0.15)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_correlation_is_measured(correlation):
    rng = np.random.default_rng(1)
    table = correlation**0.5 * rng.normal(size=(100, 1, 40)) + np.arange(6)[:, None]
    table += (1 - correlation) ** 0.5 * rng.normal(size=(100, 6, 40))
    samples = on_shared_seeds(table, [40, 40, 20, 10, 3, 2])
    measured = seed_correlation(samples, pool_variances(samples).estimates(samples))
    assert measured.mean() == pytest.approx(correlation, abs=0.06)
    assert correlation or (measured == 0).mean() > 0.9


def test_common_seeds_are_worth_several_times_the_budget_and_the_estimates_stay_honest():
    table, rule = normal(np.arange(10.0), 6, 0.9**0.5), GceiRule()
    samples, correct = macro(table, 70, rule)
    assert correct.mean() > macro(table, 210, GceiRule(common_seeds=False))[1].mean() + 0.05
    stated = estimate_pcs(samples, rule.posterior(samples), rule.pick(samples))
    assert correct.mean() - 0.25 < stated.mean() < correct.mean()


def test_a_rival_that_moves_against_the_leader_gets_seeds_of_its_own():
    samples, _ = macro(normal(np.arange(2.0), 6, np.array([0.95, -0.95])), 200, GceiRule(), 50)
    assert samples.distinct_seeds().mean() > 190


def test_a_user_gets_the_gain_with_comparable_means_and_valid_intervals(tmp_path):
    answers = [select(seed=seed) for seed in range(4)] + [select(out=tmp_path, seed=4)]
    assert all(answer.design == PLANS[0] and answer.selection.common_seeds for answer in answers)
    standings = [standing for answer in answers for standing in answer.selection.leaders]
    assert np.mean([s.low < s.design["plan"] < s.high for s in standings]) > 0.75
    gaps = [
        s.mean - answers[0].selection.leaders[0].mean - s.design["plan"] for s in standings[:10]
    ]
    assert np.abs(gaps).max() < 4
    assert "compared by seed" in summarise(answers[0])
    assert "each mean is corrected" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "keys", [{"method": "ocba"}, {"settings": {"auto": {"common_seeds": False}}}]
)
def test_other_methods_and_the_setting_keep_seeds_independent(keys):
    answer = select(**keys)
    assert answer.run.frame()["seed"].nunique() == 120
    assert not answer.selection.common_seeds


def test_a_limit_is_judged_on_more_than_the_first_seeds():
    def simulate(design, seed):
        return {"cost": cost(design, seed), "wait": -cost(design, seed + 1) / 10 - design["plan"]}

    picks = [select(simulate, constraints=["wait <= -3.85"], budget=300, seed=s) for s in range(2)]
    assert [answer.design["plan"] for answer in picks] == [4, 4]


def test_a_constant_output_is_not_corrected():
    def simulate(design, seed):
        late = 0 if design["plan"] > 4 else cost(design, seed) + 200
        return {"cost": cost(design, seed), "late": late}

    answer = select(simulate, constraints=["late <= 0"], budget=200)
    assert answer.design == {"plan": 5}
    assert sum(standing.feasible for standing in answer.selection.leaders) == 5


@pytest.mark.parametrize("batch", [None, 40])
@pytest.mark.parametrize("bad_call", [0, 10])
def test_a_seed_that_fails_for_every_row_does_not_stop_the_run(batch, bad_call):
    seeds = []

    def simulate(design, seed):
        seeds.append(seed)
        return None if seeds[bad_call : bad_call + 1] == [seed] else cost(design, seed)

    answer = select(simulate, batch=batch, settings={"auto": {"opening": 1 + bad_call // 10}})
    assert (answer.status, answer.design) == ("finished", PLANS[0])
    assert answer.failures <= (10 if batch else 3)


def test_an_extended_run_repeats_no_seed_of_a_row(tmp_path):
    select(budget=60, confirm=5, out=tmp_path)
    answer = sw.resume(tmp_path, cost, budget=150)
    assert not answer.run.frame().duplicated(["plan", "seed"]).any()
    assert (answer.design, answer.selection.common_seeds) == (PLANS[0], True)


def test_results_are_paired_in_whatever_order_they_are_told():
    study = sw.Study(alternatives=PLANS, minimize="cost", budget=150, confirm=0)
    while trials := study.ask(17):
        for trial in trials[::-1]:
            study.tell(trial, cost(trial.design, trial.seed))
    assert study.result().selection.common_seeds
    assert study.result().design == PLANS[0]
