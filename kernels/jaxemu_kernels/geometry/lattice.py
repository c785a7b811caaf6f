"""Multilinear interpolation between the centres of a grid's cells, some of which are inactive."""

import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels import safe


def interpolate(
    values: Float[Array, "m cells"], active: Float[Array, "*grid"], points: Float[Array, "n d"]
) -> Float[Array, "m n"]:
    """Each row of `values` at `points`, which count cells from 0; NaN in an inactive cell.

    Beyond the grid the edge's values go on. At a centre the derivative is the mean of the two sides'.
    """
    shifts = jnp.array(list(itertools.product((-1, 0, 1), repeat=active.ndim)), points.dtype).T[:, :, None]
    nearest = jnp.round(points).T[:, None, :]
    offset = points.T[:, None, :] - nearest
    size = offset * jnp.sign(offset)
    weights = jnp.where(shifts == 0, 1 - size, (size + shifts * offset) / 2).prod(axis=0)
    last = jnp.array(active.shape, points.dtype)[:, None, None] - 1
    places = tuple(jnp.clip(nearest + shifts, 0, last).astype(int))
    cells = jnp.ravel_multi_index(places, active.shape, mode="clip")
    live = active.ravel()[cells] > 0.5
    weights = jnp.where(live, weights, 0)

    # A loop, since a gather for each of up to 27 neighbours takes seconds to compile.
    def add(total: Array, neighbour: tuple[Array, Array, Array]) -> tuple[Array, None]:
        cell, is_live, weight = neighbour
        return total + jnp.where(is_live[None, :], values[:, cell], 0) * weight[None, :], None

    total = lax.scan(add, jnp.zeros((len(values), len(points)), values.dtype), (cells, live, weights))[0]
    return jnp.where(live[len(live) // 2][None, :], safe.divide(total, weights.sum(axis=0)[None, :]), jnp.nan)
