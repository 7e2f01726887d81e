"""The tools that start, resume, extend and pause runs, and report their status."""

import contextlib
import dataclasses
import functools
import time
from pathlib import Path
from typing import Annotated

from pydantic import Field

from simwright.core.contract import Json
from simwright.core.errors import InputError, RunPaused
from simwright.graphs.studies import Interrupted, create_study, describe_plan, resume_study
from simwright.graphs.toolbox import runs
from simwright.graphs.toolbox.amendments import save_study
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.study_keys import apply_changes
from simwright.graphs.toolbox.summaries import answer_output
from simwright.graphs.toolbox.tool import Invocation, RunId, StudyId, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import RUNS, Workspace, refuse_unapproved
from simwright.runtime import amending
from simwright.runtime.activity import PAUSED_ON_REQUEST
from simwright.runtime.folder import JOURNAL, locked_journal, numbered_folder
from simwright.runtime.kind import Setup
from simwright.runtime.progress import CombinedProgress, Progress
from simwright.runtime.resuming import source_after
from simwright.runtime.run import Run
from simwright.runtime.simulators import require_simulator
from simwright.runtime.spec import MAX_BUDGET
from simwright.runtime.study_file import read_study_file

_StopAfter = Annotated[
    int | None, Field(ge=1, description="pause after this many replications; by default finish")
]


class StartRun(ToolAction):
    """Start a new run of a study, to find its best design. Spends the study's budget."""

    effect = "spends"

    study: StudyId = ""
    stop_after: _StopAfter = None

    def approval(self, workspace: Workspace) -> Approval:
        """Return the study's plan and cost."""
        keys = read_study_file(path := workspace.find_study(self.study))[0]
        heading = f"Start a run of {workspace.id_of(path)}.{_pause_notice(self.stop_after)}"
        if unapproved := workspace.approval_to_load(path, keys):
            cost = f"It may spend a budget of {keys.get('budget')!r:.20}."
            if "budget" not in keys and "time_limit" in keys:
                cost = f"It may run for {keys['time_limit']!r:.20} s."
            return unapproved.after(heading, cost)
        setup = _load_runnable(workspace, path)
        lines = [heading, *describe_plan(setup)]
        if setup.spec.workers > 1:
            lines.append(f"It runs {setup.spec.workers} workers at once.")
        return Approval("\n".join(lines))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Create the run's folder, then drive the run."""
        study_id = call.once("study", lambda: workspace.id_of(workspace.find_study(self.study)))
        path, run_id = workspace.find_study(study_id), call.recall("run")
        if not run_id or not (workspace.resolve(run_id, "run") / JOURNAL).exists():
            setup = _load_runnable(workspace, path)
            run_id = call.once("run", lambda: _reserve_run_folder(workspace, path.stem))
            create_study(setup, workspace.resolve(run_id, "run"))
        workspace.remember(study=workspace.id_of(path), run=run_id)
        return _drive_run(workspace, call, {"run": run_id, "changes": {}, "until": self.stop_after})


