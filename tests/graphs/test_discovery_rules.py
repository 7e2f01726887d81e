from dataclasses import replace

import numpy as np
import pytest

from simwright.core.constraints import parse_constraint
from simwright.core.contract import CallContext, Request, Result
from simwright.core.problem import Problem
from simwright.core.variables import Choice, Real
from simwright.graphs.search.discovery import discover
from simwright.problems.queue_network import queue_network
from simwright.problems.warehouse import warehouse
from support.memory_records import MemoryRecords
from support.samples import problem_of, random_results, space_of

WAREHOUSE = problem_of(warehouse())
WAREHOUSE_EDGES = {
    edge for i in range(1, 9) for edge in [(f"target_{i}", f"cost_{i}"), (f"cost_{i}", "cost")]
}
PLAIN = Problem(space_of({name: Real(0, 1) for name in "xyz"}), "cost")


def by_rule(problem, results):
    return discover(problem, results, None, MemoryRecords(), CallContext("discovery", 1))


def learned(simulate, problem=PLAIN, rows=100):
    def seeded(design, seed):
        return simulate(**design, rng=np.random.default_rng(seed))

    return by_rule(problem, random_results(problem, seeded, rows))


def edited(results, edit):
    return [replace(r, values=edit(dict(r.values), i)) for i, r in enumerate(results)]


@pytest.mark.parametrize(
    "edit",
    [
        pytest.param(lambda values, row: values, id="as simulated"),
        pytest.param(lambda values, row: {k: round(v, 1) for k, v in values.items()}, id="rounded"),
        pytest.param(lambda values, row: {k: v * 1e12 for k, v in values.items()}, id="huge"),
        pytest.param(lambda v, row: v if row % 2 else {"cost": v["cost"]}, id="half recorded"),
        pytest.param(
            lambda values, row: {k: v for k, v in values.items() if k != f"cost_{row % 12}"},
            id="scattered gaps",
        ),
    ],
)
def test_the_warehouse_is_recovered(edit):
    extra = 0
    for seed in range(2):
        results = edited(random_results(WAREHOUSE, warehouse().simulate, 100, seed), edit)
        edges = set(by_rule(WAREHOUSE, results).edges)
        assert edges >= WAREHOUSE_EDGES
        extra += len(edges - WAREHOUSE_EDGES)
    assert extra <= 3


def test_a_long_table_is_subsampled_repeatably():
    results = random_results(WAREHOUSE, warehouse().simulate, 1000)
    skeleton = by_rule(WAREHOUSE, results)
    assert set(skeleton.edges) >= WAREHOUSE_EDGES
    assert skeleton == by_rule(WAREHOUSE, results)


def test_the_queue_network_has_its_cost_parts():
    problem = problem_of(queue_network())
    causes = by_rule(problem, random_results(problem, queue_network().simulate, 100, 1)).causes
    queues = {f"waiting_{station}" for station in range(1, 5)}
    parts = {f"{part}_cost" for part in ("staffing", "speed", "congestion", "imbalance")}
    assert set(causes["cost"]) & set(problem.outputs) == queues | parts
    assert causes["staffing_cost"] == [f"servers_{station}" for station in range(1, 5)]
    assert {"servers_1", "speed_1"} <= set(causes["utilisation_1"])
    assert queues <= set(causes["congestion_cost"])


def test_a_symmetric_v_under_heavy_tails_and_a_pure_interaction_are_found():
    def simulate(x, y, z, rng):
        bend = abs(x - 0.5) + 0.02 * rng.standard_t(2)
        twist = (y - 0.5) * (z - 0.5) + 0.01 * rng.normal()
        return {"bend": bend, "twist": twist, "cost": bend + twist + 0.005 * rng.normal()}

    causes = learned(simulate).causes
    assert causes == {"bend": ["x"], "twist": ["y", "z"], "cost": ["bend", "twist"]}


def test_a_subtotal_follows_its_parts_and_carries_their_effect():
    def simulate(x, y, z, rng):
        noise = rng.normal()
        a, b = x + 0.1 * noise, y**2 - 0.1 * noise + 0.01 * rng.normal()
        return {"total": a + b, "a": a, "b": b, "cost": 2 * (a + b) + z}

    causes = learned(simulate).causes
    assert (causes["total"], causes["cost"]) == (["a", "b"], ["z", "total"])


