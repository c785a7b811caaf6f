"""Principal components of an ensemble under a measure, and the values that they suggest where runs have none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._staging.tracing import on_host, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.linalg import eigen
from jaxemu_kernels.staging import kernel

_IMPUTATION_RANK = 16
_IMPUTATION_ROUNDS = 30


@kernel("count")
def principal(deviations: jax.Array, weights: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `(n, count)` scores and `(count, nodes)` orthonormal modes of centred rows. Past the rank, both are zero."""
    if len(deviations) > len(weights):
        root = jnp.sqrt(weights)[None, :]
        vectors = eigen.leading_pairs((deviations * root).T @ (deviations * root), min(count, len(weights)))[
            1
        ]
        scores = (deviations * root) @ vectors
        values = (scores**2).sum(axis=0)
    else:
        values, vectors = eigen.leading_pairs(
            (deviations * weights[None, :]) @ deviations.T, min(count, len(deviations))
        )
        scores = vectors * safe.sqrt(values)[None, :]
    values = jnp.where(eigen.resolved(values), values, 0)
    scores = jnp.pad(jnp.where(values[None, :] > 0, scores, 0), ((0, 0), (0, count - len(values))))
    return scores, safe.divide(scores, (scores**2).sum(axis=0, keepdims=True)).T @ deviations


def filled(values: np.ndarray, weights: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """`values` without NaN. Each run's gaps get what the other runs' modes imply from the values that it has."""
    seen = ~np.isnan(values)
    if seen.all():
        return values
    counts, lowest = seen.sum(axis=0), np.where(seen, values, np.inf).min(axis=0)
    centre = np.where(seen, values, 0).sum(axis=0) / np.maximum(counts, 1)
    constant = (counts > 1) & (lowest == np.where(seen, values, -np.inf).max(axis=0))
    if times is None:
        start = np.where(seen, values - centre, 0)
    else:
        centre = np.interp(times, times[counts > 0], centre[counts > 0])
        start = np.stack(
            [np.interp(times, times[k], row[k] - centre[k]) for row, k in zip(values, seen, strict=True)]
        )
    unit = np.abs(start).max() or 1
    rank = max(min(_IMPUTATION_RANK, len(values) // 3, values.shape[1] // 3), 1)
    found = on_host(_impute(to_device(start / unit), to_device(seen), to_device(weights), rank))
    return np.where(seen, values, np.where(constant, lowest, centre + unit * np.asarray(found, np.float64)))


@kernel("rank")
def _impute(start: jax.Array, seen: jax.Array, weights: jax.Array, rank: int) -> jax.Array:
    """Alternate between the modes and each run's most likely scores under probabilistic PCA."""
    known = seen * weights[None, :]

    def turn(count: jax.Array, values: jax.Array) -> jax.Array:
        centre = values.mean(axis=0, keepdims=True)
        scores, modes = principal(values - centre, weights, rank)
        loadings = modes * safe.sqrt((scores**2).mean(axis=0))[:, None]
        # What the modes leave out is smooth, so it counts as a few observations and not as one for each node.
        noise = (known * (values - centre - scores @ modes) ** 2).sum() / len(values) / rank
        # It starts high and falls, so that the first guesses at the gaps do not become modes that fit themselves.
        noise += 0.03 * 0.75 ** count.astype(start.dtype) * (scores[:, 0] ** 2).mean()
        noise += float(jnp.finfo(start.dtype).eps) ** 0.6 * (scores**2).mean(axis=0).sum() + 1e-30

        def likeliest(row: tuple[jax.Array, jax.Array]) -> jax.Array:
            weighted = loadings * row[1][None, :]
            precision = weighted @ loadings.T + noise * jnp.eye(rank, dtype=start.dtype)
            return jnp.linalg.solve(precision, weighted @ row[0])

        return jnp.where(
            seen > 0, start, centre + lax.map(likeliest, (values - centre, known), batch_size=32) @ loadings
        )

    return lax.fori_loop(0, _IMPUTATION_ROUNDS, turn, start)
