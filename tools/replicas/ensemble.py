"""The top-K ensemble of replicas (appendix A.1.2 of the SOCRATES paper).

Departures:

- The paper's errors are the objective's, in raw units. Here they are averaged over all targets, in
  warped units, so that outcome constraints count too and one extreme row cannot decide the weights.
- The paper's replicas have no noise at run time, which would favour greedy methods in rehearsal.
  Here they have the noise of `noise.py`.
- Predictions far from the training rows are corrected for `LackOfFit`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter
from scipy.spatial.distance import cdist

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.search_records import ReplicaFit
from simwright.tools.replicas.data import InputEncoder
from simwright.tools.replicas.mechanisms import Packed
from simwright.tools.replicas.nodes import OutputScale, ReplicaNode, forward
from simwright.tools.replicas.noise import JointNoise, NoiseModel

# More points than this leave little uncertainty between them, and each slows every prediction.
MAX_KNOWN_POINTS = 300
# The exponential decay of a known point's residual, per mean distance between neighbours.
RESIDUAL_DECAY = 4.0


@dataclass(frozen=True)
class LackOfFit:
    """Corrects a replica's predictions by their distance from the training rows.

    A network is as confident far from its data as near it, and an optimiser finds exactly where
    that is wrong. So the lack of fit is treated as in kriging: its variance is zero at a known
    design, and grows with distance. Near a known design, a prediction moves towards what was seen
    there. Far away it reverts towards the mean, and under a warp its expected value moves towards
    the long tail. A replica that fits well is left nearly unchanged.

    The known `points` [n, d] are on average `gap` from their nearest neighbours. In warped units,
    `misfit` [targets] is the variance at that distance, and `leftovers` [n, targets] the lack of
    fit at each point.
    """

    points: Packed
    gap: float
    misfit: Packed
    leftovers: Packed

    @classmethod
    def fit(cls, points: Floats, fitted: Floats, held_out: Floats) -> "LackOfFit":
        """Fit to shuffled rows' warped residuals [n, targets], as fitted and held out, or NaN."""
        scored = np.maximum(np.isfinite(held_out).sum(axis=0), 1)
        # The product of the two residuals estimates the noise, which is not lack of fit.
        noise = np.maximum(np.nansum(held_out * fitted, axis=0) / scored, 0)
        misfit = np.clip(np.nansum(held_out**2, axis=0) / scored - noise, 0, 1)
        points, first, designs, counts = np.unique(points, True, True, True, axis=0)
        leftovers = np.zeros((len(points), fitted.shape[1]))
        np.add.at(leftovers, designs.ravel(), np.nan_to_num(fitted))
        leftovers *= misfit / (counts[:, None] * misfit + noise + 1e-12)
        subset = np.argsort(first)[:MAX_KNOWN_POINTS]
        gaps = cdist(points[subset], points[subset])
        np.fill_diagonal(gaps, np.inf)
        gap = float(gaps.min(axis=1).mean()) if len(subset) > 1 else 1.0
        return cls(points[subset], max(gap, 1e-9), misfit, leftovers[subset])

    def correct(self, points: Floats, predicted: Floats, scales: Sequence[OutputScale]) -> Floats:
        """Correct the predictions [..., n, targets] at `points` [n, d]."""
        distances = cdist(points, self.points) / self.gap
        near = np.exp(-RESIDUAL_DECAY * distances)
        shifts = near @ self.leftovers / np.maximum(near.sum(axis=1, keepdims=True), 1)
        variances = distances.min(axis=1, keepdims=True) * self.misfit
        shares, columns = variances / (1 + variances), []
        for index, scale in enumerate(scales):
            warped, share = scale.encode(predicted[..., index]) + shifts[:, index], shares[:, index]
            corrected = scale.decode((1 - share) * warped + share * scale.warped_spread / 2)
            columns.append(scale.keep_sign(corrected, predicted[..., index]))
        return np.stack(columns, axis=-1)


