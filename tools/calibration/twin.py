"""A calibrated twin: an emulator of each output, and draws from the parameters' posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.core.contract import Result
from simwright.tools.calibration.emulator import Emulator, Sample, Tuning, pairs, tune
from simwright.tools.calibration.likelihood import Likelihood
from simwright.tools.calibration.sampler import sample_posterior
from simwright.tools.calibration.task import Task, WaveSettings
from simwright.tools.hypercube import latin_hypercube

# A process costs the cube of its points. Beyond these, those near the posterior are preferred.
MOST_POINTS = 800
AROUND = 6
_RULED_OUT = 1e6
# The log likelihood, in bits, that a split of the failures must gain. Chance seldom gives this.
_LEAST_BITS = 9


@dataclass(frozen=True)
class Belief:
    """What a fit leaves for the journal. With the same replications, it gives the same twin."""

    tunings: dict[str, Tuning]
    draws: list[list[float]]


class Twin:
    """What the `results` and a belief say of the real system."""

    def __init__(
        self, task: Task, settings: WaveSettings, results: Sequence[Result], belief: Belief
    ) -> None:
        self.task, self.settings, self.results, self.belief = task, settings, results, belief
        self.draws = np.array(belief.draws)
        self._emulators: dict[str, Emulator] = {}

    def emulator(self, output: str) -> Emulator:
        """The emulator of an output."""
        if output not in self._emulators:
            tuning, sample = self.belief.tunings[output], self.sample(output)
            # A replication made since the tuning may fall off its logarithmic scale.
            if tuning.origin is not None and sample.values.min() <= tuning.origin:
                least = sample.values[sample.values > tuning.origin].min()
                sample = replace(sample, values=sample.values.clip(least))
            self._emulators[output] = Emulator(sample, tuning)
        return self._emulators[output]

    def sample(self, output: str) -> Sample:
        """The replications that gave an output, or as many of them as a process can take."""
        points, outputs = self._table
        known = ~np.isnan(outputs[output])
        distinct, at = np.unique(points[known], axis=0, return_inverse=True)
        sample = Sample(distinct, at, outputs[output][known])
        if len(distinct) <= MOST_POINTS:
            return sample
        gaps = (distinct[:, -self.draws.shape[1] :] - self.draws.mean(0)) / (
            self.draws.std(0) + 1e-9
        )
        order = np.square(gaps).sum(axis=1).argsort()
        near = MOST_POINTS // 2
        far = np.linspace(near, len(order) - 1, MOST_POINTS - near).astype(int)
        return sample.only(np.concatenate([order[:near], order[far]]))

    def few(self, count: int) -> Floats:
        """So many draws, spaced evenly along the posterior's longest axis."""
        centred = self.draws - self.draws.mean(axis=0)
        order = (centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]).argsort()
        return np.asarray(
            self.draws[order[((np.arange(count) + 0.5) / count * len(order)).astype(int)]]
        )

    @cached_property
    def likelihoods(self) -> dict[str, Likelihood]:
        """That of each measured output."""
        settings, around = self.settings, self.few(AROUND)
        return {
            output: Likelihood(
                self.emulator(output),
                self.task.points[~np.isnan(values)],
                values[~np.isnan(values)],
                around,
                settings.field_noise.get(output),
                settings.replications_per_row,
            )
            for output, values in self.task.values.items()
        }

    @cached_property
    def noise_levels(self) -> dict[str, int]:
        """Where each measured output's likeliest measurement error is, in its likelihood's grid."""
        return {name: own.likeliest_noise(self.few(64)) for name, own in self.likelihoods.items()}

    def log_likelihood(self, draws: Floats) -> Floats:
        """Of all the field data."""
        found = np.sum([own(draws) for own in self.likelihoods.values()], axis=0)
        return np.asarray(found / self.overlap - _RULED_OUT * self.ruled_out(draws))

    @cached_property
    def overlap(self) -> float:
        """How many times over the outputs may tell the same thing, since they share their noise.

        It is the largest eigenvalue of the correlations between one row's errors. To divide the
        log likelihood by it errs on the wide side, whichever way the parameters move the outputs.
        """
        (points, outputs), names = self._table, list(self.task.values)
        complete = ~np.isnan([outputs[name] for name in names]).any(axis=0)
        latest, whole = np.flatnonzero(complete)[-400:], np.zeros((1, 0))
        if len(names) == 1 or len(latest) < 3:
            return 1.0
        gaps, shares = [], np.zeros((len(names), len(self.task.rows)))
        for name, share in zip(names, shares, strict=True):
            own, field = self.emulator(name), self.likelihoods[name]
            gap = own.warp.forward(outputs[name][latest]) - own.mean(points[latest], whole)[0]
            gap /= np.sqrt(own.noise(points[latest], whole)[0])
            gaps.append(gap / (np.linalg.norm(gap) + 1e-300))
            variances = field.variances[self.noise_levels[name]]
            share[~np.isnan(self.task.values[name])] = np.sqrt(field.simulator_noise / variances)
        related = np.array(gaps) @ np.array(gaps).T
        related *= np.abs(related) > min(3 / np.sqrt(len(latest)), 0.8)
        rows = np.sqrt((shares > 0).sum(axis=1)).clip(1)
        related *= shares @ shares.T / np.outer(rows, rows)
        np.fill_diagonal(related, 1)
        return float(np.linalg.eigvalsh(related)[-1])

    def ruled_out(self, draws: Floats) -> Flags:
        """Under which draws the simulator fails at most of the designs that the field has run."""
        if self._failures is None:
            return np.zeros(len(draws), dtype=bool)
        designs = self.task.points[:: 1 + len(self.task.points) // 12]
        failing = self._failures.predict(pairs(designs, draws)).reshape(len(draws), -1)
        return np.asarray(failing.mean(axis=1) > 0.5)

    def fails(self, designs: Floats) -> Flags:
        """At which designs the calibrated simulator is more likely to fail than to work."""
        if self._failures is None:
            return np.zeros(len(designs), dtype=bool)
        failing = self._failures.predict(pairs(designs, self.few(8))).reshape(8, -1)
        return np.asarray(failing.mean(axis=0) > 0.5)

    @cached_property
    def worked(self) -> Floats:
        """The distinct designs at which a replication has worked."""
        return np.unique(self._table[0][:, : -self.draws.shape[1]], axis=0)

    @cached_property
    def _table(self) -> tuple[Floats, dict[str, Floats]]:
        return self.task.problem.table(self.results)

    @cached_property
    def _failures(self) -> Any:
        failed = [not result.ok for result in self.results]
        if sum(failed) < 2:
            return None
        from sklearn.tree import DecisionTreeClassifier

        points = self.task.problem.space.encode([r.request.design for r in self.results])
        tree = DecisionTreeClassifier(
            criterion="entropy", min_impurity_decrease=_LEAST_BITS / len(failed), random_state=0
        )
        return tree.fit(points, failed)


def fit_twin(
    task: Task,
    settings: WaveSettings,
    results: Sequence[Result],
    before: Belief | None,
    rng: np.random.Generator,
    *,
    final: bool,
) -> Belief:
    """Tune the emulators and draw the posterior: roughly between waves, and closely at the end."""
    dimension = task.parameters.dimension
    draws = before.draws if before else latin_hypercube(64, dimension, rng).tolist()
    twin = Twin(task, settings, results, Belief({}, draws))
    for output in task.problem.targets:
        measured = task.values.get(output, np.zeros(0))
        twin.belief.tunings[output] = tune(
            twin.sample(output), measured[~np.isnan(measured)], 8 if final else 4, rng
        )
    effort = (300 + 25 * dimension, 5) if final else (100 + 15 * dimension, 1)
    found = sample_posterior(twin.log_likelihood, dimension, *effort, rng)
    return Belief(twin.belief.tunings, found.tolist())
