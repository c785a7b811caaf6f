"""Trajectories as draws from one population: `y_r = psi_r' a_r + noise`, with normal coefficients `a_r`.

Each trajectory has a noise variance of its own, under an inverse gamma prior. Expectation-maximisation finds
the coefficients' mean and covariance, which then steady every fit, and make one possible where a trajectory
has fewer points than terms. `y` has about unit variance. Rows and terms that are padding are zero in `psi`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .regression import dependence, rounding_error

# Degrees of freedom of the noise variances' prior: how many residuals the population's level counts for.
_PRIOR_COUNT = 3.0


class Population(NamedTuple):
    mean: Array
    covariance: Array
    precision: Array
    noise: Array
    """The scale of the noise variances' prior."""


class Fits(NamedTuple):
    """Each trajectory's posterior."""

    coefficients: Array
    covariance: Array
    residual: Array
    freedom: Array
    """The number of points less the effective number of terms."""


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices, on the last two axes. Cholesky's error ignores how the rows are scaled."""
    size = matrix.shape[-1]
    eye = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    factor = lax.linalg.cholesky(
        matrix * (1 + size * jnp.finfo(matrix.dtype).eps * eye), symmetrize_input=False
    )
    half = solve_triangular(factor, eye, lower=True)
    return jnp.einsum("...kp,...kq->...pq", half, half)


def _update(
    psi: Array, gram: Array, y: Array, counts: Array, prior: Population, noise: Array, start: Array
) -> Fits:
    """A Newton step from `start`: exact, and unlike the normal equations it also corrects earlier rounding."""

    def residual(coefficients: Array) -> Array:
        return y - jnp.einsum("rpn,rp->rn", psi, coefficients)

    inverse = _inverse(gram + noise[:, None, None] * prior.precision[None])
    pull = noise[:, None] * ((start - prior.mean[None]) @ prior.precision)
    slope = jnp.einsum("rpn,rn->rp", psi, residual(start)) - pull
    coefficients = start + jnp.einsum("rpq,rq->rp", inverse, slope)
    freedom = jnp.maximum(counts - (inverse * gram).sum(axis=(1, 2)), 0)
    return Fits(coefficients, noise[:, None, None] * inverse, residual(coefficients), freedom)


def _noises(fits: Fits, level: Array) -> Array:
    squares = (fits.residual**2).sum(axis=1)
    return (squares + _PRIOR_COUNT * level) / (fits.freedom + _PRIOR_COUNT) + rounding_error(squares)


def _grams(psi: Array) -> Array:
    return jnp.einsum("rpn,rqn->rpq", psi, psi)


def population(
    psi: Float[Array, "r terms n"],
    y: Float[Array, "r n"],
    counts: Float[Array, " r"],
    used: Float[Array, " terms"],
    *,
    iterations: int,
) -> Population:
    """Estimate the population from trajectories of `counts` points; one of none is left out."""
    gram, present = _grams(psi), (counts > 0).astype(y.dtype)
    weights, floor = present / present.sum(), rounding_error(y)
    # A covariance from few trajectories has directions of falsely small variance, so lean on its diagonal.
    leaning = 1e-3 + 0.3 * (used.sum() / (used.sum() + present.sum())) ** 2

    def step(state: tuple[Population, Array, Array, Array]) -> tuple[Population, Array, Array, Array]:
        prior, noise, start, _ = state
        fits = _update(psi, gram, y, counts, prior, noise, start)
        level = (weights @ (fits.residual**2).sum(axis=1)) / (weights @ fits.freedom + 1e-3)
        level = lax.fori_loop(0, 8, lambda _, level: 1 / (weights @ (1 / _noises(fits, level))), level)

        average = weights @ fits.coefficients
        centred = fits.coefficients - average[None]
        within = jnp.einsum("r,rpq->pq", weights, fits.covariance)
        covariance = (centred.T * weights[None]) @ centred + within
        diagonal = jnp.where(used > 0, leaning * jnp.diag(covariance) + floor, 1)
        covariance = (1 - leaning) * covariance + jnp.diag(diagonal)
        # Plain EM moves the mean slowly where the prior outweighs the data. This is a damped step of
        # generalised least squares instead.
        mean = prior.mean + prior.covariance @ (
            _inverse(prior.covariance - 0.9 * within) @ (average - prior.mean)
        )
        change = weights @ ((fits.coefficients - start) ** 2).sum(axis=1)
        return (
            Population(mean, covariance, _inverse(covariance), level),
            _noises(fits, level),
            fits.coefficients,
            change,
        )

    def unless_converged(state: tuple[Population, Array, Array, Array], _: None) -> tuple[tuple, None]:
        return lax.cond(state[3] > max(1e-14, 8 * floor), step, lambda same: same, state), None

    ranks = jnp.arange(1, len(used) + 1, dtype=y.dtype)
    noise = jnp.where(counts >= 1.5 * used.sum(), 1e-5, 0.1).astype(y.dtype)
    one = jnp.ones((), y.dtype)
    start = (
        Population(0 * used, jnp.diag(ranks**-2), jnp.diag(ranks**2), one),
        noise,
        jnp.zeros(psi.shape[:2], y.dtype),
        one,
    )
    body = jax.checkpoint(unless_converged, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return lax.scan(body, start, length=iterations)[0][0]


def posterior(
    psi: Float[Array, "r terms n"], y: Float[Array, "r n"], counts: Float[Array, " r"], prior: Population
) -> tuple[Fits, Float[Array, " r"]]:
    """Each trajectory's fit under `prior`, and its sum of squared leave-one-out errors."""
    gram = _grams(psi)

    def step(_: Array, state: tuple[Fits, Array, Array]) -> tuple[Fits, Array, Array]:
        last, noise, _ = state
        fits = _update(psi, gram, y, counts, prior, noise, last.coefficients)
        return fits, _noises(fits, prior.noise), noise

    noise = jnp.full_like(counts, prior.noise)
    start = Fits(jnp.broadcast_to(prior.mean, psi.shape[:2]), jnp.zeros_like(gram), y, counts)
    fits, _, noise = lax.fori_loop(0, 2, step, (start, noise, noise))
    leverage = (jnp.einsum("rpq,rqn->rpn", fits.covariance, psi) * psi).sum(axis=1) / noise[:, None]
    return fits, ((fits.residual / jnp.maximum(1 - leverage, dependence(y))) ** 2).sum(axis=1)
