"""Guesses at how the objective is built, from the skeleton and from the results.

They are only candidates. The model keeps whichever predicts the results best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from simwright.core.arrays import Floats, Indices
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import Integer, Real

MOST_PARTS, MOST_GROUPS, MOST_SCREENED = 16, 8, 6
# A sum is exact if it leaves this share of the deviation, which allows for rounded outputs.
EXACT = 1e-4
# A part is wild if its worst lies this many times as far from its median as its best does.
WILD = 10


@dataclass(frozen=True)
class Recipe:
    """The loss is `constant` plus the weighted outputs and, unless that is `exact`, a rest.

    It is `wild` if several of these can each turn ruinous.
    """

    weights: dict[str, float]
    constant: float
    exact: bool
    wild: bool = False


def recipes(problem: Problem, loss: Floats, outputs: Mapping[str, Floats]) -> list[Recipe]:
    """The sums to try, the simpler first: with the wild parts left to the rest, and with all.

    Queues that are each mostly nil and sometimes ruinous are hard to model apart. Their sum is
    not, least of all once the plain costs are taken out of it.
    """
    if (full := recipe(problem, loss, outputs)) is None:
        return []
    tame = {name: own for name, own in full.weights.items() if not _wild(own * outputs[name])}
    if len(full.weights) - len(tame) < 1 + full.exact:
        return [full]
    return [Recipe(tame, full.constant, exact=False)] * bool(tame) + [replace(full, wild=True)]


def recipe(problem: Problem, loss: Floats, outputs: Mapping[str, Floats]) -> Recipe | None:
    """The loss as a sum of outputs: along the skeleton if that holds, or else as the rows show.

    A sum with a rest is valid whatever its weights, since the rest is modelled too.
    """
    usable = {
        name: values
        for name, values in outputs.items()
        if np.isfinite(values).all() and np.ptp(values) > 0 and not _mirrors(values, loss)
    }
    named = _leaves(problem.causes or {}, problem.objective, loss, usable)
    for names in (named, list(usable)):
        if (
            0 < len(names) <= len(loss) - 3
            and _regress(loss, [usable[n] for n in names])[1] < EXACT
        ):
            chosen = _pruned(loss, {name: usable[name] for name in names})
            break
    else:
        chosen = named if 3 * len(named) <= len(loss) else []
    if not 0 < len(chosen) <= MOST_PARTS:
        return None
    (constant, *weights), left = _regress(loss, [usable[name] for name in chosen])
    return Recipe(dict(zip(chosen, weights, strict=True)), constant, left < EXACT)


def upstream(problem: Problem, node: str) -> Indices:
    """The coordinates of the variables from which the skeleton leads to a node."""
    causes, slices, seen, todo = problem.causes or {}, problem.space.slices, set(), [node]
    while todo:
        if (name := todo.pop()) not in seen:
            seen.add(name)
            todo += causes.get(name, ())
    return _coordinates(problem.space, [name for name in slices if name in seen])


def groups(problem: Problem) -> list[Indices]:
    """The sets of coordinates that reach the objective through one of its causes."""
    found = (upstream(problem, node) for node in (problem.causes or {}).get(problem.objective, ()))
    proper = {tuple(own): own for own in found if 1 < len(own) < problem.space.dimension}
    return list(proper.values())[:MOST_GROUPS]


def alike(space: Space, columns: Indices) -> list[Indices]:
    """Places among `columns` of numbers that have the same kind and range, in threes or more."""
    kinds: dict[tuple[object, ...], list[int]] = {}
    for name, own in space.variables.items():
        if isinstance(own, Real | Integer):
            places = np.flatnonzero(columns == space.slices[name].start).tolist()
            kinds.setdefault((type(own), own.low, own.high, own.log), []).extend(places)
    return [np.array(places) for places in kinds.values() if len(places) >= 3]


def screened(space: Space, points: Floats, values: Floats) -> Indices:
    """The coordinates of the few variables whose cubics explain the values' ranks, by the BIC."""
    count, ranks, chosen = len(values), rankdata(values), list[str]()
    terms = {
        name: [
            (column - column.mean()) ** power for column in points[:, own].T for power in (1, 2, 3)
        ]
        for name, own in space.slices.items()
    }

    def criterion(names: list[str]) -> float:
        columns = [term for name in names for term in terms[name]]
        if 2 * len(columns) > count:
            return np.inf
        left = max(_regress(ranks, columns)[1], 0.05)
        return float(2 * count * np.log(left) + len(columns) * np.log(count * len(terms) ** 0.5))

    while len(chosen) < min(MOST_SCREENED, len(terms)):
        best = min((n for n in terms if n not in chosen), key=lambda n: criterion([*chosen, n]))
        if chosen and criterion([*chosen, best]) >= criterion(chosen):
            break
        chosen.append(best)
    return _coordinates(space, chosen)


def _coordinates(space: Space, names: Sequence[str]) -> Indices:
    every = np.arange(space.dimension)
    return np.sort(np.concatenate([every[:0], *(every[space.slices[name]] for name in names)]))


def _leaves(
    causes: Mapping[str, Sequence[str]], node: str, values: Floats, usable: Mapping[str, Floats]
) -> list[str]:
    """A node's observed causes. Any that is itself an exact sum gives way to its own."""
    leaves = []
    for name in (cause for cause in causes.get(node, ()) if cause in usable):
        rest = {other: own for other, own in usable.items() if other != name}
        below = _leaves(causes, name, usable[name], rest)
        enough = 0 < len(below) <= len(values) - 3
        exact = enough and _regress(usable[name], [usable[n] for n in below])[1] < EXACT
        leaves += below if exact else [name]
    return list(dict.fromkeys(leaves))


def _pruned(loss: Floats, outputs: dict[str, Floats]) -> list[str]:
    """Drop what an exact sum can do without, trying first those that most resemble the loss."""
    kept = dict(outputs)
    for name in sorted(outputs, key=lambda name: _regress(loss, [outputs[name]])[1]):
        if _regress(loss, [own for other, own in kept.items() if other != name])[1] < EXACT:
            del kept[name]
    return list(kept)


def _wild(values: Floats) -> bool:
    best, median, worst = np.quantile(values, [0, 0.5, 1])
    return bool(worst - median > WILD * (median - best))


def _mirrors(values: Floats, loss: Floats) -> bool:
    return _regress(loss, [values])[1] < EXACT


def _regress(target: Floats, columns: Sequence[Floats]) -> tuple[list[float], float]:
    """A constant and the columns' weights, and the share of the deviation that they leave.

    Rows count relative to their size, so that one ruinous design cannot hide the others' misfit.
    """
    gaps = np.abs(target - np.median(target))
    scale = 1 / np.maximum(gaps, np.median(gaps) or gaps.max() or 1.0)
    matrix = np.column_stack([np.ones(len(target)), *columns]) * scale[:, None]
    norms = np.linalg.norm(matrix, axis=0) + 1e-300
    weights = np.linalg.lstsq(matrix / norms, target * scale, rcond=1e-10)[0] / norms
    left = np.linalg.norm(target * scale - matrix @ weights)
    return weights.tolist(), float(left / (np.linalg.norm(gaps * scale) or 1.0))
