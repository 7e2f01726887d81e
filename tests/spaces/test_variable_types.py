"""Steps, ordered choices, conditions, permutations and subsets: their values, points and moves."""

import csv
import itertools

import numpy as np
import pytest

import simwright as sw
from simwright.core.constraints import parse_constraint
from simwright.core.space import Space
from simwright.runtime.history import read_history
from simwright.runtime.spec import read_variable, write_variable
from simwright.tools.moves import mutate
from simwright.tools.structured.branches import Branches
from simwright.tools.structured.pairs import item_sets
from simwright.tools.structured.process import KernelSpec, StructuredProcess, TrainingRows

MIXED = {
    "lot": sw.Integer(10, 205, step=10),
    "gap": sw.Real(0.1, 0.95, step=0.1),
    "mesh": sw.Choice(["coarse", "medium", "fine"], ordered=True),
    "cap": sw.Integer(1, 4, when="bonus > 1"),
    "bonus": sw.Real(0, 3, when="pay == 'piece'"),
    "pay": sw.Choice(["hourly", "piece"]),
    "order": sw.Permutation(["a", "b", "c d", 4]),
    "depots": sw.Subset(["north", "east", "west"], 1, 2),
}


def test_random_designs_are_valid_cover_every_value_and_survive_encoding():
    space = Space(MIXED)
    points = space.sample(np.random.default_rng(0), 600)
    designs = [space.decode(point) for point in points]
    assert {d["lot"] for d in designs} == {*range(10, 201, 10)}
    assert {d["gap"] for d in designs} == {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9}
    assert {tuple(d["order"]) for d in designs} == {*itertools.permutations(["a", "b", "c d", 4])}
    assert len({tuple(d["depots"]) for d in designs}) == 6
    for design in designs:
        assert ("bonus" in design) == (design["pay"] == "piece")
        assert ("cap" in design) == (design.get("bonus", 0) > 1)
    assert [space.checked(design) for design in designs[:50]] == designs[:50]
    assert space.allows(designs).all()
    np.testing.assert_allclose(space.encode(designs), points, atol=1e-12)


def test_variables_are_stored_and_read_back_and_plain_ones_gain_no_key():
    for name, variable in MIXED.items():
        assert read_variable(name, write_variable(variable)) == variable
    assert [*write_variable(sw.Integer(1, 3))] == ["type", "low", "high", "log", "description"]


def test_small_spaces_are_listed_with_each_design_once():
    assert len(Space({"o": sw.Permutation(range(4))}).grid) == 24
    assert len(Space({"s": sw.Subset(range(15), 4, 4)}).grid) == 1365
    tree = {"kind": sw.Choice(["a", "b"]), "n": sw.Integer(0, 8, step=2, when="kind == 'b'")}
    assert len(Space(tree).grid) == 6


@pytest.mark.parametrize("text", ["x + y <= 0.7", "x + y == 0.9", "3 * x - n / 50 == 0.4"])
def test_linear_constraints_keep_designs_on_their_steps(text):
    variables = {"x": sw.Real(0, 1, step=0.1), "y": sw.Real(0.1, 1, step=0.2)}
    space = Space(variables | {"n": sw.Integer(5, 100, step=5)}, parse_constraint(text))
    for point in space.sample(np.random.default_rng(1), 30):
        design = space.decode(point)
        assert space.checked(design) == design
        assert design["y"] in (0.1, 0.3, 0.5, 0.7, 0.9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lot": 15}, "between its steps 10 and 20"),
        ({"order": ["a", "b", "c d"]}, "order lacks 4"),
        ({"order": ["a", "a", "b", 4]}, "holds 'a' twice"),
        ({"depots": ["nroth"]}, "Did you mean 'north'"),
        ({"depots": []}, "has 0 of its items, and must have 1 to 2"),
        ({"pay": "piece"}, "no value for bonus, which applies when pay == 'piece'"),
    ],
)
def test_a_wrong_value_is_explained(change, message):
    space = Space(MIXED)
    with pytest.raises(sw.InputError, match=message):
        space.checked(space.middle() | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sw.Integer(0, 9, step=0), "above 0"),
        (lambda: sw.Integer(0, 9, step=1.5), "whole step"),
        (lambda: sw.Real(0, 1, step=2), "more than the range"),
        (lambda: sw.Real(1, 9, step=1, log=True), "step and log"),
        (lambda: sw.Real(0, 1, when=lambda design: True), "condition in text"),
        (lambda: sw.Permutation(["a"]), "at least 2"),
        (lambda: sw.Permutation([1, "1"]), "twice"),
        (lambda: sw.Subset(["a", "b"], 1, 3), "from 0 to 2"),
        (lambda: Space({"x": sw.Real(0, 1, when="y > 0")}), "variables.x.when.*'y' is an unknown"),
        (
            lambda: Space({"a": sw.Real(0, 1, when="b > 0"), "b": sw.Real(0, 1, when="a > 0")}),
            "cycle, since a depends on b, which depends on a",
        ),
    ],
)
def test_a_wrong_variable_is_refused(make, message):
    with pytest.raises(sw.InputError, match=message):
        make()


