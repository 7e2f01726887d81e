"""Does planning give better designs? `auto` against `planning = "off"` on twelve systems.

    python benchmarks/steering.py --shard 1/2 &  python benchmarks/steering.py --shard 2/2
    python benchmarks/steering.py --report

The arms are `off`, `rules` (no model), `recorded` (a model's recorded replies to an honest
description) and `wrong` (its replies to a description that is wrong on purpose). Arms are paired by
seed. Seeds are the outer loop, so a run that is cut short still gives tables, from the seeds that
it finished. The defaults were tuned on seeds 101 to 199.
"""

import argparse
import json
import math
import statistics
import time
import warnings

import numpy as np
from comparison.verdicts import interval
from described.systems import MISDESCRIBED, SYSTEMS, load
from harness import RESULTS, mean_and_error, measured, print_table, where
from scipy import stats

import simwright as sw

BUDGETS = (50, 200)
ARMS = {"off": "Planning off", "rules": "Rules", "recorded": "Recorded replies"}
# The single figures, as (system, budget).
HEADLINES = [("warehouse", 50), ("warehouse", 100), ("queue", 100), ("san", 200)]
FIRST_SEED, LEVEL = 1001, 0.05
# An excess is floored at this percentage before its logarithm is taken. The best values are not
# known more closely.
LEAST_EXCESS = 0.1


def measure(system, budget, arm, seed):
    """The true value of one run's pick."""
    description = {"recorded": "honest", "wrong": "wrong"}.get(arm)
    task = load(system, description, recorded=True) if description else load(system, "none")
    keywords = task.keywords | {"budget": budget} | ({"planning": "off"} if arm == "off" else {})
    start = time.process_time()
    answer = sw.optimize(task.simulate, **keywords, seed=seed)
    seconds = round(time.process_time() - start, 2)
    return {"value": task.score(answer.design), "seconds": seconds}


def cases(seeds, budgets):
    """Every run, by seed."""
    pairs = dict.fromkeys([*HEADLINES, *((s, budget) for budget in BUDGETS for s in SYSTEMS)])
    return [
        {"system": system, "budget": budget, "arm": arm, "seed": seed}
        for seed in seeds
        for system, budget in pairs
        for arm in (*ARMS, *(["wrong"] if system in MISDESCRIBED and budget in BUDGETS else []))
        if budget in budgets
    ]


def excesses(rows, system, budget, arm):
    """By seed, how much worse the pick is than the best design known, as a percentage."""
    task = load(system)
    return {
        row["seed"]: 100 * task.problem.sign * (row["value"] - task.best) / abs(task.best)
        for row in where(rows, system=system, budget=budget, arm=arm)
    }


def log_ratios(ours, theirs):
    """By seed, the log of one excess over the other. Excesses are too skewed to subtract."""
    return {
        seed: math.log(max(ours[seed], LEAST_EXCESS) / max(theirs[seed], LEAST_EXCESS))
        for seed in ours.keys() & theirs.keys()
    }


def holm(p_values):
    """Holm's adjustment of a dict of p-values, for their number."""
    adjusted, highest = {}, 0.0
    for rank, key in enumerate(sorted(p_values, key=p_values.get)):
        highest = adjusted[key] = max(highest, min(1.0, (len(p_values) - rank) * p_values[key]))
    return adjusted


def verdicts(rows, arm):
    """Each system and budget's standing against `off`, by a paired t test of the log ratios.

    A verdict is "clear" if it stands after Holm's correction over all of the arm's comparisons.
    """
    means, p_values = {}, {}
    for key in ((system, budget) for system in SYSTEMS for budget in BUDGETS):
        ratios = [*log_ratios(excesses(rows, *key, arm), excesses(rows, *key, "off")).values()]
        if len(ratios) > 1:
            means[key] = statistics.fmean(ratios)
            p_values[key] = stats.ttest_1samp(ratios, 0).pvalue if np.ptp(ratios) else 1.0
    adjusted = holm(p_values)
    return {
        key: ("clearly " if adjusted[key] < LEVEL else "") + ("ahead" if mean < 0 else "behind")
        if p_values[key] < LEVEL
        else "tie"
        for key, mean in means.items()
    }


