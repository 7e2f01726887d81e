"""The keys of a study as they are given and stored, and the messages for invalid ones."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sized
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    WrapValidator,
    model_validator,
)

from simwright.core.checks import check_function
from simwright.core.conditions import Predicate
from simwright.core.errors import InputError, closest, error_prefix, suggest
from simwright.core.formulas.proposal import Proposal
from simwright.core.formulas.records import Recording
from simwright.core.labels import LABEL_KEYS, LabelTable, check_label, checked_entry, stated_labels
from simwright.core.measures import mentions_measure
from simwright.core.model_settings import EndpointSettings, ModelSettings
from simwright.core.problem import Objective
from simwright.core.search_records import MetricWeights
from simwright.core.variables import (
    Choice,
    Integer,
    LabelledChoice,
    Permutation,
    Real,
    Shares,
    Subset,
    Text,
    TextVariable,
    Variable,
)

STUDY_FORMAT = 1
# Size limits, each well above real use. docs/reference/limits.md lists them.
MAX_DESCRIPTION_CHARS = 100_000
MAX_COORDINATES = 1_000
MAX_CONSTRAINTS = 1_000
MAX_CONSTRAINT_CHARS = 50_000
MAX_BUDGET = 10_000_000
MAX_BATCH = 10_000
MAX_OBJECTIVES = 4
# The keys that may end a run early, and the budget of a study that gives only a time limit.
STOPPING_KEYS = ("time_limit", "min_gain")
BUDGET_WITH_TIME_LIMIT = 1_000_000
# The keys of `[simulator]` that each name a simulator.
SOURCES = ("python", "command", "builtin", "simopt", "world")
# The top-level keys of a world's study.
WORLD_KEYS = ("personas", "population", "agents", "stand_ins", "endpoints", "start")
VARIABLE_TYPES: dict[str, type[Variable | Text]] = {
    "real": Real,
    "integer": Integer,
    "choice": Choice,
    "shares": Shares,
    "permutation": Permutation,
    "subset": Subset,
    "text": Text,
}
# Keys that people know from other tools, or put in the wrong place, and what to use instead.
_REPLACEMENT_KEYS = {
    "direction": 'minimize = "OUTPUT" or maximize = "OUTPUT"',
    "objective": 'minimize = "OUTPUT" or maximize = "OUTPUT"',
    "n_trials": "budget",
    **dict.fromkeys(("max_time", "deadline"), "time_limit, in seconds"),
    **dict.fromkeys(("early_stopping", "patience"), "min_gain, in the objective's units"),
    "n_jobs": "workers",
    "sampler": "method",
    "policy": 'method = "lgso-policy", and name the policy in [settings.lgso-policy]',
    **dict.fromkeys(("preset", "fit", "radius"), "it in a table such as [settings.lgso-auto]"),
}
_TYPE_ADVICE = {
    "time_limit": "Give a number of seconds above 0, such as 7200 for two hours",
    "min_gain": "Give an amount in the objective's own units, 0 or more",
    "simulator.command": 'Give a list of arguments, such as ["./model", "--seed", "{seed}"]',
}
# The key under which the journal keeps the values that a choice's labels stand for.
_FORMS_KEY = "simwright.forms"
Model = TypeVar("Model", bound=BaseModel)
# In the location of an error, pydantic inserts the type's name for each member of a union.
_UNION_MEMBER = re.compile(r"[a-z-]+\[.*\]|MetricWeights")


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"it is {str(value).lower()}. Give a number.")
    return value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_objectives(value: object) -> object:
    """Validate the name of an objective, or a list of them. A list of one becomes that name."""
    names = as_list(value)
    if not all(isinstance(name, str) and name for name in names):
        raise ValueError(f'it is {value!r:.60}. Name an output, or several as in ["cost", "wait"].')
    return names if len(names) > 1 else names[0] if names else None


def output_descriptions(outputs: Any) -> Any:
    """Return each output's description. Any label and unit beside it are kept under `labels`."""
    if isinstance(outputs, list):
        return dict.fromkeys(map(str, outputs), "")
    if not isinstance(outputs, Mapping):
        return outputs
    entries = {name: checked_entry(name, entry, "description") for name, entry in outputs.items()}
    return {name: entry.get("description", "") for name, entry in entries.items()}


def _as_labels(labels: object) -> object:
    return stated_labels({"labels": labels}) if isinstance(labels, Mapping) else labels


