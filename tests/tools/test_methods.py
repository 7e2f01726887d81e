"""The contract that every search method keeps, and that each one really searches."""

import numpy as np
import pytest
from pydantic import ValidationError

from simwright import Choice, Integer, Problem, Real, Request, Result, Shares
from simwright.core.constraints import parse_constraint
from simwright.core.registry import find_method
from simwright.tools.search.engine import Search
from simwright.tools.typed import method_tool
from support.samples import random_results, space_of

LEARNERS = ["structured", "bo-ei", "bo-ucb", "bo-pi", "ga", "pso", "cma-es"]
METHODS = [*LEARNERS, "sobol", "random"]
VARIABLES = {
    "a": Integer(0, 10),
    "b": Integer(0, 10),
    "x": Real(0.1, 10, log=True),
    "mode": Choice(["slow", "fast", "odd"]),
    "mix": Shares(["p", "q", "r"]),
}
MIXED = Problem(space_of(VARIABLES, "a + b == 10", "x + a <= 9", "mix.p >= 0.1"), "cost")
BOWL = Problem(space_of({name: Real(0, 1) for name in "uvwz"}), "cost")


def mixed_cost(design, seed=0):
    misses = [(design["a"] - 3) / 5, np.log10(design["x"]), design["mix"]["q"] - 0.5]
    return {"cost": float(np.square(misses).sum()) + (design["mode"] != "fast")}


def bowl_cost(design, seed=0):
    return {"cost": sum((value - 0.3) ** 2 for value in design.values())}


def build(name, problem, seed=0, **settings):
    method = find_method(name)
    return method.build(problem, method.settings(**settings), seed)


def drive(optimizer, simulate, total, batch=1):
    designs = []
    while len(designs) < total:
        requests = optimizer.ask(min(batch, total - len(designs)))
        optimizer.tell([Result(r, values=simulate(r.design)) for r in reversed(requests)])
        designs += [request.design for request in requests]
    return designs


@pytest.mark.parametrize("name", METHODS)
def test_contract(name):
    optimizer = build(name, MIXED)
    designs = drive(optimizer, mixed_cost, 24, batch=4)
    assert len(designs) == 24
    for design in designs:
        assert design["a"] + design["b"] == 10
        assert design["x"] + design["a"] <= 9
        assert design["mix"]["p"] >= 0.1
        assert sum(design["mix"].values()) == pytest.approx(1)
    assert optimizer.recommend().design in designs
    assert drive(build(name, MIXED), mixed_cost, 24, batch=4) == designs
    assert drive(build(name, MIXED, seed=1), mixed_cost, 4, batch=4) != designs[:4]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("variable", [Real(0, 1), Integer(0, 1), Choice(["only"])])
def test_the_smallest_spaces_with_failures(name, variable):
    optimizer = build(name, Problem(space_of({"x": variable}), "cost"))
    for step in range(16):
        (request,) = optimizer.ask(1)
        failed = Result(request, "failed", error="no")
        optimizer.tell([failed if step % 3 == 0 else Result(request, values={"cost": step % 5})])
    assert set(optimizer.recommend().design) == {"x"}


@pytest.mark.parametrize("name", METHODS)
def test_asking_again_before_telling_gives_other_designs(name):
    optimizer = build(name, BOWL)
    optimizer.tell(random_results(BOWL, bowl_cost, 20))
    designs = [r.design for _ in range(3) for r in optimizer.ask(2)]
    points = BOWL.space.encode(designs)
    gaps = np.linalg.norm(points[:, None] - points, axis=-1) + np.eye(6)
    assert gaps.min() > 1e-3


def best_after(name, total, runs, warm=0):
    """The mean, over a batch of runs, of the lowest cost that each tried on the bowl."""
    # The default search fits a model for each run, and needs few to show its lead.
    runs = 3 if name == "structured" else runs
    search, method = Search(BOWL, 3, runs, light=True), find_method(name)

    def add(points):
        search.observations.add(points, np.square(points - 0.3).sum(axis=-1, keepdims=True))

    if warm:
        add(BOWL.space.sample(np.random.default_rng(0), runs, warm))
    strategy = method.build.strategy(search, method.settings())
    for ticket in range(total):
        proposals, points = search.propose(strategy, 1)
        add(points)
        strategy.observe(ticket, proposals[:, 0], warm + ticket)
    return search.observations.scores[:, warm:, 0].min(axis=1).mean()


@pytest.mark.parametrize("name", LEARNERS)
def test_each_learner_beats_random_search(name):
    total = 30 if name.startswith(("bo", "structured")) else 120
    assert best_after(name, total, 12) < 0.4 * best_after("random", total, 12)


@pytest.mark.parametrize("name", LEARNERS)
def test_each_learner_starts_warm(name):
    assert best_after(name, 6, 12, warm=60) < 0.5 * best_after(name, 6, 12)


def test_sobol_covers_evenly():
    designs = drive(build("sobol", BOWL), bowl_cost, 16)
    assert sorted(int(design["u"] * 16) for design in designs) == list(range(16))


def test_ga_children_recombine_their_parents():
    optimizer = build("ga", BOWL, population=2, tournament=1, crossover=1, mutation=0)
    parents = [dict.fromkeys("uvwz", value) for value in (0.2, 0.8)]
    optimizer.tell([Result(Request(design), values={"cost": 1}) for design in parents])
    children = [list(request.design.values()) for request in optimizer.ask(40)]
    assert all(sum(np.isclose(v, [0.2, 0.8]).any() for v in child) == 3 for child in children)
    assert any(np.isclose(c, 0.2).any() and np.isclose(c, 0.8).any() for c in children)


@pytest.mark.parametrize("name", ["bo-ei", "bo-ucb", "bo-pi", "ga"])
def test_the_search_moves_to_the_boundary_of_a_limit(name):
    space = space_of({"u": Real(0, 1), "v": Real(0, 1)})
    problem = Problem(space, "cost", limits=parse_constraint("risk <= 0.2"))
    optimizer = build(name, problem)
    total = 200 if name == "ga" else 35
    drive(optimizer, lambda d: {"cost": d["u"] + d["v"], "risk": 0.7 - d["u"]}, total)
    design = optimizer.recommend().design
    assert design["u"] >= 0.5
    assert design["u"] + design["v"] < 0.6


def test_repeats_are_averaged():
    problem = Problem(space_of({"plan": Choice(["A", "B"])}), "cost")
    optimizer = build("random", problem)
    runs = [("A", 2), ("A", 8), ("A", 5), ("B", 4), ("B", 4), ("B", 4)]
    optimizer.tell([Result(Request({"plan": plan}), values={"cost": cost}) for plan, cost in runs])
    assert optimizer.recommend().design == {"plan": "B"}


def test_a_method_tool_validates_json_before_it_spends():
    tool = method_tool("ga", find_method("ga"), BOWL, 0)
    for bad in (
        {"evaluations": 0},
        {"evaluations": 3, "population": 1},
        {"evaluations": 3, "size": 4},
    ):
        with pytest.raises(ValidationError):
            tool(bad)
    call = tool({"evaluations": 3, "population": 4})
    asked = call.method.build(call.task, call.settings, call.seed).ask(call.evaluations)
    assert (tool.name, call.settings.population, len(asked)) == ("run_ga", 4, 3)
