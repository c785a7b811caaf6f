"""The leading eigenpairs of a symmetric matrix or operator, made fit for symmetric domains, where eigenvalues repeat.

A change may split a group of equal eigenvalues. Single pairs then have no derivative, but a sum
`V diag(values ** power) V.T` over the whole group has. Here each eigenvalue moves by its group's average,
which is what central differences give for a pair, and the vectors carry the rest of that sum's change.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.staging import precise

from . import lanczos

GUARD = 6
"""How many more pairs than are kept must be found, to see the whole of a group that truncation cuts."""
RITZ_SLACK = 1e-3
"""A Ritz value's error is of second order in its residual, and so below this share of it."""


def signs(vectors: Float[Array, "n r"]) -> Float[Array, " r"]:
    """The sign that makes each column's first large entry positive.

    The largest entry would not do: in an antisymmetric mode rounding decides which of two it is.
    """
    size = jnp.abs(vectors)
    first = jnp.argmax(size >= 0.61803 * size.max(axis=0, keepdims=True), axis=0)
    entry = jnp.take_along_axis(vectors, first[None, :], axis=0)[0]
    return jnp.where(entry < 0, -1, 1).astype(vectors.dtype)


def resolved(values: Float[Array, " r"]) -> Bool[Array, " r"]:
    """Which of the descending eigenvalues stand clear of rounding."""
    return values > float(jnp.finfo(values.dtype).eps) ** 0.8 * jnp.abs(values[0])


def groups(values: Float[Array, " r"], slack: Array | float = 0.0) -> Int[Array, " r"]:
    """A label for each descending eigenvalue, shared by those that only rounding or `slack` tells apart."""
    noise = (64 * float(jnp.finfo(values.dtype).eps) + slack) * jnp.abs(values[0])
    apart = values[:-1] - values[1:] >= jnp.minimum(noise, 1e-3 * values[:-1])
    return jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), apart | ~resolved(values)[1:]]), dtype=jnp.int32)


def group_average(values: Float[Array, " r"], labels: Int[Array, " r"]) -> Float[Array, " r"]:
    """Each entry replaced by the average of those with its label."""
    totals, sizes = (
        jax.ops.segment_sum(v, labels, len(labels)) for v in (values, jnp.ones(values.shape, values.dtype))
    )
    return totals[labels] / sizes[labels]


def fixed_basis(
    values: Float[Array, " r"], moments: Float[Array, "r r"], slack: Array | float = 0.0
) -> Float[Array, "r r"]:
    """The rotation that fixes the basis inside each group, up to signs, whatever basis it starts from.

    `moments` is `V.T B V` for a fixed symmetric B of norm at most 1 that shares no symmetry with the problem.
    The new basis makes it diagonal inside each group.
    """
    labels = groups(lax.stop_gradient(values), slack)
    together = labels[:, None] == labels[None, :]

    def rotate(moments: Array) -> Array:
        apart = jnp.diag(2.5 * labels.astype(values.dtype))
        return jnp.where(together, leading_pairs(jnp.where(together, moments, 0) - apart, len(values))[1], 0)

    return lax.cond(
        labels[-1] < len(values) - 1, rotate, lambda _: jnp.eye(len(values), dtype=values.dtype), moments
    )


