"""CPU seconds per suggestion with 10 real variables, beside Optuna's GP. Needs the `bench` extra.

For each size, a study with the default method and twice that budget runs by ask and tell until it
holds that many results. Optuna is given the same results. The two then take turns, so that they
meet the same load. A turn tells one result and asks for the next trial, so it includes the model's
update. Asking for a design again is no new suggestion: its time counts, and it does not.
"""

import argparse
import itertools
import math
import random
import time
from pathlib import Path

from comparison.tables import suggestions
from harness import RESULTS, measured

import simwright as sw

VARIABLES = {f"x{index}": sw.Real(0, 1) for index in range(10)}
SIZES, SEEDS, TIMED = (50, 100, 300), 3, 10


def simulate(design, seed):
    """A rippled bowl, off centre, whose variables act in pairs too."""
    gaps = [design[name] - 0.2 - 0.06 * index for index, name in enumerate(VARIABLES)]
    bowl = sum(gap**2 + 0.1 * math.sin(6 * gap) ** 2 for gap in gaps)
    pairs = sum((a + b) ** 2 for a, b in itertools.pairwise(gaps))
    return bowl + 0.5 * pairs + random.Random(f"{seed} {gaps}").gauss(0, 0.05)


def our_turns(budget, seed, **keys):
    """Yields each design and its result. That is told when the next is wanted."""
    study = sw.Study(VARIABLES, minimize="cost", budget=budget, seed=seed, **keys)
    while trials := study.ask():
        for trial in trials:
            cost = simulate(trial.design, trial.seed)
            yield trial.design, cost
            study.tell(trial, cost)


def optuna_turns(results, seed):
    import optuna
    from comparison.with_optuna import distributions

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed))
    space = distributions(VARIABLES)
    for design, cost in results:
        study.add_trial(optuna.trial.create_trial(params=design, distributions=space, value=cost))
    while True:
        trial = study.ask(space)
        yield
        study.tell(trial, simulate(trial.params, trial.number))


def timed(turns):
    started = time.process_time()
    return next(turns), time.process_time() - started


def measure(size, seed):
    list(our_turns(25, seed, method="bo-ei"))  # Pays for the imports.
    ours = our_turns(2 * size, seed)
    results, before = zip(*(timed(ours) for _ in range(size)), strict=True)
    theirs = optuna_turns(results[:-1], seed)
    next(theirs)  # Its later fits start from this one, as they would in a run of its own.
    seen, our_seconds, their_seconds = [design for design, _ in results], 0.0, []
    while len(their_seconds) < TIMED:
        (design, _), seconds = timed(ours)
        our_seconds += seconds
        if design not in seen:
            seen.append(design)
            their_seconds.append(timed(theirs)[1])
    return {
        "simwright": round(our_seconds / TIMED, 4),
        "optuna": round(sum(their_seconds) / TIMED, 4),
        "before": round(sum(before) / size, 4),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="numbers of results")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of raw rows")
    parser.add_argument("--redo", action="store_true", help="drop all earlier rows first")
    given = parser.parse_args()
    if min(given.sizes) < 3 * TIMED or given.seeds < 1:
        parser.error(f"give sizes of {3 * TIMED} or more, and at least one seed")
    given.results.mkdir(parents=True, exist_ok=True)
    if given.redo:
        (given.results / "suggestions.jsonl").unlink(missing_ok=True)
    cases = [{"size": n, "seed": seed + 1} for seed in range(given.seeds) for n in given.sizes]
    print(suggestions(measured(given.results.absolute() / "suggestions", cases, measure)))


if __name__ == "__main__":
    main()
