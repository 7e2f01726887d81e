"""Keeps a calibration's NumPy work on one thread too, so that it rounds alike on any machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from simwright.tools.threads import single_threaded


@contextmanager
def one_thread() -> Iterator[None]:
    """The simulator is never called inside this, so it keeps the threads that the user set."""
    with single_threaded(), _pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
