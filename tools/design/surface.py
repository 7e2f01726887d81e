"""A quadratic around the current design, fitted to the differences between branches.

Only differences within a fork are used, so whatever its branches share drops out: the state, the
common random numbers, and the objective's offset. The fit is a Bayesian regression whose prior and
noise variances come from the data (MacKay, 1992), so that it has no units, and a curvature that is
mostly noise shrinks towards the same one in every direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats, Indices

# With more coordinates than this, products of two are left out.
MOST_CROSSED = 16
# A fork counts for half at this many radii from the centre, as a root mean square.
REACH = 2.0
OUTLYING = 3.0
_PASSES = 5
_SLOPE, _BOWL, _SQUARE, _PRODUCT = range(4)


@dataclass(frozen=True)
class Sample:
    """A fork's mean `scores` [n, 1 + limits] at `points` [n, d], over so many `rounds`.

    `trust` discounts it, from one down.
    """

    points: Floats
    scores: Floats
    rounds: int
    trust: float = 1.0


@dataclass(frozen=True)
class Quadratic:
    """`level + slope @ z + z @ curvature @ z / 2`, with z in radii from the centre.

    The doubts are standard errors: of the level, and of each coordinate's slope and curvature.
    """

    level: float
    slope: Floats
    curvature: Floats
    level_doubt: float
    slope_doubt: Floats
    curvature_doubt: Floats

    def at(self, z: Floats) -> Floats:
        """The values at offsets [..., d]."""
        return np.asarray(self.level + z @ self.slope + (z @ self.curvature * z).sum(axis=-1) / 2)


def fit(samples: Sequence[Sample], centre: Floats, radii: Floats) -> list[Quadratic]:
    """A quadratic for the loss, and one for each limit's excess."""
    sizes = np.array([len(sample.points) for sample in samples])
    owner, starts = np.repeat(np.arange(len(samples)), sizes), np.cumsum(sizes) - sizes

    def means(rows: Floats) -> Floats:
        return np.asarray(np.add.reduceat(rows, starts) / sizes[:, None])

    z = (np.vstack([sample.points for sample in samples]) - centre) / radii
    scores = np.vstack([sample.scores for sample in samples])
    terms, groups = _terms(z)
    # What a quadratic misses grows as the cube of the distance, and its variance as the square.
    distance = means(np.square(z)).mean(axis=1) / REACH**2
    near = np.array([sample.trust for sample in samples]) / (1 + distance**3)
    near /= near.max()
    weights = near * [sample.rounds for sample in samples]
    weights /= weights.max()
    mean_terms, mean_scores = means(terms), means(scores)
    within, count = terms - mean_terms[owner], float(near @ (sizes - 1))
    fitted = []
    for own, levels in zip((scores - mean_scores[owner]).T, mean_scores.T, strict=True):
        beta, covariance, noise = _regress(within, own, weights[owner], count, groups)
        levels = levels - mean_terms @ beta
        # Unlike a difference, a level goes out of date as the main trajectory moves on.
        shares = weights**2 / np.square(weights).sum()
        level, lever = float(shares @ levels), shares @ mean_terms
        scatter = max(shares @ np.square(levels - level), noise / sizes[-1])
        doubt = float(np.sqrt(scatter * (shares @ shares) + lever @ covariance @ lever))
        fitted.append(_quadratic(beta, covariance, groups, level, doubt))
    return fitted


def _terms(z: Floats) -> tuple[Floats, Indices]:
    d = z.shape[1]
    first, second = np.triu_indices(d if d <= MOST_CROSSED else 0, 1)
    squares = np.square(z) / 2
    blocks = [z, squares.sum(axis=1, keepdims=True), squares, z[:, first] * z[:, second]]
    return np.hstack(blocks), np.repeat(np.arange(4), [block.shape[1] for block in blocks])


def _regress(
    terms: Floats, values: Floats, weights: Floats, count: float, groups: Indices
) -> tuple[Floats, Floats, float]:
    """The coefficients, their covariance, and the noise's variance at a weight of one."""
    scale = float(np.sqrt(weights @ np.square(values) / weights.sum()))
    if not scale > 0:
        return np.zeros(len(groups)), np.zeros((len(groups), len(groups))), 0.0
    values, d = values / scale, int((groups == _SLOPE).sum())
    expected = np.array([1, 1 / d, 0.5 / d, 0.25 / d]) / d
    priors, noise, kept = expected, 0.05, weights
    for _ in range(_PASSES):
        weighted = terms.T * kept
        covariance = np.linalg.inv(weighted @ terms / noise + np.diag(1 / priors[groups]))
        beta = covariance @ (weighted @ values) / noise
        known = np.bincount(groups, 1 - covariance.diagonal() / priors[groups], minlength=4)
        priors = (np.bincount(groups, beta**2, minlength=4) + expected) / (known + 1)
        misses = np.square(values - terms @ beta)
        spare = max(count - known.sum(), 0.0)
        noise = max((kept @ misses + 0.05 / (1 + spare) ** 2) / (spare + 1), 1e-9)
        kept = weights / np.maximum(1, weights * misses / (OUTLYING**2 * noise))
    return beta * scale, covariance * scale**2, noise * scale**2


def _quadratic(
    beta: Floats, covariance: Floats, groups: Indices, level: float, doubt: float
) -> Quadratic:
    slope, squares = beta[groups == _SLOPE], groups == _SQUARE
    d, variances = len(slope), covariance.diagonal()
    curvature = np.zeros((d, d))
    curvature[np.triu_indices(d if d <= MOST_CROSSED else 0, 1)] = beta[groups == _PRODUCT]
    curvature += curvature.T + np.diag(beta[d] + beta[squares])
    spread = np.maximum(variances[d] + variances[squares] + 2 * covariance[d, squares], 0)
    return Quadratic(level, slope, curvature, doubt, np.sqrt(abs(variances[:d])), np.sqrt(spread))
