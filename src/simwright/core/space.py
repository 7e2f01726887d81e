"""The designs that may be simulated, and the unit cube in which methods search for them.

A *point* is a design encoded as a vector in [0, 1], so that near points are similar designs.

- A real or an integer has one coordinate, and so has an ordered choice, for its value's rank. The
  values of a discrete one divide [0, 1] into equal cells.
- Shares have one coordinate per part, and an unordered choice has one per value (one-hot).
- A permutation has one per item, for its position. The distance of two orders is then Spearman's.
- A subset has one per item, which is 1 if it is chosen. Their distance is then Hamming's.
- An absent variable's coordinates are fixed at their middle, so they never tell designs apart.

A point is *valid* if it encodes a design that meets the constraints.
"""

import contextlib
import dataclasses
import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.conditions import (
    BINDING_TOLERANCE,
    Condition,
    NonlinearConstraint,
    Predicate,
    Quantities,
    Verdicts,
    owners_of,
    quantity_names,
    read_presence,
)
from simwright.core.constraints import CHOICE_ADVICE, Constraint
from simwright.core.errors import InputError, suggest
from simwright.core.expressions.operations import Array
from simwright.core.nonlinear_region import POPULATION, NonlinearRegion, conflicting, extreme_draws
from simwright.core.region import Region
from simwright.core.variables import (
    STEP_TOLERANCE,
    Choice,
    Design,
    Integer,
    LabelledChoice,
    Permutation,
    Real,
    Shares,
    Subset,
    Text,
    TextVariable,
    Variable,
    checked_value,
    typed_value,
    value_at,
)

# A discrete space with at most this many designs is enumerated.
MAX_LISTED_DESIGNS = 20_000
# A random point that breaks a nonlinear constraint is drawn again this often, and then repaired.
_REDRAWS = 10
# A double holds this many digits exactly.
_MAX_DIGITS = 15


