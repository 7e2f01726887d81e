"""Kim and Nelson's fully sequential procedure (2001), with common random numbers.

After n0 opening replications each, S^2 is the variance of each pair's differences. At stage r, an
alternative leaves if some other leads it by more than max(0, h^2 S^2 / (2 delta r) - delta / 2),
where h^2 = (n0 - 1) ((2 alpha / (k - 1))^(-2 / (n0 - 1)) - 1). If the outputs are normal and the
best leads by the tolerance delta, it is picked with a probability of at least 1 - alpha.

Departures: the pairs' variances are worked out in blocks at each stage, which keeps memory linear.
Of alternatives that tie exactly once their region has closed, the first stays.
"""

import numpy as np

from simwright.core.arrays import Floats

_BLOCK = 1_000_000


def kn_constant(size: int, opening: int, confidence: float) -> float:
    """The procedure's h^2."""
    share = 2 * (1 - confidence) / max(size - 1, 1)
    return float(max((opening - 1) * (share ** (-2 / (opening - 1)) - 1), 0))


class Screen:
    """Who is `alive` [runs, alternatives], from opening losses `first` [runs, alternatives, n0]."""

    def __init__(self, first: Floats, confidence: float, tolerance: float) -> None:
        runs, size, self.stage = first.shape
        self.alive = np.ones((runs, size), dtype=bool)
        # Taking out what a seed does to all alternatives changes no difference, and saves digits.
        self._level = np.median(first, axis=(1, 2))[:, None]
        self._sums = (first - self._level[..., None]).sum(axis=2)
        first = first - np.median(first, axis=1, keepdims=True)
        scale = kn_constant(size, self.stage, confidence) / (2 * (self.stage - 1))
        self._paths = (first - first.mean(axis=2, keepdims=True)) * (np.sqrt(scale) / tolerance)
        self._squares, self._tolerance = np.square(self._paths).sum(axis=2), tolerance
        self._screen()

    @property
    def means(self) -> Floats:
        """The mean loss of each that is alive, and infinity for the rest."""
        return np.where(self.alive, self._level + self._sums / self.stage, np.inf)

    def add(self, losses: Floats) -> None:
        """One more stage, from losses [runs, alternatives] on a common seed."""
        self._sums += np.where(self.alive, losses - self._level, 0)
        self.stage += 1
        self._screen()

    def _screen(self) -> None:
        inside = np.flatnonzero(self.alive.any(axis=0))
        paths, squares = self._paths[:, inside], self._squares[:, inside]
        sums, alive = self._sums[:, inside] / self._tolerance, self.alive[:, inside]
        rows = max(1, _BLOCK // alive.size)
        for start in range(0, len(inside), rows):
            own = slice(start, start + rows)
            reach = (
                squares[:, own, None] + squares[:, None] - 2 * paths[:, own] @ paths.swapaxes(1, 2)
            )
            reach = np.maximum(reach - self.stage / 2, 0)
            behind = sums[:, own, None] - sums[:, None]
            tied = (behind == 0) & (reach == 0) & (inside[own, None] > inside)
            beaten = (((behind > reach) | tied) & alive[:, None]).any(axis=2)
            self.alive[:, inside[own]] &= ~beaten
