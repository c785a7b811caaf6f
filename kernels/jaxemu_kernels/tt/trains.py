"""Tensor trains of piecewise polynomials on the unit cube.

A core is `(r, pieces, n, s)`: coefficients of the Legendre polynomials that are orthonormal on each piece
between a direction's `breaks`. The last core may keep `s > 1`, which makes a train of `s` functions.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import kernel, map_blocks

Breaks = tuple[tuple[float, ...], ...]
Cores = Sequence[Array]


def bases(breaks: Breaks, cores: Cores, u: Float[Array, "n d"]) -> list[Array]:
    """For each core the `(n, pieces * size)` values of its polynomials. Outside [0, 1] they are constant."""
    u = jnp.where(u < 0, 0, jnp.where(u > 1, 1, u))  # `clip` would halve the gradient on the boundary.
    local, scales = [], []
    for column, ends in zip(u.T, breaks, strict=True):
        if len(ends) == 2:
            local.append(column)
            scales.append(None)
            continue
        knots = jnp.array(ends, u.dtype)
        piece = jnp.searchsorted(knots[1:-1], column, side="right", method="compare_all")
        width = knots[piece + 1] - knots[piece]
        local.append((column - knots[piece]) / width)
        scales.append(jax.nn.one_hot(piece, len(ends) - 1, dtype=u.dtype) * lax.rsqrt(width)[:, None])
    t = 2 * jnp.stack(local) - 1

    def recur(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * k + 1) * t * now - k * before) / (k + 1)), now * jnp.sqrt(2 * k + 1)

    degrees = jnp.arange(max(core.shape[2] for core in cores), dtype=u.dtype)
    table = lax.scan(recur, (jnp.zeros_like(t), jnp.ones_like(t)), degrees)[1]
    values = [table[: core.shape[2], k].T for k, core in enumerate(cores)]
    return [
        value if scale is None else (scale[:, :, None] * value[:, None, :]).reshape(len(u), -1)
        for value, scale in zip(values, scales, strict=True)
    ]


def combine(cores: Cores, values: Sequence[Array]) -> Float[Array, "n s"]:
    """The train's functions from the `bases` at some points."""
    state = values[0] @ cores[0].reshape(-1, cores[0].shape[3])
    for core, basis in zip(cores[1:], values[1:], strict=True):
        left, right = core.shape[0], core.shape[3]
        if left <= right:
            state = (state[:, :, None] * basis[:, None, :]).reshape(len(state), -1) @ core.reshape(-1, right)
        else:
            state = ((state @ core.reshape(left, -1)).reshape(len(state), -1, right) * basis[:, :, None]).sum(
                1
            )
    return state


def block_size(cores: Cores) -> int:
    """How many points to evaluate together."""
    widest = max(core.shape[1] * core.shape[2] * min(core.shape[0], core.shape[3]) for core in cores)
    return min(max(2**21 // max(widest, 1), 64), 4096)


@kernel("breaks")
def evaluate(breaks: Breaks, cores: Cores, u: Float[Array, "n d"]) -> Float[Array, "n s"]:
    """The train's functions at points `u`."""
    return map_blocks(lambda rows: combine(cores, bases(breaks, cores, rows)), u, size=block_size(cores))


@kernel("breaks")
def integral(breaks: Breaks, cores: Cores) -> Float[Array, " s"]:
    """The integral over the unit cube."""
    state = jnp.ones(1, cores[0].dtype)
    for ends, core in zip(breaks, cores, strict=True):
        roots = jnp.sqrt(jnp.diff(jnp.array(ends, core.dtype)))
        state = jnp.einsum("r,p,rps->s", state, roots, core[:, :, 0])
    return state


@kernel()
def gram(first: Cores, second: Cores) -> Float[Array, "s t"]:
    """The inner products of two trains' functions over the unit cube, direction by direction."""
    state = jnp.ones((1, 1), first[0].dtype)
    for one, other in zip(first, second, strict=True):
        size = min(one.shape[2], other.shape[2])
        state = jnp.einsum("ab,apns,bpnt->st", state, one[:, :, :size], other[:, :, :size])
    return state


@kernel()
def weighted_gram(
    first: Cores, second: Cores | None, values: Sequence[Array], weights: Float[Array, " grid"]
) -> Float[Array, "s t"]:
    """The inner products under any `weights` on a grid, summed one slice of it at a time.

    `values` holds each direction's `(pieces, nodes a piece, degrees)` polynomials, of at least the cores'
    degrees. With no `second` train, the first stands for both.
    """

    def on_grid(cores: Cores) -> tuple[Array, Array]:
        *early, last = (
            jnp.einsum("pqn,rpns->pqrs", basis[:, :, : core.shape[2]], core).reshape(
                -1, len(core), core.shape[3]
            )
            for core, basis in zip(cores, values, strict=True)
        )
        state = jnp.ones((1, 1), weights.dtype)
        for slices in early:
            state = jnp.einsum("gr,qrs->gqs", state, slices).reshape(-1, slices.shape[2])
        return state, last

    left, left_slices = on_grid(first)
    right, right_slices = (left, left_slices) if second is None else on_grid(second)
    if len(first) == 1:
        return left_slices[:, 0].T @ (weights[:, None] * right_slices[:, 0])

    def add(total: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, None]:
        one = left @ piece[0]
        return total + one.T @ (piece[2][:, None] * (one if second is None else right @ piece[1])), None

    zero = jnp.zeros((left_slices.shape[2], right_slices.shape[2]), weights.dtype)
    slices = (left_slices, right_slices, weights.reshape(len(left), -1).T)
    return lax.scan(jax.checkpoint(add), zero, slices)[0]  # pyright: ignore[reportPrivateImportUsage]
