"""The top-K ensemble of replicas (appendix A.1.2 of the SOCRATES paper).

The paper's errors are the objective's, in raw units. Here they are averaged over all targets, in
warped units, so that limits count too and one extreme row cannot decide the weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import TypeAdapter

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.replica_fit import ReplicaFit
from simwright.tools.replicas.doubt import Doubt
from simwright.tools.replicas.history import Inputs
from simwright.tools.replicas.nodes import Node, forward
from simwright.tools.replicas.noise import Noise
from simwright.tools.replicas.packing import Packed
from simwright.tools.replicas.scales import Scale

if TYPE_CHECKING:
    import torch

EPSILON = 1e-6


def ensemble_weights(errors: Floats) -> Floats:
    """The paper's w*: in proportion to 1 / (MSE + epsilon)."""
    fidelity = 1 / (errors + EPSILON)
    return np.asarray(fidelity / fidelity.sum())


def outputs(nodes: Sequence[Node], inputs: Mapping[str, Floats], targets: Sequence[str]) -> Floats:
    """A replica's expected targets [n, targets], by a forward pass from the inputs alone."""
    states = forward(nodes, inputs)
    return np.concatenate([states[name] for name in targets], axis=1)


def warped_misses(predicted: Floats, observed: Floats, scales: Sequence[Scale]) -> Floats:
    """The residuals [n, targets] in warped units."""
    misses = [s.encode(observed[:, i]) - s.encode(predicted[:, i]) for i, s in enumerate(scales)]
    return np.stack(misses, axis=1)


def warped_error(predicted: Floats, observed: Floats, scales: Sequence[Scale]) -> float:
    """The mean squared error over the observed cells of [n, targets], in warped units."""
    return float(np.nanmean(warped_misses(predicted, observed, scales) ** 2))


@dataclass(frozen=True, eq=False)
class Replicas:
    """K replicas of one simulator. `errors` [K] are mean squared errors on `scored_rows` rows."""

    inputs: Inputs
    targets: tuple[str, ...]
    scales: list[Scale]
    noises: list[Noise]
    doubt: Doubt
    members: list[list[Node]]
    errors: Packed
    scored_rows: int
    fit: ReplicaFit

    @property
    def weights(self) -> Floats:
        """Each member's share [K] of the ensemble."""
        return ensemble_weights(self.errors)

    def predict(self, points: "torch.Tensor") -> "torch.Tensor":
        """Each member's expected targets [K, n, targets] at points [n, d], in the user's units."""
        return points.new_tensor(self.expected(points.detach().numpy()))

    def expected(self, points: Floats) -> Floats:
        """`predict` for NumPy arrays."""
        states = self.inputs.states(points)
        predicted = np.stack([outputs(member, states, self.targets) for member in self.members])
        return self.doubt.temper(points, predicted, self.scales)

    def noise(self, means: "torch.Tensor") -> "torch.Tensor":
        """The standard deviation of one replication, for expected targets [..., targets]."""
        values = means.detach().numpy()
        deviations = [noise.deviation(values[..., i]) for i, noise in enumerate(self.noises)]
        return means.new_tensor(np.stack(deviations, axis=-1))

    def reweighted(self, problem: Problem, results: Sequence[Result]) -> "Replicas":
        """The same members, with their errors on new `results` pooled into the old ones."""
        points, columns = problem.table(results)
        observed = np.column_stack([columns[name] for name in self.targets])
        if np.isnan(observed).all():
            return self
        fresh = np.array([warped_error(p, observed, self.scales) for p in self.expected(points)])
        rows = self.scored_rows + len(points)
        errors = (self.scored_rows * self.errors + len(points) * fresh) / rows
        members = [
            member.model_copy(update={"error": float(error), "weight": float(weight)})
            for member, error, weight in zip(
                self.fit.members, errors, ensemble_weights(errors), strict=True
            )
        ]
        fit = self.fit.model_copy(update={"members": members})
        return replace(self, errors=errors, scored_rows=rows, fit=fit)

    def to_json(self) -> dict[str, Any]:
        """Plain data from which `from_json` rebuilds the ensemble exactly."""
        return dict(TypeAdapter(Replicas).dump_python(self, mode="json"))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Replicas":
        """The ensemble that `to_json` wrote."""
        return TypeAdapter(cls).validate_python(data)