class _Continuation(ToolAction):
    """A tool that continues an existing run."""

    effect = "spends"

    run: RunId = ""
    stop_after: _StopAfter = None

    def changes(self, run: Run) -> Json:
        """Return the keys of the study that this call changes."""
        raise NotImplementedError

    def accepts_simulator_changes(self) -> bool:
        """Return whether to continue even if the simulator's files have changed."""
        return False

    def approval(self, workspace: Workspace) -> Approval | None:
        run_id = workspace.id_of(folder := workspace.find_run(self.run))
        if workspace.is_running(folder):
            raise InputError(f"{run_id} is running. Wait for it with run_status, or use pause_run.")
        with Run.open(folder) as run:
            changes, waiting = self.changes(run), amending.waiting(run)
            if run.status == "finished" and not (waiting or changes.keys() - {"model"}):
                return None
            spent, budget = run.spent, changes.get("budget", _latest_budget(run))
            limit = (run.spec.model_dump() | waiting | changes)["time_limit"]
            bounds = run.spec.model_copy(update={"budget": budget, "time_limit": limit})
            extent = f" to {budget}, which spends up to {max(budget - spent, 0)} more"
            extent = extent * bounds.has_budget + (f", for up to {limit:g} s" if limit else "")
            lines = [
                f"Continue {run_id} from {spent} {run.unit}s{extent}."
                + _pause_notice(self.stop_after)
            ]
            if only_confirms := _only_confirms(changes):
                lines = [
                    f"Estimate the answer of {run_id} again, on {changes['confirm']} {run.unit}s."
                ]
            if run.spec.model:
                calls = changes.get("model", {}).get("max_calls", run.spec.model.max_calls)
                lines.append(f"The run may make up to {calls} model calls in all.")
            if accept := self.accepts_simulator_changes():
                lines.append("It continues even if the simulator's files have changed.")
            if unapproved := workspace.approval_to_resume(run, folder):
                return unapproved.after(*lines)
            setup, notes = runs.reopen_run(workspace, run, folder, changes, accept_changes=accept)
            segment = runs.upcoming_segment(run, setup, waiting | _new_time_limit(changes))
            if only_confirms:
                lines.append(f"With any baseline, that spends {segment.size if segment else 0}.")
            elif segment and bounds.has_budget:
                # A later segment may be too short to be described as a study of its kind.
                with contextlib.suppress(InputError):
                    spec = setup.spec.model_copy(update={"budget": segment.size})
                    lines += describe_plan(dataclasses.replace(setup, spec=spec))
            return Approval("\n".join([*lines, *notes]))

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        plan = call.once("terms", lambda: self._make_plan(workspace))
        folder, changes = workspace.find_run(plan["run"]), plan["changes"]
        # A confirmation alone holds for one segment, so it is no change to the study.
        overrides = changes if _only_confirms(changes) else {"model": changes.get("model")}
        if changes and not _only_confirms(changes) and not workspace.is_running(folder):
            _record_changes(workspace, call, folder, changes)
        with Run.open(folder) as run:
            study = workspace.study_of_run(run, folder)
        workspace.remember(study=workspace.id_of(study), run=plan["run"])
        # The other changes are in the journal by now.
        return _drive_run(workspace, call, plan | {"changes": overrides})

    def _make_plan(self, workspace: Workspace) -> Json:
        folder = workspace.find_run(self.run)
        refuse_unapproved(self.approval(workspace))
        with Run.open(folder) as run:
            return {
                "changes": self.changes(run),
                "until": self.stop_after and run.spent + self.stop_after,
                "accept": self.accepts_simulator_changes(),
                "run": workspace.id_of(folder),
            }


class ResumeRun(_Continuation):
    """Continue a paused run with the rest of its budget, applying any change to its study."""

    max_calls: int | None = Field(None, ge=1, description="a higher cap on the run's model calls")
    accept_changes: bool = Field(False, description="go on although the simulator's file changed")

    def changes(self, run: Run) -> Json:
        """Return the new cap on model calls, if one was given."""
        if self.max_calls and not run.spec.model:
            raise InputError("The run has no model, so it has no use for max_calls. Leave it out.")
        return {"model": {"max_calls": self.max_calls}} if self.max_calls else {}

    def accepts_simulator_changes(self) -> bool:
        """Return the `accept_changes` argument."""
        return self.accept_changes


class ExtendRun(_Continuation):
    """Give a finished or paused run more budget or time and continue it. It keeps its results."""

    more: int | None = Field(None, ge=1, le=MAX_BUDGET, description="how many replications to add")
    seconds: float | None = Field(
        None, gt=0, allow_inf_nan=False, description="how long to go on, as a new time limit"
    )
    confirm: int | None = Field(
        None,
        ge=2,
        le=MAX_BUDGET,
        description="how many estimate the winner; without more, the answer is kept and only "
        "estimated again",
    )

    def changes(self, run: Run) -> Json:
        """Return whichever are new of the budget, the time limit and the confirmation's size."""
        if not (self.more or self.seconds or self.confirm):
            raise InputError(
                "Give more to search further, or confirm to estimate the answer again."
            )
        changes: Json = {"confirm": self.confirm} if self.confirm else {}
        if self.seconds:
            changes["time_limit"] = self.seconds
        if self.more:
            # What an early stop left of the budget is not what the user asks to add to.
            ended_early = run.status == "finished" and run.stopped_by
            budget = run.spent if ended_early else _latest_budget(run)
            return {"budget": budget + self.more, **changes}
        if not self.seconds and amending.waiting(run).keys() - amending.DESCRIPTIVE_KEYS:
            raise InputError("The study has changed, so the run must search again. Give more.")
        return changes


