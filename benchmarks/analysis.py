"""How right a run's importances, predictions and good ranges are, where the truth is known.

Usage: python benchmarks/analysis.py [IMPORTANCE_SEEDS PREDICTION_SEEDS]
"""

import itertools
import statistics
import sys
import warnings
from functools import cache

import numpy as np
from analysis_problems import FUNCTIONS, STUDIES, separate, unit_box
from harness import measured, print_table, where
from scipy.stats import sobol_indices, uniform

import simwright as sw
from simwright.core.space import Space

# The models' constants were chosen on seeds from 1000 on.
IMPORTANCE_SEEDS, PREDICTION_SEEDS, IMPORTANCE_BUDGET = 5, 2, 120
METHODS = {"auto": "Default search", "sobol": "Space-filling"}
# The noise's standard deviation, as a share of the function's.
NOISE = 0.1
# Two variables whose true shares differ by less than this may come in either order.
TIE = 0.05
# A design is near the pick if no variable differs by more than this share of its range.
NEAR, DESIGNS = 0.1, 20


@cache
def true_shares(name):
    """The function's total Sobol indices, scaled to sum to one, and its standard deviation."""
    function, size = FUNCTIONS[name]
    totals = sobol_indices(func=function, n=2**16, dists=[uniform()] * size, rng=0).total_order
    deviation = function(np.random.default_rng(0).random((size, 10_000))).std()
    return dict(zip(unit_box(size), (totals / totals.sum()).tolist(), strict=True)), deviation


def function_run(name, method, seed):
    (function, size), deviation = FUNCTIONS[name], true_shares(name)[1]

    def simulate(design, seed):
        noise = separate(design, seed).normal(0, NOISE * deviation)
        return float(function(np.array([*design.values()])) + noise)

    keys = {"method": method, "seed": seed, "budget": IMPORTANCE_BUDGET}
    return sw.optimize(simulate, unit_box(size), minimize="y", **keys).run


def judged(shares, truth):
    """The share that is credited to the wrong variables, and whether the order is right."""
    pairs = [(a, b) for a, b in itertools.permutations(truth, 2) if truth[a] > truth[b] + TIE]
    error = sum(abs(shares[name] - truth[name]) for name in truth) / 2
    return {"error": error, "ordered": all(shares[a] > shares[b] for a, b in pairs)}


def optuna_shares(run, names):
    """The importances that Optuna gives the same replications, by default and by fANOVA."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, ranges = optuna.create_study(), optuna.distributions.FloatDistribution(0, 1)
    for row in run.frame().to_dict("records"):
        params, distributions = {name: row[name] for name in names}, dict.fromkeys(names, ranges)
        study.add_trial(
            optuna.create_trial(params=params, distributions=distributions, value=row["y"])
        )
    evaluators = {"optuna": None, "fanova": optuna.importance.FanovaImportanceEvaluator(seed=0)}
    return {
        key: optuna.importance.get_param_importances(study, evaluator=evaluator)
        for key, evaluator in evaluators.items()
    }


def measure_importance(function, method, seed, run=None):
    run, truth = run or function_run(function, method, seed), true_shares(function)[0]
    found = {"simwright": run.importance(), **optuna_shares(run, truth)}
    return {key: judged(shares, truth) for key, shares in found.items()}


def study_run(name, seed):
    known = STUDIES[name]
    return sw.optimize(
        known.simulate, known.variables, **known.keys, budget=known.budget, seed=seed
    ).run


def measure_predictions(study, seed, run=None):
    """Whether each interval holds the truth, and whether each end of a good range is good."""
    known, run = STUDIES[study], run or study_run(study, seed)
    space, pick, rng = Space(known.variables), run.answer.design, np.random.default_rng(seed)
    moves = rng.uniform(-NEAR, NEAR, (DESIGNS, space.dimension))
    groups = {
        "pick": [pick],
        "near": map(space.decode, space.snap(space.encode([pick]) + moves)),
        "anywhere": map(space.decode, space.sample(rng, DESIGNS)),
    }
    covered = {"pick": [], "near": [], "not far": [], "far": []}
    for group, designs in groups.items():
        for design in designs:
            for output, truth in known.truth(design).items():
                found = run.predict(design, output)
                key = group if group != "anywhere" else "far" if found.far else "not far"
                covered[key].append(bool(found.low <= truth <= found.high))
    objective, sign = run.answer.objective, 1 if "minimize" in known.keys else -1
    covered["ranges"] = [
        bool(sign * (value - known.truth(pick)[objective]) <= good.tolerances[objective])
        for name, good in run.good_ranges().items()
        if name in pick and good.values is None
        for end in {good.low, good.high} - {good.picked}
        for value in [known.truth(pick | {name: end})[objective]]
    ]
    return {key: [sum(hits), len(hits)] for key, hits in covered.items()}


def pooled(rows, key):
    hits, count = np.sum([row[key] for row in rows], axis=0)
    return f"{hits / count:.0%} of {count:,}" if count else ""


def main(importance_seeds=IMPORTANCE_SEEDS, prediction_seeds=PREDICTION_SEEDS):
    cases = [{"study": name, "seed": seed} for seed in range(prediction_seeds) for name in STUDIES]
    predictions = measured("analysis_predictions", cases, measure_predictions)
    cases = [
        {"function": name, "method": method, "seed": seed}
        for seed, name, method in itertools.product(range(importance_seeds), FUNCTIONS, METHODS)
    ]
    importances = measured("analysis_importance", cases, measure_importance)

    def cell(rows, key):
        error = statistics.fmean(row[key]["error"] for row in rows)
        return f"{error:.3f}, {sum(row[key]['ordered'] for row in rows)} of {len(rows)}"

    lines = [
        [label, name, *(cell(rows, key) for key in ("simwright", "optuna", "fanova"))]
        for method, label in METHODS.items()
        for name in [*FUNCTIONS, "All"]
        for rows in [
            where(importances, method=method, **{"function": name} if name != "All" else {})
        ]
    ]
    print_table(["Designs", "Function", "Simwright", "Optuna's default", "Optuna's fANOVA"], lines)
    groups = {name: where(predictions, study=name) for name in STUDIES} | {"All": predictions}
    keys = ["pick", "near", "not far", "far", "ranges"]
    header = ["At the pick", "Near it", "Elsewhere", "Marked far", "Ends of good ranges"]
    lines = [[name, *(pooled(rows, key) for key in keys)] for name, rows in groups.items()]
    print_table(["Study", *header], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(*map(int, sys.argv[1:]))
