"""The keys of `[simulator]` that go with `command`, and the `Program` that they describe."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from simwright.core.conditions import quantity_names
from simwright.core.errors import InputError, suggest
from simwright.core.problem import Problem
from simwright.core.variables import (
    Choice,
    Integer,
    LabelledChoice,
    Permutation,
    Real,
    Shares,
    Subset,
    TextVariable,
    Variable,
)
from simwright.runtime.execution.outputs import MAX_OUTPUTS
from simwright.runtime.execution.placeholders import Examples, Template, argument_placeholders
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.program_outputs import OutputPattern, OutputSources
from simwright.runtime.execution.text_values import is_in_single_quotes, is_plain_argument
from simwright.runtime.spec import SimulatorSpec, Texts, validated

MAX_TEMPLATES = 100
SCRIPTS = (".awk", ".jar", ".jl", ".js", ".lua", ".m", ".nlogo", ".pl", ".py", ".r", ".rb", ".sh")


def _by_target(templates: object) -> object:
    """Turn a list of templates into a table. A file outside the study's folder keeps its name."""
    templates = [templates] if isinstance(templates, str) else templates
    if not isinstance(templates, list):
        return templates
    table: dict[str, str] = {}
    for source in templates:
        if not isinstance(source, str):
            raise ValueError('give a list of files, or a table such as { "in.dat" = "in.tmpl" }.')
        path = PurePosixPath(source)
        target = path.name if path.is_absolute() or ".." in path.parts else path.as_posix()
        if table.setdefault(target, source) != source:
            raise ValueError(f"{table[target]} and {source} would both be written as {target}.")
    return table


class PatternSpec(BaseModel):
    """One entry of `patterns`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    pattern: str
    file: str | None = None


class ProgramSpec(BaseModel):
    """The keys that only a program takes. A built-in problem may use the names for its options."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    templates: Annotated[dict[str, str], BeforeValidator(_by_target)] = Field(
        default={}, max_length=MAX_TEMPLATES
    )
    """Input files with placeholders such as `{{gap:.3f}}`, to fill into each scratch folder. Give a
    list of files, or a table of each copy's name and its template."""
    workdir: Literal["study", "scratch"] = "study"
    """The folder in which the program runs: the study's, or the replication's scratch folder."""
    output_file: Texts = []
    """A CSV or JSON file of outputs that the program writes in its scratch folder, or several."""
    output_row: Literal["only", "last"] = "only"
    """With `"last"`, an output file may have several rows, and its last one is read."""
    patterns: dict[
        str,
        Annotated[
            PatternSpec, BeforeValidator(lambda v: {"pattern": v} if isinstance(v, str) else v)
        ],
    ] = Field(default={}, max_length=MAX_OUTPUTS)
    """A regular expression for each output, whose one group is the number. It searches what the
    program prints, or with `{ pattern = '...', file = "run.log" }` a file in the scratch folder."""


def program_keys(spec: SimulatorSpec) -> ProgramSpec:
    """Return the table's keys for a program. They have their defaults if it names no command."""
    return validated(ProgramSpec, (spec.command and spec.model_extra) or {}, "simulator")


def read_program(spec: SimulatorSpec, folder: Path) -> Program:
    """Return the program that the table names, with its templates read. Nothing is run."""
    keys = program_keys(spec)
    templates = [
        Template.read(folder, source, _in_scratch(target, "templates"))
        for target, source in keys.templates.items()
    ]
    sources = OutputSources(
        tuple(_in_scratch(name, "output_file") for name in keys.output_file),
        tuple(_compiled(name, entry) for name, entry in keys.patterns.items()),
        takes_last_row=keys.output_row == "last",
    )
    in_scratch = keys.workdir == "scratch"
    return Program(spec.command or [], folder, templates, sources, runs_in_scratch=in_scratch)


def load_program(spec: SimulatorSpec, folder: Path, problem: Problem) -> Program:
    """Return the program. Raise `InputError` if it cannot work for this problem."""
    program = read_program(spec, folder)
    check_placeholders(program, problem.space.variables)
    _check_named_files(program)
    if program.sources.patterns and not program.sources.files:
        named = [pattern.name for pattern in program.sources.patterns]
        for target in problem.targets:
            if target not in named:
                raise InputError(
                    f"simulator.patterns has no pattern for the output {target!r}. "
                    f"{suggest(target, named)}"
                )
    return program


