"""The default search beside Optuna's TPE, on orders, a subset and a conditional space.

Each seed draws its own instance of each problem. A pick's excess is its true expected cost above
the best known, as a percentage of that. Optuna runs with each of a problem's encodings: once with a
new seed for each trial, and once with one seed for all. Tune on other seeds than the default ones.

    python benchmarks/spaces.py [--seeds 1001:1021] [--problems NAME ...]
"""

import argparse
import itertools
import statistics
import time
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from harness import mean_and_error, measured, print_table, where

import simwright as sw

BUDGET = 100
JOBS, SITES, OPEN = [f"j{index}" for index in range(10)], [f"s{index}" for index in range(15)], 4


def lognormal(rng, sigma, shape):
    return rng.lognormal(-(sigma**2) / 2, sigma, shape)


class Sequencing:
    """Ten jobs in some order. `costs` gives each order's cost [orders] under scenarios of noise."""

    variables: ClassVar = {"order": sw.Permutation(JOBS)}
    encodings = ("random keys", "Lehmer code")

    def noise(self, rng, count):
        raise NotImplementedError

    def costs(self, orders, noise):
        raise NotImplementedError

    def simulate(self, design, seed):
        return self.cost(design, self.noise(np.random.default_rng(seed), 1))

    def true(self, design):
        return self.cost(design, self.scenarios)

    def cost(self, design, noise):
        return float(self.costs(np.array([[*map(JOBS.index, design["order"])]]), noise)[0])

    def valid(self, design):
        return sorted(design["order"]) == JOBS

    @cached_property
    def scenarios(self):
        return self.noise(np.random.default_rng(0), 400)

    def suggest(self, trial, encoding):
        if encoding == "random keys":
            return {"order": sorted(JOBS, key=lambda job: trial.suggest_float(job, 0, 1))}
        left = list(JOBS)
        return {"order": [left.pop(trial.suggest_int(job, 0, len(left) - 1)) for job in JOBS]}


class Tardiness(Sequencing):
    """The weighted tardiness on one machine, with random processing times."""

    def __init__(self, rng):
        self.times, self.weights = rng.uniform(1, 10, 10), rng.uniform(1, 5, 10)
        self.due = rng.uniform(0.1, 0.7, 10) * self.times.sum()

    def noise(self, rng, count):
        return lognormal(rng, 0.2, (count, 10))

    def costs(self, orders, noise):
        ends = (self.times * noise)[:, orders].cumsum(axis=-1)
        return ((ends - self.due[orders]).clip(min=0) * self.weights[orders]).sum(-1).mean(axis=0)

    def best(self):
        # A job's tardiness depends only on the set before it, so dynamic programming is exact.
        members = (np.arange(1024)[:, None] >> np.arange(10)) & 1
        ends = members @ (self.times * self.scenarios).T
        late = (ends[:, :, None] - self.due).clip(min=0).mean(axis=1) * self.weights
        least = [0.0]
        for done in range(1, 1024):
            last = np.flatnonzero(members[done])
            least.append(min(least[done - (1 << job)] + late[done, job] for job in last))
        return least[-1]


class Changeovers(Sequencing):
    """The total time of changeovers, each of which depends on the two jobs."""

    scenarios = np.ones((1, 10, 10))

    def __init__(self, rng):
        self.times = rng.uniform(1, 10, (10, 10))

    def noise(self, rng, count):
        return lognormal(rng, 0.2, (count, 10, 10))

    def costs(self, orders, noise):
        return (self.times * noise)[:, orders[:, :-1], orders[:, 1:]].sum(axis=-1).mean(axis=0)

    def best(self):
        least = np.full((1024, 10), np.inf)
        least[1 << np.arange(10), np.arange(10)] = 0
        for done in range(1, 1024):
            onward = (least[done, :, None] + self.times).min(axis=0)
            for job in (job for job in range(10) if not done >> job & 1):
                least[done | 1 << job, job] = onward[job]
        return float(least[-1].min())


class Depots:
    """Four of 15 depots, with fixed costs, serve 40 towns of random demand from the nearest."""

    variables: ClassVar = {"depots": sw.Subset(SITES, OPEN, OPEN)}
    encodings = ("random keys", "four choices")

    def __init__(self, rng):
        self.distances = np.linalg.norm(rng.random((15, 1, 2)) - rng.random((40, 2)), axis=-1)
        self.demand, self.fixed = rng.uniform(1, 10, 40), rng.uniform(2, 6, 15)

    def simulate(self, design, seed):
        return self.true(design, lognormal(np.random.default_rng(seed), 0.4, 40))

    def true(self, design, noise=1.0):
        rows = [*map(SITES.index, design["depots"])]
        return float(
            self.distances[rows].min(axis=0) @ (self.demand * noise) + self.fixed[rows].sum()
        )

    def best(self):
        return min(self.true({"depots": sites}) for sites in itertools.combinations(SITES, OPEN))

    def valid(self, design):
        return len({*design["depots"]}) == len(design["depots"]) == OPEN

    def suggest(self, trial, encoding):
        if encoding == "random keys":
            return {
                "depots": sorted(SITES, key=lambda site: trial.suggest_float(site, 0, 1))[:OPEN]
            }
        chosen = []
        for slot in range(OPEN):
            index = SITES.index(trial.suggest_categorical(f"depot {slot}", SITES))
            chosen.append(next(s for s in SITES[index:] + SITES[:index] if s not in chosen))
        return {"depots": chosen}


