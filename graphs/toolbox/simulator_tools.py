"""The tools that find out what a user's simulator takes and returns, before there is a study."""

import contextlib
import itertools
import shlex
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, StrictBool, StrictFloat, StrictInt, StrictStr

from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, error_prefix
from simwright.core.problem import Problem
from simwright.core.seeds import derive_seed
from simwright.core.variables import Design
from simwright.graphs.toolbox.amendments import recorded_outputs
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.listing_tools import ListProblems, ListWorlds
from simwright.graphs.toolbox.simulator_source import (
    ONE_NUMBER,
    Definition,
    Names,
    SimulatorSource,
)
from simwright.graphs.toolbox.study_keys import find_python_file, simulator_keys
from simwright.graphs.toolbox.summaries import MAX_MESSAGE_CHARS, describe_design
from simwright.graphs.toolbox.tool import Invocation, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace, refuse_unapproved
from simwright.report.summary import number
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.jobs import Job
from simwright.runtime.execution.placeholders import placeholder_values
from simwright.runtime.problem_spec import build_problem, with_names_quoted
from simwright.runtime.program_spec import check_placeholders, read_program
from simwright.runtime.simulators import file_and_name, python_function
from simwright.runtime.spec import SimulatorSpec, StudySpec, validated
from simwright.runtime.study_file import read_study_file
from simwright.runtime.study_writer import inline

_SimulatorName = Annotated[
    str,
    Field(
        description='"file.py", "file.py:name", or the study that names a program; by default the '
        "one that the user named"
    ),
]
_Value = StrictBool | StrictInt | StrictFloat | StrictStr
# A docstring or a script's opening comment is cut here, since it may hold a whole manual.
_MAX_DOCUMENTATION_CHARS = 3000
_COMMENT_MARKS = ("#", "//", "%", "--", ";")


class DescribeSimulator(ToolAction):
    """Say which variables the user's simulator takes, and which outputs it returns.

    Use it before draft_study. It reads the source, and runs nothing.
    """

    simulator: _SimulatorName = ""

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Describe a Python file, or the simulator of a study."""
        name = self.simulator or _default_simulator(workspace)
        file, _, function = name.removeprefix("world:").partition(".py:")
        if function or file.lower().endswith(".py"):
            path = find_python_file(workspace, f"{file}.py" if function else file)
            lines, data = _describe_file(workspace, path, function)
        else:
            folder, keys = _study_of(workspace, name)
            spec = validated(SimulatorSpec, keys.get("simulator", {}), "simulator")
            if built_in := spec.builtin or (spec.simopt and f"simopt:{spec.simopt}"):
                return ListProblems(name=built_in).act(workspace, call)
            if spec.world and ":" not in spec.world:
                return ListWorlds(name=spec.world).act(workspace, call)
            lines, data = _describe_study(workspace, name, folder, keys, spec)
        if not self.simulator:
            lines.append(workspace.describe())
        return ToolOutput("\n".join(lines), data)


class TrySimulator(ToolAction):
    """Call the user's simulator once, to see its outputs or its error. It needs no study.

    Spends one replication.
    """

    effect = "spends"

    design: dict[str, _Value | list[_Value] | dict[str, float]] = Field(
        {}, description="a value for each variable"
    )
    simulator: _SimulatorName = ""

    def approval(self, workspace: Workspace) -> Approval:
        """Return the call that would be made."""
        name = self.simulator or _default_simulator(workspace)
        folder, keys = _study_of(workspace, name)
        spec = validated(SimulatorSpec, keys.get("simulator", {}), "simulator")
        if not (spec.python or spec.command):
            raise InputError(
                f"{name} is not a function or a program of the user's. Use describe_simulator, or "
                "draft_study and then evaluate_design."
            )
        if problem := _problem_with(keys, self.design):
            with error_prefix(f"That design cannot be simulated under {name}, since "):
                problem.space.check_nonlinear(problem.space.well_formed(self.design))
        values = describe_design(self.design) or "no values"
        heading = f"Call {name} once, which spends 1 replication, with {values}."
        # As a baseline, any text that the design would pass to a program needs approval too.
        needs = {"simulator": keys["simulator"], "baseline": self.design}
        needs |= {"variables": keys.get("variables", {})}
        unapproved = workspace.approval_to_load(folder / Path(name).name, needs)
        return unapproved.after(heading) if unapproved else Approval(heading)

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Make the call, as a run would."""
        refuse_unapproved(self.approval(workspace))
        folder, keys = _study_of(workspace, self.simulator or _default_simulator(workspace))
        spec = validated(SimulatorSpec, keys["simulator"], "simulator")
        job = Job(0, dict(self.design), derive_seed(0, call.key))
        simulator = self._load(spec, folder, _problem_with(keys, self.design))
        with open_runner(simulator, [], timeout=spec.timeout) as runner:
            [outcome] = runner.run([job])
        if outcome.error:
            text = f"The simulator failed: {outcome.error[:MAX_MESSAGE_CHARS]}"
            return ToolOutput(text, {"error": outcome.error[:MAX_MESSAGE_CHARS]})
        lines = [f"It took {number(outcome.seconds)} s, and returned these numbers:"]
        lines += [f"  {name} = {number(value)}" for name, value in outcome.values.items()]
        lines.append("That is one noisy replication, and no estimate.")
        return ToolOutput("\n".join(lines), {"outputs": outcome.values, "seconds": outcome.seconds})

    def _load(self, spec: SimulatorSpec, folder: Path, problem: Problem | None) -> Simulator:
        if spec.command is None:
            (function := python_function(spec, folder)).check()
            return function
        program, variables = read_program(spec, folder), problem.space.variables if problem else {}
        values = placeholder_values(dict(self.design))
        check_placeholders(program, variables, {name: [v] for name, v in values.items()})
        return program


