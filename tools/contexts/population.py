"""How often each context occurs, and the *sites*: the contexts at which learning simulates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.space import Space
from simwright.core.variables import Variable
from simwright.tools.contexts.domain import Axis, Context, Domain


@dataclass(frozen=True)
class Sites:
    """`weights` sum to one. With `complete`, these are all the contexts that there are."""

    contexts: list[Context]
    weights: Floats
    complete: bool


class Population:
    """A table's rows with their weights, or variables that are uniform over their ranges."""

    def __init__(
        self,
        variables: Mapping[str, Variable] | None = None,
        rows: Sequence[Context] = (),
        weights: Sequence[float] = (),
    ) -> None:
        self.variables, self.rows = dict(variables or {}), list(rows)
        self.weights = np.array(weights, dtype=float) if len(weights) else np.ones(len(rows))
        if rows:
            self.weights /= self.weights.sum()
            axes = [Axis.spanning(name, [row[name] for row in rows]) for name in rows[0]]
        else:
            axes = [Axis.of(name, variable) for name, variable in self.variables.items()]
        self.domain = Domain(axes)

    @cached_property
    def listed(self) -> Sites | None:
        """Every context, if they can be listed."""
        if self.rows:
            return Sites(self.rows, self.weights, complete=True)
        if (grid := self._space.grid) is None:
            return None
        weights = np.ones(len(grid))
        contexts = [self._space.decode(point) for point in grid]
        for name, axis in self.domain.axes.items():
            if axis.log:
                values = np.array([context[name] for context in contexts])
                weights *= np.log((values + 0.5) / (values - 0.5)) if axis.low < axis.high else 1
        return Sites(contexts, weights / weights.sum(), complete=True)

    def draw(self, rng: np.random.Generator, count: int) -> list[Context]:
        """Contexts as they would occur, each independent of the others."""
        if self.rows:
            return [self.rows[i] for i in rng.choice(len(self.rows), count, p=self.weights)]
        return [self._space.decode(point) for point in self._space.sample(rng, count)]

    def sites(self, count: int, seed: int) -> Sites:
        """Up to `count` contexts, the first of which are spread out, whatever the count."""
        listed = self.listed
        if listed:
            return self._spread(listed, count)
        from scipy.stats.qmc import Sobol

        space, rng = self._space, np.random.default_rng(seed)
        uniform = Sobol(space.dimension, rng=rng).random_base2((count - 1).bit_length())[:count]
        contexts = map(space.decode, space.snap(space.spread(uniform, rng)))
        distinct = list({self.domain.key(context): context for context in contexts}.values())
        return Sites(distinct, np.full(len(distinct), 1 / len(distinct)), complete=False)

    @cached_property
    def _space(self) -> Space:
        return Space(self.variables)

    def _spread(self, listed: Sites, count: int) -> Sites:
        """Each next site is the likely context that is farthest from those before it.

        A site has the weight of all the contexts that are nearest to it.
        """
        points = self.domain.encode(listed.contexts)
        nearest, gap = np.zeros(len(points), dtype=int), np.full(len(points), 1e9)
        order: list[int] = []
        for place in range(min(count, len(points))):
            order.append(int((gap * (listed.weights + 1e-12)).argmax()))
            own = self.domain.distances(points, points[order[-1:]])[:, 0]
            nearest[own < gap], gap = place, np.minimum(gap, own)
            nearest[order[-1]], gap[order[-1]] = place, -1
        weights = np.bincount(nearest, listed.weights, len(order)).astype(float)
        return Sites([listed.contexts[i] for i in order], weights, len(order) == len(points))
