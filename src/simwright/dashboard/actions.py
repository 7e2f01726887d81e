"""Pauses, resumes, extends and confirms runs, each after its cost has been shown.

The work is that of the study tools, in their child processes. Unlike their own plans, a `Quote` is
worked out from the journal alone, so none of the user's code runs before the user agrees to it.
"""

import hashlib
import json
import math
import re
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.usage import format_cost
from simwright.core.wording import counted
from simwright.dashboard.status import Details, Summary
from simwright.dashboard.watched_runs import WatchedRun
from simwright.graphs.toolbox.background import BackgroundJob, JobPool
from simwright.graphs.toolbox.run_tools import ExtendRun
from simwright.graphs.toolbox.workspace import Workspace
from simwright.report.page import duration
from simwright.report.summary import CONFIRM_GROWTH
from simwright.runtime import amending
from simwright.runtime.activity import ACTIVITY
from simwright.runtime.folder import PAUSE_FLAG, shell_quoted
from simwright.runtime.kind import Setup
from simwright.runtime.resuming import amended_keys, study_path
from simwright.runtime.run import Run
from simwright.runtime.segments import TooLittleBudget, next_segment
from simwright.runtime.spec import MAX_BUDGET, StudySpec, validated

TITLES = {"pause": "Pause", "resume": "Resume", "extend": "Extend", "confirm": "Confirm more"}


@dataclass(frozen=True)
class Quote:
    """What an action will spend and do, and the call of a study tool that carries it out.

    `grants` allow exactly the code and the endpoints that the `lines` name.
    """

    action: str
    headline: str
    lines: list[str]
    tool: str = ""
    arguments: Json = field(default_factory=dict)
    grants: tuple[str, ...] = ()

    @property
    def digest(self) -> str:
        """What the user's consent is given to. It changes with the cost, and with the code."""
        terms = [self.action, self.headline, self.lines, self.arguments, self.grants]
        return hashlib.sha256(json.dumps(terms).encode()).hexdigest()[:32]


