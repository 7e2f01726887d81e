"""A model of an output over all allowed designs: a sparse sum of polynomials and hinges.

The search's own process is fitted to be right near the pick, on a warped scale. Importance depends
on the few results that lie far from it, on the output's own scale, and no single fit to so few can
be trusted. This model is therefore an average over fits: the posterior mean of a polynomial chaos
expansion (Sudret, 2008) under the horseshoe prior (Carvalho, Polson and Scott, 2010). The Gibbs
sampler is that of Makalic and Schmidt (2016), and draws the weights as Bhattacharya, Chakraborty
and Mallick (2016) do.

Departures:

- Hinges join the polynomials, since costs have kinks, and so does a parabola around the pick.
- A weight's scale is the product of its own, its kind's and each of its coordinates'. A variable
  that does nothing thus loses all of its terms together.
- Each common seed has an offset. The noise has heavy tails, and grows away from the pick's value.
"""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import cho_factor, cho_solve

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space
from simwright.tools.surrogate.observations import ModelFailed

# These bound the cost. Only the first few coordinates, in order of importance, may interact.
MAX_DESIGNS, MAX_SEEDS, MAX_COORDINATES, MAX_INTERACTING = 150, 60, 64, 10
# The highest degree of a main effect, and that of each factor of an interaction and of both.
DEGREE, FACTOR_DEGREE, INTERACTION_DEGREE = 6, 3, 5
KNOTS = np.arange(1, 8) / 8
# The sampler's steps, and how many of the first are discarded.
STEPS, BURN_IN = 300, 75
# Typical variances, relative to the output's: of all linear terms together, of all their products,
# of a seed's offset or the noise, and of the constant.
SIGNAL, INTERACTIONS, NOISE, CONSTANT = 0.3, 0.02, 0.01, 10.0
# The degrees of freedom of the noise, and how its variance grows with the gap from the pick.
NOISE_FREEDOM, NOISE_GROWTH = 4.0, 0.3
# The least noise, and the bounds of each scale and variance, keep the covariance invertible.
NOISE_FLOOR, SCALE_BOUNDS = 1e-6, (1e-8, 1e4)
MAX_VARIANCE = 1e3

LINE, PARABOLA, CURVE, HINGE, PRODUCT, CURVED_PRODUCT = range(6)
# The kind of each of a coordinate's shapes, and its typical variance relative to a line's.
_SHAPES = [
    (LINE, 1.0),
    (PARABOLA, 1.0),
    *((CURVE, 0.9 / degree**2) for degree in range(3, DEGREE + 1)),
    *[(HINGE, 1 / len(KNOTS))] * len(KNOTS),
    (PARABOLA, 1.0),
]


class _Terms:
    """The expansion's terms in some `columns`. Each is one shape, or a product of two."""

    def __init__(self, sample: Floats, columns: Indices, centre: Floats) -> None:
        self._columns, self._centre = columns, centre[columns]
        shapes = self._shapes(sample)
        self._means, self._deviations = shapes.mean(axis=0), shapes.std(axis=0) + 1e-9
        levels = [len(np.unique(sample[:, column].round(6))) for column in columns]
        # A row holds a coordinate and its shape, twice. Shape 0 is the constant.
        size, rows, priors = len(columns), [], []
        for index, count in enumerate(levels):
            for shape, (kind, variance) in enumerate(_SHAPES if count > 2 else _SHAPES[:1], 1):
                rows.append((index, shape, index, 0))
                priors.append((kind, SIGNAL * variance / size))
        for one, other in combinations(range(min(size, MAX_INTERACTING)), 2):
            degrees = (range(1, min(FACTOR_DEGREE + 1, levels[index])) for index in (one, other))
            for p, q in product(*degrees):
                if p + q <= INTERACTION_DEGREE:
                    rows.append((one, p, other, q))
                    kind = PRODUCT if p == q == 1 else CURVED_PRODUCT
                    priors.append((kind, INTERACTIONS / (size * p * q) ** 2))
        first, first_shape, second, second_shape = np.array(rows).T
        width = len(_SHAPES) + 1
        self._factors = first * width + first_shape, second * width + second_shape
        self.kinds, self.variances = (np.array(column) for column in zip(*priors, strict=True))
        self.by_coordinate = [np.flatnonzero((first == i) | (second == i)) for i in range(size)]

    def __call__(self, points: Floats) -> Floats:
        """Return the terms [m, t] at points [m, d]. Each shape has variance 1 over the space."""
        shapes = (self._shapes(points) - self._means) / self._deviations
        flat = np.insert(shapes, 0, 1.0, axis=2).reshape(len(points), -1)
        return np.asarray(flat.take(self._factors[0], axis=1) * flat.take(self._factors[1], axis=1))

    def _shapes(self, points: Floats) -> Floats:
        x = points[:, self._columns]
        polynomials = legvander(2 * x - 1, DEGREE)[..., 1:]
        return np.dstack([polynomials, np.abs(x[..., None] - KNOTS), np.square(x - self._centre)])


