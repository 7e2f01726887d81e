"""Replicas as a stand-in for the simulator, offering a method all that the real one does.

That is the targets, the other recorded outputs with the exact sums among them, noise that is
correlated between outputs, and common random numbers. A replica never fails.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.seeds import generator
from simwright.tools.mechanisms.replicas import FittedFormulas
from simwright.tools.replicas.ensemble import Replicas, ensemble_weights, warped_error
from simwright.tools.replicas.nodes import States, forward
from simwright.tools.replicas.noise import SEED_EFFECT_LENGTH, JointNoise, OutputNoise, SeedEffect

# The stream of a replication that shares its seed with no other.
OWN_SEED = -1
# A seed's local effect is a sum of this many random waves (Rahimi and Recht, 2007).
WAVES = 4


class ReplicaSimulator:
    """The K best predictors among the learned `replicas` and any fitted `formulas`.

    Attributes:
        names: The outputs, with the targets first.
        errors: Each member's [K] mean squared error on left-out targets, in warped units.
        formulas: The members that are formulas. They come after the learned ones.
    """

    def __init__(self, replicas: Replicas, formulas: Sequence[FittedFormulas] = ()) -> None:
        self._replicas, self._noise = replicas, replicas.joint_noise or _targets_only(replicas)
        self.names, self.seed_effect = list(self._noise.outputs), self._noise.seed_effect
        known = {*self.names, *replicas.inputs.spans}
        self._laws = [
            node
            for node in replicas.members[0]
            if node.reach is None and known.issuperset([node.name, *node.parents])
        ]
        usable = [member for member in formulas if self._decides_objective(member)]
        errors = np.array([*replicas.errors, *map(self._error, usable)])
        count = len(replicas.members)
        kept = np.sort(errors.argsort(kind="stable")[:count])
        self._learned, self.errors = kept[kept < count], errors[kept]
        self.formulas = [usable[index - count] for index in kept[kept >= count]]
        # The noise was fitted to the learned replicas' residuals, so it includes some of their
        # misfit. It cannot truly exceed the error with which formulas predict left-out results.
        scale, typical = replicas.scales[0], np.array([replicas.scales[0].median])
        noise = float((replicas.noises[0].deviation(typical) * scale.slope(typical))[0])
        least = float(np.sqrt(self.errors.min()))
        self._noise_factor = least / noise if self.formulas and least < noise else 1.0

    @property
    def weights(self) -> Floats:
        """Each member's share [K] of the best ensemble."""
        return ensemble_weights(self.errors)

    def expected(self, points: Floats) -> Floats:
        """Return each member's expected outputs [K, n, o] at points [n, d]."""
        replicas, inputs = self._replicas, self._replicas.inputs.states(points)
        states = [forward(nodes, inputs) for nodes in replicas.members]
        learned = np.stack([np.hstack([each[name] for name in self.names]) for each in states])
        targets = learned[..., : len(replicas.targets)]
        targets[:] = replicas.lack_of_fit.correct(points, targets, replicas.scales)
        members = list(learned[self._learned])
        for formula in self.formulas:
            predicted, filled = formula.predict(points), np.tensordot(replicas.weights, learned, 1)
            columns = [predicted.get(name, filled[:, i]) for i, name in enumerate(self.names)]
            members.append(np.column_stack(columns))
        return np.stack([self._with_laws(inputs, member) for member in members])

    def deviation(self, objective: Floats) -> Floats:
        """Return the standard deviation of one replication's objective, at each of its means."""
        return self._noise_factor * self._replicas.noises[0].deviation(objective)

    def replicate(
        self, points: Floats, means: Floats, streams: Indices, seed: int, position: int
    ) -> Floats:
        """Return one replication [M, q, o] for each of M runs' points [M, q, d] and `means`.

        Within a run, replications with equal `streams` [M, q] share random numbers. Every call with
        the same `seed` and `position` gets the same random numbers.
        """
        draws = generator(seed, "noise", position).standard_normal(means.shape)
        effect, runs = self.seed_effect, len(points)
        for stream in np.unique(streams[streams != OWN_SEED]).tolist():
            rng, rows = generator(seed, "stream", stream), streams == stream
            offsets = rng.standard_normal((runs, 1, len(self.names)))
            frequencies = rng.standard_normal((runs, points.shape[-1], WAVES))
            phases = points @ frequencies / (SEED_EFFECT_LENGTH * np.sqrt(points.shape[-1]))
            waves = np.concatenate([np.cos(phases), np.sin(phases)], axis=-1) / np.sqrt(WAVES)
            local = waves @ rng.standard_normal((runs, 2 * WAVES, len(self.names)))
            common = np.sqrt(effect.offset) * offsets + np.sqrt(effect.local) * local
            draws[rows] = common[rows] + np.sqrt(1 - effect.offset - effect.local) * draws[rows]
        draws = draws @ self._correlation_root.T
        columns = [
            noise.replicate(means[..., index], draws[..., index], self._noise_factor)
            for index, noise in enumerate(self._noise.outputs.values())
        ]
        inputs = self._replicas.inputs.states(points.reshape(-1, points.shape[-1]))
        noisy = np.stack(columns, axis=-1).reshape(-1, len(self.names))
        return self._with_laws(inputs, noisy).reshape(means.shape)

    @cached_property
    def _correlation_root(self) -> Floats:
        return np.asarray(np.linalg.cholesky(self._noise.correlation), dtype=float)

    def _with_laws(self, inputs: States, outputs: Floats) -> Floats:
        """Return the outputs [n, o], with each exact sum computed again from its terms."""
        states = inputs | dict(zip(self.names, outputs.T[..., None], strict=True))
        for law in self._laws:
            states[law.name] = law.expect(states)
        return np.hstack([states[name] for name in self.names])

    def _decides_objective(self, formula: FittedFormulas) -> bool:
        """Return whether formulas predict the objective and, if that is an exact sum, its terms."""
        needed = {self.names[0]}
        for law in reversed(self._laws):
            if law.name in needed:
                needed = needed - {law.name} | set(law.parents).intersection(self.names)
        return formula.left_out.keys() >= {self.names[0], *needed}

    def _error(self, formula: FittedFormulas) -> float:
        """Return the formulas' error. A target that they lack has the learned replicas' error."""
        replicas = self._replicas
        errors = [
            warped_error(formula.left_out[name][:, None], formula.observed[name][:, None], [scale])
            if name in formula.left_out
            else replicas.errors.mean()
            for name, scale in zip(replicas.targets, replicas.scales, strict=True)
        ]
        return float(np.nan_to_num(np.mean(errors), nan=np.inf))


def _targets_only(replicas: Replicas) -> JointNoise:
    """Return the noise of replicas that were stored with that of their targets alone."""
    outputs = {
        name: OutputNoise.like(np.array([scale.low, scale.median, scale.high]), noise)
        for name, scale, noise in zip(
            replicas.targets, replicas.scales, replicas.noises, strict=True
        )
    }
    return JointNoise(outputs, np.eye(len(outputs)), SeedEffect())
