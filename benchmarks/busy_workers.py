"""How busy 8 workers are when run times vary, and whether the picks suffer for it.

    python benchmarks/busy_workers.py picks [SEEDS [PROBLEM ...]]
    python benchmarks/busy_workers.py wall

Run times are lognormal with sigma 1, and the budget is 400. `picks` runs on a simulated clock, on
which the coordinator's own processor time also passes, so the machine's load hardly matters. `wall`
has real workers that sleep, and needs the `bench` extra. A busy machine lowers its figures.
"""

import contextlib
import math
import os
import random
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from comparison.suite import load
from harness import mean_and_error, measured, print_table, where
from scipy.special import ndtri

import simwright as sw

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.dask_cluster import dask_cluster
from support.simulated_clock import SimulatedWorkers, lognormal

WORKERS, BUDGET = 8, 400
PROBLEMS = ("valley", "slow when bad", "warehouse", "queue")
VALLEY = {f"x{index}": sw.Real(0, 1) for index in range(4)}


def valley_mean(design):
    """A curved valley whose least value is 0."""
    a, b, c, d = (design[name] for name in VALLEY)
    return 4 * (a - 0.7) ** 2 + 12 * (b - a * a) ** 2 + 6 * (c + d - 0.6) ** 2 + 3 * (c - 0.2) ** 2


def valley(design, seed):
    """Half of the noise's variance is shared by the designs on a seed."""
    shared, own = random.Random(seed), random.Random(f"{design} {seed} noise")
    return {"cost": valley_mean(design) + 0.2 * (shared.gauss(0, 1) + own.gauss(0, 1))}


def slow_when_bad():
    """Return run times that follow the rank of the cost, so that unlucky results arrive last."""
    costs = []

    def duration(job, outcome):
        costs.append(cost := outcome.values["cost"])
        return math.exp(ndtri((sum(other < cost for other in costs[-50:]) + 0.5) / 50))

    return duration


def measure_pick(problem, batch, seed):
    if problem in ("valley", "slow when bad"):
        simulate, keys, truth = valley, {"variables": VALLEY, "minimize": "cost"}, valley_mean
    else:
        task = load(problem)
        simulate, keys, truth = task.simulate, task.keywords, task.truth
    keys = {**keys, "budget": BUDGET, "workers": WORKERS, "batch": batch, "seed": seed}
    duration = slow_when_bad() if problem == "slow when bad" else lognormal
    with SimulatedWorkers(duration, time.process_time).installed() as clock:
        answer = sw.optimize(simulate, **keys)
    true, estimate = truth(answer.design), answer.estimate
    return {"busy": clock.busy, "truth": true, "error": estimate.mean - true}


def picks(seeds=20, *problems):
    problems = problems or PROBLEMS
    cases = [
        {"problem": problem, "batch": batch, "seed": seed}
        for seed in range(1, int(seeds) + 1)
        for problem in problems
        for batch in (None, WORKERS)
    ]
    # Without this, the first run's clock would also count the imports.
    sw.optimize(valley, VALLEY, minimize="cost", budget=60)
    rows, lines = measured("busy_picks", cases, measure_pick), []
    for problem in problems:
        sides = [where(rows, problem=problem, batch=batch) for batch in (None, WORKERS)]
        busy = [f"{statistics.fmean(row['busy'] for row in side):.0%}" for side in sides]
        truths = [mean_and_error([row["truth"] for row in side], 4) for side in sides]
        error = mean_and_error([row["error"] for row in sides[0]], 3)
        lines.append([problem, len(sides[0]), *busy, *truths, error])
    header = ["Problem", "Seeds", "Busy", "In batches", "True cost of the pick", "In batches"]
    print_table([*header, "Error of the estimate"], lines)


def sleeping(log, design, seed):
    began = time.time()
    time.sleep(math.exp(random.Random(f"{design} {seed}").gauss(0, 1)))
    with Path(log).open("a") as file:
        file.write(f"{began} {time.time()}\n")
    return valley(design, seed)


def with_optuna(simulate, seed):
    import optuna

    def objective(trial):
        design = {name: trial.suggest_float(name, 0, 1) for name in VALLEY}
        return simulate(design, seed * BUDGET + trial.number)["cost"]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=BUDGET, n_jobs=WORKERS)


def measure_wall(engine, seed):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        simulate = partial(sleeping, str(folder / "log"))
        keys = {"minimize": "cost", "budget": BUDGET, "workers": WORKERS, "seed": seed}
        if engine == "Dask":
            keys["scheduler"] = stack.enter_context(dask_cluster(2, WORKERS // 2)).address
        started = time.time()
        if engine == "Optuna":
            with_optuna(simulate, seed)
        else:
            sw.optimize(simulate, VALLEY, out=folder / "run", **keys)
        whole, spans = time.time() - started, np.loadtxt(folder / "log")
    worked = np.diff(spans).sum() / WORKERS
    return {"busy": worked / np.ptp(spans), "whole": worked / whole, "load": os.getloadavg()[0]}


def wall():
    engines = ("Local", "Dask", "Optuna")
    cases = [{"engine": engine, "seed": seed} for seed in (1, 2, 3) for engine in engines]
    rows = measured("busy_wall", cases, measure_wall)

    def line(engine):
        side = where(rows, engine=engine)
        busy, whole, load = ([row[name] for row in side] for name in ("busy", "whole", "load"))
        spread = f"{statistics.fmean(busy):.0%} ({min(busy):.0%} to {max(busy):.0%})"
        return [engine, spread, f"{statistics.fmean(whole):.0%}", f"{statistics.fmean(load):.1f}"]

    header = ["Engine", "Busy, first start to last result", "Busy, whole call", "Load average"]
    print_table(header, map(line, engines))


if __name__ == "__main__":
    {"picks": picks, "wall": wall}[sys.argv[1]](*sys.argv[2:])
