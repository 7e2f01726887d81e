"""Checks a proposal against a problem, and keeps the part of it that can be used.

A model's proposal loses only its faulty parts, each with a reason. A user's is refused at its first
fault, since the user can mend it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.checks import is_real
from simwright.core.conditions import owners_of
from simwright.core.errors import InputError, suggest
from simwright.core.expressions.parser import Apply, Constant, Name, Tree, parse, with_braces
from simwright.core.expressions.trees import (
    Bound,
    Resolver,
    Scope,
    fill_indices,
    indices_in,
    size_of,
)
from simwright.core.formulas.mechanisms import (
    Mechanism,
    Mechanisms,
    Parameter,
    solve,
    solving_order,
)
from simwright.core.formulas.proposal import (
    Dropped,
    Prior,
    Proposal,
    read_index,
    read_prior,
    read_shape,
)
from simwright.core.formulas.shape_check import ShapeCheck
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.core.variables import (
    Choice,
    Design,
    LabelledChoice,
    Permutation,
    Shares,
    Subset,
    typed_value,
)

# Enough for a few of each for every variable of the largest study. A fit's time grows with the cube
# of the number of parameters.
MAX_NODES, MAX_PARAMETERS = 600, 600
# A loop is evaluated dozens of times over, so it may hold only this many operations and names.
MAX_LOOP_SIZE = 2_000
MAX_STARTS = 20
MAX_NAME_CHARS = 120
# Each formula must be finite at this many designs, with its parameters at their priors' centres.
TRIAL_DESIGNS = 64
# Checking a shape evaluates the formulas once more, so only this many shapes are checked.
MAX_CHECKED_SHAPES = 100
# These keep a rambling proposal from filling the journal and the report.
MAX_DROPPED, MAX_DROPPED_CHARS = 50, 300


def build_mechanisms(
    proposal: Proposal, problem: Problem, outputs: Mapping[str, Floats] | None = None
) -> Mechanisms:
    """Return the usable mechanisms of a proposal, with the reason for each part that is dropped.

    `outputs` holds the results so far, as `Problem.table` gives them. They say which nodes are
    recorded, and give a size to the nodes that have only shapes. Without them, any node may be an
    output. The result may lack the objective, or have no nodes at all.
    """
    return _Builder(proposal, problem, outputs).build()


def check_proposal(proposal: Proposal, problem: Problem, key: str = "mechanisms") -> Mechanisms:
    """Return a proposal's mechanisms, or raise `InputError` with its first fault, under `key`."""
    mechanisms = _Builder(proposal, problem, None, strict=True).build()
    if mechanisms.dropped:
        raise InputError(f"{key}.{mechanisms.dropped[0].place}: {mechanisms.dropped[0].reason}")
    if mechanisms.nodes and not mechanisms.nodes.keys() & set(problem.targets):
        raise InputError(
            f"{key}: nothing gives the objective, {problem.objective!r}, or an output that a "
            f"constraint limits. Add formulas.{problem.objective} or shapes.{problem.objective}."
        )
    return mechanisms


def usable_part(proposal: Proposal, mechanisms: Mechanisms) -> Proposal:
    """Return a proposal with its starts repaired, and without what was dropped or is unused."""
    nodes, faulty = mechanisms.nodes.values(), {part.place for part in mechanisms.dropped}
    formulas = {node.key for node in nodes if not node.from_shapes}
    shapes = {
        key: {c: shape for c, shape in causes.items() if f"shapes.{key}.{c}" not in faulty}
        for key, causes in proposal.shapes.items()
        if key in {node.key for node in nodes} and f"shapes.{key}" not in faulty
    }
    return Proposal(
        indices={k: v for k, v in proposal.indices.items() if f"indices.{k}" not in faulty},
        formulas={k: v for k, v in proposal.formulas.items() if k in formulas},
        parameters={k: v for k, v in proposal.parameters.items() if k in mechanisms.families},
        shapes=shapes,
        starts=mechanisms.starts,
    )


