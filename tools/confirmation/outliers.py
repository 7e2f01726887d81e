"""Finds outliers among a run's replications, and widens an interval for a mean to allow for them.

One replication in ten may be many times worse than the rest. A short confirmation often misses
those, but the run as a whole has seen them.

A search seldom repeats a design, so each result is compared with those of the nearest designs on
other seeds. A far result may also come from a bad design and not from bad luck. It therefore counts
only where its neighbours agree with one another, and where usual results lie all around it.

The interval comes from

    mean = mean of the usual results + rate of outliers * their mean size

The rate has a gamma posterior, as for Poisson counts, and the mean size an inverse gamma one, so
their product has an F distribution (Cox, 1953, for the ratio of two Poisson rates). Both are
learned from the design's sample and from the outliers of the whole run, for each side separately.
The interval is never made narrower. `benchmarks/heavy_tails.py` measures the coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import fdtri, stdtrit

from simwright.core.answer import Estimate
from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Result
from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.tools.confirmation.intervals import CEILING
from simwright.tools.surrogate.rare_events import is_scattered

# An outlier lies at least this many standard deviations from the usual results.
MIN_DEVIATIONS = 6.0
# In a small sample the standard deviation is uncertain, so the threshold rises until normal noise
# passes it with only this probability.
FALSE_OUTLIER_CHANCE = 1e-5
# Results that are more common than this are part of the usual spread.
MAX_OUTLIER_SHARE = 0.25
# Each result is compared with this many of the nearest results on other seeds.
NEIGHBOURS = 8
# Neighbours that differ by more than this many times the noise differ mostly by their designs.
MAX_NEIGHBOUR_SPREAD = 4.0
# The work grows with the square of the sample's size, so it is capped.
MAX_RESULTS, MAX_RESIDUALS = 1000, 2000
# Fewer residuals than this say too little about the usual noise.
MIN_RESIDUALS = 10
# Other designs may have outliers more or less often, so their replications count this much.
OTHER_DESIGNS_WEIGHT = 0.3
# The prior for the outliers' sizes is an exponential tail, with the weight of this many sizes.
PRIOR_SIZES = 3


@dataclass(frozen=True)
class Outliers:
    """The signed distances, `sizes`, of the outliers among `trials` independent replications.

    `threshold` is the least size that counts as an outlier.
    """

    sizes: Floats = field(default_factory=lambda: np.zeros(0))
    trials: float = 0.0
    threshold: float = 0.0

    def scaled(self, factor: float) -> "Outliers":
        """Return the outliers that the output would have if multiplied by `factor`."""
        return Outliers(self.sizes * factor, self.trials, self.threshold * abs(factor))

    @property
    def variance_ratio(self) -> float:
        """The variance that the outliers add, as a multiple of that of the usual results."""
        if not len(self.sizes):
            return 0.0
        if not self.threshold:
            return math.inf
        deviations = self.sizes / self.threshold * MIN_DEVIATIONS
        return float(np.square(deviations.clip(-1e100, 1e100)).sum() / self.trials)


def split_sample(values: Floats) -> tuple[Flags, float]:
    """Return a mask of the outliers among one design's values, and the least size of an outlier."""
    order = np.abs(values - np.median(values)).argsort(kind="stable")
    count = len(values)
    for usual_count in range(count - int(MAX_OUTLIER_SHARE * count), count):
        usual = values[order[:usual_count]]
        t = float(stdtrit(usual_count - 1, 1 - FALSE_OUTLIER_CHANCE))
        threshold = max(MIN_DEVIATIONS, t) * _deviation(usual, values)
        if abs(values[order[usual_count]] - usual.mean()) > threshold:
            return np.isin(np.arange(count), order[usual_count:]), threshold
    return np.zeros(count, dtype=bool), MIN_DEVIATIONS * _deviation(values, values)


