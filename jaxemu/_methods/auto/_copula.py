"""The Gaussian copula that joins a run's outputs. An output at an atom tells only an interval of its normal score."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._model.blends import SideBySide
from jaxemu._model.bounded import Censored
from jaxemu._model.predictive import Predictive, UnitNormal
from jaxemu_kernels.staging import kernel


def _scores(law: Predictive, y: jax.Array) -> jax.Array:
    """`(2, n)`: the mean and the variance of the normal score, given the value `y`."""
    least = float(jnp.finfo(y.dtype).eps) ** 2

    def score(lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(lower < upper, 1, -1).astype(y.dtype) * ndtri(
            jnp.clip(jnp.minimum(lower, upper), least, 0.5)
        )

    last = score(law.tail(y, -1.0), law.tail(y, 1.0))
    if not isinstance(law, Censored):
        return jnp.stack([last, 0 * last])
    first, unit = score(law.tail_before(y, -1.0), law.tail_before(y, 1.0)), UnitNormal()
    side = jnp.where(first + last > 0, 1, -1).astype(y.dtype)
    wide = last - first > 0.1
    mass = jnp.where(wide, side * (unit.tail(first, side) - unit.tail(last, side)), 1)
    at_first, at_last = (jnp.exp(unit.log_density(end)) / mass for end in (first, last))
    mean = at_first - at_last
    variance = jnp.clip(1 + first * at_first - last * at_last - mean**2, 0, 1)
    return jnp.where(
        wide[None], jnp.stack([mean, variance]), jnp.stack([first + last, (last - first) ** 2 / 6]) / 2
    )


def _all_scores(law: SideBySide, y: jax.Array) -> jax.Array:
    return jnp.stack([_scores(part, y[:, i]) for i, part in enumerate(law.parts)], axis=-1)


@kernel()
def fit_copula(law: SideBySide, y: jax.Array) -> jax.Array:
    """The Cholesky factor of the scores' correlation, from `(n, k)` runs and their laws."""
    (means, variances), (runs, outputs) = _all_scores(law, y), y.shape
    eye = jnp.eye(outputs, dtype=y.dtype)
    products = means.T @ means / runs + 1e-12 * eye
    known = jnp.diagonal(products)
    # An interval's mean holds only a part of the score's variance, and so of its correlation.
    sizes = known / jnp.sqrt(known + variances.mean(axis=0))
    correlation = jnp.where(eye > 0, 1, products / jnp.outer(sizes, sizes))
    lowest = jnp.linalg.eigvalsh(lax.stop_gradient(correlation))[0]
    shrinkage = 1e-3 + outputs**2 / (outputs**2 + runs**2) + 1.2 * jnp.maximum(-lowest, 0)
    return jnp.linalg.cholesky((correlation + shrinkage * eye) / (1 + shrinkage))


def log_copula(law: SideBySide, y: jax.Array, factor: jax.Array) -> jax.Array:
    """`(n,)` log densities. They are exact without atoms; an interval of scores is taken as a normal observation."""
    (means, variances), factor = _all_scores(law, y), jnp.tril(factor)
    eye = jnp.eye(len(factor), dtype=y.dtype)
    inverse = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
    gained = inverse.T @ inverse - eye

    def one(mean: jax.Array, variance: jax.Array) -> jax.Array:
        matrix = eye + gained * variance[None, :]
        return jnp.linalg.slogdet(matrix)[1] + mean @ jnp.linalg.solve(matrix, gained @ mean)

    if any(isinstance(part, Censored) for part in law.parts):
        misfit = jax.vmap(one)(means, variances)
    else:
        misfit = ((means @ gained) * means).sum(axis=1)
    return -misfit / 2 - jnp.log(jnp.diagonal(factor)).sum()
