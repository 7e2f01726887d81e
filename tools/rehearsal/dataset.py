"""The data set of ensembles that schedules are rehearsed on (SOCRATES, appendix A.2.1).

Each ensemble mixes the top replicas with weights drawn near the best ones. Departure: a split
keeps at least one ensemble of every stratum, which the paper leaves optional, since with a dozen
ensembles its greedy rule would often leave the test split empty.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from simwright.core.arrays import Floats, Indices

# The ladder of Dirichlet concentrations, the floor under each weight as a share of an equal one,
# and the exponents of closeness and fidelity.
CONCENTRATIONS = (1.0, 4.0, 16.0)
FLOOR = 0.1
CLOSENESS, FIDELITY = 0.5, 1.0
EPSILON = 1e-9
MOST_STRATA = 3


@dataclass(frozen=True)
class Ensembles:
    """Mixtures [M, K], each one's divergence from the best mixture, and its importance [M]."""

    mixtures: Floats
    distances: Floats
    importance: Floats

    def split(
        self, among: Indices, shares: Sequence[float], rng: np.random.Generator
    ) -> list[Indices]:
        """Part the ensembles `among` so that each part has its share of every stratum's weight."""
        parts: list[list[int]] = [[] for _ in shares]
        for stratum in self._strata(among, least=len(shares)):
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
        """The importance-weighted mean of values [M, ...] over some ensembles."""
        return np.asarray(np.average(values[among], axis=0, weights=self.importance[among]))

    def _strata(self, among: Indices, least: int) -> list[Indices]:
        """Shells of about equal weight, by distance, each with at least `least` ensembles."""
        order = among[self.distances[among].argsort(kind="stable")]
        count = int(np.clip(len(order) // (least + 1), 1, MOST_STRATA))
        reached = np.cumsum(self.importance[order]) / self.importance[order].sum()
        cuts = [0]
        for index in range(1, count):
            cut = int(np.searchsorted(reached, index / count)) + 1
            cuts.append(int(np.clip(cut, cuts[-1] + least, len(order) - least * (count - index))))
        return np.split(order, cuts[1:])


def draw_ensembles(best: Floats, errors: Floats, count: int, rng: np.random.Generator) -> Ensembles:
    """`count` ensembles around the `best` weights [K] of replicas with the given errors [K]."""
    centre = (1 - FLOOR) * best + FLOOR / len(best)
    ladder = rng.choice(CONCENTRATIONS, count)
    mixtures = np.array([rng.dirichlet(concentration * centre) for concentration in ladder])
    distances = rel_entr(mixtures, np.maximum(best, EPSILON)).sum(axis=1)
    relative = mixtures @ errors / (errors.mean() + 1e-300)
    importance = np.exp(-CLOSENESS * distances) * (relative + EPSILON) ** -FIDELITY
    return Ensembles(mixtures, distances, importance / importance.sum())
