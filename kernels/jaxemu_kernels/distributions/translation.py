"""An increasing map of a normal score, and what it does to correlations (Grigoriu's translation fields)."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxemu_kernels import safe

TERMS = 40
_POINTS = 257


def even_cubic(position: Float[Array, "*shape"], table: Float[Array, "2 m"]) -> Float[Array, "*shape"]:
    """The cubic Hermite interpolant of values and slopes at 0, 1, ..., continued along its end slopes."""
    last = table.shape[1] - 1
    inside = jnp.where(position < 0, 0, jnp.where(position > last, last, position))
    left = jnp.minimum(jnp.floor(inside), last - 1)
    t, i = inside - left, left.astype(jnp.int32)
    start, rise, before, after = table[0, i], table[0, i + 1] - table[0, i], table[1, i], table[1, i + 1]
    curve = start + t * (before + t * (3 * rise - 2 * before - after + t * (before + after - 2 * rise)))
    return curve + (position - inside) * jnp.where(position < 0, before, after)


def invert_cubic(value: Float[Array, "*shape"], table: Float[Array, "2 m"]) -> Float[Array, "*shape"]:
    """The position at which an increasing `even_cubic` has this value, at most a table's length outside."""
    size = table.shape[1]
    position = lax.stop_gradient(jnp.interp(value, table[0], jnp.arange(size, dtype=table.dtype)))

    def newton(_: Array, position: Array) -> Array:
        reached, slope = jax.jvp(lambda p: even_cubic(p, table), (position,), (jnp.ones_like(position),))
        usable = jnp.abs(value - reached) < size * slope
        step = jnp.where(usable, (value - reached) / jnp.where(usable, slope, 1), 0)
        return position + step

    position = lax.fori_loop(0, 3, newton, position)
    beyond = jnp.where(value <= table[0, 0] - size * table[1, 0], -size, position)
    return jnp.where(value >= table[0, -1] + size * table[1, -1], 2 * size, beyond)


def scores(dtype: DTypeLike) -> Float[Array, " q"]:
    """The normal scores at which `hermite` wants a map's values."""
    return jnp.linspace(-12, 12, _POINTS, dtype=dtype)


def hermite(
    values: Float[Array, "n q"],
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, "n k"]]:
    """The mean, the variance and the coefficients of the orthonormal Hermite polynomials from degree 1."""
    z = scores(values.dtype)
    weights = jax.nn.softmax(-(z**2) / 2)

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        following = (z * pair[1] - jnp.sqrt(k) * pair[0]) / jnp.sqrt(k + 1)
        return (pair[1], following), following

    rows = lax.scan(step, (jnp.zeros_like(z), weights), jnp.arange(TERMS, dtype=z.dtype))[1]
    mean = values @ weights
    deviations = values - mean[:, None]
    return mean, deviations**2 @ weights, deviations @ rows.T


def mapped_covariance(
    left: Float[Array, "n k"], right: Float[Array, "m k"], correlation: Float[Array, "n m"]
) -> Float[Array, "n m"]:
    """The covariance of maps with these Hermite coefficients, whose scores have this correlation (Mehler)."""

    def horner(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return (total + pair[0][:, None] * pair[1][None, :]) * correlation, None

    return lax.scan(horner, jnp.zeros_like(correlation), (left.T, right.T), reverse=True)[0]


def score_correlations(coefficients: Float[Array, " k"]) -> tuple[Float[Array, ""], Float[Array, "2 m"]]:
    """The lowest correlation that a map allows, and the table of the scores' correlation from there to 1."""
    row = (coefficients / jnp.linalg.norm(coefficients))[None, :]

    def forward(rho: Array) -> tuple[Array, Array]:
        rows = jnp.broadcast_to(row, (len(rho), row.shape[1]))
        return jax.jvp(lambda r: mapped_covariance(row, rows, r[None, :])[0], (rho,), (jnp.ones_like(rho),))

    grid = jnp.linspace(-1, 1, 1025, dtype=row.dtype)
    curve = forward(grid)[0]
    targets = curve[0] + (1 - curve[0]) * (grid + 1) / 2

    def newton(_: Array, rho: Array) -> Array:
        value, slope = forward(rho)
        return rho + (targets - value) / jnp.maximum(slope, 1e-3)

    rho = lax.fori_loop(0, 2, newton, lax.stop_gradient(jnp.interp(targets, lax.cummax(curve), grid)))
    slopes = safe.divide(targets[1] - targets[0], jnp.maximum(forward(rho)[1], 1e-3))
    return curve[0], jnp.stack([rho, slopes])
