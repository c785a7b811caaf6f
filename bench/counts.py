"""What would hold up a GPU, counted on any device: waits for results, loop steps in sequence, and compilations.

with off_cpu():
    fit()                   # compiles
    with waits() as count:
        fit()
print(count.waits, count.copies)
"""

import contextlib
import ctypes
import dataclasses
import functools
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxemu_kernels import staging

# Part of the key of every cache of JAX's, so that the two kinds of branch never share a trace or a program.
_branches = jax.make_user_context(None)


@contextlib.contextmanager
def off_cpu(*, retrace: bool = True) -> Iterator[set[str]]:
    """In this thread `on_cpu()` is false. The set gains each `"folder.module.function"` that asks.

    Kernels are traced anew in each block, so that they do ask. Without `retrace`, such blocks share their traces.
    """
    asked: set[str] = set()
    actual = staging._platform

    def platform() -> str:
        if _branches.value is None:
            return actual()
        caller = sys._getframe(2)
        while caller.f_globals["__name__"].startswith(
            ("jaxtyping", "beartype")
        ):  # They wrap `on_cpu` in tests.
            caller = caller.f_back
        module = caller.f_globals["__name__"].split(".")[-2:]
        asked.add(".".join([*module, caller.f_code.co_qualname.partition(".<locals>")[0]]))
        return "gpu"

    with mock.patch.object(staging, "_platform", platform), _branches(object() if retrace else "shared"):
        yield asked


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gains the name of each function that XLA compiles inside the block."""
    names: list[str] = []

    def listen(event: str, _duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Waits:
    places: list[str] = dataclasses.field(default_factory=list)
    """The library's innermost two lines at each wait, or the caller's."""
    copies: int = 0
    """How many arrays came to the host."""

    @property
    def waits(self) -> int:
        """How often the host asked for a result of work that it had queued since it last waited."""
        return len(self.places)


@contextlib.contextmanager
def waits() -> Iterator[Waits]:
    """Count the waits on the device inside the block, in every thread.

    To read an array, or to block on it, is to wait, unless the array existed at the last wait: a device works
    through its queue in order, so several results that are read together leave it idle once.
    """
    count, lock = Waits(), threading.Lock()
    ready: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()
    copied: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()
    kind = type(jax.device_put(np.zeros(1)))
    value, block, block_all = kind._value, kind.block_until_ready, jax.block_until_ready

    def wait(array: jax.Array) -> None:
        with lock:
            if id(array) not in ready:
                count.places.append(_place())
                ready.update({id(other): other for other in (array, *jax.live_arrays())})

    def read(array: jax.Array) -> np.ndarray:
        wait(array)
        count.copies += id(array) not in copied  # An array keeps its copy.
        copied[id(array)] = array
        return value.fget(array)

    def blocking(array: jax.Array) -> jax.Array:
        wait(array)
        return block(array)

    def blocking_all(tree: Any) -> Any:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, kind):
                wait(leaf)
        return block_all(tree)

    with (
        mock.patch.object(kind, "_value", property(read)),
        mock.patch.object(kind, "block_until_ready", blocking),
        mock.patch.object(jax, "block_until_ready", blocking_all),
        _without_buffers(kind),
    ):
        yield count


def _place() -> str:
    frame, lines = sys._getframe(), []
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and not module.startswith(("jax.", "numpy.", "jaxemu._staging.tracing")):
            lines.append(f"{module}:{frame.f_lineno}")
    return " < ".join([line for line in lines if line.startswith("jaxemu")][:2] or lines[:1])


@contextlib.contextmanager
def _without_buffers(kind: type) -> Iterator[None]:
    """Switch off the buffer protocol, by which NumPy reads a CPU's arrays unseen. A GPU's arrays have none.

    Python 3.11 has no `__buffer__` to replace, so this empties the slot in the type's C structure.
    """
    get_slot = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)
    get_buffer = get_slot(("PyType_GetSlot", ctypes.pythonapi))(kind, 1)
    tp_as_buffer = ctypes.c_void_p.from_address(
        id(kind) + object.__basicsize__ + 18 * ctypes.sizeof(ctypes.c_void_p)
    )
    slot = ctypes.c_void_p.from_address(tp_as_buffer.value)
    if slot.value != get_buffer:
        raise RuntimeError("this Python lays out its types in another way, so waits cannot be counted")
    slot.value = None
    try:
        yield
    finally:
        slot.value = get_buffer


@dataclasses.dataclass
class Steps:
    by_kernel: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def steps(self) -> int:
        return sum(self.by_kernel.values())


@contextlib.contextmanager
def loop_steps() -> Iterator[Steps]:
    """Count the steps of every `scan`, `map`, `fori_loop` and `while_loop` that kernels run inside the block.

    Steps of inner loops count too, and a batched loop counts once. Each kernel is compiled again with a counter in
    its loops, so count nothing else in the same block.
    """
    count, lock = Steps(), threading.Lock()

    @functools.cache
    def outermost(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
        def add(steps: int) -> None:
            name = f"{function.__module__}.{function.__name__}"
            with lock:
                count.by_kernel[name] = count.by_kernel.get(name, 0) + steps

        @functools.wraps(function)
        def counted(*args: Any, **kwargs: Any) -> Any:
            program, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
            return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_counting(program, add))())

        return jax.jit(counted, static_argnames=static)

    with mock.patch.object(staging, "_outermost", outermost):
        yield count
        jax.effects_barrier()


def _counting(program: Any, add: Callable[[int], None], steps: int = 0) -> Any:
    """The program with `add(steps)` at its start, and the like in all its loops. What is no program is kept."""
    if isinstance(program, tuple):
        parts = [_counting(part, add) for part in program]
        if all(new is old for new, old in zip(parts, program, strict=True)):
            return program
        return getattr(program, "_make", tuple)(parts)
    if not hasattr(program, "eqns"):
        return program
    jaxpr = getattr(program, "jaxpr", program)

    def calls(steps: int) -> list[Any]:
        return list(jax.make_jaxpr(lambda: jax.debug.callback(lambda: add(steps)))().eqns) if steps else []

    equations = calls(steps)
    for equation in jaxpr.eqns:
        params = {
            name: _counting(value, add, int(name == "body_jaxpr")) for name, value in equation.params.items()
        }
        if equation.primitive.name == "scan":
            equations += calls(params["length"])
        if any(params[name] is not value for name, value in equation.params.items()):
            equation = equation.replace(params=params, effects=equation.effects | calls(1)[0].effects)
        equations.append(equation)
    if list(map(id, equations)) == list(map(id, jaxpr.eqns)):
        return program
    counting = jaxpr.replace(eqns=equations, effects=jaxpr.effects | calls(1)[0].effects)
    return counting if jaxpr is program else program.replace(jaxpr=counting)
