"""Every trajectory's coefficients on the common basis, and their mean and covariance."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.polynomial.basis import Basis
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu._types import Flag, PyTree
from jaxemu_kernels.polynomial import pooling
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, kernel, on_cpu

T = TypeVar("T")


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
def fit_coefficients(basis: Basis, terms: int, curves: Curves, *, shrink: Flag = True) -> Coefficients:
    """Fit the first `terms` of a padded basis. The results stay padded in the terms.

    With `shrink` false this is ordinary least squares.
    """
    count, used = len(curves.y), np.arange(basis.size) < terms
    # Least squares has no use for the population, except to fill in for a trajectory with no points.
    idle = not is_traced(shrink, curves) and not shrink and curves.rows.any(axis=1).all()
    sample, mask = _sample(curves, basis.size, None), to_device(used)
    prior, shrinks = (
        _population(basis, sample, mask, 0 if idle else _iterations(basis.size)),
        to_device(shrink),
    )
    sums = _in_blocks(
        lambda block: _posteriors(basis, block, mask, prior, shrinks), curves, basis.size, prior
    )
    return Coefficients(
        sums.values.reshape(-1, basis.size)[:count],
        sums.covariance.sum(axis=0) / curves.rows.max(axis=1).sum().astype(sums.values.dtype),
        sums.squares.sum() / namespace(sums).maximum(sums.freedom.sum(), 1e-3),
        sums.errors.ravel()[:count],
    )


@one_blas_thread()
def errors_under(basis: Basis, terms: int, curves: Curves, populations: np.ndarray) -> np.ndarray:
    """`(k, R)` sums of squared leave-one-out errors, with priors from the trajectories that each of k rows masks."""
    used, iterations = to_device(np.arange(basis.size) < terms), _iterations(basis.size)
    samples = [_sample(curves, basis.size, population) for population in populations]
    if on_cpu():  # These are the kernels of the final fit, so nothing more is compiled.
        priors = [_population(basis, sample, used, iterations) for sample in samples]

        def errors(block: Curves) -> PyTree:
            return [_posteriors(basis, block, used, prior, to_device(True)).errors for prior in priors]

        found = np.stack(_in_blocks(errors, curves, basis.size))
    else:
        priors = _populations(basis, Curves(*map(np.stack, zip(*samples, strict=True))), used, iterations)
        found = _in_blocks(lambda block: _errors(basis, block, used, priors), curves, basis.size).swapaxes(
            0, 1
        )
    return np.asarray(found).reshape(len(populations), -1)[:, : len(curves.y)]


def _iterations(size: int) -> int:
    return int(np.clip(640 // size, 10, 60))


def _sample(curves: Curves, size: int, eligible: Data | None) -> Curves:
    """The trajectories that set the prior of `size` terms. A hundred or so long ones do about as well as all."""
    count, points = curves.y.shape
    enough = bucket(max(128, 2**18 // size**2, 2**13 // points), steps=1)
    most = max(16, min(enough, 2**24 // (size * max(size, min(bucket(points), 2048)))))
    room = bucket(count, steps=4 if is_traced(curves, results=True) else 1)
    sample = curves.take(*curves.representatives(min(room, most), eligible)).thinned(max(2048, 4 * size))
    return sample.padded(len(sample.y), sample.room)


def _in_blocks(function: Callable[[Curves], T], curves: Curves, size: int, *used: object) -> T:
    """`function` of blocks of curves, stacked. `used` holds whatever else it depends on that may be traced.

    A block bounds the memory for `size` terms, and its code serves any number of curves.
    """
    count, points = curves.y.shape
    block = 1 << max(0, min(64, bucket(count, steps=1), 2**22 // (size * max(size, points))).bit_length() - 1)
    x, y, rows = curves.padded(-(-count // block) * block, curves.room)
    shared = len(curves.x) == 1
    blocks = [None if shared else x.reshape(-1, block, *x.shape[1:])] + [
        a.reshape(-1, block, a.shape[1]) for a in (y, rows)
    ]

    def one(own: Sequence[Data | None]) -> T:
        return function(Curves(x if shared else own[0], *own[1:]))

    if is_traced(curves, used, results=True):
        return jax.lax.map(one, blocks)
    parts = jax.device_get([one(jax.tree.map(itemgetter(i), blocks)) for i in range(len(y) // block)])
    return jax.tree.map(lambda *arrays: np.stack(arrays), *parts)


def _design(basis: Basis, curves: Curves, used: jax.Array) -> jax.Array:
    return jax.vmap(basis)(curves.x) * used[None, :, None] * curves.rows[:, None, :]


@kernel("iterations")
def _population(basis: Basis, curves: Curves, used: jax.Array, iterations: int) -> pooling.Population:
    psi = _design(basis, curves, used)
    return pooling.population(psi, curves.y, curves.rows.sum(axis=1), used, iterations=iterations)


@kernel("iterations")
def _populations(basis: Basis, samples: Curves, used: jax.Array, iterations: int) -> pooling.Population:
    return jax.vmap(lambda sample: _population(basis, sample, used, iterations))(samples)


class _Block(NamedTuple):
    """Each trajectory's coefficients and errors, and the sums over a block of the rest."""

    values: Data
    errors: Data
    covariance: Data
    squares: Data
    freedom: Data


@kernel()
def _posteriors(
    basis: Basis, curves: Curves, used: jax.Array, prior: pooling.Population, shrink: jax.Array
) -> _Block:
    flat = jnp.diag(jnp.where(used > 0, rounding_error(used), 1).astype(used.dtype))
    prior, counts = (
        prior._replace(precision=jnp.where(shrink > 0, prior.precision, flat)),
        curves.rows.sum(axis=1),
    )
    fits, errors = pooling.posterior(_design(basis, curves, used), curves.y, counts, prior)
    covariance = jnp.where(counts[:, None, None] > 0, fits.covariance, 0).sum(axis=0)
    return _Block(
        jnp.where(counts[:, None] > 0, fits.coefficients, prior.mean[None]),
        errors,
        shrink * covariance * used[:, None] * used[None, :],
        (fits.residual**2).sum(),
        fits.freedom.sum(),
    )


@kernel()
def _errors(basis: Basis, curves: Curves, used: jax.Array, priors: pooling.Population) -> Data:
    return jax.vmap(lambda prior: _posteriors(basis, curves, used, prior, to_device(True)).errors)(priors)
