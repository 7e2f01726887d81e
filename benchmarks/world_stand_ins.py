"""What stand-ins save, and what they cost in the quality of the pick.

The agents are scripted models: each answers as its rule does, with random numbers of its own, plus
normal noise of 5% of each numeric action's range. They are called in this process, with no prompt
and no journal. Run `python benchmarks/world_stand_ins.py`, and name cases to measure only those.
"""

import dataclasses
import functools
import statistics
import sys
from pathlib import Path

import numpy as np
from comparison.verdicts import difference, interval
from harness import measured, print_table, where
from scipy.optimize import minimize
from scipy.special import expit, ndtr
from threadpoolctl import threadpool_limits
from world_search import Player, search_by

import simwright as sw
from simwright.agents.worlds.actions import validated_move
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.contest import contest
from simwright.agents.worlds.supply_chain import supply_chain
from simwright.core.contract import Request
from simwright.core.persona import CastList
from simwright.core.problem import Problem
from simwright.core.seeds import RESERVED_STREAMS
from simwright.kinds.world.stand_ins import LearnedStandIns
from simwright.runtime.journal import Journal
from simwright.runtime.worlds import load_world
from simwright.tools.confirmation.long_runs import RoundOutputs, estimate_long_runs

NOISE = 0.05
# Seeds below this one, and those from 101 up, were seen while the method was tuned.
FIRST_SEED = 31
JUMPS = ("cliff", "oblique", "bonus", "far")
# Each case's world, its budget, and its seeds with stand-ins. Twice as many are run without.
CASES = {
    "supply-600": ("supply", 600, 10),
    "supply-2000": ("supply", 2000, 8),
    "contest-600": ("contest", 600, 10),
    "contest-2000": ("contest", 2000, 12),
    **{name: (name, 600, 5) for name in JUMPS},
    "congestion": ("congestion", 400, 3),
}
# Each pick in a world with a jump is confirmed this often, on fresh runs.
CONFIRMATIONS = 4


class ScriptedCast(Cast):
    """Plays every seat as a scripted model, and counts its calls."""

    def __init__(self, world, seed):
        super().__init__(world, CastList(), seed)
        self.roles, self.rng, self.calls = world.roles, np.random.default_rng([seed, 1]), 0

    def is_rule(self, agent):
        return False

    def act(self, agent, view, context):
        role, self.calls = self.roles[agent.role], self.calls + 1
        implied = {key: view._scene.environment[key] for key in role.rule_sees}
        chosen = dict(role.rule(dataclasses.replace(view, sees={**view.sees, **implied}), self.rng))
        for name, kind in role.actions.items():
            if isinstance(kind, sw.Real):
                chosen[name] += NOISE * (kind.high - kind.low) * self.rng.standard_normal()
        return validated_move(role, view, chosen, "scripted")


