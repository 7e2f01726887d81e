"""Descents that stop by their own samples, and the default under each training loss and preset.

python benchmarks/gradient_variants.py
"""

import statistics
from dataclasses import replace
from functools import partial
from pathlib import Path

from gradient_calls import calls_cell, with_policy, with_rule
from gradient_episodes import EPISODES, PROBLEMS, SEEDS, pooled, row_of
from harness import measured, print_table, where

from simwright.tools.gradient.course import PAPER, SMALL
from simwright.tools.gradient.policy_file import parse_policy, policy_source

SHIPPED = ("three-hump", "rosenbrock")
# The paper's 1,000 steps would let one lost episode take an hour.
PRESETS = {
    "loss": SMALL,
    "outputs": replace(SMALL, fit="outputs"),
    "energy": replace(SMALL, fit="energy"),
    "paper": replace(PAPER, steps=SMALL.steps),
}


def unaided(problem, inputs, method, seed, episodes):
    player = partial(with_rule, method)
    if method == "shipped policy":
        player = partial(with_policy, parse_policy(policy_source(problem, Path()), problem))
    return row_of(partial(player, test_samples=0), problem, inputs, seed, episodes)


def fitted(problem, inputs, method, seed, episodes):
    preset = PRESETS[method]
    player = partial(with_rule, "default", preset=preset)
    return row_of(player, problem, inputs, seed, episodes, preset.samples)


def cases(methods, seeds):
    return [
        {"problem": problem, "inputs": "fixed", "method": method, "seed": seed, "episodes": count}
        for method in methods
        for count in [2 if method == "paper" else EPISODES]
        for problem in (SHIPPED if method == "shipped policy" else PROBLEMS)
        for seed in seeds
    ]


def show(title, rows, note):
    lines = [
        [method, *(f"{calls_cell(own)}, {note(own)}" if own else "" for own in groups)]
        for method in dict.fromkeys(row["method"] for row in rows)
        for groups in [[where(rows, method=method, problem=problem) for problem in PROBLEMS]]
    ]
    print_table([title, *PROBLEMS], lines)


def seconds(rows):
    return f"{statistics.fmean(row['cpu_seconds'] / row['episodes'] for row in rows):.2g} s"


def truly(rows):
    return f"{sum(row['truly_reached'] for row in rows) / len(pooled(rows, 'calls')):.0%} true"


if __name__ == "__main__":
    own_stops = cases(("lgso", "default", "shipped policy"), SEEDS)
    show("No success test", measured("gradient_unaided", own_stops, unaided), truly)
    show("Surrogate", measured("gradient_fits", cases(PRESETS, SEEDS[:1]), fitted), seconds)
