"""Evaluates replications by calling a simulator, and decides what its failures mean.

`SimulatorEvaluator` is the default of `Kind.evaluator`. It passes jobs to a `Runner`, which is a
chain: `WatchedRunner` looks for edited files, `with_written_choices` converts the designs if need
be, and the runner from `open_runner` calls `replicate` here, on workers or on Dask.

A failure may have three causes:

- The design. The failure is journalled, and the run goes on.
- A broken simulator. `FailureWatch` stops the run if its first replications all fail.
- An outage, such as a full disk. `OutageCheck` pauses the run and charges nothing. It tests for one
  with controls: replications that once succeeded, run again outside the budget.

Failures are often much quicker than successes. So they are judged in order of position, and not of
arrival, and free workers get no more work while the newest replications keep failing.
"""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from simwright.core.contract import Json
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.core.seeds import generator, replication_seed
from simwright.core.space import Space
from simwright.core.text import FEEDBACK
from simwright.core.usage import LOST_REQUEST, MODEL_CALL
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime.evaluators.base import TRIAL_PHASE, Batch, JournalEntry, excluded_baseline
from simwright.runtime.execution.failed_folders import keep_scratch
from simwright.runtime.execution.jobs import Job, Outcome, Runner
from simwright.runtime.execution.outputs import SAMPLES
from simwright.runtime.journal import Evaluation
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.run import CLOCK, Run
from simwright.runtime.simulator_record import SIMULATOR, SIMULATOR_FILE
from simwright.runtime.simulators import load_builtin
from simwright.runtime.tables.listed_space import ListedSpace

# The run stops if this many replications fail before any succeeds.
MAX_INITIAL_FAILURES = 8
# Fewer are needed for the errors below, which show a bug in the code and not a bad design.
MAX_INITIAL_BUGS = 3
_BUGS = ("NameError", "TypeError", "KeyError", "AttributeError", "ModuleNotFound", "no output")
# After some successes, an outage such as a lapsed licence is suspected when a streak of failures
# is this many times the usual gap between two successes.
_SUSPECT_GAPS = 10
# One or two designs that never succeeded may simply be bad, until their streak is this long.
_SUSPECT_STREAK_OF_FEW_DESIGNS = 50
# If a run's only failures are its last ones, this many are suspect, as no more evidence will come.
_SUSPECT_FINAL_STREAK = 3
# The number of controls. More than one, in case the simulator fails now and then at random.
_CONTROLS = 3

_OUTAGE = "outage"
# The records that stay when an outage's failures are removed. Model calls were paid for, and the
# others do not depend on any failure.
_PERMANENT_RECORDS = (
    FEEDBACK,
    CLOCK,
    MODEL_CALL,
    LOST_REQUEST,
    _OUTAGE,
    SIMULATOR,
    SIMULATOR_FILE,
    SAMPLES,
)

_MEND = "Mend the simulator, then run `simwright resume DIR`."
_CORRECT_OUTPUTS = (
    "The study names an output that the simulator does not return. If the study's objective or a "
    "constraint has the wrong name, correct it and start a new run in another folder. If the "
    "simulator should return that output, add it, then run `simwright resume DIR`."
)
_MEND_OR_RENAME = (
    f"{_MEND} If it is the study that misnames or lacks a variable, correct the study and start a "
    "new run in another folder."
)
_MEND_OR_NARROW = (
    "If the simulator is at fault, mend it. If it works for only some designs, start again with "
    "narrower ranges or a baseline that works, or run `simwright resume DIR` to try other designs."
)


