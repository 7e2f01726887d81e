"""The methods that are compared, and one scored run of any of them."""

import json
import time
import warnings
from importlib import import_module
from typing import NamedTuple

from comparison.rules import Entry
from comparison.suite import PROBLEMS, VARIANTS, load

SEEDS = 20


class Method(NamedTuple):
    """`search` names a function from an `Entry` to a `Pick`. The rest is what runs by default."""

    label: str
    search: str
    seeds: int = SEEDS
    problems: tuple = tuple(PROBLEMS)


METHODS = {
    "auto": Method("Simwright auto", "with_simwright.auto", problems=(*PROBLEMS, *VARIANTS)),
    "tpe": Method("Optuna TPE", "with_optuna.tpe"),
    "tpe-common": Method("Optuna TPE, 5 common seeds", "with_optuna.tpe_on_common_seeds"),
    "cma-es": Method("Optuna CMA-ES", "with_optuna.cma_es"),
    "gp": Method("Optuna GP", "with_optuna.gp", seeds=3),
    "ax": Method("Ax", "with_ax.ax", seeds=2, problems=("warehouse",)),
    "ax-common": Method("Ax, 5 common seeds", "with_ax.ax_on_common_seeds", seeds=3),
    "ngopt": Method("Nevergrad NGOpt", "with_nevergrad.ngopt"),
    "astro-df": Method("SimOpt ASTRO-DF", "with_simopt.astro_df"),
}
PEERS = [name for name in METHODS if name != "auto"]


def cases(methods=None, problems=None, seeds=None):
    """The runs that these filters ask for, seed by seed, so that a part is a balanced sample."""
    found = [
        {"problem": problem, "method": name, "seed": seed}
        for name in methods or METHODS
        for problem in problems or METHODS[name].problems
        for seed in seeds or range(1, METHODS[name].seeds + 1)
        if name == "auto" or problem in PROBLEMS
    ]
    return sorted(found, key=lambda case: case["seed"])


def measure(problem, method, seed):
    """A raw row. `seconds` is the run's CPU time, with the simulator's and without the truth's."""
    module, function = METHODS[method].search.split(".")
    try:
        task, search = load(problem), getattr(import_module(f"comparison.{module}"), function)
    except ModuleNotFoundError as error:
        raise SystemExit(
            f"{METHODS[method].label} on {problem} needs {error.name}. "
            "Run `pip install -c constraints.txt -e '.[bench]'`."
        ) from None
    entry, started = Entry(task, seed), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        pick = search(entry)
    seconds = time.process_time() - started
    design = task.problem.space.checked(pick.design)
    return {
        "design": json.loads(json.dumps(design), parse_float=lambda text: round(float(text), 5)),
        "claimed": None if pick.claimed is None else round(float(pick.claimed), 4),
        "true": round(task.truth(design), 4),
        "feasible": task.feasible(design),
        "score": round(task.score(design), 4),
        "spent": entry.spent,
        "seconds": round(seconds, 2),
    }
