"""The default for worlds against plain OTL, on synthetic worlds of many kinds, with no settings.

Each seed draws a new world of its kind: the optimum, the start, and the axes and units of its loss.
The error is the design's distance from the optimum in its worst variable, as a share of the range.
"""

import statistics
import sys
from pathlib import Path

import numpy as np
from harness import measured, print_table, where

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from support.chains import Chain, Search, reals

SEEDS = range(1, 21)
# The variables, the rounds, and what else differs from a quick world with a little noise.
KINDS = {
    "Two variables": (2, 30, {}),
    "Two variables, more rounds": (2, 300, {}),
    "Ten variables": (10, 3000, {}),
    "Twenty variables": (20, 3000, {}),
    "Optimum on the boundary": (4, 1000, {"outside": True}),
    "Lopsided loss": (3, 1000, {"shape": lambda z: np.exp(5 * z) / 5 - z}),
    "Kinked loss": (3, 1000, {"shape": lambda z: np.maximum(3 * z, -z)}),
    "Noise twenty times as large": (3, 6000, {"noise": 1.0}),
    "One-shot": (3, 1000, {"one_shot": True}),
    "Persistence 0.9": (3, 3000, {"persistence": 0.9, "late": True}),
    "Persistence 0.95": (3, 6000, {"persistence": 0.95, "late": True}),
    "Delay of 20 rounds": (2, 3000, {"delay": 20, "late": True}),
    "One round in twenty fails": (3, 1000, {"fails": lambda x, rng: rng.random() < 0.05}),
}


def drawn(d, rng, *, outside=False, late=False, shape=np.square, **more):
    """A world and its optimum. If `late`, a design's immediate effect points somewhere else."""
    best, turn = rng.uniform(0.2, 0.8, d), np.linalg.qr(rng.standard_normal((d, d)))[0]
    weights, target = rng.uniform(1, 4, d), best.copy()
    if outside:
        turn, target[::2] = np.eye(d), rng.choice([-0.3, 1.3], len(target[::2]))
    lure = late * rng.choice([-0.25, 0.25], d)

    def loss(x, state):
        return (
            weights
            @ (shape((x - target + lure) @ turn) + shape((state - target - lure) @ turn))
            / 2
        )

    usual = {"persistence": 0.2, "drift": 0.01, "noise": 0.05, "start": rng.uniform(0, 1, d)}
    units = {"scale": rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3), "offset": rng.normal(0, 100)}
    return Chain(loss, reals(d), **usual | units | more), target.clip(0, 1)


def measure(kind, method, shares, seed):
    d, rounds, more = KINDS[kind]
    chain, best = drawn(d, np.random.default_rng([seed, d]), shares_noise=shares, **more)
    return {"error": round(abs(Search(chain, method, rounds, seed).until().point - best).max(), 4)}


if __name__ == "__main__":
    columns = [
        {"method": m, "shares": s} for m, s in (("auto", True), ("auto", False), ("otl", False))
    ]
    cases = [{"kind": k, **own, "seed": seed} for k in KINDS for own in columns for seed in SEEDS]
    rows, lines = measured("world_family", cases, measure), []
    for kind, (d, rounds, _) in KINDS.items():
        errors = [[row["error"] for row in where(rows, kind=kind, **own)] for own in columns]
        cells = [f"{statistics.median(own):.1%} ({max(own):.1%})" for own in errors]
        lines.append([kind, d, f"{rounds:,}", *cells])
    print_table(
        ["World", "Variables", "Rounds", "`auto`", "`auto`, no shared noise", "`otl`"], lines
    )
