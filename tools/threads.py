"""Keeps our own numerical work on one thread, and leaves the simulator's as the user set it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@contextmanager
def single_threaded() -> Iterator[None]:
    """Our matrices are too small to gain from threads, and sums then round alike on any machine."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The same for NumPy and SciPy."""
    with _pools().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Both at once, for work that goes back and forth between torch and NumPy."""
    with single_threaded(), one_blas_thread():
        yield


@cache
def _pools() -> Any:
    # SciPy has a library of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
