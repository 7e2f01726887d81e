"""One run that the optimiser tools share, and the path of a call from its arguments to its result.

Calls take turns, whether they come from threads or from other processes. The folder is locked, and
any workers live, only during a call, so there is nothing to close.
"""

import hashlib
import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from simwright.core.answer import Answer
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.graphs.ask_tell import LOCK_WAIT_SECONDS
from simwright.graphs.optimizers.actions import Action
from simwright.graphs.optimizers.ledger import Ledger
from simwright.graphs.run import ActiveRun, open_driver
from simwright.graphs.studies import check_simulator, open_study_runner, publish
from simwright.runtime.folder import JOURNAL, locked_journal, new_journal, shell_quoted
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Setup
from simwright.runtime.predicates import predicates_of
from simwright.runtime.progress import Progress
from simwright.runtime.resuming import reopen
from simwright.runtime.run import Run
from simwright.runtime.segments import begin_run, continue_run, plan_resume
from simwright.runtime.simulator_record import SimulatorRecord
from simwright.runtime.simulator_watch import watch_simulator
from simwright.runtime.simulators import require_simulator
from simwright.runtime.spec import explain_errors
from simwright.tools.typed import TypedTool, from_loose_forms

_UNCONFIRMED = {
    "status": "paused",
    "message": "No design is confirmed yet. The run ends when the tool confirm is called.",
}
# A reopened run may differ in these keys. Its history is compared by its rows, and not its path.
_FREE_KEYS: Any = {
    **dict.fromkeys(("budget", "workers", "batch", "model", "history", "prompts"), True),
    "simulator": {"timeout"},
}


class Session:
    """A run that tools act on. With no folder, its journal is in memory."""

    def __init__(
        self,
        setup: Setup,
        folder: Path | None,
        progress: Progress,
        scheduler: Any = None,
        *,
        accept_changes: bool = False,
    ) -> None:
        self.setup, self.folder, self.progress = setup, folder, progress
        self._scheduler, self._accept_changes = scheduler, accept_changes
        self._lock = threading.RLock()
        self._journal: Journal | None = None

    def start(self, simulator: Simulator | None) -> None:
        """Begin the run, or take up the one in the folder. `simulator` is any passed object."""
        setup, folder = self.setup, self.folder
        require_simulator(setup.simulator)
        if folder and (folder / JOURNAL).exists():
            with locked_journal(folder, LOCK_WAIT_SECONDS) as journal:
                self._take_up(Run(journal), folder, simulator)
            return
        self.progress.conclude([*setup.notes, *check_simulator(setup)])
        if folder is None:
            self._journal = Journal()
            begin_run(self._journal, setup, None)
        else:
            with new_journal(folder, lambda draft: begin_run(draft, setup, folder)):
                pass

    def _take_up(self, run: Run, folder: Path, simulator: Simulator | None) -> None:
        """Go on with a stored run of the same study. A higher budget begins a new segment."""
        _require_same_study(run, self.setup, folder)
        spec = self.setup.spec
        if run.status == "finished" and spec.budget <= run.segment.budget:
            return
        overrides = {"budget": spec.budget, "workers": spec.workers}
        setup, study, messages = reopen(
            run,
            folder,
            overrides | {"timeout": spec.simulator.timeout, "constraints": predicates_of(spec)},
            simulator,
            accept_changes=self._accept_changes,
        )
        self.setup, segment = plan_resume(run, setup)
        continue_run(run, self.setup, study, segment)
        self.progress.conclude(messages)

    @contextmanager
    def opened(self) -> Iterator[Ledger]:
        """Wait for any other call to end, and yield the run as it now stands."""
        with self._lock, self._open_journal() as journal:
            run, setup = Run(journal), self.setup
            run.problem, run.history, run.kind = setup.problem, setup.history, setup.kind
            # Another process may have extended the run.
            shares = {"budget": run.spec.budget, "confirm": run.spec.confirm}
            yield Ledger(run, replace(setup, spec=setup.spec.model_copy(update=shares)))

    def call(
        self, tool: TypedTool[Action], arguments: Any, call_id: str, progress: Progress
    ) -> Json:
        """Make a call, or return its earlier result.

        Raises `InputError` if the call is refused, `SimulatorError` if the simulator or the method
        is broken, and `RunPaused` after an outage, when the same call can be made again.
        """
        action, key = _read_call(tool, arguments, call_id)
        with self.opened() as ledger:
            record = ledger.recall(key)
            if record and record.error:
                raise SimulatorError(record.error)
            if record and record.result:
                return record.result
            if (result := action.check(ledger, record)) is not None:
                return result | {"budget": ledger.as_json()}
            return self._spend(ledger, action, key, progress)

    def answer(self) -> Answer:
        """Return the answer so far, and write it to any folder with its report."""
        with self.opened() as ledger:
            return self._publish(ledger.run)

    def pause(self, ledger: Ledger, message: str) -> None:
        """Pause the opened run, for a reason that lies outside its tools."""
        self._stop(ledger.run, "paused", message)

    def _spend(self, ledger: Ledger, action: Action, key: str, progress: Progress) -> Json:
        run = ledger.run
        with self._activated(ledger, progress) as active:
            record = ledger.begin(key)
            try:
                result = action.perform(active, ledger, record)
            except SimulatorError as error:
                record.error = _for_tools(str(error))
                ledger.save(key, record)
                # If other designs work, the agent can go on with them or with another method.
                has_worked = any(row.status == "ok" for row in run.evaluations.values())
                if ledger.confirmation or not has_worked:
                    self._stop(run, "failed", str(error))
                else:
                    self._publish(run)
                raise SimulatorError(record.error) from None
            except RunPaused as error:
                self._stop(run, "paused", str(error))
                raise RunPaused(_for_tools(str(error))) from None
            record.result = result | {"budget": Ledger(run, ledger.setup).as_json()}
            ledger.save(key, record)
        self._publish(run)
        return record.result

    @contextmanager
    def _activated(self, ledger: Ledger, progress: Progress) -> Iterator[ActiveRun]:
        """Start the simulator's runner, and yield the run with a driver over it."""
        run, setup = ledger.run, ledger.setup
        version, home = run.study.get("simulator_version", 0), setup.folder or Path.cwd()
        # Nothing watches the simulator's files between two calls.
        edited = SimulatorRecord(run.journal, version, home).changed_files()
        has_worked = any(row.status == "ok" for row in run.evaluations.values())
        if edited and has_worked and not self._accept_changes:
            raise InputError(
                f"{', '.join(edited)} changed since the run began, so old and new results may not "
                "be comparable. The user must undo the change, start a new run, or make the tools "
                "with accept_changes=True."
            )
        with (
            open_study_runner(setup, self._scheduler) as runner,
            watch_simulator(setup, run, runner) as watched,
            open_driver(setup, run, watched, progress) as driver,
        ):
            yield ActiveRun(setup, run, driver, progress)

    @contextmanager
    def _open_journal(self) -> Iterator[Journal]:
        if self._journal:
            yield self._journal
        else:
            assert self.folder, "a run that is not in memory has a folder"
            with locked_journal(self.folder, LOCK_WAIT_SECONDS) as journal:
                yield journal

    def _stop(self, run: Run, status: str, message: str) -> None:
        """Journal why the run cannot go on as it is. The next call that spends clears this."""
        stopped = {"status": status, "message": message if self.folder else _for_tools(message)}
        # The journal itself may have failed.
        with suppress(RunPaused):
            run.journal.put("answer", f"{run.segment.index}/", stopped)
        # An outage's failures have been removed from the journal.
        vars(run).pop("evaluations", None)
        self._publish(run)

    def _publish(self, run: Run) -> Answer:
        if not has_ended(run):
            run.stopped = _UNCONFIRMED
        return publish(run, self.folder)


