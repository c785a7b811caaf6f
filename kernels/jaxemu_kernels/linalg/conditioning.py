"""A standard normal vector given noisy linear measurements of it, in square-root form."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def _qr(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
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