def outliers_in_run(
    space: Space, results: Sequence[Result], values: Floats, centre: Design, sampled: int = 0
) -> Outliers:
    """Return the outliers near the design `centre`, among the `values` of successful `results`.

    The first `sampled` results are a sample of that design. They show its noise and serve as
    neighbours, but are not themselves counted as outliers.
    """
    if len(results) <= NEIGHBOURS:
        return Outliers()
    points, categories = _positions(space, [centre, *(r.request.design for r in results)])
    distances = np.square(points[1:] - points[0]).sum(axis=1)
    nearest = np.lexsort((distances, categories[1:] != categories[0]))[: MAX_RESULTS + sampled]
    noise = _usual_deviation(values[:sampled]) if sampled > 1 else _rounding_error(values[nearest])
    points, categories, values = points[1:][nearest], categories[1:][nearest], values[nearest]
    streams = [results[index].request.stream for index in nearest]
    seeds = np.array([-1 - i if stream is None else stream for i, stream in enumerate(streams)])
    levels, spreads = _neighbourhoods(points, categories, seeds, values)
    if np.isnan(spreads).all():
        return Outliers()
    if sampled < MIN_RESIDUALS:
        # A few values can agree by chance, and ordinary results would then pass for outliers.
        noise = max(noise, float(np.nanquantile(spreads, 0.25)))
    comparable = (spreads <= MAX_NEIGHBOUR_SPREAD * noise) & (nearest >= sampled)
    if not comparable.any():
        return Outliers()
    noise = max(noise, float(np.median(spreads[comparable])))
    sizes = values - levels
    far = comparable & (np.abs(sizes) > MIN_DEVIATIONS * np.maximum(spreads, noise))
    # One good result among very bad neighbours says nothing about designs near the centre.
    far &= np.abs(sizes) > 2 * np.abs(levels - levels[np.isfinite(spreads)][0])
    # Designs that differ only in a choice are not repeats of one another.
    points = np.column_stack([points, categories])
    by_chance = [i for i in np.flatnonzero(far) if _is_by_chance(i, points, values, sizes[i])]
    # A single far result of another design may be due to that design. It is reason enough to
    # confirm for longer, but not to widen the interval of the design that was sampled.
    if sampled and len(by_chance) == 1 and (points[by_chance[0]] != points[0]).any():
        by_chance = []
    # Designs that share a seed may share its bad luck, which then counts once.
    sizes, seeds = sizes[by_chance], seeds[by_chance]
    each_seed = [np.median(sizes[seeds == seed]) for seed in np.unique(seeds)]
    trials = comparable.sum() * (len(each_seed) / len(by_chance) if by_chance else 1)
    return Outliers(np.array(each_seed), float(trials), MIN_DEVIATIONS * noise)


def uncancelled_outliers(
    elsewhere: Outliers, values: Sequence[float], rival_values: Sequence[float]
) -> Outliers:
    """Return the outliers of a paired difference: either design's, less what common seeds cancel.

    Only pairs with an outlier show how much cancels. If there are none, nothing is taken to cancel.
    """
    pairs = np.array([values, rival_values]).clip(-CEILING, CEILING)
    sizes = pairs - np.median(pairs, axis=1, keepdims=True)
    has_outlier = split_sample(pairs[0])[0] | split_sample(pairs[1])[0]
    separate = np.abs(sizes[:, has_outlier]).sum()
    uncancelled = np.abs(sizes[0] - sizes[1])[has_outlier].sum()
    either_way = replace(elsewhere, sizes=np.append(elsewhere.sizes, -elsewhere.sizes))
    return either_way.scaled(float(uncancelled / separate) if separate else 1.0)


