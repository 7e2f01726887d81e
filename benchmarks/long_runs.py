"""Long runs of the default method on a millisecond simulator with 50 variables.

Each run has a new process, and writes its journal and report. The figures cover its imports, the
simulator and the report. The true value has no noise, and is zero at the optimum.
"""

import argparse
import itertools
import math
import multiprocessing
import random
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from comparison.tables import long_runs
from harness import RESULTS, measured

import simwright as sw

VARIABLES = {f"x{index}": sw.Real(0, 1) for index in range(50)}
SIZES = (1_000, 10_000)


def true_value(design):
    """A rippled bowl, off centre, whose variables differ in weight and act in pairs too."""
    gaps = [design[name] - 0.5 - 0.35 * math.sin(i + 1) for i, name in enumerate(VARIABLES)]
    bowl = sum(
        (gap**2 + 0.1 * math.sin(6 * gap) ** 2) * 4 / (1 + i % 7) for i, gap in enumerate(gaps)
    )
    return bowl + 0.5 * sum((a + b) ** 2 for a, b in itertools.pairwise(gaps))


def simulate(design, seed):
    """Keeps a core busy for a millisecond. Common seeds cancel none of the noise."""
    done = time.thread_time() + 0.001
    cost = true_value(design) + random.Random(f"{seed} {design}").gauss(0, 0.2)
    while time.thread_time() < done:
        pass
    return cost


def usage(size, seed):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        answer = sw.optimize(simulate, VARIABLES, minimize="cost", budget=size, seed=seed, out=out)
    own, children = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {
        "cpu": round(sum(used.ru_utime + used.ru_stime for used in (own, children)), 1),
        "peak_mb": round((own.ru_maxrss + children.ru_maxrss) * 1024 / 1e6),
        "spent": answer.evaluations,
        "true": round(true_value(answer.design), 3),
        "middle": round(true_value(dict.fromkeys(VARIABLES, 0.5)), 3),
    }


def measure(size, seed):
    started = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        used = fresh.submit(usage, size, seed).result()
    return {"wall": round(time.perf_counter() - started, 1)} | used


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="budgets")
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of raw rows")
    parser.add_argument("--redo", action="store_true", help="drop all earlier rows first")
    given = parser.parse_args()
    given.results.mkdir(parents=True, exist_ok=True)
    if given.redo:
        (given.results / "long_runs.jsonl").unlink(missing_ok=True)
    cases = [{"size": n, "seed": seed + 1} for seed in range(given.seeds) for n in given.sizes]
    print(long_runs(measured(given.results.absolute() / "long_runs", cases, measure)))


if __name__ == "__main__":
    main()