class PauseRun(ToolAction):
    """Pause a run that is running. It keeps its results, and can be changed and resumed."""

    effect = "writes"
    interrupts = True

    run: RunId = ""

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Pause the run, and return its status."""
        if not runs.request_pause(workspace, folder := workspace.find_run(self.run)):
            raise InputError(
                f"{workspace.id_of(folder)} has not paused yet. It will after its current "
                "replication."
            )
        return runs.run_status(workspace, folder)


class RunStatus(ToolAction):
    """Say how far a run has come and, once it has finished, its answer."""

    run: RunId = ""
    wait: int = Field(0, ge=0, le=3600, description="seconds to wait for the run to end")
    trial: int | None = Field(None, ge=1, description="in place of a run: a trial's number")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Wait, passing on the progress, and then return the status."""
        if self.trial and self.run:
            raise InputError("run and trial are both given. Keep one.")
        if self.trial:
            return runs.trial_status(workspace, self.trial)
        folder, deadline = workspace.select_run(self.run), time.monotonic() + self.wait
        while time.monotonic() < deadline and workspace.is_running(folder):
            runs.relay_progress(workspace.jobs.get(workspace.id_of(folder)), call.progress)
            time.sleep(runs.POLL_SECONDS)
        status = runs.run_status(workspace, folder)
        if self.wait:
            call.progress.spent(status.data["evaluations"], status.data["budget"])
        return status


def _drive_run(workspace: Workspace, call: Invocation, plan: Json) -> ToolOutput:
    """Drive the plan's `run` with its `changes`, until it ends or has spent `until`."""
    folder = workspace.find_run(plan["run"])
    with Run.open(folder) as run:
        refuse_unapproved(workspace.approval_to_resume(run, folder))
    try:
        answer = resume_study(
            folder,
            plan["changes"],
            CombinedProgress(call.progress, _PausingProgress(call, plan["run"], plan["until"])),
            accept_changes=plan.get("accept", False),
            wait=runs.JOURNAL_WAIT_SECONDS,
        )
    except KeyboardInterrupt as interruption:
        if isinstance(interruption, Interrupted):
            answer = interruption.answer
        else:
            with Run.open(folder) as run:
                answer = run.answer(folder)
        output = answer_output(workspace, folder, answer)
        return ToolOutput(output.text, output.data | {"interrupted": True})
    return answer_output(workspace, folder, answer)


class _PausingProgress(Progress):
    """Announces that a run has begun, and pauses it at `until` replications."""

    def __init__(self, call: Invocation, run_id: str, until: int | None) -> None:
        self._until = until
        self._announce = functools.cache(lambda: call.on_start({"run": run_id}))

    def spent(self, done: int, budget: int) -> None:
        self._announce()
        if self._until is not None and self._until <= done < budget:
            raise RunPaused(PAUSED_ON_REQUEST)


def _record_changes(workspace: Workspace, call: Invocation, folder: Path, changes: Json) -> None:
    """Journal a new budget. Also write it, or a new cap, to the study file if that is valid."""
    amendment = {key: value for key, value in changes.items() if key != "model"}
    with locked_journal(folder, runs.JOURNAL_WAIT_SECONDS) as journal:
        run = Run(journal)
        path, source = workspace.study_of_run(run, folder), run.study["source"]
        with contextlib.suppress(InputError):
            keys = apply_changes(read_study_file(path)[0], amendment)
            if "model" in changes:
                keys["model"] = keys.get("model", {}) | changes["model"]
            save_study(workspace, path, keys)
            source = source_after(run, keys, amendment)
        amending.amend(run, call.key, amendment, source)


def _load_runnable(workspace: Workspace, path: Path) -> Setup:
    setup = workspace.load_study(path)
    if setup.kind.calls_simulator:
        require_simulator(setup.simulator)
    return setup


def _latest_budget(run: Run) -> int:
    """Return the run's budget, including any amendment that waits."""
    return int(amending.waiting(run).get("budget", run.segment.budget))


def _only_confirms(changes: Json) -> bool:
    return changes.keys() == {"confirm"}


def _new_time_limit(changes: Json) -> Json:
    """Return the change of the time limit, if any. It begins a segment, as a new budget does."""
    return {key: value for key, value in changes.items() if key == "time_limit"}


def _pause_notice(stop_after: int | None) -> str:
    return f" It pauses after {stop_after}." if stop_after else ""


def _reserve_run_folder(workspace: Workspace, stem: str) -> str:
    """Create an empty folder for a run, and return its id."""
    folder = numbered_folder(workspace.resolve(RUNS, "The folder of runs"), f"{stem}-")
    return f"{RUNS}/{folder.name}"
