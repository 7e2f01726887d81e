"""A simulator that raises, returns NaN, hangs or segfaults on 5% of calls each, and logs which."""

import ctypes
import math
import random
import resource
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import measured, print_table

import simwright as sw
from simwright.runtime.folder import read_journal

CAUSES = {
    "raise": "RuntimeError: planted",
    "nan": "cost is NaN",
    "hang": "timed out after 2 s",
    "segfault": "killed by SIGSEGV",
}


def measure(budget, workers):
    with tempfile.TemporaryDirectory() as scratch:
        log, out = Path(scratch, "calls.log"), Path(scratch, "out")

        def simulate(design, seed):
            rng = random.Random(seed)
            [fate] = rng.choices([*CAUSES, "ok"], [5, 5, 5, 5, 80])
            with log.open("a") as file:
                file.write(f"{seed} {fate}\n")
            if fate == "raise":
                raise RuntimeError("planted")
            if fate == "hang":
                time.sleep(600)
            if fate == "segfault":
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                ctypes.string_at(0)
            return math.nan if fate == "nan" else (design["x"] - 0.3) ** 2 + rng.gauss(0, 0.01)

        keys = {"minimize": "cost", "budget": budget, "workers": workers, "timeout": 2}
        answer = sw.optimize(simulate, {"x": sw.Real(0, 1)}, method="ga", out=out, **keys)
        logged = log.read_text().splitlines()
        with read_journal(out) as journal:
            rows = journal.evaluations().values()
    fates = {"": "ok"} | {cause: fate for fate, cause in CAUSES.items()}
    recorded = [f"{r.seed} {fates.get((r.error or '').partition(chr(10))[0])}" for r in rows]
    return {
        "status": answer.status,
        "logged": Counter(line.split()[1] for line in logged),
        "recorded": Counter(line.split()[1] for line in recorded),
        "same_seeds": sorted(logged) == sorted(recorded),
    }


if __name__ == "__main__":
    [row] = measured("faults", [{"budget": 400, "workers": 4}], measure)
    print_table(
        ["Outcome", "In the simulator's log", "In the journal"],
        [[fate, row["logged"][fate], row["recorded"][fate]] for fate in ["ok", *CAUSES]],
    )
    print(f"The run is {row['status']}. The two agree seed by seed: {row['same_seeds']}.")
