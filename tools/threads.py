"""Limits Simwright's numerical work to one thread, and leaves the simulator's setting alone.

The matrices are too small to gain from threads, and with one thread the rounding of a sum does not
depend on the number of cores.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from simwright.core.shared_context import SharedContext


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit torch to one thread."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit NumPy and SciPy to one thread."""
    with _BLAS_LIMIT:
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch, NumPy and SciPy to one thread."""
    with one_torch_thread(), one_blas_thread():
        yield


@cache
def _pools() -> Any:
    # SciPy bundles a separate BLAS, which the controller finds only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# The limit holds for the whole process, so one run must not lift it while another needs it.
_BLAS_LIMIT = SharedContext(lambda: _pools().limit(limits=1, user_api="blas"))
