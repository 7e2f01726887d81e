"""Each output's mean at a finished run's pick, and how it differs from the baseline's.

They are estimated from the confirming replications in the journal, so they need no model, and are
as free of selection bias as the objective's estimate is.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from simwright.core.answer import Answer, Estimate
from simwright.core.contract import Result
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.runtime.journal import Evaluation, Journal

# This many results from before the confirmation show the outliers that a small sample may miss.
EARLIER_ROWS = 300
# With many outputs each gets fewer of those, so that about this many values are read in all.
EARLIER_VALUES = 3000


@dataclass(frozen=True)
class Change:
    """An output's mean at the pick and at any baseline. `difference` is pick minus baseline."""

    pick: Estimate
    baseline: Estimate | None = None
    difference: Estimate | None = None


@dataclass(frozen=True)
class Confirmed:
    """A finished run's `design` with its `answer`, and the baseline that it was compared with."""

    journal: Journal
    problem: Problem
    answer: Answer
    design: Design
    baseline: Design | None


def as_answered(changes: dict[str, Change], answer: Answer) -> dict[str, Change]:
    """Put the objective first, and use the answer's own estimate of any output that it states."""
    for verdict in answer.constraints:
        if verdict.quantity in changes:
            changes[verdict.quantity] = replace(changes[verdict.quantity], pick=verdict.estimate)
    for point in answer.front:
        if point.design == answer.design:
            for name in point.estimates.keys() & changes.keys():
                changes[name] = replace(changes[name], pick=point.estimates[name])
    if answer.objective not in changes or answer.estimate is None:
        return changes
    del changes[answer.objective]
    objective = from_gain(answer.estimate, answer.baseline, answer.gain, answer.direction)
    return {answer.objective: objective, **changes}


def from_gain(
    pick: Estimate, baseline: Estimate | None, gain: Estimate | None, direction: str
) -> Change:
    """Return an objective's change. If it is minimised, a gain is a difference below zero."""
    if gain and direction == "minimize":
        ends = {"mean": gain.mean, "low": gain.high, "high": gain.low}
        gain = gain.model_copy(update={end: 0.0 - at for end, at in ends.items()})
    return Change(pick, baseline, gain)


def from_replications(confirmed: Confirmed) -> dict[str, Change]:
    """Estimate the outputs from a confirmation whose replications are independent."""
    problem, answer, tally = confirmed.problem, confirmed.answer, confirmed.journal.tally()
    assert answer.estimate, "the pick was confirmed"
    # A deterministic simulator's pick may have been run at any time.
    start = 0 if problem.deterministic else tally.end - tally.phases["confirm"] - EARLIER_ROWS
    rows = [
        row
        for row in confirmed.journal.each_evaluation(max(start, 0))
        if row.status == "ok" or (row.status == "failed" and problem.failure_outputs)
    ]
    confirming = [row for row in rows if row.phase == "confirm" or problem.deterministic]

    def sample(design: Design, count: int) -> dict[int, Result]:
        """Return the design's latest results by seed. An earlier confirmation's are left out."""
        latest = [row for row in confirming if is_of(row, design)][-count:]
        return {
            0 if problem.deterministic else row.seed: problem.with_failure_value(row.result)
            for row in latest
        }

    picked, rival = sample(confirmed.design, answer.estimate.replications), {}
    if answer.baseline and confirmed.baseline:
        rival = sample(confirmed.baseline, answer.baseline.replications)
    pairs = [(result, rival[seed]) for seed, result in picked.items() if seed in rival]
    names = output_names(problem, (result.values for result in picked.values()))
    count = min(EARLIER_ROWS, EARLIER_VALUES // max(len(names), 1))
    earlier = [row.result for row in rows if row.phase != "confirm" and row.status == "ok"]
    earlier = earlier[-count:] if count else []
    return estimate_changes(problem, names, [*picked.values()], [*rival.values()], pairs, earlier)


def is_of(row: Evaluation, design: Design) -> bool:
    """Return whether a replication is of the design. It may also have a context or parameters."""
    return all(name in row.design and row.design[name] == design[name] for name in design)


def output_names(problem: Problem, outputs: Iterable[Collection[str]]) -> list[str]:
    """Return the names among the outputs in order, apart from those that repeat a variable."""
    names = dict.fromkeys(name for each in outputs for name in each)
    return [name for name in names if name not in problem.space.columns]


def estimate_changes(
    problem: Problem,
    names: Sequence[str],
    picked: Sequence[Result],
    rival: Sequence[Result],
    pairs: Sequence[tuple[Result, Result]],
    earlier: Sequence[Result] = (),
) -> dict[str, Change]:
    """Estimate each named output from the results that have it, if they are enough."""
    from simwright.tools.confirmation.estimates import estimate_quantity, paired_gain

    changes, least = {}, 1 if problem.deterministic else 2
    for name in names:
        # Under a goal of maximising the output, the gain is the pick's value less the baseline's.
        alone = Problem(problem.space, name, maximize=True, deterministic=problem.deterministic)
        own, other, before = (
            [result for result in results if name in result.values]
            for results in (picked, rival, earlier)
        )
        if len(own) < least:
            continue
        seen = [*before, *own, *other]
        # A flag that never varied may be set by the design alone, and is then not a rate.
        seen = seen if len({result.values[name] for result in seen}) > 1 else []
        changes[name] = Change(estimate_quantity(alone, {name: 1.0}, own, seen))
        both = [pair for pair in pairs if name in pair[0].values and name in pair[1].values]
        if len(both) >= least:
            changes[name] = Change(
                changes[name].pick,
                estimate_quantity(alone, {name: 1.0}, other, seen),
                paired_gain(alone, [pair[0] for pair in both], [pair[1] for pair in both], seen),
            )
    return changes
