"""The end of a run: finalists race on common seeds, and the winner is estimated on fresh ones."""

from collections.abc import Sequence

from simwright.core.answer import Estimate
from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError, SimulatorError
from simwright.core.findings import Finalist, Review
from simwright.core.variables import Design
from simwright.graphs.replicating import last_optimum, latest_replicas
from simwright.graphs.run import Run
from simwright.runtime.driver import RESERVED_STREAMS, Turn
from simwright.tools.confirmation.listed import Listed
from simwright.tools.search.optimizer import SearchOptimizer


def race(run: Run, start: int, *, replicated: bool) -> tuple[int, Design]:
    """The position after the race, and its winner. A run that has replicas enters their optimum."""
    from simwright.tools.confirmation.finalists import finalists
    from simwright.tools.confirmation.race import Race, finalist_count

    problem, driver = run.problem, run.driver

    def choose() -> list[Finalist]:
        count = finalist_count(run.budget.race)
        nominee = last_optimum(run, start) if replicated and count > 2 else _nominee(run)
        run.progress.phase("Racing the finalists")
        if found := finalists(problem, driver.results(), count, nominee):
            return found
        raise SimulatorError(
            f"No replication gave a result. The first error:\n{driver.first_failure()}"
        )

    field = run.once("finalists", "", list[Finalist], choose)
    if not run.budget.race:
        return start, field[0].design
    turn = Turn("race", "race", "", lambda: Race(problem, field, RESERVED_STREAMS + start))
    end = driver.advance(turn, start + run.budget.race)

    def winner() -> Design:
        assert driver.optimizer, "the race has just run"
        return driver.optimizer.recommend().design

    return end, run.once("winner", "", Design, winner)


def confirm(run: Run, start: int, winner: Design) -> int:
    """Journal the answer, and return the position at which the leg ends."""
    from simwright.tools.confirmation.review import review
    from simwright.tools.confirmation.verdicts import feasibility, judge_limit, paired_gain

    problem, driver = run.problem, run.driver
    run.progress.phase("Estimating the winner")
    gather = _exact if problem.deterministic else _fresh
    end, ours, theirs = gather(run, start, winner)
    worked = [result for result in ours if result.ok]
    if len(worked) < (1 if problem.deterministic else 2):
        cause = next((result.error for result in ours if result.error), driver.first_failure())
        raise SimulatorError(
            f"The best design failed in {len(ours) - len(worked)} of its {len(ours)} confirming "
            f"replications, so it cannot be recommended. The first error:\n{cause}"
        )
    if len(worked) < len(ours):
        run.note(
            "failed confirmations",
            f"{len(ours) - len(worked)} of the winner's {len(ours)} confirming replications "
            "failed. The estimate holds for the replications that work.",
        )
    winner = worked[0].request.design
    verdicts = [judge_limit(problem, limit, worked) for limit in problem.limits]
    gain = paired_gain(problem, ours, theirs) if theirs else None
    if run.spec.baseline and not gain:
        run.note("failed baseline", "The baseline failed too often for a gain to be measured.")
    known = run.setup.history, driver.own()
    run.once("review", "", Review, lambda: review(problem, *known, winner, latest_replicas(run)))
    answer: Json = {
        "status": "finished",
        "design": winner,
        "feasible": feasibility(verdicts),
        "estimate": _estimate(run, ours).model_dump(),
        "constraints": [verdict.model_dump() for verdict in verdicts],
    }
    if gain:
        answer |= {"gain": gain.model_dump(), "baseline": _estimate(run, theirs).model_dump()}
        for limit in problem.limits:
            if judge_limit(problem, limit, [r for r in theirs if r.ok]).verdict == "broken":
                run.note(f"baseline {limit.text}", f"The baseline itself breaks {limit.text}.")
    run.keep("answer", "", answer)
    return end


def _fresh(run: Run, start: int, winner: Design) -> tuple[int, list[Result], list[Result]]:
    """The winner's and the baseline's results, in pairs on streams that chose nothing."""
    baseline = run.spec.baseline
    designs = [winner, *([baseline] if baseline and baseline != winner else [])]
    streams = range(RESERVED_STREAMS + start, RESERVED_STREAMS + start + run.budget.confirm)
    requests = [Request(design, stream=stream) for stream in streams for design in designs]
    end = run.driver.advance(
        Turn("confirm", "confirm", "", lambda: Listed(requests)), start + len(requests)
    )
    results = list(run.driver.own(start, end).values())
    return (
        end,
        results[:: len(designs)],
        results[len(designs) - 1 :: len(designs)] if baseline else [],
    )


def _exact(run: Run, start: int, winner: Design) -> tuple[int, list[Result], list[Result]]:
    """With no noise, one result each. A winner from the history is run, to check it."""
    from simwright.tools.confirmation.finalists import finalists

    def results_of(design: Design | None, end: int) -> list[Result]:
        return [r for r in run.driver.own(end=end).values() if r.request.design == design][:1]

    end = start
    if not results_of(winner, start):
        turn = Turn("confirm", "confirm", "", lambda: Listed([Request(winner)]))
        end = run.driver.advance(turn, start + run.budget.confirm)
    best = finalists(run.problem, list(run.driver.own(end=end).values()), 1)
    return (
        end,
        results_of(best[0].design if best else winner, end),
        results_of(run.spec.baseline, end),
    )


def _estimate(run: Run, results: Sequence[Result]) -> Estimate:
    from simwright.tools.confirmation.intervals import estimate_mean

    return estimate_mean([result.values[run.problem.objective] for result in results if result.ok])


def _nominee(run: Run) -> Design | None:
    """What the last method recommends, if it is the user's own. Ours use the same model anyway."""
    optimizer = run.driver.optimizer
    if optimizer is None or isinstance(optimizer, SearchOptimizer | Listed):
        return None
    if not any(result.ok for result in run.driver.own().values()):
        return None
    try:
        return run.problem.space.checked(optimizer.recommend().design)
    except InputError as error:
        run.note("nominee", f"The method's own recommendation was set aside: {error}")
        return None