class Actions:
    """Quotes and carries out actions on a workspace's runs. Any thread may use it."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._pool = workspace, JobPool(workspace.folder)
        self._lock = threading.Lock()
        # The latest job of each run, and the journal's time when that job was seen to have ended.
        self._jobs: dict[str, BackgroundJob] = {}
        self._ended_at: dict[BackgroundJob, float] = {}

    def close(self) -> None:
        """Pause the runs that were continued from here, and end their processes."""
        self._pool.close()

    def state(self, watched: WatchedRun, summary: Summary, is_running: bool) -> str:
        """Return the summary's state, or else "starting", "running", "pausing" or "waiting"."""
        if not summary.is_readable:
            return summary.state
        if is_running:
            return "pausing" if watched.is_asked_to_pause else "running"
        if (job := self._jobs.get(watched.name)) and job.running and "started" not in job.status:
            return "starting"
        is_waiting = summary.run and summary.run.is_ask_and_tell and summary.state == "paused"
        return "waiting" if is_waiting else summary.state

    def error(self, watched: WatchedRun) -> str:
        """Return why the latest action failed, unless the run has gone on since."""
        if (job := self._jobs.get(watched.name)) is None or job.running:
            return ""
        if self._ended_at.setdefault(job, watched.changed) != watched.changed:
            return ""
        if approval := job.status.get("approval"):
            return f"{approval['text']} {_terminal_advice(watched)}"
        return _in_page_terms(job.status.get("error", ""))

    def offered(self, watched: WatchedRun, summary: Summary, state: str) -> list[str]:
        """Return the actions that apply to a run in this state."""
        if state == "running":
            # Ask and tell and the optimiser tools hold a run only for a call, and do not pause.
            return ["pause"] if (watched.folder / ACTIVITY).exists() else []
        if summary.run is None or state not in ("paused", "failed", "finished"):
            return []
        if state != "finished":
            return ["resume", "extend"] if summary.budget else ["resume"]
        answer = summary.answer
        can_narrow = answer and answer.estimate and answer.estimate.high > answer.estimate.low
        return ["extend", "confirm"] if can_narrow else ["extend"]

    def is_possible(self, watched: WatchedRun, action: str) -> bool:
        """Return whether the dashboard can take an action now, if its options are right."""
        return not self._refusal(watched, action)

    def quote(self, watched: WatchedRun, action: str, form: Mapping[str, str]) -> Quote:
        """Return an action's cost. Raises `InputError` if it cannot be taken."""
        if refusal := self._refusal(watched, action):
            raise InputError(refusal)
        if action == "pause":
            return self._quote_pause(watched, watched.summary())
        run = watched.snapshot().run
        arguments: Json = {"run": self._workspace.id_of(watched.folder)}
        changes = amending.waiting(run)
        budget, lines = changes.get("budget", run.segment.budget), []
        if action == "resume":
            arguments |= _resume_options(run, form)
            lines.append("It goes on from where it stopped, and pays for no result twice.")
        elif action == "extend":
            lines.append(
                "It keeps every result, searches further and confirms again. The pick may change."
            )
            if run.spec.has_budget:
                arguments["more"] = more = _count(form, "count", 1)
                budget = ExtendRun(**arguments).changes(run)["budget"]
                _check_extension(run, changes | {"budget": budget}, budget - more)
                lines.append(f"The budget in the study file becomes {budget:,}.")
            else:
                arguments["seconds"] = seconds = _count(form, "count", 1)
                lines.append(f"The time limit in the study file becomes {seconds:,} seconds.")
        else:
            arguments["confirm"] = count = _count(form, "count", 2)
            budget = run.spent + _size_of_next_segment(run, changes | {"confirm": count})
            lines.append(
                f"The pick stays, and a new estimate from {counted(count, 'fresh ' + run.unit)} "
                "replaces the old one. Anything that it is compared with is simulated again too."
            )
        spend, max_calls = max(budget - run.spent, 0), arguments.get("max_calls")
        headline = f"Spends up to {counted(spend, 'more ' + run.unit)}"
        if (limit := arguments.get("seconds", run.spec.time_limit)) and action != "confirm":
            # An extension has the whole time limit to itself.
            elapsed = watched.summary().elapsed if action == "resume" else 0
            time_left = duration(max(limit - elapsed, 0))
            lines.append(f"Its time limit has {time_left} left.")
            if not run.spec.has_budget:
                headline, spend = f"Runs for up to {time_left} more", 0
        lines[:0] = _forecast(run, watched.details(), spend, max_calls)
        if arguments.get("accept_changes"):
            lines.append("It goes on even if the simulator's files have changed.")
        permissions = self._workspace.run_permissions(run, watched.folder)
        if permissions:
            lines.append(f"It will {', and '.join(each.action for each in permissions)}.")
        lines.append("It runs in a process of its own, and pauses if you stop the dashboard.")
        return Quote(
            action,
            headline,
            lines,
            "resume_run" if action == "resume" else "extend_run",
            arguments,
            tuple(each.grant for each in permissions),
        )

    def take(self, watched: WatchedRun, action: str, form: Mapping[str, str]) -> None:
        """Begin an action, if the form's `consent` is to its quote as that now stands."""
        with self._lock:
            quote = self.quote(watched, action, form)
            if form.get("consent") != quote.digest:
                raise InputError(
                    "Nothing was done, because the run or its code has changed since you were "
                    "shown the cost. Read it again."
                )
            if action == "pause":
                (watched.folder / PAUSE_FLAG).touch()
                return
            self._jobs[watched.name] = self._pool.start(
                {
                    "tool": quote.tool,
                    "arguments": quote.arguments,
                    "workspace": str(self._workspace.folder),
                    "grants": quote.grants,
                    "studies": [],
                    "simulators": [],
                }
            )

    def _refusal(self, watched: WatchedRun, action: str) -> str:
        is_running, summary = watched.is_running, watched.summary()
        state = self.state(watched, summary, is_running)
        if action not in self.offered(watched, summary, state):
            return f"That cannot be done now, since the run is {state}."
        return self._obstacle(watched, summary.run) if summary.run and action != "pause" else ""

    def _quote_pause(self, watched: WatchedRun, summary: Summary) -> Quote:
        run, unit = summary.run, summary.unit
        lines = [f"It lets each {unit} that has begun come to its end, and keeps every result."]
        lines.append(self._obstacle(watched, run) if run else _terminal_advice(watched))
        return Quote("pause", "Costs nothing", [*filter(None, lines)])

    def _obstacle(self, watched: WatchedRun, run: Run) -> str:
        """Return why the dashboard cannot continue a run and what can, or else nothing."""
        if run.is_ask_and_tell:
            return f"You supply its results. To go on, run `simwright ask {_quoted(watched)}`."
        if (path := study_path(run, watched.folder)) is None:
            if run.spec.simulator.sources:
                return f"It has no study file. {_terminal_advice(watched)}"
            return (
                "It was started from Python, which alone has its simulator. To go on, call "
                f"`simwright.resume({str(watched.folder)!r}, simulate)` there."
            )
        if not path.is_relative_to(self._workspace.folder):
            return (
                f"Its study is {path}, outside the dashboard's folder. Start the dashboard in a "
                f"folder that holds both. {_terminal_advice(watched)}"
            )
        return ""


