"""The tools that open, draft and amend studies. What they write is an ordinary study file."""

import contextlib
import json
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from simwright.core import registry
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox import study_keys
from simwright.graphs.toolbox.amendments import apply_amendment, plan_amendment
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.summaries import describe_study
from simwright.graphs.toolbox.tool import Invocation, StudyId, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace, study_file_names
from simwright.runtime.kind import StudyInput, kind_of_study, marking_keys, simulator_tables
from simwright.runtime.spec import SimulatorSpec, validated, write_variable
from simwright.runtime.study_file import read_study_file


def _unquoted_list(value: object) -> object:
    """Accept a list that a model has written as JSON within a text."""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value, str) and value.startswith("["):
            return json.loads(value)
    return value


_Objectives = Annotated[str | list[str], BeforeValidator(_unquoted_list)]
_Minimize = Annotated[
    _Objectives,
    Field(
        description="the output to make small, or quantile(wait, 0.95), cvar(loss, 0.9); "
        "a list to trade several off"
    ),
]
_Maximize = Annotated[
    _Objectives, Field(description="the same to make large; give both keys only for a trade-off")
]
_Budget = Annotated[int | None, Field(description="replications in all, or a world's rounds")]
_Method = Annotated[
    str, Field(description='"auto", "socrates", a method such as "ga", or "bo-ei:50,ga:50"')
]
# The arguments that stand for the study's key of the same name.
_KEY_ARGUMENTS = (
    *("description", "minimize", "maximize", "budget"),
    *("method", "settings", "baseline", "variables"),
)
_BASELINE = "today's design: a value for each variable"
_MORE = (
    "any other keys of a study file, such as time_limit (seconds), min_gain, "
    "seed, history, planning, confirm, workers, "
    "alternatives, predictions, confidence, tolerance, personas, start, options under simulator, "
    "or use_model: true to have the user's model plan the search or play the agents"
)


class OpenStudy(ToolAction):
    """Check an existing study file, show what it says, and make it the current study."""

    effect = "writes"

    study: StudyId = ""

    def approval(self, workspace: Workspace) -> Approval | None:
        """Ask before the study's code is imported."""
        return workspace.approval_to_load(workspace.find_study(self.study))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Validate the study and describe it."""
        setup = workspace.load_study(path := workspace.find_study(self.study))
        name, folder = workspace.id_of(path), workspace.current_run_of(path)
        run_id = workspace.id_of(folder) if folder else ""
        workspace.remember(study=name, run=run_id)
        lines = [f"Study {name}:", *describe_study(workspace, setup)]
        if run_id:
            lines.append(f"Its latest run is {run_id}.")
        return ToolOutput("\n".join(lines), {"study": name, "run": run_id or None})


class _StudyEdit(ToolAction):
    """A tool whose arguments are keys of a study."""

    effect = "writes"

    def key_changes(self, workspace: Workspace, path: Path, keys: Json) -> Json:
        """Return the changes that the arguments make to the study's `keys`."""
        arguments = self.model_dump(include={*_KEY_ARGUMENTS, "more"}, exclude_defaults=True)
        more = arguments.pop("more", {})
        for key, value in more.items():
            if arguments.get(key, value) != value:
                raise InputError(f"{key} is given twice, once within more. Keep one.")
        changes: Json = more | arguments
        study_keys.check_changes(workspace, changes)
        if isinstance(method := changes.get("method"), str):
            # Models write "GA" for "ga", but an installed method may really have capitals.
            with_capitals = [name for name in registry.names("method") if not name.islower()]
            if not any(name in method for name in with_capitals):
                changes["method"] = method.lower()
        if changes.pop("use_model", False):
            if not (workspace.model or "model" in keys):
                raise InputError("use_model: the user has not connected a model. Leave it out.")
            if "model" not in keys and workspace.model and workspace.model.chat_model:
                raise InputError(
                    "use_model: the user's model is a Python object, which a study file cannot "
                    "hold. Leave it out, or ask the user to give the study a [model] table."
                )
            connected = workspace.model and workspace.model.model_dump(exclude_defaults=True)
            changes["model"] = keys.get("model") or connected
        if isinstance(changes.get("variables"), dict):
            in_file = keys["variables"] if isinstance(keys.get("variables"), dict) else {}
            supplied = _supplied_variables(workspace, path, study_keys.apply_changes(keys, changes))
            changes["variables"] = study_keys.complete_variables(
                changes["variables"], supplied | in_file
            )
        return changes


