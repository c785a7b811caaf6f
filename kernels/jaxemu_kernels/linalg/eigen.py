"""The symmetric eigenproblem, with fixed signs and a derivative that is finite at repeated eigenvalues."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxemu_kernels.staging import precise


def signs(vectors: Float[Array, "n r"]) -> Float[Array, " r"]:
    """The sign that makes each column's first large entry positive.

    The largest entry would not do: in an antisymmetric mode rounding decides which of two it is.
    """
    size = jnp.abs(vectors)
    first = jnp.argmax(size >= 0.61803 * size.max(axis=0, keepdims=True), axis=0)
    entry = jnp.take_along_axis(vectors, first[None, :], axis=0)[0]
    return jnp.where(entry < 0, -1, 1).astype(vectors.dtype)


def _all_pairs(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    vectors = vectors[:, ::-1]
    return values[::-1], vectors * signs(vectors)[None, :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_pairs(matrix: Float[Array, "n n"], count: int) -> tuple[Float[Array, " r"], Float[Array, "n r"]]:
    """The `count` largest eigenvalues of a symmetric matrix, descending, and their eigenvectors.

    The derivative leaves out the rotation inside a group of equal eigenvalues, which is not defined.
    """
    values, vectors = _all_pairs(matrix)
    return values[:count], vectors[:, :count]


@leading_pairs.defjvp
@precise
def _leading_pairs_jvp(
    count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix,), (change,) = primals, tangents
    values, vectors = _all_pairs(matrix)
    coupling = vectors.T @ ((change + change.T) @ vectors[:, :count]) / 2
    gaps = values[None, :count] - values[:, None]
    equal = jnp.abs(gaps) <= 64 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    rotation = jnp.where(equal, 0, coupling / jnp.where(equal, 1, gaps))
    return (values[:count], vectors[:, :count]), (jnp.diagonal(coupling), vectors @ rotation)