def fit_expansion(
    space: Space, points: Floats, values: Floats, seeds: Indices, centre: Floats, ranked: list[str]
) -> Callable[[Floats], Floats]:
    """Return the modelled mean of results [n], standardised, as a function of points [m, d].

    `centre` is the pick's point, and `ranked` has the variables, the likeliest to matter first.
    Raise `ModelFailed` if the designs have too many coordinates, or the results do not vary.
    """
    rng = np.random.default_rng(0)
    # A history may lie outside the ranges, where the polynomials grow without bound.
    inside = (np.abs(points - 0.5) <= 0.5 + 1e-9).all(axis=1)
    if space.dimension > MAX_COORDINATES or not inside.any():
        raise ModelFailed("the designs are too large, or outside the variables' ranges")
    designs, design_of = np.unique(points[inside], axis=0, return_inverse=True)
    chosen = _spread_out(designs, centre)
    # Each row averages one design's results.
    averages = (design_of == chosen[:, None]).astype(float)
    designs, counts = designs[chosen], averages.sum(axis=1)
    averages /= counts[:, None]
    means = averages @ (values[inside] / np.abs(values).max())

    sample = space.snap(space.spread(rng.random((512, space.dimension)), rng), quick=True)
    columns = np.r_[tuple(space.slices[name] for name in ranked)]
    columns = columns[((np.ptp(designs, axis=0) > 1e-6) & (np.ptp(sample, axis=0) > 1e-6))[columns]]
    if not (len(columns) and means.std() > 0):
        raise ModelFailed("the results do not vary")
    means = (means - means.mean()) / means.std()
    terms = _Terms(sample, columns, centre)
    noises = NOISE * (1 + NOISE_GROWTH * np.square(means - means[0])) / counts
    offsets = _seed_shares(averages, seeds[inside])
    weights = _mean_weights(terms, terms(designs), offsets, means, noises, rng)
    return lambda at: terms(at) @ weights


def _spread_out(designs: Floats, centre: Floats) -> Indices:
    """Choose the design that is nearest to `centre`, and then always the farthest from those."""
    chosen = [int(np.square(designs - centre).sum(axis=1).argmin())]
    distances = np.full(len(designs), np.inf)
    while len(chosen) < min(len(designs), MAX_DESIGNS):
        distances = np.minimum(distances, np.square(designs - designs[chosen[-1]]).sum(axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)


def _seed_shares(averages: Floats, seeds: Indices) -> Floats:
    """Return the share [n, s] of each design's results on each of the most widely shared seeds."""
    _, seed_of = np.unique(seeds, return_inverse=True)
    shares = np.array([np.bincount(seed_of, row) for row in averages])
    sharers = (shares > 0).sum(axis=0)
    most = (-sharers).argsort(kind="stable")[:MAX_SEEDS]
    return np.asarray(shares[:, most[sharers[most] > 1]])


def _mean_weights(
    terms: _Terms,
    features: Floats,
    offsets: Floats,
    values: Floats,
    noises: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return the posterior mean [t] of the terms' weights, given `values` [n] with mean 0."""

    def redrawn(scales: Floats, counts: Indices | int, squares: Floats) -> Floats:
        """Draw half-Cauchy scales, squared, given the squares of the normals that they scale."""
        rates = squares * scales / 2 + rng.standard_exponential(len(scales)) / (1 + 1 / scales)
        draws = rng.standard_gamma((counts + 1) / 2, len(scales))
        return np.asarray((rates / draws).clip(*SCALE_BOUNDS))

    rows, size = features.shape
    # The seeds' offsets are one more kind of term, and the constant comes last.
    basis = np.column_stack([features, offsets, np.ones(rows)])
    kinds = np.append(terms.kinds, np.full(offsets.shape[1], CURVED_PRODUCT + 1))
    variances = np.concatenate([terms.variances, np.full(offsets.shape[1], NOISE), [CONSTANT]])
    of_kind, of_term = np.ones(kinds.max() + 1), np.ones(size)
    of_coordinate, of_noise, of_row = np.ones((len(terms.by_coordinate), 1)), np.ones(1), 1.0
    total = np.zeros(size)
    for step in range(STEPS):
        deviations = np.sqrt(np.minimum(variances, MAX_VARIANCE))
        scaled, noise = basis * deviations, noises * of_noise * of_row + NOISE_FLOOR
        prior = rng.standard_normal(len(deviations))
        drawn = scaled @ prior + np.sqrt(noise) * rng.standard_normal(rows)
        factor = cho_factor(scaled @ scaled.T + np.diag(noise), check_finite=False)
        mean, shift = cho_solve(factor, np.c_[values, drawn], check_finite=False).T @ scaled
        if step >= BURN_IN:
            total += (mean * deviations)[:size]
        normals = prior + mean - shift
        squares = np.square(normals * deviations)[:-1]

        new = redrawn(of_term, 1, (squares / variances[:-1])[:size])
        variances[:size] *= new / of_term
        of_term = new
        by_kind = np.bincount(kinds, squares / variances[:-1]).astype(float)
        new = redrawn(of_kind, np.bincount(kinds), by_kind)
        variances[:-1] *= (new / of_kind)[kinds]
        of_kind = new
        for scale, own in zip(of_coordinate, terms.by_coordinate, strict=True):
            new = redrawn(scale, len(own), (squares[own] / variances[own]).sum())
            variances[own] *= new / scale
            scale[:] = new
        errors = np.square(values - scaled @ normals) / noises / of_noise
        of_row = (NOISE_FREEDOM + errors) / rng.chisquare(NOISE_FREEDOM + 1, rows)
        of_noise = redrawn(of_noise, rows, (errors / of_row).sum())
    return total / (STEPS - BURN_IN)
