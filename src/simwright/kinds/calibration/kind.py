"""The kind of study that has `[parameters]` and `field_data`: its keys, problem and budget."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from simwright.core.budget import Budget, default_confirm
from simwright.core.checks import check_format
from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.problem import Problem
from simwright.core.registry import no_such_method
from simwright.core.space import Space
from simwright.core.variables import Real
from simwright.kinds.calibration.field_data import ObservedRow, read_field_data
from simwright.runtime.folder import read_journal
from simwright.runtime.history import read_history
from simwright.runtime.journal import Journal
from simwright.runtime.kind import KINDS, Kind, Setup, StudyInput, stored_data
from simwright.runtime.problem_spec import (
    build_problem,
    check_names,
    refuse_nonlinear,
    refuse_special,
    with_names_quoted,
)
from simwright.runtime.run import Run
from simwright.runtime.simulator_record import SimulatorRecord
from simwright.runtime.simulators import fingerprints, load_builtin
from simwright.runtime.spec import StudySpec, read_variable, validated, write_variable
from simwright.runtime.unused_keys import PLANNING_KEYS, refuse_unused
from simwright.tools.calibration.task import (
    METHOD,
    CalibrationProblem,
    CalibrationTask,
    WaveSettings,
)

FORMAT = 1
# The kinds of journal record that hold a `TwinFit`, and the posterior predictive check.
FIT_RECORD, PREDICTIVE_RECORD = "belief", "agreement"
# Beyond these, the emulator and the sampler would be too slow and too inaccurate.
_MAX_PARAMETERS, _MAX_COORDINATES = 20, 60
# Stands in for the objective of a study that has none, while its constraints are read.
_NO_OBJECTIVE = "\0"


@dataclass(frozen=True)
class CalibrationKind(Kind):
    """A calibration, with its field `rows` and any `earlier` replications to reuse."""

    name = "calibration"
    graph = "simwright.graphs.calibration.graph"
    presenter = "simwright.kinds.calibration.report:CalibrationPresenter"
    version = 3
    checks_outputs = True

    rows: list[ObservedRow] = field(default_factory=list)
    earlier: list[ObservedRow] = field(default_factory=list)

    @classmethod
    def read(cls, study: StudyInput) -> Setup:
        """Read the parameters, the field data and any history."""
        keys, folder = study.keys, study.folder
        spec = study.spec(without=(*KINDS[cls.name].keys, "history"))
        if isinstance(keys["parameters"], Mapping):
            spec = with_names_quoted(spec, also=[*map(str, keys["parameters"])])
        refuse_unused(keys, PLANNING_KEYS, "[parameters]")
        if (source := keys.get("field_data")) is None:
            raise InputError(
                'field_data is missing. Add field_data = "trials.csv", with a row for each field '
                "observation: a column for each variable, and one for each measured output."
            )
        variables = {n: write_variable(read_variable(n, v)) for n, v in spec.variables.items()}
        history = keys.get("history")
        spec = spec.model_copy(
            update={
                "variables": variables,
                "parameters": _read_parameters(keys["parameters"], variables),
                "field_data": _path_text(source),
                "history": _path_text(history),
            }
        )
        rows, notes = read_field_data(source, folder, cls().task(spec))
        task = cls(rows).task(spec)
        _check_builtin(spec, task.problem)
        earlier, history_notes = (
            ([], []) if history is None else _read_history(history, folder, task.problem)
        )
        if isinstance(history, str | os.PathLike) and (folder / history).is_dir():
            _check_same_simulator(folder / history, spec, folder)
        if task.problem.objective:
            check_names(task.problem, task.values.keys(), complete=False)
        if spec.baseline is not None:
            spec = spec.model_copy(update={"baseline": _checked_baseline(spec.baseline, task)})
        return cls(rows, earlier).setup(study, spec, [*notes, *history_notes])

    @classmethod
    def restore(cls, journal: Journal, spec: StudySpec) -> Self:
        """Return the calibration with the rows that the journal holds."""
        stored = stored_data(journal)
        check_format("The run's calibration", stored["format"], FORMAT)
        return cls(*([(d, v) for d, v in stored[key]] for key in ("rows", "earlier")))

    def stored(self) -> Json:
        """Return the field rows and the earlier replications, so a resume needs neither file."""
        return {"format": FORMAT, "rows": self.rows, "earlier": self.earlier}

    @property
    def measured(self) -> list[str]:
        """The outputs that the field data measured."""
        return list(dict.fromkeys(name for _, values in self.rows for name in values))

    @property
    def history(self) -> list[Result]:
        """The earlier replications, as results."""
        return [Result(Request(design), values=values) for design, values in self.earlier]

    def field_data_has_changed(self, spec: StudySpec, folder: Path) -> bool:
        """Return whether the study's table is still readable, and differs from the run's rows."""
        if not spec.field_data:
            return False
        try:
            rows, _ = read_field_data(spec.field_data, folder, CalibrationKind().task(spec))
        except InputError:
            return False
        return rows != self.rows

    def problem(self, spec: StudySpec) -> CalibrationProblem:
        """Return the problem, whose space holds the variables and then the parameters."""
        has_objective = bool(spec.minimize or spec.maximize)
        update: Json = {"variables": spec.variables | spec.parameters}
        if not has_objective:
            update["minimize"] = _NO_OBJECTIVE
        plain = build_problem(spec.model_copy(update=update))
        refuse_special(plain.space.variables, "a calibration", allowed=("a step", "an order"))
        refuse_nonlinear(plain.space, "a calibration")
        for constraint in (*plain.space.constraints, *plain.limits):
            if named := [name for name in constraint.terms if name in spec.parameters]:
                raise InputError(
                    f"constraint {constraint.text!r}: {named[0]!r} is an unknown parameter, which "
                    "a constraint cannot name. Change its low or high instead."
                )
        if plain.limits and not has_objective:
            raise InputError(
                f"constraint {plain.limits[0].text!r} limits an output, but no design is sought. "
                "Add minimize or maximize, or remove the constraint."
            )
        if plain.space.dimension > _MAX_COORDINATES:
            raise InputError(
                f"there are {plain.space.dimension} variables and parameters, counting each share "
                f"and each choice's values. The limit for a calibration is {_MAX_COORDINATES}."
            )
        attributes = {each.name: getattr(plain, each.name) for each in fields(plain)}
        attributes["objective"] = plain.objective if has_objective else ""
        return CalibrationProblem(**attributes, measured=self.measured)

    def task(self, spec: StudySpec) -> CalibrationTask:
        """Return the problem, its two spaces and the field data, as the numerics take them."""
        problem = self.problem(spec)
        joint = problem.space.variables
        variables = {name: joint[name] for name in spec.variables}
        return CalibrationTask(
            problem,
            Space(variables, problem.space.constraints) if variables else None,
            Space({name: joint[name] for name in spec.parameters}),
            [design for design, _ in self.rows],
            {n: np.array([row.get(n, np.nan) for _, row in self.rows]) for n in self.measured},
        )

    def budget(self, setup: Setup, total: int) -> Budget:
        """Reserve replications for the confirmation, and give the rest to the waves."""
        spec = setup.spec
        has_objective = bool(spec.minimize or spec.maximize)
        if spec.confirm is not None and not has_objective:
            raise InputError("confirm has no use without minimize or maximize. Remove it.")
        spec.check_confirm()
        needed = max(min_replications(self.problem(spec)) - len(self.earlier), 4)

        def split(total: int) -> Budget:
            confirm = (spec.confirm or default_confirm(total)) if has_objective else 0
            paired = 0 if spec.baseline is None else confirm
            return Budget(total - confirm - paired, 0, confirm, paired)

        if split(total).search < needed:
            enough = next(
                n for n in range(needed + (spec.confirm or 0), 10**9) if split(n).search >= needed
            )
            more = ", and the estimate needs more" if has_objective else ""
            raise InputError(
                f"budget is {total}, but the emulator needs {needed} replications"
                f"{more}. Give a budget of at least {enough}."
            )
        return split(total)

    def check_methods(self, setup: Setup) -> None:
        """Raise `InputError` for a method or a setting that is unknown or does not apply."""
        spec = setup.spec
        refuse_unused({"model": spec.model}, PLANNING_KEYS, "[parameters]")
        if spec.method not in ("auto", METHOD):
            raise InputError(f"method: {no_such_method(spec.method, ['auto', METHOD])}")
        for name in spec.settings.keys() - {METHOD}:
            raise InputError(f"settings.{name}: a calibration's settings are in settings.{METHOD}.")
        settings, at = wave_settings(spec), f"settings.{METHOD}"
        for name in settings.field_noise.keys() - self.measured:
            hint = suggest(name, self.measured)
            raise InputError(f"{at}.field_noise: the field data has no output {name!r}. {hint}")
        if settings.penalty and not (spec.variables and (spec.minimize or spec.maximize)):
            raise InputError(f"{at}.penalty needs variables, and minimize or maximize. Remove it.")
        if settings.trials > 1 and not spec.variables:
            raise InputError(f"{at}.trials needs variables to set in a trial. Remove it.")


def wave_settings(spec: StudySpec) -> WaveSettings:
    """Return the study's validated settings of `waves`."""
    return validated(WaveSettings, spec.settings.get(METHOD, {}), f"settings.{METHOD}")


