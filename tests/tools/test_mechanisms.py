"""Replicas with shape: their fit, the library, and how they enter the search's model."""

from dataclasses import replace

import numpy as np
import pytest

from simwright.core.constraints import parse_constraint
from simwright.core.contract import Request, Result
from simwright.core.formulas.building import build_mechanisms
from simwright.core.formulas.proposal import Proposal
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.steering import RULES, Steering
from simwright.core.variables import Choice, Integer, Real, Shares
from simwright.tools.mechanisms.fit import Sample
from simwright.tools.mechanisms.library import ShapeLibrary, like_variables
from simwright.tools.mechanisms.replicas import fit_formulas
from simwright.tools.mechanisms.shapes import SHAPES, ShapeSum, Term
from simwright.tools.mechanisms.surrogate import SteeredSurrogate
from simwright.tools.structured.posterior import GroupedObservations
from simwright.tools.structured.process import KernelSpec, StructuredProcess, TrainingRows
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import Observations

SPACE = Space({"a": Real(1, 5), "b": Real(1, 5), "c": Real(1, 5)})
PROBLEM = Problem(SPACE, "y")


def formulas_of(formulas, parameters, problem=PROBLEM):
    built = build_mechanisms(Proposal(formulas=formulas, parameters=parameters), problem)
    assert not built.dropped
    return built


