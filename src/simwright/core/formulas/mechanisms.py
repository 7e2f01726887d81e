"""A checked proposal, which predicts outputs from designs and parameters.

A *mechanism* gives the expected value of one quantity, its *node*, from the variables, other nodes
and parameters. A node is a recorded output or a hidden quantity. Nodes may depend on each other in
a loop, as the flows of a network do, and are then solved by repeated substitution.

A fit works on *coordinates*, whose prior is the standard normal distribution. Zero is therefore the
centre of every prior, and the penalty of a least-squares fit is the coordinates themselves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.expressions.operations import Array
from simwright.core.expressions.parser import Tree
from simwright.core.expressions.trees import Evaluator, evaluator, names_in, once_for_equal_rows
from simwright.core.formulas.proposal import Dropped, Prior
from simwright.core.space import Space
from simwright.core.variables import Design

# Enough for a loop that feeds nine tenths of its flow back.
MAX_SUBSTITUTIONS = 200
# A loop stops when no value changes by more than SETTLED of itself. If it never does, any value
# that still changes by more than UNSETTLED has no solution.
SETTLED, UNSETTLED = 1e-5, 1e-3
# NumPy broadcasts at most this many arrays at once.
MAX_BROADCAST = 64
# The step of a forward difference. Coordinates have a prior deviation of 1.
DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class Mechanism:
    """The formula of one node. `key` and `text` are as written, with their indices.

    If `from_shapes`, the text was made from the node's shapes, for want of a usable formula.
    """

    name: str
    key: str
    text: str
    tree: Tree
    from_shapes: bool = False

    @cached_property
    def uses(self) -> tuple[str, ...]:
        """The variables, nodes and parameters that the formula names."""
        return tuple(dict.fromkeys(names_in(self.tree)))

    @cached_property
    def evaluate(self) -> Evaluator:
        """The function from the values of `uses` to the node's value."""
        return evaluator(self.tree)


@dataclass(frozen=True)
class Parameter:
    """One parameter. `family` is its name as written, which an index makes common to several."""

    name: str
    family: str
    prior: Prior


class Mechanisms:
    """The usable part of a proposal. `build_mechanisms` makes one.

    Attributes:
        nodes: Each node's mechanism, with causes before effects.
        groups: The same, with the nodes of each loop in one list.
        parameters: The parameters that are fitted.
        known: The value of each parameter that is not.
        families: The names, as written, of the parameters that are used.
        size: The number of coordinates: one for each parameter, and one more for each family.
        starts: Allowed designs to start from.
        dropped: What could not be used, and why.
    """

    def __init__(
        self,
        space: Space,
        nodes: Sequence[Mechanism],
        parameters: Sequence[Parameter],
        starts: Sequence[Design] = (),
        dropped: Sequence[Dropped] = (),
    ) -> None:
        by_name = {node.name: node for node in nodes}
        order = solving_order({node.name: node.uses for node in nodes})
        self.groups = [[by_name[name] for name in group] for group in order]
        self.space, self.starts, self.dropped = space, list(starts), list(dropped)
        self.nodes = {node.name: node for group in self.groups for node in group}
        used = {name for node in nodes for name in node.uses}
        self.parameters = [p for p in parameters if p.name in used and not p.prior.is_known]
        self.known = {
            p.name: p.prior.low for p in parameters if p.name in used and p.prior.is_known
        }
        self.families = {p.family for p in parameters if p.name in used}
        self._centres = np.array([p.prior.centre for p in self.parameters])
        self._loadings = _loadings(self.parameters)
        self._log = np.array([p.prior.scale == "log" for p in self.parameters], dtype=bool)
        self._logit = np.array([p.prior.scale == "logit" for p in self.parameters], dtype=bool)
        self.size = len(self._loadings)

    def parameter_values(self, coordinates: Floats) -> Floats:
        """Convert coordinates [..., size] to the values [..., parameters] that formulas see."""
        values: Floats = self._centres + coordinates @ self._loadings
        with np.errstate(over="ignore"):
            values[..., self._log] = np.exp(values[..., self._log])
            values[..., self._logit] = 1 / (1 + np.exp(-values[..., self._logit]))
        return values

    def evaluate(self, points: Floats, coordinates: Floats) -> dict[str, Floats]:
        """Return each node's value at points [..., d] and coordinates [..., size].

        The leading axes broadcast, so points [n, d] and coordinates [m, 1, size] give [m, n]. An
        integer may lie between its values. What cannot be worked out is NaN or infinite. The arrays
        are read-only.
        """
        values = self.all_values(points, coordinates)
        shape = np.broadcast_shapes(points.shape[:-1], coordinates.shape[:-1])
        return {name: np.broadcast_to(values[name], shape) for name in self.nodes}

    def all_values(self, points: Floats, coordinates: Floats) -> dict[str, Array]:
        """Return the variables and parameters as well as the nodes, without broadcasting them."""
        values: dict[str, Array] = self.space.quantities(points) | self.known
        columns = np.moveaxis(self.parameter_values(coordinates), -1, 0)
        values.update(zip((p.name for p in self.parameters), columns, strict=True))
        for group in self.groups:
            solve(group, values)
        return values

    def jacobian(
        self, points: Floats, coordinates: Floats, names: Sequence[str]
    ) -> tuple[Floats, Floats]:
        """Return the named nodes' values [names, n] and their derivatives [names, n, size].

        `points` is [n, d] and `coordinates` is [size].
        """
        moved = coordinates + DIFFERENCE_STEP * np.eye(self.size + 1, self.size, k=-1)
        found = self.evaluate(points, moved[:, None])
        values = np.stack([found[name] for name in names])
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) / DIFFERENCE_STEP
        return values[:, 0], slopes.swapaxes(1, 2)


