"""Which of several possible causes an output depends on, given the others.

The output is modelled by a Gaussian process whose kernel is a weighted sum of components: a line, a
smooth curve and a rough curve for each cause, and products of those for pairs. The weights are
fitted by MacKay's fixed-point rule, which drives most of them to zero (Tipping, 2001). A cause is
then kept only if it raises the marginal likelihood by more than the best of that many irrelevant
candidates would by chance.

Three things make this sound on the results of an adaptive search:

- Results on one seed share its effect. The seed is therefore a cause like any other, but it is free
  of charge and never reported, so an output is not taken for a cause because it reveals the seed.
- The noise has Student's t distribution, so a few extreme rows cannot earn a cause its place.
- A skewed output is also tried on a log scale, where products of causes become sums.

A symmetric matrix [n, n] is stored as its lower triangle [n (n + 1) / 2].
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from simwright.core.arrays import Floats, Indices

# The name of the seed among the causes. No variable or output can have an empty name.
SEED = ""
# The probability, roughly, that an output gains any false cause.
FALSE_DISCOVERY_RATE = 0.05
# Each component's weight is fitted, which gains about this much log likelihood by chance.
COMPONENT_COST = 0.5
# The degrees of freedom of the noise. Four allows for outliers and loses little on normal noise.
NOISE_FREEDOM = 4.0
# The least noise variance, as a share of the output's. A closer fit is no evidence for a cause,
# since any column can absorb a little of the error with which a curve is approximated.
NOISE_FLOOR = 1e-4
# The length scales of the smooth and the rough curve, in standard deviations of the cause.
SMOOTH_LENGTH, ROUGH_LENGTH = 2.0, 1.5
# An output with more skewness than this is also tried on a log scale.
SKEWED = 1.0
# These bound the cost: the causes in the first fit, the rounds that add components to it, the new
# causes and pairs in each round, and the causes whose pairs are considered.
MAX_FIRST_CAUSES, MAX_ROUNDS, NEW_CAUSES, NEW_PAIRS, MAX_PAIRED = 20, 3, 2, 4, 8
# A fit ends after this many steps, or once a step changes the log likelihood by less than this.
MAX_STEPS, CONVERGED = 20, 0.1
# A shrinking component is dropped once it has fewer effective parameters than this.
NEGLIGIBLE = 0.1
# Causes with fewer effective parameters than this are removed together, to save a fit for each.
FAINT = 0.3

LINE, SMOOTH, ROUGH = range(3)


class Component(NamedTuple):
    """One shape of one cause's effect, or of the interaction of two causes."""

    causes: tuple[str, ...]
    shape: int


@dataclass(frozen=True)
class Relevance:
    """An output's causes, and the share of its variance that they and the seed explain.

    `score` is the log marginal likelihood less the price of the causes. `doubtful` has the log
    likelihood that each rejected cause would have added.
    """

    causes: list[str]
    explained: float
    score: float
    doubtful: dict[str, float] = field(default_factory=dict)


