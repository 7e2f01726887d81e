"""Gives a stored run back the constraints that are Python functions, which no journal can hold."""

from typing import Any

from simwright.core.checks import check_function
from simwright.core.conditions import Predicate
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.problem import Problem
from simwright.core.wording import counted
from simwright.runtime.run import Run
from simwright.runtime.spec import StudySpec, as_list
from simwright.tools.analysis.effects import ruled_out_values

_RULED_OUT = "ruled out"


def predicates_of(spec: StudySpec) -> list[Any]:
    """Return the functions among a study's constraints, to give to a resume."""
    return [entry.function for entry in spec.constraints if isinstance(entry, Predicate)]


def keeping_predicates(before: Any, constraints: Any) -> list[Any]:
    """Return `constraints` that came as data, followed by the functions among those `before`."""
    functions = [entry for entry in as_list(before) if callable(entry)]
    given = as_list(constraints)
    return [*given, *(function for function in functions if function not in given)]


def with_predicates(spec: StudySpec, given: Any) -> StudySpec:
    """Return a stored study with the `given` functions under their labels, in order.

    `given` may be the whole list of constraints again. Raise `InputError` if it does not fit.
    """
    entries = as_list(given)
    functions = [entry for entry in entries if callable(entry)]
    labels = [text for text in spec.constraints if Predicate.is_label(text)]
    stored = {text.replace("`", "") for text in spec.constraints}
    for entry in entries:
        if not callable(entry) and str(entry).replace("`", "") not in stored:
            raise InputError(
                f"constraints: the run has no constraint {entry!r:.200}, and cannot gain one here. "
                "Pass only the functions that it began with."
            )
    if len(functions) != len(labels):
        began = f"began with {counted(len(labels), 'function')} among its constraints"
        advice = "In Python, pass the same again as constraints=[...]." if labels else "Pass none."
        raise InputError(f"The run {began}, and was given {len(functions)}. {advice}")
    restored = {}
    for label, function in zip(labels, functions, strict=True):
        check_function(label, function, ["design"])
        restored[label] = Predicate.of(function, label)
    return spec.model_copy(update={"constraints": [restored.get(t, t) for t in spec.constraints]})


def keep_ruled_out(run: Run) -> None:
    """Journal the values around the pick that are not allowed, if a function has a say in that.

    Whoever reads the run later has no function to ask, and must not advise such a value.
    """
    space = run.problem.space
    if any(isinstance(each, Predicate) for each in space.nonlinear) and (
        pick := run.answer().design
    ):
        run.journal.put(_RULED_OUT, f"{run.segment.index}/", ruled_out_values(space, pick))


def ruled_out(run: Run) -> Json:
    """Return, by column, the values that `keep_ruled_out` stored for the current pick."""
    return run.journal.get(_RULED_OUT, f"{run.segment.index}/") or {}


def check_predicates_unchanged(run: Run, problem: Problem) -> None:
    """Raise `InputError` if a function now rules out a design that the run has asked for."""
    space = problem.space
    predicates = [each for each in space.nonlinear if isinstance(each, Predicate)]
    for row in run.each_evaluation():
        for predicate in predicates:
            if not predicate.allows(space.for_user(row.design)):
                raise InputError(
                    f"constraints: {predicate} rules out the design of replication "
                    f"{row.position + 1}, so it is not the function that the run began with. Pass "
                    "that one, or start a new run with this run's export as its history."
                )
