"""A default run must not load torch, which takes longer to import than the search takes to run."""

import subprocess
import sys

RUNS = """
import random, sys
import simwright as sw

def simulate(design, seed):
    noise = random.Random(seed).gauss(0, 0.1) * noisy
    return {"cost": (design["x"] - 0.3) ** 2 + design["n"] + noise, "wait": 1 - design["x"] + noise}

variables = {"x": sw.Real(0, 1), "n": sw.Integer(0, 3)}
for noisy in (True, False):
    keys = {"constraints": ["wait <= 0.5"], "deterministic": not noisy, "out": f"run-{noisy}"}
    print(sw.optimize(simulate, variables, minimize="cost", budget=40, seed=1, **keys).status)
print("torch" in sys.modules)
"""


def test_default_runs_and_their_reports_import_no_torch(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", RUNS], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["finished", "finished", "False"]
    assert (tmp_path / "run-False" / "report.html").exists()
