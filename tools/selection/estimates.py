"""Running statistics of each alternative's replications, and the estimates built on them.

Arrays are [runs, alternatives] and hold losses, so lower is better. A real study is a batch of one
run and a benchmark is a batch of macro-replications, so both go through the same code.

Variances are shrunk towards a pooled one by empirical Bayes (Smyth, 2004). Each is taken as a draw
from a scaled inverse chi-square law, whose degrees of freedom come from the scatter of the log
variances beyond what sampling explains.

Departure: the pooled variance is a capped average and not a geometric one, so that it survives the
zero variances of a binary output, and a few very noisy alternatives do not set it.
"""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simwright.core.arrays import Flags, Floats, Indices

# Results count as skewed if they reach this many times as far on one side of their mean as on the
# other. From this many results on, normal ones almost never do.
SKEW_RATIO, MIN_RESULTS_FOR_SKEW = 4.0, 12
# A variance enters the pool as at most this many times the median variance.
VARIANCE_CAP = 30.0
# The pool is never worth more degrees of freedom, so an unusual variance can still show.
MAX_POOL_DOF = 30.0
# The prior for the scatter of the log variances. It weighs about as much as three exact variances.
PRIOR_SCATTER, PRIOR_SCATTER_WEIGHT = 1.0, 1.5


class SharedResults:
    """The results that ran on shared seeds, in order of arrival.

    Each has a stream, a loss, and a cell: its flat index in an array [runs, alternatives]. A table
    of alternatives by streams would be almost empty, since most alternatives run on few of them.
    """

    def __init__(self) -> None:
        self._cells, self._streams, self._losses = array("q"), array("q"), array("d")

    def __len__(self) -> int:
        return len(self._cells)

    def add(self, cells: ArrayLike, streams: Indices | int, losses: Floats | float) -> None:
        """Add one result or several. Those with a negative stream had seeds of their own."""
        shared = np.asarray(streams) >= 0
        for column, values in (
            (self._cells, cells),
            (self._streams, streams),
            (self._losses, losses),
        ):
            column.frombytes(np.asarray(values, dtype=column.typecode)[shared].tobytes())

    def arrays(self) -> tuple[Indices, Indices, Floats]:
        """Return the cells, the streams and the losses."""
        return np.array(self._cells), np.array(self._streams), np.array(self._losses)


class SampleStatistics:
    """Running means and variances, by Welford's method, of `total` results in each run.

    `squares` are sums of squares about the mean. `pending` counts the replications whose results
    have not arrived yet. No rule samples or picks an alternative that is `excluded`.
    """

    def __init__(self, runs: int, size: int) -> None:
        self.runs, self.size, self.total = runs, size, 0
        self.counts, self.pending = np.zeros((2, runs, size))
        self.means, self.squares, self.variances = np.zeros((3, runs, size))
        self.lowest, self.highest = np.full((runs, size), np.inf), np.full((runs, size), -np.inf)
        self.excluded: Flags | None = None
        self.all_runs, self.shared = np.arange(runs), SharedResults()

    @property
    def allocated(self) -> Floats:
        """The replications of each alternative, including the pending ones."""
        return self.counts + self.pending

    def add(
        self, chosen: Indices | int, losses: Floats | float, streams: Indices | int | None = None
    ) -> None:
        """Add to each run the loss of its `chosen` alternative: arrays [runs], or numbers.

        `streams` name the shared seeds that the replications ran on.
        """
        at = (0 if isinstance(chosen, int) else self.all_runs), chosen
        if streams is not None:
            self.shared.add(np.ravel_multi_index(at, self.counts.shape), streams, losses)
        count, mean = self.counts[at] + 1, self.means[at]
        change = losses - mean
        mean = mean + change / count
        squares = self.squares[at] + change * (losses - mean)
        self.counts[at], self.means[at], self.squares[at] = count, mean, squares
        self.variances[at] = squares / (count - 1 + (count == 1))
        self.lowest[at] = np.minimum(self.lowest[at], losses)
        self.highest[at] = np.maximum(self.highest[at], losses)
        self.total += 1

    def distinct_seeds(self) -> Floats:
        """Return how many different seeds [runs] the results came from."""
        cells, streams, _ = self.shared.arrays()
        runs = cells // self.size
        distinct = np.unique(streams * self.runs + runs) % self.runs
        repeats = np.bincount(runs, minlength=self.runs) - np.bincount(
            distinct, minlength=self.runs
        )
        return np.asarray(self.counts.sum(axis=1) - repeats)

    def masked(self, values: Floats, fill: float) -> Floats:
        """Return the values with `fill` in place of each excluded alternative's."""
        return values if self.excluded is None else np.where(self.excluded, fill, values)

    def leader(self, means: Floats) -> Indices:
        """Return the current best alternative [runs]: the one with the lowest of these means."""
        return np.asarray(self.masked(means, np.inf).argmin(axis=1))

    def take(self, values: Floats, chosen: Indices) -> Floats:
        """Return the values [runs, 1] of the `chosen` alternatives [runs]."""
        return values[self.all_runs, chosen, None]

    def skewed_extremes(self) -> Floats:
        """Return the most extreme loss minus the mean where results are skewed, and 0 elsewhere."""
        above, below = self.highest - self.means, self.means - self.lowest
        longer, shorter = np.maximum(above, below), np.minimum(above, below)
        skewed = (self.counts >= MIN_RESULTS_FOR_SKEW) & (longer > SKEW_RATIO * shorter)
        return np.where(skewed, np.where(above > below, above, -below), 0)

    def positive_variances(self) -> Floats:
        """Return the sample variances, with each zero replaced.

        A few equal results do not show that an output is constant. Such an alternative gets the
        average variance divided by its count, so it is sampled again, but ever more rarely.
        """
        if np.count_nonzero(self.variances) == self.variances.size:
            return self.variances
        average = self.variances.mean(axis=1, keepdims=True)
        assumed = np.where(average > 0, average, self.variance_floor()) / np.maximum(self.counts, 1)
        return np.where(self.variances > 0, self.variances, assumed)

    def variance_floor(self) -> Floats:
        """Return a positive variance [runs, 1] as small as the rounding error of the best mean."""
        best = np.where(self.counts > 0, self.means, np.inf).min(axis=1, keepdims=True)
        scale = np.where(best < np.inf, best, 0)
        return np.asarray(np.maximum(np.square(1e-15 * scale), 1e-140))


