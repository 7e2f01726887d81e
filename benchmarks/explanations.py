"""Counts the false and the missed causes in `explain_result`, on simulators whose causes are known.

python benchmarks/explanations.py [SEEDS]
"""

import random
import sys
from collections.abc import Callable

import simwright as sw
from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.tools.search.evidence import variables_with_effect

VARIABLES = {"a": sw.Real(0, 1), "n": sw.Integer(1, 8), "idle": sw.Real(0, 1)}
VARIABLES |= {"label": sw.Choice(["x", "y", "z"])}
BUDGET = 60


def shared_noise(design: Design, seed: int) -> float:
    """Return noise that depends on the seed alone."""
    return random.Random(seed).gauss(0, 1)


def separate_noise(design: Design, seed: int) -> float:
    """Return heavy-tailed noise that no two designs share."""
    rng = random.Random(f"{seed}{design}")
    return rng.gauss(0, 1) / rng.gammavariate(1.5, 1) ** 0.5


def newsvendor(design: Design, seed: int) -> float:
    """Return a loss with a kink whose place depends on the seed."""
    stock = 50 + 100 * design["a"]
    return float(1.5 * stock - 4 * min(stock, random.Random(seed).gauss(100, 10)))


def bowl(design: Design, seed: int) -> float:
    """Return a smooth loss of two variables, with a little noise."""
    loss = 20 * (design["a"] - 0.3) ** 2 + 0.3 * (design["n"] - 5) ** 2
    return float(loss + 0.3 * separate_noise(design, seed))


def queue(design: Design, seed: int) -> float:
    """Return a skewed loss of two variables that interact."""
    wait = random.Random(seed).lognormvariate(0, 0.3) * 30 / (design["n"] * (0.3 + design["a"]))
    return float(wait + 2 * design["n"] + 5 * design["a"])


CAUSES = {
    shared_noise: set(),
    separate_noise: set(),
    newsvendor: {"a"},
    bowl: {"a", "n"},
    queue: {"a", "n"},
}


def causes_found(simulate: Callable[[Design, int], float], seed: int) -> set[str]:
    """Run the default search, and return the variables that its explanation would name."""
    rows = []

    def record(event: Design) -> None:
        if event["type"] == "replication":
            rows.append((event["design"], event["seed"], event["outputs"]["loss"]))

    sw.optimize(simulate, VARIABLES, minimize="loss", budget=BUDGET, seed=seed, progress=record)
    return {*variables_with_effect(Space(VARIABLES), *zip(*rows, strict=True))}


def main(seeds: int) -> None:
    """Print a row for each simulator."""
    print("| Simulator | Runs that name a false cause | True causes named |\n|---|---|---|")
    for simulate, true in CAUSES.items():
        found = [causes_found(simulate, seed) for seed in range(seeds)]
        false, named = sum(bool(f - true) for f in found), sum(len(f & true) for f in found)
        print(f"| `{simulate.__name__}` | {false} of {seeds} | {named} of {seeds * len(true)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
