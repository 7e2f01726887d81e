"""Estimates from common random numbers: whether sharing seeds helps, and paired comparisons.

Replication j of every alternative runs on seed j. Alternatives get unequal numbers of replications,
so their sample means cover different seeds, and comparing those would lose most of the benefit.
The *reference* is the alternative that has run on the most shared seeds. Each rival is regressed on
it over the seeds that both have, and its mean is corrected by how unusual those seeds were for the
reference. This is the control variate estimator, with the control's mean estimated from all of the
reference's results.

A rival is corrected only if there is evidence of correlation, from all alternatives together or
from that pair alone. Otherwise its estimates are those for independent noise. A rival that seems
to be negatively correlated with the reference goes on with seeds of its own.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.selection.estimates import MeanEstimates, SampleStatistics, pool_variances

# The correlations that are weighed against none, with equal prior probabilities.
_CORRELATIONS = np.array([0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.94, 0.98, 0.995])
# The Bayes factors that count as evidence of correlation, among all alternatives and in one pair.
# The second is higher, since there are many pairs.
OVERALL_EVIDENCE, PAIR_EVIDENCE = 5.0, 20.0
# The prior for a rival's slope is the overall correlation times the ratio of the two standard
# deviations. That ratio starts at one, with the weight of this many seeds.
SCALE_PRIOR_SEEDS = 2.0
# The precision of that prior. A weak correlation takes many seeds to show a slope of its own.
SLOPE_PRECISION = 16.0
# A few seeds may all be of one kind, on which two alternatives agree. So with n seeds, the variance
# of a rival's residuals is at least this share of the reference's variance, divided by n squared.
UNSEEN_DISAGREEMENT = 0.1
# The rivals' residuals come from the same few seeds, so their pool is worth no more than this.
MAX_RESIDUAL_POOL_DOF = 8.0
# Most simulators give a positive correlation, so a rival stops sharing seeds only when its results
# outweigh this prior correlation, which is worth so many seeds.
PRIOR_CORRELATION, PRIOR_CORRELATION_SEEDS = 0.4, 6.0
# Pairing reads every result, so a rule pairs again only when the results have grown by this factor.
PAIRING_GROWTH = 1.005


@dataclass(frozen=True)
class PairedEstimates:
    """What the shared seeds show. Arrays are [runs, alternatives].

    Attributes:
        relative: The estimates for ranking. The error that is common to the alternatives is left
            out, so that two error variances add up to the variance of that gap.
        absolute: The same means, each with the variance of its whole error.
        paired: The rivals whose means were corrected.
        sharing: The alternatives whose next replications should be on shared seeds.
    """

    relative: MeanEstimates
    absolute: MeanEstimates
    paired: Flags
    sharing: Flags

    def half_widths(self, samples: SampleStatistics) -> Floats:
        """Return half the width of each mean's 95% interval, which is NaN below two results.

        A corrected mean's interval also holds the plain t interval, since the regression is wrong
        where two alternatives' results do not lie on a line.
        """
        sizes, inverse = np.unique(samples.counts, return_inverse=True)
        quantiles = stdtrit(sizes - 1, 0.975)[inverse].reshape(samples.counts.shape)
        widths: Floats = quantiles * np.sqrt(samples.variances / np.maximum(samples.counts, 1))
        estimates, at = self.absolute, self.paired
        modelled = stdtrit(estimates.dof[at], 0.975) * np.sqrt(estimates.error_variances[at])
        widths[at] = np.maximum(modelled, widths[at] + np.abs(estimates.means - samples.means)[at])
        return widths


def paired_estimates(
    samples: SampleStatistics,
    independent: MeanEstimates | None = None,
    correlation: Floats | None = None,
) -> PairedEstimates:
    """Estimate the means from the shared seeds, as far as the results on those are correlated.

    A caller that has the `independent` estimates and the `seed_correlation` may pass them.
    """
    independent = independent or pool_variances(samples).estimates(samples)
    if not samples.shared:
        nothing = np.zeros(samples.counts.shape, dtype=bool)
        return PairedEstimates(independent, independent, nothing, ~nothing)
    if correlation is None:
        correlation = seed_correlation(samples, independent)
    pairs = _pair_with_reference(samples)
    # An output that has never varied may be constant, and a correction would then only spoil it.
    constant = (samples.counts > 1) & (samples.squares == 0)
    paired = (pairs.counts > 0) & ~constant & ((correlation > 0) | pairs.evidently_correlated())
    paired[samples.all_runs, pairs.reference] = False
    prior = PRIOR_CORRELATION_SEEDS * np.maximum(correlation, PRIOR_CORRELATION)
    sharing = pairs.correlations * (pairs.counts - 1) + prior >= 0
    if not paired.any():
        return PairedEstimates(independent, independent, paired, sharing)
    relative, absolute = _regress_on_reference(samples, independent, pairs, paired, correlation)
    return PairedEstimates(relative, absolute, paired, sharing)


def seed_correlation(samples: SampleStatistics, independent: MeanEstimates) -> Floats:
    """Return the correlation [runs, 1] of two alternatives on one seed, or 0 without evidence.

    This is the posterior mean in a model where all pairs are equally correlated. Helmert contrasts
    remove each alternative's mean, and leave one seed's results independent of another's.
    """
    if not samples.shared:
        return np.zeros((samples.runs, 1))
    cells, streams, losses = samples.shared.arrays()
    order = np.argsort(cells * (streams.max() + 1) + streams)
    cells, streams, losses = cells[order], streams[order], losses[order]
    scores = (losses - samples.means.flat[cells]) / np.sqrt(independent.noise_variances).flat[cells]
    firsts, sums = cells.searchsorted(cells), scores.cumsum() - scores
    earlier = np.arange(len(cells)) - firsts
    later = np.flatnonzero(earlier)
    if not len(later):
        return np.zeros((samples.runs, 1))
    earlier = earlier[later]
    contrasts = scores[later] - (sums[later] - sums[firsts[later]]) / earlier
    contrasts *= np.sqrt(earlier / (earlier + 1))
    seeds = streams[later] * samples.runs + cells[later] // samples.size
    sizes = np.bincount(seeds)
    # Only the seeds that several alternatives have run on say anything of a correlation.
    several = np.flatnonzero(sizes > 1)
    sizes, runs = sizes[several], several % samples.runs
    between = np.square(np.bincount(seeds, contrasts)[several]) / sizes
    within = np.bincount(seeds, np.square(contrasts))[several] - between
    count, within = (np.bincount(runs, values, samples.runs) for values in (sizes, within))

    def log_likelihood(correlation: float) -> Floats:
        """Return the log likelihood [runs] at the best scale, up to a constant."""
        spread = 1 + (sizes - 1) * correlation
        squares = within / (1 - correlation) + np.bincount(runs, between / spread, samples.runs)
        determinant = np.bincount(runs, np.log(spread / (1 - correlation)), samples.runs)
        scale = np.maximum(squares, 1e-300) * (1 - correlation)
        return np.asarray(-0.5 * (count * np.log(scale) + determinant))

    logs = np.column_stack([log_likelihood(value) for value in _CORRELATIONS])
    top = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - top)
    evidence = top[:, 0] + np.log(weights.mean(axis=1)) - log_likelihood(0)
    varied = within + np.bincount(runs, between, samples.runs) > 1e-20
    evident = varied & (evidence > np.log(OVERALL_EVIDENCE))
    return np.asarray(evident * (weights @ _CORRELATIONS) / weights.sum(axis=1))[:, None]


@dataclass(frozen=True)
class _Pairs:
    """Each alternative's results y against the reference's x, on the `counts` seeds of both.

    `shifts` are the sums of x less the reference's mean. `xx`, `xy` and `yy` are sums of squares
    and products about the means of the pairs.
    """

    reference: Indices
    counts: Floats
    shifts: Floats
    xx: Floats
    xy: Floats
    yy: Floats

    @property
    def correlations(self) -> Floats:
        return np.asarray(self.xy / (np.sqrt(self.xx) * np.sqrt(self.yy) + 1e-300)).clip(-1, 1)

    def evidently_correlated(self) -> Flags:
        """Test each pair by Jeffreys's approximate Bayes factor for a correlation."""
        unexplained = np.maximum(1 - np.square(self.correlations), 1e-6)
        evidence = np.log(np.pi / np.maximum(2 * self.counts - 1, 1))
        evidence -= np.maximum(self.counts - 4, 0) * np.log(unexplained)
        return np.asarray(evidence / 2 > np.log(PAIR_EVIDENCE))


