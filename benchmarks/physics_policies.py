"""Makes the shipped policies of the physics problems: those that are named, or else all three.

The muon's is trained on Geant4 itself. The antenna's are trained on the traces that the grid search
kept, which answer far faster than Sionna RT. Delete runs/policies to start anew.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import RESULTS
from physics_grid import cpu_seconds

import simwright as sw
from simwright.problems import policies
from simwright.problems.antenna.problem import antenna

WORK = Path(__file__).parents[1] / "runs" / "policies"
SHIPPED = Path(policies.__file__).parent
# The benchmarks run on seeds from 1.
SEED = 100
ANTENNA = {"iterations": 40, "episodes": 16, "calls": 30}
MUON = {"iterations": 7, "episodes": 8, "calls": 12}
TRAININGS = {
    "antenna-conference": ('builtin = "traced"\nroom = "conference"', ANTENNA),
    "antenna-office": ('builtin = "traced"\nroom = "office"', ANTENNA),
    "muon": ('builtin = "muon"', MUON),
}


def traced(room):
    """The antenna problem, answered from the grid's traces."""
    with np.load(RESULTS / f"physics_{room}.npz") as stored:
        kept = dict(stored)
    numbers = {place.tobytes(): number for number, place in enumerate(kept["receivers"])}

    def inputs(rng, n):
        return rng.choice(kept["receivers"], n)

    def simulate(design, places, rng):
        # Each receiver takes one of the surrounding grid points, since a blend would hide fading.
        between = (np.interp(design[axis], kept[axis], range(len(kept[axis]))) for axis in "xyz")
        corner = [(at + rng.random(len(places))).astype(int) for at in between]
        return kept["tenths"][*corner, [numbers[place.tobytes()] for place in places]] / 10

    problem = antenna(room)
    return replace(problem, simulate=replace(problem.simulate, inputs=inputs, simulate=simulate))


def train(name):
    began, (simulator, options) = cpu_seconds(), TRAININGS[name]
    WORK.mkdir(parents=True, exist_ok=True)
    study, out = WORK / f"{name}.toml", WORK / f"{name}.json"
    study.write_text(f"seed = {SEED}\n[simulator]\n{simulator}\n")
    trained = sw.train(study, out=out, progress=True, **options)
    shutil.copy(out, SHIPPED)
    return trained.model_dump(exclude={"policy"}) | {"cpu": cpu_seconds() - began}


if __name__ == "__main__":
    sw.register("problem", "traced", traced)
    for name in sys.argv[1:] or TRAININGS:
        print(name, train(name))
