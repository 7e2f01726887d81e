"""Tests which variables a run's results show to have an effect on an output.

A fitted model draws some curve for every variable, even if the output is pure noise, and a skeleton
links every variable to something. An explanation may name only those that pass a test. The test is
that of causal discovery, with a stricter threshold: a needless edge merely slows a search down, but
a false cause misleads its reader.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.tools.search.dependence import is_informative
from simwright.tools.search.relevance import Kernels, select_causes
from simwright.tools.threads import one_blas_thread

# Each fit takes the cube of the rows, and this many show any effect that matters to a decision.
MAX_ROWS = 200
# A cause must be this many times likelier than discovery asks.
STRICTNESS = 20


@one_blas_thread()
def variables_with_effect(
    space: Space,
    designs: Sequence[Design],
    seeds: Sequence[int | None],
    values: Sequence[float],
    among: Iterable[str] | None = None,
) -> list[str]:
    """Return the variables that clearly affect an output. Only those `among` some may be tested.

    The three sequences have one entry for each result. A seed is None if it is not known.
    """
    rows = _spread_rows(designs)
    if not is_informative(output := np.array(values, dtype=float)[rows]):
        return []
    points = space.encode([designs[row] for row in rows])
    columns = {name: points[:, space.slices[name]] for name in among or space.variables}
    groups = np.array([-1 - row if seeds[row] is None else seeds[row] for row in rows])
    kernels = Kernels(columns, groups)
    return select_causes(output, [*columns], kernels, STRICTNESS * len(space.variables)).causes


def _spread_rows(designs: Sequence[Design]) -> list[int]:
    """Return at most `MAX_ROWS` rows, evenly through the run, and new designs before repeats."""
    first = {str(design): row for row, design in reversed(list(enumerate(designs)))}
    rows: list[int] = []
    for group in (sorted(first.values()), sorted({*range(len(designs))} - {*first.values()})):
        count = min(len(group), MAX_ROWS - len(rows))
        rows += [group[index * len(group) // count] for index in range(count)]
    return rows
