"""The kind of study that has `contexts`: a table with a row for each, or variables with ranges."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from simwright.core.budget import Budget, default_confirm
from simwright.core.checks import check_format, is_real
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.method import MethodSettings
from simwright.core.problem import Problem
from simwright.core.registry import no_such_method
from simwright.core.seeds import derive_seed
from simwright.core.variables import Choice, Design, LabelledChoice, Shares, Variable
from simwright.core.wording import counted
from simwright.runtime.journal import Journal
from simwright.runtime.kind import KINDS, Kind, Setup, StudyInput, stored_data
from simwright.runtime.problem_spec import read_objectives, refuse_special
from simwright.runtime.spec import StudySpec, read_variable, validated, write_variable
from simwright.runtime.tables.alternatives import ListedRows, read_rows
from simwright.runtime.tables.cells import normalize_name
from simwright.runtime.tables.listed_space import ListedSpace, design_key
from simwright.runtime.unused_keys import PLANNING_KEYS, refuse_unused
from simwright.tools.contexts.domain import MAX_COORDINATES, ContextDomain
from simwright.tools.contexts.methods import METHODS, training_plan
from simwright.tools.contexts.task import ContextDistribution, PolicyTask, TrainingPlan

if TYPE_CHECKING:
    from simwright.tools.contexts.policy import LearnedPolicy

FORMAT = 1
# The key of the policy among the journal's records of this kind.
POLICY_KEY = "policy"
# The first of these that a table has holds its weights. The other is then an ordinary column.
_WEIGHT_COLUMNS = ("probability", "weight")
# The fewest confirming contexts that give an interval.
_MIN_CONFIRM = 2
_REFUSED_KEYS = {
    "variables": "The designs are the alternatives. Give what varies around them as contexts.",
    "constraints": "Leave out alternatives that break them, or add a penalty to the objective.",
    "history": "The policy is learned from the run's own replications. Remove it.",
    **PLANNING_KEYS,
}


class DesignContextSpace(ListedSpace):
    """All that the simulator may be given: a listed alternative joined to a context."""

    def __init__(self, rows: Sequence[Design], domain: ContextDomain) -> None:
        super().__init__(rows, {name: axis.variable for name, axis in domain.axes.items()})
        self.domain = domain

    def checked(self, design: Mapping[str, Any]) -> Design:
        """Raise `InputError` unless the design is a listed alternative with a whole context."""
        if (index := self.index(design)) is None:
            return super().checked(design)
        context = {name: design[name] for name in self.others if name in design}
        return self.rows[index] | self.domain.checked(context)


class ContextsKind(Kind):
    """Contextual ranking and selection.

    Attributes:
        contexts: Either `variables`, or `rows` and `weights`, as the journal keeps them.
        auto: The method that `auto` stands for. It is chosen once, so that a resume keeps it.
        learned: The policy of the segment that has just run, for a caller who has no folder.
    """

    name = "contexts"
    graph = "simwright.graphs.contexts.graph"
    presenter = "simwright.kinds.contexts.report:ContextsPresenter"
    version = 3
    supports_ask_and_tell = True
    accepts_failure_value = True

    def __init__(self, alternatives: list[Design], contexts: Json, auto: str = "") -> None:
        self.alternatives, self.contexts, self.auto = alternatives, contexts, auto
        self.learned: LearnedPolicy | None = None

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the alternatives and the contexts, and check them against each other."""
        keys, spec = study.keys, study.spec(without=(*KINDS[cls.name].keys, "history"))
        refuse_unused(keys, _REFUSED_KEYS, "contexts")
        if keys.get("alternatives") is None:
            raise InputError(
                "contexts needs alternatives, the designs to choose among. Add a table of them, "
                'as in alternatives = "plans.csv".'
            )
        rows = read_rows(keys["alternatives"], study.folder).distinct()
        if len(rows) < 2:
            raise InputError(
                f"{rows.source} has only one alternative. Give two or more to choose among."
            )
        contexts, notes = _read_contexts(keys["contexts"], study.folder)
        kind = cls(rows.designs, contexts)
        domain = kind.distribution.domain
        for name in rows.columns:
            if name in domain.axes or name in domain.columns:
                raise InputError(
                    f"{name!r} is in both alternatives and contexts, but the simulator gets them "
                    "in one dict. Rename one."
                )
        kind.problem(spec)
        if spec.baseline is not None:
            if (index := ListedSpace(rows.designs).index(spec.baseline)) is None:
                raise InputError(
                    f"baseline is {spec.baseline!r:.200}, which is none of the alternatives. Give "
                    f"one of them, such as {rows.designs[0]!r:.200}."
                )
            spec = spec.model_copy(update={"baseline": rows.designs[index]})
        kind.auto = kind._choose_auto(spec)
        kind._check_method(spec)
        kind._check_initial_cost(spec)
        for other in sorted(spec.settings.keys() - {kind.method(spec)}):
            notes.append(f"settings.{other} is not used, as the method is {kind.method(spec)}.")
        return kind.setup(study, spec, [*rows.notes, *notes])

    @cached_property
    def distribution(self) -> ContextDistribution:
        """The contexts, and how often each occurs."""
        tables = self.contexts.get("variables", {})
        variables = {name: read_variable(name, table) for name, table in tables.items()}
        return ContextDistribution(
            variables, self.contexts.get("rows", ()), self.contexts.get("weights", ())
        )

    @cached_property
    def space(self) -> DesignContextSpace:
        """The alternatives joined to the contexts."""
        return DesignContextSpace(self.alternatives, self.distribution.domain)

    def problem(self, spec: StudySpec) -> Problem:
        """Return the objective over alternatives and contexts."""
        objective = read_objectives(spec)[0].name
        if objective in self.space.columns or objective in self.space.others:
            raise InputError(
                f"the objective {objective!r} is a column of the alternatives or the contexts. "
                "Have the simulator return it under another name, and use that."
            )
        return Problem(
            self.space,
            objective,
            maximize=spec.maximize is not None,
            description=spec.description,
            outputs=spec.outputs,
            deterministic=spec.simulator.deterministic,
            failure_value=spec.failure_value,
        )

    def budget(self, setup: Setup, total: int) -> Budget:
        """Keep `confirm` contexts each for the policy, the best single design and any baseline."""
        setup.spec.check_confirm()
        budget = _split_budget(setup.spec, total)
        if budget.search < 1 and total != setup.spec.budget:
            raise InputError(f"{total} replications leave none to learn with. Raise the budget.")
        return budget

    def method(self, spec: StudySpec) -> str:
        """Return the method that runs."""
        return self.auto if spec.method == "auto" else spec.method

    def settings(self, spec: StudySpec, name: str) -> MethodSettings:
        """Return the study's validated settings for a method."""
        return validated(METHODS[name].settings, spec.settings.get(name, {}), f"settings.{name}")

    def task(self, spec: StudySpec, total: int | None = None) -> PolicyTask:
        """Return what the method is to learn, with the study's budget or with `total`."""
        problem = self.problem(spec)
        return PolicyTask(
            alternatives=self.alternatives,
            index=self.space.index,
            distribution=self.distribution,
            objective=problem.objective,
            budget=max(_split_budget(spec, total or spec.budget).search, 0),
            maximize=spec.maximize is not None,
            deterministic=spec.simulator.deterministic,
            batch=spec.batch or spec.workers,
            failure_value=problem.failure_outputs.get(problem.objective),
        )

    def plan(self, spec: StudySpec, name: str, total: int | None = None) -> TrainingPlan:
        """Return a method's training contexts and initial replications."""
        return training_plan(name, self.task(spec, total), self.settings(spec, name))

    def initial_cost(self, spec: StudySpec, name: str, total: int | None = None) -> int:
        """Return the number of a method's initial replications, over all designs and contexts."""
        plan = self.plan(spec, name, total)
        return plan.initial_contexts * plan.initial_replications * len(self.alternatives)

    def check_methods(self, setup: Setup) -> None:
        """Refuse a method that is unknown, does not suit the contexts, or needs more budget."""
        self._check_method(setup.spec)
        # A resume may ask for a confirmation of any size, and the budget then grows to hold it.
        self._check_initial_cost(setup.spec.model_copy(update={"confirm": _MIN_CONFIRM}))

    def stored(self) -> Json:
        """Return the alternatives, the contexts and the choice of method."""
        return {
            "format": FORMAT,
            "alternatives": self.alternatives,
            "contexts": self.contexts,
            "auto": self.auto,
        }

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> Self:
        """Return the kind as `stored` left it."""
        stored = stored_data(journal)
        check_format("The run's record of contexts", stored["format"], FORMAT)
        return cls(stored["alternatives"], stored["contexts"], stored["auto"])

    def _choose_auto(self, spec: StudySpec) -> str:
        """Choose OCBA for a table or for choices alone, if the budget can try them all."""
        distribution, domain = self.distribution, self.distribution.domain
        no_ranges = all(isinstance(v, Choice) for v in distribution.variables.values())
        if no_ranges and distribution.support and self._shortfall(spec, "ocba", spec.budget) <= 0:
            return "ocba"
        # A Gaussian process cannot generalise between contexts that are only names.
        only_names = distribution.rows and len(domain.columns) == 1 and domain.nominal.all()
        return "ocba" if only_names else "gp"

    def _check_method(self, spec: StudySpec) -> None:
        refuse_unused({"model": spec.model}, _REFUSED_KEYS, "contexts")
        name = self.method(spec)
        if name not in METHODS:
            raise InputError(f"method: {no_such_method(name, ['auto', *METHODS])}")
        for other in spec.settings:
            if other not in METHODS:
                raise InputError(f"settings.{other}: {no_such_method(other, METHODS)}")
            self.settings(spec, other)
        if name == "ocba" and self.distribution.support is None:
            raise InputError(
                "method: ocba simulates every context, and these ranges hold too many to list. "
                'Use "gp" or "nearest", or give the contexts as a table.'
            )

    def _check_initial_cost(self, spec: StudySpec) -> None:
        name = self.method(spec)
        if self._shortfall(spec, name, spec.budget) <= 0:
            return
        # A larger budget may itself raise the initial cost and the confirmation.
        plan, needed = self.plan(spec, name), max(spec.budget, 1)
        while (shortfall := self._shortfall(spec, name, needed)) > 0:
            needed += shortfall
        raise InputError(
            f"budget is {spec.budget}, but {name} starts with "
            f"{counted(plan.initial_replications, 'replication')} of {len(self.alternatives):,} "
            f"alternatives in {counted(plan.initial_contexts, 'context')}, and the policy must be "
            f"confirmed. Give a budget of at least {needed}."
        )

    def _shortfall(self, spec: StudySpec, name: str, total: int) -> int:
        """Return how many of a method's initial replications a budget of `total` cannot pay for."""
        return self.initial_cost(spec, name, total) - _split_budget(spec, total).search


