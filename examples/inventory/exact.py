"""The shop's true optimum by dynamic programming, to check the search against."""

import math
from functools import cache

import shop


@cache
def cost_of(state, order):
    """The expected cost of the rest of the week, if every later order is the best one."""
    mean, total = shop.DEMAND[state[0]], 0.0
    for demand in range(60):
        after, cost = shop.settle(state, order, demand)
        total += math.exp(-mean) * mean**demand / math.factorial(demand) * (cost + best(after))
    return total


def best(state):
    """The least expected cost of the rest of the week."""
    return min((cost_of(state, order) for order in shop.actions(state)), default=0.0)


if __name__ == "__main__":
    for order in shop.actions(shop.game.start):
        print(f"{order:>3}: {cost_of(shop.game.start, order):.2f}")
