"""One decision: the policy's prediction, refined by simulation while time and budget last.

A decision has no journal and does not use the driver. Under a deadline the caller never runs the
simulator itself: it only waits on a queue, by its own clock. Worker processes are killed at the
deadline. A thread cannot be, so its result is dropped.
"""

import contextlib
import itertools
import json
import math
import queue
import statistics
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict, Field

from simwright.core.checks import check_count, check_seconds
from simwright.core.contract import Simulator
from simwright.core.errors import InputError
from simwright.core.seeds import derive_seed, replication_seed
from simwright.core.variables import Design
from simwright.core.wording import counted
from simwright.runtime.execution.factory import MAX_WORKERS
from simwright.runtime.execution.failures import outage_reported
from simwright.runtime.execution.in_process import replicate, with_retries
from simwright.runtime.execution.jobs import Job, Outcome
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.python_file import PythonFunction
from simwright.tools.contexts.domain import Context
from simwright.tools.contexts.online import OnlineSelection, pick_from_prior
from simwright.tools.contexts.online_sample import OnlineSample
from simwright.tools.contexts.policy import LearnedPolicy
from simwright.tools.contexts.prediction import LossPrediction
from simwright.tools.contexts.saved import DecisionResults
from simwright.tools.selection.methods import SampleSettings, default_initial_replications

if TYPE_CHECKING:
    from simwright.runtime.execution.local import WorkerPool

# Simulation stops after this many failures with no success, or this many outages in a row.
_MAX_FIRST_FAILURES, _MAX_OUTAGES_IN_A_ROW = 8, 3
# Simulation stops early to leave time for the pick: by a share of the deadline, up to a maximum.
_RESERVED_SHARE, _MAX_RESERVED_SECONDS = 0.1, 0.03
# Waits are this short, because a signal that reaches another thread does not wake this one.
_POLL_SECONDS = 0.2


class Decision(BaseModel):
    """The design to use in a context, with its predicted value."""

    model_config = ConfigDict(frozen=True)

    design: Design
    """The alternative to use."""
    value: float
    """Its predicted objective."""
    doubt: float
    """The standard error of `value`."""
    probability: float
    """An estimate, erring on the low side, of the probability that it is the best here."""
    objective: str
    """The name of the objective."""
    context: Context
    """The context, as it was read."""
    outside: bool
    """Whether the context lies outside what the policy learned."""
    replications: int
    """The replications that this decision spent, including failures."""
    failures: int
    """How many of those failed."""
    seconds: float
    """The time that the decision took."""
    warnings: list[str]
    """Anything to know about the decision. Each is also issued as a `UserWarning`."""
    results: DecisionResults | None = Field(default=None, exclude=True, repr=False)
    """What it simulated, for `Policy.remember`. This is left out of its JSON."""
    format: int = 1
    """The version of this format."""


def check_limits(deadline: Any, budget: Any, workers: Any = None, timeout: Any = None) -> None:
    """Raise `InputError` for an invalid limit on a decision. Each may be None."""
    for name, value in (("deadline", deadline), ("timeout", timeout)):
        if value is not None:
            check_seconds(name, value)
    for name, value, most in (("budget", budget, math.inf), ("workers", workers, MAX_WORKERS)):
        if value is not None:
            check_count(name, value, maximum=most)


def online_method(policy: LearnedPolicy, method: Any, settings: Any) -> SampleSettings | None:
    """Return the settings of SAMPLE if a decision is to use it, or None for the default method.

    Without a `method`, that is the one which the policy was learned for.
    """
    if method is None:
        method = "sample" if policy.sample else "auto"
    if method not in ("auto", "sample"):
        raise InputError(f"method is {method!r:.60}. A decision can use auto or sample.")
    if method == "auto":
        if settings:
            raise InputError('settings are for method="sample". Add that, or leave them out.')
        return None
    stored = policy.sample or SampleSettings()
    if settings is None:
        return stored
    if not isinstance(settings, Mapping) or not isinstance(own := settings.get("sample"), Mapping):
        raise InputError(
            f"settings is {settings!r:.60}. Give them as a study does, such as "
            '{"sample": {"variance": "posterior"}}.'
        )
    from simwright.runtime.spec import validated

    return validated(SampleSettings, stored.model_dump() | dict(own), "settings.sample")


