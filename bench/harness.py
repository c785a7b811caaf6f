"""What a benchmark job uses: its setting, a timer, and the rows that it reports."""

import dataclasses
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclasses.dataclass(frozen=True)
class Setting:
    """`quick` asks for tiny sizes, only to prove that the job runs.

    `scale` multiplies the job's main size. Above 1, a job times jaxemu alone.
    """

    quick: bool = False
    scale: int = 1


@dataclasses.dataclass(frozen=True)
class Timing:
    """Seconds for the first call, the part of it spent compiling, and the best later call."""

    cold: float
    compiling: float
    warm: float
    peak_mib: float
    """The most memory that the process has held so far, so time jaxemu before importing its rival."""
    result: Any = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True)
class Row:
    """One line of the table. `target` is the ratio aimed for, in words; `errors` are ours and the rival's."""

    job: str
    ours: Timing | None = None
    rival: str = ""
    theirs: Timing | None = None
    target: str = ""
    errors: str = ""


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    """`function(*arguments)` in float64, in a process that has compiled nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_float64) as pool:
        return pool.submit(function, *arguments).result()


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def timed(function: Callable[[], Any], *, repeats: int = 3) -> Timing:
    """Time `function` cold, and then warm `repeats` times. With no repeats the cold time stands for both."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        return time.perf_counter() - start, result

    jax.monitoring.register_event_time_span_listener(listen)
    cold, result = once()
    jax.monitoring.unregister_event_time_span_listener(listen)
    warm = min((once()[0] for _ in range(repeats)), default=cold)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Timing(cold, _covered(spans), warm, peak, result)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of the spans: tracing nests, so a sum would count some time twice."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
