"""The largest eigenvalues of a symmetric operator, by block Lanczos iteration with thick restarts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_MAX_CYCLES = 40


class Ritz(NamedTuple):
    """More pairs than were asked for, descending. Only those asked for have converged."""

    values: Float[Array, " k"]
    vectors: Float[Array, "n k"]
    residual: Float[Array, ""]
    """The largest residual of the pairs asked for, over the first eigenvalue."""
    lowest: Float[Array, ""]
    """An upper bound on the smallest eigenvalue."""


def sizes(count: int, block: int) -> tuple[int, int]:
    """How many vectors survive a restart, and how many the basis holds."""
    keep = -(-3 * count // (2 * block)) * block
    return keep, keep + max(-(-5 * count // (2 * block)), 4) * block


def block_width(size: int, count: int) -> int | None:
    """The width of a step for a stored matrix, or `None` where the whole eigenproblem costs less."""
    block = 24 if count <= 64 else 32 if count <= 128 else 64
    return block if size > max(768, 3 * sizes(count, block)[1]) else None


class _Walk(NamedTuple):
    basis: Float[Array, "width n"]
    """One vector a row."""
    projected: Float[Array, "width width"]
    current: Float[Array, "n block"]
    link: Float[Array, "block width"]
    """The product of `current`, the operator and the basis."""
    known: Float[Array, "n block"]
    """The part of the image of `current` that lies in the basis."""


def _orthonormal(vectors: Array, shifts: int) -> Array:
    """Cholesky QR. Each of the first `shifts` passes takes several digits off the condition number.

    Unlike LAPACK's QR it is all matrix products, which suit a GPU and leave a CPU's BLAS threads asleep.
    """
    eye = jnp.eye(vectors.shape[1], dtype=vectors.dtype)

    def once(index: Array | int, vectors: Array) -> Array:
        gram = vectors.T @ vectors
        scales = lax.rsqrt(jnp.diag(gram))
        shift = jnp.where(index < shifts, 8 * len(eye) * jnp.finfo(eye.dtype).eps, 0).astype(eye.dtype)
        factor = jnp.linalg.cholesky(gram * scales[:, None] * scales[None, :] + shift * eye)
        return vectors @ (
            scales[:, None] * lax.linalg.triangular_solve(factor, eye, lower=True, transpose_a=True)
        )

    return lax.fori_loop(0, shifts + 1, once, vectors)


def _advance(apply: Callable[[Array], Array], walk: _Walk, start: Array, noise: Array) -> _Walk:
    """Put `current` into the basis at row `start`, and find the block after it."""
    eps = float(jnp.finfo(noise.dtype).eps)
    basis = lax.dynamic_update_slice_in_dim(walk.basis, walk.current.T, start, 0)
    image = apply(walk.current)
    own = walk.current.T @ image
    rows = lax.dynamic_update_slice_in_dim(walk.link, own, start, 1)
    rest = image - walk.known - walk.current @ own
    # Noise at the level of rounding keeps the block's rank full once the operator's range is exhausted.
    new = _orthonormal(rest + 16 * eps * (jnp.linalg.norm(image, axis=0, keepdims=True) + eps) * noise, 3)
    new = _orthonormal(new - basis.T @ (basis @ new), 0)
    step = new.T @ rest
    link = lax.dynamic_update_slice_in_dim(jnp.zeros_like(rows), step, start, 1)
    projected = lax.dynamic_update_slice_in_dim(walk.projected, rows, start, 0)
    return _Walk(basis, projected, new, link, walk.current @ step.T)


def largest(apply: Callable[[Array], Array], size: int, dtype: Any, count: int, block: int) -> Ritz:
    """At least `count` pairs of an operator of norm at most 1 on `(size, block)` arrays.

    `block` must be no less than the multiplicity of any eigenvalue that is wanted.
    """
    keep, width = sizes(count, block)
    tolerance = max(3e-8, 8 * float(jnp.finfo(dtype).eps))
    noise = jax.random.uniform(jax.random.key(0), (size, block), dtype, -1, 1) * (3 / size) ** 0.5

    def extend(step: Array, walk: _Walk) -> _Walk:
        return _advance(apply, walk, step * block, jnp.roll(noise, step + 1, axis=0))

    def cycle(state: tuple[Array, Ritz, Array, Array]) -> tuple[Array, Ritz, Array, Array]:
        done, ritz, current, link = state
        room = ((0, 0), (0, width - keep))
        projected = jnp.diag(jnp.pad(ritz.values, room[1]))
        basis = jnp.pad(ritz.vectors, room).T
        walk = _Walk(basis, projected, current, jnp.pad(link, room), ritz.vectors @ link.T)
        first = jnp.where(done > 0, keep // block, 0)
        # The first cycle mostly ends close to the tolerance, and by then a step gains well over a digit.
        wanted = jnp.ceil(jnp.log(ritz.residual / tolerance) / 3.2).astype(jnp.int32)
        last = jnp.where(done == 1, jnp.minimum(first + wanted, width // block), width // block)
        walk = lax.fori_loop(first, last, extend, walk)
        values, vectors = jnp.linalg.eigh(walk.projected, UPLO="L", symmetrize_input=False)
        lowest, values, vectors = values[0], values[::-1][:keep], vectors[:, ::-1][:, :keep]
        link = walk.link @ vectors
        residual = jnp.linalg.norm(link[:, :count], axis=0).max() / jnp.maximum(values[0], tolerance)
        ritz = Ritz(values, (vectors.T @ walk.basis).T, residual, jnp.minimum(ritz.lowest, lowest))
        return done + 1, ritz, walk.current, link

    def unfinished(state: tuple[Array, Ritz, Array, Array]) -> Array:
        return (state[0] < _MAX_CYCLES) & (state[1].residual > tolerance)

    one = jnp.ones((), dtype)
    empty = Ritz(jnp.zeros(keep, dtype), jnp.zeros((size, keep), dtype), one, one)
    start = jnp.zeros((), jnp.int32), empty, _orthonormal(noise, 0), jnp.zeros((block, keep), dtype)
    return lax.while_loop(unfinished, cycle, start)[1]
