"""Which nodes are near a point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._staging.padding import by_rows
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import PyTree, Shape
from jaxemu.covariance import Nugget
from jaxemu.domains._region import Region
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.staging import kernel


def nearest(region: Region, nodes: jax.Array, points: jax.Array, count: int, metric: jax.Array) -> jax.Array:
    """The `(k, q)` numbers of about `count` nodes around each of `(k, d)` points. `metric` scales the offsets."""
    if region.spacing is not None and region.shape:
        side = round(min(count ** (1 / region.dimension), 8))
        return _block(points, to_device(region.spacing), region.shape, side)
    count = min(count, len(nodes))
    if is_traced(nodes, points, metric):
        return _compared(nodes, points, metric, count)
    from scipy.spatial import KDTree

    known, asked, scaling = jax.device_get((nodes, points, metric))
    tree = KDTree(known[:, :-1] @ scaling, balanced_tree=False)
    return jax.device_put(np.reshape(tree.query(asked @ scaling, count)[1], (-1, count)).astype(np.int32))


@kernel("shape", "side")
def _block(points: jax.Array, spacing: jax.Array, shape: Shape, side: int) -> jax.Array:
    """The cells of a grid in a block of `side` in each direction."""
    sides = [min(side, size) for size in shape]
    sizes, widths = (jnp.asarray([row], points.dtype) for row in (shape, sides))
    corner = jnp.clip(jnp.round(points / spacing[None, :] + (sizes - widths) / 2), 0, sizes - widths)
    steps = jnp.asarray(list(itertools.product(*map(range, sides))), jnp.int32)
    cells = corner.astype(jnp.int32)[:, None, :] + steps[None]
    return jnp.ravel_multi_index(tuple(jnp.moveaxis(cells, 2, 0)), shape, mode="clip")


@kernel("count")
def _compared(nodes: jax.Array, points: jax.Array, metric: jax.Array, count: int) -> jax.Array:
    return scattered.nearest(nodes[:, :-1] @ metric, points @ metric, count)


def coincide(points: jax.Array, nodes: jax.Array, extent: jax.Array) -> jax.Array:
    """Whether points `(..., d)` are nodes but for the rounding of coordinates as large as `extent`, `(d,)`."""
    slack = jnp.expand_dims(8 * float(jnp.finfo(points.dtype).eps) * extent, range(nodes.ndim - 1))
    return (jnp.abs(points - nodes) <= slack).all(axis=-1)


def extent(origin: jax.Array, nodes: jax.Array) -> jax.Array:
    """`(d,)` size of the numbers whose rounding may move a point off its node. The origin comes off in float64."""
    share = 2.0**-52 / float(jnp.finfo(nodes.dtype).eps)
    return jax.lax.stop_gradient(jnp.abs(nodes[:, :-1]).max(axis=0) + jnp.abs(origin) * share)


def has_nugget(covariance: PyTree) -> bool:
    parts = jax.tree.leaves(covariance, is_leaf=lambda part: isinstance(part, Nugget))
    return any(isinstance(part, Nugget) for part in parts)


def snapped(region: Region, nodes: jax.Array, points: jax.Array) -> jax.Array:
    """`points`, with those that are nodes but for rounding made equal to them, as a nugget needs."""

    def snap(nodes: jax.Array, rows: jax.Array) -> jax.Array:
        closest = nearest(region, nodes, rows, 1, to_device(np.eye(region.dimension)))
        return _snap(nodes, rows, closest, to_device(region.origin))

    return by_rows(snap, nodes, points, size=region.dimension, coarse=True)


@kernel()
def _snap(nodes: jax.Array, points: jax.Array, closest: jax.Array, origin: jax.Array) -> jax.Array:
    found = nodes[closest[:, 0], :-1]
    return jnp.where(coincide(points, found, extent(origin, nodes))[:, None], found, points)
