"""A Gaussian process for the objective near a descent, fitted to the estimates at its points.

The kernel is the sum of a squared exponential, a linear term and a constant. The linear term lets
a slope continue beyond the data, where the process would otherwise return to its mean and show a
minimum that is not there. The hyperparameters maximise the marginal likelihood on a grid
(Rasmussen and Williams, 2006, equation 5.8). The search's process is not used, because it needs
torch and takes no correlated noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from simwright.core.arrays import Floats

# The kernel's amplitudes to try, and the least noise, relative to the variance of the values.
_AMPLITUDES, _MIN_NOISE = np.logspace(-1, 4, 11), 1e-8
# The noise is tried at this many levels, from the given one up to the variance of the values.
_NOISE_LEVELS = 9


class LocalProcess:
    """The posterior for `values` [n] at `points` [n, d], with the best of the `lengthscales`.

    `noise` [n, n] is the least covariance that the values' errors can have, and is zero if nothing
    is known. The fit may scale it up, which also absorbs roughness that the kernel cannot follow.
    """

    def __init__(
        self, points: Floats, values: Floats, noise: Floats, lengthscales: Sequence[float]
    ) -> None:
        self._origin = points.mean(axis=0)
        self._points = points - self._origin
        self._mean, self._spread = float(values.mean()), float(values.std()) or 1.0
        standardised = (values - self._mean) / self._spread
        noise = noise / self._spread / self._spread
        noise = noise + _MIN_NOISE * max(1.0, noise.max()) * np.eye(len(values))
        levels = np.geomspace(1, max(1.0, 1 / noise.diagonal().mean()), _NOISE_LEVELS)
        fits = []
        for lengthscale in lengthscales:
            # In this basis both matrices are diagonal, so the whole grid needs one decomposition.
            eigenvalues, basis = eigh(self._kernel(self._points, lengthscale), noise)
            rotated = standardised @ basis
            variances = _AMPLITUDES[:, None, None] * eigenvalues.clip(0) + levels[:, None]
            deviances = (rotated**2 / variances + np.log(variances)).sum(axis=2)
            best = np.unravel_index(deviances.argmin(), deviances.shape)
            root = basis / np.sqrt(variances[best])
            fits.append((deviances[best], lengthscale, float(_AMPLITUDES[best[0]]), root))
        # The inverse of the values' covariance is `root @ root.T`.
        _, self._lengthscale, self._amplitude, self._root = min(fits, key=lambda fit: fit[0])
        self._weights = self._amplitude * self._root @ (standardised @ self._root)

    def means(self, points: Floats) -> Floats:
        """Return the posterior mean at each of the points [m, d]."""
        kernel = self._kernel(points - self._origin, self._lengthscale)
        return np.asarray(self._mean + self._spread * (kernel @ self._weights))

    def deviation(self, point: Floats) -> float:
        """Return the posterior standard deviation at a point [d]."""
        point = point - self._origin
        prior = 2 + float(point @ point) / self._lengthscale**2
        explained = self._kernel(point[None], self._lengthscale)[0] @ self._root
        variance = self._amplitude * (prior - self._amplitude * float(explained @ explained))
        return self._spread * float(np.sqrt(max(variance, 0.0)))

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient [d] of the posterior mean at a point [d]."""
        offsets = self._points - (point - self._origin)
        decay = np.exp(-(offsets**2).sum(axis=1) / (2 * self._lengthscale**2))
        slope = (self._weights * decay) @ offsets + self._weights @ self._points
        return np.asarray(self._spread * slope / self._lengthscale**2)

    def _kernel(self, points: Floats, lengthscale: float) -> Floats:
        decay = np.exp(-cdist(points, self._points, "sqeuclidean") / (2 * lengthscale**2))
        return np.asarray(decay + points @ self._points.T / lengthscale**2 + 1)
