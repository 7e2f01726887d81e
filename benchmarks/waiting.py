"""CPU seconds of whole default runs, imports and report included. Needs the `bench` extra.

Each run is a new process. The cases take turns, seed by seed, so that they meet the same load.
Optuna's GP sampler keeps its study in memory and writes no report.
"""

import argparse
import os
import random
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import RESULTS, measured, print_table, where

BOWL_BUDGET, SIMOPT_BUDGET = 200, 400
# A case, the case that it is compared with, and the highest ratio of their times that is wanted.
TARGETS = [
    ("10 variables", "10 variables, Optuna GP", 0.5),
    ("100 variables", "10 variables", 4),
    ("CONTAM-2", "SAN-2", 1.5),
]


def bowl(design, seed):
    """A simulator that costs next to nothing."""
    return sum((value - 0.3) ** 2 for value in design.values()) + random.Random(seed).gauss(0, 0.05)


def search_bowl(size, seed):
    import simwright as sw

    variables = {f"x{index}": sw.Real(0, 1) for index in range(size)}
    sw.optimize(bowl, variables, minimize="cost", budget=BOWL_BUDGET, seed=seed, out="run")


def search_bowl_with_optuna(size, seed):
    import optuna

    def objective(trial):
        design = {f"x{index}": trial.suggest_float(f"x{index}", 0, 1) for index in range(size)}
        return bowl(design, seed * BOWL_BUDGET + trial.number)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    study.optimize(objective, n_trials=BOWL_BUDGET)


def search_simopt(name, high, seed):
    import simwright as sw
    from simwright.problems.simopt import simopt_problem

    problem = simopt_problem(name, None, high)
    keys = {"minimize": problem.objective, "constraints": list(problem.constraints)}
    sw.optimize(
        problem.simulate, problem.variables, **keys, budget=SIMOPT_BUDGET, seed=seed, out="run"
    )


CASES = {
    "10 variables, Optuna GP": lambda seed: search_bowl_with_optuna(10, seed),
    "10 variables": lambda seed: search_bowl(10, seed),
    "100 variables": lambda seed: search_bowl(100, seed),
    "SAN-2": lambda seed: search_simopt("SAN-2", 10, seed),
    "CONTAM-2": lambda seed: search_simopt("CONTAM-2", None, seed),
}


def seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(case, seed):
    command = [sys.executable, Path(__file__).absolute(), "--one", case, str(seed)]
    # The compiled generator gives SimOpt the same numbers in half the time.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MRG32K3A_BACKEND": "rust"}
    before = seconds_of_children()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, env=environment, check=True)
    return {"seconds": round(seconds_of_children() - before, 2)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of raw rows")
    parser.add_argument("--one", nargs=2, metavar=("CASE", "SEED"), help="only run this, untimed")
    given = parser.parse_args()
    if given.one:
        CASES[given.one[0]](int(given.one[1]))
        return
    given.results.mkdir(parents=True, exist_ok=True)
    cases = [{"case": case, "seed": seed + 1} for seed in range(given.seeds) for case in CASES]
    rows, lines = measured(given.results.absolute() / "waiting", cases, measure), []
    for case, rival, target in TARGETS:
        ours, theirs = ([row["seconds"] for row in where(rows, case=c)] for c in (case, rival))
        ratios = [own / other for own, other in zip(ours, theirs, strict=True)]
        medians = [f"{statistics.median(seconds):.1f}" for seconds in (ours, theirs)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        lines.append([case, medians[0], rival, medians[1], ratio, f"at most {target}"])
    print_table(["Run", "CPU s", "Against", "CPU s", "Ratio", "Target"], lines)


if __name__ == "__main__":
    main()
