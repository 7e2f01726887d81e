"""How often the 95% interval of a whole run holds the true mean of the design that it picked.

Each run searches 200 nearly equal designs, so that luck decides the best observation. The width
is compared with that of a t interval on the same confirming replications.
"""

import math
import statistics

import numpy as np
from harness import measured, print_table
from scipy import stats

import simwright as sw

RUNS = 400
NOISES = {
    "normal": lambda rng: rng.normal(),
    "exponential": lambda rng: rng.exponential() - 1,
    "lognormal": lambda rng: rng.lognormal() - math.exp(0.5),
}


def true_mean(design):
    return 0.001 * design["plan"]


def one_run(noise, budget, seed):
    seen = []

    def simulate(design, seed):
        seen.append(true_mean(design) + NOISES[noise](np.random.default_rng(seed)))
        return seen[-1]

    variables = {"plan": sw.Integer(1, 200)}
    answer = sw.optimize(
        simulate, variables, minimize="cost", budget=budget, method="random", seed=seed
    )
    estimate = answer.estimate
    sample = seen[-estimate.replications :]
    low, high = stats.t.interval(0.95, len(sample) - 1, np.mean(sample), stats.sem(sample))
    truth = true_mean(answer.design)
    return (
        estimate.low <= truth <= estimate.high,
        low <= truth <= high,
        (estimate.high - estimate.low) / (high - low),
    )


def measure(noise, budget):
    ours, plain, widths = zip(*(one_run(noise, budget, seed) for seed in range(RUNS)), strict=True)
    return {
        "coverage": float(np.mean(ours)),
        "t_coverage": float(np.mean(plain)),
        "mean_width": statistics.fmean(widths),
        "most_width": max(widths),
    }


def main():
    cases = [{"noise": noise, "budget": budget} for noise in NOISES for budget in (50, 100, 200)]
    print_table(
        [
            "Noise",
            "Confirming replications",
            "Coverage",
            "A t interval's",
            "Width over t: mean",
            "most",
        ],
        [
            [
                r["noise"],
                r["budget"] // 10,
                f"{r['coverage']:.1%}",
                f"{r['t_coverage']:.1%}",
                f"{r['mean_width']:.2f}",
                f"{r['most_width']:.2f}",
            ]
            for r in measured("intervals", cases, measure)
        ],
    )


if __name__ == "__main__":
    main()
