"""The QR factorisation. JAX's own derivative of it multiplies in reduced precision on a GPU, in any kernel."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxemu_kernels.staging import precise


@precise
def qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m k"], Float[Array, "k n"]]:
    """The reduced factors, as `jnp.linalg.qr` gives them. A derivative needs the first k columns independent."""
    rows, columns = matrix.shape
    if rows >= columns:
        return _tall(matrix)
    q, r = _tall(matrix[:, :rows])
    return q, jnp.concatenate([r, q.T @ matrix[:, rows:]], axis=1)


@jax.custom_jvp
def _tall(matrix: Array) -> tuple[Array, Array]:
    q, r = jnp.linalg.qr(matrix)
    return q, r


@_tall.defjvp
@precise
def _tall_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Q' dA R^-1 is the sum of Q' dQ, which is antisymmetric, and dR R^-1, which is upper triangular.
    q, r = _tall(*primals)
    scaled = lax.linalg.triangular_solve(r, tangents[0])
    inner = q.T @ scaled
    upper = jnp.triu(inner) + jnp.tril(inner, -1).T
    return (q, r), (scaled - q @ upper, upper @ r)
