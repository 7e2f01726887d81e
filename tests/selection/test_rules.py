"""The rules: known numbers, batches, and how often each is right."""

import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
from macro_replications import macro_replicate
from scipy import stats

import simwright as sw
from simwright.core.seeds import generator
from simwright.problems.spaced_means import SIZE, SpacedMeans
from simwright.tools.selection.allocation import (
    EqualRule,
    OcbaRule,
    apportion,
    most_starving,
    ocba_shares,
)
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.eos import EosRule
from simwright.tools.selection.estimates import (
    MeanEstimates,
    SampleStatistics,
    normal_deviates,
    pool_variances,
)
from simwright.tools.selection.methods import METHODS, build_rule
from simwright.tools.selection.pcs import estimate_pcs
from simwright.tools.selection.sample import NormalPrior, SampleRule, mixture_prior
from simwright.tools.selection.screening import IndifferenceZone, SequentialScreening

FIXED = ["auto", "equal", "ocba", "eos", "sample"]


def filled(table):
    """Samples of a table [runs, alternatives, replications]."""
    table = np.asarray(table, dtype=float)
    samples = SampleStatistics(*table.shape[:2])
    for index, repeat in np.ndindex(table.shape[1:]):
        samples.add(np.full(len(table), index), table[:, index, repeat])
    return samples


def rule_of(name, predictions, rng):
    return build_rule(name, METHODS[name].settings(), predictions, rng)


def run(rule, table, opening, budget, *, seeded=False):
    """Macro-replications that read each alternative's results off a table, in order."""
    samples = SampleStatistics(*table.shape[:2])

    def draw(chosen, streams=None):
        return table[samples.all_runs, chosen, samples.counts[samples.all_runs, chosen].astype(int)]

    next(macro_replicate(rule, samples, draw, opening, [budget], seeded=seeded))
    return samples


def test_ocba_shares_follow_the_formula():
    means, noises = np.array([[0.0, 1, 2]]), np.array([[4.0, 1, 9]])
    shares = ocba_shares(SampleStatistics(1, 3), means, noises, np.array([0]))[0]
    expected = np.array([2 * np.sqrt(1 + 2.25**2 / 9), 1, 2.25])
    assert shares == pytest.approx(expected / expected.sum())


def test_a_prior_is_gaussian_conditioning():
    samples, prior = (
        filled([[[1, 3], [2, 6]]]),
        NormalPrior(np.array([[5.0, 0]]), np.array([[1, 0.25]])),
    )
    means, variances = prior.posterior(samples, samples.variances)
    assert means[0] == pytest.approx([3.5, 4 * 0.25 / 4.25])
    assert variances[0] == pytest.approx([0.5, 1 / 4.25])
    rule = SampleRule(np.zeros((1, 1, 2)))
    rule.prior = prior
    assert rule.pick(samples) == 1
    assert OcbaRule().pick(samples) == 0


@pytest.mark.parametrize("share", [apportion, most_starving])
@pytest.mark.parametrize("count", [3, 40, 300])
def test_a_batch_is_what_taking_turns_gives(share, count):
    rng = np.random.default_rng(count)
    samples, wants = SampleStatistics(3, 7), 200 * rng.random((3, 7)) ** 4
    samples.counts += rng.integers(1, 9, (3, 7))
    samples.excluded = np.arange(7) == np.array([[0], [3], [6]])
    for chosen in share(samples, wants, count).T:
        assert (share(samples, wants, 1)[:, 0] == chosen).all()
        assert not samples.excluded[samples.all_runs, chosen].any()
        samples.pending[samples.all_runs, chosen] += 1


def test_deviates_have_the_tails_of_t():
    t, freedom = np.meshgrid([0.5, 2, 6, 30], [2.0, 5, 40])
    assert normal_deviates(t**2, freedom) == pytest.approx(
        stats.norm.isf(stats.t.sf(t, freedom)), rel=0.05
    )


def test_eos_samples_the_least_stable_with_the_chance_one_less_epsilon():
    # OCBA starves for the noisy leader, but one more result of the second moves its mean most.
    samples = SampleStatistics(4000, 4)
    samples.means += [0, 1, 50, 60]
    samples.counts += [30, 2, 2, 2]
    samples.variances += [400, 4, 1, 1]
    assert OcbaRule().allocate(samples, 1)[0] == 0
    chosen = EosRule(np.random.default_rng(0)).allocate(samples, 1)[:, 0]
    assert set(chosen) == {0, 1}
    assert (chosen == 1).mean() == pytest.approx(1 / 4, abs=0.03)


