"""Problems of other shapes and scales than the paper's, with a study's default settings.

python benchmarks/gradient_shapes.py
"""

import numpy as np
from harness import measured, print_table, where

from simwright.tools.descent.config import PointSample, make_config
from simwright.tools.descent.episodes import DescentTask
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.rules import AdaptiveRule, DisagreementRule

RULES = {"Adam on the networks": DisagreementRule(), "lgso-auto": AdaptiveRule()}
SEEDS, CALLS = range(1, 9), (5, 20)
ROTATION = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 6)))[0]


def noisy(exact, low, high, start, noise, samples, through_inputs=False, **hints):
    """The objective `exact`, whose least value is 0, plus noise that may be a known input."""

    def sample(point, rng, _):
        draws = noise(rng, samples)
        return PointSample(point, exact(point) + draws, draws if through_inputs else None)

    return DescentTask(make_config(low, high, start=start, **hints), sample, exact)


def normal(deviation):
    return lambda rng, n: rng.normal(0, deviation, n)


def valley(point):
    return float(np.logspace(0, 2, 6) @ (ROTATION @ (point - np.linspace(0.2, 0.7, 6))) ** 2)


def bowl(point):
    return float(((point - np.resize([2, 7, 4, 9], len(point))) ** 2).sum())


def banana(point):
    return float(10 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2)


def well(point):
    return float(1 - np.exp(-((point - 0.62) ** 2).sum() / 0.08))


def kinks(point):
    return 1e6 * float(np.abs(point / [1e-3, 1, 1e3] - [0.3, 0.8, 0.4]) @ [1, 3, 9])


def wall(point):
    return float((np.exp(point - 2) - point + 1).sum())


SHAPES = {
    "A rotated valley, 6 variables": noisy(valley, [0] * 6, [1] * 6, [0.9] * 6, normal(1), 50),
    "A bowl, one loss a point, 4": noisy(bowl, [0] * 4, [10] * 4, None, normal(2), 1, points=12),
    "A curved valley without noise, 2": noisy(banana, [-2] * 2, [2] * 2, [-1.2, 1], normal(0), 1),
    "A narrow well, 3": noisy(well, [0] * 3, [1] * 3, [0.4] * 3, normal(0.5), 100),
    "Kinks in unlike units, 3": noisy(kinks, [0] * 3, [1e-3, 1, 1e3], None, normal(1e6), 100),
    "An exponential wall, 3": noisy(wall, [-10] * 3, [20] * 3, [12] * 3, normal(1), 100),
    "A bowl under loud inputs, 4": noisy(bowl, [0] * 4, [10] * 4, None, normal(100), 100, True),
    "A bowl under heavy tails, 4": noisy(
        bowl, [0] * 4, [10] * 4, None, lambda rng, n: 10 * rng.standard_t(2, n), 100
    ),
    "A bowl, 30": noisy(bowl, [0] * 30, [10] * 30, None, normal(10), 50),
}


def measure(shape, method, seed):
    """The recommended design's objective after so many calls, as a share of the start's."""
    task, rng, shares = SHAPES[shape], np.random.default_rng(seed), []
    descent = SurrogateDescent(task.config, RULES[method], seed)
    for call in range(1, max(CALLS) + 1):
        if (points := descent.ask()) is not None:
            descent.tell([task.sample(point, rng, None) for point in points])
            descent.ask()
        if call in CALLS:
            shares.append(task.exact(descent.recommend()) / task.exact(task.config.start))
    return {"shares": shares}


def cells(rows):
    means = np.exp(np.log([row["shares"] for row in rows]).mean(axis=0))
    return " / ".join(f"{100 * mean:.2g}" for mean in means)


if __name__ == "__main__":
    cases = [{"shape": s, "method": m, "seed": n} for s in SHAPES for m in RULES for n in SEEDS]
    rows = measured("gradient_shapes", cases, measure)
    lines = [[s, *(cells(where(rows, shape=s, method=m)) for m in RULES)] for s in SHAPES]
    print_table(["Problem, and its variables", *RULES], lines)
