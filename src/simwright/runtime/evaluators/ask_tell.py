"""Ask and tell: the user evaluates replications, and supplies the results later in any order."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from simwright.core.errors import InputError
from simwright.runtime.evaluators.base import Batch, JournalEntry, ResultsPending
from simwright.runtime.execution.failures import failure_text
from simwright.runtime.journal import Evaluation
from simwright.runtime.run import Run


class AskTellEvaluator:
    """Collects up to `count` new replications in `asked`, for the user to evaluate."""

    keeps_state, asynchronous, is_external = False, True, True

    def __init__(self) -> None:
        self.count = 0
        self.asked: list[Evaluation] = []

    def capacity(self) -> int:
        """Return how many more replications the user wants."""
        return self.count - len(self.asked)

    def submit(self, batch: Batch) -> None:
        """Keep the batch for the user."""
        self.asked += [replication.row for replication in batch.replications]

    def collect(self, *, wait: bool) -> Iterator[JournalEntry]:
        """Yield nothing, since results arrive between calls, through `record_results`."""
        if wait:
            raise ResultsPending
        return iter(())


def record_results(run: Run, outcomes: Mapping[int, dict[str, float] | str]) -> int:
    """Journal outputs or errors by replication number, all or none. Return how many were new.

    Telling the same result again changes nothing, so one sheet can be filled in over several days.
    """
    rows = []
    for number, outcome in outcomes.items():
        if (row := run.evaluations.get(number - 1)) is None:
            raise InputError(f"Replication {number} was never asked for. Check its number.")
        if isinstance(outcome, str):
            cause, _, detail = outcome.strip().partition("\n")
            told = replace(row, status="failed", error=failure_text(cause or "spoilt", detail))
        else:
            told = replace(row, status="ok", outputs=outcome)
        if row.status == "pending":
            rows.append(told)
        elif not _is_same_result(row, told, run.problem.targets):
            raise InputError(
                f"Replication {number} was already told, as {row.error or row.outputs}, and the "
                "run may have acted on that. Leave it as it was."
            )
    with run.journal.transaction():
        for row in rows:
            run.journal.put_evaluation(row)
    run.evaluations.update({row.position: row for row in rows})
    return len(rows)


def _is_same_result(old: Evaluation, new: Evaluation, targets: Sequence[str]) -> bool:
    if old.status == new.status == "ok":
        return all(math.isclose(old.outputs[name], new.outputs[name]) for name in targets)
    return old.status == new.status
