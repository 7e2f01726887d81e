"""The driver: the only code that spends a run's budget.

A graph's node passes a `MethodCall` to `Driver.advance`, which builds the optimiser and repeats
three steps:

1. `_ask` gets requests from the optimiser, checks their designs, gives each replication a position
   and a seed, and looks that position up in the journal.
2. `_evaluate` passes the replications to the `Evaluator`, and journals each one as it finishes.
   For a simulator, that is the `SimulatorEvaluator` in `evaluators/simulator.py`.
3. `_tell` gives the results to the optimiser.

Positions are absolute, so a node that runs again, as on a resume, pays for nothing twice.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from simwright.agents.models.tracing import user_tracing
from simwright.core.contract import Optimizer, Request, Result
from simwright.core.errors import InputError, SimulatorError
from simwright.core.method import FixedRequests, Method, MethodCall
from simwright.core.rounds import rounds_in
from simwright.core.seeds import RESERVED_STREAMS, replication_seed
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime.evaluators.base import Batch, Evaluator, Replication, excluded_baseline
from simwright.runtime.execution.outputs import SAMPLES, unpack_samples
from simwright.runtime.journal import Evaluation
from simwright.runtime.progress import Progress
from simwright.runtime.run import Run

_FIXED_REQUESTS = Method(lambda requests, settings, seed: FixedRequests(requests))


class ResultsPending(Exception):
    """The run cannot go on until an asynchronous evaluator has results, or takes more work."""


@dataclass(frozen=True)
class _Assignment:
    """A method's work up to position `until`. See `Driver.advance` for the fields."""

    key: str
    call: MethodCall
    until: int
    phase: str = "search"
    batch: int | None = None


