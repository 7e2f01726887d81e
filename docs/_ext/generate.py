"""Writes the generated parts of the reference, as Markdown, from the code.

A page asks for a part with an empty fenced block whose first line is `{generate} NAME`. A field is
described by its `Field(description=...)`, or else by the docstring below it. Anything that lacks a
description raises `LookupError`, which fails both the build and the tests.
"""

import ast
import inspect
import itertools
import json
import re
import textwrap
from functools import cache, partial
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from typer.main import get_command

import simwright as sw
from simwright.cli.main import app
from simwright.core import registry
from simwright.core.formulas.proposal import Proposal
from simwright.core.model_settings import ModelSettings
from simwright.core.search_records import MetricWeights
from simwright.graphs.toolbox.catalogue import build_tools
from simwright.kinds.tree.table import TreeTable
from simwright.runtime.experiments.spec import ExperimentSpec, ImproveSpec, JudgeSpec
from simwright.runtime.program_spec import ProgramSpec
from simwright.runtime.spec import SimulatorSpec, StudySpec
from simwright.tools.text.settings import TextSettings

KIND_TITLES = {"search": "Search and descent", "world": "Worlds", "tree": "Tree search"}
TOOL_EFFECTS = {"reads": "", "writes": "It changes files.", "spends": "It spends budget."}
BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def expand(markdown):
    """Return a page with each `{generate}` block replaced by its part."""
    return re.sub(r"```\{generate\} (\w+)\n```", lambda block: part(block[1]), markdown)


@cache
def part(name):
    """Return the Markdown of the named part."""
    return "\n\n".join(filter(None, PARTS[name]()))


def flowchart_edges(mermaid):
    """Return the (source, arrow, target) triples of a flowchart with lines like `a --> b & c`."""
    lines = (line.split(maxsplit=2) for line in mermaid.splitlines()[1:])
    return [(source, arrow, to) for source, arrow, targets in lines for to in targets.split(" & ")]


def anchor(heading):
    """Return the fragment that links to a heading."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def one_line(text, subject):
    """Return a description on one line. Raise `LookupError` if `subject` has none."""
    if not text:
        raise LookupError(f"{subject} has no description. Add one beside it in the code.")
    # Outside backticks, Markdown would take a placeholder such as <study> for an HTML tag.
    return re.sub(r"(`.*?`)|<", lambda match: match[1] or r"\<", " ".join(text.split()))


def sentence(text, subject):
    """Return a description on one line, with a capital letter and a full stop."""
    text = one_line(text, subject)
    return text[0].upper() + text[1:] + ("" if text.endswith(".") else ".")


def table(header, rows):
    """Return a Markdown table, or nothing if there are no rows."""
    lines = [header, ["---"] * len(header), *rows] if rows else []
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in escaped)


@cache
def attribute_docstrings(cls):
    """Return the docstring below each annotated attribute of a class, by name."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    return {
        field.target.id: below.value.value
        for field, below in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def nested_types(annotation):
    """Yield a type and all the types inside it."""
    yield annotation
    for argument in get_args(annotation):
        yield from nested_types(argument)


def meaning(model, name):
    """Return a field's description, followed by the values that it allows."""
    field = model.model_fields[name]
    text = field.description or next(
        (
            attribute_docstrings(base).get(name)
            for base in model.__mro__
            if name in inspect.get_annotations(base)
        ),
        None,
    )
    text = sentence(text, f"{model.__name__}.{name}")
    literals = (t for t in nested_types(field.annotation) if get_origin(t) is Literal)
    values = [f'`"{value}"`' for literal in literals for value in get_args(literal)]
    if not all(value in text for value in values):
        return f"{text} One of {', '.join(values)}."
    bounds = [
        f"{words} {bound:,}"
        for key, words in BOUNDS.items()
        for constraint in field.metadata
        if (bound := getattr(constraint, key, None)) is not None
    ]
    return f"{text} {sentence(' and '.join(bounds), name)}" if bounds else text


