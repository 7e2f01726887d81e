"""General shapes for a variable's effect on a loss, with priors, and sums of them.

Each shape falls and then rises, as a trade-off between two costs does. Its minimum may lie outside
the variable's range, so it can also only fall or only rise. Like variables, such as the stock
levels of several products, share most of their priors' variance. What the results show about one of
them then carries over to the others.

In array shapes, k counts parameter vectors, n points and c a term's coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space

# The step of a forward difference in a shape's parameter.
DIFFERENCE_STEP = 1e-6
# The prior deviation of a sum's level, in units of its scale. That leaves it practically free.
LEVEL_DEVIATION = 3.0
# The prior deviation of its link's bend. At this bend, effects of typical size reinforce or dampen
# one another by about a half. The cap on the exponent prevents overflow.
BEND_DEVIATION, MAX_EXPONENT = 0.4, 30.0
# The level and the bend come before the terms' parameters.
LEADING_PARAMETERS = 2
# A power of a variable that can be zero or negative is measured from this share of its range below
# its lower bound.
POLE_MARGIN = 0.03


class SharedPrior(NamedTuple):
    """A normal prior. Like variables have one deviation from the mean in common, and one each."""

    mean: float
    shared: float
    single: float


@dataclass(frozen=True)
class Shape:
    """A `curve(x, *parameters)`, with a prior for each parameter.

    `x` is the position in the variable's range or, if `from_zero`, its value as a share of its
    upper bound. A parameter that must be positive is given as its logarithm.
    """

    name: str
    curve: Callable[..., Floats]
    priors: Sequence[SharedPrior]
    from_zero: bool = False


def _newsvendor(x: Floats, bend: Floats, under: Floats, over: Floats, width: Floats) -> Floats:
    """Return the expected cost of too little and too much, for a logistic demand.

    That is a smooth maximum of two lines.
    """
    under, over, width = np.exp(under), np.exp(over), np.exp(width)
    gap = (x - bend) / width
    shortage = np.maximum(-gap, 0) + np.log1p(np.exp(-np.abs(gap)))
    return np.asarray(width * ((under + over) * shortage + over * gap))


def _queue(x: Floats, bend: Floats, under: Floats, over: Floats, width: Floats) -> Floats:
    """Return a hyperbola, the length of a queue that runs for a finite time.

    It grows like the reciprocal of the spare capacity, and linearly once the queue is overloaded.
    """
    gap = x - bend
    root = np.sqrt(np.square(gap) + np.exp(2 * width))
    return np.asarray(np.exp(under) / 2 * (root - gap) + np.exp(over) / 2 * (root + gap))


def _reciprocal(x: Floats, height: Floats, slope: Floats) -> Floats:
    return np.asarray(np.exp(height) / x + np.exp(slope) * x)


def _powers(x: Floats, under: Floats, over: Floats, falling: Floats, rising: Floats) -> Floats:
    """Return a falling power plus a rising one. The powers do not change the slopes at a half."""
    log = np.log(2 * x)
    fall = np.exp(under - falling - np.exp(falling) * log)
    return np.asarray(fall + np.exp(over - rising + np.exp(rising) * log))


def _saturation(x: Floats, height: Floats, slope: Floats, rate: Floats) -> Floats:
    """Return a linear cost, less a benefit that saturates."""
    return np.asarray(np.exp(height - np.exp(rate) * x) + np.exp(slope) * x)


def _quadratic(x: Floats, best: Floats, curvature: Floats) -> Floats:
    return np.asarray(np.exp(curvature) * np.square(x - best))


def _level(x: Floats, level: Floats) -> Floats:
    return level * x


# A bend may lie anywhere in the range. Slopes are known only within a factor of a hundred or so,
# but those of like variables are expected to lie within a factor of three.
_BEND, _SLOPE = SharedPrior(0.5, 0.2, 0.25), SharedPrior(0.5, 1.5, 0.5)
SHAPES = (
    Shape("newsvendor loss", _newsvendor, [_BEND, _SLOPE, _SLOPE, SharedPrior(-3.0, 1.0, 0.4)]),
    Shape("queueing blow-up", _queue, [_BEND, _SLOPE, _SLOPE, SharedPrior(-2.5, 1.0, 0.4)]),
    Shape(
        "reciprocal plus linear",
        _reciprocal,
        [SharedPrior(-2.0, 2.0, 0.5), SharedPrior(0.5, 1.5, 0.8)],
        from_zero=True,
    ),
    Shape(
        "power law",
        _powers,
        [
            SharedPrior(-1.0, 2.0, 0.8),
            SharedPrior(0.0, 1.5, 0.8),
            SharedPrior(0.0, 0.7, 0.2),
            SharedPrior(0.2, 0.5, 0.2),
        ],
        from_zero=True,
    ),
    Shape(
        "saturation",
        _saturation,
        [SharedPrior(1.0, 1.5, 0.7), SharedPrior(0.5, 1.5, 0.7), SharedPrior(1.5, 0.7, 0.5)],
    ),
    Shape("quadratic", _quadratic, [_BEND, SharedPrior(1.0, 1.5, 0.8)]),
)
# The shape of a choice, each of whose values has a coordinate that is zero or one.
LEVELS = Shape("a level for each value", _level, [SharedPrior(0.0, 0.0, 1.0)])


class Term:
    """One shape on each coordinate of some `groups` of like variables.

    Its standard normal parameters form a matrix with a row for each of the shape's priors. A group
    has one column for each coordinate, and one more if it has several.
    """

    def __init__(self, space: Space, shape: Shape, groups: Sequence[Indices]) -> None:
        self.shape, self.groups, self._space = shape, groups, space
        self._columns = np.concatenate(groups)
        self._means, shared, single = np.array(shape.priors).T
        self._widths = [len(group) + (len(group) > 1) for group in groups]
        self._loadings = np.zeros((len(shared), len(self._columns), sum(self._widths)))
        row = column = 0
        for group, width in zip(groups, self._widths, strict=True):
            block, own = self._loadings[:, row:, column:], np.arange(len(group))
            block[:, own, own] = (single if len(group) > 1 else np.hypot(shared, single))[:, None]
            block[:, : len(group), len(group) : width] = shared[:, None, None]
            row, column = row + len(group), column + width
        self.size = len(shared) * column
        self._steps = (
            DIFFERENCE_STEP * np.eye(len(shared), len(shared) + 1, 1)[..., None, None, None]
        )
        low, high = space.region.low[self._columns], space.region.high[self._columns]
        self._pole = np.where(low > 0, 0.0, low - POLE_MARGIN * (high - low))
        self._unit = np.where(high > self._pole, high - self._pole, 1.0)

    def curves(self, points: Floats, parameters: Floats) -> Floats:
        """Return each coordinate's curve [k, n, c] at points [n, d], for parameters [k, size]."""
        return self.shape.curve(self._inputs(points), *self._natural(parameters))

    def linearise(self, points: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the sum of the curves [k, n], and its derivatives [k, n, size].

        A curve depends only on its own parameters, so one difference serves all coordinates.
        """
        moved = self._natural(parameters)[:, None] + self._steps
        curves = self.shape.curve(self._inputs(points), *moved)
        slopes = (curves[1:] - curves[0]) @ (self._loadings[:, None] / DIFFERENCE_STEP)
        return curves[0].sum(axis=-1), np.concatenate(slopes, axis=-1)

    def by_group(self, parameters: Floats) -> list[Floats]:
        """Split parameters [size] into the matrix of each group."""
        matrix = parameters.reshape(len(self._means), -1)
        return np.split(matrix, np.cumsum(self._widths)[:-1], axis=1)

    def _inputs(self, points: Floats) -> Floats:
        if not self.shape.from_zero:
            return points[:, self._columns]
        values = self._space.to_values(points)[:, self._columns]
        # A row of a history may lie beyond the pole.
        return np.asarray(np.maximum((values - self._pole) / self._unit, 1e-9))

    def _natural(self, parameters: Floats) -> Floats:
        """Return the curve's arguments [priors, k, 1, c]."""
        by_prior = parameters.reshape(len(parameters), len(self._means), -1).swapaxes(0, 1)
        natural = self._means[:, None, None] + by_prior @ self._loadings.swapaxes(1, 2)
        return np.asarray(natural[:, :, None])


@dataclass(frozen=True)
class ShapeSum:
    """A `Mechanism` of one output: `scale` times a sum of terms, near `level` at `reference`.

    The sum passes through the link (exp(bend * sum) - 1) / bend, the inverse of Box and Cox's
    transformation. Effects add up at a bend of zero. Above zero they multiply, as delays do, and
    below zero the loss levels off far from the best design, as it does when a yield falls to zero.

    Measuring the terms from a good design keeps the level independent of the other parameters, so
    that the fit converges in fewer steps.
    """

    terms: Sequence[Term]
    scale: float
    reference: Floats
    level: float

    @cached_property
    def blocks(self) -> list[slice]:
        """The position of each term's parameters."""
        ends = np.cumsum([LEADING_PARAMETERS, *(term.size for term in self.terms)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.blocks[-1].stop)

    def values(self, points: Floats, parameters: Floats) -> Floats:
        """Return the output [k, 1, n] at points [n, d], for parameters [k, size]."""
        points = np.concatenate([self.reference[None], points])
        total = np.zeros((len(parameters), len(points)))
        for term, block in zip(self.terms, self.blocks, strict=True):
            total += term.curves(points, parameters[:, block]).sum(axis=-1)
        return self._output(total[:, 1:] - total[:, :1], parameters)

    def linearise(self, points: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the `values`, and their derivatives [k, 1, n, size]."""
        derivatives = np.empty((len(parameters), len(points), self.size))
        points = np.concatenate([self.reference[None], points])
        rise = np.zeros(derivatives.shape[:2])
        for term, block in zip(self.terms, self.blocks, strict=True):
            values, slopes = term.linearise(points, parameters[:, block])
            rise += values[:, 1:] - values[:, :1]
            derivatives[..., block] = slopes[:, 1:] - slopes[:, :1]
        by_rise, by_bend = _link_slopes(rise, BEND_DEVIATION * parameters[:, 1:2])
        derivatives[..., 2:] *= by_rise[..., None]
        derivatives[..., 0], derivatives[..., 1] = LEVEL_DEVIATION, BEND_DEVIATION * by_bend
        return self._output(rise, parameters), self.scale * derivatives[:, None]

    def _output(self, rise: Floats, parameters: Floats) -> Floats:
        linked = rise * exprel(np.minimum(BEND_DEVIATION * parameters[:, 1:2] * rise, MAX_EXPONENT))
        output = self.level + self.scale * (linked + LEVEL_DEVIATION * parameters[:, :1])
        return np.asarray(output)[:, None]


def _link_slopes(rise: Floats, bend: Floats) -> tuple[Floats, Floats]:
    """Return the derivatives of (exp(bend * rise) - 1) / bend by the rise and by the bend."""
    exponent = np.minimum(bend * rise, MAX_EXPONENT)
    change = exprel(exponent + DIFFERENCE_STEP) - exprel(exponent)
    return np.exp(exponent), np.square(rise) * change / DIFFERENCE_STEP
