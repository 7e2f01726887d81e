"""A depot keeps spare pumps for a fleet, and has the broken ones repaired."""

import heapq
import random

DAYS, FAILURES_PER_DAY = 365, 0.8
# The mean days for a repair, and its price, in each kind of contract.
CONTRACTS = {"standard": (6.0, 0.10), "express": (4.0, 0.35)}
# Costs in thousands of dollars a year.
SPARE, BENCH = 9.0, 22.0


def simulate(design, seed):
    """Return a year's cost, and the days for which a vehicle waits for a pump on average."""
    rng = random.Random(seed)
    repair_days, price = CONTRACTS[design["contract"]]
    benches = [0.0] * design["benches"]  # When each bench is next free.
    shelf = [0.0] * design["spares"]  # When each pump is next ready.
    now, waits = 0.0, []
    while (now := now + rng.expovariate(FAILURES_PER_DAY)) < DAYS:
        repaired = max(now, heapq.heappop(benches)) + repair_days * rng.gammavariate(3, 1 / 3)
        heapq.heappush(benches, repaired)
        waits.append(max(heapq.heappushpop(shelf, repaired) - now, 0.0))
    cost = SPARE * design["spares"] + BENCH * design["benches"] + price * len(waits)
    return {"cost": cost, "wait": sum(waits) / len(waits)}
