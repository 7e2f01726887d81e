"""A day at a depot: lorries queue for loading bays, and some days are far busier than others."""

import heapq
import random

MINUTES, LORRIES_PER_MINUTE = 480, 0.2
BAY, LOADER, WAITING_MINUTE = 150, 90, 0.6


def simulate(design, seed):
    """Return the day's cost, and the mean wait of its lorries in minutes."""
    rng = random.Random(seed)
    rate = LORRIES_PER_MINUTE * rng.lognormvariate(0, 0.3)
    bays, loaders = design["bays"], design["loaders"]
    loading = 8 + 16 * bays / loaders
    free_at, now, waits = [0.0] * bays, 0.0, []
    while (now := now + rng.expovariate(rate)) < MINUTES:
        start = max(now, free_at[0])
        heapq.heapreplace(free_at, start + loading * rng.gammavariate(4, 0.25))
        waits.append(start - now)
    return {
        "cost": BAY * bays + LOADER * loaders + WAITING_MINUTE * sum(waits),
        "wait": sum(waits) / max(len(waits), 1),
    }
