"""The front as the search's results show it, and the short list of its points to confirm.

In a space of variables the front comes from the models, and most of its designs were never
simulated. Otherwise, or if no model can be fitted, it comes from each design's own results.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from simwright.core.answer import Estimate, FrontPoint
from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.tools.confirmation.finalists import FailureModel
from simwright.tools.confirmation.intervals import CONFIDENCE
from simwright.tools.front.allocation import Tallies
from simwright.tools.front.model import Attitude, FrontPosterior, FrontSurrogate, Predictions
from simwright.tools.front.pareto import FrontScale, representatives, thinned
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import ModelFailed
from simwright.tools.threads import one_blas_thread

# A front has at most this many points for two objectives, and twice as many for more.
MAX_POINTS = 60
# A design on the predicted front leaves a margin for the model's errors.
RECOMMENDED = Attitude(caution=0.5, chance=0.9)
# The generations that find the front for the models to be built around, and then the final one.
ROUGH_GENERATIONS, FINAL_GENERATIONS = 6, 25
# A prediction's interval reaches this many times as far as the model's own. Designs are on the
# front partly because the model errs in their favour, and its hyperparameters are uncertain too.
ERROR_INFLATION = 1.75


def front_size(problem: Problem) -> int:
    """Return the most points that the problem's front has."""
    return MAX_POINTS if len(problem.objectives) == 2 else 2 * MAX_POINTS


@one_blas_thread()
def best_front(
    problem: Problem, results: Sequence[Result], settings: StructuredSettings | None = None
) -> list[FrontPoint]:
    """Return the front in a space of variables, by the results. None of its points is confirmed."""
    if problem.deterministic:
        return observed_front(problem, results)
    space, size, rng = problem.space, front_size(problem), np.random.default_rng(0)
    models = FrontSurrogate(problem, settings or StructuredSettings())
    models.add(results)
    try:
        (rough,) = models.fit().fronts([RECOMMENDED], models.focus, size, ROUGH_GENERATIONS, rng)
        models.focus = rough.points
        fitted = replace(models.fit(final=True), floors=_natural_floors(problem, results))
    except ModelFailed:
        return observed_front(problem, results)
    (front,) = fitted.fronts([RECOMMENDED], rough.points, 2 * size, FINAL_GENERATIONS, rng)
    failures = FailureModel(space.encode([result.request.design for result in results]), results)
    if (reliable := ~failures.fails_more(front.points)).any():
        front = front[reliable]
    if (front.log_feasible < np.log(RECOMMENDED.chance)).any():
        # No design is likely enough to be feasible, so the front is of those that come closest.
        chance = float(np.exp(front.log_feasible.max()))
        front = front.front(Attitude(0.0, 0.9 * chance), size) if chance else front[:1]
    front = front[(scale := FrontScale.of(front.means)).worthwhile(front.means)]
    return _as_points(problem, fitted, front[thinned(front.means, size, scale)])


def _natural_floors(problem: Problem, results: Sequence[Result]) -> Floats:
    """Return the least loss [k] that is credible for each objective.

    Where a wait is nearly zero, the model's errors would fill the front with ever dearer designs
    whose waits are ever more negative. So an output that was never negative is taken to stay so,
    and one that was always between 0 and 1 to stay there.
    """
    floors = []
    for alone in map(problem.with_objective, problem.objectives):
        values = [r.values[alone.output] for r in results if alone.output in r.values]
        is_probability = bool(alone.measure and alone.measure.event)
        lowest, highest = (0, 1) if is_probability else (min(values), max(values))
        bound = (-1.0 if highest <= 1 else -np.inf) if alone.maximize else 0.0
        floors.append(bound if lowest >= 0 else -np.inf)
    return np.array(floors)


def _as_points(problem: Problem, fitted: FrontPosterior, front: Predictions) -> list[FrontPoint]:
    errors = ERROR_INFLATION * float(ndtri((1 + CONFIDENCE) / 2))
    bands = np.repeat(front.means[None], 3, axis=0)
    for column, posterior in fitted.modelled.items():
        bands[..., column] = posterior.loss.band(front.points, errors)
    bands[1:] = np.maximum(bands[1:], fitted.floors)
    return [
        _unconfirmed(problem, problem.space.decode(point), bands[:, row], 0)
        for row, point in enumerate(front.points)
    ]


def observed_front(
    problem: Problem, results: Sequence[Result], designs: Sequence[Design] | None = None
) -> list[FrontPoint]:
    """Return the `designs`, or else the allowed ones, whose own results no other design's beat.

    If none meets the outcome constraints, it is the one that comes closest. The intervals allow for
    every design that was compared, since those on the front are there partly by luck.
    """
    tallies = Tallies.of(problem, results, designs)
    bands, counts = tallies.bands(CONFIDENCE), tallies.counts.tolist()
    rows = tallies.front(len(counts) if problem.deterministic else front_size(problem))
    return [_unconfirmed(problem, tallies.designs[r], bands[:, r], counts[r]) for r in rows]


def _unconfirmed(problem: Problem, design: Design, band: Floats, replications: int) -> FrontPoint:
    """Return a point whose losses have the low ends, means and high ends `band` [3, k]."""
    estimates = {}
    for objective, losses in zip(problem.objectives, band.T, strict=True):
        low, mean, high = sorted((objective.sign * losses + 0.0).tolist())
        estimates[objective.name] = Estimate(
            mean=mean, low=low, high=high, confidence=CONFIDENCE, replications=replications
        )
    feasible = None if problem.limits else True
    return FrontPoint(design=design, estimates=estimates, confirmed=False, feasible=feasible)


def losses_of(problem: Problem, points: Sequence[FrontPoint]) -> Floats:
    """Return the points' estimated losses [n, k]."""
    losses = [[o.sign * p.estimates[o.name].mean for o in problem.objectives] for p in points]
    return np.reshape(losses, (len(points), len(problem.objectives)))


def short_list(problem: Problem, front: Sequence[FrontPoint], count: int) -> list[Design]:
    """Return up to `count` designs that represent the front, the balanced one first."""
    return [front[row].design for row in representatives(losses_of(problem, front), count)]
