"""The ensembles of replicas that schedules are rehearsed on (SOCRATES, appendix A.2.1).

Each of M ensembles mixes the top K replicas, with weights drawn near the best ones. `Landscapes`
turns them into cheap simulators, one for each run of a batch.

Departure: every part of a split gets at least one ensemble from each stratum. The paper leaves
that optional, but with a dozen ensembles its greedy rule would often leave the test part empty.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import rel_entr

from simwright.core.arrays import Floats, Indices
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.tools.moves import maximise
from simwright.tools.rehearsal.simulator import OWN_SEED, ReplicaSimulator
from simwright.tools.replicas.ensemble import Replicas
from simwright.tools.surrogate.observations import point_key
from simwright.tools.surrogate.posterior import informative_rows
from simwright.tools.surrogate.results import modelled_results
from simwright.tools.threads import one_torch_thread

# Each ensemble takes one of these Dirichlet concentrations, so some lie near the best weights and
# some far from them.
CONCENTRATIONS = (1.0, 4.0, 16.0)
# This share of the weight is spread evenly, so that every replica appears in some ensembles.
UNIFORM_SHARE = 0.1
# An ensemble's importance is exp(-a divergence) (relative error)^-b, with these exponents.
CLOSENESS_EXPONENT, FIDELITY_EXPONENT = 0.5, 1.0
EPSILON = 1e-9
# There are only a dozen or so ensembles to divide among the strata.
MAX_STRATA = 3
# Rehearsal starts from at most this many of the real rows, which bounds the cost of its models.
MAX_KNOWN_ROWS = 120
# The direct search for an ensemble's optimum. It runs once, so it can be thorough.
OPTIMUM_STARTS, OPTIMUM_CANDIDATES, OPTIMUM_ROUNDS = 4, 128, 14


@dataclass(frozen=True)
class Ensembles:
    """Mixtures [M, K], their divergences [M] from the best mixture, and their importances [M]."""

    mixtures: Floats
    divergences: Floats
    importance: Floats

    def split(
        self, among: Indices, shares: Sequence[float], rng: np.random.Generator
    ) -> list[Indices]:
        """Split the ensembles `among` so that each part has its share of every stratum's weight."""
        parts: list[list[int]] = [[] for _ in shares]
        for stratum in self._strata(among, min_size=len(shares)):
            weights = self.importance[stratum]
            drawn = rng.choice(stratum, len(stratum), replace=False, p=weights / weights.sum())
            pool = drawn.tolist()
            for index, share in enumerate(shares[:-1]):
                reached = np.cumsum(self.importance[pool]) >= share * weights.sum()
                count = int(reached.argmax()) + 1 if reached.any() else len(pool)
                count = min(count, len(pool) - (len(shares) - 1 - index))
                parts[index] += pool[:count]
                pool = pool[count:]
            parts[-1] += pool
        return [np.sort(part) for part in parts]

    def mean(self, values: Floats, among: Indices) -> Floats:
        """Return the importance-weighted mean of values [M, ...] over the ensembles `among`."""
        return np.asarray(np.average(values[among], axis=0, weights=self.importance[among]))

    def _strata(self, among: Indices, min_size: int) -> list[Indices]:
        """Group the ensembles by divergence, into strata of about equal importance."""
        order = among[self.divergences[among].argsort(kind="stable")]
        count = int(np.clip(len(order) // (min_size + 1), 1, MAX_STRATA))
        reached = np.cumsum(self.importance[order]) / self.importance[order].sum()
        cuts = [0]
        for index in range(1, count):
            cut = int(np.searchsorted(reached, index / count)) + 1
            last_cut = len(order) - min_size * (count - index)
            cuts.append(int(np.clip(cut, cuts[-1] + min_size, last_cut)))
        return np.split(order, cuts[1:])


def draw_ensembles(best: Floats, errors: Floats, count: int, rng: np.random.Generator) -> Ensembles:
    """Draw `count` ensembles around the `best` weights [K] of replicas with these errors [K]."""
    centre = (1 - UNIFORM_SHARE) * best + UNIFORM_SHARE / len(best)
    concentrations = rng.choice(CONCENTRATIONS, count)
    mixtures = np.array([rng.dirichlet(concentration * centre) for concentration in concentrations])
    divergences = rel_entr(mixtures, np.maximum(best, EPSILON)).sum(axis=1)
    relative_errors = mixtures @ errors / (errors.mean() + 1e-300)
    fidelity = (relative_errors + EPSILON) ** -FIDELITY_EXPONENT
    importance = np.exp(-CLOSENESS_EXPONENT * divergences) * fidelity
    return Ensembles(mixtures, divergences, importance / importance.sum())


class Landscapes:
    """The ensembles with these `mixtures` [M, K], as simulators for a batch of M runs.

    `known` [M, n, d] are designs from the real `results`, which every rehearsal starts from. They
    ran on `known_streams` [M, n].
    """

    def __init__(
        self,
        problem: Problem,
        replicas: Replicas | ReplicaSimulator,
        mixtures: Floats,
        results: Sequence[Result],
    ) -> None:
        self.problem, self.runs = problem, len(mixtures)
        self._replicas, self._mixtures = replicas, mixtures
        self._real = modelled_results(problem, results)
        observations = self._real.observations
        rows = observations.ranked(informative_rows(observations, MAX_KNOWN_ROWS))[0]
        rows = rows[~np.isnan(observations.scores[0, rows, 0])]
        self._starts = np.tile(observations.points[:, rows[:OPTIMUM_STARTS]], (self.runs, 1, 1))
        self.known = np.tile(observations.points[:, np.sort(rows)], (self.runs, 1, 1))
        streams = [results[row].request.stream for row in np.sort(rows)]
        self.known_streams = np.tile(
            [OWN_SEED if s is None else s for s in streams], (self.runs, 1)
        )
        self.allowed = observations.allowed[0, np.sort(rows)]
        # A violation as large as the lower quartile of the distances to the bound costs twice the
        # loss's interquartile range.
        scores = np.nan_to_num(observations.scores[0, rows])
        spread = np.subtract(*np.percentile(scores[:, 0], [75, 25]))
        near = np.percentile(np.abs(scores[:, 1:]), 25, axis=0)
        self._penalties = 2 * (spread or 1.0) / np.where(near > 0, near, 1.0)

    def outputs(self, points: Floats) -> Floats:
        """Return the ensembles' mean outputs [M, q, o], targets first, at points [M, q, d]."""
        members = self._replicas.expected(points.reshape(-1, points.shape[-1]))
        members = members.reshape(len(members), *points.shape[:2], -1)
        return np.asarray(np.einsum("mk,kmqo->mqo", self._mixtures, members))

    def scores(self, points: Floats, outputs: Floats) -> Floats:
        """Return the loss and the outcome constraints' excesses: [M, q, 1 + limits]."""
        return self.problem.scores(points, outputs[..., : len(self.problem.targets)])

    def penalised_loss(self, points: Floats, outputs: Floats) -> Floats:
        """Return the loss plus a penalty on each violated outcome constraint: [M, q]."""
        scores = self.scores(points, outputs)
        return np.asarray(scores[..., 0] + np.maximum(scores[..., 1:], 0) @ self._penalties)

    def optima(self, rng: np.random.Generator) -> Floats:
        """Return each ensemble's best point [M, d], avoiding where the real simulator fails."""
        any_failed = np.isnan(self._real.observations.scores[..., 0]).any()
        posterior = self._real.posterior() if any_failed else None

        def merit(points: Floats) -> Floats:
            values = -self.penalised_loss(points, self.outputs(points))
            if posterior and posterior.failure:
                flat = torch.from_numpy(points.reshape(1, -1, points.shape[-1]))
                fails = posterior.failure.log_feasible(flat).numpy() < np.log(0.5)
                values[fails.reshape(values.shape)] = -1e300
            return values

        space = self.problem.space
        starts = space.snap(self._starts, quick=True)
        points, _ = maximise(
            merit, space, starts, rng, candidates=OPTIMUM_CANDIDATES, rounds=OPTIMUM_ROUNDS
        )
        return space.snap(points[:, 0])


@one_torch_thread()
def replica_optima(
    problem: Problem,
    replicas: Replicas,
    results: Sequence[Result],
    count: int,
    rng: np.random.Generator,
) -> list[Design]:
    """Return up to `count` distinct designs: the best ensemble's optimum, then each replica's."""
    weights = replicas.weights
    mixtures = np.vstack([weights, np.eye(len(weights))[(-weights).argsort(kind="stable")]])
    points = Landscapes(problem, replicas, mixtures[:count], results).optima(rng)
    return [problem.space.decode(p) for p in {point_key(p): p for p in points}.values()]
