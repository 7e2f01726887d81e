"""Where a run or an experiment stands: the figures of the list, and those of the live page."""

import threading
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from pydantic import ValidationError

from simwright.core.answer import Answer, SummaryFacts
from simwright.core.contract import Json
from simwright.core.errors import SimwrightError
from simwright.core.redaction import redact
from simwright.core.usage import Usage
from simwright.core.variables import Design
from simwright.report.presenter import presenter_of
from simwright.report.spending import FailureGroup, failures
from simwright.runtime.experiments.plan import ENDING, EXPERIMENT
from simwright.runtime.experiments.results import read_result
from simwright.runtime.experiments.stored_plan import load_plan
from simwright.runtime.experiments.trials import TrialTable
from simwright.runtime.folder import shell_quoted
from simwright.runtime.following import JournalFollower
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.progress import BestResult
from simwright.runtime.run import CLOCK, Run

_LATEST_ROWS = 6


@dataclass(frozen=True)
class Summary:
    """How far a run has come. `state` is its answer's status, or else "damaged" or "newer".

    `message` says why it has stopped or cannot be read. `answer` holds what a finished run's graph
    left in the journal, and `winner` is an experiment's. `run` is None for an experiment. It serves
    for the study alone, since its journal has been closed. A run that only a time limit ends has a
    `budget` of zero, and `elapsed` holds the seconds that count against such a limit.
    """

    state: str
    message: str = ""
    kind: str = ""
    goal: str = ""
    unit: str = ""
    done: int = 0
    budget: int = 0
    failed: int = 0
    run: Run | None = None
    answer: Answer | None = None
    winner: str = ""
    # The causes of an experiment's failures, each with its count.
    trial_failures: list[tuple[str, int]] = field(default_factory=list)
    elapsed: float = 0.0
    optimises: bool = True

    @classmethod
    def of_error(cls, message: str) -> "Summary":
        """Return the summary of a journal that cannot be read."""
        return cls("newer" if "Upgrade" in message else "damaged", message)

    @property
    def time_limit(self) -> float | None:
        """The study's limit in seconds, if it has one."""
        return self.run.spec.time_limit if self.run else None

    @property
    def share_done(self) -> float:
        """How much of the budget or of the time limit has been used, whichever is more."""
        of_time = self.elapsed / self.time_limit if self.time_limit else 0.0
        return min(max(self.done / self.budget if self.budget else 0.0, of_time), 1.0)

    def seconds_left(self, pace: float | None) -> float | None:
        """Return the time until the run ends at this pace, or None if that is not known yet."""
        ends = [pace * (self.budget - self.done)] if pace and self.budget else []
        if self.time_limit:
            ends.append(self.time_limit - self.elapsed)
        return max(min(ends), 0.0) if ends else None

    @property
    def is_readable(self) -> bool:
        """Whether the run's pages can be shown."""
        return self.state not in ("damaged", "newer")


@dataclass(frozen=True)
class Details:
    """The `best` single result so far, the design that the method now `recommends`, and the rest.

    `seconds` is the time that has been spent in replications.
    """

    usage: Usage
    best: Evaluation | None = None
    recommends: Design | None = None
    failures: list[FailureGroup] = field(default_factory=list)
    latest: list[Evaluation] = field(default_factory=list)
    seconds: float = 0.0


