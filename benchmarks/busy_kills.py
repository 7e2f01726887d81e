"""SIGKILL at random moments of runs that keep their workers busy, with a resume after each.

After every kill the journal must still hold all that it held before, and every result that was
announced. At the end it must have each position once, with the simulator's own output, and the
simulator's log must show no repeat of a journalled replication. Coordinators are forked, so that
imports are paid for once.
"""

import multiprocessing
import os
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import measured, print_table

import simwright as sw
from simwright.graphs.studies import resume_study, start_study
from simwright.runtime.folder import JOURNAL, read_journal
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.setup import load_study

BUDGET, KILLS = 200, 10
# The workers of each run. Starting them again after each kill takes most of the time.
WORKERS = (8, 8, 8, 3, 3, 3, 3, 3, 3, 3)
STUDY = f"""
minimize = "cost"
budget = {BUDGET}
baseline = {{ x = 0.9 }}
simulator.python = "model.py:simulate"
variables.x = {{ type = "real", low = 0, high = 1 }}
"""
MODEL = """
import os, random, time

def simulate(design, seed):
    log = os.open(os.environ["CALLS"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(log, f"{design['x']!r},{seed}\\n".encode())
    os.close(log)
    time.sleep(0.03 * random.lognormvariate(0, 1))
    return {"cost": (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.05)}
"""


class Announcer(Progress):
    def __init__(self, pipe):
        self.pipe = pipe

    def replicated(self, row, space, spent, budget):
        self.pipe.send((row.position, spent))


def coordinate(project, seed, pipe):
    os.environ["CALLS"] = str(project / "calls.log")
    if (project / "out" / JOURNAL).exists():
        resume_study(project / "out", {}, Announcer(pipe), wait=10)
    else:
        setup = load_study(project / "study.toml", {"seed": seed})
        start_study(setup, project / "out", Announcer(pipe))


def attempt(project, seed, kill_at, delay):
    """Return the positions announced. The kill comes `delay` s after `kill_at` are spent."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=coordinate, args=(project, seed, theirs))
    process.start()
    theirs.close()
    announced = []
    try:
        while True:
            position, spent = ours.recv()
            announced.append(position)
            if spent >= kill_at and process.is_alive():
                time.sleep(delay)
                process.kill()
                process.join()
    except EOFError:
        process.join()
    assert process.exitcode in (0, -9)
    return announced, process.exitcode == -9


def measure(workers, seed):
    sw.optimize(lambda design, seed: seed % 9, {"x": sw.Real(0, 1)}, minimize="y", budget=20)
    rng, rows, calls, announced = random.Random(seed), {}, [], []
    lost = twice = most_repaid = 0
    phases = []
    with tempfile.TemporaryDirectory() as scratch:
        project = Path(scratch)
        (project / "study.toml").write_text(f"workers = {workers}{STUDY}")
        (project / "model.py").write_text(MODEL)
        for kill_at in [*sorted(rng.sample(range(1, BUDGET - 15), KILLS)), BUDGET + 1]:
            positions, killed = attempt(project, seed, kill_at, rng.uniform(0, 0.02))
            announced += positions
            with read_journal(project / "out") as journal:
                before, rows, status = rows, Run(journal).evaluations, Run(journal).status
            lost += len({p for p in before if rows.get(p) != before[p]} | {*announced} - {*rows})
            new_calls = (project / "calls.log").read_text().split()[len(calls) :]
            twice += len({f"{r.design['x']!r},{r.seed}" for r in before.values()} & {*new_calls})
            most_repaid = max(most_repaid, len(new_calls) - (len(rows) - len(before)))
            calls += new_calls
            phases += [rows[max(rows)].phase] if killed else []
    for row in rows.values():
        noise = random.Random(row.seed).gauss(0, 0.05)
        assert row.outputs == {"cost": (row.design["x"] - 0.3) ** 2 + noise}
    assert (status, [*rows]) == ("finished", [*range(BUDGET)])
    # A lost replication is run again as the same design on the same seed.
    assert {*calls} == {f"{row.design['x']!r},{row.seed}" for row in rows.values()}
    twice += len(announced) - len({*announced})
    return {"phases": phases, "lost": lost, "twice": twice, "most_repaid": most_repaid}


if __name__ == "__main__":
    cases = [{"workers": workers, "seed": seed} for seed, workers in enumerate(WORKERS, 1)]
    rows = measured("busy_kills", cases, measure)
    phases = Counter(phase for row in rows for phase in row["phases"])
    totals = [sum(row[name] for row in rows) for name in ("lost", "twice")]
    print_table(
        ["Kills", "Results lost", "Counted or run twice", "Most that one kill wasted"],
        [[phases.total(), *totals, max(row["most_repaid"] for row in rows)]],
    )
    print_table(["Phase", "Kills"], phases.items())
