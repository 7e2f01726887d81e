"""Small problems of other shapes than the comparison's, to show how far its findings carry.

Each is a function of a point, a generator and a number of replications, so that its true value is
quick to find. A landscape is drawn anew for each seed.
"""

from functools import cache, partial

import numpy as np

import simwright as sw
from comparison.suite import FIRST_FRESH_SEED, Task

TRUE_REPLICATIONS = 2000


def maintenance(ages, rng, n):
    """The cost per day of replacing five parts at these ages, or when they break."""
    lives = np.array([20, 45, 8, 90, 30])[:, None] * rng.weibull(2.5, (n, 5, 40))
    broken, planned = np.array([[90, 200, 30, 150, 400], [10, 25, 5, 40, 20]])[..., None]
    costs = np.where(lives < ages[:, None], broken, planned)
    return (costs.sum(2) / np.minimum(lives, ages[:, None]).sum(2)).sum(1)


def pricing(prices, rng, n):
    """The profit on four rival products. Over most of each range, nobody buys."""
    worth = np.array([30, 45, 60, 25]) * rng.lognormal(0, 0.15, (n, 1))
    odds = np.column_stack([np.exp((worth - prices) / 6), np.ones(n)])
    sold = rng.multinomial(rng.poisson(60, n), odds / odds.sum(1, keepdims=True))
    return sold[:, :4] @ (prices - [10, 24, 40, 6])


def epidemic(measures, rng, n):
    """Cases, and the cost of four measures. An outbreak either dies out or takes off."""
    spread = 2.8 * np.prod(1 - measures * [0.5, 0.35, 0.6, 0.2])
    well, ill = np.full(n, 2000), np.full(n, 4)
    for _ in range(30):
        ill = rng.binomial(well, 1 - np.exp(-spread * ill / 2000))
        well = well - ill
    return 2000 - well + measures**2 @ [500, 150, 1200, 250]


def controller(gains, rng, n):
    """The error and effort of a PID controller with a noisy sensor. High gains are unstable."""
    place, speed, total, push, last, cost = np.zeros((6, n))
    load = rng.normal(1, 0.3, n)
    for step in range(120):
        error = 1 - place + 0.03 * rng.normal(size=n)
        total += 0.1 * error
        speed += 0.1 * (push - 0.6 * speed - place - load * (step > 60))
        place += 0.1 * speed
        push = (gains @ [error, total, (error - last) / 0.1 * (step > 0)]).clip(-30, 30)
        last = error
        cost += (1 - place) ** 2 + 0.01 * push**2
    return cost


def appointments(slots, rng, n):
    """Patients' waiting and twice the doctor's idle time, over ten slots."""
    visits = rng.lognormal(np.log([10, 25, 10, 15, 30, 10, 10, 20, 15, 10]), 0.4, (n, 10))
    wait, cost = np.zeros((2, n))
    for visit, slot in zip(visits.T, slots, strict=True):
        late = wait + visit - slot
        wait = late.clip(min=0)
        cost += wait - 2 * late.clip(max=0)
    return cost


def adverts(shares, rng, n):
    """Sales from six channels, each of which does little until it has enough of the budget."""
    enough = np.array([0.35, 0.1, 0.25, 0.5, 0.05, 0.2])
    return rng.poisson((shares**3 / (shares**3 + enough**3)) @ [90, 25, 70, 120, 12, 30], n)


def process(dials, rng, n):
    """The percentage of 30 items that pass inspection."""
    off = (dials - [0.25, 0.7, 0.8, 0.35, 0.6]) / [0.2, 0.3, 0.25, 0.5, 0.8]
    off[1] += 0.7 * off[0]
    return rng.binomial(30, 0.95 * np.exp(-off @ off / 2), n) / 0.3


def stock(orders, rng, n):
    """The profit on three perishables, whose best orders lie in a corner of very wide ranges."""
    demand = rng.normal([40, 120, 15], [10, 40, 5], (n, 10, 3)).clip(min=0)
    return (np.minimum(demand, orders) @ [9, 5, 20]).mean(1) - orders @ [5, 2, 6]


def sparse(point, rng, n):
    """Four of its variables matter."""
    off = point[[3, 11, 17, 22]] - [0.8, 0.15, 0.7, 0.3]
    return 10 * (1 + off @ off + off[0] * off[1] + off[2] * off[3] / 2) + rng.normal(0, 0.3, n)


def ridge(point, rng, n):
    """A long, slanting valley, with noise in proportion."""
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(8, 8)))[0]
    off = turn @ (point - np.linspace(-2, 3, 8))
    return (10 + off**2 @ np.geomspace(0.1, 10, 8)) * rng.lognormal(-0.02, 0.2, n)


def decoy(point, rng, n):
    """A wide valley in the middle, and a deeper, narrow one far off."""
    squares = np.square(point - np.array([[0.45, 0.55, 0.5], [0.85, 0.15, 0.2]])).sum(1)
    return rng.normal(np.exp(-squares / [0.08, 0.05]) @ [-1, -1.6], 0.1, n)


def landscape(seed, point, rng, n):
    """Many valleys: a sum of 200 random waves."""
    own = np.random.default_rng(seed)
    waves = np.cos(own.normal(0, 5, (200, len(point))) @ point + own.uniform(0, 2 * np.pi, 200))
    return rng.normal(own.normal(0, 0.1, 200) @ waves, 0.2, n)


def _reals(count, low, high):
    return {f"x{index}": sw.Real(low, high) for index in range(count)}


# The label, function, variables and budget.
PROBLEMS = {
    "maintenance": ("Replacement ages", maintenance, _reals(5, 1, 100), 150),
    "pricing": ("Prices", pricing, _reals(4, 0, 200), 150),
    "epidemic": ("Epidemic", epidemic, _reals(4, 0, 1), 200),
    "controller": ("Controller", controller, _reals(3, 0, 20), 100),
    "appointments": ("Appointments", appointments, _reals(10, 0, 60), 200),
    "adverts": ("Advertising", adverts, {"mix": sw.Shares(list("abcdef"))}, 100),
    "process": ("Pass rate", process, _reals(5, 0, 1), 100),
    "stock": ("Stock, in wide ranges", stock, _reals(3, 0, 5000), 100),
    "sparse": ("4 of 25 variables", sparse, _reals(25, 0, 1), 150),
    "ridge": ("Slanting valley", ridge, _reals(8, -5, 5), 200),
    "decoy": ("Decoy valley", decoy, _reals(3, 0, 1), 150),
    "landscape": ("Random landscapes", landscape, _reals(3, 0, 1), 150),
}
MAXIMISED = {"pricing", "adverts", "process", "stock"}
# In these, two designs have unrelated noise on the same seed.
UNSHARED = {"sparse", "ridge", "decoy", "landscape"}


@cache
def load(name, seed):
    """The task of a name in `PROBLEMS`, for the run with that seed."""
    _, function, variables, budget = PROBLEMS[name]
    function = partial(landscape, seed) if function is landscape else function

    def point_of(design):
        return np.array(list(design.get("mix", design).values()), dtype=float)

    def simulate(design, seed):
        point = point_of(design)
        rng = np.random.default_rng([seed, *point.view(np.uint32)] if name in UNSHARED else seed)
        return {"value": float(function(point, rng, 1)[0])}

    def means(design):
        rng = np.random.default_rng(FIRST_FRESH_SEED)
        return {"value": float(function(point_of(design), rng, TRUE_REPLICATIONS).mean())}

    sense = "maximize" if name in MAXIMISED else "minimize"
    return Task(simulate, {"variables": variables, sense: "value", "budget": budget}, means)
