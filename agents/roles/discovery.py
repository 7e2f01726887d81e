"""The roles of causal discovery, each as a model and as a rule.

The variable extractor names the internal variables between a study's inputs and outputs. The cause
finder says which variables one variable directly affects. The fields of the views are the variables
of the prompt templates.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import BaseModel

from simwright.agents.models.client import ModelClient
from simwright.core.contract import CallContext

EXTRACTOR_ROLE = "variable extractor"
CAUSE_FINDER_ROLE = "cause finder"
# Each costs a model call, and adds a mechanism that every replica must learn without data.
MAX_INTERNAL_VARIABLES = 12
# These keep a rambling reply from filling later prompts.
MAX_UNKNOWN_NAMES = 10
MAX_NAME_CHARS = 60
MAX_DESCRIPTION_CHARS = 200
# If its parents explain less of a target's variance than this, it may have hidden causes.
WELL_EXPLAINED = 0.9


@dataclass(frozen=True)
class SystemView:
    """A study's inputs and outputs with their descriptions, and what its data shows.

    `targets` holds the objective and then the constrained outputs. For each recorded output,
    `parents` holds its likely direct causes and `explained` the share of variance that they
    explain.
    """

    description: str
    inputs: Mapping[str, str]
    outputs: Mapping[str, str]
    targets: Sequence[str]
    parents: Mapping[str, Sequence[str]]
    explained: Mapping[str, float]


@dataclass(frozen=True)
class InternalVariable:
    """An unobserved variable. One that the rule proposes comes with its `causes` and `effect`."""

    name: str
    description: str
    causes: list[str] = field(default_factory=list)
    effect: str | None = None


class NamedVariable(BaseModel):
    """One variable in the variable extractor's reply."""

    name: str
    description: str = ""


class InternalVariables(BaseModel):
    """The variable extractor's reply."""

    internals: list[NamedVariable]


def extract_by_model(
    client: ModelClient, view: SystemView, context: CallContext
) -> list[InternalVariable]:
    """Return the unreported quantities that the model names, except those the study already has."""
    prompt = client.prompts.render(
        "extract_variables",
        view=view,
        most=MAX_INTERNAL_VARIABLES,
        context_chars=client.settings.context_chars,
    )
    return new_internals(view, client.ask(prompt, InternalVariables, context, role=EXTRACTOR_ROLE))


def new_internals(view: SystemView, reply: InternalVariables) -> list[InternalVariable]:
    """Return the variables of a reply with tidy names, except those that the study already has."""
    taken = {"", *map(_normalise_name, [*view.inputs, *view.outputs])}
    internals = []
    for named in reply.internals:
        if (name := _normalise_name(named.name)[:MAX_NAME_CHARS]) not in taken:
            taken.add(name)
            description = " ".join(named.description.split())[:MAX_DESCRIPTION_CHARS]
            internals.append(InternalVariable(name, description))
    return internals


def extract_by_rule(view: SystemView, context: CallContext) -> list[InternalVariable]:
    """Propose internal variables for the influences that the data does not show.

    Each target gets one variable for every input that the data does not link to it, and one that
    several inputs share.
    """
    internals: list[InternalVariable] = []
    taken = {*view.inputs, *view.outputs}

    def add(name: str, description: str, causes: list[str], target: str) -> None:
        while name in taken:
            name += "_"
        taken.add(name)
        internals.append(InternalVariable(name, description, causes, target))

    for target in view.targets:
        well_explained = view.explained.get(target, 0.0) >= WELL_EXPLAINED
        linked = _ancestors(target, view.parents)
        unlinked = [name for name in view.inputs if name not in linked]
        # An exact relation leaves no room for a hidden cause.
        if view.explained.get(target) == 1 or (target != view.targets[0] and well_explained):
            continue
        for name in unlinked:
            add(f"{target}_from_{name}", f"what {name} alone does to {target}", [name], target)
        shared = unlinked if well_explained else list(view.inputs)
        if len(shared) > 1:
            add(f"{target}_shared", f"what the inputs do to {target} together", shared, target)
    return internals


def _normalise_name(name: str) -> str:
    """Return a name in lower case with underscores, so "Queue length" becomes `queue_length`."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _ancestors(name: str, parents: Mapping[str, Sequence[str]]) -> set[str]:
    ancestors, frontier = set[str](), [name]
    while frontier:
        new = set(parents.get(frontier.pop(), ())) - ancestors
        ancestors |= new
        frontier += new
    return ancestors


@dataclass(frozen=True)
class DependenceHint:
    """How a recorded output varies with the cause. `strength` includes nonlinear dependence."""

    effect: str
    correlation: float | None
    strength: float


@dataclass(frozen=True)
class CauseView:
    """What the cause finder sees in one step. `nodes` describes every node except the inputs."""

    cause: str
    system: SystemView
    nodes: Mapping[str, str]
    history: str
    hints: Sequence[DependenceHint]


class Effects(BaseModel):
    """The cause finder's reply."""

    effects: list[str]


def find_effects_by_model(client: ModelClient, view: CauseView, context: CallContext) -> list[str]:
    """Return the effects that the model names, in the study's spelling and still unchecked."""
    prompt = client.prompts.render(
        "find_effects", view=view, context_chars=client.settings.context_chars
    )
    reply = client.ask(prompt, Effects, context, role=CAUSE_FINDER_ROLE)
    known = [*view.system.inputs, *view.nodes]
    spelling = {_normalise_name(name): name for name in known} | {name: name for name in known}
    effects = dict.fromkeys(
        spelling.get(name) or spelling.get(_normalise_name(name)) or name[:MAX_NAME_CHARS]
        for name in reply.effects
    )
    unknown = [name for name in effects if name not in known]
    return [name for name in effects if name in known] + unknown[:MAX_UNKNOWN_NAMES]


def find_effects_by_rule(view: CauseView, context: CallContext) -> list[str]:
    """Return the outputs that depend directly on the cause, according to the data.

    A variable that was never recorded is assumed to affect the objective.
    """
    system = view.system
    if view.cause not in (*system.inputs, *system.parents, *system.targets):
        return [system.targets[0]]
    return [effect for effect, causes in system.parents.items() if view.cause in causes]
