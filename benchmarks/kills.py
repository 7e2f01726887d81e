"""SIGKILL at random moments in every phase of SOCRATES. Each run must end as its unbroken twin.

A run is killed once in each phase, at a uniform moment within the time that the phase took in the
unbroken run, and resumed each time. Coordinators are forked, so that imports are paid for once.
"""

import dataclasses
import importlib
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import measured, print_table

from simwright.graphs.studies import resume_study, start_study
from simwright.problems.warehouse import TARGETS
from simwright.runtime.folder import JOURNAL, read_journal
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run
from simwright.runtime.setup import load_study

BUDGET = 80
STUDY = f"""
minimize = "cost"
budget = {BUDGET}
baseline = {{ {", ".join(f"{name} = 40" for name in TARGETS)} }}
simulator.python = "model.py:simulate"
""" + "\n".join(f'variables.{n} = {{ type = "integer", low = 0, high = 60 }}' for n in TARGETS)
MODEL = """
import time
from simwright.problems.warehouse import warehouse

def simulate(design, seed):
    with open("calls.log", "a") as log:
        log.write(f"{seed}\\n")
    time.sleep(0.01)
    return warehouse().simulate(design, seed)
"""


class Announcer(Progress):
    def __init__(self, pipe):
        self.pipe = pipe

    def phase(self, label):
        kind = label.split()[0] if label.startswith(("Rehearsing", "Searching")) else label
        self.pipe.send((kind, time.monotonic()))


def coordinate(project, seed, pipe):
    progress, out = Announcer(pipe), project / "out"
    progress.phase("Starting")
    if (out / JOURNAL).exists():
        resume_study(out, {}, progress)
    else:
        start_study(load_study(project / "study.toml", {"seed": seed}), out, progress)
    progress.phase("Done")


def attempt(project, seed, kill_in=(), delay=0.0):
    """The phases announced, and when. It is killed `delay` s after any of `kill_in` begins."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=coordinate, args=(project, seed, theirs))
    process.start()
    theirs.close()
    phases = []
    try:
        while True:
            phases.append(ours.recv())
            if phases[-1][0] in kill_in:
                time.sleep(delay)
                process.kill()
                kill_in = ()
    except EOFError:
        process.join()
    assert process.exitcode in (0, -9)
    return phases


def outcome(project):
    with read_journal(project / "out") as journal:
        record = Run(journal)
        rows = [dataclasses.replace(row, seconds=0) for row in record.evaluations.values()]
        return record.answer(), rows


def measure(seed):
    importlib.import_module("langgraph.graph")
    graphs = ("graphs.search.graph", "graphs.search.bench")
    for module in (*graphs, "report.analysis", "report.page"):
        importlib.import_module(f"simwright.{module}")
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        for project in (whole, broken):
            project.mkdir()
            (project / "study.toml").write_text(STUDY)
            (project / "model.py").write_text(MODEL)
        # Each phase's first stretch, up to the start of another.
        phases, spans = attempt(whole, seed), {}
        for kind, began in phases[:-1]:
            ended = next(at for other, at in phases if at > began and other != kind)
            spans.setdefault(kind, ended - began)
        kinds, hit = list(spans), []
        for index, kind in enumerate(kinds):
            # If the last kill came late, this phase is journalled and is not announced again.
            last = attempt(broken, seed, kinds[index:], rng.uniform(0, spans[kind]))[-1][0]
            hit += [last] * (last != "Done")
        attempt(broken, seed)
        return {
            "hit": hit,
            "equal": outcome(broken) == outcome(whole) and outcome(whole)[0].status == "finished",
            "repaid": len((broken / "calls.log").read_text().split()) - BUDGET,
        }


if __name__ == "__main__":
    rows = measured("kills", [{"seed": seed} for seed in range(1, 6)], measure)
    print_table(
        ["Seed", "Kills", "Equal to the unbroken run", "Replications paid for again"],
        [[r["seed"], len(r["hit"]), "yes" if r["equal"] else "NO", r["repaid"]] for r in rows],
    )
    print_table(["Phase", "Kills"], Counter(kind for r in rows for kind in r["hit"]).items())
