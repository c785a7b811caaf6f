"""Universal kriging on one Cholesky factor: the solve, the likelihood's derivative and leave-one-out.

With C the covariance of the sites' means and F the trend's basis, all of these come from the projection
P = C⁻¹ - C⁻¹F (FᵀC⁻¹F)⁻¹ FᵀC⁻¹. A padding site has a unit row in C and zeros in F and the means.
"""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import on_cpu


def _each(function: Callable[..., Array], *matrices: Array) -> Array:
    """`function` of each matrix in a batch, which a CPU takes in turn.

    There a batched LAPACK call waits for the other threads, and a program hangs if every thread is in one.
    """
    if matrices[0].ndim == 2 or not on_cpu():
        return function(*matrices)
    return lax.map(lambda own: _each(function, *own), matrices)


def cholesky(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The lower factor of a symmetric matrix, or NaN if it has none."""
    # LAPACK wants columns first, which the transpose of a symmetric matrix gives without a copy.
    return _each(lambda own: lax.linalg.cholesky(own.mT, symmetrize_input=False), matrix)


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    """L⁻¹ B, or L⁻ᵀ B. Several factors stand for the blocks on L's diagonal."""
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
    return _each(solve, factor, right.reshape(*factor.shape[:-1], right.shape[-1])).reshape(right.shape)


def _edges(size: int) -> list[int]:
    blocks = min(max(size // 224, 1), 6)
    return [size * i // blocks for i in range(blocks + 1)]


def _inverse_panels(factor: Array) -> list[Array]:
    """The block columns of L⁻¹, each from its diagonal block down.

    JAX has no `trtri`, and solving against the identity spends two thirds of its work on zeros.
    """
    spans = list(pairwise(_edges(len(factor))))
    panels: list[Array] = []
    for low, high in spans:
        corner = solve_lower(factor[low:high, low:high], jnp.eye(high - low, dtype=factor.dtype))
        panels = [
            jnp.concatenate([panel, -corner @ (factor[low:high, start:low] @ panel)])
            for panel, (start, _) in zip(panels, spans, strict=False)
        ] + [corner]
    return panels


def inverse_lower(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix whose lower triangle is that of (L Lᵀ)⁻¹."""
    panels, rows = _inverse_panels(factor), []
    for index, panel in enumerate(panels):
        row = jnp.concatenate([panel.T @ other[-len(panel) :] for other in panels[: index + 1]], axis=1)
        rows.append(jnp.pad(row, ((0, 0), (0, len(factor) - row.shape[1]))))
    return jnp.concatenate(rows)


def inverse_diagonal(factor: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal of (L Lᵀ)⁻¹."""
    return jnp.concatenate([(panel**2).sum(axis=0) for panel in _inverse_panels(factor)])


class Solution(NamedTuple):
    """Generalised least squares for `k` outputs at once."""

    trend_factor: Float[Array, "q q"]
    """R, with R Rᵀ = FᵀC⁻¹F."""
    white_basis: Float[Array, "n q"]
    """L⁻¹ F R⁻ᵀ, whose columns are orthonormal."""
    projected_basis: Float[Array, "n q"]
    """U, with P = C⁻¹ - U Uᵀ."""
    coefficients: Float[Array, "q k"]
    weights: Float[Array, "n k"]
    """P times the means."""
    misfit: Float[Array, " k"]
    """The means' quadratic form in P."""


def solve(factor: Array, basis: Float[Array, "n q"], means: Float[Array, "n k"]) -> Solution:
    """Fit the trend and the kriging weights. A column of `basis` that is all zero is ignored."""
    terms = basis.shape[1]
    white = solve_lower(factor, jnp.concatenate([basis, means], axis=1))
    information = white[:, :terms].T @ white[:, :terms]
    diagonal = jnp.diagonal(information)
    ridge = jnp.where(diagonal > 0, 4 * float(jnp.finfo(factor.dtype).eps) * diagonal, 1)
    trend_factor = cholesky(information + jnp.diag(ridge))
    white_basis = solve_lower(trend_factor, white[:, :terms].T).T
    loadings = white_basis.T @ white[:, terms:]
    residual = white[:, terms:] - white_basis @ loadings
    back = solve_lower(factor, jnp.concatenate([white_basis, residual], axis=1), transpose=True)
    coefficients = solve_lower(trend_factor, loadings, transpose=True)
    misfit = (residual**2).sum(axis=0)
    return Solution(trend_factor, white_basis, back[:, :terms], coefficients, back[:, terms:], misfit)


def log_determinant(factor: Array) -> Float[Array, ""]:
    """log det(L Lᵀ)."""
    return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum()


def sensitivity(
    inverse: Float[Array, "n n"], solution: Solution, precisions: Float[Array, " k"]
) -> Float[Array, "n n"]:
    """The derivative of log det C + log det FᵀC⁻¹F + sum(precisions * misfit) in C's lower triangle."""
    left = jnp.concatenate([solution.projected_basis, solution.weights * precisions[None, :]], axis=1)
    right = jnp.concatenate([solution.projected_basis, solution.weights], axis=1)
    whole = inverse - left @ right.T
    rows, columns = (lax.broadcasted_iota(jnp.int32, whole.shape, axis) for axis in (0, 1))
    return jnp.where(rows > columns, 2 * whole, jnp.where(rows == columns, whole, 0))


def leave_one_out(
    inverse_diagonal: Float[Array, " n"], solution: Solution
) -> tuple[Float[Array, "n k"], Float[Array, " n"]]:
    """Each site's mean less its prediction from the others, and that residual's variance (Dubrule, 1983)."""
    precision = inverse_diagonal - (solution.projected_basis**2).sum(axis=1)
    # A site that alone fixes a term of the trend has no such prediction, and gets a huge variance.
    precision = jnp.maximum(precision, float(jnp.finfo(precision.dtype).eps) * inverse_diagonal)
    return solution.weights / precision[:, None], 1 / precision
