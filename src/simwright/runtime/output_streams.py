"""Keeps a simulator's prints out of standard output, and API keys out of what it prints.

Standard output is reserved for the result, so prints go to standard error, whether they come from
Python, compiled code or a child process.

While any key is known, standard error is a pipe to a small process that redacts it. A thread would
not work: compiled code that holds the GIL would block for ever on a full pipe, and a crash would
lose its last message.
"""

import atexit
import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import IO, Any, BinaryIO, TextIO, cast

from simwright.core import redaction
from simwright.core.cancellation import runs_beside_caller
from simwright.core.shared_context import SharedContext


class _RoutedStdout:
    """Stands for `sys.stdout`, and is standard error only to code that is within the diversion."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        if name == "_stream":
            raise AttributeError(name)  # As when it is being copied or unpickled.
        is_diverted = _DIVERTED.get() or _DESCRIPTOR_DIVERSION.users
        return getattr(sys.stderr if is_diverted and sys.stderr is not self else self._stream, name)


@contextlib.contextmanager
def _routing_stdout() -> Iterator[None]:
    # `print` keeps no reference to the stream that it is writing to, so each must outlive its use.
    stream = sys.stdout
    if stream is not None and (not _routers or _routers[-1]._stream is not stream):
        _routers.append(_RoutedStdout(stream))
    with redacting_output():
        sys.stdout = cast(TextIO, _routers[-1]) if stream else sys.stderr
        try:
            yield
        finally:
            sys.stdout = stream


@contextlib.contextmanager
def _diverting_descriptor() -> Iterator[None]:
    descriptor = None
    with contextlib.suppress(OSError):
        descriptor = os.dup(1)
        os.dup2(2, 1)
    try:
        yield
    finally:
        flush_prints()
        if descriptor is not None:
            os.dup2(descriptor, 1)
            os.close(descriptor)


_routers: deque[_RoutedStdout] = deque(maxlen=8)
_DIVERTED: ContextVar[bool] = ContextVar("simwright_diverted", default=False)
_STREAM_ROUTING = SharedContext(_routing_stdout)
_DESCRIPTOR_DIVERSION = SharedContext(_diverting_descriptor)


class PrintsToStderr:
    """A context in which Python, compiled code and child processes print to stderr, redacted.

    Several threads may be within one. If the caller's program runs at the same time, its own prints
    must stay where they are, so only what Python prints from this context is diverted.
    """

    def __enter__(self) -> None:
        self._whole_process = not runs_beside_caller()
        if self._whole_process:
            flush_prints()
        self._was_diverted = _DIVERTED.get()
        _DIVERTED.set(True)
        _STREAM_ROUTING.__enter__()
        if self._whole_process:
            _DESCRIPTOR_DIVERSION.__enter__()

    def __exit__(self, *_: object) -> None:
        if self._whole_process:
            _DESCRIPTOR_DIVERSION.__exit__()
        _STREAM_ROUTING.__exit__()
        _DIVERTED.set(self._was_diverted)


def private_streams() -> tuple[BinaryIO, BinaryIO]:
    """Take over standard input and output for good, and return them.

    Other code then reads an empty input. What it prints, or has buffered, goes to standard error.
    """
    reading, writing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return reading, writing


def flush_prints() -> None:
    """Flush Python's and the C library's buffers of standard output."""
    try:
        if sys.__stdout__ is not None:
            sys.__stdout__.flush()
    except (OSError, ValueError):
        pass
    if flush := _c_flush():
        flush(None)


@functools.cache
def _c_flush() -> Callable[[None], int] | None:
    return ctypes.PyDLL(None).fflush if os.name == "posix" else None


# Names the filter's pipe, so that a process whose standard error it already is starts no other.
_FILTERED_PIPE = "SIMWRIGHT_FILTERED_PIPE"


class _RedactingProcess:
    """A process that copies its input to the current standard error, without the keys."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", redaction.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            # Shield it from the terminal's Ctrl-C. It ends when its pipe is closed.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._pipe = cast(IO[bytes], self._process.stdin)
        self._acknowledgements = cast(IO[bytes], self._process.stdout)
        self.descriptor = self._pipe.fileno()
        os.environ[_FILTERED_PIPE] = _identity(self.descriptor)
        threading.Thread(target=self._process.wait, daemon=True).start()
        atexit.register(self.close)

    def flush(self) -> None:
        """Wait until all that was sent has been written."""
        with contextlib.suppress(OSError, ValueError):
            self._pipe.write(redaction.FLUSH_MARK)
            self._acknowledgements.read(1)

    def close(self) -> None:
        """Let the process end, once the workers that share its pipe have ended too."""
        self.flush()
        self._pipe.close()
        self._acknowledgements.close()


class _RedactedStream:
    """Redacts a `sys.stderr` that is not the process's standard error, as in a notebook."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(redaction.redact(text))
        return len(text)

    def writelines(self, lines: list[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


# The one running filter, under the keys and the destination that it was started for.
_running: dict[tuple[str, ...], _RedactingProcess] = {}
_starting = threading.Lock()


def redacted_stderr() -> int | None:
    """Return the `stderr` to give a child process, or None if it can safely inherit ours."""
    running = _running_filter(redaction.known_keys())
    return running.descriptor if running else None


@contextlib.contextmanager
def redacting_output() -> Iterator[None]:
    """Redact keys from everything that is written to standard error within this context."""
    with contextlib.ExitStack() as stack:
        keys = redaction.known_keys()
        if running := _running_filter(keys):
            stack.callback(running.flush)
            stack.callback(os.close, original := os.dup(2))
            stack.callback(os.dup2, original, 2)
            stack.callback(sys.stderr.flush)
            os.dup2(running.descriptor, 2)
        if keys and sys.stderr is not sys.__stderr__:
            stream = cast(TextIO, _RedactedStream(sys.stderr))
            stack.enter_context(contextlib.redirect_stderr(stream))
        yield


@contextlib.contextmanager
def terminal_stream() -> Iterator[TextIO | None]:
    """Yield a copy of standard error that bypasses the filter, or None if it is no terminal."""
    if (stderr := sys.__stderr__) is None or sys.stderr is not stderr or not os.isatty(2):
        yield None
        return
    with os.fdopen(os.dup(2), "w", encoding=stderr.encoding, errors="replace") as stream:
        yield stream


def _running_filter(keys: list[str]) -> _RedactingProcess | None:
    """Return the filter for these keys, started if need be, or None if no filter is needed."""
    if not keys or sys.__stderr__ is None:
        return None
    if (destination := _identity(2)) == os.environ.get(_FILTERED_PIPE):
        return None
    with _starting:
        if (configuration := (destination, *keys)) not in _running:
            while _running:
                _running.popitem()[1].close()
            _running[configuration] = _RedactingProcess()
        return _running[configuration]


def _identity(descriptor: int) -> str:
    status = os.fstat(descriptor)
    return f"{status.st_dev}:{status.st_ino}"


# A forked child must not wait for acknowledgements that are meant for its parent.
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_running.clear)
