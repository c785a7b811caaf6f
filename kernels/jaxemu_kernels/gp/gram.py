"""Correlation matrices and their hand-written pullbacks, with compile time flat in the inputs.

Points come as `(n, d)`, already divided by their lengthscales. An infinite `nu` is the Gaussian correlation.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import on_cpu, precise

from . import correlation

_GROUP = 16


def _fold(
    step: Callable[[Array, list[Array]], Array], start: float, a: Float[Array, "n d"], b: Float[Array, "m d"]
) -> Float[Array, "n m"]:
    """Accumulate `step(total, gaps)` over groups of inputs, each group in one fused pass."""
    dimension = a.shape[1]
    groups = -(-dimension // _GROUP)
    width = -(-dimension // groups)

    def grouped(points: Array) -> Array:
        return jnp.pad(points.T, ((0, groups * width - dimension), (0, 0))).reshape(groups, width, -1)

    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return step(total, [group[0][i][:, None] - group[1][i][None, :] for i in range(width)]), None

    # The barrier makes the transposes real, so that the fused pass reads each input contiguously.
    first, second = lax.optimization_barrier((grouped(a), grouped(b)))
    total = jnp.full((len(a), len(b)), start, a.dtype)
    if groups == 1:
        return add(total, (first[0], second[0]))[0]
    return lax.scan(jax.checkpoint(add, prevent_cse=False), total, (first, second))[0]  # pyright: ignore[reportPrivateImportUsage]


def matern(
    a: Float[Array, "n d"], b: Float[Array, "m d"], nu: float, separable: bool
) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """The correlations, and the factor that their derivatives in every log lengthscale share."""
    if separable:
        value = _fold(lambda total, gaps: total * correlation.separable_matern(gaps, nu), 1.0, a, b)
        return value, value
    square = _fold(lambda total, gaps: total + correlation.total([gap**2 for gap in gaps]), 0.0, a, b)
    return jax.jvp(lambda s: correlation.matern(s, nu), (square,), (jnp.full_like(square, -2),))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def smooth_matern(a: Float[Array, "n d"], b: Float[Array, "m d"], nu: float, separable: bool) -> Array:
    """`matern`'s correlations, whose gradient keeps no matrix for each input.

    For a closed form above order 1, and points centred near zero: the rule subtracts products of coordinates.
    """
    return matern(a, b, nu, separable)[0]


@smooth_matern.defjvp
@precise
def _smooth_matern_jvp(
    nu: float, separable: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    value, shared = matern(a, b, nu, separable)
    if not separable:
        # The sum over inputs of (b - a)(da - db) expands into matrix products.
        first = jnp.concatenate([da, -(a * da).sum(axis=1, keepdims=True)], axis=1)
        second = jnp.concatenate([db, -(b * db).sum(axis=1, keepdims=True)], axis=1)
        a, b = (jnp.pad(points, ((0, 0), (0, 1)), constant_values=1) for points in (a, b))
        return value, shared * (first @ b.T + a @ second.T)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def add(total: Array, columns: tuple[Array, ...]) -> tuple[Array, None]:
        a, b, da, db = columns
        slope = correlation.separable_slope(a[:, None] - b[None, :], nu)
        return total + slope * (da[:, None] - db[None, :]), None

    def linear(da: Array, db: Array) -> Array:
        return lax.scan(add, jnp.zeros_like(value), (a.T, b.T, da.T, db.T))[0]

    # This is `linear(da, db)`, but JAX 0.9 can transpose only a loop that it has itself differentiated.
    return value, shared * jax.jvp(linear, (jnp.zeros_like(a), jnp.zeros_like(b)), (da, db))[1]


def matern_pullback(
    points: Float[Array, "n d"], weighted: Float[Array, "n n"], nu: float, separable: bool
) -> Float[Array, " d"]:
    """The gradient of sum(W * correlations) in the log lengthscales, from W times `matern`'s factor."""
    if not separable and nu > 1:
        # The squared gaps expand into one matrix product. A rougher factor is unbounded between close points,
        # where this would cancel; the diagonal would only add rounding.
        apart = jnp.where(jnp.eye(len(points), dtype=bool), 0, weighted)
        sums = apart @ jnp.concatenate([points, points**2, jnp.ones_like(points[:, :1])], axis=1)
        linear, squares, totals = jnp.split(sums, [points.shape[1], 2 * points.shape[1]], axis=1)
        return (points**2 * totals - 2 * points * linear + squares).sum(axis=0)

    def term(gap: Array, _: Array) -> tuple[Array]:
        return (-gap * correlation.separable_slope(gap, nu) if separable else gap**2,)

    return _pair_sums(term, points, points[0], weighted)[0]


def power_pullback(
    points: Float[Array, "n d"], weighted: Float[Array, "n n"], powers: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The same for the power exponential, from W times the correlations, and the gradient in the powers."""

    def terms(gap: Array, power: Array) -> tuple[Array, Array]:
        logs = correlation.log(jnp.abs(jnp.where(gap == 0, 1, gap)))
        size = jnp.where(gap == 0, 0, jnp.exp(power * logs))
        return size, size * logs

    sizes, slopes = _pair_sums(terms, points, powers, weighted)
    return powers * sizes, -slopes


def _pair_sums(
    terms: Callable[[Array, Array], tuple[Array, ...]], points: Array, parameters: Array, weights: Array
) -> tuple[Array, ...]:
    """For each input, the sums over pairs of points of their weight times `terms(gap, parameter)`."""

    def by_rows(inputs: Array, parameters: Array, weights: Array) -> tuple[Array, ...]:
        # XLA's CPU reductions are slow. A row's terms stay in cache, and a product with its weights sums them.
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(row: tuple[Array, Array]) -> tuple[Array, ...]:
            point, weights = lax.optimization_barrier(row)
            parts = lax.optimization_barrier(terms(inputs - point[:, None], parameters[:, None]))
            return tuple(part @ weights for part in parts)

        return tuple(sums.sum(axis=0) for sums in lax.map(one, (inputs.T, weights)))

    def by_inputs(inputs: Array, parameters: Array, weights: Array) -> tuple[Array, ...]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(row: tuple[Array, Array]) -> tuple[Array, ...]:
            return tuple((weights * part).sum() for part in terms(row[0][:, None] - row[0][None, :], row[1]))

        return lax.map(one, (inputs, parameters))

    return (by_rows if on_cpu() else by_inputs)(points.T, parameters, weights)
