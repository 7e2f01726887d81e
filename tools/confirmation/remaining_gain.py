"""Judges how much a longer search might still gain, for a study with `min_gain`.

The bound is that of Makarova et al. (2022), "Automatic Termination for Hyperparameter
Optimization": how far the most optimistic confidence bound in the space lies below the incumbent.

Departures: the bound is on each design's gap to the incumbent, which common random numbers make far
more precise than either mean. It is widened while results are few, and must hold at two checks in a
row.
"""

import math
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.tools.confirmation.finalists import fit_structured
from simwright.tools.structured.regions import TrustRegion
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.results import modelled_results
from simwright.tools.threads import one_blas_thread

# The first check needs this many replications, and each later one a fifth more results. A check
# fits a model, so this keeps their cost a small share of the search's.
FIRST_CHECK, CHECK_GROWTH = 20, 0.2
CHECKS_IN_A_ROW = 2
STANDARD_ERRORS = 2.0
# A model of few results is overconfident, as it cannot know of a valley that it has not seen. With
# this many results the bound is doubled, and the widening falls with their square.
TRUSTED_RESULTS = 100
# A design counts as a possible gain if it is feasible with this probability, and the incumbent
# counts as an answer with that one.
POSSIBLY_FEASIBLE, LIKELY_FEASIBLE = 0.1, 0.5
# The bound's maximum is wanted only roughly.
_STARTS, _CYCLES = 5, 2


def results_until_next_check(known: int) -> int:
    """Return how many replications to run after a check that had `known` results."""
    return math.ceil(CHECK_GROWTH * max(known, FIRST_CHECK))


def has_settled(gains: Sequence[float | None], min_gain: float) -> bool:
    """Return whether the checks so far, oldest first, show that the search may stop."""
    latest = gains[-CHECKS_IN_A_ROW:]
    return len(latest) == CHECKS_IN_A_ROW and all(g is not None and g < min_gain for g in latest)


@one_blas_thread()
def plausible_gain(
    problem: Problem, results: Sequence[Result], settings: StructuredSettings | None = None
) -> float | None:
    """Return the most that any design may plausibly gain over the best one tried.

    Return None if there is no model, or no tried design is likely to be feasible.
    """
    observations = modelled_results(problem, results).observations
    posterior = fit_structured(observations, results, settings) if observations.size else None
    if posterior is None or posterior.infeasibility(posterior.ranked[:1], LIKELY_FEASIBLE)[0] > 0:
        return None

    def optimistic_gain(points: Floats) -> Floats:
        gaps, errors = posterior.gaps(points)
        violation = posterior.infeasibility(points, POSSIBLY_FEASIBLE)
        return np.where(violation > 0, -violation, STANDARD_ERRORS * errors - gaps)

    space, rng = problem.space, np.random.default_rng(0)
    near = TrustRegion.around(space, posterior.ranked)
    gains = [
        region.maximise(optimistic_gain, posterior.ranked[:_STARTS], rng, _CYCLES)[1][0]
        for region in (near, TrustRegion.everywhere(space, posterior.incumbent))
    ]
    widening = 1 + (TRUSTED_RESULTS / sum(result.ok for result in results)) ** 2
    gain = float(np.max([*gains, 0.0])) * widening
    return gain if math.isfinite(gain) else None
