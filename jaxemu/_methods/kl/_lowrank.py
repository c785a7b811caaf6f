"""Many nodes: the covariance through a few landmarks, at a cost that is linear in the number of nodes.

With features F = k(x, landmarks) W and signs J, the covariance is close to F J F.T. The signs are all positive
unless the covariance is that of a non-Gaussian field's scores, which need not be positive definite.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._methods.expansion.truncation import Expansion, padded, searched
from jaxemu._staging.tracing import to_device
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.linalg import eigen
from jaxemu_kernels.staging import bucket, kernel

from ._nystrom import MAX_BASIS_ENTRIES, Extension, times

_LANDMARKS = (256, 512, 1024, 2048)
_SAMPLE = 2048


@kernel("count")
def _landmarks(
    covariance: Covariance, nodes: jax.Array, metric: jax.Array, sample: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    """Landmarks, W, J, and the norm of the error over that of the covariance on a sample of the nodes."""
    centres = nodes[scattered.spread_subset(nodes[:, : len(metric)] * metric[None, :], count)]
    values, vectors = jnp.linalg.eigh(covariance._matrix(centres, centres))
    order = jnp.argsort(-jnp.abs(values))
    values, vectors = values[order], vectors[:, order]
    signs = jnp.where(
        jnp.abs(values) > 8 * float(jnp.finfo(values.dtype).eps) * jnp.abs(values[0]), jnp.sign(values), 0
    )
    whitener = vectors * safe.divide(jnp.abs(signs), safe.sqrt(jnp.abs(values)))[None, :]
    features, whole = times(covariance, sample, centres, whitener), covariance._matrix(sample, sample)
    size = jnp.abs(whole).max()
    rest = whole - (features * signs[None, :]) @ features.T
    return (
        centres,
        whitener,
        signs,
        safe.divide(_norm(safe.divide(rest, size)), _norm(safe.divide(whole, size))),
    )


def _norm(matrix: jax.Array) -> jax.Array:
    def step(_: jax.Array, vector: jax.Array) -> jax.Array:
        return matrix @ safe.divide(vector, jnp.linalg.norm(vector))

    return jnp.linalg.norm(jax.lax.fori_loop(0, 12, step, jnp.abs(matrix).sum(axis=1)))


@kernel("count")
def _solve(
    covariance: Covariance,
    nodes: jax.Array,
    weights: jax.Array,
    landmarks: tuple[jax.Array, jax.Array, jax.Array],
    count: int,
) -> tuple[jax.Array, ...]:
    centres, whitener, signs = landmarks
    total = weights @ covariance._diagonal(nodes)
    scale = jnp.where(total > 0, total, 1)

    def add(gram: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        features = covariance._matrix(block[0], centres) @ whitener * block[1][:, None]
        return gram + features.T @ features, None

    blocks = nodes.reshape(-1, 1024, nodes.shape[1]), (jnp.sqrt(weights) / jnp.sqrt(scale)).reshape(-1, 1024)
    sizes, axes = jnp.linalg.eigh(jax.lax.scan(add, jnp.zeros((len(signs),) * 2, signs.dtype), blocks)[0])
    root = axes * safe.sqrt(sizes)[None, :]
    values, vectors, lowest = eigen.dense_pairs(root.T @ (signs[:, None] * root), count, 1.0)
    values = jnp.where(eigen.resolved(values), values, 0)
    coefficients = whitener @ (signs[:, None] * root @ vectors) * safe.divide(1.0, safe.sqrt(values))[None, :]
    return (
        values * scale,
        coefficients,
        times(covariance, nodes, centres, coefficients),
        total,
        lowest * scale,
    )


def solve(
    covariance: Covariance, nodes: np.ndarray, weights: np.ndarray, metric: np.ndarray, modes: int, tol: float
) -> Expansion | None:
    """`modes` modes, with arbitrary signs, unless the landmarks would miss `tol`. `metric` scales distances."""
    points, shares = padded(nodes, weights)
    check_limit(
        len(nodes) * modes, MAX_BASIS_ENTRIES, "nodes times modes", "keep fewer modes, or use random_field"
    )
    reached = np.cumsum(weights, dtype=np.float64)
    sample = to_device(
        nodes[np.searchsorted(reached, np.random.default_rng(0).random(_SAMPLE) * reached[-1])]
    )
    tight = min(tol, 1e-8 if points.dtype == np.float64 else 1e-5)
    for size in _LANDMARKS:
        centres, *rest = _landmarks(covariance, points, to_device(metric), sample, size)
        whitener, signs, error = jax.device_get(rest)
        rank = int(np.abs(signs).sum())
        complete = error <= tight and (rank < size or size >= 2 * modes)
        if complete or (error <= tol and size >= max(1024, 4 * modes)):
            break
    else:
        return None
    rank = min(bucket(rank + 1, steps=8), size)
    count = min(searched(modes), rank)
    landmarks = centres, to_device(whitener[:, :rank]), to_device(signs[:rank])
    values, coefficients, table, *numbers = _solve(covariance, points, shares, landmarks, count)
    values, total, lowest = jax.device_get((values, *numbers))
    basis = Extension(covariance, centres, coefficients, table, len(metric))
    return Expansion("low-rank", values, basis, min(modes, count), total, error, len(nodes), lowest, error)
