"""The optimiser tools of one study: each one's name, description and typed arguments.

A tool here only turns valid arguments into an `Action`, and spends nothing.
"""

import warnings
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema, create_model

from simwright.core.descent import DESCENT_METHODS, POLICY_METHOD
from simwright.core.errors import InputError, error_prefix
from simwright.core.method import Method
from simwright.core.registry import find_method, names
from simwright.core.space import Space
from simwright.core.variables import Design
from simwright.graphs.optimizers.actions import (
    MIN_REPLICATIONS,
    Action,
    Confirm,
    Evaluate,
    Search,
    ShowStandings,
)
from simwright.graphs.optimizers.schemas import design_schema
from simwright.runtime.kind import Setup
from simwright.tools.typed import TypedTool, method_tool

# Enough for a rough interval, and a small share of a usual budget.
DEFAULT_REPLICATIONS = 10
# With more designs than this, a search is the better use of the budget.
MAX_COMPARED = 8


class _Arguments(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def study_catalogue(setup: Setup) -> list[TypedTool[Action]]:
    """Return a tool for each method that suits the study, followed by the other four tools."""
    searches = [_search_tool(setup, name, method) for name, method in _suitable_methods(setup)]
    return [*searches, *_trial_tools(setup), _standings_tool(), _confirm_tool(setup)]


def _suitable_methods(setup: Setup) -> Iterator[tuple[str, Method]]:
    """Yield the search methods, apart from those that would refuse every call."""
    for name in names("method"):
        try:
            method = find_method(name)
        except Exception as error:  # noqa: BLE001 - another package's fault must not stop the rest
            warnings.warn(f"The method {name} cannot be loaded: {error!r}", stacklevel=1)
            continue
        try:
            if method.check:
                method.check(setup.problem)
        except InputError:
            continue
        if name != POLICY_METHOD or setup.problem.descent.policies:
            yield name, method


def _search_tool(setup: Setup, name: str, method: Method) -> TypedTool[Action]:
    tool = method_tool(name, method, setup.problem, seed=0)
    # The study's settings for the method take the place of the method's own defaults.
    settings = setup.spec.settings.get(name, {})
    stated = method.settings.model_validate(settings)
    defaults: dict[str, Any] = {
        key: (Annotated[field.annotation, field], getattr(stated, key))
        for key, field in method.settings.model_fields.items()
        if key in stated.model_fields_set
    }
    arguments = create_model(tool.arguments.__name__, __base__=tool.arguments, **defaults)
    summary = f": {method.summary.rstrip('.')}" if method.summary else ""
    knowledge = "from the best design" if name in DESCENT_METHODS else "with all the results"
    description = f"Search with {name}{summary}. It starts {knowledge} so far."
    return TypedTool(tool.name, description, arguments, lambda given: Search(tool.action(given)))


def _trial_tools(setup: Setup) -> list[TypedTool[Action]]:
    space, design = setup.problem.space, _design_type(setup)
    replications = Field(
        DEFAULT_REPLICATIONS, ge=MIN_REPLICATIONS, description="replications of each design"
    )
    size: dict[str, Any] = (
        {} if setup.problem.deterministic else {"replications": (int, replications)}
    )
    several = Field(
        min_length=2, max_length=MAX_COMPARED, description="the first is the one to compare with"
    )

    def evaluate(given: Any) -> Action:
        return Evaluate(
            [_allowed(space, given.design, "design")], getattr(given, "replications", 1)
        )

    def compare(given: Any) -> Action:
        designs = [_allowed(space, d, f"designs[{index}]") for index, d in enumerate(given.designs)]
        if any(designs.count(each) > 1 for each in designs):
            raise InputError("designs holds the same design twice. Give different designs.")
        return Evaluate(designs, getattr(given, "replications", 1))

    return [
        TypedTool(
            "evaluate_design",
            "Simulate one design, and estimate its objective with a 95% interval. This spends "
            "budget, and is not a confirmation.",
            create_model("EvaluateDesign", __base__=_Arguments, design=(design, ...), **size),
            evaluate,
        ),
        TypedTool(
            "compare_designs",
            "Simulate a few designs on common seeds, and estimate each one's gain over the first. "
            "A gain above zero is better. This spends budget for every design.",
            create_model(
                "CompareDesigns",
                __base__=_Arguments,
                designs=(list[design], several),  # type: ignore[valid-type]
                **size,
            ),
            compare,
        ),
    ]


def _standings_tool() -> TypedTool[Action]:
    return TypedTool(
        "show_standings",
        "Show the goal, the variables, the constraints, the budget that is left, and the best "
        "designs so far by a model of all results. They are unconfirmed, and look better than "
        "they are. This costs nothing.",
        create_model("ShowStandings", __base__=_Arguments),
        lambda given: ShowStandings(),
    )


def _confirm_tool(setup: Setup) -> TypedTool[Action]:
    fields: dict[str, Any] = {
        "design": (
            _design_type(setup),
            Field(None, description="leave it out to have the best designs raced, which is best"),
        ),
        "replications": (
            int | None,
            Field(None, ge=MIN_REPLICATIONS, description="by default those that are kept for it"),
        ),
    }
    how = "Pick the best design, and estimate it on fresh seeds with the budget kept for that"
    if setup.problem.deterministic:
        fields, how = {}, "Take the best design that was simulated as the answer"

    def confirm(given: Any) -> Action:
        named = getattr(given, "design", None)
        design = _allowed(setup.problem.space, named, "design") if named else None
        return Confirm(design, getattr(given, "replications", None))

    return TypedTool(
        "confirm",
        f"{how}. This ends the run: nothing can be searched or confirmed afterwards, so spend what "
        "is left first.",
        create_model("Confirm", __base__=_Arguments, **fields),
        confirm,
    )


def _design_type(setup: Setup) -> Any:
    """Return a type that shows a model the variables, and leaves checking them to the space."""
    return Annotated[dict[str, Any], WithJsonSchema(design_schema(setup.problem.space))]


def _allowed(space: Space, design: Design, argument: str) -> Design:
    """Return a design that is within the bounds and the constraints, or raise `InputError`."""
    with error_prefix(f"{argument}: "):
        try:
            # This step accepts shares that sum to 1 only after rounding.
            return space.checked(space.well_formed(design))
        except OverflowError:
            raise InputError("a number is too large. Give a smaller one.") from None