class Kernels:
    """The kernels of the possible causes in `columns`, each [n, k], on one set of n rows."""

    def __init__(self, columns: Mapping[str, Floats], seeds: Indices) -> None:
        self._columns, self._seeds, self.rows = columns, seeds, len(seeds)
        self.first, self.second = np.tril_indices(self.rows)
        self.diagonal = np.flatnonzero(self.first == self.second)
        self.multiplicity = np.where(self.first == self.second, 1.0, 2.0)
        self._shapes: dict[str, Floats] = {}

    def varies(self, name: str) -> bool:
        """Return whether the cause can explain anything. The seed must also be shared by rows."""
        if name == SEED:
            return 1 < len(np.unique(self._seeds)) < self.rows
        return bool(np.ptp(self._columns[name], axis=0).any())

    def shapes(self, name: str) -> Floats:
        """Return a cause's line, smooth and rough kernels, centred and of variance 1."""
        if name not in self._shapes:
            if name == SEED:
                matrices = [(self._seeds[:, None] == self._seeds).astype(float)] * 3
            else:
                values = _standardised(self._columns[name])
                bent = _standardised(_tails_drawn_in(values))
                distances = cdist(bent, bent) / np.sqrt(values.shape[1])
                rough = np.sqrt(3) * distances / ROUGH_LENGTH
                smooth = np.exp(-np.square(distances / SMOOTH_LENGTH) / 2)
                matrices = [values @ values.T, smooth, (1 + rough) * np.exp(-rough)]
            self._shapes[name] = np.array([self._centred(matrix) for matrix in matrices])
        return self._shapes[name]

    def stack(self, components: Iterable[Component]) -> Floats:
        """Return one kernel for each component."""
        kernels = []
        for (cause, *other), shape in components:
            kernel = self.shapes(cause)[shape]
            kernels.append(kernel * self.shapes(other[0])[shape] if other else kernel)
        return np.reshape(kernels, (len(kernels), len(self.first)))

    def _centred(self, matrix: Floats) -> Floats:
        means = matrix.mean(axis=0)
        centred = (matrix - means - means[:, None] + means.mean())[self.first, self.second]
        return np.asarray(centred / centred[self.diagonal].mean())


@dataclass(frozen=True)
class _Fit:
    """The components' weights, and the noise variance, which each row divides by its precision.

    `fitted` and `expected` are the outer product of K⁻¹y, and K⁻¹. A component would raise the
    likelihood if its inner product with the first is larger than that with the second.
    """

    weights: dict[Component, float]
    noise: float
    precisions: Floats
    likelihood: float = -np.inf
    parameters: dict[Component, float] = field(default_factory=dict)
    fitted: Floats = field(default_factory=lambda: np.zeros(0))
    expected: Floats = field(default_factory=lambda: np.zeros(0))
    unexplained: float = 1.0

    @cached_property
    def causes(self) -> dict[str, float]:
        """The causes in use with their numbers of effective parameters, fewest first."""
        totals: dict[str, float] = {}
        for component, count in self.parameters.items():
            for name in component.causes:
                totals[name] = totals.get(name, 0.0) + count
        return {
            name: totals[name] for name in sorted(totals, key=totals.__getitem__) if name != SEED
        }