# Keeps the weight of a replica with no error finite.
EPSILON = 1e-6


def ensemble_weights(errors: Floats) -> Floats:
    """Return the paper's weights w*, in proportion to 1 / (mean squared error + epsilon)."""
    fidelity = 1 / (errors + EPSILON)
    return np.asarray(fidelity / fidelity.sum())


def predict_targets(
    nodes: Sequence[ReplicaNode], inputs: Mapping[str, Floats], targets: Sequence[str]
) -> Floats:
    """Return a replica's expected targets [n, targets], by a forward pass from the inputs."""
    states = forward(nodes, inputs)
    return np.concatenate([states[name] for name in targets], axis=1)


def warped_residuals(predicted: Floats, observed: Floats, scales: Sequence[OutputScale]) -> Floats:
    """Return the residuals [n, targets] in warped units."""
    residuals = [s.encode(observed[:, i]) - s.encode(predicted[:, i]) for i, s in enumerate(scales)]
    return np.stack(residuals, axis=1)


def warped_error(predicted: Floats, observed: Floats, scales: Sequence[OutputScale]) -> float:
    """Return the mean squared error over the observed cells of [n, targets], in warped units."""
    return float(np.nanmean(warped_residuals(predicted, observed, scales) ** 2))


@dataclass(frozen=True, eq=False)
class Replicas:
    """K replicas of one simulator. `errors` [K] are mean squared errors on `scored_rows` rows.

    `noises` are those of the targets. `joint_noise` also covers the other outputs and common seeds,
    and is missing from the replicas that the first release stored.
    """

    inputs: InputEncoder
    targets: tuple[str, ...]
    scales: list[OutputScale]
    noises: list[NoiseModel]
    lack_of_fit: Annotated[LackOfFit, Field(alias="doubt")]  # Journals store it under the alias.
    members: list[list[ReplicaNode]]
    errors: Packed
    scored_rows: int
    fit: ReplicaFit
    joint_noise: JointNoise | None = None

    @property
    def weights(self) -> Floats:
        """Each member's share [K] of the ensemble."""
        return ensemble_weights(self.errors)

    def expected(self, points: Floats) -> Floats:
        """Return each member's expected targets [K, n, targets] at points [n, d]."""
        states = self.inputs.states(points)
        predicted = [predict_targets(member, states, self.targets) for member in self.members]
        return self.lack_of_fit.correct(points, np.stack(predicted), self.scales)

    def noise(self, means: Floats) -> Floats:
        """Return the standard deviation of one replication, for expected targets [..., targets]."""
        deviations = [noise.deviation(means[..., i]) for i, noise in enumerate(self.noises)]
        return np.stack(deviations, axis=-1)

    def reweighted(self, problem: Problem, results: Sequence[Result]) -> "Replicas":
        """Return the same members, with their errors on new `results` pooled into the old ones."""
        points, columns = problem.table(results)
        observed = np.column_stack([columns[name] for name in self.targets])
        if np.isnan(observed).all():
            return self
        fresh = np.array([warped_error(p, observed, self.scales) for p in self.expected(points)])
        rows = self.scored_rows + len(points)
        errors = (self.scored_rows * self.errors + len(points) * fresh) / rows
        updates = zip(self.fit.members, errors, ensemble_weights(errors), strict=True)
        members = [
            member.model_copy(update={"error": float(error), "weight": float(weight)})
            for member, error, weight in updates
        ]
        fit = self.fit.model_copy(update={"members": members})
        return replace(self, errors=errors, scored_rows=rows, fit=fit)

    def to_json(self) -> dict[str, Any]:
        """Return plain data from which `from_json` rebuilds the ensemble exactly."""
        return dict(TypeAdapter(Replicas).dump_python(self, mode="json", by_alias=True))

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Replicas":
        """Rebuild the ensemble that `to_json` wrote."""
        return TypeAdapter(cls).validate_python(data)
