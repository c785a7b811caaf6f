"""Scattered points: an even subset, interpolation between them, and functions that break their symmetry."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.gp.correlation import total
from jaxemu_kernels.staging import map_blocks


def _squared_distances(first: Array, second: Array) -> Array:
    return total([(first[:, None, i] - second[None, :, i]) ** 2 for i in range(first.shape[1])])


def nearest(nodes: Float[Array, "m d"], points: Float[Array, "n d"], count: int) -> Int[Array, "n count"]:
    """The rows of the nodes nearest to each point, the nearest first, by comparing all."""
    nodes, points = lax.stop_gradient((nodes, points))
    size = max(2**22 // len(nodes), 8)
    return map_blocks(lambda rows: lax.top_k(-_squared_distances(rows, nodes), count)[1], points, size=size)


def unit(points: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """The points, scaled to fill the unit cube."""
    lower = points.min(axis=0, keepdims=True)
    return safe.divide(points - lower, points.max(axis=0, keepdims=True) - lower)


def _generic(points: Array) -> Array:
    """`(1, d)` falling numbers in (0, 1) of no simple ratio."""
    return 1 / jnp.sqrt(1.3 + 2.9 * jnp.arange(points.shape[1], dtype=points.dtype)[None, :])


def tilt(points: Float[Array, "n d"]) -> Float[Array, " n"]:
    """A linear function, from 0 at the lower corner to 1 at the upper, that no reflection keeps."""
    return (unit(points) * _generic(points)).sum(axis=1) / _generic(points).sum()


def ridges(points: Float[Array, "n d"]) -> Float[Array, " n"]:
    """A function within [0, 1] whose kinks give it a share of every frequency, off every axis of symmetry."""
    numbers = _generic(points)
    return (jnp.abs(unit(points) - 0.43 * numbers) * numbers**2).sum(axis=1) / (numbers**2).sum()


def spread_subset(
    points: Float[Array, "n d"], count: int, first: Array | None = None
) -> Int[Array, " count"]:
    """Rows of which each is the farthest from all before it. The first is by default the uppermost."""

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        distances, row = state
        distances = jnp.minimum(distances, bias * _squared_distances(points, points[row][None])[:, 0])
        return (distances, jnp.argmax(distances).astype(row.dtype)), row

    bias = 1 + 1e-3 * tilt(points)  # On a regular grid, rounding would otherwise choose among equals.
    start = jnp.full_like(bias, jnp.inf), jnp.argmax(bias) if first is None else first
    return lax.scan(step, start, length=count)[1]


def interpolate(
    nodes: Float[Array, "m d"], values: Float[Array, " m"], points: Float[Array, "n d"]
) -> Float[Array, " n"]:
    """Moving least squares: continuous, exact at the nodes and for a linear function, so of second order."""
    dimension, eps = nodes.shape[1], float(jnp.finfo(nodes.dtype).eps)
    count = min(4 * dimension + 3, len(nodes))
    near = nearest(nodes, points, count)
    offsets = nodes[near] - points[:, None, :]
    reach = safe.sqrt((offsets[:, -1:] ** 2).sum(axis=2, keepdims=True))
    offsets = safe.divide(offsets, reach)
    squares = (offsets**2).sum(axis=2)
    weights = ((1 - squares) ** 2 + eps**0.5) / (squares + eps)
    shares = weights / weights.sum(axis=1, keepdims=True)
    centre, level = jnp.einsum("nk,nkd->nd", shares, offsets), (shares * values[near]).sum(axis=1)
    spread = offsets - centre[:, None, :]
    moments = jnp.einsum("nk,nkd,nke->nde", weights, spread, spread)
    # The ridge leaves no slope across a surface, or across nodes that lie in a line.
    ridge = eps**0.6 * (1 + jnp.trace(moments, axis1=1, axis2=2))[:, None, None]
    load = jnp.einsum("nk,nkd,nk->nd", weights, spread, values[near] - level[:, None])
    slope = jnp.linalg.solve(moments + ridge * jnp.eye(dimension, dtype=nodes.dtype)[None], load[:, :, None])
    return level - (slope[:, :, 0] * centre).sum(axis=1)