def cell(values, places=1):
    values = list(values)
    return mean_and_error(values, places) if len(values) > 1 else ""


def print_headlines(rows):
    lines = []
    for system, budget in HEADLINES:
        label = f"{SYSTEMS[system]}, budget {budget}"
        runs = [where(rows, system=system, budget=budget, arm=arm) for arm in ARMS]
        lines.append([f"{label}: value", *(cell((r["value"] for r in each), 2) for each in runs)])
        percentages = (excesses(rows, system, budget, arm).values() for arm in ARMS)
        lines.append([f"{label}: excess, %", *map(cell, percentages)])
    print_table(["Problem", *ARMS.values()], lines)


def print_systems(rows):
    standings = {arm: verdicts(rows, arm) for arm in ARMS if arm != "off"}
    for budget in BUDGETS:
        lines = []
        for system, label in SYSTEMS.items():
            cells = {arm: cell(excesses(rows, system, budget, arm).values()) for arm in ARMS}
            for arm, standing in standings.items():
                if (verdict := standing.get((system, budget), "tie")) != "tie":
                    cells[arm] += f", {verdict}"
            lines.append([label, *cells.values()])
        print_table([f"Excess at budget {budget}, %", *ARMS.values()], lines)
    lines = []
    for arm, standing in standings.items():
        for budget in BUDGETS:
            found = [verdict for (_, size), verdict in standing.items() if size == budget]
            ends = ("ahead", "clearly ahead", "behind", "clearly behind")
            counts = [sum(verdict.endswith(end) for verdict in found) for end in ends]
            lines.append([ARMS[arm], budget, len(found), *counts])
    print_table(["Arm", "Budget", "Systems", "Ahead", "Clearly", "Behind", "Clearly"], lines)


def print_wrong_descriptions(rows):
    """The excess with a wrong description over that with none: each seed's mean over systems."""
    lines = []
    for budgets in (*((budget,) for budget in BUDGETS), BUDGETS):
        keys = [(system, budget) for system in MISDESCRIBED for budget in budgets]
        ratios = [
            log_ratios(excesses(rows, *k, "wrong"), excesses(rows, *k, "rules")) for k in keys
        ]
        if len(seeds := set.intersection(*map(set, ratios))) > 1:
            pooled = interval([statistics.fmean(each[seed] for each in ratios) for seed in seeds])
            low, mean, high = (math.exp(x) for x in (pooled.low, pooled.mean, pooled.high))
            label = " and ".join(map(str, budgets))
            lines.append([label, len(seeds), f"{mean:.2f}", f"{low:.2f} to {high:.2f}"])
    print_table(["Budget", "Seeds", "Excess, wrong description over none", "95% interval"], lines)


def print_times(rows):
    lines = []
    for budget in BUDGETS:
        times = [[row["seconds"] for row in where(rows, budget=budget, arm=arm)] for arm in ARMS]
        lines.append([budget, *(f"{statistics.median(t):.1f}" if t else "" for t in times)])
    print_table(["Median processor seconds, at budget", *ARMS.values()], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=20, help="how many seeds")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--budgets", type=int, nargs="+", default=[50, 100, 200])
    parser.add_argument("--shard", default="1/1", help="such as 1/2: this process's share")
    parser.add_argument("--name", default="steering", help="of the file in results/")
    parser.add_argument("--report", action="store_true", help="only print the tables")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if not options.report:
        warnings.simplefilter("ignore", UserWarning)
        shard, shards = map(int, options.shard.split("/"))
        measured(options.name, cases(seeds[shard - 1 :: shards], options.budgets), measure)
    lines = (RESULTS / f"{options.name}.jsonl").read_text().splitlines()
    rows = [row for row in map(json.loads, lines) if row["seed"] in seeds]
    for report in (print_headlines, print_systems, print_wrong_descriptions, print_times):
        report(rows)


if __name__ == "__main__":
    main()
