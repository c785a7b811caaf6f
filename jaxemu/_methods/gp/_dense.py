"""The exact solver, on one Cholesky factor of all the sites."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._saved import saved
from jaxemu.covariance import Covariance
from jaxemu_kernels.gp import kriging

from ._families import cross_matrix, matrix_and_pullback
from ._solver import Likelihood, Predictor, Prior, Solver, Surface, basis, jitter


def assemble(matrix: jax.Array, diagonal: jax.Array, present: jax.Array) -> jax.Array:
    """`matrix + diag(diagonal)` with unit rows for the padding."""
    on_diagonal = jnp.eye(len(matrix), dtype=bool)
    added = jnp.where(on_diagonal, jnp.where(present > 0, diagonal, 1)[:, None], 0)
    return matrix * present[:, None] * present[None, :] + added


def least_jitter(present: jax.Array) -> jax.Array:
    """The search needs a margin for a smooth likelihood. In float64 one solve can do with less."""
    return lax.stop_gradient(jitter(present)) / (30 if present.dtype == jnp.float64 else 1)


def stable_cholesky(
    matrix: jax.Array, diagonal: jax.Array, present: jax.Array, unit: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The factor of `matrix + diag(diagonal)` with the least jitter that gives one, and that as a share of `unit`."""

    def fails(share: jax.Array) -> jax.Array:
        trial = kriging.cholesky(lax.stop_gradient(assemble(matrix, diagonal + share * unit, present)))
        return ~jnp.isfinite(trial[-1, -1]) & (share < 1e-3)

    share = lax.while_loop(fails, lambda share: 10 * share, least_jitter(present))
    return kriging.cholesky(assemble(matrix, diagonal + share * unit, present)), share


def _solution(factor: jax.Array, prior: Prior, values: jax.Array) -> kriging.Solution:
    return kriging.solve(factor, basis(prior.points, prior.trend) * prior.present[:, None], values)


def dense_likelihood(prior: Prior, values: jax.Array, noise: jax.Array) -> Likelihood:
    """One evaluation for a search. `noise` includes the jitter."""
    present = prior.present
    matrix, pullback = matrix_and_pullback(prior.covariance, prior.points)
    factor = kriging.cholesky(assemble(matrix, noise, present))
    solution, inverse = _solution(factor, prior, values), kriging.inverse_lower(factor)

    def linearise(precisions: jax.Array) -> Callable[[Covariance, jax.Array], jax.Array]:
        weights = kriging.sensitivity(inverse, solution, precisions) * present[:, None] * present[None, :]
        by_matrix = pullback(weights)
        return lambda covariance, noise: by_matrix(covariance) + jnp.diagonal(weights) @ noise

    return Likelihood(
        kriging.log_determinant(factor) + kriging.log_determinant(solution.trend_factor),
        solution.misfit,
        *kriging.leave_one_out(jnp.diagonal(inverse), solution),
        jnp.diagonal(inverse) @ present / present.sum(),
        linearise,
    )


@saved("gp.posterior")
class Dense(Solver):
    """Time is the cube of the number of sites, and memory its square."""

    mean: Surface  # pyright: ignore[reportIncompatibleVariableOverride, reportIncompatibleMethodOverride]
    present: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    values: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    noise: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]
    factor: jax.Array
    white_basis: jax.Array
    trend_factor: jax.Array
    scale: jax.Array  # pyright: ignore[reportIncompatibleVariableOverride]

    @classmethod
    def condition(
        cls, prior: Prior, values: jax.Array, noise: jax.Array, scale: jax.Array
    ) -> tuple[Self, jax.Array, jax.Array]:
        """The posterior, the `(k,)` misfit, and the jitter that it took as a share of the variance."""
        covariance, trend, points, present = prior
        unit = covariance._diagonal(points) @ present / present.sum()
        factor, share = stable_cholesky(covariance._matrix(points, points), noise, present, unit)
        solution = _solution(factor, prior, values)
        mean = Surface(covariance, points, solution.weights, solution.coefficients, trend)
        posterior = cls(
            mean=mean,
            present=present,
            values=values,
            noise=noise,
            factor=factor,
            white_basis=solution.white_basis,
            trend_factor=solution.trend_factor,
            scale=scale,
        )
        return posterior, solution.misfit, share

    def conditioned(self, prior: Prior, values: jax.Array, noise: jax.Array) -> Self:
        return self.condition(prior, values, noise, self.scale)[0]

    @property
    def prior(self) -> Prior:
        return Prior(self.mean.covariance, self.mean.trend, self.mean.centres, self.present)

    def _rounded(self) -> Prior:
        """The prior, with no derivative in which sites are present."""
        return self.prior._replace(present=jnp.round(self.present))

    def log_determinant(self) -> jax.Array:
        return kriging.log_determinant(self.factor)

    def diagonal(self) -> tuple[jax.Array, jax.Array]:
        return (jnp.tril(self.factor) ** 2).sum(axis=1), jnp.diagonal(self.factor).min() ** 2

    def correction(self, draw: Predictor, noise: jax.Array, white: jax.Array, *, centred: bool) -> Surface:
        covariance, trend, points, present = prior = self._rounded()
        values = (0 if centred else self.values) - draw(points) - noise
        solution = _solution(self.factor, prior, values * present[:, None])
        return Surface(covariance, points, solution.weights * present[:, None], solution.coefficients, trend)

    def _whiten(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parts of the covariance that the data explains, and that the trend's uncertainty adds."""
        covariance, trend, sites, present = self._rounded()
        cross = cross_matrix(covariance, points, sites) * present[None, :]
        explained = kriging.solve_lower(self.factor, cross.T)
        terms = kriging.solve_lower(self.trend_factor, basis(points, trend).T)
        return explained, terms - self.white_basis.T @ explained

    def variance(self, points: jax.Array) -> jax.Array:
        explained, added = self._whiten(points)  # Yi and Taflanidis, Eq. A3.
        prior = self.mean.covariance._diagonal(points)
        return jnp.maximum(prior - (explained**2).sum(axis=0) + (added**2).sum(axis=0), 0)

    def rounding(self) -> jax.Array:
        # Large weights cancel in a good fit, and each multiplies a covariance that is off in its last digit.
        size = self.mean.covariance._diagonal(self.mean.centres)[:, None] * self.mean.weights
        return ((2 * float(jnp.finfo(size.dtype).eps) * size) ** 2).sum(axis=0)

    def covariance(self, points: jax.Array, others: jax.Array) -> jax.Array:
        (explained, added), (explained2, added2) = self._whiten(points), self._whiten(others)
        return self.mean.covariance._matrix(points, others) - explained.T @ explained2 + added.T @ added2

    def leave_one_out(self, sites: np.ndarray | slice = slice(None)) -> tuple[jax.Array, jax.Array]:
        solution = _solution(self.factor, self._rounded(), self.values)
        residual, variance = kriging.leave_one_out(kriging.inverse_diagonal(self.factor), solution)
        return residual[sites], variance[sites]
