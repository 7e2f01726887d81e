"""A last look through the model of all results: each variable's effect, and the run's progress."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from simwright.core.arrays import Flags, Floats
from simwright.core.contract import Result
from simwright.core.findings import Effect, Review
from simwright.core.problem import Problem
from simwright.core.variables import Choice, Design, Integer, Option, Shares, Variable
from simwright.tools.confirmation.finalists import modelled
from simwright.tools.surrogate.beliefs import Beliefs
from simwright.tools.threads import single_threaded

STEPS = 25
MOST_POINTS = 4000


@single_threaded()
def review(
    problem: Problem, history: Sequence[Result], own: Mapping[int, Result], winner: Design
) -> Review:
    """Review the run's `own` results, given by position. Empty if they cannot be modelled."""
    beliefs = modelled(problem, [*history, *own.values()]).beliefs()
    if beliefs is None:
        return Review()
    effects = []
    for name, variable in problem.space.variables.items():
        for column, values, settings in _sweeps(name, variable, winner):
            designs = [winner | {name: setting} for setting in settings]
            points = problem.space.encode(designs)[None]
            band = problem.sign * beliefs.loss.band(points)[:, 0]
            lows, means, highs = np.sort(band, axis=0).tolist()
            effects.append(
                Effect(
                    column=column,
                    values=values,
                    means=means,
                    lows=lows,
                    highs=highs,
                    allowed=(problem.space.allows(designs) & _likely(beliefs, points)).tolist(),
                    ordered=not isinstance(variable, Choice),
                )
            )
    return Review(effects=effects, progress=_progress(problem, beliefs, own))


def _sweeps(
    name: str, variable: Variable, winner: Design
) -> Iterator[tuple[str, list[Option], Sequence[object]]]:
    """For each of the variable's columns: its values, and the variable's setting at each."""
    values: list[Option]
    if isinstance(variable, Choice):
        yield name, list(variable.values), variable.values
    elif isinstance(variable, Shares):
        # With two parts, the second would only mirror the first.
        for part in variable.parts if len(variable.parts) > 2 else variable.parts[:1]:
            others = {p: share + 1e-12 for p, share in winner[name].items() if p != part}
            rest, shares = sum(others.values()), np.linspace(0, 1, STEPS).tolist()
            settings = [
                {p: (1 - s) * o / rest for p, o in others.items()} | {part: s} for s in shares
            ]
            yield f"{name}.{part}", [*shares], settings
    else:
        sweep = (np.geomspace if variable.log else np.linspace)(variable.low, variable.high, STEPS)
        sweep = sweep.round().astype(int) if isinstance(variable, Integer) else sweep
        values = sorted({*sweep.tolist(), winner[name]})
        yield name, values, values


def _likely(beliefs: Beliefs, points: Floats) -> Flags:
    return np.asarray(beliefs.log_feasible(torch.from_numpy(points))[0].numpy() >= np.log(0.5))


def _progress(
    problem: Problem, beliefs: Beliefs, own: Mapping[int, Result]
) -> list[tuple[int, float]]:
    done = [position for position, result in own.items() if result.ok]
    done = done[:: 1 + len(done) // MOST_POINTS]
    points = problem.space.encode([own[position].request.design for position in done])[None]
    losses = beliefs.loss.estimate(points)[0][0]
    losses[~_likely(beliefs, points)] = np.inf
    before = np.minimum.accumulate(np.append(np.inf, losses))[:-1]
    return [(done[i], problem.sign * float(losses[i])) for i in np.flatnonzero(losses < before)]
