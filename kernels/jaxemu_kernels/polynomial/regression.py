"""Least squares on a chosen set of terms, and the step that adds one term to such a fit."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.linalg.qr import qr
from jaxemu_kernels.staging import on_cpu

_BLOCK = 16


def rounding_error(like: Array) -> float:
    """The mean squared error, on data of unit variance, below which one fit is no better than another."""
    return (8 * float(jnp.finfo(like.dtype).eps)) ** 2


def dependence(like: Array) -> float:
    """The share of a column's squared norm below which what is new in it is taken for rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.7


def orthogonalise(
    basis: Float[Array, "k n"], column: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """The part of `column` outside the orthonormal rows of `basis`, and its coordinates inside them.

    Gram-Schmidt needs its second pass to stay orthogonal to working precision.
    """
    first = basis @ column
    column = column - first @ basis
    second = basis @ column
    return column - second @ basis, first + second


def orthogonalise_to_first(
    basis: Float[Array, "k n"], count: Int[Array, ""], column: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """`orthogonalise` for a basis that is zero past its first `count` rows, which a CPU then does not read."""
    if basis.size <= 2**16 or len(basis) % _BLOCK or not on_cpu():
        return orthogonalise(basis, column)
    blocks = basis.reshape(-1, _BLOCK, basis.shape[1])
    used = (count + _BLOCK - 1) // _BLOCK

    def remove(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (outside, inside), index = state, step % used
        along = blocks[index] @ outside
        return outside - along @ blocks[index], inside.at[index].add(along)

    outside, inside = lax.fori_loop(0 * used, 2 * used, remove, (column, jnp.zeros_like(blocks[:, :, 0])))
    return outside, inside.ravel()


def leave_one_out(
    residual: Float[Array, " n"], leverage: Float[Array, " n"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """The mean squared error of predicting each of `count` points from the others."""
    free = 1 - leverage
    # A point that fixes a coefficient alone cannot be predicted: it counts as an error of one deviation.
    alone = free < dependence(free)
    return (jnp.where(alone, 1, residual / jnp.where(alone, 1, free)) ** 2).sum() / count


def correction(count: Float[Array, ""], terms: Float[Array, ""], trace: Float[Array, ""]) -> Float[Array, ""]:
    """Chapelle, Vapnik and Bengio's small-sample factor; `trace` is that of the inverse Gram matrix."""
    return count / jnp.maximum(count - terms, 0.5) * (1 + trace)


def least_squares(
    psi: Float[Array, "terms n"],
    y: Float[Array, " n"],
    rows: Float[Array, " n"],
    used: Float[Array, " terms"],
) -> tuple[Float[Array, " terms"], Float[Array, ""], Float[Array, ""]]:
    """Coefficients, and the plain and corrected leave-one-out errors, on the `rows` and terms that are 1."""
    design = psi.T * rows[:, None] * used[None, :]
    q, r = qr(jnp.concatenate([design, jnp.diag(1 - used)]))
    q, inverse = q[: len(y)], solve_triangular(r, jnp.eye(len(used), dtype=r.dtype))
    projection = (y * rows) @ q
    error = leave_one_out(y * rows - q @ projection, (q**2).sum(axis=1), rows.sum())
    factor = correction(rows.sum(), used.sum(), (inverse**2).sum(axis=1) @ used)
    return inverse @ projection, error, error * factor


def unit(vector: Float[Array, " n"], accept: Array) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """`vector` scaled to length one and the reciprocal of its length; zeros unless `accept`."""
    reciprocal = jnp.where(accept, safe.divide(1, safe.sqrt(vector @ vector)), 0)
    return vector * reciprocal, reciprocal
