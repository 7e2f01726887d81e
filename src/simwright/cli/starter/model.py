"""A bakery's week. Replace it with your own simulator."""

import random
from typing import Any


def simulate(design: dict[str, Any], seed: int) -> dict[str, float]:
    """One replication. Draw every random number from `seed`, so that designs compare fairly."""
    rng = random.Random(seed)
    demands = [max(0.0, rng.gauss(220 - 32 * design["price"], 20)) for _day in range(7)]
    sold = sum(min(demand, design["loaves"]) for demand in demands) / 7
    return {
        "profit": sold * design["price"] - 1.2 * design["loaves"],
        "waste": design["loaves"] - sold,
    }
