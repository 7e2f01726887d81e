"""The tools that list what is available: problems, worlds, methods, and the columns of a table."""

import importlib.util
import inspect
from collections.abc import Callable
from typing import Any

from pydantic import Field

from simwright.core import registry
from simwright.core.errors import InputError, suggest
from simwright.core.problem import Builtin
from simwright.core.world import World
from simwright.graphs.toolbox.summaries import describe_variables
from simwright.graphs.toolbox.tool import Invocation, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import TABLE_SUFFIXES, Workspace, abridged
from simwright.report.summary import number
from simwright.runtime.tables.reader import read_table
from simwright.runtime.variable_search import SOCRATES_ALGORITHMS

# How much of a table is described, so that a wide one does not fill the model's context.
_MAX_COLUMNS = 60
_MAX_LABELS = 8


class ListProblems(ToolAction):
    """List the built-in simulators, and the user's own files and studies in the workspace."""

    name: str = Field("", description="a problem to describe in full, or simopt for that library")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return a line for each problem, or one problem in full."""
        if self.name.startswith("simopt"):
            from simwright.problems.simopt import simopt_problem, simopt_problems

            if name := self.name.partition(":")[2]:
                return _describe_fully(self.name, simopt_problem(name))
            names = [f"simopt:{name}" for name in simopt_problems()]
            return ToolOutput(", ".join(names), {"problems": names})
        if ".py" in self.name or self.name.endswith(".toml"):
            raise InputError("That is one of the user's files. Use describe_simulator.")
        if self.name:
            return _describe_fully(self.name, registry.find_problem(self.name))
        names = registry.names("problem")
        lines = [_describe_briefly(name, registry.find_problem) for name in names]
        if importlib.util.find_spec("simopt"):
            lines.append('SimOpt\'s problems are listed under the name "simopt".')
        return ToolOutput("\n".join([*lines, workspace.describe()]), {"problems": names})


class ListWorlds(ToolAction):
    """List the built-in worlds of agents, which can be a study's simulator."""

    name: str = Field("", description="a world to describe in full")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return a line for each world, or one world in full."""
        if self.name:
            return _describe_fully(self.name, registry.find_world(self.name))
        names = registry.names("world")
        lines = [_describe_briefly(name, registry.find_world) for name in names]
        return ToolOutput("\n".join(lines), {"worlds": names})


_SOCRATES = (
    f"{registry.SOCRATES}: the SOCRATES paper's procedure, which plans a schedule of "
    f"{', '.join(SOCRATES_ALGORITHMS)} by rehearsal on replicas."
)


class ListMethods(ToolAction):
    """List the methods for each kind of study, or one method's settings."""

    name: str = Field("", description="a method whose settings to show")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return a line for each method, or one method with its settings."""
        by_kind = registry.methods_by_kind()
        known = [*dict.fromkeys(name for methods in by_kind.values() for name in methods)]
        if self.name == registry.SOCRATES:
            return ToolOutput(f"For search:\n  {_SOCRATES}", {"search": [self.name]})
        if self.name and self.name not in known:
            raise InputError(f"There is no method {self.name!r}. {suggest(self.name, known)}")
        lines, data = [], {}
        for kind, methods in by_kind.items():
            data[kind] = [*methods]
            if not self.name:
                also = ", besides those for search" if registry.adapts_search_methods(kind) else ""
                lines.append(f"For {kind}{also}:")
                lines += [f"  {name}: {method.summary}" for name, method in methods.items()]
            elif method := methods.get(self.name):
                lines += [f"For {kind}:", f"  {self.name}: {method.summary}"]
                for key, field in method.settings.model_fields.items():
                    meaning = f": {field.description}" if field.description else ""
                    lines.append(f"    {key} (by default {field.default!r}){meaning}")
        if not self.name:
            lines.append('The default is auto. A search also takes a schedule: "bo-ei:50,ga:50".')
            lines.append(f"A search also takes {_SOCRATES}")
        return ToolOutput("\n".join(lines), data)


class ReadTable(ToolAction):
    """Show the columns of a CSV, TSV or xlsx file in the workspace, with their ranges."""

    file: str = Field(description="the file's name")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return a line for each column."""
        path = workspace.resolve(self.file, "file")
        if path.suffix.lower() not in TABLE_SUFFIXES or (path.exists() and not path.is_file()):
            raise InputError(
                f"file is {self.file!r}. Name one that ends in {', '.join(TABLE_SUFFIXES)}."
            )
        table, columns = read_table(path, []), {}
        for name in [*table.columns][:_MAX_COLUMNS]:
            cells = [text for row in range(len(table)) if (text := table.text(row, name))]
            values = [value for value in table.numbers(name) if value is not None]
            if 2 * len(values) > len(cells):
                whole = ", whole" if all(value.is_integer() for value in values) else ""
                content = f"numbers from {number(min(values))} to {number(max(values))}{whole}"
                missing = len(table) - len(values)
            else:
                labels = [repr(cell[:40]) for cell in dict.fromkeys(cells)]
                content = f"text: {abridged(labels, limit=_MAX_LABELS)}"
                missing = len(table) - len(cells)
            columns[name[:80]] = f"{content}; {missing} missing" if missing else content
        lines = [f"{workspace.id_of(path)} has {len(table)} rows and {len(table.columns)} columns."]
        lines += [f"  {name!r}: {content}" for name, content in columns.items()]
        data = {"file": workspace.id_of(path), "rows": len(table), "columns": [*columns]}
        return ToolOutput("\n".join(lines), data)


def _describe_briefly(name: str, find: Callable[[str], Any]) -> str:
    try:
        problem = _build(find(name))
    except (InputError, TypeError, ValueError, ImportError):
        return f"{name}: it needs options."
    first_sentence = " ".join(problem.description.split()).partition(". ")[0].rstrip(".")[:200]
    variables = abridged([*problem.variables], limit=6)
    return f"{name}: {first_sentence}. {_describe_goal(problem)} over {variables}."


def _describe_fully(name: str, entry: Builtin | World | Callable[..., Any]) -> ToolOutput:
    problem = _build(entry)
    options = inspect.signature(entry).parameters if callable(entry) else {}
    description = " ".join(problem.description.split())[:1500]
    parts = {
        "Variables": describe_variables(problem.variables),
        "Constraints": [*problem.constraints],
        "Outputs": [*problem.outputs],
        "Roles": [*getattr(problem, "roles", ())],
        "Named designs": [*getattr(problem, "designs", ())],
        "Options": [f"{key} = {option.default!r:.60}" for key, option in options.items()],
    }
    lines = [f"{name}: {description}", f"{_describe_goal(problem)}."]
    lines += [f"{part}: {'; '.join(items)}." for part, items in parts.items() if items]
    return ToolOutput("\n".join(lines), {"name": name, "variables": [*problem.variables]})


def _build(entry: Builtin | World | Callable[..., Builtin | World]) -> Builtin | World:
    """Return a registered problem or world, built with its default options."""
    return entry if isinstance(entry, Builtin | World) else entry()


def _describe_goal(problem: Builtin | World) -> str:
    return f"{'Maximise' if problem.maximize else 'Minimise'} {problem.objective}"
