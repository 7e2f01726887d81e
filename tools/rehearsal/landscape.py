"""Mixtures of replicas as cheap simulators, one for each run of a batch, and their optima."""

from collections.abc import Sequence

import numpy as np
import torch

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.tools.confirmation.hindsight import modelled
from simwright.tools.replicas.ensemble import Replicas
from simwright.tools.search.maximise import maximise
from simwright.tools.surrogate.beliefs import informative_rows
from simwright.tools.surrogate.evidence import point_key
from simwright.tools.threads import single_threaded

# Rehearsal starts from at most this many of the real rows.
KNOWN_ROWS = 120


class Landscapes:
    """The ensembles with the given `mixtures` [M, K], beside the real `results` so far."""

    def __init__(
        self, problem: Problem, replicas: Replicas, mixtures: Floats, results: Sequence[Result]
    ) -> None:
        self.problem, self.runs = problem, len(mixtures)
        self._replicas, self._mixtures = replicas, torch.from_numpy(mixtures)
        self._real = modelled(problem, results)
        evidence = self._real.evidence
        rows = evidence.ranked(informative_rows(evidence, KNOWN_ROWS))[0]
        rows = rows[~np.isnan(evidence.scores[0, rows, 0])]
        self._best = np.tile(evidence.points[:, rows[:4]], (self.runs, 1, 1))
        self.known = np.tile(evidence.points[:, np.sort(rows)], (self.runs, 1, 1))
        self.allowed = evidence.allowed[0, np.sort(rows)]
        seen = problem.table(results)[1]
        self._signs = np.array(
            [int(not (seen[t] <= 0).any()) - int(not (seen[t] >= 0).any()) for t in problem.targets]
        )
        # Missing a limit by as much as the nearer designs do costs twice the spread of the loss.
        scores = np.nan_to_num(evidence.scores[0, rows])
        spread = np.subtract(*np.percentile(scores[:, 0], [75, 25]))
        near = np.percentile(np.abs(scores[:, 1:]), 25, axis=0)
        self._prices = 2 * (spread or 1.0) / np.where(near > 0, near, 1.0)

    def outputs(self, points: Floats) -> Floats:
        """Each ensemble's expected targets at its own points [M, q, d]: [M, q, targets]."""
        each = self._replicas.predict(torch.from_numpy(points.reshape(-1, points.shape[-1])))
        each = each.reshape(len(each), *points.shape[:2], -1)
        return torch.einsum("mk,kmqt->mqt", self._mixtures, each).numpy()

    def noise(self, outputs: Floats) -> Floats:
        """The deviation of one replication around those outputs."""
        return self._replicas.noise(torch.from_numpy(outputs)).numpy()

    def replicate(self, outputs: Floats, rng: np.random.Generator) -> Floats:
        """One noisy replication. An output that has only ever had one sign keeps it."""
        draws, noise = rng.standard_normal(outputs.shape), self.noise(outputs)
        kept = outputs * self._signs > 0
        spread = np.sqrt(
            np.log1p(np.square(np.minimum(noise / np.abs(np.where(kept, outputs, np.inf)), 10)))
        )
        return np.where(
            kept, outputs * np.exp(spread * (draws - spread / 2)), outputs + draws * noise
        )

    def worth(self, points: Floats, outputs: Floats) -> Floats:
        """The loss plus a price on any excess over a limit: [M, q]."""
        scores = self.problem.scores(points, outputs)
        return np.asarray(scores[..., 0] + np.maximum(scores[..., 1:], 0) @ self._prices)

    def optima(self, rng: np.random.Generator) -> Floats:
        """Each ensemble's best point [M, d], by a heavy search, away from where designs fail."""
        failed = np.isnan(self._real.evidence.scores[..., 0]).any()
        beliefs = self._real.beliefs() if failed else None

        def merit(points: Floats) -> Floats:
            values = -self.worth(points, self.outputs(points))
            if beliefs and beliefs.failure:
                flat = torch.from_numpy(points.reshape(1, -1, points.shape[-1]))
                risky = beliefs.failure.log_chance_within(flat).numpy() < np.log(0.5)
                values[risky.reshape(values.shape)] = -1e300
            return values

        space = self.problem.space
        found, _ = maximise(
            merit, space, space.snap(self._best, quick=True), rng, candidates=128, rounds=14
        )
        return space.snap(found[:, 0])


@single_threaded()
def replica_optima(
    problem: Problem,
    replicas: Replicas,
    results: Sequence[Result],
    count: int,
    rng: np.random.Generator,
) -> list[Design]:
    """Up to `count` distinct designs: the best ensemble's optimum, then each replica's own."""
    weights = replicas.weights
    mixtures = np.vstack([weights, np.eye(len(weights))[(-weights).argsort(kind="stable")]])
    points = Landscapes(problem, replicas, mixtures[:count], results).optima(rng)
    return [problem.space.decode(p) for p in {point_key(p): p for p in points}.values()]
