"""The final review of a search, for the report: each variable's effect, and the run's progress.

Effects come from the replicas if those fit well, since they know the system's structure and can
predict designs far from any result. A Gaussian process cannot, so its curves cover only the range
that the results inform.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.search_records import Effect, ModelReview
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
from simwright.tools.confirmation.estimates import meets_limits_on_average
from simwright.tools.confirmation.finalists import fit_structured
from simwright.tools.confirmation.race import WINNER_FEASIBILITY
from simwright.tools.structured.posterior import Posterior
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.results import modelled_results
from simwright.tools.threads import one_blas_thread

if TYPE_CHECKING:
    from simwright.tools.replicas.ensemble import Replicas

# Enough values of a variable for a smooth curve.
SWEEP_STEPS = 25
# More items of a permutation, and changes to a subset, than a report has room for.
MAX_ITEMS_SHOWN, MAX_SUBSET_CHANGES = 40, 400
# A longer run is thinned to about this many results, which is more than a chart can show.
MAX_PROGRESS_POINTS = 4000
# A curve is drawn this share of a variable's range beyond the values that were tried.
EXTRAPOLATION = 0.05
# Replicas fit well if their held-out error is below this share of that of predicting the mean.
GOOD_FIT = 0.25


@dataclass(frozen=True)
class _Model:
    """The structured Gaussian process's predictions at points [k, d]."""

    posterior: Posterior

    def band(self, points: Floats) -> Floats:
        """Return the mean loss between bounds of two standard errors, [3, k]."""
        return self.posterior.loss.band(points)

    def feasible(self, points: Floats, chance: float = 0.5) -> Flags:
        """Return a mask of the points that are feasible with at least this probability."""
        return np.asarray(self.posterior.log_feasible(points) >= np.log(chance))

    def informed(self, points: Floats) -> Flags:
        """Return a mask of the points that lie within, or just beyond, the range that was tried."""
        tried = self.posterior.rows.points
        low, high = tried.min(axis=0) - EXTRAPOLATION, tried.max(axis=0) + EXTRAPOLATION
        inside = (points >= low) & (points <= high)
        return np.asarray(inside[:, np.ptp(points, axis=0) > 0].all(axis=1))


def _fit_model(
    problem: Problem, results: Sequence[Result], settings: StructuredSettings | None
) -> _Model | None:
    """Return the model of the results, or None if they cannot be modelled."""
    posterior = fit_structured(modelled_results(problem, results).observations, results, settings)
    return _Model(posterior) if posterior else None


@one_blas_thread()
def review(
    problem: Problem,
    history: Sequence[Result],
    results: Mapping[int, Result],
    winner: Design,
    replicas: "Replicas | None" = None,
    settings: StructuredSettings | None = None,
) -> ModelReview:
    """Review a run's `results`, by position. The review is empty if no model can be fitted."""
    model = _fit_model(problem, [*history, *results.values()], settings)
    if model is None:
        return ModelReview()
    error = replicas.fit.relative_error(problem.objective) if replicas else 1.0
    effects = []
    for name, variable in problem.space.variables.items():
        for column, values, levels in _sweeps(name, variable, winner) if name in winner else ():
            designs = [problem.space.completed(winner | {name: level}) for level in levels]
            points = problem.space.encode(designs)
            ordered = not isinstance(variable, Choice | Subset)
            shown = np.arange(len(designs))
            if replicas and error < GOOD_FIT:
                band = _replica_band(replicas, problem.space.encode([winner]), points, error)
            else:
                band = np.sort(problem.sign * model.band(points), axis=0)
                shown = _informed_range(model.informed(points)) if ordered else shown
            allowed = problem.space.allows(designs) & model.feasible(points)
            lows, means, highs = band[:, shown].tolist()
            effects.append(
                Effect(
                    column=column,
                    values=[values[index] for index in shown],
                    means=means,
                    lows=lows,
                    highs=highs,
                    allowed=allowed[shown].tolist(),
                    ordered=ordered,
                )
            )
    return ModelReview(effects=effects, progress=_progress(problem, model, results))


