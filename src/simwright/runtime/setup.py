"""Everything that a run needs, checked before anything is spent."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from simwright.core.budget import Budget, share_budget
from simwright.core.contract import Json, Result, Simulator
from simwright.core.errors import InputError, suggest
from simwright.core.method import MethodSettings
from simwright.core.problem import Builtin, Problem
from simwright.core.registry import find_method
from simwright.core.schedule import parse_schedule
from simwright.runtime.history import read_history
from simwright.runtime.problem_spec import check_names, problem_of
from simwright.runtime.simulators import builtin_of, simulator_of
from simwright.runtime.spec import STUDY_FORMAT, StudySpec, validated, write_variable
from simwright.runtime.study_file import read_study_file


@dataclass(frozen=True)
class Setup:
    """A study that is ready to run. `spec` has a built-in problem's own keys filled in.

    `path` and `source` are the study file and its keys as read, if there was a file.
    """

    spec: StudySpec
    problem: Problem
    history: list[Result]
    simulator: Simulator | None = None
    path: Path | None = None
    source: Json = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def budget(self, total: int) -> Budget:
        """How `total` replications are shared out."""
        return share_budget(
            total,
            self.spec.confirm,
            baseline=self.spec.baseline is not None,
            limits=bool(self.problem.limits),
            deterministic=self.problem.deterministic,
            history=bool(self.history),
        )

    @cached_property
    def settings(self) -> dict[str, MethodSettings]:
        """The settings of each method that the study gives any for."""
        return {
            name: validated(find_method(name).settings, given, f"settings.{name}")
            for name, given in self.spec.settings.items()
        }

    def check_methods(self) -> None:
        """Raise `InputError` for a method that is unknown, badly set, or unfit for the problem."""
        stages = [] if self.spec.method == "auto" else parse_schedule(self.spec.method, 10**14)
        for name in dict.fromkeys([*self.settings, *(stage.method for stage in stages)]):
            method = find_method(name)
            validated(method.settings, self.spec.settings.get(name, {}), f"settings.{name}")
            if method.check:
                method.check(self.problem)


def load_study(path: Path, overrides: Mapping[str, Any]) -> Setup:
    """The study in a file. `overrides` replace its keys, and add to its tables."""
    source, notes = read_study_file(path)
    try:
        return prepare(merged(source, overrides), path=path, source=source, notes=notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def merged(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> Json:
    """The keys with the overrides that are set. `timeout` and `deterministic` may stand alone."""
    result = dict(keys)
    for key, value in overrides.items():
        if value is None:
            continue
        if key in ("timeout", "deterministic"):
            key, value = "simulator", {key: value}
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        if (
            both
            and key == "model"
            and value.get("base_url") not in (None, result[key].get("base_url"))
        ):
            # A key is named for one endpoint, and must not follow the run to another.
            value = {"api_key_env": None, **value}
        result[key] = {**result[key], **value} if both and key in ("model", "simulator") else value
    return result


def prepare(
    keys: Json,
    simulator: Simulator | None = None,
    *,
    path: Path | None = None,
    source: Json | None = None,
    notes: list[str] | None = None,
) -> Setup:
    """Check a study's keys. From Python, `history` may also be rows or a data frame."""
    if isinstance(keys.get("format"), int) and keys["format"] > STUDY_FORMAT:
        raise InputError(f"format is {keys['format']}, which needs a newer Simwright. Upgrade it.")
    past = keys.get("history")
    named = str(past) if isinstance(past, str | Path) else None
    spec = validated(StudySpec, {**keys, "history": named} if path is None else keys)
    folder = path.absolute().parent if path else Path.cwd()
    builtin = builtin_of(spec.simulator)
    spec = _filled(spec, builtin) if builtin else spec
    problem = problem_of(spec)
    resolved: Json = {
        "variables": {name: write_variable(v) for name, v in problem.space.variables.items()},
        "batch": spec.batch or spec.workers,
    }
    if spec.baseline is not None:
        try:
            resolved["baseline"] = problem.space.checked(spec.baseline)
        except InputError as error:
            raise InputError(f"baseline: {error}") from None
    history = None if past is None else read_history(folder / named if named else past, problem)
    results = history.results if history else []
    check_names(problem, {name for r in results for name in r.values}, complete=bool(builtin))
    setup = Setup(
        spec.model_copy(update=resolved),
        problem,
        results,
        builtin.simulate if builtin else simulator or simulator_of(spec.simulator, folder, problem),
        path.absolute() if path else None,
        source or {},
        [*(notes or ()), *(history.notes if history else ())],
    )
    setup.check_methods()
    setup.budget(spec.budget)
    if spec.model:
        spec.model.read_key()
    return setup


def _filled(spec: StudySpec, builtin: Builtin) -> StudySpec:
    """The study with what the built-in problem supplies. Its variables may be narrowed."""
    for name in spec.variables:
        if name not in builtin.variables:
            hint = suggest(name, builtin.variables)
            raise InputError(f"variables.{name}: the problem has no such variable. {hint}")
    objective, outputs = spec.minimize or spec.maximize, [builtin.objective, *builtin.outputs]
    if objective and objective not in outputs:
        raise InputError(f"the problem has no output {objective!r}. {suggest(objective, outputs)}")
    goal = {} if objective else {"maximize" if builtin.maximize else "minimize": builtin.objective}
    return spec.model_copy(
        update={
            "description": spec.description or builtin.description,
            "variables": {**builtin.variables, **spec.variables},
            "constraints": [*builtin.constraints, *spec.constraints],
            "outputs": {builtin.objective: "", **builtin.outputs, **spec.outputs},
            **goal,
        }
    )
