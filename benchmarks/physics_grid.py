"""The grid search that the antenna's picks are held against, and the measure of a pick.

Every point of a grid over the transmitter's box is traced to the same receivers. The best few are
traced again to more, and the best of those is judged on receivers that took no part in the choice.
The traces are kept, since the antenna's policies are trained on them.
"""

import itertools
import time

import numpy as np
import psutil
from harness import RESULTS, measured, print_table
from scipy.stats import qmc

from simwright.problems.antenna import problem
from simwright.problems.antenna.rooms import RECEIVER_HEIGHTS, ROOMS

SHAPES = {"conference": (7, 7, 2), "office": (16, 10, 2)}
SCREENED, FINALISTS, RACED, JUDGED = 400, 6, 1600, 3000


def cpu_seconds():
    """Of this process and its workers, living or not."""
    ended = psutil.Process().cpu_times()
    living = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))
    return time.process_time() + ended.children_user + ended.children_system + living


def spread(room, count, seed):
    """Receivers that cover the room more evenly than random ones."""
    low, high = RECEIVER_HEIGHTS
    corners = [0, 0, low], [ROOMS[room].width, ROOMS[room].depth, high]
    return qmc.scale(qmc.Halton(3, rng=seed).random(count), *corners)


def judged(room, design):
    return float(np.median(problem.signal(room, design, spread(room, JUDGED, 3))))


def search(room):
    began, builtin = cpu_seconds(), problem.antenna(room)
    axes = {
        name: np.linspace(variable.low, variable.high, count)
        for (name, variable), count in zip(builtin.variables.items(), SHAPES[room], strict=True)
    }
    designs = [dict(zip(axes, p, strict=True)) for p in itertools.product(*axes.values())]
    receivers = spread(room, SCREENED, 1)
    signals = np.array([problem.signal(room, design, receivers) for design in designs])
    tenths = np.round(10 * signals).astype(np.int16).reshape(*SHAPES[room], -1)
    np.savez_compressed(RESULTS / f"physics_{room}.npz", receivers=receivers, tenths=tenths, **axes)
    medians, more = np.median(signals, axis=1), spread(room, RACED, 2)
    finalists = [designs[index] for index in np.argsort(-medians)[:FINALISTS]]
    best = max(finalists, key=lambda design: np.median(problem.signal(room, design, more)))
    top, start = judged(room, best), judged(room, builtin.start)
    return {
        "design": {name: round(float(value), 3) for name, value in best.items()},
        "best": top,
        "start": start,
        "target": start + 0.9 * (top - start),
        "within_1_db": float(np.mean(medians >= top - 1)),
        "calls": (signals.size + FINALISTS * RACED) / (builtin.points * builtin.simulate.samples),
        "cpu": cpu_seconds() - began,
    }


def grids():
    return measured("physics_grid", [{"room": room} for room in ROOMS], search)


if __name__ == "__main__":
    print_table(
        ["Room", "Start", "Best", "At", "Target", "Grid within 1 dB", "Calls"],
        [
            [
                row["room"],
                f"{row['start']:.1f}",
                f"{row['best']:.1f}",
                tuple(row["design"].values()),
                f"{row['target']:.1f}",
                f"{row['within_1_db']:.0%}",
                f"{row['calls']:.0f}",
            ]
            for row in grids()
        ],
    )