class SimulatorEvaluator:
    """Calls the simulator through a runner, as workers become free or else in batches."""

    keeps_state = is_external = False

    def __init__(self, run: Run, runner: Runner, progress: Progress) -> None:
        self._run, self._runner = run, runner
        self.asynchronous = run.spec.batch is None
        self._outages, self._failures = OutageCheck(run, runner), FailureWatch(run, progress)
        # The rows that the runner has, by position, and the positions that are still to be judged.
        self._running: dict[int, Evaluation] = {}
        self._unjudged: deque[int] = deque()
        self._is_trial = self._ends_run = False
        # The last position that has succeeded, and the later ones that have failed.
        self._last_success, self._later_failures = -1, list[int]()

    def capacity(self) -> int:
        """Return the study's batch size, or else the number of free workers."""
        if batch := self._run.spec.batch:
            return batch
        # Quick failures could use up the budget before an earlier, slow replication is judged.
        suspect = self._failures.usual_gap * (_SUSPECT_GAPS + len(self._running))
        if self._last_success < 0 and not self._failures.has_succeeded:
            suspect = MAX_INITIAL_BUGS
        if self._running and len(self._later_failures) >= suspect:
            return 0
        return self._run.spec.workers - len(self._running)

    def continue_after(self, rows: Sequence[Evaluation]) -> None:
        """Judge failures as if this evaluator had run `rows`, which no driver will pass it again.

        If none of them worked, the simulator may have been mended since, and gets a fresh start.
        """
        if any(row.status == "ok" for row in rows):
            self._failures.observe(rows, ends_run=False)

    def submit(self, batch: Batch) -> None:
        """Start the replications that have no result yet."""
        phase = batch.replications[0].row.phase
        pending = {r.row.position: r.row for r in batch.replications if r.row.status == "pending"}
        arrays = batch.needs_samples or (phase == "confirm" and self._report_needs_samples)
        texts = self._run.kind.keeps_text_outputs
        jobs = [Job(at, row.design, row.seed, arrays, texts=texts) for at, row in pending.items()]
        self._running |= pending
        self._is_trial, self._ends_run = phase == TRIAL_PHASE, batch.is_last and phase == "confirm"
        if self._is_trial:
            self._runner.submit(jobs)
        else:
            self._unjudged += (replication.row.position for replication in batch.replications)
            self._outages.submit(jobs)

    def collect(self, *, wait: bool) -> Iterator[JournalEntry]:
        """Yield the finished replications, then check for too many failures."""
        if self._is_trial:
            yield from self._finish_trial()
            return
        yield from self._entries(int(wait) if self.asynchronous else len(self._running))
        if not (rows := self._next_to_judge()):
            return
        streak = self._failures.observe(rows, ends_run=self._ends_run and not self._running)
        if rows[-1].status == "ok" and not self._running:
            self._outages.accept_failures()
        if streak:
            # The controls need the workers to themselves.
            yield from self._entries(len(self._running))
            self._outages.check_streak(streak, rows[-1].error or "")

    def _entries(self, least: int) -> Iterator[JournalEntry]:
        for outcome in self._outages.collect(least):
            if (position := outcome.position) > self._last_success:
                if outcome.error is None:
                    self._last_success = position
                    self._later_failures = [p for p in self._later_failures if p > position]
                else:
                    self._later_failures.append(position)
            yield _entry(self._run, self._running.pop(position), outcome)

    def _next_to_judge(self) -> list[Evaluation]:
        """Take the rows that have not been judged, up to the first that is still running.

        Failures before the first success wait for all that is running, as they would in a batch.
        """
        # The driver has stored each entry in `evaluations` by now.
        stored, rows = self._run.evaluations, list[Evaluation]()
        for position in self._unjudged:
            if position in self._running:
                break
            rows.append(stored[position])
        has_succeeded = self._failures.has_succeeded or any(row.status == "ok" for row in rows)
        # On a resume, what was running beside them may be in the journal already.
        if rows and self.asynchronous and not has_succeeded:
            rows = [] if self._running or max(stored) > rows[-1].position else rows
        for _ in rows:
            self._unjudged.popleft()
        return rows

    def _finish_trial(self) -> Iterator[JournalEntry]:
        """Wait for a trial's jobs. It has no budget to protect, so it runs no controls."""
        rows = self._run.evaluations
        while self._running and (outcome := self._runner.collect(wait=True)):
            if outcome.outage:
                raise RunPaused(f"The simulator met {outcome.outage}. The error:\n{outcome.error}")
            yield (entry := _entry(self._run, self._running.pop(outcome.position), outcome))
            if len(rows) == MAX_INITIAL_FAILURES and all(row.error for row in rows.values()):
                raise SimulatorError(
                    f"Its first {len(rows)} replications all failed:\n{entry.row.error}"
                )

    @cached_property
    def _report_needs_samples(self) -> bool:
        table = self._run.spec.simulator
        try:
            builtin = load_builtin(table) if table.builtin else None
        except InputError:
            # A resume that is given its simulator may not have the problem registered.
            return False
        return bool(builtin and builtin.report_needs_samples)


