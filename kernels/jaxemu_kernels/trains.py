"""Tensor trains of piecewise polynomials on the unit cube.

A core is `(r, pieces, n, s)`: coefficients of the Legendre polynomials that are orthonormal on each piece
between a direction's `breaks`. The last core may keep `s > 1`, which makes a train of `s` functions.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .staging import kernel, map_blocks

Breaks = tuple[tuple[float, ...], ...]
Cores = Sequence[Array]


def basis(breaks: tuple[float, ...], size: int, u: Float[Array, " n"]) -> Float[Array, "n functions"]:
    """The values of a core's `pieces * size` polynomials. Outside [0, 1] they keep their end values."""
    ends = jnp.array(breaks, u.dtype)
    u = jnp.where(u < 0, 0, jnp.where(u > 1, 1, u))  # `clip` would halve the gradient on the boundary.
    piece = jnp.searchsorted(ends[1:-1], u, side="right", method="compare_all")
    width = jnp.diff(ends)[piece]
    t = 2 * (u - ends[piece]) / width - 1

    def recur(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * t * now - k * before) / (k + 1)), now * jnp.sqrt(2 * k + 1)

    values = lax.scan(recur, (jnp.zeros_like(t), lax.rsqrt(width)), jnp.arange(size, dtype=u.dtype))[1].T
    chosen = jax.nn.one_hot(piece, len(breaks) - 1, dtype=u.dtype)
    return (chosen[:, :, None] * values[:, None, :]).reshape(len(u), -1)


def block_size(cores: Cores) -> int:
    """How many points to evaluate together."""
    widest = max(core.shape[1] * core.shape[2] * min(core.shape[0], core.shape[3]) for core in cores)
    return min(max(2**20 // max(widest, 1), 64), 4096)


@kernel("breaks")
def evaluate(breaks: Breaks, cores: Cores, u: Float[Array, "n d"]) -> Float[Array, "n s"]:
    """The train's functions at points `u`."""

    def block(rows: Array) -> Array:
        state = jnp.ones((len(rows), 1), u.dtype)
        for k, core in enumerate(cores):
            left, pieces, size, right = core.shape
            values = basis(breaks[k], size, rows[:, k])
            if left <= right:
                products = (state[:, :, None] * values[:, None, :]).reshape(len(rows), -1)
                state = products @ core.reshape(left * pieces * size, right)
            else:
                partial = (state @ core.reshape(left, -1)).reshape(len(rows), pieces * size, right)
                state = (partial * values[:, :, None]).sum(axis=1)
        return state

    return map_blocks(block, u, size=block_size(cores))


@kernel("breaks")
def integral(breaks: Breaks, cores: Cores) -> Float[Array, " s"]:
    """The integral over the unit cube."""
    state = jnp.ones(1, cores[0].dtype)
    for ends, core in zip(breaks, cores, strict=True):
        state = jnp.einsum(
            "r,p,rps->s", state, jnp.sqrt(jnp.diff(jnp.array(ends, core.dtype))), core[:, :, 0]
        )
    return state


def gram(first: Cores, second: Cores) -> Float[Array, "s t"]:
    """The inner products of two trains' functions over the unit cube, direction by direction."""
    state = jnp.ones((1, 1), first[0].dtype)
    for one, other in zip(first, second, strict=True):
        size = min(one.shape[2], other.shape[2])
        state = jnp.einsum("ab,apns,bpnt->st", state, one[:, :, :size], other[:, :, :size])
    return state


def weighted_gram(
    breaks: Breaks, first: Cores, second: Cores, nodes: Cores, weights: Float[Array, "*grid"]
) -> Float[Array, "s t"]:
    """The inner products under any `weights` on the grid of `nodes`, summed one slice of it at a time."""

    def on_grid(cores: Cores) -> tuple[Array, Array]:
        *early, last = (
            jnp.einsum(
                "qn,rns->qrs", basis(ends, core.shape[2], u), core.reshape(len(core), -1, core.shape[3])
            )
            for ends, core, u in zip(breaks, cores, nodes, strict=True)
        )
        state = jnp.ones((1, 1), weights.dtype)
        for values in early:
            state = jnp.einsum("gr,qrs->gqs", state, values).reshape(-1, values.shape[2])
        return state, last

    if len(first) == 1:
        one, other = on_grid(first)[1][:, 0], on_grid(second)[1][:, 0]
        return one.T @ (weights[:, None] * other)
    left, left_slices = on_grid(first)
    right, right_slices = (left, left_slices) if second is first else on_grid(second)

    def add(total: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, None]:
        return total + (left @ piece[0]).T @ (piece[2][:, None] * (right @ piece[1])), None

    zero = jnp.zeros((first[-1].shape[3], second[-1].shape[3]), weights.dtype)
    slices = (left_slices, right_slices, weights.reshape(len(left), -1).T)
    return lax.scan(jax.checkpoint(add), zero, slices)[0]  # pyright: ignore[reportPrivateImportUsage]
