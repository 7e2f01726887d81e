"""Risk measures: the search beside Optuna's, and the coverage and width of the intervals.

In each problem the design with the best mean is not the one with the least risk. With "shared"
noise a seed gives every design the same random numbers, and with "separate" noise it does not. A
pick's excess is its true measure above the best, as a percentage of the excess of the design with
the best mean.

Optuna spends the whole budget on its search, and is told each trial's sample measure over a fixed
number of replications: on new seeds for each trial or, where noise is shared, also on one set of
seeds. It is credited with whichever setting does best on the reported seeds.

    python benchmarks/risk.py search [--seeds 1001:1021] [--problems NAME ...] [--gp-seeds N]
    python benchmarks/risk.py intervals [--samples 1000]
"""

import argparse
import statistics
import time
import zlib
from functools import cache

import numpy as np
from harness import mean_and_error, measured, print_table, where
from scipy import stats
from scipy.optimize import minimize

import simwright as sw
from simwright.core.measures import read_measure
from simwright.tools.confirmation.risk import estimate_measure, estimate_measure_gap

BUDGET, REPLICATIONS, SCENARIOS = 600, (5, 10, 20, 40), 40_000
QUANTILE, CVAR = "quantile(loss, 0.95)", "cvar(loss, 0.9)"


# Each loss takes a point [d] in the unit cube and standard normal inputs [n, 5], and returns [n].


def bowl(x, z):
    """Normal noise that is strongest where the mean is lowest."""
    mean = 10 + 12 * np.square(x - [0.7, 0.35, 0.6, 0.3]).sum()
    return mean + (0.3 + 3 * x[0] ** 2 + 2 * (1 - x[1]) ** 2) * z[:, 0]


def delay(x, z):
    """Three costly capacities, and a lognormal delay whose size and skew they reduce."""
    size = 1 / (0.25 + x[0]) + 0.6 / (0.3 + x[1])
    return x @ [4, 2.5, 1.5] + size * np.exp((0.9 - 0.5 * x[2]) * z[:, 0])


def newsvendor(x, z):
    """Orders of three products with related demands. Too few and too many both cost."""
    demand = 40 * np.exp(0.35 * (0.8 * z[:, :1] + 0.6 * z[:, 1:4]))
    shortage = demand - (10 + 110 * x)
    return 50 + (np.maximum(shortage, 0) @ [4, 3, 5] + np.maximum(-shortage, 0) @ [1, 1, 1])


def breakdown(x, z):
    """A rare, costly breakdown. One variable makes it rarer, and another makes it cheaper."""
    happens = z[:, 0] > stats.norm.isf(0.02 + 0.1 * (1 - x[0]) ** 2)
    cost = 10 + 8 * x[0] ** 2 + 6 * x[1] ** 2 + 10 * (x[2] - 0.3) ** 2 + 0.5 * z[:, 1]
    return cost + happens * (22 - 14 * x[1]) * np.exp(0.2 * z[:, 2])


PROBLEMS = {
    "bowl": (bowl, 4, QUANTILE),
    "delay": (delay, 3, QUANTILE),
    "newsvendor": (newsvendor, 3, CVAR),
    "breakdown": (breakdown, 3, CVAR),
}


@cache
def truth(problem):
    """Return a function from a point to its excess, from a large, even sample of the noise."""
    loss, size, text = PROBLEMS[problem]
    z = stats.norm.ppf(stats.qmc.Halton(5, seed=0).random(SCENARIOS))

    def best(summary):
        return minimize(
            lambda x: summary(loss(x, z)),
            np.full(size, 0.5),
            method="Nelder-Mead",
            bounds=[(0, 1)] * size,
            options={
                "xatol": 1e-3,
                "fatol": 1e-4,
                "initial_simplex": 0.3 + 0.4 * np.eye(size + 1, size),
            },
        ).x

    measure = read_measure(text).of
    least, at_best_mean = (measure(loss(best(summary), z)) for summary in (measure, np.mean))
    return lambda x: 100 * (measure(loss(x, z)) - least) / (at_best_mean - least)


def with_simwright(simulate, size, text, seed):
    variables = {f"x{index}": sw.Real(0, 1) for index in range(size)}
    answer = sw.optimize(
        lambda design, seed: simulate(np.array([*design.values()]), seed),
        variables,
        minimize=text,
        budget=BUDGET,
        seed=seed,
        progress=False,
    )
    return np.array([*answer.design.values()])


