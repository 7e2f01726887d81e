"""The inside of a worker process: load the simulator, then run jobs until the input closes.

Pickles arrive on what was standard input, and replies leave as lines of JSON on what was standard
output. Both are first moved to other descriptors, where the simulator cannot disturb them.

A worker may be stuck in compiled code, and so unable to end itself. On POSIX it is therefore the
child of a supervisor, which runs no user code. When the worker ends or times out, or the
coordinator is gone, the supervisor kills all its descendants and reports how the worker ended. On
Linux it also adopts orphans, so that not even a daemon is left running.
"""

import contextlib
import ctypes
import faulthandler
import json
import os
import pickle
import select
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any

from simwright.core.contract import Simulator
from simwright.core.errors import InputError, RunPaused
from simwright.runtime.execution.failed_folders import pack_abandoned_scratch
from simwright.runtime.execution.failures import CRASH_LOG, ReplicationLost, describe_exception
from simwright.runtime.execution.file_use import FileUse
from simwright.runtime.execution.in_process import replicate
from simwright.runtime.execution.payload import Payload
from simwright.runtime.execution.processes import descendants, kill_all
from simwright.runtime.execution.program import Program
from simwright.runtime.output_streams import flush_prints, private_streams


def main(coordinator: int, folder: str) -> None:
    """Serve the process `coordinator`, with `folder` for temporary files."""
    _fork_supervisor(coordinator, Path(folder))
    requests, replies = private_streams()
    with requests, replies:
        try:
            _serve(requests, replies, Path(folder))
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            # The coordinator has finished or died. Exit normally, so that the user's files close.
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), replies.fileno())


def _serve(requests: IO[bytes], replies: IO[bytes], folder: Path) -> None:
    pid = os.getpid()

    def reply(**message: Any) -> None:
        flush_prints()
        if os.getpid() != pid:
            os._exit(0)  # A fork of the simulator's has returned into this loop.
        replies.write(json.dumps(message).encode() + b"\n")
        replies.flush()

    paths, arguments, payload, targets = pickle.load(requests)
    sys.path[:], sys.argv[:] = paths, arguments
    use = FileUse()
    try:
        simulator = _load(payload, folder, use)
    except InputError as error:
        reply(refused=str(error))
        return
    except (Exception, SystemExit) as error:  # noqa: BLE001
        reply(refused=describe_exception(error))
        return
    if isinstance(simulator, Program):
        simulator.targets = targets
    reply(ready=True)

    while True:
        job = pickle.loads(pickle.load(requests))
        reply(began=True)
        try:
            outcome = replicate(simulator, targets, job, use)
        except ReplicationLost as loss:
            reply(lost=str(loss))
        except RunPaused as pause:
            reply(paused=str(pause))
        except KeyboardInterrupt:
            reply(interrupted=True)
        else:
            reply(**vars(outcome) | {"files": payload.with_original_paths(outcome.files, folder)})


def _load(payload: Payload, folder: Path, use: FileUse) -> Simulator:
    crash_log = os.open(folder / CRASH_LOG, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    if not payload.is_program:
        faulthandler.enable(crash_log, all_threads=False)
        if sys.platform != "win32":
            faulthandler.register(signal.SIGUSR2, crash_log, all_threads=False, chain=True)
    return payload.unpack(folder, use)


_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


def _fork_supervisor(coordinator: int, folder: Path) -> None:
    """Fork this process into a supervisor and a worker. Only the worker returns."""
    if sys.platform == "win32":
        threading.Thread(target=_exit_with_coordinator, args=(coordinator,), daemon=True).start()
        return
    watched = {signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR2}
    signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    for number in watched:
        signal.signal(number, signal.SIG_DFL)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    worker = os.fork()
    if worker == 0:
        os.setpgid(0, 0)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, watched)
        return

    try:
        signals, wakeup = os.pipe()
        os.close(0)
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup)
        for number in watched:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, watched)
        status = _supervise(worker, coordinator, signals)
        report = {"ended": status, "crash_log": _read_crash_log(folder)}
        report["scratch"] = pack_abandoned_scratch(folder)
        shutil.rmtree(folder, ignore_errors=True)
        # The line break closes any reply that the worker left half written.
        with open(1, "wb", closefd=False) as replies:
            replies.write(f"\n{json.dumps(report)}\n".encode())
    finally:
        os._exit(0)


def _supervise(worker: int, coordinator: int, signals: int) -> int:
    """Wait for a reason to stop, kill every descendant, and return the worker's return code."""
    ended: dict[int, int] = {}
    caught: set[int] = set()
    while worker not in ended and not caught and os.getppid() == coordinator:
        if select.select([signals], [], [], 0.2)[0]:
            caught = set(os.read(signals, 256)) - {signal.SIGCHLD}
        _reap(worker, ended)
    status = ended.get(worker, -signal.SIGTERM)

    children = descendants(os.getpid()) if _reap(worker, ended) else []
    if signal.SIGUSR2 in caught and worker not in ended:
        # A time-out. The worker answers this signal by dumping its stack and exiting.
        os.kill(worker, signal.SIGUSR2)
        deadline = time.monotonic() + 0.5
        while _reap(worker, ended) and worker not in ended and time.monotonic() < deadline:
            time.sleep(0.002)
    with contextlib.suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    kill_all(children)
    deadline = time.monotonic() + 5
    while _reap(worker, ended) and time.monotonic() < deadline:
        kill_all(descendants(os.getpid()))
        time.sleep(0.002)
    return status


def _reap(worker: int, ended: dict[int, int]) -> bool:
    """Collect dead children and note the worker's return code. Return whether any child lives."""
    while True:
        try:
            pid, status = os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            return False
        if pid == 0:
            return True
        if pid == worker:
            ended[pid] = os.waitstatus_to_exitcode(status)


def _read_crash_log(folder: Path) -> str:
    try:
        return (folder / CRASH_LOG).read_text("utf-8", "replace")
    except OSError:
        return ""


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _exit_with_coordinator(coordinator: int) -> None:
    """Stand in for the supervisor where there is no `fork`: exit when the coordinator does."""
    import psutil

    with contextlib.suppress(psutil.Error):
        psutil.Process(coordinator).wait()
    kill_all(descendants(os.getpid()))
    os._exit(1)
