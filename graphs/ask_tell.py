"""Ask and tell: runs a kind's usual graph, and stops it wherever it needs the user's results."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.chat_models import ChatModels
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.graphs.run import ActiveRun, run_graph
from simwright.graphs.studies import publish
from simwright.runtime.driver import Driver
from simwright.runtime.evaluators.ask_tell import AskTellEvaluator, record_results
from simwright.runtime.evaluators.base import ResultsPending
from simwright.runtime.folder import locked_journal, new_journal, read_journal, shell_quoted
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.kind import Setup
from simwright.runtime.predicates import predicates_of, with_predicates
from simwright.runtime.progress import Progress
from simwright.runtime.resuming import reopen
from simwright.runtime.run import Run
from simwright.runtime.segments import TrialsPending, begin_run, continue_run, plan_resume
from simwright.runtime.snapshot import public_answer

# How long a call waits for another process's call, which may be planning.
LOCK_WAIT_SECONDS = 900


class AskTellStudy:
    """A study that locks its folder only during a call, so several processes can share it."""

    def __init__(self, folder: Path | None, progress: Progress, setup: Setup | None = None) -> None:
        if setup and not setup.kind.supports_ask_and_tell:
            raise InputError(
                f"A {setup.kind.name} study does not support ask and tell. Use `simwright run`."
            )
        self.folder, self._progress = folder, progress
        self._memory = Journal() if folder is None else None
        self._lock, self._evaluator = threading.RLock(), AskTellEvaluator()
        # The state after the last call, so that the next need not read and replay the whole run.
        self._run: Run | None = None
        self._active: ActiveRun | None = None
        self._first_pending = 0
        self.approximation = setup.passed_approximation if setup else None
        self.predicates: object = predicates_of(setup.spec) if setup else None
        self.chat_models = ChatModels()
        if setup and setup.spec.model:
            self.chat_models.update(setup.spec.model.chat_models)
        if self._memory:
            assert setup, "a study in memory is a new one"
            begin_run(self._memory, setup, None, told=True)
        elif setup:
            with new_journal(folder, lambda draft: begin_run(draft, setup, folder, told=True)):
                pass
        elif folder:
            with read_journal(folder) as journal:
                if not Run(journal).is_ask_and_tell:
                    raise InputError(
                        f"{folder} calls its own simulator. "
                        f"Run `simwright resume {shell_quoted(folder)}`."
                    )

    @contextmanager
    def opened(self) -> Iterator[Run]:
        """Lock the journal, and yield the run as it now stands."""
        with self._lock, self._journal() as journal:
            run, fresh = self._run, Run(journal)
            if run is None or (run.study, run.segment) != (fresh.study, fresh.segment):
                self._run = run = fresh
                self._active = None
                if self.predicates and run.kind.searches_variables:
                    run.problem = run.kind.problem(with_predicates(run.spec, self.predicates))
            else:
                # A finished row never changes, so reread only from the first pending one.
                run.journal = journal
                rows = run.evaluations
                while self._first_pending in rows and rows[self._first_pending].status != "pending":
                    self._first_pending += 1
                rows.update(journal.evaluations(self._first_pending))
            yield run

    def ask(self, count: int, overrides: Mapping[str, object]) -> list[Evaluation]:
        """Return up to `count` new replications, or fewer if the run first needs results."""
        changes = {key: value for key, value in overrides.items() if value is not None}
        with self.opened() as run:
            if run.status != "paused" and not changes:
                return []
            try:
                asked, run = self._advance(run, count, changes)
            except TrialsPending:
                if changes:
                    raise
                # A study from an earlier release needs a new segment, which waits for all results.
                return []
            except RunPaused as error:
                raise RunPaused(run.with_resume_advice(str(error), self.folder)) from None
            if run.status != "paused":
                publish(run, self.folder)
            return asked

    def tell(self, read: Callable[[Run], Mapping[int, dict[str, float] | str]]) -> int:
        """Journal the results that `read` gives by replication number. Count the new ones."""
        with self.opened() as run:
            outcomes = read(run)
            rows = run.evaluations
            pending = [
                p for p in range(self._first_pending, len(rows)) if rows[p].status == "pending"
            ]
            count = record_results(run, outcomes)
            finished = [rows[position] for position in pending if position + 1 in outcomes]
            for done, row in enumerate(finished, len(rows) - len(pending) + 1):
                self._progress.replicated(row, run.problem.space, done, run.segment.budget)
            return count

    def answer(self) -> Answer:
        """Return the answer, whose status is paused until every replication has a result."""
        with self.opened() as run:
            # Leave everything before the confirmation to `ask`, as it may involve planning.
            last = run.evaluations.get(len(run.evaluations) - 1)
            may_end = run.problem.deterministic or (last and last.phase == "confirm")
            if run.status == "paused" and may_end and not run.pending():
                with suppress(RunPaused):
                    run = self._advance(run, 0, {})[1]
            if run.status == "paused":
                return public_answer(run, self.folder)
            return publish(run, self.folder)

    @contextmanager
    def _journal(self) -> Iterator[Journal]:
        if self.folder is None:
            assert self._memory, "a study with no folder is in memory"
            yield self._memory
        else:
            with locked_journal(self.folder, LOCK_WAIT_SECONDS) as journal:
                yield journal

    def _advance(
        self, run: Run, count: int, changes: Mapping[str, object]
    ) -> tuple[list[Evaluation], Run]:
        """Run the graph until it needs results. Return the new replications and the run."""
        # An optimiser can be reused only if the graph stopped to wait, and not for an error.
        active, self._active = self._active, None
        if active is None or changes:
            setup, run = self._reopen(run, changes)
            driver = Driver(run, self._evaluator, self._progress)
            active = ActiveRun(setup, run, driver, self._progress)
        else:
            active.rebind(run)
        self._evaluator.count, self._evaluator.asked = count, []
        try:
            # Most calls end in here, and so do not have to walk through the graph.
            active.driver.resume()
            run_graph(active)
        except ResultsPending:
            self._active = active
        except SimulatorError as error:
            active.keep("answer", "", {"status": "failed", "message": str(error)})
        return self._evaluator.asked, run

    def _reopen(self, run: Run, changes: Mapping[str, object]) -> tuple[Setup, Run]:
        setup, study, messages = reopen(
            run,
            self.folder or Path(),
            {**changes, "approximation": self.approximation, "constraints": self.predicates},
            chat_models=self.chat_models,
        )
        for message in messages:
            self._progress.say(message)
        setup, segment = plan_resume(run, setup)
        continue_run(run, setup, study, segment)
        self._run = Run(run.journal)
        self._run.problem, self._run.history = setup.problem, setup.history
        return setup, self._run