class _Selection:
    """The search for the causes of one `output` [n], which has mean 0 and variance 1."""

    def __init__(
        self, output: Floats, names: Sequence[str], kernels: Kernels, price: float
    ) -> None:
        self._output, self._names, self._kernels, self._price = output, names, kernels, price
        self._seed = [SEED] if kernels.varies(SEED) else []
        self.doubtful: dict[str, float] = {}

    def score(self, fit: _Fit) -> float:
        return fit.likelihood - self._price * len(fit.causes) - COMPONENT_COST * len(fit.weights)

    def first_fit(self) -> _Fit:
        """Fit many causes at once, since a small effect shows only once the large ones are in."""
        fit, names = _Fit({}, 0.1, np.ones(len(self._output))), self._names
        if len(names) > MAX_FIRST_CAUSES:
            names = self._promising_causes(self._fitted(fit))[:MAX_FIRST_CAUSES]
        return self._extended(fit, self._main_effects(names))

    def refine(self, fit: _Fit) -> _Fit:
        """Add promising causes and pairs and remove the needless, for as long as that helps."""
        best = self._pruned(self._extended(fit, self._promising_pairs(fit)))
        for _ in range(MAX_ROUNDS):
            causes = self._promising_causes(best)[:NEW_CAUSES]
            grown = self._extended(best, self._main_effects(causes) + self._promising_pairs(best))
            if grown.likelihood < best.likelihood + self._price / 2:
                break
            if self.score(pruned := self._pruned(grown)) <= self.score(best):
                break
            best = pruned
        return best

    def _pruned(self, fit: _Fit) -> _Fit:
        """Remove each cause that the others can do without, the weakest first."""
        if faint := {name for name, count in fit.causes.items() if count < FAINT}:
            fit = max(self._without(fit, faint), fit, key=self.score)
        for name in fit.causes:
            if name in fit.causes:
                without = self._without(fit, {name})
                if self.score(without) >= self.score(fit):
                    self.doubtful[name] = fit.likelihood - without.likelihood
                    fit = without
        return fit

    def _without(self, fit: _Fit, names: set[str]) -> _Fit:
        """Refit without some causes. The others get back every shape, to take their place."""
        kept = {c: weight for c, weight in fit.weights.items() if names.isdisjoint(c.causes)}
        others = self._main_effects([name for name in fit.causes if name not in names])
        return self._extended(replace(fit, weights=kept), others)

    def _main_effects(self, names: Sequence[str]) -> list[Component]:
        shapes = [Component((name,), shape) for name in names for shape in (LINE, SMOOTH, ROUGH)]
        return shapes + [Component((name,), LINE) for name in self._seed]

    def _promising_causes(self, fit: _Fit) -> list[str]:
        """Return the unused causes, from the one that best follows the residuals."""

        def promise(name: str) -> float:
            shapes = self._kernels.shapes(name)
            return float((shapes @ fit.fitted / np.maximum(shapes @ fit.expected, 1e-300)).max())

        return sorted((n for n in self._names if n not in fit.causes), key=promise, reverse=True)

    def _promising_pairs(self, fit: _Fit) -> list[Component]:
        """Return the interactions that best follow the residuals, among a few likely causes."""
        unused = self._promising_causes(fit)[: max(0, MAX_PAIRED - len(fit.causes))]
        names = sorted([*list(fit.causes)[-2 * MAX_PAIRED :], *unused, *self._seed])
        first, second = np.triu_indices(len(names), 1)
        # A pair that brings in a new cause has more to gain before it pays for itself.
        new = np.isin(names, unused).astype(float)
        pairs = []
        for shape in (LINE, SMOOTH) if len(names) > 1 else ():
            kernels = self._kernels.stack(Component((name,), shape) for name in names)
            fitted, expected = ((kernels * m) @ kernels.T for m in (fit.fitted, fit.expected))
            ratios = fitted[first, second] / np.maximum(expected[first, second], 1e-300)
            ratios /= 1 + 2 * (new[first] + new[second])
            best = [index for index in (-ratios).argsort()[:NEW_PAIRS] if ratios[index] > 1]
            pairs += [Component((names[first[i]], names[second[i]]), shape) for i in best]
        return pairs

    def _extended(self, fit: _Fit, components: Sequence[Component]) -> _Fit:
        """Refit with more components. They start at the size of what is still unexplained."""
        return self._fitted(
            replace(fit, weights=dict.fromkeys(components, fit.noise) | fit.weights)
        )

    def _fitted(self, fit: _Fit) -> _Fit:
        """Raise the likelihood by fixed-point steps, and drop the components that vanish."""
        kernels, components = self._kernels, list(fit.weights)
        stack, weights = kernels.stack(components), np.array([*fit.weights.values()])
        noise, precisions, before = fit.noise, fit.precisions, -np.inf
        for step in range(MAX_STEPS + 1):
            likelihood, solved, inverse = self._solve(weights @ stack, noise / precisions)
            likelihood += NOISE_FREEDOM / 2 * float((np.log(precisions) - precisions + 1).sum())
            fitted = solved[kernels.first] * solved[kernels.second] * kernels.multiplicity
            expected, diagonal = inverse * kernels.multiplicity, inverse[kernels.diagonal]
            traces = np.maximum(stack @ expected, 1e-300)
            if abs(likelihood - before) < CONVERGED or step == MAX_STEPS:
                break
            ratios, before, variances = stack @ fitted / traces, likelihood, noise / precisions
            weights = np.minimum(weights * ratios.clip(0.05, 20), 1e3)
            if not (alive := (weights * traces > NEGLIGIBLE) | (ratios > 1)).all():
                components = [c for c, stays in zip(components, alive, strict=True) if stays]
                stack, weights = stack[alive], weights[alive]
            squares = np.square(variances * solved) + variances * (1 - variances * diagonal)
            precisions = (NOISE_FREEDOM + 1) / (NOISE_FREEDOM + squares.clip(min=0) / noise)
            growth = (np.square(solved) @ variances) / (diagonal @ variances)
            noise = max(noise * float(np.clip(growth, 0.2, 20)), NOISE_FLOOR)
        return _Fit(
            dict(zip(components, weights.tolist(), strict=True)),
            noise,
            precisions,
            likelihood,
            dict(zip(components, (weights * traces).tolist(), strict=True)),
            fitted,
            expected,
            unexplained=float(np.square(solved / diagonal).mean()),
        )

    def _solve(self, signal: Floats, noises: Floats) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, K⁻¹y and K⁻¹. The constant term of K allows for any mean."""
        kernels = self._kernels
        lower = signal + 1
        lower[kernels.diagonal] += noises
        matrix = np.zeros((kernels.rows, kernels.rows), order="F")
        matrix[kernels.first, kernels.second] = lower
        factor = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)[0]
        solved = lapack.dpotrs(factor, self._output, lower=1)[0]
        likelihood = -float(self._output @ solved / 2 + np.log(factor.diagonal()).sum())
        inverse = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        return likelihood, solved, inverse[kernels.first, kernels.second]


def select_causes(
    output: Floats, names: Sequence[str], kernels: Kernels, candidates: int, *, rough: bool = False
) -> Relevance:
    """Return the causes among `names` of an `output` [n] that varies.

    Each cause is priced for `candidates` tests, so that scores with the same number compare. A
    `rough` selection tests no cause, and its score is the likelihood of them all.
    """
    names = [name for name in names if kernels.varies(name)]
    price, tried = float(np.log(candidates / FALSE_DISCOVERY_RATE)), []
    for scaled, log_jacobian in _scales(output):
        selection = _Selection(scaled, names, kernels, price)
        tried.append((selection, selection.first_fit(), log_jacobian))
    selection, fit, log_jacobian = max(tried, key=lambda entry: entry[1].likelihood + entry[2])
    fit = fit if rough else selection.refine(fit)
    return Relevance(
        [name for name in names if name in fit.causes],
        max(0.0, 1 - fit.unexplained),
        (fit.likelihood if rough else selection.score(fit)) + log_jacobian,
        {name: gain for name, gain in selection.doubtful.items() if name not in fit.causes},
    )


def _scales(output: Floats) -> list[tuple[Floats, float]]:
    """Return the output on each scale to try, with the log Jacobian that makes them comparable."""
    standard = _standardised(output[:, None])[:, 0]
    scales = [(standard, 0.0)]
    if abs(skewness := float((standard**3).mean())) > SKEWED:
        above = np.sign(skewness) * standard
        above -= above.min()
        # With this shift the least value is no outlier on the log scale.
        logs = np.log(above + max(float(np.quantile(above, 0.25)), 0.01 * above.mean()))
        log_jacobian = -float(logs.sum() + len(logs) * np.log(logs.std()))
        scales.append(((logs - logs.mean()) / logs.std(), log_jacobian))
    return scales


def _standardised(values: Floats) -> Floats:
    """Return the columns of `values` [n, k] that vary, with mean 0 and variance 1."""
    varying = values[:, np.ptp(values, axis=0) > 0]
    scaled = (varying - varying.min(axis=0)) / np.ptp(varying, axis=0)
    return np.asarray((scaled - scaled.mean(axis=0)) / scaled.std(axis=0))


def _tails_drawn_in(values: Floats) -> Floats:
    """Bend standard values [n, k] smoothly, so that a curve is finest where most rows lie."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    return np.asarray(np.arcsinh((values - middle) / np.maximum(high - low, 0.05)))