def decide_context(
    policy: LearnedPolicy,
    context: Any,
    runner: "DeadlineRunner | None" = None,
    *,
    deadline: float | None = None,
    budget: int | None = None,
    seed: int = 0,
    began: float | None = None,
    sample: SampleSettings | None = None,
) -> Decision:
    """Choose the design for a context.

    With a `runner`, first simulate until `deadline` seconds after `began`, or `budget` is spent.
    With the settings `sample`, do so by SAMPLE.
    """
    began = time.monotonic() if began is None else began
    context = policy.domain.checked(context)
    prior, outside = policy.prior(context)
    warnings = [outside] if outside else []
    if not prior.usable.any():
        warnings.append(
            "Every alternative failed, or had a huge penalty, in the nearest context that was "
            "simulated."
        )
    if runner is None:
        pick, log, results = pick_from_prior(prior), _SimulationLog(), None
    else:
        selection, until = _online_selection(policy, prior, sample, budget), math.inf
        seed = _unused_seed(policy, context, seed)
        if deadline:
            until = began + deadline - min(_RESERVED_SHARE * deadline, _MAX_RESERVED_SECONDS)
        log = _simulate(policy, context, selection, runner, until, budget or math.inf, seed)
        pick = selection.pick()
        results = DecisionResults.of(policy.problem, context, seed, selection.stats)
        warnings += log.warnings(policy.failure_value)
        if isinstance(selection, OnlineSample) and log.replications and not selection.has_begun:
            warnings.append(
                "SAMPLE's initial replications were not completed, so the design was picked by "
                "the default method."
            )
    return Decision(
        # A copy, so that the caller cannot change the policy.
        design=json.loads(json.dumps(policy.alternatives[pick.design])),
        value=policy.sign * pick.loss + 0.0,
        doubt=pick.standard_error,
        probability=pick.probability,
        objective=policy.objective,
        context=context,
        outside=bool(outside),
        replications=log.replications,
        failures=len(log.errors),
        seconds=time.monotonic() - began,
        warnings=warnings,
        results=results if log.replications else None,
    )


def _online_selection(
    policy: LearnedPolicy, prior: LossPrediction, sample: SampleSettings | None, budget: int | None
) -> OnlineSelection:
    """Return the method that allocates. With no noise, SAMPLE has no variances to work with."""
    if sample is None or policy.deterministic:
        return OnlineSelection(prior, deterministic=policy.deterministic)
    size = len(policy.alternatives)
    initial = sample.opening or default_initial_replications("sample", size, budget or 0)
    if budget and budget < size * initial:
        raise InputError(
            f"budget is {budget:,}, but sample starts with {initial:,} replications of each of "
            f"{size:,} alternatives. Give at least {size * initial}, or use method auto."
        )
    return OnlineSample(prior, sample, initial)


def _unused_seed(policy: LearnedPolicy, context: Context, seed: int) -> int:
    """Return a seed that differs from the run's, from any other context's, and from saved ones.

    The prediction has taken in the saved results, so repeating them would count them twice.
    """
    used, path = {saved.seed for saved in policy.saved_in(context)}, ["decide", json.dumps(context)]
    seeds = (derive_seed(seed, *path, *([turn] if turn else [])) for turn in itertools.count())
    return next(derived for derived in seeds if derived not in used)


@dataclass
class _SimulationLog:
    """What happened while simulating for one decision. An outage is not a replication."""

    replications: int = 0
    errors: list[str] = field(default_factory=list)
    outages: list[str] = field(default_factory=list)
    hung_design: Design | None = None

    def warnings(self, failure_value: float | None) -> list[str]:
        """Return the warnings about replications that could not run, failed or were cut off."""
        offline_only, warnings = " The decision is the offline prediction alone.", []
        if self.outages:
            warnings.append(
                f"{counted(len(self.outages), 'replication')} could not run because of "
                f"{self.outages[0]}, and counted against no design."
                f"{'' if self.replications else offline_only}"
            )
        elif not self.replications:
            warnings.append(f"No replication ended before the deadline.{offline_only}")
        if self.errors:
            cause, effect = self.errors[0].partition("\n")[0], ""
            if failure_value is not None:
                effect = f" Each counts as {failure_value:g}."
            elif len(self.errors) == self.replications:
                effect = offline_only
            warnings.append(
                f"{len(self.errors)} of {self.replications} replications failed.{effect} "
                f"The first error: {cause}"
            )
        if self.hung_design and self.replications:
            warnings.append(
                f"A replication of {self.hung_design} was cut off after more than half of the "
                "time. If it may hang, set a timeout so that the others can go on."
            )
        return warnings


def _simulate(
    policy: LearnedPolicy,
    context: Context,
    selection: OnlineSelection,
    runner: "DeadlineRunner",
    until: float,
    budget: float,
    seed: int,
) -> _SimulationLog:
    """Run the replications that `selection` asks for, and tell it their results."""
    log, timed, halfway = _SimulationLog(), until < math.inf, (time.monotonic() + until) / 2
    started = started_by_halfway = outages_in_a_row = 0
    running: dict[int, int] = {}
    durations: list[float] = []

    def may_start() -> bool:
        only_failures = log.replications == len(log.errors) >= _MAX_FIRST_FAILURES
        if only_failures or outages_in_a_row >= _MAX_OUTAGES_IN_A_ROW:
            return False
        # A replication that is unlikely to end in time would only be left running. The first one
        # is no guide, as it may have spent its time compiling.
        duration = statistics.median_low(durations[-9:]) if len(durations) > 1 else 0.0
        return started - len(log.outages) < budget and time.monotonic() + duration < until

    while True:
        while runner.has_room and may_start() and (design := selection.ask()) is not None:
            running[started] = design
            inputs = policy.alternatives[design] | context
            runner.submit(Job(started, inputs, replication_seed(seed, started, None)), timed=timed)
            started += 1
            started_by_halfway += time.monotonic() < halfway
        if not runner.busy:
            return log
        # With no deadline, whole batches are told in order, so that the result is reproducible.
        outcomes = [runner.collect(until) for _ in range(1 if timed else runner.busy)]
        for outcome in sorted(filter(None, outcomes), key=lambda outcome: outcome.position):
            design = running.pop(outcome.position)
            if outcome.error and (outage := outage_reported(outcome.error)):
                selection.cancel(design)
                log.outages.append(outage)
                outages_in_a_row += 1
                continue
            value = policy.failure_value if outcome.error else outcome.values[policy.objective]
            selection.tell(design, None if value is None else policy.sign * value)
            log.replications, outages_in_a_row = log.replications + 1, 0
            if outcome.error:
                log.errors.append(outcome.error)
            else:
                durations.append(outcome.seconds)
        if None in outcomes:
            runner.abandon()
            hung = (d for position, d in running.items() if position < started_by_halfway)
            log.hung_design = next((policy.alternatives[design] for design in hung), None)
            return log


