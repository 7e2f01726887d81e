"""Table 1 of the SOCRATES paper on our warehouse and queue network, beside the planned methods.

Every method gets 100 replications, confirmation included, and the same 100 random rows of history
for each seed. The figure is the true expected cost of its pick. Rules do all planning.
"""

import argparse
import statistics
import time

import numpy as np
from harness import mean_and_error, measured, print_table, where

import simwright as sw
from simwright.problems import queue_network, warehouse
from simwright.runtime.setup import prepare

SINGLES = ("bo-ei", "bo-ucb", "bo-pi", "ga", "pso")
HYBRIDS = ("bo-ei:50,ga:50", "bo-ucb:25,pso:25,bo-pi:50", "ga:20,bo-ei:40,bo-pi:40")
PLANNED = ("socrates", "auto")
METHODS = (*SINGLES, *HYBRIDS, *PLANNED)


def true_cost(problem, design):
    if problem == "warehouse":
        return warehouse.expected_cost(design)
    return statistics.fmean(queue_network.simulate(design, seed)["cost"] for seed in range(200))


def measure(problem, method, seed):
    setup = prepare({"budget": 100, "simulator": {"builtin": problem}})
    space, rng = setup.problem.space, np.random.default_rng([2024, seed])
    simulate = setup.simulator
    designs = [space.decode(point) for point in space.sample(rng, 100)]
    history = [design | simulate(design, int(rng.integers(2**31))) for design in designs]
    started = time.process_time()
    answer = sw.optimize(
        simulate,
        space.variables,
        minimize="cost",
        constraints=setup.spec.constraints,
        history=history,
        budget=100,
        method=method,
        seed=seed,
    )
    seconds = round(time.process_time() - started, 1)
    cost = round(true_cost(problem, answer.design), 3)
    return {"cost": cost, "schedule": answer.schedule, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["warehouse", "queue"])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    problems, seeds = options.problems, range(1, options.seeds + 1)
    cases = [
        {"problem": p, "method": m, "seed": s} for s in seeds for m in METHODS for p in problems
    ]
    rows = measured("schedules", cases, measure)

    def costs(problem, method):
        return np.array([row["cost"] for row in where(rows, problem=problem, method=method)])

    lines = [[method, *(mean_and_error(costs(p, method)) for p in problems)] for method in METHODS]
    print_table(["Method", *problems], lines)
    for problem in problems:
        best = min(SINGLES, key=lambda method, problem=problem: costs(problem, method).mean())
        for method in PLANNED:
            gains = (costs(problem, best) - costs(problem, method)) / costs(problem, best).mean()
            gain = mean_and_error(100 * gains, 1)
            print(f"{problem}: {method} is {gain}% below {best}, paired by seed.")


if __name__ == "__main__":
    main()
