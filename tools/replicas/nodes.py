"""A replica's nodes, and the forward pass through them (section 2.1.2 of the SOCRATES paper).

A *state* is an array [n, width]: an input's centred coordinates, a recorded output in the user's
units, or a latent vector. NaN marks a cell that was not observed.

Unlike the paper's, a recorded node is confined to near its observed range, so that extrapolation
cannot invent an optimum out of a negative queue.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.replicas.networks import Network
from simwright.tools.replicas.scales import Scale
from simwright.tools.replicas.trees import Trees

States = dict[str, Floats]


@dataclass(frozen=True)
class Node:
    """One mechanism, with the scales of its output and its parents. Only recorded ones have any.

    A `warped` node reads and writes warped units; any other works in raw ones, where a sum stays
    a sum. Either way, errors and their variance, `noise`, are in warped units. `lift` turns a
    warped mean into the expected value. `reach` is None for an exact law, which needs no confining.
    """

    name: str
    parents: tuple[str, ...]
    mechanism: Annotated[Network | Trees, Field(discriminator="family")]
    scale: Scale | None
    parent_scales: tuple[Scale | None, ...]
    warped: bool = False
    noise: float = 0.02
    lift: float = 0.0
    reach: float | None = None

    @property
    def network(self) -> Network:
        """The mechanism, for steps that need its gradient."""
        if isinstance(self.mechanism, Trees):
            raise TypeError(f"{self.name} is made of trees, which have no gradient.")
        return self.mechanism

    def moved(self, theta: Floats) -> "Node":
        """The node with other weights in its network."""
        return replace(self, mechanism=self.network.moved(theta))

    def features(self, states: Mapping[str, Floats]) -> Floats:
        """The parents' states, side by side in the mechanism's units."""
        columns = [
            scale.encode(states[parent], self.warped) if scale else states[parent]
            for parent, scale in zip(self.parents, self.parent_scales, strict=True)
        ]
        if not columns:
            return np.empty((len(next(iter(states.values()))), 0))
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)

    def respond(self, features: Floats) -> Floats:
        """The mechanism's own state, neither lifted nor confined."""
        output = self.mechanism(features)
        return self.scale.decode(output, self.warped) if self.scale else output

    def expect(self, states: Mapping[str, Floats]) -> Floats:
        """The expected state, given the parents' states."""
        state = self.respond(self.features(states))
        if self.scale and self.lift:
            state = self.scale.decode(self.scale.encode(state) + self.lift)
        if self.scale and self.reach is not None:
            state = self.scale.confine(state, self.reach)
        return state

    def lifted(self, misses: Floats) -> "Node":
        """The node with the lift that its warped residuals call for (Duan's smearing)."""
        if not (self.scale and self.scale.bent):
            return self
        spread = self.scale.warped_spread
        ratios = np.exp(np.clip(misses * spread, -20, 5))
        return replace(self, lift=float(np.log(ratios.mean()) / spread))

    def measure(self, state: Floats) -> Floats:
        """A state of this node in the units of its errors."""
        return self.scale.encode(state) if self.scale else state

    def slope(self, state: Floats) -> Floats:
        """The derivative of `measure`."""
        return self.scale.slope(state) if self.scale else np.ones_like(state)

    def backward(
        self,
        states: Mapping[str, Floats],
        features: Floats,
        response: Floats,
        pull: Floats,
        among: Container[str],
    ) -> tuple[Floats, States]:
        """Each row's derivatives of `response` · `pull`: by weight, and by parents `among` some."""
        if self.scale:
            pull = pull / self.scale.slope(response, self.warped)
        by_theta, by_feature = self.network.backward(features, pull)
        pulls, at = {}, 0
        for parent, scale in zip(self.parents, self.parent_scales, strict=True):
            at += (width := states[parent].shape[1])
            if parent in among:
                own = by_feature[:, at - width : at]
                pulls[parent] = own * scale.slope(states[parent], self.warped) if scale else own
        return by_theta, pulls


def forward(nodes: Sequence[Node], given: Mapping[str, Floats]) -> States:
    """Every state, parents first. Given cells are clamped; the others take their expected value."""
    states = dict(given)
    for node in nodes:
        known = given.get(node.name)
        if known is None:
            states[node.name] = node.expect(states)
        elif np.isnan(known).any():
            states[node.name] = np.where(np.isnan(known), node.expect(states), known)
    return states


def held_out_error(nodes: Sequence[Node], states: Mapping[str, Floats]) -> float:
    """The geometric mean of the recorded nodes' squared errors, each given its recorded parents.

    A geometric mean gives a precise node the same say as a noisy one.
    """
    filled, logs = forward(nodes, states), []
    for node in nodes:
        if node.scale and (seen := ~np.isnan(states[node.name])).any():
            misses = node.measure(node.expect(filled)) - node.measure(filled[node.name])
            logs.append(np.log(np.mean(misses[seen] ** 2) + 1e-12))
    return float(np.exp(np.mean(logs))) if logs else 1.0


def take(states: Mapping[str, Floats], rows: Indices | Flags) -> States:
    """Some rows of each state."""
    return {name: state[rows] for name, state in states.items()}
