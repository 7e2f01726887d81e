"""Lists of alternatives whose outputs are simulated once, on many seeds, and then looked up.

A bank is a table of losses [alternatives, seeds]. Macro-replications draw seeds from it at random,
so its row means are the true means, and the best alternative is known exactly.
"""

from functools import cache

import numpy as np

from simwright.problems import call_centre
from simwright.problems.tandem import times_in_system

# A prime, so that any stride visits every seed of a bank before it repeats one.
SEEDS = 4001


def tandem(size=10, seeds=SEEDS):
    """The splits of 31 servers nearest the middle, and then those of 30 and fewer."""
    every = [(first, total - first) for total in range(31, 26, -1) for first in range(6, 26)]
    splits = sorted(every, key=lambda split: (-sum(split), abs(split[0] - 15.5)))[:size]
    return np.array([times_in_system(*split, np.random.default_rng(1), seeds) for split in splits])


def inventory(reorder_points=(10, 20, 30, 40), order_sizes=(20, 40, 60, 80), periods=30):
    """The cost a period of (s, S) policies with backlog, under Poisson demand with a mean of 25.

    An order costs 32 and 3 a unit, and arrives at once. Holding costs 1 a unit, and backlog 5.
    """
    low = np.repeat(reorder_points, len(order_sizes))[:, None]
    high = low + np.tile(order_sizes, len(reorder_points))[:, None]
    level, cost = high + np.zeros(SEEDS), 0
    for demand in np.random.default_rng(1).poisson(25, (periods, SEEDS)):
        order = np.where(level < low, high - level, 0)
        level = level + order - demand
        cost += 32 * (order > 0) + 3 * order + np.maximum(level, -5 * level)
    return cost / periods


def newsvendor():
    """One day's loss for 12 order sizes, under a lognormal demand."""
    orders = np.arange(30, 270, 20)[:, None]
    demand = 100 * np.random.default_rng(1).lognormal(0, 0.3, SEEDS)
    return 2 * orders - 5 * np.minimum(orders, demand)


def calls():
    """The demo's call centre, at 90 calls an hour of 4 minutes each, with 6 to 13 agents."""
    designs = [{"agents": n, "calls_per_hour": 90, "handling_minutes": 4} for n in range(6, 14)]
    return np.array([[call_centre.simulate(d, s)["cost"] for s in range(SEEDS)] for d in designs])


def normal(means, deviations, loadings):
    """Normal losses. Two alternatives' correlation on one seed is the product of their loadings."""
    rng = np.random.default_rng(1)
    means, deviations, loadings = np.broadcast_arrays(means, deviations, loadings)
    # Each seed has a mirror image, so that the bank's means are exactly those asked for.
    noise = np.outer(loadings, rng.normal(size=SEEDS // 2))
    noise += np.sqrt(1 - loadings**2)[:, None] * rng.normal(size=noise.shape)
    noise = np.hstack([noise, -noise, np.zeros((len(means), 1))])
    return means[:, None] + deviations[:, None] * noise


def failures():
    """Whether a part fails under a random load, for 8 strengths that vary a little too."""
    rng = np.random.default_rng(1)
    strengths = np.array([1.6, *np.linspace(1.3, 0.6, 7)])[:, None]
    return 1.0 * (rng.normal(size=SEEDS) > strengths + rng.normal(0, 0.2, (8, SEEDS)))


def rare_cost():
    """The cheapest of 8 plans on most seeds is the most exposed to a storm on 1 seed in 25."""
    rng = np.random.default_rng(1)
    storms = rng.random(SEEDS) < 0.04
    exposure = np.array([60, 20, 15, 12, 10, 8, 6, 4])[:, None]
    return normal(np.arange(8) * 0.6, 3, 0.95) + exposure * storms


_TEN, _SIGNS = np.arange(10.0), np.resize([1, -1], 10)
PROBLEMS = {
    "tandem queue, 10": tandem,
    "tandem queue, 50": lambda: tandem(50),
    "inventory, 16": inventory,
    "inventory over 12 periods, 30": lambda: inventory(range(5, 55, 10), range(10, 130, 20), 12),
    "call centre, 8": calls,
    "newsvendor, 12": newsvendor,
    "yes or no, 8": failures,
    "a rare cost, 8": rare_cost,
    "correlation 0.9, 10": lambda: normal(_TEN, 6, 0.9**0.5),
    "correlation 0.2, 10": lambda: normal(_TEN, 6, 0.2**0.5),
    "correlation 0.5, 100": lambda: normal(np.arange(100.0), 6, 0.5**0.5),
    "correlation 0.8, unequal variances, 10": lambda: normal(_TEN, 4 * 2.5**_SIGNS, 0.8**0.5),
    "half of them correlated, 10": lambda: normal(_TEN, 6, 0.95 * (_SIGNS > 0)),
    "correlation 0.8 or -0.8, 10": lambda: normal(_TEN, 6, 0.8**0.5 * _SIGNS),
    "correlation -0.9, 2": lambda: normal(_TEN[:2], 4, 0.9**0.5 * _SIGNS[:2]),
    "independent, 10": lambda: normal(_TEN, 6, 0),
    "independent, 100": lambda: normal(np.arange(100.0), 6, 0),
    "independent, equal rivals, 20": lambda: normal(np.arange(20) > 0, 2, 0),
    "independent, unequal variances, 10": lambda: normal(_TEN, 4 * 2.5**_SIGNS, 0),
}


@cache
def bank(problem):
    """The problem's losses [alternatives, seeds]."""
    return PROBLEMS[problem]()


class BankDraws:
    """A `draw` for `macro_replicate`. Each run has its own order of alternatives and of seeds."""

    def __init__(self, table, runs, rng):
        self.table, self.rng, self.runs = table, rng, np.arange(runs)
        self.rows = rng.random((runs, len(table))).argsort(axis=1)
        self.means = table.mean(axis=1)[self.rows]
        self.offsets, self.strides = rng.integers(1, table.shape[1], (2, runs))
        self.seeds = rng.permutation(table.shape[1])

    def __call__(self, chosen, streams=-1):
        shared = self.seeds[(self.offsets + streams * self.strides) % len(self.seeds)]
        seeds = np.where(streams < 0, self.rng.integers(len(self.seeds), size=len(chosen)), shared)
        return self.table[self.rows[self.runs, chosen], seeds]
