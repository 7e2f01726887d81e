"""Noisy problems with several objectives, all minimised, whose true values are known exactly.

In the first two, designs that run on one seed share their noise. In the other two they do not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import moocore
import numpy as np
from scipy.stats import poisson, qmc

import simwright as sw

# The reference point of the hypervolume, where the true front spans 0 to 1 in each objective.
REFERENCE = 1.1


@dataclass(frozen=True)
class TradeOff:
    """`means` maps points [n, variables] to true values, and `sample` one point to noisy ones."""

    label: str
    variables: dict
    objectives: list[str]
    means: Callable
    sample: Callable
    best_points: Callable
    budget: int = 100

    def simulate(self, design, seed):
        values = self.sample(self.point(design), seed)
        return dict(zip(self.objectives, map(float, values), strict=True))

    def point(self, design):
        return np.array([design[name] for name in self.variables], dtype=float)

    @cached_property
    def front(self):
        return moocore.filter_dominated(self.means(self.best_points()))

    def missing_hypervolume(self, true_values):
        """The percentage of the true front's hypervolume that these points do not cover."""
        low, span = self.front.min(0), np.ptp(self.front, axis=0)
        found, whole = (
            moocore.hypervolume((np.array(values) - low) / span, ref=REFERENCE)
            for values in (true_values, self.front)
        )
        return 100 * (1 - found / whole)


DEMAND = np.array([4, 7, 12, 18, 9, 25])
HOLDING = np.array([2.0, 0.5, 1.2, 0.3, 0.8, 0.6])


def stock_sample(targets, seed):
    """The holding cost and the unmet demand of six products, averaged over 20 weeks."""
    left = targets - np.random.default_rng(seed).poisson(DEMAND, (20, 6))
    return left.clip(min=0).mean(0) @ HOLDING, -left.clip(max=0).mean(0).sum()


def stock_means(targets):
    short = DEMAND * poisson.sf(targets - 1, DEMAND) - targets * poisson.sf(targets, DEMAND)
    return np.column_stack([(targets - DEMAND + short) @ HOLDING, short.sum(1)])


def stock_best():
    """Both objectives are sums over products, so the front is built one product at a time."""
    points = np.zeros((1, 6))
    for product in range(6):
        points = np.repeat(points, 41, axis=0)
        points[:, product] = np.resize(np.arange(41), len(points))
        points = points[moocore.is_nondominated(stock_means(points))]
    return points


PRICES = np.array([3.0, 1.0, 5.0, 2.0, 0.5])


def line_sample(rates, seed):
    """The cost of five stations in series, and the mean time that 300 jobs spend in them.

    Jobs arrive at the rate 1. Each station is a queue of its own that starts in its steady state.
    """
    rng = np.random.default_rng(seed)
    gaps, work = rng.exponential(size=(2, 300, 5))
    first = np.maximum(0, -np.log(rng.random(5) * rates)) / (rates - 1)
    walk = np.vstack([np.zeros(5), np.cumsum(work[:-1] / rates - gaps[1:], axis=0)])
    waits = walk + np.maximum(first, -np.minimum.accumulate(walk))
    return rates @ PRICES, (waits + work / rates).mean(0).sum()


def line_means(rates):
    return np.column_stack([rates @ PRICES, (1 / (rates - 1)).sum(1)])


def line_best():
    return (1 + np.geomspace(0.1, 10, 4000)[:, None] / np.sqrt(PRICES)).clip(1.3, 4)


def branin_currin(points):
    first, second = points.T
    u, v = 15 * first - 5, 15 * second
    branin = (v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6) ** 2
    branin += 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10
    ratio = np.polyval([2300, 1900, 2092, 60], first) / np.polyval([100, 500, 4, 20], first)
    return np.column_stack([branin, ratio * (1 - np.exp(-0.5 / np.maximum(second, 1e-9)))])


def branin_currin_best():
    return qmc.Sobol(2, rng=0).random(2**18)


# DTLZ2 has its optimum in the middle of each range, where many searches start, so it is moved.
SPHERE_OPTIMUM = np.array([0.2, 0.75, 0.35, 0.85])


def sphere(points):
    radius = 1 + np.square(points[:, 2:] - SPHERE_OPTIMUM).sum(1, keepdims=True)
    up, around = (points[:, :2] * np.pi / 2).T
    level = np.cos(up)
    return radius * np.column_stack([level * np.cos(around), level * np.sin(around), np.sin(up)])


def sphere_best():
    angles = qmc.Sobol(2, rng=0).random(2**14)
    return np.column_stack([angles, np.tile(SPHERE_OPTIMUM, (len(angles), 1))])


def with_noise(means, deviations):
    def sample(point, seed):
        rng = np.random.default_rng([seed, *point.view(np.uint32)])
        return rng.normal(means(point[None])[0], deviations)

    return sample


def numbered(name, count, variable):
    return {f"{name}_{index + 1}": variable for index in range(count)}


PROBLEMS = {
    "stock": TradeOff(
        "Stock against shortage",
        numbered("target", 6, sw.Integer(0, 40)),
        ["holding", "shortage"],
        stock_means,
        stock_sample,
        stock_best,
    ),
    "line": TradeOff(
        "Capacity against delay",
        numbered("rate", 5, sw.Real(1.3, 4)),
        ["cost", "delay"],
        line_means,
        line_sample,
        line_best,
    ),
    "branin-currin": TradeOff(
        "Branin-Currin",
        numbered("x", 2, sw.Real(0, 1)),
        ["branin", "currin"],
        branin_currin,
        with_noise(branin_currin, [3, 0.3]),
        branin_currin_best,
    ),
    "dtlz2": TradeOff(
        "DTLZ2, three objectives",
        numbered("x", 6, sw.Real(0, 1)),
        ["first", "second", "third"],
        sphere,
        with_noise(sphere, 0.1),
        sphere_best,
    ),
}
