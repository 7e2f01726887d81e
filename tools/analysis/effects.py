"""One variable's effect: the designs that differ from the pick in it alone, and what they give.

A Gaussian process cannot predict far from any result, so a curve covers only the range that the
results inform.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice, product
from typing import Any, NamedTuple

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.space import Space
from simwright.core.variables import (
    Choice,
    Design,
    Integer,
    Option,
    Permutation,
    Shares,
    Subset,
    Variable,
    value_at,
)

# Enough values of a variable for a smooth curve, and for the ends of a range to be exact to 1%.
CURVE_STEPS, RANGE_STEPS = 25, 101
# With many variables each gets fewer values, down to the least, so that all have about this many.
MAX_SWEPT, LEAST_STEPS = 5000, 5
# A sweep's cost grows with the design's size, so a report screens the variables first and makes
# about this many sweeps. That is twice as many as it draws, since screening is rough.
MAX_SCREENED = 48
# More items of a permutation or parts of shares, and changes to a subset, than a report can show.
MAX_ITEMS_SHOWN, MAX_SUBSET_CHANGES = 40, 400
# A curve is drawn this share of a variable's range beyond the values that were tried.
EXTRAPOLATION = 0.05


@dataclass(frozen=True)
class Sweep:
    """The points [k, d] at which one `column` of a `variable` takes each of `values`.

    `settings` has the whole variable at each point, and `picked` is the index of the pick's own
    value. A point is `allowed` if it meets the constraints on variables, and `informed` if it lies
    within, or just beyond, the range that was tried.
    """

    variable: str
    column: str
    values: list[Option]
    settings: Sequence[Any]
    points: Floats
    picked: int
    ordered: bool
    allowed: Flags
    informed: Flags

    @property
    def shown(self) -> Indices:
        """The indices of the informed range, or all of them if that is too short to draw."""
        known = np.flatnonzero(self.informed)
        if self.ordered and len(known) > 2:
            return np.arange(min(known[0], self.picked), max(known[-1], self.picked) + 1)
        return np.arange(len(self.values))


class EffectLevel(NamedTuple):
    """One value of a variable, with its modelled mean, its interval and what counts against it."""

    value: Option
    mean: float
    low: float
    high: float
    caveat: str


@dataclass(frozen=True)
class Effect:
    """An output's modelled mean and 95% interval as one column varies, with the rest at the pick.

    `caveats` says for each value what counts against it, such as `likely to fail`, or is empty.
    """

    variable: str
    column: str
    picked: Option
    values: list[Option]
    means: list[float]
    lows: list[float]
    highs: list[float]
    caveats: list[str]
    ordered: bool

    @property
    def span(self) -> float:
        """The size of the effect: the highest mean less the lowest."""
        return max(self.means) - min(self.means)

    def levels(self) -> list[EffectLevel]:
        """Return each value with all that is known of it."""
        columns = self.values, self.means, self.lows, self.highs, self.caveats
        return [EffectLevel(*row) for row in zip(*columns, strict=True)]


def screened(
    space: Space, pick: Design, tried: Floats, mean: Callable[[Floats], Floats]
) -> list[str]:
    """Return the variables that apply, less the weakest if they are too many to sweep quickly.

    Each coordinate is moved alone to the lowest and the highest value that was `tried`.
    """
    counts = {
        name: min(width, MAX_ITEMS_SHOWN) if isinstance(variable, Shares | Permutation) else 1
        for (name, variable), width in zip(space.variables.items(), space.widths, strict=True)
        if name in pick
    }
    if sum(counts.values()) <= MAX_SCREENED:
        return [*counts]
    centre, moved = space.encode([pick]), np.eye(space.dimension, dtype=bool)
    ends = [mean(np.where(moved, end, centre)) for end in (tried.min(axis=0), tried.max(axis=0))]
    spans = np.ptp([*ends, mean(centre).repeat(space.dimension)], axis=0)
    ranked = sorted(counts, key=lambda name: -spans[space.slices[name]].max())
    return ranked[: 1 + np.searchsorted(np.cumsum([counts[n] for n in ranked]), MAX_SCREENED)]


def sweeps(space: Space, pick: Design, tried: Floats, count: int, name: str) -> list[Sweep]:
    """Return a sweep of about `count` values for each column of one of the pick's variables."""
    centre, variable, found = space.encode([pick]), space.variables[name], []
    count = min(count, max(MAX_SWEPT // len(space.variables), LEAST_STEPS))
    own = space.slices[name]
    low, high = tried[:, own].min(axis=0) - EXTRAPOLATION, tried[:, own].max(axis=0) + EXTRAPOLATION
    for column, values, settings in _settings(name, variable, pick, count):
        designs = [space.completed(pick | {name: setting}) for setting in settings]
        points = space.encode(designs)
        inside = ((points[:, own] >= low) & (points[:, own] <= high)).all(axis=1)
        picked = int(np.abs(points - centre).sum(axis=1).argmin())
        ordered = not isinstance(variable, Choice | Subset)
        allowed = space.allows(designs)
        found.append(
            Sweep(name, column, values, settings, points, picked, ordered, allowed, inside)
        )
    return found


def ruled_out_values(space: Space, pick: Design) -> dict[str, list[Option]]:
    """Return, by column, each value of any sweep around the pick that breaks a constraint."""
    found: dict[str, list[Option]] = {}
    centre = space.encode([pick])
    for count, name in product((CURVE_STEPS, RANGE_STEPS), pick):
        for sweep in sweeps(space, pick, centre, count, name):
            found.setdefault(sweep.column, []).extend(compress(sweep.values, ~sweep.allowed))
    return found


def _settings(
    name: str, variable: Variable, pick: Design, count: int
) -> Iterator[tuple[str, list[Option], Sequence[object]]]:
    """Yield each of the variable's columns, with its values and the variable's settings."""
    values: list[Option]
    if isinstance(variable, Choice):
        yield name, list(variable.values), variable.values
    elif isinstance(variable, Shares):
        # With two parts, the second would only mirror the first.
        for part in variable.parts[: MAX_ITEMS_SHOWN if len(variable.parts) > 2 else 1]:
            others = {p: share + 1e-12 for p, share in pick[name].items() if p != part}
            rest = sum(others.values())
            shares = sorted({*np.linspace(0, 1, count).tolist(), pick[name][part]})
            settings = [
                {p: (1 - s) * o / rest for p, o in others.items()} | {part: s} for s in shares
            ]
            yield f"{name}.{part}", [*shares], settings
    elif isinstance(variable, Permutation):
        for item in variable.items[:MAX_ITEMS_SHOWN]:
            rest_of_order = [other for other in pick[name] if other != item]
            even = np.linspace(0, len(rest_of_order), max(count, MAX_ITEMS_SHOWN))
            places = sorted({*even.round().astype(int).tolist(), pick[name].index(item)})
            orders = [[*rest_of_order[:at], item, *rest_of_order[at:]] for at in places]
            yield f"{name}.{item}", [place + 1 for place in places], orders
    elif isinstance(variable, Subset):
        changes = dict(islice(_subset_changes(variable, pick[name]), MAX_SUBSET_CHANGES))
        yield name, [*changes], [[i for i in variable.items if i in s] for s in changes.values()]
    elif variable.step:
        last = round((variable.high - variable.low) / variable.step)
        steps = np.linspace(0, last, count).round().astype(int).tolist()
        values = sorted({*(value_at(variable, step) for step in steps), pick[name]})
        yield name, values, values
    else:
        spaced = np.geomspace if variable.log else np.linspace
        sweep = spaced(variable.low, variable.high, count)
        sweep = sweep.round().astype(int) if isinstance(variable, Integer) else sweep
        values = sorted({*sweep.tolist(), pick[name]})
        yield name, values, values


def _subset_changes(variable: Subset, chosen: list[Any]) -> Iterator[tuple[Option, set[Any]]]:
    """Yield the subset as a table writes it, and then each that is one move away, in words."""
    others = [item for item in variable.items if item not in chosen]
    yield json.dumps(chosen, ensure_ascii=False), {*chosen}
    if len(chosen) - 1 in variable.sizes:
        yield from ((f"without {item}", {*chosen} - {item}) for item in chosen)
    if len(chosen) + 1 in variable.sizes:
        yield from ((f"with {item} too", {*chosen, item}) for item in others)
    for new, old in product(others, chosen):
        yield f"{new} in place of {old}", {*chosen, new} - {old}