class ResumedSession(Session):
    """The session of `simwright resume`, which already holds the journal and the runner."""

    def __init__(self, run: ActiveRun) -> None:
        super().__init__(run.setup, run.journal.folder, run.progress)
        self._active = run

    @contextmanager
    def opened(self) -> Iterator[Ledger]:
        """Yield the run that is held."""
        yield Ledger(self._active.record, self.setup)

    @contextmanager
    def _activated(self, ledger: Ledger, progress: Progress) -> Iterator[ActiveRun]:
        yield self._active

    def _publish(self, run: Run) -> Answer:
        """Write nothing, since the resume publishes the run when its graph ends."""
        return run.answer(self.folder)


def has_ended(run: Run) -> bool:
    """Return whether the run has an answer, or was stopped by a failure or an outage."""
    return bool(run.journal.get("answer", f"{run.segment.index}/"))


def _read_call(tool: TypedTool[Action], arguments: Any, call_id: str) -> tuple[Action, str]:
    """Return what valid arguments ask for, and the key under which the call is journalled."""
    if not isinstance(arguments, Mapping):
        known = ", ".join(tool.arguments.model_fields)
        raise InputError(f"Give the arguments as an object, with {known or 'no keys'}.")
    try:
        valid = tool.arguments.model_validate(from_loose_forms(tool.arguments, arguments))
    except ValidationError as error:
        lines = explain_errors(error, tool.arguments).replace("unknown key", "unknown argument")
        raise InputError(lines.replace("study: ", "")) from None
    except ValueError as error:
        raise InputError(str(error)) from None
    action = tool.action(valid)
    # The arguments are part of the key, since some servers number each reply's calls from zero.
    identity = json.dumps([call_id, tool.name, valid.model_dump()], default=str, sort_keys=True)
    return action, hashlib.sha256(identity.encode()).hexdigest()[:24]


def _require_same_study(run: Run, setup: Setup, folder: Path) -> None:
    if run.kind.name != setup.kind.name:
        raise InputError(
            f"{folder} holds a run that the optimiser tools did not start. Continue it with "
            f"`simwright resume {shell_quoted(folder)}`, or name another folder."
        )
    before, now = (s.model_dump(mode="json", exclude=_FREE_KEYS) for s in (run.spec, setup.spec))
    before["confirm"] = run.study.get("study_confirm", before["confirm"])
    changed = [key for key in now if now[key] != before[key]]
    if run.history != setup.history:
        changed.append("history")
    if changed:
        raise InputError(
            f"{folder} holds a study that differs in {', '.join(changed)}. Give what it began "
            "with, or name another folder. Only budget, workers and timeout may change."
        )


def _for_tools(message: str) -> str:
    """Return a message with its advice on resuming put as it applies to a tool."""
    return message.replace("run `simwright resume DIR`", "call the tool again")