def suggested_count(summary: Summary, action: str) -> int:
    """Return the number that the form of an extension or a confirmation starts with."""
    estimate = summary.answer.estimate if summary.answer else None
    if action == "confirm" and estimate:
        # An estimate in a world counts whole runs, where its budget counts rounds.
        is_counted = summary.unit == "replication"
        return CONFIRM_GROWTH * (estimate.replications if is_counted else summary.done // 8 + 1)
    return summary.budget or math.ceil(summary.time_limit or 0)


def _count(form: Mapping[str, str], name: str, least: int) -> int:
    typed = form.get(name, "").strip()
    if re.fullmatch(r"\d{1,12}", typed) and least <= int(typed) <= MAX_BUDGET:
        return int(typed)
    raise InputError(f"Give a whole number from {least} to {MAX_BUDGET:,}, and not {typed!r:.30}.")


def _resume_options(run: Run, form: Mapping[str, str]) -> Json:
    options: Json = {"accept_changes": True} if form.get("accept_changes") else {}
    if run.spec.model and form.get("max_calls"):
        options["max_calls"] = _count(form, "max_calls", 1)
    return options


def _size_of_next_segment(run: Run, changes: Json) -> int:
    """Return what the run would spend after these changes, without loading its simulator."""
    spec = validated(StudySpec, amended_keys(run, changes))
    segment = next_segment(run, Setup(run.kind, spec, run.problem, run.history))
    if segment is None:
        raise InputError("The pick has been confirmed with that many already. Give more.")
    return segment.size


def _check_extension(run: Run, changes: Json, before: int) -> None:
    """Raise `InputError` if too little is added to the budget `before` to search and confirm."""
    validated(StudySpec, amended_keys(run, changes))
    try:
        _size_of_next_segment(run, changes)
    except TooLittleBudget as error:
        least = error.least - before
        raise InputError(f"To search and confirm again, add at least {least:,}.") from None
    except InputError:
        pass  # It may concern a method that only the user's code registers. The child will judge.


def _forecast(run: Run, details: Details, spend: int, max_calls: int | None) -> list[str]:
    """Return what so many more replications will take, if they are like the earlier ones."""
    usage, lines, done = details.usage, [], run.spent
    if spend and done and details.seconds:
        workers = f", shared among {run.spec.workers} workers" if run.spec.workers > 1 else ""
        time = duration(details.seconds / done * spend)
        lines.append(f"At the pace so far, the simulator needs {time} for them{workers}.")
    if model := run.spec.model:
        cap = f"The cap on the whole run is {counted(max_calls or model.max_calls, 'model call')}."
        if spend and done and usage.calls:
            calls = counted(round(usage.calls / done * spend), "model call")
            cost = f", costing {format_cost(usage.cost / done * spend)}" if usage.cost else ""
            cap = f"At the rate so far, they take {calls}{cost}. {cap}"
        lines.append(cap)
    return lines


def _quoted(watched: WatchedRun) -> str:
    return shell_quoted(watched.folder)


def _terminal_advice(watched: WatchedRun) -> str:
    return f"To go on in a terminal, run `simwright resume {_quoted(watched)}`."


def _in_page_terms(message: str) -> str:
    """Reword a study tool's advice for someone who has the dashboard's buttons."""
    message = re.sub(r"\b(resume|extend)_run\b", lambda found: TITLES[found[1]], message)
    return re.sub(
        r"pass --accept-changes( \(.*?\))?", "choose Resume and accept the changes", message
    )
