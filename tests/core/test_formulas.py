"""The language of formulas: its syntax, its building blocks, and the checks of a proposal."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from simwright.core.errors import InputError
from simwright.core.expressions.operations import FUNCTIONS
from simwright.core.expressions.parser import parse
from simwright.core.expressions.trees import Resolver, Scope, evaluator
from simwright.core.formulas.building import build_mechanisms, check_proposal
from simwright.core.formulas.proposal import SHAPES, Proposal
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Choice, Integer, Real, Shares

VALUES = {"x": 3.0, "y": 4.0, "day-shift": 5.0, "Cost (EUR)": 7.0, "mode": "fast", "in": 2.0}
VALUES |= {"a_1": 1.0, "a_2": 10.0, "a_3": 100.0, "bin-1": 2.0, "bin-2": 3.0}
VALUES |= {"rate_fast": 9.0, "rate_slow": 1.0, "b0": 4.0, "b1": 6.0}
SCOPE = Scope(VALUES.keys() - {"in"}, {"mode": ["fast", "slow"]}, {"i": [1, 2, 3]})


def value(text):
    with np.errstate(all="ignore"):
        return float(evaluator(Resolver(SCOPE).resolve(parse(text, SCOPE.names), {}))(VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x - y / 8", 6.5),
        ("-x^2 + 2**3**2 + 2^-1 + y²", -9 + 512 + 0.5 + 16),
        ("24 / y / x * 5 - 1 - 1", 8),
        ("7 // 2 + 7 % y + 1_000 + 1e1 + .5", 1016.5),
        ("day-shift - x + day_shift + Cost (EUR) + `Cost (EUR)`", 21),
        ("x * y <= 12 and not (mode == 'slow' or 1 < x < 2)", 1),
        ('(mode in ["fast"]) + (mode not in [fast, slow]) + (x = 3 && y ≠ 4)', 1),
        ("if(x > y, 1, 2) + (10 if x < y else 20) + (x > y ? 100 : 200)", 212),
        ("np.sqrt(y) + LN(exp(x)) + max(x, y, 1) + min([x, y])", 12),
        ("sum(i * a_{i} for i) + sum(a[i]) + mean(a_{j} for j in 1..2)", 321 + 111 + 5.5),
        ("sum(a_{i} * a_{j} for i for j in i if j > i)", 1110),
        ("sum(a_{k-1} for k in range(1, 4)) + product(bin-{k} for k in [1, 2])", 17),
        ("sum(b_{k} + b[k-1] for k in 0..1)", 14),
        ("sum(if(i == 3, 0, a_{i}) for i) + rate_{mode}", 20),
        ("normal_cdf(x, sd=2, mean=3) + variance(x, y) + norm(2, x, y)", 5.75),
        ("(mode == \u2018fast\u2019) + (mode == \u201cfast\u201d) + y \u2013 2 \u22c5 x", 0),
        ("IF(AND(x > 1, y > 9), 1, 2) + OR(FALSE, y > 1) + (x > 1 and (y > 1))", 4),
        ("log(8, 2) + LOG(100, 10) + 7%y + 7%(x)", 9),
    ],
)
def test_text_means_what_its_writer_expects(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it ends where a number"),
        ("2 x", "an operator such as . or . is expected at character 3"),
        ("(x + 1", r"it ends where '\)'"),
        ("x $ y", "cannot read '. y' at character 3"),
        ("dayshift", "'dayshift' is an unknown name. Did you mean 'day-shift'"),
        ("__import__('os')", "unknown function"),
        ("x.__class__", "unknown name"),
        ("erlang_loss(x)", r"Write erlang_loss\(servers, load\)"),
        ("sqrt(a_{i} for i)", "wrong arguments"),
        ("mode * 2", "is a choice"),
        ("mode == 'fats'", "not a value of 'mode'. Did you mean 'fast'"),
        ("x == 'fast'", "can only be compared with a choice"),
        ("a_{i}", "has no value there"),
        ("sum(a_{k} for k)", "unknown index"),
        ("sum(a_{k} for k in 1..4)", "'a_4' is an unknown name"),
        ("1e999", "not finite"),
        ("x * 5% + y", "5% at character 5 looks like a percentage. Write 0.05"),
        ("LOG(x)", r"Write log10\(x\) or ln\(x\)"),
        ("1,5 * x", "character 2.* as in 1500.5, with no comma"),
        ("IF(x > y; x; y)", "Separate arguments with commas"),
        ("2x", r"A product needs its \*"),
        ("x(y + 1)", r"For a product, write x \* "),
        ("\u221ax", r"sqrt\(x\)"),
        ("e^x", r"write exp\(x\)"),
        ("mode == fast", "write 'fast' in quotes"),
        ("PI() * x", "Write pi, with no brackets"),
        pytest.param("x + " * 2000 + "x", "too large", id="long"),
        pytest.param("abs(" * 500 + "x" + ")" * 500, "too large", id="deep"),
        pytest.param("x" + "/x" * 1500, "too large", id="divisions"),
        ("sum(x for a in 1..200 for b in 1..200 for c in 1..200 if a < 0)", "too large"),
        ("sum(x for a in 1..1e12)", "too large"),
    ],
)
def test_faulty_text_is_refused_with_its_fault(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


GAMMA = stats.gamma(4, scale=2.5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("erlang_loss(2, 1)", 0.2),
        ("erlang_loss(10, 5000)", 0.998),
        ("erlang_delay(2, 1)", 1 / 3),
        ("erlang_delay(2, 3)", 1),
        ("queue_length(2, 1, 1e9)", 1 / 3),
        ("queue_length(2, 3, 1e6) / 1e6", 0.5),
        ("blocking(3, 0.5)", 1 / 15),
        ("blocking(3, 1)", 1 / 4),
        ("smooth_max(0, 0, sqrt(2))", 1 / math.sqrt(math.pi)),
        ("smooth_min(1, 9, 0.1)", 1),
        ("saturation(2, 1, 2)", 0.8),
        ("power_law(4, 3, 0.5)", 6),
        ("gamma_cdf(12, 10, 5)", GAMMA.cdf(12)),
        ("gamma_pdf(12, 10, 5)", GAMMA.pdf(12)),
        ("poisson_cdf(1, 2)", 3 * math.exp(-2)),
        ("normal_quantile(0.975, 1, 2)", 4.919928),
        ("shortage_gamma(3, 2, 2)", 2 * math.exp(-1.5)),
        ("shortage_gamma(-1, 2, 2)", 3),
        ("newsvendor_normal(10, 10, 2, 1, 4)", 10 / math.sqrt(2 * math.pi)),
        ("newsvendor_gamma(12, 10, 5, 1, 4)", GAMMA.expect(lambda d: max(12 - d, 4 * (d - 12)))),
    ],
)
def test_building_blocks_give_known_numbers(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", [n for n, f in FUNCTIONS.items() if f.meaning or f.costly])
def test_building_blocks_stay_finite_outside_their_usual_range(name):
    grid = np.meshgrid(*[[-2.0, 0.0, 0.5, 1.0, 20.0]] * len(FUNCTIONS[name].arguments))
    with np.errstate(all="ignore"):
        assert np.isfinite(FUNCTIONS[name].function(*grid)).all()


SPACE = Space(
    {
        **{f"stock_{p}": Integer(0, 30) for p in (1, 2, 3)},
        "speed": Real(1, 2),
        "mode": Choice(["air", "sea"]),
        "route_1": Shares(["to_2", "out"]),
        "route_2": Shares(["to_1", "out"]),
    }
)
PROBLEM = Problem(SPACE, "cost", outputs={"wait": ""})
POINTS = SPACE.sample(np.random.default_rng(1), 20)
STOCK = Proposal(
    indices={"p": "1..3"},
    formulas={
        "cost": "sum(cost_{p} for p) + fee_{mode}",
        "cost_{p}": "newsvendor_gamma(stock_{p}, mean_{p}, sqrt(mean_{p}), hold_{p}, short_{p})",
    },
    parameters={
        "mean_{p}": [4, 25],
        "hold_{p}": [0.1, 0.9, "logit"],
        "short_{p}": {"low": 2, "high": 8, "shared": 0},
        "short_3": 5,
        "fee_{mode}": [-1, 3],
    },
)


def test_priors_hold_nine_tenths_in_their_range_and_families_move_together():
    mechanisms = build_mechanisms(STOCK, PROBLEM)
    draws = np.random.default_rng(0).standard_normal((20_000, mechanisms.size))
    names = [parameter.name for parameter in mechanisms.parameters]
    drawn = dict(zip(names, mechanisms.parameter_values(draws).T, strict=True))
    assert mechanisms.known == {"short_3": 5}
    for name, ends in {"mean_2": [4, 25], "hold_1": [0.1, 0.9], "fee_sea": [-1, 3]}.items():
        assert np.searchsorted(np.sort(drawn[name]), ends) / 20_000 == pytest.approx(
            [0.05, 0.95], abs=0.01
        )
    together = np.corrcoef(np.log([drawn[n] for n in ("mean_1", "mean_2", "short_1", "short_2")]))
    assert [together[0, 1], together[2, 3]] == pytest.approx([0.5, 0], abs=0.04)


def test_many_parameter_vectors_at_once_equal_one_at_a_time():
    mechanisms = build_mechanisms(STOCK, PROBLEM)
    centre = np.random.default_rng(2).standard_normal(mechanisms.size)
    values, slopes = mechanisms.jacobian(POINTS, centre, ["cost"])
    assert values[0] == pytest.approx(mechanisms.evaluate(POINTS, centre)["cost"])
    for column, step in enumerate(1e-5 * np.eye(mechanisms.size)):
        up, down = (mechanisms.evaluate(POINTS, centre + s * step)["cost"] for s in (1, -1))
        assert slopes[0, :, column] == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-4)


def test_a_loop_of_flows_is_solved():
    proposal = Proposal(
        indices={"i": [1, 2]},
        formulas={
            "flow_{i}": "(i == 1) * 6 + sum(flow_{j} * route_{j}.to_{i} for j in i)",
            "cost": "flow_1",
        },
    )
    design = SPACE.middle() | {"route_2": {"to_1": 0.8, "out": 0.2}}
    found = build_mechanisms(proposal, PROBLEM).evaluate(SPACE.encode([design]), np.zeros(0))
    assert found["cost"] == pytest.approx([6 / (1 - 0.5 * 0.8)], rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("speed +", "it ends where"),
        ("sped", "unknown name"),
        ("log(speed - 1.5)", "'wait' is not finite at speed = 1."),
        ("1 + 2 * wait", "does not settle"),
        pytest.param("1 + " * 2000 + "1", "too large", id="long"),
        ("mean(speed + wait / 9 for a in 1..30 for b in 1..30)", "in a loop may hold"),
        (["speed"], "not a formula"),
    ],
)
def test_a_bad_formula_is_dropped_from_a_reply_and_refused_in_a_study(formula, reason):
    proposal = Proposal(formulas={"wait": formula, "cost": "2 * speed"})
    mechanisms = build_mechanisms(proposal, PROBLEM)
    assert list(mechanisms.nodes) == ["cost"]
    assert [(d.place, reason in d.reason) for d in mechanisms.dropped] == [("formulas.wait", True)]
    with pytest.raises(InputError, match=r"mechanisms\.formulas\.wait: "):
        check_proposal(proposal, PROBLEM)


@pytest.mark.parametrize("left", ["=", " = ", "cost =", "Cost=", "`cost` = "])
def test_a_formula_may_be_written_as_an_equation(left):
    mechanisms = check_proposal(Proposal(formulas={"cost": f"{left}2 * speed"}), PROBLEM)
    expected = 2 * SPACE.quantities(POINTS)["speed"]
    assert mechanisms.evaluate(POINTS, np.zeros(0))["cost"] == pytest.approx(expected)


def test_a_loop_that_does_not_settle_is_named():
    with pytest.raises(InputError, match=r"depends on itself through '(wait|cost)'"):
        check_proposal(Proposal(formulas={"cost": "2 * wait", "wait": "1 + cost"}), PROBLEM)


@pytest.mark.parametrize(
    ("formula", "shapes", "contradicted"),
    [
        ("3 * wait", {"speed": "rising"}, "speed"),
        ("3 * wait", {"speed": "falling saturating", "mode": "rising"}, None),
        ("3 * wait", {"wait": "falling linear"}, "wait"),
        ("(speed - 1.5)^2", {"speed": "peak"}, "speed"),
        ("(speed - 1.5)^2", {"speed": "valley"}, None),
        ("slope * speed", {"speed": "falling"}, None),
        ("speed + 99 * wait", {"speed": "rising", "wait": "rising"}, None),
    ],
)
def test_a_shape_may_not_contradict_its_formula(formula, shapes, contradicted):
    proposal = Proposal(
        formulas={"wait": "work / speed", "cost": formula},
        parameters={"work": [1, 9], "slope": [-2, 3]},
        shapes={"cost": shapes},
    )
    mechanisms = build_mechanisms(proposal, PROBLEM)
    assert not mechanisms.nodes["cost"].from_shapes
    expected = [f"shapes.cost.{contradicted}"] if contradicted else []
    assert [part.place for part in mechanisms.dropped] == expected


def test_shapes_stand_in_for_a_dropped_formula():
    proposal = Proposal(
        formulas={"wait": "1 /", "cost": "wait + 1", "unused": "speed"},
        shapes={"wait": {"speed": "falling", "mode": "rising"}},
    )
    mechanisms = build_mechanisms(proposal, PROBLEM, {"wait": np.array([90.0, 100, 110])})
    assert {n: node.from_shapes for n, node in mechanisms.nodes.items()} == {
        "wait": True,
        "cost": False,
    }
    cost = mechanisms.evaluate(POINTS, np.zeros(mechanisms.size))["cost"]
    assert 90 < cost.min() < cost.max() < 112


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_keeps_its_sign_whatever_its_parameters(shape):
    problem = Problem(Space({"x": Real(5, 9)}), "y")
    mechanisms = build_mechanisms(Proposal(shapes={"y": {"x": shape}}), problem)
    draws = np.random.default_rng(0).standard_normal((30, 1, mechanisms.size))
    curves = mechanisms.evaluate(np.linspace(0, 1, 9)[:, None], draws)["y"]
    changes = np.diff(curves, n=2 if shape in ("valley", "peak") else 1)
    changes *= -1 if shape.startswith(("falling", "peak")) else 1
    assert changes.min() > -1e-9
    assert changes.max() > 0.01


def test_a_start_is_repaired_for_a_model_and_refused_for_a_user():
    starts = [{"stock_1": 99, "speed": 1.25, "route_1.to_2": 1}, {"mode": "rail"}]
    mechanisms = build_mechanisms(Proposal(starts=starts), PROBLEM)
    (start,) = mechanisms.starts
    assert (start["stock_1"], start["speed"], start["route_1"]["to_2"]) == (30, 1.25, 1)
    assert [d.place for d in mechanisms.dropped] == ["starts, design 2"]
    with pytest.raises(InputError, match="starts, design 1"):
        check_proposal(Proposal(starts=starts), PROBLEM)


def test_the_reference_shows_how_to_call_every_building_block():
    page = (Path(__file__).parents[2] / "docs/reference/formulas.md").read_text(encoding="utf-8")
    calls = [f.usage(name) if f.meaning or f.costly else name for name, f in FUNCTIONS.items()]
    assert [call for call in calls if f"`{call}" not in page] == []
