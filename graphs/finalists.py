"""The steps that a search and a descent share, such as the race and the confirmation.

The models that choose and review the finalists import SciPy, so they are imported on demand.
"""

from collections.abc import Callable
from typing import Any, Literal

from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError, SimulatorError, error_prefix
from simwright.core.method import FixedRequests, MethodCall
from simwright.core.search_records import Finalist
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.graphs.confirm import (
    paired_answer,
    replicate,
    replicate_with_baseline,
    require_results,
)
from simwright.graphs.reviews import Proposed, review
from simwright.graphs.run import ActiveRun
from simwright.tools.search.engine import SearchOptimizer

# The finalists are chosen without the search's last results if those are at most this share of all.
# So few would seldom change the choice, and the slowest of them would keep every worker waiting.
MAX_SHARE_IN_FLIGHT = 0.04
# Near a time limit, the winner is named while this share of the workers, and at most of the race,
# is still running. The wait for the slowest would otherwise come out of the confirmation.
MAX_SHARE_LATE = 0.25


def initial_state(run: ActiveRun) -> Json:
    """Return the graph's first state. It already has a winner if the segment only confirms."""
    state: Json = {"position": run.segment.start}
    return state if run.segment.design is None else state | {"winner": run.segment.design}


def entry(run: ActiveRun, state: Json) -> Literal["begin", "confirm"]:
    """Go straight to the confirmation if the segment was given its winner."""
    return "confirm" if "winner" in state else "begin"


def untried_baseline(run: ActiveRun) -> Design | None:
    """Return the study's baseline, unless an earlier segment has simulated it."""
    tried = [result.request.design for result in run.results_before(run.segment.start)]
    return None if run.spec.baseline in tried else run.spec.baseline


def race_finalists(
    run: ActiveRun, start: int, nominate: Callable[[], Design | None] | None = None
) -> tuple[int, Design]:
    """Race the best designs on common seeds, and return the end position and the winner.

    `nominate` proposes one more design. It is called only if the race has room for three.
    """
    from simwright.tools.confirmation.finalists import finalists
    from simwright.tools.confirmation.race import RACE, RaceTask, finalist_count

    problem, driver = run.problem, run.driver
    spare = int(MAX_SHARE_IN_FLIGHT * (start - run.segment.start)) if run.budget.race else 0
    driver.wait_for_results("finalists", leave=spare)

    def choose() -> list[Finalist]:
        count = finalist_count(run.budget.race, problem)
        nominee = nominate() if nominate and count > 2 else method_recommendation(run)
        run.progress.phase("Racing the finalists")
        if chosen := finalists(run.informed, driver.results(), count, nominee, run.structured):
            return chosen
        raise SimulatorError(
            f"No replication gave a result. The first error:\n{driver.first_failure()}"
        )

    entrants = _reviewed(run, run.once("finalists", "", list[Finalist], choose))
    if not run.budget.race:
        return start, entrants[0].design
    if len(entrants) == 1:
        run.note("no race", "There was only one finalist, so the race was not needed.")
    task = RaceTask(problem, entrants, RESERVED_STREAMS + start, driver.overlaps)
    call = MethodCall("", RACE, task, run.stopping.longest_race(start, run.budget.race))
    end = driver.advance("race", call, start + call.evaluations, phase="race", wait=False)
    slowest = int(MAX_SHARE_LATE * min(run.spec.workers, end - start))
    driver.wait_for_results("winner", leave=slowest if run.stopping.fills_time else 0)

    def winner() -> Design:
        assert driver.optimizer, "the race has just run"
        return driver.optimizer.recommend().design

    return end, run.once("winner", "", Design, winner)


def confirm_winner(run: ActiveRun, start: int, winner: Design, extra: int = 0) -> int:
    """Confirm the winner, journal the answer, and return the end position.

    The winner gets `extra` replications beyond those that the budget planned.
    """
    run.progress.phase("Estimating the winner")
    if run.problem.deterministic:
        end, results, baseline_results = _deterministic_results(run, start, winner)
        require_results(run, results, least=1)
    else:
        end, results, baseline_results = replicate_with_baseline(
            run, start, run.budget.confirm + extra, winner, run.spec.baseline
        )
        require_results(run, results)
        _note_missing_noise(run, sum(result.ok for result in results))
    design = next(result.request.design for result in results if result.ok)
    run_results = list(run.driver.results_by_position().values())
    answer = paired_answer(run, design, results, baseline_results, run_results)
    run.note_time_limit()
    run.keep("answer", "", answer)
    return end


