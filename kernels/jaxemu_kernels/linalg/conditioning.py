"""Normal vectors given noisy linear measurements of them, in square-root form."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .qr import qr


def _qr(matrix: Array) -> tuple[Array, Array]:
    q, r = qr(matrix)
    sign = jnp.where(jnp.diagonal(r) < 0, -1, 1).astype(r.dtype)
    return q * sign[None, :], r * sign[:, None]


def update(
    loadings: Float[Array, "m r"], gaps: Float[Array, " m"], sd: Float[Array, " m"]
) -> tuple[Float[Array, " r"], Float[Array, "r k"], Float[Array, "k r"]]:
    """Given `loadings @ z + sd * noise = gaps`, z is `shift + (I - left @ right) @ normal`; k is min(m, r).

    No covariance is formed, so measurements may be nearly exact and nearly dependent.
    """
    count, size = loadings.shape
    if count > size:
        eye = jnp.eye(size, dtype=loadings.dtype)
        q, r = _qr(jnp.concatenate([loadings / sd[:, None], eye]))
        return solve_triangular(r, q[:count].T @ (gaps / sd)), eye - q[count:], eye
    # Andrews, "A square root formulation of the Kalman covariance equations".
    q, r = _qr(jnp.concatenate([loadings.T, jnp.diag(sd)]))
    shift = q[:size] @ solve_triangular(r.T, gaps, lower=True)
    return shift, q[:size], solve_triangular(r.T + jnp.diag(sd), loadings, lower=True)


def rounding_share(matrix: Float[Array, "*batch n n"]) -> float:
    """The share of the diagonal that rounding may take from a covariance matrix's smallest eigenvalue."""
    return 8 * float(jnp.finfo(matrix.dtype).eps) * matrix.shape[-1] ** 0.5


def stable_cholesky(
    matrix: Float[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch"]]:
    """The Cholesky factors of covariance matrices, and the share that each one's diagonal was raised by.

    The share is that of rounding, unless the matrix needs more to be positive definite.
    """
    fixed, least = lax.stop_gradient(matrix), rounding_share(matrix)
    diagonal = jnp.diagonal(fixed, axis1=-2, axis2=-1)
    largest = diagonal.max(axis=-1, keepdims=True)
    diagonal = jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1))
    eye = jnp.expand_dims(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), range(matrix.ndim - 2))

    def factor(matrix: Array, share: Array) -> Array:
        raised = matrix + eye * (share[..., None] * diagonal)[..., None]
        return lax.linalg.cholesky(raised, symmetrize_input=False)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Succeeding with half of the share keeps the final matrix clear of singular.
        failed = jnp.isnan(factor(fixed, state[0] / 2)[..., -1, -1]) & (state[0] < 1)
        return jnp.where(failed, 8 * state[0], state[0]), failed.any()

    start = jnp.full(matrix.shape[:-2], least, matrix.dtype), jnp.ones((), bool)
    share = lax.while_loop(lambda state: state[1], attempt, start)[0]
    return factor(matrix, share), share


def last_given_others(
    matrix: Float[Array, "k n n"], noise: Float[Array, "k q"]
) -> tuple[Float[Array, "k q"], Float[Array, " k"]]:
    """The kriging weights and variance of each matrix's last variable, given the others with errors.

    `noise` holds the errors' variances. An infinite one leaves its variable out.
    """
    noise = jnp.pad(noise, ((0, 0), (0, 1)))
    used, eye = jnp.isfinite(noise), jnp.eye(matrix.shape[1], dtype=bool)[None]
    matrix = jnp.where((used[:, :, None] & used[:, None, :]) | eye, matrix, 0)
    factor, _ = stable_cholesky(matrix + jnp.where(eye & used[:, :, None], noise[:, :, None], 0))
    weights = solve_triangular(factor[:, :-1, :-1], factor[:, -1, :-1, None], lower=True, trans=1)
    return weights[:, :, 0], factor[:, -1, -1] ** 2