def as_list(value: Any) -> list[Any]:
    """Return the value of a study's key that may be a list, a single item or None, as a list."""
    if value is None:
        return []
    return [*value] if isinstance(value, list | tuple) else [value]


def _with_predicates(value: Any, validate: Callable[[Any], list[str]]) -> list[str]:
    """Validate constraints. A function among them becomes a label that still holds the function."""
    entries = [value] if callable(value) or isinstance(value, str) else value
    if not isinstance(entries, list | tuple):
        return validate(entries)
    entries = list(entries)
    for index, entry in enumerate(entries):
        if callable(entry):
            label = Predicate.label_for(entry, index + 1)
            check_function(label, entry, ["design"])
            entries[index] = Predicate.of(entry, label)
    pairs = zip(entries, validate(entries), strict=True)
    return [entry if isinstance(entry, Predicate) else text for entry, text in pairs]


Count = Annotated[int, BeforeValidator(_refuse_boolean)]
Number = Annotated[float, BeforeValidator(_refuse_boolean), Field(allow_inf_nan=False)]
Objectives = Annotated[str | list[str] | None, BeforeValidator(_as_objectives)]
Texts = Annotated[list[str], BeforeValidator(_as_list)]


class SimulatorSpec(BaseModel):
    """The `[simulator]` table. Its other keys are the options of a world or a named problem."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False)

    python: str | None = None
    """A function, as `"file.py:function"`. It may also name a `Sampled`, or a family of them."""
    command: list[str] | None = None
    """A program and its arguments, with placeholders such as `{nurses}` and `{seed}`."""
    builtin: str | None = None
    """The name of a built-in or registered problem."""
    simopt: str | None = None
    """The short name of a SimOpt problem, such as `"SSCONT-1"`."""
    world: str | None = None
    """A world of agents, by its name or as `"file.py:name"`."""
    timeout: Annotated[float, BeforeValidator(_refuse_boolean)] | None = Field(default=None, gt=0)
    """The seconds that one replication may take. By default there is no limit."""
    deterministic: bool = False
    """If true, no design runs twice, there is no race, and a small grid ends the run early."""

    @property
    def sources(self) -> list[str]:
        """The keys that name a simulator and are set. A valid study has at most one."""
        return [key for key in SOURCES if getattr(self, key) is not None]


class StudySpec(BaseModel):
    """The top-level keys of a study file. The reference prints the text below each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="constants")

    format: Count = STUDY_FORMAT
    """The version of the file format. A newer one is refused."""
    description: str = Field(default="", max_length=MAX_DESCRIPTION_CHARS)
    """The system in a few sentences, for the report and for a language model."""
    minimize: Objectives = None
    """The output whose expected value should be lowest, a risk measure such as
    `"quantile(wait, 0.95)"`, or a list of these. With `maximize`, a study has up to four
    objectives."""
    maximize: Objectives = None
    """The output whose expected value should be highest, a risk measure, or a list of these."""
    budget: Count = Field(le=MAX_BUDGET)
    """The replications, rounds or episodes to spend in all, failed ones included. With a
    `time_limit` it may be left out, and is then 1,000,000."""
    time_limit: Number | None = Field(default=None, gt=0)
    """For a search or a selection: the seconds that the run may take, confirmation included."""
    min_gain: Number | None = Field(default=None, ge=0)
    """For a search: stop once more replications are unlikely to improve the objective by this
    much, in its own units. 0 never stops."""
    constraints: Annotated[
        list[str], Field(max_length=MAX_CONSTRAINTS), WrapValidator(_with_predicates)
    ] = []
    """Conditions on variables, such as `"lot * crew <= 300"`, and linear limits on outputs, such as
    `"wait <= 20"`, or on risk measures, such as `"probability(wait > 30) <= 0.05"`. In Python, also
    functions that say whether a design is allowed."""
    history: str | None = None
    """A table of past results. They cost no budget."""
    encoding: str | None = None
    """The encoding of the study's files that are not Unicode. By default it is detected."""
    method: str = "auto"
    """`"auto"`, a method's name, or a schedule such as `"bo-ei:50,ga:50"`. A search also takes
    `"socrates"`, the procedure of that paper."""
    planning: Literal["off", "quick", "thorough"] = "quick"
    """The effort that `auto` or `socrates` spends on replicas and rehearsal. With `"quick"`,
    replicas steer the search, and `auto` rehearses only if the simulator is slow. `"off"` does
    neither."""
    seed: Count = 0
    """Every random number in the run derives from this."""
    workers: Count = Field(default=1, ge=1, le=MAX_BATCH)
    """How many replications run at once."""
    batch: Count | None = Field(default=None, ge=1, le=MAX_BATCH)
    """Propose this many replications at once, and wait for them all, which makes a run repeatable.
    By default each free worker gets its next replication at once."""
    confirm: Count | None = Field(default=None, ge=0)
    """Fresh replications that estimate the pick: by default a tenth of the budget, and at least 5.
    A risk measure needs more. A baseline gets as many again. With several objectives, a short list
    shares them, and they are up to a third of the budget."""
    baseline: dict[str, Any] | None = None
    """The design in use today. The answer gives the gain over it."""
    failure_value: Number | dict[str, Number] | None = None
    """The objective that a failed replication counts as. With limits on outputs, give a table that
    has those outputs too. Worlds, calibrations and tree searches refuse it."""
    outputs: Annotated[dict[str, str], BeforeValidator(output_descriptions)] = {}
    """The simulator's outputs: a list of names, or a table that gives each a description, or a
    table with its `label`, `unit` and `description`."""
    labels: Annotated[LabelTable, BeforeValidator(_as_labels)] = {}
    """For any name, such as a column of `alternatives`: its label, or a table with its `label` and
    `unit`. They replace those of a variable, an output or a built-in problem."""
    metric_weights: MetricWeights | Literal["learned"] = MetricWeights()
    """How rehearsal scores a schedule: a table of weights, or `"learned"`."""
    simulator: SimulatorSpec = SimulatorSpec()
    """The `[simulator]` table. Leave it out for ask and tell."""
    variables: dict[str, Any] = {}
    """The `[variables]` table, with the type and range of each variable."""
    causes: dict[str, Texts] | None = None
    """A known causal skeleton, which replaces discovery: each effect and its direct causes."""
    mechanisms: Proposal | None = None
    """The `[mechanisms]` table: formulas or shapes for the outputs, and designs to start from."""
    approximation: str | None = None
    """A cheap function of a design that roughly predicts the outputs, as `"file.py:function"`. In
    Python, also the function itself."""
    recorded_replies: Recording | None = None
    """A JSON file with a model's recorded replies, from which the formulas then come."""
    settings: dict[str, dict[str, Any]] = {}
    """A table of settings for each method. They also apply when `auto` uses that method."""
    model: ModelSettings | None = None
    """The `[model]` table, which names a language model. In Python, also a LangChain chat model."""
    prompts: str | bool | None = None
    """A folder of your own prompts, or false. By default it is `prompts`, if that exists."""
    personas: Texts | None = None
    """For a world: the files, tables or folders that hold its personas."""
    population: Literal["once", "each round"] | None = None
    """For a world: when seats are drawn from personas that outnumber them or do not fit them."""
    agents: str | dict[str, Any] | None = None
    """For a world: who plays, as `"rule"`, `"model"` or a table by role."""
    stand_ins: StrictBool | None = None
    """For a world with models as agents: false makes the real agents play every round. By default
    `auto` searches on stand-ins that it learns from their moves."""
    endpoints: list[EndpointSettings] | None = None
    """For a world: additional servers and keys that its personas may use."""
    start: dict[str, Any] | None = None
    """The design from which a descent, a search over texts, or the search of a world starts."""
    # Each kind of study validates its keys below, and stores only small values in them.
    alternatives: Any = None
    """A table of designs to choose among. It makes the study a selection."""
    predictions: Any = None
    """For a selection: the columns of `alternatives` that predict the objective."""
    confidence: Any = None
    """For a selection: the probability at which to guarantee the pick, such as 0.95."""
    tolerance: Any = None
    """For a guarantee: how far the pick may fall short of the best, in the objective's units."""
    contexts: Any = None
    """Ranges, written like `[variables]`, or a table of rows. The study then learns a policy."""
    parameters: Any = None
    """The unknown parameters, each a real range. They make the study a calibration."""
    field_data: Any = None
    """For a calibration: a table with a row for each observation."""
    tree: Any = None
    """The `[tree]` table. It makes the study a tree search."""

    @property
    def objectives(self) -> list[Objective]:
        """The objectives to minimise, followed by those to maximise."""
        return stated_objectives({"minimize": self.minimize, "maximize": self.maximize})

    @property
    def objective(self) -> str:
        """The name of the first objective, or nothing if the study has none."""
        return next((objective.name for objective in self.objectives), "")

    @property
    def has_risk(self) -> bool:
        """Whether an objective or a limit is a risk measure."""
        return bool(stated_measures(dict(self)))

    @property
    def batch_to_store(self) -> int | None:
        """The batch of a new run. It has none if several workers are to be kept busy."""
        return self.batch or (None if self.workers > 1 else 1)

    @property
    def has_budget(self) -> bool:
        """Whether the study gives a budget, and is not bounded by its time limit alone."""
        return not (self.time_limit and self.budget == BUDGET_WITH_TIME_LIMIT)

    @model_validator(mode="before")
    @classmethod
    def _default_budget(cls, keys: Any) -> Any:
        has_limit = isinstance(keys, Mapping) and keys.get("time_limit") is not None
        return {"budget": BUDGET_WITH_TIME_LIMIT, **keys} if has_limit else keys

    def check_confirm(self) -> None:
        """Raise `InputError` if `confirm` is too few replications for an interval."""
        if self.confirm in (0, 1):
            raise InputError(f"confirm is {self.confirm}. An interval needs 2 or more.")