def _problem_with(keys: Json, design: Design) -> Problem | None:
    """Return the problem that the keys state, if they state one that has such a design."""
    try:
        problem = build_problem(with_names_quoted(validated(StudySpec, keys)))
        problem.space.well_formed(design)
    except InputError:
        return None
    return problem


def _default_simulator(workspace: Workspace) -> str:
    """Return the current study, or else the one Python file that can be meant."""
    if workspace.studies():
        return workspace.id_of(workspace.find_study())
    files = workspace.simulator_files or sorted(workspace.folder.glob("[!.]*.py"))
    if len(files) != 1:
        raise InputError(f"Give simulator: a Python file or a study.\n{workspace.describe()}")
    return workspace.id_of(files[0])


def _study_of(workspace: Workspace, name: str) -> tuple[Path, Json]:
    """Return the keys that name a simulator, and the folder that their paths start from."""
    if name.lower().endswith(".toml"):
        path = workspace.find_study(name)
        return path.parent, read_study_file(path)[0]
    return workspace.folder, simulator_keys(workspace, name)


def _describe_study(
    workspace: Workspace, name: str, folder: Path, keys: Json, spec: SimulatorSpec
) -> tuple[list[str], Json]:
    if spec.command:
        lines, data = _describe_program(workspace, name, folder, spec)
    elif code := spec.python or spec.world:
        path, function = file_and_name(code, folder)
        file = find_python_file(workspace, workspace.id_of(path.resolve()))
        lines, data = _describe_file(workspace, file, function)
    else:
        raise InputError(f"{name} names no simulator. Use open_study to see what it says.")
    if isinstance(variables := keys.get("variables"), dict):
        lines.append(f"{name} gives it these variables:")
        lines += [f"  {key} = {inline(table).as_string()}" for key, table in variables.items()]
    if recorded := recorded_outputs(workspace, spec, folder):
        lines.append(f"In an earlier run it returned: {', '.join(recorded)}.")
        data["outputs"] = recorded
    return lines, data


