"""Independent parts of a job, each a call of one compiled kernel, on all the cores of a CPU."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxemu_kernels.staging import cores, on_cpu

from .tracing import float_type

A = TypeVar("A")
T = TypeVar("T")


def in_parallel(function: Callable[[A], T], parts: Sequence[A]) -> list[T]:
    """`function` of each part, with its arrays on the host. Nothing may be traced.

    XLA runs a loop on one core of a CPU, so each core gets a thread. Another device gets all the parts in its queue.
    `function` must not factorise a batch of matrices. XLA shares such a batch among its own threads and waits for
    them in one of those threads, so as many batches at once as there are cores wait for ever.
    """
    if not on_cpu() or len(parts) < 2:
        return jax.device_get([function(part) for part in parts])
    # A caller's settings may hold in its thread only.
    x64, device = float_type().itemsize == 8, jax.devices("cpu")[0]

    def run(part: A) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.device_get(function(part))

    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(run, parts))
