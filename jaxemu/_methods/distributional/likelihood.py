"""The penalised likelihood of a family's polynomial coefficients, its maximum, and the uncertainty about it."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxemu._methods.optimise import at_minimum, by_autodiff, minimise
from jaxemu._model.predictive import Scaled
from jaxemu._staging.tracing import Data, float_type
from jaxemu_kernels.staging import kernel


class Family(eqx.Module):
    """Laws of a standardised output with m parameters, of which the first is a location."""

    size: ClassVar[int]
    """The number of parameters, m."""

    @abc.abstractmethod
    def law(self, parameters: jax.Array) -> Scaled:
        """The laws of `(m, n)` parameters."""

    @abc.abstractmethod
    def prior(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Normal priors, each `(m,)`: the mean and deviation of the constant terms, and the others' deviation."""

    @abc.abstractmethod
    def start(self, problem: "Problem") -> jax.Array:
        """Coefficients to climb from."""

    def known(self) -> jax.Array:
        """`(m,)`: one for a parameter that counts as known once it is fitted, and else zero."""
        return jnp.zeros_like(self.prior()[0])


class Problem(NamedTuple):
    """Standardised runs and the terms to fit to them. Both are padded."""

    family: Family
    design: Data
    """`(terms, n)`: each term at each run."""
    owner: Data
    """`(terms, m)`: a one for the parameter that a term belongs to, and none for padding."""
    constant: Data
    """`(terms,)`: one for a constant term."""
    y: Data
    weights: Data
    """`(n,)`: one for a run that is fitted, else zero."""


def least_spread() -> float:
    """The narrowest law of a standardised output that rounding leaves room for."""
    return float(jnp.finfo(float_type()).eps) ** 0.7


def parameters(design: Data, owner: Data, coefficients: jax.Array) -> jax.Array:
    """`(m, n)`: the polynomials at the design's points."""
    return (coefficients[:, None] * owner).T @ design


def regress(problem: Problem, parameter: int, target: Data, weights: Data) -> jax.Array:
    """Weighted least squares on one parameter's terms. The other coefficients are zero."""
    own = jnp.asarray(problem.owner)[:, parameter]
    weighted = own[:, None] * problem.design * weights[None]
    root = _inverse_root(weighted @ problem.design.T * own[None] + jnp.diag(1 - own))
    found = root @ (root.T @ (weighted @ target))
    return found + root @ (root.T @ (weighted @ (target - found @ problem.design)))


@kernel()
def residual_spread(design: Data, owner: Data, y: Data, weights: Data) -> jax.Array:
    """The root mean square that least squares on the location's terms leaves."""
    problem = Problem(None, design, owner, owner[:, 0], y, weights)  # pyright: ignore[reportArgumentType]
    residuals = y - regress(problem, 0, y, weights) @ design
    return jnp.sqrt(residuals**2 @ weights / weights.sum() + least_spread() ** 2)


@kernel()
def start(problem: Problem) -> jax.Array:
    return problem.family.start(problem)


def _inverse_root(matrix: jax.Array) -> jax.Array:
    """R such that R Rᵀ inverts a positive definite matrix, whose diagonal may span many decades."""
    scale, identity = lax.rsqrt(jnp.diagonal(matrix) + 1e-30), jnp.eye(len(matrix), dtype=matrix.dtype)
    jitter = 4 * len(matrix) * float(jnp.finfo(matrix.dtype).eps)
    factor = jnp.linalg.cholesky(matrix * jnp.outer(scale, scale) + jitter * identity)
    return scale[:, None] * solve_triangular(factor, identity, lower=True).T


def _prior(problem: Problem) -> tuple[jax.Array, jax.Array]:
    """Each coefficient's prior mean and precision."""
    mean, constant_sd, other_sd = (problem.owner @ values for values in problem.family.prior())
    sd = jnp.where(problem.constant > 0, constant_sd, other_sd) + (1 - problem.owner.sum(axis=1))
    return jnp.asarray(mean * problem.constant), jnp.asarray(sd**-2)


def _log_likelihood(values: jax.Array, problem: Problem) -> jax.Array:
    logs = problem.family.law(values).log_density(jnp.asarray(problem.y))
    return jnp.where(problem.weights > 0, logs, 0).sum()


