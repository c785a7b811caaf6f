"""The correlation between a run's outputs, held as a `(k, r)` matrix M.

A square M is the Cholesky factor. With more outputs than runs it has a column for each run, and the correlation is
M Mᵀ with ones on the diagonal, so that nothing of size k² is ever made.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._staging.tracing import Data, namespace
from jaxemu_kernels.gp import kriging

_SHRINKAGES = np.concatenate([np.geomspace(1e-4, 0.3, 15), [0.5, 0.7, 0.85, 1.0]])
_JUDGED_OUTPUTS = 512


def _shrinkage(scores: Data, runs: Data) -> Data:
    """The share of the identity in the correlation that best predicts each row of `scores` from the others."""
    xp = namespace(scores, runs)
    scores = scores[:, :: -(-scores.shape[1] // _JUDGED_OUTPUTS)]
    scores = scores if xp is np else jax.lax.stop_gradient(scores)
    values, vectors = xp.linalg.eigh(scores.T @ scores)
    shares = xp.asarray(_SHRINKAGES, scores.dtype)
    rest = (1 - shares) * runs / xp.maximum(runs - 1, 1)
    spectrum = xp.maximum(values, 0)[:, None] * rest[None, :] + shares[None, :]
    squares = (scores @ vectors) ** 2 @ (1 / spectrum)
    kept = xp.maximum(1 - rest[None, :] * squares, 1e-7)  # By Sherman and Morrison's formula.
    constant = ((scores**2).sum(axis=0) < 0.5).sum().astype(scores.dtype)
    determinants = runs * (xp.log(spectrum).sum(axis=0) - constant * xp.log(shares)) + xp.log(kept).sum(
        axis=0
    )
    return shares[xp.argmin(determinants + runs * (squares / kept).sum(axis=0))]


def estimate_mixing(scores: Data, runs: Data) -> Data:
    """M from `(rows, k)` standardised errors, of which all but `runs` rows are zero."""
    xp, (rows, outputs) = namespace(scores, runs), scores.shape
    scores = scores / xp.sqrt((scores**2).sum(axis=0, keepdims=True) + 1e-12)
    shared = xp.sqrt(1 - _shrinkage(scores, runs)) * scores.T
    if outputs > rows:
        return shared
    return xp.linalg.cholesky(xp.where(np.eye(outputs, dtype=bool), 1, shared @ shared.T))


def _is_factor(mixing: jax.Array) -> bool:
    return mixing.shape[0] == mixing.shape[1]


def _own_share(mixing: jax.Array) -> jax.Array:
    return jnp.maximum(1 - (mixing**2).sum(axis=1), _SHRINKAGES[0].item() / 2)


def width(mixing: jax.Array | None, outputs: int) -> int:
    """How many independent normal numbers `mix` takes for one run."""
    return outputs if mixing is None or _is_factor(mixing) else sum(mixing.shape)


def mix(mixing: jax.Array | None, white: jax.Array) -> jax.Array:
    """`(..., k)` correlated numbers from `(..., width)` independent ones."""
    if mixing is None:
        return white
    if _is_factor(mixing):
        return white @ jnp.tril(mixing).T
    own = jnp.sqrt(_own_share(mixing)).reshape((1,) * (white.ndim - 1) + (-1,))
    return white[..., : len(mixing)] * own + white[..., len(mixing) :] @ mixing.T


def correlation(mixing: jax.Array) -> jax.Array:
    """The `(k, k)` matrix."""
    product = jnp.matmul(mixing, mixing.T, precision="highest")
    return product if _is_factor(mixing) else product + jnp.diag(_own_share(mixing))


def factor(mixing: jax.Array) -> jax.Array:
    """The `(k, k)` Cholesky factor."""
    return jnp.tril(mixing) if _is_factor(mixing) else jnp.linalg.cholesky(correlation(mixing))


def distance(mixing: jax.Array, scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `(n,)` squared Mahalanobis lengths of `(n, k)` scores, and the correlation's log determinant."""
    if _is_factor(mixing):
        return (kriging.solve_lower(mixing, scores.T) ** 2).sum(axis=0), kriging.log_determinant(mixing)
    own = jnp.sqrt(_own_share(mixing))[:, None]
    loadings, scaled = mixing / own, scores.T / own
    inner = kriging.cholesky(loadings.T @ loadings + jnp.eye(mixing.shape[1], dtype=mixing.dtype))
    common = kriging.solve_lower(inner, kriging.solve_lower(inner, loadings.T @ scaled), transpose=True)
    squares = ((scaled - loadings @ common) ** 2).sum(axis=0) + (common**2).sum(axis=0)
    return squares, kriging.log_determinant(inner) + 2 * jnp.log(own).sum()