def with_optuna(simulate, size, text, seed, method):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    name, count, *same_seeds = method.split(", ")
    sampler = {"TPE": optuna.samplers.TPESampler, "GP": optuna.samplers.GPSampler}[name]
    study, count = optuna.create_study(sampler=sampler(seed=seed)), int(count)
    for number in range(BUDGET // count):
        trial = study.ask()
        x = np.array([trial.suggest_float(f"x{index}", 0, 1) for index in range(size)])
        first = seed * BUDGET + (0 if same_seeds else number * count)
        study.tell(trial, read_measure(text).of([simulate(x, first + i) for i in range(count)]))
    return np.array([*study.best_params.values()])


def search_once(problem, noise, method, seed):
    (loss, size, text), excess = PROBLEMS[problem], truth(problem)

    def simulate(x, replication):
        entropy = [replication, zlib.crc32(x.tobytes()) * (noise == "separate")]
        return float(loss(x, np.random.default_rng(entropy).standard_normal((1, 5)))[0])

    start = time.process_time()
    if method == "auto":
        pick = with_simwright(simulate, size, text, seed)
    else:
        pick = with_optuna(simulate, size, text, seed, method)
    return {"excess": round(excess(pick), 2), "seconds": round(time.process_time() - start, 1)}


def search(arguments):
    seeds, lines = range(*map(int, arguments.seeds.split(":"))), []

    def excesses(problem, noise, method, seeds):
        # New seeds for each trial share no noise, so those runs serve both kinds of problem.
        noise = noise if method == "auto" or "same" in method else "separate"
        cases = [{"problem": problem, "noise": noise, "method": method, "seed": s} for s in seeds]
        return [row["excess"] for row in measured("risk", cases, search_once)]

    for problem in arguments.problems:
        for noise in ("separate", "shared"):
            ways = ["", ", same seeds"] if noise == "shared" else [""]
            settings = [f"{count}{way}" for count in REPLICATIONS for way in ways]
            ours = excesses(problem, noise, "auto", seeds)
            tpe = {s: excesses(problem, noise, f"TPE, {s}", seeds) for s in settings}
            best = min(tpe, key=lambda setting: statistics.fmean(tpe[setting]))
            ratio = statistics.fmean(ours) / statistics.fmean(tpe[best])
            line = [problem, noise, mean_and_error(ours, 1), mean_and_error(tpe[best], 1), best]
            lines.append([*line, f"{ratio:.2f}"])
            if arguments.gp_seeds:
                gp = excesses(problem, noise, f"GP, {best}", seeds[: arguments.gp_seeds])
                lines[-1].append(mean_and_error(gp, 1))
    header = ["Problem", "Noise", "auto", "TPE", "TPE's replications", "Ratio"]
    print_table(header + ["GP"] * bool(arguments.gp_seeds), lines)


# Each output is an increasing function of a standard normal variable.
OUTPUTS = {
    "normal": lambda z: z,
    "exponential": lambda z: -np.log(stats.norm.sf(z)),
    "lognormal": np.exp,
    "Poisson": lambda z: 1.0 * np.searchsorted(stats.poisson.cdf(range(60), 6), stats.norm.cdf(z)),
    "mostly zero": lambda z: np.maximum(z - 1.2, 0),
}
# The least confirmation that each measure is allowed, and a longer one.
CONFIRMATIONS = {"quantile": (72, 300), "cvar": (100, 300), "probability": (72, 300)}
SEED_CORRELATION = 0.8


def intervals_once(kind, output, count, samples):
    """Widths are relative to the central 95% range of the estimate, which knows the truth."""
    rng, shape = np.random.default_rng(count), OUTPUTS[output]
    even = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    event = f"probability(loss > {float(shape(np.array(1.645)))})"
    measure = read_measure({"quantile": QUANTILE, "cvar": CVAR, "probability": event}[kind])
    z, other = rng.standard_normal((2, samples, count))
    related = SEED_CORRELATION * z + np.sqrt(1 - SEED_CORRELATION**2) * other
    first, second = shape(z), shape(1.1 * related + 0.2)
    true = measure.of(shape(even))
    ones, others = ([estimate_measure(measure, y) for y in side] for side in (first, second))
    paired = zip(first, second, zip(ones, others, strict=True), strict=True)
    gaps = [estimate_measure_gap(measure, *pair) for pair in paired]
    row = {}
    for name, estimates, value in (
        ("estimate", ones, true),
        ("gain", gaps, true - measure.of(shape(1.1 * even + 0.2))),
    ):
        low, mean, high = np.array([(e.low, e.mean, e.high) for e in estimates]).T
        knowing = np.ptp(np.quantile(mean, [0.025, 0.975]))
        row[f"{name} coverage"] = round(100 * float(np.mean((low <= value) & (value <= high))), 1)
        row[f"{name} width"] = round(float(np.mean(high - low) / knowing), 2)
    return row


def intervals(arguments):
    cases = [
        {"kind": kind, "output": output, "count": count, "samples": arguments.samples}
        for kind, counts in CONFIRMATIONS.items()
        for count in counts
        for output in OUTPUTS
    ]
    rows, lines = measured("risk_intervals", cases, intervals_once), []
    for kind, counts in CONFIRMATIONS.items():
        for count in counts:
            for name in ("estimate", "gain"):
                own = where(rows, kind=kind, count=count)
                cells = [f"{r[f'{name} coverage']:.1f}%, {r[f'{name} width']:.2f}" for r in own]
                lines.append([kind, count, name, *cells])
    print_table(["Measure", "Replications", "Of", *OUTPUTS], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["search", "intervals"])
    parser.add_argument("--seeds", default="1001:1021")
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--gp-seeds", type=int, default=0)
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    {"search": search, "intervals": intervals}[arguments.part](arguments)


if __name__ == "__main__":
    main()
