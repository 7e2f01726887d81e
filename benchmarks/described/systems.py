"""The twelve systems, each with a description, a true value and the best value known.

    task = load("kiln")
    answer = sw.optimize(task.simulate, **task.keywords | {"budget": 50}, seed=1)
    task.score(answer.design), task.best

Four are standard test problems, four are from `comparison.further`, and four are in `invented.py`.
`python benchmarks/described_best.py` finds the best values.
"""

import json
import tomllib
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from comparison import further, suite
from comparison.suite import FIRST_FRESH_SEED, Task

import simwright as sw
from described import invented
from simwright.problems import queue_network, warehouse

SYSTEMS = {
    "warehouse": "Warehouse, total only",
    "queue": "Queue network, total only",
    "san": "SAN-1",
    "sscont": "SSCONT-1",
    "maintenance": "Replacement ages",
    "pricing": "Prices",
    "appointments": "Appointments",
    "epidemic": "Epidemic",
    "kiln": "Pottery kiln (invented)",
    "oysters": "Oyster farm (invented)",
    "forum": "Forum moderation (invented)",
    "bats": "Wind farm and bats (invented)",
}
# These also have a description that is wrong on purpose.
MISDESCRIBED = ("warehouse", "san", "pricing", "oysters")
BEST = {"warehouse": 21.8186, "queue": 88.9, "san": 18.04, "sscont": 516.3, "maintenance": 12.596}
BEST |= {"pricing": 958.8, "appointments": 108.3, "epidemic": 513.2, "kiln": 1253.1}
BEST |= {"oysters": 117.66, "forum": 1690.3, "bats": 5303.5}
TRUE_REPLICATIONS = 2000
_SAN_ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5)]
_SAN_ARCS += [(4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9)]


@cache
def load(name, description="honest", recorded=False):
    """The task of a name in `SYSTEMS`, whose description is "honest", "wrong" or "none".

    If `recorded`, its formulas come from a model's recorded reply to that description. A recorded
    revision is never replayed. It was written from the results of one run, and would hand those to
    every other run for nothing.
    """
    task = _TASKS[name]()
    texts = tomllib.loads(Path(__file__).with_name("descriptions.toml").read_text()).get(name, {})
    texts = {"none": "", "honest": task.keywords.get("description")} | texts
    keywords = task.keywords | {"description": texts[description]}
    if recorded:
        recording = json.loads(recording_path(name, description).read_text())
        keywords["recorded_replies"] = recording | {"revision": None}
    return replace(task, keywords=keywords, best=BEST[name])


def recording_path(name, description):
    """The file with a model's replies about a system. The warehouse's ships with a demo."""
    if (name, description) == ("warehouse", "honest"):
        return Path(sw.__file__).parent / "cli" / "demos" / "warehouse.json"
    return Path(__file__).parent / "replies" / f"{name}{'-wrong' * (description == 'wrong')}.json"


def _total_only(name, builtin):
    task = suite.load(name)
    told = {"description": builtin.description, "outputs": {"cost": builtin.outputs["cost"]}}
    return replace(task, keywords=task.keywords | told)


def _explained(task, meanings, unit=""):
    """The task with a meaning for each variable."""
    pairs = zip(task.keywords["variables"].items(), meanings, strict=True)
    variables = {name: replace(v, description=text, unit=unit) for (name, v), text in pairs}
    return replace(task, keywords=task.keywords | {"variables": variables})


def _further(name, meaning, unit=""):
    task = further.load(name, 0)
    count = len(task.keywords["variables"])
    return _explained(task, [meaning.format(number + 1) for number in range(count)], unit)


# SimOpt runs these two, and its models are written again over arrays only to find true values.


def _san():
    def means(design):
        lengths = np.array(list(design.values()))
        draws = np.random.default_rng(FIRST_FRESH_SEED).exponential(size=(13, 20_000))
        reached = np.zeros((10, 20_000))
        for (start, end), duration in zip(_SAN_ARCS, lengths[:, None] * draws, strict=True):
            reached[end] = np.maximum(reached[end], reached[start] + duration)
        return {"objective": float(reached[9].mean() + (1 / lengths).sum())}

    meanings = [f"mean duration of the task from node {a} to node {b}" for a, b in _SAN_ARCS]
    return _explained(replace(suite.load("san"), means=means), meanings)


