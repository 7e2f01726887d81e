"""What recorded rows say about which column directly affects which.

Inputs come first and the objective last. Between them, an output that the inputs explain better
is taken to lie nearer to them, since noise only builds up along a chain, and one that is computed
from others comes after them. Each output's parents are then selected from what precedes it. Data
alone cannot prove an edge's direction: the result is a good order in which to predict, no more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.tools.stepwise import Candidate, Explanation, exact_weights, explain

MIN_ROWS = 10
MAX_ROWS = 250
# Below this share of an output's rows, a fit on complete rows alone may miss an input.
MOST_ROWS = 0.7
# An output that other outputs explain this well has no noise of its own.
COMPUTED = 0.998


@dataclass(frozen=True)
class Association:
    """Pearson's correlation, if the cause has one column, and the rank variance explained."""

    correlation: float | None
    strength: float


def is_informative(column: Floats) -> bool:
    """Whether an output was recorded often enough, and varies enough, to learn from."""
    seen = column[np.isfinite(column)]
    return len(seen) >= MIN_ROWS and bool(np.ptp(seen) > 1e-12 * abs(seen).max())


def associate(cause: Floats, effect: Floats) -> Association | None:
    """How `effect` [n] moves with `cause` [n, k] alone. None if the rows cannot say."""
    rows = np.isfinite(effect) & np.isfinite(cause).all(axis=1)
    rows &= rows.cumsum() <= 10 * MAX_ROWS
    if not is_informative(effect[rows]):
        return None
    source, target = Candidate(cause[rows]), Candidate(effect[rows, None])
    if not source.linear.size:
        return None
    ranks = target.probes[:, 0]
    weights, _, terms, _ = np.linalg.lstsq(source.probes, ranks)
    unexplained = np.square(ranks - source.probes @ weights).sum()
    strength = 1 - unexplained * (len(ranks) - 1) / max(1, len(ranks) - 1 - int(terms))
    correlation = float(source.linear[:, 0] @ target.linear[:, 0]) if cause.shape[1] == 1 else None
    return Association(correlation, max(0.0, float(strength)))


def find_parents(
    inputs: Mapping[str, Floats],
    outputs: Mapping[str, Floats],
    objective: str,
    rng: np.random.Generator,
) -> dict[str, Explanation]:
    """The direct causes of each informative output, parents before children.

    Each input is [n, k], and each output [n] with NaN where it was not recorded.
    """
    useful = {name: column for name, column in outputs.items() if is_informative(column)}
    if not useful:
        return {}
    table = _Table(inputs, useful, rng)
    internals = [name for name in useful if name != objective]
    alone = {name: table.explain(name, []) for name in internals}
    order = _computed_last(sorted(internals, key=lambda name: -alone[name].explained), table)
    found: dict[str, Explanation] = {}
    for name in order + [objective] * (objective in useful):
        earlier = table.recorded_with(name, list(reversed(found)))
        found[name] = table.explain(name, earlier)
        share = table.seen([name, *earlier]).sum() / table.seen([name]).sum()
        if name in alone and share < MOST_ROWS and found[name].explained < 1:
            parents = list(dict.fromkeys(found[name].parents + alone[name].parents))
            found[name] = Explanation(parents, alone[name].explained)
    return found


class _Table:
    """The recorded columns, in an order of rows that makes any first few a random sample."""

    def __init__(
        self, inputs: Mapping[str, Floats], outputs: Mapping[str, Floats], rng: np.random.Generator
    ) -> None:
        shuffle = rng.permutation(len(next(iter(outputs.values()))))
        self._inputs = list(inputs)
        self._columns = {name: values[shuffle] for name, values in inputs.items()}
        self._columns |= {name: values[shuffle, None] for name, values in outputs.items()}
        self._seen = {name: np.isfinite(v).all(axis=1) for name, v in self._columns.items()}
        self._candidates: dict[tuple[str, bytes], Candidate] = {}

    def seen(self, names: Sequence[str]) -> Flags:
        return np.asarray(np.logical_and.reduce([self._seen[name] for name in names]))

    def recorded_with(self, name: str, others: Sequence[str]) -> list[str]:
        """As many of `others` as leave enough complete rows, in their given order."""
        rows, kept = self._seen[name], set[str]()
        for other in sorted(others, key=lambda other: -self.seen([name, other]).sum()):
            both = rows & self._seen[other]
            enough = both.sum() >= min(rows.sum(), len(kept) + MIN_ROWS)
            if enough and is_informative(self._columns[name][both]):
                rows = both
                kept.add(other)
        return [other for other in others if other in kept]

    def explain(self, name: str, earlier: Sequence[str]) -> Explanation:
        output, candidates = self._sample(name, [*earlier, *self._inputs])
        if not is_informative(output):
            return Explanation([], 0.0)
        if parts := exact_weights(output, {other: candidates[other] for other in earlier}):
            return Explanation(list(parts), 1.0)
        return explain(output, candidates)

    def formula(self, name: str, others: Sequence[str]) -> Explanation | None:
        """The other outputs that `name` seems to be computed from, as a total is from its parts."""
        output, candidates = self._sample(name, self.recorded_with(name, others))
        if len(candidates) < 2 or not is_informative(output):
            return None
        if weights := exact_weights(output, candidates):
            # A part is just as exactly the total less the other parts.
            found = Explanation(list(weights), float(min(weights.values()) > 0))
        else:
            found = explain(output, candidates)
        return found if len(found.parents) > 1 and found.explained > COMPUTED else None

    def _sample(self, name: str, causes: Sequence[str]) -> tuple[Floats, dict[str, Candidate]]:
        rows = np.flatnonzero(self.seen([name, *causes]))[:MAX_ROWS]
        key = rows.tobytes()
        for cause in causes:
            if (cause, key) not in self._candidates:
                self._candidates[cause, key] = Candidate(self._columns[cause][rows])
        return self._columns[name][rows, 0], {c: self._candidates[c, key] for c in causes}


def _computed_last(order: list[str], table: _Table) -> list[str]:
    """`order`, with each output that is computed from others moved to the end, behind them."""
    formulas = {name: table.formula(name, [o for o in order if o != name]) for name in order}
    found = {name: formula for name, formula in formulas.items() if formula}
    graph: nx.DiGraph[str] = nx.DiGraph()
    # A formula can often be turned round. The direction that fits best is kept.
    for name in sorted(found, key=lambda name: -found[name].explained):
        if name not in graph or nx.descendants(graph, name).isdisjoint(found[name].parents):
            graph.add_edges_from((parent, name) for parent in found[name].parents)
    last = [name for name in nx.topological_sort(graph) if graph.in_degree(name)]
    return [name for name in order if name not in last] + last