class _Builder:
    """The steps of `build_mechanisms`, which share the names and the list of what is dropped."""

    def __init__(
        self,
        proposal: Proposal,
        problem: Problem,
        outputs: Mapping[str, Floats] | None,
        strict: bool = False,
    ) -> None:
        self.proposal, self.space, self.results = proposal, problem.space, outputs
        self.strict = strict
        self.outputs = list(dict.fromkeys([*problem.targets, *(outputs or problem.outputs)]))
        self.dropped: dict[str, Dropped] = {}
        self.choices = {
            name: v.values for name, v in self.space.variables.items() if isinstance(v, Choice)
        }
        self.indices = {}
        for index, written in proposal.indices.items():
            with self.dropping(f"indices.{index}", written):
                self.indices[index] = read_index(written)
        self.quantities = list(owners_of(self.space.variables))
        self.given = Scope([*self.quantities, *self.outputs], self.choices, self.indices)
        self.parameters: dict[str, Parameter] = {}
        self.shapes: dict[str, tuple[str, dict[str, str]]] = {}
        # The key under which the shape of each node and cause was written.
        self.shape_places: dict[tuple[str, str], str] = {}

    def build(self) -> Mechanisms:
        written = self.expand("formulas", self.proposal.formulas, MAX_NODES)
        shaped = self.expand("shapes", self.proposal.shapes, MAX_NODES)
        self.read_parameters({*written, *shaped})
        names = [*self.quantities, *written, *shaped, *self.parameters, *self.outputs]
        scope = Scope(dict.fromkeys(names), self.choices, self.indices)
        formulas = self.read_formulas(written, scope)
        self.read_shapes(shaped, scope)
        nodes = self.try_out(formulas, set(written))
        self.check_shapes(nodes)
        starts = self.read_starts()
        dropped = list(self.dropped.values())[:MAX_DROPPED]
        return Mechanisms(self.space, nodes, list(self.parameters.values()), starts, dropped)

    @contextmanager
    def dropping(self, place: str, text: Any) -> Iterator[None]:
        """Record an `InputError` as the reason for dropping the part at `place`."""
        try:
            yield
        except InputError as error:
            place, text = place[:MAX_DROPPED_CHARS], str(text)[:MAX_DROPPED_CHARS]
            self.dropped.setdefault(place, Dropped(place=place, text=text, reason=str(error)))

    def bindings(self, key: str, bound: Bound, limit: int) -> list[Bound]:
        """Return each combination of values for the indices of `key` that are not yet bound."""
        if len(key) > MAX_NAME_CHARS and key not in self.given.names:
            raise InputError(f"its name is too large. The limit is {MAX_NAME_CHARS} characters.")
        free = [index for index in indices_in(self.template(key)) if index not in bound]
        values = [self.given.values_of(index) for index in free]
        if math.prod(map(len, values)) > limit:
            raise InputError(
                f"it is too large: with every index filled in, the limits are {MAX_NODES} formulas "
                f"and {MAX_PARAMETERS} parameters."
            )
        return [{**bound, **dict(zip(free, v, strict=True))} for v in itertools.product(*values)]

    def template(self, key: str) -> str:
        return key if key in self.given.names else with_braces(key.strip().strip("`"))

    def expand(
        self, table: str, entries: Mapping[str, Any], limit: int
    ) -> dict[str, tuple[str, Bound]]:
        """Return each name that a table defines, with its key and the values of its indices.

        A key with fewer indices wins, so `flow_1` is an exception to `flow_{i}`.
        """
        found: dict[str, tuple[str, Bound]] = {}
        for key in itertools.islice(entries, limit + 1):
            with self.dropping(f"{table}.{key}", entries[key]):
                for bound in self.bindings(key, {}, limit - len(found)):
                    name = fill_indices(self.template(key), bound)
                    if name in self.quantities or name in self.space.variables:
                        raise InputError(f"{name!r} is a variable, which the search sets.")
                    if table != "parameters" and (known := self.given.find(name)) in self.outputs:
                        name = known or name
                    if name not in found or len(bound) < len(found[name][1]):
                        found[name] = (key, bound)
        return found

    def read_parameters(self, nodes: set[str]) -> None:
        entries = self.proposal.parameters
        for name, (key, _) in self.expand("parameters", entries, MAX_PARAMETERS).items():
            with self.dropping(f"parameters.{key}", entries[key]):
                if name in nodes or name in self.outputs:
                    raise InputError(f"{name!r} is already an output or a formula. Rename it.")
                self.parameters[name] = Parameter(name, key, read_prior(entries[key]))

    def read_formulas(
        self, written: Mapping[str, tuple[str, Bound]], scope: Scope
    ) -> dict[str, Mechanism]:
        by_key: dict[str, dict[str, Bound]] = {}
        for name, (key, bound) in written.items():
            by_key.setdefault(key, {})[name] = bound
        formulas: dict[str, Mechanism] = {}
        resolver, too_large = Resolver(scope), 0
        for key, members in by_key.items():
            text, size = self.proposal.formulas[key], resolver.size
            with self.dropping(f"formulas.{key}", text):
                if not isinstance(text, str) and not is_real(text):
                    raise InputError(f'{text!r:.60} is not a formula. Give text, as in "a * x".')
                tree = parse(_right_side(str(text), key), scope.names)
                formulas |= {
                    name: Mechanism(name, key, str(text), resolver.resolve(tree, bound))
                    for name, bound in members.items()
                }
                continue
            # A dropped formula leaves its room to the others, but not so often that a proposal of
            # many huge formulas takes long to refuse.
            too_large += resolver.is_full
            resolver.size = size if too_large <= 3 else resolver.size
        return formulas

    def read_shapes(self, shaped: Mapping[str, tuple[str, Bound]], scope: Scope) -> None:
        for name, (key, bound) in shaped.items():
            causes: dict[str, str] = {}
            for cause, shape in itertools.islice(self.proposal.shapes[key].items(), MAX_NODES):
                with self.dropping(f"shapes.{key}.{cause}", shape):
                    read_shape(shape)
                    for inner in self.bindings(cause, bound, MAX_NODES - len(causes)):
                        meant = fill_indices(self.template(cause), inner)
                        found = scope.find(meant)
                        if found is None or found in self.parameters or found == name:
                            known = [n for n in scope.names if n not in (*self.parameters, name)]
                            raise InputError(f"{meant!r} is unknown. {suggest(meant, known)}")
                        causes[found] = shape
                        self.shape_places[name, found] = f"shapes.{key}.{cause}"
            if causes:
                self.shapes[name] = (key, causes)

    def try_out(self, formulas: Mapping[str, Mechanism], written: set[str]) -> list[Mechanism]:
        """Evaluate the nodes in order, and return those that work and lead to an output."""
        points = self.space.sample(np.random.default_rng(0), TRIAL_DESIGNS)
        values = self.space.quantities(points)
        values |= {name: p.prior.median for name, p in self.parameters.items()}
        uses: dict[str, Sequence[str]] = {n: list(causes) for n, (_, causes) in self.shapes.items()}
        uses |= {name: node.uses for name, node in formulas.items()}
        used = {cause for causes in uses.values() for cause in causes}
        kept: dict[str, Mechanism] = {}
        for names in solving_order(uses):
            group = [formulas[name] for name in names if name in formulas]
            if group:
                with self.dropping(f"formulas.{group[0].key}", group[0].text):
                    # A hidden quantity may be undefined where an `if` does not use it.
                    checked = [name for name in names if name in self.outputs or name not in used]
                    values |= self.trial(group, checked, kept, values, points)
                    kept |= {node.name: node for node in group}
            for name in names:
                # A hidden quantity made from shapes would lack the units that its users expect.
                stands_in = name in self.outputs or name not in written
                if name not in kept and name in self.shapes and stands_in:
                    with self.dropping(f"shapes.{self.shapes[name][0]}", self.shapes[name][1]):
                        node = self.from_shapes(name, values)
                        values |= self.trial([node], [name], kept, values, points)
                        kept[name] = node
        needed = set(kept if self.results is None else self.outputs)
        for names in reversed(solving_order({name: node.uses for name, node in kept.items()})):
            if needed.intersection(names):
                needed.update(cause for name in names for cause in kept[name].uses)
        return [node for name, node in kept.items() if name in needed]

    def check_shapes(self, nodes: Sequence[Mechanism]) -> None:
        """Drop each shape that the formula for the same node contradicts."""
        written = {node.name for node in nodes if not node.from_shapes}
        pairs = [
            (name, cause)
            for name, cause in self.shape_places
            if name in written and not self.given.holds_text(Name(cause))
        ]
        if not pairs:
            return
        check = ShapeCheck(Mechanisms(self.space, nodes, list(self.parameters.values())))
        for name, cause in pairs[:MAX_CHECKED_SHAPES]:
            causes = self.shapes[name][1]
            with self.dropping(self.shape_places[name, cause], causes[cause]):
                check.refuse_opposite(name, cause, causes)

    def trial(
        self,
        group: Sequence[Mechanism],
        checked: Sequence[str],
        kept: Mapping[str, Mechanism],
        values: Mapping[str, Any],
        points: Floats,
    ) -> dict[str, Any]:
        """Return the group's values at the trial designs. Those of `checked` must be finite."""
        names = [node.name for node in group]
        for cause in (cause for node in group for cause in node.uses):
            if cause not in values and cause not in names:
                raise InputError(f"it uses {cause!r}, which has no usable formula.")
        is_loop = len(group) > 1 or names[0] in group[0].uses
        if is_loop and sum(size_of(node.tree) for node in group) > MAX_LOOP_SIZE:
            raise InputError(
                f"it is too large: formulas that depend on each other in a loop may hold "
                f"{MAX_LOOP_SIZE:,} numbers, names and operations in all."
            )
        found = dict(values)
        solve(group, found)
        for name in checked:
            finite = np.broadcast_to(np.isfinite(found.get(name, 0.0)), len(points))
            if finite.all():
                continue
            row, nodes = int(finite.argmin()), {**kept, **dict(zip(names, group, strict=True))}
            source, seen = name, set()
            while source not in seen:
                seen.add(source)
                causes = (cause for cause in nodes[source].uses if cause in nodes)
                bad = (c for c in causes if not np.isfinite(np.resize(found[c], len(points))[row]))
                source = next(bad, source)
            design = self.space.flatten(self.space.decode(points[row]))
            place = ", ".join(
                f"{cause} = {design[cause]:.4g}" for cause in nodes[source].uses
                if is_real(design.get(cause))
            )  # fmt: skip
            through = ", ".join(repr(other) for other in names if other != source)
            advice = (
                f"It depends on itself{f' through {through:.200}' if through else ''}, and "
                "repeated substitution from 0 does not settle. Remove the loop, or weaken it."
                if seen.intersection(nodes[source].uses)
                else "Guard any division, root or logarithm, as in log(max(x, 0.001))."
            )
            raise InputError(
                f"{source!r} is not finite{f' at {place[:200]}' if place else ''}, with each "
                f"parameter at the centre of its range. {advice}"
            )
        return {name: found[name] for name in names}

    def from_shapes(self, name: str, values: dict[str, Any]) -> Mechanism:
        """Return a sum of one curve for each cause, with priors that suit the node's results."""
        key, causes = self.shapes[name]
        results = np.asarray((self.results or {}).get(name, []), dtype=float)
        results = results[np.isfinite(results)]
        level = float(np.median(results)) if len(results) else 0.0
        spread = (float(np.ptp(results)) if len(results) else 0.0) or abs(level) or 1.0

        def parameter(role: str, prior: Prior) -> str:
            full = f"{name}: {role}".replace("`", "'")
            if len(self.parameters) >= MAX_PARAMETERS:
                raise InputError(f"it is too large: the limit is {MAX_PARAMETERS} parameters.")
            self.parameters[full] = Parameter(full, full, prior)
            values[full] = prior.median
            return full

        terms: list[Tree] = [Name(parameter("level", Prior(level - spread, level + spread)))]
        for cause, shape in causes.items():
            if cause not in values:
                raise InputError(f"it uses {cause!r}, which has no usable formula.")
            if self.given.holds_text(Name(cause)):
                for value in self.choices[cause]:
                    shift = parameter(f"{cause} is {value}", Prior(-spread / 2, spread / 2))
                    chosen = Apply("==", (Name(cause), Constant(value)))
                    terms.append(Apply("product", (Name(shift), chosen)))
                continue
            sign, curve, priors = read_shape(shape)
            # The causes share the spread, and any one of them may hardly matter.
            typical = spread / math.sqrt(len(causes))
            size = parameter(f"effect of {cause}", Prior(typical / 10, typical * 3, "log"))
            parts: dict[str, Tree] = {
                role: Name(parameter(f"{role} of {cause}", prior)) for role, prior in priors.items()
            }
            low, width = float(np.min(values[cause])), float(np.ptp(values[cause])) or 1.0
            parts["u"] = Apply("/", (Apply("sum", (Name(cause), Constant(-low))), Constant(width)))
            centred = _substituted(parse(f"{sign} * ({curve} - 0.5)"), parts)
            terms.append(Apply("product", (Name(size), centred)))
        text = "; ".join(f"{cause}: {shape}" for cause, shape in self.proposal.shapes[key].items())
        return Mechanism(name, key, text, Apply("sum", tuple(terms)), from_shapes=True)

    def read_starts(self) -> list[Design]:
        starts: list[Design] = []
        for number, written in enumerate(self.proposal.starts[: MAX_STARTS + 1], start=1):
            with self.dropping(f"starts, design {number}", written):
                if number > MAX_STARTS:
                    raise InputError(f"there are too many. Give at most {MAX_STARTS}.")
                design = _nested(self.space, written)
                if not self.strict:
                    design = _nearest(self.space, design)
                if (design := self.space.checked(design)) not in starts:
                    starts.append(design)
        return starts


