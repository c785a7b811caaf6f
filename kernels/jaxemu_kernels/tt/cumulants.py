"""Third-cumulant tensors of latent factors: their HOSVD, and quadratic maps of normal noise that have them."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

Cube = Float[Array, "r r r"]


def symmetrised(tensor: Cube) -> Cube:
    """The average over the six orders of the indices."""
    tensor = tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)
    return (tensor + tensor.transpose(0, 2, 1)) / 6


def transformed(tensor: Cube, matrix: Float[Array, "r s"]) -> Float[Array, "s s s"]:
    """The cumulant of `z @ matrix` from that of `z` (Eq. 44)."""
    for _ in range(3):
        tensor = jnp.tensordot(tensor, matrix, (0, 0))
    return tensor


def cubed(scales: Float[Array, " r"]) -> Cube:
    """The products of three of the `scales`."""
    return scales[:, None, None] * scales[None, :, None] * scales[None, None, :]


def contracted(tensor: Cube, factors: tuple[Array, Array, Array]) -> Float[Array, " n"]:
    """The tensor applied to each row of three `(n, r)` factors (Eq. 47b)."""
    size = len(tensor)

    def block(rows: tuple[Array, Array, Array]) -> Array:
        partial = (rows[0] @ tensor.reshape(size, -1)).reshape(-1, size, size)
        return (partial * rows[1][:, :, None] * rows[2][:, None, :]).sum(axis=(1, 2))

    return map_blocks(block, factors, size=max(2**21 // size**2, 32))


@kernel()
def leading_factors(
    values: Float[Array, " r"], tensor: Cube, share: Float[Array, ""]
) -> tuple[Float[Array, "r r"], Int[Array, ""]]:
    """The HOSVD basis (Eq. 42), and how many of its columns keep this `share` of both cumulants (Eq. 43).

    `values` are the factors' variances, descending, and `tensor` is the third cumulant at unit variances.
    """
    values, tensor = lax.stop_gradient((safe.divide(values, values[0]), tensor))
    unfolded = (tensor * cubed(safe.sqrt(values))).reshape(len(values), -1)
    unfolded = safe.divide(unfolded, jnp.abs(unfolded).max())
    # The variances order the directions in which the third cumulant is zero.
    ties = 1e3 * float(jnp.finfo(values.dtype).eps) * jnp.diag(values)
    squares, basis = jnp.linalg.eigh(-(unfolded @ unfolded.T + ties))
    second = jnp.tril(
        (basis.T @ (values[:, None] * basis)) ** 2 * (2 - jnp.eye(len(values), dtype=values.dtype))
    )
    kept = jnp.cumsum(jnp.stack([second.sum(axis=1), squares**2]), axis=1)
    return basis, (kept < share**2 * kept[:, -1:]).any(axis=0).sum() + 1


def quadratic_map(shape: Cube) -> tuple[Float[Array, "r r"], Cube]:
    """For noise `e`, the matrix that whitens `e + shape(e, e) - trace`, and the third cumulant of the result.

    `shape` is symmetric. Before whitening the covariance is `I + 2 S:S` and the third cumulant is
    `6 S_ijk + 8 trace(S_i S_j S_k)`.
    """
    flat, identity = shape.reshape(len(shape), -1), jnp.eye(len(shape), dtype=shape.dtype)
    whitening = solve_triangular(jnp.linalg.cholesky(identity + 2 * flat @ flat.T), identity, lower=True)
    traces = jnp.einsum("iajc,kca->ijk", jnp.tensordot(shape, shape, (2, 1)), shape)
    return whitening, transformed(6 * shape + 8 * traces, whitening.T)


def apply_map(whitening: Float[Array, "r r"], shape: Cube, noise: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """The draws of `quadratic_map` for rows of standard normal noise."""
    size = len(shape)

    def block(rows: Array) -> Array:
        products = rows[:, :, None] * rows[:, None, :] - jnp.eye(size, dtype=rows.dtype)[None]
        return (rows + products.reshape(len(rows), -1) @ shape.reshape(size, -1).T) @ whitening.T

    return map_blocks(block, noise, size=max(2**19 // size**2, 32))
