"""Nonlinear and logical constraints: what they mean, and that sampling and repair keep to them."""

import numpy as np
import pytest

import simwright as sw
from simwright.runtime.problem_spec import build_problem, with_names_quoted
from simwright.runtime.spec import StudySpec, validated

VARIABLES = {
    "x": sw.Real(0, 4),
    "y": sw.Real(0, 4),
    "day-shift": sw.Integer(1, 30),
    "solver": sw.Choice(["direct", "day-shift"]),
    "mesh": sw.Choice(["coarse", "medium", "fine"], ordered=True),
    "cache": sw.Choice([True, False]),
    "bonus": sw.Real(0, 3, when="cache"),
    "order": sw.Permutation(list("abcdefg")),
    "depots": sw.Subset(["north", "east", "west", "far south"]),
}


def space_of(*constraints, variables=VARIABLES):
    keys = {"minimize": "cost", "budget": 9, "variables": variables, "constraints": [*constraints]}
    return build_problem(with_names_quoted(validated(StudySpec, keys))).space


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("x * day-shift <= 10", lambda d: d["x"] * d["day-shift"] <= 10),
        ("3.99 <= x^2 + y^2 <= 4", lambda d: 3.99 <= d["x"] ** 2 + d["y"] ** 2 <= 4),
        ("x * y == 2", lambda d: abs(d["x"] * d["y"] - 2) < 1e-9),
        ("log(x - 2) < 0", lambda d: 2 <= d["x"] < 3),
        (
            "not (solver == 'day-shift' and mesh == 'fine')",
            lambda d: (d["solver"], d["mesh"]) != ("day-shift", "fine"),
        ),
        ("mesh >= 'medium' or cache == true", lambda d: d["mesh"] != "coarse" or d["cache"]),
        ("x + bonus <= 2", lambda d: d["x"] + d.get("bonus", 0) <= 2),
        ("bonus >= 2", lambda d: d.get("bonus", 2) >= 2),
        (
            "order.a < order.b < order.c < order.d < order.e and order.g == 1",
            lambda d: [job for job in d["order"] if job != "f"] == list("gabcde"),
        ),
        (
            "'far south' in depots and len(depots) <= 2",
            lambda d: "far south" in d["depots"] and len(d["depots"]) <= 2,
        ),
        ("depots.north + depots.east <= 1", lambda d: not {"north", "east"} <= {*d["depots"]}),
        (lambda d: d["order"][0] in "ab", lambda d: d["order"][0] in "ab"),
    ],
)
def test_every_draw_meets_the_constraint_and_draws_differ(text, holds):
    space = space_of(text, "x + y <= 5")
    designs = [space.middle(), *map(space.decode, space.sample(np.random.default_rng(3), 24))]
    assert all(holds(d) and d["x"] + d["y"] <= 5 for d in designs)
    assert len({d["x"] for d in designs}) > 12
    assert any("bonus" in d for d in designs)
    assert not all("bonus" in d for d in designs)
    assert space.allows(designs).all()


def test_a_design_on_the_boundary_is_allowed_unless_the_comparison_is_strict():
    variables = {"a": sw.Real(0, 1, step=0.1), "n": sw.Integer(1, 5)}
    designs = [{"a": 0.1, "n": 3}, {"a": 0.1, "n": 4}, {"a": 0.1, "n": 2}]
    assert space_of("a * n <= 0.3", variables=variables).allows(designs).tolist() == [1, 0, 1]
    assert space_of("a * n < 0.3", variables=variables).allows(designs).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["x * y >= 1", "x * y >= 17"], r"could be found that meets 'x \* y >= 17'\. "),
        (["x * y >= 9", "x + y <= 2"], r"meets 'x \* y >= 9' and 'x \+ y <= 2'"),
        (["solver == 'dierct'"], "Did you mean 'direct'"),
        (["x * wait <= 3"], "'wait' is an unknown name.*have the simulator return"),
        (["x * y"], "no comparison"),
        (["if cache then x <= 1"], r"not \(A\) or \(B\)"),
        (["order.a < order.z"], "'order.z' is not an item of 'order'"),
        (["solver == direct or x > 1"], "Put it in quotes, as in solver == 'direct'"),
        (["order[0] == 'a'"], "Name an item's position"),
        (["wait + bonus <= 3"], "'bonus' cannot be in a limit on outputs"),
        (["eval('1') > x"], "unknown function"),
        ([lambda d: d["bonus"] < 1], "Python function 1 failed at .*KeyError.*absent"),
        ([lambda d: d["x"] - 1], "Have it return True"),
        ([lambda: True], r"Give a function of \(design\)"),
    ],
)
def test_a_wrong_constraint_is_refused_by_name(constraints, message):
    variables = VARIABLES if "meets" not in message else {n: VARIABLES[n] for n in "xy"}
    with pytest.raises(sw.InputError, match=message):
        space_of(*constraints, variables=variables)


def test_a_listed_space_is_shown_to_be_empty_or_its_only_design_is_found():
    variables = {"a": sw.Integer(1, 100), "b": sw.Integer(1, 100)}
    space = space_of(lambda d: (d["a"], d["b"]) == (17, 83), variables=variables)
    assert space.middle() == {"a": 17, "b": 83}
    with pytest.raises(sw.InputError, match=r"bounds meets 'a \* b == 101'"):
        space_of("a * b == 101", variables=variables)


MANY = {f"x{index:02}": sw.Real(0, 1) for index in range(16)}


@pytest.mark.parametrize(
    "allowed", [lambda d: sum(d.values()) <= 2, lambda d: [*d.values()] == sorted(d.values())]
)
def test_a_function_that_caps_a_total_or_wants_an_order_is_met_in_many_variables(allowed):
    space = space_of(allowed, variables=MANY)
    points = space.sample(np.random.default_rng(0), 6)
    assert all(allowed(space.decode(point)) for point in points)
    assert len(np.unique(points, axis=0)) > 3


def test_a_baseline_leads_to_a_region_that_is_too_small_to_find():
    today = dict(zip(MANY, np.random.default_rng(7).random(16).tolist(), strict=True))

    def is_near(design):
        return all(abs(design[name] - value) < 0.05 for name, value in today.items())

    study = {"minimize": "y", "budget": 40, "method": "random", "constraints": [is_near]}
    with pytest.raises(sw.InputError, match="give one as the baseline"):
        sw.Study(MANY, **study)
    search = sw.Study(MANY, baseline=today, **study)
    search.tell(search.ask(1)[0], 1.0)
    designs = [trial.design for trial in search.ask(5)]
    assert [is_near(design) and design != today for design in designs] == [True] * 5


def test_a_repair_leaves_alone_the_variables_that_no_constraint_names():
    space = space_of("order.g < order.a and day-shift^2 <= 9")
    wanted = space.middle() | {"order": list("abcdefg"), "day-shift": 30, "x": 0.25, "depots": []}
    found = space.nearest(wanted)
    assert space.allows([found]).all()
    assert [name for name in wanted if found[name] != wanted[name]] == ["day-shift", "order"]


def test_a_condition_may_test_for_none():
    variables = {"depth": sw.Choice([None, 3]), "leaf": sw.Real(0, 1, when="depth is not None")}
    space = space_of(variables=variables)
    designs = map(space.decode, space.sample(np.random.default_rng(0), 12))
    assert {(space.as_written(d)["depth"], "leaf" in d) for d in designs} == {
        (None, False),
        (3, True),
    }
