"""A day at a help desk whose callers hang up. Its three parameters arrive beside the design."""

import heapq
import random
from typing import Any

MINUTES, CALLS_A_MINUTE = 720, 1.5


def simulate(design: dict[str, Any], seed: int) -> dict[str, float]:
    """The mean wait in minutes, the share of callers lost, and the day's cost."""
    rng, agents, callback = random.Random(seed), design["agents"], design["callback"]
    service = design["service"] * (1 + design["crowding"] * (agents - 3))
    free, now, waits, lost = [0.0] * agents, 0.0, [], 0
    while (now := now + rng.expovariate(CALLS_A_MINUTE * (1 - callback))) < MINUTES:
        wait, patience = max(free[0] - now, 0), rng.expovariate(1 / design["patience"])
        waits.append(min(wait, patience))
        length = rng.expovariate(1 / service)
        if wait > patience:
            lost += 1
        else:
            heapq.heapreplace(free, now + wait + length)
    cost = 150 * agents + 5000 * callback**2 + 4 * lost + 0.2 * sum(waits)
    return {"cost": cost, "wait": sum(waits) / len(waits), "lost": lost / len(waits)}
