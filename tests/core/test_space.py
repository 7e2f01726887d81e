import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simwright import Choice, InputError, Integer, Real, Shares
from support.samples import left_side, space_of

MIXED = {
    "n": Integer(1, 8),
    "m": Integer(-3, 40),
    "x": Real(0.01, 100, log=True),
    "y": Real(-2, 2),
    "size": Choice([1, 2, 4]),
    "mode": Choice(["a", "b"]),
    "mix": Shares(["p", "q", "r"]),
}
NUMERIC = ["n", "m", "x", "y", "size", "mix.p", "mix.q"]


def designs_of(space, count=200, seed=0):
    return [space.decode(point) for point in space.sample(np.random.default_rng(seed), count)]


def test_designs_have_plain_types_and_survive_encoding():
    space = space_of(MIXED)
    for design in designs_of(space, 30):
        assert [type(v) for v in design.values()] == [int, int, float, float, int, str, dict]
        again = space.decode(space.encode([design])[0])
        assert space.flatten(again) == pytest.approx(space.flatten(design))


def test_samples_are_uniform_on_each_scale():
    designs = designs_of(space_of(MIXED), 4000)
    assert np.bincount([d["n"] for d in designs])[1:] == pytest.approx([500] * 8, abs=80)
    assert np.mean([d["x"] < 1 for d in designs]) == pytest.approx(0.5, abs=0.03)
    # One of three flat Dirichlet shares is above a half a quarter of the time.
    assert np.mean([d["mix"]["p"] > 0.5 for d in designs]) == pytest.approx(0.25, abs=0.03)


def test_a_tight_total_is_not_sampled_on_its_boundary_alone():
    space = space_of({name: Real(0, 1) for name in "abcd"}, "a + b + c + d <= 0.5")
    totals = np.array([sum(design.values()) for design in designs_of(space, 1000)])
    assert totals.max() <= 0.5
    assert (totals < 0.45).mean() > 0.15


@pytest.mark.parametrize(
    "constraints",
    [
        ["n + m == 20"],
        ["3 * n + 7 * m == 41"],
        ["n + m + size == 12", "x + y == 1.5"],
        ["2 * n - m == 0", "n + y < 4", "mix.p >= 0.6", "mix.q == 2 * mix.r"],
        ["m + x == 30.5", "x <= 0.9"],
    ],
)
def test_hard_constraints_hold_for_every_sample(constraints):
    space = space_of(MIXED, *constraints)
    designs = designs_of(space, 60)
    for design in designs:
        for constraint in space.constraints:
            total = left_side(constraint, space.flatten(design))
            equal = constraint.sense == "=="
            assert (
                total == pytest.approx(constraint.bound, abs=1e-8)
                if equal
                else constraint.admits(total)
            )
        assert space.checked(design) == design
    assert len({str(design) for design in designs}) > 20


@given(
    st.lists(
        st.tuples(
            st.dictionaries(st.sampled_from(NUMERIC), st.integers(-5, 5).filter(bool), min_size=1),
            st.booleans(),
        ),
        min_size=1,
        max_size=3,
    ),
    st.integers(0, 1000),
)
def test_every_proposal_is_feasible(rows, seed):
    free = space_of(MIXED)
    witness = free.flatten(designs_of(free, 1, seed)[0])
    totals = [sum(w * witness[name] for name, w in terms.items()) for terms, _ in rows]
    texts = [
        " + ".join(f"{w} * {name}" for name, w in terms.items())
        + f" {'==' if equal else '<='} {total + (not equal) * 0.1!r}"
        for (terms, equal), total in zip(rows, totals, strict=True)
    ]
    space = space_of(MIXED, *texts)
    wild = np.random.default_rng(seed).normal(0.5, 1, (4, space.dimension))
    for design in map(space.decode, space.snap(wild)):
        assert space.allows([design])[0]
        assert sum(design["mix"].values()) == pytest.approx(1, abs=1e-12)
        for constraint in space.constraints:
            excess = left_side(constraint, space.flatten(design)) - constraint.bound
            assert (abs(excess) if constraint.sense == "==" else excess) <= 1e-8


def test_a_contradiction_names_only_the_constraints_at_fault():
    with pytest.raises(InputError) as caught:
        space_of(MIXED, "y <= 1", "n + m >= 30", "x <= 5", "n + m <= 10")
    assert "'n + m >= 30' and 'n + m <= 10'" in str(caught.value)
    assert "y <= 1" not in str(caught.value)


def test_integers_with_no_whole_solution_are_a_contradiction():
    with pytest.raises(InputError, match="no design"):
        space_of(MIXED, "2 * n + 4 * m == 7")


def test_a_strict_bound_on_integers_excludes_only_the_bound():
    space = space_of({"a": Integer(0, 3), "b": Integer(0, 1)}, "a + b < 2")
    assert sorted(tuple(space.decode(p).values()) for p in space.grid) == [(0, 0), (0, 1), (1, 0)]
    wide = space_of({"a": Integer(0, 10**7)}, "a < 5000000")
    assert wide.allows([{"a": 4999999}, {"a": 5000000}]).tolist() == [True, False]


def test_extreme_scales_and_fixed_variables():
    variables = {
        "big": Real(0, 1e12),
        "tiny": Real(0, 1e-9),
        "pin": Real(3, 3),
        "one": Integer(2, 2),
    }
    for design in designs_of(space_of(variables, "big + 1e21 * tiny <= 5e11")):
        assert design["big"] + 1e21 * design["tiny"] <= 5e11
        assert (design["pin"], design["one"]) == (3, 2)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Real(2, 1), "above high"),
        (lambda: Real(0, float("inf")), "finite"),
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Integer(0.5, 3), "whole"),
        (lambda: Integer("1", 3), "Give a number"),
        (lambda: Choice([]), "at least 1"),
        (lambda: Choice("ab"), "Give a list"),
        (lambda: Choice(["a", "a"]), "twice"),
        (lambda: Shares(["a"]), "at least 2"),
        (lambda: space_of(MIXED, "mode <= 1"), "values are text"),
    ],
)
def test_bad_variables_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("variables", "constraint", "holds"),
    [
        ({"a": Integer(0, 10**8), "b": Integer(0, 10**8)}, "a < b", lambda a, b: a < b),
        ({n: Integer(1, 10**12, log=True) for n in "ab"}, "a == b", lambda a, b: a == b),
        (
            {n: Real(1e-6, 1e6, log=True) for n in "ab"},
            "a == 2 * b",
            lambda a, b: abs(a / b - 2) < 1e-9,
        ),
        ({"a": Real(1e-3, 1e6, log=True)}, "a < 5", lambda a: a < 5),
        ({"a": Real(0, 1), "b": Real(0, 1)}, "a < b", lambda a, b: a < b),
        (
            {"a": Integer(0, 9), "b": Integer(0, 9)},
            "0.1 * a + 0.2 * b < 0.3",
            lambda a, b: a + 2 * b < 3,
        ),
        ({"a": Integer(3, 10**7), "b": Integer(0, 1)}, "a <= 10000000 * b", lambda a, b: b == 1),
    ],
)
def test_constraints_hold_on_wide_ranges(variables, constraint, holds):
    space = space_of(variables, constraint)
    for design in designs_of(space, 100):
        assert holds(**space.checked(design))


def test_a_strict_bound_loses_no_whole_solution():
    space = space_of({"a": Integer(0, 1), "b": Integer(0, 9)}, "500000 * a + b < 500008")
    assert space.allows([{"a": 1, "b": 7}, {"a": 1, "b": 8}]).tolist() == [True, False]
