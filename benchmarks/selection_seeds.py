"""What common seeds are worth: the replications that give the right pick 95 times in 100.

`auto` is set beside itself on independent seeds, beside batched OCBA as the product runs it, and
beside the strongest of 16 forms of OCBA. A pilot on other random numbers chooses the number of
initial replications for the second, and the two candidates for the third.
"""

from functools import partial
from pathlib import Path

import numpy as np
from harness import filled, markdown_table, measured
from macro_replications import OcbaVariant, budget_needed, budget_text, macro_replicate
from selection_banks import PROBLEMS, BankDraws, bank

from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.common_seeds import paired_estimates
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.pcs import estimate_pcs

TARGET, MOST, PILOT_RUNS = 0.95, 4000, 300
# The stated probability and the intervals are checked at this share of the budget that is needed.
CHECKED_AT, CHECK_RUNS = 0.8, 400
# A small budget, in replications for each alternative.
SMALL = 4
AUTO, INDEPENDENT = "auto", "auto, independent seeds"
# Each form of OCBA, with the initial replications that are tried for it.
FORMS = {
    "batched, shrunk": (2, 5, 10),
    "batched": (5, 10),
    "sequential": (10,),
    "sequential, shrunk": (2, 10),
}


def measure(problem, method, opening, pilot, most):
    table, found = bank(problem), {}
    runs = PILOT_RUNS if pilot else 1000 if len(table) > 40 else 2000 if len(table) > 2 else 10_000
    draws = BankDraws(table, runs, np.random.default_rng([1, pilot]))
    if method in (AUTO, INDEPENDENT):
        rule = GceiRule(common_seeds=method == AUTO)
    else:
        rule = OcbaVariant(**{word: word in method for word in ("batched", "shrunk", "common")})

    def look(samples, correct):
        if samples.total >= SMALL * samples.size:
            found.setdefault("small", round(correct.mean(), 4))

    return budget_needed(rule, draws, opening, TARGET, most, look) | {"runs": runs} | found


def measure_honesty(problem, budget):
    """What `auto` states at this budget, and how often that is right."""
    rule, draws = GceiRule(), BankDraws(bank(problem), CHECK_RUNS, np.random.default_rng(2))
    samples = SampleStatistics(*draws.means.shape)
    next(macro_replicate(rule, samples, draws, 2, [budget], seeded=True))
    pick, by_seed = rule.pick(samples), paired_estimates(samples)
    covered = np.abs(by_seed.absolute.means - draws.means) <= by_seed.half_widths(samples)
    return {
        "stated": estimate_pcs(samples, rule.posterior(samples), pick).mean(),
        "right": (pick == draws.means.argmin(axis=1)).mean(),
        "paired": by_seed.paired.any(axis=1).mean(),
        # The report widens the interval of a row whose results have never varied.
        "covered": covered[samples.variances > 0].mean(),
    }


def compare(problem):
    """The rows of `auto`, of `auto` on independent seeds, of batched OCBA and of the strongest."""

    def row(method, opening, pilot=0, most=MOST):
        case = {"problem": problem, "method": method, "opening": opening, "pilot": pilot}
        return measured("selection_seeds", [case], partial(measure, most=most))[0]

    def budget(row):
        return row["budget"] or MOST

    plain = min((row("batched", opening, 1) for opening in FORMS["batched"]), key=budget)
    # With independent noise, common seeds would change nothing.
    seeds = ("",) if problem.startswith("independent") else (", common seeds", "")
    pilots = []
    for form, opening in ((f + s, o) for s in seeds for f in FORMS for o in FORMS[f]):
        # A pilot is given up once it can be neither of the two best.
        pilots.append(row(form, opening, 1, budget(pilots[1] if pilots[1:] else plain)))
        pilots.sort(key=budget)
    batched, *others = (row(r["method"], r["opening"]) for r in (plain, *pilots[:2]))
    return row(AUTO, 2), row(INDEPENDENT, 2), batched, min(batched, *others, key=budget)


def tables():
    budgets, checks = [], []
    for problem in PROBLEMS:
        auto, independent, batched, strongest = rows = compare(problem)
        ratios = (
            f"{auto['budget'] / row['budget']:.2f}" if auto["budget"] and row["budget"] else ""
            for row in (batched, strongest)
        )
        form = f"{strongest['method']}, opening {strongest['opening']}"
        budgets.append([problem, *map(budget_text, rows), form, *ratios])
        small = " / ".join(
            f"{row['small']:.2f}" if "small" in row else "over 0.95" for row in (auto, independent)
        )
        case = {"problem": problem, "budget": round(CHECKED_AT * (auto["budget"] or MOST))}
        (row,) = measured("selection_seeds_honesty", [case], measure_honesty)
        stated = f"{row['stated']:.2f} / {row['right']:.2f}"
        checks.append([problem, small, f"{row['paired']:.0%}", stated, f"{row['covered']:.2f}"])
    first = "Problem, alternatives"
    methods = ["`auto`", "`auto`, independent seeds", "Batched OCBA", "Strongest OCBA", "Its form"]
    others = ["Right at a small budget", "Runs paired", "Stated / right", "Intervals right"]
    return {
        "seeds": markdown_table([first, *methods, "Over batched", "Over strongest"], budgets),
        "seeds-checks": markdown_table([first, *others], checks),
    }


if __name__ == "__main__":
    page = Path(__file__).parents[1] / "docs/results/selection.md"
    made = tables()
    print(*made.values(), sep="\n")
    page.write_text(filled(page.read_text("utf-8"), made), "utf-8")
