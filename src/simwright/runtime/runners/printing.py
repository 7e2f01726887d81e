"""Keeping a simulator's prints out of standard output, which is reserved for the result."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable


class PrintsToStderr:
    """Within it, Python, compiled code and child processes all print to standard error."""

    def __enter__(self) -> None:
        flush_prints()
        self._stream = sys.stdout
        self._descriptor = None
        sys.stdout = sys.stderr
        with contextlib.suppress(OSError):
            self._descriptor = os.dup(1)
            os.dup2(2, 1)

    def __exit__(self, *_: object) -> None:
        sys.stdout = self._stream
        flush_prints()
        if self._descriptor is not None:
            os.dup2(self._descriptor, 1)
            os.close(self._descriptor)


def flush_prints() -> None:
    """Write out what Python and the C library hold back for standard output."""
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
