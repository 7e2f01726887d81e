"""Nevergrad's NGOpt, told that the function is noisy. The pick is its `recommend()`."""

import nevergrad as ng
import numpy as np

from simwright.core.variables import Integer


def ngopt(entry):
    # Some of the optimisers that NGOpt chooses from draw from NumPy's global generator.
    np.random.seed(entry.seed)  # noqa: NPY002
    scalars = {}
    for name, variable in entry.box().items():
        scalar = ng.p.Scalar(lower=variable.low, upper=variable.high)
        scalars[name] = scalar.set_integer_casting() if isinstance(variable, Integer) else scalar
    space = ng.p.Dict(**scalars)
    space.function.deterministic = False
    space.random_state = np.random.RandomState(entry.seed)
    history = entry.history()
    optimiser = ng.optimizers.NGOpt(space, budget=entry.left + len(history))
    # NGOpt hands only a loss to the optimiser that it chooses, so a limit is a penalty.
    for parameters, outputs in history:
        optimiser.tell(space.spawn_child(new_value=parameters), entry.penalised(outputs))
    while entry.left:
        candidate = optimiser.ask()
        optimiser.tell(candidate, entry.penalised(entry.evaluate(candidate.value)))
    best = optimiser.recommend()
    return entry.pick(best.value, best.loss)
