"""The designs that may be simulated, and the unit cube in which methods search for them.

A *point* is a design encoded as a vector in [0, 1]. A real or an integer has one coordinate, shares
have one per part, and a choice has one per value (one-hot). The values of an integer divide [0, 1]
into equal cells. A point is *valid* if it encodes a design that meets the constraints.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.constraints import CHOICE_ADVICE, Constraint
from simwright.core.errors import InputError, suggest
from simwright.core.region import Region
from simwright.core.variables import (
    Choice,
    Design,
    Integer,
    LabelledChoice,
    Real,
    Shares,
    Variable,
    checked_value,
    typed_value,
)

# A discrete space with at most this many designs is enumerated.
MAX_LISTED_DESIGNS = 20_000


class Space:
    """Variables, and the linear constraints that hold for every simulated design."""

    def __init__(
        self, variables: Mapping[str, Variable], constraints: Sequence[Constraint] = ()
    ) -> None:
        self.variables = dict(variables)
        self.constraints = tuple(constraints)
        self.slices: dict[str, slice] = {}
        self._slices_by_type: dict[tuple[type, ...], list[slice]] = {}
        axes: list[tuple[float, float, bool, bool]] = []
        for name, variable in self.variables.items():
            start = len(axes)
            axes += _axes(variable)
            self.slices[name] = slice(start, len(axes))
        self.dimension = len(axes)
        low, high, whole, self._log = (np.array(column) for column in zip(*axes, strict=True))
        self._any_log = bool(self._log.any())
        # Flags [d] for the coordinates of integer variables, and for those of choices.
        self.is_integer, self.is_choice = (
            np.repeat([isinstance(v, kind) for v in self.variables.values()], self.widths)
            for kind in (Integer, Choice)
        )
        cell = self.is_integer / 2
        self._origin = self._warp(low - cell)
        self._width = np.where(high + cell > low, self._warp(high + cell) - self._origin, 1.0)
        self.region = self._region(low, high, whole)
        if self.constraints and not len(self._feasible_points):
            raise InputError(self._infeasibility_message())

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

    def flatten(self, design: Design) -> dict[str, Any]:
        """Return a design's values by table column."""
        flat: dict[str, Any] = {}
        for name, variable in self.variables.items():
            if isinstance(variable, Shares):
                flat |= {f"{name}.{part}": design[name][part] for part in variable.parts}
            else:
                flat[name] = design[name]
        return flat

    def encode(self, designs: Sequence[Design]) -> Floats:
        """Return designs as points [n, d]. A design out of bounds falls outside the cube."""
        return self.to_points(self._values(designs))

    def decode(self, point: Floats) -> Design:
        """Return the design at a valid point [d]."""
        values = np.clip(self.to_values(point), self.region.low, self.region.high)
        design: Design = {}
        for name, variable in self.variables.items():
            block = values[self.slices[name]]
            if isinstance(variable, Choice):
                design[name] = variable.values[int(block.argmax())]
            elif isinstance(variable, Shares):
                design[name] = dict(zip(variable.parts, block.tolist(), strict=True))
            else:
                design[name] = round(block[0]) if isinstance(variable, Integer) else float(block[0])
        return design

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
        flat = points.clip(0, 1).reshape(-1, self.dimension)
        values, met = self.region.repair(self.to_values(flat))
        return self.to_points(values).reshape(points.shape), met.reshape(points.shape[:-1])

    def snap(self, points: Floats, *, quick: bool = False) -> Floats:
        """Return valid points near `points` [..., d]. Unlike `repair`, this always succeeds.

        Where repair fails it uses the solver or, if `quick`, the nearest of some known valid
        points.
        """
        repaired, met = self.repair(points)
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
                repaired[index] = self.to_points(solved)
        return repaired

    def nearest(self, design: Design) -> Design:
        """Return an allowed design near one that may be out of bounds or break a constraint."""
        return self.decode(self.snap(self.encode([design]))[0])

    def middle(self) -> Design:
        """Return an allowed design near the middle of every range."""
        return self.decode(self.snap(np.full((1, self.dimension), 0.5))[0])

    def spread(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        """Spread uniform draws [..., d] over the feasible region. The result still needs repair.

        Shares become flat Dirichlet draws. Repair alone would leave every infeasible draw on the
        boundary, so those are pulled towards the centre, to a depth that is uniform over a cone.
        """
        points = uniform.copy()
        for columns in self.slices_of(Shares):
            gaps = -np.log(np.clip(points[..., columns], 1e-12, 1 - 1e-12))
            points[..., columns] = gaps / gaps.sum(axis=-1, keepdims=True)
        if not self.constraints:
            return points
        outside = ~self.region.contains(self.to_values(points))
        edge = self.to_values(self.repair(points[outside])[0])
        pulled = np.asarray(self.region.rows.any(axis=0))
        for columns in self.slices_of(Choice):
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
        inside = ((values >= self.region.low) & (values <= self.region.high)).all(axis=1)
        for columns in self.slices_of(Choice):
            inside &= values[:, columns].any(axis=1)
        return np.asarray(inside & self.region.contains(values))

    def can_place(self, design: Design) -> bool:
        """Return whether a design from a wider space can be encoded, even outside the cube."""
        return all(
            design[name] in variable.values if isinstance(variable, Choice) else design[name] > 0
            for name, variable in self.variables.items()
            if isinstance(variable, Choice) or getattr(variable, "log", False)
        )

    def checked(self, design: Mapping[str, Any]) -> Design:
        """Return a design with its values converted. Raise `InputError` if it is not allowed."""
        self._check_names(design)
        converted = {
            name: checked_value(name, v, design[name]) for name, v in self.variables.items()
        }
        broken = self.region.violations(self._values([converted]))[0]
        if broken.any():
            raise InputError(f"it breaks {self.constraints[int(broken.argmax())].text!r}.")
        return converted

    def well_formed(self, design: Mapping[str, Any]) -> Design:
        """Return a design with its values converted, ignoring the bounds and the constraints.

        A choice may have a value that has a label but is not offered. Raise `InputError` if a name
        or a type is wrong.
        """
        self._check_names(design)
        return {name: typed_value(name, v, design[name]) for name, v in self.variables.items()}

    def _check_names(self, design: Mapping[str, Any]) -> None:
        for name in design:
            if name not in self.variables:
                raise InputError(f"{name!r} is not a variable. {suggest(name, self.variables)}")
        if missing := [name for name in self.variables if name not in design]:
            raise InputError(f"it has no value for {', '.join(missing)}. Give every variable.")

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
        levels: list[Sequence[Any]] = []
        for variable in self.variables.values():
            if isinstance(variable, Choice):
                levels.append(variable.values)
            elif isinstance(variable, Integer):
                levels.append(range(variable.low, variable.high + 1))
            elif isinstance(variable, Real) and variable.low == variable.high:
                levels.append([variable.low])
            else:
                return None
        if math.prod(map(len, levels)) > MAX_LISTED_DESIGNS:
            return None
        designs = [dict(zip(self.variables, v, strict=True)) for v in itertools.product(*levels)]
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
        points, met = self.repair(draws)
        if met.any():
            return np.asarray(points[met])
        solved = self.region.nearest((self.region.low + self.region.high) / 2, exhaustive=True)
        return points[:0] if solved is None else self.to_points(solved[None])

    def _warp(self, values: Floats) -> Floats:
        if not self._any_log:
            return values
        warped = np.array(values, dtype=float)
        warped[..., self._log] = np.log(np.maximum(warped[..., self._log], 1e-300))
        return warped

    def _values(self, designs: Sequence[Design]) -> Floats:
        if self.slices_of(Choice, Shares):
            rows = [list(self._coordinates(design)) for design in designs]
        else:
            rows = [[design[name] for name in self.variables] for design in designs]
        return np.array(rows, dtype=float).reshape(len(designs), self.dimension)

    def _coordinates(self, design: Design) -> Iterator[float]:
        for name, variable in self.variables.items():
            if isinstance(variable, Choice):
                yield from (value == design[name] for value in variable.values)
            elif isinstance(variable, Shares):
                yield from (design[name][part] for part in variable.parts)
            else:
                yield design[name]

    def _region(self, low: Floats, high: Floats, whole: Flags) -> Region:
        rows = np.array([self.coefficients(c.terms) for c in self.constraints])
        rows = rows.reshape(len(self.constraints), self.dimension)
        bounds = np.array([c.bound for c in self.constraints], dtype=float)
        equal = np.array([c.sense == "==" for c in self.constraints], dtype=bool)
        shares, choices = self.slices_of(Shares), self.slices_of(Choice)
        region = Region(low, high, whole, self._log, shares, choices, rows, bounds, equal)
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
        texts = " and ".join(dict.fromkeys(repr(self.constraints[index].text) for index in needed))
        return (
            f"constraints: no design within the variables' bounds meets {texts}. "
            "Loosen a constraint or widen a bound."
        )


def table_columns(variables: Mapping[str, Variable]) -> list[str]:
    """Return the names by which tables and constraints refer to these variables."""
    return [
        column
        for name, v in variables.items()
        for column in ([f"{name}.{part}" for part in v.parts] if isinstance(v, Shares) else [name])
    ]


def _axes(variable: Variable) -> list[tuple[float, float, bool, bool]]:
    """Return (low, high, is integer, is log-scaled) for each of a variable's coordinates."""
    if isinstance(variable, Choice):
        return [(0.0, 1.0, True, False)] * len(variable.values)
    if isinstance(variable, Shares):
        return [(0.0, 1.0, False, False)] * len(variable.parts)
    whole = isinstance(variable, Integer)
    return [(float(variable.low), float(variable.high), whole, variable.log)]
