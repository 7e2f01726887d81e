"""The steps of `auto` that let replicas steer the default search.

The replicas are fitted inside that search, by `tools/mechanisms`. These steps hand it the formulas
and the starting designs, and journal how its replicas did. What it is given travels in
`run.informed`, which each step rebuilds from the journal.
"""

from dataclasses import replace

import numpy as np

from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.steering import Steering, SteeringRecord
from simwright.core.variables import Design
from simwright.graphs.run import ActiveRun
from simwright.graphs.search import formula_steps
from simwright.tools.surrogate.observations import default_initial


def is_steered(run: ActiveRun) -> bool:
    """Return whether replicas may steer the search. `socrates` only rehearses on its replicas."""
    return run.spec.method == "auto" and run.spec.planning != "off"


def begin_steering(run: ActiveRun, position: int) -> list[Design]:
    """Give the search the first formulas, and return the starting designs that are still to try.

    The middle of the space is tried beside them, so that a poor proposal costs little.
    """
    formulas, starts = formula_steps.first_formulas(run, position)
    tried = [result.request.design for result in run.known_results(position)]
    tried += [request.design for request in run.driver.in_flight.values()]
    before = len(tried)
    last = None if run.budget.race else before + run.search_end - position - 1
    run.informed = replace(run.informed, steering=Steering(formulas, optimum_at=last))
    if not starts:
        return []
    designs = [*starts, *([] if before else [run.problem.space.middle()])]
    new = [d for index, d in enumerate(designs) if d not in [*tried, *designs[:index]]]
    return new[: max(1, min(default_initial(run.problem), (run.search_end - position) // 3))]


def centre_on_best(run: ActiveRun, start: int, end: int) -> None:
    """Place the initial design around the best of the starting designs that ran in these positions.

    The best is the one that misses the outcome constraints by least, and then has the least loss.
    """
    problem = run.problem
    results = [r for r in run.driver.results_by_position(start, end).values() if r.ok]
    if results and run.informed.steering:
        centre = min(results, key=lambda result: _rank(problem, result)).request.design
        run.informed = replace(run.informed, steering=replace(run.informed.steering, centre=centre))


def record_replicas(run: ActiveRun, position: int) -> None:
    """Journal how the replicas have done up to `position`, and let later fits start from them."""
    if (steering := run.informed.steering) is None:
        return

    def read() -> SteeringRecord:
        return getattr(run.driver.optimizer, "steering_record", None) or steering.earlier

    record = run.once("steering", str(position), SteeringRecord, read)
    run.informed = replace(run.informed, steering=replace(steering, earlier=record))


def revise_formulas(run: ActiveRun, position: int) -> bool:
    """Show the formulas' author their misfit. Return whether the search has new ones to try."""
    if (steering := run.informed.steering) is None:
        return False
    scores = steering.earlier.replicas
    new = formula_steps.revised_formulas(run, position, steering.formulas, scores)
    formulas = {**steering.formulas, **new}
    run.informed = replace(run.informed, steering=replace(steering, formulas=formulas))
    return bool(new)


def record_fits(run: ActiveRun, position: int) -> None:
    """Journal how each set of formulas fits at the end of the search, for the report."""
    if steering := run.informed.steering:
        formula_steps.record_fits(run, position, steering.formulas, steering.earlier.replicas)


def skeleton_informs(run: ActiveRun, position: int) -> bool:
    """Return whether the skeleton tells the default search anything.

    It does if it has a recorded output besides the objective, or if it groups the variables.
    """
    from simwright.tools.structured.composite import interaction_groups

    recorded = {name for result in run.known_results(position) for name in result.values}
    parts = recorded.intersection(run.informed.causes or {}) - {run.problem.objective}
    return bool(parts or interaction_groups(run.informed))


def _rank(problem: Problem, result: Result) -> tuple[float, float]:
    targets = np.array([result.values[name] for name in problem.targets])
    scores = problem.scores(problem.space.encode([result.request.design])[0], targets)
    return float(scores[1:].clip(min=0).sum()), float(scores[0])
