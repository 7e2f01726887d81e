"""How closely the skeleton that rules find in a default run matches the true graph.

Each run has a budget of 150 and no history, so its skeleton rests on the first 35 to 38 designs of
the search. The warehouse has the demo's baseline. The script can be stopped and started again.
"""

import argparse
import itertools
import statistics
import tempfile
import tomllib
from importlib.resources import files
from pathlib import Path

from harness import measured, print_table, where
from known_graphs import systems

import simwright as sw
from simwright.runtime.run import Run

FIRST_SEED, BUDGET = 1001, 150
# The skeleton is found before this replication, so the rest of the run is left out.
LAST_REPLICATION = 40


def arrows(graph):
    return {(cause, effect) for effect, causes in graph.items() for cause in causes}


def measure(system, seed):
    known, calls = systems()[system], itertools.count(1)

    def simulate(design, seed):
        if next(calls) > LAST_REPLICATION:
            raise sw.RunPaused("The skeleton has been found.")
        return known.simulate(design, seed)

    keys = {"constraints": list(known.constraints), "budget": BUDGET, "seed": seed}
    if system == "warehouse":
        demo = files("simwright.cli") / "demos" / "warehouse.toml"
        keys["baseline"] = tomllib.loads(demo.read_text())["baseline"]
    with tempfile.TemporaryDirectory() as folder:
        sw.optimize(simulate, known.variables, minimize="cost", out=folder, **keys)
        with Run.open(Path(folder)) as run:
            (record,) = run.journal.all("skeletons").values()
    found, true = arrows(record["value"][0]["causes"]), arrows(known.graph)
    if not true:
        # With nothing to explain the objective, it gets latent nodes, which claim no finding.
        found = {arrow for arrow in found if not any(name.startswith("cost_") for name in arrow)}
    false = found - true - arrows(known.possible)
    return {"right": len(found & true), "false": len(false), "missed": len(true - found)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=[*systems()])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    cases = [{"system": name, "seed": seed} for seed in seeds for name in options.systems]
    rows, lines = measured("skeletons", cases, measure), []
    for name in options.systems:
        counts = [(r["right"], r["false"], r["missed"]) for r in where(rows, system=name)]
        means = [f"{statistics.fmean(column):.1f}" for column in zip(*counts, strict=True)]
        scores = [2 * right / (2 * right + false + missed or 1) for right, false, missed in counts]
        f1 = [f"{statistics.fmean(scores):.2f}", f"{min(scores):.2f}"]
        lines.append([name, *means, *(f1 if systems()[name].graph else ["", ""])])
    print_table(["System", "Right", "False", "Missed", "F1", "Least F1"], lines)


if __name__ == "__main__":
    main()
