"""Which of some candidates one output depends on, by stepwise regression on bent terms.

The terms are hinges and products, as in Friedman's MARS, with three departures. The search starts
from a backward linear fit, since a small part of a sum shows only once the large parts are in. A
new parent must pass a test on the residuals' ranks, which heavy tails cannot fool. And the output
is tried on its own scale and on a log scale, where products of causes become sums.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtr
from scipy.stats import rankdata

from simwright.core.arrays import Floats

# The share of variance below which a residual is only rounding.
EXACT = 1e-14
WELL_EXPLAINED = 0.95
# The chance of admitting a false parent. It is worth more risk while much is still unexplained.
STRICT_LEVEL, LENIENT_LEVEL = 0.005, 0.2
# A fit this close is not improved enough by another parent to pay for the edge.
CLOSE_ENOUGH = 0.998
MAX_TERMS = 40
MAX_PAIRED = 30

_TINY = 1e-9
_KNOTS = np.array([0.05, 0.1, 0.17, 0.25, 0.33, 0.42, 0.5, 0.6, 0.7, 0.8, 0.9])


@dataclass(frozen=True)
class Explanation:
    """An output's direct causes, and the share of its variance that they explain."""

    parents: list[str]
    explained: float


class Candidate:
    """A possible cause with `values` [n, k], and the terms [n, terms] that can be made of it."""

    def __init__(self, values: Floats) -> None:
        self.linear = unit_columns(values)
        self.ranks = (rankdata(self.linear, axis=0) - 0.5) / len(values) - 0.5
        self._products: dict[Candidate, tuple[Floats, Floats]] = {}

    @cached_property
    def probes(self) -> Floats:
        """A few bounded shapes, for testing whether it matters at all."""
        ranks = self.ranks
        bends = [abs(ranks), np.maximum(ranks, 0.2), np.minimum(ranks, -0.2)]
        return unit_columns(np.hstack([ranks, *bends]))

    @cached_property
    def shapes(self) -> Floats:
        """Many shapes, for following its effect closely once it is known to matter."""
        above = self.linear - self.linear.min(axis=0, initial=np.inf)
        knots = np.quantile(self.linear, _KNOTS, axis=0)
        hinges = [bend(self.linear, knot) for knot in knots for bend in (np.maximum, np.minimum)]
        smooth = [self.linear, above**2, np.log(above + _log_shift(above))]
        return np.hstack([unit_columns(np.hstack(smooth + hinges)), self.probes])

    def times_by_rank(self, other: "Candidate") -> Floats:
        """Bounded products with `other`, for testing whether the two matter together."""
        return self._products_with(other)[0]

    def times(self, other: "Candidate") -> Floats:
        """Products with `other`, by rank and by value."""
        return self._products_with(other)[1]

    def _products_with(self, other: "Candidate") -> tuple[Floats, Floats]:
        if other not in self._products:
            ranked = _products(self.ranks, other.ranks)
            self._products[other] = (
                ranked,
                np.hstack([ranked, _products(self.linear, other.linear)]),
            )
        return self._products[other]


Terms = list[tuple[frozenset[str], Floats]]


def explain(output: Floats, candidates: Mapping[str, Candidate]) -> Explanation:
    """The candidates that `output` [n] depends on, given one another.

    Where two would explain it equally well, the earlier is kept. `output` must not be constant.
    """
    output = unit_columns(output[:, None])[:, 0]
    above = output - output.min()
    logged = np.log(above + _log_shift(above))
    fits = []
    # A scale's stretch is its log Jacobian, which makes the two likelihoods comparable.
    for scaled, stretch in ((output, 0.0), (logged, -logged.sum())):
        fit = _Fit(scaled, _linear_terms(scaled, candidates), candidates)
        if fit.unexplained <= EXACT:
            return Explanation(fit.parents, 1.0)
        fit = _prune(_grow(fit))
        fits.append((fit.score + len(output) * np.log(scaled.var()) - 2 * stretch, fit))
    best = min(fits, key=lambda scored: scored[0])[1]
    return Explanation(best.parents, best.explained)