def _entry(run: Run, pending: Evaluation, outcome: Outcome) -> JournalEntry:
    """Return what to journal of an outcome. A failed program's files go to the run's folder."""
    if outcome.scratch and run.journal.folder:
        facts = {"design": pending.design, "seed": pending.seed, "error": outcome.error}
        keep_scratch(run.journal.folder, pending.position, outcome.scratch, facts, run.has_worked)
    row = replace(
        pending,
        status="ok" if outcome.error is None else "failed",
        outputs=outcome.values,
        error=outcome.error,
        seconds=outcome.seconds,
    )
    records = {SAMPLES: outcome.arrays, FEEDBACK: outcome.texts}
    return JournalEntry(row, {kind: record for kind, record in records.items() if record})


def control_jobs(run: Run) -> list[Job]:
    """Return jobs that repeat the run's latest few successes, each of a different design."""
    latest: dict[str, Job] = {}
    for row in reversed(run.evaluations.values()):
        if row.status == "ok":
            latest.setdefault(repr(row.design), Job(row.position, row.design, row.seed))
            if len(latest) == _CONTROLS:
                break
    return [*latest.values()]


class FailureWatch:
    """Watches one segment's replications, in order of position, for streaks of failures."""

    def __init__(self, run: Run, progress: Progress) -> None:
        self._progress, self._excluded_baseline = progress, excluded_baseline(run)
        # Only such a study tries its baseline first, and tries other designs when it is resumed.
        self._searches_variables = run.kind.searches_variables
        earlier = (row for row in run.evaluations.values() if row.position < run.segment.start)
        succeeded_earlier = any(row.status == "ok" for row in earlier)
        # A segment may begin during an outage, if an earlier one shows that the simulator works.
        self._may_be_outage = succeeded_earlier
        # One listed alternative's failure says little about the next. So until something has
        # succeeded, every one of them gets a try.
        self._designs_to_try = 0 if succeeded_earlier else run.kind.listed_designs
        self._count = self._successes = self._streak = 0
        # The hashes of the designs that have succeeded, and of those in the current streak.
        self._working: set[int] = set()
        self._failing: set[int] = set()
        # What failed before the first success.
        self._initial_designs: set[str] = set()
        self._initial_causes: set[str] = set()
        self._first_error, self._has_warned = "", False

    @property
    def has_succeeded(self) -> bool:
        """Whether any of the replications that it has taken in worked."""
        return bool(self._successes)

    @property
    def usual_gap(self) -> float:
        """The number of replications for each success, before the current streak of failures."""
        return (self._count - self._streak) / self._successes if self._successes else 1.0

    def observe(self, rows: Sequence[Evaluation], *, ends_run: bool) -> int:
        """Take in more rows. Return the length of a streak that suggests an outage, or else 0.

        Raise `SimulatorError` if too many replications have failed before any has succeeded.
        """
        for row in rows:
            self._count += 1
            if row.status == "ok":
                self._successes += 1
                self._working.add(hash(repr(row.design)))
                self._end_streak()
            else:
                self._streak += 1
                self._failing.add(hash(repr(row.design)))
        if not self._successes:
            return self._observe_initial_failures(rows)
        streak, before_streak = self._streak, self._count - self._streak
        is_long = streak >= _SUSPECT_GAPS * before_streak / self._successes
        is_widespread = len(self._failing) > 2 or not self._failing.isdisjoint(self._working)
        is_suspect = is_long and (is_widespread or streak >= _SUSPECT_STREAK_OF_FEW_DESIGNS)
        is_only_streak = before_streak == self._successes
        if is_suspect or (ends_run and is_only_streak and streak >= _SUSPECT_FINAL_STREAK):
            self._end_streak()
            return streak
        return 0

    def _end_streak(self) -> None:
        self._streak = 0
        self._failing.clear()

    def _observe_initial_failures(self, rows: Sequence[Evaluation]) -> int:
        for row in rows:
            self._initial_designs.add(repr(row.design))
            self._initial_causes.add((row.error or "").partition("\n")[0])
            if row.design != self._excluded_baseline:
                self._first_error = self._first_error or row.error or ""
        if self._may_be_outage and self._streak >= MAX_INITIAL_BUGS:
            self._may_be_outage = False
            return self._streak
        untried = self._designs_to_try - len(self._initial_designs)
        # An error that differs from row to row, as a failed look-up's does, is about those rows.
        is_general = untried <= 0 or len(self._initial_causes) == 1
        is_bug = is_general and (rows[-1].error or "").startswith(_BUGS)
        if self._streak < (MAX_INITIAL_BUGS if is_bug else MAX_INITIAL_FAILURES):
            return 0
        summary = f"The first {self._streak} replications all failed"
        if is_bug or untried <= 0:
            advice = self._advice(is_bug)
            raise SimulatorError(
                f"{summary}, so the run stopped. {advice} The first error:\n{self._first_error}"
            )
        if not self._has_warned:
            self._has_warned = True
            self._progress.say(
                f"{summary}. The other {counted(untried, 'row')} may work, so the run goes on. If "
                f"the simulator is at fault, interrupt it. The first error:\n{self._first_error}"
            )
        return 0

    def _advice(self, is_bug: bool) -> str:
        """Return what to do about the first error. A resume takes up no edit of a name."""
        cause = self._first_error.partition("\n")[0]
        lacks_output = cause.startswith(("no output named", "the simulator returned one number"))
        if lacks_output and not cause.endswith("returned no outputs"):
            return _CORRECT_OUTPUTS
        if is_bug and cause.startswith("KeyError"):
            return _MEND_OR_RENAME
        return _MEND_OR_NARROW if self._searches_variables and not is_bug else _MEND


