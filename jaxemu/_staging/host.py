"""Estimators that run where their samples are: in NumPy on the host, without compiling, or compiled on the device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxemu._staging.tracing import Data, to_device
from jaxemu_kernels.distributions.backend import JAX, Backend
from jaxemu_kernels.linalg.qr import qr as _device_qr
from jaxemu_kernels.staging import kernel, on_cpu

# The host fits a law to fewer values than this in under a second. To compile the fit takes ten seconds or more.
DEVICE_VALUES = 2**17


def _search(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([row.searchsorted(at, "right") for row, at in zip(knots, points, strict=True)])


def _scan(step: Callable[..., Any], state: Any, rows: Any) -> tuple[Any, np.ndarray]:
    results = []
    for row in zip(*rows, strict=True) if isinstance(rows, tuple) else rows:
        state, result = step(state, row)
        results.append(result)
    return state, np.stack(results)


def _map(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.stack([function(row) for row in rows])


@functools.cache
def host() -> Backend:
    from scipy import special

    return Backend(np, special.erfc, special.ndtri, special.gammaln, _search, _scan, _map)


def placed(samples: Data) -> Data:
    """`samples` on the device if it is no CPU and they are many enough to repay compiling; else where they are."""
    return to_device(samples) if samples.size >= DEVICE_VALUES and not on_cpu() else samples


def run(function: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
    """`function(backend, *arrays, **static)`: compiled if any array is JAX's, traced or not, and else in NumPy."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)):
        return _compiled(function, tuple(static.items()), jax.tree.map(to_device, arrays))
    return function(host(), *arrays, **static)


def qr(matrix: Data) -> tuple[Data, Data]:
    """The reduced QR factors, in NumPy for a NumPy matrix."""
    return np.linalg.qr(matrix) if isinstance(matrix, np.ndarray) else _device_qr(matrix)


@kernel("function", "static")
def _compiled(
    function: Callable[..., Any], static: tuple[tuple[str, Any], ...], arrays: tuple[Any, ...]
) -> Any:
    return function(JAX, *arrays, **dict(static))