def _replica_band(replicas: "Replicas", centre: Floats, points: Floats, error: float) -> Floats:
    """Return low, mean and high [3, k], from the members' spread and their relative `error`."""
    predictions = replicas.expected(np.vstack([centre, points]))[..., 0]
    mean = replicas.weights @ predictions
    disagreement = np.sqrt(replicas.weights @ np.square(predictions - mean))
    deviation = np.hypot(disagreement, error * (mean - mean[0]))
    return np.stack([mean - 2 * deviation, mean, mean + 2 * deviation])[:, 1:]


def _informed_range(informed: Flags) -> Indices:
    """Return the indices of a sweep's informed range, or all if that is too short to draw."""
    known = np.flatnonzero(informed)
    return np.arange(known[0], known[-1] + 1) if len(known) > 2 else np.arange(len(informed))


def _sweeps(
    name: str, variable: Variable, winner: Design
) -> Iterator[tuple[str, list[Option], Sequence[object]]]:
    """Yield each of the variable's columns, with its values and the variable's settings."""
    values: list[Option]
    if isinstance(variable, Choice):
        yield name, list(variable.values), variable.values
    elif isinstance(variable, Shares):
        # With two parts, the second would only mirror the first.
        for part in variable.parts if len(variable.parts) > 2 else variable.parts[:1]:
            others = {p: share + 1e-12 for p, share in winner[name].items() if p != part}
            rest, shares = sum(others.values()), np.linspace(0, 1, SWEEP_STEPS).tolist()
            settings = [
                {p: (1 - s) * o / rest for p, o in others.items()} | {part: s} for s in shares
            ]
            yield f"{name}.{part}", [*shares], settings
    elif isinstance(variable, Permutation):
        for item in variable.items[:MAX_ITEMS_SHOWN]:
            others = [other for other in winner[name] if other != item]
            places = range(len(others) + 1)
            orders = [[*others[:place], item, *others[place:]] for place in places]
            yield f"{name}.{item}", [place + 1 for place in places], orders
    elif isinstance(variable, Subset):
        changes = dict(islice(_subset_changes(variable, winner[name]), MAX_SUBSET_CHANGES))
        yield name, [*changes], [[i for i in variable.items if i in s] for s in changes.values()]
    elif variable.step:
        last = round((variable.high - variable.low) / variable.step)
        steps = np.linspace(0, last, SWEEP_STEPS).round().astype(int).tolist()
        values = sorted({*(value_at(variable, count) for count in steps), winner[name]})
        yield name, values, values
    else:
        spaced = np.geomspace if variable.log else np.linspace
        sweep = spaced(variable.low, variable.high, SWEEP_STEPS)
        sweep = sweep.round().astype(int) if isinstance(variable, Integer) else sweep
        values = sorted({*sweep.tolist(), winner[name]})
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


def _progress(
    problem: Problem, model: _Model, results: Mapping[int, Result]
) -> list[tuple[int, float]]:
    """Return (position, modelled objective) wherever a better feasible design was first tried."""
    done = [position for position, result in results.items() if result.ok]
    done = done[:: 1 + len(done) // MAX_PROGRESS_POINTS]
    designs = [results[position].request.design for position in done]
    points = problem.space.encode(designs)
    feasible = meets_limits_on_average(problem, designs, results.values())
    feasible &= problem.space.allows(designs)
    if problem.deterministic:
        losses = problem.sign * np.array([results[at].values[problem.objective] for at in done])
    else:
        losses = model.band(points)[1]
        feasible &= model.feasible(points, WINNER_FEASIBILITY if problem.limits else 0.5)
    losses = np.where(feasible, losses, np.inf)
    before = np.minimum.accumulate(np.append(np.inf, losses))[:-1]
    return [(done[i], problem.sign * float(losses[i])) for i in np.flatnonzero(losses < before)]