def exact_weights(output: Floats, candidates: Mapping[str, Candidate]) -> dict[str, float]:
    """The weight of each one-column candidate if `output` is exactly linear in some, else none."""
    everything = _Fit(output, _all_linear(candidates), candidates)
    if everything.unexplained > EXACT or everything.freedom < 3:
        return {}
    weights = np.linalg.lstsq(everything.columns, everything.output)[0]
    named = zip(everything.terms, weights, strict=True)
    return {name: float(w) for (names, _), w in named for name in names if abs(w) > EXACT**0.5}


def _linear_terms(output: Floats, candidates: Mapping[str, Candidate]) -> Terms:
    """The linear terms that survive backward elimination, from as many as the rows can bear."""
    fit = _Fit(output, _all_linear(candidates)[: max(0, len(output) - 5)], candidates)
    terms, columns = fit.terms, fit.columns
    level = STRICT_LEVEL / max(1, len(terms))
    while terms:
        inverse = np.linalg.inv(np.linalg.qr(columns, mode="r"))
        weights = inverse @ (inverse.T @ (columns.T @ fit.output))
        freedom = len(output) - len(terms) - 1
        noise = max(np.square(fit.output - columns @ weights).sum(), EXACT) / freedom
        strengths = abs(weights) / np.sqrt(noise * np.square(inverse).sum(axis=1))
        weakest = int(strengths.argmin())
        if 2 * stdtr(freedom, -strengths[weakest]) < level:
            break
        terms, columns = terms[:weakest] + terms[weakest + 1 :], np.delete(columns, weakest, axis=1)
    return terms


def unit_columns(values: Floats) -> Floats:
    """The columns of `values` [n, k] that vary, centred and of length one."""
    varying = values[:, values.max(axis=0) > values.min(axis=0)]
    scaled = varying / abs(varying).max(axis=0)
    centred = scaled - scaled.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))


