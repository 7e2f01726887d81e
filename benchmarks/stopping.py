"""How near to `time_limit` a run ends, and how well `min_gain` chooses when to stop.

`simulated` runs two-hour limits on a simulated clock. `wall` runs short limits in real time, where
start-up, model fits and the report count too. `gain` runs the default search once on each problem,
and applies the stopping rule to its results for several amounts.
"""

import math
import random
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from comparison import further
from harness import measured, print_table, where

import simwright as sw
from simwright.core.contract import Result
from simwright.core.registry import find_method
from simwright.core.seeds import replication_seed
from simwright.tools.confirmation import remaining_gain
from simwright.tools.confirmation.finalists import finalists
from simwright.tools.threads import one_blas_thread

sys.path.append(str(Path(__file__).parents[1] / "tests"))

VARIABLES = {"x": sw.Real(0, 1), "y": sw.Real(0, 1)}
LIMIT, WALL_LIMIT = 7200, 60
# Each setting's workers, batch, mean seconds of a replication, and their lognormal sigma.
SIMULATED = [
    (1, None, 240, 0),
    (1, None, 90, 1),
    (8, None, 120, 1),
    (8, None, 300, 1),
    (8, 8, 150, 1),
]
WALL = [(1, None, 0.6, 1), (4, None, 1.6, 1)]
# For each problem, an amount of the order of what the first few dozen replications gain.
SCALES = {
    "controller": 1,
    "decoy": 0.6,
    "landscape": 1,
    "maintenance": 5,
    "ridge": 10,
    "stock": 300,
}
FACTORS, SEARCH = (0.125, 0.25, 0.5, 1, 2, 4), 200


def bowl(design, seed):
    return (design["x"] - 0.3) ** 2 + (design["y"] - 0.6) ** 2 + random.Random(seed).gauss(0, 0.05)


def duration(mean, sigma, design, seed):
    return mean * math.exp(random.Random(f"{design} {seed}").gauss(-(sigma**2) / 2, sigma))


def sleeping(mean, sigma, design, seed):
    time.sleep(duration(mean, sigma, design, seed))
    return bowl(design, seed)


def timed(clock, workers, batch, mean, sigma, seed):
    from support.simulated_clock import SimulatedWorkers

    keys = {"minimize": "cost", "workers": workers, "batch": batch, "seed": seed}
    keys["baseline"] = {"x": 0.9, "y": 0.1}
    if clock == "wall":
        simulate, started = partial(sleeping, mean, sigma), time.monotonic()
        with tempfile.TemporaryDirectory() as out:
            answer = sw.optimize(simulate, VARIABLES, time_limit=WALL_LIMIT, out=out, **keys)
        share = (time.monotonic() - started) / WALL_LIMIT
    else:
        pool = SimulatedWorkers(lambda job, _: duration(mean, sigma, job.design, job.seed))
        with pool.installed(), pool.keeping_time():
            answer = sw.optimize(bowl, VARIABLES, time_limit=LIMIT, method="ga", **keys)
        share = pool.now / LIMIT
    return {"share": share, "spent": answer.evaluations, "confirmed": answer.estimate.replications}


def time_table(clock, settings, seeds):
    names = ("workers", "batch", "mean", "sigma")
    groups = [dict(zip(names, setting, strict=True)) | {"clock": clock} for setting in settings]
    rows = measured("time_limit", [g | {"seed": s} for g in groups for s in seeds], timed)
    lines = []
    for group in groups:
        own = where(rows, **group)
        shares = [row["share"] for row in own]
        medians = (statistics.median(row[key] for row in own) for key in ("spent", "confirmed"))
        lines.append(
            [
                *(group[name] or "none" if name == "batch" else group[name] for name in names),
                " and ".join(f"{median:g}" for median in medians),
                f"{min(shares):.0%} to {max(shares):.0%}",
                f"{sum(abs(share - 1) <= 0.1 for share in shares)} of {len(shares)}",
            ]
        )
    header = ["Workers", "Batch", "Mean seconds", "Sigma", "Spent and confirming", "Ended at"]
    print_table([*header, "Within 10%"], lines)


@one_blas_thread()
def checks(problem, seed):
    """Each check's results so far and plausible gain, and what searching on really gains."""
    task, method = further.load(problem, seed), find_method("structured")
    optimizer, results = method.build(task.problem, method.settings(), seed), []
    while len(results) < SEARCH:
        [request] = optimizer.ask(1)
        seed_of_run = replication_seed(seed, len(results), request.stream)
        results.append(Result(request, values=task.simulate(request.design, seed_of_run)))
        optimizer.tell(results[-1:])

    def loss(count):
        return task.problem.sign * task.truth(finalists(task.problem, results[:count], 1)[0].design)

    counts, gains, count = [], [], remaining_gain.FIRST_CHECK
    while count < SEARCH:
        counts.append(count)
        gains.append(remaining_gain.plausible_gain(task.problem, results[:count]))
        count += remaining_gain.results_until_next_check(count)
    stops = []
    for amount in (factor * SCALES[problem] for factor in FACTORS):
        settled = (
            n for i, n in enumerate(counts) if remaining_gain.has_settled(gains[: i + 1], amount)
        )
        stops.append(next(settled, None))
    losses = {count: loss(count) for count in {*filter(None, stops), SEARCH // 2, SEARCH}}
    missed = [stop and losses[stop] - losses[SEARCH] for stop in stops]
    return {"stops": stops, "missed": missed, "second_half": losses[SEARCH // 2] - losses[SEARCH]}


def gain_table(seeds):
    rows = measured("min_gain", [{"problem": p, "seed": s} for s in seeds for p in SCALES], checks)
    lines = []
    for problem in (*SCALES, None):
        trials = [
            (stop, missed, row["second_half"], factor * SCALES[row["problem"]])
            for row in (where(rows, problem=problem) if problem else rows)
            for stop, missed, factor in zip(row["stops"], row["missed"], FACTORS, strict=True)
        ]
        stopped = [(stop, missed > amount) for stop, missed, _, amount in trials if stop]
        due = [bool(stop) for stop, _, left, amount in trials if left < amount / 4]
        lines.append(
            [
                further.PROBLEMS[problem][0] if problem else "All",
                f"{len(stopped)} of {len(trials)}",
                f"{statistics.median(stop for stop, _ in stopped):g}" if stopped else "",
                sum(is_early for _, is_early in stopped),
                f"{sum(due)} of {len(due)}",
            ]
        )
    print_table(["Problem", "Stopped", "Median position", "Too early", "Stopped when due"], lines)


if __name__ == "__main__":
    {
        "simulated": lambda: time_table("simulated", SIMULATED, range(10, 30)),
        "wall": lambda: time_table("wall", WALL, range(3)),
        "gain": lambda: gain_table(range(2)),
    }[sys.argv[1]]()
