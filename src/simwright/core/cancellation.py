"""Stops work that runs beside its caller, and so cannot be stopped by Ctrl-C.

A graph that is streamed, awaited or batched works on a thread while the rest of the user's program
goes on. Such work has a *stop signal*, which it checks wherever nothing paid for would be lost. It
must also leave alone what the whole process shares, such as standard output.
"""

import threading
from contextvars import ContextVar

STOP_SIGNAL: ContextVar[threading.Event | None] = ContextVar("simwright_stop", default=None)


class Cancelled(BaseException):
    """The caller no longer wants the work. Like Ctrl-C, this passes any `except Exception`."""


def runs_beside_caller() -> bool:
    """Return whether the rest of the user's program may be running at the same time."""
    return STOP_SIGNAL.get() is not None


def raise_if_cancelled() -> None:
    """Raise `Cancelled` if the current work has been told to stop."""
    if (signal := STOP_SIGNAL.get()) is not None and signal.is_set():
        raise Cancelled