class _Fit:
    """A least-squares fit that grows by one term at a time. A redundant term is passed over."""

    def __init__(self, output: Floats, terms: Terms, candidates: Mapping[str, Candidate]) -> None:
        self.output = self.residual = unit_columns(output[:, None])[:, 0]
        self.candidates = candidates
        self.terms: Terms = []
        self.basis = np.empty((len(output), 0))
        for names, column in terms:
            self.add(names, column)

    @property
    def parents(self) -> list[str]:
        used = {name for names, _ in self.terms for name in names}
        return [name for name in self.candidates if name in used]

    @property
    def columns(self) -> Floats:
        return np.array([column for _, column in self.terms]).reshape(-1, len(self.output)).T

    @property
    def freedom(self) -> int:
        return len(self.output) - len(self.terms) - 1

    @property
    def unexplained(self) -> float:
        return max(float(self.residual @ self.residual), EXACT)

    @property
    def explained(self) -> float:
        """Adjusted for the number of terms."""
        return max(0.0, 1 - self.unexplained * (len(self.output) - 1) / max(1, self.freedom))

    @property
    def has_room(self) -> bool:
        return len(self.terms) < min(MAX_TERMS, len(self.output) // 3) and self.unexplained > EXACT

    @property
    def score(self) -> float:
        """The Bayesian information criterion: lower is better."""
        rows = len(self.output)
        return float(rows * np.log(self.unexplained) + len(self.terms) * np.log(rows))

    def outside(self, columns: Floats) -> Floats:
        """What the fit's terms cannot express of `columns`."""
        return np.asarray(columns - self.basis @ (self.basis.T @ columns))

    def add(self, names: frozenset[str], column: Floats) -> None:
        # Projecting twice keeps the basis orthogonal when a column is nearly redundant.
        new = self.outside(self.outside(column))
        if (length := np.linalg.norm(new)) > EXACT**0.5:
            self.terms.append((names, column))
            self.basis = np.column_stack([self.basis, new / length])
            self.residual = self.outside(self.residual)

    def gains(self, residual: Floats, columns: Floats) -> Floats:
        """The share of `residual`'s variance that each unit column would explain."""
        new = 1 - np.square(self.basis.T @ columns).sum(axis=0)
        shares = (residual @ columns) ** 2 / np.maximum(new * (residual @ residual), 1e-300)
        return np.where(new > _TINY, np.minimum(shares, 1 - 1e-15), 0.0)


def _grow(fit: _Fit) -> _Fit:
    """Follow the parents' effects closely, then admit another parent, while one passes the test."""
    while _refine(fit, fit.parents).has_room and fit.explained < CLOSE_ENOUGH:
        parents = fit.parents
        others = {name: c for name, c in fit.candidates.items() if name not in parents}
        singles = [(frozenset([name]), c.probes) for name, c in others.items()]
        # Two causes may act only together, so that neither shows alone.
        pairs = [
            (frozenset([a, b]), fit.candidates[a].times_by_rank(fit.candidates[b]))
            for a, b in itertools.combinations([*parents, *others][:MAX_PAIRED], 2)
            if b in others
        ]
        level = STRICT_LEVEL if fit.explained > WELL_EXPLAINED else LENIENT_LEVEL
        if not (_admit(fit, singles, level) or _admit(fit, pairs, level / 10)):
            break
    return fit


def _admit(fit: _Fit, groups: Terms, level: float) -> bool:
    """Add the term that best follows the residuals' ranks, if it passes a Bonferroni test."""
    owners, columns = _stack(groups, len(fit.output))
    if not owners:
        return False
    scores = ndtri(rankdata(fit.residual.round(12)) / (len(fit.output) + 1))
    gains = fit.gains(fit.outside(scores - scores.mean()), columns)
    best, freedom = int(gains.argmax()), fit.freedom - 1
    strength = np.sqrt(freedom * gains[best] / (1 - gains[best]))
    if 2 * stdtr(freedom, -strength) * len(owners) >= level:
        return False
    fit.add(owners[best], columns[:, best])
    return True


def _refine(fit: _Fit, parents: list[str]) -> _Fit:
    """Add terms made of `parents` alone, while each clearly pays for itself."""
    own, rows = fit.candidates, len(fit.output)
    groups = [(frozenset([name]), own[name].shapes) for name in parents] + [
        (frozenset([a, b]), own[a].times(own[b]))
        for a, b in itertools.combinations(parents[:MAX_PAIRED], 2)
    ]
    owners, columns = _stack(groups, rows)
    while owners and fit.has_room:
        gains = fit.gains(fit.residual, columns)
        best = int(gains.argmax())
        if -fit.freedom * np.log1p(-gains[best]) < np.log(rows) + np.log(len(owners)):
            break
        fit.add(owners[best], columns[:, best])
    return fit


def _prune(fit: _Fit) -> _Fit:
    """Drop each parent whose work the others can do, such as an input behind an internal."""
    for name in reversed(fit.parents):
        kept = [term for term in fit.terms if name not in term[0]]
        others = [parent for parent in fit.parents if parent != name]
        without = _refine(_Fit(fit.output, kept, fit.candidates), others)
        if without.score <= fit.score:
            fit = without
    return fit


def _all_linear(candidates: Mapping[str, Candidate]) -> Terms:
    return [(frozenset([name]), column) for name, c in candidates.items() for column in c.linear.T]


def _products(first: Floats, second: Floats) -> Floats:
    products = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
    centred = products - products.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), _TINY))


def _stack(groups: Terms, rows: int) -> tuple[list[frozenset[str]], Floats]:
    owners = [names for names, block in groups for _ in range(block.shape[1])]
    return owners, np.hstack([np.empty((rows, 0)), *(block for _, block in groups)])


def _log_shift(above: Floats) -> Floats:
    """What to add to values that start at zero, so that the least is no outlier on a log scale."""
    return np.asarray(np.maximum(np.quantile(above, 0.25, axis=0), 1e-3 * above.mean(axis=0)))