def min_replications(problem: Problem) -> int:
    """Return the fewest replications that a budget must allow for training the emulator."""
    return 6 + 3 * problem.space.dimension


def _read_parameters(tables: Any, variables: Json) -> Json:
    if not isinstance(tables, Mapping) or not 0 < len(tables) <= _MAX_PARAMETERS:
        raise InputError(
            f"parameters should be a table of 1 to {_MAX_PARAMETERS} unknowns, with lines such as "
            'rate = { type = "real", low = 0.5, high = 2 }. In Python, give a dict of '
            "simwright.Real."
        )
    parameters = {}
    for name, table in tables.items():
        try:
            parameter = read_variable(str(name), table)
        except InputError as error:
            raise InputError(str(error).replace("variables", "parameters", 1)) from None
        if not isinstance(parameter, Real):
            raise InputError(
                f"parameters.{name} is of type {write_variable(parameter)['type']}. An unknown "
                "must be real. For a whole number, round it in the simulator."
            )
        refuse_special({str(name): parameter}, "an unknown parameter", "parameters")
        if parameter.low == parameter.high:
            raise InputError(
                f"parameters.{name} has low equal to high, so nothing about it is unknown. Give "
                "it a range, or fix it in the simulator."
            )
        if name in variables:
            raise InputError(f"{name!r} is both a variable and a parameter. Keep one.")
        parameters[str(name)] = write_variable(parameter)
    return parameters


