"""Products of orthonormal polynomials, one family an input, from their three-term recurrences."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def _bounded(values: Array) -> Array:
    # Far outside the data a polynomial is meaningless, but its square should still not overflow.
    limit = float(jnp.finfo(values.dtype).max) ** 0.25
    return jnp.clip(values, -limit, limit)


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
    result = table.at[rows[:, 0]].get(mode="promise_in_bounds")
    for factor in range(1, rows.shape[1]):
        result = _bounded(result * table.at[rows[:, factor]].get(mode="promise_in_bounds"))
    return result