def _reviewed(run: ActiveRun, entrants: list[Finalist]) -> list[Finalist]:
    """Let a person edit the finalists, and return those that are to race."""
    designs, sign = [entrant.design for entrant in entrants], run.problem.sign
    # Each finalist runs at least twice. With no race, the first is the pick.
    most = max(len(entrants), run.budget.race // 2)
    edited = review(
        run,
        "finalists",
        lambda: Proposed(
            "finalists",
            designs,
            lambda edit: _checked_finalists(run, edit, most),
            'Race these designs? Reply True, or {"finalists": [designs]}, the best one first.',
            {"predicted": [sign * entrant.means[0] for entrant in entrants], "most": most},
        ),
    )
    if edited is None or edited == designs:
        return entrants
    entrants = [_as_finalist(run, design, entrants) for design in edited]
    run.keep("finalists", "", {"value": [entrant.model_dump(mode="json") for entrant in entrants]})
    return entrants


def _checked_finalists(run: ActiveRun, edit: Any, most: int) -> list[Design]:
    if isinstance(edit, dict) and edit.keys() & run.problem.space.variables.keys():
        edit = [edit]
    if not (isinstance(edit, list) and edit and all(isinstance(row, dict) for row in edit)):
        raise InputError(
            f"The reply is {edit!r:.80}. Give True, or one or more designs, as in "
            '{"finalists": [{"x": 1}]}.'
        )
    if len(edit) > most:
        raise InputError(f"There are {len(edit):,} finalists, and the budget has room for {most}.")
    tried = [result.request.design for result in run.driver.results() if result.ok]
    designs: list[Design] = []
    for number, row in enumerate(edit, 1):
        with error_prefix(f"Finalist {number}: "):
            design = run.problem.space.checked(row)
            if run.problem.deterministic and design not in tried:
                raise InputError("it has no result, and nothing is left to simulate it with.")
        designs += [] if design in designs else [design]
    return designs


def _as_finalist(run: ActiveRun, design: Design, entrants: list[Finalist]) -> Finalist:
    """Return a design with the model's prediction, or else with a prior that the race overrules."""
    from simwright.tools.confirmation.finalists import finalists

    if known := [entrant for entrant in entrants if entrant.design == design]:
        return known[0]
    results = run.driver.results()
    modelled = finalists(run.informed, results, 3, design, run.structured)
    if known := [entrant for entrant in modelled if entrant.design == design]:
        return known[0]
    first = entrants[0]
    vague = [abs(mean) + noise + 1 for mean, noise in zip(first.means, first.noises, strict=True)]
    tried = any(result.request.design == design for result in results)
    return Finalist(
        design=design, means=first.means, standard_errors=vague, noises=first.noises, tried=tried
    )


def method_recommendation(run: ActiveRun) -> Design | None:
    """Return the last method's recommendation, unless it uses the same model as the finalists."""
    optimizer = run.driver.optimizer
    if optimizer is None or isinstance(optimizer, SearchOptimizer | FixedRequests):
        return None
    if not any(result.ok for result in run.driver.results_by_position().values()):
        return None
    try:
        return run.problem.space.checked(optimizer.recommend().design)
    except InputError as error:
        run.note("nominee", f"The method's recommendation was left out of the race: {error}")
        return None


def _deterministic_results(
    run: ActiveRun, start: int, winner: Design
) -> tuple[int, list[Result], list[Result]]:
    """Return the end position, and one result each for the best design and the baseline.

    A winner that is known only from the history is run first. If another design then leads, that
    one is checked in turn, for as long as the budget lasts.
    """
    from simwright.tools.confirmation.finalists import finalists

    end, results = start, run.results_before(start)

    def first_result(design: Design) -> list[Result]:
        return [result for result in results if result.request.design == design][:1]

    def leader(known: list[Result]) -> Design:
        return next((best.design for best in finalists(run.problem, known, 1)), winner)

    if "edited finalists" in run.record.records("note") and first_result(winner):
        return end, first_result(winner), run.driver.baseline_results()[:1]
    while not first_result(winner) and end < run.segment.start + run.segment.size:
        end, _ = replicate(run, end, [[Request(winner)]], key=f"confirm {end}")
        results = run.results_before(end)
        tried = {str(result.request.design) for result in results}
        unchecked = [row for row in run.setup.history if str(row.request.design) not in tried]
        winner = leader([*results, *unchecked])
    return end, first_result(leader(results)), run.driver.baseline_results()[:1]


def _note_missing_noise(run: ActiveRun, confirmed: int) -> None:
    """Warn if a simulator that is taken to be random gave the same outputs every time."""
    from simwright.tools.confirmation.estimates import shows_noise
    from simwright.tools.confirmation.intervals import is_yes_or_no

    name = run.problem.output
    worked = [result for result in run.driver.results_by_position().values() if result.ok]
    values = {result.values[name] for result in worked}
    if not is_yes_or_no(values):
        if not shows_noise(worked):
            run.note(
                "identical",
                f"All {confirmed} confirming replications gave the same outputs. If the simulator "
                "is random, check that it uses its seed. If it is not, set deterministic = true.",
            )
    elif len(values) == 1:
        run.note(
            "identical",
            f"{name} was {values.pop():g} in every replication, so the designs could not be "
            "compared. If it marks a rare event, raise the budget, or return its rate over many "
            "tries.",
        )
