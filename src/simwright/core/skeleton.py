"""The causal skeleton, which says what directly affects what, and the checks of `[causes]`."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Literal

from pydantic import BaseModel

from simwright.core.errors import InputError, closest, suggest

# The source of a skeleton that a person edited during a run.
EDITED = "edited"


class EdgeNote(BaseModel, frozen=True):
    """The reason why an edge was rejected or added, or a node was dropped."""

    action: Literal["rejected", "joined", "dropped"]
    cause: str
    effect: str | None = None
    reason: str


class Skeleton(BaseModel, frozen=True):
    """An acyclic graph from the study's variables, through other outputs, to the objective.

    `causes` maps each node that is not an input to its parents, in topological order, so the
    objective comes last. Every node leads to the objective or to a constrained output. `source` is
    "study", "rules", "edited", a model's name, or the label of a user's role.
    """

    inputs: list[str]
    objective: str
    causes: dict[str, list[str]]
    descriptions: dict[str, str] = {}
    source: str = "study"
    notes: list[EdgeNote] = []

    @property
    def edges(self) -> list[tuple[str, str]]:
        """Each (cause, effect) pair."""
        return [(cause, effect) for effect, causes in self.causes.items() for cause in causes]


def skeleton_node(name: str, variables: Sequence[str]) -> str:
    """Return the node that a column belongs to. That of the share `rooms.adult` is `rooms`."""
    if name in variables:
        return name
    return next((variable for variable in variables if name.startswith(f"{variable}.")), name)


def check_causes(
    causes: Mapping[str, Sequence[str]],
    variables: Sequence[str],
    objective: str,
    known_outputs: Iterable[str],
) -> None:
    """Raise `InputError` unless `causes` is an acyclic graph over known variables and outputs."""
    outputs = list(dict.fromkeys([objective, *known_outputs]))
    for effect, parents in causes.items():
        if skeleton_node(effect, variables) in variables:
            raise InputError(
                f"causes.{effect}: {effect!r} is a variable, which you set, so nothing causes it. "
                "Write each line as effect = [causes]."
            )
        if isinstance(parents, str) or not parents:
            raise InputError(
                f"causes.{effect} is {parents!r}. Give a list of one or more causes, "
                f'such as ["{variables[0]}"].'
            )
    known = [name for name in dict.fromkeys([*variables, *outputs, *causes]) if name != objective]
    for effect, parents in causes.items():
        for cause in parents:
            if cause == objective:
                raise InputError(
                    f"causes.{effect}: {cause!r} is the objective, which comes last and causes "
                    "nothing. Remove it from the list."
                )
            if skeleton_node(cause, variables) not in known:
                raise InputError(
                    f"causes.{effect}: {cause!r} is not a variable, a known output or an effect "
                    f"in this table. {suggest(cause, known)}"
                )
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"causes: {cycle} is a cycle. Remove one of its edges.") from None
    used = {cause for parents in causes.values() for cause in parents}
    for effect in causes:
        if effect not in used and effect not in outputs:
            match = closest(effect, outputs)
            advice = f"Did you mean {match!r}?" if match else f"Add it to causes.{objective}."
            raise InputError(
                f"causes.{effect}: {effect!r} is not a known output and causes nothing. {advice}"
            )
