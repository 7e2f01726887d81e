"""The formula writer, which says how each output depends on the variables.

One call proposes the mechanisms of all nodes, with designs to start from. A later call is shown how
they fit, and may revise them. The role's rule form is the library of shapes in `tools/mechanisms`.
The fields of the views are the variables of the prompt templates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from simwright.agents.models.client import ModelClient
from simwright.agents.models.structured_output import extract
from simwright.core.arrays import Floats
from simwright.core.conditions import quantity_names
from simwright.core.contract import CallContext
from simwright.core.errors import InputError
from simwright.core.expressions.operations import FUNCTIONS
from simwright.core.formulas.mechanisms import Mechanisms
from simwright.core.formulas.proposal import SHAPES, Dropped, Proposal, Scale
from simwright.core.formulas.records import MechanismsFit, Recording
from simwright.core.problem import Problem
from simwright.core.variables import Choice, Integer, Permutation, Shares, Subset, Variable
from simwright.prompts.loader import PromptSet

FORMULA_WRITER_ROLE = "formula writer"
# Each start costs a replication, and a model's later guesses are seldom better than its first.
MOST_STARTS = 3
# These keep a prompt short whatever the size of the study. The best half of the rows that fit are
# shown, and an even sample of the others.
MAX_ROWS, MAX_CELLS, MAX_OUTPUTS, MAX_FITTED, MAX_FAULTS = 24, 600, 30, 80, 8
# A range that touches 0 on a log scale, or an end on a logit scale, is moved in by this share.
_MARGIN = 0.001
# Formulas and JSON take more tokens than prose does.
_CHARS_PER_TOKEN = 2


@dataclass(frozen=True)
class VariableView:
    """One variable. `columns` are the names by which a formula refers to it."""

    columns: list[str]
    kind: str
    low: float | None
    high: float | None
    options: list[Any]
    unit: str
    description: str


@dataclass(frozen=True)
class Misfit:
    """How an earlier `proposal` fared.

    `errors` holds each output's left-out error relative to that of a constant, and `fitted` the
    values of the parameters.
    """

    proposal: Proposal
    dropped: list[Dropped]
    errors: dict[str, float] = field(default_factory=dict)
    fitted: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class FormulaView:
    """What the formula writer sees. `rows` is a table of results, whose header is `columns`."""

    description: str
    goal: Literal["minimise", "maximise"]
    objective: str
    variables: list[VariableView]
    constraints: list[str]
    outputs: dict[str, str]
    limits: list[str]
    causes: dict[str, list[str]]
    columns: list[str]
    rows: list[list[Any]]
    blocks: dict[str, str]
    shares_seeds: bool = False
    most_starts: int = MOST_STARTS
    misfit: Misfit | None = None


def formula_view(
    problem: Problem,
    points: Floats,
    outputs: Mapping[str, Floats],
    misfit: Misfit | None = None,
    predicted: Mapping[str, Floats] | None = None,
    streams: Sequence[int | None] = (),
) -> FormulaView:
    """Return the view of results at `points`, beside the left-out predictions of any targets.

    If some results share one of their `streams`, a last column numbers each result's seed.
    """
    space = problem.space
    names = list(dict.fromkeys([*problem.targets, *outputs]))[:MAX_OUTPUTS]
    table: dict[str, Any] = {name: outputs[name] for name in names}
    table |= {f"predicted {n}": v for n, v in (predicted or {}).items() if n in problem.targets}
    seeds = [f"row {row}" if stream is None else stream for row, stream in enumerate(streams)]
    numbers = {seed: number for number, seed in enumerate(dict.fromkeys(seeds), start=1)}
    if shares_seeds := len(numbers) < len(seeds):
        table["(seed)"] = [numbers[seed] for seed in seeds]
    columns = [*space.columns, *table]
    order = np.argsort(problem.sign * outputs[problem.objective], kind="stable")
    count = min(len(order), MAX_ROWS, max(2, MAX_CELLS // len(columns)))
    ranks = [*range(count // 2), *np.linspace(count // 2, len(order) - 1, count - count // 2)]
    rows = [
        [*space.flatten(space.decode(points[row])).values(), *(v[row] for v in table.values())]
        for row in order[np.array(ranks, dtype=int)]
    ]
    return FormulaView(
        description=problem.description,
        goal="maximise" if problem.maximize else "minimise",
        objective=problem.objective,
        variables=[_variable_view(name, variable) for name, variable in space.variables.items()],
        constraints=list(dict.fromkeys(c.text for c in (*space.constraints, *space.nonlinear))),
        outputs={name: problem.outputs.get(name, "") for name in names},
        limits=list(dict.fromkeys(limit.text for limit in problem.limits)),
        causes={effect: list(causes) for effect, causes in (problem.causes or {}).items()},
        columns=columns,
        rows=[[_rounded(value) for value in row] for row in rows],
        blocks={f.usage(n): f.meaning for n, f in FUNCTIONS.items() if f.meaning or f.costly},
        shares_seeds=shares_seeds,
        misfit=misfit,
    )


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.4g}") if np.isfinite(value) else None


def _variable_view(name: str, variable: Variable) -> VariableView:
    columns, description = quantity_names(name, variable), variable.description
    if variable.when:
        description = f"{description} (0 unless {variable.when})".strip()
    if isinstance(variable, Permutation):
        kind = f"positions in the order {name}"
        return VariableView(columns, kind, 1, len(columns), [], "", description)
    if isinstance(variable, Subset):
        kind = f"1 if the item is in the subset {name}, else 0"
        return VariableView(columns[:-1], kind, None, None, [], "", description)
    if isinstance(variable, Choice):
        return VariableView(columns, "a choice", None, None, [*variable.values], "", description)
    if isinstance(variable, Shares):
        return VariableView(columns, "shares that sum to 1", None, None, [], "", description)
    kind = "integer" if isinstance(variable, Integer) else "real"
    return VariableView(columns, kind, variable.low, variable.high, [], variable.unit, description)


# A strict JSON schema allows no free keys, so a reply has lists where a proposal has tables.


class IndexReply(BaseModel):
    """One index in the formula writer's reply."""

    name: str
    values: list[int | str]