def _loss(coefficients: jax.Array, problem: Problem) -> jax.Array:
    (mean, precision), values = _prior(problem), parameters(problem.design, problem.owner, coefficients)
    return precision @ (coefficients - mean) ** 2 / 2 - _log_likelihood(values, problem)


_objective = by_autodiff(_loss)


def _information(problem: Problem, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `(m, n)` scores of the parameters, and the coefficients' precision from their outer products."""
    scores = jax.grad(_log_likelihood)(parameters(problem.design, problem.owner, coefficients), problem)
    slopes = (problem.owner @ scores) * problem.design
    return scores, slopes @ slopes.T + jnp.diag(_prior(problem)[1])


class Maximum(NamedTuple):
    coefficients: Data
    loss: Data
    """The negative log posterior, in nats."""
    converged: Data


@kernel()
def maximise(problem: Problem, first: Data, tol: float) -> Maximum:
    """The most probable coefficients near `first`, with their derivative in the problem."""
    fixed, first = lax.stop_gradient((problem, jnp.asarray(first)))

    def climb(state: tuple[Maximum, jax.Array]) -> tuple[Maximum, jax.Array]:
        # L-BFGS works in coordinates in which one run's information is the identity.
        origin = jnp.asarray(state[0].coefficients)
        root = _inverse_root(_information(fixed, origin)[1] / fixed.weights.sum()) / 4
        whitened = by_autodiff(lambda step, problem: _loss(origin + root @ step, problem))
        found = minimise(whitened, fixed, jnp.zeros_like(origin), 100, tol)
        return Maximum(origin + root @ found.position, found.value, found.converged), state[1] + 1

    unfitted = Maximum(first, jnp.zeros((), first.dtype), jnp.zeros((), bool))
    best = lax.while_loop(
        lambda s: ~s[0].converged & (s[1] < 6), climb, (unfitted, jnp.zeros((), jnp.int32))
    )[0]
    return best._replace(coefficients=at_minimum(_objective, problem, jnp.asarray(best.coefficients)))


class Uncertainty(NamedTuple):
    scores: Data
    """`(m, n)`: the slope of each run's log density in each parameter."""
    root: Data
    """R, where R Rᵀ is the coefficients' covariance in Laplace's approximation."""
    widening: Data
    """The factor on the fitted spread for the degrees of freedom that the location has used up."""


@kernel()
def uncertainty(problem: Problem, coefficients: Data) -> Uncertainty:
    scores, information = _information(problem, jnp.asarray(coefficients))
    free = jnp.asarray(problem.owner) @ (1 - problem.family.known())
    root = free[:, None] * _inverse_root(information * jnp.outer(free, free) + jnp.diag(1 - free))
    runs = problem.weights.sum()
    return Uncertainty(scores, root, jnp.sqrt(runs / jnp.maximum(runs - problem.owner[:, 0].sum(), 1)))


def mean_variance(
    family: Family, design: Data, owner: Data, coefficients: jax.Array, root: Data
) -> jax.Array:
    """`(n,)`: the variance of the fitted mean, by the delta method."""
    slopes = jax.grad(lambda values: family.law(values).mean().sum())(parameters(design, owner, coefficients))
    return ((root.T @ ((owner @ slopes) * design)) ** 2).sum(axis=0)


def widened(law: Scaled, factor: Data, extra: jax.Array | None) -> Scaled:
    """`law` stretched about its mean by `factor`, and then so far that it gains the variance `extra`."""
    scale = law.scale * factor
    if extra is not None:
        scale = jnp.sqrt(scale**2 + extra / law.unit.variance())
    return Scaled(law.location + (law.scale - scale) * law.unit.mean(), scale, law.unit)


@kernel()
def predict(problem: Problem, coefficients: Data, spread: Uncertainty) -> tuple[jax.Array, ...]:
    """Each run's log density, and its lower and upper tail probability, under the law of a new run."""
    family, design, owner, y = problem.family, problem.design, problem.owner, jnp.asarray(problem.y)
    coefficients = jnp.asarray(coefficients)
    extra = mean_variance(family, design, owner, coefficients, spread.root) * spread.widening**2
    law = widened(family.law(parameters(design, owner, coefficients)), spread.widening, extra)
    return law.log_density(y), law.tail(y, -1.0), law.tail(y, 1.0)
