"""An experiment's settings, as its file gives them and as the journal keeps them."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from simwright.core.checks import check_format
from simwright.core.contract import Json
from simwright.core.errors import InputError, suggest
from simwright.core.model_settings import EndpointSettings, ModelSettings
from simwright.core.variables import MAX_TEXT_CHARS
from simwright.runtime.spec import MAX_DESCRIPTION_CHARS, Count, Texts, validated
from simwright.runtime.text_files import read_toml, stated_encoding
from simwright.tools.experiments import MAX_REPLICATIONS
from simwright.tools.text.settings import MAX_PROPOSALS

EXPERIMENT_FORMAT = 1
TaskName = Literal["discovery", "planning", "world", "chat", "custom"]
# The keys that only some tasks have a use for.
TASK_KEYS = {
    "discovery": ("cases", "rows"),
    "planning": ("cases", "rows"),
    "world": (
        "world",
        "options",
        "design",
        "rounds",
        "agents",
        "personas",
        "endpoints",
        "failure_score",
    ),
    "chat": ("cases",),
    "custom": ("cases", "system", "scorer", "judge", "reply", "failure_score"),
}
FACTORS = ("prompts", "system", "models", "sampling", "personas")
# The `reply` that asks for no JSON.
FREE_TEXT = "text"
# With its name after it, this is stored in place of a scorer that is passed as a function.
FUNCTION_LABEL = "the Python function "
# Every trial is held in memory, and more than this is almost surely a mistake.
MAX_TRIALS = 500_000
_SETTINGS = ("task", "replications", "seed", "adaptive", "cases", "minimize", "maximize")
_FILE_NAME = re.compile(r"\S+\.\w+|.+\.(jinja|j2|txt|md)", re.IGNORECASE)


def is_written_prompt(entry: str) -> bool:
    """Return whether an entry of `prompts` is a template itself, and not a path."""
    return "{{" in entry or "{%" in entry


def is_written_system(entry: str) -> bool:
    """Return whether an entry of `system` is a template itself. It need not have any field."""
    return is_written_prompt(entry) or not _FILE_NAME.fullmatch(entry)


def _named(noun: str = "", is_written: Callable[[str], bool] = lambda _: False) -> BeforeValidator:
    """Turn a text, or a list of texts, into a table that names each entry.

    A file or a model is named after itself. A template that is written in place is numbered.
    """

    def as_table(value: object) -> object:
        listed = [value] if isinstance(value, str) else value
        if not isinstance(listed, list) or not all(isinstance(entry, str) for entry in listed):
            return value
        if len(set(listed)) < len(listed):
            raise ValueError(
                "an entry is given twice. To compare one with itself, name both in a table."
            )
        full = [f"{noun} {n}" if is_written(e) else e for n, e in enumerate(listed, 1)]
        short = [Path(name).name.removesuffix(".jinja") or name for name in full]
        return dict(zip(short if len(set(short)) == len(short) else full, listed, strict=True))

    return BeforeValidator(as_table)


def _table_with(key: str) -> BeforeValidator:
    """Read `true` as an empty table, `false` as none, and a text as the table's `key`."""

    def as_table(value: object) -> object:
        if isinstance(value, bool):
            return {} if value else None
        return {key: value} if isinstance(value, str) else value

    return BeforeValidator(as_table)


def _reply_form(value: object) -> object:
    if not isinstance(value, dict) and value != FREE_TEXT:
        raise ValueError(
            f'it is {value!r:.60}. Give "text", or a table of fields, as in {{ total = "number" }}.'
        )
    return value


