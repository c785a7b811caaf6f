"""The NumPy backend, on which the estimators run without compiling when the samples are known."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxemu._staging.tracing import is_traced, to_device
from jaxemu_kernels.distributions.backend import JAX, Backend
from jaxemu_kernels.staging import kernel


def _search(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([row.searchsorted(at, "right") for row, at in zip(knots, points, strict=True)])


def _scan(step: Callable[..., Any], state: Any, rows: Any) -> tuple[Any, np.ndarray]:
    results = []
    for row in zip(*rows, strict=True) if isinstance(rows, tuple) else rows:
        state, result = step(state, row)
        results.append(result)
    return state, np.stack(results)


@functools.cache
def host() -> Backend:
    from scipy import special

    return Backend(np, special.erfc, special.ndtri, special.gammaln, _search, _scan)


def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`function(backend, *arrays, **static)`: compiled if any array is traced, and else in NumPy float64."""
    if is_traced(arrays):
        return _compiled(function, tuple(static.items()), jax.tree.map(to_device, arrays))
    return function(host(), *arrays, **static)


@kernel("function", "static")
def _compiled(
    function: Callable[..., Any], static: tuple[tuple[str, Any], ...], arrays: tuple[Any, ...]
) -> Any:
    return function(JAX, *arrays, **dict(static))
