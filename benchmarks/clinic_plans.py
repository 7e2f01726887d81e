"""The clinic example over 20 seeds: are its plans truly feasible, and how near the best?

The truth is each plan's mean over 1,000 replications that no run used. The best feasible plan is
found by screening every plan whose wages are below the cost of one that is known to be feasible.
"""

import itertools
import statistics
import sys
import time
from pathlib import Path

from harness import measured, print_table

import simwright as sw

EXAMPLE = Path(__file__).parents[1] / "examples" / "clinic"
sys.path.insert(0, str(EXAMPLE))
import clinic  # noqa: E402

STAFF = [f"{role}_{shift}" for role in ("nurses", "doctors") for shift in clinic.SHIFTS]
LIMIT, TOTAL, REPLICATIONS = 20, 24, 1000


def outcomes(plan, seeds):
    return [clinic.simulate(dict(zip(STAFF, plan, strict=True)), seed) for seed in seeds]


def truth(plan):
    def measure(plan):
        runs = outcomes(plan, range(REPLICATIONS))
        return {key: round(statistics.fmean(r[key] for r in runs), 2) for key in ("cost", "wait")}

    return measured("clinic-truth", [{"plan": list(plan)}], measure)[0]


def screen(plan, to_beat):
    """The output that lies five standard errors above its bound within 200 replications, if any."""
    runs = []
    for seed in range(200):
        runs += outcomes(plan, [seed])
        for key, bound in (("wait", LIMIT), ("cost", to_beat)) if len(runs) > 3 else ():
            values = [run[key] for run in runs]
            if statistics.fmean(values) - 5 * statistics.stdev(values) / len(runs) ** 0.5 > bound:
                return key
    return None


def best_plan(start):
    """Go down from a feasible plan's cost. Fewer staff are taken never to shorten the wait."""

    def wages(plan):
        return clinic.wages(dict(zip(STAFF, plan, strict=True)))

    best, refused = truth(start), []
    assert best["wait"] <= LIMIT
    plans = [plan for plan in itertools.product(range(1, 7), repeat=6) if sum(plan) <= TOTAL]
    for plan in sorted(plans, key=wages, reverse=True):
        if wages(plan) >= best["cost"] or any(all(map(int.__le__, plan, r)) for r in refused):
            continue
        if (fault := screen(plan, best["cost"])) == "wait":
            refused.append(plan)
        elif not fault and (found := truth(plan))["wait"] <= LIMIT:
            best = min(best, found, key=lambda row: row["cost"])
    return best


def measure(seed, **changes):
    started = time.process_time()
    answer = sw.run(EXAMPLE / "study.toml", seed=seed, **changes)
    return {
        "plan": [answer.design[name] for name in STAFF],
        "feasible": answer.feasible,
        "seconds": round(time.process_time() - started, 1),
    }


def main():
    best = measured("clinic-best", [{"start": [2, 4, 2, 2, 4, 2]}], best_plan)[0]
    rows = measured("clinic", [{"seed": seed} for seed in range(1, 21)], measure)
    rows = [row | truth(row["plan"]) for row in rows]
    feasible = [row for row in rows if row["wait"] <= LIMIT]
    excess = statistics.median(row["cost"] for row in feasible) / best["cost"] - 1
    print_table(
        ["Of 20 runs", "Measured"],
        [
            ["Called feasible", sum(row["feasible"] is True for row in rows)],
            ["Left undecided", sum(row["feasible"] is None for row in rows)],
            [
                "Called feasible, but over the limit",
                sum(r["feasible"] is True and r["wait"] > LIMIT for r in rows),
            ],
            ["Truly feasible", len(feasible)],
            ["Their median cost above the best feasible plan's", f"{excess:.1%}"],
        ],
    )
    print(f"The best feasible plan is {best['plan']}: cost {best['cost']}, wait {best['wait']}.")


if __name__ == "__main__":
    main()
