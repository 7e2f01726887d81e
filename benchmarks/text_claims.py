"""Counts how often `simwright.optimize` claims that a text is better, and checks its estimate.

python benchmarks/text_claims.py

A scripted proposer offers five wordings in a random order. Either all equal the start, or one is
better by a standard deviation of a score. No noise is shared between texts, so common seeds do not
help.
"""

import random
import statistics

from harness import mean_and_error, measured, print_table

import simwright as sw

# The scores, the budget and the number of runs.
CASES = [
    ("normal", 100, 500),
    ("normal", 60, 200),
    ("normal", 200, 100),
    ("pass or fail", 100, 100),
]
RUNS_PER_ROW = 50


def run(scores, budget, is_better, seed):
    def true(text):
        gain = is_better and text == "best"
        return 0.3 + 0.46 * gain if scores == "pass or fail" else float(gain)

    def simulate(design, seed):
        rng, mean = random.Random(f"{seed}{design}"), true(design["text"])
        return float(rng.random() < mean) if scores == "pass or fail" else rng.gauss(mean, 1)

    offers = random.Random(seed).sample(["best", *"abcd"], 5)
    roles = {"text_proposer": lambda request: offers.pop() if offers else None}
    variables = {"text": sw.Text(start="start")}
    answer = sw.optimize(
        simulate, variables, maximize="score", budget=budget, seed=seed, roles=roles
    )
    estimate, value = answer.estimate, true(answer.design["text"])
    return answer.text.improved, estimate.low <= value <= estimate.high, estimate.mean - value


def measure(scores, budget, is_better, first):
    runs = [run(scores, budget, is_better, seed) for seed in range(first, first + RUNS_PER_ROW)]
    claimed, covered, excess = zip(*runs, strict=True)
    return {
        "claimed": sum(claimed),
        "covered": sum(covered),
        "excess": [round(e, 3) for e in excess],
    }


def line(scores, budget, runs):
    claims, covered, excess = [], [], []
    for is_better in (False, True):
        task = {"scores": scores, "budget": budget, "is_better": is_better}
        cases = [task | {"first": first} for first in range(0, runs, RUNS_PER_ROW)]
        rows = measured("text_claims", cases, measure)
        claims.append(f"{sum(row['claimed'] for row in rows) / runs:.1%}")
        covered += [row["covered"] / RUNS_PER_ROW for row in rows]
        excess += [value for row in rows for value in row["excess"]]
    return (
        scores,
        budget,
        runs,
        *claims,
        f"{statistics.fmean(covered):.1%}",
        mean_and_error(excess, 3),
    )


if __name__ == "__main__":
    header = ["Scores", "Budget", "Runs", "Claims, all equal", "Claims, one better"]
    print_table([*header, "Coverage", "Optimism"], (line(*case) for case in CASES))