@dataclass(frozen=True)
class MeanEstimates:
    """Estimates of the mean losses, with the variances of their errors.

    `noise_variances` are those of one replication, and have `dof` degrees of freedom.
    """

    means: Floats
    error_variances: Floats
    noise_variances: Floats
    dof: Floats


@dataclass(frozen=True)
class PooledVariance:
    """The alternatives' common `variance` [runs, 1], and the degrees of freedom it is worth."""

    variance: Floats
    dof: Floats

    def estimates(self, samples: SampleStatistics) -> MeanEstimates:
        """Return the sample means, with their variances shrunk towards the pooled one."""
        counts = np.maximum(samples.counts, 1)
        dof = counts + (self.dof - 1)
        noise = (samples.squares + self.dof * self.variance) / dof
        # Equal results do not show that an output is constant: what moves it may just be rare.
        noise = np.where(samples.squares > 0, noise, self.variance)
        return MeanEstimates(samples.means, noise / counts, noise, dof)


def pool_variances(samples: SampleStatistics, max_dof: float = MAX_POOL_DOF) -> PooledVariance:
    """Pool the variances of all alternatives that have two results or more."""
    variances, dof = samples.variances, np.maximum(samples.counts - 1, 0)
    # The position of the median among the variances that are not zero.
    varied = (variances > 0).sum(axis=1)
    middle = np.minimum(samples.size - varied + np.maximum(varied - 1, 0) // 2, samples.size - 1)
    cap = VARIANCE_CAP * samples.take(np.sort(variances, axis=1), middle)
    weights = dof / (dof + 4)
    pooled = np.maximum(
        weighted_average(np.minimum(variances, cap), weights), samples.variance_floor()
    )
    # The mean and variance of the log of a chi-square over its degrees of freedom, to within 2%.
    half = np.maximum(dof, 1) / 2
    bias, sampling = -(0.5 + 0.07 / half) / half, (1 + (0.5 + 0.117 / half) / half) / half
    logs = np.log(np.clip(variances / pooled, 0.1 ** (2 / half + 0.5), 1e6)) - bias
    weights = (variances > 0) / np.square(sampling + 0.5)
    excess = np.square(logs - weighted_average(logs, weights)) - sampling
    scatter = (weights * excess).sum(axis=1, keepdims=True) + PRIOR_SCATTER_WEIGHT * PRIOR_SCATTER
    scatter /= weights.sum(axis=1, keepdims=True) + PRIOR_SCATTER_WEIGHT
    pool_dof = 1 + 2 / np.maximum(scatter, 2 / (max_dof - 1))
    supported_dof = np.maximum(dof.sum(axis=1, keepdims=True) / 2, 1)
    return PooledVariance(pooled, np.minimum(pool_dof, supported_dof))


def weighted_average(values: Floats, weights: Floats) -> Floats:
    """Return the weighted average [runs, 1] over the alternatives, or 0 if all weights are."""
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    return np.asarray((weights * values).sum(axis=1, keepdims=True) / total)


def normal_deviates(t_squared: Floats, dof: Floats) -> Floats:
    """Return the normal deviates with the same tails as these t statistics (Wallace's formula)."""
    return np.asarray((1 - 2 / (8 * dof + 3)) * np.sqrt(dof * np.log1p(t_squared / dof)))


def standardised(values: Floats) -> Floats:
    """Scale to mean 0 and variance 1 along the last axis. A constant becomes 0."""
    values = values - values[..., :1]
    values = values / (np.abs(values).max(axis=-1, keepdims=True) + 1e-300)
    values -= values.mean(axis=-1, keepdims=True)
    return np.asarray(values / (values.std(axis=-1, keepdims=True) + 1e-300))


def ranks(values: Floats) -> Floats:
    """Return ranks from 0 along the last axis, with ties averaged, without `scipy.stats`."""
    rows = values.reshape(-1, values.shape[-1])
    ranked = [
        (ordered.searchsorted(row) + ordered.searchsorted(row, "right") - 1) / 2
        for row, ordered in zip(rows, np.sort(rows, axis=1), strict=True)
    ]
    return np.reshape(ranked, values.shape)