class Driver:
    """Runs optimisers against one evaluator, for one segment of a run.

    Attributes:
        position: The position of the next replication.
        optimizer: The optimiser that ran last.
        rows: The run's replications by position: the same dict as `Run.evaluations`, which the
            driver thus keeps up to date. If the evaluator keeps state, it is an empty one instead.
        excluded_baseline: The baseline, if the study's space excludes it.
    """

    def __init__(self, run: Run, evaluator: Evaluator, progress: Progress) -> None:
        self.evaluator, self._run, self._progress = evaluator, run, progress
        self.position = run.segment.start
        self.optimizer: Optimizer | None = None
        self.rows = {} if evaluator.keeps_state else run.evaluations
        self.excluded_baseline = excluded_baseline(run)
        self._optimizer_key = ""
        self._latest: _Assignment | None = None
        # The position that each finished call of `advance` reached, by its key and its `until`.
        self._reached: dict[tuple[str, int], int] = {}
        self._result_cache: dict[int, Result] = {}
        # Segments before the first success show a broken simulator, not bad designs. Ignore them.
        success = min((p for p, row in self.rows.items() if row.status == "ok"), default=math.inf)
        self._first_position = max(s.start for s in run.segments if s.start <= success)
        # For an asynchronous evaluator: the replications that the optimiser has not been told of,
        # the number of asks under each key, and whether the last ask returned nothing.
        self._in_flight: dict[int, Replication] = {}
        self._ask_counts: Counter[str] = Counter()
        self._last_ask_was_empty = False
        self._spent = run.spent
        progress.follow(run)
        progress.spent(self._spent, run.segment.budget)

    # Spending the budget

    def advance(
        self,
        key: str,
        call: MethodCall,
        until: int,
        *,
        phase: str = "search",
        batch: int | None = None,
    ) -> int:
        """Run a method up to position `until`. Return the position reached, which may be less.

        Consecutive calls with the same `key` share one optimiser, so a key must be unique within
        the segment. `batch` replaces the study's batch size.
        """
        return self._advance(_Assignment(key, call, until, phase, batch))

    def evaluate(
        self,
        key: str,
        requests: Sequence[Request],
        start: int,
        *,
        phase: str = "confirm",
        label: str = "",
    ) -> int:
        """Run one replication of each request from position `start`. Return the position reached.

        `label` is journalled in place of a method's name.
        """
        call = MethodCall(label, _FIXED_REQUESTS, requests, len(requests))
        return self.advance(key, call, start + len(requests), phase=phase)

    def step(self, key: str, call: MethodCall, start: int, end: int) -> int:
        """Ask a searching method once, with the positions from `start` up to `end` to spend.

        Return the position reached, which is `start` if the method asked for nothing.
        """
        self.position, assignment = start, _Assignment(key, call, end)
        self._step(assignment, self._optimizer_for(assignment))
        return self.position

    def run_batch(self, requests: Sequence[Request], start: int, phase: str) -> list[Result]:
        """Run the requests as one batch from position `start`, and return their results in order.

        No optimiser is involved, and the designs need not lie in the study's space.
        """
        self.position = start
        replications = [
            replication
            for request in requests
            for replication in self._assign(request, request.design, request.n, phase, "")
        ]
        self._evaluate(Batch(replications))
        return [r.result or self.rows[r.row.position].result for r in replications]

    def resume(self) -> None:
        """Continue the call of `advance` that raised `ResultsPending`, without running its node."""
        if self._latest:
            self._advance(self._latest)

    def rebind(self, run: Run) -> None:
        """Continue with a journal that was reopened, and may have gained results meanwhile."""
        self._run, self.rows = run, run.evaluations

    def sort_rows(self) -> None:
        """Put the rows in order of position, so that no output shows which worker was fastest."""
        rows = sorted(self.rows.items())
        self.rows.clear()
        self.rows.update(rows)

    # Reading results

    def results_by_position(self, start: int = 0, end: int | None = None) -> dict[int, Result]:
        """Return the run's results from `start` up to `end`, or up to the current position."""
        positions = range(max(start, self._first_position), self.position if end is None else end)
        # A result never changes, and rebuilding them all for each node would slow a long run.
        cache = self._result_cache
        for position in positions:
            row = None if position in cache else self.rows.get(position)
            if row and self._is_usable(row):
                cache[position] = self._run.problem.with_failure_value(row.result)
        return {position: cache[position] for position in positions if position in cache}

    def results(self) -> list[Result]:
        """Return the study's history, followed by the run's results."""
        return [*self._run.history, *self.results_by_position().values()]

    def baseline_results(self) -> list[Result]:
        """Return the baseline's results so far, even if the study's space excludes it."""
        run = self._run
        rows = (self.rows.get(position) for position in range(self._first_position, self.position))
        ended = (row for row in rows if row and row.status != "pending")
        return [
            run.problem.with_failure_value(row.result)
            for row in ended
            if row.design == run.spec.baseline
        ]

    def first_failure(self) -> str:
        """Return the first error of this segment, with its traceback."""
        results = self.results_by_position(self._run.segment.start).values()
        return next((result.error for result in results if result.error), "")

    def _is_usable(self, row: Evaluation) -> bool:
        """Return whether a row has a result that the current segment may use."""
        run = self._run
        if row.status == "pending":
            return False
        if row.design == self.excluded_baseline:
            return row.phase == "confirm" and row.position >= run.segment.start
        # An amendment may have removed a design from the space, such as by dropping its choice.
        is_amended = run.segment.revision and run.kind.searches_variables
        return not is_amended or run.problem.space.can_place(row.design)

    # The loop

    def _advance(self, assignment: _Assignment) -> int:
        goal = assignment.key, assignment.until
        if goal not in self._reached:
            self._latest, optimizer = assignment, self._optimizer_for(assignment)
            step = self._step_asynchronously if self.evaluator.asynchronous else self._step
            while self.position < assignment.until and step(assignment, optimizer):
                pass
            self._tell_remaining(optimizer)
            self._reached[goal] = self.position
            self._record_fallbacks(assignment.key, optimizer)
        return self._reached[goal]

    def _optimizer_for(self, assignment: _Assignment) -> Optimizer:
        """Return the optimiser under the assignment's key. A new one is told all known results."""
        if self.optimizer is None or assignment.key != self._optimizer_key:
            call = assignment.call
            self.optimizer = call.method.build(call.task, call.settings, call.seed)
            self._optimizer_key = assignment.key
            # A result that depends on a state cannot be rebuilt from its row.
            if not self.evaluator.keeps_state:
                self.optimizer.tell(self.results())
        return self.optimizer

    def _step(self, assignment: _Assignment, optimizer: Optimizer) -> bool:
        """Ask for one batch, evaluate it and tell it. Return whether anything was asked for."""
        limit = assignment.batch or self.evaluator.capacity()
        if not (replications := self._ask(assignment, optimizer, limit)):
            return False
        is_last = self.position >= assignment.until
        self._evaluate(Batch(replications, _reads_arrays(optimizer), is_last))
        self._tell(optimizer, replications)
        return True

    def _ask(self, assignment: _Assignment, optimizer: Optimizer, limit: int) -> list[Replication]:
        """Return the optimiser's next replications.

        A method that asks for more than `limit` gets them all, but none beyond its last position.
        """
        name, room = assignment.call.name, assignment.until - self.position
        requests = optimizer.ask(min(limit, room))
        if self.evaluator.keeps_state and requests and not 0 < rounds_in(requests) <= room:
            raise SimulatorError(f"{name} asked for {rounds_in(requests)} rounds of {room} left.")
        replications = []
        for request in requests:
            design = request.design
            if design != self.excluded_baseline:
                try:
                    design = self._run.problem.space.checked(design)
                except InputError as error:
                    raise SimulatorError(f"{name} asked for a design, but {error}") from None
            count = min(request.n, assignment.until - self.position)
            replications += self._assign(request, design, count, assignment.phase, name)
        return replications

    def _assign(
        self, request: Request, design: Design, count: int, phase: str, method: str
    ) -> list[Replication]:
        """Give `count` replications positions and seeds. A journalled row takes precedence."""
        steps = (request.steps or 1) if self.evaluator.keeps_state else 1
        replications = []
        for index in range(count):
            stream = None if request.stream is None else int(request.stream) + index
            if stream is not None and phase == "search":
                stream %= RESERVED_STREAMS
            seed = replication_seed(self._run.spec.seed, self.position, stream)
            row = Evaluation(self.position, phase, method, design, seed, stream)
            replications.append(Replication(request, index, self.rows.get(self.position, row)))
            self.position += steps
        return replications

    @user_tracing()
    def _evaluate(self, batch: Batch) -> None:
        """Pass a batch to the evaluator, and journal each row that it yields."""
        run, journal = self._run, self._run.journal
        for entry in self.evaluator.run(batch):
            row = entry.row
            if entry.records:
                with journal.transaction():
                    journal.put_evaluation(row)
                    for kind, record in entry.records.items():
                        journal.put(kind, str(row.position), record)
            else:
                journal.put_evaluation(row)
            if not self.evaluator.keeps_state:
                self.rows[row.position] = row
            self._spent += 1
            self._progress.replicated(row, run.problem.space, self._spent, run.segment.budget)

    def _tell(self, optimizer: Optimizer, replications: Sequence[Replication]) -> None:
        """Tell the results in the order of the replications, whichever finished first."""
        with_samples = _reads_arrays(optimizer)
        optimizer.tell([r.result or self._stored_result(r, with_samples) for r in replications])

    def _stored_result(self, replication: Replication, with_samples: bool) -> Result:
        row = self.rows[replication.row.position]
        if not with_samples:
            result = self._run.problem.with_failure_value(row.result)
        elif samples := self._run.journal.get(SAMPLES, str(row.position)):
            result = replace(row.result, arrays=unpack_samples(samples))
        else:
            # A `failure_value` has no samples, so this optimiser is told of the failure itself.
            result = row.result
        request = replication.request
        return replace(result, request=request) if request.design == row.design else result

    def _record_fallbacks(self, key: str, optimizer: Optimizer) -> None:
        """Journal the steps in which the optimiser had to do without its model."""
        for index, (reason, count) in enumerate(getattr(optimizer, "fallbacks", {}).items()):
            self._run.journal.put(
                "fallback",
                f"{self._run.segment.index}/{key}/{index}",
                {"part": "Gaussian process", "reason": f"{reason}, in {counted(count, 'step')}"},
            )

    # Asynchronous evaluation

    def _step_asynchronously(self, assignment: _Assignment, optimizer: Optimizer) -> bool:
        """Tell the results that have arrived, and ask again. Return whether to go on.

        What an optimiser asks for depends on what it has been told. So each ask is journalled with
        the positions that were told before it, and another process repeats exactly that order.
        """
        journal = self._run.journal
        key = f"{self._run.segment.index}/{assignment.key}/{self._ask_counts[assignment.key]}"
        stored = journal.get("ask", key)
        if stored:
            arrived, limit = stored["heard"], stored["limit"]
        else:
            arrived, limit = self._arrived(), self.evaluator.capacity()
            if len(arrived) == len(self._in_flight) and self._has_tried_every_design(assignment):
                return False
            if limit <= 0 or (self._last_ask_was_empty and not arrived):
                raise ResultsPending
        if arrived:
            self._tell(optimizer, [self._in_flight.pop(position) for position in arrived])
        replications = self._ask(assignment, optimizer, limit)
        if not stored:
            with journal.transaction():
                journal.put("ask", key, {"heard": arrived, "limit": limit})
                for replication in replications:
                    journal.put_evaluation(replication.row)
            self.rows.update({r.row.position: r.row for r in replications})
            self._evaluate(Batch(replications, _reads_arrays(optimizer)))
        self._ask_counts[assignment.key] += 1
        self._in_flight |= {r.row.position: r for r in replications}
        self._last_ask_was_empty = not replications
        return bool(self._in_flight)

    def _tell_remaining(self, optimizer: Optimizer) -> None:
        """Tell all that is in flight. Raise `ResultsPending` if some of it has no result yet."""
        if len(self._arrived()) < len(self._in_flight):
            raise ResultsPending
        if replications := [*self._in_flight.values()]:
            self._in_flight.clear()
            self._tell(optimizer, replications)
        self._last_ask_was_empty = False

    def _arrived(self) -> list[int]:
        return [position for position in self._in_flight if self.rows[position].status != "pending"]

    def _has_tried_every_design(self, assignment: _Assignment) -> bool:
        """Return whether a deterministic search has exhausted its grid, without asking it."""
        problem, space = self._run.problem, self._run.problem.space
        if assignment.phase != "search" or not problem.deterministic or space.grid is None:
            return False
        if self.position + len(self._run.history) < len(space.grid):
            return False
        designs = [result.request.design for result in self.results()]
        tried = compress(designs, space.allows(designs))
        distinct = {tuple(design[name] for name in space.variables) for design in tried}
        return len(distinct) >= len(space.grid)


def _reads_arrays(optimizer: Optimizer) -> bool:
    """Return whether the optimiser needs samples, which are too large to journal otherwise."""
    return bool(getattr(optimizer, "reads_arrays", False))