def test_a_choice_can_be_a_cause_and_a_constant_output_is_left_out():
    problem = Problem(space_of({"x": Real(0, 1), "mode": Choice(["a", "b", "c"])}), "cost")

    def simulate(x, mode, rng):
        delay = (mode == "b") + 0.1 * rng.normal()
        return {"delay": delay, "version": 3.0, "cost": delay + x}

    assert learned(simulate, problem).causes == {"delay": ["mode"], "cost": ["x", "delay"]}


@pytest.mark.parametrize("rows", [0, 3, 100])
def test_with_only_the_objective_there_is_a_node_per_input_and_one_shared(rows):
    skeleton = learned(lambda x, y, z, rng: {"cost": x + y + z}, rows=rows)
    own = {f"cost_from_{name}": [name] for name in "xyz"}
    assert skeleton.causes == own | {"cost_shared": list("xyz"), "cost": [*own, "cost_shared"]}
    assert skeleton.source == "rules"


def test_what_the_data_leaves_unexplained_gets_latent_nodes():
    def simulate(x, y, z, rng):
        part = x + y + 0.01 * rng.normal()
        return {"part": part, "cost": 2 * part, "wait": 1.0}

    causes = learned(simulate, replace(PLAIN, limits=parse_constraint("wait <= 2"))).causes
    assert causes["cost"] == ["z", "part"]
    assert causes["wait"] == ["wait_from_x", "wait_from_y", "wait_from_z", "wait_shared"]


def test_failures_and_repeats_of_one_design_still_give_a_skeleton():
    request, rng = Request(dict.fromkeys("xyz", 0.5)), np.random.default_rng(0)
    results = [Result(request, values={"part": p, "cost": p + 1}) for p in rng.normal(size=20)]
    causes = by_rule(PLAIN, [*results, Result(request, "failed")]).causes
    assert causes == {"part": list("xyz"), "cost": ["part"]}


def narrowing_search(problem, simulate, rows, seed):
    """Designs that close in on a point, in blocks of ten on one seed, as a search's do."""
    rng, space = np.random.default_rng(seed), problem.space
    goal, results = rng.uniform(0.15, 0.5, space.dimension), []
    for row in range(rows):
        point = goal + (rng.random(space.dimension) - goal) * 0.96**row
        request = Request(space.decode(space.snap(point[None])[0]), stream=row // 10)
        results.append(Result(request, values=simulate(request.design, 1000 * seed + row // 10)))
    return results


def test_a_narrowing_search_on_common_seeds_adds_no_false_arrows():
    results = narrowing_search(WAREHOUSE, warehouse().simulate, 40, seed=1)
    edges = set(by_rule(WAREHOUSE, results).edges)
    assert edges >= WAREHOUSE_EDGES
    assert len(edges) <= len(WAREHOUSE_EDGES) + 2


def test_outputs_that_share_only_the_seed_are_not_linked():
    def simulate(design, seed):
        weather = np.random.default_rng(seed).normal()
        heat, repairs = 4 * design["x"] ** 2 + weather, design["y"] + 2 * design["z"] + weather
        return {"heat": heat, "repairs": repairs, "cost": heat + repairs}

    causes = by_rule(PLAIN, narrowing_search(PLAIN, simulate, 40, seed=1)).causes
    assert (causes["heat"], causes["repairs"]) == (["x"], ["y", "z"])


def test_a_chain_runs_the_way_that_needs_fewer_arrows_and_a_product_is_exact():
    def simulate(x, y, z, rng):
        load = 1 + x + y + 0.1 * rng.normal()
        delay = load * (1 + 5 * z) + 0.01 * rng.normal()
        return {"delay": delay, "load": load, "cost": delay**2 / load}

    causes = learned(simulate, rows=60).causes
    assert causes == {"load": ["x", "y"], "delay": ["z", "load"], "cost": ["delay", "load"]}


def test_pure_noise_is_seldom_taken_for_a_cause():
    def simulate(design, seed):
        draws = np.random.default_rng(seed).standard_t(3, 4)
        return dict(zip(["cost", "a", "b", "c"], draws, strict=True))

    skeletons = [by_rule(PLAIN, random_results(PLAIN, simulate, 40, seed)) for seed in range(8)]
    assert sum(not skeleton.causes.keys().isdisjoint("abc") for skeleton in skeletons) <= 2
