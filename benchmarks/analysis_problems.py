"""Noisy simulators whose true means are known, for measuring the analysis of a run."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import norm, poisson

import simwright as sw
from simwright.problems import warehouse


def separate(design, seed):
    """Random numbers that no other design shares, even on the same seed."""
    return np.random.default_rng([seed, zlib.crc32(repr(design).encode())])


def unit_box(size):
    return {f"x{index}": sw.Real(0, 1) for index in range(1, size + 1)}


# Functions of points [d, ...] in the unit cube, with their dimensions.


def ishigami(x):
    a, b, c = 2 * np.pi * x[:3] - np.pi
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def sobol_g(x):
    weights = (0, 1, 4.5, 9, 99, 99)
    return math.prod((abs(4 * v - 2) + a) / (1 + a) for v, a in zip(x, weights, strict=True))


def weighted_bowl(x):
    return sum(weight * (v - 0.35) ** 2 for v, weight in zip(x, (1, 6, 0, 4, 2.5), strict=True))


def linear(x):
    return x[0] - 4 * x[1] + 2 * x[2] + 0 * x[3]


def friedman(x):
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def pure_interaction(x):
    return 8 * (x[0] - 0.5) * (x[1] - 0.5) + 1.2 * x[2]


FUNCTIONS = {
    "Ishigami": (ishigami, 4),
    "Sobol's g": (sobol_g, 6),
    "Weighted bowl": (weighted_bowl, 5),
    "Linear": (linear, 4),
    "Friedman": (friedman, 8),
    "Pure interaction": (pure_interaction, 4),
}


@dataclass(frozen=True)
class Known:
    """A study, with the true value of each output or risk measure at any design."""

    simulate: Callable
    variables: dict
    truth: Callable
    keys: dict = field(default_factory=lambda: {"minimize": "cost"})
    budget: int = 100


def bowl_mean(design):
    a, b, c = design.values()
    return 10 + 20 * (a - 0.3) ** 2 + 8 * (b - 0.6) ** 2 + 6 * (a - 0.3) * (c - 0.5) + 3 * c**2


def bowl(design, seed):
    return {"cost": bowl_mean(design) + separate(design, seed).normal(0, 0.5)}


def valley_mean(design):
    a, b = 4 * design["x1"] - 2, 4 * design["x2"] - 1
    return (1 - a) ** 2 + 10 * (b - a * a) ** 2


def valley(design, seed):
    shared, own = np.random.default_rng(seed).normal(), separate(design, seed).normal()
    return {"cost": valley_mean(design) * (1 + 0.1 * own) + 0.3 * shared}


def clinic_means(design):
    load = 3 / (design["nurses"] * design["pace"]) * (1.15 if design["shift"] == "long" else 1)
    wait = 8 * load**2.5
    staff = design["nurses"] * (9 if design["shift"] == "long" else 10)
    return {"cost": staff + 2 * wait + 40 * (design["pace"] - 0.8) ** 2, "wait": wait}


def clinic(design, seed):
    shared, own = np.random.default_rng(seed).normal(), separate(design, seed).normal()
    means = clinic_means(design)
    wait = means["wait"] * math.exp(0.4 * shared + 0.3 * own - 0.125)
    return {"cost": means["cost"] + 2 * (wait - means["wait"]), "wait": wait}


DEMANDS = {"bread": 30, "cakes": 12}


def newsvendor(design, seed):
    sold = np.minimum(np.random.default_rng(seed).poisson([*DEMANDS.values()]), [*design.values()])
    return {"profit": float(5 * sold.sum() - 2 * sum(design.values()))}


def newsvendor_mean(design):
    sold = sum(poisson.sf(np.arange(design[name]), rate).sum() for name, rate in DEMANDS.items())
    return 5 * sold - 2 * sum(design.values())


def plant_mean(design):
    pay = 4 * (design["bonus"] - 1.8) ** 2 if design["pay"] == "piece" else 3
    lateness = sum((place - "cadb".index(job)) ** 2 for place, job in enumerate(design["order"]))
    depots = sum({"north": -2, "east": 1, "west": -1}[name] for name in design["depots"])
    return 30 + pay + 0.4 * lateness + depots + 600 / design["lot"] + 0.1 * design["lot"]


def plant(design, seed):
    shared, own = np.random.default_rng(seed).normal(), separate(design, seed).normal()
    return {"cost": plant_mean(design) + shared + 0.5 * own}


def hedge_moments(design):
    return 4 * design["x1"] + 6 * (design["x2"] - 0.4) ** 2, 0.4 + 4 * (1 - design["x1"]) ** 2


def hedge(design, seed):
    shared, own = np.random.default_rng(seed).normal(), separate(design, seed).normal()
    mean, deviation = hedge_moments(design)
    return {"loss": mean + deviation * (0.8 * shared + 0.6 * own)}


def hedge_measures(design):
    mean, deviation = hedge_moments(design)
    return {
        "cvar(loss, 0.8)": mean + deviation * norm.pdf(norm.ppf(0.8)) / 0.2,
        "quantile(loss, 0.9)": mean + deviation * norm.ppf(0.9),
        "probability(loss > 4)": norm.sf(4, mean, deviation),
    }


def hedged(measure):
    def truth(design):
        return {measure: hedge_measures(design)[measure]}

    return Known(hedge, unit_box(2), truth, {"minimize": measure}, 300)


STUDIES = {
    "Bowl": Known(bowl, unit_box(3), lambda design: {"cost": bowl_mean(design)}),
    "Valley": Known(valley, unit_box(2), lambda design: {"cost": valley_mean(design)}),
    "Clinic": Known(
        clinic,
        {
            "nurses": sw.Integer(2, 12),
            "pace": sw.Real(0.6, 1.5),
            "shift": sw.Choice(["long", "day"]),
        },
        clinic_means,
        {"minimize": "cost", "constraints": ["wait <= 4"]},
    ),
    "Newsvendor": Known(
        newsvendor,
        {"bread": sw.Integer(0, 60), "cakes": sw.Integer(0, 30)},
        lambda design: {"profit": newsvendor_mean(design)},
        {"maximize": "profit"},
        60,
    ),
    "Warehouse": Known(
        warehouse.simulate,
        dict(warehouse.warehouse().variables),
        lambda design: {"cost": warehouse.expected_cost(design)},
    ),
    "Plant": Known(
        plant,
        {
            "lot": sw.Integer(10, 200, step=10),
            "pay": sw.Choice(["hourly", "piece"]),
            "bonus": sw.Real(0, 3, when="pay == 'piece'"),
            "order": sw.Permutation(list("abcd")),
            "depots": sw.Subset(["north", "east", "west"], 1, 2),
        },
        lambda design: {"cost": plant_mean(design)},
    ),
    "CVaR": hedged("cvar(loss, 0.8)"),
    "Quantile": hedged("quantile(loss, 0.9)"),
    "Probability": hedged("probability(loss > 4)"),
}