def _describe_file(workspace: Workspace, path: Path, name: str) -> tuple[list[str], Json]:
    """Describe the definition `name`, or else each one in the file that may be its simulator."""
    source, file = SimulatorSource(path), workspace.id_of(path)
    definitions = source.definitions()
    shown = [each for each in definitions if each.name == name] or [
        *(source.simulators() or [each for each in definitions if each.usable] or definitions)
    ]
    lines = [f"{file}:", *_quoted(source.documentation)]
    if name and name not in [each.name for each in shown]:
        lines.append(f"The source does not show what {name} is. try_simulator calls it.")
    for each in shown:
        lines += [each.heading, *_quoted(each.documentation), *_describe_names(each)]
        if each.usable:
            lines.append(f'  To use it, give draft_study simulator = "{file}:{each.name}".')
        else:
            wrapper = each.advice or "def simulate(design, seed), which calls it"
            lines.append(
                "  A simulator is called with a dict of the variables and an integer seed, and "
                f"this cannot be. To use it, {file} needs `{wrapper}`."
            )
    if not shown:
        lines.append(
            "It defines no function or class. It needs `def simulate(design, seed)`, or else a "
            "study of the user's that runs it as a program, with `command` under [simulator]."
        )
    first = shown[0] if shown else Definition("", "", "")
    data = {"variables": [*first.inputs.lines], "outputs": [*first.outputs.lines]}
    return lines, {"simulators": [f"{file}:{each.name}" for each in shown if each.usable], **data}


def _describe_program(
    workspace: Workspace, study: str, folder: Path, spec: SimulatorSpec
) -> tuple[list[str], Json]:
    program, command = read_program(spec, folder), spec.command or []
    variables, outputs = program.placeholders(), [each.name for each in program.sources.patterns]
    takes = "Its command and templates take" if program.templates else "Its command takes"
    gives = "prints its outputs on its last line"
    if sources := [*program.sources.files, *(f"the pattern for {name}" for name in outputs)]:
        gives = f"gives its outputs through {', '.join(sources)}"
    lines = [
        f"{study} runs the program: {shlex.join(command)}",
        f"  {takes} these variables: {', '.join(variables) or 'none'}. It also gets the "
        f"whole design as JSON on standard input, and {gives}.",
    ]
    for script in _scripts(workspace, folder, command):
        if script.suffix == ".py":
            found = SimulatorSource(script).as_script()
            documentation, outputs = found.documentation, outputs or [*found.outputs.lines]
            details = _describe_names(found)
        else:
            documentation, details = _opening_comment(script), []
        if documentation or details:
            lines += [f"{workspace.id_of(script)}:", *_quoted(documentation), *details]
    if not outputs:
        lines.append("try_simulator calls it once, and shows its outputs.")
    lines.append(f'To use it, give draft_study simulator = "{study}", or use amend_study.')
    return lines, {"simulators": [study], "variables": variables, "outputs": outputs}


def _scripts(workspace: Workspace, folder: Path, command: list[str]) -> Iterator[Path]:
    """Yield the program, or the script that its interpreter is given, if it is in the workspace."""
    for argument in [each for each in command if not each.startswith("-")][:2]:
        with contextlib.suppress(InputError, OSError, ValueError):
            path = workspace.resolve(
                workspace.id_of((folder / argument.removeprefix("{study}/")).resolve()), "A script"
            )
            if path.is_file():
                yield path
                return


def _opening_comment(script: Path) -> str:
    with script.open("rb") as file:
        start = file.read(_MAX_DOCUMENTATION_CHARS).decode(errors="replace")
    lines = (line for line in start.splitlines() if line.strip() and not line.startswith("#!"))
    return "\n".join(itertools.takewhile(lambda line: line.startswith(_COMMENT_MARKS), lines))


def _describe_names(definition: Definition) -> list[str]:
    """Return lines on the variables and the outputs, each with the source that shows it."""
    lines = [*_listed("It takes", definition.inputs), *_listed("It returns", definition.outputs)]
    if ONE_NUMBER in definition.outputs.lines:
        lines.append("  One number is the objective, under whatever name the study gives it.")
    return lines


def _listed(heading: str, names: Names) -> Iterator[str]:
    by_line: dict[str, list[Any]] = {}
    for name, line in names.lines.items():
        by_line.setdefault(line, []).append(name)
    if by_line:
        yield f"  {heading}:"
        yield from (f"    {', '.join(group)}, in: {line}" for line, group in by_line.items())
    if names.unclear:
        amount = "more" if by_line else "names"
        yield f"  {heading} {amount} that the source does not spell out. try_simulator tests them:"
        yield from (f"    {line}" for line in dict.fromkeys(names.unclear))


def _quoted(documentation: str) -> list[str]:
    """Return a docstring as indented lines, so that none of it can pass for the tool's own text."""
    return textwrap.indent(documentation[:_MAX_DOCUMENTATION_CHARS], "  > ").splitlines()