class _RecentFailure(NamedTuple):
    """A failure, with the last position submitted and the last record's id when it arrived."""

    position: int
    last_submitted: int
    record_id: int


class OutageCheck:
    """Runs jobs, and keeps the failures that an outage causes out of the journal."""

    def __init__(self, run: Run, runner: Runner) -> None:
        self._run, self._journal, self._runner = run, run.journal, runner
        self._jobs: dict[int, Job] = {}
        self._last_submitted = -1
        # The failures that an outage may have caused: nothing that started after them has worked.
        self._recent: deque[_RecentFailure] = deque()

    def submit(self, jobs: Sequence[Job]) -> None:
        """Start jobs, which come in order of position."""
        if jobs:
            self._jobs |= {job.position: job for job in jobs}
            self._last_submitted = jobs[-1].position
            self._runner.submit(jobs)

    def collect(self, least: int) -> Iterator[Outcome]:
        """Yield the outcomes that are ready, and wait until there have been at `least` so many."""
        for outcome in self._without_outages(least):
            del self._jobs[outcome.position]
            if outcome.error is not None:
                record_id = self._journal.last_record_id()
                self._recent += [_RecentFailure(outcome.position, self._last_submitted, record_id)]
            else:
                while self._recent and self._recent[0].last_submitted < outcome.position:
                    self._recent.popleft()
            yield outcome

    def _without_outages(self, least: int) -> Iterator[Outcome]:
        """Yield outcomes as `collect` does. Raise `RunPaused` for an error that shows an outage.

        The first such error pauses at once, as a disk may have room for a control but not for this
        design. The controls decide only if the error returns after the resume, or if the run has
        no folder and cannot be resumed.
        """
        suspects: dict[int, Outcome] = {}
        for count in range(len(self._jobs)):
            # A suspect waits for all other jobs, since the controls need the workers to themselves.
            if not (outcome := self._runner.collect(wait=count < least or bool(suspects))):
                break
            if outcome.outage is None:
                yield outcome
                continue
            record = self._record(outcome.outage)
            has_returned = outcome.position <= record.get("position", -1)
            if self._journal.folder and not (has_returned or record.get("by_design")):
                raise self._pause(outcome)
            suspects[outcome.position] = outcome
        if not suspects:
            return
        if not self._control_succeeds():
            raise self._pause(next(iter(suspects.values())))
        # Run them once more, since the outage may have ended just before the control.
        for outcome in self._runner.run([*self._jobs.values()]):
            if outcome.outage:
                record = self._record(outcome.outage) | {"by_design": True}
                self._journal.put(_OUTAGE, outcome.outage, record)
            yield replace(outcome, outage=None)

    def accept_failures(self) -> None:
        """Take the failures so far to be the designs' own, so that no outage removes them."""
        self._recent.clear()

    def check_streak(self, count: int, error: str) -> None:
        """If the controls fail too, remove the last `count` failures and raise `RunPaused`.

        The records since the first of them go too, as they may depend on it. No success does, since
        whatever was asked for after it has failed.
        """
        recent = [*self._recent]
        self.accept_failures()
        if recent and not self._control_succeeds():
            positions = [failure.position for failure in recent]
            self._journal.remove_failures(positions, recent[0].record_id, _PERMANENT_RECORDS)
            raise RunPaused(
                f"The last {count} replications all failed, and so do some that worked earlier. "
                "The failures were not charged to the budget. When the cause is mended, run "
                f"`simwright resume DIR`. The last error:\n{error}"
            )

    def _record(self, outage: str) -> Json:
        """Return how often and where an outage paused the run, and if designs cause its error."""
        return self._journal.get(_OUTAGE, outage) or {}

    def _pause(self, outcome: Outcome) -> RunPaused:
        """Journal that an outage paused the run, and return the error to raise."""
        assert outcome.outage, "only an outage pauses the run"
        record = self._record(outcome.outage)
        record |= {"position": self._last_submitted, "pauses": record.get("pauses", 0) + 1}
        self._journal.put(_OUTAGE, outcome.outage, record)
        return RunPaused(
            f"The simulator met {outcome.outage}, so the run paused. That replication was not "
            "charged to the budget. When the cause is mended, run `simwright resume DIR`. If the "
            "design itself is the cause, resume as it is, and it will count as a failure. "
            f"The error:\n{outcome.error}"
        )

    def _control_succeeds(self) -> bool:
        jobs = control_jobs(self._run) or self._random_jobs()
        return any(outcome.error is None for job in jobs for outcome in [*self._runner.run([job])])

    def _random_jobs(self) -> list[Job]:
        """Return controls for a run with no success yet: random designs, new after each pause."""
        pauses = sum(record.get("pauses", 0) for record in self._journal.all(_OUTAGE).values())
        space, seed = self._run.problem.space, self._run.spec.seed
        rng = generator(seed, _OUTAGE, pauses)
        designs: list[Design]
        if isinstance(space, ListedSpace):
            rest = Space(space.others) if space.others else None
            designs = [
                space.rows[index] | (rest.decode(rest.sample(rng, 1)[0]) if rest else {})
                for index in rng.permutation(len(space.rows))[:_CONTROLS]
            ]
        else:
            designs = [space.decode(point) for point in space.sample(rng, _CONTROLS)]
        return [Job(n, design, replication_seed(seed, n, None)) for n, design in enumerate(designs)]


@contextlib.contextmanager
def open_simulator(
    setup: Setup, run: Run, runner: Runner | None, progress: Progress
) -> Iterator[SimulatorEvaluator]:
    """Open the evaluator of any kind that calls a simulator. See `Kind.evaluator`."""
    assert runner, "a kind that calls no simulator names another evaluator"
    yield SimulatorEvaluator(run, runner, progress)
