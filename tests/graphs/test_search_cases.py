"""What goes wrong for people who optimise simulators, as far as it concerns the search."""

import math
import random
import sys

import pytest

import simwright as sw
from support.journals import evaluations, records

UNIT = {"x": sw.Real(0, 1)}


def noise(seed):
    return random.Random(seed).gauss(0, 1)


def test_the_lucky_winner():
    lowest, answers = [], []
    for seed in range(8):
        seen = []

        def simulate(design, own, seen=seen):
            seen.append(noise(own))
            return seen[-1]

        plans = {"plan": sw.Integer(1, 200)}
        answers.append(
            sw.optimize(simulate, plans, minimize="y", budget=200, method="random", seed=seed)
        )
        lowest.append(min(seen))
    assert sum(lowest) / 8 < -2.3
    assert abs(sum(answer.estimate.mean for answer in answers) / 8) < 0.25


def test_pure_noise_skips_rehearsal_and_says_so(tmp_path, short_rehearsals):
    answer = sw.optimize(lambda d, seed: noise(seed), UNIT, minimize="y", budget=60, out=tmp_path)
    assert any("do not clearly beat the plain mean" in note for note in answer.notes)
    assert not records(tmp_path, "rehearsal")
    assert (answer.planner, answer.evaluations) == ("rules", 60)


@pytest.mark.parametrize("method", ["auto", "bo-ucb", "bo-pi", "ga", "pso", "cma-es"])
def test_a_failing_region_is_left_and_never_recommended(method):
    tried = []

    def simulate(design, seed):
        tried.append(design["x"])
        if design["x"] > 0.8:
            raise ValueError("x is too large")
        return -design["x"] + 0.01 * noise(seed)

    answer = sw.optimize(simulate, UNIT, minimize="y", budget=70, method=method, seed=1)
    assert 0.7 < answer.design["x"] <= 0.8
    assert answer.failures == sum(x > 0.8 for x in tried) < 25


@pytest.mark.parametrize("method", ["bo-ei", "ga", "pso", "cma-es", "sobol"])
def test_ten_shares_always_sum_to_one(method):
    totals = []

    def simulate(design, seed):
        assert min(design["mix"].values()) >= 0
        totals.append(sum(design["mix"].values()))
        return design["mix"]["p0"]

    shares = {"mix": sw.Shares([f"p{i}" for i in range(10)])}
    sw.optimize(simulate, shares, maximize="y", budget=30, method=method)
    assert totals == pytest.approx([1] * 30, abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "bo-ei", "ga", "pso", "cma-es", "random", "sobol:4,ga"])
def test_a_deterministic_grid_stops_when_it_is_exhausted(method):
    tried = []

    def simulate(design, seed):
        tried.append((design["a"], design["b"]))
        return (design["a"] - 2) ** 2 + ["u", "v", "w"].index(design["b"])

    grid = {"a": sw.Integer(1, 3), "b": sw.Choice(["u", "v", "w"])}
    answer = sw.optimize(simulate, grid, minimize="y", budget=50, deterministic=True, method=method)
    assert len(tried) == len(set(tried)) == answer.evaluations == 9
    assert answer.design == {"a": 2, "b": "u"}
    assert (answer.estimate.low, answer.estimate.high) == (0, 0)


def staffing(design, seed):
    return {"cost": design["staff"], "wait": 100 / design["staff"] * math.exp(0.1 * noise(seed))}


def staff_for(limit, **keys):
    variables = {"staff": sw.Integer(1, 12)}
    return sw.optimize(
        staffing,
        variables,
        minimize="cost",
        constraints=[f"wait <= {limit}"],
        budget=80,
        planning="off",
        **keys,
    )


def test_the_pick_meets_a_limit_that_the_cheapest_design_breaks():
    answer = staff_for(23, baseline={"staff": 9})
    assert (answer.design, answer.feasible) == ({"staff": 5}, True)
    assert (answer.gain.mean, answer.baseline.mean, answer.evaluations) == (4, 9, 80)


def test_the_result_says_when_no_design_meets_the_limit():
    answer = staff_for(5)
    assert (answer.design, answer.feasible) == ({"staff": 12}, False)
    assert answer.constraints[0].verdict == "broken"


def test_a_limit_at_the_very_mean_is_undecided():
    assert staff_for(100 / 12 * math.exp(0.005)).feasible is None


def test_constant_outputs_are_a_recorded_fallback(tmp_path):
    answer = sw.optimize(lambda d, s: 3.0, UNIT, minimize="y", budget=40, out=tmp_path)
    assert (answer.estimate.low, answer.estimate.high, answer.evaluations) == (3, 3, 40)
    reasons = {own["reason"].split(",")[0] for own in records(tmp_path, "fallback").values()}
    assert reasons == {"every result is the same"}


@pytest.mark.parametrize(("factor", "offset"), [(1e12, 0), (1e-12, 0), (1, 1e12), (1e60, 0)])
@pytest.mark.usefixtures("short_rehearsals")
def test_extreme_scales_and_near_duplicates(factor, offset):
    def simulate(design, seed):
        return offset + factor * ((design["x"] - 0.3) ** 2 + 0.002 * noise(seed))

    history = [{"x": 0.9 + 1e-12 * i, "y": simulate({"x": 0.9}, i)} for i in range(10)]
    answer = sw.optimize(simulate, UNIT, minimize="y", budget=45, history=history)
    assert answer.design["x"] == pytest.approx(0.3, abs=0.08)


