"""Trade-offs between objectives: the hypervolume that each tool's front misses, on true values.

Needs the `bench` extra. Runs that already have a raw row are skipped. The tables cover every row
on file, since the slow peers have fewer seeds.
"""

import argparse
import json
import logging
import time
import warnings

import numpy as np
from comparison.trade_offs import PROBLEMS
from harness import RESULTS, mean_and_error, measured, print_table, where
from scipy.stats import norm

import simwright as sw

SEEDS = 20


def replicate(problem, design, seeds):
    outputs = [problem.simulate(design, int(seed)) for seed in seeds]
    return {name: np.mean([row[name] for row in outputs]) for name in problem.objectives}


def seeds_by_trial(problem, seed, repeats):
    """One replication for each trial has a fresh seed, and several have common ones."""
    seeds = np.random.default_rng(seed).integers(2**31, size=problem.budget)
    return seeds[:, None] if repeats == 1 else [seeds[:repeats]] * (problem.budget // repeats)


def with_optuna(sampler, repeats=1, **options):
    def search(problem, seed):
        import optuna
        from comparison.with_optuna import distributions

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(
            sampler=getattr(optuna.samplers, sampler)(seed=seed, **options),
            directions=["minimize"] * len(problem.objectives),
        )
        for seeds in seeds_by_trial(problem, seed, repeats):
            trial = study.ask(distributions(problem.variables))
            study.tell(trial, list(replicate(problem, trial.params, seeds).values()))
        return [trial.params for trial in study.best_trials]

    return search


def with_ax(repeats):
    def search(problem, seed):
        import torch
        from ax.api.client import Client
        from ax.api.configs import RangeParameterConfig
        from ax.utils.common.logger import set_ax_logger_levels

        set_ax_logger_levels(logging.ERROR)
        torch.manual_seed(seed)
        client = Client(random_seed=seed)
        client.configure_experiment(
            [
                RangeParameterConfig(
                    name, (v.low, v.high), "int" if isinstance(v, sw.Integer) else "float"
                )
                for name, v in problem.variables.items()
            ]
        )
        client.configure_optimization(", ".join(f"-{name}" for name in problem.objectives))
        for seeds in seeds_by_trial(problem, seed, repeats):
            ((index, design),) = client.get_next_trials(1).items()
            client.complete_trial(index, replicate(problem, design, seeds))
        return [design for design, *_ in client.get_pareto_frontier()]

    return search


PEERS = {
    "tpe": with_optuna("TPESampler"),
    # The default population of 50 would leave only two generations.
    "nsga-ii": with_optuna("NSGAIISampler", population_size=16),
    "gp": with_optuna("GPSampler"),
    "gp-common": with_optuna("GPSampler", repeats=3),
    "ax-common": with_ax(repeats=3),
    "ax": with_ax(repeats=1),
}


def missing(problem, designs):
    values = problem.means(np.array([problem.point(design) for design in designs]))
    return round(problem.missing_hypervolume(values), 3)


def holds(problem, point):
    """Whether each of a point's intervals holds the true value, apart from rounding."""
    truths = problem.means(problem.point(point.design)[None])[0]
    pairs = zip(point.estimates.values(), truths, strict=True)
    return [bool(e.low - 1e-9 <= truth <= e.high + 1e-9) for e, truth in pairs]


def width_ratios(problem, points):
    """Each noisy interval's width, over that of a simultaneous one that knows the true variance."""
    z, ratios = norm.ppf(1 - 0.025 / (len(points) * len(problem.objectives))), []
    for point in points:
        results = [problem.sample(problem.point(point.design), seed) for seed in range(400)]
        for estimate, deviation in zip(point.estimates.values(), np.std(results, 0), strict=True):
            if deviation > 1e-9:
                known = 2 * z * deviation / np.sqrt(estimate.replications)
                ratios.append(round(float((estimate.high - estimate.low) / known), 3))
    return ratios


def measure_auto(problem, seed):
    start = time.process_time()
    answer = sw.optimize(
        problem.simulate,
        problem.variables,
        minimize=problem.objectives,
        budget=problem.budget,
        seed=seed,
    )
    seconds = round(time.process_time() - start, 1)
    confirmed = [point for point in answer.front if point.confirmed]
    predicted = [held for p in answer.front if not p.confirmed for held in holds(problem, p)]
    return {
        "missing": missing(problem, [point.design for point in answer.front]),
        "points": len(answer.front),
        "seconds": seconds,
        "missing_confirmed": missing(problem, [point.design for point in confirmed]),
        "confirmed_held": [held for point in confirmed for held in holds(problem, point)],
        "width_ratios": width_ratios(problem, confirmed),
        "predicted_held": [sum(predicted), len(predicted)],
    }


def measure(problem, method, seed):
    task, start = PROBLEMS[problem], time.process_time()
    if method == "auto":
        return measure_auto(task, seed)
    with warnings.catch_warnings(action="ignore"):
        designs = PEERS[method](task, seed)
    seconds = round(time.process_time() - start, 1)
    return {"missing": missing(task, designs), "points": len(designs), "seconds": seconds}


def cell(rows, key="missing"):
    values = [row[key] for row in rows]
    if len(values) < 2:
        return f"{values[0]:.1f} (1 seed)" if values else "not run"
    return mean_and_error(values, 1) + (f" ({len(values)} seeds)" if len(values) < SEEDS else "")


def print_tables(rows):
    def line(label, method, key="missing"):
        own = where(rows, method=method)
        return [label, *(cell(where(own, problem=name), key) for name in PROBLEMS)]

    methods = [method for method in ("auto", *PEERS) if where(rows, method=method)]
    header = ["Method", *(problem.label for problem in PROBLEMS.values())]
    lines = [line(method, method) for method in methods]
    print_table(header, [*lines, line("auto, confirmed points alone", "auto", "missing_confirmed")])
    for key in ("points", "seconds"):
        print_table([key, *header[1:]], [line(method, method, key) for method in methods])
    lines = []
    for name, problem in [*PROBLEMS.items(), (None, None)]:
        if own := where(rows, method="auto", **({"problem": name} if name else {})):
            held = [row["confirmed_held"] for row in own]
            predicted = np.sum([row["predicted_held"] for row in own], axis=0)
            shares = (
                np.mean([*map(all, held)]),
                np.mean(np.concatenate(held)),
                np.divide(*predicted),
            )
            width = np.mean(np.concatenate([row["width_ratios"] for row in own]))
            label = problem.label if problem else "All"
            lines.append([label, *(f"{share:.1%}" for share in shares), f"{width:.2f}"])
    print_table(["Problem", "Confirmed: all at once", "Each", "Predicted: each", "Width"], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--methods", nargs="+", choices=["auto", *PEERS], default=["auto", "tpe", "nsga-ii"]
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    cases = [
        {"problem": problem, "method": method, "seed": seed}
        for seed in range(1, options.seeds + 1)
        for method in options.methods
        for problem in options.problems
    ]
    measured("fronts", cases, measure)
    print_tables([*map(json.loads, (RESULTS / "fronts.jsonl").read_text().splitlines())])


if __name__ == "__main__":
    main()
