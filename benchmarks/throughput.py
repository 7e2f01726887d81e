"""Replications a second with a simulator that sleeps 1 s, by a GA with a population of 32.

Each figure is for a whole call of `optimize` in a new process: imports, starting the workers, the
race, the confirmation and the report are all in it. So each run has at least 320 evaluations.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import measured, print_table

import simwright as sw

sys.path.append(str(Path(__file__).parents[1] / "tests"))

CASES = [
    {"engine": "local", "workers": 16, "budget": 1920},
    {"engine": "dask", "workers": 16, "budget": 1920},
    {"engine": "local", "workers": 1, "budget": 320},
]


def timed(workers, budget, scheduler):
    def simulate(design, seed):
        time.sleep(1)
        return (design["x"] - 0.3) ** 2 + design["y"] + seed % 100 / 1000

    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        answer = sw.optimize(
            simulate,
            {"x": sw.Real(0, 1), "y": sw.Real(0, 1)},
            minimize="cost",
            budget=budget,
            method="ga",
            settings={"ga": {"population": 32}},
            workers=workers,
            batch=workers,
            scheduler=scheduler,
            out=out,
        )
    return {"evaluations": answer.evaluations, "seconds": time.perf_counter() - started}


def measure(engine, workers, budget):
    from support.dask_cluster import dask_cluster

    with contextlib.ExitStack() as stack:
        cluster = engine == "dask" and stack.enter_context(dask_cluster(2, workers // 2))
        fresh = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        return fresh.submit(timed, workers, budget, cluster.address if cluster else None).result()


if __name__ == "__main__":
    rows = measured("throughput", CASES, measure)
    rates = [row["evaluations"] / row["seconds"] for row in rows]
    print_table(
        ["Engine", "Workers", "Evaluations", "Seconds", "A second", "Times one worker"],
        [
            [
                *(r[key] for key in ("engine", "workers", "evaluations")),
                f"{r['seconds']:.0f}",
                f"{rate:.2f}",
                f"{rate / rates[-1]:.1f}",
            ]
            for r, rate in zip(rows, rates, strict=True)
        ],
    )
