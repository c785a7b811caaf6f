"""Near neighbours by a balanced k-d tree, whose shapes depend on the number of points alone.

Every node holds a run of `order`, half of its parent's. A query keeps the nodes with the nearest boxes on its way
down, so it takes the same few steps wherever it lies, and may miss some of its farther neighbours.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

LEAF = 16
"""The most points in a leaf."""
_STRIDE = 3
"""Levels that a query descends in one step."""


def depth(count: int) -> int:
    """The levels below the root in the tree of so many points."""
    return (-(-count // LEAF) - 1).bit_length()


def arrange(points: Float[Array, "n d"], present: Float[Array, " n"]) -> Int[Array, "leaves size"]:
    """Each leaf's points, after halving every node along its widest input. Padding comes last, as -1."""
    leaves = 1 << depth(len(points))
    size = -(-len(points) // leaves)
    slots = jnp.arange(leaves * size, dtype=jnp.int32)
    real = jnp.pad(present > 0, (0, len(slots) - len(points)))

    def halve(level: Array, order: Array) -> Array:
        node, own = slots // (len(slots) >> level.astype(jnp.int32)), points[order]
        weights = (order >= 0).astype(points.dtype)[:, None]

        def average(values: Array) -> Array:
            sums = (
                jax.ops.segment_sum(part, node, leaves, indices_are_sorted=True)
                for part in (values * weights, weights)
            )
            return next(sums) / jnp.maximum(next(sums), 1)

        widest = average((own - average(own)[node]) ** 2).argmax(axis=1)
        key = jnp.where(order >= 0, own[slots, widest[node]], jnp.inf)
        return lax.sort((node, key, order), num_keys=2)[2]

    return lax.fori_loop(0, depth(len(points)), halve, jnp.where(real, slots, -1)).reshape(leaves, size)


def centres(
    points: Float[Array, "n d"], order: Int[Array, "leaves size"], nodes: int
) -> Float[Array, "nodes d"]:
    """The mean point of each node in the level that has so many. That of an empty node is the origin."""
    members = order.reshape(nodes, -1)
    weights = (members >= 0).astype(points.dtype)[:, :, None]
    return (points[members] * weights).sum(axis=1) / jnp.maximum(weights.sum(axis=1), 1)


def boxes(points: Float[Array, "n d"], order: Int[Array, "leaves size"]) -> Float[Array, "leaves 2 d"]:
    """The least and the greatest inputs in each leaf. An empty one has the box of the first point."""
    members = points[jnp.where(order >= 0, order, jnp.maximum(order[:, :1], 0))]
    return jnp.stack([members.min(axis=1), members.max(axis=1)], axis=1)


def levels(leaves: Float[Array, "leaves 2 d"], order: Int[Array, "leaves size"], count: int) -> list[Array]:
    """The boxes that a search for `count` neighbours compares, from the top down, given those of the leaves."""
    found, real = [leaves], (order[:, :1] >= 0)[:, None]
    while len(found[0]) > _beam(count) << _STRIDE:
        children = found[0].reshape(-1, 1 << _STRIDE, *leaves.shape[1:])
        real = real.reshape(len(children), -1, 1, 1)
        children, real = jnp.where(real, children, children[:, :1]), real[:, 0]
        found.insert(0, jnp.stack([children[:, :, 0].min(axis=1), children[:, :, 1].max(axis=1)], axis=1))
    return found


def _beam(count: int) -> int:
    return max(count // 2, 32)


def nearest(
    query: Float[Array, " d"],
    points: Float[Array, "n d"],
    rates: Float[Array, " d"],
    order: Int[Array, "leaves size"],
    above: list[Array],
    count: int,
    before: Array | None = None,
) -> Int[Array, " count"]:
    """The `count` points nearest to `query`, nearest first, and -1 where there are no more.

    Distances are in inputs times `rates`, and `above` is from `levels`. With `before`, only so many of the first
    places in `order` are searched.
    """
    places = order.reshape(-1)

    def best(nodes: Array, squares: Array, span: int, kept: int) -> tuple[Array, Array]:
        first = nodes * span
        allowed = (places[first] >= 0) & (True if before is None else first < before)
        # Single precision is enough to rank, and is all that XLA's fast selection takes on a CPU.
        ranks = lax.top_k(jnp.where(allowed, -squares, -jnp.inf).astype(jnp.float32), min(kept, len(nodes)))[
            1
        ]
        return nodes[ranks], allowed[ranks]

    def squares(positions: Array) -> Array:
        return (((positions - query[None, :]) * rates[None, :]) ** 2).sum(axis=1)

    def children(nodes: Array, each: int) -> Array:
        return (nodes[:, None] * each + jnp.arange(each, dtype=jnp.int32)[None, :]).reshape(-1)

    nodes, width = jnp.zeros(1, jnp.int32), 1
    for level in above:
        nodes, width = children(nodes, len(level) // width), len(level)
        apart = squares(jnp.clip(query[None, :], level[nodes, 0], level[nodes, 1]))
        nodes = best(nodes, apart, len(places) // width, _beam(count))[0]
    nodes = children(nodes, order.shape[1])
    nodes, allowed = best(nodes, squares(points[places[nodes]]), 1, count)
    return jnp.where(allowed, places[nodes], -1)