class RunFollower:
    """Opens one run again and again, and keeps all that has not changed. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._journal_follower = JournalFollower()
        self._earlier: Run | None = None
        self._best: BestResult | None = None
        self._judged: dict[int, Evaluation] = {}

    def study(self, journal: Journal) -> Run:
        """Return the run, with its kind and its problem read."""
        with self._lock:
            run, earlier = Run(journal), self._earlier
            if earlier and (earlier.study, earlier.segments) == (run.study, run.segments):
                run.kind, run.problem = earlier.kind, earlier.problem
            else:
                _, self._earlier, self._best = run.problem, run, None
            return run

    def run(self, journal: Journal) -> Run:
        """Return the run, with its replications read too."""
        with self._lock:
            run = self.study(journal)
            run.evaluations = self._journal_follower.evaluations(journal)
            return run

    def details(self, journal: Journal) -> Details:
        """Return the figures of the live page."""
        with self._lock:
            usage = self._journal_follower.usage(journal)
            if journal.count(EXPERIMENT):
                return Details(usage)
            run = self.run(journal)
            rows = run.evaluations.values()
            newest_first = (row for row in reversed(rows) if row.status != "pending")
            return Details(
                usage,
                self._best_result(run) if BestResult.applies_to(run) else None,
                presenter_of(run).current_design(),
                failures(run),
                list(islice(newest_first, _LATEST_ROWS)),
                sum(row.seconds for row in rows),
            )

    def _best_result(self, run: Run) -> Evaluation | None:
        rows, judged = run.evaluations, self._judged
        best_row = self._best.row if self._best else None
        # The best may be gone if the folder now holds another run of the same study.
        if self._best is None or (best_row and rows.get(best_row.position) != best_row):
            self._best = BestResult(run)
        else:
            for position, row in rows.items():
                if judged.get(position) is not row:
                    self._best.is_beaten_by(row)
        self._judged = rows
        return self._best.row


def summarise_journal(journal: Journal, folder: Path, follower: RunFollower) -> Summary:
    """Return the summary of the run or the experiment in a journal."""
    if journal.count(EXPERIMENT):
        return _summarise_experiment(journal, folder)
    run, (done, failed) = follower.study(journal), journal.count_ended()
    stored = run.records("answer").get("") or {}
    state = run.status
    presenter = presenter_of(run)
    objectives = run.spec.objectives if presenter.optimises else ()
    goals = (_goal(run.labels.label(name), maximize) for name, maximize in objectives)
    return Summary(
        state,
        run.with_resume_advice(stored.get("message", ""), folder),
        run.kind.name,
        " · ".join(filter(None, [*goals, presenter.players()])),
        run.unit,
        done,
        run.segment.budget if run.spec.has_budget else 0,
        failed,
        run,
        _brief_answer(run, stored) if state == "finished" else None,
        elapsed=(journal.get(CLOCK, f"{run.segment.index}/") or {}).get("seconds", 0.0),
        optimises=presenter.optimises,
    )


def _brief_answer(run: Run, stored: Json) -> Answer:
    """Return enough of the answer to word it. `Run.answer` would read every replication."""
    measure = run.problem.measure.description if run.problem.measure else ""
    answer = Answer(**stored, objective=run.problem.objective, measure=measure)
    facts = SummaryFacts(labels=run.labels, baseline_breaks=run.baseline_breaks(answer))
    return answer.with_summary_facts(facts)


def _goal(objective: str, maximize: bool) -> str:
    return f"{'Maximise' if maximize else 'Minimise'} {objective}"


def _summarise_experiment(journal: Journal, folder: Path) -> Summary:
    trials = TrialTable(plan := load_plan(journal), journal)
    # The result needs every model call, so it is read only once there can be a winner.
    result = read_result(journal, folder) if trials.finished else None
    message = "" if result else (journal.get(ENDING, "") or {}).get("message", "")
    causes = Counter(
        (trial.error or "A question got no usable reply").partition("\n")[0]
        for trial in trials.done.values()
        if trial.error or trial.unusable
    )
    return Summary(
        "finished" if result else "paused",
        message.replace("resume DIR", f"resume {shell_quoted(folder)}"),
        "experiment",
        _goal(plan.objective, plan.maximize),
        "trial",
        *trials.progress,
        causes.total(),
        winner=(result.winner or "No clear winner") if result else "",
        trial_failures=causes.most_common(),
    )


def describe_error(error: Exception) -> str:
    """Return why a journal could not be read, in words for the page."""
    if isinstance(error, SimwrightError):
        return str(error)
    if isinstance(error, ValidationError):
        unknown = [e["loc"][-1] for e in error.errors() if e["type"] == "extra_forbidden"]
        if unknown:
            return f"Its study has the key {unknown[0]}, which is unknown here. Upgrade Simwright."
    cause = redact(f"{type(error).__name__}: {error}").partition("\n")[0]
    return f"The journal is damaged, or lacks a record ({cause:.200})."