def _pair_with_reference(samples: SampleStatistics) -> _Pairs:
    cells, streams, losses = samples.shared.arrays()
    shape, runs = samples.counts.shape, cells // samples.size

    def sums(values: Floats | None) -> Floats:
        return np.bincount(cells, values, samples.counts.size).reshape(shape).astype(float)

    shared_counts = sums(None)
    most = shared_counts == shared_counts.max(axis=1, keepdims=True)
    reference = np.where(most, samples.means, np.inf).argmin(axis=1)
    y, seeds = losses - samples.means.ravel()[cells], streams * samples.runs + runs
    of_reference = np.flatnonzero(cells == (samples.all_runs * samples.size + reference)[runs])
    by_seed, has_seed = np.zeros((2, seeds.max() + 1))
    by_seed[seeds[of_reference]], has_seed[seeds[of_reference]] = y[of_reference], 1
    x, both = by_seed[seeds], has_seed[seeds]
    y *= both
    counts, x_sums, y_sums = sums(both), sums(x), sums(y)
    divisor = np.maximum(counts, 1)
    return _Pairs(
        reference,
        counts,
        shifts=x_sums,
        xx=np.maximum(sums(x * x) - x_sums * x_sums / divisor, 0),
        xy=sums(x * y) - x_sums * y_sums / divisor,
        yy=np.maximum(sums(y * y) - y_sums * y_sums / divisor, 0),
    )


