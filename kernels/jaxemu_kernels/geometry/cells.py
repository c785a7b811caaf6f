"""The share of a finite-element mesh that belongs to each node."""

import itertools
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxemu_kernels import safe

Corners = tuple[tuple[int, ...], ...]


def _shape_functions(corners: Corners) -> tuple[list, list, float]:
    """Values `(q, k)` and slopes `(q, k, m)` at the points of a Gauss rule, and each point's weight."""
    rank = len(corners[0])
    if len(corners) == rank + 1:
        return [[1 / len(corners)] * len(corners)], [[[-1] * rank, *corners[1:]]], 1 / math.factorial(rank)
    values, slopes = [], []
    for point in itertools.product([0.5 - 12**-0.5, 0.5 + 12**-0.5], repeat=rank):
        hats = [[t if side else 1 - t for t, side in zip(point, corner, strict=True)] for corner in corners]
        values.append([math.prod(hat) for hat in hats])
        slopes.append(
            [
                [(2 * side - 1) * math.prod(hat) / own for side, own in zip(corner, hat, strict=True)]
                for corner, hat in zip(corners, hats, strict=True)
            ]
        )
    return values, slopes, 0.5**rank


def _determinant(rows: list[list[Array]]) -> Array:
    if len(rows) == 1:
        return rows[0][0]
    minors = [_determinant([row[:j] + row[j + 1 :] for row in rows[1:]]) for j in range(len(rows))]
    return jnp.stack([(-1) ** j * rows[0][j] * minor for j, minor in enumerate(minors)]).sum(axis=0)


def node_shares(
    vertices: Float[Array, "c k d"], corners: Corners
) -> tuple[Float[Array, "c k"], Bool[Array, " c"]]:
    """The integral of each vertex's shape function over its cell, and which cells fold over themselves.

    `corners` are those of the reference cell, a unit simplex or cube of at most `d` directions.
    """
    values, slopes, weight = _shape_functions(corners)
    rank, dtype = len(corners[0]), vertices.dtype
    jacobian = jnp.einsum("qkm,ckd->dmcq", jnp.array(slopes, dtype), vertices - vertices[:, :1])
    # The Jacobian's minors are the components of the oriented length, area or volume (Cauchy-Binet).
    oriented = jnp.stack(
        [
            _determinant([[jacobian[i, j] for j in range(rank)] for i in rows])
            for rows in itertools.combinations(range(vertices.shape[2]), rank)
        ]
    )
    largest = jnp.abs(lax.stop_gradient(oriented)).max(axis=(0, 2), keepdims=True)
    unit = safe.divide(oriented, largest)
    size = largest[0] * safe.sqrt((unit**2).sum(axis=0))
    folded = ((unit * unit[:, :, :1]).sum(axis=0) < -1e-3).any(axis=1)
    return weight * size @ jnp.array(values, dtype), folded
