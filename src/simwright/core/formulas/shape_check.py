"""Checks a stated shape, such as "the wait falls with the crew", against the node's formula.

The parameters are uncertain and causes interact, so a formula may well have the shape at only some
designs. It contradicts the shape only if it shows the opposite, and never the shape itself.
"""

from collections.abc import Mapping

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.errors import InputError
from simwright.core.formulas.mechanisms import SETTLED, Mechanisms, solve
from simwright.core.formulas.proposal import shape_words

# A cause is swept through this many values, at this many designs and draws of the parameters.
STEPS, DESIGNS, DRAWS = 9, 8, 16
# A sweep spans the values that its cause takes at this many designs.
RANGE_DESIGNS = 64
# A smaller relative change may come from rounding, or from a loop that has not quite settled.
NEGLIGIBLE = 10 * SETTLED

_OPPOSITES = {"rising": "falling", "falling": "rising", "valley": "peak", "peak": "valley"}
_VERBS = {
    "rising": "only rises",
    "falling": "only falls",
    "valley": "has a valley",
    "peak": "has a peak",
}


class ShapeCheck:
    """Sweeps the causes of a set of mechanisms. Its arrays broadcast to [draws, designs, steps]."""

    def __init__(self, mechanisms: Mechanisms) -> None:
        rng = np.random.default_rng(0)
        points = mechanisms.space.sample(rng, RANGE_DESIGNS)
        draws = rng.standard_normal((DRAWS, 1, 1, mechanisms.size))
        draws[0] = 0.0
        self._groups = mechanisms.groups
        self._typical = mechanisms.all_values(points, np.zeros(mechanisms.size))
        self._values = mechanisms.all_values(points[:DESIGNS, None], draws)

    def refuse_opposite(self, name: str, cause: str, shapes: Mapping[str, str]) -> None:
        """Raise `InputError` if node `name` contradicts its shape in `cause`, one of `shapes`."""
        stated = shape_words(shapes[cause])[0]
        found = _shapes_in(self._swept(name, cause, shapes))
        if found[_OPPOSITES[stated]] and not found[stated]:
            raise InputError(
                f"the shape is {shapes[cause]!r}, but the formula for {name!r} "
                f"{_VERBS[_OPPOSITES[stated]]} as {cause!r} grows. Correct one of the two."
            )

    def _swept(self, name: str, cause: str, held: Mapping[str, str]) -> Floats:
        """Return the node's values as the cause grows. The nodes in `held` do not follow it."""
        typical = np.ravel(self._typical.get(cause, np.nan))
        if not len(typical := np.unique(typical[np.isfinite(typical)])):
            return np.zeros(STEPS)
        sweep = np.quantile(typical, np.linspace(0, 1, STEPS), method="nearest")
        values, changed = {**self._values, cause: sweep}, {cause}
        for group in self._groups:
            free = [node for node in group if node.name not in held]
            if any(changed.intersection(node.uses) for node in free):
                solve(free, values)
                changed.update(node.name for node in free)
            if any(node.name == name for node in group):
                break
        return np.broadcast_to(values[name], (DRAWS, DESIGNS, STEPS))


def _shapes_in(curves: Floats) -> dict[str, bool]:
    """Return whether each shape occurs anywhere in curves [..., steps]."""
    with np.errstate(all="ignore"):
        changes, least = np.diff(curves), NEGLIGIBLE * np.abs(curves[..., 1:])
        rises, falls = changes > least, changes < -least
    return {
        "rising": bool(rises.any()),
        "falling": bool(falls.any()),
        "valley": bool((np.logical_or.accumulate(falls, axis=-1) & rises).any()),
        "peak": bool((np.logical_or.accumulate(rises, axis=-1) & falls).any()),
    }