def _regress_on_reference(
    samples: SampleStatistics,
    independent: MeanEstimates,
    pairs: _Pairs,
    paired: Flags,
    correlation: Floats,
) -> tuple[MeanEstimates, MeanEstimates]:
    """Return the relative and the absolute estimates, by a Bayesian regression for each pair."""
    counts, at = np.maximum(samples.counts, 1), (samples.all_runs, pairs.reference)
    reference_count = samples.take(counts, pairs.reference)
    # The pooled variance counts for little, since it may rest on the first two seeds alone.
    variance = samples.take(samples.squares + independent.noise_variances, pairs.reference)
    variance /= reference_count
    weight = SCALE_PRIOR_SEEDS * variance
    prior_slopes = correlation * np.sqrt((pairs.yy + weight) / (pairs.xx + weight))
    weight = variance * (1 + (correlation > 0) * SLOPE_PRECISION * (1 - np.square(correlation)))
    precisions = pairs.xx + weight
    slopes = paired * (pairs.xy + weight * prior_slopes) / precisions
    squares = pairs.yy + weight * np.square(prior_slopes) - np.square(slopes) * precisions
    residual, dof = _residual_variances(samples, paired * pairs.counts, paired * squares)
    residual += UNSEEN_DISAGREEMENT * variance / np.square(np.maximum(pairs.counts, 1))
    # The results with no partner keep the whole of their noise.
    whole = np.maximum(residual + np.square(slopes) * variance, independent.noise_variances)
    share = pairs.counts / counts
    noise = share * residual + (1 - share) * whole
    noise += residual * np.square(pairs.shifts) / (precisions * counts)
    noise = np.where(paired, noise, independent.noise_variances)
    # A rival's error is its own, plus `loadings` times the error of the reference's mean.
    loadings = slopes * share
    absolute = noise + np.square(loadings) * variance * counts / reference_count
    # The reference's part in the variance of each gap, were both to have equally many results. It
    # takes the average over its most sampled rivals, and each rival makes up the difference.
    unshared = np.square(1 - loadings) * variance
    parts = unshared + noise * loadings.clip(0, 1) / (1 + loadings.clip(0, 1))
    weights = np.square(samples.counts)
    weights[at] = 0
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    part = np.exp((weights * np.log(parts + 1e-300)).sum(axis=1, keepdims=True))
    relative = np.maximum(noise + (unshared - part) * counts / reference_count, noise / 2)
    relative[at], absolute[at] = part[:, 0], variance[:, 0]
    dof = np.where(paired, dof, independent.dof)
    dof[at] = reference_count[:, 0]
    # Much of a whole error is the reference's, whose variance may rest on few seeds.
    absolute_dof = np.minimum(dof, np.maximum(reference_count - 1, 1))
    seen = samples.counts > 0
    lowest = samples.lowest.min(axis=1, keepdims=True)
    highest = samples.highest.max(axis=1, keepdims=True)
    corrected = (samples.means - slopes * pairs.shifts / counts).clip(lowest, highest)
    means, any_paired = np.where(seen, corrected, samples.means), paired.any(axis=1, keepdims=True)

    def estimates(noise: Floats, dof: Floats) -> MeanEstimates:
        noise = np.where(any_paired, noise, independent.noise_variances)
        return MeanEstimates(
            means, noise / counts, noise, np.where(any_paired, dof, independent.dof)
        )

    return estimates(relative, dof), estimates(absolute, absolute_dof)


def _residual_variances(
    samples: SampleStatistics, counts: Floats, squares: Floats
) -> tuple[Floats, Floats]:
    """Shrink the variances of the residuals towards their pool, and return them with their dof."""
    residuals = copy.copy(samples)
    residuals.counts, residuals.squares = counts, np.maximum(squares, 0) * (counts > 1)
    residuals.variances = residuals.squares / np.maximum(counts - 1, 1)
    estimates = pool_variances(residuals, max_dof=MAX_RESIDUAL_POOL_DOF).estimates(residuals)
    return estimates.noise_variances, estimates.dof
