"""File locks, which keep two processes from writing the same thing."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

from filelock import FileLock

# A lock is also held in passing: by whoever looks to see if it is free, and by a killed process
# until its last thread is gone. Only a holder who stays this long is taken to be at work.
MOMENT_SECONDS = 0.5


def claim(path: Path, wait: float = 0) -> AbstractContextManager[object]:
    """Take the lock, until the end of the `with` block that is given the result.

    Raises `TimeoutError` if another still has it after `wait` seconds, and after a moment at least.
    """
    lock = FileLock(os.fspath(path.absolute()))
    return lock.acquire(timeout=max(wait, MOMENT_SECONDS), poll_interval=0.01)
