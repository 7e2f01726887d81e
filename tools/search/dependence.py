"""Causal discovery from recorded rows: which inputs and outputs directly affect each output.

The outputs are put in order, with the objective last, and each one's parents are chosen from the
inputs and the outputs before it:

1. An output that is exactly a weighted sum, or a product of powers, has its terms as parents.
2. Any other gets the causes that it depends on given the rest, as `relevance.py` selects them.

Of two related outputs, the one that gains more from knowing the other is the likelier effect. That
gives a first order, in which totals follow their parts. An arrow between outputs is then reversed
wherever that makes the whole graph more likely, as in a causal additive model (Bühlmann, Peters and
Ernest, 2014). Data alone cannot prove a direction, nor rule out an unrecorded common cause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from scipy.linalg import qr
from scipy.stats import rankdata

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.search.relevance import Kernels, Relevance, select_causes
from simwright.tools.threads import one_blas_thread

# An output needs this many rows to be explained. For speed, a fit takes at most this many, the
# search for an exact relation this many, and a simple association this many.
MIN_ROWS, MAX_FIT_ROWS, MAX_EXACT_ROWS, MAX_ROWS = 10, 80, 300, 2500
# An output with gaps is a possible cause only while this share of the effect's rows stay complete.
MIN_COMPLETE_SHARE = 0.4
# A relation is exact if its relative residual is below this, which allows for single precision, and
# if it holds on this many more distinct rows than it has terms.
EXACT, SPARE_ROWS = 1e-5, 4
# A rounded table may miss by its rounding, if that is below this share of the output's spread. Each
# term must then be this many standard errors from zero.
MAX_ROUNDING, CLEAR_TERM = 0.03, 4.0
# Each attempt to reverse an arrow costs two fits.
MAX_REVERSALS = 4
# An input that seems to affect nothing is linked where it adds at least this much log likelihood.
WEAKEST_LINK = 1.0


@dataclass(frozen=True)
class Association:
    """Pearson's correlation, if the cause has one column, and the rank variance explained."""

    correlation: float | None
    strength: float


def is_informative(column: Floats) -> bool:
    """Return whether an output was recorded often enough, and varies enough, to learn from."""
    seen = column[np.isfinite(column)]
    return len(seen) >= MIN_ROWS and bool(np.ptp(seen) > 1e-12 * abs(seen).max())


def associate(cause: Floats, effect: Floats) -> Association | None:
    """Measure how `effect` [n] varies with `cause` [n, k] alone. Return None with too few rows."""
    rows = np.flatnonzero(np.isfinite(effect) & np.isfinite(cause).all(axis=1))[:MAX_ROWS]
    cause, effect = cause[rows], effect[rows]
    if not is_informative(effect) or not np.ptp(cause, axis=0).any():
        return None
    ranks, target = (rankdata(v, axis=0) / (len(rows) + 1) - 0.5 for v in (cause, effect))
    bends = [ranks, abs(ranks), np.maximum(ranks, 0.2), np.minimum(ranks, -0.2)]
    shapes = np.column_stack([np.ones(len(rows)), *bends])
    weights, _, terms, _ = np.linalg.lstsq(shapes, target)
    unexplained = np.square(target - shapes @ weights).sum() / np.square(target).sum()
    strength = 1 - unexplained * (len(rows) - 1) / max(1, len(rows) - int(terms))
    correlation = float(np.corrcoef(cause[:, 0], effect)[0, 1]) if cause.shape[1] == 1 else None
    return Association(correlation, max(0.0, float(strength)))


@one_blas_thread()
def find_parents(
    inputs: Mapping[str, Floats],
    outputs: Mapping[str, Floats],
    objective: str,
    seeds: Indices,
    rng: np.random.Generator,
) -> dict[str, Relevance]:
    """Return the direct causes of each informative output, with parents before children.

    Each input is [n, k], and each output [n] with NaN where it was not recorded. Rows with equal
    `seeds` [n] ran on common random numbers. An exact relation explains a share of exactly 1.
    """
    useful = {name: column for name, column in outputs.items() if is_informative(column)}
    if not useful:
        return {}
    table = _RecordedColumns(inputs, useful, seeds, rng)
    order = _first_order([name for name in useful if name != objective], table)
    found = {name: table.explain(name, order[:index]) for index, name in enumerate(order)}
    found = _with_likeliest_directions(found, table)
    if objective in useful:
        found[objective] = table.explain(objective, list(found))
        _link_stranded_inputs(found, list(inputs), objective)
    return found


