"""The budget that the optimiser tools share, and the journal's record of each call.

The race and the confirmation have their shares set aside from the start, so no call can spend
them. A call is journalled before it spends, and again with its result. A repeat of a finished call
therefore costs nothing, and a repeat of an interrupted one pays only for what is missing.
"""

from functools import cached_property

from pydantic import BaseModel

from simwright.core.contract import Json, Result
from simwright.core.errors import InputError
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime.kind import Setup
from simwright.runtime.run import Run
from simwright.runtime.segments import budget_of

_CALL, _CONFIRMATION = "optimizer_call", "confirmation_plan"


class CallRecord(BaseModel):
    """One call that spends.

    Attributes:
        segment: The index of the segment in which the call last ran.
        first: The position at which it first began. Its seeds follow from this.
        start: The position of its latest attempt, or None once another call has begun.
        paid: The replications of the attempts before that one.
        result: What it returned, once it has finished.
        error: Why it ended without a result, if repeating it would only pay for the same again.
    """

    segment: int
    first: int
    start: int | None = None
    paid: int = 0
    result: Json | None = None
    error: str | None = None


class ConfirmationPlan(BaseModel):
    """A segment's one confirmation, which is fixed before any of its results is seen.

    With no `design`, the finalists are raced first. The baseline then gets one replication before
    the race if it has had none, so that it can be a finalist.
    """

    start: int
    design: Design | None
    replications: int
    tries_baseline: bool


class Ledger:
    """What a run has spent and may still spend, as its journal now has it."""

    def __init__(self, run: Run, setup: Setup) -> None:
        self.run, self.setup, self.problem = run, setup, setup.problem
        self.shares = budget_of(run.segment, setup)
        self._journal, self._tally = run.journal, run.journal.tally()

    @property
    def end(self) -> int:
        """The first position after every replication so far."""
        return self._tally.end

    @property
    def unspent(self) -> int:
        """The replications that remain, including those that are set aside."""
        return max(self.run.segment.budget - self._tally.spent, 0)

    @property
    def has_untried_baseline(self) -> bool:
        """Whether the study has a baseline that the run has never simulated."""
        baseline = self.setup.spec.baseline
        return bool(baseline) and all(r.design != baseline for r in self.run.evaluations.values())

    @property
    def left(self) -> int:
        """The replications that searches, evaluations and comparisons may still spend."""
        if self.confirmation or self.run.segment.design is not None:
            return 0
        set_aside = self.shares.total - self.shares.search + self.has_untried_baseline
        return max(self.unspent - set_aside, 0)

    @cached_property
    def results(self) -> list[Result]:
        """The history and the run's results. A failure has the study's `failure_value`, if any."""
        rows = sorted(self.run.evaluations.items())
        # As for the driver, segments before the first success show only a broken simulator.
        success = next((position for position, row in rows if row.status == "ok"), self.end)
        first = max(segment.start for segment in self.run.segments if segment.start <= success)
        usable = (r for p, r in rows if p >= first and self.problem.space.can_place(r.design))
        return [*self.setup.history, *(self.problem.with_failure_value(r.result) for r in usable)]

    @property
    def confirmation(self) -> ConfirmationPlan | None:
        """The segment's confirmation, once it has begun."""
        stored = self._journal.get(_CONFIRMATION, f"{self.run.segment.index}/")
        return ConfirmationPlan.model_validate(stored) if stored else None

    def fix_confirmation(self, plan: ConfirmationPlan) -> None:
        """Journal the confirmation, after which nothing else may be spent in this segment."""
        self._journal.put(_CONFIRMATION, f"{self.run.segment.index}/", plan.model_dump())

    def as_json(self) -> Json:
        """Return the budget as every tool's result states it."""
        spent, left = self._tally.spent, self.left
        name = "unspent" if self.run.status == "finished" else "kept_for_confirm"
        total = self.run.segment.budget
        return {"total": total, "spent": spent, "left": left, name: self.unspent - left}

    def require(self, count: int, advice: str) -> None:
        """Raise `InputError` unless `count` replications may be spent. `advice` says what fits."""
        if self.confirmation:
            if self.run.status == "paused":
                raise InputError("The confirmation has begun. Call confirm to finish it.")
            raise InputError(
                "The run ended with its confirmation, so nothing more can be spent: choosing again "
                "after seeing that estimate would bias it. Only the user can extend the run, by "
                "opening its folder with a higher budget."
            )
        if count > (left := self.left):
            raise InputError(
                f"That needs {counted(count, 'replication')}, and the budget has {left:,} left "
                f"apart from those kept for the confirmation. {advice if left else 'Call confirm.'}"
            )

    def recall(self, key: str) -> CallRecord | None:
        """Return the record of a call that has been made before."""
        stored = self._journal.get(_CALL, key)
        return CallRecord.model_validate(stored) if stored else None

    def records(self) -> dict[str, CallRecord]:
        """Return every call's record, oldest first."""
        return {key: CallRecord.model_validate(value) for key, value in self._journal.each(_CALL)}

    def begin(self, key: str) -> CallRecord:
        """Journal that a call begins or goes on, and close the attempt of any interrupted one."""
        segment = self.run.segment.index
        with self._journal.transaction():
            for other, earlier in self.records().items():
                if earlier.start is not None and (other, earlier.segment) != (key, segment):
                    earlier.paid, earlier.start = self.paid_by(earlier), None
                    self.save(other, earlier)
            record = self.recall(key) or CallRecord(segment=segment, first=self.end)
            if record.start is None:
                record.segment, record.start = segment, self.end
            self.save(key, record)
            # Why an earlier call stopped no longer describes the run.
            self._journal.put("answer", f"{segment}/", {})
        return record

    def paid_by(self, record: CallRecord) -> int:
        """Return how many replications a call has spent so far."""
        return record.paid + (
            0 if record.start is None else self._journal.tally(record.start).spent
        )

    def save(self, key: str, record: CallRecord) -> None:
        """Journal a call's record."""
        self._journal.put(_CALL, key, record.model_dump())
