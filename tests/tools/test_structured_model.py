"""The structured search's models, and its guesses at how the objective is built."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Choice, Integer, Real
from simwright.tools.structured import composite
from simwright.tools.structured.acquisition import log_expected_improvement
from simwright.tools.structured.posterior import (
    GroupedObservations,
    StructuredSurrogate,
    nearest_rows,
    without_distant_history,
)
from simwright.tools.structured.process import KernelSpec, StructuredProcess, TrainingRows
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import Observations
from simwright.tools.surrogate.warp import Warp

FOUR = Problem(Space({name: Real(0, 1) for name in "abcd"}), "y")


def group_results(problem, results):
    observations, grouped = Observations(problem), GroupedObservations()
    observations.add_results(results)
    grouped.catch_up(observations, 0, results)
    return grouped


def results_of(problem, simulate, count, block=1, seed=0):
    designs = map(problem.space.decode, problem.space.sample(np.random.default_rng(seed), count))
    return [
        Result(Request(design, stream=index // block), values=simulate(design, index // block))
        for index, design in enumerate(designs)
    ]


def fitted(rng):
    points = rng.random((30, 4))
    values = np.exp(points.sum(axis=1)) + 0.1 * rng.standard_normal(30)
    rows = TrainingRows(points, values[:, None], np.arange(30) // 5 * 2, rng.integers(1, 3, 30))
    process = StructuredProcess(
        rows, points[0], KernelSpec(np.arange(4), [np.arange(2)], [np.arange(3)])
    )
    process.fit(None, 3)
    return process


def test_the_likelihoods_gradient_is_its_slope():
    rng = np.random.default_rng(0)
    process = fitted(rng)
    at = process.parameters + 0.2 * rng.standard_normal(len(process.parameters))
    steps = 1e-5 * np.eye(len(at))
    slopes = [
        (process.log_likelihood(at + s) - process.log_likelihood(at - s)) / 2e-5 for s in steps
    ]
    process.log_likelihood(at)
    assert process.gradient() == pytest.approx(slopes, abs=1e-3)


def test_the_mean_at_the_rows_is_the_same_as_at_a_copy_of_them():
    process = fitted(np.random.default_rng(2))
    points = process.rows.points
    assert process.mean(points) == pytest.approx(process.mean(points.copy()), abs=1e-6)


def test_the_lookahead_agrees_with_the_moments():
    rng = np.random.default_rng(1)
    process, points = fitted(rng), rng.random((6, 4))
    across, among = process.lookahead(points, 999, 1)
    assert across.diagonal() == pytest.approx(process.moments(points)[1])
    gaps = across.diagonal() + across[0, 0] - 2 * across[0]
    assert gaps[1:] == pytest.approx(process.moments(points, relative=True)[1][1:])
    assert np.linalg.eigvalsh(among - across).min() > 0
    assert process.lookahead(points, 0, 1)[1].trace() < among.trace()


def test_the_warps_mean_is_the_mean_in_the_outputs_units():
    warp = Warp(origin=3.0, width=2.0, shift=1.0, spread=1.5)
    mean, _ = integrate.quad(lambda w: warp.backward(w) * stats.norm.pdf(w, 0.4, 0.7), -9, 9)
    assert warp.backward(warp.mean(np.array(0.4), np.array(0.49))) == pytest.approx(mean)


@pytest.mark.parametrize("z", [-30, -5, -0.3, 0, 2, 40])
def test_expected_improvement_is_right_far_into_the_tail(z):
    # The density's value at the edge is taken out, so that the integral does not underflow.
    edge = min(z, 0) ** 2 / 2
    area, _ = integrate.quad(lambda x: x * np.exp(edge - (x - z) ** 2 / 2), 0, max(z, 0) + 12)
    expected = np.log(3 * area / np.sqrt(2 * np.pi)) - edge
    assert log_expected_improvement(np.array(3.0 * z), np.array(3.0)) == pytest.approx(expected)


def test_a_seeds_level_is_not_taken_for_the_designs_merit():
    def simulate(design, seed):
        return {"y": (design["a"] - 0.3) ** 2 + 5 * np.random.default_rng(seed).normal()}

    results = results_of(FOUR, simulate, 48, block=8)
    posterior = StructuredSurrogate(FOUR, StructuredSettings()).fit_final(
        group_results(FOUR, results)
    )
    points = np.array([[0.3, 0.5, 0.5, 0.5], [0.9, 0.5, 0.5, 0.5]])
    assert posterior.loss.gaps(points)[0][1] == pytest.approx(0.36, abs=0.1)
    assert posterior.incumbent[0] == pytest.approx(0.3, abs=0.1)


def test_replications_in_a_row_are_gathered_and_failures_are_kept_apart():
    one, other = dict.fromkeys("abcd", 0.1), dict.fromkeys("abcd", 0.2)
    told = [(one, 4, 1.0), (other, 4, 9.0), (one, 5, 3.0), (one, 6, None), (one, 9, 7.0)]
    told += [(other, None, 2.0), (other, None, 4.0)]
    results = [
        Result(
            Request(design, stream=stream), "ok" if y else "failed", {"y": y, "z": y} if y else {}
        )
        for design, stream, y in told
    ]
    grouped = group_results(FOUR, results)
    rows = grouped.rows()
    np.testing.assert_equal(rows.values[:, 0], [2, 9, np.nan, 7, 3])
    np.testing.assert_equal(grouped.outputs(np.arange(5))["z"], [2, 9, np.nan, 7, 3])
    assert (rows.streams.tolist(), rows.counts.tolist()) == ([4, 4, 6, 9, -1], [2, 1, 1, 1, 2])
    assert rows.mutual_overlap()[0].tolist() == [0.5, 0.5, 0, 0, 0]


def test_of_too_many_rows_the_nearest_and_the_latest_are_modelled():
    points = np.linspace(0, 1, 500)[:, None]
    rows = TrainingRows(points, points, np.arange(500), np.ones(500, dtype=int))
    chosen = set(nearest_rows(rows, points[100], 90))
    assert len(chosen) == 90
    assert {*range(80, 121), *range(490, 500)} <= chosen


def by_parts(design, seed):
    rng = np.random.default_rng(seed)
    p, q = np.exp(4 * abs(design["a"] - 0.4)) + 0.01 * rng.normal(), abs(design["c"] - 0.7)
    return {"y": 2 * p - 30 * q + 1, "p": p, "q": q, "twice": 4 * p - 60 * q, "junk": rng.normal()}


def test_an_exact_sum_is_found_among_other_outputs():
    _, table = FOUR.table(results_of(FOUR, by_parts, 20))
    decomposition = composite.decompose(FOUR, table["y"], table)
    assert decomposition.exact
    assert (decomposition.weights, decomposition.constant) == (
        pytest.approx({"p": 2, "q": -30}),
        pytest.approx(1),
    )
    assert composite.decompose(FOUR, table["y"], {"junk": table["junk"]}) is None


def test_a_skeleton_is_followed_down_through_sums_and_leaves_a_rest_elsewhere():
    rng = np.random.default_rng(0)
    table = {name: rng.random(30) for name in "pqr"}
    table["s"] = table["p"] + table["q"]
    problem = replace(FOUR, causes={"y": ["s", "r"], "s": ["p", "q"], "p": ["a"], "q": ["b", "d"]})
    decomposition = composite.decompose(problem, table["s"] * table["r"], table)
    assert (list(decomposition.weights), decomposition.exact) == (["p", "q", "r"], False)
    assert [group.tolist() for group in composite.interaction_groups(problem)] == [[0, 1, 3]]


@pytest.mark.parametrize(
    "causes",
    [None, {"y": ["p", "q"], "p": ["a"], "q": ["c"]}, {"y": ["p", "q"], "p": ["b"], "q": ["a"]}],
    ids=["none", "right", "wrong"],
)
def test_each_part_ends_up_on_the_variable_that_moves_it(causes):
    problem = replace(FOUR, causes=causes)
    grouped = group_results(problem, results_of(problem, by_parts, 30))
    parts = StructuredSurrogate(problem, StructuredSettings()).fit(grouped).loss.parts
    assert [part.spec.columns.tolist() for part in parts] == [[0], [2]]
    plain = StructuredSurrogate(problem, StructuredSettings(parts=False)).fit(grouped)
    assert len(plain.loss.parts) == 1


def test_parts_that_only_cancel_each_others_noise_are_not_used():
    def simulate(design, seed):
        noise = 50 * np.random.default_rng(seed).normal()
        p, q = design["a"] ** 2 + noise, design["b"] - noise
        return {"y": p + q, "p": p, "q": q}

    grouped = group_results(FOUR, results_of(FOUR, simulate, 30))
    assert len(StructuredSurrogate(FOUR, StructuredSettings()).fit(grouped).loss.parts) == 1


def test_an_output_that_stops_coming_leaves_the_whole_to_be_modelled():
    results = results_of(FOUR, by_parts, 31)
    surrogate = StructuredSurrogate(FOUR, StructuredSettings())
    assert len(surrogate.fit(group_results(FOUR, results[:30])).loss.parts) == 2
    results[30] = replace(results[30], values={"y": results[30].values["y"]})
    assert len(surrogate.fit(group_results(FOUR, results)).loss.parts) == 1


def test_only_numbers_of_one_kind_and_range_are_similar():
    variables = {"k": Choice([1, 2]), "r": Real(0, 9)} | {n: Integer(0, 9) for n in "abc"}
    space = Space(variables | {"d": Integer(0, 8)})
    assert [columns.tolist() for columns in composite.similar_variables(space, np.arange(7))] == [
        [3, 4, 5]
    ]


def test_a_sum_is_contradicted_only_by_a_very_bad_result_at_a_top_design():
    grouped = group_results(FOUR, results_of(FOUR, by_parts, 30))
    posterior = StructuredSurrogate(FOUR, StructuredSettings()).fit(grouped)
    points, values, order = posterior.rows.points, posterior.rows.values[:, 0], posterior.order()
    assert not posterior.loss.contradicted(points, values)
    assert posterior.loss.contradicted(points, values + 1000 * (np.arange(30) == order[0]))
    assert not posterior.loss.contradicted(points, values + 1000 * (np.arange(30) == order[-1]))


def test_heavy_tailed_parts_are_first_tried_as_one():
    rng = np.random.default_rng(0)
    outputs = {"staff": rng.random(40)} | {n: np.exp(3 * rng.standard_normal(40)) for n in "pq"}
    lumped, apart = composite.decompositions(FOUR, sum(outputs.values()), outputs)
    assert (list(lumped.weights), lumped.exact, lumped.heavy_tailed) == (["staff"], False, False)
    assert (set(apart.weights), apart.exact, apart.heavy_tailed) == (
        {"staff", "p", "q"},
        True,
        True,
    )
    del outputs["q"]
    (only,) = composite.decompositions(FOUR, sum(outputs.values()), outputs)
    assert (set(only.weights), only.heavy_tailed) == ({"staff", "p"}, False)


@pytest.mark.parametrize(("seeded", "far_kept"), [(0, 100), (5, 85), (40, 30)])
def test_a_historys_far_rows_give_way_to_the_searchs_and_its_near_ones_stay(seeded, far_kept):
    places = np.concatenate([np.linspace(0.5, 1, 100), np.full(50, 0.15), np.full(seeded, 0.1)])
    streams = np.concatenate([np.full(150, -1), np.arange(seeded)])
    rows = TrainingRows(places[:, None], places[:, None], streams, np.ones(len(places), dtype=int))
    assert without_distant_history(rows, np.zeros(1)).tolist() == [
        *range(far_kept),
        *range(100, 150 + seeded),
    ]