class _RecordedColumns:
    """The recorded columns, with rows shuffled so that the first few are a random sample."""

    def __init__(
        self,
        inputs: Mapping[str, Floats],
        outputs: Mapping[str, Floats],
        seeds: Indices,
        rng: np.random.Generator,
    ) -> None:
        shuffle = rng.permutation(len(seeds))
        self._inputs, self._seeds = list(inputs), seeds[shuffle]
        self._columns = {name: values[shuffle] for name, values in inputs.items()}
        self._columns |= {name: values[shuffle, None] for name, values in outputs.items()}
        self.seen = {name: np.isfinite(v).all(axis=1) for name, v in self._columns.items()}
        self._steps = {name: _rounding_step(v[np.isfinite(v)]) for name, v in outputs.items()}
        self._kernels: dict[bytes, Kernels] = {}
        self._selected: dict[tuple[str, ...], Relevance] = {}

    def explain(self, name: str, earlier: Sequence[str]) -> Relevance:
        """Return the causes of an output among the inputs and the `earlier` outputs."""
        # The latest come first, so that a subtotal is preferred to its parts.
        if terms := self.exact_terms(name, earlier[::-1]):
            return Relevance(list(terms), 1.0, np.inf)
        rows, others = self._recorded_with(name, earlier, self._least_rows(name))
        if (key := (name, *sorted(others))) not in self._selected:
            self._selected[key] = self._select(name, others, rows)
        return self._selected[key]

    def reliance(self, name: str, others: Sequence[str]) -> float:
        """Return roughly how much more likely an output is given `others` and not only inputs."""
        rows, others = self._recorded_with(name, others, self._least_rows(name))
        if not others or self.exact_terms(name, []):
            return -np.inf
        alone, helped = (self._select(name, given, rows, rough=True) for given in ([], others))
        return helped.score - alone.score

    def exact_terms(self, name: str, others: Sequence[str]) -> dict[str, float]:
        """Return the weights or the powers of the columns that an output is exactly made of."""
        complete, others = self._recorded_with(name, others, MIN_ROWS + len(others))
        rows = np.flatnonzero(complete)[:MAX_EXACT_ROWS]
        columns = {other: self._columns[other][rows] for other in [*others, *self._inputs]}
        output = self._columns[name][rows, 0]
        # With few rows, all the columns together would fit anything, so each kind is tried alone.
        kinds = [self._inputs, others, list(columns)] if others else [self._inputs]
        # A sum of k rounded terms is off by sqrt(k / 12) steps, and weights may double that.
        rounding = self._steps[name] * np.sqrt((1 + len(others)) / 3)
        relations = [
            _exact_weights(output, {other: columns[other] for other in kind}, rounding)
            for kind in kinds
        ]
        if (output > 0).all():
            logs = {other: np.log(columns[other]) for other in others if (columns[other] > 0).all()}
            relations.append(_exact_weights(np.log(output), logs))
        return min(filter(None, relations), key=len, default={})

    def _least_rows(self, name: str) -> float:
        seen = min(int(self.seen[name].sum()), 2 * MAX_FIT_ROWS)
        return max(2 * MIN_ROWS, MIN_COMPLETE_SHARE * seen)

    def _recorded_with(
        self, name: str, others: Sequence[str], least: float
    ) -> tuple[Flags, list[str]]:
        """Return as many of `others` as leave `least` complete rows, and those rows."""
        rows, chosen = self.seen[name], set[str]()
        for other in sorted(others, key=lambda other: -(self.seen[name] & self.seen[other]).sum()):
            both = rows & self.seen[other]
            if both.sum() >= min(rows.sum(), least) and is_informative(self._columns[name][both]):
                rows = both
                chosen.add(other)
        return np.asarray(rows), [other for other in others if other in chosen]

    def _select(
        self, name: str, others: Sequence[str], complete: Flags, *, rough: bool = False
    ) -> Relevance:
        rows = np.flatnonzero(complete)[:MAX_FIT_ROWS]
        if not is_informative(output := self._columns[name][rows, 0]):
            return Relevance([], 0.0, 0.0)
        if (key := rows.tobytes()) not in self._kernels:
            # Kernels are large, and outputs with gaps seldom share their rows, so one set is kept.
            columns = {other: values[rows] for other, values in self._columns.items()}
            self._kernels = {key: Kernels(columns, self._seeds[rows])}
        names = [*self._inputs, *others]
        return select_causes(output, names, self._kernels[key], len(self._columns), rough=rough)