def test_eos_has_ocbas_shares_with_ties_and_at_any_count():
    samples = filled([[[0, 2], [-1, 3], [2, 6], [1, 9]]])
    for scale in (1, 5000):
        samples.counts *= scale
        # With a draw of zero, it always takes OCBA's choice.
        rng = Mock(random=np.zeros)
        assert (EosRule(rng).allocate(samples, 40) == OcbaRule().allocate(samples, 40)).all()


@pytest.mark.parametrize(("form", "same"), [("standard-error", True), ("paper", False)])
def test_only_the_standard_error_form_of_eos_ignores_units(form, same):
    table, guesses = np.random.default_rng(1).normal(size=(5, 8, 150)), np.arange(8.0) / 4
    counts = [
        run(
            EosRule(np.random.default_rng(2), np.tile(unit * guesses, (5, 1, 1)), form=form),
            unit * (table + guesses[:, None]),
            3,
            150,
        ).counts
        for unit in (1, 1024)
    ]
    assert (counts[0] == counts[1]).all() == same


def test_the_mixture_finds_clusters_that_one_line_would_miss():
    rng = np.random.default_rng(0)
    guesses = np.repeat([0.0, 10, 20], 40) + rng.normal(size=120)
    truth = np.repeat([0.0, 8, 1], 40)
    samples = filled([truth[:, None] + rng.normal(size=(120, 8))])
    misses = [mixture_prior(samples, guesses[None, None], most).means - truth for most in (4, 1)]
    assert np.abs(misses[0]).max() < 0.5 < 3 < np.abs(misses[1]).max()


def test_variances_are_pooled_as_far_as_they_are_alike():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1, 200, 5))
    alike = pool_variances(filled(2 * noise))
    assert alike.variance == pytest.approx(4, rel=0.15)
    assert alike.dof > 8
    assert pool_variances(filled(noise * rng.lognormal(size=(1, 200, 1)))).dof < 2


def test_the_chance_of_being_right_matches_known_cases():
    def chance(means, variances):
        ones = np.ones((1, len(means)))
        posterior = MeanEstimates(means * ones, variances * ones, ones, 1e6 * ones)
        samples = SampleStatistics(*ones.shape)
        samples.counts += 1000
        return estimate_pcs(samples, posterior, np.array([0]))[0]

    assert chance([0, 1], [1, 3]) == pytest.approx(stats.norm.cdf(0.5), abs=1e-3)
    assert chance([0] * 5, 1) == pytest.approx(0.2, abs=1e-3)


def test_the_estimated_chance_is_calibrated_on_random_means():
    rng = np.random.default_rng(0)
    means, rule = rng.normal(size=(600, 15)), GceiRule()
    samples = run(rule, means[..., None] + rng.normal(0, 2, (600, 15, 150)), 2, 150)
    pick = rule.pick(samples)
    chance = estimate_pcs(samples, rule.posterior(samples), pick)
    correct = pick == means.argmin(axis=1)
    assert chance.mean() == pytest.approx(correct.mean(), abs=0.08)
    assert correct[chance > 0.85].mean() > 0.85 > 0.6 > correct[chance < 0.5].mean()


@pytest.mark.parametrize(("name", "common"), [*((name, 0) for name in FIXED), ("auto", 3)])
def test_a_real_run_takes_the_steps_of_the_benchmark(name, common):
    rng, seen = np.random.default_rng(3), np.zeros(12, dtype=int)
    table = np.arange(12)[:, None] / 4 + rng.normal(size=(3, 12, 300))
    guesses = np.arange(12) / 4 + rng.normal(0, 0.3, (3, 1, 12))
    table += common * rng.normal(size=(3, 1, 300))

    def simulate(design, seed):
        seen[design["plan"]] += 1
        return table[0, design["plan"], seen[design["plan"]] - 1]

    answer = sw.select(
        simulate,
        [{"plan": plan} for plan in range(12)],
        minimize="cost",
        budget=300,
        confirm=0,
        method=name,
        predictions=guesses[0],
        settings={} if name == "equal" else {name: {"opening": 3}},
    )
    # EOS draws for all runs from one generator, so only a batch of one can match it.
    runs = 1 if name == "eos" else 3
    rule = rule_of(name, guesses[:runs], generator(0, 0, name))
    samples = run(rule, table[:runs], 3, 300, seeded=True)
    assert (samples.counts[0] == seen).all()
    assert rule.pick(samples)[0] == answer.design["plan"]