def supply_loss(tax, subsidy):
    """The long-run loss under the scripted models, from 3,000 chains on shared noise."""
    wholesale, investment, price, budget, quantity, unit, losses = 7, 2, 11, 20, 10, 8, []
    noise = np.random.default_rng(0).standard_normal((10, 11, 1500))

    def move(last, target, own, added, low, high):
        by_rule = np.clip(last + 0.9 * (target - last) + own, low, high)
        return np.clip(by_rule + NOISE * (high - low) * added, low, high)

    for z in np.concatenate([noise, -noise], axis=2):
        investment = move(investment, 1 + 8 * tax, 0.2 * z[0], z[6], 0, 10)
        wholesale = move(wholesale, 6 + 4 * tax, 0.1 * z[1], z[7], 2, 15)
        unit = move(unit, 8, 0.1 * z[2], 0, 3, 20)
        unit = unit - 0.35 * np.log1p(investment) * (unit - 3)
        price = move(price, wholesale + 4, 0.1 * z[3], z[8], 2, 25)
        budget = move(budget, 20 + 5 * (1 - unit / 8), z[4], z[9], 15, 30)
        advert = np.minimum(budget // 5 * 5, 25)
        top = 18 + (1 - unit / 8) * advert / 4
        aim = top - price + subsidy
        worth = top - move(quantity, aim, 0.3 * z[5], 0, 0, 30) / 2
        quantity = move(quantity, aim, 0.3 * z[5], z[10], 0, 30)
        spending = (subsidy - tax * unit) * quantity
        welfare = (worth - 2) * quantity + spending - 5 * investment - advert
        penalty = np.where(spending > 0, 0.02, 0.01) * spending**2
        losses.append(penalty + 0.2 * (unit * quantity) ** 1.2 - welfare)
    return np.mean(losses[3:])


def contest_loss(fee, reserve, shared):
    """Minus the scripted models' expected total effort, over all abilities and attributes."""
    grid = np.linspace(1.005, 1.995, 100), range(1, 8), range(1, 8), range(4)
    ability, risk, drive, reflection = np.ix_(*grid)
    pot, cap = 100 + fee * (1 + 2 * (shared + 10) / (shared + fee + 10)), ability * (300 - fee)
    effort = np.clip((0.55 + 0.05 * drive) * ability * (ability - 1) * pot, reserve, cap)

    def rivals_below(level):
        return 1 - np.exp(-((level / (80 + fee)) ** 2))

    def above_zero(mean, spread=NOISE * 600):
        density = np.exp(-((mean / spread) ** 2) / 2) / np.sqrt(2 * np.pi)
        return mean * ndtr(mean / spread) + spread * density

    weight, noise = 1.3 - 0.05 * risk, 12 - 2 * reflection
    gain = rivals_below(effort) * (pot + 5 * drive) - weight * (fee + effort / ability) - 10
    compete = np.exp(gain / noise) * (effort >= reserve)
    idle = np.exp((shared * rivals_below(reserve) - weight * fee - 20) / noise)
    spent = compete * (above_zero(effort) - above_zero(effort - cap)) + idle * above_zero(0)
    return -3 * np.mean(spent / (compete + idle + 1))


def demand(jump, price, service):
    """What a customer comes to buy. It jumps beside the optimum, or far from it."""
    usual = 3 + 5 * service - 2 * price
    return {
        "cliff": np.where(price > 0.6, 0.2 * usual, usual),
        "oblique": np.where(price - service > 0.1, 0.3 * usual, usual),
        "bonus": np.where((price > 0.7) & (service < 0.45), usual + 3, usual),
        "far": np.where(price + service > 1.55, 0.2 * usual, usual),
    }[jump]


def shop_loss(price, service, bought):
    return 8 * service**2 + 4 * service + 2 * price**2 - (1 + 2.5 * price) * bought


def shop(jump):
    """Two customers, who move most of the way to their demand in each round."""

    def buy(view, rng):
        return {
            "bought": 0.2 * view.last.action["bought"] + 0.8 * float(demand(jump, **view.design))
        }

    def score(scene):
        bought = statistics.fmean(action["bought"] for action in scene.actions.values())
        return {"loss": shop_loss(**scene.design, bought=bought)}

    # The range reaches below zero, so that the noise is hardly ever clipped.
    actions, variables = (
        {"bought": sw.Real(-1.5, 8.5)},
        dict.fromkeys(["price", "service"], sw.Real(0, 1)),
    )
    role = sw.AgentRole(count=2, actions=actions, rule=buy, initial={"bought": 3.0})
    start = {"price": 0.2, "service": 0.3}
    return sw.World(
        roles={"customer": role}, variables=variables, score=score, objective="loss", start=start
    )


def congestion_loss(cast, toll):
    """The long-run cost for this cast's commuters, from 300 chains on shared noise."""
    people = [agent.attributes for agent in cast.seat(0).values()]
    value, train = np.array([(p["hourly_value"] / 60, p["train_minutes"]) for p in people]).T
    rng, drives, costs = np.random.default_rng(0), np.ones((300, len(people)), bool), []
    road = np.full((300, 1), 65.0)
    for _ in range(60):
        prefers = rng.random(drives.shape) < expit(value * (train - road) - toll)
        drives = np.where(rng.random(drives.shape) > 0.25, drives, prefers)
        road = 15 + 50 * drives.mean(axis=1, keepdims=True) ** 2 * rng.lognormal(0, 0.1, (300, 1))
        costs.append(3 + (np.where(drives, road, train) * value).mean())
    return np.mean(costs[20:])


@functools.cache
def built(name):
    """A world, its true loss given a cast and a design's values, and the lowest, if fixed."""
    if name in JUMPS:
        grid = np.meshgrid(*[np.linspace(0, 1, 1001)] * 2)

        def loss(_, *design):
            return shop_loss(*design, demand(name, *design))

        return shop(name), loss, loss(None, *grid).min()
    if name == "congestion":
        folder = Path(__file__).parents[1] / "examples" / "congestion"
        return (
            load_world("world.py:congestion", {"commuters": 10}, folder).world,
            congestion_loss,
            None,
        )
    world, truth, near = {
        "supply": (supply_chain(), supply_loss, [0.43, 4.4]),
        "contest": (contest(), contest_loss, [29, 156, 47]),
    }[name]
    lowest = minimize(lambda v: truth(*v), near, method="Nelder-Mead", tol=0.005).fun
    return world, lambda _, *design: truth(*design), lowest


def measure(case, stand_ins, seed):
    name, budget, _ = CASES[case]
    world, loss, lowest = built(name)
    cast, rounds = ScriptedCast(world, seed), budget - budget // 10
    player = Player(world, seed, cast=cast)
    with Journal(None) as journal:
        build = functools.partial(
            LearnedStandIns, player.engine, records=journal, key="", seed=seed
        )
        (design,), optimizer = search_by(player, "auto", rounds, (), build if stand_ins else None)
    truth = float(loss(cast, *design.values()))
    if lowest is None:
        lowest = min(loss(cast, toll) for toll in range(21))
    row = {"gap": round(truth - float(lowest), 3), "calls": cast.calls}
    if stand_ins:
        row["dropped"] = bool(optimizer.stand_in_use(0).dropped)
    if stand_ins and name in JUMPS:
        problem, row["covered"] = Problem(player.space, "loss"), 0
        for index in range(CONFIRMATIONS):
            run = player.run(Request(design, stream=RESERVED_STREAMS, steps=budget // 10), index)
            found = estimate_long_runs(problem, [RoundOutputs.from_results([run], ["loss"])])
            row["covered"] += bool(found.estimate.low <= truth <= found.estimate.high)
    return row


def main(cases):
    keys = [
        {"case": case, "stand_ins": stand_ins, "seed": seed}
        for index, seed in enumerate(range(FIRST_SEED, FIRST_SEED + 40), 1)
        for case in cases
        for stand_ins in (False, True)
        if index <= CASES[case][2] * (1 if stand_ins else 2)
    ]
    rows, lines = measured("world_stand_ins", keys, measure), []
    for case in cases:
        sides = [where(rows, case=case, stand_ins=stand_ins) for stand_ins in (False, True)]
        gaps = [[row["gap"] for row in side] for side in sides]
        calls = [statistics.fmean(row["calls"] for row in side) for side in sides]
        cells = [f"{interval(side).text(2)} ({statistics.median(side):.2f})" for side in gaps]
        change = difference(gaps[1], gaps[0]).text(2, "+")
        dropped = f"{sum(row['dropped'] for row in sides[1])} of {len(sides[1])}"
        lines.append([case, *cells, change, f"{calls[1] / calls[0]:.0%}", dropped])
    print_table(["Case", "Without", "With stand-ins", "Difference", "Calls", "Dropped"], lines)
    if covered := [row["covered"] for row in rows if "covered" in row]:
        print(f"Intervals that hold the truth: {sum(covered)} of {CONFIRMATIONS * len(covered)}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:] or [*CASES])
