"""The confirmation: the last step of every kind of study.

The results that chose a design are biased in its favour. So the design, and any baseline, are run
again on fresh seeds, and the answer is estimated from those replications alone. The two share
their seeds (common random numbers), which makes the gain more precise than either estimate.

A kind's graph takes these steps in order:

1. `replicate` or `replicate_with_baseline` runs the designs.
2. `require_results` fails the run if too few replications worked.
3. An estimator turns the results into `Estimates`.
4. `build_answer` turns those into the journal's answer, and notes what the user should know.

`paired_answer` does steps 3 and 4 with the usual estimator. The estimators import SciPy, so they
are imported only when they are needed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from simwright.core.contract import Json, Request, Result
from simwright.core.errors import SimulatorError
from simwright.core.seeds import RESERVED_STREAMS
from simwright.core.variables import Design
from simwright.graphs.run import ActiveRun

if TYPE_CHECKING:
    from simwright.tools.confirmation.estimates import Estimates

# A design that fails more often than this is never called feasible.
MAX_FAILURE_RATE = 0.5


def replicate(
    run: ActiveRun, start: int, groups: Sequence[Sequence[Request]], key: str = "confirm"
) -> tuple[int, list[list[Result]]]:
    """Run groups of requests from position `start`, and return the end position and the results.

    A group has one request for each design that is compared, all on one stream. Equal designs in a
    group share one replication. The results are indexed [design][group]. A time limit may
    leave out the last groups.
    """
    requests: list[Request] = []
    offsets: list[list[int]] = []
    for group in groups:
        first = len(requests)
        for request in group:
            if request not in requests[first:]:
                requests.append(request)
        offsets.append([requests.index(request, first) for request in group])
    run.stopping.confirming_designs = max(offsets[0]) + 1 if offsets else 1
    end = run.driver.evaluate(key, requests, start)
    results = list(run.driver.results_by_position(start, end).values())
    offsets = [group for group in offsets if start + max(group) < end]
    return end, [[results[offset] for offset in column] for column in zip(*offsets, strict=True)]


def replicate_with_baseline(
    run: ActiveRun, start: int, count: int, design: Design, baseline: Design | None
) -> tuple[int, list[Result], list[Result]]:
    """Run the design and any baseline on `count` fresh common seeds.

    Return the end position, the design's results and the baseline's.
    """
    designs = [design, baseline] if baseline else [design]
    count = run.stopping.longest_confirmation(start, count)
    streams = range(RESERVED_STREAMS + start, RESERVED_STREAMS + start + count)
    groups = [[Request(compared, stream=stream) for compared in designs] for stream in streams]
    end, columns = replicate(run, start, groups)
    return end, columns[0] if columns else [], columns[1] if columns and baseline else []


def confirmation_segment_index(run: ActiveRun, start: int) -> int:
    """Return the index of the segment that began the confirmation at `start`.

    Random draws for a confirmation are seeded by this index. A segment that takes over from an
    earlier release must draw the same contexts or parameters to find its results in the journal.
    """
    earlier = [p for p, row in run.driver.rows.items() if row.phase == "confirm" and p < start]
    since = max(run.record.searching_segment.start, max(earlier, default=-1) + 1)
    segments = run.record.segments[run.record.searching_segment.index :]
    return next(segment.index for segment in segments if segment.start >= since)


def require_results(
    run: ActiveRun,
    results: Sequence[Result],
    subject: str = "The best design",
    unit: str = "replication",
    least: int = 2,
) -> None:
    """Raise SimulatorError unless at least `least` of the confirming `results` worked."""
    failed = [result for result in results if not result.ok]
    if len(results) - len(failed) < least:
        error = failed[0].error if failed else run.driver.first_failure()
        raise too_many_failures(subject, len(failed), len(results), unit, error)


def too_many_failures(
    subject: str, failed: int, total: int, unit: str, first_error: str | None
) -> SimulatorError:
    """Return the error that ends a run whose confirmation gave no estimate."""
    return SimulatorError(
        f"{subject} failed in {failed} of its {total} confirming {unit}s, so it cannot be "
        f"recommended. The first error:\n{first_error}"
    )


def is_fair_comparison(
    run: ActiveRun,
    results: Sequence[Result],
    rival_results: Sequence[Result],
    subject: str,
    rival: str,
) -> bool:
    """Return False, with a warning, if `subject` clearly fails more often than `rival`.

    A gain is measured on the seeds where both worked, which leaves out the draws that were worst
    for the one that failed. It must then not be stated.
    """
    from simwright.tools.confirmation.failures import fails_more

    failed, rival_failed = (sum(not r.ok for r in side) for side in (results, rival_results))
    if not fails_more(failed, len(results), rival_failed, len(rival_results)):
        return True
    run.note(
        f"failed confirmations of {subject} against {rival}",
        f"Warning: {subject} failed in {failed:,} of {len(results):,} confirming runs, and {rival} "
        f"in {rival_failed:,} of {len(rival_results):,}. No gain is stated, since the runs that "
        f"worked would be biased in favour of {subject}. Prefer {rival} until the failures are "
        "fixed.",
    )
    return False


def build_answer(
    run: ActiveRun, design: Design, estimates: "Estimates", *, expects_gain: bool = False
) -> Json:
    """Return the journal's answer for a confirmed design, and note anything that qualifies it.

    With `expects_gain`, a missing gain means that the baseline failed too often.
    """
    from simwright.tools.confirmation.estimates import feasibility
    from simwright.tools.confirmation.intervals import CEILING

    feasible, failure_rate = feasibility(estimates.verdicts or []), estimates.failure_rate
    answer: Json = {"status": "finished", "design": design, "feasible": feasible}
    if estimates.verdicts is not None:
        answer["constraints"] = [verdict.model_dump() for verdict in estimates.verdicts]
        if feasible and failure_rate and failure_rate.mean > MAX_FAILURE_RATE:
            answer["feasible"] = None
    intervals = {"estimate": estimates.estimate, "failure_rate": failure_rate}
    if expects_gain and not estimates.gain:
        run.note("failed baseline", "The baseline failed too often for a gain to be measured.")
    else:
        intervals |= {"baseline": estimates.baseline, "gain": estimates.gain}
    if estimates.capped:
        run.note("capped", f"Outputs beyond ±{CEILING:g} count as that much in the estimates.")
    for verdict in estimates.baseline_verdicts:
        if estimates.gain and verdict.verdict == "broken":
            label = verdict.constraint
            run.note(f"baseline {label}", f"The baseline itself breaks {label}.")
    return answer | {name: value.model_dump() for name, value in intervals.items() if value}


def paired_answer(
    run: ActiveRun,
    design: Design,
    results: Sequence[Result],
    baseline_results: Sequence[Result],
    run_results: Sequence[Result],
) -> Json:
    """Return the answer from independent replications, paired by seed with any baseline's.

    `run_results` are all of the run's results. They reveal outliers that the sample missed.
    """
    from simwright.tools.confirmation.estimates import estimate_pairs

    estimates = estimate_pairs(run.problem, results, baseline_results, run_results)
    answer = build_answer(run, design, estimates, expects_gain=bool(run.record.baseline))
    return {"failure_rate": None} | answer
