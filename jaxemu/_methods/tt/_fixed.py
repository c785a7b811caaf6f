"""One sweep of a cross with every size given: pure, and differentiable with its pivots frozen."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import check_limit
from jaxemu_kernels.staging import map_blocks
from jaxemu_kernels.tt import cross

from . import _fibres
from ._function import Pullback
from ._sweep import MAX_ENTRIES, MAX_NODES


class Skeleton(NamedTuple):
    """Functions in train form, each of which is one at its own pivot and zero at the others."""

    cores: tuple[jax.Array, ...]
    pivots: jax.Array
    """`(r, m)`."""
    live: jax.Array
    """`(r,)`, false for padding, whose function is zero."""
    ranks: jax.Array
    """After each core, padding aside."""


def default_nodes(breaks: tuple[_fibres.Ends, ...], rank: int, directions: int) -> tuple[int, ...]:
    """Nodes a piece that resolve a smooth function of this rank, if `directions` share the rank evenly."""
    total = min(16 + 2.5 * rank ** (1 / directions), MAX_NODES)
    return tuple(math.ceil(total / (len(ends) - 1) ** 0.5) for ends in breaks)


def column_count(rank: int) -> int:
    """How many candidate columns the sweep wants."""
    return 3 * rank + 16


def fixed_sweep(
    function: Pullback, pool: jax.Array, rank: int, nodes: tuple[int, ...], floor: float
) -> Skeleton:
    """Cross the directions of the function's first point, with the ends of the `pool`'s points as columns.

    For a function of one point the last core takes the function's own values, as in `sweep`.
    """
    frozen, dtype = lax.stop_gradient(function), pool.dtype
    left, live, cores, ranks = jnp.zeros((1, 0), dtype), jnp.ones(1, bool), [], []
    for k, (ends, size) in enumerate(zip(function.breaks, nodes, strict=True)):
        points = jnp.asarray(_fibres.nodes(ends, size), dtype)
        rows = jnp.column_stack([jnp.repeat(left, len(points), axis=0), jnp.tile(points, len(left))])
        mask, before = jnp.repeat(live, len(points))[:, None], len(left)
        if k + 1 == pool.shape[1]:
            values = jnp.where(mask, function(rows)[:, None], 0)
        else:
            count = min(rank, len(rows))
            columns = pool[: column_count(count), k + 1 :]
            check_limit(len(rows) * len(columns), MAX_ENTRIES, "the size of a core's fibres", "lower rank=")
            fibres = jnp.where(mask, _table(frozen, rows, columns), 0)
            chosen, picked, live = cross.steady_pivots(fibres, count, floor)
            values = cross.interpolant(
                jnp.where(mask, _table(function, rows, columns[picked]), 0), chosen, live
            )
            # No pivot is live in a matrix that holds NaN, which must not pass for a zero function.
            values = jnp.where(jnp.isfinite(fibres).all(), values, jnp.nan)
            left = rows[chosen]
            ranks.append(live.sum())
        scaled = np.sqrt(np.diff(ends))[:, None, None] * _fibres.transform(size)
        values = values.reshape(before, len(ends) - 1, size, -1)
        cores.append(jnp.einsum("pcn,rpns->rpcs", jnp.asarray(scaled, dtype), values))
    return Skeleton(tuple(cores), left, live, jnp.array(ranks, int))


def _table(function: Pullback, rows: jax.Array, columns: jax.Array) -> jax.Array:
    def block(rows: jax.Array) -> jax.Array:
        shape = (len(rows), len(columns))
        if function.order > 1:  # The other points do not change along a column, so they are mapped once.
            rest = len(function.breaks) - rows.shape[1]
            own, others = columns[:, :rest], jnp.split(columns[:, rest:], function.order - 1, axis=1)
            first = function.chart.points(_join(rows, own) if rest else rows)
            first = first.reshape(len(rows), -1, first.shape[1])
            return function.function._pairs(first, *(function.chart.points(u)[None] for u in others))
        return function(_join(rows, columns)).reshape(shape)

    return map_blocks(block, rows, size=max(2**18 // len(columns), 1))


def _join(rows: jax.Array, columns: jax.Array) -> jax.Array:
    return jnp.concatenate(
        [jnp.repeat(rows, len(columns), axis=0), jnp.tile(columns, (len(rows), 1))], axis=1
    )