class DraftStudy(_StudyEdit):
    """Write a new study: what to optimise, over which variables, on which simulator.

    A built-in problem, a world or an existing study brings its own variables and objective.
    Spends nothing.
    """

    simulator: str = Field(
        "",
        description='a built-in problem or world, the user\'s "file.py" or "file.py:function", '
        '"world:file.py:name", or a study to start from; by default the one that the user named',
    )
    minimize: _Minimize = ""
    maximize: _Maximize = ""
    variables: dict[str, Any] = Field(
        {},
        description='such as {"nurses": {"type": "integer", "low": 1, "high": 8}}; the types are '
        "real, integer, choice (values), shares (parts), permutation and subset (items); "
        "optional keys are step, ordered and when",
    )
    constraints: list[str] = Field(
        [], description='such as ["wait <= 20", "a * b <= 9", "probability(wait > 30) <= 0.05"]'
    )
    budget: _Budget = None
    baseline: dict[str, Any] = Field({}, description=_BASELINE)
    method: _Method = ""
    description: str = Field("", description="the system, in the user's words")
    name: str = Field("", description="a short name for the study's file")
    more: dict[str, Any] = Field({}, description=_MORE)

    def approval(self, workspace: Workspace) -> Approval | None:
        """Ask before the draft's code is imported."""
        return workspace.approval_to_load(*self._draft(workspace))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Validate the draft, and save it under a name that is free."""

        def make_plan() -> Json:
            path, keys = self._draft(workspace)
            return plan_amendment(workspace, path, {}, keys, study_only=True)

        return apply_amendment(workspace, call, make_plan)

    def _draft(self, workspace: Workspace) -> tuple[Path, Json]:
        """Return the new study's path and keys."""
        needs_simulator = self.simulator or not self.more.keys() & simulator_tables()
        keys = study_keys.simulator_keys(workspace, self.simulator) if needs_simulator else {}
        has_designs = self.variables or self.more.keys() & {"variables", *marking_keys()}
        if not has_designs and [*keys] == ["simulator"] and "python" in keys["simulator"]:
            # A file alone has no variables, so the user's own study of it must be meant.
            keys = study_keys.current_study_using(workspace, keys["simulator"]["python"]) or keys
        path = self._free_path(workspace, keys.get("simulator", {}))
        changes = self.key_changes(workspace, path, keys)
        if self.constraints:
            before = (keys | changes).get("constraints")
            changes["constraints"] = study_keys.updated_constraints(before, self.constraints, [])
        keys = study_keys.apply_changes(keys, changes)
        if not keys.keys() & {"simulator", *simulator_tables()}:
            raise InputError(f"Give a simulator, or see list_problems.\n{workspace.describe()}")
        if not keys.keys() & {"budget", "time_limit"}:
            keys["budget"] = kind_of_study(StudyInput(keys, path.parent)).default_budget
        return path, keys

    def _free_path(self, workspace: Workspace, simulator: Json) -> Path:
        sources = (simulator[k] for k in ("python", "builtin", "world", "simopt") if k in simulator)
        source_stem = Path(str(next(sources, "")).split(":")[0]).stem
        stem = self.name.removesuffix(".toml") or source_stem or "study"
        if re.search(r"[/\\]|^\.", stem):
            raise InputError(f"name is {self.name!r:.100}. Give a plain name, with no folder.")
        stem = re.sub(r"[^\w-]+", "-", stem).strip("-")[:60] or "study"
        paths = (workspace.folder / name for name in study_file_names(stem))
        return next(path for path in paths if not (path.exists() or path.is_symlink()))


class AmendStudy(_StudyEdit):
    """Change a study: add a constraint, narrow a variable, switch the method, and so on.

    Give only what changes. Its latest run takes the change too and keeps its results: go on with
    resume_run, or with extend_run if it has finished. Spends nothing.
    """

    study: StudyId = ""
    constraints: list[str] = Field([], description='to add, such as ["nurses <= 5"]')
    remove_constraints: list[str] = Field([], description="to remove")
    variables: dict[str, Any] = Field(
        {}, description='new bounds or values, such as {"nurses": {"high": 5}}'
    )
    method: _Method = ""
    settings: dict[str, Any] = Field(
        {}, description='by method, such as {"ga": {"population": 20}}'
    )
    budget: _Budget = None
    baseline: dict[str, Any] = Field({}, description=_BASELINE)
    minimize: _Minimize = ""
    maximize: _Maximize = ""
    more: dict[str, Any] = Field({}, description=f"{_MORE}; null removes a key")
    study_only: bool = Field(False, description="leave its run as it is, to start a new one")

    def approval(self, workspace: Workspace) -> Approval | None:
        """Ask before the amended study's code is imported."""
        keys = read_study_file(path := workspace.find_study(self.study))[0]
        # Removals are left out: a repeated call would no longer find the constraints to remove.
        changes = self._changes(workspace, path, keys, [])
        return workspace.approval_to_load(path, study_keys.apply_changes(keys, changes))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Check the change against the study and its run, then make it in both."""

        def make_plan() -> Json:
            keys = read_study_file(path := workspace.find_study(self.study))[0]
            changes = self._changes(workspace, path, keys, self.remove_constraints)
            return plan_amendment(workspace, path, keys, changes, study_only=self.study_only)

        return apply_amendment(workspace, call, make_plan)

    def _changes(self, workspace: Workspace, path: Path, keys: Json, removed: list[str]) -> Json:
        changes = self.key_changes(workspace, path, keys)
        if self.constraints or self.remove_constraints:
            before = (keys | changes).get("constraints")
            after = study_keys.updated_constraints(before, self.constraints, removed)
            changes["constraints"] = after or None
        old_baseline = keys.get("baseline") or workspace.shelved_baseline(path)
        # Among alternatives a few values name a row, and another row's values would spoil that.
        if self.baseline and isinstance(old_baseline, dict) and "alternatives" not in keys:
            changes["baseline"] = old_baseline | self.baseline
        if not changes:
            raise InputError("Nothing was given to change. Give constraints, method or the like.")
        return changes


def _supplied_variables(workspace: Workspace, path: Path, keys: Json) -> Json:
    """Return the variables that the study's problem or world brings, as a study would write them.

    Finding them may import the user's code, so there are none until the study is approved.
    """
    if workspace.approval_to_load(path, keys):
        return {}
    simulator = validated(SimulatorSpec, keys.get("simulator", {}), "simulator")
    kind = kind_of_study(StudyInput(keys, path.parent))
    return {
        name: {
            key: [*value] if isinstance(value, tuple) else value
            for key, value in write_variable(variable).items()
            if value or key in ("low", "high")
        }
        for name, variable in kind.supplied_variables(simulator, path.parent).items()
    }