def _exact_weights(
    output: Floats, columns: Mapping[str, Floats], rounding: float = 0.0
) -> dict[str, float]:
    """Return a weight for each of the `columns` that `output` [n] is exactly linear in, or none.

    Of columns that are themselves linearly related, the earlier ones are used. `rounding` is the
    standard deviation of the error that rounding the table may have put into a row's sum.
    """
    gaps = np.abs(output - np.median(output))
    if not columns or not gaps.any():
        return {}
    owners = np.array([name for name, values in columns.items() for _ in values.T])
    values, spread = np.hstack(list(columns.values())), np.median(gaps) or gaps.max()
    # Each row is divided by its tolerance, so that one huge result cannot hide the others' misfit.
    tolerance = EXACT * np.maximum(gaps, spread)
    if rounding < MAX_ROUNDING * spread and len(output) > values.shape[1] + SPARE_ROWS:
        tolerance = np.maximum(tolerance, rounding)
    target = (output - np.median(output)) / tolerance
    matrix = np.column_stack([np.ones(len(output)), values - np.median(values, axis=0)])
    matrix /= tolerance[:, None]
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    used = np.flatnonzero(np.abs(np.diag(qr(matrix, mode="r")[0])) > EXACT / 10)
    while len(used) > 1:
        basis, triangle = qr(matrix[:, used], mode="economic")
        if np.square(target - basis @ (basis.T @ target)).sum() > len(output) - len(used) + 1:
            break
        inverse = np.linalg.inv(triangle)
        weights = (inverse @ (basis.T @ target))[1:]
        strengths = np.abs(weights) / np.linalg.norm(inverse[1:], axis=1)
        if strengths.min() > CLEAR_TERM:
            terms = used[1:] - 1
            proven = len(np.unique(values[:, terms], axis=0)) >= len(terms) + SPARE_ROWS
            return (
                dict(zip(owners[terms].tolist(), weights.tolist(), strict=True)) if proven else {}
            )
        used = np.delete(used, 1 + strengths.argmin())
    return {}


def _rounding_step(values: Floats) -> float:
    """Return the power of ten that all of the values are rounded to, or zero."""
    steps = (10.0**-places for places in range(7))
    return next((s for s in steps if np.abs(values / s - (values / s).round()).max() < 1e-6), 0.0)


def _first_order(names: list[str], table: _RecordedColumns) -> list[str]:
    """Order the outputs by how much they rely on the others, with totals just after their parts."""
    totals: nx.DiGraph[str] = nx.DiGraph()
    totals.add_nodes_from(names)
    for name in names:
        terms = table.exact_terms(name, [other for other in names if other != name])
        parts = [term for term in terms if term in totals]
        # A part is just as exactly the total less the other parts, which the signs reveal.
        is_total = len(parts) > 1 and all(terms[part] > 0 for part in parts)
        if is_total and nx.descendants(totals, name).isdisjoint(parts):
            totals.add_edges_from((part, name) for part in parts)

    def rank(name: str) -> float:
        if totals.in_degree(name):
            return -np.inf
        excluded = {name, *nx.descendants(totals, name)}
        return table.reliance(name, [other for other in names if other not in excluded])

    return list(nx.lexicographical_topological_sort(totals, key=rank))


def _with_likeliest_directions(
    found: dict[str, Relevance], table: _RecordedColumns
) -> dict[str, Relevance]:
    """Try each effect just before an output that causes it, and keep the likelier order."""
    arrows = [(cause, effect) for effect in found for cause in found[effect].causes]
    # Likelihoods compare only on the same rows, and an exact relation has none.
    doubtful = [
        (cause, effect)
        for cause, effect in arrows
        if cause in found
        and np.isfinite(found[cause].score + found[effect].score)
        and np.array_equal(table.seen[cause], table.seen[effect])
    ]
    for cause, effect in doubtful[:MAX_REVERSALS]:
        if cause not in found[effect].causes:
            continue
        order = [name for name in found if name != effect]
        before = order[: order.index(cause)]
        turned = {effect: table.explain(effect, before)}
        turned[cause] = table.explain(cause, [*before, effect])
        if sum(turned[name].score - found[name].score for name in turned) > 0:
            order.insert(len(before), effect)
            found = {name: turned.get(name, found[name]) for name in order}
    return found


def _link_stranded_inputs(found: dict[str, Relevance], inputs: list[str], objective: str) -> None:
    """Link each input with no path to the objective where it came closest to passing the test.

    A study's variable is presumed to matter somewhere, so weak evidence will do to say where.
    """
    graph = nx.DiGraph((cause, effect) for effect in found for cause in found[effect].causes)
    graph.add_node(objective)
    upstream = nx.ancestors(graph, objective)
    for name in (name for name in inputs if name not in upstream):
        gains = {e: found[e].doubtful.get(name, 0.0) for e in found if e in upstream}
        if gains and gains[effect := max(gains, key=gains.__getitem__)] >= WEAKEST_LINK:
            found[effect] = replace(found[effect], causes=[*found[effect].causes, name])
