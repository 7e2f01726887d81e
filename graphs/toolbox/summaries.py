"""Short descriptions of studies, designs, causes and answers, for the tools' output."""

from collections.abc import Mapping
from pathlib import Path

from simwright.core.advice import reword_advice
from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.skeleton import Skeleton
from simwright.core.variables import (
    Choice,
    Design,
    Integer,
    Permutation,
    Shares,
    Subset,
    Text,
    TextVariable,
    Variable,
)
from simwright.core.wording import Range
from simwright.graphs.plan_sentences import describe_goal
from simwright.graphs.studies import describe_plan
from simwright.graphs.toolbox.tool import ToolOutput, tool_for_resume
from simwright.graphs.toolbox.workspace import Workspace, abridged
from simwright.report.front_summary import FrontText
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


def describe_study(workspace: Workspace, setup: Setup, *, plan: bool = True) -> list[str]:
    """Return lines on the goal, variables, constraints and baseline, and with `plan` the cost."""
    spec, variables = setup.spec, setup.problem.space.variables
    lines = describe_plan(setup) if plan else []
    if setup.kind.searches_variables:
        lines = lines or [describe_goal(setup.problem)]
        lines.append(f"Variables: {'; '.join(describe_variables(variables))}.")
    if spec.constraints:
        lines.append(f"Constraints: {'; '.join(spec.constraints)}.")
    if isinstance(spec.baseline, dict):
        lines.append(f"Baseline: {describe_design(spec.baseline)}.")
    elif shelved := workspace.shelved_baseline(setup.path):
        lines.append(
            f"The study rules out today's design ({describe_design(shelved)}), so a run will not "
            "try it. compare_designs still measures the gain over it."
        )
    return lines


def describe_variables(variables: Mapping[str, Variable | Text]) -> list[str]:
    """Return each variable with its range, such as `nurses from 1 to 8, whole`."""
    return [
        f"{name} {_describe_range(v)}" + (f", only when {when}" if when else "")
        for name, v in variables.items()
        for when in [getattr(v, "when", None)]
    ]


def _describe_range(variable: Variable | Text) -> str:
    if isinstance(variable, Text | TextVariable):
        text = variable if isinstance(variable, Text) else variable.text
        return f"as text of up to {text.max_chars} characters"
    if isinstance(variable, Choice):
        return f"one of {abridged([*map(str, variable.values)])}" + ", in order" * variable.ordered
    if isinstance(variable, Permutation):
        return f"an order of {abridged([*map(str, variable.items)])}"
    if isinstance(variable, Subset):
        sizes = " to ".join(map(str, dict.fromkeys([variable.low, variable.high])))
        return f"{sizes} of {abridged([*map(str, variable.items)])}"
    if isinstance(variable, Shares):
        return f"shares of {abridged([*variable.parts])}"
    whole = ", whole" if isinstance(variable, Integer) else ""
    steps = f", in steps of {setting(variable.step)}" if variable.step else whole
    return f"from {setting(variable.low)} to {setting(variable.high)}{steps}"


def describe_design(design: Design, fine_ranges: Mapping[str, Range] | None = None) -> str:
    """Return a design on one line. The variables in `fine_ranges` get more digits."""
    ranges = fine_ranges or {}
    return ", ".join(f"{name} = {setting(v, ranges.get(name))}" for name, v in design.items())


def describe_causes(causes: Mapping[str, list[str]]) -> str:
    """Return causes on one line, such as `wait <- nurses, slot; cost <- nurses, wait`."""
    return "; ".join(f"{effect} <- {', '.join(parents)}" for effect, parents in causes.items())


def describe_skeleton(skeleton: Skeleton) -> str:
    """Return a sentence with the causes and where they came from."""
    sources = {
        "study": "as the study states them",
        "edited": "as a person edited them during the run",
        "rules": "found by rules, with no language model",
    }
    source = sources.get(skeleton.source, f"found by {skeleton.source}")
    return (
        f"Possible causes, {source}: {describe_causes(skeleton.causes)}. These are assumptions for "
        "the search to use. explain_result says which effects a run's results support."
    )


def answer_output(workspace: Workspace, folder: Path, answer: Answer) -> ToolOutput:
    """Return a run's answer as a tool's output, with the ids of the run and its report."""
    name = workspace.id_of(folder)
    data: Json = answer.model_dump(mode="json", include=_ANSWER_FIELDS)
    lines = [f"Run {name}:", summarise(answer), answer.message[:MAX_MESSAGE_CHARS]]
    if answer.trade_off:
        # The rest of a front would crowd the model's context. The export and the report have it.
        named = FrontText(answer).letters
        data["front"] = [
            answer.front[i].model_dump(mode="json") | {"name": named[i]} for i in named
        ]
        data["objectives"] = answer.trade_off.objectives
    elif answer.gain and answer.gain.low <= 0 <= answer.gain.high:
        data["tie"] = True
        lines.append(
            f"It is a tie with the baseline on {answer.objective}: these results do not show that "
            "either is better."
        )
    if (folder / REPORT).exists():
        data["report"] = f"{name}/{REPORT}"
        lines.append(f"Report: {data['report']}")
    text = reword_advice("\n".join(filter(None, lines)), tool_for_resume)
    return ToolOutput(text, {"run": name, "schedule": answer.schedule, **data})
