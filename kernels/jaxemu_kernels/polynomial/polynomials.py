"""Products of orthonormal polynomials, one family an input, from their three-term recurrences."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import precise


@jax.custom_jvp
def _bounded(values: Array) -> Array:
    # Far outside the data a polynomial is meaningless, but its square should still not overflow.
    limit = float(jnp.finfo(values.dtype).max) ** 0.25
    return jnp.clip(values, -limit, limit)


@_bounded.defjvp
def _bounded_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    bounded = _bounded(primals[0])
    return bounded, jnp.where(bounded == primals[0], tangents[0], 0)


def univariate(points: Float[Array, "n d"], recurrence: Float[Array, "p 2 d"]) -> Float[Array, "p+1 d n"]:
    """Degrees 0 to p of every input, where `b[k] P[k+1] = (x - a[k]) P[k] - b[k-1] P[k-1]`.

    `recurrence[k]` holds `a[k]` and `b[k]`.
    """
    x = _bounded(points.T)

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        behind, current = state
        a, b = row[0, :, None], row[1, :, None]
        return (b * current, _bounded(((x - a) * current - behind) / b)), current

    # Each step gives out the degree it starts from, so one more, with any coefficients, gives the last.
    rows = jnp.concatenate([recurrence, jnp.ones((1, *recurrence.shape[1:]), recurrence.dtype)])
    return lax.scan(step, (jnp.zeros_like(x), jnp.ones_like(x)), rows)[1]


@jax.custom_jvp
def _rows(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds")


@_rows.defjvp
@precise
def _rows_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Reverse mode turns a gather into a scatter, which is several times slower than a small matrix product.
    (table, rows), change = primals, tangents[0]
    small = len(table) <= 256
    picked = jax.nn.one_hot(rows, len(table), dtype=table.dtype) @ change if small else change[rows]
    return _rows(table, rows), picked


def products(
    points: Float[Array, "n d"],
    recurrence: Float[Array, "p 2 d"],
    exponents: Float[Array, "terms d"],
    width: int,
) -> Float[Array, "terms n"]:
    """Each term at each point. No term has more than `width` inputs, so the cost does not grow with d."""
    dimension = points.shape[1]
    table = univariate(points, recurrence).reshape(-1, len(points))
    degrees = jnp.round(exponents).astype(jnp.int32)
    if width < dimension:
        degrees, columns = lax.top_k(degrees, width)
    else:
        columns = jnp.arange(dimension, dtype=jnp.int32)[None, :]
    rows = degrees * dimension + columns
    result = _rows(table, rows[:, 0])
    for factor in range(1, rows.shape[1]):
        result = _bounded(result * _rows(table, rows[:, factor]))
    return result
