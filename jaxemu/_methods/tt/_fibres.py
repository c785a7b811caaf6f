"""Piecewise Chebyshev fibres, and what the host does with a train whose ranks are still changing."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

Ends = tuple[float, ...]


def nodes(ends: Ends, size: int) -> np.ndarray:
    """`size` Chebyshev points on each piece. Those of the first kind avoid the knots and collapsed edges."""
    local = np.sin(np.pi / 2 * (np.arange(size) + 0.5) / size) ** 2
    return (np.array(ends[:-1])[:, None] + np.diff(ends)[:, None] * local).ravel()


def polynomials(u: np.ndarray, size: int) -> np.ndarray:
    """`(n, size)` values of the Legendre polynomials that are orthonormal on [0, 1]."""
    return legendre.legvander(2 * u - 1, size - 1) * np.sqrt(2 * np.arange(size) + 1)


def _local(ends: Ends, size: int, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The piece of each point, and the values there of that piece's polynomials."""
    pieces = np.searchsorted(ends[1:-1], u, side="right")
    width = np.diff(ends)[pieces]
    return pieces, polynomials((u - np.array(ends)[pieces]) / width, size) / np.sqrt(width)[:, None]


def basis(ends: Ends, size: int, u: np.ndarray) -> np.ndarray:
    """`(n, pieces * size)` values of a core's polynomials, as `trains.bases` gives them."""
    pieces, values = _local(ends, size, u)
    result = np.zeros((len(u), len(ends) - 1, size))
    result[np.arange(len(u)), pieces] = values
    return result.reshape(len(u), -1)


@functools.lru_cache(maxsize=64)
def transform(size: int) -> np.ndarray:
    """The matrix from values at the Chebyshev points of [0, 1] to orthonormal Legendre coefficients."""
    return np.linalg.inv(polynomials(nodes((0.0, 1.0), size), size))


def to_core(ends: Ends, values: np.ndarray, left: int) -> np.ndarray:
    """The core `(left, pieces, n, s)` with these `(left * pieces * n, s)` values at the nodes."""
    values = values.reshape(left, len(ends) - 1, -1, values.shape[-1])
    return transform(values.shape[2]) @ values * np.sqrt(np.diff(ends))[:, None, None]


def tails(core: np.ndarray) -> np.ndarray:
    """For each degree, the share of the core's norm that lies at that degree and above."""
    peak = np.abs(core).max()
    return tail_shares(np.sqrt(((core / (peak or 1)) ** 2).sum(axis=(0, 1, 3))))


def tail_shares(sizes: np.ndarray) -> np.ndarray:
    """The norm of `sizes[k:]` over that of all, for each `k`."""
    norms = np.sqrt(np.cumsum(sizes[::-1].astype(np.float64) ** 2))[::-1]
    return norms / (norms[0] or 1)


def evaluate(breaks: Sequence[Ends], cores: Sequence[np.ndarray], u: np.ndarray) -> np.ndarray:
    """`(n, s)` values of a train, as `trains.evaluate` gives them, with no compilation for each new rank."""
    state = np.ones((len(u), 1))
    for ends, core, column in zip(breaks, cores, u.T, strict=True):
        left, _, size, right = core.shape
        pieces, values = _local(ends, size, column)
        onward = np.empty((len(u), right))
        for piece in range(len(ends) - 1):
            chosen, matrix = np.flatnonzero(pieces == piece), core[:, piece].reshape(left, -1)
            for rows in np.array_split(chosen, 1 + len(chosen) // max(2**15 // (size * right), 128)):
                partial = (state[rows] @ matrix).reshape(len(rows), size, right)
                onward[rows] = (values[rows, None, :] @ partial)[:, 0]
        state = onward
    return state


def rounded(cores: Sequence[np.ndarray], threshold: float) -> tuple[list[np.ndarray], float]:
    """The train of least ranks that drops a share `threshold` of the L2 norm at each bond, and that norm.

    This is Algorithm 2 of Oseledets, "Tensor-train decomposition". The last core must hold the train's scale.
    """
    from scipy.linalg import solve_triangular

    cores, factors, factor = list(cores), [], np.ones((1, 1))
    for core in cores[:-1]:
        # Interpolating cores are well conditioned, so Cholesky factors of their Gram matrices will do for QR.
        matrix = (factor @ core.reshape(len(core), -1)).reshape(-1, core.shape[3])
        gram = matrix.T @ matrix
        factor = np.linalg.cholesky(gram + np.eye(len(gram)) * (1e-14 * np.trace(gram) or 1)).T
        factors.append(factor)
    scale = np.abs(cores[-1]).max() or 1.0
    cores[-1] = cores[-1] / scale
    for k in range(len(cores) - 1, 0, -1):
        matrix = factors[k - 1] @ cores[k].reshape(len(cores[k]), -1)
        vectors, values, rows = np.linalg.svd(matrix, full_matrices=False)
        rank = max(int((tail_shares(values) > threshold).sum()), 1)
        cores[k] = rows[:rank].reshape(rank, *cores[k].shape[1:])
        carried = solve_triangular(factors[k - 1], vectors[:, :rank] * values[:rank])
        cores[k - 1] = np.tensordot(cores[k - 1], carried, 1)
    norm = float(np.linalg.norm(cores[0]) * scale)
    cores[0] = cores[0] * scale
    return cores, norm