@pytest.mark.parametrize("name", ["auto", "ocba", "sample"])
def test_scale_and_offset_change_nothing(name):
    rng = np.random.default_rng(4)
    table = (np.arange(10)[:, None] / 2 + rng.normal(size=(4, 10, 120))).round(3)
    guesses = np.arange(10.0) + rng.normal(size=(4, 1, 10))
    counts = [
        run(rule_of(name, (guesses + 7) / unit, rng), unit * (table + offset), 3, 120).counts
        for unit, offset in ((1, 0), (2.0**-100, 0), (2.0**100, 1e6))
    ]
    assert (counts[0] == counts[1]).all()
    assert (counts[0] == counts[2]).all()


@pytest.mark.parametrize("name", ["auto", "ocba", "eos", "sample"])
def test_each_rule_beats_equal_allocation(name):
    rng, runs = np.random.default_rng(5), 150 if name == "eos" else 300
    table = np.arange(30)[:, None] + rng.normal(0, 3, (runs, 30, 250))
    guesses = np.arange(30) + rng.normal(0, 3, (runs, 1, 30))
    ours, theirs = (
        (rule.pick(run(rule, table, 4, 300)) == 0).mean()
        for rule in (rule_of(name, guesses, rng), EqualRule())
    )
    assert ours > theirs + 0.12


def test_auto_gains_from_a_good_predictor_and_loses_little_to_a_bad_one():
    def share(form):
        rng = np.random.default_rng(6)
        plans, samples = SpacedMeans.draw(rng, 300), SampleStatistics(300, SIZE)
        rule = GceiRule(form and form(plans.predictions)[:, None])
        next(macro_replicate(rule, samples, lambda chosen: -plans.outputs(chosen, rng), 3, [900]))
        return (rule.pick(samples) == plans.means.argmax(axis=1)).mean()

    alone = share(None)
    assert share(lambda good: -1e6 * good) > alone + 0.12
    assert share(lambda good: good) > alone + 0.12
    assert share(lambda good: good[:, ::-1]) > alone - 0.05


def test_auto_finds_a_best_that_a_good_predictor_gets_wrong():
    rng = np.random.default_rng(7)
    guesses = np.r_[30.0, 1:60] + rng.normal(0, 0.2, (100, 1, 60))
    rule, table = GceiRule(guesses), np.arange(60)[:, None] + rng.normal(0, 3, (100, 60, 600))
    assert (rule.pick(run(rule, table, 2, 600)) == 0).mean() > 0.9


def test_memory_is_linear_in_the_alternatives():
    first = np.arange(4000.0)[:, None] + np.random.default_rng(9).normal(size=(1, 4000, 3))
    samples = SampleStatistics(1, 100_000)
    samples.counts += 2
    samples.means += np.arange(100_000)
    samples.variances += 1
    samples.squares += 1
    tracemalloc.start()
    SequentialScreening(4000, 3, IndifferenceZone(0.95, 1, 0.05)).update(
        first[0], np.ones(4000, dtype=bool)
    )
    GceiRule(samples.means[:, None]).allocate(samples, 1000)
    EqualRule().allocate(samples, 100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_auto_does_not_give_up_on_a_rare_success():
    rng, rates = np.random.default_rng(10), np.array([0.03] * 5 + [0.1])
    rule, table = GceiRule(), -1.0 * (rng.random((300, 6, 900)) < rates[:, None])
    assert (rule.pick(run(rule, table, 2, 900)) == 5).mean() > 0.95


def test_sample_can_allocate_by_the_posterior_variance():
    # The prior leaves the second in no doubt, though its results are the noisiest.
    samples = filled([[[-1, 1], [-9, 11], [0, 2]]])
    prior, chosen = NormalPrior(np.array([[0.0, 1, 1]]), np.array([[9, 1e-4, 9]])), {}
    for variance in ("sample", "posterior"):
        rule = SampleRule(np.zeros((1, 1, 3)), variance=variance)
        rule.prior = prior
        chosen[variance] = np.bincount(rule.allocate(samples, 20)[0], minlength=3).tolist()
    assert chosen == {"sample": [0, 20, 0], "posterior": [10, 0, 10]}
