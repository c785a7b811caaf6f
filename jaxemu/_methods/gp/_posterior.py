"""The posterior at the hyperparameters that a search found, with its likelihood and leave-one-out residuals."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._staging import progress
from jaxemu._staging.threads import with_one_blas_thread
from jaxemu._staging.tracing import is_traced
from jaxemu_kernels.staging import kernel

from ._dense import Dense
from ._likelihood import Problem, freedom, run_noise, total_misfit
from ._neighbours import LADDER, Counts, Neighbours, enough_neighbours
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
    """`(n, k)` leave-one-out residuals of the means of the posterior's `judged` sites."""
    epistemic: jax.Array
    """`(n,)` relative variances of those predictions, without noise."""
    floor: jax.Array
    """The relative noise variance that the jitter stood in for, in a fit of the noise."""
    jitter: jax.Array
    """As a share of the variance."""


def fitted(problem: Problem, found: Found, student: bool = False) -> Fitted:
    """Condition at the hyperparameters found. `student` integrates the scale out rather than fixing it."""
    if problem.counts is None:
        return _dense(problem, found, student)
    progress.step("conditioning on all the runs")
    counts = problem.counts
    return with_one_blas_thread(lambda: _near(problem, counts, found, student))


def _near(problem: Problem, counts: Counts, found: Found, student: bool) -> Fitted:
    fit = _conditioned(dataclasses.replace(problem, counts=Counts(None, counts.few)), found, student)
    posterior, many = fit.posterior, counts.many
    assert isinstance(posterior, Neighbours)
    if many is None:
        many = LADDER[-1] if is_traced(posterior) else enough_neighbours(posterior)
    return with_residuals(fit._replace(posterior=posterior.using(many)))


@kernel("student")
def _dense(problem: Problem, found: Found, student: bool) -> Fitted:
    return with_residuals(_conditioned(problem, found, student))


@kernel("student")
def _conditioned(problem: Problem, found: Found, student: bool) -> Fitted:
    """A fit with no residuals yet."""
    problem = with_family(problem, found.family)
    sites, present = problem.sites, problem.sites.present
    covariance, nugget = problem.at(found.position)
    counts = jnp.maximum(sites.counts, 1)
    prior = Prior(covariance, problem.trend, sites.points, present)
    ones = jnp.ones_like(sites.means[0])
    given = (prior, sites.means, nugget * problem.shape / counts, ones)
    posterior, misfit, share = (
        Dense.condition(*given)
        if problem.counts is None
        else Neighbours.condition(*given, problem.counts.few)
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

    noisy = (problem.shape > 0).any() & (problem.scale in ("profiled", "fixed"))
    floor = jnp.where(noisy, jitter(present) * _unit(prior), 0)
    posterior = eqx.tree_at(lambda p: p.scale, posterior, scale)
    return Fitted(posterior, nugget, dof, log_likelihood, sites.means[:0], counts[:0], floor, share)


def _unit(prior: Prior) -> jax.Array:
    return prior.covariance._diagonal(prior.points) @ prior.present / prior.present.sum()


@kernel("everywhere")
def with_residuals(fit: Fitted, everywhere: bool = False) -> Fitted:
    """With those of the judged sites, or of all."""
    posterior = fit.posterior
    sites = slice(None) if everywhere else posterior.judged
    residual, variance = posterior.leave_one_out(sites)
    # A prediction at a new point does not have the jitter, which a site that is left out does.
    epistemic = variance - posterior.noise[sites] - fit.jitter * _unit(posterior.prior)
    return fit._replace(residual=residual, epistemic=jnp.maximum(epistemic, fit.jitter * variance))
