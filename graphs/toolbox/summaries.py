"""Short descriptions of studies, designs, causes and answers, for the tools' output."""

import re
from collections.abc import Mapping
from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.skeleton import Skeleton
from simwright.core.variables import Choice, Design, Integer, Shares, Variable
from simwright.core.wording import Range
from simwright.graphs.plan_sentences import describe_goal
from simwright.graphs.studies import describe_plan
from simwright.graphs.toolbox.tool import ToolOutput
from simwright.graphs.toolbox.workspace import Workspace, abridged
from simwright.report.presenter import summarise
from simwright.report.summary import setting
from simwright.runtime.folder import REPORT
from simwright.runtime.kind import Setup

# An error may carry a long traceback, which would crowd the model's context.
MAX_MESSAGE_CHARS = 1500
_ANSWER_FIELDS = {
    *("status", "design", "feasible", "objective", "direction", "estimate"),
    *("constraints", "baseline", "gain", "evaluations"),
}
# A run's messages advise commands. Each pattern is replaced with the tool that does the same.
_TOOLS_FOR_COMMANDS = {
    r"run `simwright resume [^`]*--confirm (\d+)`": r"use extend_run with confirm = \1",
    r"(?:run )?`simwright resume [^`]*--(?:budget|confirm)[^`]*`": "use extend_run with confirm",
    r"[Rr]un `simwright resume [^`]*`": "use resume_run",
}


def describe_study(workspace: Workspace, setup: Setup, *, plan: bool = True) -> list[str]:
    """Return lines on the goal, variables, constraints and baseline, and with `plan` the cost."""
    spec, variables = setup.spec, setup.problem.space.variables
    lines = describe_plan(setup) if plan else []
    if setup.kind.searches_variables:
        lines = lines or [describe_goal(setup.problem)]
        lines.append(f"Variables: {abridged(describe_variables(variables), '; ')}.")
    if spec.constraints:
        lines.append(f"Constraints: {abridged(spec.constraints, '; ')}.")
    if isinstance(spec.baseline, dict):
        lines.append(f"Baseline: {describe_design(spec.baseline)}.")
    elif shelved := workspace.shelved_baseline(setup.path):
        lines.append(
            f"The study rules out today's design ({describe_design(shelved)}), so a run will not "
            "try it. compare_designs still measures the gain over it."
        )
    return lines


def describe_variables(variables: Mapping[str, Variable]) -> list[str]:
    """Return each variable with its range, such as `nurses from 1 to 8, whole`."""
    return [f"{name} {_describe_range(variable)}" for name, variable in variables.items()]


def _describe_range(variable: Variable) -> str:
    if isinstance(variable, Choice):
        return f"one of {abridged([*map(str, variable.values)])}"
    if isinstance(variable, Shares):
        return f"shares of {abridged([*variable.parts])}"
    whole = ", whole" if isinstance(variable, Integer) else ""
    return f"from {setting(variable.low)} to {setting(variable.high)}{whole}"


def describe_design(design: Design, fine_ranges: Mapping[str, Range] | None = None) -> str:
    """Return a design on one line. The variables in `fine_ranges` get more digits."""
    ranges = fine_ranges or {}
    return ", ".join(f"{name} = {setting(v, ranges.get(name))}" for name, v in design.items())


def describe_causes(causes: Mapping[str, list[str]]) -> str:
    """Return causes on one line, such as `wait <- nurses, slot; cost <- nurses, wait`."""
    edges = [f"{effect} <- {abridged(parents)}" for effect, parents in causes.items()]
    return abridged(edges, "; ", limit=20)


def describe_skeleton(skeleton: Skeleton) -> str:
    """Return a sentence with the causes and where they came from."""
    sources = {
        "study": "as the study states them",
        "edited": "as a person edited them during the run",
        "rules": "found by rules, with no language model",
    }
    source = sources.get(skeleton.source, f"found by {skeleton.source}")
    return f"Causes, {source}: {describe_causes(skeleton.causes)}."


def answer_output(workspace: Workspace, folder: Path, answer: Answer) -> ToolOutput:
    """Return a run's answer as a tool's output, with the ids of the run and its report."""
    name = workspace.id_of(folder)
    data: Json = answer.model_dump(mode="json", include=_ANSWER_FIELDS)
    lines = [f"Run {name}:", summarise(answer), answer.message[:MAX_MESSAGE_CHARS]]
    if (folder / REPORT).exists():
        data["report"] = f"{name}/{REPORT}"
        lines.append(f"Report: {data['report']}")
    text = with_tool_advice("\n".join(filter(None, lines)))
    return ToolOutput(text, {"run": name, "schedule": answer.schedule, **data})


def with_tool_advice(text: str) -> str:
    """Return the text with its advice about commands turned into advice about tools."""
    for command, tool in _TOOLS_FOR_COMMANDS.items():
        text = re.sub(command, tool, text)
    return text
