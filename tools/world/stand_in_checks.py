"""Tests stand-ins on real runs that they have not seen.

A small error in each move may add up over a run, and a large one may not matter to the score. So
the test is on what a search uses: the mean of each needed output over a whole run.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.stand_ins import StandIns

# The stand-ins play each real run this often. So many runs at most are tested, or give the noise.
_REPEATS, _MAX_TESTED, _MAX_FOR_NOISE = 3, 60, 15
# They fail if their error is significant at this level, or by this many standard errors, and is
# also this share of the variance of the real runs.
_TEST_LEVEL, _TEST_Z, _MATERIAL_SHARE = 0.001, 3.1, 0.15
_NEIGHBOURS = 3


def find_fault(problem: Problem, results: Sequence[Result], stand_ins: StandIns) -> str:
    """Return how the stand-ins' runs differ from the real `results`, or nothing if they pass."""
    runs = _some_that_worked(results, _MAX_TESTED)
    imitated = _imitated(problem, runs, stand_ins)
    usable = np.isfinite(imitated).all(axis=(1, 2))
    if usable.sum() <= max(_NEIGHBOURS, len(runs) / 2):
        return "too many runs failed for them to be tested"
    real = np.array([_means(problem, run) for run in runs])
    points = problem.space.encode([run.request.design for run in runs])[usable]
    for index, name in enumerate(problem.targets):
        # A limit needs the right level. The objective needs only the right differences.
        is_limited = any(name in limit.terms for limit in problem.limits)
        outcomes = real[usable, index], imitated[usable, :, index]
        if mispredicts(points, *outcomes, level_matters=is_limited):
            return f"they mispredicted {name} in real runs that they had not seen"
    return ""


def agents_noise(problem: Problem, results: Sequence[Result], stand_ins: StandIns) -> float:
    """Return the standard deviation that the agents' own noise gives a run's mean objective."""
    runs = _some_that_worked(results, _MAX_FOR_NOISE)
    variances = _imitated(problem, runs, stand_ins)[..., 0].var(axis=1, ddof=1)
    variances = variances[np.isfinite(variances)]
    return math.sqrt(variances.mean()) if len(variances) else 0.0


def mispredicts(points: Floats, real: Floats, imitated: Floats, *, level_matters: bool) -> bool:
    """Return whether `imitated` outcomes [n, repeats] differ from the `real` [n] enough to matter.

    They do if the errors are larger than the stand-ins' own noise explains, or if the errors at
    neighbouring `points` [n, d] are alike, as noise is not.
    """
    count, repeats = imitated.shape
    errors = real - imitated.mean(axis=1)
    errors = errors if level_matters else errors - errors.mean()
    material = _MATERIAL_SHARE * real.var() + 1e-12 * np.square(real).mean()
    total = np.square(errors).mean()
    noise = imitated.var(axis=1, ddof=1).mean() * (1 + 1 / repeats)
    if total - noise > material:
        chance = fdtrc(count - 1, count * (repeats - 1), total / max(noise, 1e-300))
        if chance < _TEST_LEVEL:
            return True
    distances = np.square(points[:, None] - points).sum(axis=2) + np.diag(np.full(count, np.inf))
    near = np.zeros((count, count), dtype=bool)
    np.put_along_axis(near, distances.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS], True, axis=1)
    products = np.outer(errors, errors)[np.triu(near | near.T)]
    is_significant = products.sum() > _TEST_Z * np.linalg.norm(products)
    return bool(is_significant and products.mean() > material)


def _some_that_worked(results: Sequence[Result], most: int) -> list[Result]:
    worked = [result for result in results if result.ok]
    return worked[:: max(1, math.ceil(len(worked) / most))]


def _imitated(problem: Problem, runs: Sequence[Result], stand_ins: StandIns) -> Floats:
    """Return the means [runs, repeats, targets] when the stand-ins play the same runs."""
    means = [[_means(problem, r) for r in stand_ins.repeat(run, _REPEATS)] for run in runs]
    return np.reshape(means, (len(runs), _REPEATS, len(problem.targets)))


def _means(problem: Problem, run: Result) -> list[float]:
    return [np.mean(run.arrays[name]) if run.ok else math.nan for name in problem.targets]