def results_of(outputs, count=30, noise=0.01, block=1):
    """Results at random designs. A seed shifts all of its results by five times the noise."""
    rng = np.random.default_rng(0)
    shifts = 5 * rng.standard_normal(count) * (block > 1)
    results = []
    for index, design in enumerate(map(SPACE.decode, SPACE.sample(rng, count))):
        values = {
            name: value + noise * (rng.standard_normal() + shifts[index // block])
            for name, value in outputs(**design).items()
        }
        results.append(Result(Request(design, stream=index // block), values=values))
    return results


def fitted(problem, results, **formulas):
    observations, grouped = Observations(problem), GroupedObservations()
    observations.add_results(results)
    grouped.catch_up(observations, 0, results)
    surrogate = SteeredSurrogate(problem, StructuredSettings(), Steering(formulas))
    posterior = surrogate.fit(grouped)
    return posterior, {(s.target, s.author): s for s in surrogate.scores()}


def ridge(a, b, c):
    return {"y": 5 + 10 / (1 + (a * b - 6) ** 2) + c}


RIDGE = {"y": "5 + size / (1 + (a * b - peak)^2) + c"}, {"size": [2, 40], "peak": [4, 8]}


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_a_sum_s_derivatives_are_its_slopes(shape):
    rng = np.random.default_rng(0)
    term = Term(SPACE, shape, [np.array([0, 2]), np.array([1])])
    mechanism, points = ShapeSum([term], 2.0, rng.random(3), 7.0), rng.random((6, 3))
    at = 0.3 * rng.standard_normal((1, mechanism.size))
    values, derivatives = mechanism.linearise(points, at)
    slopes = (mechanism.values(points, at + 1e-6 * np.eye(mechanism.size)) - values) / 1e-6
    assert derivatives[0, 0] == pytest.approx(slopes[:, 0].T, rel=1e-2, abs=1e-3)


def test_variables_are_alike_by_name_or_else_by_range():
    variables = {"s_1": Integer(0, 9), "s_2": Integer(0, 50), "east": Real(0, 1)}
    variables |= {"west": Real(0, 1), "lot": Integer(0, 9), "mix": Shares(["p", "q"])}
    space = Space(variables | {"rule": Choice(["fifo", "lifo"])})
    groups, choices = like_variables(space, np.arange(space.dimension))
    found = {names: columns.tolist() for names, columns in groups.items()}
    assert found == {"s_1, s_2": [0, 1], "east, west": [2, 3], "lot": [4], "mix": [5, 6]}
    assert [columns.tolist() for columns in choices] == [[7, 8]]


def test_the_library_finds_each_variable_s_minimum_and_predicts_beyond_its_results():
    space = Space({"lot": Real(1, 100), "stock": Real(0, 50)})

    def cost(points):
        lot, stock = space.to_values(points).T
        return 400 / lot + lot + np.maximum(5 * (20 - stock), stock - 20)

    points = np.random.default_rng(0).uniform(0.08, 0.7, (40, 2))
    values = cost(points)[None]
    rows = TrainingRows(points, values.T, np.full(40, -1), np.ones(40, dtype=int))
    library = ShapeLibrary(space, np.arange(2), values[0])
    for count in (40, 41):
        trend = library.compare(Sample.around(rows, values, values.min(axis=1)), count)
    grid = np.random.default_rng(1).uniform(0.08, 1, (2000, 2))
    predicted = trend(grid)[0]
    assert cost(grid)[predicted.argmin()] < 43
    assert np.median(np.abs(predicted / cost(grid) - 1)) < 0.04
    assert library.shapes["stock"] in ("newsvendor loss", "queueing blow-up")


def test_a_fit_recovers_parameters_despite_seeds_and_an_outlier():
    results = results_of(ridge, noise=0.05, block=6)
    results[3] = replace(results[3], values={"y": 500.0})
    formulas = formulas_of(*RIDGE)
    fit = fit_formulas(PROBLEM, formulas, results)
    size, peak = formulas.parameter_values(fit.coordinates)
    assert size == pytest.approx(10, rel=0.1)
    assert peak == pytest.approx(6, rel=0.02)


def test_a_fixed_approximation_in_other_units_is_rescaled():
    approximation = formulas_of({"y": "0.5 / (1 + (a * b - 6)^2) + c / 20"}, {})
    assert fit_formulas(PROBLEM, approximation, results_of(ridge)).relative_error("y") < 0.1


def test_the_likelihood_s_gradient_is_its_slope_with_a_trend():
    rng = np.random.default_rng(0)
    points = rng.random((20, 3))
    values = np.exp(2 * points.sum(axis=1, keepdims=True)) + rng.standard_normal((20, 1))
    rows = TrainingRows(points, values, np.arange(20) // 5, np.ones(20, dtype=int))

    def trend(x):
        return np.exp(1.9 * x.sum(axis=1)), 3 * x[:, 0], 5 * np.square(x)

    process = StructuredProcess(rows, points[0], KernelSpec(np.arange(3)), trend)
    process.fit(None, 3)
    at = process.parameters
    slopes = [
        (process.log_likelihood(at + step) - process.log_likelihood(at - step)) / 2e-5
        for step in 1e-5 * np.eye(len(at))
    ]
    process.log_likelihood(at)
    assert process.gradient() == pytest.approx(slopes, rel=1e-3, abs=1e-3)
    process.condition(at)
    cross, _ = process.lookahead(points[:4], stream=-1, count=1)
    assert cross.diagonal() == pytest.approx(process.moments(points[:4])[1], rel=1e-4)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_right_formula_steers_and_wrong_ones_do_not(maximize):
    problem = replace(PROBLEM, maximize=maximize)
    posterior, scores = fitted(
        problem,
        results_of(ridge),
        wrong=formulas_of({"y": "k * a^3 / c"}, {"k": [1, 5]}),
        undefined=formulas_of({"y": "sqrt(a - k)"}, {"k": [0.1, 5]}),
        right=formulas_of(*RIDGE),
    )
    assert [author for (_, author), score in scores.items() if score.steers] == ["right"]
    assert scores["y", "right"].relative_error < 0.3
    unseen = SPACE.sample(np.random.default_rng(1), 50)
    truth = [problem.sign * ridge(**SPACE.decode(point))["y"] for point in unseen]
    assert posterior.loss.estimate(unseen)[0] == pytest.approx(truth, abs=0.3)


def test_a_design_at_which_the_formula_is_undefined_does_not_look_best():
    problem = replace(PROBLEM, maximize=True)
    formulas = formulas_of({"y": RIDGE[0]["y"] + " + 0 * sqrt(4.9999 - a)"}, RIDGE[1])
    posterior, scores = fitted(problem, results_of(ridge), right=formulas)
    assert scores["y", "right"].steers
    assert posterior.gaps(SPACE.encode([{"a": 5, "b": 5, "c": 1}]))[0] > 0


def test_a_formula_steers_the_model_of_a_limit():
    problem = replace(PROBLEM, objective="z", limits=parse_constraint("y + 2 * c >= 15"))
    results = results_of(lambda a, b, c: ridge(a, b, c) | {"z": a + b})
    posterior, scores = fitted(problem, results, right=formulas_of(*RIDGE, problem))
    assert scores["y + 2 * c >= 15", "right"].steers
    assert ("z", RULES) in scores
    on_ridge, off_ridge = {"a": 2, "b": 3, "c": 1}, {"a": 2, "b": 4, "c": 1}
    chances = np.exp(posterior.log_feasible(SPACE.encode([on_ridge, off_ridge])))
    assert chances == pytest.approx([1, 0], abs=0.01)
