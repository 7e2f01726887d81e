"""`auto` against Optuna on further problems, under the comparison's rules, and its scouts' worth.

Needs the `bench` extra. Runs that already have a raw row are skipped.
"""

import math
import warnings

from comparison import with_optuna, with_simwright
from comparison.further import MAXIMISED, PROBLEMS, load
from comparison.methods import METHODS
from comparison.rules import Entry, Pick
from comparison.verdicts import best_peer, interval, standing
from harness import measured, print_table, where

import simwright as sw

SEEDS, GP_SEEDS = range(1, 11), range(1, 6)
PEERS = {
    "tpe": with_optuna.tpe,
    "tpe-common": with_optuna.tpe_on_common_seeds,
    "cma-es": with_optuna.cma_es,
    "gp": with_optuna.gp,
}


def unplanned(entry, **settings):
    keywords = entry.task.keywords | {"method": "structured", "settings": {"structured": settings}}
    return Pick(sw.optimize(entry.simulate, **keywords, seed=entry.seed).design, None)


SEARCHES = PEERS | {
    "auto": with_simwright.auto,
    "scouts": unplanned,
    "no-scouts": lambda entry: unplanned(entry, scouts=False),
}


def measure(problem, method, seed):
    task = load(problem, seed)
    with warnings.catch_warnings(action="ignore"):
        return {"true": round(task.truth(SEARCHES[method](Entry(task, seed)).design), 4)}


def cases():
    return [
        {"problem": problem, "method": method, "seed": seed}
        for seed in SEEDS
        for problem in PROBLEMS
        for method in SEARCHES
        if method != "gp" or seed in GP_SEEDS
    ]


def line(rows, problem):
    label, _, _, budget = PROBLEMS[problem]
    values = {m: [row["true"] for row in where(rows, problem=problem, method=m)] for m in SEARCHES}
    sign, peers = -1 if problem in MAXIMISED else 1, {name: values[name] for name in PEERS}
    ours, best = interval(values["auto"]), best_peer(peers, sign)
    places = max(0, 2 - math.floor(math.log10(abs(ours.mean))))
    # The two runs of a seed begin alike, so they are paired.
    pairs = zip(values["no-scouts"], values["scouts"], strict=True)
    gain = interval([sign * (without - own) for without, own in pairs])
    return [
        label + " (more is better)" * (sign < 0),
        budget,
        ours.text(places),
        interval(peers[best]).text(places),
        METHODS[best].label.removeprefix("Optuna "),
        standing(values["auto"], peers, sign).verdict,
        gain.text(places, "+") if gain.half else "none sent",
    ]


def main():
    rows = measured("further", cases(), measure)
    header = ["Problem", "Budget", "`auto`", "Optuna's best", "Which", "Verdict", "Scouts' gain"]
    print_table(header, [line(rows, problem) for problem in PROBLEMS])


if __name__ == "__main__":
    main()
