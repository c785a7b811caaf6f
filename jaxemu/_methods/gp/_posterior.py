"""The posterior at the hyperparameters that a search found, with its likelihood and leave-one-out residuals."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu_kernels.staging import kernel

from ._likelihood import Problem, freedom, run_noise, total_misfit
from ._search import Found, with_family
from ._solver import Prior, Solver, jitter


class Fitted(NamedTuple):
    """A posterior with what a fit needs to know of it."""

    posterior: Solver
    nugget: jax.Array
    dof: jax.Array
    log_likelihood: jax.Array
    """`(k,)`, of all runs, at the fitted trend and scale."""
    residual: jax.Array
    """`(n, k)` leave-one-out residuals of the sites' means."""
    epistemic: jax.Array
    """`(n,)` relative variances of those predictions, without noise."""
    floor: jax.Array
    """The relative noise variance that the jitter stood in for, in a fit of the noise."""


@kernel("student")
def fitted(problem: Problem, found: Found, student: bool = False) -> Fitted:
    """Condition at the hyperparameters found. `student` integrates the scale out rather than fixing it."""
    problem = with_family(problem, found.family)
    sites, present = problem.sites, problem.sites.present
    covariance, nugget = problem.at(found.position)
    counts = jnp.maximum(sites.counts, 1)
    prior = Prior(covariance, problem.trend, sites.points, present)
    ones = jnp.ones_like(sites.means[0])
    posterior, misfit, share = problem.solver.condition(
        prior, sites.means, nugget * problem.shape / counts, ones
    )

    noise = run_noise(problem, covariance, nugget)[0]
    misfit = total_misfit(sites, misfit, noise)
    dof = freedom(sites, problem.trend)
    # DiazDelaO and Adhikari, Eq. 24. Below three degrees of freedom the variance would be infinite.
    dof = jnp.maximum(dof, 3) if student else dof
    scale = misfit / (dof - 2 if student else dof) if problem.profiled else ones
    determinant = posterior.log_determinant()
    determinant += (sites.counts - present) @ jnp.log(noise) + jnp.log(counts).sum()
    log_likelihood = -(determinant + sites.counts.sum() * jnp.log(2 * math.pi * scale) + misfit / scale) / 2

    residual, variance = posterior.leave_one_out()
    # A prediction at a new point does not have the jitter, which a site that is left out does.
    unit = covariance._diagonal(sites.points) @ present / present.sum()
    epistemic = jnp.maximum(variance - posterior.noise - share * unit, share * variance)
    noisy = (problem.shape > 0).any() & (problem.scale in ("profiled", "fixed"))
    floor = jnp.where(noisy, jitter(present) * unit, 0)
    posterior = eqx.tree_at(lambda p: p.scale, posterior, scale)
    return Fitted(posterior, nugget, dof, log_likelihood, residual, epistemic, floor)
