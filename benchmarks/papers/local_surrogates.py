"""The tables and the plot of docs/papers/local-surrogates.md: simulator calls to the target."""

import statistics
from functools import partial

import numpy as np
from comparison.verdicts import difference, interval
from gradient_episodes import (
    AMO_CALLS,
    EPISODES,
    PROBLEMS,
    SEEDS,
    attainable,
    calls_cell,
    draws_of,
    pooled,
    row_of,
    trained,
    with_baseline,
    with_policy,
    with_rule,
)
from harness import markdown_table, where
from matplotlib.figure import Figure

from papers.pages import claims_table, verdict

TITLES = ("Three Hump", "Rosenbrock", "Submanifold Hump")
LABELS = {
    "lgso": "L-GSO",
    "lgso-e": "L-GSO-E",
    "differences": "Differences",
    "bock": "BOCK",
    "paper call": "The paper's π-E",
    "paper region": "The paper's π_AL-E",
    "paper warm": "The paper's π_AL^G-E",
    "best interval": "L-GSO-E at its best interval",
    "default": "Our untrained default",
    "region": "Our `region` policy",
    "warm": "Our `warm` policy",
}
PAPER_POLICIES = ("paper call", "paper region", "paper warm")
INTERVALS = {
    "fixed": [f"every {steps}" for steps in (2, 3, 4, 5, 6, 7, 8, 10, 12, 16)],
    "parameterised": [f"every {steps}" for steps in (3, 4, 5, 6, 8, 10)],
}
UNTRAINED = {
    "fixed": ("lgso", "lgso-e", "differences", "bock", "default"),
    "parameterised": ("lgso", "lgso-e", "differences", "bock", "default"),
}
# An episode of BOCK can take a hundred times the processor of another.
BOCK_EPISODES = {"three-hump": 2, "rosenbrock": 1, "submanifold-hump": 4}
ONE_SEED = {("parameterised", "differences"), ("parameterised", "bock")}
# These policies take minutes to train on the other problems.
ROSENBROCK_ONLY = ("paper region", "paper warm")
QUICK_EPISODES = 2
PLOTTED = {"lgso": "#6b7280", "paper call": "#1e4e79", "default": "#c2410c"}

# The options of each policy's training. Most are trained once, and then play on every seed.
PAPER_TRAINING = {"iterations": 20, "episodes": 16}
TRAININGS = {
    ("fixed", "paper call"): PAPER_TRAINING,
    ("fixed", "paper region"): PAPER_TRAINING,
    ("fixed", "paper warm"): PAPER_TRAINING,
    ("fixed", "warm"): {"iterations": 10, "episodes": 32},
    # A low limit on calls keeps the draws that cannot reach the target from taking all the time.
    ("parameterised", "region"): {"iterations": 12, "episodes": 32, "calls": 15},
}
TRAINED_FOR_EACH_SEED = {("fixed", "warm"), ("parameterised", "region")}


