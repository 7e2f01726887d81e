"""Finds the general shapes that best describe one output, when nobody has said how it arises.

Each shape is first fitted to all variables at once. Each set of like variables then takes the shape
that best explains what the others leave, and that mixture is fitted too. The sums are compared by
their evidence, which is the probability of each result given only the earlier ones.
"""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.space import Space
from simwright.core.steering import ReplicaScore
from simwright.core.variables import Choice, Integer, Permutation, Real, Subset
from simwright.tools.mechanisms.fit import Fit, Sample, finite, finite_slopes, fit_mechanism
from simwright.tools.mechanisms.shapes import (
    LEADING_PARAMETERS,
    LEVELS,
    SHAPES,
    Shape,
    ShapeSum,
    Term,
)
from simwright.tools.structured.process import Trend

# A fit's cost grows with the cube of its parameters, so the library is not tried on an output that
# depends on more coordinates than this.
MAX_COORDINATES = 32
# A comparison fits each sum from this many starts, for at most this many steps. Random starts have
# this share of the priors' deviations.
STARTS, STEPS, START_SPREAD = 2, 10, 0.7
# Between comparisons, each new result moves the best sum by this many steps.
UPDATE_STEPS = 2
# A shape whose log evidence lags by this much is not tried again until the rows have doubled.
HOPELESS = 12.0

# The name of the shape of each set of like variables.
Assignment = tuple[str, ...]
_BY_NAME: dict[str, Shape] = {shape.name: shape for shape in (*SHAPES, LEVELS)}


@dataclass
class _Candidate:
    """A sum's terms, its latest fit, and the number of rows at which it is next due."""

    terms: list[Term]
    parameters: Floats | None = None
    fit: Fit | None = None
    due: int = 0


