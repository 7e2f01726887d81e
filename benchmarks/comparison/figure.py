"""The docs' figure: a panel for each problem, with every run's score and each method's mean."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from comparison.methods import METHODS, SEEDS
from comparison.suite import PROBLEMS, load
from comparison.tables import title
from comparison.verdicts import interval

OURS, THEIRS = "#c2410c", "#1e4e79"
CAPTION = (
    "True value of the pick; further left is better. Dashes: the best value known.\n"
    "Small dots: seeds. Large dots and bars: means with 95% intervals. "
    f"Hollow: fewer than {SEEDS} seeds."
)


def draw(scores, path):
    methods = [name for name in METHODS if any(scores.of(p, name) for p in PROBLEMS)]
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    for axes, problem in zip(figure.subplots(2, 4, sharey=True).flat, PROBLEMS, strict=True):
        _panel(axes, problem, {name: scores.of(problem, name) for name in methods})
    figure.supxlabel(CAPTION, fontsize=10)
    figure.savefig(path, dpi=100)


def _panel(axes, problem, samples):
    task = load(problem)
    axes.set_title(title(problem), fontsize=11)
    axes.set_yticks(range(len(samples)), [METHODS[name].label for name in samples])
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)
    if task.best is not None:
        axes.axvline(task.best, color="0.35", linestyle="--", linewidth=1)
    for line, (name, values) in enumerate(samples.items()):
        heights = line + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
        axes.plot(values, heights, ".", color=_colour(name), alpha=0.35, markeredgewidth=0)
    shown = [value for values in samples.values() for value in values]
    if shown and max(shown) > 5 * min(shown) > 0:
        axes.set_xscale("log")
        wide = max(shown) > 10 * min(shown)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if wide else (1, 2, 3, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
    # The runs set the range, and the bar of a method with few seeds may leave it.
    low, high = axes.get_xlim()
    for line, (name, values) in enumerate(samples.items()):
        if not values:
            middle = axes.get_yaxis_transform()
            axes.text(0.5, line, "not run", color="0.6", ha="center", va="center", transform=middle)
            continue
        found = interval(values)
        if math.isfinite(found.half):
            axes.hlines(line, max(found.low, low), min(found.high, high), color=_colour(name))
        face = "white" if len(values) < SEEDS else _colour(name)
        axes.plot(found.mean, line, "o", color=_colour(name), markerfacecolor=face)
    axes.set_xlim((high, low) if task.problem.maximize else (low, high))
    axes.set_ylim(len(samples) - 0.4, -0.6)


def _colour(method):
    return OURS if method == "auto" else THEIRS