class JudgeSpec(BaseModel):
    """The keys of `[judge]`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    criteria: str = Field(default="", max_length=MAX_DESCRIPTION_CHARS)
    """What makes one of two replies better. By default it is being correct and useful."""
    rubric: str | None = Field(default=None, min_length=1, max_length=MAX_DESCRIPTION_CHARS)
    """How to rate a single reply. If this is given, replies are rated and not compared in pairs."""
    scale: Count = Field(default=5, ge=2, le=100)
    """The best rating under a rubric. The worst is 1."""
    fields: Texts | None = None
    """The fields of a case that the judge sees. By default it sees them all."""
    model: Any = "model"
    """The judge, written like an entry of `models`."""
    prompt: str | None = None
    """A template file to use in place of `judge_pair` or `judge_rubric`."""

    @model_validator(mode="after")
    def _check_form(self) -> "JudgeSpec":
        if self.criteria and self.rubric:
            raise ValueError("criteria compares pairs, and rubric rates single replies. Keep one.")
        if not self.rubric and self.scale != JudgeSpec.model_fields["scale"].default:
            raise ValueError("scale is for a rubric. Add one, or remove scale.")
        return self


class ImproveSpec(BaseModel):
    """The keys of `[improve]`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    prompt: str | None = None
    """The template to reword, by default the task's main one. In a custom task it is `"prompt"` or
    `"system"`, and by default the system prompt if there is one."""
    trials: Count = Field(default=120, ge=8, le=MAX_TRIALS)
    """The trials that the search may spend. The confirmation comes on top."""
    proposals: Count | None = Field(default=None, ge=1, le=MAX_PROPOSALS)
    """The most revisions to ask for. By default it follows from `trials`."""
    instructions: str = Field(default="", max_length=MAX_DESCRIPTION_CHARS)
    """Anything else that the model should know or respect when it revises."""
    max_chars: Count | None = Field(default=None, ge=1, le=MAX_TEXT_CHARS)
    """The longest revision. By default it is 2,000 characters longer than the start."""
    model: Any = "model"
    """The model that proposes revisions, written like an entry of `models`."""


class ExperimentSpec(BaseModel):
    """The keys of an experiment file. The reference prints the text below each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format: Count = Field(default=EXPERIMENT_FORMAT, ge=1)
    """The version of the file format."""
    description: str = Field(default="", max_length=MAX_DESCRIPTION_CHARS)
    """Text for the report."""
    task: TaskName
    """What the contenders are asked to do. With a `scorer` or a `judge` it may be left out."""
    encoding: str | None = None
    """The encoding of its files that are not Unicode. By default it is detected."""
    cases: Texts | None = None
    """The files or folders of cases. Discovery, planning and chat default to `"shipped"`. In
    Python it may also be a list of dicts or a data frame."""
    replications: Count = Field(default=3, ge=1, le=MAX_REPLICATIONS)
    """The trials of each contender on each case. With `improve` and one case, the default is 25."""
    seed: Count = 0
    """Every other seed derives from this."""
    adaptive: bool = False
    """Whether to screen the contenders first, and compare only the best two."""
    minimize: str | None = Field(default=None, min_length=1)
    """The output to compare, if lower is better. By default the judge's output is compared, or
    else the task's first."""
    maximize: str | None = Field(default=None, min_length=1)
    """The output to compare, if higher is better."""
    failure_score: float | None = None
    """A failed trial's score: by default the worse of 0 and the worst trial's score."""
    model: ModelSettings | None = None
    """The `[model]` table. Its caps and `concurrency` cover the whole experiment."""
    prompts: Annotated[dict[str, str], _named("prompt", is_written_prompt)] = {}
    """A factor. Each entry is `"shipped"`, a folder of prompts, one file, or a template with a
    `{{ field }}`. Unless it is named after a prompt, it replaces the task's main prompt."""
    system: Annotated[dict[str, str], _named("system", is_written_system)] = {}
    """For a custom task: a system prompt, or several as a factor. Each is a template or the name of
    its file, and `""` is none."""
    models: Annotated[dict[str, Any], _named()] = {}
    """A factor. Each entry is `"model"`, another model's name, a table of the keys that differ from
    `[model]`, `"rule"` or `"random"`."""
    sampling: dict[str, dict[str, Any]] = {}
    """A factor. Each entry is a table of `temperature`, `top_p`, `reply_tokens`, `repairs`,
    `send_seed`, `send_schema` or, for the chat, `send_tools`."""
    personas: Annotated[dict[str, Texts], _named()] = {}
    """A factor, for a world. Each entry is `"default"` or the paths of personas."""
    rows: Count = Field(default=40, ge=0, le=10_000)
    """For discovery and planning: the rows of data that a case provides."""
    world: str | None = None
    """For a world: a built-in name, or `"file.py:world"`."""
    options: dict[str, Any] = {}
    """For a world: its options."""
    design: str | dict[str, Any] | None = None
    """For a world: values, or the name of one of its designs. By default it is its start."""
    rounds: Count | None = Field(default=None, ge=1, le=10_000)
    """For a world: the rounds that a trial averages. By default 5, or 1 if it is one-shot."""
    agents: dict[str, Literal["rule", "model"]] = {}
    """For a world: the roles that stay rules, as in `{ retailer = "rule" }`."""
    endpoints: list[EndpointSettings] | None = None
    """For a world: further servers and keys that personas may use."""
    scorer: str | None = None
    """For a custom task: `"file.py:function"`, or in Python the function. It takes a reply and a
    case, and returns a number or a dict of them."""
    reply: Annotated[str | dict[str, Any], BeforeValidator(_reply_form)] = {"answer": "text"}
    """For a custom task: `"text"` for free text, or a table that gives each field of a JSON reply
    as `"text"`, `"number"`, `"integer"`, `"boolean"`, `"texts"` or a list of options. The default
    is `"text"`, unless the experiment has a file and its `scorer` is a file too."""
    judge: Annotated[JudgeSpec | None, _table_with("criteria")] = None
    """For a custom task: the `[judge]` table, or only its `criteria`."""
    improve: Annotated[ImproveSpec | None, _table_with("prompt")] = None
    """`true`, the `[improve]` table or only its `prompt`: search for a better wording."""

    @property
    def is_scored_from_python(self) -> bool:
        """Whether the scorer is a function that only a call in Python can supply."""
        return (self.scorer or "").startswith(FUNCTION_LABEL)


