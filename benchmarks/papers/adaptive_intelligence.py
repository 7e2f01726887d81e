"""The claims of the tutorial on adaptive intelligence: OCBA, contexts, SAMPLE, trees and twins.

The rows on tree search and calibration are those of their own benchmarks.
"""

import math
from functools import cache

import calibration_quality
import contexts_decisions
import numpy as np
import tree_othello
from comparison.verdicts import Interval, interval
from contexts_problems import PROBLEMS
from harness import markdown_table, where
from macro_replications import macro_replicate
from selection_banks import tandem

from papers.pages import claims_table, verdict
from simwright.tools.selection.allocation import AllocationRule, EqualRule, OcbaRule
from simwright.tools.selection.auto import GceiRule
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.tree.estimates import estimate_win_draw_loss

STOCK, OPENING, TARGET = 2000, 10, 0.99
# The tutorial's Table 1: OCBA's speed-up by the number of alternatives.
TUTORIAL = {4: 1.7, 10: 3.5, 20: 6.5, 50: 12.8, 75: 16.3, 100: 19.6}
# Near the target, a normal tail falls by this many percent for each percent more of the budget.
ELASTICITY = 3.1


class Proportional(AllocationRule):
    """Replications in proportion to the sample variance, as in the traditional procedures."""

    def step(self, samples):
        return max(2 * samples.size, samples.total // 20)

    def allocate(self, samples, count):
        shares = samples.variances / samples.variances.sum(axis=1, keepdims=True)
        lacking = np.maximum(shares * (samples.total + count) - samples.counts, 0).cumsum(axis=1)
        extra = np.diff(np.rint(count * lacking / lacking[:, -1:]), prepend=0).astype(int)
        chosen = np.repeat(np.tile(np.arange(samples.size), samples.runs), extra.ravel())
        return chosen.reshape(-1, count)[:, np.random.default_rng(0).permutation(count)]


RULES = {"proportional": Proportional, "equal": EqualRule, "ocba": OcbaRule, "auto": GceiRule}
_tandem = cache(tandem)


def measure_budget(rule, size, runs):
    """The budget at the target, from a line through the log error rates near it."""
    table, rng = _tandem(size, STOCK), np.random.default_rng(2)
    made, samples, points = RULES[rule](), SampleStatistics(runs, size), []
    budgets = np.unique((OPENING * size * 1.04 ** np.arange(1, 150)).astype(int))

    def draw(chosen):
        return table[chosen, rng.integers(STOCK, size=runs)]

    for budget in macro_replicate(made, samples, draw, OPENING, budgets):
        points.append((budget, (made.pick(samples) != table.mean(axis=1).argmin()).mean()))
        if points[-1][1] < (1 - TARGET) / 1.6:
            break
    near = [point for point in points if 0 < point[1] < 2 * (1 - TARGET)]
    if len({wrong for _, wrong in near}) < 2:
        return {"budget": int(points[-1][0])}
    spent, wrong = np.array(near).T
    slope, level = np.polyfit(spent, np.log(wrong), 1)
    return {"budget": round((np.log(1 - TARGET) - level) / slope)}


def speed_ups(page):
    """The tandem queue's table, and its claim."""
    lines, ratios = [], {}
    for size in [4, 10] if page.quick else TUTORIAL:
        runs = 600 if page.quick else 10_000 if size == 10 else 4000 if size < 50 else 1500
        cases = [{"rule": rule, "size": size, "runs": runs} for rule in RULES]
        budgets = [r["budget"] for r in page.measured("selection_tandem", cases, measure_budget)]
        # The error rate of each of the two rules is binomial.
        error = 1.96 * math.sqrt(2 * TARGET / ((1 - TARGET) * runs)) / ELASTICITY
        ratios[size] = Interval(ratio := budgets[0] / budgets[2], ratio * error)
        lines.append([size, *(f"{round(b, -1):,}" for b in budgets)])
    claim = (
        f"OCBA's speed-up over proportional allocation, for {_listed(ratios)} alternatives",
        _listed(TUTORIAL[size] for size in ratios),
        _listed(ratio.text(1) for ratio in ratios.values()),
        verdict(*(ratio.high >= TUTORIAL[size] for size, ratio in ratios.items())),
    )
    header = ["Alternatives", "Proportional", "`equal`", "`ocba`", "`auto`"]
    return markdown_table(header, lines), claim


def _listed(values):
    return ", ".join(map(str, values))


def _ahead(claim, paper, gaps, places=2):
    text = _listed(gap.text(places, "+") for gap in gaps)
    return claim, paper, text, verdict(*(gap.low > 0 for gap in gaps))


def _by_problem(rows, score):
    return [interval([score(row) for row in where(rows, problem=name)]) for name in PROBLEMS]


def _leads(rows, arm, rival):
    """The paired gain in the probability of correct selection, on each problem."""
    return _by_problem(rows, lambda row: row[arm][0] - row[rival][0])


def _decisions_table(rows, arms):
    def cells(arm):
        correct, cost = (_by_problem(rows, lambda row, n=n: row[arm][n]) for n in (0, 1))
        for share, loss in zip(correct, cost, strict=True):
            yield from (share.text(2), loss.text(2 if loss.mean > 0.2 else 3))

    header = [title for name in PROBLEMS for title in (f"{name}: correct", "cost")]
    return markdown_table(["", *header], [[title, *cells(arm)] for arm, title in arms.items()])


def contexts(page):
    """The tables of decisions in contexts, and their claims."""

    def rows(name, macros, measure):
        cases = [{"problem": p, "macro": macro} for macro in range(macros) for p in PROBLEMS]
        return page.measured(name, cases, measure)

    both = rows("contexts_decisions", 1 if page.quick else 60, contexts_decisions.measure)
    online = rows("contexts_online", 1 if page.quick else 12, contexts_decisions.measure_online)
    made = {
        "online": _decisions_table(online, contexts_decisions.ONLINE_ARMS),
        "stages": _decisions_table(both, contexts_decisions.ARMS),
    }
    return made, [
        _ahead(
            "Contextual OCBA beats equal allocation over listed contexts",
            "Optimal ratios; no figure",
            _leads(both, "ocba", "equal"),
        ),
        _ahead(
            "SAMPLE decides better than its offline predictions alone",
            "Better; no figure",
            _leads(online, "sample", "prediction"),
        ),
        _ahead(
            "SAMPLE decides better than OCBA with the same online budget",
            "Better; no figure",
            _leads(online, "sample", "ocba"),
        ),
    ]


def trees(page):
    """The claims on tree search."""

    def wins(*matches):
        scores = []
        for player, rival in matches:
            blocks = range(1 if page.quick else tree_othello.BLOCKS)
            cases = [{"player": player, "rival": rival, "block": block} for block in blocks]
            rows = page.measured("tree_othello", cases, tree_othello.measure)
            scores.append(estimate_win_draw_loss([t for row in rows for t in row["totals"]]))
        ends = ([50 * (1 + end) for end in (s.mean, s.low, s.high)] for s in scores)
        text = " and ".join("{:.1f}% ({:.1f} to {:.1f})".format(*three) for three in ends)
        return f"Wins {text}", verdict(*(score.low > 0 for score in scores))

    policies = [(f"OCBA, {leaves}", f"UCB, {leaves}") for leaves in ("rollouts alone", "network")]
    return [
        (
            "In Othello, OCBA is a better tree policy than UCB, with rollouts and with a network",
            "Better; no figure",
            *wins(*policies[page.quick :]),
        ),
        (
            "Search with a network beats that network alone",
            "In Go, by Elo rating",
            *wins(("OCBA, network", "the prior, no search")),
        ),
        ("AlphaGo's ratings", "Figure 6", "We have no Go program", "Not testable"),
    ]


def twins(page):
    """The claims on calibration."""
    cases = calibration_quality.cases(range(1) if page.quick else calibration_quality.SEEDS)
    rows = page.measured("calibration", cases, calibration_quality.measure)

    def shares_saved(run, rival):
        """The fall in regret, as a share of the rival's mean regret on that simulator."""
        usual = {
            row["name"]: np.mean([r[rival]["regret"] for r in where(rows, name=row["name"])])
            for row in rows
        }
        falls = [(r[rival]["regret"] - r[run]["regret"]) / (usual[r["name"]] or 1) for r in rows]
        return interval([100 * fall for fall in falls])

    calibrated, proposed = shares_saved("first", "uncalibrated"), shares_saved("proposed", "random")
    narrower = interval([100 * (1 - r["proposed"]["width"] / r["random"]["width"]) for r in rows])
    return [
        (
            "A twin should be calibrated before it is optimised",
            "No figure",
            f"Regret falls by {calibrated.text(0)}%",
            verdict(calibrated.low > 0),
        ),
        (
            "Field trials chosen by the twin's uncertainty help most",
            "No figure",
            f"Against random ones, intervals narrow by {narrower.text(0)}%, and regret falls by "
            f"{proposed.text(0)}%",
            verdict(narrower.low > 0, proposed.low > 0),
        ),
    ]


def tables(page):
    tandem_table, speed_up = speed_ups(page)
    made, in_contexts = contexts(page)
    claims = claims_table([speed_up, *in_contexts, *trees(page), *twins(page)])
    return {"claims": claims, "tandem": tandem_table, **made}
