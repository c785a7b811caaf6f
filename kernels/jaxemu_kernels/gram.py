"""Matérn correlation matrices and their hand-written pullback, with compile time flat in the inputs.

Points come as `(n, d)`, already divided by their lengthscales. An infinite `nu` is the Gaussian correlation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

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
        value = _fold(lambda total, gaps: total * correlation.separable_matern(gaps, nu), 1, a, b)
        return value, value
    square = _fold(lambda total, gaps: total + correlation.total([gap**2 for gap in gaps]), 0, a, b)
    return jax.jvp(lambda s: correlation.matern(s, nu), (square,), (jnp.full_like(square, -2),))


def matern_pullback(
    points: Float[Array, "n d"], weighted: Float[Array, "n n"], nu: float, separable: bool
) -> Float[Array, " d"]:
    """The gradient of sum(W * correlations) in the log lengthscales, from W times `matern`'s factor."""

    def term(gap: Array) -> Array:
        return -gap * correlation.separable_slope(gap, nu) if separable else gap**2

    return pair_sums(term, points, weighted)


def pair_sums(
    term: Callable[[Array], Array], points: Float[Array, "n d"], weights: Float[Array, "n n"]
) -> Float[Array, " d"]:
    """For each input, the sum over pairs of points of their weight times `term` of their gap."""

    def by_rows(inputs: Array, weights: Array) -> Array:
        # XLA's CPU reductions are slow. Adding rows into a block that stays in cache is five times faster.
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def part(point: Array, row: Array) -> Array:
            return row[None, :] * term(inputs - point[:, None])

        sums = lax.scan(lambda sums, row: (sums + part(*row), None), 0 * inputs, (inputs.T, weights))[0]
        return sums.sum(axis=1)

    def by_inputs(inputs: Array, weights: Array) -> Array:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one(values: Array) -> Array:
            return (weights * term(values[:, None] - values[None, :])).sum()

        return lax.map(one, inputs)

    return lax.platform_dependent(points.T, weights, cpu=by_rows, default=by_inputs)