def _path_text(source: Any) -> str | None:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def _checked_baseline(baseline: Json, task: CalibrationTask) -> Json:
    if not (task.designs and task.problem.objective):
        raise InputError("baseline needs variables, and minimize or maximize. Remove it.")
    with error_prefix("baseline: "):
        return task.designs.checked(baseline)


def _check_builtin(spec: StudySpec, problem: CalibrationProblem) -> None:
    builtin = load_builtin(spec.simulator)
    if builtin and {*builtin.variables} != {*problem.space.variables}:
        raise InputError(
            f"the problem takes {', '.join(builtin.variables)}. Put each of them, and no other, in "
            "[variables] or in [parameters]."
        )


def _read_history(
    source: Any, folder: Path, problem: CalibrationProblem
) -> tuple[list[ObservedRow], list[str]]:
    """Return the replications in a table or in an earlier run's folder, and notes for the user."""
    if isinstance(source, str | os.PathLike):
        source = folder / source
    if isinstance(source, Path) and source.is_dir():
        if not (rows := _run_rows(source, problem)):
            return [], [f"{source} has no replications to start from."]
        # Read them as a table, since that reader handles changed bounds and choices.
        source = [design | outputs for design, outputs in rows]
    plain = Problem(problem.space, problem.targets[0], outputs=dict.fromkeys(problem.targets, ""))
    history = read_history(source, plain)
    return [(r.request.design, dict(r.values)) for r in history.results], history.notes


def _run_rows(path: Path, problem: CalibrationProblem) -> list[ObservedRow]:
    """Return the successful replications that an earlier calibration made or reused."""
    with read_journal(path) as journal:
        run = Run(journal)
        if not isinstance(run.kind, CalibrationKind):
            raise InputError(f"history: {path} is not a calibration. Name a calibration's folder.")
        made = [(row.design, row.outputs) for row in run.evaluations.values() if row.status == "ok"]
        rows, columns = [*run.kind.earlier, *made], run.problem.space.columns
    if differing := sorted({*columns} ^ {*problem.space.columns}):
        raise InputError(
            f"history: {path} and this study differ in {', '.join(differing)}. Its replications "
            "can be reused only with the same variables and parameters. Remove history."
        )
    return rows


def _check_same_simulator(earlier: Path, spec: StudySpec, folder: Path) -> None:
    """Refuse an earlier run's replications if the simulator's files have changed since."""
    with read_journal(earlier) as journal:
        study = journal.get("study", "") or {}
        edited = SimulatorRecord(journal, study.get("simulator_version", 0), folder).changed_files()
    before, now = study.get("files", {}).values(), fingerprints(spec.simulator, folder)
    # Compare contents, since the two studies may name one file by different paths.
    names = [name for name, digest in now.items() if before and digest not in before]
    if changed := ", ".join(dict.fromkeys([*names, *(edited if study.get("paths") else ())])):
        raise InputError(
            f"history: {changed} changed since {earlier.name} was run, so its replications may be "
            "of another simulator. Remove history. If the simulator's results are the same, export "
            "that run with `simwright export`, and name the table as history."
        )
