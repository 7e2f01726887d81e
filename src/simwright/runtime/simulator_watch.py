"""Keeps the record of a run's simulator up to date, and pauses the run if a file is edited.

A file's record is journalled before the first replication that used it, so a kill loses nothing.

Writes by Python are observed. Writes by programs and compiled code are inferred: a file is taken
for the simulator's output if it is newer than the run, if it changes before any replication has
succeeded, or if it keeps changing while earlier replications still give the same results.
"""

import contextlib
import functools
import os
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from simwright.core.errors import InputError, RunPaused
from simwright.runtime.evaluators.simulator import control_jobs
from simwright.runtime.execution.callables import CallableParts
from simwright.runtime.execution.file_use import (
    FileUse,
    absolute,
    is_code,
    is_user_file,
    observe_exit,
    observing,
    use_by,
)
from simwright.runtime.execution.jobs import Job, Outcome, Runner
from simwright.runtime.execution.named_files import NamedFiles, named_by
from simwright.runtime.execution.python_file import PythonFile
from simwright.runtime.folder import locked_journal
from simwright.runtime.kind import Setup
from simwright.runtime.run import Run
from simwright.runtime.simulator_record import (
    SimulatorRecord,
    UsedFile,
    file_digest,
    file_stamp,
    matching_files,
)
from simwright.runtime.simulators import file_and_name

# Checking all files for edits is done only so often that it takes this share of the run's time.
_TIME_SHARE = 0.1
# Files are stamped from a coarse clock, which may be this many seconds behind `time.time_ns`.
_FILE_CLOCK_LAG = 0.02


@contextlib.contextmanager
def watch_simulator(setup: Setup, run: Run, runner: Runner | None) -> Iterator[Runner | None]:
    """Yield the runner with its files watched. With no runner, watch the code in this process."""
    folder = setup.folder or Path.cwd()
    simulator: object = setup.kind.user_code(setup)
    if ":" in (world := setup.spec.simulator.world or "") and not run.study.get("replaced"):
        simulator = PythonFile(file_and_name(world, folder)[0], folder)
    is_callable = run.study.get("replaced") or not (setup.path or setup.spec.simulator.sources)
    watch = SimulatorWatch(run, folder, simulator, is_callable=bool(is_callable))
    try:
        if runner:
            yield WatchedRunner(runner, watch, run)
        else:
            with observing(watch.check_in_process):
                yield None
    finally:
        with contextlib.suppress(RunPaused):
            watch.close()