def _inner_change(
    values: Array, coupling: Array, count: int, power: float, slack: Array | float = 0.0
) -> tuple[Array, Array]:
    """The change of `count` values, and of their vectors in the basis of all, from `coupling = V.T dA V`."""
    if power == 0:  # The matrix may then be indefinite, and a shift changes no derivative.
        values = values - values[-1] + jnp.abs(values).max()
    labels = groups(values, slack)
    together = labels[:, None] == labels[None, :count]
    average = group_average(jnp.diagonal(coupling), labels[:count])
    splitting = coupling - jnp.eye(len(values), count, dtype=values.dtype) * average[None, :]
    rates = jnp.where(
        together,
        safe.divide(power / 2, values[None, :count]),
        safe.divide(1.0, values[None, :count] - values[:, None]),
    )
    return average, splitting * jnp.where(resolved(values)[None, :count], rates, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def dense_pairs(
    matrix: Float[Array, "n n"], count: int, power: float
) -> tuple[Float[Array, " r"], Float[Array, "n r"], Float[Array, ""]]:
    """The `count` largest eigenvalues, their vectors in no fixed basis, and the smallest eigenvalue."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count], values[0]


@dense_pairs.defjvp
@precise
def _dense_pairs_jvp(
    count: int, power: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Any, Any]:
    (matrix,), (change,) = primals, tangents
    values, vectors, lowest = dense_pairs(matrix, len(matrix), power)
    coupling = vectors.T @ ((change + change.T) @ vectors[:, :count]) / 2
    average, mixing = _inner_change(values, coupling, count, power)
    return (values[:count], vectors[:, :count], lowest), (average, vectors @ mixing, jnp.zeros_like(lowest))


def leading_pairs(matrix: Float[Array, "n n"], count: int) -> tuple[Float[Array, " r"], Float[Array, "n r"]]:
    """`dense_pairs` with fixed signs. The derivative leaves out any rotation among equal eigenvalues."""
    values, vectors, _ = dense_pairs(matrix, count, 0.0)
    return values, vectors * signs(vectors)[None, :]


@precise
def canonical_pairs(
    matrix: Float[Array, "n n"], count: int
) -> tuple[Float[Array, " r"], Float[Array, "n r"]]:
    """`dense_pairs` of a covariance, with fixed signs and a fixed basis in each group.

    `V diag(values) V.T` has the right derivative. Eigenvalues that are lost in rounding are zero.
    """
    values, vectors, _ = dense_pairs(matrix, min(count + GUARD, len(matrix)), 1.0)
    ramp = jnp.linspace(1, 0, len(matrix), dtype=matrix.dtype)[:, None] ** 2.3
    vectors @= fixed_basis(values, vectors.T @ (ramp * vectors))
    return jnp.where(resolved(values), values, 0)[:count], (vectors * signs(vectors)[None, :])[:, :count]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2, 3, 4, 5))
def iterative_pairs(
    apply: Callable[[Any, Array], Array], operand: Any, size: int, count: int, block: int, power: float
) -> lanczos.Ritz:
    """Ritz pairs of `apply(operand, vectors)`. The first `count` are converged and have derivatives."""
    dtype = jax.tree.leaves(operand)[0].dtype
    return lanczos.largest(functools.partial(apply, operand), size, dtype, count, block)


@iterative_pairs.defjvp
@precise
def _iterative_pairs_jvp(
    apply: Callable[[Any, Array], Array],
    size: int,
    count: int,
    block: int,
    power: float,
    primals: tuple[Any],
    tangents: tuple[Any],
) -> tuple[lanczos.Ritz, lanczos.Ritz]:
    ritz = iterative_pairs(apply, primals[0], size, count, block, power)
    values, vectors = ritz.values[:count], ritz.vectors[:, :count]
    pushed = jax.jvp(lambda operand: apply(operand, vectors), primals, tangents)[1]
    coupling = vectors.T @ pushed
    average, mixing = _inner_change(values, coupling, count, power, RITZ_SLACK * ritz.residual)

    # Outside the pairs found, (value - A) change = pushed. The unconverged Ritz pairs precondition it.
    others, further = lax.stop_gradient((ritz.values[count:], ritz.vectors[:, count:]))
    rates = jnp.where(resolved(values), safe.divide(1.0, jnp.maximum(values, 1.0001 * others[0])), 0)[None, :]
    gains = 1 / (1 - others[:, None] * lax.stop_gradient(rates)) - 1

    @precise
    def shifted(change: Array) -> Array:
        image = apply(primals[0], change)
        return change - (image - vectors @ (vectors.T @ image)) * rates

    @precise
    def precondition(change: Array) -> Array:
        return change + further @ (gains * (further.T @ change))

    def solve(operator: Callable[[Array], Array], load: Array) -> Array:
        tolerance = max(1e-8, 100 * float(jnp.finfo(load.dtype).eps))
        return cg(operator, load, M=precondition, tol=tolerance, maxiter=50)[0]

    outer = lax.custom_linear_solve(shifted, (pushed - vectors @ coupling) * rates, solve, symmetric=True)
    rest = len(others)
    return ritz, lanczos.Ritz(
        jnp.pad(average, (0, rest)),
        jnp.pad(vectors @ mixing + outer, ((0, 0), (0, rest))),
        jnp.zeros_like(ritz.residual),
        jnp.zeros_like(ritz.lowest),
    )
