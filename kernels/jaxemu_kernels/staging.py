"""How kernels are compiled: at full precision, on padded shapes, and in blocks of bounded memory."""

import contextvars
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_context

try:
    from jax.extend.core import get_opaque_trace_state
except ImportError:  # Before JAX 0.10.
    from jax.core import get_opaque_trace_state  # pyright: ignore[reportAttributeAccessIssue]

PyTree = Any
P = ParamSpec("P")
T = TypeVar("T")

# Names load at first use, so this module may be imported in the middle of a trace.
with eval_context():
    _NO_TRACE = get_opaque_trace_state()


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with full-precision matrix products, which a GPU does not give float32 by default.

    A hand-written derivative rule is traced later than its forward pass, so it needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def _platform() -> str:
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device) or jax.default_backend()  # noqa: TID251


def on_cpu() -> bool:
    """Whether JAX computes on the CPU. Every choice between the CPU and other devices asks here, in a kernel or not.

    Both branches must give the same results. Tests take the other one on the CPU, with `assert_same_off_cpu`.
    """
    return _platform() == "cpu"


def cores() -> int:
    """How many cores this process may use, which on a cluster's node is seldom all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1  # noqa: TID251


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator compiles these kernels in half the time; other devices ignore the option."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


class _CodeSpace:
    """Drops JAX's compiled code when there is too much of it, since JAX keeps all of it for good.

    A program takes some megabytes, and on a CPU up to hundreds of memory mappings. Linux usually allows a process
    65,530 of those, and it aborts when they run out.
    """

    MOST_PROGRAMS = 512

    programs = 0
    """How many kernels have been traced since code was last dropped, without those that other kernels call."""
    news = 0
    """How many programs have been traced or compiled since the last look, the caller's own included."""

    def hear(self, event: str, duration_secs: float, **kwargs: str | int) -> None:
        self.news += event.endswith("backend_compile_duration")

    def make_room(self) -> None:
        self.news = 0
        if self.programs >= self.MOST_PROGRAMS or _mappings_taken() > 0.75:
            self.drop()

    def drop(self) -> None:
        self.programs = 0
        jax.clear_caches()


def _mappings_taken() -> float:
    try:
        limit = min(int(Path("/proc/sys/vm/max_map_count").read_text()), 2**16)
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # Another system, with no such limit.
        return 0.0


code_space = _CodeSpace()
jax.monitoring.register_event_duration_secs_listener(code_space.hear)
_in_kernel = contextvars.ContextVar("in_kernel", default=False)


@functools.cache
def _outermost(function: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
    """Only the outermost jit may carry compiler options."""
    return jax.jit(function, static_argnames=static, compiler_options=_compiler_options())


def kernel(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` at full precision, with the named arguments static: `@kernel()`, `@kernel("degree")`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @precise
        @functools.wraps(function)
        def exact(*args: P.args, **kwargs: P.kwargs) -> T:
            # This runs only when JAX traces, and so also where the caller's own jit or grad will compile.
            if not _in_kernel.get():
                code_space.programs += 1
                code_space.news += 1
            outer = _in_kernel.set(True)
            try:
                return function(*args, **kwargs)
            finally:
                _in_kernel.reset(outer)

        nested = jax.jit(exact, static_argnames=static)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if code_space.news >= 16 and not _in_kernel.get():
                code_space.make_room()
            if get_opaque_trace_state() != _NO_TRACE:
                return nested(*args, **kwargs)
            return _outermost(exact, static)(*args, **kwargs)

        return call

    return decorate


def bucket(size: int, *, minimum: int = 8, steps: int = 4) -> int:
    """Round `size` up to one of `steps` sizes an octave, so that similar sizes share a compilation."""
    if size <= minimum:
        return minimum
    step = max((1 << ((size - 1).bit_length() - 1)) // steps, 1)
    return -(-size // step) * step


def map_together(function: Callable[[PyTree], PyTree], rows: PyTree, *, most: int | None = None) -> PyTree:
    """`lax.map`: a CPU takes the rows in turn, and another device at `most` so many at once."""
    count = len(jax.tree.leaves(rows)[0])
    batch = count if most is None else min(count, most)
    return lax.map(function, rows, batch_size=None if on_cpu() or batch < 2 else batch)


def map_blocks(function: Callable[[PyTree], PyTree], rows: PyTree, *, size: int, axis: int = 0) -> PyTree:
    """`function(rows)` for a function that treats each row alone, computed `size` rows at a time.

    `rows` is a pytree of arrays with a common first axis, which lies at `axis` in every result.
    Working memory is that of one block, in the backward pass too.
    """
    total = jax.tree.leaves(rows)[0].shape[0]
    if total <= size:
        return function(rows)
    count = -(-total // size)
    size = -(-total // count)

    def block(start: Array | int) -> PyTree:
        return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows))

    def step(index: Array, results: PyTree) -> PyTree:
        # The last block overlaps its neighbour, which saves padding the rows and copying the results.
        start = jnp.minimum(index * size, total - size)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, axis),
            results,
            jax.checkpoint(block, prevent_cse=False)(start),  # pyright: ignore[reportPrivateImportUsage]
        )

    empty = jax.tree.map(
        lambda a: jnp.zeros((*a.shape[:axis], total, *a.shape[axis + 1 :]), a.dtype),
        jax.eval_shape(block, 0),
    )
    return lax.fori_loop(0, count, step, empty)