class Space:
    """Variables, and the constraints that hold for every simulated design.

    Attributes:
        constraints: The linear constraints.
        nonlinear: All the others.
        missing_predicates: The labels of a stored run's functions that it has not been given again.
            Such a space can describe the run, but cannot tell which designs may be simulated.
        presence: The `when` of each conditional variable, after those of the variables it names.
    """

    nonlinear: Sequence[NonlinearConstraint] = ()
    missing_predicates: Sequence[str] = ()
    presence: Mapping[str, Condition] = MappingProxyType({})

    def __init__(
        self,
        variables: Mapping[str, Variable | Text],
        constraints: Sequence[Constraint] = (),
        nonlinear: Sequence[NonlinearConstraint] = (),
        *,
        missing_predicates: Sequence[str] = (),
        example: Mapping[str, Any] | None = None,
    ) -> None:
        """Raise `InputError` if no design is allowed. An `example` may help to find one."""
        self.variables: dict[str, Variable] = {
            name: v.as_variable() if isinstance(v, Text) else v for name, v in variables.items()
        }
        self.missing_predicates = missing_predicates
        self.constraints = tuple(constraints)
        self.nonlinear = tuple(
            part for c in nonlinear for part in (c.parts() if isinstance(c, Condition) else [c])
        )
        self.presence = read_presence(self.variables)
        self.slices: dict[str, slice] = {}
        self._slices_by_type: dict[tuple[type, ...], list[slice]] = {}
        axes: list[tuple[float, float, float, bool]] = []
        for name, variable in self.variables.items():
            start = len(axes)
            axes += _axes(variable)
            self.slices[name] = slice(start, len(axes))
        self.dimension = len(axes)
        low, high, step, self._log = (np.array(column) for column in zip(*axes, strict=True))
        self._any_log = bool(self._log.any())
        self.one_hots = [self.slices[n] for n, v in self.variables.items() if _is_one_hot(v)]
        # Flags [d] for the coordinates of unordered choices, permutations and subsets, along which
        # there is no small move, and for the other discrete coordinates.
        self.is_combinatorial = np.repeat(
            [
                _is_one_hot(v) or isinstance(v, Permutation | Subset)
                for v in self.variables.values()
            ],
            self.widths,
        )
        self.is_integer = (step > 0) & ~self.is_combinatorial
        cell = self.is_integer * step / 2
        self._origin = self._warp(low - cell)
        self._width = np.where(high + cell > low, self._warp(high + cell) - self._origin, 1.0)
        self.region = self._region(low, high, step)
        if self.constraints and not len(self._feasible_points):
            raise InputError(self._infeasibility_message())
        if self.nonlinear:
            self._known_points = self._find_valid_points(example)

    def slices_of(self, *types: type) -> Sequence[slice]:
        """Return the coordinates of each variable of the given types."""
        if types not in self._slices_by_type:
            names = (name for name, v in self.variables.items() if isinstance(v, types))
            self._slices_by_type[types] = [self.slices[name] for name in names]
        return self._slices_by_type[types]

    @cached_property
    def widths(self) -> Indices:
        """The number of coordinates of each variable."""
        return np.array([columns.stop - columns.start for columns in self.slices.values()])

    @cached_property
    def columns(self) -> list[str]:
        """A design's columns in a table. Shares have one per part, such as `rooms.adult`."""
        return table_columns(self.variables)

    @cached_property
    def sizes(self) -> Indices:
        """The number of decisions in each variable: one, or one for each of its items."""
        has_items = [isinstance(v, Permutation | Subset) for v in self.variables.values()]
        return np.where(has_items, self.widths, 1)

    @cached_property
    def size(self) -> int:
        """The number of decisions in a design."""
        return int(self.sizes.sum())

    def flatten(self, design: Design) -> dict[str, Any]:
        """Return a design's values by table column. A list is JSON, and what is absent is None."""
        flat: dict[str, Any] = {}
        for name, variable in self.variables.items():
            if name in self.presence and name not in design:
                flat |= dict.fromkeys(table_columns({name: variable}))
            elif isinstance(variable, Shares):
                flat |= {f"{name}.{part}": design[name][part] for part in variable.parts}
            elif isinstance(variable, Permutation | Subset):
                flat[name] = json.dumps(design[name], ensure_ascii=False)
            else:
                flat[name] = design[name]
        return flat

    def encode(self, designs: Sequence[Design]) -> Floats:
        """Return designs as points [n, d]. A design out of bounds falls outside the cube."""
        return self.to_points(self._values(designs))

    def decode(self, point: Floats) -> Design:
        """Return the design at a valid point [d]."""
        return self._designs(self._exact_values(point[None]))[0]

    def quantities(self, points: Floats) -> dict[str, Array]:
        """Return the value [...] of each quantity at points [..., d]. An absent one is 0."""
        values = self._quantities(self.to_values(points))
        if self.presence:
            rows = self._exact_values(points.reshape(-1, self.dimension))
            for name, absent in self._with_absences(rows).absent.items():
                values[name] = np.where(absent.reshape(points.shape[:-1]), 0.0, values[name])
        return values

    def absent(self, points: Floats) -> Flags:
        """Return flags [..., d] for the coordinates of the variables that are absent at points."""
        flags = np.zeros(points.shape, dtype=bool)
        if self.presence:
            rows = self._exact_values(points.reshape(-1, self.dimension))
            for name, absent in self._absent_variables(rows).items():
                flags.reshape(rows.shape)[absent, self.slices[name]] = True
        return flags

    def to_values(self, points: Floats) -> Floats:
        """Convert points [..., d] to the variables' units."""
        values: Floats = self._origin + points * self._width
        if self._any_log:
            values[..., self._log] = np.exp(values[..., self._log])
        return values

    def to_points(self, values: Floats) -> Floats:
        """Convert values [..., d] in the variables' units to points."""
        return np.asarray((self._warp(values) - self._origin) / self._width)

    def repair(self, points: Floats) -> tuple[Floats, Flags]:
        """Move points [..., d] to nearby valid ones, quickly. Also return flags for success."""
        repair = self._nonlinear_region.repair if self.nonlinear else self._settle
        repaired, met = repair(points.reshape(-1, self.dimension))
        return repaired.reshape(points.shape), met.reshape(points.shape[:-1])

    def snap(self, points: Floats, *, quick: bool = False) -> Floats:
        """Return valid points near `points` [..., d]. Unlike `repair`, this always succeeds.

        Where repair fails it uses the solver or, if `quick`, the nearest of some known valid
        points.
        """
        repaired, met = self.repair(points)
        if self.nonlinear:
            lost = points[~met].clip(0, 1)
            repaired[~met] = self._nonlinear_region.towards(self._known_points, lost)
            return repaired
        for index in map(tuple, np.argwhere(~met)):
            point = np.clip(points[index], 0, 1)
            solved = None if quick else self.region.nearest(self.to_values(point))
            if solved is None and not quick:
                solved = self.region.nearest(self.to_values(point), exhaustive=True)
            if solved is None:
                repaired[index] = self._feasible_points[
                    np.square(self._feasible_points - point).sum(1).argmin()
                ]
            else:
                repaired[index] = self._without_absent(self.to_points(solved))
        return repaired

    def nearest(self, design: Design) -> Design:
        """Return an allowed design near one that may be out of bounds or break a constraint."""
        return self.decode(self.snap(self.encode([design]))[0])

    def middle(self) -> Design:
        """Return an allowed design near the middle of every range."""
        return self.decode(self.snap(np.full((1, self.dimension), 0.5))[0])

    def completed(self, design: Design) -> Design:
        """Return a changed design, in which each variable that now applies has some value."""
        if not self.presence:
            return design
        middle = self.region.repair(self._placeholders[None])[0]
        return self.well_formed(self._design(self._tidied(middle)[0]) | design)

    def spread(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        """Spread uniform draws [..., d] over the feasible region. The result still needs repair.

        Repair alone would leave every infeasible draw on the boundary. So one that breaks a
        nonlinear constraint is drawn again, and one that breaks a linear one is pulled inwards.
        """
        points = self._spread(uniform, rng)
        if self.nonlinear:
            rows = points.reshape(-1, self.dimension)
            todo = np.arange(len(rows))
            for _ in range(_REDRAWS):
                todo = todo[~self._judge(self._settle(rows[todo])[0]).met.all(axis=1)]
                if not len(todo):
                    break
                rows[todo] = self._spread(rng.random((len(todo), self.dimension)), rng)
        return points

    def _spread(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        """Make shares flat Dirichlet draws, and give each size of a subset the same chance.

        A draw that breaks a linear constraint moves to a depth that is uniform over a cone.
        """
        points = uniform.copy()
        for columns, sizes in self.region.subsets:
            block = points[..., columns]
            size = rng.integers(sizes[0], sizes[-1] + 1, (*block.shape[:-1], 1))
            chosen = (-block).argsort(axis=-1).argsort(axis=-1) < size
            block[:] = (block + chosen) / 2
        for columns in self.slices_of(Shares):
            gaps = -np.log(np.clip(points[..., columns], 1e-12, 1 - 1e-12))
            points[..., columns] = gaps / gaps.sum(axis=-1, keepdims=True)
        if not self.constraints:
            return points
        outside = ~self.region.contains(self.to_values(points))
        edge = self.to_values(self._settle(points[outside])[0])
        pulled = np.asarray(self.region.rows.any(axis=0))
        for columns in self.one_hots:
            pulled[columns] = False
        depth = rng.random((len(edge), 1)) ** (1 / max(1, pulled.sum()))
        centre = self.to_values(self._feasible_points).mean(axis=0)
        points[outside] = self.to_points(np.where(pulled, centre + depth * (edge - centre), edge))
        return points

    def sample(self, rng: np.random.Generator, *shape: int) -> Floats:
        """Draw valid points [*shape, d] at random."""
        return self.snap(self.spread(rng.random((*shape, self.dimension)), rng))

    def allows(self, designs: Sequence[Design]) -> Flags:
        """Return which well-formed designs are within the bounds and meet the constraints."""
        values = self._values(designs)
        inside = np.asarray(((values >= self.region.low) & (values <= self.region.high)).all(1))
        for columns in self.one_hots:
            inside &= values[:, columns].any(axis=1)
        absences = self._absent_variables(values)
        for name, absent in absences.items():
            inside &= absent != np.array([name in design for design in designs], dtype=bool)
        for name, variable in self.variables.items():
            block = values[:, self.slices[name]]
            if isinstance(variable, Subset):
                inside &= np.isin(block.sum(axis=1), variable.sizes) | absences.get(name, False)
            elif isinstance(variable, Real | Integer) and variable.step:
                steps = (block[:, 0] - variable.low) / variable.step
                tolerance = STEP_TOLERANCE if isinstance(variable, Real) else 0.0
                inside &= (np.abs(steps - steps.round()) <= tolerance) | absences.get(name, False)
        if self.nonlinear:
            kept = [design for design, keep in zip(designs, inside, strict=True) if keep]
            inside[inside] = self._verdicts(values[inside], lambda: kept).met.all(axis=1)
        return np.asarray(inside & self.region.contains(values))

    def can_place(self, design: Design) -> bool:
        """Return whether a design from a wider space can be encoded, even outside the cube."""
        return all(
            design[name] in variable.values if isinstance(variable, Choice) else design[name] > 0
            for name, variable in self.variables.items()
            if name in design and (isinstance(variable, Choice) or getattr(variable, "log", False))
            if name not in self.texts
        )

    def checked(self, design: Mapping[str, Any]) -> Design:
        """Return a design with its values converted. Raise `InputError` if it is not allowed."""
        converted = self._converted(design, checked_value)
        broken = self.region.violations(self._values([converted]))[0]
        if broken.any():
            raise InputError(f"it breaks {self.constraints[int(broken.argmax())].text!r}.")
        self.check_nonlinear(converted)
        return converted

    def broken_constraints(self, designs: Sequence[Design]) -> list[list[str]]:
        """Return, for each well-formed design, the text of each constraint that it breaks."""
        values = self._values(designs)
        broken = [self.region.violations(values) > 0, ~self._verdicts(values, lambda: designs).met]
        texts = [constraint.text for constraint in (*self.constraints, *self.nonlinear)]
        return [[texts[index] for index in np.flatnonzero(row)] for row in np.hstack(broken)]

    def check_nonlinear(self, design: Design) -> None:
        """Raise `InputError` if a well-formed design breaks a nonlinear constraint."""
        if self.nonlinear:
            met = self._verdicts(self._values([design]), lambda: [design]).met[0]
            if not met.all():
                raise InputError(f"it breaks {self.nonlinear[int(met.argmin())].text!r}.")

    def binding(self, design: Design) -> list[str]:
        """Return the text of each comparison among the constraints whose two sides are equal."""
        values, texts = self._values([design]), []
        for constraint, total in zip(self.constraints, self.region.rows @ values[0], strict=True):
            if abs(total - constraint.bound) <= BINDING_TOLERANCE * max(1, abs(constraint.bound)):
                texts.append(constraint.text)
        quantities = self._with_absences(values)
        texts += [
            each.text
            for each in self.nonlinear
            if isinstance(each, Condition) and each.binds(quantities)[0]
        ]
        return list(dict.fromkeys(texts))

    def well_formed(self, design: Mapping[str, Any]) -> Design:
        """Return a design with its values converted, ignoring the bounds and the constraints.

        A choice may have a value that has a label but is not offered. Raise `InputError` if a name
        or a type is wrong.
        """
        return self._converted(design, typed_value)

    def applicable(self, value_of: Callable[[str], Any]) -> Design:
        """Return the design whose values `value_of` gives. It is not asked for absent ones."""
        design = {name: value_of(name) for name in self.variables if name not in self.presence}
        if not self.presence:
            return design
        for name in self.presence:
            if not self._absent_variables(self._values([design]), until=name)[name][0]:
                design[name] = value_of(name)
        return {name: design[name] for name in self.variables if name in design}

    def _converted(
        self, design: Mapping[str, Any], convert: Callable[[str, Variable, Any], Any]
    ) -> Design:
        """Convert the value of each variable that applies, and leave out any other."""
        for name in design:
            if name not in self.variables:
                raise InputError(f"{name!r} is not a variable. {suggest(name, self.variables)}")
        if missing := [n for n in self.variables if n not in design and n not in self.presence]:
            raise InputError(f"it has no value for {', '.join(missing)}. Give every variable.")

        def value_of(name: str) -> Any:
            if name not in design:
                when = self.presence[name].text
                raise InputError(f"it has no value for {name}, which applies when {when}.")
            return convert(name, self.variables[name], design[name])

        return self.applicable(value_of)

    @cached_property
    def texts(self) -> dict[str, Text]:
        """The text variables. All wordings of one are at the same point."""
        return {name: v.text for name, v in self.variables.items() if isinstance(v, TextVariable)}

    @cached_property
    def labelled(self) -> dict[str, LabelledChoice]:
        """The choices for which designs hold labels in place of the user's values."""
        return {name: v for name, v in self.variables.items() if isinstance(v, LabelledChoice)}

    @property
    def converts_designs(self) -> bool:
        """Whether `as_written` may change a design."""
        return bool(self.labelled)

    def as_written(self, design: Design) -> Design:
        """Return a design for the user's code, with each label replaced by its value."""
        labelled = self.labelled
        return {n: labelled[n].written(v) if n in labelled else v for n, v in design.items()}

    def as_json(self, design: Design) -> Design:
        """Return the same as `as_written`, but with lists for tuples and values for enums."""
        labelled = self.labelled
        return {n: labelled[n].plain(v) if n in labelled else v for n, v in design.items()}

    @cached_property
    def grid(self) -> Floats | None:
        """Every valid point, if the variables are all discrete and few enough to list."""
        count = 1
        for variable in self.variables.values():
            count *= _count_values(variable)
            if not 0 < count <= MAX_LISTED_DESIGNS:
                return None
        combinations = itertools.product(*map(_all_values, self.variables.values()))
        designs = [dict(zip(self.variables, values, strict=True)) for values in combinations]
        if self.presence:
            designs = list({str(d): d for d in self._designs(self._values(designs))}.values())
        return self.encode(designs)[self.allows(designs)]

    def coefficients(self, terms: Mapping[str, float]) -> Floats:
        """Return a linear form over table columns as a row [d], in the variables' units."""
        row = np.zeros(self.dimension)
        for name, variable in self.variables.items():
            if isinstance(variable, Shares):
                row[self.slices[name]] = [terms.get(f"{name}.{p}", 0.0) for p in variable.parts]
            elif name in terms and isinstance(variable, Choice):
                if any(isinstance(value, str) for value in variable.values):
                    raise InputError(
                        f"a constraint uses {name!r}, whose values are text or are not all "
                        f"numbers. Only numbers can be added and compared. {CHOICE_ADVICE}"
                    )
                row[self.slices[name]] = terms[name] * np.array(variable.values, dtype=float)
            else:
                row[self.slices[name]] = terms.get(name, 0.0)
        return row

    @cached_property
    def _feasible_points(self) -> Floats:
        """Some valid points, whose mean lies inside the region. Empty if the region is."""
        draws = np.random.default_rng(0).random((64, self.dimension))
        # Repaired draws may all lie on one face, so half start at a row's slackest corner.
        slack = np.resize(self.region.rows, draws[::2].shape)
        draws[::2] = np.where(slack == 0, draws[::2], slack < 0)
        points, met = self._settle(draws)
        if met.any():
            return np.asarray(points[met])
        solved = self.region.nearest((self.region.low + self.region.high) / 2, exhaustive=True)
        return points[:0] if solved is None else self._without_absent(self.to_points(solved[None]))

    def _settle(self, points: Floats) -> tuple[Floats, Flags]:
        """Do all of `repair` for points [n, d], apart from the nonlinear constraints."""
        values, met = self.region.repair(self.to_values(points.clip(0, 1)))
        return self._without_absent(self.to_points(values)), met

    # Conditions and nonlinear constraints. `values` are [n, d], in the variables' units.

    @cached_property
    def _placeholders(self) -> Floats:
        """The values [d] that stand for absent variables."""
        middle = np.full(self.dimension, 0.5)
        for columns in (*self.one_hots, *self.slices_of(Shares)):
            middle[columns] = 1 / (columns.stop - columns.start)
        return self.to_values(middle).clip(self.region.low, self.region.high)

    def _without_absent(self, points: Floats) -> Floats:
        if not self.presence:
            return points
        return np.where(self.absent(points), self.to_points(self._placeholders), points)

    def _quantities(self, values: Floats) -> dict[str, Array]:
        by_column, found = np.moveaxis(values, -1, 0), dict[str, Array]()
        for name, variable in self.variables.items():
            block = by_column[self.slices[name]]
            if isinstance(variable, Choice):
                has_text = any(isinstance(value, str) for value in variable.values)
                # The last entry stands for a baseline's value that is not offered.
                options = np.array([*variable.values, math.nan], object if has_text else float)
                if variable.ordered:
                    index = np.rint(block[0]).astype(int).clip(-1, len(variable.values) - 1)
                else:
                    index = np.where(block.any(axis=0), block.argmax(axis=0), -1)
                found[name] = options[index]
            else:
                total = [block.sum(axis=0)] if isinstance(variable, Subset) else []
                found.update(zip(quantity_names(name, variable), [*block, *total], strict=True))
        return found

    def _with_absences(self, values: Floats, until: str | None = None) -> Quantities:
        absent: dict[str, Flags] = {}
        quantities = Quantities(len(values), self._quantities(values), absent)
        for name, when in self.presence.items():
            missing = ~when.judge(quantities, undecided=False).met
            absent |= dict.fromkeys(quantity_names(name, self.variables[name]), missing)
            if name == until:
                break
        return quantities

    def _absent_variables(self, values: Floats, until: str | None = None) -> dict[str, Flags]:
        """Return flags [n] for each conditional variable, or for those up to `until`."""
        absent = self._with_absences(values, until).absent if self.presence else {}
        return {self._owners[quantity]: flags for quantity, flags in absent.items()}

    @cached_property
    def _owners(self) -> dict[str, str]:
        return owners_of(self.variables)

    def _judge(self, points: Floats) -> Verdicts:
        values = self._exact_values(points)
        return self._verdicts(values, lambda: self._designs(values))

    def _verdicts(self, values: Floats, designs: Callable[[], Sequence[Design]]) -> Verdicts:
        """Return the verdicts [n, k] of the nonlinear constraints."""
        shape, quantities = (len(values), len(self.nonlinear)), self._with_absences(values)
        met, residuals = np.ones(shape, dtype=bool), np.ones(shape)
        listed = designs() if any(isinstance(c, Predicate) for c in self.nonlinear) else []
        for index, constraint in enumerate(self.nonlinear):
            if isinstance(constraint, Predicate):
                met[:, index] = [constraint.allows(self.for_user(design)) for design in listed]
            else:
                met[:, index], residuals[:, index] = constraint.judge(quantities)
        return Verdicts(met, residuals)

    def for_user(self, design: Design) -> Design:
        """Return a copy of `as_written` that the user's code may change."""
        copied = {n: v.copy() if isinstance(v, list | dict) else v for n, v in design.items()}
        return self.as_written(copied) if self.converts_designs else copied

    @cached_property
    def _nonlinear_region(self) -> NonlinearRegion:
        named = np.zeros(self.dimension, dtype=bool)
        for constraint in self.nonlinear:
            for quantity in constraint.names if isinstance(constraint, Condition) else ():
                named[self.slices[self._owners[quantity]]] = True
        continuous = named & ~self.region.whole & (self.region.high > self.region.low)
        # Any condition may decide whether a named variable is present, and a function sees all.
        used = named | self.region.rows.any(axis=0)
        for quantity in (name for when in self.presence.values() for name in when.names):
            used[self.slices[self._owners[quantity]]] = True
        for columns in self.slices_of(Shares, Choice):
            used[columns] = used[columns].any()
        used |= any(isinstance(constraint, Predicate) for constraint in self.nonlinear)
        return NonlinearRegion(self._judge, self._settle, np.flatnonzero(continuous), ~used)

    def _find_valid_points(self, example: Mapping[str, Any] | None) -> Floats:
        """Return some valid points. Raise `InputError` if there are none, or a predicate fails."""
        rng = np.random.default_rng(0)
        draws = self._settle(self._spread(rng.random((POPULATION, self.dimension)), rng))[0]
        if self.constraints:
            draws = np.vstack([draws, self._feasible_points])
        for constraint in self.nonlinear:
            if isinstance(constraint, Predicate):
                for design in self._designs(self._exact_values(draws)):
                    constraint.check(self.for_user(design))
        draws = np.vstack([draws, extreme_draws(self.dimension, rng)])
        points, met = self._nonlinear_region.search(draws)
        if not len(points) and self.grid is not None:
            points = self.grid[:POPULATION]
        elif not len(points) and example:
            # A fault in the example is reported where the study's baseline is read.
            with contextlib.suppress(InputError):
                points = self._nonlinear_region.search(self.encode([self.well_formed(example)]))[0]
        if len(points):
            return points
        blamed = [self.nonlinear[index] for index in conflicting(met)]
        texts = [constraint.text for constraint in blamed]
        if self.constraints and _can_be_met(self.variables, blamed):
            texts += [constraint.text for constraint in self.constraints]
        if self.grid is not None:
            raise InputError(_no_design_message("meets", texts))
        raise InputError(
            f"{_no_design_message('could be found that meets', texts)} If such designs exist but "
            "are rare, give one as the baseline."
        )

    def _warp(self, values: Floats) -> Floats:
        if not self._any_log:
            return values
        warped = np.array(values, dtype=float)
        warped[..., self._log] = np.log(np.maximum(warped[..., self._log], 1e-300))
        return warped

    # Between designs and values [n, d]

    def _values(self, designs: Sequence[Design]) -> Floats:
        if self.presence or self.slices_of(Choice, Shares, Permutation, Subset):
            rows = [list(self._coordinates(design)) for design in designs]
        else:
            rows = [[design[name] for name in self.variables] for design in designs]
        return np.array(rows, dtype=float).reshape(len(designs), self.dimension)

    def _coordinates(self, design: Design) -> Iterator[float]:
        for name, variable in self.variables.items():
            if name in self.presence and name not in design:
                yield from self._placeholders[self.slices[name]]
            elif isinstance(variable, TextVariable):
                yield 1
            elif isinstance(variable, Choice) and variable.ordered:
                yield variable.values.index(design[name]) if design[name] in variable.values else -1
            elif isinstance(variable, Choice):
                yield from (value == design[name] for value in variable.values)
            elif isinstance(variable, Shares):
                yield from (design[name][part] for part in variable.parts)
            elif isinstance(variable, Permutation):
                positions = {item: position for position, item in enumerate(design[name], 1)}
                yield from (positions[item] for item in variable.items)
            elif isinstance(variable, Subset):
                yield from map(set(design[name]).__contains__, variable.items)
            else:
                yield design[name]

    def _exact_values(self, points: Floats) -> Floats:
        """Return the values that the designs at these valid points have, to the last digit."""
        region = self.region
        values = self.to_values(points).clip(region.low, region.high)
        rounded = region.rounded(values)
        for columns in self.one_hots:
            rounded[:, columns] = values[:, columns]
        return self._tidied(rounded)

    def _tidied(self, values: Floats) -> Floats:
        """Round each real that has a step to the step's decimals, in place."""
        for column, decimals in self._decimals.items():
            values[:, column] = values[:, column].round(decimals) + 0.0
        return values

    @cached_property
    def _decimals(self) -> dict[int, int]:
        found = {}
        for name, variable in self.variables.items():
            if isinstance(variable, Real) and variable.step:
                exponents = (
                    Decimal(repr(x)).as_tuple().exponent for x in (variable.low, variable.step)
                )
                decimals = -min(map(int, exponents))
                if (
                    decimals + math.log10(max(-variable.low, variable.high, variable.step))
                    < _MAX_DIGITS
                ):
                    found[self.slices[name].start] = decimals
        return found

    def _designs(self, values: Floats) -> list[Design]:
        designs = [self._design(row) for row in values]
        for name, absent in self._absent_variables(values).items():
            for index in np.flatnonzero(absent):
                del designs[index][name]
        return designs

    def _design(self, row: Floats) -> Design:
        """Return the value of every variable, whether or not it applies."""
        design: Design = {}
        for name, variable in self.variables.items():
            block = row[self.slices[name]]
            if isinstance(variable, Choice):
                design[name] = variable.values[
                    int(block[0] if variable.ordered else block.argmax())
                ]
            elif isinstance(variable, Shares):
                design[name] = dict(zip(variable.parts, block.tolist(), strict=True))
            elif isinstance(variable, Permutation):
                design[name] = [variable.items[i] for i in block.argsort(kind="stable").tolist()]
            elif isinstance(variable, Subset):
                design[name] = list(itertools.compress(variable.items, block > 0.5))
            else:
                design[name] = round(block[0]) if isinstance(variable, Integer) else float(block[0])
        return design

    def _region(self, low: Floats, high: Floats, step: Floats) -> Region:
        rows = np.array([self.coefficients(c.terms) for c in self.constraints])
        rows = rows.reshape(len(self.constraints), self.dimension)
        bounds = np.array([c.bound for c in self.constraints], dtype=float)
        equal = np.array([c.sense == "==" for c in self.constraints], dtype=bool)
        whole, shares = step > 0, self.slices_of(Shares)
        region = Region(
            low,
            high,
            whole,
            self._log,
            shares,
            self.one_hots,
            rows,
            bounds,
            equal,
            step=np.where(whole, step, 1.0),
            orders=self.slices_of(Permutation),
            subsets=[
                (self.slices[n], v.sizes)
                for n, v in self.variables.items()
                if isinstance(v, Subset)
            ],
        )
        # Replace each strict bound by a non-strict one just inside it.
        strict = np.array([c.sense == "<" for c in self.constraints], dtype=bool)
        steps = np.abs(rows * np.where(whole | self._log, np.abs(low) + whole, high - low))
        margins = 1e-9 * np.maximum(steps.max(axis=1, initial=0.0), np.abs(bounds))
        inside = np.where(region.exact, np.ceil(bounds) - 1, bounds - margins)
        return dataclasses.replace(region, bounds=np.where(strict, inside, bounds))

    def _infeasibility_message(self) -> str:
        """Return a message that names a minimal set of constraints that no design can meet."""
        region, needed = self.region, list(range(len(self.constraints)))
        for index in list(needed):
            rest = [other for other in needed if other != index]
            relaxed = dataclasses.replace(
                region, rows=region.rows[rest], bounds=region.bounds[rest], equal=region.equal[rest]
            )
            if rest and relaxed.nearest(region.low, exhaustive=True) is None:
                needed = rest
        return _no_design_message("meets", [self.constraints[index].text for index in needed])


def _no_design_message(verb: str, texts: Sequence[str]) -> str:
    listed = " and ".join(dict.fromkeys(map(repr, texts)))
    return (
        f"constraints: no design within the variables' bounds {verb} {listed}. "
        "Loosen a constraint or widen a bound."
    )


def _can_be_met(
    variables: Mapping[str, Variable], nonlinear: Sequence[NonlinearConstraint]
) -> bool:
    try:
        Space(variables, nonlinear=nonlinear)
    except InputError:
        return False
    return True


def table_columns(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names by which tables and constraints refer to these variables."""
    return [
        column
        for name, v in variables.items()
        for column in ([f"{name}.{part}" for part in v.parts] if isinstance(v, Shares) else [name])
    ]


def _is_one_hot(variable: Variable) -> bool:
    return isinstance(variable, Choice) and not variable.ordered


def _axes(variable: Variable) -> list[tuple[float, float, float, bool]]:
    """Return (low, high, step or 0, is log-scaled) for each of a variable's coordinates."""
    if isinstance(variable, Choice) and variable.ordered:
        return [(0.0, len(variable.values) - 1.0, 1.0, False)]
    if isinstance(variable, Choice):
        return [(0.0, 1.0, 1.0, False)] * len(variable.values)
    if isinstance(variable, Shares):
        return [(0.0, 1.0, 0.0, False)] * len(variable.parts)
    if isinstance(variable, Permutation):
        return [(1.0, float(len(variable.items)), 1.0, False)] * len(variable.items)
    if isinstance(variable, Subset):
        return [(0.0, 1.0, 1.0, False)] * len(variable.items)
    step = float(variable.step or isinstance(variable, Integer))
    return [(float(variable.low), float(variable.high), step, variable.log)]


def _count_values(variable: Variable) -> int:
    """Return how many values a variable has, or 0 if it is continuous."""
    if isinstance(variable, Choice):
        return len(variable.values)
    if isinstance(variable, Permutation):
        return math.factorial(len(variable.items))
    if isinstance(variable, Subset):
        return sum(math.comb(len(variable.items), size) for size in variable.sizes)
    if isinstance(variable, Shares):
        return 0
    if isinstance(variable, Real) and not variable.step:
        return int(variable.low == variable.high)
    return round((variable.high - variable.low) / (variable.step or 1)) + 1


def _all_values(variable: Variable) -> Sequence[Any]:
    if isinstance(variable, Choice):
        return variable.values
    if isinstance(variable, Permutation):
        return [*map(list, itertools.permutations(variable.items))]
    if isinstance(variable, Subset):
        return [
            [*c] for size in variable.sizes for c in itertools.combinations(variable.items, size)
        ]
    assert not isinstance(variable, Shares), "shares are continuous"
    return [value_at(variable, steps) for steps in range(_count_values(variable))]