class SimulatorWatch:
    """Watches one simulator's files for as long as this process holds the run.

    `is_callable` means that the simulator was passed as a Python object, and not named in a study.
    """

    def __init__(self, run: Run, folder: Path, simulator: object, *, is_callable: bool) -> None:
        journal, version = run.journal, run.study.get("simulator_version", 0)
        self._record = record = SimulatorRecord(journal, version, folder)
        self._run_folder = journal.folder and absolute(journal.folder)
        self._study_file = {absolute(path) for path in run.study.get("paths", [])[1:]}
        self._callable = simulator if is_callable and journal.folder and simulator else None
        self._began = time.time_ns()
        self._starts_processes = self._has_worked = False
        self._changes: Counter[Path] = Counter()
        self._next_full_check = 0.0
        # Parts of a Python object that are paths with nothing there yet, each with its first stamp.
        self._empty_paths: dict[str, tuple[Path, list[int]]] = {}
        # Files that the simulator reads, and that were made since the run was last stopped.
        self.added: list[Path] = []
        inspected = CallableParts(self._callable) if self._callable else None
        parts, home = (inspected.parts, str(inspected.home or folder)) if inspected else ({}, "")
        digests = {key: part.digest for key, part in parts.items()}
        if not record.summary:
            record.update(began=self._began, parts=digests, state=[], home=home)
            paths = {key: absolute(part.path) for key, part in parts.items() if part.path}
            self._empty_paths = {
                key: (path, file_stamp(path)) for key, path in paths.items() if _is_empty(path)
            }
            self._carry_over(SimulatorRecord(journal, version - 1, folder))
        elif home and home != record.summary.get("home"):
            # The resume has found the parts unchanged, apart from the paths that moved with them.
            record.update(parts=digests, home=home)
        # When the run last stopped. It is cleared at once, since a kill would leave it out of date.
        self._stopped: int | None = record.summary.get("stopped")
        if self._stopped:
            record.update(stopped=None)
        self._stamps = {path: file_stamp(path) for path in record.files}
        # Until a replication has worked, a file that changes is taken for an output.
        self._possible_outputs: set[Path] = set()
        self._named: NamedFiles = named_by(simulator, folder, with_sources=False)
        self._noted_names = 0
        self.note(use_by(simulator.path) if isinstance(simulator, PythonFile) else FileUse())

    def note(self, use: FileUse) -> None:
        """Record what a replication did with files."""
        self._starts_processes |= use.starts_processes
        for path in map(Path, use.written):
            self._mark_written(path)
        for path in map(Path, use.read):
            self._watch(path, "read")
        for path in map(Path, use.opened):
            self._watch(path, "named")
        for pattern in map(Path, use.searched):
            self._note_listing(pattern)
        if self._starts_processes:
            self._named.be_thorough()
        for folder, *words in use.commands:
            self._named.add_command(Path(folder), words)
        for path in [*self._named.files][self._noted_names :]:
            if path not in self._study_file:
                self._watch(path, "named")
        self._noted_names = len(self._named.files)

    def note_words(self, job: Job) -> None:
        """Record the text values of a design, which may name files."""
        self._named.add_words(value for value in job.design.values() if isinstance(value, str))

    def changed(self, use: FileUse, *, worked: bool) -> list[Path]:
        """Return the files that have changed during the run and may affect this replication."""
        is_first_success, started = worked and not self._has_worked, time.perf_counter()
        check_all = is_first_success or started >= self._next_full_check
        paths = [*self._record.files] if check_all else [*map(Path, use.read)]
        changed = [path for path in paths if self._has_changed(path, use)]
        if check_all:
            self._next_full_check = started + (time.perf_counter() - started) / _TIME_SHARE
        if is_first_success:
            self._has_worked = True
            self._possible_outputs.clear()
            self._note_state()
        return changed

    def is_surely_edited(self, path: Path) -> bool:
        """Return whether the simulator cannot have changed this file without being observed."""
        file = self._record.files[path]
        return is_code(path) or (file.use == "read" and not self._starts_processes)

    def still_watches(self, path: Path) -> bool:
        """Return whether the file is still an input, and not known to be an output."""
        return self._record.files[path].use != "written"

    def accept_change(self, path: Path) -> None:
        """Accept a change that altered no result. A second one marks the file as an output."""
        self._stamps[path] = file_stamp(path)
        self._changes[path] += 1
        if self._changes[path] > 1 and not self.is_surely_edited(path):
            self._mark_written(path)

    def accept_added(self) -> None:
        """Watch the `added` files like any others from now on."""
        while self.added:
            path = self.added.pop()
            if self.still_watches(path):
                self._record.revise(path, digest=file_digest(path), stamp=file_stamp(path))

    def pause(
        self, paths: Sequence[Path], event: str = "changed while the run was going"
    ) -> RunPaused:
        """Journal that these files paused the run, and return the error to raise."""
        for path in paths:
            self._record.revise(path, has_paused=self._record.version)
        names = ", ".join(self._record.files[path].name for path in paths)
        return RunPaused(
            f"{names} {event}, so the run paused before mixing old and new "
            "results. Undo the change and run `simwright resume DIR`, start a new run, or resume "
            "with --accept-changes if the simulator's results are not affected."
        )

    def check_in_process(self, use: FileUse) -> None:
        """Record a use of a file by code in this process. Raise `RunPaused` if it was edited."""
        self.note(use)
        self.accept_added()  # There is no runner to repeat replications as a check.
        for path in self.changed(use, worked=False):
            if self.is_surely_edited(path):
                raise self.pause([path])
            self.accept_change(path)

    def close(self) -> None:
        """Record what the simulator has changed since its last completed replication."""
        files = self._record.files.items()
        data = {str(path): file for path, file in files if file.use == "read" and not is_code(path)}
        if data and self._run_folder:
            place = (self._run_folder, self._record.version, self._record.folder)
            observe_exit(functools.partial(_note_written_at_exit, *place, data))
        self._note_state()
        for path in [*self._possible_outputs]:
            self._has_changed(path, FileUse())
        if self._run_folder:
            self._record.update(stopped=time.time_ns())
            # Otherwise a file that is added right after the run would seem to precede its end.
            time.sleep(_FILE_CLOCK_LAG)

    def _has_changed(self, path: Path, use: FileUse) -> bool:
        file = self._record.files.get(path)
        if file is None or file.use in ("written", "listed"):
            return False
        if (stamp := file_stamp(path)) == self._stamps.get(path):
            return False
        # Only another process can have written code unseen, as a compiler does.
        can_be_unseen = self._starts_processes or not self.is_surely_edited(path)
        may_be_output = path in self._possible_outputs and path not in self._named.modules
        if stamp and can_be_unseen and may_be_output:
            self._mark_written(path)
            return False
        # Python may have read a module or a data file once and kept its content. An edit to such
        # a file cannot affect this process, and is noticed at the next resume.
        is_in_use = str(path) in use.read or (stamp and can_be_unseen)
        is_accepted = file.has_paused not in (None, self._record.version)
        if is_in_use and not is_accepted and file_digest(path) != file.digest:
            return True
        if is_in_use:
            self._stamps[path] = stamp
        return False

    def _watch(self, path: Path, use: Literal["read", "named"]) -> None:
        if known := self._record.files.get(path):
            if (known.use, use) == ("named", "read"):
                self._record.revise(path, use=use)
            return
        if not self._can_matter(path):
            return
        stamp = file_stamp(path)
        is_added = self._record.summary["began"] <= stamp[1] < self._began
        are_writes_known = not self._named.thorough and not self._starts_processes
        was_run_stopped = use == "read" and self._stopped and self._stopped < stamp[1]
        if is_added and (are_writes_known or was_run_stopped):
            # The simulator did not write this file, so the user did. It matters once it is read.
            if use == "read":
                self._stamps[path] = stamp
                self.added.append(path)
                self._record.put_new(path, use=use)
            return
        is_observed = use == "read" and not self._starts_processes
        began = self._began if is_observed else self._record.summary["began"]
        if began <= stamp[1] <= time.time_ns() and path not in self._named.modules:
            self._mark_written(path)
            return
        self._stamps[path] = stamp
        if not self._has_worked:
            self._possible_outputs.add(path)
        self._record.put_new(path, use=use, digest=file_digest(path), stamp=stamp)

    def _mark_written(self, path: Path) -> None:
        known = self._record.files.get(path)
        if (known and known.use == "written") or not (known or self._can_matter(path)):
            return
        self._record.put_new(path, use="written")
        # A pattern such as `out/{seed}.csv` has also matched the outputs of earlier runs.
        if pattern := self._named.files.get(path):
            for other, matched in self._named.files.items():
                is_input = other in self._record.files and self._record.files[other].use == "read"
                if matched == pattern and not is_input and other.suffix == path.suffix:
                    self._record.put_new(other, use="written")

    def _note_listing(self, pattern: Path) -> None:
        if pattern not in self._record.files and "*" in str(pattern):
            matches = [self._record.relative_name(path) for path in matching_files(pattern)]
            if any(self._can_matter(absolute(self._record.folder / name)) for name in matches):
                self._record.put_new(pattern, use="listed", matches=matches)

    def _note_state(self) -> None:
        """Record the parts of a Python object that are its state, and so may differ on a resume.

        These are values that its own calls change, such as a counter, and the paths of its outputs,
        such as a temporary folder or a log that is named after the time.
        """
        if self._callable is None:
            return
        before, now = self._record.summary["parts"], CallableParts(self._callable).parts
        changed = {key for key, part in now.items() if before.get(key, part.digest) != part.digest}
        changed |= {
            key for key, (path, stamp) in self._empty_paths.items() if file_stamp(path) != stamp
        }
        if changed - {*self._record.summary["state"]}:
            self._record.update(state=sorted({*changed, *self._record.summary["state"]}))

    def _carry_over(self, earlier: SimulatorRecord) -> None:
        """Keep watching what the previous version read, as this process may not read it again."""
        for path, file in earlier.files.items():
            if (file.use == "read" or file.has_paused is not None) and (stamp := file_stamp(path)):
                self._record.put(path, replace(file, digest=file_digest(path), stamp=stamp))

    def _can_matter(self, path: Path) -> bool:
        if self._run_folder and path.is_relative_to(self._run_folder):
            return False
        return os.path.isfile(path) and is_user_file(path, self._record.folder)  # noqa: PTH113


