"""The child process that carries out the tool calls of a `JobPool`.

It reads one request at a time from its input, and reports on its output with one JSON object to a
line. When its input closes, because it is to stop or its parent has gone, it interrupts its work.
"""

import contextlib
import ctypes
import json
import os
import queue
import signal
import sys
import threading
import time
import uuid
from pathlib import Path
from typing import IO, Any

from simwright.core.contract import Json
from simwright.graphs.toolbox.background import GRACE_SECONDS, in_background
from simwright.runtime.output_streams import private_streams
from simwright.runtime.progress import Progress

_PR_SET_PDEATHSIG = 1
# A fast simulator would otherwise flood the pipe.
_REPORT_INTERVAL_SECONDS = 0.1


class _PipeProgress(Progress):
    """Reports progress to the parent process."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self._last_report, self._lock = pipe, 0.0, threading.Lock()

    def report(self, **status: Any) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._pipe.write(json.dumps(status).encode() + b"\n")
            self._pipe.flush()

    def phase(self, label: str) -> None:
        self.report(phase=label)

    def spent(self, done: int, budget: int) -> None:
        if done >= budget or time.monotonic() > self._last_report + _REPORT_INTERVAL_SECONDS:
            self._last_report = time.monotonic()
            self.report(done=done, budget=budget)


def _read_requests(descriptor: int, requests: "queue.Queue[Json]") -> None:
    """Pass each request on. At the end of the input, interrupt the work and end the process."""
    # A buffered file would not do: its lock would be held when the interpreter shuts down.
    unread = b""
    while data := os.read(descriptor, 2**16):
        *lines, unread = (unread + data).split(b"\n")
        for line in lines:
            requests.put(json.loads(line))
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    requests.put({})
    # The parent normally does this sooner, together with whatever the simulator has started.
    time.sleep(2 * GRACE_SECONDS)
    os._exit(1)


def _carry_out(request: Json, progress: _PipeProgress) -> Json:
    """Return the last report on a request: a `result`, an `error` or a needed `approval`."""
    from simwright.graphs.toolbox.catalogue import ShowPlan, build_tools
    from simwright.graphs.toolbox.tool import StudyTool
    from simwright.graphs.toolbox.workspace import Workspace

    workspace = Workspace(request["workspace"])
    workspace.grants, workspace.named_studies = set(request["grants"]), request["studies"]
    workspace.simulator_files = [Path(name) for name in request["simulators"]]
    tool = build_tools(workspace).get(request["tool"]) or StudyTool(workspace, ShowPlan)
    try:
        if (approval := tool.plan(request["arguments"])) and approval.simulator:
            return {"approval": vars(approval)}
        output = tool.run(
            request["arguments"],
            uuid.uuid4().hex,
            progress,
            on_start=lambda ids: progress.report(started=ids),
        )
    except Exception as error:  # noqa: BLE001 - the server says what happened, and serves on
        return {"error": tool.error_text(error)}
    return {"result": vars(output)}


def main() -> None:
    """Carry out requests until the input closes."""
    if sys.platform == "linux":
        # This ends a simulator that is stuck in compiled code, where no Python thread would run.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    reading, pipe = private_streams()
    progress, requests = _PipeProgress(pipe), queue.Queue[Json]()
    with contextlib.suppress(KeyboardInterrupt):
        in_background(lambda: _read_requests(reading.fileno(), requests))
        while request := requests.get():
            progress.report(**_carry_out(request, progress))
    signal.signal(signal.SIGINT, signal.SIG_IGN)


if __name__ == "__main__":
    main()