def test_one_move_reaches_every_neighbour_of_an_order_and_of_a_subset():
    def neighbours(variable, value):
        space = Space({"v": variable})
        points = np.tile(space.encode([{"v": value}]), (3000, 1))
        moved = space.repair(mutate(space, points, np.random.default_rng(0), 0.0, 0.1))[0]
        return {tuple(space.decode(point)["v"]) for point in np.unique(moved, axis=0)}

    orders = neighbours(sw.Permutation(range(6)), [*range(6)])
    assert {(5, 1, 2, 3, 4, 0), (1, 2, 3, 0, 4, 5), (0, 4, 3, 2, 1, 5), (2, 3, 4, 0, 1, 5)} < orders
    assert not orders & {(0, 1, 2, 3, 4, 5), (1, 0, 2, 3, 5, 4)}
    subsets = neighbours(sw.Subset(range(4), 1, 2), [0, 1])
    assert subsets == {(0,), (1,), (0, 2), (0, 3), (1, 2), (1, 3)}


def test_the_kernel_learns_changeovers_that_positions_cannot_show():
    space, rng = Space({"order": sw.Permutation(range(7))}), np.random.default_rng(0)
    changeovers, points, columns = rng.random((7, 7)), space.sample(rng, 200), np.arange(7)
    orders = points.argsort(axis=1)
    costs = changeovers[orders[:, :-1], orders[:, 1:]].sum(axis=1)
    rows = TrainingRows(points[:70], costs[:70, None], np.full(70, -1), np.ones(70, dtype=int))

    def correlation(sets):
        process = StructuredProcess(rows, points[0], KernelSpec(columns, item_sets=sets))
        process.fit(None, 20)
        return np.corrcoef(process.mean(points[70:]), costs[70:])[0, 1]

    assert correlation(item_sets(space, columns)) > 0.9 > correlation(())


def test_the_kernel_learns_the_step_and_the_slope_where_a_variable_begins_to_apply():
    space = Space({"x": sw.Real(0, 1), "y": sw.Real(0, 1), "z": sw.Real(0, 1, when="x > 0.5")})
    points, columns = space.sample(np.random.default_rng(0), 200), np.arange(3)
    costs = np.where(points[:, 0] > 0.5, 1 - 2 * points[:, 1], points[:, 1])
    rows = TrainingRows(points[:25], costs[:25, None], np.full(25, -1), np.ones(25, dtype=int))

    def error(branches):
        process = StructuredProcess(rows, points[0], KernelSpec(columns, branches=branches))
        process.fit(None, 20)
        return np.std(process.warp.backward(process.mean(points[25:])) - costs[25:])

    assert error(Branches.of(space, columns)) < error(None) / 3


@pytest.mark.parametrize(
    "cell",
    [
        '["b", "c d", 4, "a"]',
        "['b', 'c d', 4, 'a']",
        "b, c d, 4, a",
        "b;c d;4;a",
        "b > c d > 4 > a",
        "[B, C d, 4.0, A]",
    ],
)
def test_a_history_may_write_an_order_in_the_usual_ways(tmp_path, cell):
    variables = {name: MIXED[name] for name in ("order", "depots", "pay", "bonus")}
    with (tmp_path / "past.csv").open("w", newline="") as file:
        rows = [[cell, "west north", "hourly", "", 1], [cell, "east", "hourly", 0, 2]]
        csv.writer(file).writerows([[*variables, "y"], *rows])
    history = read_history(tmp_path / "past.csv", sw.Problem(Space(variables), "y"))
    shared = {"order": ["b", "c d", 4, "a"], "pay": "hourly"}
    assert [result.request.design for result in history.results] == [
        shared | {"depots": ["north", "west"]},
        shared | {"depots": ["east"]},
    ]