def check_placeholders(
    program: Program, variables: Mapping[str, Variable], also: Examples | None = None
) -> None:
    """Tell the program its variables and any other names, and check its placeholders."""
    examples: dict[str, Sequence[Any]] = {}
    conditions: dict[str, str] = {}
    for name, variable in variables.items():
        part = 0.5 if isinstance(variable, Shares) else 1
        examples |= dict.fromkeys(quantity_names(name, variable), (part,))
        examples[name] = _example_values(variable)
        if variable.when is not None:
            conditions |= dict.fromkeys([name, *quantity_names(name, variable)], variable.when)
    program.item_variables = {
        name: v for name, v in variables.items() if isinstance(v, Permutation | Subset)
    }
    program.texts = tuple(name for name, v in variables.items() if isinstance(v, TextVariable))
    program.check({**examples, **(also or {})}, conditions)
    _check_texts_stay_text(program, examples)


def _check_texts_stay_text(program: Program, known: Examples) -> None:
    """Raise `InputError` if a text variable has a place in which its words could act as code."""
    for index, argument in enumerate(program.command):
        for name in (found.name for found in argument_placeholders(argument, known)):
            if name in program.texts and not is_plain_argument(program.command, index, name):
                raise InputError(
                    f"simulator.command has the text {name} in {argument!r:.80}, where it could be "
                    f'run as code. Give your script "{{{name}}}" or "--{name}={{{name}}}" as an '
                    "argument of its own, or have it read the design from standard input."
                )
    for template in program.templates:
        is_script = PurePosixPath(template.target).suffix.lower() in (*SCRIPTS, ".bat", ".ps1")
        is_run = template.text.startswith("#!") or program.command[0].endswith(template.target)
        for offset, found in template.placeholders(known):
            if found.name in program.texts and (is_script or is_run):
                raise InputError(
                    f"{template.locate(offset)}: the text {found.name} would be written into a "
                    "script, where it could be run as code. Put it in a template of its own, such "
                    f"as {found.name}.txt, and have the script read that."
                )
            if found.name in program.texts and is_in_single_quotes(
                template.target, template.line_before(offset)
            ):
                raise InputError(
                    f"{template.locate(offset)}: an apostrophe in the text {found.name} would end "
                    "these single quotes. Use double quotes."
                )


def _example_values(variable: Variable) -> list[Any]:
    """Return values of each type that the program can be given for this variable."""
    if isinstance(variable, LabelledChoice):
        return [variable.plain(label) for label in variable.values]
    if isinstance(variable, Choice):
        return [*variable.values]
    if isinstance(variable, Real | Integer):
        return [int(variable.low) if isinstance(variable, Integer) else float(variable.low)]
    if isinstance(variable, Shares):
        return [dict.fromkeys(variable.parts, 0.5)]
    return [[*variable.items]]


def _check_named_files(program: Program) -> None:
    """Raise `InputError` if the command names a script that it will not find, or a raw template."""
    folder = program.folder
    targets: Mapping[Path, Template] = {Path(t.target): t for t in program.templates}
    raw = {Path(t.source): t for t in program.templates if "{{" in t.text}
    for index, argument in enumerate(program.command):
        path = Path(argument.rpartition("=")[2])
        if program.runs_in_scratch and path in targets:
            continue
        if path in raw and (index or "/" in argument):
            raise InputError(
                f"simulator.command names the template {path}, and not its filled copy. Write "
                f"{{scratch}}/{raw[path].target}."
            )
        is_name = not argument.startswith("-") and not any(mark in argument for mark in "{= ")
        if index != 1 or not is_name or path.suffix.lower() not in SCRIPTS:
            continue
        if not (folder / path).exists():
            raise InputError(f"simulator.command names {argument}, which is not in {folder}.")
        if program.runs_in_scratch and not path.is_absolute():
            raise InputError(
                f"simulator.command names {argument}, but the program runs in its scratch folder. "
                f"Write {{study}}/{argument}."
            )


def _in_scratch(name: str, key: str) -> str:
    """Return a path within the scratch folder. Raise `InputError` if it would lead outside."""
    path = PurePosixPath(name.removeprefix("{scratch}/"))
    if (
        path.is_absolute()
        or ".." in path.parts
        or not path.name
        or re.search(r"[\0\\{]|^\w:", str(path))
    ):
        raise InputError(
            f"simulator.{key} names {name!r:.80}. Give a fixed path within the scratch folder, "
            'such as "case/run.csv". Each replication has a folder of its own.'
        )
    return path.as_posix()


def _compiled(name: str, entry: PatternSpec) -> OutputPattern:
    example = rf"'{re.escape(name)}\s*=\s*(\S+)'"
    try:
        expression = re.compile(entry.pattern, re.MULTILINE)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(
            f"simulator.patterns.{name} is not a regular expression: {error}. Write one such as "
            f"{example}."
        ) from None
    if expression.groups != 1:
        raise InputError(
            f"simulator.patterns.{name} has {expression.groups} groups, and needs one, around the "
            f"number, as in {example}. Write any other group as (?:...), and a bracket as \\(."
        )
    return OutputPattern(name, expression, entry.file and _in_scratch(entry.file, "patterns"))
