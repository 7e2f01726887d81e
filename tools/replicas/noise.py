"""The noise of a replica: its size for each output, and what outputs and common seeds share of it.

The paper's replicas have no noise at run time. That would favour greedy methods in rehearsal, and
hide what a method gains from comparing designs on common random numbers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import rankdata

from simwright.core.arrays import Floats, Indices
from simwright.tools.replicas.mechanisms import Packed
from simwright.tools.replicas.nodes import OutputScale

# The growths to try, as the rise in the noise over the range of the means, relative to its level.
GROWTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# The log likelihood that growth must gain over a constant deviation.
GROWTH_GAIN = 2.0
# Residuals are cut off at this many times their median, which is 2.7 normal deviations.
CUT_OFF = 4.0
# With this many repeats of this many designs, the noise is estimated from the repeats alone.
ENOUGH_REPEATS, ENOUGH_DESIGNS = 20, 8


@dataclass(frozen=True)
class NoiseModel:
    """A standard deviation of `level` at the mean `quiet`, which grows linearly on one side of it.

    Residuals overstate the noise by the replica's lack of fit, so:

    - A row's squared noise is taken as its residual when held out times its residual when fitted.
      For a linear smoother, that product is unbiased although neither square is.
    - Those are fitted robustly, since a lack of fit tends to come as a few large residuals.
    - An output that never came near zero is given no more noise than would allow that.
    - Where designs were replicated, their scatter sets the level, since it has no lack of fit.
    """

    level: float = 0.0
    growth: float = 0.0
    quiet: float = 0.0

    def deviation(self, means: Floats) -> Floats:
        """Return the standard deviation of one replication at each mean."""
        return np.asarray(self.level * (1 + np.maximum(self.growth * (means - self.quiet), 0)))

    @classmethod
    def fit(
        cls,
        observed: Floats,
        fitted: Floats,
        held_out: Floats,
        designs: Indices,
        scale: OutputScale,
    ) -> "NoiseModel":
        """Fit to each row's value and its two predictions. A value or `held_out` may be NaN."""
        inside, outside = (scale.encode(observed) - scale.encode(p) for p in (fitted, held_out))
        sizes = np.sqrt(np.abs(inside * outside)) / scale.slope(fitted)
        tested = ~np.isnan(sizes)
        noise = _keeping_sign(_fit_noise(fitted[tested], sizes[tested], robust=True), scale)
        centres, scatter, repeats = _replications(observed, designs)
        # Identical copies are more likely a table pasted twice than a simulator without noise.
        if not (scatter > 1e-12 * np.abs(centres)).any():
            return noise
        if not noise.level or (repeats >= ENOUGH_REPEATS and len(set(centres)) >= ENOUGH_DESIGNS):
            return _fit_noise(centres, scatter, robust=False)
        ratio = np.sqrt(np.mean((scatter / noise.deviation(centres)) ** 2))
        return replace(noise, level=float(noise.level * ratio ** (repeats / (repeats + 1))))


def _replications(observed: Floats, designs: Indices) -> tuple[Floats, Floats, int]:
    """Return replicated rows' design means and unbiased distances, and the degrees of freedom."""
    seen = ~np.isnan(observed)
    _, groups, sizes = np.unique(designs[seen], return_inverse=True, return_counts=True)
    replicated = sizes[groups] > 1
    counts = sizes[groups][replicated]
    centres = np.bincount(groups, observed[seen])[groups][replicated] / counts
    scatter = np.abs(observed[seen][replicated] - centres) * np.sqrt(counts / (counts - 1))
    return centres, scatter, len(groups) - len(sizes)


def _keeping_sign(noise: NoiseModel, scale: OutputScale) -> NoiseModel:
    """Make the noise proportional to the mean if it would often have crossed zero, and did not."""
    if scale.low <= 0 <= scale.high or not scale.bent:
        return noise
    nearest = scale.low if scale.low > 0 else scale.high
    at_nearest, at_median = noise.deviation(np.array([nearest, scale.median]))
    if at_nearest <= abs(nearest) / 2:
        return noise
    return NoiseModel(float(at_median * nearest / scale.median), 1 / nearest, nearest)


def _fit_noise(means: Floats, sizes: Floats, robust: bool) -> NoiseModel:
    """Return the most likely noise, if `sizes` were the absolute values of normal errors."""
    if not sizes.any():
        return NoiseModel()
    low, high = float(means.min()), float(means.max())
    shapes = [NoiseModel(1.0)]
    if high > low:
        shapes += [NoiseModel(1.0, growth / (high - low), low) for growth in GROWTHS]
        shapes += [NoiseModel(1.0, -growth / (high - low), high) for growth in GROWTHS]
    fits = []
    for shape in shapes:
        deviations = shape.deviation(means)
        ratios = sizes / deviations
        cap = CUT_OFF * np.median(ratios[ratios > 0]) if robust else np.inf
        level = float(np.sqrt(np.mean(np.minimum(ratios, cap) ** 2)))
        # A ratio beyond the cut-off counts by its logarithm, so it is softened but not free.
        beyond = np.log(np.maximum(ratios / cap, 1)).sum()
        cost = np.log(level * deviations).sum() + 3 * beyond + GROWTH_GAIN * (shape.growth != 0)
        fits.append((cost, replace(shape, level=level)))
    return min(fits, key=lambda fit: fit[0])[1]


