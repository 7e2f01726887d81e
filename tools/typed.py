"""Typed tools: the only way in which a graph's nodes reach a method or the rehearsal.

A tool takes its arguments as JSON, which may have come from a model, and validates them first.
A method's tool spends nothing. It returns a `MethodCall`, which the node passes to the driver.
"""

import contextlib
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar, get_origin

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator

from simwright.core.errors import suggest
from simwright.core.method import Method, MethodCall, MethodSettings
from simwright.core.schedule import Stage

Output = TypeVar("Output")
MAX_STAGES = 6


@dataclass(frozen=True)
class TypedTool(Generic[Output]):
    """A named action with a pydantic model of its arguments."""

    name: str
    description: str
    arguments: type[BaseModel]
    action: Callable[[Any], Output]

    def __call__(self, arguments: Mapping[str, Any]) -> Output:
        """Validate the arguments and act. Raise `pydantic.ValidationError` if they do not fit."""
        return self.action(self.arguments.model_validate(arguments))


def from_loose_forms(model: type[BaseModel], arguments: Any) -> Any:
    """Accept what models write: blanks for omissions, quoted JSON, and a list's lone item."""
    if not isinstance(arguments, Mapping):
        return arguments
    keys = {key: value for key, value in arguments.items() if value is not None and value != ""}
    for key, value in keys.items():
        annotation = model.model_fields[key].annotation if key in model.model_fields else None
        container = get_origin(annotation)
        if isinstance(value, bool) and annotation in (int, int | None):
            raise ValueError(f"{key} is {str(value).lower()}. Give a number.")
        if isinstance(value, str) and container in (list, dict):
            with contextlib.suppress(ValueError, RecursionError):
                value = json.loads(value)
            keys[key] = [value] if container is list and isinstance(value, str) else value
    return keys


def method_tool(name: str, method: Method, task: Any, seed: int) -> TypedTool[MethodCall]:
    """Return a method's tool, whose arguments are the method's settings and `evaluations`."""

    def call(arguments: Any) -> MethodCall:
        settings = method.settings.model_validate(arguments.model_dump(exclude={"evaluations"}))
        return MethodCall(name, method, task, arguments.evaluations, settings, seed)

    arguments = _arguments_model(name, method.settings)
    return TypedTool(f"run_{name.replace('-', '_')}", method.summary, arguments, call)


@lru_cache(maxsize=64)
def _arguments_model(name: str, settings: type[MethodSettings]) -> type[BaseModel]:
    return create_model(
        f"Run{name.title().replace('-', '')}",
        __base__=settings,
        evaluations=(int, Field(ge=1, description="how many replications of the budget to spend")),
    )


def rehearsal_tool(
    methods: Collection[str], rehearse: Callable[[list[Stage]], Output]
) -> TypedTool[Output]:
    """Return the tool that rehearses a schedule made of the given methods."""

    class Rehearse(BaseModel):
        model_config = ConfigDict(extra="forbid")

        stages: list[Stage] = Field(min_length=1, max_length=MAX_STAGES)

        @field_validator("stages")
        @classmethod
        def _check_methods(cls, stages: list[Stage]) -> list[Stage]:
            for stage in stages:
                if stage.method not in methods:
                    hint = suggest(stage.method, methods)
                    raise ValueError(f"there is no method {stage.method!r}. {hint}")
            return stages

    return TypedTool(
        "rehearse",
        "Run a schedule on the replicas, at no cost in real replications, and score it.",
        Rehearse,
        lambda arguments: rehearse(arguments.stages),
    )
