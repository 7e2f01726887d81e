"""The kind of study that has `alternatives`: its rows, its method and its budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from simwright.core.budget import MIN_CONFIRM, Budget, confirm_for_risk, default_confirm
from simwright.core.checks import check_format
from simwright.core.constraints import Constraint
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.measures import output_of
from simwright.core.problem import Problem
from simwright.core.registry import no_such_method
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.kinds.selection import inputs
from simwright.runtime.journal import Journal
from simwright.runtime.kind import KINDS, Kind, Setup, StudyInput, stored_data
from simwright.runtime.problem_spec import (
    check_consistent,
    check_names,
    read_objectives,
    split_constraints,
    with_names_quoted,
)
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.tables.alternatives import ListedRows, read_rows
from simwright.runtime.tables.listed_space import ListedSpace
from simwright.runtime.unused_keys import refuse_unused
from simwright.tools.selection.alternatives import Alternatives
from simwright.tools.selection.methods import (
    METHODS,
    USES_PREDICTIONS,
    KnSettings,
    default_initial_replications,
)
from simwright.tools.selection.screening import IndifferenceZone

FORMAT = 1
_STORED_FIELDS = ("designs", "numbers", "predictions", "baseline")
_REFUSED_KEYS = {
    "variables": "The alternatives' columns are the variables. Remove one of the two.",
    "history": "Give each alternative's past average as a column, and name it in predictions.",
    "causes": "A selection fits no replica of the simulator. Remove it.",
    "metric_weights": "A selection rehearses no schedule. Remove it.",
}


@dataclass(frozen=True)
class SelectionKind(Kind):
    """Ranking and selection among listed `designs`.

    `numbers` are their rows in the user's table, and `predictions` has a list for each predictor.
    `tuples` is as `ListedSpace` takes it. `applied` are the nonlinear constraints that they meet.
    """

    name = "selection"
    graph = "simwright.graphs.selection.graph"
    presenter = "simwright.kinds.selection.report:SelectionPresenter"
    version = 4
    stopping_keys = ("time_limit",)
    amendable_keys = (
        *Kind.amendable_keys,
        *stopping_keys,
        *("method", "settings", "constraints", "baseline", "outputs", "failure_value"),
    )
    supports_ask_and_tell = True
    accepts_failure_value = True
    accepts_risk = True

    designs: list[Design]
    numbers: list[int]
    predictions: dict[str, list[float]]
    baseline: Design | None = None
    tuples: Sequence[Sequence[Any]] = ()
    applied: Sequence[str] = ()

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the alternatives, and keep the distinct rows that meet the constraints."""
        keys, spec = study.keys, study.spec(without=(*KINDS[cls.name].keys, "history"))
        refuse_unused(keys, _REFUSED_KEYS, "alternatives")
        predicted = inputs.prediction_columns(keys.get("predictions"))
        rows = read_rows(keys["alternatives"], study.folder, numeric=predicted)
        rows, predictors = inputs.read_predictions(keys.get("predictions"), rows)
        spec = with_names_quoted(inputs.with_builtin(spec, rows), rows.columns)
        listed = rows.distinct()
        rows = inputs.within_constraints(listed, spec.constraints)
        baseline, tuples = None, rows.tuples
        if spec.baseline is not None:
            stated = inputs.baseline_row(spec, ignored=predicted)
            baseline = inputs.find_baseline(spec, stated.designs[0], rows, listed)
            tuples = [*stated.tuples, *tuples]
            inputs.check_baseline_allowed(spec.constraints, baseline, listed.designs, tuples)
        predictions = inputs.checked_predictions(predictors, rows)
        kind = cls(rows.designs, rows.numbers, predictions, baseline, tuples)
        kind = replace(kind, applied=split_constraints(spec.constraints, listed.columns)[2])
        spec = spec.model_copy(update={"baseline": baseline, **inputs.read_guarantee(keys)})
        problem = kind.problem(spec)
        check_consistent(problem.limits)
        for constraint in problem.limits:
            if names := [name for name in constraint.terms if name in predicted]:
                raise InputError(
                    f"constraint {constraint.text!r}: {names[0]!r} holds predictions, which are "
                    "not part of a design. Copy the column under another name, and bound that."
                )
        check_names(problem, (), complete=spec.simulator.builtin is not None)
        return kind.setup(study, spec, [*rows.notes, *kind._notes_on_unused(spec, keys)])

    def _notes_on_unused(self, spec: StudySpec, keys: Json) -> list[str]:
        name, notes = self.method(spec), []
        if len(self.designs) == 1:
            notes.append("There is only one alternative, so there is nothing to choose.")
        elif self.predictions and name in METHODS and name not in USES_PREDICTIONS:
            notes.append(
                f"Method {name} uses no predictions, so the report only compares them with results."
            )
        if spec.simulator.deterministic and (spec.method != "auto" or spec.confirm):
            notes.append("The simulator is deterministic, so each alternative is just run once.")
        if unused := [f"settings.{other}" for other in spec.settings if other != name]:
            notes.append(f"The method is {name}, so it has no use for {' or '.join(unused)}.")
        if unused := [key for key in ("model", "planning") if keys.get(key) is not None]:
            notes.append(f"A selection is not planned, so it has no use for {' or '.join(unused)}.")
        return notes

    @property
    def designs_by_row(self) -> dict[int, Design]:
        """The alternatives, by their row numbers in the user's table."""
        return dict(zip(self.numbers, self.designs, strict=True))

    @property
    def listed_designs(self) -> int:
        """The number of alternatives."""
        return len(self.designs)

    @cached_property
    def space(self) -> ListedSpace:
        """The alternatives, followed by the baseline, which need not be one of them."""
        designs = [*self.designs, self.baseline] if self.baseline else self.designs
        return ListedSpace(designs, tuples=self.tuples)

    def problem(self, spec: StudySpec) -> Problem:
        """Return the objective and the outcome constraints, over the listed rows."""
        first, *other_objectives = read_objectives(spec)
        for objective in (output_of(name, spec.outputs) for name, _ in spec.objectives):
            if objective in self.space.columns:
                raise InputError(
                    f"the objective {objective!r} is a column of the alternatives. If that column "
                    f'predicts it, add predictions = "{objective}". Otherwise rename one of them.'
                )
        return Problem(
            self.space,
            first.name,
            maximize=first.maximize,
            other_objectives=other_objectives,
            limits=split_constraints(spec.constraints, self.space.columns)[1],
            description=spec.description,
            outputs=spec.outputs,
            deterministic=spec.simulator.deterministic,
            failure_value=spec.failure_value,
        )

    def alternatives(self, problem: Problem) -> Alternatives:
        """Return the alternatives as a method takes them. An unlisted baseline has no index."""
        index_in_space, size = self.space.index, len(self.designs)

        def index(design: Design) -> int | None:
            position = index_in_space(design)
            return None if position == size else position

        predictions = np.array(list(self.predictions.values())) if self.predictions else None
        return Alternatives(problem, self.designs, index, predictions)

    def method(self, spec: StudySpec) -> str:
        """Return the method that runs. With no noise, one replication of each is enough."""
        if spec.simulator.deterministic:
            return "equal"
        return "kn" if spec.method == "auto" and spec.confidence else spec.method

    def initial_replications(self, spec: StudySpec, search: int) -> int:
        """Return each alternative's initial replications, if `search` make the choice in all."""
        name = self.method(spec)
        setting: int | None = spec.settings.get(name, {}).get("opening")
        return setting or default_initial_replications(
            name, len(self.designs), search, risk=spec.has_risk
        )

    def indifference_zone(self, spec: StudySpec) -> IndifferenceZone:
        """Return what a study with `confidence` is to guarantee."""
        settings = KnSettings.model_validate(spec.settings.get("kn", {}))
        return IndifferenceZone(spec.confidence, spec.tolerance, settings.rarest_event)

    def budget(self, setup: Setup, total: int) -> Budget:
        """Keep a tenth to estimate the winner, and check that the initial replications fit."""
        self.check_methods(setup)
        spec, size = setup.spec, len(self.designs)
        initial = self.initial_replications(spec, 0) if size > 1 else 1
        # A later segment has a smaller total, and has had its initial replications already.
        needed = size * initial if total >= spec.budget else 1
        confirm, baseline = self._confirmation(spec, total, needed)
        if setup.problem.has_risk:
            confirm = confirm_for_risk(
                total, spec.confirm, setup.problem, baseline=bool(baseline), search=needed
            )
            baseline = confirm if baseline else 0
        if total - confirm - baseline < needed:
            times = {1: "once", 2: "twice"}.get(initial, f"{initial:,} times")
            uses = {
                f"to try each of {counted(size, 'alternative')} {times}": needed,
                "to estimate the winner": confirm,
                "for the baseline": baseline,
            }
            listed = ", ".join(f"{count:,} {use}" for use, count in uses.items() if count)
            suggest_auto = initial > 1 and not spec.confidence
            hint = " Method auto needs only one of each." if suggest_auto else ""
            raise InputError(
                f"budget is {total:,}, but the run needs {listed}. Give a budget of at least "
                f"{needed + confirm + baseline}, or fewer alternatives.{hint}"
            )
        return Budget(total - confirm - baseline, 0, confirm, baseline)

    def _confirmation(self, spec: StudySpec, total: int, needed: int) -> tuple[int, int]:
        """Return the confirming replications of the winner, and those of the baseline."""
        paired, deterministic = self.baseline is not None, spec.simulator.deterministic
        if spec.confirm == 1 or (paired and spec.confirm == 0 and not deterministic):
            fix = "The gain over a baseline needs 2 or more." if paired else "Give 0, or 2 or more."
            raise InputError(f"confirm is {spec.confirm}. {fix}")
        if deterministic:
            return 0, int(paired and self.baseline not in self.designs)
        designs = 2 if paired else 1
        if spec.confirm is not None:
            confirm = spec.confirm
        elif len(self.designs) == 1:
            # There is nothing to choose, so all but one replication can go to the estimate.
            confirm = max((total - 1) // designs, 2)
        else:
            # The choice comes first, so a tight budget shortens the estimate.
            confirm = max(MIN_CONFIRM, min(default_confirm(total), (total - needed) // designs))
        return confirm, confirm if paired else 0

    def check_methods(self, setup: Setup) -> None:
        """Refuse a method that is unknown, or that lacks what it needs."""
        spec = setup.spec
        keys = {name: f"settings.{name}" for name in spec.settings} | {spec.method: "method"}
        for name, key in keys.items():
            if name not in METHODS:
                raise InputError(f"{key}: {no_such_method(name, METHODS)}")
            validated(METHODS[name].settings, spec.settings.get(name, {}), f"settings.{name}")
        if setup.problem.has_risk and (spec.confidence or spec.method == "kn"):
            raise InputError(
                f"The guarantee is about means, and not {setup.problem.measures[0].text}. Remove "
                "confidence and tolerance, and use a method with a fixed budget, such as auto."
            )
        if spec.method == "sample" and not self.predictions:
            raise InputError("method sample needs predictions. Give some, or use auto or ocba.")
        if spec.method == "kn" and not spec.confidence:
            raise InputError("method kn needs confidence, such as 0.95, and tolerance. Add both.")
        if spec.confidence and spec.method not in ("auto", "kn"):
            raise InputError(
                f"method {spec.method} spends a fixed budget, and guarantees nothing. Remove "
                "confidence and tolerance, or use method kn."
            )
        if spec.confidence and (constraints := self.problem(spec).limits):
            raise InputError(
                "The guarantee does not cover a limit on outputs, such as "
                f"{constraints[0].text!r}. Remove the limit, or confidence and tolerance."
            )

    def stored(self) -> Json:
        """Return the rows, their predictions and the baseline."""
        stored = {"format": FORMAT, **{name: getattr(self, name) for name in _STORED_FIELDS}}
        optional = {"tuples": self.tuples, "applied": self.applied}
        return stored | {key: value for key, value in optional.items() if value}

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> Self:
        """Return the kind as `stored` left it."""
        stored = stored_data(journal)
        check_format("The run's selection", stored["format"], FORMAT)
        fields = {name: stored[name] for name in _STORED_FIELDS}
        return cls(**fields, tuples=stored.get("tuples", ()), applied=stored.get("applied", ()))

    def amended(self, spec: StudySpec) -> Self:
        """Keep the rows that meet the amended constraints, and take the amended baseline."""
        # These rows are numbered by index, and messages name them by the user's row numbers.
        rows = ListedRows("alternatives", self.designs, [*range(len(self.designs))], self.numbers)
        # A logical constraint that has been applied may name a value that no row has any more.
        added = [text for text in spec.constraints if text not in self.applied]
        rows = inputs.within_constraints(rows, added)
        return replace(
            self,
            designs=rows.designs,
            numbers=rows.lines,
            predictions={
                name: [values[index] for index in rows.numbers]
                for name, values in self.predictions.items()
            },
            baseline=spec.baseline,
        )

    def check_new_constraints(self, first: Sequence[str], new: Sequence[str]) -> None:
        """Refuse to loosen a constraint on columns, since the rows that broke it were not kept."""
        constraints = split_constraints(new, self.space.columns)[0]
        linear, _, others = split_constraints(first, self.space.columns)
        loosened = [old.text for old in linear if not any(_implies(c, old) for c in constraints)]
        if loosened := [*loosened, *(text for text in others if text not in new)]:
            raise InputError(
                f"A selection run cannot loosen {loosened[0]!r}, since it began without the rows "
                "that break it."
            )


def _implies(new: Constraint, old: Constraint) -> bool:
    same = (new.sense, new.bound) == (old.sense, old.bound)
    tighter = old.sense != "==" and old.admits(new.bound)
    return new.terms == old.terms and (same or tighter)
