"""Time and peak memory of a whole run at 10,000 and 100,000 evaluations, and history rows likewise.

Each run has a new process. A tiny run before it pays for the imports, which are the same at any
size and would flatter the ratios. Memory is given both in all, and beyond that tiny run.
"""

import multiprocessing
import random
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import measured, print_table, where

import simwright as sw

NAMES = "abcde"
KINDS, SIZES = ("evaluations", "history rows"), (10_000, 100_000)


def simulate(design, seed):
    load = sum((design[name] - 0.3) ** 2 for name in NAMES)
    return {"cost": load + seed % 100 / 1000, "load": load}


def write_history(path, size):
    rng = random.Random(0)
    with path.open("w") as file:
        print(*NAMES, "cost", "load", sep=",", file=file)
        for _ in range(size):
            design = {name: rng.random() for name in NAMES}
            outputs = simulate(design, rng.randrange(100))
            print(*design.values(), *outputs.values(), sep=",", file=file)


def usage(kind, size):
    """The wall seconds and CPU seconds of one run, and the process's peak megabytes after it."""
    with tempfile.TemporaryDirectory() as scratch:
        keys = {"budget": size, "method": "ga"}
        if kind == "history rows":
            keys = {"budget": 40, "method": "auto", "history": Path(scratch, "history.csv")}
            write_history(keys["history"], size)
        variables = {name: sw.Real(0, 1) for name in NAMES}
        wall, cpu = time.perf_counter(), time.process_time()
        sw.optimize(simulate, variables, minimize="cost", out=Path(scratch, "out"), **keys)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        return time.perf_counter() - wall, time.process_time() - cpu, peak


def measure(kind, size):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        floor = fresh.submit(usage, kind, 30).result()[2]
        wall, cpu, peak = fresh.submit(usage, kind, size).result()
    return {"wall": wall, "cpu": cpu, "added": peak - floor, "peak": peak}


if __name__ == "__main__":
    rows = measured("scale", [{"kind": k, "size": s} for k in KINDS for s in SIZES], measure)
    keys, lines = ("wall", "cpu", "added", "peak"), []
    for kind in KINDS:
        small, large = where(rows, kind=kind)
        lines += [[f"{r['size']:,} {kind}", *(f"{r[k]:.1f}" for k in keys)] for r in (small, large)]
        lines += [["Growth", *(f"{large[key] / small[key]:.1f}-fold" for key in keys)]]
    print_table(["Run", "Wall s", "CPU s", "MB added", "Peak MB"], lines)
