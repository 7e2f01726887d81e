"""How much a search spends on exploration and on planning, and whether it plans at all."""

from dataclasses import dataclass

from simwright.runtime.kind import Setup

# The least rows to learn replicas from, and the least replications left to plan for. A user who
# names a model wants it to be asked, so the bare minimum will then do.
MIN_WITH_RULES, MIN_WITH_MODEL = (15, 10), (10, 5)
# The tokens in a typical prompt, without the study's description, and in a typical reply.
PROMPT_TOKENS, REPLY_TOKENS = 600, 100
# The same for the formula writer's first call. A revision's prompt is about twice as long.
FORMULA_PROMPT_TOKENS, FORMULA_REPLY_TOKENS = 1700, 1200


@dataclass(frozen=True)
class PlanningLoop:
    """The sizes of Algorithm 2 of SOCRATES: R runs of E epochs of T revisions."""

    runs: int
    epochs: int
    revisions: int


@dataclass(frozen=True)
class PlanningEffort:
    """The sizes of each step of planning.

    A model is asked for `skeletons` skeletons, and compares `pairs` of schedules to learn the
    metrics' weights. Schedules are rehearsed on `ensembles` ensembles, in at most `steps` steps.
    The real search is compared with its forecast `checks` times, and each departure from the
    forecast runs a `revise` loop.
    """

    skeletons: int
    ensembles: int
    steps: int
    pairs: int
    plan: PlanningLoop
    checks: int
    revise: PlanningLoop


EFFORTS = {
    "quick": PlanningEffort(
        1, 12, 24, pairs=6, plan=PlanningLoop(1, 1, 3), checks=2, revise=PlanningLoop(1, 1, 2)
    ),
    "thorough": PlanningEffort(
        3, 20, 100, pairs=15, plan=PlanningLoop(2, 2, 4), checks=3, revise=PlanningLoop(1, 1, 4)
    ),
}


def planning_effort(planning: str) -> PlanningEffort:
    """Return the effort for a study's `planning`. With "off", the tools rehearse quickly."""
    return EFFORTS.get(planning, EFFORTS["quick"])


def exploration(setup: Setup, rows: int, search: int) -> int:
    """Return how many of `search` replications explore before planning, if `rows` are known."""
    wanted = min(max(search * 3 // 10, 20), max(40, 8 * setup.problem.space.dimension))
    most = max(search // 2, _least(setup)[0] - rows)
    return max(0, min(wanted - rows, most))


def spare_while_waiting(setup: Setup, left: int) -> int:
    """Return how many of the `left` replications may run while planning waits for results."""
    return max(0, left - _least(setup)[1]) // 2


def can_plan(setup: Setup, rows: int, left: int) -> bool:
    """Return whether there are enough rows to learn replicas, and replications to plan for."""
    least_rows, least_left = _least(setup)
    return rows >= least_rows and left >= least_left


def will_plan(setup: Setup, rows: int, search: int) -> bool:
    """Return whether the budget and the space are large enough for replicas and rehearsal."""
    explored, problem = exploration(setup, rows, search), setup.problem
    grid = problem.space.grid if problem.deterministic else None
    if grid is not None and len(grid) <= search + rows:
        return False
    return can_plan(setup, rows + explored, search - explored)


def _least(setup: Setup) -> tuple[int, int]:
    return MIN_WITH_MODEL if setup.spec.model else MIN_WITH_RULES