def _right_side(text: str, key: str) -> str:
    """Return a formula with any leading `=` or `cost =` blanked, where `cost` is its own `key`.

    The latter would otherwise be a comparison. The blanks keep the places in messages right.
    """
    left, equals, right = text.partition("=")
    is_own_name = not left.strip() or Scope([key]).find(left.strip())
    if equals and is_own_name and not right.startswith("=") and not left.endswith(("<", ">", "!")):
        return right.rjust(len(text))
    return text


def _substituted(tree: Tree, parts: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Apply):
        return Apply(tree.operation, tuple(_substituted(a, parts) for a in tree.arguments))
    return parts[tree.name] if isinstance(tree, Name) else tree


def _nested(space: Space, written: Mapping[str, Any]) -> Design:
    """Return a design in which shares that were written as `rooms.adult` form a table."""
    design = dict(written)
    for name, variable in space.variables.items():
        if isinstance(variable, Shares) and name not in design:
            parts = {
                p: design.pop(f"{name}.{p}") for p in variable.parts if f"{name}.{p}" in design
            }
            design |= {name: parts} if parts else {}
    return design


def _nearest(space: Space, written: Design) -> Design:
    """Return the allowed design nearest to one that may be incomplete or out of bounds."""
    design, scope = space.middle(), Scope(space.variables)
    for key, value in written.items():
        if (name := scope.find(key)) is None:
            raise InputError(f"{key!r:.60} is not a variable. {suggest(key[:60], space.variables)}")
        variable = space.variables[name]
        if value is None and variable.when and not isinstance(variable, LabelledChoice):
            continue
        if isinstance(variable, Choice):
            if (value := variable.find(value)) is None:
                raise InputError(f"{written[key]!r:.60} is not a value of {name!r}.")
            design[name] = value
            continue
        if isinstance(variable, Permutation | Subset):
            design[name] = typed_value(name, variable, value)
            continue
        is_table = isinstance(variable, Shares) and isinstance(value, Mapping)
        numbers = list(value.values()) if is_table else [value]
        if is_table != isinstance(variable, Shares) or not all(
            is_real(number) and abs(number) < 1e300 for number in numbers
        ):
            raise InputError(f"{value!r:.60} is not a value of {name!r}.")
        if isinstance(variable, Shares):
            value = {part: value.get(part, 0.0) for part in variable.parts}
        design[name] = value
    try:
        return space.checked(design)
    except InputError:
        return space.nearest(design)