def options_of(problem, inputs, method):
    """As in the paper, Submanifold Hump has fewer episodes in an iteration."""
    options = TRAININGS[inputs, method]
    fewer = problem == "submanifold-hump" and method != "warm"
    return options | {"episodes": options["episodes"] * 5 // 8} if fewer else options


def measure(problem, inputs, method, seed, episodes, quick=False):
    if (inputs, method) not in TRAININGS:
        player = with_baseline if method in ("differences", "bock") else with_rule
        return row_of(partial(player, method), problem, inputs, seed, episodes)
    options = {"iterations": 1, "episodes": 4} if quick else options_of(problem, inputs, method)
    training_seed = seed if (inputs, method) in TRAINED_FOR_EACH_SEED else SEEDS[0]
    policy, cost = trained(problem, inputs, method, training_seed, **options)
    return row_of(partial(with_policy, policy), problem, inputs, seed, episodes) | cost


def cases(quick):
    for inputs, untrained in UNTRAINED.items():
        policies = [method for each, method in TRAININGS if each == inputs]
        intervals = INTERVALS[inputs][2:5:2] if quick else INTERVALS[inputs]
        for method in (*untrained, *intervals, *policies):
            for problem in ["rosenbrock"] if method in ROSENBROCK_ONLY else PROBLEMS:
                episodes = BOCK_EPISODES[problem] if method == "bock" else EPISODES
                case = {"problem": problem, "inputs": inputs, "method": method}
                if not quick:
                    seeds = SEEDS[:1] if (inputs, method) in ONE_SEED else SEEDS
                    yield from (case | {"seed": seed, "episodes": episodes} for seed in seeds)
                elif method != "bock":
                    yield case | {"seed": SEEDS[0], "episodes": QUICK_EPISODES}


def reachable_draws(problem, seed, episodes):
    draws = draws_of(seed, episodes)
    return {"reachable": [int(attainable(problem, "parameterised", draw)) for draw in draws]}


class Results:
    """The rows for one kind of inputs. Each method gives a list with an entry for each problem."""

    def __init__(self, rows, inputs):
        self._rows, self._inputs = where(rows, inputs=inputs), inputs

    def rows(self, method):
        groups = [where(self._rows, problem=problem) for problem in PROBLEMS]
        if method != "best interval":
            return [where(group, method=method) for group in groups]
        # The interval is chosen with hindsight, on the very episodes that are reported.
        options = [[where(group, method=k) for k in INTERVALS[self._inputs]] for group in groups]
        return [min(filter(None, each), key=mean_calls) for each in options]

    def calls(self, method):
        return [np.array(pooled(rows, "calls")) for rows in self.rows(method)]

    def extra_calls(self, method, other):
        """The paired difference in calls, on the same draws and seeds."""
        pairs = zip(self.calls(method), self.calls(other), strict=True)
        return [interval((first - second).tolist()) for first, second in pairs if len(first)]

    def savings(self, method):
        """The percentage of L-GSO's calls that is saved."""
        pairs = zip(self.calls(method), self.calls("lgso"), strict=True)
        return [percent_saved(ours, theirs) for ours, theirs in pairs if len(ours)]

    def methods(self):
        return [method for method in LABELS if any(self.rows(method))]


def mean_calls(rows):
    return statistics.fmean(pooled(rows, "calls"))


def percent_saved(ours, theirs):
    """The interval for a ratio of paired means, by the delta method."""
    ratio = ours.mean() / theirs.mean()
    return interval((100 * (1 - ratio - (ours - ratio * theirs) / theirs.mean())).tolist())


def listed(intervals, places=1, sign="+"):
    return "; ".join(each.text(places, sign) for each in intervals)


def calls_table(results):
    def cell(rows):
        if not rows:
            return ""
        name = rows[0]["method"]
        return calls_cell(rows) + (f", {name}" if name.startswith("every") else "")

    lines = [[LABELS[method], *map(cell, results.rows(method))] for method in results.methods()]
    return markdown_table(["Method", *TITLES], lines)


def savings_table(fixed):
    lines = [
        [LABELS[method], *(f"{each.text(0)}%" for each in fixed.savings(method))]
        for method in ("best interval", "default", "warm")
    ]
    return markdown_table(["Fewer calls than L-GSO", *TITLES], lines)


def paired_table(varied):
    pairs = [("region", "best interval"), ("default", "best interval"), ("region", "default")]
    lines = [
        [LABELS[first], LABELS[second], *(listed([d]) for d in varied.extra_calls(first, second))]
        for first, second in pairs
    ]
    return markdown_table(["The calls of", "Less those of", *TITLES], lines)


def parts_table(varied, reachable):
    """Splits each mean into draws that cannot reach the target, other failures and successes."""

    def parts(rows, can_reach):
        calls, solved = np.array(pooled(rows, "calls")), np.array(pooled(rows, "success")) == 1
        groups = (~solved & ~can_reach, ~solved & can_reach, solved)
        return " + ".join(f"{(calls * group).mean():.1f}" for group in groups)

    masks = [np.array(pooled(where(reachable, problem=p), "reachable")) == 1 for p in PROBLEMS]
    lines = [["Draws that cannot reach it", *(f"{(~mask).sum()} of {len(mask)}" for mask in masks)]]
    lines += [
        [LABELS[method], *map(parts, varied.rows(method), masks)]
        for method in ("best interval", "default", "region")
    ]
    return markdown_table(["Out of reach + failed + solved", *TITLES], lines)


def training_table(results):
    def cell(rows):
        if not rows:
            return ""
        calls, samples = (
            statistics.fmean(row[f"training_{key}"] for row in rows)
            for key in ("calls", "test_samples")
        )
        return f"{calls:,.0f}, {samples / 1e6:.0f} M"

    lines = [
        [
            f"{LABELS[method]}, {inputs}",
            f"{options['iterations']}, {options['episodes']}",
            len(SEEDS) if (inputs, method) in TRAINED_FOR_EACH_SEED else 1,
            *map(cell, results[inputs].rows(method)),
        ]
        for (inputs, method), options in TRAININGS.items()
    ]
    return markdown_table(["Policy and inputs", "Iterations, episodes", "Seeds", *TITLES], lines)


def lower_objective(fixed, method, other):
    """The difference in the lowest objective within five calls, with an interval over seeds."""
    at = AMO_CALLS.index(5)
    return [
        difference(*([row["amo_carried"][at] for row in rows] for rows in pair))
        for pair in zip(fixed.rows(method), fixed.rows(other), strict=True)
    ]


def claims(fixed, varied):
    saved = {method: fixed.savings(method) for method in PAPER_POLICIES}
    most = max((each for savings in saved.values() for each in savings), key=lambda s: s.mean)
    family = varied.savings("region")
    sizing = fixed.extra_calls("paper region", "paper call")
    warming = fixed.extra_calls("paper warm", "paper region")
    objective = lower_objective(fixed, "paper call", "lgso")
    baselines = [
        difference(ours.tolist(), theirs.tolist())
        for method in ("differences", "bock")
        for ours, theirs in zip(fixed.calls("lgso"), fixed.calls(method), strict=False)
        if len(theirs)
    ]
    return claims_table(
        [
            (
                "π-E needs fewer calls than L-GSO",
                "On all three problems",
                f"{listed(saved['paper call'], 0, '')}% fewer",
                verdict(*(each.low > 0 for each in saved["paper call"])),
            ),
            (
                "The greatest saving of its policies",
                "About 90%",
                f"{most.text(0)}%",
                "Reproduced" if most.high >= 85 else "Partly" if most.low > 0 else "Not reproduced",
            ),
            (
                "A policy also saves calls with parameterised inputs",
                "On all three problems",
                f"{listed(family, 0, '')}% fewer, with our `region` policy",
                "Partly: the paper's own policy was not trained on them"
                if any(each.low > 0 for each in family)
                else "Not reproduced",
            ),
            (
                "π-E reaches a lower objective for the same calls",
                "Except on Submanifold Hump",
                f"{listed(objective, 2)} after five calls",
                verdict(*(each.high < 0 for each in objective[:2])),
            ),
            (
                "Learning the box's size adds nothing clear",
                "No clear advantage",
                f"{listed(sizing)} calls, on Rosenbrock",
                verdict(*(each.high >= 0 for each in sizing)),
            ),
            (
                "A warm start improves π_AL-E",
                "On the benchmarks",
                f"{listed(warming)} calls, on Rosenbrock",
                verdict(*(each.high < 0 for each in warming)),
            ),
            (
                "L-GSO matches or beats differences and BOCK",
                "On a par at worst",
                f"{listed(baselines[:3])} calls against differences, and "
                f"{listed(baselines[3:]) or 'not run'} against BOCK",
                verdict(*(each.low <= 0 for each in baselines)),
            ),
            (
                "Policies beat L-GSO on the antenna and the muon shield",
                "On both",
                "See [the physics problems](../results/physics.md)",
                "Not testable: the paper's rooms, shield and targets are not given",
            ),
        ]
    )


def plot(fixed, path):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(PROBLEMS))):
        for method, colour in PLOTTED.items():
            curves = np.array([row["curve"] for row in fixed.rows(method)[index]])
            calls, label = np.arange(1, curves.shape[1] + 1), LABELS[method].replace("`", "")
            axes.plot(calls, curves.mean(axis=0), color=colour, label=label)
            axes.fill_between(
                calls, curves.min(axis=0), curves.max(axis=0), color=colour, alpha=0.15
            )
        build, _ = list(PROBLEMS.values())[index]
        axes.axhline(build().target, color="black", linestyle="--", linewidth=1, label="Target")
        axes.set(title=TITLES[index], xlabel="Calls", xscale="log", xlim=(1, calls[-1]))
        axes.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("Lowest objective so far", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)


def tables(page):
    rows = page.measured("gradient_calls", cases(page.quick), partial(measure, quick=page.quick))
    draws = [
        {key: row[key] for key in ("problem", "seed", "episodes")}
        for row in where(rows, inputs="parameterised", method="lgso")
    ]
    reachable = page.measured("gradient_reachable", draws, reachable_draws)
    results = {inputs: Results(rows, inputs) for inputs in UNTRAINED}
    fixed, varied = results.values()
    plot(fixed, page.image("local-surrogates"))
    return {
        "claims": claims(fixed, varied),
        "fixed": calls_table(fixed),
        "savings": savings_table(fixed),
        "parameterised": calls_table(varied),
        "paired": paired_table(varied),
        "parts": parts_table(varied, reachable),
        "training": training_table(results),
    }
