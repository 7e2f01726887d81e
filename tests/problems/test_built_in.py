import numpy as np
import pytest

from simwright.problems import queue_network, warehouse
from support.samples import problem_of, random_results


def targets(*values):
    return dict(zip(warehouse.TARGETS, values, strict=True))


BEST = targets(4, 10, 17, 15, 32, 12, 39, 33)


def test_warehouse_expected_costs():
    assert warehouse.expected_cost(BEST) == pytest.approx(21.8186, abs=1e-4)
    assert warehouse.expected_cost(targets(3, 7, 14, 12, 25, 10, 32, 27)) == pytest.approx(
        34.993, abs=1e-3
    )


def test_warehouse_replications_match_the_exact_mean():
    runs = [warehouse.simulate(BEST, seed) for seed in range(1500)]
    costs = [run.pop("cost") for run in runs]
    assert np.mean(costs) == pytest.approx(21.8186, abs=0.1)
    assert np.std(costs) == pytest.approx(1.13, abs=0.07)
    assert sum(runs[0].values()) == pytest.approx(costs[0])


def test_hard_capacity_limits_designs_and_soft_capacity_charges():
    hard, soft = (warehouse.warehouse(130, mode) for mode in ("hard", "soft"))
    results = random_results(problem_of(hard), hard.simulate, 50)
    assert max(sum(result.request.design.values()) for result in results) <= 130
    assert not soft.constraints
    extra = soft.simulate(BEST, 1)["cost"] - hard.simulate(BEST, 1)["cost"]
    assert extra == pytest.approx(0.05 * (162 - 130) ** 2)


def test_queue_network_at_its_best_known_design():
    design = {
        **{f"servers_{i}": count for i, count in enumerate([9, 9, 6, 4], start=1)},
        **{f"speed_{i}": speed for i, speed in enumerate([1.28, 1.52, 1.52, 1.53], start=1)},
        "route_1": {"to_2": 0.77, "to_3": 0.14, "to_4": 0.09},
        "route_2": {"to_3": 0.75, "to_4": 0.25},
        "route_3": {"to_2": 0.65, "to_4": 0.35},
        "route_4": {"to_2": 0.63, "to_3": 0.37},
    }
    runs = [queue_network.simulate(design, seed) for seed in range(200)]
    assert np.mean([run["cost"] for run in runs]) == pytest.approx(88.9, abs=1.8)
    assert set(runs[0]) == set(queue_network.queue_network().outputs)
    assert queue_network.simulate(design | {"servers_1": 3}, 0)["cost"] > 1000
