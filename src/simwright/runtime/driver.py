"""The driver: the only code that spends a run's budget.

A graph's node passes a `MethodCall` to `Driver.advance`, which builds the optimiser and repeats
three steps:

1. `_tell` gives the optimiser the results that have arrived.
2. `_ask` gets requests from it, checks their designs, gives each replication a position and a seed,
   and looks that position up in the journal.
3. `_submit` passes the replications to the `Evaluator`, and `_collect` journals each as it
   finishes. For a simulator, that is the `SimulatorEvaluator` in `evaluators/simulator.py`.

Positions are absolute, so a node that runs again, as on a resume, pays for nothing twice.

In batches, the optimiser is asked again once all of its results are in. With an asynchronous
evaluator it is asked as soon as there is room, so what it proposes depends on the order of arrival.
Each ask is then journalled first, with the positions that were told before it. A resume repeats
that order, and submits again only what has no result. A replication is *in flight* from its ask
until it is told, and no node sees its result before then, so that nodes repeat their steps too.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

from simwright.agents.models.tracing import user_tracing
from simwright.core.contract import Json, Optimizer, Request, Result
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
# The journal's name for the record of what had been told at an ask, or after a wait.
_ASK = "ask"


@dataclass(frozen=True)
class _Assignment:
    """A method's work up to position `until`. See `Driver.advance` for the fields."""

    key: str
    call: MethodCall
    until: int
    phase: str = "search"
    batch: int | None = None
    wait: bool = True


