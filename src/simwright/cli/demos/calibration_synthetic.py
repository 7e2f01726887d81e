"""Writes the calibration demo's field data, which is synthetic: no real desk was measured."""

import random
from pathlib import Path

from simwright.cli.demos.calibration_desk import simulate

TRUTH = {"service": 4.2, "patience": 9.0, "crowding": 0.06}
DAYS = [(4, 0.0), (4, 0.2), (4, 0.4), (5, 0.0), (5, 0.1), (5, 0.3)]
DAYS += [(6, 0.0), (6, 0.1), (6, 0.2), (7, 0.0), (7, 0.1), (8, 0.1)]


def table() -> str:
    """A day of the simulator for each row, measured with errors of 5%. Two counts were lost."""
    rng, lines = random.Random(0), ["agents,callback,wait,lost"]
    for day, (agents, callback) in enumerate(DAYS):
        found = simulate({"agents": agents, "callback": callback, **TRUTH}, day)
        wait, lost = (found[name] * rng.gauss(1, 0.05) for name in ("wait", "lost"))
        lines.append(f"{agents},{callback},{wait:.2f}," + ("" if day in (2, 7) else f"{lost:.3f}"))
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    Path(__file__).with_suffix(".csv").write_text(table(), encoding="utf-8")
