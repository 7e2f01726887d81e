"""The four experiments of the paper on epsilon optimal sampling, and the time of an allocation.

Each macro-replication draws its own variances and predictions. Nothing is kept for a confirmation.
"""

import itertools
import math
import time
from functools import partial

import numpy as np
from comparison.verdicts import Interval, interval
from harness import markdown_table, where
from macro_replications import OcbaVariant, macro_replicate

from papers.pages import claims_table, verdict
from simwright.problems.spaced_means import SIZE, SpacedMeans
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.methods import METHODS, build_rule

RUNS, QUICK_RUNS, AT_ONCE = 1000, 12, 100
FURTHER = list(range(0, 2001, 250))
EXPERIMENTS = [(3, "normal"), (3, "gamma"), (10, "normal"), (10, "gamma")]
SHRUNK, WITH_PREDICTIONS = "ocba, batched, shrunk", "eos, predictions"
# Each line's method, settings and predictions.
LINES = {
    "equal": ("equal", {}, None),
    "ocba": ("ocba", {}, None),
    "ocba, batched": ("ocba", {"allocation": "batched"}, None),
    SHRUNK: (None, {}, None),
    "eos": ("eos", {}, None),
    WITH_PREDICTIONS: ("eos", {}, "true"),
    "sample": ("sample", {}, "true"),
    "sample, posterior variance": ("sample", {"variance": "posterior"}, "true"),
    "auto": ("auto", {}, None),
    "auto, predictions": ("auto", {}, "true"),
}
FIRST_ONLY = {
    "eos, predictions, standard error": ("eos", {"form": "standard-error"}, "true"),
    "auto, shuffled predictions": ("auto", {}, "shuffled"),
    "auto, reversed predictions": ("auto", {}, "reversed"),
    "auto, best predicted 20th": ("auto", {}, "hidden"),
}
TIMED = ["ocba", "eos", WITH_PREDICTIONS, "sample", "auto", "auto, predictions"]
# The paper gives no margin for "equivalent" or for "the same pace", so these are ours.
EQUIVALENT, SAME_PACE = 0.05, 1.25


def predicted_losses(plans, form, rng):
    losses = -plans.predictions
    if form == "hidden":
        losses[np.arange(len(losses)), plans.means.argmax(axis=1)] = np.sort(losses, axis=1)[:, 20]
    losses = rng.permuted(losses, axis=1) if form == "shuffled" else losses
    return form and (-losses if form == "reversed" else losses)[:, None]


def rule_of(line, plans, rng):
    name, settings, form = (LINES | FIRST_ONLY)[line]
    if line == SHRUNK:
        return OcbaVariant(batched=True, shrunk=True)
    predictions = predicted_losses(plans, form, rng)
    return build_rule(name, METHODS[name].settings(**settings), predictions, rng)


