"""The example shop against dynamic programming: the search's regret, and its own value's bias.

Regret is the exact expected cost of the chosen order above that of the best one, in every state
from Monday to Saturday with up to 11 in stock.
"""

import sys
import time
from pathlib import Path

from harness import mean_and_error, measured, print_table

import simwright as sw

sys.path.insert(0, str(Path(__file__).parents[1] / "examples" / "inventory"))
import exact
import shop

STATES = [(day, stock) for day in range(6) for stock in range(12)]


def regret(state, order):
    return exact.cost_of(state, order) - exact.best(state)


def measure(method, simulations):
    search, begun = sw.TreeSearch(shop.game, method=method), time.process_time()
    made = [search.decide(s, simulations=simulations, seed=seed) for seed, s in enumerate(STATES)]
    speed = len(made) * simulations / (time.process_time() - begun)
    pairs = list(zip(STATES, made, strict=True))
    return {
        "regret": mean_and_error([regret(state, own.action) for state, own in pairs]),
        "bias": mean_and_error([own.value - exact.cost_of(s, own.action) for s, own in pairs], 1),
        "speed": int(round(speed, -2)),
    }


if __name__ == "__main__":
    cases = [{"method": m, "simulations": n} for n in (100, 2000) for m in ("ucb", "ocba", "auto")]
    header = ["Method", "Simulations", "Regret", "Bias of the value", "Simulations a second"]
    print_table(header, [row.values() for row in measured("tree_inventory", cases, measure)])
    print("The habit:", mean_and_error([regret(s, shop.habit(s, [], None)) for s in STATES]))
    print("The week's optimum:", round(exact.best(shop.game.start), 2))
