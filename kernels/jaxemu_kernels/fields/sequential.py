"""Solves with `I - B`, where each row of B has a few weights on earlier rows.

The rows are sorted into levels, and a row has weights only on earlier levels, so that a level is solved at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Pattern(NamedTuple):
    """Where B has its weights, and the steps of a solve: ranges of at most `width` rows inside one level."""

    columns: Int[Array, "n q"]
    steps: Int[Array, "s 2"]
    width: int


def _sweep(pattern: Pattern, weights: Array, values: Array, *, transposed: bool) -> Array:
    def step(values: Array, ends: Array) -> tuple[Array, None]:
        first = jnp.minimum(ends[0], len(values) - pattern.width)
        rows = first + jnp.arange(pattern.width, dtype=first.dtype)
        index, shares, own = (
            lax.dynamic_slice_in_dim(array, first, pattern.width)
            for array in (pattern.columns, weights, values)
        )
        shares = jnp.where(((rows >= ends[0]) & (rows < ends[1]))[:, None], shares, 0)[:, :, None]
        if transposed:
            return values.at[index].add(shares * own[:, None, :]), None
        return lax.dynamic_update_slice_in_dim(
            values, own + (shares * values[index]).sum(axis=1), first, 0
        ), None

    return lax.scan(step, values, pattern.steps, reverse=transposed)[0]


def solve(pattern: Pattern, weights: Float[Array, "n q"], load: Float[Array, "n b"]) -> Float[Array, "n b"]:
    """`(I - B)⁻¹ load`. Its derivative is one more solve, and stores none of the steps."""

    def product(values: Array) -> Array:
        def subtract(rest: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            return rest - column[1][:, None] * values[column[0]], None

        return lax.scan(subtract, values, (pattern.columns.T, weights.T))[0]

    def solver(transposed: bool) -> Callable[[object, Array], Array]:
        return lambda _, values: _sweep(pattern, weights, values, transposed=transposed)

    return lax.custom_linear_solve(product, load, solver(False), solver(True))


def solve_transposed(
    pattern: Pattern, weights: Float[Array, "n q"], load: Float[Array, "n b"]
) -> Float[Array, "n b"]:
    """`(I - B)⁻ᵀ load`."""
    return _sweep(pattern, weights, load, transposed=True)