def default(field):
    """Return a field's default as it would be written in a file, or nothing if it is empty."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    is_empty = value in (None, "", [], {}) or isinstance(value, BaseModel)
    return "" if is_empty else f"`{json.dumps(value)}`"


def keys(model, noun="Key"):
    """Yield the table of a model that the user fills in."""
    fields = model.model_fields.items()
    rows = [[f"`{name}`", default(field), meaning(model, name)] for name, field in fields]
    yield table([noun, "Default", "Meaning"], rows)


def result_fields(model):
    """Yield the table of a model that Simwright returns, then a section for each model in it."""
    titles = {sw.Estimate: "An estimate"}
    pending, shown = [(model, "")], {model}
    for current, path in pending:
        if path:
            yield f"{'###' if '.' in path else '##'} {titles[current]}"
            yield sentence(inspect.getdoc(current), current.__name__)
        rows, inner_models = [], []
        for name, field in current.model_fields.items():
            text = meaning(current, name)
            # What is left out of the JSON is internal, so its parts are not documented.
            for inner in () if field.exclude else nested_types(field.annotation):
                if isinstance(inner, type(BaseModel)):
                    inner_path = f"{path}.{name}".lstrip(".")
                    title = titles.setdefault(inner, f"`{inner_path}`")
                    text += f" See [{title.lower()}](#{anchor(title)})."
                    if inner not in shown:
                        shown.add(inner)
                        inner_models.append((inner, inner_path))
            rows.append([f"`{name}`", text])
        yield table(["Field", "Meaning"], rows)
        after = pending.index((current, path)) + 1
        pending[after:after] = inner_models


def methods():
    """Yield each kind's methods. Neighbours with the same settings share one table."""
    for kind, by_name in registry.methods_by_kind().items():
        yield f"## {KIND_TITLES.get(kind, kind.capitalize())}"
        for settings, group in itertools.groupby(by_name.items(), lambda item: item[1].settings):
            names = [name for name, _ in group]
            yield f"### {', '.join(f'`{name}`' for name in names)}"
            for name in names:
                summary = sentence(by_name[name].summary, f"The method {name}")
                yield f"`{name}`: {summary}" if len(names) > 1 else summary
            yield from keys(settings, "Setting")


def commands():
    """Yield a section for each command, with its arguments and options."""
    for name, command in get_command(app).commands.items():
        yield f"## `simwright {name}`"
        yield sentence(command.help, f"The command {name}")
        rows = []
        for parameter in command.params:
            is_option = parameter.opts[0].startswith("-")
            label = ", ".join(parameter.opts) if is_option else ""
            if not getattr(parameter, "is_flag", False):
                label += f" {parameter.metavar or parameter.name.upper()}"
            text = one_line(parameter.help, f"{name} {label}")
            if parameter.default not in (None, False, "", (), []):
                text += f" The default is `{parameter.default}`."
            rows.append([f"`{label.strip()}`", text])
        yield table(["Argument", "Meaning"], rows)


def tools():
    """Yield a section for each study tool, with the description that a model reads."""
    for name, tool in build_tools(workspace=None).items():
        yield f"### `{name}`"
        yield f"{sentence(tool.description, name)} {TOOL_EFFECTS[tool.arguments.effect]}"
        yield from keys(tool.arguments, "Argument")


MODELS = (
    StudySpec,
    SimulatorSpec,
    ProgramSpec,
    MetricWeights,
    Proposal,
    TreeTable,
    ModelSettings,
    ExperimentSpec,
    JudgeSpec,
    ImproveSpec,
    TextSettings,
)
PARTS = {
    **{model.__name__: partial(keys, model) for model in MODELS},
    "answer": partial(result_fields, sw.Answer),
    "Decision": partial(result_fields, sw.Decision),
    "methods": methods,
    "commands": commands,
    "tools": tools,
}
