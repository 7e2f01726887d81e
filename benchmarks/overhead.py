"""Milliseconds per journalled evaluation of a simulator that costs nothing, beside Optuna.

Both libraries search five real variables and write to SQLite on the same disk. A figure is a whole
run's time over its evaluations, after a short run that pays for the imports. Simwright's includes
starting its workers, the race, the confirmation and the report. Needs the `bench` extra.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

from harness import measured, print_table

import simwright as sw

sys.path.append(str(Path(__file__).parents[1] / "tests"))

NAMES = "abcde"
CASES = [
    {"engine": "optuna", "method": "random", "batch": 1, "evaluations": 2000},
    {"engine": "in process", "method": "random", "batch": 1, "evaluations": 2000},
    {"engine": "workers", "method": "ga", "batch": 64, "evaluations": 6400},
    {"engine": "dask", "method": "ga", "batch": 64, "evaluations": 3200},
    {"engine": "in process", "method": "bo-ei", "batch": 1, "evaluations": 200},
    {"engine": "in process", "method": "bo-ei", "batch": 16, "evaluations": 640},
]


def simulate(design, seed):
    return sum((design[name] - 0.3) ** 2 for name in NAMES) + seed % 100 / 1000


def with_optuna(out, evaluations):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.RandomSampler(0)
    optuna.create_study(storage=f"sqlite:///{out}.sqlite", sampler=sampler).optimize(
        lambda trial: simulate({n: trial.suggest_float(n, 0, 1) for n in NAMES}, trial.number),
        n_trials=evaluations,
    )


def measure(engine, method, batch, evaluations):
    from support.dask_cluster import dask_cluster

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        keys = {"method": method, "batch": batch, "workers": 2 if engine == "workers" else 1}
        if engine == "dask":
            keys["scheduler"] = stack.enter_context(dask_cluster(workers=1, threads=2)).address
        for count in (20, evaluations):
            out, wall, cpu = Path(scratch, str(count)), time.perf_counter(), time.process_time()
            if engine == "optuna":
                with_optuna(out, count)
            else:
                variables = {name: sw.Real(0, 1) for name in NAMES}
                sw.optimize(simulate, variables, minimize="cost", budget=count, out=out, **keys)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {"wall_ms": 1000 * wall / evaluations, "cpu_ms": 1000 * cpu / evaluations}


if __name__ == "__main__":
    rows = measured("overhead", CASES, measure)
    print_table(
        ["Engine", "Method", "Batch", "Evaluations", "Wall ms", "Coordinator's CPU ms"],
        [[f"{v:.2f}" if isinstance(v, float) else v for v in row.values()] for row in rows],
    )
    for key in ("wall_ms", "cpu_ms"):
        print(f"{key}: {rows[1][key] / rows[0][key]:.3f} of Optuna's")