def training_seed(spec: StudySpec) -> int:
    """Return the learner's seed. All segments share it, and so share their training contexts."""
    return derive_seed(spec.seed, "sites")


def _split_budget(spec: StudySpec, total: int) -> Budget:
    confirm = spec.confirm or default_confirm(total)
    fixed_designs = confirm if spec.baseline is None else 2 * confirm
    return Budget(total - confirm - fixed_designs, 0, confirm, fixed_designs)


def _read_contexts(contexts: Any, folder: Path) -> tuple[Json, list[str]]:
    """Return the study's `contexts` as the journal keeps them, and notes for the user."""
    if isinstance(contexts, Mapping) and (
        not contexts or any(isinstance(value, Mapping | Variable) for value in contexts.values())
    ):
        return {"variables": _read_variables(contexts)}, []
    try:
        rows = read_rows(contexts, folder, "contexts")
    except InputError as error:
        if not isinstance(contexts, Mapping):
            raise
        raise InputError(
            f'{error} For ranges, give each as in demand = {{ type = "real", low = 0, high = 1 }}, '
            "or in Python simwright.Real(0, 1)."
        ) from None
    rows, weights, notes = _take_weights(rows)
    _check_cells(rows)
    if isinstance(contexts, Mapping) and len(rows) == 2:
        notes.append(
            "contexts is read as a table of two rows. If its pairs are ranges, write each as "
            '{ type = "real", low = 0, high = 1 }, or in Python simwright.Real(0, 1).'
        )
    merged: dict[Any, list[Any]] = {}
    for row, weight in zip(rows.designs, weights, strict=True):
        merged.setdefault(design_key(row), [row, 0.0])[1] += weight
    if repeats := len(rows) - len(merged):
        notes.append(f"{rows.source}: {counted(repeats, 'repeated row')} added to the weights.")
    distinct, summed = zip(*merged.values(), strict=True)
    return {"rows": list(distinct), "weights": list(summed)}, [*rows.notes, *notes]