@dataclass(frozen=True)
class OutputNoise:
    """How one output's replications scatter about its mean.

    `sign` is 1 if the output has never been negative, -1 if never positive, and otherwise 0. A
    `binary` output has only been 0 or 1.
    """

    size: NoiseModel
    sign: int = 0
    binary: bool = False

    @classmethod
    def like(cls, observed: Floats, size: NoiseModel) -> "OutputNoise":
        """Return noise of this size that keeps to the kind of values `observed` [n]."""
        seen = observed[~np.isnan(observed)]
        sign = int(not (seen < 0).any()) - int(not (seen > 0).any())
        return cls(size, sign, bool(size.level and np.isin(seen, (0, 1)).all()))

    def replicate(self, means: Floats, draws: Floats, factor: float = 1.0) -> Floats:
        """Return replications with these means, from standard normal `draws` of the same shape.

        They are lognormal if the output keeps to one sign. `factor` scales the noise.
        """
        if self.binary:
            return np.asarray(ndtr(-draws) < means, dtype=float)
        deviations, one_signed = factor * self.size.deviation(means), means * self.sign > 0
        variation = np.minimum(deviations / np.abs(np.where(one_signed, means, np.inf)), 10)
        sigma = np.sqrt(np.log1p(np.square(variation)))
        lognormal = means * np.exp(sigma * (draws * self.sign - sigma / 2))
        return np.where(one_signed, lognormal, means + draws * deviations)


# A seed's local effect changes over this share of each variable's range.
SEED_EFFECT_LENGTH = 0.25
# The shares of the noise's variance that a seed may account for are tried in this many steps.
SHARE_STEPS = 8
# The correlation of common seeds is estimated from at most this many rows.
MAX_SEEDED_ROWS = 150


@dataclass(frozen=True)
class SeedEffect:
    """The shares of the noise's variance that replications on one seed have in common.

    The `offset` is the same for every design. The `local` share is smooth in the design, so that
    only similar designs have it in common. The rest is independent. The defaults are the means of
    the flat prior, which stand until some results have shared a seed and it is `measured`.
    """

    offset: float = 1 / 3
    local: float = 1 / 3
    measured: bool = False

    @classmethod
    def fit(cls, points: Floats, seeds: Indices, scores: Floats) -> "SeedEffect":
        """Return the posterior mean, given the normal `scores` [n, outputs] of the rows' noise."""
        _, groups, sizes = np.unique(seeds, return_inverse=True, return_counts=True)
        rows = np.flatnonzero(sizes[groups] > 1)[:MAX_SEEDED_ROWS]
        # One seed's offset cannot be told from the mean.
        if not len(rows) or len(sizes) < 2 or not scores.any():
            return cls()
        same, scores = seeds[rows, None] == seeds[rows], scores[rows]
        squares = cdist(points[rows], points[rows], "sqeuclidean") / points.shape[1]
        near = same * np.exp(-squares / SEED_EFFECT_LENGTH**2 / 2)
        steps = [(a, b) for a in range(SHARE_STEPS) for b in range(SHARE_STEPS - a)]
        shares, likelihoods = (np.array(steps) + 1 / 3) / SHARE_STEPS, []
        for offset, local in shares:
            covariance = offset * same + local * near + (1 - offset - local) * np.eye(len(rows))
            factor = cho_factor(covariance)
            determinant = np.log(factor[0].diagonal()).sum()
            misfit = (scores * cho_solve(factor, scores)).sum() / 2
            likelihoods.append(-misfit - scores.shape[1] * determinant)
        offset, local = (softmax(likelihoods) @ shares).tolist()
        return cls(offset, local, measured=True)


@dataclass(frozen=True)
class JointNoise:
    """The noise of each output that replicas offer, and the `correlation` [o, o] between them."""

    outputs: dict[str, OutputNoise]
    correlation: Packed
    seed_effect: SeedEffect


def normal_scores(residuals: Floats) -> Floats:
    """Return residuals [n, o] as standard normal values of the same ranks, and 0 where missing."""
    ranks = rankdata(residuals, axis=0, nan_policy="omit")
    return np.asarray(np.nan_to_num(ndtri(ranks / (np.isfinite(residuals).sum(axis=0) + 1))))


def correlation_of(scores: Floats) -> Floats:
    """Return the correlations [o, o] of scores [n, o], shrunk as if by o independent rows."""
    products = scores.T @ scores + scores.shape[1] * np.eye(scores.shape[1])
    lengths = np.sqrt(products.diagonal())
    return np.asarray(products / np.outer(lengths, lengths))
