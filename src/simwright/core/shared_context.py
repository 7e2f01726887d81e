"""Lets runs on several threads share a change to the whole process, such as a thread limit."""

import contextlib
import threading
from collections.abc import Callable


class SharedContext:
    """A context that the first thread to come opens, and that the last to leave closes."""

    def __init__(self, opener: Callable[[], contextlib.AbstractContextManager[object]]) -> None:
        self._opener, self._lock, self.users = opener, threading.Lock(), 0
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self.users:
                self._stack.enter_context(self._opener())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self.users -= 1
            if not self.users:
                self._stack.close()
