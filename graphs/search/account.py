"""Says what planning changed in a search, from the run's records.

It reports what was done, and claims no gain: one run cannot show where the same search would have
ended without planning.
"""

from simwright.core.schedule import format_schedule
from simwright.core.search_records import PLANNING_CHANGES, Finalist, Plan
from simwright.core.steering import RULES, ReplicaScore, SteeringRecord
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.graphs.run import ActiveRun
from simwright.runtime.variable_search import default_method

# The label of the replications that try the designs proposed with the formulas.
STARTING_DESIGN = "starting design"


def record_changes(run: ActiveRun, winner: Design) -> None:
    """Journal the sentences for the answer and the report, once the race has a `winner`."""

    def sentences() -> list[str]:
        steering = run.informed.steering
        said = [_starts(run), *(_replicas(run, steering.earlier) if steering else ())]
        said += [_race(run, winner), _schedule(run)]
        if run.segment.start:
            said.append("This covers only the search since the run was last extended or amended.")
        return [sentence for sentence in said if sentence]

    run.once(PLANNING_CHANGES, "", list[str], sentences)


def _starts(run: ActiveRun) -> str:
    rows = (row for position, row in run.driver.rows.items() if position >= run.segment.start)
    count = sum(row.method == STARTING_DESIGN for row in rows)
    return f"The search began with {counted(count, STARTING_DESIGN)}." if count else ""


def _replicas(run: ActiveRun, record: SteeringRecord) -> list[str]:
    if not record.replicas:
        return ["No replica was fitted."]
    if record.steered:
        said = [
            f"Replicas helped to choose {record.steered} of {counted(record.proposals, 'design')}."
        ]
    else:
        said = ["No replica steered the search, since none improved its left-out predictions."]
    if used := [score for score in record.replicas if score.steers]:
        said.append(_in_use(used))
    elif record.steered:
        said.append("Late in the search, they no longer improved its left-out predictions.")
    unused = {score.author for score in record.replicas} - {score.author for score in used}
    if used and (others := sorted(unused - {RULES})):
        said.append(f"It was not using {' or '.join(others)}.")
    return said


def _in_use(scores: list[ReplicaScore]) -> str:
    """Name the replicas in use at the end, and give the figure of the one that did best."""
    best = min(scores, key=lambda score: score.relative_error)
    source = best.author
    if source == RULES:
        source = f"general shapes ({', '.join(dict.fromkeys(best.shapes.values()))})"
    others = f" {counted(len(scores) - 1, 'other replica')} helped too." if scores[1:] else ""
    return (
        f"The search last modelled {best.target} with {source}, for a left-out error of "
        f"{best.relative_error:.0%} of that without a replica.{others}"
    )


def _race(run: ActiveRun, winner: Design) -> str:
    optima = [f.design for f in run.recall("finalists", "", list[Finalist]) if f.from_replica]
    if not optima:
        return ""
    outcome = "won" if winner in optima else "lost"
    return f"After the search, a replica's optimum entered the race and {outcome}."


def _schedule(run: ActiveRun) -> str:
    plans = [Plan.model_validate(stored["value"]) for stored in run.record.records("plan").values()]
    if not plans:
        return "No other schedule was rehearsed."
    default = default_method(run.spec)
    if others := [plan for plan in plans if any(s.method != default for s in plan.stages)]:
        return f"Rehearsal chose the schedule {format_schedule(others[-1].stages)}."
    return f"Rehearsal kept {default}."