def _sscont():
    def means(design):
        reorder, up_to = design["x1"], design["x1"] + design["x2"]
        rng, runs = np.random.default_rng(FIRST_FRESH_SEED), np.arange(TRUE_REPLICATIONS)
        demands, leads = rng.exponential(100, (120, len(runs))), rng.poisson(6, (120, len(runs)))
        stock, position = np.full((2, len(runs)), float(reorder))
        arriving, cost = np.zeros((200, len(runs))), np.zeros(len(runs))
        for day, (demand, lead) in enumerate(zip(demands, leads, strict=True)):
            stock = stock + arriving[day]
            late = np.clip(demand - stock, 0, demand)
            stock, position = stock - demand, position - demand
            order = np.where(position < reorder, up_to - position, 0)
            position = position + order
            arriving[day + 1 + lead, runs] += order
            if day >= 20:
                cost += 4 * late + stock.clip(min=0) + 36 * (order > 0) + 2 * order
        return {"objective": float(cost.mean() / 100)}

    meanings = ["the reorder point s", "S - s, the gap up to the order-up-to level"]
    return _explained(replace(suite.load("sscont"), means=means), meanings, "units")


def _invented(function, variables, fallback=None, replications=TRUE_REPLICATIONS, **keywords):
    def simulate(design, seed):
        outputs = function(design, np.random.default_rng(seed), 1)
        return {name: float(values[0]) for name, values in outputs.items()}

    def means(design):
        outputs = function(design, np.random.default_rng(FIRST_FRESH_SEED), replications)
        return {name: float(values.mean()) for name, values in outputs.items()}

    return Task(
        simulate, {"variables": variables, "budget": 100, **keywords}, means, None, fallback
    )


def _kiln():
    variables = {
        "pots": sw.Integer(20, 120, description="pots in the kiln"),
        "ramp": sw.Real(40, 300, unit="degrees C per hour", description="rate of heating"),
        "peak": sw.Real(1120, 1320, unit="degrees C"),
        "soak": sw.Real(0, 180, unit="minutes", description="time held at the peak"),
        "damper": sw.Real(0, 1, description="0 is shut and 1 is open"),
        "glaze": sw.Choice(["ash", "celadon", "slip"]),
    }
    outputs = {
        "profit": "per firing",
        "cracked": "share of pots that crack",
        "misfired": "share of pots whose glaze is under- or over-fired",
        "fuel": "cost of the gas",
    }
    return _invented(invented.kiln, variables, maximize="profit", outputs=outputs)


def _oysters():
    variables = {
        "density": sw.Integer(50, 3000, unit="oysters per bag", description="seed put in"),
        "depth": sw.Real(0.2, 5, unit="metres"),
        "tumbles": sw.Real(0, 8, unit="times a month"),
        "months": sw.Integer(8, 40, description="time until harvest"),
        "mesh": sw.Real(3, 20, unit="millimetres", description="size of the holes"),
    }
    return _invented(invented.oysters, variables, maximize="profit")


def _forum():
    variables = {
        "strictness": sw.Real(0, 1, description="of the filter"),
        "moderators": sw.Integer(0, 12),
        "appeals": sw.Real(0, 1, description="share of moderators' time spent on appeals"),
        "probation": sw.Real(0, 30, unit="days"),
        "adverts": sw.Real(0, 1500, unit="pounds a week"),
    }
    return _invented(invented.forum, variables, maximize="margin")


def _bats():
    variables = {
        "cut_in": sw.Real(3, 9, unit="metres per second"),
        "warmth": sw.Real(0, 20, unit="degrees C", description="stop only above this"),
        "hours": sw.Real(0, 8, description="stop only this long after dusk; a night has 8"),
        "sound": sw.Real(0, 1, description="loudness of the ultrasound"),
    }
    return _invented(
        invented.bats,
        variables,
        fallback={"cut_in": 9.0, "warmth": 0.0, "hours": 8.0, "sound": 0.0},
        replications=500,
        minimize="loss",
        constraints=["deaths <= 15"],
        outputs={"loss": "pounds per summer", "deaths": "bats killed per summer"},
    )


_TASKS = {
    "warehouse": lambda: _total_only("warehouse", warehouse.warehouse()),
    "queue": lambda: _total_only("queue", queue_network.queue_network()),
    "san": _san,
    "sscont": _sscont,
    "maintenance": partial(_further, "maintenance", "replacement age of part {}", "days"),
    "pricing": partial(_further, "pricing", "price of product {}"),
    "appointments": partial(_further, "appointments", "slot of patient {}", "minutes"),
    "epidemic": partial(_further, "epidemic", "how far measure {} is applied"),
    "kiln": _kiln,
    "oysters": _oysters,
    "forum": _forum,
    "bats": _bats,
}
