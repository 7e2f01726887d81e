"""A method as the registry knows it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ConfigDict

from simwright.core.contract import Optimizer
from simwright.core.problem import Problem


class MethodSettings(BaseModel):
    """The base of a method's settings, from which its typed tool's arguments derive."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Method:
    """`build(problem, settings, seed)` makes the optimiser.

    `check(problem)` may raise `InputError` to refuse a problem, before anything is spent.
    """

    build: Callable[[Problem, Any, int], Optimizer]
    summary: str = ""
    settings: type[MethodSettings] = MethodSettings
    check: Callable[[Problem], None] | None = None