def _note_written_at_exit(
    run_folder: Path, version: int, folder: Path, data: dict[str, UsedFile], use: FileUse
) -> None:
    """Journal that an exit handler writes a file which the run has read, as a cache's does."""
    for path in use.written & data.keys():
        # The run's folder may have been removed since, or another process may have the run.
        with contextlib.suppress(InputError, RunPaused), locked_journal(run_folder) as journal:
            record = SimulatorRecord(journal, version, folder)
            record.put(Path(path), replace(data.pop(path), use="written"))


def _is_empty(path: Path) -> bool:
    """Return whether the path is missing, an empty file or an empty folder."""
    try:
        return not (any(path.iterdir()) if path.is_dir() else path.stat().st_size)
    except OSError:
        return True


class WatchedRunner(Runner):
    """A runner that withholds outcomes which an edited simulator may have produced."""

    def __init__(self, runner: Runner, watch: SimulatorWatch, run: Run) -> None:
        self._runner, self._watch, self._run = runner, watch, run
        self._running = 0
        self._released: deque[Outcome] = deque()

    def submit(self, jobs: Sequence[Job]) -> None:
        """Pass the jobs on."""
        for job in jobs:
            self._watch.note_words(job)
        self._running += len(jobs)
        self._runner.submit(jobs)

    def collect(self, *, wait: bool) -> Outcome | None:
        """Return an outcome. Raise `RunPaused` if a file was edited meanwhile.

        While a file is in doubt, this waits for the running jobs, since they may explain it.
        """
        if self._released:
            return self._released.popleft()
        changed: dict[Path, None] = {}
        while self._running and (outcome := self._runner.collect(wait=wait)):
            self._running -= 1
            use = FileUse.from_json(outcome.files)
            self._watch.note(use)
            changed |= dict.fromkeys(self._watch.changed(use, worked=outcome.error is None))
            # The writer may be another worker, which says so only when its replication ends.
            changed = {path: None for path in changed if self._watch.still_watches(path)}
            self._released.append(outcome)
            if not changed and not self._watch.added:
                break
            wait = True
        if not self._released:
            return None
        self._accept_or_pause([*changed])
        return self._released.popleft()

    def _accept_or_pause(self, changed: list[Path]) -> None:
        """Accept the files that have changed or appeared, unless they alter the results."""
        if self._watch.added:
            if not self._reproduces():
                event = "appeared after the run began and the simulator's results changed"
                raise self._watch.pause(self._watch.added, event)
            self._watch.accept_added()
        if changed:
            if any(map(self._watch.is_surely_edited, changed)) or not self._reproduces():
                raise self._watch.pause(changed)
            for path in changed:
                self._watch.accept_change(path)

    def _reproduces(self) -> bool:
        """Return whether earlier replications still give the outputs that the journal holds."""
        rows, jobs = self._run.evaluations, control_jobs(self._run)
        targets = self._run.problem.targets
        return all(
            outcome.values.get(name) == rows[outcome.position].outputs.get(name)
            for outcome in list(self._runner.run(jobs))
            for name in targets
        )