class ShapeLibrary:
    """The sums of shapes for an output that depends on `columns`, with lower values better.

    `values` [n] are its first results, which set the scale of the priors.
    """

    def __init__(self, space: Space, columns: Indices, values: Floats) -> None:
        self.columns, self._space = columns, space
        self._groups, choices = like_variables(space, columns)
        self._levels = [Term(space, LEVELS, choices)] if choices else []
        self.scale = float(np.median(values) - values.min() or np.ptp(values) or 1.0)
        self._candidates: dict[Assignment, _Candidate] = {}
        self._uniform = [(shape.name,) * len(self._groups) for shape in SHAPES]
        self._best = self._uniform[0]

    @property
    def applies(self) -> bool:
        """Whether there are numeric variables to give shapes to, and not too many."""
        return bool(self._groups) and len(self.columns) <= MAX_COORDINATES

    @property
    def shapes(self) -> dict[str, str]:
        """The best sum's shape for each set of like variables."""
        return dict(zip(self._groups, self._best, strict=True))

    @property
    def coordinates(self) -> Floats:
        """The best sum's parameters."""
        parameters = self._candidates[self._best].parameters
        assert parameters is not None, "the best sum has been fitted"
        return parameters

    def start_from(self, earlier: ReplicaScore) -> None:
        """Let an earlier fit be one of the starts, if it was for the same variables."""
        if list(earlier.shapes) == list(self._groups):
            assignment = tuple(earlier.shapes.values())
            candidate = self._candidate(assignment)
            if len(earlier.coordinates) == LEADING_PARAMETERS + sum(
                term.size for term in candidate.terms
            ):
                candidate.parameters = np.array(earlier.coordinates)
                self._best, self.scale = assignment, earlier.scale

    def compare(self, sample: Sample, rows: int) -> Trend:
        """Fit the sums that are due after this many `rows`, and return the best one."""
        rng = np.random.default_rng(rows)
        due = [each for each in self._uniform if self._candidate(each).due <= rows]
        fits = {each: self._fit(each, sample, rng) for each in dict.fromkeys([self._best, *due])}
        self._best = max(fits, key=lambda each: fits[each].evidence)
        if len(self._groups) > 1 and (mixed := self._mix(list(fits), sample)) not in fits:
            fits[mixed] = self._fit(mixed, sample, None)
            self._best = max(fits, key=lambda each: fits[each].evidence)
        for each, fit in fits.items():
            if fit.evidence < fits[self._best].evidence - HOPELESS:
                self._candidates[each].due = 2 * rows
        return self._trend(sample)

    def update(self, sample: Sample) -> Trend:
        """Bring the best sum up to date with a few more results, and return it."""
        best = self._candidates[self._best]
        assert best.fit, "`compare` comes first"
        starts, mechanism = best.fit.parameters[None], self._sum(self._best, sample)
        best.fit = fit_mechanism(mechanism, sample, starts, UPDATE_STEPS, best.fit.noise)
        best.parameters = best.fit.parameters
        return self._trend(sample)

    def _candidate(self, assignment: Assignment) -> _Candidate:
        if assignment not in self._candidates:
            groups = list(self._groups.values())
            terms = [
                Term(self._space, _BY_NAME[name], [groups[index] for index in indices])
                for name, indices in _positions(assignment).items()
            ]
            self._candidates[assignment] = _Candidate([*terms, *self._levels])
        return self._candidates[assignment]

    def _sum(self, assignment: Assignment, sample: Sample) -> ShapeSum:
        best, terms = sample.values[0].argmin(), self._candidate(assignment).terms
        return ShapeSum(terms, self.scale, sample.points[best], sample.values[0, best])

    def _fit(self, assignment: Assignment, sample: Sample, rng: np.random.Generator | None) -> Fit:
        """Fit from the latest parameters and, with an `rng`, from the prior too."""
        candidate, mechanism = self._candidate(assignment), self._sum(assignment, sample)
        starts = np.zeros((STARTS if rng else 1, mechanism.size))
        if rng:
            starts[1:] = START_SPREAD * rng.standard_normal(starts[1:].shape)
        if candidate.parameters is not None:
            starts[-1] = candidate.parameters
        # Doubling the noise lets the fit leave a local optimum.
        noise = 2 * candidate.fit.noise if candidate.fit else None
        candidate.fit = fit_mechanism(mechanism, sample, starts, STEPS, noise)
        candidate.parameters = candidate.fit.parameters
        return candidate.fit

    def _mix(self, fitted: list[Assignment], sample: Sample) -> Assignment:
        """Give each set of like variables the fitted curve that best replaces the best sum's."""
        pieces = [self._pieces(assignment, sample) for assignment in fitted]
        own, best = pieces[fitted.index(self._best)], self._sum(self._best, sample)
        predicted = best.values(sample.points, self.coordinates[None])
        residuals, chosen = sample.residuals(predicted)[0, 0], []
        for index, group in enumerate(self._groups.values()):
            # A curve may be stretched and tilted, since it was fitted beside other shapes.
            lines = np.column_stack([np.ones(len(residuals)), sample.points[:, group]])
            errors = []
            for piece in pieces:
                columns = np.column_stack([own[index][0], piece[index][0], lines])
                design = sample.sensitivities(predicted, columns)[0, 0]
                target, others = residuals + design[:, 0], design[:, 1:]
                weights = np.linalg.lstsq(others, target, rcond=None)[0]
                errors.append(np.abs(target - others @ weights).sum())
            chosen.append(int(np.argmin(errors)))
        mixed = tuple(fitted[source][index] for index, source in enumerate(chosen))
        if mixed not in fitted:
            matrices = [pieces[source][index][1] for index, source in enumerate(chosen)]
            blocks = [
                np.hstack([matrices[i] for i in at]).ravel() for at in _positions(mixed).values()
            ]
            levels = self.coordinates[best.blocks[-1]] if self._levels else np.zeros(0)
            self._candidate(mixed).parameters = np.concatenate(
                [self.coordinates[:LEADING_PARAMETERS], *blocks, levels]
            )
        return mixed

    def _pieces(self, assignment: Assignment, sample: Sample) -> dict[int, tuple[Floats, Floats]]:
        """Return each set of like variables' fitted curve [n], and its matrix of parameters."""
        mechanism, parameters = (
            self._sum(assignment, sample),
            self._candidate(assignment).parameters,
        )
        assert parameters is not None, "the sum has been fitted"
        pieces = {}
        terms = zip(
            mechanism.terms, mechanism.blocks, _positions(assignment).values(), strict=False
        )
        for term, block, indices in terms:
            curves = self.scale * term.curves(sample.points, parameters[None, block])[0]
            firsts = np.cumsum([0, *map(len, term.groups)])[:-1]
            sums = finite(np.add.reduceat(curves, firsts, axis=1)).T
            for index, *piece in zip(indices, sums, term.by_group(parameters[block]), strict=True):
                pieces[index] = piece[0], piece[1]
        return pieces

    def _trend(self, sample: Sample) -> Trend:
        mechanism, parameters = self._sum(self._best, sample), self.coordinates

        def trend(points: Floats) -> tuple[Floats, Floats, Floats]:
            with np.errstate(all="ignore"):
                values, derivatives = mechanism.linearise(points, parameters[None])
            features = finite_slopes(derivatives[0, 0])
            return finite(values[0, 0]), -features @ parameters, features

        return trend


def like_variables(space: Space, columns: Indices) -> tuple[dict[str, Indices], list[Indices]]:
    """Return the sets of like numeric coordinates by their variables' names, and the choices.

    Variables are alike if their names differ only in digits, or else if they have one type and
    range. The parts of shares are alike too. Permutations and subsets count as choices.
    """
    stems = Counter(re.sub(r"\d+", "", name) for name in space.variables)
    sets: dict[object, list[str]] = {}
    choices = []
    for name, variable in space.variables.items():
        if space.slices[name].start not in columns:
            continue
        stem = re.sub(r"\d+", "", name)
        if isinstance(variable, Choice | Permutation | Subset):
            choices.append(np.r_[space.slices[name]])
        elif stems[stem] == 1 and isinstance(variable, Real | Integer):
            sets.setdefault((type(variable), variable.low, variable.high, variable.log), []).append(
                name
            )
        else:
            sets.setdefault(stem, []).append(name)
    groups = {
        ", ".join(names): np.concatenate([np.r_[space.slices[name]] for name in names])
        for names in sets.values()
    }
    return groups, choices


def _positions(assignment: Assignment) -> dict[str, list[int]]:
    """Return the sets of like variables that have each shape."""
    return {
        name: [index for index, other in enumerate(assignment) if other == name]
        for name in dict.fromkeys(assignment)
    }
