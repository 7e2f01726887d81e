"""A person's review of a search's skeleton and of its schedule. See `graphs/reviews.py`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.registry import SOCRATES, names
from simwright.core.schedule import Schedule, Stage, format_schedule, parse_schedule, rescaled
from simwright.core.skeleton import EDITED, Skeleton, check_causes
from simwright.graphs.reviews import Proposed, latest_edit, review
from simwright.graphs.run import ActiveRun

# The size of an edit is limited, since each node adds a mechanism to every replica.
MAX_EDITED_NODES = 200
MAX_EDITED_STAGES = 20


def review_skeleton(run: ActiveRun, position: int, find: Callable[[], list[Skeleton]]) -> bool:
    """Let a person edit the skeleton that `find()` returns, and return whether anyone has."""

    def propose() -> Proposed:
        found, problem = find()[0], run.problem
        recorded = problem.table(run.known_results(position))[1]
        outputs = list(dict.fromkeys([*problem.targets, *problem.outputs, *recorded]))
        return Proposed(
            "causes",
            found.causes,
            lambda causes: _checked_causes(run, causes, outputs),
            'Are these the direct causes? Reply True, or {"causes": {effect: [its causes]}}.',
            {"variables": found.inputs, "outputs": outputs, "source": found.source},
        )

    review(run, "skeleton", propose)
    if skeleton := edited_skeleton(run, position):
        run.informed = replace(run.informed, causes=skeleton.causes)
        run.keep("skeletons", str(position), {"value": [skeleton.model_dump(mode="json")]})
    return skeleton is not None


def edited_skeleton(run: ActiveRun, position: int) -> Skeleton | None:
    """Return the skeleton that a person has given the run, or None if nobody has."""
    if (causes := latest_edit(run, "skeleton")) is None:
        return None
    from simwright.graphs.search.discovery import discover

    # Discovery only completes a table of causes, by joining what has no path to the objective.
    problem, known = replace(run.problem, causes=causes), run.known_results(position)
    skeleton = discover(problem, known, None, run.journal, run.context("edited skeleton"))
    return skeleton.model_copy(update={"source": EDITED})


def review_schedule(run: ActiveRun, position: int, schedule: Schedule) -> list[Stage] | None:
    """Let a person edit the schedule for the rest of the search. Return any edit."""
    left = run.search_end - position

    def propose() -> Proposed:
        return Proposed(
            "schedule",
            format_schedule(schedule),
            lambda edit: _checked_schedule(run, edit, left),
            'Search with this schedule? Reply True, or one such as {"schedule": "bo-ei:20,ga:20"}.',
            {"replications": left, "methods": _methods()},
        )

    edit = review(run, "schedule", propose)
    return None if edit is None else parse_schedule(edit, left)


def _checked_causes(run: ActiveRun, causes: Any, outputs: list[str]) -> Json:
    try:
        table = TypeAdapter(dict[str, list[str]]).validate_python(causes)
    except ValidationError:
        table = {}
    problem = run.problem
    variables = list(problem.space.variables)
    if not table:
        example = {"causes": {problem.output: variables[:2]}}
        raise InputError(f"The reply is {causes!r:.80}. Give True, or a table such as {example}.")
    if len(table) > MAX_EDITED_NODES:
        raise InputError(f"causes has {len(table):,} effects. The limit is {MAX_EDITED_NODES}.")
    check_causes(table, variables, problem.output, outputs)
    return table


def _checked_schedule(run: ActiveRun, edit: Any, left: int) -> str:
    """Return the schedule as text that spends `left`. It may be given as text or as stages."""
    if isinstance(edit, Mapping):
        edit = edit.get("stages", edit)
    if isinstance(edit, str):
        stages = parse_schedule(edit, left)
    else:
        try:
            stages = TypeAdapter(list[Stage]).validate_python(edit)
        except ValidationError:
            stages = []
    if not 0 < len(stages) <= MAX_EDITED_STAGES:
        raise InputError(
            f"The reply is {edit!r:.80}. Give True, or up to {MAX_EDITED_STAGES} methods with "
            'their replications, as in {"schedule": "bo-ei:20,ga:20"}.'
        )
    spec = run.spec.model_copy(update={"method": format_schedule(stages)})
    run.setup.kind.check_methods(replace(run.setup, spec=spec))
    return format_schedule(rescaled(stages, left))


def _methods() -> list[str]:
    return [name for name in names("method") if name not in ("auto", SOCRATES)]
