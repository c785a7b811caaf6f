"""Every trajectory's coefficients on the common basis, and their mean and covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.polynomial.basis import Basis
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import Data, is_traced, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.polynomial import pooling
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, kernel


class Coefficients(NamedTuple):
    values: Data
    """`(R, terms)`."""
    covariance: Data
    """`(terms, terms)`: their posterior covariance, averaged over trajectories."""
    noise: Data
    """The variance of the residuals."""
    errors: Data
    """`(R,)` sums of squared leave-one-out errors."""


def padded_terms(terms: int) -> int:
    return bucket(terms, steps=2)


@one_blas_thread()
def fit_coefficients(
    basis: Basis, terms: int, curves: Curves, *, shrink: Flag = True, population: Data | None = None
) -> Coefficients:
    """Fit the first `terms` of a padded basis. The results stay padded in the terms.

    With `shrink` false this is ordinary least squares. `population` masks the trajectories that set the prior.
    """
    (count, points), size = curves.y.shape, basis.size
    used = to_device(np.arange(size) < terms)
    # A hundred or so long trajectories fix the population about as well as all would.
    enough = bucket(max(128, 2**18 // size**2, 2**13 // points), steps=1)
    most = max(16, min(enough, 2**24 // (size * max(size, min(bucket(points), 2048)))))
    sample = curves.take(*curves.representatives(min(bucket(count), most), population))
    sample = sample.thinned(max(2048, 4 * size)).padded(len(sample.y))
    # Least squares has no use for the population, except to fill in for a trajectory with no points.
    idle = not is_traced(shrink, curves) and not shrink and curves.rows.any(axis=1).all()
    prior = _population(basis, sample, used, iterations=0 if idle else int(np.clip(640 // size, 10, 60)))

    block = 1 << max(0, min(64, bucket(count, steps=1), 2**22 // (size * max(size, points))).bit_length() - 1)
    padded = curves.padded(-(-bucket(count) // block) * block)
    found = on_host(_posteriors(basis, padded, used, prior, to_device(shrink), block))
    return found._replace(values=found.values[:count], errors=found.errors[:count])


def _design(basis: Basis, curves: Curves, used: jax.Array) -> jax.Array:
    return jax.vmap(basis)(curves.x) * used[None, :, None] * curves.rows[:, None, :]


@kernel("iterations")
def _population(basis: Basis, curves: Curves, used: jax.Array, iterations: int) -> pooling.Population:
    psi = _design(basis, curves, used)
    return pooling.population(psi, curves.y, curves.rows.sum(axis=1), used, iterations=iterations)


@kernel("block")
def _posteriors(
    basis: Basis, curves: Curves, used: jax.Array, prior: pooling.Population, shrink: jax.Array, block: int
) -> Coefficients:
    flat = jnp.diag(jnp.where(used > 0, rounding_error(used), 1).astype(used.dtype))
    prior = prior._replace(precision=jnp.where(shrink > 0, prior.precision, flat))

    def step(sums: tuple[jax.Array, ...], start: jax.Array) -> tuple[tuple, tuple]:
        part = Curves(*(a if len(a) == 1 else jax.lax.dynamic_slice_in_dim(a, start, block) for a in curves))
        counts = part.rows.sum(axis=1)
        fits, errors = pooling.posterior(_design(basis, part, used), part.y, counts, prior)
        covariance = jnp.where(counts[:, None, None] > 0, fits.covariance, 0).sum(axis=0)
        more = (covariance, (fits.residual**2).sum(), fits.freedom.sum())
        values = jnp.where(counts[:, None] > 0, fits.coefficients, prior.mean[None])
        return jax.tree.map(jnp.add, sums, more), (values, errors)

    zero = jnp.zeros((), used.dtype)
    starts = jnp.arange(0, len(curves.y), block)
    (covariance, squares, freedom), (values, errors) = jax.lax.scan(step, (0 * flat, zero, zero), starts)
    observed = (curves.rows.max(axis=1)).sum()
    covariance = shrink * covariance * used[:, None] * used[None, :] / observed
    return Coefficients(
        values.reshape(-1, len(used)), covariance, squares / jnp.maximum(freedom, 1e-3), errors.ravel()
    )