def stated_objectives(keys: Mapping[str, Any]) -> list[Objective]:
    """Return the objectives that a study's keys name. The keys need not have been validated."""
    return [
        Objective(name, maximize=key == "maximize")
        for key in ("minimize", "maximize")
        for name in (keys[key] if isinstance(keys.get(key), list | tuple) else [keys.get(key)])
        if name and isinstance(name, str)
    ]


def stated_measures(keys: Mapping[str, Any]) -> list[str]:
    """Return the objectives and constraints that call a risk measure, in keys not yet validated."""
    constraints, outputs = _as_list(keys.get("constraints")), keys.get("outputs")
    texts = [objective.name for objective in stated_objectives(keys)]
    texts += constraints if isinstance(constraints, list | tuple) else []
    # An output may have a name that reads like a measure, if the study lists it.
    names = list(filter(mentions_measure, outputs)) if isinstance(outputs, list | dict) else []
    return [t for t in texts if mentions_measure(t) and not any(name in t for name in names)]


def validated(model: type[Model], keys: Mapping[str, Any], at: str = "") -> Model:
    """Return `keys` as the model. Raise `InputError` with a line for each invalid key."""
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        raise InputError(explain_errors(error, model, at)) from None


def explain_errors(error: ValidationError, model: type[BaseModel] | None, at: str = "") -> str:
    """Return a message for pydantic's errors. `at` is the path of the table in the study.

    The value of an unknown key is never quoted, since it could be a secret.
    """
    lines: dict[str, str] = {}
    for detail in error.errors()[:100]:
        path = [str(part) for part in detail["loc"]]
        unknown = [path.pop()] if detail["type"] == "extra_forbidden" else []
        path = [part for part in path if not _UNION_MEMBER.fullmatch(part)]
        key, message = ".".join(filter(None, [at, *path, *unknown])), detail["msg"]
        if unknown:
            line = f"unknown key {key!r}. {_unknown_key_advice(unknown[0], _model_at(model, path))}"
        elif detail["type"] == "missing":
            line = f"{key} is missing. Add it."
        elif path[:1] == ["failure_value"]:
            key = "failure_value"
            line = "failure_value should be a finite number, or a table with one for each output."
        elif detail["type"] == "value_error":
            line = f"{key or 'study'}: {message.removeprefix('Value error, ')}"
        elif key == "metric_weights":
            line = 'metric_weights should be a table of weights, or "learned".'
        elif key == "model" and detail["type"] == "model_type":
            line = (
                "model should be a table with name and base_url. In Python it may also be a "
                'LangChain chat model, such as init_chat_model("provider:name") returns.'
            )
        elif key == "simulator" and detail["type"] == "model_type":
            line = 'simulator should be a table, as in simulator = { python = "file.py:simulate" }.'
        elif detail["type"] in ("model_type", "dict_type"):
            line = f"{key} should be a table of keys and values, or in Python a dict."
        elif detail["type"] in ("too_long", "string_too_long"):
            line = f"{key} is too long. The limit is {detail['ctx']['max_length']:,}."
        else:
            shown = repr(detail["input"])
            shown = shown if len(shown) < 60 else f"{shown[:57]}..."
            advice = _TYPE_ADVICE.get(key) or message.replace("Input should", "It should")
            line = f"{key} is {shown}. {advice}."
        if not any(other.startswith(f"{key}.") for other in lines):
            lines.setdefault(key, line)
    return "\n".join(sorted(lines.values(), key=lambda line: not line.startswith("unknown"))[:10])


