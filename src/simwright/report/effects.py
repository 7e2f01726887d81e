"""Each variable's modelled effect, as small pictures on one scale, the strongest first."""

from dataclasses import dataclass

import numpy as np

from simwright.core.findings import Effect, Review
from simwright.core.problem import Problem
from simwright.core.variables import Design, Integer, Option, Real
from simwright.report.chart import BLUE, GREY, INK, ORANGE, Chart
from simwright.report.scale import Scale

MOST_PANELS, MOST_OPTIONS = 24, 8


@dataclass(frozen=True)
class Level:
    """One value of a choice, with its modelled objective and the doubt's two ends."""

    value: Option
    mean: float
    low: float
    high: float
    allowed: bool


@dataclass(frozen=True)
class Panel:
    """A column's picture: a chart if its values have an order, and otherwise its best levels."""

    column: str
    picked: Option
    swing: float
    chart: Chart | None
    levels: list[Level]
    left_out: int


@dataclass(frozen=True)
class Effects:
    """The panels, and how many weaker columns have none."""

    panels: list[Panel]
    scale: Scale
    left_out: int
    forbidden: bool


def effects(problem: Problem, review: Review, winner: Design) -> Effects | None:
    """The effects around the winner, if the results could be modelled."""
    shown = sorted(review.effects, key=_swing, reverse=True)[:MOST_PANELS]
    if not shown:
        return None
    levels = [_levels(effect) for effect in shown]
    means = Scale.over([level.mean for own in levels for level in own])
    # A vast doubt far from any result must not flatten every line.
    narrowest = min(level.high - level.low for own in levels for level in own)
    reach = max(means.high - means.low, narrowest) / 2
    ends = [end for own in levels for level in own for end in (level.low, level.high)]
    y = Scale.over(np.clip(ends, means.low - reach, means.high + reach))
    picks, panels = problem.space.flatten(winner), []
    for effect, own in zip(shown, levels, strict=True):
        picked = picks[effect.column]
        if effect.ordered:
            chart = _chart(problem, effect, own, picked, y)
            panels.append(Panel(effect.column, picked, _swing(effect), chart, [], 0))
        else:
            best = sorted(own, key=lambda level: (level.value != picked, problem.sign * level.mean))
            spare = len(best[MOST_OPTIONS:])
            panels.append(
                Panel(effect.column, picked, _swing(effect), None, best[:MOST_OPTIONS], spare)
            )
    forbidden = not all(all(effect.allowed) for effect in shown)
    return Effects(panels, y, len(review.effects) - len(shown), forbidden)


def _swing(effect: Effect) -> float:
    return max(effect.means) - min(effect.means)


def _levels(effect: Effect) -> list[Level]:
    columns = (effect.values, effect.means, effect.lows, effect.highs, effect.allowed)
    return [Level(*row) for row in zip(*columns, strict=True)]


def _chart(problem: Problem, effect: Effect, levels: list[Level], picked: float, y: Scale) -> Chart:
    variable = problem.space.variables.get(effect.column)
    values = np.array(effect.values, dtype=float)
    x = Scale.over(values, log=isinstance(variable, Real | Integer) and variable.log)
    chart = Chart(x.ticks(3, whole=isinstance(variable, Integer)), y.ticks(4))
    across, means, allowed = x.place(values), y.place(effect.means), np.array(effect.allowed)
    edges = np.concatenate([[0], (across[1:] + across[:-1]) / 2, [1]])
    changes = np.flatnonzero(np.diff(np.concatenate([[0], ~allowed, [0]])))
    for start, end in changes.reshape(-1, 2):
        chart.band(edges[[start, end]], 0, 1, GREY, 0.2)
    low, high = y.place([[level.low, level.high] for level in levels]).T
    chart.band(across, low, high, BLUE, 0.16)
    chart.line(across, means, GREY, 1.5, dashed=True)
    for stretch in np.split(np.arange(len(values)), changes):
        if len(stretch) and allowed[stretch[0]]:
            chart.line(across[stretch], means[stretch], BLUE, 2.25)
    at = x.place(picked)
    for colour, size in ((INK, 12), (ORANGE, 9)):
        chart.dots(at, np.interp(at, across, means), colour, size)
    return chart
