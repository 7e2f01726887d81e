"""One of two Dask workers is killed mid-run. The journal must equal that of a local run."""

import dataclasses
import random
import sys
import tempfile
import threading
import time
from pathlib import Path

from harness import measured, print_table

import simwright as sw
from simwright.runtime.folder import read_journal

sys.path.append(str(Path(__file__).parents[1] / "tests"))

BUDGET = 200


def journalled(out, log, pause, scheduler=None):
    def simulate(design, seed):
        with log.open("a") as file:
            file.write(f"{seed}\n")
        time.sleep(pause)
        return (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.01)

    keys = {"minimize": "cost", "budget": BUDGET, "method": "ga", "batch": 8}
    answer = sw.optimize(simulate, {"x": sw.Real(0, 1)}, out=out, scheduler=scheduler, **keys)
    with read_journal(out) as journal:
        return answer, [dataclasses.replace(r, seconds=0) for r in journal.evaluations().values()]


def measure(killed_at):
    from support.dask_cluster import dask_cluster
    from support.waiting import numbers_in, wait_until

    with tempfile.TemporaryDirectory() as scratch, dask_cluster(workers=2, threads=2) as cluster:
        log = Path(scratch, "calls.log")

        def kill():
            wait_until(lambda: len(numbers_in(log)) >= killed_at)
            cluster.workers[0].kill()

        threading.Thread(target=kill, daemon=True).start()
        answer, rows = journalled(Path(scratch, "dask"), log, 0.1, cluster.address)
        assert cluster.workers[0].poll() == -9
        local = journalled(Path(scratch, "local"), Path(scratch, "local.log"), 0)
        return {
            "calls": len(numbers_in(log)),
            "journalled": len(rows),
            "failures": answer.failures,
            "equal": (answer, rows) == local,
        }


if __name__ == "__main__":
    rows = measured("dask_loss", [{"killed_at": at} for at in (60, 190)], measure)
    print_table(
        ["Killed at call", "Calls begun", "Journalled", "Failures", "Equal to a local run"],
        [[*list(row.values())[:-1], "yes" if row["equal"] else "NO"] for row in rows],
    )
