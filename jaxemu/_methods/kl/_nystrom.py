"""Nyström's method: the eigenproblem on quadrature nodes, whose modes the covariance extends to any point."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._errors import check_limit
from jaxemu._methods.expansion.functions import look_up
from jaxemu._methods.expansion.truncation import Expansion, padded, searched
from jaxemu._saved import saved
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import Data, on_host, to_device
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.linalg import eigen, lanczos
from jaxemu_kernels.staging import kernel, map_blocks

MAX_DENSE = 8192
MAX_MATRIX_FREE = 2**18
MAX_BASIS_ENTRIES = 2**28


def times(covariance: Covariance, points: jax.Array, centres: jax.Array, vectors: jax.Array) -> jax.Array:
    """The covariance matrix of `points` with `centres`, times `vectors`, without holding that matrix."""
    size = max(2**21 // len(centres), 64)
    return map_blocks(
        lambda rows: covariance._pairs(rows[:, None], centres[None]) @ vectors, points, size=size
    )


@saved("kl.extension")
class Extension(eqx.Module):
    """`covariance(x, centres) @ coefficients`, which at the nodes of a mesh or a cloud is `table`."""

    covariance: Covariance
    centres: jax.Array
    coefficients: jax.Array
    table: jax.Array | None
    dimension: int = eqx.field(static=True)

    def __call__(self, points: jax.Array) -> jax.Array:
        if self.table is not None and points.shape[1] > self.dimension:
            return look_up(self.table, points)
        return times(self.covariance, points, self.centres, self.coefficients)

    def first(self, count: int) -> "Extension":
        coefficients, table = jax.tree.map(
            lambda a: to_device(on_host(a)[:, :count]), (self.coefficients, self.table)
        )
        return Extension(self.covariance, self.centres, coefficients, table, self.dimension)


@kernel()
def _fixed(
    values: jax.Array, basis: Extension, nodes: jax.Array, weights: jax.Array, slack: jax.Array
) -> Extension:
    """Fix the signs, and the basis among equal eigenvalues, by rules that ignore the order of the nodes."""
    assert basis.table is not None
    points = nodes[:, : basis.dimension]
    vectors = basis.table * safe.sqrt(weights)[:, None] * safe.divide(1.0, safe.sqrt(values))[None, :]
    rotation = eigen.fixed_basis(values, vectors.T @ (scattered.ridges(points)[:, None] * vectors), slack)
    table = basis.table @ rotation
    peaks = jnp.argmax(jnp.abs(table) * (1 - 0.3 * scattered.tilt(points))[:, None], axis=0)
    signs = jnp.where(jnp.take_along_axis(table, peaks[None, :], axis=0) < 0, -1, 1).astype(table.dtype)
    coefficients = basis.coefficients @ rotation * signs
    return Extension(basis.covariance, basis.centres, coefficients, table * signs, basis.dimension)


def _dense_product(operand: tuple[jax.Array, jax.Array], vectors: jax.Array) -> jax.Array:
    roots, matrix = operand
    return roots * (matrix @ (roots * vectors))


def _free_product(operand: tuple[jax.Array, Covariance, jax.Array], vectors: jax.Array) -> jax.Array:
    roots, covariance, nodes = operand
    return roots * times(covariance, nodes, nodes, roots * vectors)


@kernel("count", "block", "dense")
def _solve(
    covariance: Covariance, nodes: jax.Array, weights: jax.Array, count: int, block: int | None, dense: bool
) -> tuple[jax.Array, ...]:
    total = weights @ covariance._diagonal(nodes)
    scale = jax.lax.stop_gradient(jnp.where(total > 0, total, 1))
    roots = (safe.sqrt(weights) / jnp.sqrt(scale))[:, None]
    matrix = covariance._pairs(nodes[:, None], nodes[None]) if dense else None
    # The field's covariance is k V diag(1 / values) V.T k, whence the power of -1.
    if matrix is not None and block is None:
        values, vectors, lowest = eigen.dense_pairs(roots * matrix * roots.T, count, -1.0)
        residual = jnp.zeros_like(total)
    else:
        problem = (
            (_free_product, (roots, covariance, nodes))
            if matrix is None
            else (_dense_product, (roots, matrix))
        )
        values, vectors, residual, lowest = eigen.iterative_pairs(*problem, len(nodes), count, block, -1.0)
        values, vectors = values[:count], vectors[:, :count]
    values = jnp.where(eigen.resolved(values), values, 0)
    coefficients = roots * vectors * safe.divide(1.0, safe.sqrt(values))[None, :]
    table = times(covariance, nodes, nodes, coefficients) if matrix is None else matrix @ coefficients
    return values * scale, coefficients, table, total, residual, lowest * scale


def solve(
    covariance: Covariance, nodes: Data, weights: Data, dimension: int, modes: int, most: int | None = None
) -> Expansion:
    """`modes` modes, with arbitrary signs; or `most`, where those cost no more."""
    size = len(nodes)
    centres, shares = padded(nodes, weights)
    count = searched(modes)
    # Without a stored matrix each step builds it anew, so it pays to take few wide steps.
    block = 64 if len(centres) > MAX_DENSE else lanczos.block_width(len(centres), count)
    if block is None:
        modes = max(modes, most or 0)
        count = min(searched(modes), len(centres))
    else:
        width = lanczos.sizes(count, block)[1]
        remedy = (
            "use random_field, which takes millions of nodes; or a coarser mesh, or a larger tol outside jit"
        )
        check_limit(size, MAX_MATRIX_FREE, "the number of nodes of a full eigenproblem", remedy)
        check_limit(
            size * width,
            MAX_BASIS_ENTRIES,
            f"the size of the basis for {modes} modes",
            "keep fewer, or use random_field",
        )
    dense = len(centres) <= MAX_DENSE
    # Lanczos' factorisations are small, and come between large products.
    with contextlib.nullcontext() if block is None else one_blas_thread():
        values, coefficients, table, *numbers = _solve(covariance, centres, shares, count, block, dense)
        values, total, residual, lowest = on_host((values, *numbers))
    basis = Extension(covariance, centres, coefficients, table, dimension)
    usable = min(size, count if count == len(centres) else count - eigen.GUARD)
    route, slack = "dense" if dense else "matrix-free", eigen.RITZ_SLACK * residual
    return Expansion(route, values, basis, usable, total, residual, size, lowest, slack)


def oriented(found: Expansion, nodes: Data, weights: Data, count: int) -> Expansion:
    """The same expansion with fixed signs and bases for its first `count` modes, and a few more."""
    size = min(searched(count), len(found.values))
    values, basis = found.values[:size], found.basis if size == len(found.values) else found.basis.first(size)
    basis = _fixed(to_device(values), basis, *padded(nodes, weights), to_device(found.slack))
    return found._replace(values=values, basis=basis, usable=min(found.usable, size))