class Driver:
    """Runs optimisers against one evaluator, for one segment of a run.

    Attributes:
        position: The position of the next replication.
        optimizer: The optimiser that ran last.
        rows: The run's replications by position: the same dict as `Run.evaluations`, which the
            driver thus keeps up to date. If the evaluator keeps state, it is an empty one instead.
        excluded_baseline: The baseline, if the study's space excludes it.
        overlaps: Whether workers get new replications while others are still running.
        should_stop: If set, it may end a call of `advance` before any ask. It is given the call's
            key, `until` and phase, and whether the journal shows that this ask was once made.
        spent: How much of the budget has been spent.
        seconds_waited: The time that this process has spent waiting for results.
    """

    def __init__(self, run: Run, evaluator: Evaluator, progress: Progress) -> None:
        assert not run.problem.space.missing_predicates, "reopening a run asks for its functions"
        self.evaluator, self._run, self._progress = evaluator, run, progress
        self.position = run.segment.start
        self.should_stop: Callable[[str, int, str, bool], bool] | None = None
        self.seconds_waited = 0.0
        self.optimizer: Optimizer | None = None
        self.rows = {} if evaluator.keeps_state else run.evaluations
        self.excluded_baseline = excluded_baseline(run)
        self.overlaps = evaluator.asynchronous and not evaluator.is_external
        # The optimiser's key, and the position at which it was built.
        self._optimizer_key, self._optimizer_start = "", 0
        self._latest: _Assignment | None = None
        # The position that each finished call of `advance` reached, by its key and its `until`.
        self._reached: dict[tuple[str, int], int] = {}
        self._result_cache: dict[int, Result] = {}
        # Segments before the first success show a broken simulator, not bad designs. Ignore them.
        success = min((p for p, row in self.rows.items() if row.status == "ok"), default=math.inf)
        self._first_position = max(s.start for s in run.segments if s.start <= success)
        # The replications that the optimiser has not been told of, the number of asks under each
        # key, whether the last ask returned nothing, and whether an error has stopped `_collect`.
        self._in_flight: dict[int, Replication] = {}
        self._ask_counts: Counter[str] = Counter()
        self._last_ask_was_empty = self._was_stopped = False
        self.spent = run.spent
        progress.follow(run)
        progress.spent(self.spent, run.segment.budget)

    # Spending the budget

    def advance(
        self,
        key: str,
        call: MethodCall,
        until: int,
        *,
        phase: str = "search",
        batch: int | None = None,
        wait: bool = True,
    ) -> int:
        """Run a method up to position `until`. Return the position reached, which may be less.

        Consecutive calls with the same `key` share one optimiser, so a key must be unique within
        the segment. `batch` replaces the study's batch size. Without `wait`, a driver that
        `overlaps` returns after the last ask, and what is in flight is told to the next optimiser.
        """
        return self._advance(_Assignment(key, call, until, phase, batch, wait))

    def evaluate(
        self,
        key: str,
        requests: Sequence[Request],
        start: int,
        *,
        phase: str = "confirm",
        label: str = "",
        wait: bool = True,
    ) -> int:
        """Run one replication of each request from position `start`. Return the position reached.

        `label` is journalled in place of a method's name.
        """
        call = MethodCall(label, _FIXED_REQUESTS, requests, len(requests))
        return self.advance(key, call, start + len(requests), phase=phase, wait=wait)

    def step(self, key: str, call: MethodCall, start: int, end: int) -> int:
        """Ask a searching method once, with the positions from `start` up to `end` to spend.

        Return the position reached, which is `start` if the method asked for nothing.
        """
        self.position, assignment = start, _Assignment(key, call, end)
        self._step(assignment, self._optimizer_for(assignment))
        self._tell_all()
        return self.position

    def run_batch(
        self, requests: Sequence[Request], start: int, phase: str, label: str = ""
    ) -> list[Result]:
        """Run the requests as one batch from position `start`, and return their results in order.

        No optimiser is involved, and the designs need not lie in the study's space. `label` is
        journalled in place of a method's name.
        """
        self.position = start
        replications = [
            replication
            for request in requests
            for replication in self._assign(request, request.design, request.n, phase, label)
        ]
        self._submit(Batch(replications))
        self._wait_until(lambda: all(map(self._has_result, replications)))
        return [r.result or self.rows[r.row.position].result for r in replications]

    def wait_for_results(self, key: str, leave: int = 0) -> None:
        """Wait until at most `leave` replications are in flight. `key` names the place."""
        if len(self._in_flight) <= leave:
            return
        key = f"{self._run.segment.index}/wait for {key}"
        if not (record := self._run.journal.get(_ASK, key)):
            self._wait_until(lambda: len(self._in_flight) - len(self._arrived()) <= leave)
            self._run.journal.put(_ASK, key, record := {"heard": self._arrived()})
        self._tell(record["heard"])

    def save_running(self) -> None:
        """Let the running replications finish, so that a pause does not waste them.

        They are journalled but stay in flight, so the run takes the same steps with or without it.
        """
        if self.overlaps and not self._was_stopped:
            self._wait_until(lambda: len(self._arrived()) == len(self._in_flight))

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

    @property
    def run(self) -> Run:
        """The run whose budget is being spent."""
        return self._run

    @property
    def in_flight(self) -> dict[int, Request]:
        """The replications whose results are not known yet, by position."""
        rows = (replication.row for replication in self._in_flight.values())
        return {row.position: Request(row.design, stream=row.stream) for row in rows}

    def results_by_position(self, start: int = 0, end: int | None = None) -> dict[int, Result]:
        """Return the run's results from `start` up to `end`, or up to the current position."""
        positions = range(max(start, self._first_position), self.position if end is None else end)
        # A result never changes, and rebuilding them all for each node would slow a long run.
        cache, unknown = self._result_cache, self._in_flight if self.overlaps else ()
        for position in positions:
            row = None if position in cache or position in unknown else self.rows.get(position)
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
            while self.position < assignment.until and self._step(assignment, optimizer):
                pass
            if assignment.wait or not self.overlaps:
                self._tell_all()
            self._last_ask_was_empty = False
            self._reached[goal] = self.position
            self._record_fallbacks(assignment.key, optimizer)
        return self._reached[goal]

    def _optimizer_for(self, assignment: _Assignment) -> Optimizer:
        """Return the optimiser under the assignment's key. A new one is told all known results.

        It takes over what is in flight if it can `expect` that. Otherwise the driver waits.
        """
        if self.optimizer is None or assignment.key != self._optimizer_key:
            call = assignment.call
            optimizer = call.method.build(call.task, call.settings, call.seed)
            if not (expect := getattr(optimizer, "expect", None)):
                self._tell_all()
            self.optimizer = optimizer
            self._optimizer_key, self._optimizer_start = assignment.key, self.position
            # A result that depends on a state cannot be rebuilt from its row.
            if not self.evaluator.keeps_state:
                optimizer.tell(self.results())
            if expect and self._in_flight:
                expect([r for r in self.in_flight.values() if r.design != self.excluded_baseline])
        return self.optimizer

    def _step(self, assignment: _Assignment, optimizer: Optimizer) -> bool:
        """Tell what has arrived, ask once, and submit that. Return whether to go on."""
        evaluator, journal = self.evaluator, self._run.journal
        key = f"{self._run.segment.index}/{assignment.key}/{self._ask_counts[assignment.key]}"
        stored = journal.get(_ASK, key) if evaluator.asynchronous else None
        if not stored and evaluator.is_external and self._has_tried_every_design(assignment):
            return False
        record = stored or self._wait_for_room(assignment, optimizer)
        place = assignment.key, assignment.until, assignment.phase
        if self.should_stop and self.should_stop(*place, bool(stored)):
            return False
        if not stored:
            self._progress.asking()
        self._tell(record["heard"])
        replications = self._ask(assignment, optimizer, record["limit"])
        if evaluator.asynchronous and not stored:
            pending = {r.row.position: r.row for r in replications if evaluator.is_external}
            with journal.transaction():
                journal.put(_ASK, key, record)
                for row in pending.values():
                    journal.put_evaluation(row)
            self.rows.update(pending)
        if replications and not (stored and evaluator.is_external):
            is_last = self.position >= assignment.until
            self._submit(Batch(replications, _reads_arrays(optimizer), is_last))
        self._ask_counts[assignment.key] += 1
        self._in_flight |= {r.row.position: r for r in replications}
        self._last_ask_was_empty = not replications
        return bool(self._in_flight)

    def _wait_for_room(self, assignment: _Assignment, optimizer: Optimizer) -> Json:
        """Wait until the optimiser may be asked. Return what to tell it, and the ask's limit."""
        evaluator = self.evaluator
        if evaluator.is_external or (self.overlaps and getattr(optimizer, "asynchronous", False)):
            # An optimiser that had nothing to ask for needs another result first.
            self._wait_until(lambda: not self._last_ask_was_empty or bool(self._arrived()))
            self._wait_until(lambda: evaluator.capacity() > 0)
            return {"heard": self._arrived(), "limit": evaluator.capacity()}
        self.save_running()
        return {"heard": [*self._in_flight], "limit": assignment.batch or evaluator.capacity()}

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

    def _submit(self, batch: Batch) -> None:
        """Pass a batch to the evaluator. Unless that is asynchronous, wait for all of it."""
        self._was_stopped = True
        self.evaluator.submit(batch)
        self._was_stopped = False
        if not self.evaluator.asynchronous:
            self._collect(wait=True)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        """Journal the results that are ready, and then more until the condition holds."""
        if self.evaluator.asynchronous:
            self._collect(wait=False)
            while not condition():
                self._collect(wait=True)

    @user_tracing()
    def _collect(self, *, wait: bool) -> None:
        """Journal each row that the evaluator yields."""
        run, journal = self._run, self._run.journal
        self._was_stopped, started = True, time.monotonic()
        for entry in self.evaluator.collect(wait=wait):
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
            self.spent += 1
            self._progress.replicated(row, run.problem.space, self.spent, run.segment.budget)
        self._was_stopped = False
        self.seconds_waited += time.monotonic() - started

    def _has_result(self, replication: Replication) -> bool:
        return self.rows.get(replication.row.position, replication.row).status != "pending"

    def _arrived(self) -> list[int]:
        """Return the positions in flight whose results are in the journal."""
        return [position for position, r in self._in_flight.items() if self._has_result(r)]

    def _tell_all(self) -> None:
        self._tell([*self._in_flight])

    def _tell(self, positions: Sequence[int]) -> None:
        """Wait for the results at these positions, and tell them in order of position."""
        # With another machine's rounding, a resumed method may not ask for all that it once did.
        replications = [self._in_flight[p] for p in positions if p in self._in_flight]
        if not replications:
            return
        self._wait_until(lambda: all(map(self._has_result, replications)))
        for replication in replications:
            del self._in_flight[replication.row.position]
        if self.overlaps:
            start, excluded = self._optimizer_start, self.excluded_baseline
            replications = [
                r for r in replications if r.row.position >= start or r.row.design != excluded
            ]
        assert self.optimizer, "an optimiser asked for them"
        with_samples = _reads_arrays(self.optimizer)
        if results := [r.result or self._stored_result(r, with_samples) for r in replications]:
            self.optimizer.tell(results)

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

    def _has_tried_every_design(self, assignment: _Assignment) -> bool:
        """Return whether a deterministic search has exhausted its grid, without asking it."""
        problem, space = self._run.problem, self._run.problem.space
        if assignment.phase != "search" or not problem.deterministic or space.grid is None:
            return False
        if self.position + len(self._run.history) < len(space.grid):
            return False
        if len(self._arrived()) < len(self._in_flight):
            return False
        designs = [result.request.design for result in self.results()]
        tried = compress(designs, space.allows(designs))
        distinct = {tuple(space.flatten(design).values()) for design in tried}
        return len(distinct) >= len(space.grid)


def _reads_arrays(optimizer: Optimizer) -> bool:
    """Return whether the optimiser needs samples, which are too large to journal otherwise."""
    return bool(getattr(optimizer, "reads_arrays", False))
