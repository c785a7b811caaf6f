"""The array operations that the estimators of latent laws are written in.

Those estimators take milliseconds to run and seconds to compile. So each takes a `Backend`: `JAX` under a
trace or for a large sample on a GPU, and else one made of NumPy and SciPy. Both routes run the same code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxemu_kernels.staging import on_cpu

# An array of the backend in use.
Values = Any


class Backend(NamedTuple):
    xp: Any
    """A namespace like NumPy's."""
    erfc: Callable[[Values], Values]
    ndtri: Callable[[Values], Values]
    gammaln: Callable[[Values], Values]
    search: Callable[[Values, Values], Values]
    """Row by row, how many of the `(r, k)` knots lie at or below each of `(r, n)` points."""
    scan: Callable[..., Any]
    """As `lax.scan`, with one array out of each step."""
    map: Callable[[Callable[[Values], Values], Values], Values]
    """A function's results for each row, stacked."""


def _search(knots: Array, points: Array) -> Array:
    rows, size = knots.shape
    start = size * jnp.arange(rows, dtype=jnp.int32)[:, None]
    levels = size.bit_length()

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        trial = jnp.minimum(count + step, size)
        knot = knots.ravel().at[start + trial - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(knot <= points, trial, count), None

    steps = jnp.asarray([1 << level for level in reversed(range(levels))], jnp.int32)
    return lax.scan(halve, jnp.zeros(points.shape, jnp.int32), steps, unroll=not on_cpu())[0]


def _scan(step: Callable[..., Any], state: Any, rows: Any) -> Any:
    return lax.scan(jax.checkpoint(step, prevent_cse=False), state, rows)  # pyright: ignore[reportPrivateImportUsage]


def _map(function: Callable[[Array], Array], rows: Array) -> Array:
    # A kernel density takes 128 numbers for each value of a row.
    batch = None if on_cpu() else max(min(2**19 // rows.shape[1], len(rows)), 1)
    return lax.map(jax.checkpoint(function, prevent_cse=False), rows, batch_size=batch)  # pyright: ignore[reportPrivateImportUsage]


JAX = Backend(jnp, lax.erfc, special.ndtri, special.gammaln, _search, _scan, _map)
