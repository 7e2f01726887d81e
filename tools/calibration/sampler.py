"""Draws from a posterior whose prior is uniform on the unit cube.

Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra, 2006), so that separate
modes keep their weights. Particles move by turns with differences of other particles (ter Braak,
2006), which follow a ridge, and with draws from a normal fit to them all, which mix fast.
"""

from collections.abc import Callable

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.hypercube import latin_hypercube

MOST_STAGES = 40


def sample_posterior(
    log_likelihood: Callable[[Floats], Floats],
    dimension: int,
    particles: int,
    sweeps: int,
    rng: np.random.Generator,
) -> Floats:
    """Draws [particles * sweeps, dimension], in a random order."""
    draws = latin_hypercube(particles, dimension, rng)
    logs, heat = log_likelihood(draws), 0.0

    def move(times: int) -> None:
        for turn in range(times):
            proposed, odds = (_normal if turn % 2 else _differences)(draws, rng)
            inside = np.flatnonzero(((proposed >= 0) & (proposed <= 1)).all(axis=1))
            if len(inside):
                found = log_likelihood(proposed[inside])
                gain = heat * (found - logs[inside]) + odds[inside]
                taken = -rng.exponential(size=len(inside)) < gain
                draws[inside[taken]], logs[inside[taken]] = proposed[inside[taken]], found[taken]

    for stage in range(MOST_STAGES):
        rise = 1 - heat if stage == MOST_STAGES - 1 else _rise(logs, 1 - heat)
        shares = np.exp(rise * (logs - logs.max())).cumsum()
        kept = shares.searchsorted((np.arange(particles) + rng.random()) / particles * shares[-1])
        draws, logs, heat = draws[kept], logs[kept], heat + rise
        move(2 + dimension // 2)
        if heat > 1 - 1e-12:
            break
    gathered = []
    for _ in range(sweeps):
        move(2)
        gathered.append(draws.copy())
    return rng.permutation(np.vstack(gathered))


def _rise(logs: Floats, most: float) -> float:
    """The largest rise in heat that leaves the weights worth two fifths of the particles."""
    rises = most * 0.8 ** np.arange(160)
    weights = np.exp(rises[:, None] * (logs - logs.max()))
    enough = weights.sum(axis=1) ** 2 >= 0.4 * len(logs) * np.square(weights).sum(axis=1)
    return float(rises[enough.argmax() if enough.any() else -1])


def _differences(draws: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    count = len(draws)
    steps = draws[rng.permutation(count)] - draws[rng.permutation(count)]
    steps += 0.02 * draws.std(axis=0) * rng.standard_normal(draws.shape)
    lengths = np.minimum(np.exp(rng.uniform(-2.5, 0.3, (count, 1))), 1)
    return draws + lengths * steps, np.zeros(count)


def _normal(draws: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    centre, dimension = draws.mean(axis=0), draws.shape[1]
    root = np.linalg.cholesky(1.3 * np.atleast_2d(np.cov(draws.T)) + 1e-14 * np.eye(dimension))
    new, old = rng.standard_normal(draws.shape), np.linalg.solve(root, (draws - centre).T).T
    return centre + new @ root.T, (np.square(new) - np.square(old)).sum(axis=1) / 2
