"""A shop orders stock each morning for a week, and does not know the day's demand until evening."""

import simwright as sw

SHELF, CASE = 20, 4
DEMAND = (2, 2, 3, 3, 6, 8, 3)  # The mean of each day, from Monday.
DELIVERY, UNIT, HOLDING, LOST_SALE = 10, 1, 1, 8


def actions(state):
    """Whole cases, as many as fit on the shelf."""
    day, stock = state
    return range(0, SHELF - stock + 1, CASE) if day < len(DEMAND) else []


def settle(state, order, demand):
    """The next morning's state, and the day's cost."""
    day, stock = state
    left = stock + order - demand
    cost = DELIVERY * (order > 0) + UNIT * order + max(HOLDING * left, -LOST_SALE * left)
    return (day + 1, max(left, 0)), cost


def step(state, order, rng):
    """A day whose demand is Poisson."""
    return settle(state, order, int(rng.poisson(DEMAND[state[0]])))


def habit(state, actions, rng):
    """Today's rule: two cases whenever less than one is left."""
    return 2 * CASE if state[1] < CASE else 0


game = sw.Game(actions, step, start=(0, 0), rollout=habit, minimize=True)

if __name__ == "__main__":
    decision = sw.TreeSearch(game).decide(game.start, deadline=0.5)
    print(f"Order {decision.action}, after {decision.simulations:,} simulations.")
    for option in decision.options:
        print(
            f"{option.action:>3}: {option.value:.1f} ± {option.doubt:.1f}, {option.visits} visits"
        )
