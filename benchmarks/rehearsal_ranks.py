"""Whether rehearsal ranks the search methods as their real results do.

Each system has one history of random rows. Every method searches the real simulator from that
history, once for each seed, and its real result is the mean true value of its favourite design. The
same methods are rehearsed on replicas that were learned from that history alone. The figure is the
Spearman correlation between the methods' rehearsal scores and their real results.

The script can be stopped and started again. Tune with `--first 101`, which keeps separate rows.
"""

import argparse
import statistics
import time
from dataclasses import replace
from functools import cache, partial

import numpy as np
from comparison import quick_clinic
from harness import measured, print_table, where
from known_graphs import systems
from scipy.stats import spearmanr

from simwright.core.contract import CallContext, Request, Result
from simwright.core.registry import find_method
from simwright.core.schedule import parse_schedule
from simwright.core.search_records import MetricWeights
from simwright.core.seeds import generator, replication_seed
from simwright.graphs.search.discovery import discover
from simwright.graphs.search.effort import EFFORTS
from simwright.problems import warehouse
from simwright.runtime.journal import Journal
from simwright.runtime.setup import prepare
from simwright.tools.confirmation.finalists import finalists
from simwright.tools.rehearsal.ensembles import draw_ensembles
from simwright.tools.rehearsal.schedules import Rehearsal
from simwright.tools.rehearsal.simulator import ReplicaSimulator
from simwright.tools.replicas.fit import fit_replicas
from simwright.tools.replicas.learner import QUICK
from simwright.tools.threads import one_thread

METHODS = ("structured", "bo-ei", "bo-ucb", "bo-pi", "ga", "pso", "cma-es", "random")
SYSTEMS = ("warehouse", "warehouse, total only", "queue", "clinic", "chain", "product")
HISTORY, SEARCH, BATCH = 40, 40, 2
# True values are means over this many seeds that no search uses.
TRUTH_SEEDS = range(2**31, 2**31 + 20)
# A clinic's plan is charged this much for each minute of waiting beyond its limit.
OVER_LIMIT = 200


def total_only(simulate, design, seed):
    return {"cost": simulate(design, seed)["cost"]}


@cache
def task(name, first):
    """Return a system's simulator, its problem with the skeleton by rules, and its history."""
    system = systems()[name.partition(",")[0]]
    simulate = quick_clinic.simulate if name == "clinic" else system.simulate
    simulate = partial(total_only, simulate) if name.endswith("total only") else simulate
    keys = {"variables": system.variables, "constraints": list(system.constraints)}
    problem = prepare(keys | {"minimize": "cost", "budget": 100}, simulate).problem
    rng = generator(first, "history")
    designs = map(problem.space.decode, problem.space.sample(rng, HISTORY))
    history = [Result(Request(d), values=simulate(d, int(rng.integers(2**31)))) for d in designs]
    skeleton = discover(problem, history, None, Journal(), CallContext("", first))
    return simulate, replace(problem, causes=skeleton.causes), skeleton, history


def true_value(name, simulate, design):
    if name.startswith("warehouse"):
        return warehouse.expected_cost(design)
    runs = [simulate(design, seed) for seed in TRUTH_SEEDS]
    wait = statistics.fmean(run.get("wait", 0) for run in runs)
    return statistics.fmean(run["cost"] for run in runs) + OVER_LIMIT * max(0, wait - 20)


def real(system, first, seed):
    simulate, problem, _, history = task(system, first)
    values = {}
    if system.endswith("total only"):
        # Only `structured` reads more than the objective, so the others' results are the same.
        case = {"system": system.partition(",")[0], "first": first, "seed": seed}
        values = measured("rehearsal_truths", [case], real)[0]["values"]
    for name in METHODS[:1] if values else METHODS:
        method, results = find_method(name), list(history)
        optimizer = method.build(problem, method.settings(), seed)
        optimizer.tell(history)
        while (position := len(results) - HISTORY) < SEARCH:
            for offset, request in enumerate(optimizer.ask(BATCH)):
                stream = replication_seed(seed, position + offset, request.stream)
                results.append(Result(request, values=simulate(request.design, stream)))
            optimizer.tell(results[HISTORY + position :])
        favourite = finalists(problem, results, 2)[0].design
        values[name] = round(true_value(system, simulate, favourite), 4)
    return {"values": values}


def rehearsed(system, first):
    _, problem, skeleton, history = task(system, first)
    started, effort = time.process_time(), EFFORTS["quick"]
    replicas = fit_replicas(problem, [skeleton], history, QUICK, first)
    simulator, rng = ReplicaSimulator(replicas), generator(first, "ensembles")
    drawn = draw_ensembles(simulator.weights, simulator.errors, effort.ensembles, rng)
    rehearsal = Rehearsal(
        problem, simulator, drawn.mixtures, history, SEARCH, first, steps=effort.steps, batch=BATCH
    )
    scores = {}
    for name in METHODS:
        metrics = np.array(rehearsal.run(parse_schedule(name, SEARCH)).metrics)
        scores[name] = round(float(drawn.importance @ metrics @ MetricWeights().shares), 4)
    seconds = round(time.process_time() - started, 1)
    return {"scores": scores, "useful": replicas.fit.useful, "seconds": seconds}


@one_thread()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=SYSTEMS)
    parser.add_argument("--first", type=int, default=1001, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    cases = [{"system": system, "first": options.first} for system in options.systems]
    seeds = range(options.first, options.first + options.seeds)
    runs = measured("rehearsal_truths", [c | {"seed": s} for s in seeds for c in cases], real)
    rehearsals = measured("rehearsal_scores", cases, rehearsed)
    lines, correlations = [], []
    for row in rehearsals:
        values = [run["values"] for run in where(runs, system=row["system"])]
        means = {name: statistics.fmean(each[name] for each in values) for name in METHODS}
        scores = row["scores"]
        correlations.append(spearmanr([*map(scores.get, METHODS)], [-m for m in means.values()])[0])
        best = max(scores, key=scores.get), min(means, key=means.get)
        lines.append([row["system"], f"{correlations[-1]:.2f}", *best, row["seconds"]])
    header = ["System", "Rank correlation", "Best rehearsed", "Really best", "CPU seconds"]
    print_table(header, lines)
    print(f"The median is {statistics.median(correlations):.2f}.")


if __name__ == "__main__":
    main()
