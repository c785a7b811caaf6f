"""Keep the host's BLAS to one thread through a run of small factorisations."""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from .tracing import is_traced

T = TypeVar("T")

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module(
        "scipy.linalg"
    )  # XLA calls SciPy's copy of LAPACK, which must be loaded to be found.
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Inside, BLAS and LAPACK use one thread. The last caller to leave restores the number.

    NumPy, SciPy and XLA each have a pool, and BLAS threads spin for a while after each call. Where small steps
    alternate between the pools, that takes the cores from the next step and doubles the time.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def with_one_blas_thread(compute: Callable[[], T]) -> T:
    """`compute()`, whose kernels run to their end inside `one_blas_thread`."""
    with one_blas_thread():
        result = compute()
        return result if is_traced(result) else jax.block_until_ready(result)
