"""Simulators whose causal graphs are known, for `skeletons.py`.

A graph maps each output to its direct causes. Some systems also have `possible` arrows: real
effects that are too weak to demand, or that could be drawn through either of two outputs.
Finding one is no error, and neither is missing it.
"""

import runpy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import simwright as sw
from simwright.problems import queue_network, warehouse

UNIT = {name: sw.Real(0, 1) for name in "abcd"}


@dataclass(frozen=True)
class System:
    """A simulator with its study's keys, and its true graph."""

    simulate: object
    variables: dict
    graph: dict
    possible: dict = field(default_factory=dict)
    constraints: tuple = ()


def chain(design, seed):
    a, b, c, d = design.values()
    noise = np.random.default_rng(seed).normal(size=4)
    load = 1 + 2 * a + np.sin(3 * b) + 0.1 * noise[0]
    delay = load**2 * (1.5 - c) + 0.2 * noise[1]
    energy = 6 * (d - 0.4) ** 2 + 4 * c**2 + 0.1 * noise[2]
    return {"cost": delay + energy + 0.1 * noise[3], "load": load, "delay": delay, "energy": energy}


def product(design, seed):
    a, b, c, d = design.values()
    noise = np.random.default_rng(seed).normal(size=2)
    volume = (50 - 30 * a + 20 * np.sqrt(b)) * np.exp(0.05 * noise[0])
    margin = 2 + 6 * a - 3 * (c - 0.5) ** 2 + 0.1 * noise[1]
    revenue, spending = volume * margin, 90 * b + 200 * (d - 0.3) ** 2
    parts = {"volume": volume, "margin": margin, "revenue": revenue, "spending": spending}
    return {"cost": spending - revenue, **parts}


def shared_weather(design, seed):
    """Two parts that do not affect each other, but rise and fall together with the seed."""
    a, b, c, d = design.values()
    weather = np.random.default_rng(seed).normal()
    own = np.random.default_rng([seed, int(1e9 * (a + 2 * b + 3 * c + 5 * d))]).normal(size=3)
    heating = 8 * (a - 0.3) ** 2 + 3 * (b - 0.6) ** 2 + weather + 0.03 * own[0]
    repairs = 5 * abs(c - 0.7) + 4 * (d - 0.2) ** 2 + weather + 0.03 * own[1]
    return {"cost": heating + repairs, "heating": heating, "repairs": repairs, "idle": own[2]}


def pure_noise(design, seed):
    rng = np.random.default_rng([seed, int(1e9 * sum(design.values()))])
    return dict(zip(["cost", "first", "second", "third"], rng.standard_t(3, 4), strict=True))


def systems():
    """Return the systems by name."""
    stock, network = warehouse.warehouse(), queue_network.queue_network()
    products = {f"cost_{p}": [f"target_{p}"] for p in warehouse.PRODUCTS}
    stations = list(queue_network.ROUTES)
    servers, speeds = ([f"{name}_{s}" for s in stations] for name in ("servers", "speed"))
    queues, uses = ([f"{name}_{s}" for s in stations] for name in ("waiting", "utilisation"))
    charges = [f"{name}_cost" for name in ("staffing", "speed", "congestion", "imbalance")]
    # Every station but the first is fed by all of the others.
    flows = [*network.variables, *queues, *uses]
    clinic = runpy.run_path(str(Path(__file__).parents[1] / "examples/clinic/clinic.py"))
    nurses, doctors = ([f"{r}_{s}" for s in clinic["SHIFTS"]] for r in ("nurses", "doctors"))
    return {
        "warehouse": System(stock.simulate, stock.variables, products | {"cost": [*products]}),
        "queue": System(
            network.simulate,
            network.variables,
            {"cost": charges + queues, "staffing_cost": servers, "speed_cost": servers + speeds},
            dict.fromkeys([*queues[1:], *uses[1:], *charges[2:]], flows)
            | {name: ["servers_1", "speed_1", queues[0], uses[0]] for name in (queues[0], uses[0])},
            tuple(network.constraints),
        ),
        "clinic": System(
            clinic["simulate"],
            {name: sw.Integer(1, 6) for name in nurses + doctors},
            {
                "cost": [*nurses, *doctors, "overtime"],
                "wait": ["nurse_wait", "doctor_wait"],
                "nurse_wait": nurses,
                "doctor_wait": doctors,
                "overtime": ["doctors_evening"],
            },
            {
                "doctor_wait": [*nurses, "nurse_wait"],
                "overtime": [*nurses, *doctors, "nurse_wait", "doctor_wait", "wait"],
            },
            ("wait <= 20",),
        ),
        "chain": System(
            chain,
            UNIT,
            {
                "load": ["a", "b"],
                "delay": ["load", "c"],
                "energy": ["c", "d"],
                "cost": ["delay", "energy"],
            },
        ),
        "product": System(
            product,
            UNIT,
            {
                "volume": ["a", "b"],
                "margin": ["a", "c"],
                "revenue": ["volume", "margin"],
                "spending": ["b", "d"],
                "cost": ["revenue", "spending"],
            },
        ),
        "shared weather": System(
            shared_weather,
            UNIT,
            {"heating": ["a", "b"], "repairs": ["c", "d"], "cost": ["heating", "repairs"]},
        ),
        "pure noise": System(pure_noise, UNIT, {}),
    }
