"""The steps of a TT-cross sweep: the range of a matrix of fibres, and pivots that interpolate it.

Matrices may be padded with zero rows and columns. Nothing here depends on the function that is crossed, so
one compilation serves every function.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxemu_kernels import safe
from jaxemu_kernels.linalg.qr import qr
from jaxemu_kernels.staging import kernel

# A row is swapped in while it would grow the volume by more than this factor.
_GROWTH = 1.25
# A steady pivot is at least this share of the largest entry in its row, and its row of the largest of all.
_SHARE = 0.75


@kernel()
def right_singular(fibres: Float[Array, "n c"]) -> tuple[Float[Array, " k"], Float[Array, "k c"]]:
    """The singular values and right singular vectors, without the cost of the left ones."""
    _, values, vectors = jnp.linalg.svd(qr(fibres)[1], full_matrices=False)
    return values, vectors


@kernel()
def maxvol(basis: Float[Array, "n r"]) -> tuple[Float[Array, "rest r"], Int[Array, " n"]]:
    """An order of the rows whose first `r` have nearly the greatest volume, and the rest in terms of them.

    So `basis[order[r:]] == matrix @ basis[order[:r]]`, and no entry of `matrix` is much above one. The method
    is that of Goreinov and others, "How to find a good submatrix", started from an LU factorisation.
    """
    size = basis.shape[1]
    factors, _, order = lax.linalg.lu(basis)
    matrix = lax.linalg.triangular_solve(factors[:size], factors[size:], lower=True, unit_diagonal=True)
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))

    def swap(state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, order, _, count = state
        i, j = jnp.divmod(lax.argmax(jnp.abs(matrix).ravel(), 0, jnp.int32), size)
        row, column = lax.dynamic_slice_in_dim(matrix, i, 1, 0), lax.dynamic_slice_in_dim(matrix, j, 1, 1)
        pivot = row[0, j]
        change = jnp.where(rows == i, column + 1, column) * jnp.where(columns == j, row - 1, row) / pivot
        index = jnp.arange(len(order), dtype=jnp.int32)
        order = jnp.where(index == j, order[size + i], jnp.where(index == size + i, order[j], order))
        return matrix - change, order, jnp.abs(pivot), count + 1

    start = (matrix, order, jnp.array(jnp.inf, basis.dtype), jnp.zeros((), jnp.int32))
    matrix, order, _, _ = lax.while_loop(lambda s: (s[2] > _GROWTH) & (s[3] < size), swap, start)
    return matrix, order


def _first_large(sizes: Array) -> Array:
    """The first of the large entries, in a fixed scrambled order."""
    order = (jnp.arange(len(sizes), dtype=jnp.uint32) * jnp.uint32(2654435761)) >> 1
    return jnp.argmax(jnp.where(sizes >= _SHARE * sizes.max(), order + 1, 0)).astype(jnp.int32)


def steady_pivots(
    fibres: Float[Array, "n c"], rank: int, floor: float
) -> tuple[Int[Array, " r"], Int[Array, " r"], Bool[Array, " r"]]:
    """Rows and columns of a cross by Gaussian elimination, and which of them lie above a relative `floor`.

    Each pivot is large enough rather than the largest. Neighbours on a fine grid nearly tie for the largest,
    so that choice would jump at the slightest change of the function, and with it the approximation.
    """
    least = floor * jnp.abs(fibres).max()

    def eliminate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, peaks, pivots, count = state
        row = _first_large(peaks)
        column = _first_large(jnp.abs(rest[row]))
        rest = rest - rest[:, column][:, None] * (rest[row] / rest[row, column])[None, :]
        return rest, jnp.abs(rest).max(axis=1), pivots.at[count].set(jnp.stack([row, column])), count + 1

    start = (fibres, jnp.abs(fibres).max(axis=1), jnp.zeros((rank, 2), jnp.int32), jnp.zeros((), jnp.int32))
    _, _, pivots, count = lax.while_loop(lambda s: (s[1].max() > least) & (s[3] < rank), eliminate, start)
    return pivots[:, 0], pivots[:, 1], jnp.arange(rank, dtype=jnp.int32) < count


def interpolant(
    fibres: Float[Array, "n r"], rows: Int[Array, " r"], live: Bool[Array, " r"]
) -> Float[Array, "n r"]:
    """`fibres @ inverse(fibres[rows])` over the `live` pivots (Eq. 21), differentiable in the fibres."""
    fibres = jnp.where(live[None, :], safe.divide(fibres, lax.stop_gradient(jnp.abs(fibres).max())), 0)
    crossing = jnp.where(live[:, None], fibres[rows], jnp.eye(len(rows), dtype=fibres.dtype))
    return jnp.linalg.solve(crossing.T, fibres.T).T


def relative_error(values: Float[Array, " n"], exact: Float[Array, " n"]) -> Float[Array, ""]:
    """The relative root mean square error of Eq. 28, with no derivative. Zero is exact for zero."""
    values, exact = lax.stop_gradient((values, exact))
    scale = jnp.maximum(jnp.abs(exact).max(), jnp.abs(values).max())
    miss, size = (jnp.linalg.norm(safe.divide(part, scale)) for part in (values - exact, exact))
    return jnp.where(miss == 0, 0, miss / size)
