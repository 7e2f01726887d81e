"""Descents that stop by their own samples, with no free test of success, as real runs do.

python benchmarks/gradient_unaided.py
"""

from functools import partial
from pathlib import Path

from gradient_episodes import EPISODES, PROBLEMS, SEEDS, calls_cell, row_of, with_policy, with_rule
from harness import measured, print_table, where

from simwright.tools.descent.policy_file import parse_policy, read_policy_text

METHODS = {"lgso": PROBLEMS, "default": PROBLEMS, "shipped policy": ("three-hump", "rosenbrock")}


def unaided(problem, inputs, method, seed, episodes):
    player = partial(with_rule, method)
    if method == "shipped policy":
        player = partial(with_policy, parse_policy(read_policy_text(problem, Path()), problem))
    return row_of(partial(player, test_samples=0), problem, inputs, seed, episodes)


def cell(rows):
    if not rows:
        return ""
    return f"{calls_cell(rows)}, {sum(row['truly_reached'] for row in rows)} true"


if __name__ == "__main__":
    cases = [
        {
            "problem": problem,
            "inputs": "fixed",
            "method": method,
            "seed": seed,
            "episodes": EPISODES,
        }
        for method, problems in METHODS.items()
        for problem in problems
        for seed in SEEDS
    ]
    rows = measured("gradient_unaided", cases, unaided)
    lines = [[m, *(cell(where(rows, method=m, problem=p)) for p in PROBLEMS)] for m in METHODS]
    print_table(["Method", *PROBLEMS], lines)
