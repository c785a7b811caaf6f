"""Multilinear interpolation between the centres of a grid's cells, some of which are inactive."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import safe


def interpolate(
    values: Float[Array, "m cells"], active: Float[Array, "*grid"], points: Float[Array, "n d"]
) -> Float[Array, "m n"]:
    """Each row of `values` at `points`, which count cells from 0; NaN in an inactive cell.

    Beyond the grid the edge's values go on. At a centre the derivative is the mean of the two sides'.
    """
    last = jnp.array(active.shape, points.dtype)[None, :] - 1
    nearest = jnp.round(points)
    offset = points - nearest
    size = offset * jnp.sign(offset)
    weights = {-1: (size - offset) / 2, 0: 1 - size, 1: (size + offset) / 2}

    def cell(shift: tuple[int, ...]) -> Array:
        index = jnp.clip(nearest + jnp.array(shift, points.dtype)[None, :], 0, last).astype(int)
        return jnp.ravel_multi_index(tuple(index.T), active.shape, mode="clip")

    flat = active.ravel() > 0.5
    total, mass = jnp.zeros((len(values), len(points)), values.dtype), jnp.zeros(len(points), values.dtype)
    for shift in itertools.product(weights, repeat=active.ndim):
        index = cell(shift)
        weight = jnp.stack([weights[step][:, axis] for axis, step in enumerate(shift)]).prod(axis=0)
        mass += jnp.where(flat[index], weight, 0)
        total += jnp.where(flat[index][None, :], values[:, index], 0) * weight[None, :]
    return jnp.where(flat[cell((0,) * active.ndim)][None, :], safe.divide(total, mass[None, :]), jnp.nan)
