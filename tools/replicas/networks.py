"""The mechanisms that have a gradient: linear maps, small networks and monotone networks.

All are x A + a + relu(x W + b) V, with a smooth relu; a linear map has no hidden units. Half of
the units are mirrored, so that a monotone network, whose A, W and V have fixed signs, can be
concave as well as convex. A choice enters one-hot, which makes each value's rows of A and W its
learned embedding. Derivatives are written out because training needs one for every row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.replicas.packing import Packed

Smooth = Literal["linear", "network", "monotone"]
ROUNDING = 0.05
SIGN_ROUNDING = 1e-3


@dataclass(frozen=True)
class Network:
    """A map from features [n, sum(widths)] to states [n, outputs]. Each parent has a width.

    `theta` holds [A; a], [W; b] and V, flattened. `signs` is +1 or -1 for each weight whose sign
    is fixed, and otherwise 0. `prior` is each weight's prior variance.
    """

    family: Smooth
    widths: tuple[int, ...]
    hidden: int
    outputs: int
    theta: Packed
    signs: Packed
    prior: Packed

    @classmethod
    def start(
        cls,
        family: Smooth,
        widths: tuple[int, ...],
        hidden: int,
        outputs: int,
        rising: Floats,
        latent: Flags,
        rng: np.random.Generator,
    ) -> "Network":
        """Random weights. A monotone network follows the signs of `rising` [features].

        The hidden units' kinks are spread over the inputs' range. Features that are `latent` start
        with a full weight, or their own mechanisms would get no gradient to learn from.
        """
        features, hidden = sum(widths), 0 if family == "linear" else hidden
        inner = rng.normal(size=(features, hidden))
        inner *= 2 / np.sqrt((inner**2).sum(axis=0) + 1e-12)
        kinks = rng.permutation((np.arange(hidden) + rng.random(hidden)) / max(hidden, 1))
        direct = rng.normal(size=(features, outputs)) * 0.1
        direct[latent, 0] = 1 / np.sqrt(max(features, 1))
        outer = rng.normal(size=(hidden, outputs)) * 0.03
        parts = [direct, np.zeros(outputs), inner, 7.5 * (kinks - 0.5), outer]
        signs = [np.zeros_like(part) for part in parts]
        if family == "monotone":
            signs[0][:] = signs[2][:] = np.where(rising < 0, -1.0, 1.0)[:, None]
            signs[4][:] = 1
        theta, fixed = (np.concatenate([p.ravel() for p in group]) for group in (parts, signs))
        theta = np.where(fixed != 0, np.abs(theta), theta)
        network = cls(family, widths, hidden, outputs, theta, fixed, np.ones_like(theta))
        return replace(network, prior=network.groups()[1])

    def groups(self) -> tuple[Indices, Floats]:
        """For each weight, the group that shares its prior variance and the usual such variance.

        Each parent's weights form groups, so that an idle parent can be switched off. The biases
        form group 0, whose variance is not learned.
        """
        count, features = len(self.widths), max(sum(self.widths), 1)
        parent = np.repeat(np.arange(count), self.widths)
        parts = [
            (np.repeat(1 + parent, self.outputs), 1 / features),
            (np.zeros(self.outputs, dtype=int), 9.0),
            (np.repeat(1 + count + parent, self.hidden), 4 / features),
            (np.zeros(self.hidden, dtype=int), 9.0),
            (np.full(self.hidden * self.outputs, 1 + 2 * count), 2 / max(self.hidden, 1)),
        ]
        usual = np.concatenate([np.full(len(group), variance) for group, variance in parts])
        return np.concatenate([group for group, _ in parts]), usual

    def moved(self, theta: Floats) -> "Network":
        """The network with other weights. Training does this too often to afford `replace`."""
        sizes = self.widths, self.hidden, self.outputs
        return Network(self.family, *sizes, theta, self.signs, self.prior)

    def __call__(self, features: Floats) -> Floats:
        """The states."""
        direct, inner, outer = self._weights
        states = features @ direct[:-1] + direct[-1]
        if self.hidden:
            states += self._units(inner[:-1].T @ features.T + inner[-1:].T)[0].T @ outer
        return np.asarray(states)

    def backward(self, features: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """Each row's derivatives of states · `pull` [n, outputs]: by `theta`, and by feature."""
        direct, inner, outer = self._weights
        # With the rows last, NumPy's inner loops are long ones.
        rows, pulled = len(features), pull.T.copy()
        padded = np.ones((len(direct), rows))
        padded[:-1] = features.T
        units, root = self._units(inner.T @ padded)
        inward = outer @ pulled * (units / root)
        pairs = ((padded, pulled), (padded, inward), (units, pulled))
        by_theta = np.concatenate([(a[:, None] * b).reshape(-1, rows) for a, b in pairs]).T
        if self.family == "monotone":
            slope = (1 + self.theta / np.sqrt(self.theta**2 + SIGN_ROUNDING)) / 2
            by_theta *= np.where(self.signs != 0, self.signs * slope, 1)
        return by_theta, pull @ direct[:-1].T + inward.T @ inner[:-1].T

    def _units(self, drive: Floats) -> tuple[Floats, Floats]:
        """The units' values for their `drive` [hidden, n], and each value over its slope."""
        root = np.sqrt(drive * drive + ROUNDING)
        root[1::2] *= -1
        return (drive + root) * 0.5, root

    @cached_property
    def _weights(self) -> tuple[Floats, Floats, Floats]:
        weights, rows = self.theta, sum(self.widths) + 1
        if self.family == "monotone":
            positive = (weights + np.sqrt(weights**2 + SIGN_ROUNDING)) / 2
            weights = np.where(self.signs != 0, self.signs * positive, weights)
        first, second = rows * self.outputs, rows * (self.outputs + self.hidden)
        return (
            weights[:first].reshape(rows, self.outputs),
            weights[first:second].reshape(rows, self.hidden),
            weights[second:].reshape(self.hidden, self.outputs),
        )
