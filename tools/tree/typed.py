"""The typed tools through which a study's graph reaches the search and its episodes."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, Field

from simwright.core.contract import Request
from simwright.core.variables import Design
from simwright.tools.typed import TypedTool

Output = TypeVar("Output")


class _Decide(BaseModel):
    model_config = ConfigDict(extra="forbid")

    seed: int = Field(ge=0)


class _Play(BaseModel):
    model_config = ConfigDict(extra="forbid")

    episodes: int = Field(ge=1, description="how many episodes it may spend")


def decide_tool(decide: Callable[[int], Output]) -> TypedTool[Output]:
    """The tool that searches for the first move."""
    return TypedTool(
        "decide", "Search for the first move.", _Decide, lambda given: decide(given.seed)
    )


def episodes_tool(
    designs: Sequence[Design], stream: int, spend: Callable[[list[Request]], Output]
) -> TypedTool[Output]:
    """The tool that plays the designs in turn, each turn on its own stream from `stream` on."""

    def act(given: _Play) -> Output:
        places = (divmod(place, len(designs)) for place in range(given.episodes))
        return spend([Request(designs[which], stream=stream + turn) for turn, which in places])

    return TypedTool("play_episodes", "Play whole episodes on fresh seeds.", _Play, act)
