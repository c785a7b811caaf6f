"""A process conditioned on its sites, in standardised units."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxemu._saved import saved
from jaxemu.covariance import Covariance
from jaxemu_kernels.gp import kriging
from jaxemu_kernels.staging import kernel

from ._families import cross_matrix
from ._likelihood import Problem, assemble, basis, freedom, jitter, run_noise, total_misfit
from ._search import Found, with_family


@saved("gp.surface")
class Surface(eqx.Module):
    """A trend plus a weighted sum of covariances: a kriging mean, for `k` outputs."""

    covariance: Covariance
    centres: jax.Array
    weights: jax.Array
    coefficients: jax.Array
    trend: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, points: jax.Array) -> jax.Array:
        cross = cross_matrix(self.covariance, points, self.centres)
        return basis(points, self.trend) @ self.coefficients + cross @ self.weights


@saved("gp.posterior")
class Posterior(eqx.Module):
    """Outputs that share one factorisation. Their covariance is `scale` times the relative one held here."""

    mean: Surface
    present: jax.Array
    values: jax.Array
    """`(n, k)` means of the sites' runs."""
    noise: jax.Array
    """`(n,)` relative noise variances of these means."""
    factor: jax.Array
    white_basis: jax.Array
    trend_factor: jax.Array
    scale: jax.Array

    def _whiten(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parts of the covariance that the data explains, and that the trend's uncertainty adds."""
        cross = (
            cross_matrix(self.mean.covariance, points, self.mean.centres) * jnp.round(self.present)[None, :]
        )
        explained = kriging.solve_lower(self.factor, cross.T)
        terms = kriging.solve_lower(self.trend_factor, basis(points, self.mean.trend).T)
        return explained, terms - self.white_basis.T @ explained

    def variance(self, points: jax.Array) -> jax.Array:
        """`(n,)` relative variances of the mean (Yi and Taflanidis, Eq. A3)."""
        explained, added = self._whiten(points)
        prior = self.mean.covariance._diagonal(points)
        return jnp.maximum(prior - (explained**2).sum(axis=0) + (added**2).sum(axis=0), 0)

    def covariance(self, points: jax.Array, others: jax.Array) -> jax.Array:
        """`(n, m)` relative covariances of the mean."""
        (explained, added), (explained2, added2) = self._whiten(points), self._whiten(others)
        return self.mean.covariance._matrix(points, others) - explained.T @ explained2 + added.T @ added2

    def leave_one_out(self) -> tuple[jax.Array, jax.Array]:
        """`(n, k)` residuals of the sites' means, and their `(n,)` relative variances."""
        present = jnp.round(self.present)
        terms = basis(self.mean.centres, self.mean.trend) * present[:, None]
        solution = kriging.solve(self.factor, terms, self.values)
        return kriging.leave_one_out(kriging.inverse_diagonal(self.factor), solution)


def condition(
    prior: Surface, present: jax.Array, values: jax.Array, noise: jax.Array, scale: jax.Array
) -> tuple[Posterior, jax.Array, jax.Array]:
    """Condition on `values` at the prior's centres. Also gives the misfit, and the jitter that it took."""
    covariance, points = prior.covariance, prior.centres
    matrix = covariance._matrix(points, points)
    unit = covariance._diagonal(points) @ present / present.sum()

    def fails(share: jax.Array) -> jax.Array:
        trial = kriging.cholesky(lax.stop_gradient(assemble(matrix, noise + share * unit, present)))
        return ~jnp.isfinite(trial[-1, -1]) & (share < 1e-3)

    # The search needs a margin for a smooth likelihood. In float64 one solve can do with less.
    least = lax.stop_gradient(jitter(present)) / (30 if present.dtype == jnp.float64 else 1)
    share = lax.while_loop(fails, lambda share: 10 * share, least)
    factor = kriging.cholesky(assemble(matrix, noise + share * unit, present))
    solution = kriging.solve(factor, basis(points, prior.trend) * present[:, None], values)
    mean = Surface(covariance, points, solution.weights, solution.coefficients, prior.trend)
    parts = (factor, solution.white_basis, solution.trend_factor)
    return Posterior(mean, present, values, noise, *parts, scale), solution.misfit, share


class Fitted(NamedTuple):
    """A posterior with what a fit needs to know of it."""

    posterior: Posterior
    nugget: jax.Array
    dof: jax.Array
    log_likelihood: jax.Array
    """`(k,)`, of all runs, at the fitted trend and scale."""
    residual: jax.Array
    """`(n, k)` leave-one-out residuals of the sites' means."""
    epistemic: jax.Array
    """`(n,)` relative variances of those predictions, without noise."""
    jitter: jax.Array


@kernel("student")
def fitted(problem: Problem, found: Found, student: bool = False) -> Fitted:
    """Condition at the hyperparameters found. `student` integrates the scale out rather than fixing it."""
    problem = with_family(problem, found.family)
    sites, present = problem.sites, problem.sites.present
    covariance, nugget = problem.at(found.position)
    counts = jnp.maximum(sites.counts, 1)
    prior = Surface(covariance, sites.points, sites.means, sites.means, problem.trend)
    ones = jnp.ones_like(sites.means[0])
    posterior, misfit, share = condition(prior, present, sites.means, nugget * problem.shape / counts, ones)

    noise = run_noise(problem, covariance, nugget)[0]
    misfit = total_misfit(sites, misfit, noise)
    dof = freedom(sites, basis(sites.points, problem.trend) * present[:, None])
    # DiazDelaO and Adhikari, Eq. 24. Below three degrees of freedom the variance would be infinite.
    dof = jnp.maximum(dof, 3) if student else dof
    scale = misfit / (dof - 2 if student else dof) if problem.profiled else ones
    determinant = kriging.log_determinant(posterior.factor)
    determinant += (sites.counts - present) @ jnp.log(noise) + jnp.log(counts).sum()
    log_likelihood = -(determinant + sites.counts.sum() * jnp.log(2 * math.pi * scale) + misfit / scale) / 2

    residual, variance = posterior.leave_one_out()
    epistemic = jnp.maximum(variance - posterior.noise, share * variance)
    posterior = eqx.tree_at(lambda p: p.scale, posterior, scale)
    return Fitted(posterior, nugget, dof, log_likelihood, residual, epistemic, share)
