"""Small twins whose expected outputs are known exactly, so that a calibration can be marked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

import simwright as sw
from simwright.core.space import Space


@dataclass(frozen=True)
class KnownTwin:
    """`expected` takes arrays too. `errors` has each measured output's measurement noise."""

    variables: dict
    parameters: dict
    goal: dict
    expected: Callable
    replicate: Callable
    errors: dict
    limit: tuple | None = None

    def simulate(self, design, seed):
        return self.replicate(design, np.random.default_rng(seed))

    def observe(self, design, truth, rng):
        found = self.replicate(design | truth, rng)
        return design | {name: found[name] + rng.normal(0, sd) for name, sd in self.errors.items()}

    def loss(self, design, truth):
        ((sense, name),) = self.goal.items()
        return self.expected(design | truth)[name] * (-1 if sense == "maximize" else 1)

    def breaks(self, design, truth):
        if not self.limit:
            return np.zeros_like(self.loss(design, truth), dtype=bool)
        return self.expected(design | truth)[self.limit[0]] > self.limit[1]

    def best(self, truth):
        axes = [np.linspace(v.low, v.high, 401) for v in self.variables.values()]
        grid = {n: a.ravel() for n, a in zip(self.variables, np.meshgrid(*axes), strict=True)}
        index = np.where(self.breaks(grid, truth), np.inf, self.loss(grid, truth)).argmin()
        return {name: float(values[index]) for name, values in grid.items()}


def drawn(variables, rng):
    space = Space(variables)
    return space.decode(rng.random(space.dimension))


def noisy(expected, **noise):
    return lambda d, rng: {n: v + rng.normal(0, noise[n]) for n, v in expected(d).items()}


def pricing(d):
    sales = 200 * np.exp(-d["sensitivity"] * d["price"])
    return {"sales": sales, "profit": (d["price"] - 1) * sales}


def sell(d, rng):
    sales = rng.poisson(pricing(d)["sales"])
    return {"sales": sales, "profit": (d["price"] - 1) * sales}


def reactor(d):
    """A turns to B, and B to waste. Heat speeds the second more."""
    make, spoil = d["make"] * np.exp(d["heat"]), d["spoil"] * np.exp(2 * d["heat"])
    left = np.exp(-make * d["time"])
    product = make * (left - np.exp(-spoil * d["time"])) / (spoil - make + 1e-12)
    return {"product": product, "value": 100 * product - 4 * d["time"]}


def react(d, rng):
    product = reactor(d)["product"] + rng.normal(0, 0.02)
    return {"product": product, "value": 100 * product - 4 * d["time"]}


def _queue(d, wait):
    return {"wait": wait, "cost": 0.6 * d["speed"] + 4 * d["rate"] * wait - 5 * d["rate"]}


def queue(d):
    service = d["work"] / d["speed"] + d["setup"]
    return _queue(d, d["rate"] * service**2 / (1 - d["rate"] * service))


def serve(d, rng):
    """300 customers of an M/M/1 queue, from its steady state, by Lindley's recursion."""
    service = d["work"] / d["speed"] + d["setup"]
    load = d["rate"] * service
    first = rng.exponential(service / (1 - load)) * (rng.random() < load)
    walk = np.cumsum(rng.exponential(service, 300) - rng.exponential(1 / d["rate"], 300))
    return _queue(d, np.mean(walk - np.minimum(np.minimum.accumulate(walk), -first)))


def _demand(d):
    mean = d["level"] * (d["price"] / 4) ** -d["elasticity"]
    return mean, d["scatter"] * mean


def _stock(d, sold):
    return {"sold": sold, "profit": d["price"] * sold - 2 * d["order"]}


def stock(d):
    mean, deviation = _demand(d)
    z = (d["order"] - mean) / deviation
    short = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)
    return _stock(d, mean - deviation * short)


def trade(d, rng):
    return _stock(d, np.minimum(rng.normal(*_demand(d), 30), d["order"]).mean())


def crop(d):
    grown = d["ceiling"] * (1 - np.exp(-d["uptake"] * d["feed"])) * d["water"]
    grown = grown / (d["water"] + d["thirst"])
    runoff = d["leaching"] * d["feed"] * (0.5 + d["water"])
    return {"crop": grown, "runoff": runoff, "margin": grown - 0.6 * d["feed"] - 1.2 * d["water"]}


TWINS = {
    "pricing": KnownTwin(
        {"price": sw.Real(1.5, 12)},
        {"sensitivity": sw.Real(0.1, 0.8, log=True)},
        {"maximize": "profit"},
        pricing,
        sell,
        {"sales": 3},
    ),
    "reactor": KnownTwin(
        {"time": sw.Real(0.2, 6), "heat": sw.Real(-1, 1)},
        {"make": sw.Real(0.3, 3, log=True), "spoil": sw.Real(0.05, 1, log=True)},
        {"maximize": "value"},
        reactor,
        react,
        {"product": 0.03},
    ),
    "queue": KnownTwin(
        {"speed": sw.Real(1.5, 5), "rate": sw.Real(0.3, 0.9)},
        {"work": sw.Real(0.2, 0.9), "setup": sw.Real(0.02, 0.4)},
        {"minimize": "cost"},
        queue,
        serve,
        {"wait": 0.005},
    ),
    "stock": KnownTwin(
        {"price": sw.Real(3, 8), "order": sw.Real(10, 150)},
        {"level": sw.Real(40, 140), "elasticity": sw.Real(1.2, 3), "scatter": sw.Real(0.1, 0.4)},
        {"maximize": "profit"},
        stock,
        trade,
        {"sold": 2},
    ),
    "crop": KnownTwin(
        {"feed": sw.Real(0.2, 5), "water": sw.Real(0.2, 3)},
        {
            "ceiling": sw.Real(8, 16),
            "uptake": sw.Real(0.3, 2, log=True),
            "thirst": sw.Real(0.1, 1.5, log=True),
            "leaching": sw.Real(0.2, 1),
        },
        {"maximize": "margin"},
        crop,
        noisy(crop, crop=0.2, runoff=0.1, margin=0.2),
        {"crop": 0.25, "runoff": 0.15},
        ("runoff", 2.5),
    ),
}
