"""The replicas' training data: past results as states, and their split into folds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem, seeds_of
from simwright.tools.replicas.mechanisms import Packed
from simwright.tools.replicas.nodes import OutputScale, States
from simwright.tools.surrogate.observations import clip_to_model_range

# The fewest rows that fill a test set and every fold, and the most that are worth their cost.
MIN_ROWS, MAX_ROWS = 10, 2000
# A column with fewer values says too little to fix a node's units, so the node is left latent.
MIN_CELLS = 5
TEST_SHARE, FOLDS = 0.2, 5
# Numbers are scaled to variance 1. With this gain, a change of choice counts as a long step.
CHOICE_GAIN = 1.5


@dataclass(frozen=True)
class InputEncoder:
    """The map from points to the input variables' states."""

    spans: dict[str, tuple[int, int]]
    centre: Packed
    gain: Packed

    def states(self, points: Floats) -> States:
        """Return each variable's state, for points [n, d]."""
        centred = (clip_to_model_range(points) - self.centre) * self.gain
        return {name: centred[:, start:stop] for name, (start, stop) in self.spans.items()}


@dataclass(frozen=True)
class ReplicaData:
    """The rows to learn from. Rows with equal `designs` are replications of one design.

    Rows with equal `seeds` ran on common random numbers.
    """

    inputs: InputEncoder
    targets: tuple[str, ...]
    scales: dict[str, OutputScale]
    points: Floats
    states: States
    designs: Indices
    seeds: Indices

    @classmethod
    def from_results(
        cls, problem: Problem, results: Sequence[Result], rng: np.random.Generator
    ) -> "ReplicaData":
        """Take the successful results, shuffled, or a sample of them if there are very many."""
        points, outputs = problem.table(results)
        rows = np.flatnonzero(np.isfinite(outputs[problem.objective]))
        if len(rows) < MIN_ROWS:
            raise ValueError(f"Replicas need {MIN_ROWS} successful rows, and got {len(rows)}.")
        rows = rng.permutation(rows)[:MAX_ROWS]
        points, space = points[rows], problem.space
        gain = np.full(space.dimension, np.sqrt(12))
        for columns in space.one_hots:
            gain[columns] = CHOICE_GAIN
        spans = {name: (columns.start, columns.stop) for name, columns in space.slices.items()}
        inputs = InputEncoder(spans, clip_to_model_range(points).mean(axis=0), gain)
        states, scales = inputs.states(points), {}
        for name, column in outputs.items():
            seen = np.isfinite(column[rows])
            if seen.sum() >= MIN_CELLS or name in problem.targets:
                states[name] = np.where(seen, column[rows], np.nan)[:, None]
                scales[name] = OutputScale.fit(column[rows][seen] if seen.any() else np.zeros(1))
        designs = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        return cls(
            inputs, problem.targets, scales, points, states, designs, seeds_of(results)[rows]
        )

    @property
    def observed(self) -> Floats:
        """The targets [n, targets]."""
        return np.concatenate([self.states[name] for name in self.targets], axis=1)

    @property
    def target_scales(self) -> list[OutputScale]:
        """The targets' scales."""
        return [self.scales[name] for name in self.targets]

    def split(self, rng: np.random.Generator) -> tuple[Indices, list[Indices]]:
        """Return the test rows, and the other rows in folds.

        Replications of a design stay together, or a held-out row would only test memorisation. The
        split is stratified by the objective, so that every part gets good and bad designs.
        """
        many = self.designs.max() + 1 >= MIN_ROWS
        groups = self.designs if many else np.arange(len(self.designs))
        means = np.bincount(groups, self.observed[:, 0]) / np.bincount(groups)
        part = np.full(len(means), -1)
        rest = np.argsort(means, kind="stable")
        rest = rest[_stratified_labels(len(rest), round(1 / TEST_SHARE), rng) > 0]
        part[rest] = _stratified_labels(len(rest), FOLDS, rng)
        return np.flatnonzero(part[groups] < 0), [
            np.flatnonzero(part[groups] == fold) for fold in range(FOLDS)
        ]


def _stratified_labels(count: int, labels: int, rng: np.random.Generator) -> Indices:
    """Label `count` sorted items at random, using each label once in every `labels` items."""
    return np.concatenate([rng.permutation(labels) for _ in range(0, count, labels)])[:count]
