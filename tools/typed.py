"""Typed tools: the only way that a graph's nodes reach an optimiser or the rehearsal.

A tool takes its arguments as JSON, which may have come from a model, and validates them first.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field, create_model, field_validator

from simwright.core.contract import Optimizer
from simwright.core.errors import suggest
from simwright.core.method import Method
from simwright.core.problem import Problem
from simwright.core.registry import find_method
from simwright.core.rounds import DesignMethod, WorldTask
from simwright.core.schedule import Stage

Output = TypeVar("Output")
MOST_STAGES = 6


@dataclass(frozen=True)
class TypedTool(Generic[Output]):
    """A named action with a pydantic model of its arguments."""

    name: str
    description: str
    arguments: type[BaseModel]
    action: Callable[[Any], Output]

    def __call__(self, arguments: Mapping[str, Any]) -> Output:
        """Validate the arguments, and act. Raises `pydantic.ValidationError` if they don't fit."""
        return self.action(self.arguments.model_validate(arguments))


def method_tool(
    name: str, problem: Problem, seed: int, spend: Callable[[Callable[[], Optimizer], int], Output]
) -> TypedTool[Output]:
    """The tool that runs a method. Its arguments are the method's settings and `evaluations`.

    `spend(build, evaluations)` drives the optimiser, since no tool may hold the simulator.
    """
    return _tool_of(name, find_method(name), problem, seed, spend, "replications")


def design_tool(
    name: str,
    method: DesignMethod,
    task: WorldTask,
    seed: int,
    spend: Callable[[Callable[[], Optimizer], int], Output],
) -> TypedTool[Output]:
    """The same for a method that searches a world, whose `evaluations` are rounds."""
    return _tool_of(name, method, task, seed, spend, "rounds")


def _tool_of(
    name: str,
    method: Method | DesignMethod,
    subject: Any,
    seed: int,
    spend: Callable[[Callable[[], Optimizer], int], Output],
    unit: str,
) -> TypedTool[Output]:
    arguments = create_model(
        f"Run{name.title().replace('-', '')}",
        __base__=method.settings,
        evaluations=(int, Field(ge=1, description=f"how many {unit} it may spend")),
    )

    def act(given: Any) -> Output:
        settings = method.settings.model_validate(given.model_dump(exclude={"evaluations"}))
        return spend(lambda: method.build(subject, settings, seed), given.evaluations)

    return TypedTool(f"run_{name.replace('-', '_')}", method.summary, arguments, act)


def rehearsal_tool(
    methods: Collection[str], rehearse: Callable[[list[Stage]], Output]
) -> TypedTool[Output]:
    """The tool that rehearses a schedule made of the given methods."""

    class Rehearse(BaseModel):
        model_config = ConfigDict(extra="forbid")

        stages: list[Stage] = Field(min_length=1, max_length=MOST_STAGES)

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
        lambda given: rehearse(given.stages),
    )
