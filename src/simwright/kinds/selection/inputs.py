"""Reading and checking a selection's predictions, constraints, baseline and guarantee."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from simwright.core.arrays import Flags
from simwright.core.checks import is_real
from simwright.core.conditions import Predicate, Quantities
from simwright.core.constraints import Constraint
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.variables import Choice, Design, Real, Variable, checked_value
from simwright.runtime.problem_spec import (
    check_inequality,
    read_nonlinear,
    split_constraints,
    with_builtin_defaults,
)
from simwright.runtime.simulators import load_builtin
from simwright.runtime.spec import StudySpec
from simwright.runtime.tables.alternatives import ListedRows, is_list, read_rows
from simwright.runtime.tables.designs import rows_met_by_rounding
from simwright.runtime.tables.listed_space import ListedSpace

# More than this is almost certainly a table that was given the wrong way round.
MAX_PREDICTORS = 50


def prediction_columns(predictions: Any) -> list[str]:
    """Return the columns that the study's `predictions` names, or none if it holds numbers."""
    names = [predictions] if isinstance(predictions, str) else predictions
    if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
        return list(dict.fromkeys(names))
    return []


def read_predictions(predictions: Any, rows: ListedRows) -> tuple[ListedRows, dict[str, list[Any]]]:
    """Return the rows without any columns of predictions, and each predictor's values."""
    if predictions is None:
        return rows, {}
    predictors: dict[str, list[Any]] = {}
    for name in prediction_columns(predictions):
        rows, predictors[name] = rows.split_column(name)
    if predictors and not all(rows.designs):
        raise InputError(f"{rows.source} holds only predictions. Add a column that names each row.")
    predictors = predictors or _prediction_lists(predictions, len(rows))
    if len(predictors) > MAX_PREDICTORS:
        raise InputError(
            f"predictions has {len(predictors):,} predictors, and the limit is {MAX_PREDICTORS}. "
            "Give one list for each predictor, with a number for each alternative."
        )
    for name, values in predictors.items():
        if len(values) != len(rows):
            raise InputError(
                f"predictions: {name} has {len(values):,} values for {len(rows):,} alternatives. "
                "Give one for each, in the same order."
            )
    return rows, predictors


def _prediction_lists(predictions: Any, size: int) -> dict[str, list[Any]]:
    if hasattr(predictions, "columns"):
        predictions = {name: predictions[name] for name in predictions.columns}
    if isinstance(predictions, Mapping):
        if predictions and all(map(is_list, predictions.values())):
            return {str(name): list(values) for name, values in predictions.items()}
    elif is_list(predictions):
        items = list(predictions)
        if not any(map(is_list, items)):
            return {"the prediction": items}
        if all(map(is_list, items)):
            lists = [list(item) for item in items]
            # A model's output has a row for each alternative, and so needs transposing.
            if len(lists) == size and len({*map(len, lists)}) == 1 and 0 < len(lists[0]) != size:
                lists = [list(column) for column in zip(*lists, strict=True)]
            return {f"predictor {number}": values for number, values in enumerate(lists, 1)}
    raise InputError(
        f"predictions is {predictions!r:.60}. Name a column of the alternatives, or give a list "
        "with a number for each of them, several such lists, or a dict of such lists."
    )


def checked_predictions(
    predictors: Mapping[str, list[Any]], rows: ListedRows
) -> dict[str, list[float]]:
    """Return the predictions of the remaining `rows`. Raise `InputError` unless each is finite."""

    def checked(name: str, value: Any, line: int) -> float:
        real = isinstance(value, float | int | numbers.Real | Decimal)
        if real and not isinstance(value, bool) and abs(float(value)) < math.inf:
            return float(value)
        shown = "missing" if value is None or value != value else f"{value!r:.60}"
        raise InputError(
            f"{rows.source}, row {line}: {name} is {shown}. Give every alternative a finite "
            "prediction, even if it is only a typical value, or leave this predictor out."
        )

    numbered = list(zip(rows.numbers, rows.lines, strict=True))
    return {
        name: [checked(name, values[number - 1], line) for number, line in numbered]
        for name, values in predictors.items()
    }


def with_builtin(spec: StudySpec, rows: ListedRows) -> StudySpec:
    """Fill in what a built-in problem supplies, and check that each row is one of its designs."""
    if (builtin := load_builtin(spec.simulator)) is None:
        return spec
    for line, design in zip(rows.lines, rows.designs, strict=True):
        with error_prefix(f"{rows.source}, row {line}: "):
            for name, variable in builtin.variables.items():
                checked_value(name, variable, design.get(name))
    return with_builtin_defaults(builtin, spec)


def within_constraints(rows: ListedRows, constraints: Sequence[str]) -> ListedRows:
    """Return the rows that meet every constraint on columns."""
    columns = rows.columns
    on_columns, on_outputs, others = split_constraints(constraints, columns)
    for constraint in on_outputs:
        check_inequality(constraint, columns, "column")
    for constraint in (*on_columns, *on_outputs):
        for name in [name for name in constraint.terms if name in columns]:
            for line, design in zip(rows.lines, rows.designs, strict=True):
                if not isinstance(design.get(name), int | float):
                    raise InputError(
                        f"{rows.source}, row {line}: {name} is {design.get(name)!r:.60}, and the "
                        f"constraint {constraint.text!r} needs a number there."
                    )
    for constraint in on_columns:
        broken = [i for i, design in enumerate(rows.designs) if not _meets(design, constraint)]
        rounded = rows_met_by_rounding(rows.designs, constraint)
        broken = [index for index in broken if index not in rounded]
        if len(broken) == len(rows):
            raise InputError(
                f"constraints: {constraint.text!r} leaves none of the alternatives. Loosen it."
            )
        rows = rows.without(broken, f"it breaks {constraint.text}")
    kept, broken_by = np.ones(len(rows), dtype=bool), []
    for text, met in _nonlinear_verdicts(others, rows.designs, rows.tuples):
        broken_by.append((text, np.flatnonzero(~met[kept]).tolist()))
        if not (kept := kept & met).any():
            raise InputError(f"constraints: {text!r} leaves none of the alternatives. Loosen it.")
    for text, broken in broken_by:
        rows = rows.without(broken, f"it breaks {text}")
    return rows