def read_experiment_file(path: Path) -> Json:
    """Return the file's keys. Raise InputError for a top-level key that is inside a table."""
    remedy = "examples/experiments has some to start from."
    keys = read_toml(path, "experiment", remedy)
    if "encoding" in keys:
        # The encoding that an experiment states holds for its own file too.
        with stated_encoding(keys["encoding"]):
            keys = read_toml(path, "experiment", remedy)
    for table in ("model", "judge", "improve", *FACTORS):
        inner = keys.get(table)
        if stray := [key for key in _SETTINGS if isinstance(inner, dict) and key in inner]:
            raise InputError(
                f"{path}: {stray[0]} stands below [{table}]. Move it above the first table."
            )
    return keys


def validate_spec(keys: Mapping[str, Any]) -> ExperimentSpec:
    """Validate the keys, also against each other and against the task."""
    check_format("the experiment", keys.get("format"), EXPERIMENT_FORMAT)
    if "task" not in keys and "budget" in keys:
        raise InputError("this is a study, and not an experiment. Use `simwright run`.")
    if keys.keys() & {"scorer", "judge"}:
        keys = {"task": "custom", **keys}
    if "task" not in keys:
        raise InputError(
            "task is missing. For a task of your own, give a scorer or a judge. Otherwise name "
            "discovery, planning, world or chat."
        )
    if isinstance(task := keys.get("task"), str) and task not in TASK_KEYS:
        raise InputError(f"task is {task!r:.60}. {suggest(task[:100], TASK_KEYS)}")
    spec = validated(ExperimentSpec, keys)
    for key in keys:
        tasks = [name for name, task_keys in TASK_KEYS.items() if key in task_keys]
        if tasks and spec.task not in tasks:
            raise InputError(
                f"{key} is for the task {' or '.join(tasks)}, and this is {spec.task}. Remove it."
            )
    if spec.minimize and spec.maximize:
        raise InputError("both minimize and maximize are given. Keep one.")
    return spec