def _loadings(parameters: Sequence[Parameter]) -> Floats:
    """Return the matrix [size, parameters] from coordinates to deviations from the centres."""
    deviations = np.array([parameter.prior.deviation for parameter in parameters])
    own, common = np.diag(deviations), []
    for family in dict.fromkeys(parameter.family for parameter in parameters):
        members = np.array([parameter.family == family for parameter in parameters])
        shared = parameters[int(members.argmax())].prior.shared
        if members.sum() > 1 and shared > 0:
            own[members] *= np.sqrt(1 - shared)
            common.append(np.sqrt(shared) * deviations * members)
    return np.vstack([own, *common])


def solving_order(uses: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """Return the nodes in groups, with causes first. The nodes of one loop share a group."""
    upstream: dict[str, set[str]] = {}
    for name in uses:
        upstream[name], frontier = {name}, [name]
        while frontier:
            new = {cause for cause in uses[frontier.pop()] if cause in uses} - upstream[name]
            upstream[name] |= new
            frontier += new
    # Two nodes are in one loop exactly if the same nodes are upstream of both.
    groups: dict[frozenset[str], list[str]] = {}
    for name in sorted(uses, key=lambda name: len(upstream[name])):
        groups.setdefault(frozenset(upstream[name]), []).append(name)
    return list(groups.values())


def solve(group: Sequence[Mechanism], values: dict[str, Array]) -> None:
    """Add the values of a group's nodes to `values`. A loop that does not settle gives NaN."""
    with np.errstate(all="ignore"):
        if len(group) == 1 and group[0].name not in group[0].uses:
            values[group[0].name] = group[0].evaluate(values)
            return
        members = [node.name for node in group]
        inputs = list(dict.fromkeys(n for node in group for n in node.uses if n not in members))

        def substituted(*arguments: Array) -> Array:
            return _substitute(group, dict(zip(inputs, arguments, strict=True)))

        loop = once_for_equal_rows(substituted) if 0 < len(inputs) <= MAX_BROADCAST else substituted
        solved = loop(*(values[name] for name in inputs))
        values.update(zip(members, np.moveaxis(solved, -1, 0), strict=True))


def _substitute(group: Sequence[Mechanism], values: dict[str, Array]) -> Floats:
    """Return the values [..., nodes] of a loop's nodes, given the `values` of all that it uses."""
    values.update((node.name, 0.0) for node in group)
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    before, after = np.zeros((2, len(group), *shape))
    for _ in range(MAX_SUBSTITUTIONS):
        before, after = after, before
        for index, node in enumerate(group):
            after[index] = values[node.name] = node.evaluate(values)
        change = np.fmax.reduce(np.abs(after - before) / np.abs(after), initial=0.0)
        if np.max(change, initial=0.0) <= SETTLED:
            break
    return np.moveaxis(np.where(change > UNSETTLED, np.nan, after), 0, -1)
