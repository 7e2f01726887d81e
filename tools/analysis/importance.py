"""Each variable's importance: its total Sobol index, by Jansen's (1999) estimator, on a model.

A total index is the variance that is left when every other variable is fixed, so it counts
interactions too. The designs are drawn over all that the study allows, and not from those that the
search tried, which cluster around its pick. Far from those results any one model is unsure, so the
shares are averaged over two that err differently: the Gaussian process, and `expansion.py`.

Departure: under constraints the variables are not independent. A variable is then redrawn only in
the pairs where that breaks no constraint, so it is never credited with another's effect.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.stats import qmc

from simwright.core.arrays import Floats
from simwright.core.space import Space
from simwright.tools.analysis.expansion import fit_expansion
from simwright.tools.analysis.models import Evidence, OutputModel
from simwright.tools.confirmation.intervals import is_yes_or_no
from simwright.tools.surrogate.observations import ModelFailed
from simwright.tools.threads import one_blas_thread

# About this many designs are predicted in all, with a power of two within these for each variable.
PREDICTIONS, POWER_BOUNDS = 20_000, (7, 11)
# If fewer than this share of pairs keep to the constraints, as under an equality, the variable
# cannot move alone. The pairs are then repaired instead.
MIN_KEPT = 0.05


@one_blas_thread()
@np.errstate(all="ignore")
def importances(
    evidence: Evidence, values: Floats, model: OutputModel, *, is_risk: bool
) -> dict[str, float]:
    """Return the shares of the effects on `values` [n], which `model` fits, the greatest first."""
    space, known = evidence.problem.space, np.flatnonzero(~np.isnan(values))
    seen = values[known]
    # Far from any result a process may predict anything, which must not decide the shares.
    shares = _sorted(total_effects(space, lambda at: model.mean(at).clip(seen.min(), seen.max())))
    # The expansion would take rare events, and the scores of a tail, for outliers.
    if is_risk or is_yes_or_no(seen) or not any(shares.values()):
        return shares
    with suppress(ModelFailed, np.linalg.LinAlgError):
        points, seeds = evidence.points[known], evidence.seeds(known)
        expansion = fit_expansion(space, points, seen, seeds, evidence.centre, [*shares])
        others = total_effects(space, expansion)
        shares = _sorted({name: (share + others[name]) / 2 for name, share in shares.items()})
    return shares


def _sorted(shares: dict[str, float]) -> dict[str, float]:
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


@one_blas_thread()
def total_effects(space: Space, mean: Callable[[Floats], Floats]) -> dict[str, float]:
    """Return each variable's total effect on `mean`, as a share of their sum. All may be zero."""
    rng = np.random.default_rng(0)
    power = int(np.clip(np.log2(PREDICTIONS / len(space.variables)), *POWER_BOUNDS))
    uniform = qmc.Sobol(2 * space.dimension, rng=rng).random_base2(power)
    draws = space.spread(np.stack(np.hsplit(uniform, 2)), rng)
    points = space.snap(draws, quick=True)
    # An absent variable keeps its draw, which it takes if the redrawn variable makes it apply.
    absent = space.absent(points)
    first, second = np.where(absent, draws, points)
    values = mean(points[0])
    unit, effects = np.ptp(values) or 1.0, {}
    for name, columns in space.slices.items():
        mixed = first.copy()
        mixed[:, columns] = second[:, columns]
        repaired, met = space.repair(mixed)
        moved = (np.abs(repaired - mixed) > 1e-6) & ~absent[0] & ~space.absent(repaired)
        moved[:, columns] &= ~absent[1][:, columns]
        kept = met & ~moved.any(axis=1)
        changed = (mixed != first).any(axis=1)
        kept = kept if (kept & changed).sum() >= MIN_KEPT * changed.sum() else met
        gaps = (mean(repaired[kept]) - values[kept]) / unit if kept.any() else np.zeros(1)
        effects[name] = float(np.square(gaps).mean())
    total = sum(effects.values()) or 1.0
    return {name: effect / total for name, effect in effects.items()}
