"""Tool calls in child processes, so that any call can be waited for, left running, or stopped.

A thread could be neither stopped nor kept from blocking the server: importing a simulator may take
minutes, and compiled code may hold the interpreter's lock. No child outlives the process that
started it. `child.py` is the other end of the pipes.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from simwright.core.contract import Json
from simwright.runtime.execution.processes import descendants, hash_seed, kill_all, session_members

# How long a child has to pause cleanly. Its journal stays valid even if it is then killed.
GRACE_SECONDS = 5
# A child's report with one of these keys is its last on a request.
_FINAL_KEYS = {"result", "error", "approval"}


class BackgroundJob:
    """One call of a tool, which a child process carries out.

    `status` holds the latest value of each key that the child has reported: `phase`, `done` and
    `budget`, the ids of the run or trial that it has `started`, and at the end the `result`, an
    `error`, or the `approval` that the call needs first.
    """

    def __init__(self, number: int, tool: str, child: "_Child") -> None:
        self.number, self.tool, self._child = number, tool, child
        self.status: Json = {}
        self.ended = threading.Event()

    @property
    def running(self) -> bool:
        """Whether the call has yet to end."""
        return not self.ended.is_set()

    def stop(self) -> None:
        """Interrupt the call, and wait until it and every process that it started have ended."""
        with self._child.lock:
            if self.ended.is_set():
                return
            self._child.is_ending = True
        self._child.end()


class JobPool:
    """Starts jobs. One idle child is kept, since a new one must import everything again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._children: list[_Child] = []
        self.jobs: dict[int, BackgroundJob] = {}

    def start(self, request: Json) -> BackgroundJob:
        """Hand a request to a child, and return at once. Call this from one thread only."""
        self._children = [child for child in self._children if not child.has_ended.is_set()]
        idle = [child for child in self._children if child.is_idle]
        for spare in idle[1:]:
            spare.is_ending = True
            in_background(spare.end)
        if not idle:
            self._children.append(_Child(self._folder))
        child = idle[0] if idle else self._children[-1]
        number = len(self.jobs) + 1
        self.jobs[number] = job = BackgroundJob(number, request["tool"], child)
        child.take(job, request)
        return job

    def close(self) -> None:
        """Interrupt every job, and wait for every child to end."""
        for thread in [in_background(child.end) for child in self._children]:
            thread.join()


class _Child:
    """A process that carries out one request after another, until its input is closed."""

    def __init__(self, folder: Path) -> None:
        self.lock, self.has_ended = threading.Lock(), threading.Event()
        self.is_ending = False
        self._job: BackgroundJob | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._failure = ""
        started = threading.Event()
        # Linux kills the child when the thread that started it ends, so that thread waits for it.
        in_background(lambda: self._supervise(folder, started))
        started.wait()

    @property
    def is_idle(self) -> bool:
        with self.lock:
            return self._job is None and not self.is_ending

    def take(self, job: BackgroundJob, request: Json) -> None:
        with self.lock:
            self._job, failure = job, self._failure
        if failure:
            self._report({"error": failure})
        elif self._process and self._process.stdin:
            with contextlib.suppress(OSError, ValueError):
                self._process.stdin.write(json.dumps(request).encode() + b"\n")
                self._process.stdin.flush()

    def end(self) -> None:
        """Close the child's input, which interrupts it, and then kill whatever is left."""
        self.is_ending = True
        if (process := self._process) is None or self.has_ended.is_set():
            return
        # Workers and programs have sessions of their own, and cannot be traced once it has gone.
        family = descendants(process.pid)
        with contextlib.suppress(OSError):
            assert process.stdin
            process.stdin.close()
        if not self.has_ended.wait(GRACE_SECONDS):
            family += descendants(process.pid)
            process.kill()
        kill_all(family)
        self.has_ended.wait(GRACE_SECONDS)

    def _supervise(self, folder: Path, started: threading.Event) -> None:
        # With -P, no file in the workspace is imported in place of a library.
        command = [sys.executable, "-P", "-m", "simwright.graphs.toolbox.child"]
        pipe, environment = subprocess.PIPE, os.environ | {"PYTHONHASHSEED": hash_seed()}
        try:
            self._process = process = subprocess.Popen(
                command,
                stdin=pipe,
                stdout=pipe,
                cwd=folder,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            failure = f"Its process could not be started: {error}."
        else:
            started.set()
            reader = in_background(lambda: self._read_reports(process))
            failure = f"Its process ended with status {process.wait()}."
            if os.name == "posix":
                kill_all(session_members(process.pid))
            reader.join(GRACE_SECONDS)
            with contextlib.suppress(OSError):
                assert process.stdin
                process.stdin.close()
        with self.lock:
            was_told, self.is_ending, self._failure = self.is_ending, True, failure
        self._report({"error": "" if was_told else failure})
        self.has_ended.set()
        started.set()

    def _read_reports(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout
        with process.stdout:
            for line in process.stdout:
                with contextlib.suppress(ValueError):
                    self._report(json.loads(line))

    def _report(self, report: Json) -> None:
        with self.lock:
            if job := self._job:
                job.status = job.status | report
                if report.keys() & _FINAL_KEYS:
                    self._job = None
                    job.ended.set()


def in_background(work: Callable[[], object]) -> threading.Thread:
    """Start a thread that does not keep the process alive."""
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread
