"""What several tools do with a stored run: reopen it, pause it, and report its status."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.toolbox.background import BackgroundJob
from simwright.graphs.toolbox.summaries import MAX_MESSAGE_CHARS, answer_output
from simwright.graphs.toolbox.tool import ToolOutput
from simwright.graphs.toolbox.workspace import Workspace, refuse_unapproved
from simwright.runtime import amending
from simwright.runtime.folder import JOURNAL, PAUSE_FLAG, in_use, locked_journal, new_journal
from simwright.runtime.kind import Setup
from simwright.runtime.progress import Progress
from simwright.runtime.resuming import reopen
from simwright.runtime.run import Run, Segment
from simwright.runtime.segments import TooLittleBudget, begin_run, next_segment

# How often a waiting tool looks at a run.
POLL_SECONDS = 0.1
# How long a run that has just paused is given to release its journal.
JOURNAL_WAIT_SECONDS = 2
# How long a run is given to finish its current replication and pause.
_PAUSE_WAIT_SECONDS = 10


def reopen_run(
    workspace: Workspace,
    run: Run,
    folder: Path,
    overrides: Mapping[str, Any],
    *,
    accept_changes: bool = False,
) -> tuple[Setup, list[str]]:
    """Return the run's study with any waiting amendment, and notes. This imports its code."""
    refuse_unapproved(workspace.approval_to_resume(run, folder))
    changes = amending.waiting(run)
    setup, _, notes = reopen(run, folder, overrides, accept_changes=accept_changes, changes=changes)
    return setup, notes


@contextmanager
def internal_run(workspace: Workspace, name: str, setup: Setup) -> Iterator[Run]:
    """Lock and open a run in the workspace's hidden folder, creating it from `setup` if need be."""
    folder = workspace.internal_path(name)
    if not (folder / JOURNAL).exists():
        with new_journal(folder, lambda journal: begin_run(journal, setup, None)):
            pass
    with locked_journal(folder) as journal:
        yield Run(journal)


def upcoming_segment(run: Run, setup: Setup, changes: Json) -> Segment | None:
    """Return `next_segment`. If the budget is too small, its error advises extend_run."""
    try:
        return next_segment(run, setup, changes)
    except TooLittleBudget as error:
        budget = changes.get("budget", run.segment.budget)
        shortfall = max(error.least - budget, 1)
        raise TooLittleBudget(
            f"The run has spent {error.spent} of {budget} {run.unit}s, and needs more budget to "
            f"search and confirm again: at least {shortfall} more, and "
            f"{max(2 * shortfall, budget // 2)} would give the search room. Use extend_run.",
            error.spent,
            error.least,
        ) from None


def request_pause(workspace: Workspace, folder: Path) -> bool:
    """Ask a run to pause, wait a little, and return whether it has."""
    if job := workspace.jobs.get(workspace.id_of(folder)):
        job.stop()
    if in_use(folder):
        (folder / PAUSE_FLAG).touch()
    deadline = time.monotonic() + _PAUSE_WAIT_SECONDS
    while in_use(folder) and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS / 2)
    return not in_use(folder)


def run_status(workspace: Workspace, folder: Path) -> ToolOutput:
    """Return the run's progress if it is running, and otherwise its answer so far."""
    name, running = workspace.id_of(folder), workspace.is_running(folder)
    status = job.status if (job := workspace.jobs.get(name)) else {}
    with Run.open(folder) as run:
        budget = run.segment.budget
        if running:
            spent, phase = run.spent, f" {status['phase']}." if "phase" in status else ""
            return ToolOutput(
                f"{name} is running: {run.describe_spent()} {run.unit}s are done.{phase} To wait "
                "for it, give run_status some seconds as wait.",
                {"run": name, "status": "running", "evaluations": spent, "budget": budget},
            )
        output = answer_output(workspace, folder, run.answer(folder))
        output.data["budget"] = budget
    if error := status.get("error", "")[:MAX_MESSAGE_CHARS]:
        text = f"{output.text}\nIt could not continue. {error}"
        return ToolOutput(text, output.data | {"error": error})
    return output


def trial_status(workspace: Workspace, number: int) -> ToolOutput:
    """Return the findings of a trial that has ended."""
    if stored := workspace.load(f"trials/{number}.json"):
        return ToolOutput(stored["text"], stored["data"])
    raise InputError(f"Trial {number} has no result: it was stopped, or has not ended.")


def relay_progress(job: BackgroundJob | None, progress: Progress) -> None:
    """Pass on the latest progress of a job that is running."""
    status = job.status if job and job.running else {}
    progress.phase(status.get("phase", "Running"))
    if "done" in status:
        progress.spent(status["done"], status["budget"])
