"""An ensemble of ReLU networks as one batched network, and Adam.

At the small preset's sizes autograd's bookkeeping costs several times the arithmetic, so the
backward pass is written out. A test holds it to torch's.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Array = NDArray[np.floating[Any]]


class Adam:
    """Adam's moments (Kingma and Ba, 2014), for one flat array."""

    def __init__(self, like: Array, floor: float = 1e-8) -> None:
        self.first, self.second = np.zeros_like(like), np.zeros_like(like)
        self.count, self._floor = 0, floor

    def direction(self, gradient: Array) -> Array:
        """What to subtract, at a rate of 1."""
        self.count += 1
        self.first += 0.1 * (gradient - self.first)
        self.second += 0.001 * (gradient * gradient - self.second)
        root = (1 - 0.999**self.count) ** 0.5
        move: Array = self.first / (np.sqrt(self.second) + self._floor * root)
        move *= root / (1 - 0.9**self.count)
        return move


class Network:
    """`members` networks with layers of `sizes`. All their `weights` are one flat array."""

    def __init__(self, members: int, sizes: tuple[int, ...], weights: Singles | None = None):
        self.members, self.sizes = members, sizes
        count = members * sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))
        self.weights = np.zeros(count, np.float32) if weights is None else weights.copy()
        self._gradient = np.zeros(count, np.float32)
        self.layers, self._slots = self._views(self.weights), self._views(self._gradient)
        self._seen: list[Singles] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the views would no longer share the flat array's memory.
        return Network, (self.members, self.sizes, self.weights)

    def randomise(self, rng: np.random.Generator) -> "Network":
        """Draw the weights as torch's linear layers do."""
        for matrix, bias in self.layers:
            for part in (matrix, bias):
                part[:] = rng.uniform(-1, 1, part.shape) / matrix.shape[1] ** 0.5
        return self

    def forward(self, rows: Singles) -> Singles:
        """Outputs [members, n, out] for rows [members, n, in], or [n, in] that all share."""
        self._seen = []
        for index, (matrix, bias) in enumerate(self.layers):
            if index:
                rows *= rows > 0
            self._seen.append(rows)
            rows = rows @ matrix
            rows += bias
        return rows

    def weight_gradient(self, slopes: Singles) -> Singles:
        """The flat gradient, given that of the last `forward`'s outputs. Its array is reused."""
        ones = np.ones((1, slopes.shape[1]), np.float32)
        for index in reversed(range(len(self.layers))):
            matrix, bias = self._slots[index]
            np.matmul(self._seen[index].swapaxes(-1, -2), slopes, out=matrix)
            np.matmul(ones, slopes, out=bias)
            if index:
                slopes = self._back(index, slopes)
        return self._gradient

    def input_gradient(self, slopes: Singles) -> Singles:
        """The gradient [members, in] for a shift of all the last `forward`'s rows at once."""
        for index in range(len(self.layers) - 1, 0, -1):
            slopes = self._back(index, slopes)
        total = np.ones((1, slopes.shape[1]), np.float32) @ slopes
        gradient: Singles = (total @ self.layers[0][0].swapaxes(1, 2))[:, 0]
        return gradient

    def _back(self, index: int, slopes: Singles) -> Singles:
        matrix = np.ascontiguousarray(self.layers[index][0].swapaxes(1, 2))
        # NumPy's matmul leaves BLAS for a slow loop when the shared length is 1.
        below = (
            np.einsum("mni,mik->mnk", slopes, matrix) if matrix.shape[1] == 1 else slopes @ matrix
        )
        below *= self._seen[index] > 0
        return np.asarray(below)

    def _views(self, flat: Singles) -> list[tuple[Singles, Singles]]:
        views, end = [], 0
        for fan_in, fan_out in pairwise(self.sizes):
            start, middle = end, end + self.members * fan_in * fan_out
            end = middle + self.members * fan_out
            matrix = flat[start:middle].reshape(self.members, fan_in, fan_out)
            views.append((matrix, flat[middle:end].reshape(self.members, 1, fan_out)))
        return views
