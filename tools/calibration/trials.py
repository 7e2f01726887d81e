"""The next field trials: where the calibrated models disagree most, beside the noise.

The idea is that of Zheng, Xie, Ryzhov and Choy (2025), as the tutorial describes them. Here the
disagreement is what a row would tell of the parameters if all were normal, log det(I + C / N) / 2,
with C the covariance of its outputs over the posterior and N their noise (Lindley, 1956). Each
further trial is chosen as if those before it had been made.
"""

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.calibration_answer import FieldTrial, Interval
from simwright.core.space import Space
from simwright.tools.calibration.designs import candidates
from simwright.tools.calibration.twin import Twin

DRAWS = 64


def interval_of(values: Floats) -> Interval:
    """The median of some draws, and the range of their middle 95%."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    return Interval(estimate=middle, low=low, high=high)


def next_trials(twin: Twin, space: Space, rng: np.random.Generator) -> list[FieldTrial]:
    """As many trials as the settings ask for, the most telling first."""
    points = candidates(twin, space, 150 + 25 * min(space.dimension, 20), rng)
    gaps = np.stack([_gaps(twin, name, points) for name in twin.task.values], axis=-1)
    trials = []
    for _ in range(twin.settings.trials):
        spreads = np.einsum("kpa,kpb->pab", gaps, gaps)
        best = int(np.linalg.slogdet(np.eye(gaps.shape[-1]) + spreads)[1].argmax())
        directions, sizes, _ = np.linalg.svd(gaps[:, best], full_matrices=False)
        expected = {
            name: interval_of(twin.emulator(name).expected(points[[best]], twin.draws))
            for name in twin.task.values
        }
        design = space.decode(points[best])
        trials.append(FieldTrial(design=design, expected=expected, disagreement=sizes[0]))
        learned = directions * (1 - 1 / np.sqrt(1 + sizes**2)) @ directions.T
        gaps = gaps - np.tensordot(learned, gaps, 1)
    return trials


def _gaps(twin: Twin, output: str, points: Floats) -> Floats:
    """Each draw's gap from the rest in a row's noise, scaled so that squares sum to a variance."""
    emulator, draws = twin.emulator(output), twin.few(DRAWS)
    means = emulator.mean(points, draws)
    usual = emulator.warp.expected(means.mean(axis=0))
    error = twin.likelihoods[output].noises[twin.noise_levels[output]].at(usual)
    noise = emulator.noise(points, draws).mean(axis=0) / twin.settings.replications_per_row
    noise += np.square(error * emulator.warp.slope(usual))
    return np.asarray((means - means.mean(axis=0)) / np.sqrt(noise * DRAWS))