def _read_variables(contexts: Mapping[Any, Any]) -> Json:
    if not contexts:
        raise InputError(
            'contexts is empty. Add a line such as demand = { type = "real", low = 0, high = 1 }.'
        )
    variables, width = {}, 0
    for name, value in contexts.items():
        try:
            variable = read_variable(str(name), value)
        except InputError as error:
            raise InputError(str(error).replace("variables", "contexts", 1)) from None
        refuse_special({str(name): variable}, "a context", "contexts")
        if isinstance(variable, Choice) and {math.inf, -math.inf} & {*variable.values}:
            raise InputError(f"contexts.{name} has an infinite value. Use a number or text.")
        if isinstance(variable, LabelledChoice) and any(
            variable.plain(label) != label for label in variable.values
        ):
            raise InputError(
                f"contexts.{name} has the values {', '.join(map(str, variable.values)):.200}. A "
                "context's choices must be distinct texts, numbers or booleans."
            )
        width += len(variable.parts) if isinstance(variable, Shares) else 1
        variables[str(name)] = write_variable(variable)
    _check_width("contexts", width)
    return variables


def _take_weights(rows: ListedRows) -> tuple[ListedRows, list[float], list[str]]:
    """Return the rows without their column of weights, the weights, and notes."""
    column = next(
        (c for name in _WEIGHT_COLUMNS for c in rows.columns if normalize_name(c) == name), None
    )
    if column is None:
        return rows, [1.0] * len(rows), []
    rows, weights = rows.split_column(column)
    for line, weight in zip(rows.lines, weights, strict=True):
        if not (is_real(weight) and 0 <= weight < 1e300):
            raise InputError(
                f"{rows.source}, row {line}: {column} is {weight!r:.60}. Give a number, 0 or more."
            )
    if not (total := math.fsum(weights)):
        raise InputError(f"{rows.source}: every {column} is 0. Give at least one above 0.")
    notes = []
    if normalize_name(column) == "weight":
        notes.append(
            f"{rows.source}: {column} says how often each context occurs, and the simulator does "
            "not get it. If it is a part of the context, rename it or add a column probability."
        )
    elif abs(total - 1) > 0.011:
        notes.append(f"{rows.source}: the probabilities sum to {total:g}, and are scaled to 1.")
    return rows, weights, notes


def _check_cells(rows: ListedRows) -> None:
    columns = rows.columns
    if not columns:
        raise InputError(f"{rows.source} has only weights. Add a column that says what differs.")
    _check_width(rows.source, len(columns))
    for name, first in rows.designs[0].items():
        types_below = [type(row.get(name)) for row in rows.designs[1:]]
        is_text = isinstance(first, str) and first.casefold() != "none"
        if is_text and len(types_below) > 1 and {*types_below} <= {int, float}:
            raise InputError(
                f"{rows.source}, row {rows.lines[0]}: {name} is {first!r:.60}, above a column of "
                "numbers. Give a number, or if this is a second header row, keep only one."
            )
    for line, row in zip(rows.lines, rows.designs, strict=True):
        for name in columns:
            if not isinstance(row.get(name), str | int | float):
                fault = f"is {row[name]!r:.60}" if name in row else "is missing"
                raise InputError(
                    f"{rows.source}, row {line}: {name} {fault}. Give every context text, a "
                    "number, true or false in each column."
                )


def _check_width(source: str, width: int) -> None:
    if width > MAX_COORDINATES:
        raise InputError(
            f"{source} has {width:,} variables, and the limit is {MAX_COORDINATES}. Keep those "
            "that matter most to the choice."
        )