class Conditional:
    """Three schemes of pay, each with settings of its own, and one with a further option.

    The cost is the level of the branch plus a bowl in the settings that apply, which interact with
    the staffing. Half of the noise's variance is common to all designs on a seed.
    """

    variables: ClassVar = {
        "staffing": sw.Real(0, 1),
        "pay": sw.Choice(["hourly", "piece", "team"]),
        "wage": sw.Real(0, 1, when="pay == 'hourly'"),
        "overtime": sw.Real(0, 1, when="pay == 'hourly'"),
        "rate": sw.Real(0, 1, when="pay == 'piece'"),
        "capped": sw.Choice([False, True], when="pay == 'piece'"),
        "cap": sw.Real(0, 1, when="capped"),
        "pool": sw.Real(0, 1, when="pay == 'team'"),
        "size": sw.Real(0, 1, when="pay == 'team'"),
    }
    encodings = ("define by run", "define by run, grouped")
    BRANCHES: ClassVar = {
        ("hourly", None): ["wage", "overtime"],
        ("piece", False): ["rate"],
        ("piece", True): ["rate", "cap"],
        ("team", None): ["pool", "size"],
    }

    def __init__(self, rng):
        self.levels = dict(zip(self.BRANCHES, rng.permutation([10, 11, 12, 13]), strict=True))
        self.centres = {branch: rng.uniform(0.1, 0.9, 3) for branch in self.BRANCHES}

    def simulate(self, design, seed):
        own = np.random.default_rng([seed, int(self.true(design) * 1e9)]).normal()
        return self.true(design) + 0.35 * (np.random.default_rng(seed).normal() + own)

    def true(self, design):
        branch = design["pay"], design.get("capped")
        settings = [design[name] for name in ("staffing", *self.BRANCHES[branch])]
        gaps = settings - self.centres[branch][: len(settings)]
        return float(self.levels[branch] + 10 * gaps @ gaps + 8 * gaps[0] * gaps[1])

    def best(self):
        return 10.0

    def valid(self, design):
        own = self.BRANCHES.get((design["pay"], design.get("capped")))
        return own is not None and {*design, "capped"} == {*own, "staffing", "pay", "capped"}

    def suggest(self, trial, encoding):
        design = {"pay": trial.suggest_categorical("pay", ["hourly", "piece", "team"])}
        if design["pay"] == "piece":
            design["capped"] = trial.suggest_categorical("capped", [False, True])
        names = ("staffing", *self.BRANCHES[design["pay"], design.get("capped")])
        return design | {name: trial.suggest_float(name, 0, 1) for name in names}


PROBLEMS = {
    "tardiness": Tardiness,
    "changeovers": Changeovers,
    "depots": Depots,
    "conditional": Conditional,
}


@cache
def instance(name, seed):
    problem = PROBLEMS[name](np.random.default_rng(seed))
    return problem, problem.best()


def with_simwright(problem, simulate, seed):
    return sw.optimize(
        simulate, problem.variables, minimize="cost", budget=BUDGET, seed=seed
    ).design


def with_optuna(problem, simulate, seed, encoding):
    """Return the best trial. A method that ends in "one seed" runs every trial on the same seed."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    encoding, common = encoding.removesuffix(", one seed"), encoding.endswith(", one seed")
    options = {"multivariate": True, "group": True} if encoding.endswith("grouped") else {}
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, **options))
    designs = []
    for number in range(BUDGET):
        trial = study.ask()
        designs.append(problem.suggest(trial, encoding))
        study.tell(trial, simulate(designs[-1], seed * BUDGET + number * (not common)))
    return designs[study.best_trial.number]


def measure(problem, method, seed):
    (system, best), invalid, start = instance(problem, seed), [], time.process_time()

    def simulate(design, replication):
        invalid.append(not system.valid(design))
        return system.simulate(design, replication)

    if method == "auto":
        pick = with_simwright(system, simulate, seed)
    else:
        pick = with_optuna(system, simulate, seed, method)
    return {
        "excess": round(100 * float(system.true(pick) / best - 1), 3),
        "invalid": sum(invalid),
        "seconds": round(time.process_time() - start, 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="1001:1021")
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    arguments, lines = parser.parse_args(), []
    seeds = range(*map(int, arguments.seeds.split(":")))
    for problem in arguments.problems:
        encodings = PROBLEMS[problem].encodings
        methods = ["auto", *(name + way for name in encodings for way in ("", ", one seed"))]
        cases = [{"problem": problem, "method": m, "seed": s} for m in methods for s in seeds]
        rows = measured("spaces", cases, measure)
        ours = [row["excess"] for row in where(rows, method="auto")]
        for method in methods:
            own = where(rows, method=method)
            excess = [row["excess"] for row in own]
            leads = np.subtract(excess, ours)
            counts = ", ".join(str((np.sign(leads) == sign).sum()) for sign in (1, 0, -1))
            figures = mean_and_error(excess), f"{statistics.median(excess):.2f}"
            paired = ("", "") if method == "auto" else (mean_and_error(leads.tolist()), counts)
            lines.append([problem, method, *figures, *paired, sum(row["invalid"] for row in own)])
    header = ["Problem", "Method", "Mean excess, %", "Median", "auto's lead", "Won, tied, lost"]
    print_table([*header, "Invalid"], lines)


if __name__ == "__main__":
    main()
