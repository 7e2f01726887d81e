"""A study's keys as keywords, so that editors complete them and check their types.

The values are validated by `StudySpec`, and a test holds these names to its fields. A key that is
None keeps its default.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar, get_args

from simwright.api.paths import Location
from simwright.core.variables import Design, Real, Text, Variable

Function = TypeVar("Function", bound=Callable[..., Any])
Constraints = Sequence[str | Callable[[Design], bool]]


class CommonKeys(TypedDict, total=False):
    """The keys that most kinds of study take."""

    minimize: str | Sequence[str] | None
    maximize: str | Sequence[str] | None
    budget: int | None
    baseline: Mapping[str, Any] | None
    seed: int | None
    workers: int | None
    batch: int | None
    confirm: int | None
    method: str | None
    settings: Mapping[str, Mapping[str, Any]] | None
    description: str | None
    outputs: Sequence[str] | Mapping[str, str | Mapping[str, str]] | None
    labels: Mapping[str, str | Mapping[str, str]] | None
    timeout: float | None
    deterministic: bool | None
    simulator: Mapping[str, Any] | None
    encoding: str | None


class CalibrationKeys(CommonKeys, total=False):
    """The keys of a calibration."""

    constraints: Constraints | None


class PolicyKeys(CommonKeys, total=False):
    """The keys of a study with contexts."""

    failure_value: float | Mapping[str, float] | None


class _PickKeys(CalibrationKeys, PolicyKeys, total=False):
    time_limit: float | None


class SelectionKeys(_PickKeys, total=False):
    """The keys of a selection."""

    confidence: float | None
    tolerance: float | None


class SearchKeys(_PickKeys, total=False):
    """The keys of a search, a descent or a world."""

    min_gain: float | None
    history: Any
    start: Mapping[str, Any] | None
    planning: Literal["off", "quick", "thorough"] | None
    metric_weights: Mapping[str, float] | Literal["learned"] | None
    causes: Mapping[str, Sequence[str]] | None
    mechanisms: Mapping[str, Any] | None
    approximation: str | Callable[[Design], Any] | None
    recorded_replies: Location | Mapping[str, Any] | None
    model: Any
    prompts: Location | bool | None
    personas: Location | Sequence[Location] | None
    population: Literal["once", "each round"] | None
    agents: str | Mapping[str, Any] | None
    stand_ins: bool | None
    endpoints: Sequence[Mapping[str, str]] | None


class PlayKeys(TypedDict, total=False):
    """The keys of a world that is played at one design."""

    seed: int | None
    baseline: Mapping[str, Any] | str | None
    model: Any
    agents: str | Mapping[str, Any] | None
    personas: Any
    population: str | None
    prompts: Location | bool | None
    endpoints: Sequence[Mapping[str, str]] | None
    simulator: Mapping[str, Any] | None
    variables: Mapping[str, Variable | Text | Mapping[str, Any]] | None
    constraints: Constraints | None
    description: str | None
    labels: Mapping[str, str | Mapping[str, str]] | None
    encoding: str | None


class AnyKindKeys(SearchKeys, SelectionKeys, total=False):
    """The keys of every kind of study, apart from its variables."""

    alternatives: Any
    predictions: Any
    contexts: Any
    parameters: Mapping[str, Real | Mapping[str, Any]] | None
    field_data: Any
    tree: Mapping[str, Any] | None


class FileKeys(AnyKindKeys, total=False):
    """Every key of a study file."""

    variables: Mapping[str, Variable | Text | Mapping[str, Any]] | None


def lists_keys(function: Function) -> Function:
    """Spell out the function's `**keys: Unpack[...]` in its signature.

    Editors read the annotation, but `help`, notebooks and the reference read the signature.
    """
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    (keys,) = get_args(rest.annotation)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in keys.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*named, *keywords])
    return function