def outliers_among(residuals: Floats) -> Outliers:
    """Return the outliers among a model's residuals, for a run that seldom repeats a design."""
    if len(residuals) < MIN_RESIDUALS:
        return Outliers()
    residuals = residuals[:: 1 + len(residuals) // MAX_RESIDUALS]
    far, threshold = split_sample(residuals)
    return Outliers(residuals[far] - np.mean(residuals[~far]), len(residuals), threshold)


def allow_for_outliers(estimate: Estimate, values: Floats, elsewhere: Outliers) -> Estimate:
    """Widen the estimate of the mean of `values` for their outliers and for those `elsewhere`."""
    is_outlier, threshold = split_sample(values)
    if not is_outlier.any() and not len(elsewhere.sizes):
        return estimate
    # In units of the largest number, so that no square overflows.
    unit = float(np.abs(np.append(values, elsewhere.sizes)).max()) or 1.0
    usual, level = values[~is_outlier] / unit, (1 + estimate.confidence) / 2
    in_sample = Outliers(values[is_outlier] / unit - usual.mean(), len(values), threshold / unit)
    elsewhere = elsewhere.scaled(1 / unit)
    up = _outlier_contribution(in_sample, elsewhere, level)
    down = _outlier_contribution(in_sample.scaled(-1), elsewhere.scaled(-1), level)
    noise = float(stdtrit(len(usual) - 1, level) * usual.std(ddof=1)) / math.sqrt(len(usual))
    middle = float(usual.mean()) + up[1] - down[1]
    low = middle - math.hypot(noise, up[1] - up[0], down[2] - down[1])
    high = middle + math.hypot(noise, up[2] - up[1], down[1] - down[0])
    low, high = min(estimate.low, low * unit), max(estimate.high, high * unit)
    return estimate.model_copy(update={"low": low, "high": high})


def _outlier_contribution(
    in_sample: Outliers, elsewhere: Outliers, level: float
) -> tuple[float, float, float]:
    """Return what upward outliers add to the mean: a lower bound, the median and an upper bound."""
    sample_sizes = in_sample.sizes[in_sample.sizes > 0]
    # Anything smaller is part of this design's usual spread.
    other_sizes = elsewhere.sizes[elsewhere.sizes > in_sample.threshold]
    sizes = np.append(sample_sizes, other_sizes)
    if not len(sizes):
        return 0.0, 0.0, 0.0
    size = float(sizes.mean())
    # Sizes that barely pass the threshold are the end of a light tail, and vary little.
    prior_variation = 1 - min(in_sample.threshold / size, 0.99) ** 2
    squares = float(np.square(sizes / size - 1).sum())
    variation = (squares + PRIOR_SIZES * prior_variation) / (len(sizes) - 1 + PRIOR_SIZES)
    count = len(sample_sizes) + OTHER_DESIGNS_WEIGHT * len(other_sizes) + 0.5
    rate = count / (in_sample.trials + OTHER_DESIGNS_WEIGHT * elsewhere.trials)
    quantiles = fdtri(2 * count, 2 * len(sizes) / variation, [1 - level, 0.5, level])
    low, median, high = (rate * size * quantiles).tolist()
    return low, median, high


def _positions(space: Space, designs: Sequence[Design]) -> tuple[Floats, Indices]:
    """Return each design's standardised numeric values [n, d], and a code for its other values."""
    rows = [space.flatten(design) for design in designs]
    names = list(dict.fromkeys(name for row in rows for name in row))
    is_number = {name: all(type(row.get(name)) in (int, float) for row in rows) for name in names}
    numeric, others = ([n for n in names if is_number[n] == wanted] for wanted in (True, False))
    points = np.array([[row[name] for name in numeric] for row in rows], dtype=float)
    points /= np.abs(points).max(axis=0, initial=0) + 1e-300
    points /= np.where(points.std(axis=0) > 0, points.std(axis=0), 1)
    labels = [repr([row.get(name) for name in others]) for row in rows]
    return points, np.unique(labels, return_inverse=True)[1]


def _neighbourhoods(
    points: Floats, categories: Indices, seeds: Indices, values: Floats
) -> tuple[Floats, Floats]:
    """Return the median and the spread of each result's neighbours. Too few give a spread of NaN.

    The spread is the third largest distance from that median. That is about one standard deviation,
    and two outliers among the neighbours do not change it.
    """
    distances = cdist(points, points, "sqeuclidean")
    distances[(categories[:, None] != categories) | (seeds[:, None] == seeds)] = np.inf
    neighbours = distances.argsort(axis=1, kind="stable")[:, :NEIGHBOURS]
    enough = np.isfinite(np.take_along_axis(distances, neighbours, axis=1)).all(axis=1)
    levels = np.median(values[neighbours], axis=1)
    spreads = np.sort(np.abs(values[neighbours] - levels[:, None]), axis=1)[:, -3]
    # So few values can agree by chance, so the neighbours' own spreads are a floor.
    spreads = np.maximum(spreads, np.median(spreads[neighbours], axis=1))
    return levels, np.where(enough, spreads, np.nan)


def _is_by_chance(index: int, points: Floats, values: Floats, size: float) -> bool:
    """Return whether a result that is `size` from its neighbours is bad luck, not a bad design.

    If the design was run again, at least half of its results must be usual.
    """
    is_usual = np.sign(size) * (values[index] - values) > abs(size) / 2
    repeats = (points == points[index]).all(axis=1)
    if 2 * is_usual[repeats].sum() < repeats.sum() and repeats.sum() > 1:
        return False
    return is_scattered(points[index], points[~is_usual], points[is_usual])


def _usual_deviation(values: Floats) -> float:
    """Return the standard deviation of one design's values, leaving out their outliers."""
    return _deviation(values[~split_sample(values)[0]], values)


def _deviation(usual: Floats, values: Floats) -> float:
    """Return the standard deviation of the usual values, scaled so that no square overflows."""
    unit = float(np.abs(usual).max()) or 1.0
    return max(unit * float((usual / unit).std(ddof=1)), _rounding_error(values))


def _rounding_error(values: Floats) -> float:
    """Return the least deviation to assume, so that a count that is off by one is no outlier."""
    if (values % 1 == 0).all():
        return 1 / math.sqrt(12)
    return 1e-13 * float(np.abs(np.median(values)))