def read_variable(name: str, table: Any) -> Variable:
    """Return the variable that a table such as `{ type = "real", low = 0, high = 1 }` defines.

    A choice gets labels in place of any values that need them.
    """
    variable = _parse_variable(name, table)
    if isinstance(variable, Text):
        with error_prefix(f"variables.{name}: "):
            return variable.as_variable()
    return variable.labelled() if isinstance(variable, Choice) else variable


def has_text(variables: object) -> bool:
    """Return whether a study's unchecked `variables` include text."""
    return isinstance(variables, Mapping) and any(
        table.get("type") == "text"
        if isinstance(table, Mapping)
        else isinstance(table, Text | TextVariable)
        for table in variables.values()
    )


def _parse_variable(name: str, table: Any) -> Variable | Text:
    if not name.strip() or not name.isprintable():
        raise InputError(f"variables: {name!r} cannot be a name. Use printable text.")
    if isinstance(table, Variable | Text):
        return table
    if not isinstance(table, Mapping) or not isinstance(table.get("type"), str):
        raise InputError(
            f"variables.{name} has no type. In a study file write "
            '{ type = "real", low = 0, high = 1 }, and in Python simwright.Real(0, 1). '
            f"The types are {', '.join(VARIABLE_TYPES)}."
        )
    keys = {key: value for key, value in table.items() if key != "type"}
    if (cls := VARIABLE_TYPES.get(table["type"])) is None:
        hint = suggest(table["type"], VARIABLE_TYPES)
        raise InputError(f"variables.{name}.type is {table['type']!r}. {hint}")
    if cls is Choice and _FORMS_KEY in keys:
        return LabelledChoice(forms=dict(keys.pop(_FORMS_KEY)), **keys)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for key, value in keys.items():
        if key not in fields:
            raise InputError(f"unknown key 'variables.{name}.{key}'. {suggest(str(key), fields)}")
        if key in LABEL_KEYS:
            check_label(f"variables.{name}.{key}", value)
        if key == "description" and not isinstance(value, str):
            raise InputError(f"variables.{name}.{key} is {value!r}. Give text.")
        if (
            key not in ("description", "when", "start")
            and isinstance(value, Sized)
            and len(value) > MAX_COORDINATES
        ):
            raise InputError(
                f"variables.{name}.{key} is too long. The limit is {MAX_COORDINATES:,}."
            )
    for key, field in fields.items():
        if key not in keys and field.default is dataclasses.MISSING:
            raise InputError(f"variables.{name}.{key} is missing. Add it.")
    with error_prefix(f"variables.{name}: "):
        return cls(**keys)


