"""Whether replicas are any good: their test error beside one plain network's and the mean's."""

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.replica_fit import TargetFit
from simwright.tools.replicas.history import History
from simwright.tools.replicas.learning import Learner
from simwright.tools.replicas.scales import Scale

# The standard errors by which held-out rows must favour the replicas over a constant.
USEFUL_SCORE = 2.5


def compare(
    history: History, held_out: Floats, test: Indices, rival: Learner
) -> dict[str, TargetFit]:
    """Each target's test errors, given the ensemble's `held_out` predictions [n, targets]."""
    inputs = {name: history.states[name][test] for name in history.inputs.spans}
    fits = {}
    for name, column, ours in zip(history.targets, history.observed.T, held_out.T, strict=True):
        wanted, others = column[test], np.delete(column, test)
        if np.isnan(wanted).all() or np.isnan(others).all():
            continue
        guesses = {
            "ensemble": ours[test],
            "unstructured": rival.unstructured(name).expect(inputs)[:, 0],
            "mean": np.nanmean(others),
        }
        errors = {key: np.sqrt(np.nanmean((guess - wanted) ** 2)) for key, guess in guesses.items()}
        fits[name] = TargetFit(**errors)
    return fits


def beats_mean(observed: Floats, predicted: Floats, test: Indices, scale: Scale) -> bool:
    """Whether held-out predictions beat the mean on the test rows, and clearly on all rows.

    The test rows alone are too few to rule out luck. Errors are warped and their loss is bounded,
    so that no single row decides. The mean is taken in warped units too: a long tail drags the
    raw mean so far that any typical value would beat it.
    """
    wanted = scale.encode(observed)
    ours, plain = (
        1 - 1 / (1 + (wanted - guess) ** 2 / 4) for guess in (scale.encode(predicted), 0.0)
    )
    gains = (plain - ours)[~np.isnan(predicted)]
    clear = gains.mean() > USEFUL_SCORE * gains.std() / np.sqrt(len(gains) - 1) + 1e-9
    return bool(clear and ours[test].sum() < plain[test].sum())