def test_the_largest_float_as_a_penalty():
    def simulate(design, seed):
        return sys.float_info.max if design["x"] > 0.7 else (design["x"] - 0.3) ** 2

    answer = sw.optimize(simulate, UNIT, minimize="y", budget=50)
    assert answer.design["x"] == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize("deterministic", [False, True])
def test_history_out_of_bounds_informs_but_is_never_picked(tmp_path, deterministic):
    history = [{"x": x, "y": -x} for x in (0.1, 0.5, 1.0000000001, 1.3)]
    answer = sw.optimize(
        lambda d, s: -d["x"],
        UNIT,
        minimize="y",
        budget=8,
        history=history,
        method="random",
        deterministic=deterministic,
        out=tmp_path,
    )
    assert answer.design == {"x": 1.0}
    assert all(row.design["x"] <= 1 for row in evaluations(tmp_path))


def test_a_flattering_history_does_not_decide_a_deterministic_study():
    history = [{"x": 0.9, "y": -5}]
    answer = sw.optimize(
        lambda d, s: d["x"],
        UNIT,
        minimize="y",
        budget=10,
        history=history,
        method="sobol",
        deterministic=True,
    )
    assert answer.estimate.mean == answer.design["x"] < 0.2


@pytest.mark.parametrize("method", ["auto", "ga", "pso"])
@pytest.mark.parametrize("shift", [0, -20])
@pytest.mark.usefixtures("short_rehearsals")
def test_a_history_that_lacks_the_limit_does_not_capture_the_search(method, shift):
    def simulate(design, seed):
        a, b = design.values()
        return {"gain": -a - b + 0.05 * noise(seed), "w": 20 - a - 2 * b + 0.05 * noise(seed + 1)}

    rng, square = random.Random(0), {name: sw.Real(0, 10) for name in "ab"}
    past = [{name: shift + rng.uniform(0, 10) for name in square} for _ in range(60)]
    answer = sw.optimize(
        simulate,
        square,
        maximize="gain",
        constraints=["w <= 5"],
        history=[design | {"gain": simulate(design, i)["gain"]} for i, design in enumerate(past)],
        budget=60 if method == "auto" else 300,
        method=method,
    )
    assert simulate(answer.design, 0)["w"] < 5.2
    assert answer.estimate.mean > (-8 if method == "auto" else -11)


def counted(design, seed):
    return {"cost": design["n"] + 0.1 * noise(seed), "short": 10 - design["n"]}


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "sobol"},
        {"method": "bo-ei"},
        {"deterministic": True, "history": [{"n": n, "cost": n} for n in range(1, 10)]},
        {"deterministic": True, "history": [{"n": n, "cost": n, "short": 0} for n in range(1, 10)]},
    ],
)
def test_a_design_exactly_on_a_noiseless_limit_wins(keys):
    staff = {"n": sw.Integer(1, 9)}
    answer = sw.optimize(
        counted, staff, minimize="cost", constraints=["short <= 5"], budget=60, **keys
    )
    assert (answer.design, answer.feasible) == ({"n": 5}, True)


def test_a_rare_event_that_the_confirmation_misses_is_not_ruled_out():
    def simulate(design, seed):
        return {"cost": design["n"], "late": random.Random(seed).random() < 0.15}

    keys = {"constraints": ["late <= 0.01"], "budget": 50, "method": "random"}
    staff = {"n": sw.Integer(1, 3)}
    answers = [sw.optimize(simulate, staff, minimize="cost", seed=s, **keys) for s in range(6)]
    assert any(answer.constraints[0].estimate.mean == 0 for answer in answers)
    assert not any(answer.feasible for answer in answers)
    assert all(answer.estimate.low == answer.estimate.high for answer in answers)


def test_a_design_that_mostly_fails_is_not_called_feasible():
    def simulate(design, seed):
        return design["x"] if random.Random(seed).random() < 0.3 else math.nan

    answer = sw.optimize(
        simulate, UNIT, minimize="y", budget=100, confirm=60, method="random", seed=1
    )
    assert (answer.status, answer.feasible) == ("finished", None)
    assert answer.failure_rate.low < 0.7 < answer.failure_rate.high


def test_a_deterministic_search_exhausts_a_small_corner_of_a_large_box():
    variables = {name: sw.Integer(0, 10) for name in "abcde"}
    keys = {"constraints": ["a + b + c + d + e == 3"], "deterministic": True, "method": "ga"}
    assert (
        sw.optimize(lambda d, s: d["a"], variables, minimize="y", budget=50, **keys).evaluations
        == 35
    )


def test_the_largest_floats_still_get_a_finite_interval():
    def simulate(design, seed):
        return dict.fromkeys(["y", "w", "u"], sys.float_info.max if seed % 2 else 1.0)

    answer = sw.optimize(
        simulate, UNIT, minimize="y", constraints=["w + u <= 5"], budget=20, confirm=10
    )
    assert math.isfinite(answer.estimate.high - answer.estimate.low)
    assert not answer.feasible