def check_baseline_allowed(
    constraints: Sequence[str], baseline: Design, listed: Sequence[Design], tuples: Sequence[Any]
) -> None:
    """Raise `InputError` if the baseline breaks a constraint that is not linear."""
    others = split_constraints(constraints, baseline)[2]
    for text, met in _nonlinear_verdicts(others, [baseline, *listed], tuples):
        if not met[0]:
            raise InputError(
                f"baseline: it breaks {text!r}. No design that breaks it is simulated, so change "
                "one of the two."
            )


def _nonlinear_verdicts(
    texts: Sequence[str], designs: Sequence[Design], tuples: Sequence[Any]
) -> Iterator[tuple[str, Flags]]:
    """Yield each constraint with flags for the designs that meet it. An empty cell is absent."""
    if not texts:
        return
    space, variables = ListedSpace(designs, tuples=tuples), dict[str, Variable]()
    values, absent = dict[str, Any](), dict[str, Flags]()
    for name in space.names:
        cells = [design.get(name) for design in designs]
        absent[name] = np.array([cell is None for cell in cells])
        if all(cell is None or isinstance(cell, int | float) for cell in cells):
            values[name] = np.array(cells, dtype=float)
            is_flag = all(cell is None or isinstance(cell, bool) for cell in cells)
            variables[name] = Choice([False, True]) if is_flag else Real(0, 1)
        else:
            labels = [cell if isinstance(cell, str | int | float) else str(cell) for cell in cells]
            values[name] = np.array(labels, dtype=object)
            variables[name] = Choice(list(dict.fromkeys(labels)))
    for constraint in read_nonlinear(texts, variables):
        if isinstance(constraint, Predicate):
            met = np.array([constraint.check(space.for_user(design)) for design in designs])
        else:
            met = constraint.judge(Quantities(len(designs), values, absent)).met
        yield constraint.text, met


def _meets(design: Design, constraint: Constraint) -> bool:
    terms = [weight * design[name] for name, weight in constraint.terms.items()]
    excess = math.fsum(terms) - constraint.bound
    # Allow for rounding, so that 0.1 + 0.2 is on the bound 0.3.
    if abs(excess) <= 1e-14 * sum(map(abs, terms)):
        return constraint.sense != "<"
    return excess < 0 and constraint.sense != "=="


def baseline_row(spec: StudySpec, ignored: Sequence[str]) -> ListedRows:
    """Return the study's baseline as a table of one row, without the `ignored` columns."""
    values = {name: value for name, value in (spec.baseline or {}).items() if name not in ignored}
    return read_rows([values], Path(), "baseline")


def find_baseline(
    spec: StudySpec, values: Design, feasible: ListedRows, listed: ListedRows
) -> Design:
    """Return the one row that has the baseline's `values`, or else those values as a new design.

    The `feasible` rows are searched first, but the baseline need not meet the constraints.
    """
    columns = feasible.columns
    for name in values:
        if name not in columns:
            raise InputError(f"baseline: {name!r} is not a column. {suggest(name, columns)}")
    matches = [row for row in feasible.designs if values.items() <= row.items()]
    matches = matches or [row for row in listed.designs if values.items() <= row.items()]
    if values in matches or len(matches) == 1:
        return matches[matches.index(values) if values in matches else 0]
    if missing := [name for name in columns if name not in values]:
        raise InputError(
            f"baseline matches {len(matches)} of the alternatives. Give values that pick out one, "
            f"or a whole design, with {', '.join(missing[:10])} as well."
        )
    for constraint in split_constraints(spec.constraints, columns)[1]:
        for name in constraint.terms:
            if name in values and not isinstance(values[name], int | float):
                raise InputError(
                    f"baseline: {name} is {values[name]!r:.60}, and the constraint "
                    f"{constraint.text!r} needs a number there."
                )
    return values


def read_guarantee(keys: Mapping[str, Any]) -> dict[str, float]:
    """Return the study's `confidence` and `tolerance`, or neither."""
    allowed = {
        "confidence": (0.5, 1.0, "a number above 0.5 and below 1, such as 0.95"),
        "tolerance": (0.0, math.inf, "a number above 0, in the objective's units"),
    }
    values = {key: keys[key] for key in allowed if keys.get(key) is not None}
    if len(values) == 1:
        raise InputError(
            "A guarantee needs both confidence, such as 0.95, and tolerance: the largest shortfall "
            f"from the best that you would accept. The study has only {next(iter(values))}."
        )
    for key, value in values.items():
        low, high, advice = allowed[key]
        if not is_real(value):
            raise InputError(f"{key} is {value!r:.60}. Give {advice}.")
        if not low < float(value) < high:
            raise InputError(f"{key} is {value}. Give {advice}.")
    return {key: float(value) for key, value in values.items()}