class ShapeReply(BaseModel):
    """How a node responds to one cause. An unknown shape costs only this entry."""

    cause: str
    shape: str = Field(json_schema_extra={"enum": [*SHAPES]})


class NodeReply(BaseModel):
    """One output or hidden quantity in the formula writer's reply."""

    name: str
    shapes: list[ShapeReply] = []
    formula: str = ""


class ParameterReply(BaseModel):
    """One parameter in the formula writer's reply."""

    name: str
    low: float
    high: float
    scale: Scale | None = None

    @property
    def prior(self) -> list[Any]:
        """The prior as a proposal holds it. A range that touches its scale's end is moved in."""
        low, high = sorted([self.low, self.high])
        if self.scale == "logit" and 0 <= low < high <= 1:
            margin = _MARGIN * (high - low)
            return [low or margin, high - margin * (high == 1), "logit"]
        if self.scale == "log" and 0 <= low < high:
            return [low or _MARGIN * high, high, "log"]
        return [low, high, "linear"] if self.scale == "linear" else [low, high]


class FormulaReply(BaseModel):
    """The formula writer's reply."""

    indices: list[IndexReply] = []
    nodes: list[NodeReply]
    parameters: list[ParameterReply] = []
    starts: list[list[bool | float | str]] = []

    def proposal(self, view: FormulaView) -> Proposal:
        """Return the reply as a proposal, which is still unchecked."""
        columns = [column for variable in view.variables for column in variable.columns]
        return Proposal(
            indices={index.name: index.values for index in self.indices},
            formulas={node.name: node.formula for node in self.nodes if node.formula.strip()},
            parameters={parameter.name: parameter.prior for parameter in self.parameters},
            shapes={n.name: {s.cause: s.shape for s in n.shapes} for n in self.nodes if n.shapes},
            starts=[dict(zip(columns, row, strict=False)) for row in self.starts[:MOST_STARTS]],
        )


def misfit_of(
    proposal: Proposal, mechanisms: Mechanisms, fit: MechanismsFit | None = None
) -> Misfit:
    """Return how a proposal fared. Without a `fit`, it had too little that could be used."""
    return Misfit(
        proposal=proposal,
        dropped=mechanisms.dropped[:MAX_FAULTS],
        errors=dict(fit.errors) if fit else {},
        fitted={p.name: p.value for p in fit.parameters[:MAX_FITTED]} if fit else {},
    )


def formula_question(
    prompts: PromptSet, view: FormulaView, context_chars: int, reply_tokens: int
) -> str:
    """Return the question that asks for formulas, or for their revision."""
    template = "revise_formulas" if view.misfit else "write_formulas"
    reply_chars = _CHARS_PER_TOKEN * reply_tokens
    return prompts.render(template, view=view, context_chars=context_chars, reply_chars=reply_chars)


def write_formulas_by_model(
    client: ModelClient, view: FormulaView, context: CallContext
) -> Proposal:
    """Return the model's proposal. Raise `UnusableReply` if it gives none."""
    settings = client.settings
    question = formula_question(
        client.prompts, view, settings.context_chars, settings.first_reply_limit
    )
    return client.ask(question, FormulaReply, context, role=FORMULA_WRITER_ROLE).proposal(view)


@dataclass(frozen=True)
class RecordedWriter:
    """Answers with a model's recorded replies, which are read exactly as live ones are."""

    recording: Recording

    def __call__(self, view: FormulaView, context: CallContext) -> Proposal:
        """Return the recorded proposal or revision, or an empty one if there is none."""
        text = self.recording.revision if view.misfit else self.recording.reply
        return Proposal() if text is None else extract(text, FormulaReply).proposal(view)


def check_recording(recording: Recording) -> None:
    """Raise `InputError` if a recorded reply does not hold the JSON that was asked for."""
    for key, text in (("reply", recording.reply), ("revision", recording.revision)):
        try:
            if text is not None:
                extract(text, FormulaReply)
        except ValueError as error:
            raise InputError(f"recorded_replies.{key} cannot be used: {error}") from None