def measure(line, opening, law, first, runs):
    """The share of correct picks at `first` replications and onwards, and each run's average."""
    correct, started, at_once = [], time.process_time(), min(runs, AT_ONCE)
    for part in range(runs // at_once):
        plans = SpacedMeans.draw(np.random.default_rng([1, part]), at_once)
        noise, own = np.random.default_rng([2, part]), np.random.default_rng([3, part])
        rule = rule_of(line, plans, own)
        samples, draw = SampleStatistics(at_once, SIZE), partial(_loss, plans, noise, law)
        steps = macro_replicate(rule, samples, draw, opening, [first + more for more in FURTHER])
        correct.append([rule.pick(samples) == plans.means.argmax(axis=1) for _ in steps])
    correct = np.hstack(correct)
    along = correct[1:].mean(axis=0)
    return {
        "correct": correct.mean(axis=1).tolist(),
        "average": round(along.mean(), 4),
        "error": round(along.std(ddof=1) / runs**0.5, 4),
        "seconds": round(time.process_time() - started, 1),
    }


def _loss(plans, rng, law, chosen):
    return -plans.outputs(chosen, rng, law)


def measure_time(repeat):
    """Each rule's CPU microseconds for one allocation. They take turns, so a load slows all."""
    rng = np.random.default_rng(repeat)
    plans, seconds = SpacedMeans.draw(rng, 1), dict.fromkeys(TIMED, 0.0)
    runs = {line: (rule_of(line, plans, rng), SampleStatistics(1, SIZE)) for line in TIMED}
    for (_, samples), index in itertools.product(runs.values(), range(3 * SIZE)):
        samples.add(index % SIZE, _loss(plans, rng, "normal", np.array([index % SIZE]))[0])
    for _, (line, (rule, samples)) in itertools.product(range(FURTHER[-1] // 100), runs.items()):
        for _ in range(100):
            started = time.process_time()
            chosen = rule.allocate(samples, 1)[0]
            seconds[line] += time.process_time() - started
            samples.add(chosen, _loss(plans, rng, "normal", chosen))
    return {line: round(1e6 * spent / FURTHER[-1], 1) for line, spent in seconds.items()}


def draw_curves(rows, runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    panels = figure.subplots(2, 2, sharey=True).flat
    for panel, (opening, law) in zip(panels, EXPERIMENTS, strict=True):
        for line in LINES:
            row = where(rows, line=line, opening=opening, law=law)[0]
            spent, share = row["first"] + np.array(FURTHER), np.array(row["correct"])
            band = 1.96 * np.sqrt(share * (1 - share) / runs)
            (drawn,) = panel.plot(spent, share, "--" if LINES[line][2] else "-", label=line)
            panel.fill_between(
                spent, share - band, share + band, color=drawn.get_color(), alpha=0.12
            )
        panel.set(title=f"{opening} initial replications, {law} outputs", ylim=(0, 1))
        panel.grid(alpha=0.3)
    figure.supylabel("Probability of correct selection, with 95% bands")
    figure.axes[2].set_xlabel("Replications")
    figure.axes[3].set_xlabel("Replications")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=80)


def average(row):
    return Interval(row["average"], 1.96 * row["error"])


def less(first, second):
    """The difference of two intervals, taken as independent, which errs on the wide side."""
    return Interval(first.mean - second.mean, math.hypot(first.half, second.half))


def claims(scores, ratios):
    """`scores` has each line's intervals in the four experiments."""

    def leads(line, rival):
        return [less(*pair) for pair in zip(scores[line], scores[rival], strict=True)]

    def text(gaps):
        return ", ".join(gap.text(2, "+") for gap in gaps)

    def ahead(claim, paper, gaps):
        return claim, paper, text(gaps), verdict(*(gap.low > 0 for gap in gaps))

    to_sample, gains = leads(WITH_PREDICTIONS, "sample"), leads(WITH_PREDICTIONS, "eos")
    paces = [ratios["eos"], ratios[WITH_PREDICTIONS]]
    return [
        ahead("EOS beats OCBA", "Ahead in all four", leads("eos", "ocba")),
        ahead("So does EOS with predictions", "Ahead in all four", leads(WITH_PREDICTIONS, "ocba")),
        (
            "EOS with predictions is as efficient as SAMPLE",
            "Equivalent",
            text(to_sample),
            verdict(*(gap.mean > -EQUIVALENT for gap in to_sample)),
        ),
        ahead(
            "Gamma outputs cost EOS more than SAMPLE",
            "A larger drop",
            [less(to_sample[0], to_sample[1]), less(to_sample[2], to_sample[3])],
        ),
        ahead(
            "EOS makes more of predictions after few initial replications",
            "More with 3 than with 10",
            [less(gains[0], gains[2]), less(gains[1], gains[3])],
        ),
        (
            "EOS runs at OCBA's pace, without and with predictions",
            "The same pace",
            " and ".join(pace.text(2) for pace in paces) + " times as long",
            verdict(*(pace.mean <= SAME_PACE for pace in paces)),
        ),
        (
            "An iteration of SAMPLE is far slower",
            "An order of magnitude",
            f"{ratios['sample'].text(2)} times OCBA's, with the mixture fitted once",
            verdict(ratios["sample"].high >= 5),
        ),
    ]


def tables(page):
    runs = QUICK_RUNS if page.quick else RUNS
    cases = [
        {"line": line, "opening": opening, "law": law, "first": opening * SIZE}
        for (opening, law), line in itertools.product(EXPERIMENTS, LINES)
    ]
    # Left to itself, auto starts with one of each below a budget of 1,500, and two from there.
    variants = [*itertools.product(FIRST_ONLY, [3])]
    variants += itertools.product(("auto", "auto, predictions"), (1, 2))
    cases += [{"line": v, "opening": n, "law": "normal", "first": 3 * SIZE} for v, n in variants]
    rows = page.measured("selection_eos", cases, partial(measure, runs=runs))
    repeats = [{"repeat": repeat} for repeat in range(2 if page.quick else 8)]
    times = page.measured("selection_allocation_time", repeats, measure_time)
    scores = {
        line: [average(where(rows, line=line, opening=n, law=law)[0]) for n, law in EXPERIMENTS]
        for line in LINES
    }
    ratios = {line: interval([row[line] / row["ocba"] for row in times]) for line in TIMED}

    draw_curves(rows, runs, page.image("selection-curves"))
    strongest = [
        max((scores[line][n] for line in LINES if line.startswith("ocba")), key=lambda s: s.mean)
        for n in range(len(EXPERIMENTS))
    ]
    experiments = [f"{opening}, {law}" for opening, law in EXPERIMENTS]
    over_strongest = [
        [line, *(less(*pair).text(2, "+") for pair in zip(scores[line], strongest, strict=True))]
        for line in LINES
        if not line.startswith(("equal", "ocba"))
    ]
    return {
        "claims": claims_table(claims(scores, ratios)),
        "experiments": markdown_table(
            ["Method", *experiments],
            [[line, *(score.text(3) for score in scores[line])] for line in LINES],
        ),
        "strongest": markdown_table(["Lead over the strongest OCBA", *experiments], over_strongest),
        "variants": markdown_table(
            ["Variant", "Initial replications", "Probability"],
            [[r["line"], r["opening"], average(r).text(3)] for r in rows[-len(variants) :]],
        ),
        "time": markdown_table(
            ["Method", "One allocation, µs", "Over OCBA's"],
            [
                [line, interval([row[line] for row in times]).text(0), ratios[line].text(2)]
                for line in TIMED
            ],
        ),
    }