def write_variable(variable: Variable | Text) -> dict[str, Any]:
    """Return the table that `read_variable` reads. A run keeps the label under `labels`."""
    given = variable.text if isinstance(variable, TextVariable) else variable
    type_name = next(name for name, cls in VARIABLE_TYPES.items() if isinstance(given, cls))
    table = {"type": type_name, **dataclasses.asdict(given)}
    del table["label"]
    for key in ("unit", "step", "ordered", "when"):
        if not table.get(key):
            table.pop(key, None)
    if "forms" in table:
        # Store pairs, since JSON would turn a key that is a number into text.
        table[_FORMS_KEY] = [[label, form] for label, form in table.pop("forms").items()]
    return table


def _model_at(model: type[BaseModel] | None, path: list[str]) -> type[BaseModel] | None:
    """Return the model of the nested table at `path`, or None if it has none."""
    for key in path:
        annotation = (
            model.model_fields[key].annotation if model and key in model.model_fields else None
        )
        options = (o for o in (annotation, *get_args(annotation)) if isinstance(o, type))
        model = next((option for option in options if issubclass(option, BaseModel)), None)
    return model


def _unknown_key_advice(key: str, model: type[BaseModel] | None) -> str:
    if model is None or not model.model_fields:
        return "Remove it."
    if model is StudySpec and (match := closest(key, SimulatorSpec.model_fields, 0.8)):
        guess = f"Did you mean {match!r}? " * (match != key)
        return f"{guess}In a study file, that belongs in the [simulator] table."
    if model is StudySpec and key in _REPLACEMENT_KEYS:
        return f"Use {_REPLACEMENT_KEYS[key]}."
    # A study tool has arguments for the usual keys, and takes the others in one table.
    more = model.model_fields.get("more")
    if more and isinstance(more.default, dict) and key in StudySpec.model_fields:
        return f'Give it inside more, as in more = {{"{key}": ...}}.'
    return suggest(key, model.model_fields)
