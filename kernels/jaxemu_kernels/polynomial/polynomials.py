"""Products of orthonormal polynomials, one family an input, from their three-term recurrences."""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxemu_kernels.staging import precise


def _limit(values: Array) -> float:
    """Far outside the data a polynomial is meaningless, but its square should still not overflow."""
    return float(jnp.finfo(values.dtype).max) ** 0.25


@jax.custom_jvp
def _bounded(values: Array) -> Array:
    return jnp.clip(values, -_limit(values), _limit(values))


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


def _factors(exponents: Array, width: int) -> tuple[Array, Array]:
    """For each of a term's `width` factors, its row in the flattened table of `univariate`, and its input."""
    degrees, dimension = jnp.round(exponents).astype(jnp.int32), exponents.shape[1]
    if width < dimension:
        degrees, columns = lax.top_k(degrees, width)
    else:
        columns = jnp.arange(dimension, dtype=jnp.int32)[None, :]
    return (degrees * dimension + columns).T, columns.T


def plain_products(points: Array, recurrence: Array, exponents: Array, width: int) -> Array:
    """`products`, with the derivative that JAX works out."""
    table, rows = univariate(points, recurrence).reshape(-1, len(points)), _factors(exponents, width)[0]
    return functools.reduce(_times, (_rows(table, row) for row in rows))


def _times(first: Array, second: Array) -> Array:
    return _bounded(first * second)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def products(
    points: Float[Array, "n d"],
    recurrence: Float[Array, "p 2 d"],
    exponents: Float[Array, "terms d"],
    width: int,
) -> Float[Array, "terms n"]:
    """Each term at each point. No term has more than `width` inputs, so the cost does not grow with d."""
    return plain_products(points, recurrence, exponents, width)


@functools.partial(products.defjvp, symbolic_zeros=True)
@precise
def _products_jvp(
    width: int, primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    # The slopes in the points are tabulated like the values, so that reverse mode need not run the recurrence back.
    (points, recurrence, exponents), (moved, changed, _) = primals, tangents
    tables = jax.jvp(lambda points: univariate(points, recurrence), (points,), (jnp.ones_like(points),))
    table, slopes = (part.reshape(-1, len(points)) for part in tables)
    rows, columns = _factors(exponents, width)
    factors = [_rows(table, row) for row in rows]
    before = list(itertools.accumulate(factors, _times, initial=jnp.ones_like(factors[0])))
    result, change = before[-1], jnp.zeros_like(factors[0])
    if not isinstance(moved, SymbolicZero):
        after = (jnp.abs(result) < _limit(result)).astype(result.dtype)
        for k in reversed(range(len(rows))):
            step = _rows(moved.T, columns[k]) if width < points.shape[1] else moved.T[k][None]
            change, after = (
                change + before[k] * _rows(slopes, rows[k]) * after * step,
                _times(after, factors[k]),
            )
    if not isinstance(changed, SymbolicZero):
        change += jax.jvp(lambda r: plain_products(points, r, exponents, width), (recurrence,), (changed,))[1]
    return result, change
