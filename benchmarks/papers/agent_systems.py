"""The tables of docs/papers/agent-systems.md. Rule-based agents play both worlds.

Each method has the whole budget for its search: nothing is confirmed and no journal is kept.
"""

import functools
import statistics

import numpy as np
from comparison.verdicts import difference, interval
from harness import markdown_table, where
from world_search import OPTIMUM, Player, search, slow_chain

from papers.pages import claims_table, verdict
from simwright.agents.worlds.contest import contest, equilibrium, optimal_design, rule_total_effort
from simwright.agents.worlds.supply_chain import supply_chain
from simwright.core.contract import Request

# The advertisement's writer is not counted, as in the paper.
QUERIES_PER_ROUND = 3
CONTEST_ROUNDS = 3000
CHECKPOINTS = sorted(
    {*np.geomspace(3, 6000, 50).round().astype(int).tolist(), 100, 1000, 1500, 4000}
)


def supply_losses(designs):
    """The long-run loss of each design: the rules again, for 2,000 chains on shared noise."""
    tax, subsidy = (np.array([[design[name]] for design in designs]) for name in OPTIMUM)
    wholesale, investment, price, budget, quantity, unit, losses = 7, 2, 11, 20, 10, 8, []

    def move(last, target, noise, low, high):
        return np.clip(last + 0.9 * (target - last) + noise, low, high)

    for z in np.random.default_rng(0).standard_normal((16, 6, 2000)):
        investment = move(investment, 1 + 8 * tax, 0.2 * z[0], 0, 10)
        wholesale = move(wholesale, 6 + 4 * tax, 0.1 * z[1], 2, 15)
        unit = move(unit, 8, 0.1 * z[2], 3, np.inf)
        unit = unit - 0.35 * np.log1p(investment) * (unit - 3)
        price = move(price, wholesale + 4, 0.1 * z[3], 2, 25)
        budget = move(budget, 20 + 5 * (1 - unit / 8), z[4], 15, 30)
        advert = np.minimum(budget // 5 * 5, 25)
        top = 18 + (1 - unit / 8) * advert / 4
        quantity = move(quantity, top - price + subsidy, 0.3 * z[5], 0, 30)
        spending = (subsidy - tax * unit) * quantity
        welfare = (top - quantity / 2 - 2) * quantity + spending - 5 * investment - advert
        penalty = np.where(spending > 0, 0.02, 0.01) * spending**2
        losses.append(penalty + 0.2 * (unit * quantity) ** 1.2 - welfare)
    return np.mean(losses[6:], axis=(0, 2))


@functools.cache
def check_losses():
    """The copy of the rules must agree with the world itself."""
    for design in (OPTIMUM, {"tax": 0.6, "subsidy": 3.0}):
        played = Player(supply_chain(), 0).run(Request(design, steps=1000), 0).arrays["loss"][10:]
        assert abs(played.mean() - supply_losses([design])[0]) < 5 * played.std() / 990**0.5


def supply(method, step, shares, seed):
    check_losses()
    settings = {"step": step} if step else {}
    designs, _ = search(
        supply_chain(), method, 6000, seed, checkpoints=CHECKPOINTS, shares=shares, **settings
    )
    *losses, best = supply_losses([*designs, OPTIMUM])
    return {"gaps": [float(f"{loss - best:.3g}") for loss in losses]}


def contested(method, shares, seed):
    (design,), _ = search(contest(), method, CONTEST_ROUNDS, seed, shares=shares)
    theory = optimal_design(design["fee"])
    return {
        "effort": round(rule_total_effort(design), 2),
        "fee": round(design["fee"], 2),
        **{name: round(design[name] - theory[name], 2) for name in ("reserve", "shared_prize")},
    }


def at_theory(fee):
    design = optimal_design(fee)
    return {"theory": equilibrium(design).total_effort, "rules": rule_total_effort(design)}


def lagging(seed):
    (design,), _ = search(slow_chain(0.8), "otl", 3000, seed, step=0.05)
    return {"nudge": round(design["nudge"], 4)}


def seeded(cases, seeds):
    return [case | {"seed": seed} for case in cases for seed in range(1, seeds + 1)]


def supply_curves(page):
    """The gaps [seeds, checkpoints] of each method, step size and use of shared noise."""
    cases = [(method, 0.001, True) for method in ("otl", "otl-gp", "otl-rf", "mtl")]
    if not page.quick:
        cases += [(method, None, True) for method, _, _ in cases] + [("bo", None, True)]
    cases += [("auto", None, False), *([] if page.quick else [("auto", None, True)])]
    named = [dict(zip(("method", "step", "shares"), case, strict=True)) for case in cases]
    rows = page.measured("world_supply", seeded(named, 2 if page.quick else 20), supply)
    return {
        case: np.array([row["gaps"] for row in where(rows, **keys)])
        for case, keys in zip(cases, named, strict=True)
    }


def supply_table(curves):
    shown, lines = [CHECKPOINTS.index(rounds) for rounds in (100, 1000, 1500, 4000, 6000)], []
    for (method, step, shares), gaps in curves.items():
        medians = np.median(gaps, axis=0)
        later = CHECKPOINTS[np.flatnonzero(medians > 1).max() + 1 :]
        name = (
            f"`{method}`" + f", `step = {step}`" * bool(step) + ", no shared noise" * (not shares)
        )
        reached = f"{QUERIES_PER_ROUND * later[0]:,}" if later else "Never"
        lines.append([name, *(f"{medians[index]:.3f}" for index in shown), reached])
    queries = [f"{QUERIES_PER_ROUND * CHECKPOINTS[index]:,}" for index in shown]
    return markdown_table(["Method", *queries, "Queries to a gap of 1"], lines)


def compared(first, second, what, places=2):
    """The words for two samples, and whether the first is clearly the lower."""
    words = f"{what}: {interval(first).text(places)} against {interval(second).text(places)}"
    return words, difference(first, second).high < 0


def supply_claims(curves):
    def gaps(method, rounds=1000):
        (found, *_) = (values for (name, _, _), values in curves.items() if name == method)
        return found if rounds is None else found[:, CHECKPOINTS.index(rounds)].tolist()

    def rebounds(method):
        return np.diff(gaps(method, None), axis=1).clip(0).sum(axis=1).tolist()

    def row(claim, paper, first, second, what="Gap at 3,000 queries"):
        words, held = compared(first, second, what)
        return claim, paper, words, verdict(held)

    rises = rebounds("otl-gp"), rebounds("otl"), "Sum of the gap's rises between checkpoints"
    claims = [
        row("OTL needs fewer queries than MTL", "Significant savings", gaps("otl"), gaps("mtl")),
        row("Guided perturbation steadies OTL", "No large oscillations", *rises),
        row("Residual feedback speeds up OTL", "More efficient", gaps("otl-rf"), gaps("otl")),
    ]
    if any(name == "bo" for name, _, _ in curves):
        claim = "OTL beats Bayesian optimisation", "Consistently"
        claims.insert(1, row(*claim, gaps("otl"), gaps("bo")))
    what = "The mean gap at 3,000 queries of `auto` with no shared noise, and of `otl`"
    return claims, compared(gaps("auto"), gaps("otl"), what, 3)[0]


def contest_claims(rows, theory):
    def column(method, name="effort"):
        return [row[name] for row in where(rows, method=method)]

    found, best_theory = interval(column("mtl-rf")), max(row["rules"] for row in theory)
    reserve, shared = (interval(column("mtl-rf", name)) for name in ("reserve", "shared_prize"))
    gain, high = difference(column("mtl-rf"), column("mtl")), theory[-1]
    return [
        (
            "Residual feedback speeds up MTL",
            "Used for the contest",
            f"Total effort, less plain MTL's: {gain.text(1, '+')}",
            verdict(gain.low > 0),
        ),
        (
            "MTL-RF finds a contest that beats the theory's designs",
            "Total effort 315.83",
            f"{found.text(1)}, against {best_theory:.1f} for the theory's best fee",
            verdict(found.low > best_theory),
        ),
        (
            "Its reserve and shared prize are below the theory's for that fee",
            "Both considerably",
            f"Reserve {reserve.text(0, '+')}, shared prize {shared.text(0, '+')}",
            verdict(reserve.high < 0, shared.high < 0),
        ),
        (
            "The theory's design fails at high fees",
            "Effort near zero",
            f"At a fee of {high['fee']}: {high['rules']:.1f}, where theory gives "
            f"{high['theory']:.1f} (both exact)",
            verdict(high["rules"] < 0.1 * high["theory"]),
        ),
    ]


def tables(page):
    curves, seeds = supply_curves(page), 2 if page.quick else 10
    methods = [("mtl-rf", True), ("mtl", True), ("auto", False), ("auto", True)]
    cases = [{"method": method, "shares": shares} for method, shares in methods]
    rows = page.measured("world_contest", seeded(cases, seeds), contested)
    fees = [{"fee": fee} for fee in (*range(0, 101, 10), 150)]
    theory = page.measured("world_contest_theory", fees, at_theory)
    slow = page.measured("world_otl_bias", seeded([{}], min(seeds, 4)), lagging)
    settled = interval([row["nudge"] for row in slow])
    on_supply, auto = supply_claims(curves)
    converges = np.median(next(iter(curves.values()))[:, -1]) < 0.1
    claims = [
        *on_supply,
        (
            "OTL converges to a stationary point of the long-run objective",
            "A theorem",
            f"It does on the supply chain. With a lagging state it ends at {settled.text(2)}, "
            "where the optimum is 0.5",
            verdict(converges, abs(settled.mean - 0.5) < 0.05),
        ),
        *contest_claims(rows, theory),
        (
            "A model as solver or designer does poorly",
            "Worse than OTL",
            "`solver`, `solver-cot` and `designer` run, but we have not measured a capable model",
            "Not testable",
        ),
        (
            "Model agents behave as people did in the lab",
            "A close match",
            "We lack the lab's data. The report makes this comparison for a table of yours",
            "Not testable",
        ),
    ]
    lines = []
    for case in cases:
        efforts = [row["effort"] for row in where(rows, **case)]
        name = f"`{case['method']}`" + ", no shared noise" * (not case["shares"])
        figures = (f"{figure(efforts):.1f}" for figure in (statistics.median, min))
        lines.append([name, interval(efforts).text(1), *figures])
    return {
        "claims": claims_table(claims),
        "supply": supply_table(curves) + f"\n{auto}.\n",
        "contest": markdown_table(["Method", "Mean", "Median", "Worst"], lines),
    }
