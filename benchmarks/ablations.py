"""What each part of `structured` is worth: the comparison's problems, with one part switched off.

Runs have the comparison's budgets and truths. None is planned, so the first row also shows what
`auto` gains by planning.
"""

import numpy as np
from comparison.suite import PROBLEMS, VARIANTS, load
from harness import mean_and_error, measured, print_table, where

import simwright as sw

PLAIN, WITH_OUTPUTS = (
    ("warehouse", "queue", "san", "sscont"),
    ("warehouse-skeleton", "queue-outputs"),
)
# Without its parts, a problem with outputs is searched as the plain one is.
OFF = {"": PLAIN + WITH_OUTPUTS} | dict.fromkeys(
    ("main_effects", "common_seeds", "warp", "trust_region"), PLAIN
)
SEEDS = range(1, 9)


def measure(problem, off, seed):
    task, settings = load(problem), {"structured": {off: False} if off else {}}
    answer = sw.optimize(
        task.simulate, **task.keywords, method="structured", settings=settings, seed=seed
    )
    return {"score": round(task.score(answer.design), 3)}


def main():
    cases = [{"problem": p, "off": off, "seed": s} for s in SEEDS for off in OFF for p in OFF[off]]
    rows = measured("ablations", cases, measure)

    def cell(problem, off):
        scores = np.array([row["score"] for row in where(rows, problem=problem, off=off)])
        return mean_and_error(scores, 1)

    lines = [
        [f"`{off} = false`" if off else "Whole", *(cell(p, off) for p in PLAIN)] for off in OFF
    ]
    print_table(["`structured`", *(PROBLEMS[problem] for problem in PLAIN)], lines)
    print_table(["With `parts`", "True value"], [[VARIANTS[p], cell(p, "")] for p in WITH_OUTPUTS])


if __name__ == "__main__":
    main()