class DeadlineRunner:
    """Runs replications that can be abandoned at a deadline, up to `workers` of them at once.

    It uses threads, unless `workers` or `timeout` is set, or the simulator comes from a study file
    and so changes the working directory. Then it uses processes.
    """

    def __init__(
        self,
        simulator: Simulator,
        objective: str,
        workers: int | None = None,
        timeout: float | None = None,
    ) -> None:
        self._simulator, self._outputs, self._timeout = simulator, (objective,), timeout
        self.workers, self.busy = workers or 1, 0
        self.uses_processes = bool(
            workers or timeout or isinstance(simulator, Program | PythonFunction)
        )
        self._threads: _JobThreads | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abandon()

    @property
    def has_room(self) -> bool:
        """Whether another job can start now."""
        return self.busy < self.workers

    def start_workers(self) -> None:
        """Start any worker processes now, so that this takes none of a decision's time."""
        self._threads = self._threads or _JobThreads(self)
        if self.uses_processes:
            self._threads.pool()

    def submit(self, job: Job, *, timed: bool) -> None:
        """Start a job. One that is not `timed` and needs no process runs in the calling thread."""
        self._threads = self._threads or _JobThreads(self)
        self.busy += 1
        if timed or self.uses_processes:
            self._threads.submit(job, self.busy)
        else:
            self._threads.done.put(self.run_in_thread(job))

    def collect(self, until: float) -> Outcome | None:
        """Return the next outcome, or None once `time.monotonic()` has reached `until`."""
        assert self._threads, "a job was submitted"
        while True:
            left = until - time.monotonic()
            with contextlib.suppress(queue.Empty):
                outcome = self._threads.done.get(timeout=min(max(left, 0), _POLL_SECONDS))
                self.busy -= 1
                if isinstance(outcome, BaseException):
                    raise outcome
                return outcome
            if left <= 0:
                return None

    def abandon(self) -> None:
        """Give up the running jobs without waiting. A later job gets new threads and workers."""
        if self._threads:
            self._threads.close()
        self._threads, self.busy = None, 0

    def run_in_thread(self, job: Job) -> Outcome:
        """Run a job in the calling thread."""
        return with_retries(job, partial(replicate, self._simulator, self._outputs))

    def new_pool(self) -> "WorkerPool":
        """Return a pool whose workers have not started yet."""
        from simwright.runtime.execution.local import WorkerPool
        from simwright.runtime.execution.payload_builder import pack

        return WorkerPool(pack(self._simulator, remote=False), self._outputs, self._timeout)


class _JobThreads:
    """The threads that run jobs or wait for worker processes, until their jobs are abandoned."""

    def __init__(self, runner: DeadlineRunner) -> None:
        self.done: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._runner, self._count, self._closed = runner, 0, False
        self._pool: WorkerPool | None = None
        self._pool_lock = threading.Lock()

    def submit(self, job: Job, busy: int) -> None:
        if self._count < busy:
            self._count += 1
            threading.Thread(target=self._work, name="simwright-decide", daemon=True).start()
        self._jobs.put(job)

    def pool(self) -> "WorkerPool":
        """Start the workers once. That may be slow, so under a deadline a job's thread does it."""
        with self._pool_lock:
            if self._pool is None:
                self._pool = self._runner.new_pool()
                if self._closed:
                    self._pool.close()
                self._pool.prepare(self._runner.workers)
        return self._pool

    def close(self) -> None:
        self._closed = True
        for _ in range(self._count):
            self._jobs.put(None)
        if self._pool:
            # Not a daemon, so that the workers are gone before the interpreter exits.
            threading.Thread(target=self._pool.close, name="simwright-close", daemon=False).start()

    def _work(self) -> None:
        runner = self._runner
        while (job := self._jobs.get()) and not self._closed:
            try:
                run = self.pool().replicate if runner.uses_processes else runner.run_in_thread
                self.done.put(run(job))
            except BaseException as error:  # noqa: BLE001
                self.done.put(error)
